"""Which keyframes look alike, and in which of their views."""

import numpy as np
from scipy.cluster.vq import kmeans, vq

from p365_core.arrays import Bools, Floats
from p365_core.stamps import SECOND
from p365_gt.sfm.features import unit
from p365_gt.sfm.keyframes import Keyframes
from p365_gt.sfm.panorama import VIEWS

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
