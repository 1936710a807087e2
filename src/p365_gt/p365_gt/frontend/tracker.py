"""Tracks boards from frame to frame by direct alignment, and detects markers only where it must."""

import math
from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from p365_capture.recordings.recording import Recording
from p365_capture.recordings.stream import Frame
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image, subsample
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.terminal import progress
from p365_core.sensors.rig import Rig
from p365_core.targets.board import Board, BoardSet
from p365_gt.frontend.alignment import AlignedBoard, align
from p365_gt.frontend.detection import BoardDetector, is_wide
from p365_gt.frontend.prediction import BoardTrack, Predictor, TrackedBoard
from p365_gt.frontend.sampling import search_shift
from p365_gt.frontend.settings import FRONTEND
from p365_gt.frontend.template import outline_points, overlap_in_image, template_of, visibility
from p365_gt.observations.appearance import AppearanceSampler
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sequence import SightingSequence, Snapshot
from p365_gt.observations.sightings import Sightings, concatenate

LEAD_IN = 120  # frames that are tracked, and discarded, before a part of a recording

_SNAPSHOT_COUNT, _SNAPSHOT_WIDTH_PX = 4, 1280
_FRAMES_PER_BLOCK = 500


def track_part(
    recording: Recording, boards: BoardSet, first: int = 0, stop: int | None = None
) -> tuple[SightingSequence, int | None]:
    """Track the frames from `first` up to `stop`. Also returns the timestamp of the frame before them.

    The tracker starts `LEAD_IN` frames early, so that by `first` it follows the boards as if it had run all
    along. The result counts its frames from 0.
    """
    start, stamp_before = max(first - LEAD_IN, 0), None
    tracker = Tracker(recording.rig, boards, recording.timed, start)
    lenses = [camera.lens for camera in recording.rig.cameras]
    appearance = AppearanceSampler(lenses, recording.grey_ranges, first)
    for frame in recording.frames(start, first) if first else ():
        appearance.follow(tracker.track(frame))
        stamp_before = frame.stamp
    tracker.reset_counts()

    builder, snapshots = SequenceBuilder(recording.rig), SnapshotSampler()
    end = stop or recording.length
    title = f"Tracking {recording.path.name}"
    for frame in progress(recording.frames(first, stop), title, end and end - first):
        sightings = tracker.track(frame)
        builder.add(frame.stamp, sightings)
        snapshots.offer(frame, sightings)
        appearance.offer(frame.images, sightings)
    sequence = replace(builder.build(tracker.stats), other_cameras=recording.other_cameras)
    sequence = replace(sequence, snapshots=snapshots.chosen(), appearance=appearance.build())
    return replace(sequence, timed=recording.timed), stamp_before


