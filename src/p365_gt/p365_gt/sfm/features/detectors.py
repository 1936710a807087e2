"""Feature extraction on a keyframe's twelve views, by SIFT or a learned model, and descriptor matching."""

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
from p365_gt.sfm.features.panorama import VIEWS, Panorama, normalised
from p365_gt.sfm.settings import SETTINGS

ViewFeatures = tuple[Floats, Floats, Floats]  # keypoints (n, 2), sizes (n,) and descriptors (n, d)

_SIFT_SUPPORT_PX = 16  # how far round a mask's bounding box the descriptors reach
_UNBLENDED = 250  # a blend weight, out of 255


@dataclass(frozen=True, eq=False)
class Features:
    """A keyframe's features, one a row, in order of view."""

    views: Ints
    keypoints: Floats  # (n, 2), in the view's pixels
    sizes: Floats  # the detection scale, in the view's pixels
    descriptors: Floats
    cameras: Ints  # the camera with most weight at the keypoint
    blended: Bools  # whether another camera has weight there too
    colours: Image  # (n, 3), RGB

    @property
    def view_starts(self) -> Ints:
        """The first row (12,) of each view."""
        return np.searchsorted(self.views, range(VIEWS))

    def of_view(self, view: int) -> Ints:
        """Return the rows of one view's features."""
        return np.arange(*np.searchsorted(self.views, [view, view + 1]))


class FeatureDetector(Protocol):
    """A kind of local feature, with its matcher."""

    view_pairs: int  # how many of the 144 are worth matching between neighbouring keyframes

    def detect(self, images: Sequence[Image], masks: Sequence[Bools]) -> list[ViewFeatures]:
        """Detect and describe features in each RGB view, where its mask is true."""

    def match(self, first: Features, second: Features, view_pairs: Bools) -> Ints:
        """Return matching rows (m, 2), between the views that the table (12, 12) allows."""


class SiftDetector:
    """COLMAP's SIFT. Matching follows its rule with matrix products, which beat its CPU matcher by far."""

    view_pairs = VIEWS * VIEWS

    def __init__(self) -> None:
        self._local = threading.local()

    def detect(self, images: Sequence[Image], masks: Sequence[Bools]) -> list[ViewFeatures]:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, VIEWS)) as threads:
            return list(threads.map(self._detect, images, masks))

    def _detect(self, image: Image, mask: Bools) -> ViewFeatures:
        if not mask.any():
            return np.empty((0, 2)), np.empty(0), np.empty((0, 128), np.uint8)
        left, top, width, height = cv2.boundingRect(mask.astype(np.uint8))
        corner = np.maximum([left - _SIFT_SUPPORT_PX, top - _SIFT_SUPPORT_PX], 0)
        crop = image[corner[1] : top + height + _SIFT_SUPPORT_PX, corner[0] : left + width + _SIFT_SUPPORT_PX]
        found, described = self._extractor().extract_from_uint8_array(cv2.cvtColor(crop, cv2.COLOR_RGB2GRAY))
        table = np.asarray(pycolmap.keypoints_to_matrix(found)).reshape(-1, 4)
        keypoints = table[:, :2] + corner - 0.5  # COLMAP's pixel centres are at halves
        kept = _sample(mask, keypoints)
        return keypoints[kept], table[kept, 2], np.asarray(described.data).reshape(-1, 128)[kept]

    def _extractor(self) -> Any:
        if not hasattr(self._local, "extractor"):
            sift = {
                "first_octave": 0,
                "max_num_features": SETTINGS.max_features_per_view,
                "max_num_orientations": 1,  # a second would count one measurement twice
                "peak_threshold": SETTINGS.min_sift_contrast,
            }
            options = pycolmap.FeatureExtractionOptions(num_threads=1, use_gpu=False, sift=sift)
            self._local.extractor = pycolmap.FeatureExtractor.create(options, pycolmap.Device.cpu)
        return self._local.extractor

    def match(self, first: Features, second: Features, view_pairs: Bools) -> Ints:
        """Return the mutual nearest neighbours (m, 2) that pass Lowe's ratio test."""
        queries, targets = normalised(first.descriptors), normalised(second.descriptors)
        nearest = np.zeros(len(queries), int)
        best, second_best = np.zeros((2, len(queries)), np.float32)
        best_of_target = np.zeros(len(targets), np.float32)
        for view in range(VIEWS):
            rows, columns = first.of_view(view), np.flatnonzero(view_pairs[view, second.views])
            if len(rows) and len(columns) > 1:
                cosines = queries[rows] @ targets[columns].T
                best_of_target[columns] = np.maximum(best_of_target[columns], cosines.max(0))
                peaks = np.arange(len(rows)), cosines.argmax(1)
                nearest[rows], best[rows] = columns[peaks[1]], cosines[peaks]
                cosines[peaks] = 0
                second_best[rows] = cosines.max(1)
        angles, second_angles = np.arccos(np.minimum([best, second_best], 1))
        limits = np.minimum(SETTINGS.max_descriptor_ratio * second_angles, SETTINGS.max_descriptor_angle_rad)
        rows = np.flatnonzero(angles < limits)
        rows = rows[best[rows] >= best_of_target[nearest[rows]]]
        return np.column_stack([rows, nearest[rows]])


