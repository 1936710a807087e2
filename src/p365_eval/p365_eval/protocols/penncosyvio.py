"""PennCOSYVIO's ATE and RPE (Pfrommer et al., 2017, section VIII), as its test_trajectory computes them."""

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import interpolate
from p365_eval import pose_errors
from p365_eval.options import Delta
from p365_eval.pairing import Pairs
from p365_eval.protocols.default import Figures, Protocol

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
