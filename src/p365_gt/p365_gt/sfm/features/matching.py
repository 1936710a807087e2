"""Matches between keyframes: with their neighbours in time, and with loop candidates from image retrieval.

One relative pose of the rig verifies the matches of all views together. Views of one instant have no
baseline, and are never matched.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pycolmap
from scipy.cluster.vq import kmeans, vq

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.terminal import progress
from p365_gt.sfm.features.cache import Arrays
from p365_gt.sfm.features.detectors import FeatureDetector
from p365_gt.sfm.features.keyframes import Keyframes
from p365_gt.sfm.features.panorama import VIEWS, fit_rotation, normalised
from p365_gt.sfm.settings import SETTINGS

_TRAINING_KEYFRAMES, _TRAINING_STRIDE = 30, 8  # the sample of descriptors that k-means sees


@dataclass(frozen=True, eq=False)
class KeyframePair:
    """Two keyframes with verified matches."""

    first: int
    second: int
    matches: Ints  # (m, 2): rows of the two keyframes' features
    second_from_first: Floats  # (4, 4): the rig's motion, whose translation has no scale
    is_loop: bool


def match_keyframes(keyframes: Keyframes, detector: FeatureDetector) -> list[KeyframePair]:
    """Match each keyframe with the neighbours before it, and with its loop candidates."""
    retrieval = _Retrieval(keyframes)
    counts = [len(keyframes[index].features.views) for index in range(len(keyframes))]
    textured = np.flatnonzero(np.array(counts) >= SETTINGS.min_neighbour_features).tolist()
    tolerance = SETTINGS.max_epipolar_error_px / keyframes.panorama.lens.focal

    def match_with_earlier(second: int, neighbours: list[int]) -> Arrays:
        view_pair_counts = dict.fromkeys(retrieval.loop_candidates[second], SETTINGS.loop_view_pairs)
        view_pair_counts |= dict.fromkeys(neighbours, detector.view_pairs)
        arrays: Arrays = {"firsts": []}
        for first, count in view_pair_counts.items():
            view_pairs = retrieval.view_pairs(first, second, count)
            matches = detector.match(keyframes[first].features, keyframes[second].features, view_pairs)
            rays = keyframes.rays(first)[matches[:, 0]], keyframes.rays(second)[matches[:, 1]]
            if verified := verify_matches(*rays, tolerance):
                arrays["firsts"].append(first)
                arrays[f"pose{first}"], inliers = verified
                arrays[f"matches{first}"] = _one_to_one(matches[inliers])
        return arrays

    pairs = []
    for second in progress(range(1, len(keyframes)), "Matching", len(keyframes) - 1):
        stop = bisect_left(textured, second)
        neighbours = textured[max(stop - SETTINGS.neighbours, 0) : stop]
        saved = keyframes.work.cached(
            f"matches/{second:06d}", partial(match_with_earlier, second, neighbours)
        )
        for first in map(int, saved["firsts"]):
            matches, pose = saved[f"matches{first}"], saved[f"pose{first}"]
            pairs.append(KeyframePair(first, second, matches, pose, is_loop=first not in neighbours))
    return pairs


def verify_matches(first: Floats, second: Floats, tolerance: float) -> tuple[Floats, Bools] | None:
    """Verify matched rays (m, 3) by a pure rotation, or else by an essential matrix in RANSAC.

    `tolerance` is the epipolar error in radians. Returns `second_from_first` (4, 4) and the inliers (m,),
    or None if too few matches agree on one motion.
    """
    if len(first) < SETTINGS.min_inliers:
        return None
    rotation, residuals = fit_rotation(first, second)
    inliers = residuals < 2 * tolerance
    if inliers.mean() > SETTINGS.pure_rotation_fraction:
        pose = poses.compose(rotation, [0.0, 0.0, 1.0])
    else:
        options = pycolmap.RANSACOptions(
            max_error=tolerance,
            min_inlier_ratio=SETTINGS.min_inlier_fraction,
            min_num_trials=30,
            max_num_trials=2000,
            random_seed=0,
        )
        if (found := pycolmap.estimate_relative_pose(first, second, options)) is None:
            return None
        pose, inliers = from_rigid3d(found["cam2_from_cam1"]), np.asarray(found["inlier_mask"], bool)
    needed = max(SETTINGS.min_inliers, SETTINGS.min_inlier_fraction * len(first))
    return (pose, inliers) if inliers.sum() >= needed else None


def from_rigid3d(pose: pycolmap.Rigid3d) -> Floats:
    """Return COLMAP's pose as a matrix (4, 4)."""
    return np.vstack([pose.matrix(), [0.0, 0.0, 0.0, 1.0]])


