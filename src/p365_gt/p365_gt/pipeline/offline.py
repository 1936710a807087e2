"""The main job: a recording in, ground truth out. `Job._run_steps` lists its steps."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

from p365_capture.rig.result_folders import remember_inputs
from p365_core.formats.bags.files import is_bag
from p365_core.formats.boards import load_boards
from p365_core.formats.text.files import AnyPath
from p365_core.formats.trajectories.track import ResultTrack
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.arguments import checked
from p365_core.runtime.display import Displayed
from p365_core.runtime.errors import P365Error, UnsolvableError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH
from p365_core.runtime.warnings import Notice, recorded, warn, warning_fields
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.frontend.identification.board_mistakes import check_snapshots, with_boards_as_printed
from p365_gt.frontend.identification.rig_mistakes import check_rig_transforms, rig_disagreement
from p365_gt.frontend.identification.settings import SETTINGS as IDENTIFICATION
from p365_gt.frontend.journal import journal_in
from p365_gt.frontend.reading import check_closeup, check_run, holds_images, read_rigs, read_sequence
from p365_gt.frontend.settings import FRONTEND
from p365_gt.mapping.calibration.settings import SETTINGS as CALIBRATION
from p365_gt.mapping.model.board_map import BoardMap
from p365_gt.mapping.model.constraints import SiteConstraints, load_constraints
from p365_gt.mapping.settings import SETTINGS as MAPPING
from p365_gt.motion.settings import SETTINGS as MOTION
from p365_gt.motion.settings import MotionOptions
from p365_gt.motion.solve import SequenceSolution, solve_sequence
from p365_gt.observations.appearance import SETTINGS as CAUSES
from p365_gt.observations.sequence import SightingSequence
from p365_gt.pipeline.frame_times import SETTINGS as FRAME_TIMES
from p365_gt.pipeline.frame_times import frame_time_error
from p365_gt.pipeline.lenses.corners import unknown_rig
from p365_gt.pipeline.lenses.settings import SETTINGS as LENSES
from p365_gt.pipeline.lenses.stabilisation import is_stabilised, stabilisation_error, warn_if_levelled
from p365_gt.pipeline.lenses.stitching import Stitching, unstitch
from p365_gt.pipeline.lenses.uncalibrated import check_found_lens, track_uncalibrated
from p365_gt.pipeline.options import GroundTruthOptions, parse_board_numbers, plain_settings
from p365_gt.pipeline.results.assessment import assess
from p365_gt.pipeline.results.folder import result_track, summarise, write_result
from p365_gt.pipeline.results.sensor_poses import Sensors, load_sensors, sensor_frames
from p365_gt.pipeline.results.settings import DEFAULT_MAX_SIGMA, RESULTS, check_max_sigma
from p365_gt.pipeline.results.warnings import warn_of_doubts, why_no_pose

_TUNING = {
    "frontend": FRONTEND,
    "identification": IDENTIFICATION,
    "mapping": MAPPING,
    "calibration": CALIBRATION,
    "lenses": LENSES,
    "motion": MOTION,
    "results": RESULTS,
    "frame_times": FRAME_TIMES,
    "causes": CAUSES,
}


@dataclass(frozen=True, eq=False, repr=False)
class GroundTruth(Displayed):
    """The result of a run.

    Attributes:
        trajectory: `world_from_rig` of the posed frames, with covariances.
        rig: The cameras, with their lenses as solved.
        summary: The content of summary.json.
        sensors: `world_from_sensor` for each sensor that was asked for, by its name under sensors/.
        track: What reading the result's folder would give, for scoring. It is not public.
    """

    trajectory: Trajectory
    board_map: BoardMap
    rig: Rig
    summary: dict[str, Any]
    sensors: dict[str, Trajectory]
    track: ResultTrack

    def _facts(self) -> dict[str, object]:
        budget = self.summary.get("error_budget")
        return {
            "posed": f"{self.summary['posed']} of {self.summary['frames']} frames",
            "path": f"{self.summary['path_length']:.3f} m",
            "boards": len(self.board_map.boards),
            "expected error": budget and f"{budget['total']:.2g} m",
            "warnings": len(self.summary["warnings"]),
        }


@checked
def ground_truth(
    recording: AnyPath,
    *,
    boards: AnyPath,
    camera: Rig | Lens | AnyPath | None = None,
    output: AnyPath | None = None,
    use: Sequence[str] = (),
    closeup: AnyPath | None = None,
    closeup_camera: Rig | Lens | AnyPath | None = None,
    saved_map: BoardMap | GroundTruth | AnyPath | None = None,
    distances: AnyPath | None = None,
    survey: AnyPath | None = None,
    coplanar: str | Sequence[str | Sequence[int]] = (),
    refine_intrinsics: bool = False,
    readout: float | None = None,
    imu: AnyPath | None = None,
    imu_calibration: AnyPath | None = None,
    imu_offset: float | None = None,
    max_gap: float | None = None,
    max_sigma: float = DEFAULT_MAX_SIGMA,
    sensors: Sequence[str] = (),
    stamps: Trajectory | AnyPath | None = None,
    stamps_offset: float = 0.0,
    hold: Sequence[str] = (),
    run: int | None = None,
) -> GroundTruth:
    """Solve a recording as `p365 gt` does, and write the result folder if `output` is given.

    Raises InputError for bad input and UnsolvableError if no frame can be posed.
    """
    options = _as_options(dict(locals()))
    return Job.prepare(options).run() if run is not None else _solve_each_run(options)


def _as_options(given: dict[str, Any]) -> GroundTruthOptions:
    """The arguments of `ground_truth`, each in the one form that the pipeline takes."""
    for name in ("camera", "closeup_camera"):
        if isinstance(given[name], Lens):
            given[name] = Rig.single(given[name])
    if isinstance(given["saved_map"], GroundTruth):
        given["saved_map"] = given["saved_map"].board_map
    planes = [given["coplanar"]] if isinstance(given["coplanar"], str) else given["coplanar"]
    given["coplanar"] = [
        parse_board_numbers(plane, len(load_boards(given["boards"])), "--coplanar")
        if isinstance(plane, str)
        else list(map(int, plane))
        for plane in planes
    ]
    return GroundTruthOptions(**given)


def _solve_each_run(options: GroundTruthOptions) -> GroundTruth:
    """Solve the runs of a bag whose clock jumps back, and return the first that can be solved.

    That one goes to the output, and later ones to OUTPUT.run2 and so on. With no output they are not solved.
    """
    results: list[GroundTruth] = []
    for number in count(1):
        beside = f"{Path(options.output).resolve()}.run{number}" if results and options.output else None
        job = Job.prepare(
            replace(options, run=number if number > 1 else None, output=beside or options.output)
        )
        failure = None
        with recorded(every_thread=True) as notices:
            try:
                results.append(job.run())
            except P365Error as error:
                failure = error
        is_last = all(notice.code != "clock_jumped" for notice in notices)
        if failure and is_last and not results:
            raise failure
        if failure or beside:
            outcome = f"has no result: {failure}" if failure else f"is in {beside}."
            warn("run_of_a_bag", f"Run {number} of {options.recording} {outcome}")
        if is_last or (results and options.output is None):
            break
    return results[0]


@dataclass(frozen=True, eq=False)
class Job:
    """A run whose small input files are read and checked, so that bad input fails before the long work.

    `notices` are the warnings so far, which the result's summary will list.
    """

    options: GroundTruthOptions
    boards: BoardSet
    constraints: SiteConstraints
    motion: MotionOptions
    sensors: Sensors | None
    notices: list[Notice]
    destination: ResultFolder | None

    @classmethod
    def prepare(cls, options: GroundTruthOptions) -> "Job":
        """Check the options, and read every file that they name except the recordings."""
        with recorded() as notices:
            check_max_sigma(options.max_sigma)
            check_run(options.recording, options.run)
            check_closeup(options.closeup, options.closeup_camera)
            destination = None
            if options.output is not None:
                destination = ResultFolder(options.output, GROUND_TRUTH, options.inputs)
                destination.check()
            boards = load_boards(options.boards)
            constraints = _load_constraints(options, boards)
            motion, sensors = _load_motion_and_sensors(options)
        return cls(options, boards, constraints, motion, sensors, notices, destination)

    def run(self, sequence: SightingSequence | None = None) -> GroundTruth:
        """Make the ground truth. `sequence` holds the recording's sightings if it was tracked elsewhere."""

        def attempt(boards: BoardSet) -> GroundTruth:
            if boards is self.boards:
                return self._run_steps(sequence)
            constraints, notices = _load_constraints(self.options, boards), self.notices + so_far
            return replace(self, boards=boards, constraints=constraints, notices=notices)._run_steps(None)

        with recorded() as so_far:
            return with_boards_as_printed(
                attempt, self.boards, Path(self.options.recording), self.options.use
            )

    def _run_steps(self, sequence: SightingSequence | None) -> GroundTruth:
        path, max_sigma = Path(self.options.recording), self.options.max_sigma
        # The destination keeps other runs out of the folder. Frames are decoded in another thread.
        with self.destination or nullcontext(), recorded(every_thread=True) as notices:
            # Find the boards in every frame.
            unknown = None if sequence else unknown_rig(path, self.options.camera, self.options.use)
            sequence, stitching = self._unstitch(sequence or self._read_recording(unknown))
            check_snapshots(sequence, self.boards)
            check_rig_transforms(sequence, self.boards)
            sequence = self._add_closeup(sequence, unknown)

            # Estimate the map and the poses together.
            constraints = replace(self.constraints, refine_intrinsics=True) if unknown else self.constraints
            solution = solve_sequence(sequence, self.boards, constraints, self.motion)
            if unknown:
                check_found_lens(solution.sequence.cameras[0], solution.calibration)
            stabilisation = None
            if is_stabilised(sequence, solution.calibration):
                solution = self._for_stabilised(sequence, constraints, solution)
                stabilisation = stabilisation_error(sequence, solution.calibration)

            # Keep the poses that can be trusted, bridge short gaps, and cross-validate.
            result = assess(solution, max_sigma, self.motion.longest_gap(by_imu=False))
            timing = frame_time_error(result.frames.trajectory) if _is_video(path, sequence) else None
            for error in (stitching and stitching.error, stabilisation, timing):
                result = error.added_to(result) if error else result
            frames, rig = result.frames, result.rig
            if not frames.posed.any():
                raise UnsolvableError(rig_disagreement(sequence, self.boards) + why_no_pose(result))
            warn_of_doubts(result)
            warn_if_levelled(sequence, frames.trajectory)

            # Carry the poses over to the rig's other sensors.
            sensors = sensor_frames(frames, self.sensors, rig, max_sigma) if self.sensors else {}

            # Write the result.
            summary = summarise(result) | {"stitching": stitching and stitching.summary}
            summary |= warning_fields(self.notices + notices)
            summary["settings"] = plain_settings(vars(self.options))
            summary["inputs"] = remember_inputs(self.options.files)
            summary["other_cameras"] = [camera.name for camera in sequence.other_cameras]
            summary["tuning"] = {name: plain_settings(vars(settings)) for name, settings in _TUNING.items()}
            if self.destination:
                write_result(self.destination, result, summary, sensors, sequence.other_cameras)
        trajectories = {name: table.trajectory for name, table in sensors.items()}
        track = result_track(frames, summary, rig, sequence.other_cameras)
        return GroundTruth(track.trajectory, result.board_map, rig, summary, trajectories, track)

    def _read_recording(self, unknown: Rig | None) -> SightingSequence:
        path = Path(self.options.recording)
        if unknown:
            return track_uncalibrated(path, unknown, self.boards)
        sequence = read_sequence(
            path, self.options.camera, self.boards, self.options.use, self.options.run or 1
        )
        if holds_images(path) or journal_in(path):
            return sequence
        # A detections file has no row for a frame without markers, so such frames are inferred.
        return sequence.with_blank_frames(self.motion.longest_gap(by_imu=self.motion.inertial is not None))

    def _for_stabilised(
        self, sequence: SightingSequence, constraints: SiteConstraints, solution: SequenceSolution
    ) -> SequenceSolution:
        """A stabiliser's shifts bend a lens that is fitted to them, so one that was given is held."""
        if solution.calibration.frees("lenses") and not constraints.refine_intrinsics:
            held = replace(constraints, hold=constraints.hold | {"lenses"})
            solution = solve_sequence(sequence, self.boards, held, self.motion)
        return replace(solution, calibration=replace(solution.calibration, is_misled=True))

    def _unstitch(self, sequence: SightingSequence) -> tuple[SightingSequence, Stitching | None]:
        """A stitched video's two centres are a rig, which the user may hold."""
        return (
            (sequence, None)
            if "rig_from_camera" in self.constraints.hold
            else unstitch(sequence, self.boards, self.motion.readout)
        )

    def _add_closeup(self, sequence: SightingSequence, unknown: Rig | None) -> SightingSequence:
        options = self.options
        if options.closeup is None:
            return sequence
        camera, use = options.camera, options.use
        if unknown:
            camera, use = Rig(sequence.cameras), ()
        if options.closeup_camera is not None:
            camera, use = options.closeup_camera, ()
        closeup, _ = self._unstitch(read_sequence(Path(options.closeup), camera, self.boards, use))
        return sequence.with_closeup(closeup)


