"""Princeton365's released scorer 0.4.0, with its quirks, so that scores compare with published ones.

It models depth as the Gaussian or Gamma mixture with the least Bayesian information criterion (BIC).
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_eval.flow.induced_flow import (
    CURVE_BINS,
    GRID,
    MAX_FLOW_PX,
    DepthRule,
    Flow,
    FlowModel,
    FlowScene,
    depth_histogram,
    empirical_rule,
    gauss_rule,
    induced_flow,
)
from p365_eval.metrics.pairing import SETTINGS, Pairs, pair_nearest
from p365_eval.protocols.protocol import Protocol

# Fixed by the released scorer.
_DECIMALS = 4  # to which positions and quaternions are rounded
_GRID_STEPS_PX = 69, 123  # across and down: 2160 / 31 and 3840 / 31, whatever the image
_DEPTH_SAMPLES = 100_000
_MAX_COMPONENTS = 7
_MIN_DEPTH_M = 0.1

# The mixture is fitted to a histogram, until the log likelihood gains less than the tolerance.
_HISTOGRAM_BINS, _MAX_ITERATIONS, _TOLERANCE = 512, 1000, 0.1
_INTEGRATION_CELLS = 4096


class Princeton365(Protocol):
    """The released scorer's pairing, coverage and flow."""

    name = "princeton365"
    pairing = "by row if the counts agree, otherwise equal stamps"
    scores_frozen = True
    rows_by_position = True
    first_depth_file_only = True

    def prepare(self, track: Track) -> Track:
        """Round the poses as the released scorer does."""
        exact = track.trajectory.world_from_body
        rotations = poses.rotation_from_quaternion(poses.quaternion_from_rotation(exact).round(_DECIMALS))
        rounded = poses.compose(rotations, exact[:, :3, 3].round(_DECIMALS))
        return replace(track, trajectory=replace(track.trajectory, world_from_body=rounded))

    def pair(self, reference: Track, estimate: Track) -> Pairs:
        """Pair equal stamps, without interpolation."""
        return pair_nearest(
            reference.trajectory, estimate.trajectory, SETTINGS.same_stamp_ns, by_reference=True
        )

    def coverage(self, reference: Track, pairs: Pairs, by_time: float) -> float:
        """The percentage of the reference's poses that have a pair."""
        return 100 * len(pairs) / len(reference.trajectory)

    def flow(self, scene: FlowScene, cameras: Pairs) -> Flow:
        """The flow with the error taken in the world's frame, and the AUC by trapezoids up to 99.99 px."""
        found = induced_flow(_flow_model(scene), cameras.estimate @ poses.invert(cameras.reference))
        if found.excluded:
            warn(
                "flow_pixels_excluded",
                f"{found.excluded:.1%} of the pixels land behind the camera at every depth. The princeton365 "
                "protocol leaves them out, which flatters the score; the default counts them as misses.",
            )
        return replace(
            found, auc=float(found.curve[:-1].sum() - found.curve[-2] / 2) * MAX_FLOW_PX / CURVE_BINS
        )


@lru_cache(maxsize=1)
def _flow_model(scene: FlowScene) -> FlowModel:
    """The released scorer's grid, without distortion, in which a point behind the camera counts as 0."""
    from p365_core.sensors.lens import Lens

    if scene.lens.model not in ("pinhole", "rational"):
        cause = f"the princeton365 protocol knows only pinhole cameras, and this one is {scene.lens.model}"
        raise InputError.at("--camera", cause, "Use the default protocol.")
    us, vs = (step * np.arange(GRID, dtype=float) for step in _GRID_STEPS_PX)
    undistorted = Lens("pinhole", scene.lens.parameters[:4], scene.lens.size)
    return FlowModel.on_grid(
        undistorted, us, vs, mixture_rule(_depth_sample(scene)), lost_px=0.0, max_px=math.inf
    )


