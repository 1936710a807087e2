"""Tracks a recording of images."""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from p365_capture.frames import Frame
from p365_capture.recordings import Recording
from p365_core.boards.board import BoardSet
from p365_core.rig import Rig
from p365_core.runtime.terminal import progress
from p365_gt.grouping import Tally
from p365_gt.sightings import Sightings, concatenate
from p365_gt.take import Snapshot, Take
from p365_gt.tracking.tracker import Tracker

_SNAPSHOTS = 4
_SNAPSHOT_WIDTH = 1280
_FRAMES_PER_PART = 500
LEAD_IN = 120  # frames


def track_recording(recording: Recording, boards: BoardSet) -> Take:
    return track_part(recording, boards, 0, None)[0]


def track_part(
    recording: Recording, boards: BoardSet, first: int, stop: int | None
) -> tuple[Take, int | None]:
    """The take of frames `first` up to `stop`, counted from 0, and the stamp of the frame before them.

    The tracker starts earlier, so that by `first` it follows the boards as if it had run all along.
    """
    start, before = max(first - LEAD_IN, 0), None
    tracker = Tracker(recording.rig, boards, recording.timed, start)
    for frame in recording.frames(start, first) if first else ():
        tracker.track(frame)
        before = frame.stamp
    tracker.count_afresh()
    builder, snapshots = TakeBuilder(recording.rig), Snapshots()
    end = stop or recording.length
    for frame in progress(
        recording.frames(first, stop), f"Tracking {recording.path.name}", end and end - first
    ):
        sightings = tracker.track(frame)
        builder.add(frame.stamp, sightings)
        snapshots.offer(frame, sightings)
    return replace(builder.take(tracker.tally), timed=recording.timed, snapshots=snapshots.chosen()), before


class TakeBuilder:
    """Gathers the tracker's sightings, frame by frame."""

    def __init__(self, rig: Rig) -> None:
        self._cameras = rig.cameras
        self._stamps: list[int] = []
        self._parts: list[Sightings] = []
        self._recent: list[Sightings] = []

    @property
    def frames(self) -> int:
        return len(self._stamps)

    def add(self, stamp: int, sightings: Sightings) -> None:
        self._stamps.append(stamp)
        self._recent.append(sightings)
        if len(self._recent) == _FRAMES_PER_PART:  # many small arrays take far more room than their numbers
            self._parts, self._recent = [*self._parts, concatenate(self._recent)], []

    def take(self, tally: Tally) -> Take:
        sightings = concatenate(self._parts + self._recent).fitted(
            [c.lens for c in self._cameras], guess=True
        )
        return Take(self._cameras, np.array(self._stamps, np.int64), self.frames, sightings, tally=tally)


class Snapshots:
    """Keeps a few evenly spread frames that show boards, without knowing how many will come."""

    def __init__(self) -> None:
        self._kept: list[Snapshot] = []
        self._offered, self._every = 0, 1

    def offer(self, frame: Frame, sightings: Sightings) -> None:
        if not len(sightings):
            return
        if self._offered % self._every == 0:
            camera = int(np.bincount(sightings.cameras).argmax())
            factor = 1 / np.ceil(frame.images[camera].shape[1] / _SNAPSHOT_WIDTH)
            small = cv2.resize(frame.images[camera], None, fx=factor, fy=factor, interpolation=cv2.INTER_AREA)
            self._kept.append(Snapshot(int(sightings.frames[0]), camera, small))
            if len(self._kept) == 2 * _SNAPSHOTS:
                self._kept, self._every = self._kept[::2], 2 * self._every
        self._offered += 1

    def chosen(self) -> tuple[Snapshot, ...]:
        return evenly_chosen(self._kept)


def evenly_chosen(snapshots: Sequence[Snapshot]) -> tuple[Snapshot, ...]:
    picks = np.linspace(0, len(snapshots) - 1, min(len(snapshots), _SNAPSHOTS)).round().astype(int)
    return tuple(snapshots[pick] for pick in picks)
