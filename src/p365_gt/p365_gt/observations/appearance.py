"""How a recording's images look, and what in an image alone explains that it shows no board.

Every frame without a board is measured. A few with boards are too, which tell what is usual for the take.
"""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Image, Ints
from p365_core.sensors.image_quality import Legibility, legibility, thumbnail
from p365_core.sensors.lens import Lens
from p365_gt.observations.sightings import Sightings


class GapCause(IntEnum):
    """Why a frame shows no board. NONE if it shows one, or if there is no image to judge."""

    NONE = 0
    DARK = 1
    BRIGHT = 2
    BLURRED = 3
    COVERED = 4
    TOO_FAR = 5
    OUT_OF_VIEW = 6


@dataclass(frozen=True)
class CauseSettings:
    """A field's unit ends its name; the others are counts or ratios. Brightness runs from 0 to 1."""

    sample_period_frames: int = 30  # of the frames with boards
    thumbnail_px: int = 320
    thumbnails_per_cause: int = 8  # of the longest gaps

    black_brightness: float = 0.02  # five grey levels, in which no scene can be told from a cover
    dark_brightness: float = 0.13  # four stops under mid-grey
    bright_brightness: float = 0.87  # two stops over mid-grey, where white paper has long been clipped
    exposure_ratio: float = 1.17  # half a stop, by which a dark image must also be under the take's usual one
    min_detail: float = 0.03  # a room's edges differ by more; a cover is far too near to be in focus
    min_covered_share: float = 0.35  # of the image, newly plain: most of one lens of a 360 camera
    blur_ratio: float = 1.8  # over the usual width of an edge; a softer scene alone gives up to 1.7
    sure_blur_px: float = 7.0  # a narrower blur must span a marker's cell; a wider one is measured too low
    far_cell_px: float = 3.0  # where a cell is narrowest; smaller ones are not read reliably
    far_margin_rad: float = 0.15  # from the border, which a turn of 250 deg/s covers in a frame at 30 Hz


SETTINGS = CauseSettings()

# What stands for the usual image if no frame has a board. No share of plain cells is unusual beside it.
_SOUND_IMAGE = Legibility(brightness=0.46, detail=0.3, plain_share=1.0, blur=3.0)
_ROUND_MARGIN = 0.15  # of each side of a fisheye image, which leaves the square inside its circle


@dataclass(frozen=True, eq=False)
class Appearance:
    """The m measured `frames` in order, each in one of the `cameras` (m,), and whether it `has_board` (m,).

    `figures` (m, 4) has the fields of `Legibility`. `thumbnails` are JPEGs, by frame.
    """

    frames: Ints = field(default_factory=lambda: np.empty(0, int))
    cameras: Ints = field(default_factory=lambda: np.empty(0, int))
    has_board: Bools = field(default_factory=lambda: np.empty(0, bool))
    figures: Floats = field(default_factory=lambda: np.empty((0, len(Legibility._fields))))
    thumbnails: Mapping[int, bytes] = field(default_factory=dict)

    @classmethod
    def joined(cls, parts: Sequence[tuple[Appearance, int]]) -> Appearance:
        """Of consecutive parts of a recording, each given with the number of its first frame."""
        return cls(
            np.concatenate([part.frames + start for part, start in parts]),
            np.concatenate([part.cameras for part, _ in parts]),
            np.concatenate([part.has_board for part, _ in parts]),
            np.concatenate([part.figures for part, _ in parts]),
            {frame + start: jpeg for part, start in parts for frame, jpeg in part.thumbnails.items()},
        )

    @property
    def columns(self) -> dict[str, Floats]:
        """Each of the `figures` (m,), by its name in `Legibility`."""
        return dict(zip(Legibility._fields, self.figures.T, strict=True))

    def image_causes(self) -> Ints:
        """The `image_cause` (m,) of each measured frame. It is NONE for one with a board."""
        causes, has_board = np.zeros(len(self.frames), int), self.has_board
        for camera in np.unique(self.cameras):
            own = self.cameras == camera
            usual = _usual(self.figures[own & has_board])
            causes[own & ~has_board] = [
                image_cause(Legibility(*row), usual) for row in self.figures[own & ~has_board].tolist()
            ]
        return causes


def _usual(figures: Floats) -> Legibility:
    """The median of those rows (n, 4) that are complete."""
    complete = figures[np.isfinite(figures).all(1)]
    return Legibility(*np.median(complete, axis=0)) if len(complete) else _SOUND_IMAGE


