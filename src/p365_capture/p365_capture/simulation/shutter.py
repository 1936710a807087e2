"""When each row of an image is exposed."""

import math
from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.lens import Lens

_LONGEST_STEP = 2.5e-4  # seconds between poses that are joined by a straight line
_NODES = np.cos(np.linspace(0, np.pi, 9)) / 2  # Chebyshev's, in readouts from the middle row
_POWERS_FROM_NODES = np.linalg.inv(np.vander(_NODES))
_SETTLED, _MOST_ROUNDS = 1e-4, 50  # pixels


def row_share(rows: Floats, height: int) -> Floats:
    """How many readouts after the frame's stamp these rows are exposed."""
    return (rows - (height - 1) / 2) / height


@dataclass(frozen=True, eq=False)
class Window:
    """The time in which a band of the canvas is exposed, with poses at `knots` seconds from the stamp.

    `timing` holds shares of that time: when the exposure starts on the band's upper edge, how much later
    it starts one row down, and how long it lasts.
    """

    knots: Floats
    timing: tuple[float, float, float]

    @classmethod
    def between(cls, top: float, bottom: float, rows: int, exposure: float) -> "Window":
        """For a band whose edges are at mid-exposure `top` and `bottom` seconds from the stamp."""
        if top == bottom:
            return cls(top + exposure * np.linspace(-0.5, 0.5, 9), (0.0, 0.0, 1.0))
        length = abs(bottom - top) + exposure
        steps = 2 * max(math.ceil(length / _LONGEST_STEP / 2), 4)
        knots = (top + bottom) / 2 + length * np.linspace(-0.5, 0.5, steps + 1)
        return cls(knots, (max(top - bottom, 0) / length, (bottom - top) / rows / length, exposure / length))


def node_times(times: Floats, readout: float) -> Floats:
    """The instants (frames, nodes) at which `project_rolling` needs the camera's pose."""
    return np.add.outer(times, readout * _NODES)


def project_rolling(lens: Lens, camera_from_board: Floats, points: Floats) -> Floats:
    """Where each of `points` (n, 3) is when the shutter reaches its row: (frames, n, 2), NaN if nowhere.

    `camera_from_board` (frames, nodes, 4, 4) is at `node_times`; a polynomial joins those poses.
    """
    height = lens.known_size[1]
    powers = np.tensordot(_POWERS_FROM_NODES, poses.transform(camera_from_board, points), (1, 1))
    pixels = lens.project(powers[-1])
    moving = np.ones(pixels.shape[:2], bool)
    for _ in range(_MOST_ROUNDS):
        shares = np.nan_to_num(row_share(pixels[moving][:, 1:], height)).clip(-0.5, 0.5)
        seen = powers[0][moving]
        for power in powers[1:]:
            seen = seen * shares + power[moving]
        before, pixels[moving] = pixels[moving], lens.project(seen)
        moving[moving.copy()] = np.abs(pixels[moving][:, 1] - before[:, 1]) > _SETTLED
        if not moving.any():
            break
    pixels[moving] = np.nan
    return pixels
