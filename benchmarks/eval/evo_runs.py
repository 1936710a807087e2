"""Scores RUNS/METHOD/TAKE/*.txt against TRUTH/TAKE.txt with evo's API, as a user's own script would.

It runs in evo's environment, and prints each run's ATE and the CPU seconds that the RPE took.
"""

import json
import sys
import time
from pathlib import Path

from evo.core import metrics, sync
from evo.tools.file_interface import read_tum_trajectory_file

RELATION = metrics.PoseRelation.translation_part


def main(truth: Path, runs: Path) -> None:
    errors, rpe_seconds = {}, 0.0
    for take in sorted(truth.glob("*.txt")):
        reference = read_tum_trajectory_file(take)
        for file in sorted(runs.glob(f"*/{take.stem}/*.txt")):
            pair = sync.associate_trajectories(reference, read_tum_trajectory_file(file))
            pair[1].align(pair[0], correct_scale=True)
            (ape := metrics.APE(RELATION)).process_data(pair)
            errors[f"{file.parts[-3]}/{take.stem}/{file.stem}"] = ape.get_all_statistics()["rmse"]
            start = time.process_time()
            (rpe := metrics.RPE(RELATION)).process_data(pair)
            rpe.get_all_statistics()
            rpe_seconds += time.process_time() - start
    print(json.dumps({"ate": errors, "rpe_seconds": rpe_seconds}))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
