"""Putting the estimate on the reference's clock."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Ints
from p365_core.geometry.stamps import SECOND, format_seconds, parse_seconds
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.warnings import warn
from p365_core.sync import pose_streams
from p365_core.sync.cross_correlation import SpeedMatch
from p365_eval.metrics.pairing import SETTINGS, row_stamps


def common_clock(reference: Track, estimate: Track, fps: float | None, by_row: bool) -> tuple[Track, Track]:
    """Bring both tracks to seconds, or both to frame numbers.

    `fps` converts a reference's frame numbers, if nothing else relates them to the estimate's times. With
    `by_row`, tracks with equally many rows pair in order whatever their stamps.
    """
    reference_rows, estimate_rows = row_stamps(reference), row_stamps(estimate)
    same_count = len(reference_rows) == len(estimate_rows)
    if by_row and same_count:
        if not np.array_equal(reference_rows, estimate_rows):
            warn(
                "paired_by_row",
                "The stamps differ, but this protocol pairs equally many rows in their order.",
            )
        return reference, _restamped_as(estimate, reference)
    if reference.timed == estimate.timed:
        if not same_count and (_may_lack_rows(reference, estimate) or _may_lack_rows(estimate, reference)):
            warn(
                "paired_by_row",
                f"The reference has {len(reference_rows)} rows and the estimate {len(estimate_rows)}, and "
                "without stamps they pair by row number. "
                "That is right only if no row is missing before the end.",
            )
        return reference, estimate
    numbers, stamps = (estimate_rows, reference_rows) if reference.timed else (reference_rows, estimate_rows)
    if not (stamps % SECOND).any() and stamps[0] <= numbers[-1]:
        return replace(reference, timed=False), replace(estimate, timed=False)
    if same_count:
        warn("paired_by_row", "Only one of the two has times, so their equally many rows pair in order.")
        if reference.timed:
            return reference, _restamped_as(estimate, reference)
        return _restamped_as(reference, estimate), estimate
    if fps and estimate.timed:
        in_seconds = _restamped(reference, lambda frames: np.rint(frames / fps).astype(np.int64))
        return replace(in_seconds, timed=True), estimate
    untimed, timed = (estimate, reference) if reference.timed else (reference, estimate)
    cause = f"its {len(numbers)} rows have no times, and {timed.source} has {len(stamps)} rows with times"
    raise InputError.at(untimed.source, cause, "Give both times, or both a row for every frame.")


def _may_lack_rows(track: Track, other: Track) -> bool:
    """Whether a track is numbered by its rows, and the other's frame numbers do not show it to be whole."""
    if track.kind != "kitti" or track.timed:
        return False
    return other.kind == "kitti" or bool(row_stamps(other)[-1] > row_stamps(track)[-1])


def automatic_offset(reference: Track, estimate: Track) -> int:
    """The nanoseconds to add to the estimate's stamps for `--time-offset auto`."""
    try:
        return find_offset(reference, estimate, refine=True).nanoseconds
    except UnsolvableError as error:
        raise UnsolvableError(f"--time-offset auto: {error} Give the offset in seconds.") from error


def parse_offset(given: float | str, estimate: Track) -> int:
    """The nanoseconds to add to the estimate's stamps, from the seconds that the user gave."""
    try:
        offset = parse_seconds(str(given))
        if max(abs(int(stamp) + offset) for stamp in row_stamps(estimate)[[0, -1]]) < 2**63:
            return offset
    except ValueError:
        pass
    fix = "Give the seconds to add to the estimate's stamps, or auto."
    raise InputError.at("--time-offset", f"{given!r} is not an offset", fix)


def find_offset(reference: Track, estimate: Track, refine: bool = False) -> SpeedMatch:
    """The clock offset, by cross-correlating angular speed or, failing that, linear speed.

    With `refine`, a fit of the rotations sharpens it. For frame numbers it is rounded to whole frames.
    """
    oriented = reference.has_orientation and estimate.has_orientation
    found = pose_streams.find_offset(
        reference.trajectory,
        estimate.trajectory,
        pose_streams.ANY_MOTION if oriented else ["translation"],
        refine=refine and oriented and reference.timed,
    )
    return found if reference.timed else replace(found, nanoseconds=round(found.nanoseconds, -9))


def shifted(track: Track, offset: int) -> Track:
    """The track with `offset` nanoseconds added to its stamps."""
    return _restamped(track, lambda stamps: stamps + offset) if offset else track


def check_overlap(reference: Track, estimate: Track, applied: int) -> None:
    """Refuse tracks that share no time, and suggest an offset.

    `applied` is the offset in nanoseconds that the estimate's stamps already hold.
    """
    reference_stamps, estimate_stamps = reference.trajectory.stamps, estimate.trajectory.stamps
    if max(reference_stamps[0], estimate_stamps[0]) <= min(reference_stamps[-1], estimate_stamps[-1]):
        return
    cause = (
        f"the clocks do not overlap: the reference runs from {_range_text(reference_stamps)}, "
        f"and the estimate from {_range_text(estimate_stamps)}{' with the offset' if applied else ''}"
    )
    raise InputError.at(estimate.source, cause, _offset_advice(reference, estimate, applied))


def _offset_advice(reference: Track, estimate: Track, applied: int) -> str:
    reference_stamps, estimate_stamps = reference.trajectory.stamps, estimate.trajectory.stamps
    shorter, longer = sorted(int(np.ptp(stamps)) for stamps in (reference_stamps, estimate_stamps))
    if 0 < SETTINGS.unit_mismatch_ratio * shorter < longer:
        return f"One lasts {longer / shorter:.0f} times as long: check that both are in seconds."
    try:
        offset = offset_text(find_offset(reference, estimate).nanoseconds + applied)
    except UnsolvableError:
        offset = offset_text(int(reference_stamps[0]) - int(estimate_stamps[0]) + applied)
        return f"Their motion does not tell the offset; if they began together, pass --time-offset {offset}."
    return f"Their motion matches at an offset of {offset} s: pass --time-offset {offset}, or auto."


def offset_text(stamp: int) -> str:
    """Nanoseconds written as seconds, to a tenth of a millisecond."""
    return format_seconds(round(stamp, -5))[:-5]


def _range_text(stamps: Ints) -> str:
    return f"{offset_text(int(stamps[0]))} to {offset_text(int(stamps[-1]))} s"


def _restamped_as(track: Track, other: Track) -> Track:
    """The track with the stamps of another that has equally many rows."""
    rows, wanted = row_stamps(track), row_stamps(other)
    return replace(_restamped(track, lambda stamps: wanted[np.searchsorted(rows, stamps)]), timed=other.timed)


def _restamped(track: Track, change: Callable[[Ints], Ints]) -> Track:
    trajectory, repeats = track.trajectory, track.repeats
    return replace(
        track,
        trajectory=replace(trajectory, stamps=change(trajectory.stamps)),
        repeats=None if repeats is None else replace(repeats, stamps=change(repeats.stamps)),
        lost=change(track.lost),
        new_worlds=tuple(change(np.array(track.new_worlds, np.int64)).tolist()),
    )