def _one_to_one(matches: Ints) -> Ints:
    """Drop the matches (m, 2) that share a feature with another."""
    for side in range(2):
        matches = matches[np.bincount(matches[:, side])[matches[:, side]] == 1]
    return matches.astype(np.int32)


class _Retrieval:
    """Image retrieval by learned descriptors, or else by VLAD on a vocabulary from the recording itself."""

    def __init__(self, keyframes: Keyframes) -> None:
        self._keyframes = keyframes

    @cached_property
    def loop_candidates(self) -> list[list[int]]:
        """For each keyframe, the most similar of those that are well before it.

        A keyframe's descriptor is the mean of its views', so it does not depend on the heading. The mean
        of all keyframes is subtracted, so that one threshold serves every site and kind of descriptor.
        """
        keyframes, indices = self._keyframes, np.arange(len(self._keyframes))
        means = np.array([self._describe_views(index).mean(0) for index in range(len(keyframes))])
        descriptors = normalised(means - means.mean(0))
        stops = indices - SETTINGS.neighbours
        if keyframes.timed:
            stamps = keyframes.stamps[keyframes.frames]
            by_time = np.searchsorted(stamps, stamps - round(SETTINGS.min_loop_interval_s * SECOND))
            stops = np.minimum(indices - SETTINGS.min_loop_keyframes, by_time)
        candidates = []
        for descriptor, stop in zip(descriptors, stops.clip(0), strict=True):
            similarities = descriptors[:stop] @ descriptor
            best = np.argsort(-similarities)[: SETTINGS.loop_candidates]
            candidates.append(best[similarities[best] > SETTINGS.min_loop_similarity].tolist())
        return candidates

    def view_pairs(self, first: int, second: int, count: int) -> Bools:
        """Return a table (12, 12) of the `count` most similar pairs of views, and each view's best."""
        if count >= VIEWS * VIEWS:
            return np.ones((VIEWS, VIEWS), bool)
        similarities = self._describe_views(first) @ self._describe_views(second).T
        threshold = np.sort(similarities, None)[-count]
        return np.asarray(similarities >= np.minimum(threshold, similarities.max(1, keepdims=True)))

    def _describe_views(self, index: int) -> Floats:
        """Return a unit descriptor (12, d) for each view: the learned one, or intra-normalised VLAD."""
        keyframe = self._keyframes[index]
        if keyframe.global_descriptors.size:
            return keyframe.global_descriptors
        descriptors = normalised(keyframe.features.descriptors).astype(np.float32)
        words = vq(descriptors, self._vocabulary)[0] if len(descriptors) else np.empty(0, int)
        sums = np.zeros((VIEWS, *self._vocabulary.shape), np.float32)
        np.add.at(sums, (keyframe.features.views, words), descriptors - self._vocabulary[words])
        return normalised(normalised(sums).reshape(VIEWS, -1))

    @cached_property
    def _vocabulary(self) -> Floats:
        """Visual words (k, d), by k-means from a fixed start."""
        indices = np.unique(np.linspace(0, len(self._keyframes) - 1, _TRAINING_KEYFRAMES).astype(int))
        descriptors = [self._keyframes[index].features.descriptors[::_TRAINING_STRIDE] for index in indices]
        sample = normalised(np.concatenate(descriptors))
        if len(sample) < SETTINGS.vocabulary_words:
            return np.zeros((1, sample.shape[1]), np.float32)
        start = sample[np.linspace(0, len(sample) - 1, SETTINGS.vocabulary_words).astype(int)]
        return np.asarray(kmeans(sample, start, thresh=1e-4)[0], np.float32)
