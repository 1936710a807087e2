"""The files of one score."""

import math
import os
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.stamps import format_seconds
from p365_core.runtime.atomic import whole_folder
from p365_eval.score import Score

MARKER = "score.json"


def score_folder(output: Path) -> AbstractContextManager[Path]:
    """For one score or a comparison. Either replaces the other whole, and leaves the user's own files."""
    compared = os.path.lexists(output / "comparison.md")
    earlier = ("comparison.md", "comparison.csv", "comparison.tex", "runs") if compared else ()
    return whole_folder(output, MARKER, ("poses.csv", "report.html", *earlier))


def write_score(folder: Path, score: Score) -> None:
    from p365_core.formats.documents import write_document
    from p365_eval.report.document import write_report

    _write_poses(folder / "poses.csv", score)
    write_report(folder / "report.html", score)
    write_document(folder / MARKER, score.summary)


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
