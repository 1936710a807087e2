"""Tracks a recording of images.

MERGED: Turns the rows of a detections file into sightings.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from p365_capture.recordings.recording import Recording
from p365_capture.recordings.stream import Frame
from p365_core.geometry.arrays import Ints
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress
from p365_core.sensors.rig import Rig
from p365_core.targets.aruco import Detections
from p365_core.targets.board import BoardSet
from p365_gt.frontend.tracker import Tracker
from p365_gt.observations.grouping import DetectionStats, group_markers
from p365_gt.observations.sequence import SightingSequence, Snapshot
from p365_gt.observations.sightings import Sightings, concatenate
from p365_gt.solving.noise import most_telling_first

_SNAPSHOTS = 4
_SNAPSHOT_WIDTH = 1280
_FRAMES_PER_PART = 500
LEAD_IN = 120  # frames


def track_recording(recording: Recording, boards: BoardSet) -> SightingSequence:
    return track_part(recording, boards, 0, None)[0]


def track_part(
    recording: Recording, boards: BoardSet, first: int, stop: int | None
) -> tuple[SightingSequence, int | None]:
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

    def take(self, tally: DetectionStats) -> SightingSequence:
        sightings = concatenate(self._parts + self._recent).fitted(
            [c.lens for c in self._cameras], guess=True
        )
        return SightingSequence(
            self._cameras, np.array(self._stamps, np.int64), self.frames, sightings, tally=tally
        )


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


log = logging.getLogger(__name__)
_ROWS_PER_PART = 100_000


def take_of_detections(
    detections: Detections,
    rig: Rig,
    boards: BoardSet,
    use: Sequence[str] = (),
    source: Path | str = "detections",
) -> SightingSequence:
    rig, cameras = match_cameras(detections, rig, use, source)
    lenses, stamps = [camera.lens for camera in rig.cameras], np.unique(detections.stamps)
    _check_inside(detections, rig, cameras, source)
    order = np.argsort(detections.stamps, kind="stable").astype(np.int32)
    cuts = np.searchsorted(detections.stamps, detections.stamps[order[::_ROWS_PER_PART]], sorter=order)
    # Sorted part by part, and into one array, since a second copy of them all would not fit in memory.
    points, stored = np.empty((4 * len(order), 4), np.float32), 0
    parts, tally, unlisted = [], DetectionStats(), set()
    for rows in progress(np.split(order, np.unique(cuts)[1:]), "Fitting boards", len(cuts)):
        rows = rows[cameras[detections.cameras[rows]] >= 0]
        numbers, indices = boards.locate(detections.markers[rows])
        unlisted |= set(np.unique(detections.markers[rows[numbers < 0]]).tolist())
        keys = np.column_stack(
            [np.searchsorted(stamps, detections.stamps[rows]), cameras[detections.cameras[rows]], numbers]
        )
        listed = numbers >= 0
        part, counted = group_markers(
            boards, lenses, keys[listed], indices[listed], detections.corners[rows[listed]]
        )
        parts.append(most_telling_first(boards, part).stored_in(points, stored))
        stored += int(part.counts.sum())
        tally += counted
    if unlisted:
        shown = ", ".join(map(str, sorted(unlisted)[:10])) + (", ..." if len(unlisted) > 10 else "")
        log.warning(
            "%s: markers %s belong to no one board in the boards file, and were not used.", source, shown
        )
    del detections, order
    return SightingSequence(rig.cameras, stamps, len(stamps), concatenate(parts), tally=tally)


def _check_inside(detections: Detections, rig: Rig, cameras: Ints, source: Path | str) -> None:
    step = len(detections.stamps) // 10_000 + 1
    for index, camera in enumerate(rig.cameras):
        corners, size = (
            detections.corners[::step][cameras[detections.cameras[::step]] == index],
            camera.lens.size,
        )
        if size and (corners > 1.05 * np.array(size)).any((1, 2)).sum() > 0.02 * len(corners):
            cause = f"corners lie outside the {size[0]}x{size[1]} image that {camera.name} was calibrated for"
            raise InputError.at(source, cause, "Give the calibration for the size that was searched.")


def chosen_cameras(rig: Rig, use: Sequence[str]) -> Rig:
    for name in use:
        if name not in rig.names:
            fix = f"Choose from {', '.join(rig.names)}."
            raise InputError.at("--use", f"the calibration has no camera {name!r}", fix)
    return replace(
        rig, cameras=tuple(rig.cameras[rig.names.index(name)] for name in dict.fromkeys(use or rig.names))
    )


def match_cameras(
    detections: Detections, rig: Rig, use: Sequence[str], source: Path | str
) -> tuple[Rig, Ints]:
    """The rig in use, and for each camera in the file its index there, or -1."""
    names, known = list(detections.camera_names), rig.names
    rig = chosen_cameras(rig, use)
    chosen = rig.names
    names = [known[int(n)] if n not in known and n.isdecimal() and int(n) < len(known) else n for n in names]
    if len(names) == 1 == len(chosen) and names[0] not in known:
        names = chosen
    if use and names and not set(names) & set(chosen):
        raise InputError.at(
            source, f"it has no detections of {', '.join(chosen)}", f"It has {', '.join(names)}."
        )
    for name in names:
        if name not in known and not use:
            cause = f"camera {name!r} is not in the calibration, which has {', '.join(known)}"
            raise InputError.at(source, cause, "Name the cameras alike in both, or choose one with --use.")
    for camera in rig.cameras:
        if camera.lens.model == "equirect" and camera.lens.size is None:
            fix = "Give --camera a rig file with model equirect and its size."
            raise InputError.at(source, "detections do not say how large the 360 image is", fix)
    return rig, np.array([chosen.index(name) if name in chosen else -1 for name in names], int)
