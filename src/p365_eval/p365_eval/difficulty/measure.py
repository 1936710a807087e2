"""The flow of a whole recording, and its summary."""

import logging
import math
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from p365_capture.recordings.ahead import read_ahead
from p365_capture.recordings.recording import open_stream
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.terminal import progress
from p365_eval.difficulty.flow import FlowMeter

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
