"""Runs one benchmark module and prints its rows. Exits 1 if a figure misses its bound."""

import sys
from collections.abc import Callable, Iterable
from importlib import import_module
from pathlib import Path

import yaml

from benchmarks.harness.measuring import Row, Skipped


def report(name: str, title: str, run: Callable[[], Iterable[Row]]) -> bool:
    """Prints each row as it comes, with the release's figure. Returns whether any missed its bound."""
    released = yaml.safe_load(Path(__file__).with_name("release_figures.yaml").read_text()).get(name, {})
    print(f"{name}: {title.splitlines()[0]}", flush=True)
    missed = False
    try:
        for row in run():
            print(_line(row, released.pop(row.name, None)), flush=True)
            missed |= row.missed
    except Skipped as reason:
        print(f"  skipped: {reason}", flush=True)
        return missed
    for row_name, value in released.items():
        print(f"  no row is named {row_name!r}, for which the release has {value:g}")
    return missed


def _line(row: Row, released: float | None) -> str:
    limits = ("at most", row.at_most), ("at least", row.at_least)
    bounds = [f"{word} {bound:g}" for word, bound in limits if bound is not None]
    verdict = f"  ({', '.join(bounds)}: {'MISSED' if row.missed else 'ok'})" if bounds else ""
    comparison = "" if released is None else f"  [release: {released:g}]"
    return f"  {row.name:<58} {row.value:>10.5g} {row.unit}".rstrip() + verdict + comparison


if __name__ == "__main__":
    module = import_module(sys.argv[1])
    sys.exit(report(sys.argv[1].partition(".bench_")[2], str(module.__doc__), module.run))
