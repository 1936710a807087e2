"""Which pose of the reference each pose of the estimate is compared with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.trajectory import (
    Trajectory,
    can_interpolate,
    gap_free_steps,
    interpolate,
    nearest_indices,
)

SAME_STAMP = 1000  # ns; a double holds a Unix time only to a quarter of this


@dataclass(frozen=True, eq=False)
class Pairs:
    """Two poses (n, 4, 4) for each stamp, each `world_from_body` in its own world."""

    stamps: Ints
    reference: Floats
    estimate: Floats

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, rows: Ints | Bools | slice) -> Pairs:
        return Pairs(self.stamps[rows], self.reference[rows], self.estimate[rows])

    def thinned(self, most: int) -> Pairs:
        """At most this many pairs, evenly spread."""
        return self[:: max(-(-len(self) // most), 1)]


def locate(reference: Trajectory, stamps: Ints, lost: Ints | None = None) -> tuple[Bools, Floats]:
    """At which stamps the reference has a pose, and those poses. It is not extended, or bridged in a gap."""
    if not len(reference):
        return np.zeros(len(stamps), bool), np.empty((0, 4, 4))
    closest = reference.stamps[nearest_indices(reference.stamps, stamps)]
    wanted = np.where(np.abs(closest - stamps) <= SAME_STAMP, closest, stamps)
    found = can_interpolate(reference.stamps, gap_free_steps(reference.stamps, lost), wanted)
    return found, interpolate(reference, wanted[found])


def pair_interpolated(reference: Trajectory, estimate: Trajectory, lost: Ints | None = None) -> Pairs:
    """At the estimate's stamps. `lost` are the stamps at which the reference lost tracking."""
    found, world_from_reference = locate(reference, estimate.stamps, lost)
    return Pairs(estimate.stamps[found], world_from_reference, estimate.world_from_body[found])


def pair_nearest(reference: Trajectory, estimate: Trajectory, tolerance: int, by_reference: bool) -> Pairs:
    """Each pose of one side with the other's nearest, if that is within `tolerance` nanoseconds."""
    leader, other = (reference, estimate) if by_reference else (estimate, reference)
    partners = nearest_indices(other.stamps, leader.stamps)
    close = np.abs(other.stamps[partners] - leader.stamps) <= tolerance
    led, matched = leader.world_from_body[close], other.world_from_body[partners[close]]
    return Pairs(leader.stamps[close], *((led, matched) if by_reference else (matched, led)))
