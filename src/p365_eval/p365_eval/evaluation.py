"""The library's entry point: files or trajectories in, a score out."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from p365_core.formats.text import AnyPath
from p365_core.geometry.arrays import Floats
from p365_core.runtime import warnings as notices
from p365_core.runtime.atomic import check_folder
from p365_core.runtime.errors import InputError
from p365_eval.body_frames import Frame
from p365_eval.folder import MARKER, score_folder, write_score
from p365_eval.inputs import Reference, Size, Source, as_track
from p365_eval.options import ALIGNMENTS, Delta, check_choice
from p365_eval.protocols import protocol_named
from p365_eval.score import Score
from p365_eval.scoring import Settings, score

if TYPE_CHECKING:
    from p365_core.sensors.lens import Lens
    from p365_core.sensors.rig import Rig


def evaluate(
    reference: Source,
    estimate: Source,
    *,
    protocol: str = "default",
    align: str | None = None,
    camera: AnyPath | Lens | Rig | None = None,
    image_size: Size | None = None,
    depth: AnyPath | float | Floats | None = None,
    depth_unit: str | None = None,
    estimate_frame: Frame | None = None,
    camera_frame: Frame | None = None,
    time_offset: float | str = 0.0,
    rpe_delta: str | None = None,
    output: AnyPath | None = None,
) -> Score:
    """Score an estimate against a reference, each a path or a `Trajectory`.

    The arguments are the flags of `p365 eval`. `camera` may also be a `Lens` or a `Rig`, `depth` an array,
    and a frame a 4x4 pose in the reference's body. Raises InputError for bad input, and UnsolvableError
    where there are too few poses or too little motion.
    """
    settings = settings_of(protocol, align, estimate_frame, camera_frame, time_offset, rpe_delta)
    if output is not None:
        check_folder(Path(output), MARKER)
    with notices.collected() as warnings:
        truth = Reference(as_track(reference, "reference"), camera, image_size, depth, depth_unit)
        result = score(truth, as_track(estimate, "estimate"), settings)
    result.summary["warnings"] = warnings
    if output is not None:
        with score_folder(Path(output)) as folder:
            write_score(folder, result)
    return result


def settings_of(
    protocol: str,
    align: str | None,
    estimate_frame: Frame | None,
    camera_frame: Frame | None,
    time_offset: float | str,
    rpe_delta: str | None,
) -> Settings:
    chosen = protocol_named(protocol)
    alignment = chosen.alignments[0] if align is None else check_choice(align, ALIGNMENTS, "--align")
    if alignment not in chosen.alignments:
        cause = f"the {protocol} protocol has no {alignment} alignment"
        raise InputError.at("--align", cause, f"Choose {' or '.join(chosen.alignments)}.")
    delta = None if rpe_delta is None else Delta.parse(rpe_delta)
    return Settings(chosen, alignment, estimate_frame, camera_frame, time_offset, delta)
