"""The files of one score.

MERGED: The library's entry point: files or trajectories in, a score out.

MERGED: Scoring several estimates, or folders of sequences.
"""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np

from p365_core.formats.text.files import AnyPath
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import format_seconds
from p365_core.runtime import warnings as notices
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import reserve
from p365_core.runtime.output_kinds import SCORE
from p365_eval.inputs.body_frames import Frame
from p365_eval.inputs.options import ALIGNMENTS, Delta, check_choice
from p365_eval.inputs.reference import Reference, Size, Source, as_track
from p365_eval.inputs.runs import Sequences
from p365_eval.protocols import protocol_named
from p365_eval.protocols.scoring import Score, Settings, score
from p365_eval.report import text


def write_score(folder: Path, score: Score) -> None:
    from p365_core.formats.documents.io import write_document
    from p365_eval.report.page import write_report

    _write_poses(folder / "poses.csv", score)
    write_report(folder / "report.html", score)
    write_document(folder / SCORE.main_file, score.summary)


def _write_poses(path: Path, score: Score) -> None:
    """A row for each pair. x to qw are the aligned estimate, so the file reads back as a trajectory."""
    estimate, reference = score.aligned.estimate, score.aligned.reference
    columns = dict(zip("xyz", estimate[:, :3, 3].T, strict=True))
    columns |= zip(("qx", "qy", "qz", "qw"), poses.quaternion_from_rotation(estimate).T, strict=True)
    columns |= zip(("error_x", "error_y", "error_z"), (estimate - reference)[:, :3, 3].T, strict=True)
    columns["position_error"] = score.position_errors
    if score.rotation_errors is not None:
        columns["rotation_error_deg"] = np.degrees(score.rotation_errors)
    if score.flow is not None:
        columns |= {"flow_px": score.flow.by_pose, "flow_auc": score.flow.auc_by_pose}
    if score.uncertainty is not None:
        columns["reference_sigma"] = score.uncertainty.position
    with path.open("w", encoding="utf-8") as file:
        file.write(",".join(["stamp", *columns]) + "\n")
        for stamp, row in zip(score.stamps.tolist(), np.column_stack([*columns.values()]), strict=True):
            cells = (f"{value:.7f}" if math.isfinite(value) else "" for value in row.tolist())
            file.write(f"{format_seconds(stamp)},{','.join(cells)}\n")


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
    with reserve(
        output, SCORE, [reference, estimate, camera, depth, estimate_frame, camera_frame]
    ) as destination:
        with notices.collected() as warnings:
            truth = Reference(as_track(reference, "reference"), camera, image_size, depth, depth_unit)
            result = score(truth, as_track(estimate, "estimate"), settings)
        result.summary["warnings"] = warnings
        if destination:
            with destination.staged() as folder:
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


logger = logging.getLogger(__name__)

Summary = dict[str, Any]


def compare(
    runs: Sequences, open_reference: Callable[[str], Reference], settings: Settings, folder: Path | None
) -> Summary:
    """An estimate that is missing or cannot be scored is a row of its own. Bad input ends the whole."""
    results = [
        result
        for sequence in runs.references
        for result in _sequence_results(runs, sequence, open_reference, settings, folder)
    ]
    if all("error" in result for result in results):
        raise UnsolvableError(f"no estimate could be scored. The first: {results[0]['error']}")
    columns = text.columns_of(results)
    means = (
        [mean_row(method, results, columns) for method in runs.estimates] if len(runs.references) > 1 else []
    )
    comparison = {"format": 1, "protocol": settings.protocol.name, "results": results, "means": means}
    if folder is not None:
        from p365_core.formats.documents.io import write_document

        for suffix, render in (("md", text.markdown), ("csv", text.as_csv), ("tex", text.latex)):
            (folder / f"comparison.{suffix}").write_text(render(comparison), "utf-8", errors="replace")
        write_document(folder / SCORE.main_file, comparison)
    return comparison


def _sequence_results(
    runs: Sequences,
    sequence: str,
    open_reference: Callable[[str], Reference],
    settings: Settings,
    folder: Path | None,
) -> Iterator[Summary]:
    with notices.collected() as shared:
        reference = open_reference(runs.references[sequence])
    for number, (method, sources) in enumerate(runs.estimates.items(), 1):
        names = {"sequence": sequence, "method": method}
        try:
            if sequence not in sources:
                raise UnsolvableError("there is no estimate.")
            with notices.collected() as warnings:
                result = score(reference, as_track(sources[sequence], "estimate"), settings)
        except UnsolvableError as error:
            logger.warning(f"{method}, {sequence}: {error} It counts as lost throughout.")
            yield {**names, "error": str(error)}
            continue
        result.summary["warnings"] = list(dict.fromkeys(shared + reference.warnings + warnings))
        if folder is not None:
            place = folder / "runs" / f"{number}-{_file_name(method)}"
            place = place / sequence if len(runs.references) > 1 else place
            place.mkdir(parents=True)
            write_score(place, result)
        yield names | result.summary


def _file_name(name: str) -> str:
    return re.sub(r"[^\w.-]+", "_", name)[-100:]


def mean_row(method: str, results: list[Summary], columns: list[text.Column]) -> Summary:
    """A failed run scores 0. It has no errors to average, and leaving it out would reward failing."""
    own, mean = [result for result in results if result["method"] == method], dict[str, Any](method=method)
    for column in columns:
        values = [column.value(result) for result in own]
        known = [value for value in values if value is not None]
        mean[column.key] = fmean(known) if len(known) == len(values) else None
    return mean
