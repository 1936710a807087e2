"""The pieces of work, as a runner does them. Their arguments and results are plain JSON."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from p365_core.runtime import warnings as notices
from p365_core.runtime.output_kinds import GROUND_TRUTH, SCORE
from p365_dataset.batch.receipts import write_receipt

if TYPE_CHECKING:
    from p365_capture.recordings.recording import Recording
    from p365_dataset.batch.chunks import Chunk, Span
    from p365_gt.pipeline.offline import Job

log = logging.getLogger(__name__)

Options = dict[str, Any]
Summary = dict[str, Any]


def plan(options: Options, most: int) -> "list[Span]":
    """Checks the inputs before any long work, and splits a recording of images."""
    from p365_dataset.batch.chunks import spans
    from p365_gt.frontend.reading import holds_images

    job = _prepare(options)
    return spans(_open(job).length if holds_images(Path(options["recording"])) else None, most)


def track(options: Options, span: "Span", file: str) -> None:
    from p365_dataset.batch.chunks import write_chunk

    write_chunk(Path(file), _track(_prepare(options), span))


def solve(options: Options, chunks: "list[tuple[Span, str]]", key: str) -> Summary:
    """With no `chunks`, this is `p365 gt`."""
    from p365_dataset.batch.chunks import join, read_chunk

    job, take = _prepare(options), None
    if chunks:
        cameras = _open(job).rig.cameras
        parts = [read_chunk(Path(file), cameras) or _track(job, span) for span, file in chunks]
        take, warnings = join(parts), [warning for part in parts for warning in part.warnings]
        if take is None:
            warnings = [f"The chunks of {options['recording']} do not meet, so it was tracked in one piece."]
        job = replace(job, notices=job.notices + [notices.Notice("uncoded", text) for text in warnings])
        del parts
    with _receipted(Path(options["output"]), GROUND_TRUTH.main_file, key):
        return job.run(take).summary


def score(options: Options, key: str) -> Summary:
    from p365_eval.evaluation import evaluate

    size: Options = {"image_size": tuple(options["image_size"])} if "image_size" in options else {}
    with _receipted(Path(options["output"]), SCORE.main_file, key):
        return evaluate(**options | size).summary


STEPS: dict[str, Callable[..., Any]] = {step.__name__: step for step in (plan, track, solve, score)}


def _prepare(options: Options) -> "Job":
    from p365_core.formats.boards import load_boards
    from p365_gt.pipeline.offline import Job
    from p365_gt.pipeline.options import GroundTruthOptions, parse_board_numbers

    def numbers(plane: str | list[int]) -> list[int]:
        if isinstance(plane, list):
            return plane
        return parse_board_numbers(plane, len(load_boards(options["boards"])), "--coplanar")

    planes: Options = {"coplanar": [*map(numbers, options.get("coplanar", ()))]}
    return Job.prepare(GroundTruthOptions(**options | planes))


def _open(job: "Job") -> "Recording":
    from p365_capture.recordings.recording import open_recording

    return open_recording(job.options.recording, job.options.camera, job.options.use)


def _track(job: "Job", span: "Span") -> "Chunk":
    from p365_dataset.batch.chunks import Chunk
    from p365_gt.frontend.tracker import track_part

    with notices.collected(every_thread=True) as warnings:
        take, before = track_part(_open(job), job.boards, *span)
    return Chunk(take, before, warnings)


@contextmanager
def _receipted(folder: Path, marker: str, key: str) -> Iterator[None]:
    """The result's entries are those that the block replaces."""

    def identities() -> set[tuple[str, int]]:
        return {(entry.name, entry.lstat().st_ino) for entry in folder.glob("[!.]*")}

    before = identities()
    yield
    write_receipt(folder, marker, key, sorted(name for name, _ in identities() - before))
