"""Runs every benchmarks/bench_NAME.py, or those named. Exits 1 if a figure misses its bound."""

import os
import sys
from importlib import import_module
from pathlib import Path

from benchmarks.harness import Row, Skipped


def _line(row: Row) -> str:
    bounds = [
        f"{word} {bound:g}" for word, bound in (("at most", row.at_most), ("at least", row.at_least)) if bound
    ]
    verdict = f"  ({', '.join(bounds)}: {'MISSED' if row.missed else 'ok'})" if bounds else ""
    return f"  {row.name:<58} {row.value:>10.4g} {row.unit}".rstrip() + verdict


def main() -> int:
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    known = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
    if set(sys.argv[1:]) - set(known):
        print(f"error: the benchmarks are {', '.join(known)}.", file=sys.stderr)
        return 2
    missed = False
    for name in sys.argv[1:] or known:
        module = import_module(f"benchmarks.bench_{name}")
        print(f"{name}: {str(module.__doc__).splitlines()[0]}", flush=True)
        try:
            rows = module.run()
        except Skipped as reason:
            print(f"  skipped: {reason}")
            continue
        print("\n".join(map(_line, rows)), flush=True)
        missed |= any(row.missed for row in rows)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
