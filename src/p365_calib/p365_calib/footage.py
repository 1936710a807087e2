"""A recording whose cameras are tracked and mapped one by one, since their poses on the rig are unknown."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from p365_capture.recordings.recording import Recording, open_recording, open_streams
from p365_capture.recordings.stream import Frame
from p365_core.formats.calibration import load_rig
from p365_core.formats.detections import read_detections
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_core.targets.aruco import Detections
from p365_core.targets.board import BoardSet
from p365_gt.estimator.factors.boards import BoardFactors, RollingShutter
from p365_gt.estimator.state import State
from p365_gt.frontend.reading import holds_images, match_cameras, sequence_from_detections
from p365_gt.frontend.tracker import SequenceBuilder, Tracker
from p365_gt.mapping.bundle import within_max_sigma
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.mapping.settings import parse_parts
from p365_gt.mapping.solve import MapSolution, solve_map
from p365_gt.motion.bundle import Shutters
from p365_gt.motion.calibration import knots_of
from p365_gt.motion.solve import solve_sequence
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings
from p365_gt.pipeline.results.settings import DEFAULT_MAX_SIGMA


@dataclass(frozen=True, eq=False)
class Footage:
    """Images or detections. `rig` is their whole calibration, and `cameras` are those of it in use."""

    path: Path
    rig: Rig
    cameras: tuple[Camera, ...]
    source: Recording | Detections

    @classmethod
    def open(cls, path: Path, camera: Rig | AnyPath | None, use: Sequence[str]) -> Footage:
        """Open a recording with the calibration `camera`, or else its own. The cameras need no poses."""
        if not holds_images(path):
            if camera is None:
                fix = "Give one with --camera."
                raise InputError.at(path, "a detections file carries no calibration", fix)
            rig = camera if isinstance(camera, Rig) else load_rig(camera, unplaced=True)
            return cls.from_detections(path, read_detections(path), rig, use)
        if camera is not None and not isinstance(camera, Rig):
            camera = load_rig(camera, _first_image_size(path), unplaced=True)
        recording = open_recording(path, camera, use)
        return cls(path, recording.whole_rig, recording.rig.cameras, recording)

    @classmethod
    def from_detections(cls, path: Path, detections: Detections, rig: Rig, use: Sequence[str]) -> Footage:
        """Keep the cameras in use that have detections, and number the detections' cameras as those."""
        rig_in_use, indices = match_cameras(detections, rig, use, path)
        present = np.unique(indices[indices >= 0])
        if not len(present):
            raise InputError.at(path, "this file holds no detections", "Check the path.")
        kept = indices[detections.cameras] >= 0
        cameras = tuple(rig_in_use.cameras[index] for index in present)
        numbers = np.searchsorted(present, indices[detections.cameras[kept]])
        columns = detections.stamps[kept], numbers, detections.markers[kept], detections.corners[kept]
        return cls(path, rig, cameras, Detections(*columns, tuple(camera.name for camera in cameras)))

    def renamed(self, names: Mapping[str, str]) -> Footage:
        """With only the cameras that are keys of `names`, each under its new name."""
        whole, in_use = (
            tuple(replace(camera, name=names[camera.name]) for camera in each if camera.name in names)
            for each in (self.rig.cameras, self.cameras)
        )
        source = self.source
        if isinstance(source, Detections):
            source = replace(source, camera_names=tuple(camera.name for camera in in_use))
        return Footage(self.path, Rig(whole, self.rig.imu), in_use, source)

    def sequences(
        self, boards: BoardSet, lenses: Mapping[int, Lens] | None = None
    ) -> dict[int, SightingSequence]:
        """Each camera's sightings as a sequence of its own, by index. All have the same frames.

        With `lenses`, only those cameras are tracked, through those lenses.
        """
        cameras = {index: self.cameras[index].with_lens(lens) for index, lens in (lenses or {}).items()}
        rigs = {index: Rig((camera,)) for index, camera in cameras.items() or enumerate(self.cameras)}
        if isinstance(self.source, Detections):
            return {
                index: sequence_from_detections(self.source, rig, boards, rig.names, self.path)
                for index, rig in rigs.items()
            }
        timed = self.source.timed
        trackers = {index: Tracker(rig, boards, timed) for index, rig in rigs.items()}
        builders = {index: SequenceBuilder(rig) for index, rig in rigs.items()}
        for number, frame in enumerate(frames_with_progress(self.source, "Tracking")):
            for index, tracker in trackers.items():
                sightings = Sightings.empty()
                if index in frame.images:
                    sightings = tracker.track(Frame(frame.stamp, {0: frame.images[index]}))
                builders[index].add(frame.stamp, replace(sightings, frames=np.full(len(sightings), number)))
        return {index: replace(builders[index].build(trackers[index].stats), timed=timed) for index in rigs}


