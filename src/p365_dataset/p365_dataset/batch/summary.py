"""batch.json and batch.csv. Lengths are metres."""

import csv
from collections import Counter
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from p365_core.formats.documents.io import write_document
from p365_core.formats.text.files import escape_formula
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import BATCH
from p365_dataset.batch.page import remarks, write_report
from p365_dataset.batch.sequences import Outcome, Run
from p365_eval.evaluation import mean_row
from p365_eval.report.text import columns_of

Summary = dict[str, Any]

_GT_COLUMNS = ("frames", "posed", "boards", "path_length", "reprojection_rms_px", "sigma_position_median")


def write_summary(output: Path, manifest: Path, runs: Sequence[Run]) -> Summary:
    counts = Counter(outcome.status for run in runs for outcome in run.outcomes)
    summary = {
        "format": 1,
        "version": version("p365"),
        "manifest": str(manifest),
        "counts": {status: counts[status] for status in ("done", "unchanged", "failed", "pending")},
        "sequences": [
            {
                "name": run.sequence.name,
                "gt": run.gt and _entry(run.gt),
                "scores": {method: _entry(outcome) for method, outcome in run.scores.items()},
            }
            for run in runs
        ],
        "means": [] if counts["pending"] else _means(runs),
    }
    with ResultFolder(output, BATCH).staged() as folder:
        _write_csv(folder / "batch.csv", runs)
        write_report(folder / "report.html", summary)
        write_document(folder / BATCH.main_file, summary)
    return summary


def _entry(outcome: Outcome) -> Summary:
    folder = outcome.summary and outcome.folder.as_posix()
    return {"status": outcome.status, "error": outcome.error, "folder": folder, "summary": outcome.summary}


def _means(runs: Sequence[Run]) -> list[Summary]:
    """As `p365 eval` has them, over the sequences with ground truth. Protocols are never mixed."""
    groups: dict[str, list[Summary]] = {}
    for run in (run for run in runs if run.gt is None or run.gt.summary):
        for method, outcome in run.scores.items():
            result = {"method": method, **(outcome.summary or {"error": outcome.error})}
            groups.setdefault(run.sequence.eval.get("protocol", "default"), []).append(result)
    return [
        mean_row(method, results, columns_of(results)) | {"protocol": protocol, "sequences": count}
        for protocol, results in groups.items()
        for method, count in Counter(result["method"] for result in results).items()
    ]


def _write_csv(path: Path, runs: Sequence[Run]) -> None:
    """A row for each ground truth, with no method, and one for each score."""
    columns = columns_of([each.summary for run in runs for each in run.scores.values() if each.summary])
    header = ["sequence", "method", "status", *_GT_COLUMNS, *(c.key for c in columns), "warnings", "error"]
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.DictWriter(file, header, lineterminator="\n")
        writer.writeheader()
        for run in runs:
            for method, outcome in [*([("", run.gt)] if run.gt else []), *run.scores.items()]:
                texts = {"sequence": run.sequence.name, "method": method, "error": outcome.error or ""}
                row: Summary = {key: escape_formula(text) for key, text in texts.items()}
                if summary := outcome.summary:
                    row["warnings"] = len(remarks(summary))
                    row |= {c.key: c.value(summary) for c in columns} if method else {}
                    row |= {} if method else {key: summary.get(key) for key in _GT_COLUMNS}
                writer.writerow(row | {"status": outcome.status})
