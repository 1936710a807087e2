"""Pairing the poses of an estimate with those of the reference, by interpolation or by nearest stamp."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import (
    Trajectory,
    can_interpolate,
    gap_free_steps,
    interpolate,
    nearest_indices,
)


@dataclass(frozen=True)
class AssociationSettings:
    """Thresholds for pairing poses and for recognising lost tracking."""

    # Stamps this close are the same. A double holds a Unix time only to a quarter of this.
    same_stamp_ns: int = 1000
    # Without overlap, durations that differ by this factor suggest that the time units differ.
    unit_mismatch_ratio: int = 300
    # The reference has certainly moved once it is this far from where the estimate began to repeat a pose.
    min_motion_m: float = 0.01
    min_motion_rad: float = float(np.radians(0.5))
    # That motion is taken to have begun at most this long before, or this many frames if there are no times.
    motion_onset_ns: int = SECOND // 2
    motion_onset_frames: int = 5
    # Repeated poses are a dropout if the step after them is this many times as long as the next one.
    dropout_jump_ratio: int = 5
    # A larger step between frame numbers is a gap. They do not jitter, so one missing frame shows.
    max_frame_number_steps: float = 1.5
    # An estimate's step counts as its rate only if this many fit into the reference, so that a few distant
    # poses cannot claim full coverage.
    min_steps_for_rate: int = 10


SETTINGS = AssociationSettings()


@dataclass(frozen=True, eq=False)
class Pairs:
    """Paired poses: `stamps` (n,) in nanoseconds, and each side's `world_from_body` (n, 4, 4)."""

    stamps: Ints
    reference: Floats
    estimate: Floats

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, rows: Ints | Bools | slice) -> Pairs:
        return Pairs(self.stamps[rows], self.reference[rows], self.estimate[rows])

    def subsampled(self, limit: int) -> Pairs:
        """Every k-th pair, with the smallest k that leaves at most `limit`."""
        return self[:: max(-(-len(self) // limit), 1)]


def match_stamps(reference: Ints, joined: Bools, wanted: Ints) -> tuple[Bools, Ints]:
    """The default protocol's pairing rule, which offline and live scoring share.

    `reference` (n,) are the stamps of the reference's poses, and `joined` (n - 1,) says across which of its
    steps it may be interpolated. It is never extrapolated. Returns which of the `wanted` stamps (m,) have
    a pose, and all of them moved onto the reference's own stamps where those differ only by rounding.
    """
    if not len(reference):
        return np.zeros(len(wanted), bool), wanted
    closest = reference[nearest_indices(reference, wanted)]
    snapped = np.where(np.abs(closest - wanted) <= SETTINGS.same_stamp_ns, closest, wanted)
    return can_interpolate(reference, joined, snapped), snapped


def pair_interpolated(reference: Trajectory, estimate: Trajectory, lost: Ints | None = None) -> Pairs:
    """Pair each pose of the estimate with the reference, interpolated to its stamp.

    Poses in a gap of the reference are left out. `lost` are the stamps at which the reference lost tracking.
    """
    found, stamps = match_stamps(reference.stamps, gap_free_steps(reference.stamps, lost), estimate.stamps)
    world_from_reference = interpolate(reference, stamps[found]) if found.any() else np.empty((0, 4, 4))
    return Pairs(estimate.stamps[found], world_from_reference, estimate.world_from_body[found])


def pair_nearest(reference: Trajectory, estimate: Trajectory, tolerance: int, by_reference: bool) -> Pairs:
    """Pair each pose of one side with the other side's nearest, if within `tolerance` nanoseconds.

    The pairs take the reference's stamps with `by_reference`, and otherwise the estimate's.
    """
    query, target = (reference, estimate) if by_reference else (estimate, reference)
    nearest = nearest_indices(target.stamps, query.stamps)
    close = np.abs(target.stamps[nearest] - query.stamps) <= tolerance
    queried, matched = query.world_from_body[close], target.world_from_body[nearest[close]]
    return Pairs(query.stamps[close], *((queried, matched) if by_reference else (matched, queried)))
