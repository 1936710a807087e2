"""A 2D reference from the times at which a walker crossed the floor markers (BPOD, section IV)."""

import difflib
import logging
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
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output_kinds import FLOOR_MARKERS
from p365_gt.site.floor_markers.floor_map import listed

log = logging.getLogger(__name__)

_TOP_SPEED = 4.0  # m/s
_SLOWEST = 0.1  # m/s
_MOST_SAMPLES = 10_000_000


class _MapFile(Strict):
    model_config = ConfigDict(extra="ignore", coerce_numbers_to_str=True)

    format: FormatOne = 1
    points: Annotated[dict[str, tuple[Number, Number]], Field(min_length=1)]
    undetermined: list[str] = Field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Walk:
    stamps: Ints
    positions: Floats

    def resampled(self, rate: float) -> "Walk":
        """Straight and steady from each crossing to the next, with the first and the last kept."""
        seconds = (self.stamps - self.stamps[0]) / SECOND
        if not 0 < rate * seconds[-1] < _MOST_SAMPLES:
            raise InputError.at(
                "--rate", f"{rate:g} is not a usable rate", "Give samples a second, such as 30."
            )
        times = np.linspace(0, seconds[-1], int(np.ceil(rate * seconds[-1])) + 1)
        positions = np.column_stack([np.interp(times, seconds, axis) for axis in self.positions.T])
        return Walk(self.stamps[0] + np.rint(times * SECOND).astype(np.int64), positions)

    def write(self, path: Path) -> None:
        with whole_file(path) as scratch, scratch.open("w", encoding="utf-8") as file:
            file.write("# format: 1, a 2D reference in the frame of the floor markers\n# stamp x y\n")
            for stamp, (x, y) in zip(self.stamps.tolist(), self.positions.tolist(), strict=True):
                file.write(f"{format_seconds(stamp)} {x:.6f} {y:.6f}\n")


def walk_of_crossings(markers: Path, table: Path, offset: int = 0) -> Walk:
    """`offset` is the nanoseconds to add to the table's times."""
    markers = markers / FLOOR_MARKERS.main_file if markers.is_dir() else markers
    floor = validate(_MapFile, read_document(markers), markers)
    crossings = _on_the_map(read_crossings(table), floor, table)
    if len(crossings) < 2:
        raise UnsolvableError(
            "A reference needs two crossings of mapped markers or more. List the whole walk."
        )
    if max(abs(each.stamp + offset) for each in crossings) >= 2**63:
        raise InputError.at(
            table, "with the snap, these times are too large", "Give them in seconds from the snap."
        )
    walk = Walk(
        np.array([each.stamp + offset for each in crossings]),
        np.array([floor.points[each.marker] for each in crossings]),
    )
    _check_speeds(walk, crossings, table)
    return walk


def snap_time(given: str, option: str) -> int:
    """Nanoseconds, from seconds or from a recording of the snap."""
    try:
        return parse_seconds(given)
    except ValueError:
        if not Path(given).exists():
            fix = "Give the snap's time in seconds, or a recording with sound."
            raise InputError.at(option, f"{short_repr(given)} is neither a number nor a file", fix) from None
    from p365_capture.recordings.audio import find_snaps

    snaps = find_snaps(Path(given))
    if not snaps:
        raise UnsolvableError(
            f"No snap is heard in {given}. Read its time off the video, and give it to {option}."
        )
    if len(snaps) > 1:
        times = listed([f"{snap:.3f}" for snap in sorted(snaps)])
        log.warning(
            f"{given}: snaps are heard at {times} s. The strongest, at {snaps[0]:.3f} s, is used; "
            f"for another, give {option} its time."
        )
    return round(snaps[0] * SECOND)


def _on_the_map(crossings: list[Crossing], floor: _MapFile, table: Path) -> list[Crossing]:
    for each in crossings:
        if each.marker not in floor.points and each.marker not in floor.undetermined:
            folded = {name.casefold(): name for name in floor.points}
            near = difflib.get_close_matches(each.marker.casefold(), folded, 1)
            fix = (
                f"Is it {short_repr(folded[near[0]])}?"
                if near
                else "Correct its name, or add it to the survey."
            )
            raise InputError.at(
                table, f"the map has no marker {short_repr(each.marker)}", fix, f"line {each.line}"
            )
    if skipped := sorted({each.marker for each in crossings} - floor.points.keys()):
        log.warning(f"{table}: crossings of markers that are not determined are left out: {listed(skipped)}.")
    return [each for each in crossings if each.marker in floor.points]


def _check_speeds(walk: Walk, crossings: list[Crossing], table: Path) -> None:
    speeds = np.linalg.norm(np.diff(walk.positions, axis=0), axis=1) / (np.diff(walk.stamps) / SECOND)
    if fast := [str(crossings[step + 1].line) for step in np.flatnonzero(speeds > _TOP_SPEED)]:
        log.warning(
            f"{table}: nobody walks at {speeds.max():.1f} m/s. Check the names and times at and above "
            f"line{'s' * (len(fast) > 1)} {listed(fast)}."
        )
    elif np.median(speeds) < _SLOWEST:
        log.warning(
            f"{table}: the walk makes only {np.median(speeds):.3f} m/s. Check that the times are seconds, "
            "not frame numbers, or name their unit in the header, such as time [ms]."
        )
