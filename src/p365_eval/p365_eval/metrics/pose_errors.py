"""Absolute and relative pose errors (ATE and RPE), and their statistics."""

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import median_step, nearest_indices
from p365_eval.association.pairing import Pairs
from p365_eval.inputs.options import RpeDelta

STATISTICS = ("rmse", "mean", "median", "std", "max")


def between(world_from_a: Floats, world_from_b: Floats) -> Floats:
    """`a_from_b` (n, 4, 4). Positions are subtracted first, so a distant world origin costs no precision."""
    a_from_world = world_from_a[:, :3, :3].swapaxes(1, 2)
    offsets = world_from_b[:, :3, 3:] - world_from_a[:, :3, 3:]
    return poses.compose(a_from_world @ world_from_b[:, :3, :3], (a_from_world @ offsets)[..., 0])


def relative_errors(pairs: Pairs, starts: Ints, ends: Ints) -> Floats:
    """The relative pose errors (m, 4, 4) between the pairs at the indices `starts` and `ends` (m,).

    Each is the inverse of the reference's motion times the estimate's, in the body's frame.
    """
    reference, estimate = (between(side[starts], side[ends]) for side in (pairs.reference, pairs.estimate))
    return between(reference, estimate)


def rpe_spans(pairs: Pairs, delta: RpeDelta) -> tuple[Ints, Ints]:
    """The start and end indices (m,) of the spans over which RPE is taken.

    Spans of frames or metres follow one another, measured along the estimate. A span of seconds starts at
    every pair.
    """
    if delta.unit == "s":
        length = min(round(delta.size * SECOND), 2 * int(np.ptp(pairs.stamps)) + SECOND)
        starts, ends = np.arange(len(pairs)), nearest_indices(pairs.stamps, pairs.stamps + length)
        slack = min(median_step(pairs.stamps), length) / 2
        kept = (ends > starts) & (np.abs(pairs.stamps[ends] - pairs.stamps - length) <= slack)
        return starts[kept], ends[kept]
    marks = (
        np.arange(0, len(pairs), int(delta.size))
        if delta.unit == "f"
        else _indices_by_distance(pairs, delta.size)
    )
    return marks[:-1], marks[1:]


def path_lengths(world_from_body: Floats) -> Floats:
    """The distance (n,) in metres travelled up to each of the poses (n, 4, 4)."""
    return np.append(0, np.linalg.norm(np.diff(world_from_body[:, :3, 3], axis=0), axis=1).cumsum())


def statistics(values: Floats | None, weights: Floats | None = None) -> dict[str, float | None]:
    """The `STATISTICS` of errors (n,); each is None without values. The median and maximum are unweighted."""
    if values is None or not len(values):
        return dict.fromkeys(STATISTICS)
    mean = np.average(values, weights=weights)
    rmse, std = (np.sqrt(np.average(each**2, weights=weights)) for each in (values, values - mean))
    return dict(zip(STATISTICS, map(float, (rmse, mean, np.median(values), std, values.max())), strict=True))


def _indices_by_distance(pairs: Pairs, metres: float) -> Ints:
    travelled = path_lengths(pairs.estimate)
    following, marks = np.searchsorted(travelled, travelled + metres), [0]
    while (mark := max(int(following[marks[-1]]), marks[-1] + 1)) < len(pairs):
        marks.append(mark)
    return np.array(marks)
