"""The two paths, the errors over time, and the spans without an estimate."""

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import gap_free_steps
from p365_core.report import blocks, charts, space
from p365_core.report.blocks import Content, Html
from p365_core.report.timeline import Panel, Series, Shading, timeline
from p365_eval.score import Score

_MOST_SPANS = 10
_Z_UP = 0.5  # z stays up unless another axis varies less than this share of it


def path_section(score: Score) -> Html:
    positions = score.reference.positions
    spreads = positions.std(0)
    up = int(spreads.argmin()) if spreads.min() < _Z_UP * spreads[2] else 2
    axes = [(up + 1) % 3, (up + 2) % 3, up]
    # Charts hold seven digits, which georeferenced coordinates would use up.
    shift = positions[0].round(-3) + 0.0
    names = ["xyz"[axis] + (f" {-shift[axis]:+.0f}" if shift[axis] else "") for axis in axes]
    when = "{} s" if score.summary["timed"] else "frame {}"
    sides = (
        (score.reference.stamps, positions, "reference", charts.GREY),
        (score.stamps, score.aligned.estimate[:, :3, 3], "estimate, aligned", charts.BLUE),
    )
    traces = [
        trace
        for stamps, points, name, colour in sides
        for trace in space.path(*_broken(score, stamps, (points - shift)[:, axes]), name, colour, when)
    ]
    start = {"color": charts.GREEN, "size": 11, "line": {"color": "white", "width": 1}}
    traces.append(charts.trace((positions[:1] - shift)[:, axes], "markers", "start", marker=start))
    plan = blocks.figure(
        "Plan", space.plan(traces, names), f"Looking along the reference's {'xyz'[up]} axis."
    )
    view = blocks.figure("In space", space.view_3d(traces, names), "Drag to turn.")
    return blocks.section("Trajectories", blocks.columns(plan, view))


def time_section(score: Score) -> Html:
    own = score.uncertainty
    sigmas = None if own is None else own.position
    panels = [Panel("Position error", "m", _series(score, score.position_errors, sigmas, named=True))]
    if score.rotation_errors is not None:
        sigmas = None if own is None else np.degrees(own.rotation)
        panels.append(
            Panel("Rotation error", "deg", _series(score, np.degrees(score.rotation_errors), sigmas))
        )
    if score.flows is not None:
        panels.append(Panel("Induced flow", "px", _series(score, score.flows, None)))
    times = _times(score, score.reference.stamps)
    lost = np.searchsorted(np.ravel(score.summary["lost_spans"]), times) % 2 == 1
    title = "Seconds" if score.summary["timed"] else "Frames"
    shading = Shading("no estimate", lost, charts.RED)
    return blocks.section(
        "Errors over time", timeline(times, f"{title} from the reference's start", panels, [shading])
    )


def lost_section(score: Score) -> Content:
    spans = score.summary["lost_spans"]
    if not spans:
        return None
    longest = sorted(sorted(spans, key=lambda span: span[0] - span[1])[:_MOST_SPANS])
    unit, digits = ("s", 2) if score.summary["timed"] else ("frames", 1)
    rows = [[f"{value:.{digits}f}" for value in (max(start, 0), end, end - start)] for start, end in longest]
    table = blocks.table([f"{name} ({unit})" for name in ("From", "To", "Length")], rows)
    more = (
        blocks.note(f"The longest {len(longest)} of {len(spans):,}.") if len(spans) > len(longest) else None
    )
    return blocks.section("Lost tracking", more, table)


def _times(score: Score, stamps: Ints) -> Floats:
    return np.asarray((stamps - score.reference.stamps[0]) / SECOND)


def _broken(score: Score, stamps: Ints, values: Floats) -> tuple[Floats, Floats]:
    """With a NaN in each gap, so that no line is drawn across it."""
    times, gaps = _times(score, stamps), np.flatnonzero(~gap_free_steps(stamps)) + 1
    return np.insert(times, gaps, (times[gaps] + times[gaps - 1]) / 2), np.insert(
        values, gaps, np.nan, axis=0
    )


def _series(score: Score, errors: Floats, sigmas: Floats | None, named: bool = False) -> list[Series]:
    series = [Series(*_broken(score, score.stamps, errors), "estimate" if named else "")]
    if sigmas is not None:
        name = "the reference's own uncertainty" if named else ""
        series.append(Series(*_broken(score, score.stamps, sigmas), name, charts.ORANGE, "dot"))
    return series
