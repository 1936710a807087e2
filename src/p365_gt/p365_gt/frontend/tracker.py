"""Follows boards from frame to frame, and searches for them only where it must."""

import math
from dataclasses import replace

import numpy as np

from p365_capture.recordings.stream import Frame
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.frontend.alignment import Aligned, align
from p365_gt.frontend.detection import Search, is_wide
from p365_gt.frontend.prediction import Hit, Predictor, Track
from p365_gt.frontend.sampling import slide
from p365_gt.frontend.template import apparent_cells, is_same_place, rim, template_of
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sightings import Sightings, concatenate

_LEAST_CELL = 1.2  # px: below this a bit cannot be read
_SURE_CELL = 3.0  # px: above this a true marker passes the check of its bits
_PHOTO_GAP = 0.3  # s: frames further apart are searched like photos
_VIDEO_STREAK, _ASSUMED_GAP = 4, 1 / 30  # untimed images that track for this many are a video's frames
_WELL_COVERED = 100  # markers in view
# Seconds to search the whole image once. With few boards in view, a new one must be found before they leave.
# A wide lens shows distant boards that are found in only some tries.
_SWEEP_NARROW, _SWEEP_WIDE, _SWEEP_SPARSE = 1.0, 0.6, 0.15
_RETRY_EVERY = 5  # frames, for a board that is in view but keeps failing


