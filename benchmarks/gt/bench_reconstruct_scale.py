"""`p365 reconstruct` on simulated loops of 20 and 200 m, with boards and an IMU, in small images."""

import json
import tempfile
from pathlib import Path

from benchmarks.harness.loops import Errors, errors_of, reconstruct, simulate
from benchmarks.harness.measuring import Cost, Row

_FPS, _SIZE = 6.0, (368, 360)
_MAX_SIGMA = 0.1  # m: in images this small, 200 m are uncertain by just over the default


def _solve(length: float) -> tuple[Cost, Errors]:
    with tempfile.TemporaryDirectory() as scratch:
        site, result = Path(scratch, "site"), Path(scratch, "result")
        simulate(site, length, _FPS, _SIZE)
        cost = reconstruct(site, result, "--boards", site / "boards.yaml", "--max-sigma", _MAX_SIGMA)
        return cost, errors_of(result, site)


def run(length: float = 20.0) -> list[Row]:
    (short, _), (long, errors) = _solve(length), _solve(10 * length)
    summary = json.loads(long.stdout)
    return [
        Row("long: frames posed", summary["posed"], at_least=summary["frames"]),
        Row("long: position RMS", 1000 * errors.rms, "mm"),
        Row("long: errors inside 3 sigma", 100 * errors.inside, "%"),
        Row("short, CPU", short.cpu, "s"),
        Row("long, CPU", long.cpu, "s"),
        Row("long / short, CPU", long.cpu / short.cpu, at_most=12),
        Row("long / short, wall", long.wall / short.wall, at_most=12),
        Row("short: peak memory", short.memory, "GB"),
        Row("long: peak memory", long.memory, "GB"),
        Row("long / short, memory", long.memory / short.memory, at_most=12),
    ]
