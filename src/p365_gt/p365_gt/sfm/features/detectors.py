"""The features of a keyframe's twelve views, and the two kinds of detector with their matchers."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import cv2
import numpy as np
import pycolmap

from p365_core.geometry.arrays import Bools, Floats, Image, Ints
from p365_gt.sfm.features.operator_mask import disc
from p365_gt.sfm.features.panorama import VIEWS, Panorama

_SUPPORT = 16  # px round a mask's extent that SIFT is shown
_MOST_FEATURES = 1000  # a view
_LEAST_CONTRAST = 0.004
_RATIO, _FURTHEST = 0.8, 0.7  # radians between descriptors, as in COLMAP
_PERSON_MARGIN = 0.03  # of a view


@dataclass(frozen=True, eq=False)
class Features:
    """A row per feature, in order of view. `keypoints` and `sizes` are in the view's pixels.

    `cameras` has the lens that saw each, and `blended` says that another had a part in it.
    """

    views: Ints
    keypoints: Floats
    sizes: Floats
    descriptors: Floats
    cameras: Ints
    blended: Bools
    colours: Image

    def of_view(self, view: int) -> Ints:
        return np.arange(*np.searchsorted(self.views, [view, view + 1]))


class Detector(Protocol):
    view_pairs: int  # how many are worth matching between neighbouring keyframes

    def detect(self, images: Sequence[Image], masks: Sequence[Bools]) -> list[tuple[Floats, Floats, Floats]]:
        """For each view, the keypoints, sizes and descriptors where its mask is true."""

    def match(self, first: Features, second: Features, view_pairs: Bools) -> Ints:
        """Pairs (m, 2) of rows, between the views that the table (12, 12) allows."""


class Sift:
    """COLMAP's SIFT, matched by its rule with matrix products, which are far quicker than its CPU matcher."""

    view_pairs = VIEWS * VIEWS

    def __init__(self) -> None:
        self._local = threading.local()

    def detect(self, images: Sequence[Image], masks: Sequence[Bools]) -> list[tuple[Floats, Floats, Floats]]:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, VIEWS)) as threads:
            return list(threads.map(self._detect, images, masks))

    def _detect(self, image: Image, mask: Bools) -> tuple[Floats, Floats, Floats]:
        if not mask.any():
            return np.empty((0, 2)), np.empty(0), np.empty((0, 128), np.uint8)
        left, top, width, height = cv2.boundingRect(mask.astype(np.uint8))
        corner = np.maximum([left - _SUPPORT, top - _SUPPORT], 0)
        part = image[corner[1] : top + height + _SUPPORT, corner[0] : left + width + _SUPPORT]
        found, described = self._extractor().extract_from_uint8_array(cv2.cvtColor(part, cv2.COLOR_RGB2GRAY))
        table = np.asarray(pycolmap.keypoints_to_matrix(found)).reshape(-1, 4)
        keypoints = table[:, :2] + corner - 0.5  # COLMAP's pixel centres are at halves
        kept = _at(mask, keypoints)
        return keypoints[kept], table[kept, 2], np.asarray(described.data).reshape(-1, 128)[kept]

    def _extractor(self) -> Any:
        if not hasattr(self._local, "extractor"):
            sift = {
                "first_octave": 0,
                "max_num_features": _MOST_FEATURES,
                "max_num_orientations": 1,  # a second would count one measurement twice
                "peak_threshold": _LEAST_CONTRAST,
            }
            options = pycolmap.FeatureExtractionOptions(num_threads=1, use_gpu=False, sift=sift)
            self._local.extractor = pycolmap.FeatureExtractor.create(options, pycolmap.Device.cpu)
        return self._local.extractor

    def match(self, first: Features, second: Features, view_pairs: Bools) -> Ints:
        ours, theirs = unit(first.descriptors), unit(second.descriptors)
        partners, two_best = np.zeros(len(ours), int), np.zeros((2, len(ours)), np.float32)
        their_best = np.zeros(len(theirs), np.float32)
        for view in range(VIEWS):
            rows, columns = first.of_view(view), np.flatnonzero(view_pairs[view, second.views])
            if len(rows) and len(columns) > 1:
                alike = ours[rows] @ theirs[columns].T
                their_best[columns] = np.maximum(their_best[columns], alike.max(0))
                best = np.arange(len(rows)), alike.argmax(1)
                partners[rows], two_best[0, rows] = columns[best[1]], alike[best]
                alike[best] = 0
                two_best[1, rows] = alike.max(1)
        nearest, next_nearest = np.arccos(np.minimum(two_best, 1))
        rows = np.flatnonzero((nearest < _RATIO * next_nearest) & (nearest < _FURTHEST))
        rows = rows[two_best[0, rows] >= their_best[partners[rows]]]
        return np.column_stack([rows, partners[rows]])


