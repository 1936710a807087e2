"""Turns a recording, of images or of detections, into a take."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from p365_capture.frames import Frame
from p365_capture.recordings import Recording, open_recording
from p365_core.arrays import Ints
from p365_core.boards.board import BoardSet
from p365_core.detections import Detections
from p365_core.errors import InputError
from p365_core.formats.calibration import load_rig
from p365_core.formats.detections import read_detections
from p365_core.formats.text import AnyPath
from p365_core.progress import progress
from p365_core.rig import Rig
from p365_gt.grouping import Tally, group_markers
from p365_gt.sightings import Sightings, concatenate
from p365_gt.take import Snapshot, Take
from p365_gt.tracking.tracker import Tracker

log = logging.getLogger(__name__)

_SNAPSHOTS = 4
_SNAPSHOT_WIDTH = 1280
_FRAMES_PER_PART = 500
_ROWS_PER_PART = 250_000


def check_closeup(closeup: AnyPath | None, camera: Rig | AnyPath | None) -> None:
    """The close-up is read last, so catch its simplest faults before the long work."""
    if closeup is None and camera is not None:
        raise InputError.at("--closeup-camera", "there is no close-up recording", "Give one with --closeup.")
    if closeup is not None and not Path(closeup).exists():
        raise InputError.at(closeup, "there is no such file or folder", "Check the path.")
    if (
        camera is not None
        and not isinstance(camera, Rig)
        and str(camera) != "equirect"
        and not Path(camera).exists()
    ):
        raise InputError.at(camera, "there is no such file or folder", "Check the path.")


def read_take(path: Path, camera: Rig | AnyPath | None, boards: BoardSet, use: Sequence[str] = ()) -> Take:
    if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return track_recording(open_recording(path, camera, use), boards)
    if camera is None:
        raise InputError.at(path, "a detections file carries no calibration", "Give one with --camera.")
    return take_of_detections(
        read_detections(path), camera if isinstance(camera, Rig) else load_rig(camera), boards, use, path
    )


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


def take_of_detections(
    detections: Detections,
    rig: Rig,
    boards: BoardSet,
    use: Sequence[str] = (),
    source: Path | str = "detections",
) -> Take:
    rig, cameras = _match_cameras(detections, rig, use, source)
    lenses, stamps = [camera.lens for camera in rig.cameras], np.unique(detections.stamps)
    _check_inside(detections, rig, cameras, source)
    order = np.argsort(detections.stamps, kind="stable")
    cuts = np.searchsorted(detections.stamps, detections.stamps[order[::_ROWS_PER_PART]], sorter=order)
    parts, tally, unlisted = [], Tally(), set()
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
        parts.append(part)
        tally += counted
    if unlisted:
        shown = ", ".join(map(str, sorted(unlisted)[:10])) + (", ..." if len(unlisted) > 10 else "")
        log.warning(
            "%s: markers %s belong to no one board in the boards file, and were not used.", source, shown
        )
    del detections, order
    return Take(rig.cameras, stamps, len(stamps), concatenate(parts), tally=tally)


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


def _match_cameras(
    detections: Detections, rig: Rig, use: Sequence[str], source: Path | str
) -> tuple[Rig, Ints]:
    """The rig in use, and for each camera in the file its index there, or -1."""
    names, known = list(detections.camera_names), rig.names
    for name in use:
        if name not in known:
            raise InputError.at(
                "--use", f"the calibration has no camera {name!r}", f"Choose from {', '.join(known)}."
            )
    chosen = list(dict.fromkeys(use)) or known
    if len(names) == 1 == len(chosen) and names[0] not in known:
        names = chosen
    names = [
        known[int(name)] if name not in known and name.isdecimal() and int(name) < len(known) else name
        for name in names
    ]
    for name in names:
        if name not in known and not use:
            cause = f"camera {name!r} is not in the calibration, which has {', '.join(known)}"
            raise InputError.at(source, cause, "Name the cameras alike in both, or choose one with --use.")
    cameras = [rig.cameras[known.index(name)] for name in chosen]
    for camera in cameras:
        if camera.lens.model == "equirect" and camera.lens.size is None:
            fix = "Give --camera a rig file with model equirect and its size."
            raise InputError.at(source, "detections do not say how large the 360 image is", fix)
    return replace(rig, cameras=tuple(cameras)), np.array(
        [chosen.index(name) if name in chosen else -1 for name in names], int
    )
