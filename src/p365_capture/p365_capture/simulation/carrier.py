"""The person who carries a 360 camera: always in view, as rich in features as the scene, and swaying."""

import math

import cv2
import numpy as np

from p365_capture.frames import Frame
from p365_capture.simulation.texture import SIDE, texture_pyramid
from p365_core.geometry.arrays import Floats, Image
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.rig import Rig

# Ellipses on the rig's sphere, in radians: longitude, latitude (down), and their two half-widths.
_PARTS = ((2.4, 0.15, 0.22, 0.27), (2.4, 0.85, 0.55, 0.5))
_TEXELS_PER_RADIAN = 350
_SWAY, _STRIDE_HERTZ = 0.006, 0.9  # radians


class Carrier:
    """Paints a head and a body over frames. `shapes` has each camera's mask of them, at rest."""

    def __init__(self, rig: Rig) -> None:
        self._focals = [camera.lens.focal for camera in rig.cameras]
        cloth = texture_pyramid(999)[: SIDE * SIDE].reshape(SIDE, SIDE)
        cloth = (255 * (cv2.blur(cloth, (2, 2)) / 255) ** (1 / 2.2)).astype(np.uint8)
        self.shapes: list[Image] = []
        self._pictures: list[Image] = []
        for camera in rig.cameras:
            pixels = np.stack(np.meshgrid(*map(np.arange, camera.lens.known_size)), -1)
            longitude, latitude = _angles(camera.lens.unproject(pixels) @ camera.rig_from_camera[:3, :3].T)
            inside = [np.hypot((longitude - u) / a, (latitude - v) / b) < 1 for u, v, a, b in _PARTS]
            self.shapes.append(255 * np.any(inside, axis=0).astype(np.uint8))
            spots = np.nan_to_num(np.dstack([longitude, latitude])) * _TEXELS_PER_RADIAN + SIDE / 2
            self._pictures.append(cv2.remap(cloth, spots.astype(np.float32), None, cv2.INTER_LINEAR))

    def paint(self, frame: Frame) -> Frame:
        phase = 2 * math.pi * _STRIDE_HERTZ * frame.stamp / SECOND
        sway, images = _SWAY * np.array([math.sin(phase), math.sin(2 * phase)]), {}
        for camera, image in frame.images.items():
            shift = np.column_stack([np.eye(2), sway * self._focals[camera]])
            picture = cv2.warpAffine(self._pictures[camera], shift, image.shape[::-1])
            shape = cv2.warpAffine(self.shapes[camera], shift, image.shape[::-1], flags=cv2.INTER_NEAREST)
            images[camera] = cv2.copyTo(picture, shape, image.copy())
        return Frame(frame.stamp, images)


def _angles(rays: Floats) -> tuple[Floats, Floats]:
    return np.arctan2(rays[..., 0], rays[..., 2]), np.arcsin(rays[..., 1].clip(-1, 1))
