"""A first estimate of how one solved sequence relates to another: their clocks, cameras and maps.

The *reference* sequence gives the rig its frame, its clock and its map.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p365_calib.footage import SolvedSequence
from p365_calib.rig import SETTINGS
from p365_calib.rig.inputs import RulerMeasurement
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints, subsample
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import interpolate, median_step, nearest_indices
from p365_core.optim.hand_eye import solve_hand_eye
from p365_core.runtime.errors import UnsolvableError
from p365_core.sync.pose_streams import find_offset

KNOTS = 4  # the reference frames round an instant, through which a cubic is drawn


@dataclass(frozen=True, eq=False)
class Timing:
    """`offset` nanoseconds convert a sequence's stamps to the reference's clock.

    If `simultaneous`, its images were taken together with the reference's, and not between them.
    """

    offset: int = 0
    simultaneous: bool = True


@dataclass(frozen=True, eq=False)
class Attachment:
    """Where another sequence lies relative to the reference, in time and space.

    `rig_from_other` (4, 4) is the pose of its first camera on the rig, and `world_from_other_map` (4, 4)
    that of its map in the reference's.
    """

    other: SolvedSequence
    timing: Timing
    rig_from_other: Floats
    world_from_other_map: Floats


def simultaneous_groups(cameras: Sequence[SolvedSequence]) -> list[list[SolvedSequence]]:
    """Group one recording's cameras by trigger. Each joins the first group that shares most of its stamps."""
    groups: list[list[SolvedSequence]] = []
    for camera in cameras:
        for group in groups:
            if _shares_trigger(camera, np.unique(np.concatenate([each.trajectory.stamps for each in group]))):
                group.append(camera)
                break
        else:
            groups.append([camera])
    return groups


def _shares_trigger(camera: SolvedSequence, stamps: Ints) -> bool:
    """Only stretches in which both see boards are compared, since a detections file has no other frames."""
    own, tolerance = camera.trajectory.stamps, SETTINGS.same_instant_s * SECOND
    fewer, more = sorted((stamps, own), key=len)
    gaps = np.abs(more[nearest_indices(more, fewer)] - fewer)
    step = min(median_step(stamps), median_step(own))
    gaps = gaps[gaps < max(SETTINGS.max_neighbour_gap_frames * step, 2 * tolerance)]
    return not camera.sequence.timed or bool(
        (gaps <= tolerance).sum() > SETTINGS.min_simultaneous_share * len(gaps)
    )


def initial_timing(
    reference: SolvedSequence, other: SolvedSequence, guess: float | None, number: int
) -> Timing:
    """The timing of recording `number`, from a `guess` in seconds or by correlating the angular speeds."""
    first, second = reference.sequence, other.sequence
    if not (first.timed and second.timed):
        if first.timed or second.timed or not np.array_equal(first.stamps, second.stamps):
            raise UnsolvableError(
                "Images without stamps are paired in order, and these recordings do not pair up. Give each "
                "camera one image of every pose, or film video with all of them."
            )
        return Timing()
    are_photos = median_step(first.stamps) > SETTINGS.max_frame_interval_s * SECOND
    if are_photos or guess is not None:
        return Timing(round((guess or 0.0) * SECOND), simultaneous=are_photos)
    try:
        offset = find_offset(reference.trajectory, other.trajectory, ["rotation"]).nanoseconds
    except UnsolvableError as error:
        if number > 1:
            raise UnsolvableError(f"{error} Or give it roughly, with --offset {number}:SECONDS.") from error
        offset = 0  # one computer stamped both, so only their delays differ
    return Timing(offset, simultaneous=False)


def overlap(reference: SolvedSequence, other: SolvedSequence, timing: Timing) -> tuple[Ints, Ints]:
    """The other's frames (n,) at which the rig's pose is known, and the reference's (n, KNOTS) round each.

    For a simultaneous frame, all its knots are the one matching frame.
    """
    stamps, wanted = reference.trajectory.stamps, other.trajectory.stamps + timing.offset
    if not len(stamps):
        return np.zeros(0, int), np.zeros((0, KNOTS), int)
    if timing.simultaneous:
        knots = np.tile(nearest_indices(stamps, wanted)[:, None], KNOTS)
        covered = np.abs(stamps[knots[:, 0]] - wanted) <= SETTINGS.same_instant_s * SECOND
    else:
        knots = np.searchsorted(stamps, wanted)[:, None] + np.arange(KNOTS) - KNOTS // 2
        spans = np.ptp(stamps[knots.clip(0, len(stamps) - 1)], axis=1)
        covered = (knots[:, 0] >= 0) & (knots[:, -1] < len(stamps))
        covered &= spans < SETTINGS.max_knot_span_frames * median_step(reference.sequence.stamps)
    return other.frames[covered], reference.frames[knots[covered]]


def initial_attachment(
    reference: SolvedSequence, other: SolvedSequence, timing: Timing, ruler: RulerMeasurement | None
) -> Attachment:
    """Align the two maps on the boards that both hold. If there are none, solve the hand-eye problem."""
    frames = overlap(reference, other, timing)[0]
    if not len(frames):
        raise UnsolvableError(
            "There is no moment at which it and the cameras before it both have a pose. Lay out boards so "
            "that they see some at the same time, though not necessarily the same ones."
        )
    frames = frames[subsample(len(frames), SETTINGS.max_start_frames)]
    world_from_rig = interpolate(reference.trajectory, other.sequence.stamps[frames] + timing.offset)
    other_map_from_other = other.state.world_from_rig[frames]
    world_from_other_map = _align_maps(reference, other)
    if world_from_other_map is None:
        start = solve_hand_eye(world_from_rig, other_map_from_other, ruler.position if ruler else None)
        _check_excitation(start.excitation, ruler)
        return Attachment(other, timing, start.hand_from_eye, start.base_from_target)
    rig_from_other = poses.median(poses.invert(world_from_rig) @ world_from_other_map @ other_map_from_other)
    return Attachment(other, timing, rig_from_other, world_from_other_map)


def _align_maps(reference: SolvedSequence, other: SolvedSequence) -> Floats | None:
    """`world_from_other_map` by a rigid fit of the common boards' corners, if there are any."""
    common = sorted(reference.unique_instances.keys() & other.unique_instances.keys())
    if not common:
        return None
    boards = reference.solved.observed.boards
    outlines = reference.state.print_scale * np.array([boards[board].layout.outline for board in common])
    corners = (
        poses.transform(
            each.state.world_from_board[[each.unique_instances[board] for board in common]], outlines
        )
        for each in (reference, other)
    )
    return poses.rigid_fit(*(each.reshape(-1, 3) for each in corners))


def _check_excitation(excitation: Floats, ruler: RulerMeasurement | None) -> None:
    """`excitation` (3,) is the rig's RMS rotation about each principal axis, the largest last."""
    if excitation[2] < SETTINGS.min_rotation_rad:
        cause, fix = "hardly turns", ""
    elif excitation[1] < SETTINGS.min_rotation_rad and not ruler:
        cause, fix = "turns about one axis only", " Or measure its position, and give --ruler."
    else:
        return
    raise UnsolvableError(
        f"It has no board in common with the cameras before it, and the rig {cause}. Turn the rig by 30 "
        f"degrees or more about two axes, or until the cameras have seen the same board.{fix}"
    )
