"""How far the picture moves between two frames.

MERGED: The flow of a whole recording, and its summary.

MERGED: The flow of a recording for the terminal, and as a result folder.
"""

import logging
import math
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from p365_capture.recordings.recording import open_stream
from p365_capture.recordings.stream import read_ahead
from p365_core.formats.documents.io import write_document
from p365_core.geometry.arrays import Bools, Floats, Image, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.report import blocks, charts
from p365_core.report.blocks import write_page
from p365_core.report.plots import Panel, Series, Shading, timeline
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import DIFFICULTY
from p365_core.runtime.terminal import progress

_LONGEST_SIDE = 640  # px; larger images are measured at this size
_SHORTEST_SIDE = 64
_EVERY = np.s_[2::4, 2::4]
_WINDOW = (15, 15)
_LEAST_CONTRAST = 0.1  # grey levels; only blank parts are left out, as a stricter choice biases the median
_LEAST_SHARE = 0.01
_LEAST_LIKENESS = 0.5


class FlowMeter:
    """Dense flow (OpenCV's DIS) between each image and the one before, in pixels of those images."""

    def __init__(self, size: tuple[int, int]) -> None:
        shrink = min(_LONGEST_SIDE / max(size), 1.0)
        self._size = [max(round(side * shrink), _SHORTEST_SIDE) for side in size]
        self._scale = np.divide(size, self._size)
        self._pixels = np.dstack(np.meshgrid(*map(np.arange, self._size))).astype(np.float32)
        self._dis = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        self._before: tuple[Image, Floats] | None = None

    def step(self, image: Image) -> Floats:
        """Distances on a grid of textured pixels. None at all where the two images cannot be matched."""
        small = cv2.resize(image, self._size, interpolation=cv2.INTER_AREA)
        detail = _detail(small)
        before, self._before = self._before, (small, detail)
        if before is None:
            return np.empty(0)
        flow = self._dis.calc(before[0], small, None)
        textured = cv2.blur(np.abs(before[1]), _WINDOW)[_EVERY] > _LEAST_CONTRAST
        if not self._explains(flow, before[1], detail, textured):
            return np.empty(0)
        return np.asarray(np.linalg.norm(flow[_EVERY][textured] * self._scale, axis=1))

    def _explains(self, flow: Floats, before: Floats, after: Floats, textured: Bools) -> bool:
        """After a cut, or motion too fast to follow, the flow is noise and must not pass for slow motion."""
        targets = (self._pixels + flow)[_EVERY]
        chosen = textured & ((targets >= 0) & (targets <= np.subtract(self._size, 1))).all(-1)
        if chosen.mean() < _LEAST_SHARE:
            return False
        a, b = before[_EVERY][chosen], cv2.remap(after, targets.copy(), None, cv2.INTER_LINEAR)[chosen]
        return bool(a @ b > _LEAST_LIKENESS * np.linalg.norm(a) * np.linalg.norm(b))


def _detail(image: Image) -> Floats:
    """Without the noise of single pixels, and without the lighting."""
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), 1.0)
    return np.asarray(smooth - cv2.blur(smooth, (7, 7)))


_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Difficulty:
    """`median` and `p90` are over the image, in px/s, between consecutive `stamps`; NaN where unmeasured."""

    recording: Path
    camera: str
    size: tuple[int, int]
    stamps: Ints
    median: Floats
    p90: Floats

    @property
    def times(self) -> Floats:
        """The middle of each step, in seconds from the first frame."""
        elapsed = (self.stamps - self.stamps[0]) / SECOND
        return np.asarray((elapsed[1:] + elapsed[:-1]) / 2)

    def summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {
            "format": 1,
            "recording": str(self.recording),
            "camera": self.camera or None,
            "image_size": list(self.size),
            "frames": len(self.stamps),
            "duration": int(self.stamps[-1] - self.stamps[0]) / SECOND,
            "unmeasured": int(np.isnan(self.median).sum()),
        }
        for name, speeds in (("median", self.median), ("p90", self.p90)):
            summary[name] = {
                "typical": float(np.nanmedian(speeds)),
                "peak": float(np.nanmax(speeds)),
                "peak_time": float(self.times[np.nanargmax(speeds)]),
            }
        return summary


