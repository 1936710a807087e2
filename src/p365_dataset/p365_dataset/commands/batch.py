"""`p365 batch`: ground truth and scores for a whole data set."""

import json
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from p365_core.runtime.errors import InputError, P365Error
from p365_eval.inputs.options import FIGURES, FigureOptions

DEFAULT_CHUNK = 3600
MIN_CHUNK_FRAMES = 10
MAX_WORKERS = 1024


def batch(
    manifest: Annotated[Path, typer.Argument(help="A YAML file that lists the sequences.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", help="Local processes; by default one a core, as memory allows."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS|FILE", help="Run on this Dask cluster instead.")
    ] = None,
    chunk: Annotated[
        int, typer.Option(metavar="FRAMES", help="Track longer recordings in parallel parts; 0 never splits.")
    ] = DEFAULT_CHUNK,
    figures: Annotated[
        str | None, typer.Option(metavar="NAME,...", help=f"Also write these: {', '.join(FIGURES)}, or all.")
    ] = None,
    figure_format: Annotated[str, typer.Option(metavar="pdf,svg,png", help="Their formats.")] = "pdf",
    up: Annotated[
        str | None, typer.Option(metavar="AXIS", help="The references' upward axis in those, such as -y.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print batch.json, and nothing else.")] = False,
) -> None:
    """Solve and score many sequences in parallel, skipping what is already done."""
    _check(workers, scheduler, chunk)
    drawing = FigureOptions.parse(figures, figure_format, up)
    from p365_dataset.batch.pipeline import run_batch
    from p365_dataset.batch.report import failures

    summary = run_batch(manifest, output, chunk, scheduler, workers, drawing)
    counts = ", ".join(f"{count} {status}" for status, count in summary["counts"].items() if count)
    print(json.dumps(summary) if as_json else f"Results: {counts}\nReport: {output / 'report.html'}")
    if failed := failures(summary):
        raise P365Error(
            "\n  ".join(["not everything succeeded.", *(f"{name}: {why}" for name, why in failed)])
        )


def _check(workers: int | None, scheduler: str | None, chunk: int) -> None:
    if workers is not None and scheduler is not None:
        raise InputError.at("--workers", "a given cluster has its own workers", "Leave it out.")
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError.at("--workers", f"{workers} is out of range", f"Choose from 1 to {MAX_WORKERS}.")
    if chunk and chunk < MIN_CHUNK_FRAMES:
        raise InputError.at(
            "--chunk", f"{chunk} frames are too few", f"Give {MIN_CHUNK_FRAMES} or more, or 0."
        )
    if not all(map(find_spec, ("distributed", "gtsam"))):
        fix = 'With Python 3.11 or later, run pip install ".[cluster]" in the p365 folder.'
        raise InputError.at("p365 batch", "Dask or GTSAM is not installed", fix)
