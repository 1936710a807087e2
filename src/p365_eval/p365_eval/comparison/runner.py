"""`compare`: scoring every run of every method on every sequence.

One sequence is in memory at a time, and of each run only a few figures are kept. Mistakes and events are
looked for in each method's median run, which is also the one that figures show.
"""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from p365_core.formats.text.files import AnyPath
from p365_core.formats.trajectories import Track
from p365_core.runtime.arguments import annotations_of, check_type, checked
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import SCORE
from p365_core.runtime.terminal import progress
from p365_core.runtime.warnings import Notice, recorded, warn, warning_fields
from p365_eval.comparison.outputs import file_name, write_comparison
from p365_eval.comparison.result import Comparison
from p365_eval.comparison.statistics import (
    SETTINGS,
    Summary,
    median_run,
    missing_runs,
    result_of,
    run_entry,
    summarise,
)
from p365_eval.evaluation import evaluate, parse_options, score_estimate, write_score
from p365_eval.inputs.options import SYSTEM_KEYS, FigureOptions, check_runs
from p365_eval.inputs.reference import Reference, TrackSource
from p365_eval.inputs.runs import RunTable, expected_runs, find_runs
from p365_eval.live.journal import read_side
from p365_eval.protocols.scoring import Score, ScoringOptions

_SCENE_KEYS = "camera", "image_size", "depth", "depth_unit"


@checked
def compare(
    reference: Any,
    estimates: Any,
    *,
    systems: Mapping[str, Mapping[str, Any]] | None = None,
    runs: int | None = None,
    min_coverage: float = SETTINGS.min_coverage_percent,
    output: AnyPath | None = None,
    **options: Any,
) -> Comparison:
    """Score methods on sequences, with any number of runs of each.

    `reference` is a trajectory, a folder of sequences, or a mapping from their names. `estimates` is a path,
    a list of paths, or a mapping from each method's name to a path, a trajectory, a list of runs, or a
    mapping of those by sequence. `options` are those of `evaluate`, and `systems` holds a method's own.
    Raises InputError for bad input, and UnsolvableError if no run can be scored.
    """
    plan = plan_comparison(reference, estimates, systems or {}, runs, min_coverage, options)
    return run_comparison(plan, output, FigureOptions())


@dataclass(frozen=True, eq=False)
class Plan:
    """A comparison's checked inputs. `options` and the `expected` number of runs are by method.

    `scene` holds the arguments of `Reference`. `systems` are the methods' own options, as given.
    """

    table: RunTable
    scene: dict[str, Any]
    options: dict[str, ScoringOptions]
    expected: dict[str, int]
    systems: Mapping[str, Mapping[str, Any]]
    min_coverage: float


def plan_comparison(
    reference: Any,
    estimates: Any,
    systems: Mapping[str, Mapping[str, Any]],
    runs: int | None,
    min_coverage: float | None,
    options: Mapping[str, Any],
) -> Plan:
    """Find the runs, and check every option before any is scored. Raises InputError."""
    min_coverage = SETTINGS.min_coverage_percent if min_coverage is None else min_coverage
    if not 0 <= min_coverage <= 100:
        raise InputError.at("--min-coverage", f"{min_coverage:g} is no percentage", "Give 0 to 100.")
    allowed = [*inspect.signature(evaluate).parameters][2:]
    _check_keywords("compare", options, [key for key in allowed if key != "output"])
    table = find_runs(reference, estimates)
    for source in table.references.values():
        check_type(source, TrackSource, "compare", "reference")
    for source in table.sources:
        check_type(source, TrackSource, "compare", "estimates")
    for method, own in systems.items():
        if method not in table.estimates:
            fix = f"Choose among {', '.join(table.estimates)}."
            raise InputError.at("--system", f"there is no method {method!r}", fix)
        _check_keywords(f"--system {method}", own, SYSTEM_KEYS)
    chosen, counts = {}, {}
    for method in table.estimates:
        given = {"runs": runs, **options, **systems.get(method, {})}
        if (count := given.pop("runs")) is not None:
            counts[method] = check_runs(count)
        chosen[method] = parse_options(**{key: given[key] for key in given if key not in _SCENE_KEYS})
    return Plan(
        table,
        {key: options[key] for key in _SCENE_KEYS if key in options},
        chosen,
        expected_runs({method: each.values() for method, each in table.estimates.items()}, counts),
        systems,
        float(min_coverage),
    )


def _check_keywords(place: str, given: Mapping[str, Any], allowed: Sequence[str]) -> None:
    """Refuse a keyword that is not `allowed`, or whose value `evaluate` would not take."""
    if not isinstance(given, Mapping):
        raise InputError.at(place, "its options are not a dict", 'Give them as in {"align": "se3"}.')
    for key in given.keys() - set(allowed):
        raise InputError.at(place, f"there is no option {key!r}", f"Choose among {', '.join(allowed)}.")
    hints = annotations_of(evaluate)
    for key, value in given.items():
        check_type(value, hints.get(key, Any), place, key)


