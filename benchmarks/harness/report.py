"""Runs one benchmark module and prints its rows. Exits 1 if a figure misses its bound."""

import sys
from importlib import import_module

from benchmarks.harness.measuring import Row, Skipped


def report(module_name: str) -> bool:
    """Run one benchmark and print its rows. Returns whether any missed its bound."""
    module, name = import_module(module_name), module_name.partition(".bench_")[2]
    print(f"{name}: {str(module.__doc__).splitlines()[0]}", flush=True)
    try:
        rows = module.run()
    except Skipped as reason:
        print(f"  skipped: {reason}", flush=True)
        return False
    print("\n".join(map(_line, rows)), flush=True)
    return any(row.missed for row in rows)


def _line(row: Row) -> str:
    limits = ("at most", row.at_most), ("at least", row.at_least)
    bounds = [f"{word} {bound:g}" for word, bound in limits if bound is not None]
    verdict = f"  ({', '.join(bounds)}: {'MISSED' if row.missed else 'ok'})" if bounds else ""
    return f"  {row.name:<58} {row.value:>10.5g} {row.unit}".rstrip() + verdict


if __name__ == "__main__":
    sys.exit(report(sys.argv[1]))