class Tracker:
    """Turns a recording's frames, given in order, into sightings.

    A recording that is not `timed` may be photos or a video's frames, and the tracker finds out which.
    `first` is the number of its first frame in the recording. Its sightings count frames from 0.
    """

    def __init__(self, rig: Rig, boards: BoardSet, timed: bool = True, first: int = 0) -> None:
        self._lenses, self._boards, self._timed = [camera.lens for camera in rig.cameras], boards, timed
        self._detectors = [BoardDetector(lens, boards) for lens in self._lenses]
        self._sweep_s = FRONTEND.sweep_wide_s if any(map(is_wide, self._lenses)) else FRONTEND.sweep_narrow_s
        self._predictor, self._stats = Predictor(rig), DetectionStats()
        self._frame, self._first_frame, self._stamp = first - 1, first, math.inf
        self._tracked: list[TrackedBoard] = []  # in the current frame
        self._streak, self._is_video = 0, False

    @property
    def stats(self) -> DetectionStats:
        """The statistics of the markers detected and aligned since the last `reset_counts`."""
        return sum((detector.stats for detector in self._detectors), self._stats)

    def reset_counts(self) -> None:
        """Make the next frame number 0, and start the statistics there. The tracks are kept."""
        self._first_frame, self._stats = self._frame + 1, DetectionStats()
        for detector in self._detectors:
            detector.stats = DetectionStats()

    def track(self, frame: Frame) -> Sightings:
        """This frame's sightings. Their own poses are only guesses until `Sightings.fitted`."""
        gap = (frame.stamp - self._stamp) / SECOND if frame.stamp > self._stamp else np.inf
        self._frame, self._stamp = self._frame + 1, frame.stamp
        previous_count, self._tracked = len(self._tracked), []

        self._predictor.advance(frame.stamp)
        if gap < FRONTEND.photo_gap_s or not self._timed:
            self._align_known_boards(frame)
        self._streak = self._streak + 1 if len(self._tracked) > FRONTEND.streak_share * previous_count else 0
        if not self._timed and self._streak >= FRONTEND.video_streak_frames:
            gap = FRONTEND.assumed_period_s
        self._is_video = self._is_video or gap < FRONTEND.photo_gap_s

        share = self._share_to_search(gap)
        corners = [self._detect_new_boards(image, camera, share) for camera, image in frame.images.items()]
        self._predictor.finish(frame.stamp, self._tracked)
        self._count_marker_scale()
        return concatenate([self._edge_sightings(), *(found for found in corners if found is not None)])

    def _align_known_boards(self, frame: Frame) -> None:
        """Align each board in view. The first ones correct the prediction for the others."""
        for cell_px, camera, track in self._in_view(frame):
            image, lens, template = frame.images[camera], self._lenses[camera], template_of(track.board)
            guess = self._predictor.camera_from_world[camera] @ track.world_from_board
            is_close = self._tracked and track.last_frame >= self._frame - 1  # and others corrected it
            window = track.window if is_close else FRONTEND.capture_window_px
            aligned = align(image, lens.packed, template, guess, window)
            if aligned is None:
                shifted = search_shift(image, lens, template, guess, cell_px)
                aligned = None if shifted is None else align(image, lens.packed, template, shifted)
            if aligned is None or self._is_tracked(camera, track.board, aligned.camera_from_board):
                track.failures += 1
                continue
            self._add(track, camera, aligned)
            if len(self._tracked) in (1, 3):
                self._predictor.correct(self._tracked)

    def _in_view(self, frame: Frame) -> list[tuple[float, int, BoardTrack]]:
        """(cell size in pixels, camera, track) for the boards to try: the latest and largest first."""
        tracks = [
            track
            for track in self._predictor.tracks
            if track.failures < FRONTEND.max_failures
            or (self._frame - track.board.number) % FRONTEND.retry_period_frames == 0
        ]
        if not tracks:
            return []
        boards = [track.board for track in tracks]
        world_from_board = np.array([track.world_from_board for track in tracks])
        found = []
        for camera in frame.images:
            camera_from_board = self._predictor.camera_from_world[camera] @ world_from_board
            cells, shares = visibility(self._lenses[camera], boards, camera_from_board)
            for cell_px, share, track in zip(cells, shares, tracks, strict=True):
                if cell_px > FRONTEND.min_cell_px:
                    found.append(((track.last_frame, cell_px * share), (cell_px, camera, track)))
        return [entry for _, entry in sorted(found, key=lambda pair: pair[0], reverse=True)]

    def _share_to_search(self, gap: float) -> float:
        """The share of each image in which to detect markers, `gap` seconds after the last frame."""
        if not self._tracked:
            return 1.0
        markers = sum(each.aligned.markers for each in self._tracked)
        return gap / (self._sweep_s if markers >= FRONTEND.sparse_markers else FRONTEND.sweep_sparse_s)

    def _detect_new_boards(self, image: Image, camera: int, share: float) -> Sightings | None:
        """Start tracking the boards detected in `share` of the image. Returns those that do not align."""
        masked = [
            poses.transform(each.aligned.camera_from_board, outline_points(each.track.board.layout))
            for each in self._tracked
            if each.camera == camera
        ]
        found: Sightings | None
        if share >= 1:
            found = self._detectors[camera].detect_all(image, masked, thorough=not self._is_video)
        else:
            found = self._detectors[camera].detect_next(image, masked, share)
        if not found:
            return None
        frame = self._frame - self._first_frame
        found = replace(found, frames=found.frames + frame, cameras=found.cameras + camera)
        unaligned = [i for i in np.argsort(-found.markers) if not self._start_tracking(image, found, i)]
        return found[np.array([i for i in unaligned if self._may_use_corners(found, i)], int)]

    def _start_tracking(self, image: Image, found: Sightings, index: int) -> bool:
        """Align a detected board from both its PnP poses. Returns whether it is now tracked."""
        camera, board = int(found.cameras[index]), self._boards[found.boards[index]]
        guesses = found.camera_from_board[index][np.isfinite(found.costs[index])]
        if self._is_tracked(camera, board, guesses[0]):
            return True
        template = template_of(board) if self._is_video else template_of(board, dense=True)
        attempts = (align(image, self._lenses[camera].packed, template, guess) for guess in guesses)
        aligned = min(filter(None, attempts), key=lambda fit: (-fit.markers, fit.misfit), default=None)
        if aligned is not None and not self._is_tracked(camera, board, aligned.camera_from_board):
            track = self._predictor.adopt(board, camera, aligned, self._frame, lost=not self._tracked)
            self._add(track, camera, aligned)
        return aligned is not None

    def _may_use_corners(self, found: Sightings, index: int) -> bool:
        """Clutter often reads as one marker, so require two, or a tag too small to check its bits."""
        board, lens = self._boards[found.boards[index]], self._lenses[found.cameras[index]]
        if board.layout.marker_count > 1:
            return bool(found.markers[index] > 1)
        cells, _ = visibility(lens, [board], found.camera_from_board[index, :1])
        return bool(cells[0] < FRONTEND.verifiable_cell_px)

    def _add(self, track: BoardTrack, camera: int, aligned: AlignedBoard) -> None:
        track.last_frame, track.failures, track.window = self._frame, 0, aligned.window
        self._tracked.append(TrackedBoard(track, camera, aligned))

    def _is_tracked(self, camera: int, board: Board, camera_from_board: Floats) -> bool:
        return any(
            overlap_in_image(board.layout, each.aligned.camera_from_board, camera_from_board)
            for each in self._tracked
            if each.camera == camera and each.track.board.number == board.number
        )

    def _count_marker_scale(self) -> None:
        fits = [each.aligned for each in self._tracked if each.aligned.markers > 3]
        total = sum(fit.markers * fit.marker_scale_error for fit in fits)
        self._stats += DetectionStats(aligned=sum(fit.markers for fit in fits), marker_scale_error=total)

    def _edge_sightings(self) -> Sightings:
        """The boards aligned in this frame, as sightings of their pooled edges."""
        if not self._tracked:
            return Sightings.empty()
        frame, fits = self._frame - self._first_frame, [each.aligned for each in self._tracked]
        keys = np.array([(frame, each.camera, each.track.board.number) for each in self._tracked])
        edges = np.concatenate([fit.edges for fit in fits])
        counts, markers = np.array([(len(fit.edges), fit.markers) for fit in fits]).T
        return replace(
            Sightings.unfitted(edges[:, :4], counts, markers, keys),
            normals=edges[:, 4:],
            noise=np.array([fit.noise for fit in fits]),
            scatter=np.array([fit.scatter for fit in fits]),
            camera_from_board=np.array([[fit.camera_from_board] * 2 for fit in fits]),
        )