class Learned:
    """Adapts what `p365_gt.learned.load_features` gives, which works on one pair of views at a time."""

    view_pairs = 4 * VIEWS

    def __init__(self, model: Any) -> None:
        self._model = model

    def detect(self, images: Sequence[Image], masks: Sequence[Bools]) -> list[tuple[Floats, Floats, Floats]]:
        found = map(self._model.extract, images, masks)
        return [(keypoints, np.ones(len(keypoints)), descriptors) for keypoints, descriptors in found]

    def match(self, first: Features, second: Features, view_pairs: Bools) -> Ints:
        matches = [np.empty((0, 2), int)]
        for view, other in np.argwhere(view_pairs).tolist():
            rows, columns = first.of_view(view), second.of_view(other)
            if len(rows) and len(columns):
                found = self._model.match(
                    (first.keypoints[rows], first.descriptors[rows]),
                    (second.keypoints[columns], second.descriptors[columns]),
                )
                matches.append(np.column_stack([rows[found[:, 0]], columns[found[:, 1]]]))
        return np.concatenate(matches)


class Extractor:
    """Finds features in each view's own cell, off the carrier's template and off whom `masker` sees."""

    def __init__(
        self,
        panorama: Panorama,
        hidden: Sequence[Bools],
        detector: Detector,
        masker: Callable[[Image], Bools] | None = None,
    ) -> None:
        self._detector, self._masker = detector, masker
        shares = panorama.shares()
        self._cameras, self._blended = shares.argmax(0), shares.max(0) < 250
        shown = panorama.render({index: 255 * (~mask).astype(np.uint8) for index, mask in enumerate(hidden)})
        self._usable = panorama.cells() & (np.array(shown) > 250)

    def extract(self, images: Sequence[Image], cameras: Sequence[int]) -> Features:
        """From the RGB views of a frame that has these cameras."""
        masks = self._usable & np.isin(self._cameras, cameras)
        if self._masker is not None:
            margin = disc(round(_PERSON_MARGIN * len(images[0])))
            masks &= [cv2.dilate(self._masker(image).astype(np.uint8), margin) == 0 for image in images]
        found = self._detector.detect(images, list(masks))
        keypoints, sizes, descriptors = (np.concatenate(column) for column in zip(*found, strict=True))
        views = np.repeat(np.arange(VIEWS, dtype=np.uint8), [len(each[0]) for each in found])
        looked_up = (
            np.concatenate([_at(plane, each[0]) for plane, each in zip(planes, found, strict=True)])
            for planes in (self._cameras, self._blended, images)
        )
        return Features(
            views, keypoints.astype(np.float32), sizes.astype(np.float32), descriptors, *looked_up
        )


def unit(vectors: Floats) -> Floats:
    vectors = vectors if vectors.dtype.kind == "f" else vectors.astype(np.float32)
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12))


def _at(image: Floats, keypoints: Floats) -> Floats:
    columns, rows = np.rint(keypoints).astype(int).clip(0, len(image) - 1).T
    return np.asarray(image[rows, columns])
