"""Which keyframes look alike, and in which of their views.

MERGED: Matches between keyframes, verified for the rig as a whole. Views of one instant are never matched.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pycolmap
from scipy.cluster.vq import kmeans, vq

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.terminal import progress
from p365_gt.sfm.features.cache import Arrays
from p365_gt.sfm.features.detectors import Detector, unit
from p365_gt.sfm.features.keyframes import Keyframes, best_rotation
from p365_gt.sfm.features.panorama import VIEWS

_WORDS, _TRAINING_FRAMES, _TRAINING_STRIDE = 32, 30, 8
_TOP, _FLOOR = 2, 0.03
_LEAST_TIME, _LEAST_KEYFRAMES = 3 * SECOND, 8


class Retrieval:
    """By the keyframes' learned descriptors, or else by VLAD on words from the recording itself."""

    def __init__(self, keyframes: Keyframes) -> None:
        self._keyframes = keyframes
        self._words = None if keyframes[0].appearance.size else _vocabulary(keyframes)

    def of_views(self, index: int) -> Floats:
        keyframe = self._keyframes[index]
        if self._words is None:
            return keyframe.appearance
        descriptors = unit(keyframe.features.descriptors).astype(np.float32)
        words = vq(descriptors, self._words)[0] if len(descriptors) else np.empty(0, int)
        sums = np.zeros((VIEWS, *self._words.shape), np.float32)
        np.add.at(sums, (keyframe.features.views, words), descriptors - self._words[words])
        return unit(unit(sums).reshape(VIEWS, -1))

    def candidates(self, neighbours: int) -> list[list[int]]:
        """For each keyframe, the earlier ones that it may close a loop with.

        A frame's descriptor is the mean of its views', so it does not depend on the heading. What all
        frames share is taken off, so that one floor serves every site and kind of descriptor.
        """
        keyframes = self._keyframes
        means = np.array([self.of_views(index).mean(0) for index in range(len(keyframes))])
        frames, stamps = unit(means - means.mean(0)), keyframes.stamps[keyframes.frames]
        ends = np.arange(len(frames)) - neighbours
        if keyframes.timed:
            ends = np.minimum(
                ends + neighbours - _LEAST_KEYFRAMES, np.searchsorted(stamps, stamps - _LEAST_TIME)
            )
        found = []
        for frame, end in zip(frames, ends.clip(0), strict=True):
            alike = frames[:end] @ frame
            found.append([int(other) for other in np.argsort(-alike)[:_TOP] if alike[other] > _FLOOR])
        return found

    def view_pairs(self, first: int, second: int, count: int) -> Bools:
        """A table (12, 12) of the `count` most alike, and of each view's best."""
        if count >= VIEWS * VIEWS:
            return np.ones((VIEWS, VIEWS), bool)
        alike = self.of_views(first) @ self.of_views(second).T
        return np.asarray((alike >= np.sort(alike, None)[-count]) | (alike == alike.max(1, keepdims=True)))


def _vocabulary(keyframes: Keyframes) -> Floats:
    some = np.unique(np.linspace(0, len(keyframes) - 1, _TRAINING_FRAMES).astype(int))
    sample = unit(np.concatenate([keyframes[k].features.descriptors[::_TRAINING_STRIDE] for k in some]))
    if len(sample) < _WORDS:
        return np.zeros((1, sample.shape[1]), np.float32)
    start = sample[np.linspace(0, len(sample) - 1, _WORDS).astype(int)]
    return np.asarray(kmeans(sample, start, thresh=1e-4)[0], np.float32)


NEIGHBOURS = 3

_LOOP_VIEW_PAIRS = 3 * VIEWS
_EPIPOLAR = 2.0  # px of a view
_LEAST_INLIERS, _LEAST_SHARE = 25, 0.25
_LEAST_FEATURES = 50
_ONLY_TURNED = 0.7  # of the matches


@dataclass(frozen=True, eq=False)
class Pair:
    """`matches` (m, 2) are rows of the two keyframes' features. The pose's translation has no scale."""

    first: int
    second: int
    matches: Ints
    second_from_first: Floats
    is_loop: bool


def match_keyframes(keyframes: Keyframes, detector: Detector) -> list[Pair]:
    """Each with its neighbours, and with the keyframes that look like it."""
    retrieval = cache(lambda: Retrieval(keyframes))
    candidates = cache(lambda: retrieval().candidates(NEIGHBOURS))

    rich = [k for k in range(len(keyframes)) if len(keyframes[k].features.views) >= _LEAST_FEATURES]

    def neighbours(second: int) -> list[int]:
        """A moment of darkness or blur does not use them up."""
        stop = bisect_left(rich, second)
        return rich[max(stop - NEIGHBOURS, 0) : stop]

    def match_back(second: int) -> Arrays:
        counts = dict.fromkeys(candidates()[second], _LOOP_VIEW_PAIRS)
        counts |= dict.fromkeys(neighbours(second), detector.view_pairs)
        arrays: Arrays = {"firsts": []}
        for first, count in counts.items():
            views = retrieval().view_pairs(first, second, count)
            matches = detector.match(keyframes[first].features, keyframes[second].features, views)
            rays = keyframes.rays(first)[matches[:, 0]], keyframes.rays(second)[matches[:, 1]]
            if found := verify(*rays, _EPIPOLAR / keyframes.panorama.lens.focal):
                arrays["firsts"].append(first)
                arrays[f"matches{first}"], arrays[f"pose{first}"] = _one_to_one(matches[found[1]]), found[0]
        return arrays

    pairs = []
    for second in progress(range(1, len(keyframes)), "Matching", len(keyframes) - 1):
        saved = keyframes.work.once(f"matches/{second:06d}", partial(match_back, second))
        for first in map(int, saved["firsts"]):
            is_loop = first not in neighbours(second)
            pairs.append(Pair(first, second, saved[f"matches{first}"], saved[f"pose{first}"], is_loop))
    return pairs


def verify(first: Floats, second: Floats, tolerance: float) -> tuple[Floats, Bools] | None:
    """`second_from_first` and the inliers, if enough matched rays from all views agree on one motion."""
    if len(first) < _LEAST_INLIERS:
        return None
    rotation, misses = best_rotation(first, second)
    if (misses < 2 * tolerance).mean() > _ONLY_TURNED:  # an essential matrix would be arbitrary
        pose, inliers = poses.compose(rotation, [0.0, 0.0, 1.0]), misses < 2 * tolerance
    else:
        options = pycolmap.RANSACOptions(
            max_error=tolerance,
            min_inlier_ratio=_LEAST_SHARE,
            min_num_trials=30,
            max_num_trials=2000,
            random_seed=0,
        )
        if (found := pycolmap.estimate_relative_pose(first, second, options)) is None:
            return None
        pose, inliers = matrix_of(found["cam2_from_cam1"]), np.asarray(found["inlier_mask"], bool)
    return (pose, inliers) if inliers.sum() >= max(_LEAST_INLIERS, _LEAST_SHARE * len(first)) else None


def matrix_of(pose: pycolmap.Rigid3d) -> Floats:
    return np.vstack([pose.matrix(), [0.0, 0.0, 0.0, 1.0]])


def _one_to_one(matches: Ints) -> Ints:
    for side in range(2):
        matches = matches[np.bincount(matches[:, side])[matches[:, side]] == 1]
    return matches.astype(np.int32)
