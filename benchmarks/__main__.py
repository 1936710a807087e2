"""Runs every benchmarks/bench_NAME.py, or those named. Exits 1 if a figure misses its bound."""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from benchmarks.harness import report


def main() -> int:
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command and the nodes do
    known = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
    if set(sys.argv[1:]) - set(known):
        print(f"error: the benchmarks are {', '.join(known)}.", file=sys.stderr)
        return 2
    missed = False
    for name in sys.argv[1:] or known:
        # A process each, since a child's peak memory starts at that of its parent.
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            missed |= process.submit(report, name).result()
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
