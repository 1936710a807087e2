"""The main job: a recording in, ground truth out."""

import inspect
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from p365_core.formats.boards import load_boards
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime import warnings as notices
from p365_core.runtime.atomic import check_folder
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.frontend.journal import journal_in
from p365_gt.frontend.reading import check_closeup, holds_images, read_rigs, read_take
from p365_gt.knowledge import Knowledge, load_knowledge
from p365_gt.mapping.model.board_map import BoardMap
from p365_gt.motion.settings import MotionSettings
from p365_gt.motion.solve import solve_take
from p365_gt.observations.sequence import SightingSequence
from p365_gt.options import DEFAULT_MAX_SIGMA, check_max_sigma
from p365_gt.results.assessment import assess
from p365_gt.results.folder import MARKER, write_result
from p365_gt.results.sensor_poses import Sensors, load_sensors, sensor_frames
from p365_gt.results.summary import summarise
from p365_gt.results.warnings import findings, why_no_pose

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class GroundTruth:
    """`trajectory` is `world_from_rig` for the posed frames. `summary` is the content of summary.json.

    `sensors` has `world_from_sensor` for each that was asked for, by its name under sensors/.
    """

    trajectory: Trajectory
    board_map: BoardMap
    rig: Rig
    summary: dict[str, Any]
    sensors: dict[str, Trajectory]


def ground_truth(
    recording: AnyPath,
    *,
    boards: AnyPath,
    camera: Rig | AnyPath | None = None,
    output: AnyPath | None = None,
    use: Sequence[str] = (),
    closeup: AnyPath | None = None,
    closeup_camera: Rig | AnyPath | None = None,
    saved_map: AnyPath | None = None,
    distances: AnyPath | None = None,
    survey: AnyPath | None = None,
    coplanar: Sequence[Sequence[int]] = (),
    refine_intrinsics: bool = False,
    readout: float | None = None,
    imu: AnyPath | None = None,
    imu_calibration: AnyPath | None = None,
    imu_offset: float | None = None,
    max_gap: float | None = None,
    max_sigma: float = DEFAULT_MAX_SIGMA,
    sensors: Sequence[str] = (),
    stamps: AnyPath | None = None,
    stamps_offset: float = 0.0,
) -> GroundTruth:
    """Solve a recording as `p365 gt` does, and write the result folder if `output` is given.

    Raises InputError for bad input and UnsolvableError if no frame can be posed.
    """
    return Job.prepare(**locals()).run()


@dataclass(frozen=True, eq=False)
class Job:
    """The arguments of `ground_truth`, with all that can be read and checked before the long work."""

    options: dict[str, Any]
    boards: BoardSet
    knowledge: Knowledge
    motion: MotionSettings
    sensors: Sensors | None
    warnings: list[str]

    @classmethod
    def prepare(cls, recording: AnyPath, **options: Any) -> "Job":
        bound = inspect.signature(ground_truth).bind(recording, **options)
        bound.apply_defaults()
        given = dict(bound.arguments)
        with notices.collected() as warnings:
            check_max_sigma(given["max_sigma"])
            check_closeup(given["closeup"], given["closeup_camera"])
            if given["output"] is not None:
                check_folder(Path(given["output"]), MARKER)
            boards = load_boards(given["boards"])
            names = "saved_map", "distances", "coplanar", "refine_intrinsics", "survey"
            knowledge = load_knowledge(boards, **{name: given[name] for name in names})
            motion, sensors = _other_sensors(MotionSettings(given["readout"], given["max_gap"]), given)
        return cls(given, boards, knowledge, motion, sensors, warnings)

    def run(self, take: SightingSequence | None = None) -> GroundTruth:
        """`take` is the main recording's, if it was tracked elsewhere."""
        given = self.options
        with notices.collected(every_thread=True) as warnings:  # frames are decoded in another
            warnings += self.warnings
            camera, use = given["camera"], given["use"]
            take = take or read_take(Path(given["recording"]), camera, self.boards, use)
            if not holds_images(path := Path(given["recording"])) and not journal_in(path):
                take = take.with_blank_frames(
                    self.motion.longest_gap(by_imu=self.motion.inertial is not None)
                )
            if given["closeup"] is not None:
                if given["closeup_camera"] is not None:
                    camera, use = given["closeup_camera"], ()
                take = take.with_closeup(read_take(Path(given["closeup"]), camera, self.boards, use))
            return self.conclude(take, warnings)

    def conclude(self, take: SightingSequence, warnings: list[str]) -> GroundTruth:
        """Solve, judge and write a take. Call it inside the `notices.collected` that gave `warnings`."""
        max_sigma, output = self.options["max_sigma"], self.options["output"]
        solution = solve_take(take, self.boards, self.knowledge, self.motion)
        result = assess(solution, max_sigma, self.motion.longest_gap(by_imu=False))
        if not result.frames.posed.any():
            raise UnsolvableError(why_no_pose(result))
        for finding in findings(result):
            log.warning("%s", finding)
        sensors = sensor_frames(result.frames, self.sensors, result.rig, max_sigma) if self.sensors else {}
        summary = summarise(result, plain_settings(self.options), warnings)
        if output is not None:
            write_result(Path(output), result, summary, sensors)
        trajectories = {name: frames.trajectory for name, frames in sensors.items()}
        return GroundTruth(result.frames.trajectory, result.board_map, result.rig, summary, trajectories)


def _other_sensors(motion: MotionSettings, given: dict[str, Any]) -> tuple[MotionSettings, Sensors | None]:
    """Reads the IMU, and what is needed to write other sensors' poses."""
    imu = given["imu"], given["imu_calibration"], given["imu_offset"]
    wanted = given["sensors"], given["stamps"], given["stamps_offset"]
    if imu == (None, None, None) and not any(wanted):
        return motion, None
    from p365_gt.motion.imu_loading import load_imu_recording

    used, whole = read_rigs(Path(given["recording"]), given["camera"], given["use"])
    motion = replace(motion, inertial=load_imu_recording(*imu, used, given["recording"]))
    return motion, load_sensors(*wanted, used, whole, motion.inertial is not None) if any(wanted) else None


def plain_settings(given: dict[str, Any]) -> dict[str, Any]:
    """For summary.json."""
    return {name: _plain(value) for name, value in given.items() if name != "output"}


def _plain(value: Any) -> Any:
    if isinstance(value, Rig):
        return value.names
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return value if isinstance(value, int | float | None) else str(value)
