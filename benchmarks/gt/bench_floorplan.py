"""`p365 floorplan` on hilti2026's plans: clouds with 20 % clutter, moved by 1 m, 2 deg and 0.5 %."""

import itertools
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import P365, Row, data_set, measure
from p365_core.formats.point_clouds import write_ply
from support.scenes import floor_clouds

_RESOLUTION = 0.01
_EXTENTS = {"whole floors": np.inf, "parts of 12 m radius": 12.0, "parts of 6 m radius": 6.0}
_BOUND = 3.0  # cm


def _trials(path: Path, seeds: int) -> list[tuple[str, float, bool]]:
    """For each cloud its extent, its RMS error in cm, and whether the result came with a warning."""
    from p365_gt.site.floorplan.plan import read_plan
    from p365_gt.site.floorplan.registration import FloorplanOptions, fit_floorplan

    walls, found = floor_clouds.Walls(read_plan(path, _RESOLUTION).walls), []
    cases = itertools.product(range(seeds), floor_clouds.KINDS, _EXTENTS)
    for number, (_, kind, extent) in enumerate(cases):
        random = np.random.default_rng([number, *path.stem.encode()])
        truth = walls.cloud(random, kind, radius=_EXTENTS[extent])
        moved = floor_clouds.displaced(random, truth, about_origin=random.random() < 0.5)
        with tempfile.TemporaryDirectory() as folder:
            write_ply(cloud := Path(folder) / "cloud.ply", floor_clouds.with_heights(random, moved))
            summary = fit_floorplan(cloud, path, _RESOLUTION, FloorplanOptions())
        errors = np.abs(floor_clouds.placed(summary, moved) - truth)
        found.append((extent, 100 * float(np.sqrt(np.mean(errors**2))), bool(summary["warnings"])))
    return found


def accuracy(plans: list[Path], seeds: int) -> list[Row]:
    logging.getLogger("p365_gt").addHandler(logging.NullHandler())
    trials, rows = [trial for plan in plans for trial in _trials(plan, seeds)], []
    for extent in _EXTENTS:
        errors, warned = np.array([trial[1:] for trial in trials if trial[0] == extent]).T
        rows += [
            Row(f"{extent}: median error of {len(errors)}", float(np.median(errors)), "cm"),
            Row(f"{extent}: largest without a warning", errors[warned == 0].max(initial=0), "cm", _BOUND),
            Row(f"{extent}: with a warning", warned.sum(), at_most=0 if extent == "whole floors" else None),
            Row(f"{extent}: of those, beyond 3 cm", (errors[warned == 1] > _BOUND).sum()),
        ]
    return rows


def cost(plan: Path, counts: tuple[int, int] = (100_000, 1_000_000)) -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        for count in counts:
            # In a process of its own, because a child's peak memory starts at its parent's.
            measure(sys.executable, "-m", __name__, plan, count, cloud := Path(name) / "cloud.ply")
            done = measure(
                P365, "floorplan", cloud, plan, "--resolution", _RESOLUTION, "-o", Path(name) / "out"
            )
            rows += [
                Row(f"100 megapixels, {count} points", done.cpu, "s CPU"),
                Row("  peak memory", done.memory, "GB", at_most=0.6),
            ]
    return rows


def run() -> list[Row]:
    folder = data_set("hilti2026") / "floorplans" / "masks_no_windows"
    return cost(folder / "floor_UG1.png") + accuracy(sorted(folder.glob("*.png")), seeds=2)


if __name__ == "__main__":
    from p365_gt.site.floorplan.plan import read_plan

    random = np.random.default_rng(0)
    points = floor_clouds.Walls(read_plan(sys.argv[1], _RESOLUTION).walls).cloud(
        random, "outline", int(sys.argv[2])
    )
    write_ply(sys.argv[3], floor_clouds.with_heights(random, floor_clouds.displaced(random, points, False)))
