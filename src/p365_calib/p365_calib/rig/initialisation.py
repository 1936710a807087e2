"""A first guess of how one track relates to another: their clocks, their frames, and their worlds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p365_calib.footage import SolvedSequence, evenly
from p365_calib.optics.model import KNOTS
from p365_calib.rig.inputs import RulerMeasurement
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import interpolate, median_step, nearest_indices
from p365_core.runtime.errors import UnsolvableError

SAME_INSTANT = SECOND // 1000
_LEAST_TURN = np.radians(2)  # RMS between two instants, about an axis
_LONGEST_SPAN = KNOTS + 0.5  # steps: one dropped frame among the knots is no gap


@dataclass(frozen=True, eq=False)
class Timing:
    """`offset` nanoseconds take a track's stamps to the main one's clock.

    If they are `together`, its images were taken with the main track's, and not between them.
    """

    offset: int = 0
    together: bool = True


@dataclass(frozen=True, eq=False)
class Link:
    """`rig_from_own` places the track's first camera, and `world_from_own` its map."""

    track: SolvedSequence
    timing: Timing
    rig_from_own: Floats
    world_from_own: Floats


def overlap(main: SolvedSequence, other: SolvedSequence, timing: Timing) -> tuple[Ints, Ints]:
    """The other's frames at which the main track's pose is known, and the main's frames round each."""
    stamps, wanted = main.trajectory.stamps, other.trajectory.stamps + timing.offset
    if not len(stamps):
        return np.zeros(0, int), np.zeros((0, KNOTS), int)
    if timing.together:
        knots = np.tile(nearest_indices(stamps, wanted)[:, None], KNOTS)
        known = np.abs(stamps[knots[:, 0]] - wanted) <= SAME_INSTANT
    else:
        knots = np.searchsorted(stamps, wanted)[:, None] + np.arange(KNOTS) - KNOTS // 2
        spans = np.ptp(stamps[knots.clip(0, len(stamps) - 1)], axis=1)
        known = (knots[:, 0] >= 0) & (knots[:, -1] < len(stamps))
        known &= spans < _LONGEST_SPAN * median_step(main.sequence.stamps)
    return other.frames[known], main.frames[knots[known]]


def first_link(
    main: SolvedSequence, other: SolvedSequence, timing: Timing, ruler: RulerMeasurement | None
) -> Link:
    """From boards that both have mapped, at whatever times; else from their common motion alone."""
    frames = evenly(overlap(main, other, timing)[0], 400)
    if not len(frames):
        raise UnsolvableError(
            "There is no moment at which it and the cameras before it both have a pose. Lay out boards so "
            "that they see some at the same time, though not necessarily the same ones."
        )
    world_from_rig = interpolate(main.trajectory, other.sequence.stamps[frames] + timing.offset)
    own_from_camera = other.solved.estimate.world_from_rig[frames]
    world_from_own = _by_boards(main, other)
    if world_from_own is not None:
        rig_from_own = _median(poses.invert(world_from_rig) @ world_from_own @ own_from_camera)
    else:
        rig_from_own = _by_motion(world_from_rig, own_from_camera, ruler)
        world_from_own = _median(world_from_rig @ rig_from_own @ poses.invert(own_from_camera))
    return Link(other, timing, rig_from_own, world_from_own)


def sole_places(track: SolvedSequence) -> dict[int, int]:
    """Each board's place, unless it was moved or printed twice."""
    estimate = track.solved.estimate
    boards = np.where((estimate.place_counts > 0) | estimate.held, estimate.place_boards, -1).tolist()
    return {board: place for place, board in enumerate(boards) if board >= 0 and boards.count(board) == 1}


def _by_boards(main: SolvedSequence, other: SolvedSequence) -> Floats | None:
    pairs = [(track.solved.estimate.world_from_place, sole_places(track)) for track in (main, other)]
    common = sorted(pairs[0][1].keys() & pairs[1][1].keys())
    if not common:
        return None
    scale = main.solved.estimate.scale
    outlines = scale * np.array([main.solved.problem.boards[board].layout.outline for board in common])
    corners = (poses.transform(placed[[places[b] for b in common]], outlines) for placed, places in pairs)
    return poses.rigid_fit(*(each.reshape(-1, 3) for each in corners))


def _by_motion(first: Floats, second: Floats, ruler: RulerMeasurement | None) -> Floats:
    """The X of A X = X B, over the two cameras' motions between pairs of instants."""
    starts = np.tile(np.arange(len(first)), 3)
    ends = (starts + np.repeat([len(first) // part + 1 for part in (11, 5, 2)], len(first))) % len(first)
    a, b = (poses.invert(each[starts]) @ each[ends] for each in (first, second))
    misfits = np.abs(poses.angle(a) - poses.angle(b))
    usable = (misfits <= np.percentile(misfits, 80)) & (poses.angle(a) < 3)  # a half turn's axis has no sign
    a, b = a[usable], b[usable]
    turns_a, turns_b = poses.vector_from_rotation(a), poses.vector_from_rotation(b)
    squares, axes = np.linalg.eigh(turns_a.T @ turns_a / max(len(a), 1))
    _check_turns(np.sqrt(squares.clip(0)), ruler)
    # Turns about one axis leave a spin about it open, which the translations then settle.
    spins = poses.rotation_from_vector(np.radians(np.arange(360))[:, None] * axes[:, 2])
    rotations = spins @ poses.nearest_rotation(turns_a.T @ turns_b)
    rows = (a[:, :3, :3] - np.eye(3)).reshape(-1, 3)
    targets = (b[:, :3, 3] @ rotations.swapaxes(1, 2) - a[:, :3, 3]).reshape(len(spins), -1)
    if ruler:
        weight = np.sqrt(len(a))
        rows = np.vstack([rows, weight * np.eye(3)])
        targets = np.hstack([targets, np.tile(weight * ruler.position, (len(spins), 1))])
    positions = targets @ np.linalg.pinv(rows).T
    costs = ((positions @ rows.T - targets) ** 2).sum(1)
    best = (costs + ((turns_b @ rotations.swapaxes(1, 2) - turns_a) ** 2).sum((1, 2))).argmin()
    return poses.compose(rotations[best], positions[best])


def _check_turns(turns: Floats, ruler: RulerMeasurement | None) -> None:
    """`turns` are about the principal axes, the largest last."""
    if turns[2] < _LEAST_TURN:
        cause, fix = "hardly turns", ""
    elif turns[1] < _LEAST_TURN and not ruler:
        cause, fix = "turns about one axis only", " Or measure its position, and give --ruler."
    else:
        return
    raise UnsolvableError(
        f"It has no board in common with the cameras before it, and the rig {cause}. Turn the rig by 30 "
        f"degrees or more about two axes, or until the cameras have seen the same board.{fix}"
    )


def _median(many: Floats) -> Floats:
    centre = poses.compose(poses.nearest_rotation(many[:, :3, :3].mean(0)), np.median(many[:, :3, 3], 0))
    return np.asarray(centre @ poses.exp(np.median(poses.log(poses.invert(centre) @ many), 0)))
