"""Depth from a stereo recording, by OpenCV's semi-global block matching.

SIFT matches first check that the images fit their calibration, and find out whether a driver has rectified
them already. A few pairs from across the recording are then rectified and matched densely.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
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
from p365_core.runtime.warnings import warn
from p365_core.sensors.lens import centred_lens
from p365_core.sensors.rig import Camera, Rig
from p365_eval.inputs.depth_sample import DepthSample

ImagePair = tuple[Image, Image]

_CALIBRATE = "Give the stereo pair's calibration with --camera, or another kind of depth."


@dataclass(frozen=True)
class StereoSettings:
    """Thresholds for stereo matching. Pixels are those of the rectified images that are matched."""

    # So many pairs are matched, at no more than this width, with blocks of this side.
    max_pairs: int = 24
    max_width_px: int = 960
    block_px: int = 5
    # The range of disparities; the largest is a share of the width.
    min_disparity_px: float = 0.5
    max_disparity_share: float = 0.25
    # The mean response of a 3x3 Sobel filter round a pixel. The matcher invents depths for a blank sky.
    min_gradient: float = 4.0
    # The cameras must be this far apart sideways, and the cosine between their axes at least this.
    min_baseline_m: float = 1e-3
    min_axis_cosine: float = 0.8
    # The calibration is checked on SIFT matches that pass Lowe's ratio test, and whose rays have this cosine
    # with the rectified axis.
    min_matches: int = 20
    max_match_ratio: float = 0.7
    min_ray_cosine: float = 0.3
    # The median difference in row between matches. Its common part is removed before dense matching.
    max_row_error_px: float = 2.5
    # The calibration is used as given unless its row error exceeds that of taking the images as rectified
    # by this factor and margin.
    raw_error_ratio: float = 1.5
    raw_error_margin_px: float = 0.2


SETTINGS = StereoSettings()


def stereo_depths(paths: Sequence[Path], rig: Rig | None, topics: Sequence[str] = ()) -> Floats:
    """A sample (n,) of depths in metres, along the left camera's axis.

    `paths` are a left and a right recording, or one recording of both cameras. `topics` choose in a bag.
    """
    source = ",".join(map(str, paths))
    rig = rig if rig and len(rig.cameras) > 1 else None
    if rig is None and not is_bag(paths[0]):
        cause = "there are no depth images here, and stereo needs a calibration of two cameras"
        raise InputError.at(source, cause, _CALIBRATE)
    rig, frames, length = (
        _open_two(paths, rig, source) if len(paths) == 2 else _open_one(paths[0], rig, topics)
    )
    _check_geometry(rig, source)
    pairs = _subsample_pairs(progress(frames, "Reading stereo images", length))
    matcher, row_offset = _choose_matcher(rig, pairs, source)
    sample = DepthSample()
    for pair in pairs:
        sample.add(matcher.depths(*pair, row_offset))
    if not len(values := sample.values):
        raise InputError.at(source, "the images match nowhere", "Give another kind of depth.")
    return values


class StereoMatcher:
    """Rectifies and matches a rig's first two cameras, in a pinhole view whose rows follow the baseline."""

    def __init__(self, rig: Rig) -> None:
        self._cameras = rig.cameras[:2]
        lens, offset = rig.cameras[0].lens, rig.cameras[1].rig_from_camera[:3, 3]
        self._scale = min(SETTINGS.max_width_px / lens.known_size[0], 1.0)
        self._size = np.maximum(np.rint(np.multiply(lens.known_size, self._scale)), 1).astype(int)
        self._focal, self._centre = lens.focal * self._scale, (self._size - 1) / 2
        self._baseline = float(np.linalg.norm(offset))
        across = offset / self._baseline
        down = np.cross([0.0, 0.0, 1.0], across)
        down /= np.linalg.norm(down)
        rig_from_view = np.column_stack([across, down, np.cross(across, down)])
        self._camera_from_view = [c.rig_from_camera[:3, :3].T @ rig_from_view for c in self._cameras]
        self._disparity_count = 16 * max(round(SETTINGS.max_disparity_share * self._size[0] / 16), 1)
        self._maps: dict[tuple[int, float], tuple[Floats, Floats]] = {}

    def parallax(self, left: Floats, right: Floats) -> Floats:
        """The disparity and the difference in row (n, 2), after rectification, of raw pixels (n, 2)."""
        rectified = []
        for camera, rotation, pixels in zip(
            self._cameras, self._camera_from_view, (left, right), strict=True
        ):
            rays = camera.lens.unproject(pixels) @ rotation
            in_front = rays[:, 2:] > SETTINGS.min_ray_cosine
            rectified.append(self._focal * rays[:, :2] / np.where(in_front, rays[:, 2:], np.nan))
        return np.asarray(rectified[0] - rectified[1])

    def depths(self, left: Image, right: Image, row_offset: float = 0.0) -> Floats:
        """The depths (n,) of the reliable matches, in metres along the first camera's axis.

        `row_offset` is the common difference in row that `parallax` shows, and is removed.
        """
        left, left_inside = self._rectify(0, left, 0)
        right, right_inside = self._rectify(1, right, row_offset)
        disparities = self._disparities(left, right)
        gradient = cv2.blur(np.abs(cv2.Sobel(left, cv2.CV_32F, 1, 0)), (2 * SETTINGS.block_px + 1,) * 2)
        textured = gradient > SETTINGS.min_gradient
        reliable = left_inside & textured & (disparities >= SETTINGS.min_disparity_px)
        rows, columns = np.nonzero(reliable & (disparities <= np.arange(self._size[0]) - SETTINGS.block_px))
        found = disparities[rows, columns]
        inside = right_inside[rows, np.rint(columns - found).astype(int)]
        forward = self._rays(columns, rows) @ self._camera_from_view[0][2]
        return np.asarray((self._focal * self._baseline / found * forward)[inside])

    def _rays(self, columns: Floats, rows: Floats) -> Floats:
        slopes = (np.stack([columns, rows], -1) - self._centre) / self._focal
        return np.concatenate([slopes, np.ones_like(slopes[..., :1])], -1)

    def _rectify(self, index: int, image: Image, row_offset: float) -> tuple[Image, Floats]:
        """The rectified image, and the mask of its pixels that lie inside the raw one."""
        size = np.maximum(np.rint(np.multiply(image.shape[::-1], self._scale)), 1).astype(int).tolist()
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
            numDisparities=self._disparity_count,
            blockSize=SETTINGS.block_px,
            P1=8 * SETTINGS.block_px**2,
            P2=32 * SETTINGS.block_px**2,
            disp12MaxDiff=1,
            uniquenessRatio=10,
            speckleWindowSize=100,
            speckleRange=2,
            mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
        )
        # Unpadded, the matcher skips as many columns as it tries disparities.
        padded = [np.pad(image, ((0, 0), (self._disparity_count, 0)), "edge") for image in (left, right)]
        return np.asarray(matcher.compute(*padded)[:, self._disparity_count :] / 16)


