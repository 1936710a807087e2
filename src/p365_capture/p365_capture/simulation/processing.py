"""What a camera does between its sensors and its file: stitching and stabilisation.

`Processing` names the sensors to film with, and turns their images or corners into the recording's.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from numpy.typing import ArrayLike

from p365_capture.simulation.flaws import Flaws
from p365_capture.simulation.motion import Motion
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_core.targets.aruco import Detections

STITCH_DISTANCE_M = 3.0  # at which the two halves of a stitched image meet without a step

_MISALIGNMENT_RAD = 5e-4  # of each half about each axis, which the stitcher's own calibration leaves
_OVERLAP = 0.1  # how far beyond the seam a half is rendered, as a sine, so that blur has light to draw on
_SMOOTHING_S = 0.3  # the sigma of the Gaussian by which a stabiliser smooths the orientation
_MARGIN = 0.1  # of the image's size, by which a stabilised camera's sensor is larger on each side
_STITCH_STREAM = 8  # of the seed's random numbers


@dataclass(frozen=True)
class StitchedHalf(Lens):
    """The half of an equirectangular image that comes from a lens `offset` metres along z from its centre.

    A pixel shows what that lens sees towards the pixel's own point on a sphere of `STITCH_DISTANCE_M`.
    """

    offset: float = 0.0

    def project(self, points: ArrayLike) -> Floats:
        """The pixels (..., 2) of points (..., 3) about the lens's own centre. NaN in the other half."""
        rays = points / np.linalg.norm(points, axis=-1, keepdims=True)
        along = rays[..., 2:] * self.offset
        on_sphere = rays * (np.sqrt(along**2 + STITCH_DISTANCE_M**2 - self.offset**2) - along)
        on_sphere[..., 2] += self.offset
        return np.where(on_sphere[..., 2:] * self.offset > 0, super().project(on_sphere), np.nan)

    def unproject(self, pixels: ArrayLike) -> Floats:
        """The unit rays (..., 3) from the lens's own centre. NaN well into the other half."""
        directions = super().unproject(pixels)
        rays = directions * STITCH_DISTANCE_M - [0.0, 0.0, self.offset]
        rays[directions[..., 2] * np.sign(self.offset) < -_OVERLAP] = np.nan
        return np.asarray(rays / np.linalg.norm(rays, axis=-1, keepdims=True))


