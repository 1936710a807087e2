"""A 2D reference from the times at which a walker crossed the floor markers (BPOD, section IV)."""

import difflib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import ConfigDict, Field

from p365_core.formats.documents.io import read_document, validate
from p365_core.formats.documents.schema import FormatOne, Number, Strict
from p365_core.formats.surveys import Crossing, read_crossings
from p365_core.formats.text.files import short_repr
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds, parse_seconds
from p365_core.runtime import output_kinds
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.warnings import warn
from p365_gt.site.floor_markers.floor_map import listed
from p365_gt.site.settings import FLOOR_MARKERS

_MAX_SAMPLES = 10_000_000


class _MarkersFile(Strict):
    """The part of markers.json that is read back."""

    model_config = ConfigDict(extra="ignore", coerce_numbers_to_str=True)

    format: FormatOne = 1
    points: Annotated[dict[str, tuple[Number, Number]], Field(min_length=1)]
    undetermined: list[str] = Field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Walk:
    """Positions (n, 2) in metres, in the markers' frame, at timestamps (n,) in nanoseconds."""

    stamps: Ints
    positions: Floats

    def resampled(self, rate: float) -> "Walk":
        """Interpolate linearly at about `rate` Hz, keeping the first and the last crossing."""
        seconds = (self.stamps - self.stamps[0]) / SECOND
        if not 0 < rate * seconds[-1] < _MAX_SAMPLES:
            cause = f"{rate:g} is not a usable rate"
            if rate > 0 and seconds[-1] > 0:
                cause += f": over {seconds[-1]:g} s it passes the limit of {_MAX_SAMPLES:,} samples"
            raise InputError.at("--rate", cause, "Give samples a second, such as 30.")
        times = np.linspace(0, seconds[-1], int(np.ceil(rate * seconds[-1])) + 1)
        positions = np.column_stack([np.interp(times, seconds, axis) for axis in self.positions.T])
        return Walk(self.stamps[0] + np.rint(times * SECOND).astype(np.int64), positions)

    def write(self, path: Path) -> None:
        """Write a line of `stamp x y` for each position."""
        with whole_file(path) as scratch, scratch.open("w", encoding="utf-8") as file:
            file.write("# format: 1, a 2D reference in the frame of the floor markers\n# stamp x y\n")
            for stamp, (x, y) in zip(self.stamps.tolist(), self.positions.tolist(), strict=True):
                file.write(f"{format_seconds(stamp)} {x:.6f} {y:.6f}\n")


def walk_of_crossings(markers: Path, table: Path, offset: int = 0) -> Walk:
    """The walk that a table of crossings describes. `offset` nanoseconds are added to its times."""
    markers = markers / output_kinds.FLOOR_MARKERS.main_file if markers.is_dir() else markers
    floor = validate(_MarkersFile, read_document(markers), markers)
    crossings = _mapped_crossings(read_crossings(table), floor, table)
    if len(crossings) < 2:
        raise UnsolvableError(
            "A reference needs two crossings of mapped markers or more. List the whole walk."
        )
    if max(abs(each.stamp + offset) for each in crossings) >= 2**63:
        cause = "with the snap, these times are too large"
        raise InputError.at(table, cause, "Give them in seconds from the snap.")
    stamps = np.array([each.stamp + offset for each in crossings])
    walk = Walk(stamps, np.array([floor.points[each.marker] for each in crossings]))
    _check_speeds(walk, crossings, table)
    return walk


def snap_time(given: str, option: str) -> int:
    """The time of the finger snap in nanoseconds, from a number of seconds or a recording with sound."""
    try:
        return parse_seconds(given)
    except ValueError:
        if not Path(given).exists():
            fix = "Give the snap's time in seconds, or a recording with sound."
            raise InputError.at(option, f"{short_repr(given)} is neither a number nor a file", fix) from None
    from p365_capture.recordings.audio import snaps_in

    snaps = [snap.seconds for snap in snaps_in(given)]
    if not snaps:
        raise UnsolvableError(
            f"No snap is heard in {given}. Read its time off the video, and give it to {option}."
        )
    if len(snaps) > 1:
        times = listed([f"{snap:.3f}" for snap in sorted(snaps)])
        warn(
            "several_snaps",
            f"{given}: snaps are heard at {times} s. The strongest, at {snaps[0]:.3f} s, is used; "
            f"for another, give {option} its time.",
        )
    return round(snaps[0] * SECOND)


def _mapped_crossings(crossings: list[Crossing], floor: _MarkersFile, table: Path) -> list[Crossing]:
    """Drop the crossings of undetermined markers, and refuse those of unknown ones."""
    for each in crossings:
        if each.marker not in floor.points and each.marker not in floor.undetermined:
            folded = {name.casefold(): name for name in floor.points}
            near = difflib.get_close_matches(each.marker.casefold(), folded, 1)
            fix = (
                f"Is it {short_repr(folded[near[0]])}?"
                if near
                else "Correct its name, or add it to the survey."
            )
            cause = f"the map has no marker {short_repr(each.marker)}"
            raise InputError.at(table, cause, fix, f"line {each.line}")
    if skipped := sorted({each.marker for each in crossings} - floor.points.keys()):
        message = f"{table}: crossings of markers that are not determined are left out: {listed(skipped)}."
        warn("crossings_left_out", message)
    return [each for each in crossings if each.marker in floor.points]


def _check_speeds(walk: Walk, crossings: list[Crossing], table: Path) -> None:
    speeds = np.linalg.norm(np.diff(walk.positions, axis=0), axis=1) / (np.diff(walk.stamps) / SECOND)
    if fast := [
        str(crossings[step + 1].line) for step in np.flatnonzero(speeds > FLOOR_MARKERS.max_speed_m_s)
    ]:
        warn(
            "walk_too_fast",
            f"{table}: nobody walks at {speeds.max():.1f} m/s. Check the names and times at and above "
            f"line{'s' * (len(fast) > 1)} {listed(fast)}.",
        )
    elif np.median(speeds) < FLOOR_MARKERS.min_speed_m_s:
        warn(
            "walk_too_slow",
            f"{table}: the walk makes only {np.median(speeds):.3f} m/s. Check that the times are seconds, "
            "not frame numbers, or name their unit in the header, such as time [ms].",
        )
