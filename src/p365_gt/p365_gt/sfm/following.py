"""Follows a keyframe's features through the frames after it, in the cameras' own images.

The tracks say when the rig has moved enough for the next keyframe, and later pose the frames in between.
"""

import math

import cv2
import numpy as np

from p365_capture.frames import Frame
from p365_core import poses
from p365_core.arrays import Floats, Image, Ints
from p365_core.rig import Rig
from p365_core.stamps import SECOND
from p365_gt.sfm.features import Features
from p365_gt.sfm.panorama import Panorama

_MOST_TRACKS, _LEAST_TRACKS = 700, 40
_WINDOW, _LEVELS = (15, 15), 4
_ROUND_TRIP = 0.7  # px
_PARALLAX, _TURN, _SURVIVING = math.radians(9), math.radians(25), 0.4
_LEAST_PARALLAX = math.radians(1.5)
_SLOW, _STILL = SECOND, 10 * SECOND  # the longest between keyframes, with and without that parallax
_BLIND = 0.095 * SECOND  # between looks, where there is nothing to follow


def pixels_of(rig: Rig, cameras: Ints, rays: Floats) -> Floats:
    """Where rays along the rig's axes land, each in the image of its camera."""
    pixels = np.empty((len(rays), 2))
    for index, camera in enumerate(rig.cameras):
        pixels[cameras == index] = camera.lens.project(
            rays[cameras == index] @ camera.rig_from_camera[:3, :3]
        )
    return pixels


def rays_of(rig: Rig, cameras: Ints, pixels: Floats) -> Floats:
    """The inverse, for pixels (..., n, 2). NaN stays NaN."""
    rays = np.empty((*pixels.shape[:-1], 3))
    for index, camera in enumerate(rig.cameras):
        own = camera.lens.unproject(np.nan_to_num(pixels[..., cameras == index, :]))
        rays[..., cameras == index, :] = own @ camera.rig_from_camera[:3, :3].T
    return np.where(np.isnan(pixels[..., :1]), np.nan, rays)


def best_rotation(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """`after_from_before` for rays that only turned, and the angle by which each then misses."""
    weights = np.ones((len(before), 1))
    for _ in range(5):
        rotation = poses.nearest_rotation((weights * after).T @ before)
        misses = np.linalg.norm(after - before @ rotation.T, axis=1)
        weights = 1 / (1 + (misses[:, None] / (2 * np.median(misses) + 1e-9)) ** 2)
    return rotation, misses


class Follower:
    """`chosen` are the features followed. `pixels` gains an array (chosen, 2) a frame, NaN once lost."""

    def __init__(self, panorama: Panorama, frame: Frame, features: Features) -> None:
        self._rig, self._stamp = panorama.rig, frame.stamp
        finer = panorama.rig.cameras[0].lens.focal / panorama.lens.focal
        self._halvings = max(round(math.log2(finer)), 0)
        usable = np.flatnonzero(~features.blended)
        self.chosen = usable[np.linspace(0, len(usable) - 1, min(len(usable), _MOST_TRACKS)).astype(int)]
        self._cameras = features.cameras[self.chosen]
        self._rays = panorama.rays(features.views[self.chosen], features.keypoints[self.chosen])
        self._now = pixels_of(self._rig, self._cameras, self._rays).astype(np.float32)
        self._images = {camera: self._reduced(image) for camera, image in frame.images.items()}
        self.pixels: list[Floats] = []
        self.stamps: list[int] = []

    def follow(self, frame: Frame) -> None:
        """A camera that the frame lacks takes up its tracks again in the next."""
        for camera in frame.images.keys() & self._images.keys():
            rows = np.flatnonzero((self._cameras == camera) & np.isfinite(self._now[:, 0]))
            image, factor = self._reduced(frame.images[camera]), 2**self._halvings
            if len(rows):
                self._now[rows] = factor * _flow(self._images[camera], image, self._now[rows] / factor)
            self._images[camera] = image
        self.pixels.append(np.where(np.isin(self._cameras, list(frame.images))[:, None], self._now, np.nan))
        self.stamps.append(frame.stamp)

    def wants_keyframe(self, timed: bool) -> bool:
        rays = rays_of(self._rig, self._cameras, self._now)
        alive = np.isfinite(rays[:, 0])
        waited = self.stamps[-1] - self._stamp
        if len(alive) < _LEAST_TRACKS:
            return waited >= _BLIND
        if alive.sum() < max(_LEAST_TRACKS / 2, _SURVIVING * len(alive)):
            return True
        rotation, misses = best_rotation(self._rays[alive], rays[alive])
        enough = _PARALLAX if timed and waited < _SLOW else _LEAST_PARALLAX
        return bool(
            np.median(misses) > enough or poses.angle(rotation) > _TURN or (timed and waited >= _STILL)
        )

    def _reduced(self, image: Image) -> Image:
        image = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
        for _ in range(self._halvings):
            image = cv2.pyrDown(image)
        return image


def _flow(before: Image, after: Image, points: Floats) -> Floats:
    """NaN for a point that does not come back to where it was."""
    there, found, _ = cv2.calcOpticalFlowPyrLK(before, after, points, None, winSize=_WINDOW, maxLevel=_LEVELS)
    back, again, _ = cv2.calcOpticalFlowPyrLK(after, before, there, None, winSize=_WINDOW, maxLevel=_LEVELS)
    good = (found & again).ravel().astype(bool) & (np.linalg.norm(back - points, axis=1) < _ROUND_TRIP)
    return np.where(good[:, None], there, np.nan)