class Tracker:
    """Takes a recording's frames in order. One that is not `timed` may be photos or a video's frames.

    `first` is the number of its first frame in the recording. Its sightings count frames from 0.
    """

    def __init__(self, rig: Rig, boards: BoardSet, timed: bool = True, first: int = 0) -> None:
        self._lenses, self._boards = [camera.lens for camera in rig.cameras], boards
        self._searches = [Search(lens, boards) for lens in self._lenses]
        self._sweep = _SWEEP_WIDE if any(map(is_wide, self._lenses)) else _SWEEP_NARROW
        self._predictor = Predictor(rig)
        self._frame, self._zero, self._stamp, self._tally = first - 1, first, math.inf, DetectionStats()
        self._timed, self._last_hits, self._streak, self._is_video = timed, 0, 0, False

    @property
    def tally(self) -> DetectionStats:
        return sum((search.tally for search in self._searches), self._tally)

    def count_afresh(self) -> None:
        """The next frame is frame 0, and the tally starts there. What was learnt stays."""
        self._zero, self._tally = self._frame + 1, DetectionStats()
        for search in self._searches:
            search.tally = DetectionStats()

    def track(self, frame: Frame) -> Sightings:
        """This frame's sightings. Their own poses are only guesses until `Sightings.fitted`."""
        self._frame += 1
        gap = (frame.stamp - self._stamp) / SECOND if frame.stamp > self._stamp else np.inf
        self._stamp = frame.stamp
        self._predictor.advance(frame.stamp)
        hits = self._follow(frame) if gap < _PHOTO_GAP or not self._timed else []
        self._streak = self._streak + 1 if len(hits) > 0.8 * self._last_hits else 0
        if not self._timed and self._streak >= _VIDEO_STREAK:
            gap = _ASSUMED_GAP
        covered = sum(hit.aligned.markers for hit in hits)
        share = gap / (self._sweep if covered >= _WELL_COVERED else _SWEEP_SPARSE) if hits else 1.0
        corners = [
            self._discover(image, camera, hits, share, gap >= _PHOTO_GAP and not self._is_video)
            for camera, image in frame.images.items()
        ]
        self._predictor.finish(frame.stamp, hits)
        self._last_hits, self._is_video = len(hits), self._is_video or gap < _PHOTO_GAP
        fits = [hit.aligned for hit in hits if hit.aligned.markers > 3]
        self._tally += DetectionStats(
            aligned=sum(f.markers for f in fits), swell=sum(f.markers * f.swell for f in fits)
        )
        return concatenate([self._as_sightings(hits), *(found for found in corners if found is not None)])

    def _follow(self, frame: Frame) -> list[Hit]:
        """Align the known boards, the surest first, so that it corrects the prediction for the others."""
        hits: list[Hit] = []
        for cell, camera, track in self._in_view(frame):
            guess = self._predictor.camera_from_world[camera] @ track.world_from_board
            aligned = self._align(frame.images[camera], camera, track, guess, cell)
            if aligned is None or self._is_known(hits, camera, track.board.number, aligned.camera_from_board):
                track.misses += 1
                continue
            track.last_seen, track.misses = self._frame, 0
            hits.append(Hit(track, camera, aligned))
            if len(hits) in (1, 3):
                self._predictor.correct(hits)
        return hits

    def _in_view(self, frame: Frame) -> list[tuple[float, int, Track]]:
        tracks = [
            t
            for t in self._predictor.tracks
            if t.misses < 3 or self._frame % _RETRY_EVERY == t.board.number % _RETRY_EVERY
        ]
        found = []
        for camera in frame.images if tracks else ():
            guesses = self._predictor.camera_from_world[camera] @ np.array(
                [t.world_from_board for t in tracks]
            )
            cells, shares = apparent_cells(self._lenses[camera], [t.board for t in tracks], guesses)
            found += [
                (t.last_seen, cell * share, cell, camera, t)
                for cell, share, t in zip(cells, shares, tracks, strict=True)
                if cell > _LEAST_CELL
            ]
        return [entry[2:] for entry in sorted(found, key=lambda entry: entry[:2], reverse=True)]

    def _align(self, image: Image, camera: int, track: Track, guess: Floats, cell: float) -> Aligned | None:
        lens, template = self._lenses[camera], template_of(track.board)
        aligned = align(image, lens.packed, template, guess)
        if aligned is None and (moved := slide(image, lens, template, guess, cell)) is not None:
            aligned = align(image, lens.packed, template, moved)
        return aligned

    def _discover(
        self, image: Image, camera: int, hits: list[Hit], share: float, thorough: bool
    ) -> Sightings | None:
        """Search `share` of the image and add new boards to `hits`. Returns those that give only corners."""
        known = [
            poses.transform(h.aligned.camera_from_board, rim(h.track.board.layout))
            for h in hits
            if h.camera == camera
        ]
        search = self._searches[camera]
        found = (
            search.everywhere(image, known, thorough) if share >= 1 else search.onwards(image, known, share)
        )
        if not found:
            return None
        found = replace(found, frames=found.frames + self._frame - self._zero, cameras=found.cameras + camera)
        leftover = [i for i in np.argsort(-found.markers) if not self._confirm(image, found, i, hits)]
        return found[np.array([i for i in leftover if self._may_use_corners(found, i)], int)]

    def _confirm(self, image: Image, found: Sightings, index: int, hits: list[Hit]) -> bool:
        """Whether the detected board is, or now becomes, a hit."""
        camera, board = int(found.cameras[index]), self._boards[found.boards[index]]
        guesses = found.camera_from_board[index][np.isfinite(found.costs[index])]
        if self._is_known(hits, camera, board.number, guesses[0]):
            return True
        attempts = (align(image, self._lenses[camera].packed, template_of(board), guess) for guess in guesses)
        aligned = min(filter(None, attempts), key=lambda fit: (-fit.markers, fit.scatter), default=None)
        if aligned is not None and not self._is_known(hits, camera, board.number, aligned.camera_from_board):
            track = self._predictor.adopt(board, camera, aligned, self._frame, lost=not hits)
            track.last_seen, track.misses = self._frame, 0
            hits.append(Hit(track, camera, aligned))
        return aligned is not None

    def _may_use_corners(self, found: Sightings, index: int) -> bool:
        """Clutter often reads as one marker. So it takes two, or a tag too small to check its bits."""
        board, lens = self._boards[found.boards[index]], self._lenses[found.cameras[index]]
        if board.layout.marker_count > 1:
            return bool(found.markers[index] > 1)
        return bool(apparent_cells(lens, [board], found.camera_from_board[index, :1])[0][0] < _SURE_CELL)

    def _is_known(self, hits: list[Hit], camera: int, number: int, camera_from_board: Floats) -> bool:
        same = (hit for hit in hits if hit.camera == camera and hit.track.board.number == number)
        return any(
            is_same_place(h.track.board.layout, h.aligned.camera_from_board, camera_from_board) for h in same
        )

    def _as_sightings(self, hits: list[Hit]) -> Sightings:
        if not hits:
            return Sightings.empty()
        fits = [hit.aligned for hit in hits]
        edges, keys = (
            np.concatenate([fit.edges for fit in fits]),
            [(self._frame - self._zero, h.camera, h.track.board.number) for h in hits],
        )
        counts, markers = np.array([(len(fit.edges), fit.markers) for fit in fits]).T
        return replace(
            Sightings.unfitted(edges[:, :4], counts, markers, np.array(keys)),
            normals=edges[:, 4:],
            noise=np.array([fit.noise for fit in fits]),
            scatter=np.array([fit.scatter for fit in fits]),
            camera_from_board=np.array([[fit.camera_from_board] * 2 for fit in fits]),
        )
