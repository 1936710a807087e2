"""`p365 eval -o` on 10 systems by 50 takes by 5 runs of 5,000 poses, against evo's API.

The runs are simulated. evo computes only the ATE and the RPE of the positions, and writes nothing. It takes a
quarter of an hour; P365_BENCH_TAKES sets fewer takes.
"""

import csv
import json
import os
import tempfile
from pathlib import Path

from benchmarks.harness.measuring import P365, Row, measure
from benchmarks.harness.oracles import oracle
from support.scenes.walks import changed, noisy, pose, saved, walk

SYSTEMS, RUNS, POSES = 10, 5, 5000
TAKES = int(os.environ.get("P365_BENCH_TAKES", 50))


def write_runs(folder: Path, takes: int) -> list[Path]:
    """The folders of references and of runs. Every take is linked to the same files, to spare the disk."""
    truth = walk(POSES / 30)
    for take in range(takes):
        files = {folder / "truth" / f"{take}.txt": folder / "truth/0.txt"}
        for system in range(SYSTEMS):
            home = folder / "runs" / f"system{system}"
            files |= {home / f"{take}/{run}.txt": home / f"0/{run}.txt" for run in range(RUNS)}
        for seed, (file, first) in enumerate(files.items()):
            if take:
                file.parent.mkdir(exist_ok=True)
                os.link(first, file)
            else:
                saved(file, changed(noisy(truth, 0.001 * seed, seed=seed), pose((0, 0, seed))))
    return [folder / "truth", folder / "runs"]


def run() -> list[Row]:
    python = oracle("python", "evo")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        few, inputs = write_runs(folder / "few", max(TAKES // 5, 1)), write_runs(folder / "all", TAKES)
        small = measure(P365, "eval", *few, "-o", folder / "small")
        ours = measure(P365, "eval", *inputs, "-o", folder / "result")
        theirs = measure(python, Path(__file__).with_name("evo_runs.py"), *inputs)
        rows = list(csv.DictReader((folder / "result/runs.csv").read_text().splitlines()))
    evo = json.loads(theirs.stdout)
    errors = {"{method}/{sequence}/{run}".format(**row): float(row["ate_rmse"]) for row in rows}
    return [
        Row("runs", len(errors)),
        Row("largest difference in ATE", max(abs(errors[k] - v) for k, v in evo["ate"].items()), "m", 1e-9),
        Row("evo, ATE and RPE", theirs.cpu, "s CPU"),
        Row("p365 eval", ours.cpu, "s CPU"),
        Row("evo / p365 eval", theirs.cpu / ours.cpu, at_least=5),
        Row("evo without its RPE / p365 eval", (theirs.cpu - evo["rpe_seconds"]) / ours.cpu),
        Row("p365 eval, peak memory", 1000 * ours.memory, "MB"),
        Row("over that for a fifth of the takes", ours.memory / small.memory, at_most=1.1),
    ]
