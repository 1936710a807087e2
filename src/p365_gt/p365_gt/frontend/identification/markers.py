"""Reading markers of unknown style in a sample of a recording's images, without a lens."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cache
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from p365_capture.recordings.feeds import find_stream
from p365_capture.recordings.recording import open_streams
from p365_capture.recordings.stream import NEVER, Stream
from p365_core.geometry.arrays import Bools, Floats, Image, Ints, subsample
from p365_core.targets import aruco
from p365_gt.frontend.identification.settings import SETTINGS
from p365_gt.frontend.settings import FRONTEND

_UNIT_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], np.float32)
_WINDOWS = range(7, 40, 16)  # pixels, for adaptive thresholding


class Style(NamedTuple):
    """How markers look in the images."""

    dictionary: str
    border_bits: int = 1
    inverted: bool = False
    mirrored: bool = False

    @property
    def is_certain(self) -> bool:
        """Whether the dictionary's codes are too long to be read by chance."""
        return aruco.marker_bits(self.dictionary, 0).size >= SETTINGS.min_certain_bits

    def plain(self, image: Image) -> Image:
        """The image with such markers black on white, and the right way round."""
        image = cv2.flip(image, 1) if self.mirrored else image
        return ~image if self.inverted else image


class Markers(NamedTuple):
    """The markers of one image: `ids` (n,) and `corners` (n, 4, 2) in pixels, in OpenCV's order."""

    ids: Ints
    corners: Floats


