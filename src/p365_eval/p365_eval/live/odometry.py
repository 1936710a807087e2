"""A small stereo odometry, as a worked example of something to score.

A keyframe's corners are triangulated from their disparity and tracked by Lucas-Kanade. Each pose is solved by
PnP with RANSAC. There is no map and no loop closure, so it drifts.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Image
from p365_core.sensors.lens import Lens


@dataclass(frozen=True)
class OdometrySettings:
    """The thresholds of the example odometry."""

    max_corners: int = 250  # in a keyframe
    min_corners: int = 15  # for a keyframe or a pose
    min_tracked_share: float = 0.6  # of a keyframe's corners; with fewer left, a new keyframe is made
    window_px: tuple[int, int] = (11, 11)  # of Lucas-Kanade
    pyramid_levels: int = 4
    max_round_trip_px: float = 0.5  # how far from its start a corner may end when tracked there and back
    max_row_error_px: float = 1.0  # of a stereo match, which rectification puts in one row
    min_disparity_px: float = 0.5  # less gives no usable depth
    max_reprojection_px: float = 1.5  # of an inlier in RANSAC


SETTINGS = OdometrySettings()


@dataclass(frozen=True, eq=False)
class _Corners:
    """Points (n, 3) in the world, and the pixels (n, 2) at which `image` shows them."""

    points: Floats
    pixels: Floats
    image: Image


class StereoOdometry:
    """Odometry on rectified grey images, with a `baseline` in metres.

    The world is the left camera's optical frame at the first image.
    """

    def __init__(self, lens: Lens, baseline: float) -> None:
        fx, fy, cx, cy = lens.parameters[:4]
        self._matrix, self._baseline = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), baseline
        self._world_from_camera, self._motion = np.eye(4), np.eye(4)
        self._corners: _Corners | None = None
        self._at_keyframe = 0

    def track(self, left: Image, right: Image) -> Floats | None:
        """The left camera's `world_from_camera` (4, 4), or None while lost.

        After a loss it continues from the last pose.
        """
        starting = not self._at_keyframe
        tracked = self._corners is not None and self._locate(self._corners, left)
        if not tracked:
            self._corners, self._motion = None, np.eye(4)
        needed = SETTINGS.min_tracked_share * self._at_keyframe
        if self._corners is None or len(self._corners.points) < needed:
            self._add_keyframe(left, right)
        return self._world_from_camera if tracked or (starting and self._corners) else None

    def _locate(self, corners: _Corners, left: Image) -> bool:
        """Track the corners from a constant-velocity prediction, and solve for the pose."""
        predicted = poses.transform(poses.invert(self._world_from_camera @ self._motion), corners.points)
        expected = (predicted / np.maximum(predicted[:, 2:], 1e-3) @ self._matrix.T)[:, :2]
        pixels, found = _track_both_ways(corners.image, left, corners.pixels, expected)
        points, pixels = corners.points[found], pixels[found]
        if len(points) < SETTINGS.min_corners:
            return False
        solved, rvec, tvec, inliers = cv2.solvePnPRansac(
            points,
            pixels,
            self._matrix,
            np.zeros(4),
            reprojectionError=SETTINGS.max_reprojection_px,
            flags=cv2.SOLVEPNP_AP3P,
        )
        if not solved or len(inliers) < SETTINGS.min_corners:
            return False
        points, pixels = points[inliers.ravel()], pixels[inliers.ravel()]
        rvec, tvec = cv2.solvePnPRefineLM(points, pixels, self._matrix, np.zeros(4), rvec, tvec)
        pose = poses.invert(poses.compose(poses.rotation_from_vector(rvec.ravel()), tvec.ravel()))
        self._motion, self._world_from_camera = poses.invert(self._world_from_camera) @ pose, pose
        self._corners = _Corners(points, pixels, left)
        return True

    def _add_keyframe(self, left: Image, right: Image) -> None:
        """Find new corners, and their depth from the right image. With too few, the old ones stay."""
        detected = cv2.goodFeaturesToTrack(left, SETTINGS.max_corners, 0.005, max(left.shape[1] / 50, 1))
        if detected is None:
            return
        pixels = np.asarray(detected, float).reshape(-1, 2)
        right_pixels, found = _track_both_ways(left, right, pixels, pixels)
        disparity, row_error = (pixels - right_pixels).T
        found &= (disparity > SETTINGS.min_disparity_px) & (np.abs(row_error) < SETTINGS.max_row_error_px)
        if found.sum() < SETTINGS.min_corners:
            return
        rays = np.column_stack([pixels[found], np.ones(found.sum())]) @ np.linalg.inv(self._matrix).T
        in_camera = rays * (self._matrix[0, 0] * self._baseline / disparity[found, None])
        self._corners = _Corners(poses.transform(self._world_from_camera, in_camera), pixels[found], left)
        self._at_keyframe = int(found.sum())


def _track_both_ways(first: Image, second: Image, pixels: Floats, expected: Floats) -> tuple[Floats, Bools]:
    """The pixels (n, 2) in the second image, and which of them (n,) pass a forward-backward check."""
    forward, found = _lucas_kanade(first, second, pixels, expected)
    backward, returned = _lucas_kanade(second, first, forward, forward - (expected - pixels))
    round_trip = np.linalg.norm(backward - pixels, axis=1)
    return forward, found & returned & (round_trip < SETTINGS.max_round_trip_px)


def _lucas_kanade(first: Image, second: Image, pixels: Floats, expected: Floats) -> tuple[Floats, Bools]:
    start, guess = (np.array(each, np.float32) for each in (pixels, expected))
    found, status, _ = cv2.calcOpticalFlowPyrLK(
        first,
        second,
        start,
        guess,
        winSize=SETTINGS.window_px,
        maxLevel=SETTINGS.pyramid_levels,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return np.asarray(found, float).reshape(-1, 2), status.ravel() == 1
