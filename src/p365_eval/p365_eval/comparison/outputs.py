"""The files of a comparison: its figures, its report.html and its score.json, beside the tables."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from p365_core.report import blocks
from p365_core.report.blocks import Content, Html, counted, tag
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.output_kinds import SCORE
from p365_core.runtime.startup import p365_version
from p365_core.runtime.warnings import warn
from p365_eval.comparison import tables
from p365_eval.comparison.result import Comparison, draw, draw_runs, labelled
from p365_eval.comparison.statistics import Summary, columns_of
from p365_eval.inputs.options import FIGURES, FigureOptions
from p365_eval.report import figures, page

_MAX_CHARTED_RUNS = 60  # each adds up to 0.1 MB to the page


def write_comparison(folder: Path, comparison: Comparison, options: FigureOptions, with_charts: bool) -> None:
    """Write every file of a comparison into an existing folder. Charts need the runs to be scored again."""
    summary, charts = comparison.summary, []
    tables.write_tables(folder, summary)
    charted = max(_MAX_CHARTED_RUNS // len(comparison.methods), 1) * with_charts
    prefixes = _prefixes(comparison.sequences)
    for index, sequence in enumerate(comparison.sequences):
        if index < charted or set(options.names) - {"runs"}:
            scores = labelled(comparison, sequence)
            write_figures(folder, prefixes[index], scores, options)
            if index < charted and any(scores.values()):
                charts.append(page.overlay_section(sequence, scores, options.up))
            del scores  # the next sequence's need the memory
    if "runs" in options.names:
        with figures.saved_figure(folder / "figures" / "runs", options.formats) as ax:
            draw_runs(ax, summary["results"])
    if 0 < charted < len(comparison.sequences):
        charts.append(blocks.note(f"Only the first {counted(charted, 'sequence')} are drawn. See --figures."))
    _write_report(folder / "report.html", comparison, charts)
    summary["files"] = files_in(folder)
    with (folder / SCORE.main_file).open("w", encoding="utf-8") as file:  # streamed, as it may be large
        json.dump(summary, file, indent=2, allow_nan=False)
        file.write("\n")


def files_in(folder: Path) -> list[str]:
    """The relative paths of what has been written so far, by which a copy without its manifest is known."""
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def file_name(name: str) -> str:
    """A method's or a sequence's name as part of a file's, which any file system and LaTeX take."""
    return re.sub(r"[^\w.-]+", "_", name)[-100:]


def _prefixes(sequences: list[str]) -> list[str]:
    """What begins the names of each sequence's figures. They are numbered if two would be alike."""
    names = [f"{file_name(sequence)}-" for sequence in sequences] if len(sequences) > 1 else [""]
    are_distinct = len({name.casefold() for name in names}) == len(names)
    return names if are_distinct else [f"{number}-{name}" for number, name in enumerate(names, 1)]


def write_figures(folder: Path, prefix: str, scores: figures.Scores, options: FigureOptions) -> None:
    """Write one sequence's figures into figures/. One that was named and cannot be drawn is warned of."""
    scored = {method: score for method, score in scores.items() if score}

    def stem(*parts: str) -> Path:
        return folder / "figures" / (prefix + "-".join(map(file_name, parts)))

    for name in options.names:
        try:
            if name == "error-path":
                top = max((score.position_errors.max() for score in scored.values()), default=None)
                for number, method in enumerate(scores, 1):
                    path = (
                        stem(name, str(number), method.partition(" (")[0]) if len(scores) > 1 else stem(name)
                    )
                    if method in scored:
                        with figures.saved_figure(path, options.formats) as ax:
                            figures.error_path(ax, scored[method], options.up, top)
            elif name != "runs":
                with figures.saved_figure(stem(name), options.formats) as ax:
                    draw(ax, name, scores, options.up)
        except UnsolvableError as error:
            if options.names != FIGURES:
                warn("figure_not_drawn", f"There is no figure {prefix}{name}: {error}")


def _write_report(path: Path, comparison: Comparison, charts: list[Html]) -> None:
    summary, by_method = comparison.summary, comparison.records("method")
    runs = sum(row["runs"] for row in by_method)
    tiles = [
        (row["method"], f"{row['success_rate']:.0f} %", f"{row['succeeded']} of {row['runs']} runs succeeded")
        for row in by_method
    ]
    headline = tables.headline_tables(summary)
    others = [tables.by_sequence(summary, column) for column in columns_of(summary["results"])]
    content = [
        blocks.headlines(tiles),
        blocks.section("Results", *map(tables.html, headline)),
        _listing("Runs that did not succeed", ("Run", "Cause"), _failure_rows(summary)),
        _listing("Remarks on the median runs", ("Remark",), _remark_rows(summary)),
        *charts,
        blocks.section("Each figure", *(tables.html(each) for each in others if each not in headline)),
        _listing(
            "How each was scored",
            ("Median run", "Alignment", "Time offset (s)", "Events"),
            _setup_rows(summary),
        ),
    ]
    size = f"{counted(len(by_method), 'method')} on {counted(len(comparison.sequences), 'sequence')}"
    subtitle = f"{counted(runs, 'run')} · {summary['protocol']} protocol · p365 {p365_version()}"
    blocks.write_page(path, f"Comparison of {size}", subtitle, content)


def _listing(title: str, header: tuple[str, ...], rows: Iterator[list[Content]]) -> Content:
    listed, names = list(rows), ("Sequence", "Method", *header)
    return blocks.section(title, blocks.table(names, listed, range(len(names)))) if listed else None


def _failure_rows(summary: Summary) -> Iterator[list[Content]]:
    for result in summary["results"]:
        for run in result["runs"]:
            if run["status"] != "ok":
                cause = run.get("error") or f"it covers only {run['coverage']:.1f} % of the sequence."
                yield [result["sequence"], result["method"], run["run"], cause]


def _remark_rows(summary: Summary) -> Iterator[list[Content]]:
    for result in summary["results"]:
        for text in (*(each["message"] for each in result.get("diagnoses", ())), *result.get("warnings", ())):
            yield [result["sequence"], result["method"], text]


def _setup_rows(summary: Summary) -> Iterator[list[Content]]:
    for result in summary["results"]:
        if "error" not in result:
            run: Content = result["run"] or Path(result["estimate"]["source"]).name
            if "folder" in result:
                run = tag("a", run, href=f"{quote(result['folder'], errors='replace')}/report.html")
            body = f", body from {frame['from']}" if (frame := result["estimate_frame"]) else ""
            alignment, offset = result["alignment"]["kind"] + body, f"{result['time_offset']:.4f}"
            kinds = Counter(event["kind"].replace("_", " ") for event in result.get("events") or ())
            events = ", ".join(f"{kind}: {count}" for kind, count in kinds.items())
            yield [result["sequence"], result["method"], run, alignment, offset, events]
