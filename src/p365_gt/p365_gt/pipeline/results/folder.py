"""The result folder, and its summary.json. Lengths are metres; angles are radians unless named _deg."""

from pathlib import Path
from typing import Any

import numpy as np

from p365_capture.rig.names import RIG_FRAME, camera_frame
from p365_capture.rig.result_folders import WHOLE_RIG
from p365_core.formats.bags.writer import write_pose_bag
from p365_core.formats.calibration import write_rig
from p365_core.formats.documents.io import write_document
from p365_core.formats.trajectories.track import ResultTrack
from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import write_tum
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH
from p365_core.runtime.startup import p365_version
from p365_core.sensors.rig import Camera, Rig
from p365_gt.estimator.covariance import position_sigmas, rotation_sigmas
from p365_gt.mapping.frame_status import Status
from p365_gt.mapping.model.board_map import BoardMap, write_map
from p365_gt.mapping.settings import HOLDABLE
from p365_gt.pipeline.results.assessment import Assessment
from p365_gt.pipeline.results.frames import Frames, PoseSource, write_frames
from p365_gt.pipeline.results.measurements import distances_summary, survey_summary
from p365_gt.pipeline.results.names import WORLD_FRAME, board_frame
from p365_gt.pipeline.results.report.page import write_report
from p365_gt.pipeline.results.residuals import rms


def write_result(
    destination: ResultFolder,
    result: Assessment,
    summary: dict[str, Any],
    sensors: dict[str, Frames],
    other_cameras: tuple[Camera, ...],
) -> None:
    """Write the whole folder, or nothing."""
    with destination.staged() as folder:
        write_files(folder, result.frames, result.board_map, result.rig, other_cameras)
        for name, frames in sensors.items():
            (folder / "sensors").mkdir(exist_ok=True)
            write_tum(folder / "sensors" / f"{name}.txt", frames.trajectory, f"world_from_{name}")
            write_frames(folder / "sensors" / f"{name}.csv", frames)
        write_report(folder / "report.html", result, summary)
        write_document(folder / GROUND_TRUTH.main_file, summary)


def write_files(
    folder: Path, frames: Frames, board_map: BoardMap, rig: Rig, other_cameras: tuple[Camera, ...]
) -> None:
    """Write the poses, the map, the rig and the bag, which a reconstruction's folder has too.

    `other_cameras` are those of the calibration that did not film, posed in the rig's frame.
    """
    trajectory = frames.trajectory
    static = [(RIG_FRAME, camera_frame(camera.name), camera.rig_from_camera) for camera in rig.cameras]
    static += [
        (WORLD_FRAME, board_frame(board.number), board.world_from_board)
        for board in board_map.boards
        if board.kind == "main"
    ]
    write_tum(folder / "trajectory.txt", trajectory)
    write_frames(folder / "frames.csv", frames)
    write_map(folder / "map.yaml", board_map)
    write_rig(folder / "rig.yaml", rig)
    if other_cameras:
        write_rig(folder / WHOLE_RIG, Rig(rig.cameras + other_cameras, rig.imu))
    if frames.fit_in_a_bag:
        write_pose_bag(folder / "bag", trajectory, static)


def result_track(
    frames: Frames, summary: dict[str, Any], rig: Rig, other_cameras: tuple[Camera, ...]
) -> ResultTrack:
    """What `write_files` writes, as scoring would read it back."""
    return ResultTrack(
        frames.trajectory,
        frames.stamps[~frames.posed],
        "gt",
        timed=not np.array_equal(frames.stamps, np.arange(len(frames.stamps)) * SECOND),
        world_frame=WORLD_FRAME,
        body_frame=RIG_FRAME,
        source="the ground truth",
        summary=summary,
        rig=Rig(rig.cameras + other_cameras, rig.imu),
    )


def summarise(result: Assessment) -> dict[str, Any]:
    """All of summary.json except the warnings and the settings. docs/ground-truth.md lists the keys."""
    solved, estimate, faults, budget = result.solved, result.solved.estimate, result.faults, result.budget
    scale_sigma = float(solved.covariances.sigmas["print_scale"][0, 0]) if solved.model.frees_scale else None
    return {
        **frames_summary(result.frames),
        "boards": len({board.number for board in result.board_map.boards}),
        "origin_board": solved.origin_board,
        "sightings": len(estimate.used),
        "rejected_sightings": len(result.sequence.sightings) - len(estimate.used),
        "misread_markers": result.sequence.stats.misread,
        "reprojection_rms_px": result.reprojection_px,
        "variance_factor": estimate.variance_factor,
        "error_budget": {"total": budget.total, "shape": budget.shape, "terms": dict(budget.terms)},
        "calibration": _calibration_summary(result),
        "halves": _halves_summary(result),
        "lens_shift": result.lens_shift,
        "extrinsics": _extrinsics_summary(result),
        "print_scale": estimate.print_scale,
        "print_scale_sigma": scale_sigma,
        "print_measured": all(
            solved.observed.boards[board.number].layout.scale_sigma for board in result.board_map.boards
        ),
        "distances": distances_summary(solved.model, estimate),
        "survey": survey_summary(estimate),
        "readout": _readout_summary(result),
        "imu": _imu_summary(result),
        "moved_boards": sorted({move.board for move in faults.moved}),
        "duplicated_boards": faults.duplicated,
        "doubtful_boards": sorted({*faults.inconsistent, *faults.flippable}),
        "unconnected_boards": faults.unconnected,
    }


