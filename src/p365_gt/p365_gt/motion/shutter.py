"""When each camera reads each pixel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.sensors.lens import Lens
from p365_gt.motion.rolling import straighten
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings
from p365_gt.solving.problem import Estimate, chunks


@dataclass(frozen=True, eq=False)
class Shutters:
    """A row per camera. `sideways` ones read column by column, as in a video that was turned upright.

    `sigmas` are zero, except for a readout that was estimated and is now held.
    """

    readouts: Floats
    sideways: Bools
    free: Bools
    sigmas: Floats

    @classmethod
    def given(cls, take: SightingSequence, readout: float | None) -> Shutters:
        """From the calibration, unless `readout` is given."""
        known = [
            readout if i < take.rig_size and readout is not None else c.readout
            for i, c in enumerate(take.cameras)
        ]
        free = [
            readout is None and i < take.rig_size and camera.readout != 0
            for i, camera in enumerate(take.cameras)
        ]
        return cls(
            np.array([value or 0.0 for value in known]),
            np.zeros(len(known), bool),
            np.array(free),
            np.zeros(len(known)),
        )

    def held(self) -> Shutters:
        return replace(self, free=np.zeros_like(self.free))

    def clocks(self, lenses: Sequence[Lens]) -> Floats:
        """As `linearise_rolling` takes them."""
        clocks = np.zeros((len(lenses), 4))
        for row, lens, sideways in zip(clocks, lenses, self.sideways, strict=True):
            axis = 0 if sideways else 1
            extent = lens.size[axis] if lens.size else 2 * lens.project([0, 0, 1])[axis] + 1
            row[axis], row[2] = 1 / extent, (1 - extent) / (2 * extent)
        clocks[:, 3] = self.readouts
        return clocks


def camera_rates(estimate: Estimate, cameras: Ints, rig_rates: Floats) -> Floats:
    """Velocities and accelerations (n, 2, 6) of the rig as those of its cameras, for nominal boards."""
    rates = rig_rates @ poses.adjoint(estimate.camera_from_rig).swapaxes(1, 2)[cameras]
    rates[..., 3:] /= estimate.scale
    return np.asarray(rates)


def straightened(seen: Sightings, estimate: Estimate, frame_rates: Floats, shutters: Shutters) -> Floats:
    """The points as a global shutter would have seen them. A sighting not in use goes by its own pose."""
    points, observed = seen.points.copy(), seen.packed(estimate.lenses)
    for rows in chunks(len(seen)):
        which = np.arange(len(seen))[rows]
        used, camera_from_board = estimate.assigned[which] >= 0, seen.camera_from_board[which, 0]
        camera_from_board[used] = estimate.camera_from_nominal(seen, which[used])
        rates = camera_rates(estimate, seen.cameras[which], frame_rates[seen.frames[which]])
        straighten(observed, which, camera_from_board, rates, shutters.clocks(estimate.lenses), points)
    return points
