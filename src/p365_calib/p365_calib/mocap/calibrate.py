"""`p365 calibrate mocap`: from its input files to a checked result."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from p365_calib.mocap import SETTINGS
from p365_calib.mocap.conventions import with_conventions_tested
from p365_calib.mocap.initialisation import TILT_ADVICE, point_jacobian
from p365_calib.mocap.report import mocap_summary, write_report
from p365_calib.mocap.session import MocapMotion, MocapSession, read_motion, warn_of_unpaired
from p365_calib.mocap.solve import MocapSolution, solve_session
from p365_calib.results import RIG_FILE
from p365_core.formats.boards import load_boards
from p365_core.formats.calibration import load_rig, write_rig
from p365_core.formats.calibration.files import pose_as_dict
from p365_core.formats.documents.io import write_document
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.formats.trajectories import Track
from p365_core.formats.trajectories.loading import parse_numbers, pose_from_numbers, read_pose_file
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime import output_kinds
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import reserve
from p365_core.runtime.warnings import recorded, warn
from p365_core.sensors.imu import Imu
from p365_core.sensors.rig import Camera, Rig
from p365_core.sync.clock import check_offset
from p365_gt.frontend.identification.board_mistakes import read_as_printed

_POSE_FORMS = 'Give "x y z qx qy qz qw", or a file with those or a 4x4 matrix.'


@dataclass(frozen=True, eq=False)
class MocapCalibration:
    """The calibrated rig, its two transforms (4, 4) to the mocap's bodies, and the content of mocap.json."""

    rig: Rig
    mount_from_rig: Floats
    body_from_board: Floats
    summary: dict[str, Any]


def calibrate_mocap(
    recording: AnyPath,
    *,
    boards: AnyPath,
    camera: Rig | AnyPath | None = None,
    board_poses: Track | AnyPath | None = None,
    rig_poses: Track | AnyPath | None = None,
    output: AnyPath | None = None,
    use: Sequence[str] = (),
    offset: float | None = None,
    body_from_board: Floats | AnyPath | None = None,
    refine_intrinsics: bool = False,
) -> MocapCalibration:
    """Find each camera's pose on its mount, and the board's on its body. The arguments are the command's.

    Raises InputError for bad input, and UnsolvableError if the poses do not determine or fit the result.
    """
    if board_poses is None and rig_poses is None:
        raise InputError.at("--board-poses", "nothing is tracked", "Give --board-poses, --rig-poses or both.")
    check_offset(offset)
    path, inputs = Path(recording), [recording, boards, camera, board_poses, rig_poses, body_from_board]
    with reserve(output, output_kinds.MOCAP, inputs) as destination:
        with recorded() as notices:
            held_board = None if body_from_board is None else _given_pose(body_from_board)
            board_set, motion = load_boards(boards), read_motion(board_poses, rig_poses)
            given = _given_rig(camera)
            sequence, board_set = read_as_printed(path, _rig_for_tracking(given) or camera, board_set, use)

            def solve(tracked: MocapMotion) -> MocapSolution:
                session = MocapSession.of(sequence, board_set, tracked, path)
                check_solution(found := solve_session(session, offset, held_board, refine_intrinsics))
                return found

            solution = with_conventions_tested(solve, motion)
        transforms, summary = solution.transforms, mocap_summary(solution, path, notices)
        rig = _solved_rig(solution, given)
        result = MocapCalibration(rig, transforms.mount_from_cameras[0], transforms.body_from_board, summary)
        if destination:
            with destination.staged() as folder:
                _write(folder, result, solution)
    return result


def _given_pose(pose: Floats | AnyPath) -> Floats:
    if isinstance(pose, np.ndarray):
        return pose_from_numbers(pose, "body_from_board", _POSE_FORMS)
    if os.path.isfile(pose):  # noqa: PTH113 (Path.is_file raises for a name that is too long)
        return read_pose_file(Path(pose), _POSE_FORMS)
    if (numbers := parse_numbers(os.fspath(pose))) is None:
        raise InputError.at(
            "--body-from-board", f"{short_repr(pose)} is neither a pose nor a file", _POSE_FORMS
        )
    return pose_from_numbers(numbers, "--body-from-board", _POSE_FORMS)


def _given_rig(camera: Rig | AnyPath | None) -> Rig | None:
    """The calibration, or None if it cannot be loaded alone. Reading the recording reports any fault."""
    if camera is None or isinstance(camera, Rig):
        return camera
    try:
        return load_rig(camera, unplaced=True)
    except InputError:
        return None


def _rig_for_tracking(given: Rig | None) -> Rig | None:
    """A stand-in for a rig whose cameras have no poses yet. The tracker uses those only for its guesses."""
    if given is None or all(camera.is_placed for camera in given.cameras):
        return None
    return Rig(tuple(replace(camera, rig_from_camera=np.eye(4)) for camera in given.cameras))


def _solved_rig(solution: MocapSolution, given: Rig | None) -> Rig:
    cameras = solution.session.sequence.cameras
    solved = zip(cameras, solution.lenses, solution.transforms.mount_from_cameras, strict=True)
    cameras = tuple(replace(camera, lens=lens, rig_from_camera=pose) for camera, lens, pose in solved)
    return Rig(cameras, _moved_imu(given, cameras) if given else None)