def _load_constraints(options: GroundTruthOptions, boards: BoardSet) -> SiteConstraints:
    return load_constraints(
        boards,
        options.saved_map,
        options.distances,
        options.coplanar,
        options.refine_intrinsics,
        options.survey,
        options.hold,
    )


def _is_video(path: Path, sequence: SightingSequence) -> bool:
    return sequence.timed and path.is_file() and holds_images(path) and not is_bag(path)


def _load_motion_and_sensors(options: GroundTruthOptions) -> tuple[MotionOptions, Sensors | None]:
    """Read the IMU, and what is needed to write the poses of other sensors."""
    motion = MotionOptions(options.readout, options.max_gap)
    imu = options.imu, options.imu_calibration, options.imu_offset
    wanted = options.sensors, options.stamps, options.stamps_offset
    if imu == (None, None, None) and not any(wanted):
        return motion, None
    from p365_gt.motion.imu_loading import load_imu_recording

    path = Path(options.recording)
    unknown = unknown_rig(path, options.camera, options.use)
    rig, whole_rig = (unknown, unknown) if unknown else read_rigs(path, options.camera, options.use)
    motion = replace(motion, inertial=load_imu_recording(*imu, rig, options.recording, options.run or 1))
    return motion, load_sensors(*wanted, rig, whole_rig, motion.inertial is not None) if any(wanted) else None
