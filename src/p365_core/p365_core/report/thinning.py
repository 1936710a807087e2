"""Bounds the size of what is drawn, without hiding a peak or a gap."""

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints

_STRETCHES = 1000  # about one for each pixel across a chart
_PAUSE = 10.0  # times the usual step


def thin(times: Floats, values: Floats, stretches: int = _STRETCHES) -> tuple[Floats, Floats]:
    """The rows of `values`, (n,) or (n, k), with each column's lowest and highest in each stretch.

    A NaN row stands wherever the line must break: for rows that were not finite, and for a pause in `times`.
    """
    table = np.column_stack([values]).astype(float)
    known = np.isfinite(table).all(1)
    rows = np.flatnonzero(known)
    if len(rows) > 2 * stretches:
        rows = rows[_extremes(table[rows], stretches)]
    pieces = np.cumsum(~known | _after_pause(times))[rows]
    breaks = np.flatnonzero(np.diff(pieces)) + 1
    times, values = np.asarray(times, float)[rows], np.asarray(values, float)[rows]
    return np.insert(times, breaks, np.nan), np.insert(values, breaks, np.nan, axis=0)


def isolated(times: Floats) -> Bools:
    """Which of the thinned rows have no neighbour, so that a line would not show them."""
    known = np.pad(np.isfinite(times), 1)
    return np.asarray(known[1:-1] & ~known[:-2] & ~known[2:])


def spans(times: Floats, chosen: Bools, stretches: int = _STRETCHES) -> Floats:
    """(start, stop) of each run of chosen samples. Runs too close to be told apart are joined."""
    half = _usual_step(times) / 2
    changes = np.diff(np.pad(chosen, 1).astype(int))
    starts, stops = times[changes[:-1] > 0] - half, times[changes[1:] < 0] + half
    if len(starts) > stretches:
        apart = starts[1:] - stops[:-1] > np.ptp(times) / stretches
        starts, stops = starts[np.append(True, apart)], stops[np.append(apart, True)]
    return np.column_stack([starts, stops])


def extent(times: Floats) -> tuple[float, float]:
    """A range that holds every sample's span."""
    half = _usual_step(times) / 2
    return float(times[0] - half), float(times[-1] + half)


def _usual_step(times: Floats) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else 1.0


def _after_pause(times: Floats) -> Bools:
    return np.asarray(np.diff(times, prepend=times[:1]) > _PAUSE * _usual_step(times))


def _extremes(table: Floats, stretches: int) -> Ints:
    count, length = len(table), -(-len(table) // stretches)
    blocks = np.pad(table, ((0, -count % length), (0, 0)), "edge").reshape(-1, length, table.shape[1])
    starts = np.arange(0, count, length)[:, None]
    return np.unique(np.append([starts + blocks.argmin(1), starts + blocks.argmax(1)], [0, count - 1]))
