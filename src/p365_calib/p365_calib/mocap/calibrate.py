"""`p365 calibrate mocap`, from its files to its folder."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from p365_calib.mocap import checks
from p365_calib.mocap.report import summarise, write_report
from p365_calib.mocap.session import MocapSession, read_motion
from p365_calib.mocap.solve import Solution, solve
from p365_core.formats.boards import load_boards
from p365_core.formats.calibration import load_rig, write_rig
from p365_core.formats.calibration.rig_file import pose_as_dict
from p365_core.formats.documents.io import write_document
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.formats.trajectories import Track
from p365_core.formats.trajectories.loading import parse_numbers, pose_from_numbers, read_pose_file
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime import warnings as notices
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import ResultFolder, reserve
from p365_core.runtime.output_kinds import MOCAP
from p365_core.sensors.imu import Imu
from p365_core.sensors.rig import Camera, Rig
from p365_core.sync.clock import check_offset
from p365_gt.frontend.reading import read_sequence

_POSE_FORMS = 'Give "x y z qx qy qz qw", or a file with those or a 4x4 matrix.'


@dataclass(frozen=True, eq=False)
class MocapCalibration:
    """`summary` is mocap.json."""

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
    """Where each camera is on its tracked body, or in the mocap world, and where the board is on its own."""
    if board_poses is None and rig_poses is None:
        raise InputError.at("--board-poses", "nothing is tracked", "Give --board-poses, --rig-poses or both.")
    check_offset(offset)
    with reserve(
        output, MOCAP, [recording, boards, camera, board_poses, rig_poses, body_from_board]
    ) as destination:
        with notices.collected() as warnings:
            known = None if body_from_board is None else _given_pose(body_from_board)
            board_set, motion = load_boards(boards), read_motion(board_poses, rig_poses)
            given = _calibration(camera)
            take = read_sequence(Path(recording), _for_tracking(given) or camera, board_set, use)
            session = MocapSession.of(take, board_set, motion, Path(recording))
            solution = solve(session, offset, known, refine_intrinsics)
            checks.judge(solution)
            rig = _rig(solution, given)
        chain, summary = solution.chain, summarise(solution, Path(recording), warnings)
        result = MocapCalibration(rig, chain.mount_from_cameras[0], chain.body_from_board, summary)
        if destination:
            _write(destination, result, solution)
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


def _calibration(camera: Rig | AnyPath | None) -> Rig | None:
    """None where only the recording can settle it. Reading that will also say what is wrong with the file."""
    if camera is None or isinstance(camera, Rig):
        return camera
    try:
        return load_rig(camera, unplaced=True)
    except InputError:
        return None


def _for_tracking(given: Rig | None) -> Rig | None:
    """A stand-in for a rig whose cameras are not placed yet: the tracker needs poses only for its guesses."""
    if given is None or all(camera.is_placed for camera in given.cameras):
        return None
    return Rig(tuple(replace(camera, rig_from_camera=np.eye(4)) for camera in given.cameras))


def _rig(solution: Solution, given: Rig | None) -> Rig:
    solved = zip(
        solution.session.sequence.cameras, solution.lenses, solution.chain.mount_from_cameras, strict=True
    )
    cameras = tuple(replace(camera, lens=lens, rig_from_camera=pose) for camera, lens, pose in solved)
    return Rig(cameras, _imu(given, cameras) if given else None)


def _imu(given: Rig, solved: Sequence[Camera]) -> Imu | None:
    """It keeps its place beside the first camera that had one in the calibration."""
    if not given.imu or given.imu.rig_from_imu is None:
        return given.imu
    before = {camera.name: camera.rig_from_camera for camera in given.cameras if camera.is_placed}
    for camera in solved:
        if camera.name in before:
            mount_from_given = camera.rig_from_camera @ poses.invert(before[camera.name])
            return replace(given.imu, rig_from_imu=mount_from_given @ given.imu.rig_from_imu)
    return replace(given.imu, rig_from_imu=None)


def _write(destination: ResultFolder, result: MocapCalibration, solution: Solution) -> None:
    with destination.staged() as folder:
        write_rig(folder / "rig.yaml", result.rig)
        for name, pose in (
            ("mount_from_rig", result.mount_from_rig),
            ("body_from_board", result.body_from_board),
        ):
            numbers = " ".join(f"{value:.9f}" for part in pose_as_dict(pose).values() for value in part)
            text = f"# format: 1, {name}: x y z qx qy qz qw\n{numbers}\n"
            (folder / f"{name}.txt").write_text(text, encoding="utf-8")
        write_report(folder / "report.html", solution, result.summary)
        write_document(folder / MOCAP.main_file, result.summary)
