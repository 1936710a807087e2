"""Scoring several estimates, or folders of sequences."""

import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

from p365_core.runtime import warnings as notices
from p365_core.runtime.errors import UnsolvableError
from p365_eval import tables
from p365_eval.folder import MARKER, write_score
from p365_eval.inputs import Reference, as_track
from p365_eval.runs import Sequences
from p365_eval.scoring import Settings, score

logger = logging.getLogger(__name__)

Summary = dict[str, Any]


def compare(
    runs: Sequences, open_reference: Callable[[str], Reference], settings: Settings, folder: Path | None
) -> Summary:
    """An estimate that is missing or cannot be scored is a row of its own. Bad input ends the whole."""
    results = [
        result
        for sequence in runs.references
        for result in _sequence_results(runs, sequence, open_reference, settings, folder)
    ]
    if all("error" in result for result in results):
        raise UnsolvableError(f"no estimate could be scored. The first: {results[0]['error']}")
    columns = tables.columns_of(results)
    means = (
        [mean_of(method, results, columns) for method in runs.estimates] if len(runs.references) > 1 else []
    )
    comparison = {"format": 1, "protocol": settings.protocol.name, "results": results, "means": means}
    if folder is not None:
        from p365_core.formats.documents import write_document

        for suffix, render in (("md", tables.markdown), ("csv", tables.as_csv), ("tex", tables.latex)):
            (folder / f"comparison.{suffix}").write_text(render(comparison), "utf-8", errors="replace")
        write_document(folder / MARKER, comparison)
    return comparison


def _sequence_results(
    runs: Sequences,
    sequence: str,
    open_reference: Callable[[str], Reference],
    settings: Settings,
    folder: Path | None,
) -> Iterator[Summary]:
    with notices.collected() as shared:
        reference = open_reference(runs.references[sequence])
    for number, (method, sources) in enumerate(runs.estimates.items(), 1):
        names = {"sequence": sequence, "method": method}
        try:
            if sequence not in sources:
                raise UnsolvableError("there is no estimate.")
            with notices.collected() as warnings:
                result = score(reference, as_track(sources[sequence], "estimate"), settings)
        except UnsolvableError as error:
            logger.warning(f"{method}, {sequence}: {error} It counts as lost throughout.")
            yield {**names, "error": str(error)}
            continue
        result.summary["warnings"] = list(dict.fromkeys(shared + reference.warnings + warnings))
        if folder is not None:
            place = folder / "runs" / f"{number}-{_file_name(method)}"
            place = place / sequence if len(runs.references) > 1 else place
            place.mkdir(parents=True)
            write_score(place, result)
        yield names | result.summary


def _file_name(name: str) -> str:
    return re.sub(r"[^\w.-]+", "_", name)[-100:]


def mean_of(method: str, results: list[Summary], columns: list[tables.Column]) -> Summary:
    """A failed run scores 0. It has no errors to average, and leaving it out would reward failing."""
    own, mean = [result for result in results if result["method"] == method], dict[str, Any](method=method)
    for column in columns:
        values = [column.value(result) for result in own]
        known = [value for value in values if value is not None]
        mean[column.key] = fmean(known) if len(known) == len(values) else None
    return mean