class SequenceBuilder:
    """Gathers a tracker's sightings, frame by frame, into a `SightingSequence`."""

    def __init__(self, rig: Rig) -> None:
        self.stamps: list[int] = []
        self._cameras = rig.cameras
        self._blocks: list[Sightings] = []
        self._recent: list[Sightings] = []

    def add(self, stamp: int, sightings: Sightings) -> None:
        """Append a frame."""
        self.stamps.append(stamp)
        self._recent.append(sightings)
        if len(self._recent) == _FRAMES_PER_BLOCK:  # many small arrays take far more memory than one
            self._blocks.append(concatenate(self._recent))
            self._recent = []

    def build(self, stats: DetectionStats) -> SightingSequence:
        """The frames so far, with both planar poses of each sighting fitted."""
        lenses, stamps = [camera.lens for camera in self._cameras], np.array(self.stamps, np.int64)
        sightings = concatenate(self._blocks + self._recent).fitted(lenses, guess=True)
        return SightingSequence(self._cameras, stamps, len(stamps), sightings, stats=stats)


class SnapshotSampler:
    """Keeps a few evenly spaced images of boards for the report, without knowing how many will come."""

    def __init__(self) -> None:
        self._kept: list[Snapshot] = []
        self._offered, self._stride = 0, 1

    def offer(self, frame: Frame, sightings: Sightings) -> None:
        """If this frame is due, keep a reduced image from the camera that has the most sightings."""
        if not len(sightings):
            return
        if self._offered % self._stride == 0:
            camera = int(np.bincount(sightings.cameras).argmax())
            factor = 1 / np.ceil(frame.images[camera].shape[1] / _SNAPSHOT_WIDTH_PX)
            small = cv2.resize(frame.images[camera], None, fx=factor, fy=factor, interpolation=cv2.INTER_AREA)
            self._kept.append(Snapshot(int(sightings.frames[0]), camera, small))
            if len(self._kept) == 2 * _SNAPSHOT_COUNT:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._offered += 1

    def chosen(self) -> tuple[Snapshot, ...]:
        """The snapshots for the frames so far."""
        return subsample_snapshots(self._kept)


def subsample_snapshots(snapshots: Sequence[Snapshot]) -> tuple[Snapshot, ...]:
    """As many snapshots as a report shows, evenly spaced."""
    return tuple(snapshots[index] for index in subsample(len(snapshots), _SNAPSHOT_COUNT))