def _open_one(
    path: Path, rig: Rig | None, topics: Sequence[str]
) -> tuple[Rig, Iterator[ImagePair], int | None]:
    """The rig, the image pairs and their declared number, from one recording of both cameras."""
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


def _open_two(
    paths: Sequence[Path], rig: Rig | None, source: str
) -> tuple[Rig, Iterator[ImagePair], int | None]:
    """The same from a left and a right recording, whose images pair in order."""
    if rig is None:
        raise InputError.at(source, "stereo needs a calibration of two cameras", _CALIBRATE)
    left, right = (
        open_recording(path, Rig((camera,))) for path, camera in zip(paths, rig.cameras, strict=False)
    )
    sized = (replace(c, lens=r.rig.cameras[0].lens) for c, r in zip(rig.cameras, (left, right), strict=False))

    def pairs() -> Iterator[ImagePair]:
        with closing(left.frames()) as lefts, closing(right.frames()) as rights:
            for a, b in zip_longest(lefts, rights):
                if a is None or b is None:
                    cause = "left and right have different numbers of images"
                    raise InputError.at(source, cause, "Give recordings whose images go together in order.")
                yield a.images[0], b.images[0]

    return Rig(tuple(sized)), pairs(), left.length


def _check_geometry(rig: Rig, source: str) -> None:
    first_from_second = rig.cameras[1].rig_from_camera
    offset = first_from_second[:3, 3]
    sideways = np.linalg.norm(offset[:2]) > max(abs(offset[2]), SETTINGS.min_baseline_m)
    if not sideways or first_from_second[2, 2] < SETTINGS.min_axis_cosine:
        cause = f"{rig.names[0]} and {rig.names[1]} are not side by side, facing one way"
        raise InputError.at(source, cause, _CALIBRATE)


