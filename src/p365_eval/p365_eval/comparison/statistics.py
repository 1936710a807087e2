"""The statistics of a comparison: a median over repeated runs that counts failures, and what may be ranked.

A *result* is one method on one sequence. It holds the summary of its median run, and under `runs` the
figures of every run. Runs are ordered from best to worst: those that are `ok` by their value, then the
`partial` ones, then the `failed`. A failure thus pushes the median up, and never drops out of it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from p365_core.formats.text.files import natural_key

Summary = dict[str, Any]

STATUSES = "ok", "partial", "failed"


@dataclass(frozen=True)
class ComparisonSettings:
    """When a run's figures would mislead."""

    # With less coverage, a run's errors describe only a part of the sequence, and usually the easy part.
    # The rest allows for a start-up, and for a reference that was recorded for longer than the camera.
    min_coverage_percent: float = 80.0
    # A similarity fit hides a scale error if the ATE of a rigid fit is this many times as large.
    hidden_scale_ratio: float = 1.2
    # So many of a method's runs stay in memory until its median is known. Any other is read again.
    max_held_runs: int = 10


SETTINGS = ComparisonSettings()


@dataclass(frozen=True)
class Column:
    """A figure of a comparison. `best` is 1 where more is better, -1 where less is, and otherwise 0.

    `reference` is the field of `reference_error` that limits what it resolves, and `scaled` says whether a
    fitted scale changes it.
    """

    key: str
    title: str
    decimals: int
    best: int = -1
    reference: str = ""
    scaled: bool = True

    def value(self, run: Summary) -> float | None:
        """This column's value in a run's summary. A failed run has 0 for a score, and None for an error."""
        if "error" in run:
            return 0.0 if self.best > 0 else None
        found = run.get(self.key, run.get(run.get("protocol", ""), {}).get(self.key))
        return None if found is None else float(found)


ATE = Column("ate_rmse", "ATE RMS (m)", 4, reference="position_rms")
SCALE = Column("scale", "Scale", 4, 0, scaled=False)
RIGID = Column("ate_rigid_rmse", "Rigid ATE (m)", 4, 0, scaled=False)
RPE = Column("rpe_rmse", "RPE (m)", 4, reference="position_rms")
COLUMNS = (
    Column("slam_score", "SLAM score", 2, 1),
    Column("localisation_score", "Localisation", 2, 1),
    Column("d_e", "d_e (m)", 3, reference="position_rms"),
    Column("theta_deg", "theta (deg/s)", 2, scaled=False),
    Column("d_l", "d_l (m/s)", 3, scaled=False),
    Column("rpe_3d_percent", "RPE (%)", 3),
    Column("translation_percent", "Drift (%)", 2),
    Column("rotation_deg_per_100m", "Drift (deg/100 m)", 2, scaled=False),
    # A pixel of flow costs a point of Flow AUC.
    Column("composite", "Composite", 2, 1, "iof"),
    Column("flow_auc", "Flow AUC", 2, 1, "iof"),
    Column("iof", "IOF (px)", 2, reference="iof"),
    Column("coverage", "Coverage (%)", 2, 1, scaled=False),
    ATE,
    Column("ate_mean", "ATE mean (m)", 4, reference="position_rms"),
    Column("rotation_mean_deg", "Rotation (deg)", 3, reference="rotation_rms_deg", scaled=False),
    RPE,
    SCALE,
    RIGID,
)


def columns_of(results: Iterable[Summary]) -> list[Column]:
    """The columns in which at least one scored run has a value."""
    runs = [run for result in results for run in result.get("runs", [result]) if "error" not in run]
    return [column for column in COLUMNS if any(column.value(run) is not None for run in runs)]


def run_entry(name: str, summary: Summary, min_coverage: float) -> Summary:
    """The little that is kept of a run, from its summary or from a mapping with an `error`."""
    if "error" in summary:
        return {"run": name, "status": "failed", "error": summary["error"]}
    status = "ok" if round(summary["coverage"], 2) >= min_coverage else "partial"
    figures = {column.key: value for column in COLUMNS if (value := column.value(summary)) is not None}
    return {"run": name, "status": status, **figures}


