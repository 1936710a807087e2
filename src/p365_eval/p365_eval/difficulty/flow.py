"""How far the picture moves between two frames."""

import cv2
import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Image

_LONGEST_SIDE = 640  # px; larger images are measured at this size
_SHORTEST_SIDE = 64
_EVERY = np.s_[2::4, 2::4]
_WINDOW = (15, 15)
_LEAST_CONTRAST = 0.1  # grey levels; only blank parts are left out, as a stricter choice biases the median
_LEAST_SHARE = 0.01
_LEAST_LIKENESS = 0.5


class FlowMeter:
    """Dense flow (OpenCV's DIS) between each image and the one before, in pixels of those images."""

    def __init__(self, size: tuple[int, int]) -> None:
        shrink = min(_LONGEST_SIDE / max(size), 1.0)
        self._size = [max(round(side * shrink), _SHORTEST_SIDE) for side in size]
        self._scale = np.divide(size, self._size)
        self._pixels = np.dstack(np.meshgrid(*map(np.arange, self._size))).astype(np.float32)
        self._dis = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        self._before: tuple[Image, Floats] | None = None

    def step(self, image: Image) -> Floats:
        """Distances on a grid of textured pixels. None at all where the two images cannot be matched."""
        small = cv2.resize(image, self._size, interpolation=cv2.INTER_AREA)
        detail = _detail(small)
        before, self._before = self._before, (small, detail)
        if before is None:
            return np.empty(0)
        flow = self._dis.calc(before[0], small, None)
        textured = cv2.blur(np.abs(before[1]), _WINDOW)[_EVERY] > _LEAST_CONTRAST
        if not self._explains(flow, before[1], detail, textured):
            return np.empty(0)
        return np.asarray(np.linalg.norm(flow[_EVERY][textured] * self._scale, axis=1))

    def _explains(self, flow: Floats, before: Floats, after: Floats, textured: Bools) -> bool:
        """After a cut, or motion too fast to follow, the flow is noise and must not pass for slow motion."""
        targets = (self._pixels + flow)[_EVERY]
        chosen = textured & ((targets >= 0) & (targets <= np.subtract(self._size, 1))).all(-1)
        if chosen.mean() < _LEAST_SHARE:
            return False
        a, b = before[_EVERY][chosen], cv2.remap(after, targets.copy(), None, cv2.INTER_LINEAR)[chosen]
        return bool(a @ b > _LEAST_LIKENESS * np.linalg.norm(a) * np.linalg.norm(b))


def _detail(image: Image) -> Floats:
    """Without the noise of single pixels, and without the lighting."""
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), 1.0)
    return np.asarray(smooth - cv2.blur(smooth, (7, 7)))
