"""A score in words, for the terminal and the report.

MERGED: A comparison as a table, in Markdown, CSV and LaTeX.
"""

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


_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}"}
_LATEX |= {"*": "{*}"}  # like [, it would be an argument of the line break before it
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"} | {c: f"\\{c}" for c in "&%$#_{}"}


@dataclass(frozen=True)
class Column:
    """`best` is 1 where more is better, -1 where less is, and 0 where neither."""

    key: str
    title: str
    decimals: int
    best: int = -1

    def value(self, result: Summary) -> float | None:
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
    scored = [result for result in results if "error" not in result]
    return [column for column in _COLUMNS if any(column.value(result) is not None for result in scored)]


def markdown(comparison: Summary) -> str:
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
    header, *body = (" & ".join(row) + r" \\" for row in _cells(comparison, _latex_text, "\\textbf{{{}}}"))
    if means := len(comparison["means"]):
        body.insert(-means, r"\hline")
    start = rf"\begin{{tabular}}{{ll{'r' * len(columns_of(comparison['results']))}}}"
    lines = [
        f"% {_caption(comparison)}",
        start,
        r"\hline",
        header,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def as_csv(comparison: Summary) -> str:
    """With every digit, under the names that the JSON has."""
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