def sample_images(path: Path, use: Sequence[str], count: int) -> Iterator[Image]:
    """Up to about `count` grey images with square pixels, spread over the recording and its cameras.

    Names in `use` that are no stream's are a calibration's, and choose nothing here.
    """
    streams = open_streams(path)
    streams = [stream for name in use if (stream := find_stream(streams, name))] or streams
    for stream in streams:
        size = np.array(stream.layout.square_size)
        size = (size // np.ceil(size.max() / SETTINGS.max_side_px)).astype(int).clip(1)
        for image in _spread_images(stream, -(-count // len(streams))):
            yield cv2.resize(image, tuple(size.tolist()), interpolation=cv2.INTER_AREA)


def _spread_images(stream: Stream, count: int) -> Iterator[Image]:
    """By seeking where that saves work. A stream of unknown length gives one image in a second or so."""
    length = stream.length or round(count / FRONTEND.assumed_period_s)
    stride = -(-length // count)
    if stride < SETTINGS.min_seek_frames or stream.stamp_of(0) is None:
        with closing(stream.read(False)) as images:
            yield from (image for _, image in islice(images, stride // 2, length, stride))
        return
    for index in subsample(length, count).tolist():
        if (stamp := stream.stamp_of(index)) != NEVER:
            with closing(stream.read(False, stamp)) as images:
                yield from (image for _, image in islice(images, 1))


def read_markers(image: Image, style: Style) -> Markers:
    """The markers of one style. Of an id that shows twice, one is kept."""
    plain = style.plain(image)
    detectors = (aruco.MarkerDetector(*style[:2], _WINDOWS, grey) for grey in FRONTEND.thresholds_grey)
    ids, corners = map(np.concatenate, zip(*(detector.detect(plain) for detector in detectors), strict=True))
    ids, rows = np.unique(ids, return_index=True)
    return Markers(ids, corners[rows])


def likely_styles(images: Sequence[Image]) -> list[Style]:
    """The styles in which many of the images' quadrilaterals read as markers without an error, best first.

    Each is read as every style at once, which is far cheaper than a search for each.
    """
    votes: Counter[Style] = Counter()
    for image, inverted in product(images, (False, True)):
        plain = ~image if inverted else image
        quads = [aruco.find_quadrilaterals(plain, _WINDOWS, grey) for grey in FRONTEND.thresholds_grey]
        homographies = np.array([homography(quad) for quad in np.concatenate(quads)]).reshape(-1, 3, 3)
        for name, border in product(aruco.largest_dictionaries(), range(1, SETTINGS.max_border_bits + 1)):
            bits = _inner_bits(plain, homographies, len(aruco.marker_bits(name, 0)), border)
            for mirrored, codes in ((False, bits), (True, bits.swapaxes(1, 2))):
                ids = {_ids_by_code(name).get(code.tobytes()) for code in codes} - {None}
                votes[Style(name, border, inverted, mirrored)] += len(ids)
    ranked = (+votes).most_common()
    best_certain = next((style for style, _ in ranked if style.is_certain), None)
    return [
        style for style, n in ranked if n >= SETTINGS.min_vote_share * ranked[0][1] or style == best_certain
    ]


def homography(corners: Floats) -> Floats:
    """The map (3, 3) from the unit square to a marker's `corners` (4, 2)."""
    return np.asarray(cv2.getPerspectiveTransform(_UNIT_SQUARE, corners.astype(np.float32)))


@cache
def _ids_by_code(dictionary: str) -> dict[bytes, int]:
    markers = [aruco.marker_bits(dictionary, marker) for marker in range(aruco.dictionary_size(dictionary))]
    return {np.rot90(bits, turns).tobytes(): n for n, bits in enumerate(markers) for turns in range(4)}


def _inner_bits(image: Image, homographies: Floats, size: int, border: int) -> Bools:
    """The data cells (m, size, size) of those quadrilaterals (n, 3, 3) that have a black border."""
    side = size + 2 * border
    centres = (np.arange(side) + 0.5) / side
    points = np.stack([*np.meshgrid(centres, centres), np.ones((side, side))], -1).reshape(-1, 3)
    mapped = points @ homographies.swapaxes(1, 2)
    pixels = np.nan_to_num(mapped[..., :2] / mapped[..., 2:]).round().clip(0, np.array(image.shape[::-1]) - 1)
    cells = image[pixels[..., 1].astype(int), pixels[..., 0].astype(int)].reshape(-1, side, side)
    black, white = cells.min((1, 2)).astype(float), cells.max((1, 2)).astype(float)
    bits = cells > ((black + white) / 2)[:, None, None]
    inner = bits[:, border:-border, border:-border]
    has_black_border = bits.sum((1, 2)) == inner.sum((1, 2))
    return np.asarray(inner[has_black_border & (white - black > SETTINGS.min_contrast)])


def aligned(image: Image, style: Style, markers: Markers) -> Markers:
    """The markers whose whole pattern matches the image, with their corners where it matches best.

    Light and ink move a marker's outline, and so its size, by percents. Its inner edges face both ways.
    """
    plain = style.plain(image)
    found = [
        (marker, _align(plain, style, marker, corners)) for marker, corners in zip(*markers, strict=True)
    ]
    kept = {int(marker): corners for marker, corners in found if corners is not None}
    return Markers(np.array(list(kept), int), np.array(list(kept.values())).reshape(-1, 4, 2))


def without_specks(views: Sequence[Markers], style: Style) -> list[Markers]:
    """Without the ids that are never seen large enough to tell them from clutter."""
    if style.is_certain:
        return list(views)
    cells = len(aruco.marker_bits(style.dictionary, 0)) + 2 * style.border_bits
    large = [
        marker
        for view in views
        for marker, corners in zip(*view, strict=True)
        if cv2.contourArea(corners.astype(np.float32)) > (cells * SETTINGS.min_lone_cell_px) ** 2
    ]
    kept = [np.isin(view.ids, large) for view in views]
    return [Markers(view.ids[rows], view.corners[rows]) for view, rows in zip(views, kept, strict=True)]


def _align(image: Image, style: Style, marker: int, corners: Floats) -> Floats | None:
    """Align by OpenCV's enhanced correlation coefficient, in a patch with a margin of one cell."""
    cell, cells = SETTINGS.cell_px, np.pad(aruco.marker_bits(style.dictionary, marker), style.border_bits)
    side = cell * len(cells)
    template = np.pad(np.kron(cells, np.ones((cell, cell), np.float32)), cell // 2, constant_values=1)
    unit_from_patch = np.array([[1, 0, 0.5 - cell], [0, 1, 0.5 - cell], [0, 0, side]])
    image_from_patch = homography(corners) @ unit_from_patch
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    patch = cv2.warpPerspective(image, image_from_patch, (side + 2 * cell,) * 2, flags=flags).astype(
        np.float32
    )
    start = np.array([[1, 0, cell // 2], [0, 1, cell // 2], [0, 0, 1]], np.float32)
    stop = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 15, 1e-4)
    try:
        correlation, patch_from_template = cv2.findTransformECC(
            template, patch, start, cv2.MOTION_HOMOGRAPHY, stop, None, cell + 1
        )
    except cv2.error:  # the correlation fell
        return None
    if correlation < SETTINGS.min_correlation:
        return None
    matched = cv2.warpPerspective(patch, patch_from_template, template.shape, flags=flags)
    outline = side * (_UNIT_SQUARE - 0.5) * _true_scale(template, matched) + (len(template) - 1) / 2
    return np.asarray(cv2.perspectiveTransform(outline[None], image_from_patch @ patch_from_template)[0])


def _true_scale(template: Floats, matched: Floats) -> float:
    """The pattern's size in the `matched` image over the template's, without the growth of white into black.

    That growth shrinks the best match. It is fitted together with the scale, the blur and the contrast.
    """
    sigma = SETTINGS.cell_px // 4
    model, image = (cv2.GaussianBlur(each, None, sigma) for each in (template, matched))
    down, across = np.gradient(model)
    y, x = np.indices(model.shape) - (len(model) - 1) / 2
    blur = cv2.Laplacian(model, -1)
    terms = [model, -x * across - y * down, np.hypot(across, down), blur, np.ones_like(model), across, down]
    inner = np.s_[..., sigma:-sigma, sigma:-sigma]
    design = np.array(terms)[inner].reshape(len(terms), -1)
    contrast, stretch, *_ = np.linalg.lstsq(design.T, image[inner].ravel(), rcond=None)[0]
    return float(1 + stretch / contrast)
