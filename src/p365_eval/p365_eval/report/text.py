"""One score as text, for the terminal and the report."""

import textwrap
from typing import Any

from p365_core.report.blocks import counted, number
from p365_eval.metrics.events import rank

Summary = dict[str, Any]
FigureRow = tuple[str, str, str]  # a name, a value and a remark

_ALIGNMENTS = {
    "sim3": "Sim(3)",
    "se3": "SE(3)",
    "yaw": "yaw and position",
    "origin": "first poses matched",
    "none": "none",
}
_WIDTH = 100
_MAX_LISTED_EVENTS = 10


def describe(summary: Summary) -> str:
    """One score for the terminal: the figures, how they were obtained, its events and any likely mistakes."""
    rows = figure_rows(summary)
    names = max(len(name) for name, *_ in [*rows, *context_rows(summary)])
    values = max(len(value) for _, value, _ in rows)
    lines = [f"{name:<{names}}  {value:<{values}}  {remark}".rstrip() for name, value, remark in rows]
    lines += ["", *(f"{name:<{names}}  {text}" for name, text in context_rows(summary))]
    lines += _event_lines(summary, names)
    for diagnosis in summary["diagnoses"]:
        advice = f"Check this: {diagnosis['message']}"
        lines += ["", textwrap.fill(advice, _WIDTH, break_long_words=False, break_on_hyphens=False)]
    return "\n".join(lines)


def event_text(event: Summary, summary: Summary) -> str:
    """What happened at an event, and how much."""
    kind, size = event["kind"], event["size"]
    if kind == "lost":
        return f"lost for {number(size, 's') if summary['timed'] else counted(round(size), 'frame')}"
    if kind == "scale_drift":
        return f"scale drift of {size:+.0f} %"
    turn = "" if event["rotation_deg"] is None else f" and {event['rotation_deg']:.1f} deg"
    return f"{kind} of {size:.3f} m{turn}" + (
        ", joined" if kind == "reset" and summary["join_resets"] else ""
    )


def _event_lines(summary: Summary, indent: int) -> list[str]:
    """The gravest events in time order, under a blank line."""
    if not (events := summary["events"]):
        return []
    gravest = sorted(events, key=lambda event: rank(event["kind"], event["size"]))[:_MAX_LISTED_EVENTS]
    when = "{:.3f} s" if summary["timed"] else "frame {:.0f}"
    texts = [
        f"{when.format(each['stamp'])}: {event_text(each, summary)}" for each in events if each in gravest
    ]
    if len(events) > len(gravest):
        texts.append(f"and {len(events) - len(gravest)} smaller ones, in the report and the JSON")
    return ["", *(f"{'' if row else 'Events':<{indent}}  {text}" for row, text in enumerate(texts))]


def figure_rows(summary: Summary) -> list[FigureRow]:
    """A score's figures, the protocol's own first."""
    rows = _protocol_rows(summary)
    if "flow_auc" in summary:
        rows += [
            ("Composite", f"{summary['composite']:.2f}", "harmonic mean of Flow AUC and coverage"),
            ("Flow AUC", f"{summary['flow_auc']:.2f}", "of 100"),
            ("Induced flow", number(summary["iof"], "px"), "mean"),
        ]
    rows.append(("Coverage", f"{summary['coverage']:.2f} %", _losses_text(summary)))
    first = "mean" if summary["protocol"] == "princeton365" else "rmse"
    rows.append(
        _error_row("ATE in x-y" if summary["horizontal_only"] else "ATE", summary, "ate_{}", "m", first)
    )
    if summary["rotation_mean_deg"] is not None:
        rows.append(_error_row("Rotation", summary, "rotation_{}_deg", "deg", "mean"))
    return rows + [_rpe_row(span) for span in summary["rpe_spans"] if span["pairs"]]


def _rpe_row(span: Summary) -> FigureRow:
    delta, rotation = span["delta"], span["rotation_rmse_deg"]
    unit = {"f": "frame" if delta == "1f" else "frames"}.get(delta[-1], delta[-1])
    name, value, remark = _error_row(f"RPE, {delta[:-1]} {unit}", span, "{}", "m", "rmse")
    return name, value, remark if rotation is None else f"{remark}; {number(rotation, 'deg')} RMS"


