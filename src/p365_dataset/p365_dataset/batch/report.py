"""A batch's summary on the disk: batch.json, batch.csv, and a page with links to each result's report."""

import csv
from pathlib import Path
from typing import Any
from urllib.parse import quote

from p365_core.formats.documents.io import write_document
from p365_core.formats.text.files import escape_formula
from p365_core.report.blocks import (
    Content,
    Html,
    counted,
    flagged,
    headlines,
    number,
    section,
    table,
    tag,
    write_page,
)
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import BATCH
from p365_eval.comparison import tables
from p365_eval.comparison.outputs import files_in, write_comparison
from p365_eval.comparison.result import Comparison
from p365_eval.comparison.statistics import RIGID, Column, columns_of
from p365_eval.inputs.options import FigureOptions

Summary = dict[str, Any]

_GT_COLUMNS = ("frames", "posed", "boards", "path_length", "reprojection_rms_px", "sigma_position_median")


def write_summary(
    destination: ResultFolder, summary: Summary, comparisons: dict[str, Comparison], figures: FigureOptions
) -> None:
    """Write the three files at the top of the batch's folder, and a folder for each comparison."""
    with destination.staged() as folder:
        sections = []
        for name, comparison in comparisons.items():
            if columns_of(comparison.summary["results"]):
                (folder / name).mkdir()
                write_comparison(folder / name, comparison, figures, with_charts=False)
                link = tag("p", tag("a", "Every table of the comparison", href=f"{name}/report.html"))
                leading = map(tables.html, tables.leading_tables(comparison.summary))
                sections.append(section("Comparison", *leading, link))
        summary["files"] = files_in(folder)
        _write_csv(folder / "batch.csv", summary)
        _write_report(folder / "report.html", summary, sections)
        write_document(folder / BATCH.main_file, summary)


def _remarks(summary: Summary) -> list[str]:
    """A result's warnings, and a score's diagnoses."""
    return [*summary.get("warnings", ()), *(each["message"] for each in summary.get("diagnoses", ()))]


def failures(summary: Summary) -> list[tuple[str, str]]:
    """The name and cause of each failure. Scores that only lack their ground truth are left out."""
    found = []
    for sequence in summary["sequences"]:
        name, gt = sequence["name"], sequence["gt"]
        if gt and gt["error"]:
            found.append((name, gt["error"]))
        else:
            scores = sequence["scores"].items()
            found += [(f"{name}, {method}", entry["error"]) for method, entry in scores if entry["error"]]
    return found


def _write_report(path: Path, summary: Summary, comparisons: list[Html]) -> None:
    sequences = summary["sequences"]
    truths = [(each["name"], each["gt"]) for each in sequences if each["gt"]]
    scores = [(each["name"], method, entry) for each in sequences for method, entry in each["scores"].items()]
    columns = columns_of([entry["summary"] for *_, entry in scores if entry["summary"]])
    named = [*truths, *((f"{name}, {method}", entry) for name, method, entry in scores)]
    warned = [(name, text) for name, entry in named for text in _remarks(entry["summary"] or {})]
    blocks = [
        _banner(summary),
        _headlines(summary, truths, len(scores)),
        _listing("Failures", "Cause", failures(summary)),
        _ground_truth_table(truths) if truths else None,
        *comparisons,
        _scores_table(scores, columns) if scores else None,
        _listing("Warnings", "Warning", warned),
    ]
    write_page(path, f"Batch of {counted(len(sequences), 'sequence')}", summary["manifest"], blocks)


def _banner(summary: Summary) -> Html:
    if pending := summary["counts"]["pending"]:
        text = f"The batch is running, or was stopped, with {counted(pending, 'result')} to go."
        return tag("div", text, class_="notice")
    if failed := failures(summary):
        return tag("div", f"{counted(len(failed), 'failure')}. The next run tries again.", class_="notice")
    return tag("div", "Every result is up to date.", class_="notice clear")


