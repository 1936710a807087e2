"""The entry point of scoring one estimate, and the files that it writes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from p365_core.formats.text.files import AnyPath
from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import format_seconds
from p365_core.runtime.arguments import checked
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import reserve
from p365_core.runtime.output_kinds import SCORE
from p365_core.runtime.warnings import recorded, warning_fields
from p365_eval.inputs.body_frames import FrameSpec
from p365_eval.inputs.options import ALIGNMENTS, FITTED_ALIGNMENTS, TimeRange, check_choice, parse_spans
from p365_eval.inputs.reference import Reference, Size, TrackSource
from p365_eval.inputs.rig_bags import complete_from_bags
from p365_eval.live.journal import node_inputs, read_side, with_node_choices, with_node_scene
from p365_eval.protocols import protocol_named
from p365_eval.protocols.scoring import Score, ScoringOptions, score

if TYPE_CHECKING:
    from p365_core.sensors.lens import Lens
    from p365_core.sensors.rig import Rig


@checked
def evaluate(
    reference: TrackSource,
    estimate: TrackSource,
    *,
    protocol: str = "default",
    align: str | None = None,
    camera: AnyPath | Lens | Rig | None = None,
    image_size: Size | None = None,
    depth: AnyPath | float | Floats | None = None,
    depth_unit: str | None = None,
    estimate_frame: FrameSpec | None = None,
    camera_frame: FrameSpec | None = None,
    time_offset: float | str = 0.0,
    rpe_delta: str | Sequence[str] | None = None,
    align_first: int | None = None,
    time_range: str | Sequence[float | None] | None = None,
    join_resets: bool = False,
    output: AnyPath | None = None,
) -> Score:
    """Score an estimate against a reference, each a path, a `Trajectory` or a result.

    The arguments are the flags of `p365 eval`. `camera` may also be a `Lens` or a `Rig`, `depth` an array,
    and a frame a 4x4 pose in the reference's body. Raises InputError for bad input, and UnsolvableError
    where there are too few poses or too little motion.
    """
    given = {name: value for name, value in locals().items() if name in signature(parse_options).parameters}
    options = parse_options(**with_node_choices(estimate, given))
    inputs = [reference, estimate, camera, depth, estimate_frame, camera_frame]
    with reserve(output, SCORE, inputs) as destination:
        with recorded() as notices:
            truth = Reference(read_side(reference, "reference"), camera, image_size, depth, depth_unit)
            result = score_estimate(truth, read_side(estimate, "estimate"), options)
        result.summary.update(warning_fields(notices))
        if destination:
            with destination.staged() as folder:
                write_score(folder, result)
    return result


def score_estimate(reference: Reference, estimate: Track, options: ScoringOptions) -> Score:
    """Score with what a journal's node and the rig's bags say of the camera, the depth and the frames."""
    if inputs := node_inputs(estimate):
        unset = [name for name in ("estimate_frame", "camera_frame") if getattr(options, name) is None]
        # An offset that the user typed is text, even if it is 0.
        unset += [name for name in ("time_offset", "join_resets") if getattr(options, name) in (0, False)]
        options = replace(options, **{name: inputs[name] for name in unset if name in inputs})
        reference = with_node_scene(reference, inputs)
    reference, body, camera = complete_from_bags(
        reference, estimate, options.estimate_frame, options.camera_frame
    )
    result = score(reference, estimate, replace(options, estimate_frame=body, camera_frame=camera))
    if body is not options.estimate_frame and result.summary["estimate_frame"]:
        result.summary["estimate_frame"]["from"] = "tf"
    return result


def parse_options(
    protocol: str = "default",
    align: str | None = None,
    estimate_frame: FrameSpec | None = None,
    camera_frame: FrameSpec | None = None,
    time_offset: float | str = 0.0,
    rpe_delta: str | Sequence[str] | None = None,
    align_first: int | None = None,
    time_range: str | Sequence[float | None] | None = None,
    join_resets: bool = False,
) -> ScoringOptions:
    """Check the user's choices, and fill in the protocol's defaults. Raises InputError."""
    chosen = protocol_named(protocol)
    alignment = chosen.alignments[0] if align is None else check_choice(align, ALIGNMENTS, "--align")
    if alignment not in chosen.alignments:
        cause = f"the {protocol} protocol has no {alignment} alignment"
        raise InputError.at("--align", cause, f"Choose {' or '.join(chosen.alignments)}.")
    if align_first is not None:
        _check_align_first(align_first, alignment)
    return ScoringOptions(
        chosen,
        alignment,
        estimate_frame,
        camera_frame,
        time_offset,
        () if rpe_delta is None else parse_spans(rpe_delta),
        None if align_first is None else int(align_first),
        None if time_range is None else TimeRange.parse(time_range),
        join_resets,
    )


def _check_align_first(count: int, alignment: str) -> None:
    if alignment not in FITTED_ALIGNMENTS:
        cause = f"--align {alignment} fits nothing to the poses"
        raise InputError.at("--align-first", cause, f"Give --align {' or '.join(FITTED_ALIGNMENTS)}.")
    if count < (least := 2 if alignment == "sim3" else 1):
        cause = f"{count} is too few poses for {alignment} alignment"
        raise InputError.at("--align-first", cause, f"Give {least} or more.")


def write_score(folder: Path, score: Score, up: str | None = None) -> None:
    """Write poses.csv, report.html and score.json into an existing folder. `up` is as in `find_ground`."""
    from p365_core.formats.documents.io import write_document
    from p365_eval.report.page import write_report

    _write_poses(folder / "poses.csv", score)
    write_report(folder / "report.html", score, up)
    write_document(folder / SCORE.main_file, score.summary)


def _write_poses(path: Path, score: Score) -> None:
    """Write a row for each pair. x to qw are the aligned estimate, so the file reads as a trajectory."""
    columns = score.columns()
    with path.open("w", encoding="utf-8") as file:
        file.write(",".join(["stamp", *columns]) + "\n")
        for stamp, row in zip(score.stamps.tolist(), np.column_stack([*columns.values()]), strict=True):
            cells = (f"{value:.7f}" if math.isfinite(value) else "" for value in row.tolist())
            file.write(f"{format_seconds(stamp)},{','.join(cells)}\n")