def measure_difficulty(recording: Path, camera: str = "", fps: float | None = None) -> Difficulty:
    """`camera` is a topic, subfolder or track. `fps` times images that carry no times."""
    if fps is not None and not 1e-3 <= fps <= 1e6:
        raise InputError.at("--fps", f"{fps:g} is not a frame rate", "Give frames per second, such as 30.")
    stream = open_stream(recording, camera)
    if stream.timed and fps is not None:
        raise stream.error("this recording has its own times", "Leave out --fps.")
    if not stream.timed and fps is None and stream.length != 1:
        raise stream.error("these images carry no times", "Give their rate with --fps.")
    meter, stamps, distances = FlowMeter(stream.layout.size), [], []
    with closing(read_ahead(stream.read(colour=False))) as images:
        for stamp, image in progress(images, "Measuring flow", stream.length):
            moved = meter.step(image)
            stamps.append(round(stamp / fps) if fps else stamp)
            distances.append(np.percentile(moved, (50, 90)) if len(moved) else (math.nan, math.nan))
    if len(stamps) < 2:
        raise stream.error("flow needs at least two images", "Give a longer recording.")
    median, p90 = np.array(distances[1:]).T / (np.diff(stamps) / SECOND)
    result = Difficulty(recording, stream.name, stream.layout.size, np.array(stamps), median, p90)
    _report_unmeasured(result)
    return result


def _report_unmeasured(result: Difficulty) -> None:
    missed, why = np.isnan(result.median), "the view is blank, or changes too much between frames"
    if missed.all():
        raise UnsolvableError(f"{result.recording}: no flow can be measured: {why}.")
    if missed.any():
        _log.warning(
            f"{result.recording}: {missed.sum()} of {len(missed)} steps have no flow, the first at "
            f"{result.times[missed][0]:.2f} s: {why}. They may be the hardest."
        )


_LABELS = {"median": "Median", "p90": "90th percentile"}
_BARS, _MOST_BARS = "▁▂▃▄▅▆▇█", 60


def describe(result: Difficulty, draw: bool) -> str:
    """`draw` adds a line of bars, for a terminal that can show them."""
    summary = result.summary()
    lines = [_subtitle(result), "", f"{'Flow (px/s)':<16}{'typical':>10}{'peak':>10}{'at (s)':>10}"]
    for name, label in _LABELS.items():
        typical, peak, time = summary[name].values()
        lines.append(f"{label:<16}{typical:>10.1f}{peak:>10.1f}{time:>10.2f}")
    return "\n".join(lines + ["", f"Median over time  {_bars(result)}"] * draw)


def write_result(destination: ResultFolder, result: Difficulty) -> None:
    with destination.staged() as folder:
        _write_csv(folder / "flow.csv", result)
        _write_report(folder / "report.html", result)
        write_document(folder / DIFFICULTY.main_file, result.summary())


def _subtitle(result: Difficulty) -> str:
    name, (width, height) = f"{result.recording} {result.camera}".strip(), result.size
    return f"{name}: {len(result.stamps)} frames of {width}x{height} in {result.summary()['duration']:.2f} s"


def _bars(result: Difficulty) -> str:
    """Each bar is the peak of its part of the recording, and a space a part without flow."""
    parts = np.array_split(np.nan_to_num(result.median, nan=-1), min(len(result.median), _MOST_BARS))
    step = (np.nanmax(result.median) or 1) / (len(_BARS) - 1)
    return "".join(_BARS[round(part.max() / step)] if part.max() >= 0 else " " for part in parts)


def _write_csv(path: Path, result: Difficulty) -> None:
    middles = result.stamps[:-1] + np.diff(result.stamps) // 2
    with path.open("w", encoding="utf-8") as file:
        file.write("stamp,time,median,p90\n")
        for stamp, time, *speeds in zip(middles, result.times, result.median, result.p90, strict=True):
            cells = ["" if np.isnan(speed) else f"{speed:.2f}" for speed in speeds]
            file.write(f"{format_seconds(stamp)},{time:.6f},{','.join(cells)}\n")


def _write_report(path: Path, result: Difficulty) -> None:
    summary, times = result.summary(), result.times
    figures = []
    for name, label in _LABELS.items():
        typical, peak, time = summary[name].values()
        figures.append((label, blocks.number(typical, "px/s"), "typical over the recording"))
        figures.append((f"{label}, peak", blocks.number(peak, "px/s"), f"at {time:.2f} s"))
    series = [
        Series(times, result.median, _LABELS["median"]),
        Series(times, result.p90, _LABELS["p90"], charts.ORANGE),
    ]
    unmeasured = Shading("Unmeasured", np.isnan(result.median), charts.GREY)
    chart = timeline(times, "Time (s)", [Panel("Optical flow", "px/s", series)], [unmeasured])
    caption = "The speed of the image's textured pixels between consecutive frames."
    content = [blocks.headlines(figures), blocks.section("Flow over time", chart, blocks.note(caption))]
    write_page(path, "Difficulty", _subtitle(result), content)
