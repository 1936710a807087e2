"""A score in words, for the terminal and the report."""

import textwrap
from typing import Any

from p365_core.report.blocks import counted, number

Summary = dict[str, Any]
Row = tuple[str, str, str]

_ALIGNMENTS = {"sim3": "Sim(3)", "se3": "SE(3)", "origin": "first poses matched", "none": "none"}
_WIDTH = 100


def describe(summary: Summary) -> str:
    """The figures, then how they came about, then what seems to be wrong."""
    rows = figures(summary)
    names = max(len(name) for name, *_ in [*rows, *circumstances(summary)])
    values = max(len(value) for _, value, _ in rows)
    lines = [f"{name:<{names}}  {value:<{values}}  {remark}".rstrip() for name, value, remark in rows]
    lines += ["", *(f"{name:<{names}}  {text}" for name, text in circumstances(summary))]
    for diagnosis in summary["diagnoses"]:
        lines += ["", wrapped(f"Check this: {diagnosis['message']}")]
    return "\n".join(lines)


def wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)


def figures(summary: Summary) -> list[Row]:
    """Each figure's name, value and a remark."""
    rows = _own_figures(summary)
    if "flow_auc" in summary:
        rows += [
            ("Composite", f"{summary['composite']:.2f}", "harmonic mean of Flow AUC and coverage"),
            ("Flow AUC", f"{summary['flow_auc']:.2f}", "of 100"),
            ("Induced flow", number(summary["iof"], "px"), "mean"),
        ]
    rows.append(("Coverage", f"{summary['coverage']:.2f} %", _losses(summary)))
    first = "mean" if summary["protocol"] == "princeton365" else "rmse"
    rows.append(_errors("ATE in x-y" if summary["horizontal_only"] else "ATE", summary, "ate_{}", "m", first))
    if summary["rotation_mean_deg"] is not None:
        rows.append(_errors("Rotation", summary, "rotation_{}_deg", "deg", "mean"))
    if summary["rpe_rmse"] is not None:
        span = summary["rpe_delta"]
        unit = {"f": "frame" if span == "1f" else "frames"}.get(span[-1], span[-1])
        name, value, remark = _errors(f"RPE, {span[:-1]} {unit}", summary, "rpe_{}", "m", "rmse")
        turn = summary["rpe_rotation_rmse_deg"]
        rows.append((name, value, remark if turn is None else f"{remark}; {number(turn, 'deg')} RMS"))
    return rows


def circumstances(summary: Summary) -> list[tuple[str, str]]:
    rows = [
        ("Protocol", summary["protocol"]),
        ("Pairs", f"{summary['pairs']:,}: {summary['pairing']}"),
        ("Alignment", _alignment(summary)),
    ]
    if summary["time_offset"]:
        unit = "s" if summary["timed"] else "frames"
        rows.append(("Time offset", f"{summary['time_offset']:.4f} {unit} added to the estimate"))
    if summary["estimate_frame"]:
        rows.append(("Body frame", f"from {summary['estimate_frame']['from']}"))
    if camera := summary["camera"]:
        lens = f"{camera['model']}, {camera['size'][0]}x{camera['size'][1]}, f = {camera['focal']:.0f} px"
        rows.append(("Camera", f"{lens}; median depth {number(summary['depth_median'], 'm')}"))
    else:
        rows.append(("Flow AUC", "needs --camera and --depth, and orientations"))
    if own := summary["reference_error"]:
        rows.append(("Reference", _own_error(own)))
    return rows


def _errors(name: str, summary: Summary, key: str, unit: str, first: str) -> Row:
    words = {"rmse": "RMS", "mean": "mean", "median": "median", "max": "max"}
    rest = (f"{word} {number(summary[key.format(each)])}" for each, word in words.items() if each != first)
    return name, number(summary[key.format(first)], unit), f"{words[first]}; {', '.join(rest)}"


def _losses(summary: Summary) -> str:
    spans = summary["lost_spans"]
    if not spans:
        return "never lost"
    length = sum(end - start for start, end in spans)
    time = number(length, "s") if summary["timed"] else counted(round(length), "frame")
    return f"no pose for {time}, in {counted(len(spans), 'span')}"


def _alignment(summary: Summary) -> str:
    alignment = summary["alignment"]
    text = _ALIGNMENTS[alignment["kind"]]
    if alignment["kind"] != "none":
        text += f": scale {summary['scale']:.5g}, rotation {alignment['rotation_deg']:.1f} deg"
    if alignment["orientation_gap_deg"] is not None:
        text += f"; orientations {alignment['orientation_gap_deg']:.2f} deg from it"
    if alignment["body_rotation_deg"] is not None:
        text += f"; body residual {alignment['body_rotation_deg']:.2f} deg"
    return text


def _own_error(own: Summary) -> str:
    size = f"{number(own['position_rms'], 'm', 2)} and {number(own['rotation_rms_deg'], 'deg', 2)} RMS"
    flow = "" if own["iof"] is None else f", and {number(own['iof'], 'px', 2)} of flow"
    return f"its own {size} could be {own['ate_share']:.1f} % of the squared ATE{flow}"


def _own_figures(summary: Summary) -> list[Row]:
    own = summary.get(summary["protocol"], {})
    if summary["protocol"] == "hilti":
        remark = "of 100" if summary["coverage"] >= 99 else "0, as coverage is under 99 %"
        return [
            ("SLAM score", f"{own['slam_score']:.2f}", remark),
            ("Localisation", f"{own['localisation_score']:.2f}", f"{remark}; unaligned, in x-y"),
        ]
    if summary["protocol"] == "bpod":
        return [
            ("End point, d_e", number(own["d_e"], "m"), "lost before the end" if own["d_e"] is None else ""),
            ("Local angle", number(own["theta_deg"], "deg/s"), "theta, mean"),
            ("Local length", number(own["d_l"], "m/s"), "d_l, mean"),
        ]
    if summary["protocol"] == "penncosyvio":
        return [_by_axis(own, "ATE, 3D", "ate_{}", "m"), _by_axis(own, "RPE, 3D", "rpe_{}_percent", "%")]
    return []


def _by_axis(own: Summary, name: str, key: str, unit: str) -> Row:
    means = ", ".join(f"{axis} {number(own[key.format(axis)])}" for axis in "xyz")
    return name, number(own[key.format("3d")], unit), f"RMS; 2D {number(own[key.format('2d')])}; mean {means}"
