"""A finished comparison for Python, and `plot`, which draws it or a single score."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from p365_core.report.blocks import counted, fragment
from p365_core.runtime.arguments import checked
from p365_core.runtime.errors import InputError
from p365_eval.comparison import tables
from p365_eval.comparison.statistics import ATE, Cell, Summary
from p365_eval.inputs.options import FIGURES, check_choice
from p365_eval.protocols.scoring import Score
from p365_eval.report import figures

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Scores a sequence again, for the name of a run by method.
Rescorer = Callable[[str, Mapping[str, str]], Mapping[str, Score | None]]


class Comparison:
    """The result of `compare`. `summary` is what `p365 eval --json` prints."""

    def __init__(self, summary: Summary, rescore: Rescorer) -> None:
        self.summary, self._rescore = summary, rescore

    @property
    def methods(self) -> list[str]:
        return [*dict.fromkeys(result["method"] for result in self.summary["results"])]

    @property
    def sequences(self) -> list[str]:
        return [*dict.fromkeys(result["sequence"] for result in self.summary["results"])]

    @checked
    def records(self, by: str = "sequence") -> list[Summary]:
        """Flat rows for a data frame, `by` run, by sequence (and method), or by method.

        The last two hold the medians over the runs, and their means over the sequences.
        """
        if check_choice(by, ("run", "sequence", "method"), "by") == "run":
            return tables.run_records(self.summary)
        if by == "sequence":
            return [dict(row) for row in self.summary["medians"]]
        rows = self.summary["means"] or self.summary["medians"]
        return [{key: value for key, value in row.items() if key != "sequence"} for row in rows]

    @checked
    def scores(self, sequence: str | None = None) -> dict[str, Score | None]:
        """Each method's median run on a sequence, or None where that failed. The files are read again."""
        results = self._results(self._sequence(sequence))
        chosen = {result["method"]: result["run"] for result in results if "error" not in result}
        scores = self._rescore(results[0]["sequence"], chosen)
        for result in results:
            if score := scores.get(result["method"]):
                score.summary.update({key: result[key] for key in ("diagnoses", "events")})
        return {result["method"]: scores.get(result["method"]) for result in results}

    def _sequence(self, name: str | None) -> str:
        if name is None and len(self.sequences) > 1:
            raise InputError.at("sequence", "there are several", f"Name one of {', '.join(self.sequences)}.")
        return self.sequences[0] if name is None else check_choice(name, tuple(self.sequences), "sequence")

    def _results(self, sequence: str) -> list[Summary]:
        return [result for result in self.summary["results"] if result["sequence"] == sequence]

    def __repr__(self) -> str:
        runs, succeeded = (sum(row[key] for row in self.summary["medians"]) for key in ("runs", "succeeded"))
        size = f"{counted(len(self.methods), 'method')} on {counted(len(self.sequences), 'sequence')}"
        return f"<Comparison of {size}: {succeeded} of {counted(runs, 'run')} succeeded>"

    def __str__(self) -> str:
        return "\n".join(map(tables.markdown, tables.headline_tables(self.summary))).rstrip()

    def _repr_html_(self) -> str:
        return fragment(*map(tables.html, tables.headline_tables(self.summary)))


@checked
def plot(
    result: Score | Comparison,
    figure: str = "paths",
    ax: Axes | None = None,
    *,
    sequence: str | None = None,
    up: str | None = None,
) -> Axes:
    """Draw one of the figures of `p365 eval --figures` onto Matplotlib axes, by default new ones.

    A comparison of several sequences needs `sequence`, except for the figure `runs`. `up` is the world's
    upward axis, such as "-y". Raises UnsolvableError if the result lacks what the figure shows.
    """
    check_choice(figure, FIGURES, "figure")
    if figure == "runs" and isinstance(result, Score):
        raise InputError.at("figure", "runs shows a comparison, and this is one score", "Choose box.")
    if figure == "error-path" and isinstance(result, Comparison):
        fix = "Give one of the comparison's scores, as in comparison.scores(SEQUENCE)[METHOD]."
        raise InputError.at("figure", "error-path shows one score", fix)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    if isinstance(result, Score):
        draw(ax, figure, named(result), up)
    elif figure == "runs":
        chosen = result.sequences if sequence is None else [result._sequence(sequence)]
        draw_runs(ax, [each for name in chosen for each in result._results(name)])
    else:
        draw(ax, figure, labelled(result, sequence), up)
    return ax


def named(score: Score) -> dict[str, Score | None]:
    """A single score under the name of its file."""
    track = score.summary["estimate"]
    return {"estimate" if track["kind"] == "memory" else Path(track["source"]).stem: score}


def labelled(comparison: Comparison, sequence: str | None) -> dict[str, Score | None]:
    """The median runs under their methods' names, with whatever the tables would mark."""
    scores, labels = comparison.scores(sequence), {}
    for result in comparison._results(comparison._sequence(sequence)):
        cell, remarks = Cell.of(result, ATE), []
        if cell.status == "partial":
            remarks.append(f"{result['coverage']:.0f} % coverage")
        if cell.hides_scale and "error" not in result:
            remarks.append(f"scale {cell.scale:#.3g}")
        labels[result["method"]] = result["method"] + f" ({', '.join(remarks)})" * bool(remarks)
    return {labels[method]: score for method, score in scores.items()}


def draw(ax: Axes, figure: str, scores: figures.Scores, up: str | None) -> None:
    """Draw any figure but `runs` from the scores of one sequence."""
    if figure == "paths":
        figures.paths(ax, scores, up)
    elif figure == "error-path":
        figures.error_path(ax, next(filter(None, scores.values())), up)
    else:
        figures.OF_SCORES[figure](ax, scores)


def draw_runs(ax: Axes, results: list[Summary]) -> None:
    """The ATE of each method's runs that succeeded, with how many those are."""
    runs: dict[str, list[Summary]] = {}
    for result in results:
        runs.setdefault(result["method"], []).extend(result["runs"])
    values = {}
    for method, each in runs.items():
        errors = [run[ATE.key] for run in each if run["status"] == "ok"]
        rescaled = any(Cell.of(r, ATE).hides_scale for r in results if r["method"] == method)
        values[f"{method} ({len(errors)}/{len(each)}{', rescaled' * rescaled})"] = np.array(errors)
    figures.boxes(ax, values, dots=True)
    ax.set_xlabel("ATE RMS (m) of the runs that succeeded")