class LearnedDetector:
    """Adapts the model from `learned.load_features`, which matches one pair of views at a time."""

    view_pairs = 4 * VIEWS

    def __init__(self, model: Any) -> None:
        self._model = model

    def detect(self, images: Sequence[Image], masks: Sequence[Bools]) -> list[ViewFeatures]:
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


class FeatureExtractor:
    """Runs a detector in each view's Voronoi cell, off the operator and off any people in the view."""

    def __init__(
        self,
        panorama: Panorama,
        operator_masks: Sequence[Bools],
        detector: FeatureDetector,
        mask_people: Callable[[Image], Bools] | None = None,
    ) -> None:
        self._detector, self._mask_people = detector, mask_people
        weights = panorama.blend_weights()
        self._cameras, self._blended = weights.argmax(0), weights.max(0) < _UNBLENDED
        unmasked = {index: 255 * (~mask).astype(np.uint8) for index, mask in enumerate(operator_masks)}
        self._usable = panorama.voronoi_cells() & (np.array(panorama.render(unmasked)) > _UNBLENDED)

    def extract(self, images: Sequence[Image], cameras: Sequence[int]) -> Features:
        """Extract the features of a frame's twelve RGB views. `cameras` are those that the frame has."""
        masks = self._usable & np.isin(self._cameras, cameras)
        if self._mask_people is not None:
            margin = disc(round(SETTINGS.person_margin * len(images[0])))
            masks &= [cv2.dilate(self._mask_people(image).astype(np.uint8), margin) == 0 for image in images]
        keypoints, sizes, descriptors = zip(*self._detector.detect(images, list(masks)), strict=True)

        def at_keypoints(planes: Any) -> Any:
            return np.concatenate(list(map(_sample, planes, keypoints)))

        return Features(
            views=np.repeat(np.arange(VIEWS, dtype=np.uint8), list(map(len, keypoints))),
            keypoints=np.concatenate(keypoints).astype(np.float32),
            sizes=np.concatenate(sizes).astype(np.float32),
            descriptors=np.concatenate(descriptors),
            cameras=at_keypoints(self._cameras),
            blended=at_keypoints(self._blended),
            colours=at_keypoints(images),
        )


def _sample(image: Floats, keypoints: Floats) -> Floats:
    """Return a square image's values at the pixels nearest to keypoints (n, 2)."""
    columns, rows = np.rint(keypoints).astype(int).clip(0, len(image) - 1).T
    return np.asarray(image[rows, columns])