def context_rows(summary: Summary) -> list[tuple[str, str]]:
    """How a score was obtained, as (item, text)."""
    rows = [
        ("Protocol", summary["protocol"]),
        ("Pairs", f"{summary['pairs']:,}: {summary['pairing']}"),
        ("Alignment", _alignment_text(summary)),
    ]
    unit = "s" if summary["timed"] else "frames"
    if summary["ate_rigid_rmse"] is not None:
        rows.append(("Unscaled", f"ATE {number(summary['ate_rigid_rmse'], 'm')} RMS after a rigid fit"))
    if summary["time_range"]:
        start, end = summary["time_range"]
        rows.append(("Time range", f"from {start:g} {unit} to {f'{end:g} {unit}' if end else 'the end'}"))
    if summary["time_offset"]:
        rows.append(("Time offset", f"{summary['time_offset']:.4f} {unit} added to the estimate"))
    if summary["estimate_frame"]:
        rows.append(("Body frame", f"from {summary['estimate_frame']['from']}"))
    if camera := summary["camera"]:
        lens = f"{camera['model']}, {camera['size'][0]}x{camera['size'][1]}, f = {camera['focal']:.0f} px"
        rows.append(("Camera", f"{lens}; median depth {number(summary['depth_median'], 'm')}"))
    else:
        rows.append(("Flow AUC", "needs --camera and --depth, and orientations"))
    if fields := summary["reference_error"]:
        rows.append(("Reference", _reference_error_text(fields)))
    return rows


def _error_row(name: str, summary: Summary, key: str, unit: str, first: str) -> FigureRow:
    """One kind of error: the statistic `first` as its value, and the others as its remark."""
    words = {"rmse": "RMS", "mean": "mean", "median": "median", "max": "max"}
    rest = (f"{word} {number(summary[key.format(each)])}" for each, word in words.items() if each != first)
    return name, number(summary[key.format(first)], unit), f"{words[first]}; {', '.join(rest)}"


def _losses_text(summary: Summary) -> str:
    spans = summary["lost_spans"]
    if not spans:
        return "never lost"
    length = sum(end - start for start, end in spans)
    time = number(length, "s") if summary["timed"] else counted(round(length), "frame")
    return f"no pose for {time}, in {counted(len(spans), 'span')}"


def _alignment_text(summary: Summary) -> str:
    alignment = summary["alignment"]
    text = _ALIGNMENTS[alignment["kind"]]
    if alignment["first"]:
        text += f" on the first {counted(alignment['first'], 'pair')}"
    if alignment["kind"] != "none":
        text += f": scale {summary['scale']:.5g}, rotation {alignment['rotation_deg']:.1f} deg"
    if alignment["orientation_gap_deg"] is not None:
        text += f"; orientations {alignment['orientation_gap_deg']:.2f} deg from it"
    if alignment["body_rotation_deg"] is not None:
        text += f"; body residual {alignment['body_rotation_deg']:.2f} deg"
    return text


def _reference_error_text(fields: Summary) -> str:
    size = f"{number(fields['position_rms'], 'm', 2)} and {number(fields['rotation_rms_deg'], 'deg', 2)} RMS"
    flow = "" if fields["iof"] is None else f", and {number(fields['iof'], 'px', 2)} of flow"
    return f"its own {size} could be {fields['ate_share']:.1f} % of the squared ATE{flow}"


def _protocol_rows(summary: Summary) -> list[FigureRow]:
    fields = summary.get(summary["protocol"], {})
    if summary["protocol"] == "hilti":
        remark = "of 100" if summary["coverage"] >= 99 else "0, as coverage is under 99 %"
        return [
            ("SLAM score", f"{fields['slam_score']:.2f}", remark),
            ("Localisation", f"{fields['localisation_score']:.2f}", f"{remark}; unaligned, in x-y"),
        ]
    if summary["protocol"] == "kitti":
        remark = f"mean over {counted(fields['segments'], 'segment')} of 100 to 800 m"
        return [
            ("Drift", number(fields["translation_percent"], "%"), remark),
            ("Angular drift", number(fields["rotation_deg_per_100m"], "deg"), "per 100 m"),
        ]
    if summary["protocol"] == "bpod":
        remark = "lost before the end" if fields["d_e"] is None else ""
        return [
            ("End point, d_e", number(fields["d_e"], "m"), remark),
            ("Local angle", number(fields["theta_deg"], "deg/s"), "theta, mean"),
            ("Local length", number(fields["d_l"], "m/s"), "d_l, mean"),
        ]
    if summary["protocol"] == "penncosyvio":
        return [
            _axis_row(fields, "ATE, 3D", "ate_{}", "m"),
            _axis_row(fields, "RPE, 3D", "rpe_{}_percent", "%"),
        ]
    return []


def _axis_row(fields: Summary, name: str, key: str, unit: str) -> FigureRow:
    means = ", ".join(f"{axis} {number(fields[key.format(axis)])}" for axis in "xyz")
    spatial, planar = (fields[key.format(part)] for part in ("3d", "2d"))
    return name, number(spatial, unit), f"RMS; 2D {number(planar)}; mean {means}"
