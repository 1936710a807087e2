"""The least-squares adjustment of a distance network: its best map, its blunders and what it leaves open.

Each attempt trilaterates from a random triangle and removes blunders by data snooping. Attempts are repeated
until several tie for the lowest cost. A marker is determined if those maps all agree on it.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Bools, Floats
from p365_gt.estimator.noise import chi2_limit
from p365_gt.site.floor_markers.network import Network, Points, Trilateration, l1_loss, truncated_loss
from p365_gt.site.settings import FLOOR_MARKERS


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The least-squares `points` without the `blunders` (n,). No other distance tests an `unchecked` one."""

    network: Network
    points: Points
    blunders: Bools
    unchecked: Bools

    @property
    def cost(self) -> float:
        """The truncated chi-square of all distances, by which attempts are compared."""
        losses = truncated_loss(self.network.residuals(self.points))
        return float(np.where(self.blunders, FLOOR_MARKERS.blunder_sigmas**2, losses).sum())

    @property
    def chi2(self) -> float:
        """The chi-square of the inliers."""
        return float(np.square(self.network.residuals(self.points)[~self.blunders]).sum())

    @property
    def degrees_of_freedom(self) -> int:
        """The inliers beyond those that fix the shape."""
        return int((~self.blunders).sum()) - (2 * self.network.count - 3)

    @property
    def covariance(self) -> Floats:
        """`Network.covariance`, from the inliers."""
        return self.network.subset(~self.blunders).covariance(self.points)


def adjust(network: Network) -> tuple[Adjustment, Bools]:
    """The best map of a connected network, and which markers (count,) it determines.

    If the distances scatter by more than their sigmas, the result's network has the sigmas raised to match.
    """
    random = np.random.default_rng(0)
    starts = [Trilateration(network, random) for _ in range(FLOOR_MARKERS.noise_attempts)]
    best = min(starts, key=lambda start: l1_loss(network.residuals(start.points)).sum())
    factor = _rough_noise_factor(network, best.points)
    maps = _best_maps(network.with_noise_factor(factor), random, [] if factor > 1 else starts)
    for _ in range(3):
        chi2, freedom = maps[0].chi2 * factor**2, maps[0].degrees_of_freedom
        estimate = float(np.sqrt(chi2 / freedom)) if chi2 > chi2_limit(freedom) else 1.0
        if freedom < FLOOR_MARKERS.min_freedom or abs(estimate / factor - 1) < FLOOR_MARKERS.noise_tolerance:
            break
        factor = estimate
        maps = _best_maps(network.with_noise_factor(factor), random, [])
    return maps[0], _determined_markers(maps)


def _rough_noise_factor(network: Network, points: Points) -> float:
    """The noise over the stated sigmas. An L1 fit meets enough distances to fix the shape; others show it."""
    residuals = np.sort(np.abs(network.residuals(points)))[2 * network.count - 3 :]
    factor = float(np.median(residuals)) if len(residuals) >= FLOOR_MARKERS.min_freedom else 1.0
    return factor if factor > FLOOR_MARKERS.min_rough_noise_factor else 1.0


def _best_maps(
    network: Network, random: np.random.Generator, starts: list[Trilateration]
) -> list[Adjustment]:
    """The best map, then those that explain the distances as well. `starts` are tried before new ones."""
    tied: list[tuple[float, Adjustment, bool]] = []
    for index in range(FLOOR_MARKERS.max_attempts):
        start = starts[index] if index < len(starts) else Trilateration(network, random)
        adjustment = _remove_blunders(network, start.points)
        tied = sorted([*tied, (adjustment.cost, adjustment, start.guessed)], key=lambda entry: entry[0])
        tied = [entry for entry in tied if entry[0] < tied[0][0] + FLOOR_MARKERS.ambiguity_chi2]
        all_guessed = all(guessed for _, _, guessed in tied)
        if len(tied) >= (FLOOR_MARKERS.min_ties_if_guessed if all_guessed else FLOOR_MARKERS.min_ties):
            break
    return [adjustment for _, adjustment, _ in tied]


def _remove_blunders(network: Network, points: Points) -> Adjustment:
    """Data snooping: drop or restore one distance at a time, by its standardised residual."""
    threshold, min_redundancy = FLOOR_MARKERS.blunder_sigmas, FLOOR_MARKERS.min_redundancy
    blunders = np.abs(network.residuals(points)) > threshold
    for _ in range(len(blunders)):
        inliers = network.subset(~blunders)
        points = inliers.fit(points, robust=False)
        jacobian = network.jacobian(points)
        leverages = ((jacobian @ inliers.covariance(points)) * jacobian).sum(1)
        variances = np.where(blunders, 1 + leverages, 1 - leverages)
        standardised = np.abs(network.residuals(points)) / np.sqrt(
            np.maximum(variances, min_redundancy / 100)
        )
        # Above 1, a distance is on the wrong side of the threshold. One that cannot be tested stays out.
        to_restore = threshold / np.maximum(standardised, 1e-9) * (leverages < 1 / min_redundancy)
        misjudged = np.where(blunders, to_restore, standardised / threshold)
        if misjudged.max() <= 1:
            break
        blunders[misjudged.argmax()] ^= True
    return Adjustment(network, points, blunders, ~blunders & (variances < min_redundancy))


def _determined_markers(maps: list[Adjustment]) -> Bools:
    """The markers that have one well-fixed shape in all these maps. The most disputed go first."""
    network, typical_sigma = maps[0].network, np.median(maps[0].network.sigmas)
    lengths = np.array([np.abs(each.points[:, None] - each.points) for each in maps])
    sigmas, distinct = _length_sigmas(maps[0]), FLOOR_MARKERS.distinct_sigmas
    tolerances = distinct * sigmas.clip(typical_sigma, distinct * typical_sigma)
    disputed = np.abs(lengths - lengths[0]).max(0) > tolerances
    disputed |= sigmas > FLOOR_MARKERS.max_sigma_share * lengths[0].max()
    kept = np.ones(network.count, bool)
    while (disputes := disputed[:, kept].sum(1) * kept).any():
        kept[np.lexsort((-network.adjacency.sum(1), disputes))[-1]] = False
    return kept


def _length_sigmas(adjustment: Adjustment) -> Floats:
    """The standard deviation, in metres, of the solved length between each two markers, (count, count)."""
    count, points = adjustment.network.count, adjustment.points
    joint = adjustment.covariance.reshape(count, 2, count, 2)
    directions = np.exp(1j * np.angle(points[:, None] - points))[..., None].view(float)
    own = np.einsum("abi,aiaj,abj->ab", directions, joint, directions)
    shared = np.einsum("abi,aibj,abj->ab", directions, joint, directions)
    return np.asarray(np.sqrt((own + own.T - 2 * shared).clip(0)))