class Processing:
    """Films `rig` along `motion` with its flaws. `sensors` and `sensor_motion` are what sees the scene."""

    def __init__(self, rig: Rig, motion: Motion, flaws: Flaws, seed: int) -> None:
        self._rig, self._motion, self._flaws = rig, motion, flaws
        self._lens = rig.cameras[0].lens
        self._is_sphere = self._lens.model == "equirect"
        self._margin = np.rint(np.multiply(self._lens.known_size, _MARGIN))
        self.sensors, self.sensor_motion = rig, motion
        if flaws.stitch:
            front, back = _halves(rig.cameras[0], flaws.stitch, seed)
            self.sensors = Rig((front, back))
            self.sensor_motion = lambda seconds: motion(seconds) @ front.rig_from_camera
        elif flaws.stabilise and not self._is_sphere:
            self.sensors = Rig((_with_margin(rig.cameras[0], self._margin),))

    def images(self, raw: list[Image], time: float) -> list[Image]:
        """Each camera's recorded image, from each sensor's at `time` seconds."""
        width, height = self._lens.known_size
        if self._flaws.stitch:
            is_front = np.abs(np.arange(width) + 0.5 - width / 2) < width / 4
            raw = [np.where(is_front, *raw)]
        if not self._flaws.stabilise:
            return raw
        pixels = np.stack(np.meshgrid(np.arange(width), np.arange(height)), -1).reshape(1, -1, 2)
        sources = self._stabilise(pixels, self.corrections(np.array([time])), to_sensor=True)
        sources = sources.reshape(height, width, 2).astype(np.float32)
        if self._is_sphere:  # which wraps round sideways only
            raw, sources = [np.pad(raw[0], ((0, 0), (4, 4)), "wrap")], sources + np.array([4, 0], np.float32)
        return [cv2.remap(raw[0], *cv2.split(sources), cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REPLICATE)]

    def detections(self, raw: Detections) -> Detections:
        """The corners that a detector finds in the recording, from those on the sensors."""
        if not (self._flaws.stitch or self._flaws.stabilise or self._flaws.growth):
            return raw
        cameras, corners = raw.cameras * (not self._flaws.stitch), raw.corners.astype(float)
        if self._flaws.stabilise and len(corners):
            stamps, frames = np.unique(raw.stamps, return_inverse=True)
            corners = self._stabilise(corners, self.corrections(stamps / SECOND)[frames], to_sensor=False)
        keep = np.zeros(len(corners), bool)
        for index, camera in enumerate(self._rig.cameras):
            rows = cameras == index
            corners[rows] = _grown(corners[rows], self._flaws.growth, camera.lens)
            keep[rows] = camera.lens.in_image(corners[rows]).all(1)
        columns = raw.stamps[keep], cameras[keep], raw.markers[keep], corners[keep].astype(np.float32)
        return Detections(*columns, tuple(self._rig.names))

    def corrections(self, seconds: Floats) -> Floats:
        """The rotation vectors (n, 3) of `rig_from_steady`: the turns that the stabiliser tries to make."""
        offsets = np.linspace(-3, 3, 121)
        weights, rig_from_world = np.exp(-(offsets**2) / 2), poses.invert(self._motion(seconds))
        turns = (
            weight
            * poses.vector_from_rotation(rig_from_world @ self._motion(seconds + offset * _SMOOTHING_S))
            for offset, weight in zip(offsets, weights / weights.sum(), strict=True)
        )
        return np.asarray(self._flaws.stabilise * sum(turns))

    def _stabilise(self, pixels: Floats, corrections: Floats, *, to_sensor: bool) -> Floats:
        """Map pixels (n, k, 2) between the recording and the sensor, for the `corrections` (n, 3).

        A 360 image is turned. Any other is a window on the sensor, which shifts up to its margin, and rolls.
        """
        lens = self._lens
        if self._is_sphere:
            turns = poses.rotation_from_vector(-corrections if to_sensor else corrections)
            return lens.project(lens.unproject(pixels) @ turns)
        centre = np.array(lens.principal_point)
        shifts = lens.project(poses.rotation_from_vector(corrections)[:, :, 2]) - centre
        on_sensor = (centre + self._margin + shifts.clip(-self._margin, self._margin))[:, None]
        rolls = poses.rotation_from_vector(corrections * [0, 0, 1])[:, :2, :2]
        if to_sensor:
            return np.asarray((pixels - centre) @ rolls.transpose(0, 2, 1) + on_sensor)
        return np.asarray((pixels - on_sensor) @ rolls + centre)


def _halves(camera: Camera, baseline: float, seed: int) -> list[Camera]:
    """The front and back halves of a stitched camera, placed about the sphere's centre."""
    errors = np.random.default_rng([seed, _STITCH_STREAM]).normal(0, _MISALIGNMENT_RAD, 3)
    return [
        Camera(
            name,
            StitchedHalf("equirect", (), camera.lens.size, side * baseline / 2),
            poses.compose(poses.rotation_from_vector(side * errors), [0.0, 0.0, side * baseline / 2]),
            readout=camera.readout,
        )
        for name, side in (("front", 1), ("back", -1))
    ]


def _with_margin(camera: Camera, margin: Floats) -> Camera:
    """The camera with `margin` (2,) more pixels on each side, whose rows are read at the same rate."""
    lens, (width, height) = camera.lens, camera.lens.known_size + 2 * margin
    shifts = [{"cx": margin[0], "cy": margin[1]}.get(name, 0.0) for name in lens.parameter_names]
    larger = Lens(lens.model, tuple(np.add(lens.parameters, shifts)), (width, height))
    return replace(camera, lens=larger, readout=(camera.readout or 0.0) * height / lens.known_size[1])


def _grown(corners: Floats, growth: float, lens: Lens) -> Floats:
    """Quadrilaterals (n, 4, 2) with each side moved outwards by `growth` pixels."""
    width, sides = lens.known_size[0], np.stack([corners - np.roll(corners, step, 1) for step in (1, -1)])
    wraps = lens.model == "equirect"
    sides[..., 0] -= wraps * width * np.rint(sides[..., 0] / width)
    first, second = sides / np.linalg.norm(sides, axis=-1, keepdims=True)
    sines = np.abs(first[..., :1] * second[..., 1:] - first[..., 1:] * second[..., :1])
    grown = corners + growth * (first + second) / sines
    grown[..., 0] -= wraps * width * np.floor((grown[..., 0] + 0.5) / width)
    return np.asarray(grown)
