"""Tracks a recording of images."""

import cv2
import numpy as np

from p365_capture.frames import Frame
from p365_capture.recordings import Recording
from p365_core.boards.board import BoardSet
from p365_core.progress import progress
from p365_gt.sightings import Sightings, concatenate
from p365_gt.take import Snapshot, Take
from p365_gt.tracking.tracker import Tracker

_SNAPSHOTS = 4
_SNAPSHOT_WIDTH = 1280
_FRAMES_PER_PART = 500


def track_recording(recording: Recording, boards: BoardSet) -> Take:
    tracker, lenses = Tracker(recording.rig, boards), [camera.lens for camera in recording.rig.cameras]
    stamps, parts, recent = [], [], []
    snapshots = _Snapshots()
    for frame in progress(recording.frames(), f"Tracking {recording.path.name}", recording.length):
        stamps.append(frame.stamp)
        recent.append(tracker.track(frame))
        snapshots.offer(frame, recent[-1])
        if len(recent) == _FRAMES_PER_PART:
            parts.append(concatenate(recent))
            recent = []
    sightings = concatenate(parts + recent).fitted(lenses, guess=True)
    return Take(
        recording.rig.cameras,
        np.array(stamps, np.int64),
        len(stamps),
        sightings,
        recording.timed,
        tally=tracker.tally,
        snapshots=snapshots.chosen(),
    )


class _Snapshots:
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
        picks = np.linspace(0, len(self._kept) - 1, min(len(self._kept), _SNAPSHOTS)).round().astype(int)
        return tuple(self._kept[pick] for pick in picks)
