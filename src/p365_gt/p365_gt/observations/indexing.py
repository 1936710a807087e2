"""Grouping and chunking the rows of long tables."""

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints

_CHUNK_ROWS = 20_000


def run_offsets(values: Ints | Bools) -> Ints:
    """The index at which each run of equal values starts, followed by the length of `values`."""
    starts = np.flatnonzero(values[1:] != values[:-1]) + 1
    return np.concatenate([[0], starts, [len(values)]]) if len(values) else np.zeros(1, int)


def chunks(count: int, size: int = _CHUNK_ROWS) -> list[slice]:
    """Slices that cover `count` rows, so that a few small matrices for each row cost little memory."""
    return [slice(start, start + size) for start in range(0, count, size)]


def add_to_rows(target: Floats, rows: Ints, values: Floats) -> None:
    """`target[rows] += values`, summing repeated rows. It is `np.add.at`, but fast for stacks of matrices."""
    if (rows[1:] < rows[:-1]).any():
        order = np.argsort(rows, kind="stable")
        rows, values = rows[order], values[order]
    starts = run_offsets(rows)[:-1]
    target[rows[starts]] += values if len(starts) == len(rows) else np.add.reduceat(values, starts)


def connected_labels(count: int, first: Ints, second: Ints) -> Ints:
    """Connected components of `count` nodes with edges from `first` to `second`.

    Each node's label is the lowest node of its component. SciPy's version would cost every run its import.
    """
    labels = np.arange(count)
    first, second = np.divmod(np.unique(first * count + second), count)
    while (labels[first] != labels[second]).any():
        lowest = np.minimum(labels[first], labels[second])
        np.minimum.at(labels, first, lowest)
        np.minimum.at(labels, second, lowest)
        labels = labels[labels]
    return labels


def identities(count: int) -> Floats:
    """A read-only stack (count, 4, 4) of identity poses."""
    return np.broadcast_to(np.eye(4), (count, 4, 4))
