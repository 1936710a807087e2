"""The factory calibration in a trailer: the text that Insta360 calls `offset_v3`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p365_capture.insv.trailer import Field, Trailer
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera

HALF_TURN = np.diag([-1.0, 1.0, -1.0])

# xi fx fy cx cy, yaw pitch roll, x y z, k1 k2 k3 p1 p2, the canvas's width and height, the kind of lens.
_PER_LENS = 19
_MOST_ASKEW = 5.0  # degrees
_BASELINES = 0.005, 0.2  # metres
_MOST_OFF_CENTRE = 0.1  # of the image
_LONGEST_READOUT = 0.2  # seconds


@dataclass(frozen=True, eq=False)
class FactoryLens:
    """`body_from_lens` is None where the file does not say it in a way that is known."""

    lens: Lens
    body_from_lens: Floats | None
    readout: float | None

    def camera(self, name: str) -> Camera:
        pose = np.eye(4) if self.body_from_lens is None else self.body_from_lens
        return Camera(name, self.lens, pose, readout=self.readout)


def lens_count(trailer: Trailer) -> int:
    """0 if there is no calibration."""
    return {"1": 1, "2": 2}.get(trailer.metadata.text(Field.LENSES).partition("_")[0], 0)


def factory_lenses(trailer: Trailer, size: tuple[int, int]) -> list[FactoryLens]:
    """The lenses in the calibration's order, for images of `size` each. Raises ValueError."""
    count = lens_count(trailer)
    if not count:
        raise ValueError("the camera wrote no lens model of the kind offset_v3")
    try:
        numbers = np.array([float(word) for word in trailer.metadata.text(Field.LENSES).split("_")[1:]])
    except ValueError:
        numbers = np.array([])
    if not 0 <= len(numbers) - count * _PER_LENS <= count or not (np.abs(numbers) < 1e9).all():
        raise ValueError("its lens model is in a form that is not known")
    # Some writers end each lens with a flag, and the cameras only the last.
    width = _PER_LENS + (len(numbers) == count * (_PER_LENS + 1))
    rows = numbers[: count * width].reshape(count, width)
    readout = _readout(trailer, rows[:, 7])
    return [
        FactoryLens(_lens(trailer, row, (index + 0.5) / count, size), _mounting(row, index), readout)
        for index, row in enumerate(rows)
    ]


def _lens(trailer: Trailer, row: Floats, across: float, size: tuple[int, int]) -> Lens:
    """The lenses share a canvas. A video shows a window round the middle of this one's part, scaled."""
    window = np.array([trailer.window.integer(k) for k in (3, 4)], float)
    offset = np.array([trailer.window.integer(k) for k in (5, 6)], float)
    if window.min() <= 0:
        raise ValueError("it does not say which part of the sensor the video shows")
    scale = np.divide(size, window)
    if abs(scale[0] / scale[1] - 1) > 0.01:
        raise ValueError(f"its lens model is for another shape than these {size[0]}x{size[1]} images")
    off_centre = (row[3:5] + 0.5 - row[16:18] * [across, 0.5] - offset) * scale
    if np.abs(off_centre / size).max() > _MOST_OFF_CENTRE:
        raise ValueError("its lens model is centred far from the middle of the images")
    k1, k2, k3, p1, p2 = row[11:16]
    centre = off_centre + np.subtract(size, 1) / 2
    return Lens("unified", (*row[1:3] * scale, *centre, row[0], k1, k2, p1, p2, k3), size)


def _mounting(row: Floats, index: int) -> Floats | None:
    """The angles are small corrections to upright images from lenses that stand back to back."""
    yaw, pitch, roll = row[5:8]
    yaw, roll = (yaw + 90) % 180 - 90 if index else yaw, (roll + 45) % 90 - 45
    if max(abs(yaw), abs(pitch), abs(roll)) > _MOST_ASKEW:
        return None
    if index and not _BASELINES[0] < -row[10] < _BASELINES[1]:
        return None
    x, y, z = poses.rotation_from_vector(np.diag(np.radians([pitch, yaw, roll])))
    lens_from_body = z @ y @ x @ (HALF_TURN if index else np.eye(3))
    return poses.compose(lens_from_body.T, row[8:11])


def _readout(trailer: Trailer, rolls: Floats) -> float | None:
    """The file gives no direction. Sensors that are mounted differently may not both read downwards."""
    seconds = trailer.metadata.double(Field.READOUT) / 1000
    return seconds if 0 < seconds < _LONGEST_READOUT and np.ptp(rolls) < 45 else None
