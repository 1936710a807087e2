"""The rolling shutter: when each row of an image is exposed, and where a moving point then appears."""

import math
from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.lens import Lens

_MAX_KNOT_STEP_S = 2.5e-4  # between poses that are interpolated linearly
_NODES = np.cos(np.linspace(0, np.pi, 9)) / 2  # Chebyshev nodes, in readouts from the middle row
_COEFFICIENTS_FROM_NODES = np.linalg.inv(np.vander(_NODES))
_TOLERANCE_PX, _MAX_ITERATIONS = 1e-4, 50


def readout_fraction(rows: Floats, height: int) -> Floats:
    """When these pixel rows are exposed, in readouts after the frame's stamp: -0.5 to 0.5."""
    return (rows - (height - 1) / 2) / height


@dataclass(frozen=True, eq=False)
class ExposureWindow:
    """The time in which a band of the canvas is exposed, with poses at `knots` seconds from the stamp.

    `timing` holds shares of that time: when the exposure starts on the band's upper edge, how much later
    it starts one row down, and how long it lasts.
    """

    knots: Floats
    timing: tuple[float, float, float]

    @classmethod
    def between(cls, top: float, bottom: float, rows: int, exposure: float) -> "ExposureWindow":
        """For a band whose edges are at mid-exposure `top` and `bottom` seconds from the stamp."""
        if top == bottom:
            return cls(top + exposure * np.linspace(-0.5, 0.5, 9), (0.0, 0.0, 1.0))
        length = abs(bottom - top) + exposure
        steps = 2 * max(math.ceil(length / _MAX_KNOT_STEP_S / 2), 4)
        knots = (top + bottom) / 2 + length * np.linspace(-0.5, 0.5, steps + 1)
        return cls(knots, (max(top - bottom, 0) / length, (bottom - top) / rows / length, exposure / length))


def node_times(times: Floats, readout: float) -> Floats:
    """The instants (frames, nodes) in seconds at which `project_rolling` needs the camera's pose."""
    return np.add.outer(times, readout * _NODES)


def project_rolling(lens: Lens, camera_from_board: Floats, points: Floats) -> Floats:
    """Project board points (n, 3) through a rolling shutter, to pixels (frames, n, 2).

    `camera_from_board` (frames, nodes, 4, 4) is at the `node_times`, and a polynomial interpolates each point
    between them. A point's row decides its time and the reverse, which fixed-point iteration solves. Pixels
    are NaN where that does not converge.
    """
    height = lens.known_size[1]
    coefficients = np.tensordot(_COEFFICIENTS_FROM_NODES, poses.transform(camera_from_board, points), (1, 1))
    pixels = lens.project(coefficients[-1])
    active = np.ones(pixels.shape[:2], bool)
    for _ in range(_MAX_ITERATIONS):
        fractions = np.nan_to_num(readout_fraction(pixels[active][:, 1:], height)).clip(-0.5, 0.5)
        in_camera = coefficients[0][active]
        for coefficient in coefficients[1:]:
            in_camera = in_camera * fractions + coefficient[active]
        before, pixels[active] = pixels[active], lens.project(in_camera)
        active[active.copy()] = np.abs(pixels[active][:, 1] - before[:, 1]) > _TOLERANCE_PX
        if not active.any():
            break
    pixels[active] = np.nan
    return pixels
