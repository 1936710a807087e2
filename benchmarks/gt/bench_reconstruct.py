"""`p365 reconstruct` on theta-flat's photos, and on a simulated 40 m loop through hilti2026's lenses."""

import json
import tempfile
from pathlib import Path

from benchmarks.harness.loops import errors_of, reconstruct, simulate
from benchmarks.harness.measuring import P365, Row, data_set, measure


def _photos(scratch: Path) -> list[Row]:
    images = data_set("theta-flat") / "images"
    cost = measure(P365, "reconstruct", images, "--camera", "equirect", "-o", scratch / "flat", "--json")
    summary = json.loads(cost.stdout)
    return [
        Row("theta-flat: photos in one model", summary["keyframes"], at_least=11),
        Row("theta-flat: mean reprojection error", summary["reprojection_mean_px"], "px", at_most=1),
        Row("theta-flat", cost.wall, "s"),
    ]


def _loop(scratch: Path, length: float, fps: float, size: tuple[int, int] | None) -> list[Row]:
    site, work = scratch / "site", ("--work", scratch / "work")
    simulate(site, length, fps, size)
    cost = reconstruct(site, scratch / "boards", "--boards", site / "boards.yaml", *work)
    reconstruct(site, scratch / "imu", *work)
    summary, errors = json.loads(cost.stdout), errors_of(scratch / "boards", site)
    alone = errors_of(scratch / "imu", site)
    return [
        Row("loop: frames posed", summary["posed"], at_least=summary["frames"]),
        Row("loop: boards in one map", summary["boards"], at_least=6),
        Row("loop: position RMS", 1000 * errors.rms, "mm", at_most=10),
        Row("loop: errors inside 3 sigma", 100 * errors.inside, "%", at_least=95),
        Row("loop without boards: scale error", 100 * alone.scale, "%", at_most=0.5),
        Row("loop without boards: position RMS", 1000 * alone.rms, "mm"),
        Row("loop without boards: errors inside 3 sigma", 100 * alone.inside, "%", at_least=95),
        Row("loop, wall", cost.wall, "s"),
        Row("loop, CPU", cost.cpu, "s"),
        Row("loop: peak memory", cost.memory, "GB"),
    ]


def run(length: float = 40.0, fps: float = 10.0, size: tuple[int, int] | None = None) -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        return _photos(Path(scratch)) + _loop(Path(scratch), length, fps, size)
