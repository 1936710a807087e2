"""frames.csv: a row for every frame, with the upper triangle of its covariance."""

import math
from pathlib import Path

import numpy as np

from p365_core.stamps import format_seconds
from p365_gt.results.frames import Frames, Source, Status
from p365_gt.solving.covariance import position_sigmas, rotation_sigmas


def write_frames(path: Path, frames: Frames) -> None:
    axes, (rows, columns) = ("x", "y", "z", "rx", "ry", "rz"), np.triu_indices(6)
    header = ["stamp", "status", "source", "boards", "reprojection_px", "sigma_position", "sigma_rotation"]
    header += [f"cov_{axes[row]}_{axes[column]}" for row, column in zip(rows, columns, strict=True)]
    sigmas = position_sigmas(frames.covariances), rotation_sigmas(frames.covariances)
    numbers = np.column_stack([frames.reprojection, *sigmas, frames.covariances[:, rows, columns]])
    with path.open("w", encoding="utf-8") as file:
        file.write(",".join(header) + "\n")
        for stamp, status, source, boards, row in zip(
            frames.stamps.tolist(), frames.status, frames.source, frames.boards, numbers, strict=True
        ):
            words = Status(status).name, Source(source).name if status == Status.POSED else ""
            cells = ["" if math.isnan(value) else f"{value:.6g}" for value in row.tolist()]
            file.write(f"{format_seconds(stamp)},{','.join(words).lower()},{boards},{','.join(cells)}\n")
