"""Writes the result folder, whole or not at all."""

from pathlib import Path
from typing import Any

from p365_capture.rig.names import RIG_FRAME, camera_frame
from p365_core.formats.bags.writer import write_pose_bag
from p365_core.formats.calibration import write_rig
from p365_core.formats.documents.io import write_document
from p365_core.geometry.trajectory import write_tum
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH
from p365_core.sensors.rig import Rig
from p365_gt.mapping.model.board_map import BoardMap, write_map
from p365_gt.results.assessment import Assessment
from p365_gt.results.frames import Frames, write_frames
from p365_gt.results.names import WORLD_FRAME, board_frame
from p365_gt.results.report.document import write_report
from p365_gt.results.warnings import fits_a_bag


def write_result(
    destination: ResultFolder, result: Assessment, summary: dict[str, Any], sensors: dict[str, Frames]
) -> None:
    with destination.staged() as folder:
        write_files(folder, result.frames, result.board_map, result.rig)
        for name, frames in sensors.items():
            (folder / "sensors").mkdir(exist_ok=True)
            write_tum(folder / "sensors" / f"{name}.txt", frames.trajectory, f"world_from_{name}")
            write_frames(folder / "sensors" / f"{name}.csv", frames)
        write_report(folder / "report.html", result, summary)
        write_document(folder / GROUND_TRUTH.main_file, summary)


def write_files(folder: Path, frames: Frames, board_map: BoardMap, rig: Rig) -> None:
    """All of a result but its report and summary."""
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
    if fits_a_bag(frames.stamps):
        write_pose_bag(folder / "bag", trajectory, static)