def missing_runs(names: Sequence[str], expected: int) -> dict[str, str]:
    """Names and causes for the runs that a method lacks, beside those with these `names`."""
    cause = f"there are only {len(names)} of {expected} runs." if names else "there is no estimate."
    return {f"missing-{number}": cause for number in range(len(names) + 1, expected + 1)}


def median_run(runs: Sequence[Summary]) -> Summary:
    """The run in the middle by ATE, and the worse of two."""
    return _ordered(runs, ATE)[len(runs) // 2]


def result_of(
    sequence: str, method: str, runs: list[Summary], median: Summary, system: Mapping[str, Any]
) -> Summary:
    """A method's result on a sequence, from the entries of its `runs` and the summary of its median run.

    `system` holds the method's own options. A similarity fit among them declares that it has no scale.
    """
    own = {"error": median["error"]} if "error" in median else median
    if (free_scale := system.get("align") == "sim3") and "diagnoses" in own:
        own = own | {"diagnoses": [each for each in own["diagnoses"] if each["kind"] != "scale"]}
    runs = sorted(runs, key=lambda run: natural_key(run["run"]))
    names = {"sequence": sequence, "method": method}
    return names | own | {"run": median_run(runs)["run"], "runs": runs, "free_scale": free_scale}


def _ordered(runs: Sequence[Summary], column: Column) -> list[Summary]:
    def place(run: Summary) -> tuple[int, bool, float, str]:
        value = column.value(run)
        cost = (-1 if column.best > 0 else 1) * (value or 0)
        return STATUSES.index(run["status"]), value is None, cost, run["run"]

    return sorted(runs, key=place)


@dataclass(frozen=True)
class Cell:
    """One figure of one method, on one sequence or as the mean over them.

    Attributes:
        median: None where the median run failed, or lacks the figure.
        low, high: The extremes of the runs that are `ok`, or without any, of the `partial` ones.
        status: That of the median run.
        resolution: The reference's own error in this figure.
        hides_scale: Whether a similarity fit hid a scale error, which the user did not declare to be free.
        scale, rigid: The median scale, and the median and extremes of the ATE after a rigid fit.
        basis: The sequences, and the spans of an RPE. Cells that differ in these cannot be compared.
    """

    median: float | None
    low: float | None
    high: float | None
    status: str
    runs: int
    succeeded: int
    resolution: float = 0.0
    hides_scale: bool = False
    scale: float | None = None
    rigid: tuple[float | None, ...] = (None, None, None)
    basis: tuple[str, ...] = ()

    @classmethod
    def of(cls, result: Summary, column: Column) -> Cell:
        """A column's statistics over the runs of one result."""
        runs = result["runs"]
        ordered, rigid = _ordered(runs, column), _statistics(runs, RIGID)
        ate, resolutions = _statistics(runs, ATE)[0], result.get("reference_error") or {}
        margin = max(resolutions.get(ATE.reference) or 0, 10.0**-ATE.decimals)
        limit = math.inf if ate is None else max(SETTINGS.hidden_scale_ratio * ate, ate + margin)
        return cls(
            *_statistics(runs, column),
            status=ordered[len(runs) // 2]["status"],
            runs=len(runs),
            succeeded=sum(run["status"] == "ok" for run in runs),
            resolution=resolutions.get(column.reference) or 0.0,
            hides_scale=(rigid[0] or 0) > limit and column.scaled and not result["free_scale"],
            scale=_statistics(runs, SCALE)[0],
            rigid=rigid,
            basis=(result["sequence"], result.get("rpe_delta", "") if column is RPE else ""),
        )

    @classmethod
    def mean(cls, cells: Sequence[Cell]) -> Cell:
        """The mean over sequences.

        A figure that one of them lacks is None: leaving it out rewards failing.
        """

        def over(value: Callable[[Cell], float | None]) -> float | None:
            known = [each for each in map(value, cells) if each is not None]
            return fmean(known) if len(known) == len(cells) else None

        return cls(
            over(lambda cell: cell.median),
            over(lambda cell: cell.low),
            over(lambda cell: cell.high),
            status=max((cell.status for cell in cells), key=STATUSES.index),
            runs=sum(cell.runs for cell in cells),
            succeeded=sum(cell.succeeded for cell in cells),
            resolution=fmean(cell.resolution for cell in cells),
            hides_scale=any(cell.hides_scale for cell in cells),
            scale=over(lambda cell: cell.scale),
            rigid=(
                over(lambda cell: cell.rigid[0]),
                over(lambda cell: cell.rigid[1]),
                over(lambda cell: cell.rigid[2]),
            ),
            basis=tuple(part for cell in cells for part in cell.basis),
        )


def _statistics(runs: Sequence[Summary], column: Column) -> tuple[float | None, float | None, float | None]:
    """The `median`, `low` and `high` of a `Cell`."""
    ordered = _ordered(runs, column)
    first, second = (column.value(ordered[index]) for index in ((len(runs) - 1) // 2, len(runs) // 2))
    median = None if first is None or second is None else (first + second) / 2
    if ordered[len(runs) // 2]["status"] == "failed":
        median = second
    values = (column.value(run) for run in ordered if run["status"] == ordered[0]["status"])
    known = [value for value in values if value is not None]
    return median, min(known, default=None), max(known, default=None)


Grid = dict[str | None, dict[str, Cell]]  # by sequence, with None for the mean, and then by method


def grid_of(results: Sequence[Summary], column: Column) -> Grid:
    """A column's cells. With several sequences, each method also has its mean."""
    grid: Grid = {}
    by_method: dict[str, list[Cell]] = {}
    for result in results:
        cell = grid.setdefault(result["sequence"], {})[result["method"]] = Cell.of(result, column)
        by_method.setdefault(result["method"], []).append(cell)
    if len(grid) > 1:
        grid[None] = {method: Cell.mean(cells) for method, cells in by_method.items()}
    return grid


def winners(cells: dict[str, Cell], column: Column) -> set[str]:
    """The methods that are clearly better than all the others. They are not ranked among themselves.

    Only a method whose runs are all `ok` competes. It is clearly better than another if its worst run beats
    the other's best, as printed, by more than the reference's own error. A hidden scale error competes with
    its rigid ATE, and wins no other figure that it affects, unless every method has one.
    """
    rivals = {name: c for name, c in cells.items() if c.succeeded == c.runs and c.median is not None}
    if not column.best or len({cell.basis for cell in rivals.values()}) != 1:
        return set()
    unfair = {name for name, cell in rivals.items() if cell.hides_scale}
    if unfair == set(rivals):
        unfair = set()
    costs = {}
    for name, cell in rivals.items():
        ends = cell.rigid[1:] if name in unfair and column is ATE else (cell.low, cell.high)
        ends = (cell.low, cell.high) if None in ends else ends
        costs[name] = sorted(-column.best * round(end or 0, column.decimals) for end in ends)
    margin, leaders = max(cell.resolution for cell in rivals.values()), list[str]()
    for name in sorted(costs, key=costs.__getitem__):
        if leaders and costs[name][0] > max(costs[leader][1] for leader in leaders) + margin:
            break
        leaders.append(name)
    if len(leaders) == len(cells):
        return set()
    return set(leaders) if column is ATE else set(leaders) - unfair


def summarise(protocol: str, results: list[Summary], min_coverage: float) -> Summary:
    """A comparison's score.json, from the result of each method on each sequence."""
    columns = columns_of(results) or [ATE]
    rows: dict[tuple[str | None, str], Summary] = {}
    for column in columns:
        for sequence, cells in grid_of(results, column).items():
            best = winners(cells, column)
            for method, cell in cells.items():
                row = rows.setdefault((sequence, method), _row(sequence, method, cell))
                row[column.key], row[f"{column.key}_min"] = cell.median, cell.low
                row[f"{column.key}_max"] = cell.high
                row["hides_scale"] |= cell.hides_scale
                row["best_in"] += [column.key] * (method in best)
    return {
        "format": 1,
        "protocol": protocol,
        "results": results,
        "means": [row for (sequence, _), row in rows.items() if sequence is None],
        "medians": [row for (sequence, _), row in rows.items() if sequence is not None],
        "min_coverage": min_coverage,
    }


def _row(sequence: str | None, method: str, cell: Cell) -> Summary:
    return {
        **({} if sequence is None else {"sequence": sequence}),
        "method": method,
        "status": cell.status,
        "runs": cell.runs,
        "succeeded": cell.succeeded,
        "success_rate": 100 * cell.succeeded / cell.runs,
        "hides_scale": False,
        "best_in": [],
    }
