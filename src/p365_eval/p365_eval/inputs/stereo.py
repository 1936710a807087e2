"""Depth from one pair of stereo images, by OpenCV's semi-global matching.

MERGED: Depth from a stereo recording, once its images are known to fit their calibration.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import cv2
import numpy as np

from p365_capture.recordings.recording import open_recording
from p365_core.formats.bags.files import is_bag
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_eval.inputs.depth_sample import DepthSample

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


_log = logging.getLogger(__name__)

Pair = tuple[Image, Image]

_MOST_PAIRS = 24
_LEAST_MATCHES = 20
_WORST_ROW_ERROR = 2.5  # px of the matched view, of which the common part is then removed
_CALIBRATE = "Give the stereo pair's calibration with --camera, or another kind of depth."


def stereo_depths(paths: Sequence[Path], rig: Rig | None, topics: Sequence[str] = ()) -> Floats:
    """`paths` are a left and a right recording, or one with both cameras; `topics` choose in a bag."""
    source = ",".join(map(str, paths))
    rig = rig if rig and len(rig.cameras) > 1 else None
    if rig is None and not is_bag(paths[0]):
        cause = "there are no depth images here, and stereo needs a calibration of two cameras"
        raise InputError.at(source, cause, _CALIBRATE)
    rig, frames, length = _two(paths, rig, source) if len(paths) == 2 else _one(paths[0], rig, topics)
    _check_geometry(rig, source)
    pairs = _spread(progress(frames, "Reading stereo images", length))
    matcher, row_offset = _fitting_matcher(rig, pairs, source)
    sample = DepthSample()
    for pair in pairs:
        sample.add(matcher.depths(*pair, row_offset))
    if not len(values := sample.values):
        raise InputError.at(source, "the images match nowhere", "Give another kind of depth.")
    return values


def _one(path: Path, rig: Rig | None, topics: Sequence[str]) -> tuple[Rig, Iterator[Pair], int | None]:
    try:
        recording = open_recording(path, rig, topics)
    except InputError as error:
        if not is_bag(path) or topics:
            raise
        fix = f"Name two calibrated image topics as {path}:LEFT,RIGHT, or give another kind of depth."
        raise InputError.at(path, "this bag has no depth topic, and no clear stereo pair", fix) from error
    if len(recording.rig.cameras) < 2:
        raise InputError.at(
            path, "there is no depth here, and only one camera", "Give another kind of depth."
        )
    images = (frame.images for frame in recording.frames())
    return recording.rig, ((i[0], i[1]) for i in images if 0 in i and 1 in i), recording.length


def _two(paths: Sequence[Path], rig: Rig | None, source: str) -> tuple[Rig, Iterator[Pair], int | None]:
    if rig is None:
        raise InputError.at(source, "stereo needs a calibration of two cameras", _CALIBRATE)
    left, right = (
        open_recording(path, Rig((camera,))) for path, camera in zip(paths, rig.cameras, strict=False)
    )
    sized = (replace(c, lens=r.rig.cameras[0].lens) for c, r in zip(rig.cameras, (left, right), strict=False))

    def pairs() -> Iterator[Pair]:
        with closing(left.frames()) as lefts, closing(right.frames()) as rights:
            for a, b in zip_longest(lefts, rights):
                if a is None or b is None:
                    cause = "left and right have different numbers of images"
                    raise InputError.at(source, cause, "Give recordings whose images go together in order.")
                yield a.images[0], b.images[0]

    return Rig(tuple(sized)), pairs(), left.length


def _check_geometry(rig: Rig, source: str) -> None:
    first_from_second = rig.cameras[1].rig_from_camera
    sideways = np.linalg.norm(first_from_second[:2, 3]) > max(abs(first_from_second[2, 3]), 1e-3)
    if not sideways or first_from_second[2, 2] < 0.8:
        cause = f"{rig.names[0]} and {rig.names[1]} are not side by side, facing one way"
        raise InputError.at(source, cause, _CALIBRATE)


def _spread(frames: Iterator[Pair]) -> list[Pair]:
    """Up to `_MOST_PAIRS`, evenly through a recording of any length."""
    kept: list[Pair] = []
    stride = 1
    for index, pair in enumerate(frames):
        if index % stride == 0:
            kept.append(pair)
        if len(kept) > _MOST_PAIRS:
            kept, stride = kept[::2], 2 * stride
    return kept


def _fitting_matcher(rig: Rig, pairs: Sequence[Pair], source: str) -> tuple[StereoMatcher, float]:
    """Drivers rectify, but their calibrations describe raw images. The rows of matches tell which is so."""
    matches = np.concatenate([np.empty((0, 2, 2)), *map(_match, pairs[:: len(pairs) // 4 + 1])])
    if len(matches) < _LEAST_MATCHES:
        cause = f"only {len(matches)} points are found in both the left and the right images"
        raise InputError.at(
            source, cause, "Check that they were taken together, or give another kind of depth."
        )
    matchers = StereoMatcher(rig), StereoMatcher(as_rectified(rig))
    parallaxes = [matcher.parallax(matches[:, 0], matches[:, 1]) for matcher in matchers]
    errors = [float(np.median(np.nan_to_num(np.abs(p[:, 1]), nan=1e6))) for p in parallaxes]
    best = int(errors[0] > min(1.5 * errors[1] + 0.2, _WORST_ROW_ERROR))
    if errors[best] > _WORST_ROW_ERROR:
        cause = f"the images do not fit the calibration: matching points are {errors[0]:.1f} rows apart"
        raise InputError.at(source, cause, "Check the calibration, and that the left images come first.")
    disparity, row_offset = np.nanmedian(parallaxes[best], axis=0)
    if disparity < 0.5:
        cause = "left and right are swapped" if disparity < -0.5 else "the images show no parallax"
        raise InputError.at(source, cause, "Give the first camera's images, then the second's.")
    if best:
        _log.warning(
            f"{source}: the images are rectified already, but the calibration is of the raw ones. Only its "
            "baseline and focal length are used, so depth may be off by some per cent."
        )
    return matchers[best], float(row_offset)


def _match(pair: Pair) -> Floats:
    """The left and the right pixel (n, 2, 2) of distinct features."""
    detector = cv2.SIFT_create(1500)
    (left, of_left), (right, of_right) = (detector.detectAndCompute(image, None) for image in pair)
    if min(len(left), len(right)) < 2:
        return np.empty((0, 2, 2))
    nearest = cv2.BFMatcher().knnMatch(of_left, of_right, k=2)
    found = [(left[a.queryIdx].pt, right[a.trainIdx].pt) for a, b in nearest if a.distance < 0.7 * b.distance]
    return np.reshape(found, (-1, 2, 2))
