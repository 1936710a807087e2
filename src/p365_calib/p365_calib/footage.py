"""A recording whose cameras are followed one by one, since nothing says yet where they are on the rig.

MERGED: A take as `p365 gt` solves it, which is where a calibration's bundle starts.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from p365_calib.optics.model import Instants, State, Views
from p365_capture.recordings.recording import Recording, open_recording, open_streams
from p365_capture.recordings.stream import Frame
from p365_core.formats.calibration import load_rig
from p365_core.formats.detections import read_detections
from p365_core.formats.text.files import AnyPath
from p365_core.geometry import poses
from p365_core.geometry.arrays import Ints
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_core.targets.aruco import Detections
from p365_core.targets.board import BoardSet
from p365_gt.frontend.reading import holds_images, match_cameras, sequence_from_detections
from p365_gt.frontend.tracker import SequenceBuilder, Tracker
from p365_gt.knowledge import Knowledge
from p365_gt.motion.solve import solve_take
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings
from p365_gt.results.settings import DEFAULT_MAX_SIGMA
from p365_gt.solving.covariance import is_sure
from p365_gt.solving.solve import Solved, solve


@dataclass(frozen=True, eq=False)
class Footage:
    """`cameras` are those in use, sized to their images. `rig` is the whole of the calibration."""

    path: Path
    rig: Rig
    cameras: tuple[Camera, ...]
    source: Recording | Detections

    @classmethod
    def open(cls, path: Path, camera: Rig | AnyPath | None, use: Sequence[str]) -> Footage:
        if not holds_images(path):
            if camera is None:
                raise InputError.at(
                    path, "a detections file carries no calibration", "Give one with --camera."
                )
            rig = camera if isinstance(camera, Rig) else load_rig(camera, unplaced=True)
            return cls.from_detections(path, read_detections(path), rig, use)
        if camera is not None and not isinstance(camera, Rig):
            camera = load_rig(camera, _likely_size(path), unplaced=True)
        recording = open_recording(path, camera, use)
        return cls(path, recording.whole_rig, recording.rig.cameras, recording)

    @classmethod
    def from_detections(cls, path: Path, detections: Detections, rig: Rig, use: Sequence[str]) -> Footage:
        rig_in_use, indices = match_cameras(detections, rig, use, path)
        present = np.unique(indices[indices >= 0])
        if not len(present):
            raise InputError.at(path, "this file holds no detections", "Check the path.")
        # Numbered as the cameras that are kept, so that they need no matching again.
        kept = indices[detections.cameras] >= 0
        cameras = tuple(rig_in_use.cameras[index] for index in present)
        numbers = np.searchsorted(present, indices[detections.cameras[kept]])
        columns = detections.stamps[kept], numbers, detections.markers[kept], detections.corners[kept]
        return cls(path, rig, cameras, Detections(*columns, tuple(camera.name for camera in cameras)))

    def renamed(self, names: Mapping[str, str]) -> Footage:
        """With only these of the calibration's cameras, each under its new name."""
        whole, used = (
            tuple(replace(c, name=names[c.name]) for c in each if c.name in names)
            for each in (self.rig.cameras, self.cameras)
        )
        source = self.source
        if isinstance(source, Detections):
            source = replace(source, camera_names=tuple(camera.name for camera in used))
        return Footage(self.path, Rig(whole, self.rig.imu), used, source)

    def sequences(
        self, boards: BoardSet, lenses: Mapping[int, Lens] | None = None
    ) -> dict[int, SightingSequence]:
        """A take for each camera, or for those that `lenses` gives another lens. All share their frames."""
        lenses = lenses or {index: camera.lens for index, camera in enumerate(self.cameras)}
        rigs = {index: Rig((replace(self.cameras[index], lens=lens),)) for index, lens in lenses.items()}
        if isinstance(self.source, Detections):
            return {
                index: sequence_from_detections(self.source, rig, boards, rig.names, self.path)
                for index, rig in rigs.items()
            }
        timed = self.source.timed
        followers = {
            index: (Tracker(rig, boards, timed), SequenceBuilder(rig)) for index, rig in rigs.items()
        }
        for number, frame in enumerate(frames_with_progress(self.source, "Tracking")):
            for index, (tracker, builder) in followers.items():
                found = Sightings.empty()
                if index in frame.images:
                    found = tracker.track(Frame(frame.stamp, {0: frame.images[index]}))
                builder.add(frame.stamp, replace(found, frames=np.full(len(found), number)))
        return {
            index: replace(builder.build(tracker.stats), timed=timed)
            for index, (tracker, builder) in followers.items()
        }


def frames_with_progress(recording: Recording, doing: str) -> Iterator[Frame]:
    return progress(recording.frames(), f"{doing} {recording.path.name}", recording.length)


def _likely_size(path: Path) -> tuple[int, int] | None:
    """For a calibration of several resolutions. Opening the recording will say what is wrong with it."""
    with suppress(InputError):
        return open_streams(path)[0].layout.size
    return None


@dataclass(frozen=True, eq=False)
class SolvedSequence:
    sequence: SightingSequence
    solved: Solved

    @classmethod
    def of(
        cls, take: SightingSequence, boards: BoardSet, knowledge: Knowledge, shutter: bool = False
    ) -> SolvedSequence:
        """With `shutter`, a rolling shutter's observations are moved to where a global one has them."""
        if not shutter:
            return cls(take, solve(take, boards, knowledge))
        solution = solve_take(take, boards, knowledge)
        return cls(solution.take, solution.solved)

    @property
    def name(self) -> str:
        return self.sequence.cameras[0].name

    @cached_property
    def frames(self) -> Ints:
        """Those with one clear pose."""
        solved = self.solved
        seen = solved.estimate.frame_counts(solved.problem.sightings) > 0
        return np.flatnonzero(
            seen & ~solved.verdict.undecided & is_sure(solved.covariances.frames, DEFAULT_MAX_SIGMA)
        )

    @cached_property
    def trajectory(self) -> Trajectory:
        return Trajectory(self.sequence.stamps[self.frames], self.solved.estimate.world_from_rig[self.frames])

    def part(self, frames: Ints) -> tuple[Views, State]:
        """The sightings in use in some frames, which are numbered anew in their increasing order."""
        problem, estimate = self.solved.problem, self.solved.estimate
        used = estimate.used[np.isin(problem.sightings.frames[estimate.used], frames)]
        seen = problem.sightings[used]
        rows, stops = seen.rows(np.arange(len(seen))), np.cumsum(seen.counts)
        seen = replace(
            seen,
            points=seen.points[rows] * np.array([estimate.scale, estimate.scale, 1, 1], np.float32),
            normals=seen.normals[rows] if len(seen.normals) else seen.normals,
            spans=np.column_stack([stops - seen.counts, stops]),
            frames=np.searchsorted(frames, seen.frames),
        )
        instants = Instants.at_frames(np.arange(len(frames)))
        state = State(
            tuple(estimate.lenses),
            poses.invert(estimate.camera_from_rig),
            estimate.world_from_rig[frames],
            estimate.world_from_place,
        )
        return Views(seen, problem.sigmas[used], estimate.assigned[used], instants), state


def evenly(items: Ints, most: int) -> Ints:
    return np.asarray(items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)])
