"""Depth from one pair of stereo images, by OpenCV's semi-global matching."""

from __future__ import annotations

import cv2
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

_WIDEST = 960  # px; larger images are matched at this width
_NEAREST = 0.25  # the largest disparity, as a share of the width
_FARTHEST = 0.5  # the smallest disparity, in pixels
_BLOCK = 5
_LEAST_GRADIENT = 4.0  # of a 3x3 Sobel filter; the matcher invents depths for a blank sky


def as_rectified(rig: Rig) -> Rig:
    """The rig that a driver's rectification leaves. Its focal length is a guess, within a few per cent."""
    left, right = rig.cameras[:2]
    focal, (width, height) = (left.lens.focal + right.lens.focal) / 2, left.lens.known_size
    lens = Lens("pinhole", (focal, focal, (width - 1) / 2, (height - 1) / 2), (width, height))
    baseline = np.copysign(np.linalg.norm(right.rig_from_camera[:3, 3]), right.rig_from_camera[0, 3])
    return Rig(
        (Camera(left.name, lens), Camera(right.name, lens, poses.compose(np.eye(3), (baseline, 0, 0))))
    )


class StereoMatcher:
    """Looks through the rig's first two cameras with one pinhole view, whose rows follow the baseline."""

    def __init__(self, rig: Rig) -> None:
        self._cameras = rig.cameras[:2]
        lens, offset = rig.cameras[0].lens, rig.cameras[1].rig_from_camera[:3, 3]
        self._shrink = min(_WIDEST / lens.known_size[0], 1.0)
        self._size = np.maximum(np.rint(np.multiply(lens.known_size, self._shrink)), 1).astype(int)
        self._focal, self._centre = lens.focal * self._shrink, (self._size - 1) / 2
        self._baseline = float(np.linalg.norm(offset))
        across = offset / self._baseline
        down = np.cross([0.0, 0.0, 1.0], across)
        down /= np.linalg.norm(down)
        rig_from_view = np.column_stack([across, down, np.cross(across, down)])
        self._camera_from_view = [c.rig_from_camera[:3, :3].T @ rig_from_view for c in self._cameras]
        self._range = 16 * max(round(_NEAREST * self._size[0] / 16), 1)
        self._maps: dict[tuple[int, float], tuple[Floats, Floats]] = {}

    def parallax(self, left: Floats, right: Floats) -> Floats:
        """The disparity and the difference in row (n, 2) of matching pixels of the given images."""
        seen = []
        for camera, turn, pixels in zip(self._cameras, self._camera_from_view, (left, right), strict=True):
            rays = camera.lens.unproject(pixels) @ turn
            seen.append(self._focal * rays[:, :2] / np.where(rays[:, 2:] > 0.3, rays[:, 2:], np.nan))
        return np.asarray(seen[0] - seen[1])

    def depths(self, left: Image, right: Image, row_offset: float = 0.0) -> Floats:
        """Metres along the first camera's axis of each sure match. `row_offset` is as in `parallax`."""
        (left, left_inside), (right, right_inside) = self._view(0, left, 0), self._view(1, right, row_offset)
        disparities = self._disparities(left, right)
        gradient = cv2.blur(np.abs(cv2.Sobel(left, cv2.CV_32F, 1, 0)), (2 * _BLOCK + 1,) * 2)
        sure = left_inside & (gradient > _LEAST_GRADIENT) & (disparities >= _FARTHEST)
        rows, columns = np.nonzero(sure & (disparities <= np.arange(self._size[0]) - _BLOCK))
        found = disparities[rows, columns]
        inside = right_inside[rows, np.rint(columns - found).astype(int)]
        forward = self._rays(columns, rows) @ self._camera_from_view[0][2]
        return np.asarray((self._focal * self._baseline / found * forward)[inside])

    def _rays(self, columns: Floats, rows: Floats) -> Floats:
        slopes = (np.stack([columns, rows], -1) - self._centre) / self._focal
        return np.concatenate([slopes, np.ones_like(slopes[..., :1])], -1)

    def _view(self, index: int, image: Image, row_offset: float) -> tuple[Image, Floats]:
        """The rectified image, and where the camera saw it."""
        size = np.maximum(np.rint(np.multiply(image.shape[::-1], self._shrink)), 1).astype(int).tolist()
        if (index, row_offset) not in self._maps:
            lens = self._cameras[index].lens.resized((size[0], size[1]))
            columns, rows = np.meshgrid(np.arange(self._size[0]), np.arange(self._size[1]) - row_offset)
            pixels = lens.project(self._rays(columns, rows) @ self._camera_from_view[index].T)
            self._maps[index, row_offset] = np.nan_to_num(pixels).astype(np.float32), lens.in_image(pixels)
        pixels, inside = self._maps[index, row_offset]
        small = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
        return cv2.remap(small, pixels, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE), inside

    def _disparities(self, left: Image, right: Image) -> Floats:
        matcher = cv2.StereoSGBM_create(
            numDisparities=self._range,
            blockSize=_BLOCK,
            P1=8 * _BLOCK**2,
            P2=32 * _BLOCK**2,
            disp12MaxDiff=1,
            uniquenessRatio=10,
            speckleWindowSize=100,
            speckleRange=2,
            mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
        )
        # Unpadded, the matcher skips as many columns as it tries disparities.
        padded = [np.pad(image, ((0, 0), (self._range, 0)), "edge") for image in (left, right)]
        return np.asarray(matcher.compute(*padded)[:, self._range :] / 16)
