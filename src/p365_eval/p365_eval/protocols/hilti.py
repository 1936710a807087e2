"""The score of the Hilti x Trimble SLAM Challenge 2026."""

import math

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory
from p365_eval import alignment
from p365_eval.pairing import Pairs, pair_nearest
from p365_eval.protocols.default import Figures, Protocol

_TOLERANCE = SECOND // 50
_SKIPPED = 5 * SECOND
_RECORDING_START = 10_000 * SECOND  # of every run in the challenge; its ground truth begins a little later
_DECAY = math.log(100) / 10  # per metre: an error of 10 m scores 1
_LEAST_COVERAGE = 99.0


class Hilti(Protocol):
    name = "hilti"
    pairing = "nearest stamp within 20 ms, after the first 5 s"
    alignments = ("se3", "none")
    separate_orientation = False
    scores_frozen = True
    needs_seconds = True

    def pair(self, reference: Track, estimate: Track) -> Pairs:
        return pair_nearest(_counted(reference), estimate.trajectory, _TOLERANCE, by_reference=True)

    def coverage(self, reference: Track, pairs: Pairs, by_time: float) -> float:
        return 100 * len(pairs) / len(_counted(reference))

    def ignores_height(self, kind: str) -> bool:
        return kind == "none"

    def figures(self, reference: Track, pairs: Pairs, aligned: Pairs) -> Figures:
        fitted = alignment.align(pairs, "se3").apply(pairs.estimate)
        slam = np.linalg.norm((fitted - pairs.reference)[:, :3, 3], axis=1)
        localisation = np.linalg.norm((pairs.estimate - pairs.reference)[:, :2, 3], axis=1)
        enough = self.coverage(reference, pairs, 0) >= _LEAST_COVERAGE
        return {"slam_score": enough * _score(slam), "localisation_score": enough * _score(localisation)}


def _counted(reference: Track) -> Trajectory:
    whole = reference.trajectory
    first = int(whole.stamps[0])
    start = _RECORDING_START if 0 <= first - _RECORDING_START <= 2 * _SKIPPED else first
    late = whole.stamps >= start + _SKIPPED
    return Trajectory(whole.stamps[late], whole.world_from_body[late])


def _score(errors: Floats) -> float:
    return float(100 * np.exp(-_DECAY * errors).mean())
