"""The factory calibration in a trailer: the text that Insta360 calls `offset_v3`.

The text holds the number of lenses and then one row of numbers per lens, all joined by underscores. Pixel
coordinates in it refer to a canvas on which the lenses' sensors lie side by side.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from p365_capture.insv.trailer import SETTINGS, Field, Trailer
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

_FRONT_FROM_BACK = np.diag([-1.0, 1.0, -1.0])

# A row: xi fx fy cx cy, yaw pitch roll, x y z, k1 k2 k3 p1 p2, the canvas's width and height, the lens type.
_ROW_LENGTH = 19
_MAX_NUMBER = 1e9  # anything larger, or NaN, is corrupt
_SENSOR_ROLL_DEG = 90.0


@dataclass(frozen=True, eq=False)
class FactoryLens:
    """One lens of the factory calibration, with its rolling-shutter `readout` in seconds.

    `body_from_lens` (4, 4) is None where the file describes the mounting in a way that is not understood.
    """

    lens: Lens
    body_from_lens: Floats | None
    readout: float | None

    def camera(self, name: str) -> Camera:
        """This lens as a camera of a rig, whose frame is the device's body."""
        pose = np.eye(4) if self.body_from_lens is None else self.body_from_lens
        return Camera(name, self.lens, pose, readout=self.readout)


def lens_count(trailer: Trailer) -> int:
    """How many lenses are calibrated; 0 if there is no calibration."""
    return {"1": 1, "2": 2}.get(trailer.metadata.text(Field.LENSES).partition("_")[0], 0)


def factory_lenses(trailer: Trailer, size: tuple[int, int]) -> list[FactoryLens]:
    """The lenses in the calibration's order, each for images of `size` (width, height).

    Raises ValueError with the reason why the calibration cannot be used.
    """
    count = lens_count(trailer)
    if not count:
        raise ValueError("the camera wrote no lens model of the kind offset_v3")
    try:
        numbers = np.array([float(word) for word in trailer.metadata.text(Field.LENSES).split("_")[1:]])
    except ValueError:
        numbers = np.array([])
    if not 0 <= len(numbers) - count * _ROW_LENGTH <= count or not (np.abs(numbers) < _MAX_NUMBER).all():
        raise ValueError("its lens model is in a form that is not known")
    # Some writers end each lens with a flag, and the cameras only the last.
    width = _ROW_LENGTH + (len(numbers) == count * (_ROW_LENGTH + 1))
    rows = numbers[: count * width].reshape(count, width)
    readout = _readout(trailer, rows[:, 7])
    return [
        FactoryLens(_lens(trailer, row, (index + 0.5) / count, size), _body_from_lens(row, index), readout)
        for index, row in enumerate(rows)
    ]


def _lens(trailer: Trailer, row: Floats, centre_share: float, size: tuple[int, int]) -> Lens:
    """The unified lens model of one row, in the video's pixels.

    The video shows a scaled window round the middle of this lens's part of the canvas. That middle lies at
    `centre_share` of the canvas's width.
    """
    window = np.array([trailer.window.integer(k) for k in (3, 4)], float)
    offset = np.array([trailer.window.integer(k) for k in (5, 6)], float)
    if window.min() <= 0:
        raise ValueError("it does not say which part of the sensor the video shows")
    scale = np.divide(size, window)
    if abs(scale[0] / scale[1] - 1) > SETTINGS.max_aspect_error:
        raise ValueError(f"its lens model is for another shape than these {size[0]}x{size[1]} images")
    off_centre = (row[3:5] + 0.5 - row[16:18] * [centre_share, 0.5] - offset) * scale
    if np.abs(off_centre / size).max() > SETTINGS.max_principal_point_offset:
        raise ValueError("its lens model is centred far from the middle of the images")
    k1, k2, k3, p1, p2 = row[11:16]
    centre = off_centre + np.subtract(size, 1) / 2
    return Lens("unified", (*row[1:3] * scale, *centre, row[0], k1, k2, p1, p2, k3), size)


def _body_from_lens(row: Floats, index: int) -> Floats | None:
    """The pose (4, 4) of lens `index`, or None if the row's angles or baseline are implausible.

    The angles are small corrections to upright images from lenses that stand back to back.
    """
    yaw, pitch, roll = row[5:8]
    yaw, roll = (yaw + 90) % 180 - 90 if index else yaw, (roll + 45) % 90 - 45
    if max(abs(yaw), abs(pitch), abs(roll)) > SETTINGS.max_mounting_angle_deg:
        return None
    if index and not SETTINGS.min_baseline_m < -row[10] < SETTINGS.max_baseline_m:
        return None
    x, y, z = poses.rotation_from_vector(np.diag(np.radians([pitch, yaw, roll])))
    lens_from_body = z @ y @ x @ (_FRONT_FROM_BACK if index else np.eye(3))
    return poses.compose(lens_from_body.T, row[8:11])


def _readout(trailer: Trailer, rolls: Floats) -> float | None:
    """The readout in seconds, or None if it is implausible or its direction is in doubt.

    The file gives no direction, and sensors whose `rolls` (degrees) differ may not both read downwards.
    """
    seconds = trailer.metadata.double(Field.READOUT) / 1000
    return seconds if 0 < seconds < SETTINGS.max_readout_s and np.ptp(rolls) < 45 else None


def calibration_fields(rig: Rig) -> dict[Field, Any]:
    """The metadata that `factory_lenses` reads back as this rig of two unified lenses."""
    width, height = rig.cameras[0].lens.known_size
    numbers = [number for index, camera in enumerate(rig.cameras) for number in _lens_row(camera, index)]
    return {
        Field.SIZE: {1: width, 2: height},
        Field.READOUT: 1000.0 * max(rig.cameras[0].readout or 0.0, 0.0),
        Field.WINDOW: {1: width, 2: height, 3: width, 4: height},
        Field.LENSES: "_".join(f"{number:.12g}" for number in (len(rig.cameras), *numbers, 0)),
    }


def _lens_row(camera: Camera, index: int) -> list[float]:
    """The row of `offset_v3` that describes camera `index`."""
    fx, fy, cx, cy, xi, k1, k2, p1, p2, k3 = camera.lens.parameters
    width, height = camera.lens.known_size
    misalignment = camera.rig_from_camera[:3, :3].T @ (_FRONT_FROM_BACK if index else np.eye(3))
    yaw, pitch, roll = np.degrees(
        [
            -np.arcsin(misalignment[2, 0]),
            np.arctan2(misalignment[2, 1], misalignment[2, 2]),
            np.arctan2(misalignment[1, 0], misalignment[0, 0]),
        ]
    )
    mounting = [yaw, pitch, roll + _SENSOR_ROLL_DEG, *camera.rig_from_camera[:3, 3]]
    return [xi, fx, fy, cx + index * width, cy, *mounting, k1, k2, k3, p1, p2, 2 * width, height, 0]