def _depth_sample(scene: FlowScene) -> Floats:
    """The very pixels that the released scorer draws, if the depth is in a file that it could read."""
    file = scene.depth_file
    drawn = _draw_pixels(file) if file and file.suffix == ".h5" else np.empty(0)
    drawn = drawn[np.isfinite(drawn) & (drawn > 0)]
    if not len(drawn):
        return scene.depths[:: -(-len(scene.depths) // _DEPTH_SAMPLES)]
    to_metres = 1000.0 ** round(math.log(np.median(scene.depths) / np.median(drawn), 1000))
    return np.asarray(drawn * to_metres)


def _draw_pixels(path: Path) -> Floats:
    """Draw from an HDF5 array (frames, rows, columns) with the released scorer's random sequence."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        data = file.get("data")
        if not isinstance(data, h5py.Dataset) or data.ndim != 3:
            return np.empty(0)
        generator, count = np.random.RandomState(0), min(_DEPTH_SAMPLES, data.size)
        frames, rows, columns = (generator.randint(0, side, count) for side in data.shape)
        picked = [data[frame][rows[frames == frame], columns[frames == frame]] for frame in np.unique(frames)]
    return np.concatenate(picked).astype(float)


@dataclass(frozen=True, eq=False)
class Mixture:
    """A Gaussian or `gamma` mixture over depth in metres. Weights, means and variances are columns (k, 1)."""

    gamma: bool
    weights: Floats
    means: Floats
    variances: Floats

    def log_densities(self, depths: Floats) -> Floats:
        """The log of each component's weighted density (k, n) at the depths (n,)."""
        if not self.gamma:
            scale = np.log(self.weights / np.sqrt(2 * np.pi * self.variances))
            return np.asarray(scale - (depths - self.means) ** 2 / (2 * self.variances))
        shapes, rates = self.means**2 / self.variances, self.means / self.variances
        log_gammas = np.array([[math.lgamma(shape)] for shape in shapes[:, 0]])
        scale = np.log(self.weights) + shapes * np.log(rates) - log_gammas
        return np.asarray(scale + (shapes - 1) * np.log(depths) - rates * depths)

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of depths over which the mixture is integrated."""
        reach = 4 * np.sqrt(self.variances)
        low, high = (
            (self.means / 20, 4 * self.means) if self.gamma else (self.means - reach, self.means + reach)
        )
        return max(_MIN_DEPTH_M, float(low.min())), float(high.max())


def mixture_rule(depths: Floats) -> DepthRule:
    """The quadrature rule of the best mixture between its bounds, not renormalised.

    Depths (n,) that hardly vary get their empirical rule instead.
    """
    centres, counts = depth_histogram(depths, _HISTOGRAM_BINS)
    if len(centres) <= 2 * _MAX_COMPONENTS or depths.max() <= 2 * _MIN_DEPTH_M:
        return empirical_rule(depths)
    fits = [
        _fit_mixture(centres, counts, k, gamma)
        for gamma in (True, False)
        for k in range(1, _MAX_COMPONENTS + 1)
    ]
    mixture = min(fits, key=lambda fit: fit[0])[1]
    if mixture.bounds[1] <= _MIN_DEPTH_M:
        return empirical_rule(depths)
    edges = np.geomspace(*mixture.bounds, _INTEGRATION_CELLS + 1)
    midpoints = (edges[1:] + edges[:-1]) / 2
    return gauss_rule(midpoints, np.exp(mixture.log_densities(midpoints)).sum(0) * np.diff(edges))


def _fit_mixture(depths: Floats, counts: Floats, components: int, gamma: bool) -> tuple[float, Mixture]:
    """The BIC and the mixture, by expectation maximisation on a histogram from a k-means start."""
    responsibilities, likelihood = _k_means(depths, counts, components) * counts, -math.inf
    # No component is narrower than a bin.
    min_relative_variance = (np.log(depths[-1] / depths[0]) / _HISTOGRAM_BINS) ** 2
    for _ in range(_MAX_ITERATIONS):
        mixture = _maximisation_step(
            depths, responsibilities[responsibilities.sum(1) > 1e-6], gamma, min_relative_variance
        )
        logs = mixture.log_densities(depths)
        densities = np.exp(logs - logs.max(0))
        responsibilities = densities * (counts / densities.sum(0))
        before, likelihood = likelihood, float(counts @ (np.log(densities.sum(0)) + logs.max(0)))
        if likelihood - before < _TOLERANCE:
            break
    return (3 * components - 1) * math.log(counts.sum()) - 2 * likelihood, mixture


def _maximisation_step(
    depths: Floats, responsibilities: Floats, gamma: bool, min_relative_variance: float
) -> Mixture:
    """The mixture of greatest likelihood for `responsibilities` (k, n), weighted by the counts."""
    totals = responsibilities.sum(1, keepdims=True)
    means = responsibilities @ depths[:, None] / totals
    if gamma:
        # Minka's closed form for the shape of greatest likelihood, good to 1.5 % and far better above 1.
        gap = (np.log(means) - responsibilities @ np.log(depths)[:, None] / totals).clip(
            min_relative_variance / 2
        )
        variances = means**2 * 12 * gap / (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap))
    else:
        variances = (responsibilities * (depths - means) ** 2).sum(1, keepdims=True) / totals
    return Mixture(
        gamma, totals / totals.sum(), means, np.maximum(variances, min_relative_variance * means**2)
    )


def _k_means(depths: Floats, counts: Floats, components: int) -> Floats:
    """The membership (k, n) of a histogram's depths in k-means clusters, as 0 or 1."""
    centres = np.interp((np.arange(components) + 0.5) / components, counts.cumsum() / counts.sum(), depths)
    for _ in range(10):
        members = np.abs(depths - centres[:, None]).argmin(0) == np.arange(len(centres))[:, None]
        members = members[members.any(1)]
        centres = members @ (counts * depths) / (members @ counts)
    return np.asarray(members, float)
