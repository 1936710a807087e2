"""Absolute and relative pose errors, and their statistics."""

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import median_step, nearest_indices
from p365_eval.association.pairing import Pairs
from p365_eval.inputs.options import Delta

STATISTICS = ("rmse", "mean", "median", "std", "max")


def between(world_from_a: Floats, world_from_b: Floats) -> Floats:
    """`a_from_b`. Positions are subtracted first, so a distant world origin costs no precision."""
    a_from_world = world_from_a[:, :3, :3].swapaxes(1, 2)
    offsets = world_from_b[:, :3, 3:] - world_from_a[:, :3, 3:]
    return poses.compose(a_from_world @ world_from_b[:, :3, :3], (a_from_world @ offsets)[..., 0])


def relative_errors(pairs: Pairs, starts: Ints, ends: Ints) -> Floats:
    """The reference's motion from each start to its end, undone from the estimate's."""
    reference, estimate = (between(side[starts], side[ends]) for side in (pairs.reference, pairs.estimate))
    return between(reference, estimate)


def spans(pairs: Pairs, delta: Delta) -> tuple[Ints, Ints]:
    """Frames and metres follow one another, along the estimate; a span in seconds starts at every pair."""
    if delta.unit == "s":
        length = min(round(delta.size * SECOND), 2 * int(np.ptp(pairs.stamps)) + SECOND)
        starts, ends = np.arange(len(pairs)), nearest_indices(pairs.stamps, pairs.stamps + length)
        slack = min(median_step(pairs.stamps), length) / 2
        kept = (ends > starts) & (np.abs(pairs.stamps[ends] - pairs.stamps - length) <= slack)
        return starts[kept], ends[kept]
    marks = np.arange(0, len(pairs), int(delta.size)) if delta.unit == "f" else _milestones(pairs, delta.size)
    return marks[:-1], marks[1:]


def path_lengths(world_from_body: Floats) -> Floats:
    """The distance travelled up to each pose."""
    return np.append(0, np.linalg.norm(np.diff(world_from_body[:, :3, 3], axis=0), axis=1).cumsum())


def statistics(values: Floats | None, weights: Floats | None = None) -> dict[str, float | None]:
    """None for each, where there are no values."""
    if values is None or not len(values):
        return dict.fromkeys(STATISTICS)
    mean = np.average(values, weights=weights)
    rmse, std = (np.sqrt(np.average(each**2, weights=weights)) for each in (values, values - mean))
    return dict(zip(STATISTICS, map(float, (rmse, mean, np.median(values), std, values.max())), strict=True))


def _milestones(pairs: Pairs, metres: float) -> Ints:
    travelled = path_lengths(pairs.estimate)
    following, marks = np.searchsorted(travelled, travelled + metres), [0]
    while (mark := max(int(following[marks[-1]]), marks[-1] + 1)) < len(pairs):
        marks.append(mark)
    return np.array(marks)