def run_comparison(plan: Plan, output: AnyPath | None, figures: FigureOptions) -> Comparison:
    """Score the runs, and write the tables, the report and the figures to `output`.

    Unless runs are repeated, each also gets the files of a single score: they take megabytes.
    """
    table = plan.table
    frames = [(each.estimate_frame, each.camera_frame) for each in plan.options.values()]
    inputs = [*table.references.values(), *table.sources, *plan.scene.values(), *frames]
    counts = (len(runs) for each in table.estimates.values() for runs in each.values())
    is_repeated = max([*plan.expected.values(), *counts]) > 1
    with ResultFolder(output, SCORE, inputs).staged() if output else nullcontext() as folder:
        results, held = [], dict[str, Score | None]()
        for sequence in progress(table.references, "Sequences", len(table.references)):
            scorer, held = _SequenceScorer(plan, sequence), {}
            for number, method in enumerate(table.estimates, 1):
                result, score = scorer.score_runs(method)
                if len(table.references) == 1:  # which may have come through a pipe, and cannot be read again
                    held[method] = score
                if score and folder and not is_repeated:
                    path = Path(
                        "runs", f"{number}-{file_name(method)}", sequence * (len(table.references) > 1)
                    )
                    (folder / path).mkdir(parents=True)
                    write_score(folder / path, score, figures.up)
                    result["folder"] = path.as_posix()
                results.append(result)
        runs = [run for result in results for run in result["runs"]]
        if all("error" in run for run in runs):
            raise UnsolvableError(f"no estimate could be scored. The first: {runs[0]['error']}")
        protocol = next(iter(plan.options.values())).protocol.name

        def rescore(sequence: str, chosen: Mapping[str, str]) -> dict[str, Score | None]:
            if held:
                return {method: held[method] for method in chosen}
            scorer = _SequenceScorer(plan, sequence)
            return {method: scorer.score_again(method, run) for method, run in chosen.items()}

        comparison = Comparison(summarise(protocol, results, plan.min_coverage), rescore)
        if folder:
            write_comparison(folder, comparison, figures, with_charts=True)
    return comparison


class _SequenceScorer:
    """Scores runs against one sequence's reference, which is read once."""

    def __init__(self, plan: Plan, sequence: str) -> None:
        self._plan, self._sequence = plan, sequence
        with recorded() as self._notices:
            self._reference = Reference(read_side(plan.table.references[sequence], "reference"), **plan.scene)

    def score_runs(self, method: str) -> tuple[Summary, Score | None]:
        """A method's result, and the score of its median run unless that failed.

        A run that was found in a folder and cannot be read has failed. If none can be scored because of the
        options or the clocks, the InputError is raised: that is no fault of the method.
        """
        plan = self._plan
        sources = plan.table.estimates[method].get(self._sequence, {})
        errors = missing_runs([*sources], plan.expected[method])
        is_only = len(sources) + len(errors) == 1
        entries, tracks, refusal, score = [], {}, None, None
        for name, source in sources.items():
            try:
                with recorded() as notices:
                    tracks[name] = read_side(source, "estimate"), notices
                score = self._score(method, *tracks[name], explain=is_only)
                entries.append(run_entry(name, score.summary, plan.min_coverage))
            except (InputError, UnsolvableError) as error:
                errors[name] = str(error)
                is_setup = name in tracks or method in plan.table.named
                refusal = error if isinstance(error, InputError) and is_setup else refusal
            if len(tracks) > SETTINGS.max_held_runs:
                del tracks[name]
        if refusal and not entries:
            raise refusal
        for name, cause in errors.items():
            place = ", ".join(filter(None, [method, self._sequence, name * (name in sources)]))
            warn("estimate_not_scored", f"{place}: {cause} It counts as a failure.")
            entries.append(run_entry(name, {"error": cause}, plan.min_coverage))
        median = median_run(entries)
        if "error" in median:
            score = None
        elif not is_only:
            track = tracks.get(median["run"]) or (read_side(sources[median["run"]], "estimate"), [])
            score = self._score(method, *track, explain=True)
        summary = score.summary if score else median
        return result_of(self._sequence, method, entries, summary, plan.systems.get(method, {})), score

    def score_again(self, method: str, run: str) -> Score:
        """One run's score, without the search for mistakes and events."""
        source = self._plan.table.estimates[method][self._sequence][run]
        return self._score(method, read_side(source, "estimate"), [], explain=False)

    def _score(self, method: str, estimate: Track, earlier: list[Notice], explain: bool) -> Score:
        options = replace(self._plan.options[method], explain=explain)
        with recorded() as notices:
            score = score_estimate(self._reference, estimate, options)
        score.summary.update(warning_fields(self._notices + self._reference.notices + earlier + notices))
        return score
