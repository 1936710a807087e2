"""summary.json. Lengths are metres; angles are radians unless the name ends in _deg."""

from importlib.metadata import version
from typing import Any

import numpy as np

from p365_gt.estimator.covariance import position_sigmas, rotation_sigmas
from p365_gt.mapping.frame_status import Status
from p365_gt.results.assessment import Assessment
from p365_gt.results.frames import Frames, Source
from p365_gt.results.warnings import imu_summary, readout_summary, rms


def summarise(result: Assessment, settings: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    estimate, faults, frees_scale = result.solved.estimate, result.faults, result.solved.model.frees_scale
    return {
        **frames_summary(result.frames),
        "boards": len({board.number for board in result.board_map.boards}),
        "origin_board": result.solved.origin_board,
        "sightings": len(estimate.used),
        "rejected_sightings": len(result.take.sightings) - len(estimate.used),
        "misread_markers": result.take.stats.misread,
        "reprojection_rms_px": result.reprojection,
        "variance_factor": estimate.variance_factor,
        "halves": _halves(result),
        "lens_shift": result.lens_shift,
        "print_scale": estimate.print_scale,
        "print_scale_sigma": float(result.solved.covariances.sigmas["print_scale"][0, 0])
        if frees_scale
        else None,
        "distances": _distances(result),
        "survey": _survey(result),
        "readout": readout_summary(result),
        "imu": imu_summary(result),
        "moved_boards": sorted({move.board for move in faults.moved}),
        "duplicated_boards": faults.duplicated,
        "doubtful_boards": sorted({*faults.unresolved, *faults.disputed, *faults.flippable}),
        "unconnected_boards": faults.unconnected,
        "warnings": warnings,
        "settings": settings,
    }


def frames_summary(frames: Frames) -> dict[str, Any]:
    """How a summary.json begins."""
    covariances = frames.covariances[frames.posed]
    return {
        "format": 1,
        "version": version("p365"),
        "frames": len(frames.stamps),
        "posed": int(frames.posed.sum()),
        "left_out": {
            status.name.lower(): int((frames.status == status).sum()) for status in Status if status
        },
        "sources": {
            source.name.lower(): int((frames.source[frames.posed] == source).sum()) for source in Source
        },
        "path_length": float(np.linalg.norm(np.diff(frames.trajectory.positions, axis=0), axis=1).sum()),
        "sigma_position_median": float(np.median(position_sigmas(covariances))),
        "sigma_position_max": float(position_sigmas(covariances).max()),
        "sigma_rotation_median_deg": float(np.degrees(np.median(rotation_sigmas(covariances)))),
    }


def _distances(result: Assessment) -> list[dict[str, Any]]:
    distances = result.solved.model.distances
    if distances is None or distances.names is None:
        return []
    columns = distances.names, distances.lengths, distances.solved_lengths(result.solved.estimate)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [{"between": name, "measured": measured, "solved": solved} for name, measured, solved in rows]


def _survey(result: Assessment) -> dict[str, Any] | None:
    if result.solved.estimate.control_points is None:
        return None
    from p365_gt.results.survey import survey_summary

    return survey_summary(result.solved)


def _halves(result: Assessment) -> dict[str, Any] | None:
    if result.halves is None:
        return None
    return {
        "frames": len(result.halves.frames),
        "position_rms": rms(result.halves.distances),
        "position_expected": result.halves.expected,
        "rotation_rms_deg": float(np.degrees(rms(result.halves.angles))),
    }
