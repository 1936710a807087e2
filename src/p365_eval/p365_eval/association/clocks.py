"""Putting the estimate on the reference's clock."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Ints
from p365_core.geometry.stamps import SECOND, format_seconds, parse_seconds
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.sync import pose_streams
from p365_core.sync.cross_correlation import SpeedMatch
from p365_eval.association.coverage import row_stamps

logger = logging.getLogger(__name__)

_OTHER_UNIT = 300  # times the other's duration


def common_clock(reference: Track, estimate: Track, fps: float | None, by_row: bool) -> tuple[Track, Track]:
    """Both in seconds, or both in frame numbers. With `by_row`, equally many rows always pair in order."""
    ours, theirs = row_stamps(reference), row_stamps(estimate)
    same_count = len(ours) == len(theirs)
    if by_row and same_count:
        if not np.array_equal(ours, theirs):
            logger.warning("The stamps differ, but this protocol pairs equally many rows in their order.")
        return reference, _restamped_as(estimate, reference)
    if reference.timed == estimate.timed:
        if not same_count and "kitti" in (reference.kind, estimate.kind):
            logger.warning(
                f"The reference has {len(ours)} rows and the estimate {len(theirs)}, and without stamps they "
                "pair by row number. That is right only if no row is missing before the end."
            )
        return reference, estimate
    numbers, stamps = (theirs, ours) if reference.timed else (ours, theirs)
    if not (stamps % SECOND).any() and stamps[0] <= numbers[-1]:
        return replace(reference, timed=False), replace(estimate, timed=False)
    if same_count:
        logger.warning("Only one of the two has times, so their equally many rows pair in order.")
        if reference.timed:
            return reference, _restamped_as(estimate, reference)
        return _restamped_as(reference, estimate), estimate
    if fps and estimate.timed:
        in_seconds = _restamped(reference, lambda frames: np.rint(frames / fps).astype(np.int64))
        return replace(in_seconds, timed=True), estimate
    untimed, timed = (estimate, reference) if reference.timed else (reference, estimate)
    cause = f"its {len(numbers)} rows have no times, and {timed.source} has {len(stamps)} rows with times"
    raise InputError.at(untimed.source, cause, "Give both times, or both a row for every frame.")


def automatic_offset(reference: Track, estimate: Track) -> int:
    try:
        return find_offset(reference, estimate, refine=True).nanoseconds
    except UnsolvableError as error:
        raise UnsolvableError(f"--time-offset auto: {error} Give the offset in seconds.") from error


def parse_offset(given: float | str, estimate: Track) -> int:
    """Nanoseconds to add to the estimate's stamps."""
    try:
        offset = parse_seconds(str(given))
        if max(abs(int(stamp) + offset) for stamp in row_stamps(estimate)[[0, -1]]) < 2**63:
            return offset
    except ValueError:
        pass
    fix = "Give the seconds to add to the estimate's stamps, or auto."
    raise InputError.at("--time-offset", f"{given!r} is not an offset", fix)


def find_offset(reference: Track, estimate: Track, refine: bool = False) -> SpeedMatch:
    """From how both turn; failing that, from how both speed up and slow down."""
    oriented = reference.has_orientation and estimate.has_orientation
    found = pose_streams.find_offset(
        reference.trajectory,
        estimate.trajectory,
        pose_streams.ANY_MOTION if oriented else ["translation"],
        refine=refine and oriented and reference.timed,
    )
    return found if reference.timed else replace(found, nanoseconds=round(found.nanoseconds, -9))


def shifted(track: Track, offset: int) -> Track:
    return _restamped(track, lambda stamps: stamps + offset) if offset else track


def check_overlap(reference: Track, estimate: Track, applied: int) -> None:
    """`applied` is the offset that the estimate's stamps already hold."""
    ours, theirs = reference.trajectory.stamps, estimate.trajectory.stamps
    if max(ours[0], theirs[0]) <= min(ours[-1], theirs[-1]):
        return
    cause = (
        f"the clocks do not overlap: the reference runs from {_range(ours)}, and the estimate "
        f"from {_range(theirs)}{' with the offset' if applied else ''}"
    )
    raise InputError.at(estimate.source, cause, _likely_offset(reference, estimate, applied))


def _likely_offset(reference: Track, estimate: Track, applied: int) -> str:
    ours, theirs = reference.trajectory.stamps, estimate.trajectory.stamps
    shorter, longer = sorted(int(np.ptp(stamps)) for stamps in (ours, theirs))
    if 0 < _OTHER_UNIT * shorter < longer:
        return f"One lasts {longer / shorter:.0f} times as long: check that both are in seconds."
    try:
        offset = _seconds(find_offset(reference, estimate).nanoseconds + applied)
    except UnsolvableError:
        offset = _seconds(int(ours[0]) - int(theirs[0]) + applied)
        return f"Their motion does not tell the offset; if they began together, pass --time-offset {offset}."
    return f"Their motion matches at an offset of {offset} s: pass --time-offset {offset}, or auto."


def _seconds(stamp: int) -> str:
    return format_seconds(round(stamp, -5))[:-5]


def _range(stamps: Ints) -> str:
    return f"{_seconds(int(stamps[0]))} to {_seconds(int(stamps[-1]))} s"


def _restamped_as(track: Track, model: Track) -> Track:
    rows, wanted = row_stamps(track), row_stamps(model)
    return replace(_restamped(track, lambda stamps: wanted[np.searchsorted(rows, stamps)]), timed=model.timed)


def _restamped(track: Track, change: Callable[[Ints], Ints]) -> Track:
    main, extra = track.trajectory, track.repeats
    return replace(
        track,
        trajectory=replace(main, stamps=change(main.stamps)),
        repeats=None if extra is None else replace(extra, stamps=change(extra.stamps)),
        lost=change(track.lost),
    )