def frames_summary(frames: Frames) -> dict[str, Any]:
    """The counts and sigmas with which a summary.json begins."""
    covariances, sources = frames.covariances[frames.posed], frames.source[frames.posed]
    return {
        "format": 1,
        "version": p365_version(),
        "frames": len(frames.stamps),
        "posed": int(frames.posed.sum()),
        "left_out": {each.name.lower(): int((frames.status == each).sum()) for each in Status if each},
        "sources": {each.name.lower(): int((sources == each).sum()) for each in PoseSource},
        "path_length": float(np.linalg.norm(np.diff(frames.trajectory.positions, axis=0), axis=1).sum()),
        "sigma_position_median": float(np.median(position_sigmas(covariances))),
        "sigma_position_max": float(position_sigmas(covariances).max()),
        "sigma_rotation_median_deg": float(np.degrees(np.median(rotation_sigmas(covariances)))),
    }


def _halves_summary(result: Assessment) -> dict[str, Any] | None:
    if result.halves is None:
        return None
    return {
        "frames": len(result.halves.frames),
        "position_rms": rms(result.halves.distances),
        "position_expected": result.halves.expected,
        "rotation_rms_deg": float(np.degrees(rms(result.halves.angles))),
    }


def _calibration_summary(result: Assessment) -> dict[str, Any]:
    """The parts of the calibration that were solved, and how far each came from what was given."""
    calibration = result.calibration
    state, sigmas = (
        calibration.state,
        np.sqrt(np.einsum("nii->ni", calibration.evidence.block_covariances("lenses"))),
    )
    lenses = {
        camera.name: {
            name: {"change": float(change), "sigma": float(sigma)}
            for name, change, sigma in zip(camera.lens.parameter_names, changes, own_sigmas, strict=False)
            if change
        }
        for camera, changes, own_sigmas in zip(
            result.sequence.cameras, calibration.change("lenses"), sigmas, strict=True
        )
        if changes.any()
    }
    return {
        "solved": [name for name, block in HOLDABLE.items() if calibration.frees(block)],
        "lenses": lenses,
        "marker_growth_px": {
            camera.name: float(growth)
            for camera, growth in zip(result.sequence.cameras, state.marker_growths, strict=True)
            if growth
        },
        "print_aspect": float(max(state.print_aspects[:, 0], key=abs)),
        "print_shear": float(max(state.print_aspects[:, 1], key=abs)),
        "board_warp_max": float(np.abs(state.board_warps).max()),
        "board_ripple_max": float(np.abs(state.board_ripples).max(initial=0)),
    }


def _extrinsics_summary(result: Assessment) -> dict[str, Any]:
    """For each camera whose pose on the rig was refined: its change from the calibration, and its sigma."""
    calibration, summary = result.calibration, {}
    for index in range(1, result.sequence.rig_size) if calibration.frees("rig_from_camera") else ():
        sigmas = np.sqrt(np.diag(calibration.evidence.block_covariances("rig_from_camera")[index]))
        change = poses.exp(calibration.change("rig_from_camera")[index])
        summary[result.sequence.cameras[index].name] = {
            "position_change": float(np.linalg.norm(change[:3, 3])),
            "position_sigma": float(np.linalg.norm(sigmas[3:])),
            "rotation_change_deg": float(np.degrees(poses.angle(change))),
            "rotation_sigma_deg": float(np.degrees(np.linalg.norm(sigmas[:3]))),
        }
    return summary


def _readout_summary(result: Assessment) -> dict[str, Any]:
    """The readout of each camera that was solved with a rolling shutter."""
    if (shutters := result.shutters) is None:
        return {}
    return {
        camera.name: {
            "seconds": float(shutters.readouts[index]),
            "sigma": float(shutters.sigmas[index]) or None,
            "along": "columns" if shutters.sideways[index] else "rows",
        }
        for index, camera in enumerate(result.sequence.cameras)
        if shutters.readouts[index]
    }


def _imu_summary(result: Assessment) -> dict[str, Any] | None:
    solved = result.imu
    if solved is None or solved.imu.rig_from_imu is None:
        return None
    return {
        "offset": solved.imu.offset,
        "offset_sigma": solved.offset_sigma,
        "drift": solved.drift,
        "rig_from_imu": {
            "position": solved.imu.rig_from_imu[:3, 3].tolist(),
            "orientation": poses.quaternion_from_rotation(solved.imu.rig_from_imu).tolist(),
        },
        "up": solved.up.tolist(),
        "up_sigma_deg": float(np.degrees(solved.up_sigma)),
        "accel_bias": solved.biases[:3].tolist(),
        "gyro_bias": solved.biases[3:].tolist(),
        "gyro_noise_factor": float(solved.noise_factors[0]),
        "accel_noise_factor": float(solved.noise_factors[1]),
        "bridging_factor": solved.bridging_factor,
    }
