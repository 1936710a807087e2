"""A comparison's tables, as Markdown, LaTeX, HTML and CSV.

The overview has a row for each method on each sequence. Each figure also has a table of methods by sequences.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from p365_core.formats.text.files import escape_formula
from p365_core.report import blocks
from p365_core.report.blocks import Html, tag
from p365_eval.comparison.statistics import ATE, RIGID, Cell, Column, Summary, columns_of, grid_of, winners

_MAX_SEQUENCES_ACROSS = 6  # more go down the page, unless the methods outnumber them
_PARTIAL, _HIDDEN_SCALE = "\N{DAGGER}", "\N{DOUBLE DAGGER}"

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
    "\N{EN DASH}": "--",
    _PARTIAL: r"$^\dagger$",
    _HIDDEN_SCALE: r"$^\ddagger$",
}
# What pdflatex sets without a package: ASCII, a few letters, and a letter with one of the usual accents.
_LATEX_KNOWS = re.compile("[ -~ßæÆøØœŒłŁ]|[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")
_LATEX_DOCUMENT = r"""\documentclass{article}
\usepackage[margin=15mm]{geometry}
\usepackage{graphicx}
\setlength{\parindent}{0pt}
\newsavebox{\content}
\newcommand{\fitted}[1]{\sbox{\content}{#1}%%
  \ifdim\wd\content>\linewidth\sbox{\content}{\resizebox{\linewidth}{!}{\usebox{\content}}}\fi
  \ifdim\ht\content>0.42\textheight\sbox{\content}{\resizebox*{!}{0.84\textheight}{\usebox{\content}}}\fi
  \usebox{\content}}
\begin{document}
%s
\end{document}
"""


@dataclass(frozen=True)
class Entry:
    """What a table shows in one place: a `text`, its footnote `marks`, and a `detail` in smaller type."""

    text: str
    marks: str = ""
    detail: str = ""
    bold: bool = False


@dataclass(frozen=True)
class Table:
    """`rows` under a `header`. The first `labels` columns are names, and the last `means` rows are means."""

    header: list[str]
    rows: list[list[Entry]]
    caption: str
    labels: int
    means: int
    title: str = ""


def overview(comparison: Summary) -> Table:
    """Every figure's median, with a row for each method on each sequence."""
    results, names = comparison["results"], _method_labels(comparison)
    columns = columns_of(results)
    rows: dict[tuple[str | None, str], list[Entry]] = {}
    for column in columns:
        for sequence, cells in grid_of(results, column).items():
            best = winners(cells, column)
            for method, cell in cells.items():
                start = [Entry("Mean" if sequence is None else sequence), Entry(names[method])]
                rows.setdefault((sequence, method), start).append(_entry(cell, column, method in best))
    header = ["Sequence", "Method", *(column.title for column in columns)]
    if is_repeated(comparison):
        header.append("Succeeded")
        for row in (*comparison["medians"], *comparison["means"]):
            rows[row.get("sequence"), row["method"]].append(Entry(f"{row['succeeded']}/{row['runs']}"))
    lead = "Medians over the runs. " * is_repeated(comparison)
    return _table(comparison, header, [*rows.values()], lead, 2, len(comparison["means"]))


def by_sequence(comparison: Summary, column: Column) -> Table:
    """One figure for methods by sequences, with its spread. Many sequences go down the page."""
    grid, names = grid_of(comparison["results"], column), _method_labels(comparison)
    lines = []
    for sequence, cells in grid.items():
        best = winners(cells, column)
        entries = (
            _entry(cells[name], column, name in best, _detail(cells[name], column, sequence is None))
            if name in cells
            else Entry("")
            for name in names
        )
        lines.append([Entry("Mean" if sequence is None else sequence), *entries])
    lead = f"{column.title}. "
    if is_repeated(comparison):
        lead = f"{column.title}: the median, in which a failed run counts as the worst, and the range of the "
        lead += "runs that succeeded. "
    if len(grid) - 1 > max(_MAX_SEQUENCES_ACROSS, len(names)):
        return replace(
            _table(comparison, ["Sequence", *names.values()], lines, lead, 1, 1), title=column.title
        )
    header, *rows = zip([Entry("Method"), *map(Entry, names.values())], *lines, strict=True)
    table = _table(comparison, [entry.text for entry in header], [*map(list, rows)], lead, 1, 0)
    return replace(table, title=column.title)


def headline_tables(comparison: Summary) -> list[Table]:
    """What is shown first: the overview or, for repeated runs, the `leading_tables`."""
    return leading_tables(comparison) if is_repeated(comparison) else [overview(comparison)]


def leading_tables(comparison: Summary) -> list[Table]:
    """Methods by sequences for the protocol's first figure, if it has any of its own, and for the ATE."""
    first = (columns_of(comparison["results"]) or [ATE])[0]
    columns = [ATE] if first.key in ("coverage", ATE.key) else [first, ATE]
    return [by_sequence(comparison, column) for column in columns]


def is_repeated(comparison: Summary) -> bool:
    """Whether any method has several runs on a sequence."""
    return any(len(result["runs"]) > 1 for result in comparison["results"])


def _method_labels(comparison: Summary) -> dict[str, str]:
    """Each method's name, with its alignment where those differ."""
    kinds = _alignments(comparison)
    differ = len({*kinds.values()} - {""}) > 1
    return {name: f"{name} ({kind})" if differ and kind else name for name, kind in kinds.items()}


def _alignments(comparison: Summary) -> dict[str, str]:
    kinds: dict[str, dict[str, None]] = {result["method"]: {} for result in comparison["results"]}
    for result in comparison["results"]:
        if "error" not in result:
            kinds[result["method"]][result["alignment"]["kind"]] = None
    return {method: " or ".join(each) for method, each in kinds.items()}


def _entry(cell: Cell, column: Column, bold: bool, detail: str = "") -> Entry:
    if cell.median is None:
        return Entry("failed" if cell.status == "failed" else "-", detail=detail)
    marks = _PARTIAL * (cell.status != "ok") + _HIDDEN_SCALE * cell.hides_scale
    return Entry(f"{cell.median:.{column.decimals}f}", marks, detail, bold)


def _detail(cell: Cell, column: Column, is_mean: bool) -> str:
    """The spread of the runs, and after a semicolon a hidden scale error."""
    spread, scale = [], []
    if cell.succeeded > 1 and cell.median is not None and cell.low != cell.high and not is_mean:
        spread.append(f"{cell.low:.{column.decimals}f}\N{EN DASH}{cell.high:.{column.decimals}f}")
    if cell.runs > 1 and cell.succeeded < cell.runs:
        spread.append(f"{cell.succeeded}/{cell.runs} runs")
    if cell.hides_scale and cell.scale is not None and not is_mean:
        scale.append(f"scale {cell.scale:#.3g}")
    if cell.hides_scale and cell.rigid[0] is not None and column is ATE:
        scale.append(f"rigid {cell.rigid[0]:.{ATE.decimals}f}")
    return "; ".join(", ".join(parts) for parts in (spread, scale) if parts)


def _table(
    comparison: Summary, header: list[str], rows: list[list[Entry]], lead: str, labels: int, means: int
) -> Table:
    """The table with its caption, which explains those marks that occur."""
    scored = [result for result in comparison["results"] if "error" not in result]
    kinds = " or ".join(dict.fromkeys(result["alignment"]["kind"] for result in scored))
    spans = " or ".join(dict.fromkeys(result["rpe_delta"] for result in scored))
    sentences = [f"{lead}Protocol {comparison['protocol']}"]
    sentences[0] += f", alignment {kinds}, RPE over {spans}." if scored else "."
    entries = [entry for row in rows for entry in row]
    marks, limit = "".join(entry.marks for entry in entries), f"{comparison['min_coverage']:g} %"
    if any(entry.bold for entry in entries):
        sentences.append(
            "Bold: ahead of the others that never failed, by more than the runs' spread and the reference's "
            "stated error."
        )
    if is_repeated(comparison):
        sentences.append(f"A run succeeds if it covers {limit} of the sequence.")
    if _PARTIAL in marks:
        sentences.append(f"{_PARTIAL} Coverage under {limit}, or none: not ranked.")
    if _HIDDEN_SCALE in marks:
        sentences.append(
            f"{_HIDDEN_SCALE} The similarity fit hides a scale error, so the rigid ATE is what is ranked."
        )
    return Table(header, rows, " ".join(sentences), labels, means)


def _texts(
    table: Table, escape: Callable[[str], str], bold: str, detailed: Callable[[str, str], str]
) -> list[list[str]]:
    """The header and the rows in a markup language, in which `bold` is a pattern with a %s.

    `detailed` joins a value and its detail.
    """

    def text(entry: Entry) -> str:
        value = (bold if entry.bold else "%s") % escape(entry.text) + escape(entry.marks)
        return detailed(value, escape(entry.detail)) if entry.detail else value

    return [[*map(escape, table.header)], *([*map(text, row)] for row in table.rows)]


def markdown(table: Table) -> str:
    """The table in GitHub's Markdown, padded so that it also reads in a terminal."""
    header, *body = _texts(table, _markdown_text, "**%s**", "{} ({})".format)
    widths = [max(3, *map(len, column)) for column in zip(header, *body, strict=True)]
    rule = [
        ":".ljust(width, "-") if index < table.labels else ":".rjust(width, "-")
        for index, width in enumerate(widths)
    ]
    padded = (
        [
            cell.ljust(width) if index < table.labels else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        for row in (header, rule, *body)
    )
    return "".join(f"| {' | '.join(row)} |\n" for row in padded) + f"\n{table.caption}\n"


def latex(table: Table) -> str:
    """The table as a tabular that needs no package, under its caption as a comment."""
    rows = _texts(table, _latex_text, r"\textbf{%s}", _latex_stack)
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    if table.means:
        body.insert(-table.means, r"\hline")
    side = "c" if any(entry.detail for row in table.rows for entry in row) else "r"
    start = rf"\begin{{tabular}}{{{'l' * table.labels}{side * (len(table.header) - table.labels)}}}"
    lines = [start, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}%"]
    return "\n".join([f"% {_latex_text(table.caption)}", *lines]) + "\n"


def _latex_stack(value: str, detail: str) -> str:
    """Details go under their value, which keeps a table as narrow as a column."""
    lines = "".join(rf"\\[-0.8ex]{{\scriptsize {line}}}" for line in detail.split("; "))
    return rf"\begin{{tabular}}[t]{{@{{}}c@{{}}}}{value}{lines}\end{{tabular}}"


def latex_document(tables: Iterable[Table]) -> str:
    """A whole document of the tables with their captions, each shrunk to the page if need be."""
    floats = (
        f"\\begin{{minipage}}{{\\linewidth}}\n{_latex_text(table.caption)}\\par\\smallskip\n"
        f"\\fitted{{%\n{latex(table)}}}\n\\end{{minipage}}\\par\\bigskip"
        for table in tables
    )
    return _LATEX_DOCUMENT % "\n\n".join(floats)


def html(table: Table) -> Html:
    """The table and its caption, for a report or a notebook."""

    def content(entry: Entry) -> Html:
        value = tag("strong" if entry.bold else "span", entry.text + entry.marks)
        return tag("span", value, tag("small", f" ({entry.detail})") if entry.detail else None)

    rows = ([*map(content, row)] for row in table.rows)
    return blocks.figure(table.title, blocks.table(table.header, rows, range(table.labels)), table.caption)


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\|*`<\[~$]|&(?=#?\w+;)|\b_|_\b)", r"\\\1", " ".join(text.split()))


def _latex_text(text: str) -> str:
    """Escape text. A character that pdflatex would stop at becomes its code, as in U+4E2D."""

    def escaped(character: str) -> str:
        is_known = _LATEX_KNOWS.fullmatch(unicodedata.normalize("NFD", character))
        return _LATEX.get(character, character if is_known else f"(U+{ord(character):04X})")

    return "".join(map(escaped, unicodedata.normalize("NFC", " ".join(text.split()))))


def overview_csv(comparison: Summary) -> str:
    """The medians and the means with every digit, under the names that the JSON has."""
    keys = [column.key for column in columns_of(comparison["results"])]
    notes = [
        result.get("error") or " ".join(each["kind"] for each in result.get("diagnoses", ()))
        for result in comparison["results"]
    ]
    rows = [row | {"notes": note} for row, note in zip(comparison["medians"], notes, strict=True)]
    rows += [{"sequence": "mean", **row} for row in comparison["means"]]
    header = ["sequence", "method", *(key for key in keys if key != RIGID.key), "notes"]
    header += [RIGID.key] * (RIGID.key in keys) + ["status", "runs", "success_rate", "hides_scale"]
    header += [f"{key}_{end}" for key in keys for end in ("min", "max")]
    return _csv(header, ([row.get(key) for key in header] for row in rows))


def by_sequence_csv(comparison: Summary, column: Column) -> str:
    """A row for each method. Each sequence has the median, and beside it what qualifies it."""
    grid, rows = grid_of(comparison["results"], column), []
    for method in _alignments(comparison):
        row: list[object] = [method]
        for cell in (cells.get(method) for cells in grid.values()):
            if cell is None:
                row += [None] * 5
                continue
            notes = [cell.status] * (cell.status != "ok") + ["hides_scale"] * cell.hides_scale
            row += [cell.median, cell.low, cell.high, 100 * cell.succeeded / cell.runs, " ".join(notes)]
        rows.append(row)
    parts = "", " min", " max", " success_rate", " notes"
    return _csv(["method", *(f"{name or 'mean'}{part}" for name in grid for part in parts)], rows)


def run_records(comparison: Summary) -> list[Summary]:
    """A flat record of every run, with the same keys in each."""
    keys = [column.key for column in columns_of(comparison["results"])]
    return [
        {"sequence": result["sequence"], "method": result["method"]}
        | {key: run.get(key) for key in ("run", "status", *keys, "error")}
        for result in comparison["results"]
        for run in result["runs"]
    ]


def _csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow([escape_formula(cell) if isinstance(cell, str) else cell for cell in row])
    return text.getvalue()


def write_tables(folder: Path, comparison: Summary) -> None:
    """Write comparison.md, .tex and .csv, runs.csv, each figure's table under tables/, and tables.tex."""

    def write(name: str, text: str) -> None:
        (folder / name).write_text(text, "utf-8", errors="replace")

    (folder / "tables").mkdir()
    tables = {column: by_sequence(comparison, column) for column in columns_of(comparison["results"])}
    for column, table in tables.items():
        write(f"tables/{column.key}.md", markdown(table))
        write(f"tables/{column.key}.tex", latex(table))
        write(f"tables/{column.key}.csv", by_sequence_csv(comparison, column))
    write("tables.tex", latex_document(tables.values()))
    whole, runs = overview(comparison), run_records(comparison)
    write("comparison.md", markdown(whole))
    write("comparison.tex", latex(whole))
    write("comparison.csv", overview_csv(comparison))
    write("runs.csv", _csv(list(runs[0]), (run.values() for run in runs)))
