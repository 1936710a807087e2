"""Scores as text: one score for the terminal and the report, and a comparison as Markdown, CSV or LaTeX."""

import csv
import io
import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from p365_core.formats.text.files import escape_formula
from p365_core.report.blocks import counted, number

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

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these two would be arguments of the line break before them.
    "[": "{[}",
    "*": "{*}",
}


def describe(summary: Summary) -> str:
    """One score for the terminal: the figures, how they were obtained, and any likely mistakes."""
    rows = figure_rows(summary)
    names = max(len(name) for name, *_ in [*rows, *context_rows(summary)])
    values = max(len(value) for _, value, _ in rows)
    lines = [f"{name:<{names}}  {value:<{values}}  {remark}".rstrip() for name, value, remark in rows]
    lines += ["", *(f"{name:<{names}}  {text}" for name, text in context_rows(summary))]
    for diagnosis in summary["diagnoses"]:
        advice = f"Check this: {diagnosis['message']}"
        lines += ["", textwrap.fill(advice, _WIDTH, break_long_words=False, break_on_hyphens=False)]
    return "\n".join(lines)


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


@dataclass(frozen=True)
class Column:
    """A column of a comparison. `best` is 1 where more is better, -1 where less is, and otherwise 0."""

    key: str
    title: str
    decimals: int
    best: int = -1

    def value(self, result: Summary) -> float | None:
        """This column's value in a run's summary. A failed run has 0 for a score, and None for an error."""
        if "error" in result:
            return 0.0 if self.best > 0 else None
        found = result.get(self.key, result.get(result.get("protocol", ""), {}).get(self.key))
        return None if found is None else float(found)


_COLUMNS = (
    Column("slam_score", "SLAM score", 2, 1),
    Column("localisation_score", "Localisation", 2, 1),
    Column("d_e", "d_e (m)", 3),
    Column("theta_deg", "theta (deg/s)", 2),
    Column("d_l", "d_l (m/s)", 3),
    Column("rpe_3d_percent", "RPE (%)", 3),
    Column("translation_percent", "Drift (%)", 2),
    Column("rotation_deg_per_100m", "Drift (deg/100 m)", 2),
    Column("composite", "Composite", 2, 1),
    Column("flow_auc", "Flow AUC", 2, 1),
    Column("iof", "IOF (px)", 2),
    Column("coverage", "Coverage (%)", 2, 1),
    Column("ate_rmse", "ATE RMS (m)", 4),
    Column("ate_mean", "ATE mean (m)", 4),
    Column("rotation_mean_deg", "Rotation (deg)", 3),
    Column("rpe_rmse", "RPE (m)", 4),
    Column("scale", "Scale", 4, 0),
)


def columns_of(results: list[Summary]) -> list[Column]:
    """The columns in which at least one scored run has a value."""
    scored = [result for result in results if "error" not in result]
    return [column for column in _COLUMNS if any(column.value(result) is not None for result in scored)]


def markdown(comparison: Summary) -> str:
    """A comparison as a Markdown table with a caption."""
    rows = _cells(comparison, _markdown_text, "**{}**")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = [":" + "-" * (width - 1) if i < 2 else "-" * (width - 1) + ":" for i, width in enumerate(widths)]
    padded = (
        [
            cell.ljust(width) if i < 2 else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        for row in (rows[0], rule, *rows[1:])
    )
    return "".join(f"| {' | '.join(row)} |\n" for row in padded) + f"\n{_caption(comparison)}\n"


def latex(comparison: Summary) -> str:
    """A comparison as a LaTeX tabular."""
    header, *body = (" & ".join(row) + r" \\" for row in _cells(comparison, _latex_text, "\\textbf{{{}}}"))
    if means := len(comparison["means"]):
        body.insert(-means, r"\hline")
    start = rf"\begin{{tabular}}{{ll{'r' * len(columns_of(comparison['results']))}}}"
    table = [start, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}"]
    return "\n".join([f"% {_caption(comparison)}", *table]) + "\n"


def as_csv(comparison: Summary) -> str:
    """A comparison as CSV, with every digit, under the names that the JSON has."""
    columns, text = columns_of(comparison["results"]), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["sequence", "method", *(column.key for column in columns), "notes"])
    for row in (*comparison["results"], *comparison["means"]):
        notes = row.get("error") or " ".join(each["kind"] for each in row.get("diagnoses", ()))
        names = escape_formula(row.get("sequence", "mean")), escape_formula(row["method"])
        writer.writerow([*names, *(c.value(row) for c in columns), escape_formula(notes)])
    return text.getvalue()


def _caption(comparison: Summary) -> str:
    scored = [result for result in comparison["results"] if "error" not in result]
    spans = " or ".join(dict.fromkeys(result["rpe_delta"] for result in scored))
    return f"Protocol {comparison['protocol']}, alignment {scored[0]['alignment']['kind']}, RPE over {spans}."


def _cells(comparison: Summary, text: Callable[[str], str], bold: str) -> list[list[str]]:
    """The header and the rows. Among the methods on one sequence, the best values are bold."""
    columns, groups = columns_of(comparison["results"]), dict[str | None, list[Summary]]()
    for result in (*comparison["results"], *comparison["means"]):
        groups.setdefault(result.get("sequence"), []).append(result)
    rows = [["Sequence", "Method", *(text(column.title) for column in columns)]]
    for sequence, group in groups.items():
        numbers = zip(*(_numbers(column, group, bold) for column in columns), strict=True)
        name = "Mean" if sequence is None else text(sequence)
        rows += [[name, text(result["method"]), *cells] for result, cells in zip(group, numbers, strict=True)]
    return rows


def _numbers(column: Column, group: list[Summary], bold: str) -> list[str]:
    cells = ["-" if value is None else f"{value:.{column.decimals}f}" for value in map(column.value, group)]
    known = [cell for cell in cells if cell != "-"]
    if not column.best or not known or len(set(cells)) == 1:
        return cells
    best = max(known, key=lambda cell: column.best * float(cell))
    return [bold.format(cell) if cell == best else cell for cell in cells]


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\|*`<\[]|\b_|_\b)", r"\\\1", " ".join(text.split()))


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))