def _headlines(summary: Summary, truths: list[tuple[str, Summary]], estimates: int) -> Html:
    solved = [entry["summary"] for _, entry in truths if entry["summary"]]
    frames, posed, length = (sum(each[key] for each in solved) for key in ("frames", "posed", "path_length"))
    counts = summary["counts"]
    scored = counts["done"] + counts["unchanged"] - len(solved)
    tiles = []
    if truths:
        tiles += [
            ("Solved", f"{len(solved):,}", f"of {counted(len(truths), 'recording')}"),
            ("Posed", f"{posed:,}", f"of {counted(frames, 'frame')}"),
            ("Path", number(length, "m"), "in all"),
        ]
    if estimates:
        tiles.append(("Scored", f"{scored:,}", f"of {counted(estimates, 'estimate')}"))
    tiles.append(("Made in this run", f"{counts['done']:,}", f"{counts['unchanged']:,} unchanged"))
    return headlines(tiles)


def _listing(title: str, heading: str, rows: list[tuple[str, str]]) -> Html | None:
    return section(title, table(["Sequence", heading], rows, text_columns=(0, 1))) if rows else None


def _ground_truth_table(truths: list[tuple[str, Summary]]) -> Html:
    header = ["Frames", "Posed", "Boards", "Path (m)", "Reprojection (px)", "Uncertainty (mm)", "Warnings"]

    def figures(summary: Summary | None) -> list[Content]:
        if summary is None:
            return [number(None)] * len(header)
        posed = f"{summary['posed']:,}"
        return [
            f"{summary['frames']:,}",
            posed if summary["posed"] == summary["frames"] else flagged(posed),
            str(summary["boards"]),
            number(summary["path_length"]),
            number(summary["reprojection_rms_px"]),
            number(1000 * summary["sigma_position_median"]),
            _warning_count(summary),
        ]

    rows = [[_link(name, entry), _status(entry), *figures(entry["summary"])] for name, entry in truths]
    return section("Ground truth", table(["Sequence", "Status", *header], rows, text_columns=(0, 1)))


def _scores_table(scores: list[tuple[str, str, Summary]], columns: list[Column]) -> Html:
    rows = [
        [
            name,
            _link(method, e),
            _status(e),
            *_figures(e["summary"] or {}, columns),
            _warning_count(e["summary"]),
        ]
        for name, method, e in scores
    ]
    header = ["Sequence", "Method", "Status", *(column.title for column in columns), "Warnings"]
    return section("Scores", table(header, rows, text_columns=(0, 1, 2)))


def _figures(result: Summary, columns: list[Column]) -> list[str]:
    values = ((column.value(result), column.decimals) for column in columns)
    return [number(None) if value is None else f"{value:.{decimals}f}" for value, decimals in values]


def _warning_count(summary: Summary | None) -> Content:
    if summary is None:
        return number(None)
    return flagged(str(len(_remarks(summary)))) if _remarks(summary) else "0"


def _link(text: str, entry: Summary) -> Content:
    return tag("a", text, href=f"{quote(entry['folder'])}/report.html") if entry["folder"] else text


def _status(entry: Summary) -> Content:
    return entry["status"] if entry["summary"] else flagged(entry["status"])


def _write_csv(path: Path, summary: Summary) -> None:
    """A row for each ground truth, with no method, and one for each score. Lengths are in metres."""
    scores = [entry["summary"] for each in summary["sequences"] for entry in each["scores"].values()]
    columns = columns_of(list(filter(None, scores)))
    keys = [column.key for column in columns if column is not RIGID]
    header = ["sequence", "method", "status", *_GT_COLUMNS, *keys, "warnings", "error", RIGID.key, "run"]
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.DictWriter(file, header, lineterminator="\n")
        writer.writeheader()
        for sequence in summary["sequences"]:
            entries = ({"": sequence["gt"]} if sequence["gt"] else {}) | sequence["scores"]
            for name, entry in entries.items():
                method, _, run = name.partition("/")
                texts = {
                    "run": run,
                    "sequence": sequence["name"],
                    "method": method,
                    "error": entry["error"] or "",
                }
                row: Summary = {key: escape_formula(text) for key, text in texts.items()}
                if result := entry["summary"]:
                    row["warnings"] = len(_remarks(result))
                    if method:
                        row |= {column.key: column.value(result) for column in columns}
                    else:
                        row |= {key: result.get(key) for key in _GT_COLUMNS}
                writer.writerow(row | {"status": entry["status"]})
