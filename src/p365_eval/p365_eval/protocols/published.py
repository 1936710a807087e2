"""The numbers of evo_ape and evo_rpe.

MERGED: The score of the Hilti x Trimble SLAM Challenge 2026.

MERGED: PennCOSYVIO's ATE and RPE (Pfrommer et al., 2017, section VIII), as its test_trajectory computes them.

MERGED: The end-point and local errors of the Brown Pedestrian Odometry Dataset (section V of its paper).
"""

import math

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import (
    GAP_STEPS,
    Trajectory,
    can_interpolate,
    gap_free_steps,
    interpolate,
    median_step,
)
from p365_eval.association.pairing import Pairs, pair_nearest
from p365_eval.inputs.options import Delta
from p365_eval.metrics import alignment, pose_errors
from p365_eval.protocols.default import Figures, Protocol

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


_TOLERANCE_HILTI = SECOND // 50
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
        return pair_nearest(_counted(reference), estimate.trajectory, _TOLERANCE_HILTI, by_reference=True)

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


_HORIZON = 20.0  # m


class PennCosyvio(Protocol):
    name = "penncosyvio"
    pairing = "estimate interpolated at the reference's stamps"
    alignments = ("se3", "sim3", "origin", "none")
    separate_orientation = False
    scores_frozen = True

    def pair(self, reference: Track, estimate: Track) -> Pairs:
        """Across the estimate's gaps, but not beyond its ends."""
        truth, guess = reference.trajectory, estimate.trajectory
        within = (truth.stamps >= guess.stamps[0]) & (truth.stamps <= guess.stamps[-1])
        return Pairs(
            truth.stamps[within], truth.world_from_body[within], interpolate(guess, truth.stamps[within])
        )

    def weights(self, pairs: Pairs) -> Floats | None:
        return np.diff(pairs.stamps, prepend=pairs.stamps[0]).astype(float) if len(pairs) > 1 else None

    def delta(self, reference: Track, pairs: Pairs) -> Delta:
        """The time that the horizon takes on average."""
        truth = reference.trajectory
        length = max(pose_errors.path_lengths(truth.world_from_body)[-1], 1e-3)
        return Delta(float(_HORIZON / length * max(int(np.ptp(truth.stamps)), 1) / SECOND), "s")

    def spans(self, pairs: Pairs, delta: Delta) -> tuple[Ints, Ints]:
        if delta.unit != "s":
            return super().spans(pairs, delta)
        times = (pairs.stamps - pairs.stamps[0]) / SECOND
        ends = np.searchsorted(times, times + delta.size)
        return np.flatnonzero(ends < len(pairs)), ends[ends < len(pairs)]

    def figures(self, reference: Track, pairs: Pairs, aligned: Pairs) -> Figures:
        absolute = pose_errors.between(aligned.reference, aligned.estimate)
        relative = pose_errors.relative_errors(aligned, *self.spans(aligned, self.delta(reference, pairs)))
        return {
            **_split("ate_{}", absolute, 1, self.weights(pairs)),
            **_split("rpe_{}_percent", relative, 100 / _HORIZON, None),
        }


def _split(name: str, errors: Floats, factor: float, weights: Floats | None) -> Figures:
    """Means along the reference body's own axes, and RMS in its x-y plane and in space."""
    sizes = factor * np.abs(errors[:, :3, 3])
    means = dict(zip("xyz", sizes.T, strict=True))
    roots = {"2d": np.linalg.norm(sizes[:, :2], axis=1), "3d": np.linalg.norm(sizes, axis=1)}
    return {
        name.format(part): pose_errors.statistics(values, weights)[statistic]
        for statistic, parts in (("mean", means), ("rmse", roots))
        for part, values in parts.items()
    }


_LEAST_STEP = 0.05  # m in a second; less is standing, which has no direction


class Bpod(Protocol):
    name = "bpod"
    alignments = ("sim3", "se3")
    separate_orientation = False
    needs_seconds = True

    def align(self, pairs: Pairs, kind: str) -> alignment.Alignment:
        return alignment.align_from_start(pairs, scaled=kind == "sim3")

    def ignores_height(self, kind: str) -> bool:
        return True

    def figures(self, reference: Track, pairs: Pairs, aligned: Pairs) -> Figures:
        """Like the paper, it gives no end-point error for a run that was lost before the end."""
        slack = max(SECOND, GAP_STEPS * median_step(pairs.stamps))
        finished = reference.trajectory.stamps[-1] - pairs.stamps[-1] <= slack
        miss = float(np.linalg.norm((aligned.estimate[-1] - aligned.reference[-1])[:2, 3]))
        return {"d_e": miss if finished else None, **_local_errors(aligned)}


def _local_errors(aligned: Pairs) -> Figures:
    """Of three samples, the first two are laid onto the reference's, and the last step is compared."""
    times = aligned.stamps - aligned.stamps[0]
    grid = np.arange(0, times[-1] + 1, SECOND)
    known = can_interpolate(times, gap_free_steps(times), grid)
    truth, guess = (
        np.diff(np.interp(grid, times, side[:, 0, 3] + 1j * side[:, 1, 3]))
        for side in (aligned.reference, aligned.estimate)
    )
    walked = known[1:] & known[:-1] & (np.abs(truth) >= _LEAST_STEP)
    first = np.flatnonzero(walked[:-1] & walked[1:] & (guess[:-1] != 0))
    if not len(first):
        return {"theta_deg": None, "d_l": None}
    expected, found = truth[first + 1], guess[first + 1] * truth[first] / guess[first]
    return {
        "theta_deg": float(np.abs(np.angle(found / expected, deg=True)).mean()),
        "d_l": float(np.abs(np.abs(found) - np.abs(expected)).mean()),
    }
