"""The error that `p365 gt` states against the true one, on 50 simulated takes with random flaws."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import Row
from support.flawed_takes import CAMERAS, solve_flawed_take

SEEDS = range(50)


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        takes = [solve_flawed_take(Path(folder, str(seed)), seed) for seed in SEEDS]
    # The print's scale is most of a total, so only the shape shows whether the other terms hold.
    for key in ("total", "shape"):
        ratios = np.array([take.ratio(key) for take in takes])
        yield Row(f"{key}, takes within twice the stated", 100 * np.mean(ratios <= 2), "%", at_least=95)
        yield Row(f"{key}, error over stated, median", np.median(ratios), at_least=0.4)
        for take in sorted(takes, key=lambda take: -take.ratio(key))[:3]:
            yield Row(f"{key}, error over stated, seed {take.seed} ({take.camera})", take.ratio(key))
        for camera in CAMERAS:
            errors = [getattr(take, key) for take in takes if take.camera == camera]
            yield Row(f"{key}, median error, {camera}", 1000 * np.median(errors), "mm")