def _subsample_pairs(frames: Iterator[ImagePair]) -> list[ImagePair]:
    """Up to `max_pairs` pairs, evenly through a recording of unknown length."""
    kept: list[ImagePair] = []
    stride = 1
    for index, pair in enumerate(frames):
        if index % stride == 0:
            kept.append(pair)
        if len(kept) > SETTINGS.max_pairs:
            kept, stride = kept[::2], 2 * stride
    return kept


def _choose_matcher(rig: Rig, pairs: Sequence[ImagePair], source: str) -> tuple[StereoMatcher, float]:
    """The matcher under which feature matches share their rows, and the row offset that remains.

    Drivers rectify, but their calibrations describe the raw images, so both possibilities are tried.
    """
    matches = np.concatenate([np.empty((0, 2, 2)), *map(_sift_matches, pairs[:: len(pairs) // 4 + 1])])
    if len(matches) < SETTINGS.min_matches:
        cause = f"only {len(matches)} points are found in both the left and the right images"
        raise InputError.at(
            source, cause, "Check that they were taken together, or give another kind of depth."
        )
    matchers = StereoMatcher(rig), StereoMatcher(_as_rectified(rig))
    parallaxes = [matcher.parallax(matches[:, 0], matches[:, 1]) for matcher in matchers]
    errors = [float(np.median(np.nan_to_num(np.abs(p[:, 1]), nan=1e6))) for p in parallaxes]
    allowed = SETTINGS.raw_error_ratio * errors[1] + SETTINGS.raw_error_margin_px
    best = int(errors[0] > min(allowed, SETTINGS.max_row_error_px))
    if errors[best] > SETTINGS.max_row_error_px:
        cause = f"the images do not fit the calibration: matching points are {errors[0]:.1f} rows apart"
        raise InputError.at(source, cause, "Check the calibration, and that the left images come first.")
    disparity, row_offset = np.nanmedian(parallaxes[best], axis=0)
    if disparity < SETTINGS.min_disparity_px:
        swapped = disparity < -SETTINGS.min_disparity_px
        cause = "left and right are swapped" if swapped else "the images show no parallax"
        raise InputError.at(source, cause, "Give the first camera's images, then the second's.")
    if best:
        warn(
            "stereo_already_rectified",
            f"{source}: the images are rectified already, but the calibration is of the raw ones. Only its "
            "baseline and focal length are used, so depth may be off by some per cent.",
        )
    return matchers[best], float(row_offset)


def _as_rectified(rig: Rig) -> Rig:
    """The rig that a driver's rectification leaves. Its focal length is a guess, within a few per cent."""
    left, right = rig.cameras[:2]
    lens = centred_lens("pinhole", (left.lens.focal + right.lens.focal) / 2, left.lens.known_size)
    baseline = np.copysign(np.linalg.norm(right.rig_from_camera[:3, 3]), right.rig_from_camera[0, 3])
    return Rig(
        (Camera(left.name, lens), Camera(right.name, lens, poses.compose(np.eye(3), (baseline, 0, 0))))
    )


def _sift_matches(pair: ImagePair) -> Floats:
    """The left and the right pixel (n, 2, 2) of distinctive features."""
    detector = cv2.SIFT_create(1500)
    (left, left_descriptors), (right, right_descriptors) = (
        detector.detectAndCompute(image, None) for image in pair
    )
    if min(len(left), len(right)) < 2:
        return np.empty((0, 2, 2))
    nearest = cv2.BFMatcher().knnMatch(left_descriptors, right_descriptors, k=2)
    distinct = [
        best for best, second in nearest if best.distance < SETTINGS.max_match_ratio * second.distance
    ]
    return np.reshape([(left[match.queryIdx].pt, right[match.trainIdx].pt) for match in distinct], (-1, 2, 2))
