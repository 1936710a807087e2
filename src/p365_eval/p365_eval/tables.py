"""A comparison as a table, in Markdown, CSV and LaTeX."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from p365_core.formats.text import csv_text

Summary = dict[str, Any]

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
        names = csv_text(row.get("sequence", "mean")), csv_text(row["method"])
        writer.writerow([*names, *(c.value(row) for c in columns), csv_text(notes)])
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