def image_cause(image: Legibility, usual: Legibility) -> GapCause:
    """What is wrong with an image that shows no board, beside the `usual` one that does.

    Dim light keeps the scene's relative contrast, and a cover does not. With a sound image it is OUT_OF_VIEW.
    """
    is_dimmer = image.brightness < usual.brightness / SETTINGS.exposure_ratio
    if image.brightness > max(SETTINGS.bright_brightness, usual.brightness):
        return GapCause.BRIGHT
    if image.brightness < SETTINGS.black_brightness:
        return GapCause.DARK
    if image.detail < SETTINGS.min_detail:
        return GapCause.COVERED
    if is_dimmer and image.brightness < SETTINGS.dark_brightness:
        return GapCause.DARK
    if is_dimmer and image.plain_share > usual.plain_share + SETTINGS.min_covered_share:
        return GapCause.COVERED
    return GapCause.BLURRED if image.blur > SETTINGS.blur_ratio * usual.blur else GapCause.OUT_OF_VIEW


class AppearanceSampler:
    """Measures a recording's frames as they are tracked, in the camera that last saw the most boards.

    `grey_ranges` has each camera's levels of black and white.
    `first` is the number in the recording of the first frame offered. The result counts frames from there.
    """

    def __init__(
        self, lenses: Sequence[Lens], grey_ranges: Sequence[tuple[int, int]], first: int = 0
    ) -> None:
        self._lenses, self._grey_ranges, self._first = lenses, grey_ranges, first
        self._frame, self._camera = -1, 0
        self._rows = array("d")  # of frame, camera, sightings and figures
        self._usual: dict[int, Legibility] = {}  # by camera, the latest with a board
        self._cause, self._run_start = GapCause.NONE, 0
        # By cause and then by the start of a run of frames with it: (frames so far, frame, JPEG).
        self._thumbnails: dict[GapCause, dict[int, tuple[int, int, bytes]]] = defaultdict(dict)

    def follow(self, sightings: Sightings) -> None:
        """Note which camera sees the boards in a frame."""
        if len(sightings) and len(self._lenses) > 1:
            self._camera = int(np.bincount(sightings.cameras).argmax())

    def offer(self, images: Mapping[int, Image], sightings: Sightings) -> None:
        """Take the next frame's images, by camera."""
        self._frame += 1
        self.follow(sightings)
        if len(sightings):
            self._cause = GapCause.NONE
            if (self._first + self._frame) % SETTINGS.sample_period_frames:
                return
        camera = self._camera if self._camera in images else min(images)
        figures = legibility(_lit_part(images[camera], self._lenses[camera]), self._grey_ranges[camera])
        self._rows.extend((self._frame, camera, len(sightings), *figures))
        if len(sightings):
            self._usual[camera] = figures
        else:
            self._keep_thumbnail(images[camera], image_cause(figures, self._usual.get(camera, _SOUND_IMAGE)))

    def _keep_thumbnail(self, image: Image, cause: GapCause) -> None:
        """Keep one from well inside each of the longest runs of a cause, which is only provisional here."""
        if cause != self._cause:
            self._cause, self._run_start = cause, self._frame
        length, kept = self._frame - self._run_start + 1, self._thumbnails[cause]
        if length.bit_count() == 1:
            kept[self._run_start] = length, self._frame, thumbnail(image, SETTINGS.thumbnail_px)
            if len(kept) > SETTINGS.thumbnails_per_cause:
                del kept[min(kept, key=kept.__getitem__)]

    def build(self) -> Appearance:
        """The measurements so far."""
        table = np.array(self._rows).reshape(-1, 3 + len(Legibility._fields))
        frames, cameras, sightings = table[:, :3].astype(int).T
        thumbnails = {frame: jpeg for kept in self._thumbnails.values() for _, frame, jpeg in kept.values()}
        return Appearance(frames, cameras, sightings > 0, table[:, 3:], thumbnails)


def _lit_part(image: Image, lens: Lens) -> Image:
    """A fisheye's black corners and sharp rim stay as they are, whatever happens to the picture."""
    if lens.model in ("pinhole", "rational", "equirect"):
        return image
    top, left = (int(_ROUND_MARGIN * side) for side in image.shape)
    return image[top : image.shape[0] - top, left : image.shape[1] - left]
