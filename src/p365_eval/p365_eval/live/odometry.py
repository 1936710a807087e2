"""A small stereo odometry, as a worked example of something to score.

Corners of a keyframe are placed in space by their disparity, and followed from image to image. Each pose is
the one that projects them to where they are seen. There is no map and no loop closure, so it drifts.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Image
from p365_core.sensors.lens import Lens

_CORNERS, _FEWEST = 250, 15
_RENEW_BELOW = 0.6  # of a keyframe's corners
_WINDOW, _LEVELS = (11, 11), 4
_ROUND_TRIP, _OFF_ROW, _LEAST_DISPARITY, _REPROJECTION = 0.5, 1.0, 0.5, 1.5  # pixels


@dataclass(frozen=True, eq=False)
class _Corners:
    """Points (n, 3) in the world, and the pixels (n, 2) at which `image` shows them."""

    points: Floats
    pixels: Floats
    image: Image


class StereoOdometry:
    """For rectified grey images. The world is the left camera's optical frame at the first of them."""

    def __init__(self, lens: Lens, baseline: float) -> None:
        fx, fy, cx, cy = lens.parameters[:4]
        self._matrix, self._baseline = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), baseline
        self._world_from_camera, self._motion = np.eye(4), np.eye(4)
        self._corners: _Corners | None = None
        self._at_keyframe = 0

    def track(self, left: Image, right: Image) -> Floats | None:
        """`world_from_camera`, or None while lost. After that it goes on from the last pose."""
        starting = not self._at_keyframe
        tracked = self._corners is not None and self._locate(self._corners, left)
        if not tracked:
            self._corners, self._motion = None, np.eye(4)
        if self._corners is None or len(self._corners.points) < _RENEW_BELOW * self._at_keyframe:
            self._add_keyframe(left, right)
        return self._world_from_camera if tracked or (starting and self._corners) else None

    def _locate(self, corners: _Corners, left: Image) -> bool:
        """Follow the corners from where the last motion would take them, and solve for the pose."""
        ahead = poses.transform(poses.invert(self._world_from_camera @ self._motion), corners.points)
        expected = (ahead / np.maximum(ahead[:, 2:], 1e-3) @ self._matrix.T)[:, :2]
        pixels, found = _follow(corners.image, left, corners.pixels, expected)
        points, pixels = corners.points[found], pixels[found]
        if len(points) < _FEWEST:
            return False
        solved, turn, move, inliers = cv2.solvePnPRansac(
            points,
            pixels,
            self._matrix,
            np.zeros(4),
            reprojectionError=_REPROJECTION,
            flags=cv2.SOLVEPNP_AP3P,
        )
        if not solved or len(inliers) < _FEWEST:
            return False
        points, pixels = points[inliers.ravel()], pixels[inliers.ravel()]
        turn, move = cv2.solvePnPRefineLM(points, pixels, self._matrix, np.zeros(4), turn, move)
        pose = poses.invert(poses.compose(poses.rotation_from_vector(turn.ravel()), move.ravel()))
        self._motion, self._world_from_camera = poses.invert(self._world_from_camera) @ pose, pose
        self._corners = _Corners(points, pixels, left)
        return True

    def _add_keyframe(self, left: Image, right: Image) -> None:
        """Find new corners, and their depth from the right image. With too few, the old ones stay."""
        detected = cv2.goodFeaturesToTrack(left, _CORNERS, 0.005, max(left.shape[1] / 50, 1))
        if detected is None:
            return
        pixels = np.asarray(detected, float).reshape(-1, 2)
        partners, found = _follow(left, right, pixels, pixels)
        disparity, off_row = (pixels - partners).T
        found &= (disparity > _LEAST_DISPARITY) & (np.abs(off_row) < _OFF_ROW)
        if found.sum() < _FEWEST:
            return
        rays = np.column_stack([pixels[found], np.ones(found.sum())]) @ np.linalg.inv(self._matrix).T
        in_camera = rays * (self._matrix[0, 0] * self._baseline / disparity[found, None])
        self._corners = _Corners(poses.transform(self._world_from_camera, in_camera), pixels[found], left)
        self._at_keyframe = int(found.sum())


def _follow(first: Image, second: Image, pixels: Floats, expected: Floats) -> tuple[Floats, Bools]:
    """Where the pixels are in the second image, and which of them lead back to where they came from."""
    there, found = _flow(first, second, pixels, expected)
    back, returned = _flow(second, first, there, there - (expected - pixels))
    return there, found & returned & (np.linalg.norm(back - pixels, axis=1) < _ROUND_TRIP)


def _flow(first: Image, second: Image, pixels: Floats, expected: Floats) -> tuple[Floats, Bools]:
    start, guess = (np.array(each, np.float32) for each in (pixels, expected))
    found, status, _ = cv2.calcOpticalFlowPyrLK(
        first, second, start, guess, winSize=_WINDOW, maxLevel=_LEVELS, flags=cv2.OPTFLOW_USE_INITIAL_FLOW
    )
    return np.asarray(found, float).reshape(-1, 2), status.ravel() == 1
