"""A batch's repeated runs, and the comparison of its methods, by the code of `p365 eval`."""

import glob
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from p365_core.runtime.errors import InputError
from p365_dataset.batch.manifest import SequenceSpec
from p365_eval.comparison.result import Comparison
from p365_eval.comparison.statistics import Summary, median_run, missing_runs, result_of, run_entry, summarise
from p365_eval.evaluation import evaluate
from p365_eval.inputs.runs import expected_runs, holds_runs, runs_in, short_names
from p365_eval.protocols.scoring import Score


@dataclass(frozen=True)
class Run:
    """One run of a method: its `source`, or else why it is `missing`. A lone trajectory's `name` is empty."""

    method: str
    name: str
    source: str = ""
    missing: str = ""

    @property
    def key(self) -> str:
        """Its name among a sequence's scores, and its folder."""
        return f"{self.method}/{self.name}" if self.name else self.method


@dataclass(frozen=True)
class ScoredRun:
    """A run's `summary`, or a mapping with its `error`, and the arguments of `evaluate` that it had."""

    sequence: SequenceSpec
    run: Run
    summary: Summary
    arguments: dict[str, Any]


def list_runs(sequences: Sequence[SequenceSpec], base: Path) -> dict[str, list[Run]]:
    """Each sequence's runs, with those that are missing. Relative paths start from `base`."""
    found: dict[str, dict[str, dict[str, str]]] = {}
    for sequence in sequences:
        for method, text in sequence.estimates.items():
            found.setdefault(method, {})[sequence.name] = _runs_at(text, base)
    usual = expected_runs({method: each.values() for method, each in found.items()}, {})
    listed: dict[str, list[Run]] = {sequence.name: [] for sequence in sequences}
    for sequence in sequences:
        for method in sequence.estimates:
            sources = found[method][sequence.name]
            expected = sequence.systems.get(method, {}).get("runs") or sequence.runs or usual[method]
            missing = missing_runs([*sources], expected)
            listed[sequence.name] += [Run(method, name, source) for name, source in sources.items()]
            listed[sequence.name] += [Run(method, name, missing=cause) for name, cause in missing.items()]
    return listed


def _runs_at(text: str, base: Path) -> dict[str, str]:
    """The runs that an estimate names: a pattern with *, a folder of runs, or one trajectory as written."""
    try:
        path = base / Path(text).expanduser()
        if holds_runs(path):
            return runs_in(path)
        if "*" not in text or path.exists():
            return {"": text}
        pattern = "*".join(map(glob.escape, str(Path(text).expanduser()).split("*")))
        files = sorted(str(base / each) for each in glob.glob(pattern, root_dir=base))  # noqa: PTH207
        return {name.replace("/", "-"): file for name, file in zip(short_names(files), files, strict=True)}
    except (InputError, OSError, ValueError, RuntimeError):
        return {"": text}  # scoring it gives the cause, and fails only this result


def compare_scores(scored: Sequence[ScoredRun], min_coverage: float) -> dict[str, Comparison]:
    """A comparison for each protocol, by the name of its folder."""
    groups: dict[str, dict[tuple[str, str], dict[str, ScoredRun]]] = {}
    for each in scored:
        cells = groups.setdefault(each.sequence.eval.get("protocol", "default"), {})
        cells.setdefault((each.sequence.name, each.run.method), {})[each.run.name] = each
    return {
        "comparison" if len(groups) == 1 else f"comparison-{number}": _compare(name, cells, min_coverage)
        for number, (name, cells) in enumerate(groups.items(), 1)
    }


def _compare(
    protocol: str, cells: dict[tuple[str, str], dict[str, ScoredRun]], min_coverage: float
) -> Comparison:
    results = []
    for (sequence, method), runs in cells.items():
        entries = [run_entry(name, each.summary, min_coverage) for name, each in runs.items()]
        median = runs[median_run(entries)["run"]]
        result = result_of(sequence, method, entries, median.summary, median.sequence.systems.get(method, {}))
        if "error" not in result:
            result["folder"] = f"../eval/{sequence}/{median.run.key}"
        results.append(result)

    def rescore(sequence: str, chosen: Mapping[str, str]) -> dict[str, Score | None]:
        return {method: evaluate(**cells[sequence, method][run].arguments) for method, run in chosen.items()}

    return Comparison(summarise(protocol, results, min_coverage), rescore)
