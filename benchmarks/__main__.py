"""Runs every benchmarks/*/bench_NAME.py, or those named. Exits 1 if a figure misses its bound."""

import os
import subprocess
import sys

from benchmarks.harness.measuring import ROOT


def main() -> int:
    modules = {
        path.stem.removeprefix("bench_"): f"benchmarks.{path.parent.name}.{path.stem}"
        for path in sorted(ROOT.glob("benchmarks/*/bench_*.py"))
    }
    if set(sys.argv[1:]) - set(modules):
        print(f"error: the benchmarks are {', '.join(sorted(modules))}.", file=sys.stderr)
        return 2
    # Some benchmarks use the simulated sites of tests/support.
    search_path = filter(None, [str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH")])
    os.environ["PYTHONPATH"] = os.pathsep.join(search_path)
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command and the nodes do
    # A process each, since a child's peak memory starts at that of its parent.
    codes = [
        subprocess.call([sys.executable, "-m", "benchmarks.harness.report", modules[name]])
        for name in sys.argv[1:] or modules
    ]
    return int(any(codes))


if __name__ == "__main__":
    sys.exit(main())
