"""The steps that a runner does: plan, track, solve and score. Their arguments and results are plain JSON.

Each step imports what it needs, so that a runner that only scores never loads the tracker.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from p365_core.runtime.output_kinds import GROUND_TRUTH, SCORE
from p365_core.runtime.warnings import Notice, recorded

if TYPE_CHECKING:
    from p365_capture.recordings.recording import Recording
    from p365_dataset.batch.chunks import Chunk, Span
    from p365_gt.pipeline.offline import Job

Options = dict[str, Any]
Summary = dict[str, Any]


def plan(options: Options, max_frames: int) -> "list[Span]":
    """Check a sequence's inputs before any long work, and split a recording of images into chunks."""
    from p365_dataset.batch.chunks import split_into_spans
    from p365_gt.frontend.reading import holds_images
    from p365_gt.pipeline.lenses.corners import unknown_rig

    job, path = _prepare(options), Path(options["recording"])
    # Without a calibration, tracking and fitting the lens alternate over the whole recording.
    is_divisible = holds_images(path) and not unknown_rig(path, job.options.camera, job.options.use)
    return split_into_spans(_open(job).length if is_divisible else None, max_frames)


def track(options: Options, span: "Span", file: str) -> None:
    """Find the boards in one span of the recording, and save the chunk as `file`."""
    from p365_dataset.batch.chunks import write_chunk

    write_chunk(Path(file), _track(_prepare(options), span))


def solve(options: Options, chunks: "list[tuple[Span, str]]", key: str) -> Summary:
    """Solve a sequence from its chunks, tracking any damaged one again. With none, this is `p365 gt`."""
    from p365_dataset.batch.chunks import join_chunks, read_chunk
    from p365_dataset.batch.fingerprints import write_receipt

    job, sequence = _prepare(options), None
    if chunks:
        recording = _open(job)
        cameras = recording.rig.cameras
        parts = [read_chunk(Path(file), cameras) or _track(job, span) for span, file in chunks]
        sequence, notices = join_chunks(parts), [notice for part in parts for notice in part.notices]
        if sequence is None:
            message = f"The chunks of {options['recording']} do not meet, so it was tracked in one piece."
            notices = [Notice("batch_chunks_not_joined", message)]
        else:
            sequence = replace(sequence, other_cameras=recording.other_cameras)
        job = replace(job, notices=job.notices + notices)
        del parts  # the solve needs their memory
    summary = job.run(sequence).summary
    write_receipt(Path(options["output"]), GROUND_TRUTH, key)
    return summary


def score(options: Options, key: str) -> Summary:
    """Score one estimate, as `p365 eval` does."""
    from p365_dataset.batch.fingerprints import write_receipt
    from p365_eval.evaluation import evaluate

    size: Options = {"image_size": tuple(options["image_size"])} if "image_size" in options else {}
    summary = evaluate(**options | size).summary
    write_receipt(Path(options["output"]), SCORE, key)
    return summary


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

    options = job.options
    return open_recording(options.recording, options.camera, options.use).of_run(options.run or 1)


def _track(job: "Job", span: "Span") -> "Chunk":
    from p365_dataset.batch.chunks import Chunk
    from p365_gt.frontend.tracker import track_part

    with recorded(every_thread=True) as notices:  # frames are decoded in another thread
        sequence, stamp_before = track_part(_open(job), job.boards, *span)
    return Chunk(sequence, stamp_before, notices)
