"""Finds boards with OpenCV's marker detector. It is the costly step, so the tracker calls it sparingly."""

from collections.abc import Sequence

import cv2
import numpy as np

from p365_core.arrays import Floats, Image, Ints
from p365_core.aruco import MarkerDetector
from p365_core.boards.board import BoardSet
from p365_core.lenses.lens import Lens
from p365_gt.grouping import Tally, group_markers
from p365_gt.sightings import Sightings
from p365_gt.tracking.parts import Part, parts_of

# Thresholding windows in pixels. In a video, successive searches take turns with them.
_WINDOWS = (13, 7, 23)
_ALL_WINDOWS = range(3, 34, 6)

Style = tuple[str, int, bool]  # dictionary, border bits, inverted


class Search:
    """For one camera."""

    def __init__(self, lens: Lens, boards: BoardSet) -> None:
        self._lens, self._boards = lens, boards
        self._in_turn, self._at_once = parts_of(lens)
        layouts = [run.layout for run in boards.runs]
        self._styles = sorted(
            {(layout.dictionary, layout.border_bits, layout.inverted) for layout in layouts}
        )
        self._detectors: dict[tuple[Style, range], MarkerDetector] = {}
        self._owed, self._turn, self._round = 0.0, 0, 0
        self.tally = Tally()

    def everywhere(self, image: Image, known: Sequence[Floats], thorough: bool) -> Sightings:
        """Corner sightings in the whole image, outside the `known` outlines (in the camera's frame)."""
        self._round += 1
        return self._search(image, self._at_once, known, _ALL_WINDOWS if thorough else self._window())

    def onwards(self, image: Image, known: Sequence[Floats], share: float) -> Sightings | None:
        """As `everywhere`, in the next `share` of the image; None until that adds up to a part."""
        self._owed += share * len(self._in_turn)
        parts = []
        while self._owed >= 1:
            parts.append(self._in_turn[self._turn])
            self._owed, self._turn = self._owed - 1, (self._turn + 1) % len(self._in_turn)
            self._round += self._turn == 0
        return self._search(image, parts, known, self._window()) if parts else None

    def _window(self) -> range:
        window = _WINDOWS[self._round % len(_WINDOWS)]
        return range(window, window + 1)

    def _search(
        self, image: Image, parts: Sequence[Part], known: Sequence[Floats], windows: range
    ) -> Sightings:
        found = []
        for part in parts:
            pixels = part.cut(image)
            for outline in part.project(np.array(known)) if known else ():
                _paint_out(pixels, outline)
            for style in self._styles:
                numbers, indices, corners = self._detect(pixels, style, windows)
                found.append((numbers, indices, part.to_raw(corners)))
        numbers, indices, corners = (np.concatenate(column) for column in zip(*found, strict=True))
        keep = _first_of_each(numbers, indices, corners)
        if not len(keep):
            return Sightings.empty()
        keys = np.column_stack([np.zeros((len(keep), 2), int), numbers[keep]])
        sightings, tally = group_markers(self._boards, [self._lens], keys, indices[keep], corners[keep])
        self.tally += tally
        return sightings

    def _detect(self, pixels: Image, style: Style, windows: range) -> tuple[Ints, Ints, Floats]:
        dictionary, border_bits, inverted = style
        if (style, windows) not in self._detectors:
            self._detectors[style, windows] = MarkerDetector(dictionary, border_bits, windows)
        ids, corners = self._detectors[style, windows].detect(~pixels if inverted else pixels)
        numbers, indices = self._boards.locate(ids, dictionary)
        listed = numbers >= 0
        return numbers[listed], indices[listed], _sharpen(pixels, corners[listed])


def _paint_out(pixels: Image, outline: Floats) -> None:
    outline = outline[np.isfinite(outline[:, 0])]
    crosses_seam = len(outline) > 2 and np.abs(np.diff(outline[:, 0])).max() > pixels.shape[1] / 2
    if len(outline) > 2 and not crosses_seam:
        cv2.fillPoly(pixels, [outline.clip(-1e4, 1e4).round().astype(np.int32)], 128)


def _sharpen(pixels: Image, corners: Floats) -> Floats:
    """Sub-pixel corners, in a window of about half a cell."""
    sharp = corners.astype(np.float32)
    stop = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 10, 0.02)
    for marker in sharp:
        half = int(np.clip(np.linalg.norm(marker - np.roll(marker, 1, 0), axis=1).min() / 10, 2, 6))
        marker[:] = cv2.cornerSubPix(pixels, marker[:, None].copy(), (half, half), (-1, -1), stop).reshape(
            4, 2
        )
    return sharp.astype(float)


def _first_of_each(numbers: Ints, indices: Ints, corners: Floats) -> Ints:
    """Parts overlap, so a marker can be found twice in the same place."""
    kept: dict[tuple[int, int], list[int]] = {}
    for row in np.flatnonzero(np.isfinite(corners).all((1, 2))).tolist():
        earlier = kept.setdefault((numbers[row], indices[row]), [])
        reach = np.linalg.norm(corners[row, 0] - corners[row, 2]) / 2
        if all(np.abs(corners[row] - corners[other]).max() > reach for other in earlier):
            earlier.append(row)
    return np.array([row for rows in kept.values() for row in rows], int)
