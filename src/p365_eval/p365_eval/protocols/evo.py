"""The numbers of evo_ape and evo_rpe."""

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory
from p365_eval.options import Delta
from p365_eval.pairing import Pairs, pair_nearest
from p365_eval.protocols.default import Protocol

_TOLERANCE = SECOND // 100


class Evo(Protocol):
    name = "evo"
    pairing = "nearest stamp within 10 ms"
    alignments = ("none", "origin", "se3", "sim3")
    separate_orientation = False
    scores_frozen = True

    def pair(self, reference: Track, estimate: Track) -> Pairs:
        """The shorter trajectory leads."""
        truth, guess = _every_row(reference), _every_row(estimate)
        return pair_nearest(truth, guess, _TOLERANCE, by_reference=len(truth) < len(guess))

    def delta(self, reference: Track, pairs: Pairs) -> Delta:
        return Delta(1, "f")


def _every_row(track: Track) -> Trajectory:
    """evo scores every row, also where several share a stamp."""
    if track.repeats is None:
        return track.trajectory
    parts = track.trajectory, track.repeats
    stamps = np.concatenate([part.stamps for part in parts])
    order = np.argsort(stamps, kind="stable")
    return Trajectory(stamps[order], np.concatenate([part.world_from_body for part in parts])[order])
