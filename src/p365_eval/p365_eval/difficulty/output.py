"""The flow of a recording for the terminal, and as a result folder."""

from pathlib import Path

import numpy as np

from p365_core.formats.documents import write_document
from p365_core.geometry.stamps import format_seconds
from p365_core.report import blocks, charts
from p365_core.report.page import write_page
from p365_core.report.timeline import Panel, Series, Shading, timeline
from p365_core.runtime.atomic import whole_folder
from p365_eval.difficulty.measure import Difficulty

MARKER = "difficulty.json"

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


def write_result(output: Path, result: Difficulty) -> None:
    with whole_folder(output, MARKER) as folder:
        _write_csv(folder / "flow.csv", result)
        _write_report(folder / "report.html", result)
        write_document(folder / MARKER, result.summary())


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