def frames_with_progress(recording: Recording, activity: str) -> Iterator[Frame]:
    """The recording's frames, with a progress bar that names the `activity`."""
    return progress(recording.frames(), f"{activity} {recording.path.name}", recording.length)


def _first_image_size(path: Path) -> tuple[int, int] | None:
    """This chooses among a calibration's resolutions. Errors are left to the opening of the recording."""
    with suppress(InputError):
        return open_streams(path)[0].layout.size
    return None


@dataclass(frozen=True, eq=False)
class SolvedSequence:
    """A sequence with the map and trajectory that `p365 gt` finds for it: the start of a calibration.

    `given` is the sequence as it was observed. `shutters` are those that it was solved with.
    """

    sequence: SightingSequence
    solved: MapSolution
    given: SightingSequence
    shutters: Shutters

    @classmethod
    def of(
        cls, sequence: SightingSequence, boards: BoardSet, constraints: SiteConstraints, shutter: bool = False
    ) -> SolvedSequence:
        """Solve a sequence. With `shutter`, its readouts are solved too, and its points compensated."""
        instant = Shutters.given(sequence, 0.0)
        if not shutter:
            return cls(sequence, solve_map(sequence, boards, constraints), sequence, instant)
        held = parse_parts("all") - {"readouts"} - constraints.forced_blocks
        solution = solve_sequence(sequence, boards, replace(constraints, hold=held | constraints.hold))
        return cls(solution.sequence, solution.solved, sequence, solution.shutters or instant)

    @property
    def name(self) -> str:
        """The name of its first camera."""
        return self.sequence.cameras[0].name

    @cached_property
    def state(self) -> State:
        """The solution. A board that was moved or printed twice has several rows, its instances."""
        return self.solved.estimate

    @cached_property
    def frames(self) -> Ints:
        """The frames whose pose is unambiguous and precise."""
        solved = self.solved
        has_sightings = solved.estimate.frame_counts(solved.observed.sightings) > 0
        is_precise = within_max_sigma(solved.covariances.frames, DEFAULT_MAX_SIGMA)
        return np.flatnonzero(has_sightings & ~solved.association.undecided & is_precise)

    @cached_property
    def trajectory(self) -> Trajectory:
        """The poses at `frames`."""
        return Trajectory(self.sequence.stamps[self.frames], self.state.world_from_rig[self.frames])

    @cached_property
    def unique_instances(self) -> dict[int, int]:
        """By board number, the row in the state of each mapped board that has only one."""
        estimate = self.solved.estimate
        is_mapped = (estimate.instance_counts > 0) | estimate.held
        boards = np.where(is_mapped, estimate.instance_boards, -1).tolist()
        return {board: row for row, board in enumerate(boards) if board >= 0 and boards.count(board) == 1}

    @cached_property
    def rates(self) -> Floats:
        """The rig's velocity and acceleration (frames, 2, 6); zero where no neighbours in time tell them."""
        rates = np.zeros((self.sequence.frame_count, 2, 6))
        if (knots := knots_of(self.sequence, self.solved)) is not None:
            state = knots.initial_state(self.solved.estimate, np.empty(0))
            rates[knots.frames] = knots.timeline.rig_rates(state)
        return rates

    def at_frames(self, frames: Ints) -> tuple[BoardFactors, State]:
        """The inlier sightings of some increasing `frames` as observed, and a state of only those frames."""
        observed, estimate = self.solved.observed, self.solved.estimate
        inliers = estimate.used[np.isin(observed.sightings.frames[estimate.used], frames)]
        sightings = replace(observed.sightings[inliers], points=self.given.sightings.points)
        factors = BoardFactors(
            sightings,
            np.arange(len(inliers)),
            np.searchsorted(frames, sightings.frames),
            estimate.assigned[inliers],
            observed.sigmas[inliers],
            shutter=RollingShutter(self.rates[frames], self.shutters.sideways),
        )
        return factors, State(
            world_from_rig=estimate.world_from_rig[frames],
            world_from_board=estimate.world_from_board,
            print_scale=estimate.print_scale,
            lenses=estimate.lenses,
            rig_from_camera=estimate.rig_from_camera,
            readouts=self.shutters.readouts,
        )
