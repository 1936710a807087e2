"""Princeton365's released scorer 0.4.0, with its quirks, so that scores compare with published ones.

MERGED: The depth model of Princeton365's released scorer: the Gaussian or Gamma mixture with the least BIC.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_eval.association.pairing import SAME_STAMP, Pairs, pair_nearest
from p365_eval.flow.induced_flow import DepthRule, FlowScene, binned, empirical_rule, gauss_rule
from p365_eval.protocols.default import Protocol

if TYPE_CHECKING:
    from p365_eval.flow.induced_flow import Flow, FlowModel

logger = logging.getLogger(__name__)

_DECIMALS = 4
_GRID_STEPS = 69, 123  # px across and down: 2160 / 31 and 3840 / 31, whatever the image
_SAMPLES = 100_000


class Princeton365(Protocol):
    name = "princeton365"
    pairing = "by row if the counts agree, otherwise equal stamps"
    scores_frozen = True
    rows_by_position = True
    first_depth_file_only = True

    def prepare(self, track: Track) -> Track:
        exact = track.trajectory.world_from_body
        turns = poses.rotation_from_quaternion(poses.quaternion_from_rotation(exact).round(_DECIMALS))
        rounded = poses.compose(turns, exact[:, :3, 3].round(_DECIMALS))
        return replace(track, trajectory=replace(track.trajectory, world_from_body=rounded))

    def pair(self, reference: Track, estimate: Track) -> Pairs:
        return pair_nearest(reference.trajectory, estimate.trajectory, SAME_STAMP, by_reference=True)

    def coverage(self, reference: Track, pairs: Pairs, by_time: float) -> float:
        return 100 * len(pairs) / len(reference.trajectory)

    def flow(self, view: FlowScene, cameras: Pairs) -> Flow:
        """The error is taken in the world's frame, and the area by trapezoids that stop at 99.99 px."""
        from p365_eval.flow.induced_flow import BINS, CAP, induced_flow

        found = induced_flow(_model(view), cameras.estimate @ poses.invert(cameras.reference))
        if found.unseen:
            logger.warning(
                f"{found.unseen:.1%} of the pixels land behind the camera at every depth. The princeton365 "
                "protocol leaves them out, which flatters the score; the default counts them as misses."
            )
        return replace(found, auc=float(found.curve[:-1].sum() - found.curve[-2] / 2) * CAP / BINS)


@lru_cache(maxsize=1)
def _model(view: FlowScene) -> FlowModel:
    from p365_core.sensors.lens import Lens
    from p365_eval.flow.induced_flow import GRID, FlowModel

    if view.lens.model not in ("pinhole", "rational"):
        cause = f"the princeton365 protocol knows only pinhole cameras, and this one is {view.lens.model}"
        raise InputError.at("--camera", cause, "Use the default protocol.")
    us, vs = (step * np.arange(GRID, dtype=float) for step in _GRID_STEPS)
    undistorted = Lens("pinhole", view.lens.parameters[:4], view.lens.size)
    return FlowModel.on_grid(undistorted, us, vs, mixture_rule(_sample(view)), miss=0.0, ceiling=math.inf)


