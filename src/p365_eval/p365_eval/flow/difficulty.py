"""A recording's difficulty: the speed of its dense optical flow over time, and the files that report it."""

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
from p365_core.runtime.warnings import warn

_GRID = np.s_[2::4, 2::4]  # the pixels at which the flow is sampled
_LABELS = {"median": "Median", "p90": "90th percentile"}
_BARS, _MAX_BARS = "▁▂▃▄▅▆▇█", 60


@dataclass(frozen=True)
class DifficultySettings:
    """Thresholds for measuring flow and for rejecting it."""

    # Flow is computed on images resized to lie within these sides.
    max_side_px: int = 640
    min_side_px: int = 64
    # A pixel is textured if the mean contrast in this window exceeds so many grey levels. That leaves out
    # only blank parts, since a stricter choice biases the median.
    contrast_window_px: tuple[int, int] = (15, 15)
    min_contrast: float = 0.1
    # Flow is accepted if this share of the pixels is textured and stays in view, and the image warped by it
    # has this normalised correlation with the next.
    min_usable_share: float = 0.01
    min_correlation: float = 0.5


SETTINGS = DifficultySettings()


class FlowMeter:
    """Dense flow by OpenCV's DIS between consecutive grey images of one `size` (width, height)."""

    def __init__(self, size: tuple[int, int]) -> None:
        shrink = min(SETTINGS.max_side_px / max(size), 1.0)
        self._size = [max(round(side * shrink), SETTINGS.min_side_px) for side in size]
        self._scale = np.divide(size, self._size)
        self._pixels = np.dstack(np.meshgrid(*map(np.arange, self._size))).astype(np.float32)
        self._dis = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        self._before: tuple[Image, Floats] | None = None

    def step(self, image: Image) -> Floats:
        """The flow's lengths (n,) at textured pixels since the last image, in pixels of the full size.

        Empty for the first image, and where the two cannot be matched.
        """
        small = cv2.resize(image, self._size, interpolation=cv2.INTER_AREA)
        detail = _band_pass(small)
        before, self._before = self._before, (small, detail)
        if before is None:
            return np.empty(0)
        flow = self._dis.calc(before[0], small, None)
        textured = cv2.blur(np.abs(before[1]), SETTINGS.contrast_window_px)[_GRID] > SETTINGS.min_contrast
        if not self._is_consistent(flow, before[1], detail, textured):
            return np.empty(0)
        return np.asarray(np.linalg.norm(flow[_GRID][textured] * self._scale, axis=1))

    def _is_consistent(self, flow: Floats, before: Floats, after: Floats, textured: Bools) -> bool:
        """Whether the flow really maps one band-passed image onto the other.

        After a cut, or motion too fast to follow, the flow is noise and must not pass for slow motion.
        """
        targets = (self._pixels + flow)[_GRID]
        usable = textured & ((targets >= 0) & (targets <= np.subtract(self._size, 1))).all(-1)
        if usable.mean() < SETTINGS.min_usable_share:
            return False
        a, b = before[_GRID][usable], cv2.remap(after, targets.copy(), None, cv2.INTER_LINEAR)[usable]
        return bool(a @ b > SETTINGS.min_correlation * np.linalg.norm(a) * np.linalg.norm(b))


def _band_pass(image: Image) -> Floats:
    """The image without the noise of single pixels, and without the lighting."""
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), 1.0)
    return np.asarray(smooth - cv2.blur(smooth, (7, 7)))


@dataclass(frozen=True, eq=False)
class Difficulty:
    """The flow's speed between consecutive `stamps` (n,), in pixels per second.

    `median` and `p90` (n - 1,) are statistics over the image, and NaN where no flow could be measured.
    """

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
        """The contents of difficulty.json."""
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
    """Measure the flow of a topic, subfolder or track. `fps` times images that carry no times."""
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
            lengths = meter.step(image)
            stamps.append(round(stamp / fps) if fps else stamp)
            distances.append(np.percentile(lengths, (50, 90)) if len(lengths) else (math.nan, math.nan))
    if len(stamps) < 2:
        raise stream.error("flow needs at least two images", "Give a longer recording.")
    median, p90 = np.array(distances[1:]).T / (np.diff(stamps) / SECOND)
    result = Difficulty(recording, stream.name, stream.layout.size, np.array(stamps), median, p90)
    _report_unmeasured(result)
    return result


def _report_unmeasured(result: Difficulty) -> None:
    unmeasured, why = np.isnan(result.median), "the view is blank, or changes too much between frames"
    if unmeasured.all():
        raise UnsolvableError(f"{result.recording}: no flow can be measured: {why}.")
    if unmeasured.any():
        warn(
            "flow_unmeasured",
            f"{result.recording}: {unmeasured.sum()} of {len(unmeasured)} steps have no flow, the first at "
            f"{result.times[unmeasured][0]:.2f} s: {why}. They may be the hardest.",
        )


def describe(result: Difficulty, draw: bool) -> str:
    """The summary for the terminal. `draw` adds a line of bars, which needs Unicode."""
    summary = result.summary()
    lines = [_subtitle(result), "", f"{'Flow (px/s)':<16}{'typical':>10}{'peak':>10}{'at (s)':>10}"]
    for name, label in _LABELS.items():
        typical, peak, time = summary[name].values()
        lines.append(f"{label:<16}{typical:>10.1f}{peak:>10.1f}{time:>10.2f}")
    return "\n".join(lines + ["", f"Median over time  {_bars(result)}"] * draw)


def write_result(destination: ResultFolder, result: Difficulty) -> None:
    """Write flow.csv, report.html and difficulty.json."""
    with destination.staged() as folder:
        _write_csv(folder / "flow.csv", result)
        _write_report(folder / "report.html", result)
        write_document(folder / DIFFICULTY.main_file, result.summary())


def _subtitle(result: Difficulty) -> str:
    name, (width, height) = f"{result.recording} {result.camera}".strip(), result.size
    return f"{name}: {len(result.stamps)} frames of {width}x{height} in {result.summary()['duration']:.2f} s"


def _bars(result: Difficulty) -> str:
    """Each bar is the peak of its part of the recording, and a space a part without flow."""
    parts = np.array_split(np.nan_to_num(result.median, nan=-1), min(len(result.median), _MAX_BARS))
    step = (np.nanmax(result.median) or 1) / (len(_BARS) - 1)
    return "".join(_BARS[round(part.max() / step)] if part.max() >= 0 else " " for part in parts)


def _write_csv(path: Path, result: Difficulty) -> None:
    midpoints = result.stamps[:-1] + np.diff(result.stamps) // 2
    with path.open("w", encoding="utf-8") as file:
        file.write("stamp,time,median,p90\n")
        for stamp, time, *speeds in zip(midpoints, result.times, result.median, result.p90, strict=True):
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