def _moved_imu(given: Rig, solved: Sequence[Camera]) -> Imu | None:
    """The IMU keeps its pose relative to the first solved camera that had a pose in the calibration."""
    if not given.imu or given.imu.rig_from_imu is None:
        return given.imu
    given_from_camera = {camera.name: camera.rig_from_camera for camera in given.cameras if camera.is_placed}
    for camera in solved:
        if camera.name in given_from_camera:
            mount_from_given = camera.rig_from_camera @ poses.invert(given_from_camera[camera.name])
            return replace(given.imu, rig_from_imu=mount_from_given @ given.imu.rig_from_imu)
    return replace(given.imu, rig_from_imu=None)


def _write(folder: Path, result: MocapCalibration, solution: MocapSolution) -> None:
    write_rig(folder / RIG_FILE, result.rig)
    for name, pose in (
        ("mount_from_rig", result.mount_from_rig),
        ("body_from_board", result.body_from_board),
    ):
        numbers = " ".join(f"{value:.9f}" for part in pose_as_dict(pose).values() for value in part)
        text = f"# format: 1, {name}: x y z qx qy qz qw\n{numbers}\n"
        (folder / f"{name}.txt").write_text(text, encoding="utf-8")
    write_report(folder / "report.html", solution, result.summary)
    write_document(folder / output_kinds.MOCAP.main_file, result.summary)


def check_solution(solution: MocapSolution) -> None:
    """Raise UnsolvableError if the poses do not fit or the result is too uncertain. Warn of lesser doubts."""
    _check_fit(solution)
    for camera, (position, rotation) in zip(
        solution.session.sequence.cameras, solution.camera_sigmas, strict=True
    ):
        message = (
            f"The pose of {camera.name} is uncertain by {1000 * position:.1f} mm and "
            f"{math.degrees(rotation):.2f} degrees. {TILT_ADVICE}, near and far and across the whole image."
        )
        if not (position < SETTINGS.max_position_sigma_m and rotation < SETTINGS.max_rotation_sigma_rad):
            raise UnsolvableError(message)
        if position > SETTINGS.warn_position_sigma_m or rotation > SETTINGS.warn_rotation_sigma_rad:
            warn("camera_pose_uncertain", message)
    paired = len(solution.inliers) + solution.outlier_count
    warn_of_unpaired(len(solution.session.sightings), paired)
    if solution.outlier_count:
        warn(
            "mocap_outliers",
            f"{solution.outlier_count} of {paired} sightings contradict the rest, and were left out. "
            "The mocap may have lost or flipped a body there, or the image was blurred.",
        )


def _check_fit(solution: MocapSolution) -> None:
    rms, pnp_rms = solution.rms, solution.pnp_rms
    finding = (
        f"Through the mocap poses the board is off by {rms:.2f} px, against {pnp_rms:.2f} px for each image "
        f"alone.{_scale_remark(solution)}"
    )
    for index, lens in enumerate(solution.lenses):
        median = np.median(solution.errors[solution.inliers.sightings.cameras == index])
        if not median < max(SETTINGS.max_median_error_rad * lens.focal, SETTINGS.max_median_error_px):
            raise UnsolvableError(
                f"{finding} Check that the poses are of this recording, world_from_body and in metres, and "
                "that each option names the right body. Then check the clock offset, the board's size and "
                "the lenses."
            )
    if rms > max(SETTINGS.warn_rms_ratio * pnp_rms, SETTINGS.warn_rms_px):
        advice = "Check that the markers are firm and the board's size is right, or try --refine-intrinsics."
        warn("mocap_fits_poorly", f"{finding} {advice}")


def _scale_remark(solution: MocapSolution) -> str:
    """A sentence on the ratio of the mocap's distances to PnP's, which grow with the board's stated size."""
    pairs, centre = solution.inliers, solution.session.centre[None]
    camera_from_board = solution.transforms.camera_from_board(pairs)
    by_mocap = poses.transform(camera_from_board, centre)[:, 0]
    by_pnp = poses.transform(pairs.sightings.camera_from_board[:, 0], centre)[:, 0]
    # Project out of both paths whatever a shift of the board on its body, or a camera's pose, could explain.
    is_camera = np.eye(len(solution.lenses))[pairs.sightings.cameras]
    by_cameras = (is_camera[:, None, :, None] * point_jacobian(by_pnp)[:, :, None]).reshape(
        3 * len(pairs), -1
    )
    jacobian = np.hstack([camera_from_board[:, :3, :3].reshape(-1, 3), by_cameras])
    paths = np.column_stack([by_mocap.ravel(), by_pnp.ravel()])
    paths -= jacobian @ np.linalg.lstsq(jacobian, paths, rcond=None)[0]
    mocap_length, pnp_length = np.linalg.norm(paths, axis=0)
    are_similar = paths[:, 0] @ paths[:, 1] > SETTINGS.min_scale_correlation * mocap_length * pnp_length
    if not are_similar or abs(mocap_length / pnp_length - 1) < SETTINGS.warn_scale_error:
        return ""
    return f" It travels {mocap_length / pnp_length:.3f} times as far in the mocap as in the images."