def _sample(view: FlowScene) -> Floats:
    """The very pixels that the released scorer draws, if the depth is in a file that it could read."""
    drawn = _drawn(view.depth_file) if view.depth_file and view.depth_file.suffix == ".h5" else np.empty(0)
    drawn = drawn[np.isfinite(drawn) & (drawn > 0)]
    if not len(drawn):
        return view.depths[:: -(-len(view.depths) // _SAMPLES)]
    to_metres = 1000.0 ** round(math.log(np.median(view.depths) / np.median(drawn), 1000))
    return np.asarray(drawn * to_metres)


def _drawn(path: Path) -> Floats:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        data = file.get("data")
        if not isinstance(data, h5py.Dataset) or data.ndim != 3:
            return np.empty(0)
        generator, count = np.random.RandomState(0), min(_SAMPLES, data.size)
        frames, rows, columns = (generator.randint(0, side, count) for side in data.shape)
        picked = [data[frame][rows[frames == frame], columns[frames == frame]] for frame in np.unique(frames)]
    return np.concatenate(picked).astype(float)


_MOST_COMPONENTS = 7
_BINS = 512
_MOST_ROUNDS, _SETTLED = 1000, 0.1  # the gain in log likelihood at which a fit ends
_NEAREST = 0.1  # m
_CELLS = 4096


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each component's weight, mean and variance, as columns (k, 1)."""

    gamma: bool
    weights: Floats
    means: Floats
    variances: Floats

    def log_densities(self, depths: Floats) -> Floats:
        """Weighted, for each component and depth."""
        if not self.gamma:
            scale = np.log(self.weights / np.sqrt(2 * np.pi * self.variances))
            return np.asarray(scale - (depths - self.means) ** 2 / (2 * self.variances))
        shapes, rates = self.means**2 / self.variances, self.means / self.variances
        log_gammas = np.array([[math.lgamma(shape)] for shape in shapes[:, 0]])
        scale = np.log(self.weights) + shapes * np.log(rates) - log_gammas
        return np.asarray(scale + (shapes - 1) * np.log(depths) - rates * depths)

    @property
    def bounds(self) -> tuple[float, float]:
        reach = 4 * np.sqrt(self.variances)
        low, high = (
            (self.means / 20, 4 * self.means) if self.gamma else (self.means - reach, self.means + reach)
        )
        return max(_NEAREST, float(low.min())), float(high.max())


def mixture_rule(depths: Floats) -> DepthRule:
    """The best mixture between its bounds, not renormalised. Depths that hardly vary stand for themselves."""
    centres, counts = binned(depths, _BINS)
    if len(centres) <= 2 * _MOST_COMPONENTS or depths.max() <= 2 * _NEAREST:
        return empirical_rule(depths)
    fits = [
        _fit(centres, counts, k, gamma) for gamma in (True, False) for k in range(1, _MOST_COMPONENTS + 1)
    ]
    mixture = min(fits, key=lambda fit: fit[0])[1]
    if mixture.bounds[1] <= _NEAREST:
        return empirical_rule(depths)
    edges = np.geomspace(*mixture.bounds, _CELLS + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    return gauss_rule(middles, np.exp(mixture.log_densities(middles)).sum(0) * np.diff(edges))


def _fit(depths: Floats, counts: Floats, components: int, gamma: bool) -> tuple[float, Mixture]:
    """Expectation maximisation on a histogram, from k-means. Returns the BIC too."""
    shares, likelihood = _clusters(depths, counts, components) * counts, -math.inf
    finest = (np.log(depths[-1] / depths[0]) / _BINS) ** 2  # no component is narrower than a bin
    for _ in range(_MOST_ROUNDS):
        mixture = _components(depths, shares[shares.sum(1) > 1e-6], gamma, finest)
        logs = mixture.log_densities(depths)
        densities = np.exp(logs - logs.max(0))
        shares = densities * (counts / densities.sum(0))
        before, likelihood = likelihood, float(counts @ (np.log(densities.sum(0)) + logs.max(0)))
        if likelihood - before < _SETTLED:
            break
    return (3 * components - 1) * math.log(counts.sum()) - 2 * likelihood, mixture


def _components(depths: Floats, shares: Floats, gamma: bool, finest: float) -> Mixture:
    totals = shares.sum(1, keepdims=True)
    means = shares @ depths[:, None] / totals
    if gamma:
        # Minka's closed form for the shape of greatest likelihood, good to 1.5 % and far better above 1.
        gap = (np.log(means) - shares @ np.log(depths)[:, None] / totals).clip(finest / 2)
        variances = means**2 * 12 * gap / (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap))
    else:
        variances = (shares * (depths - means) ** 2).sum(1, keepdims=True) / totals
    return Mixture(gamma, totals / totals.sum(), means, np.maximum(variances, finest * means**2))


def _clusters(depths: Floats, counts: Floats, components: int) -> Floats:
    """Which depths (columns) belong to each k-means cluster (rows)."""
    centres = np.interp((np.arange(components) + 0.5) / components, counts.cumsum() / counts.sum(), depths)
    for _ in range(10):
        members = np.abs(depths - centres[:, None]).argmin(0) == np.arange(len(centres))[:, None]
        members = members[members.any(1)]
        centres = members @ (counts * depths) / (members @ counts)
    return np.asarray(members, float)
