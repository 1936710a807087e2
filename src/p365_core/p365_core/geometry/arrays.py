"""The array types used in annotations, and even subsampling."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # NumPy cannot infer a float type through arithmetic, so none is claimed
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Image = NDArray[np.uint8]


def subsample(count: int, limit: int) -> Ints:
    """At most `limit` increasing indices, spread evenly from 0 to `count - 1`."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def subsample_groups(groups: Ints, limit: int) -> Ints:
    """Indices of at most `limit` members of each group, ordered by group.

    `groups` (n,) holds each member's label. A group that is too large keeps every k-th member.
    """
    order = np.argsort(groups, kind="stable")
    _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    ranks = np.arange(len(groups)) - np.repeat(starts, sizes)
    return np.asarray(order[ranks % np.repeat((sizes - 1) // limit + 1, sizes) == 0])
