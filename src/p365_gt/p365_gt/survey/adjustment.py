"""From many coarse maps to the best one, its blunders, and the markers that the distances leave open."""

from dataclasses import dataclass

import numpy as np

from p365_core.arrays import Bools, Floats
from p365_gt.survey.network import BLUNDER, Network, Points, capped_loss, l1_loss
from p365_gt.survey.statistics import chi_square_limit
from p365_gt.survey.trilateration import TIE, Growth

_NOISE_ATTEMPTS, _MOST_ATTEMPTS = 6, 120
_ENOUGH, _ENOUGH_WITH_GUESSES = 6, 16  # attempts that equal the best
_LEAST_SPARE = 6  # distances beyond those that fix the shape: with fewer, noise cannot be told from a blunder
_UNCHECKED = 0.01  # the redundancy below which the others cannot check a distance
_SAME = 10.0  # sigmas by which a length may differ between two maps that are the same


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Least squares without the `blunders`. Nothing would show one in an `unchecked` distance."""

    network: Network
    points: Points
    blunders: Bools
    unchecked: Bools

    @property
    def cost(self) -> float:
        return float(np.where(self.blunders, BLUNDER**2, capped_loss(self.network.misses(self.points))).sum())

    @property
    def chi_square(self) -> float:
        return float(np.square(self.network.misses(self.points)[~self.blunders]).sum())

    @property
    def spare(self) -> int:
        return int((~self.blunders).sum()) - (2 * self.network.count - 3)


def adjust(network: Network) -> tuple[Adjustment, Bools]:
    """The best map of a connected network, its sigmas raised if need be; and the markers it determines."""
    random = np.random.default_rng(0)
    first = [Growth(network, random).run() for _ in range(_NOISE_ATTEMPTS)]
    best = min((growth.points for growth in first), key=lambda p: l1_loss(network.misses(p)).sum())
    if (factor := _noise_factor(network, best)) > 1:
        first = []
    found = _attempts(network.noisier(factor), random, first)
    for _ in range(3):
        given = found[0].chi_square * factor**2
        measured = np.sqrt(given / found[0].spare) if given > chi_square_limit(found[0].spare) else 1.0
        if found[0].spare < _LEAST_SPARE or abs(measured / factor - 1) < 0.1:
            break
        factor = float(measured)
        found = _attempts(network.noisier(factor), random, [])
    return found[0], _agreed(found)


def _noise_factor(network: Network, points: Points) -> float:
    """An L1 fit meets as many distances as fix the shape. The others show the noise."""
    misses = np.sort(np.abs(network.misses(points)))[2 * network.count - 3 :]
    factor = float(np.median(misses)) if len(misses) >= _LEAST_SPARE else 1.0
    return factor if factor > 2 else 1.0


def _attempts(network: Network, random: np.random.Generator, first: list[Growth]) -> list[Adjustment]:
    """The best map, then those that explain the distances as well."""
    tried: list[tuple[float, Adjustment, bool]] = []
    for index in range(_MOST_ATTEMPTS):
        growth = first[index] if index < len(first) else Growth(network, random).run()
        adjustment = _without_blunders(network, growth.points)
        tried = sorted([*tried, (adjustment.cost, adjustment, growth.guessed)], key=lambda each: each[0])
        tried = [each for each in tried if each[0] < tried[0][0] + TIE]
        if len(tried) >= (_ENOUGH_WITH_GUESSES if all(each[2] for each in tried) else _ENOUGH):
            break
    return [each[1] for each in tried]


def _without_blunders(network: Network, points: Points) -> Adjustment:
    """Each distance is judged against what the others make of it, and may be dropped or taken back."""
    blunders = np.abs(network.misses(points)) > BLUNDER
    for _ in range(len(blunders)):
        points = network.only(~blunders).fit(points, robust=False)
        jacobian = network.jacobian(points)
        shares = ((jacobian @ covariance(network.only(~blunders), points)) * jacobian).sum(1)
        variances = np.where(blunders, 1 + shares, 1 - shares)
        tests = np.abs(network.misses(points)) / np.sqrt(np.maximum(variances, _UNCHECKED / 100))
        wrong = np.where(
            blunders, BLUNDER / np.maximum(tests, 1e-9) * (shares < 1 / _UNCHECKED), tests / BLUNDER
        )
        if wrong.max() <= 1:
            break
        blunders[wrong.argmax()] ^= True
    return Adjustment(network, points, blunders, ~blunders & (variances < _UNCHECKED))


def covariance(network: Network, points: Points) -> Floats:
    """Of each x and y in turn, after a rigid fit. What can move freely has the site's size as its sigma."""
    jacobian, free = network.jacobian(points), without_rigid_motion(points)
    damping = np.eye(len(free)) / np.abs(points - points.mean()).max() ** 2
    return np.asarray(free @ np.linalg.inv(jacobian.T @ jacobian + damping) @ free)


def without_rigid_motion(points: Points) -> Floats:
    """The projector that takes a shift and a turn out of these points' errors."""
    ones = np.ones(len(points), complex)
    rigid = np.linalg.qr(np.array([ones, 1j * ones, 1j * (points - points.mean())]).view(float).T)[0]
    return np.asarray(np.eye(len(rigid)) - rigid @ rigid.T)


def _agreed(found: list[Adjustment]) -> Bools:
    """The largest set of markers that has one shape in all of these maps."""
    best = found[0]
    network, lengths = best.network, np.abs(best.points[:, None] - best.points)
    gaps = np.max([np.abs(np.abs(each.points[:, None] - each.points) - lengths) for each in found], 0)
    sigmas = np.minimum(_length_sigmas(best), _SAME * np.median(network.sigmas))
    disputed = gaps > _SAME * np.maximum(sigmas, np.median(network.sigmas))
    disputed |= _length_sigmas(best) > 0.05 * lengths.max()
    kept = np.ones(network.count, bool)
    while (quarrels := disputed[:, kept].sum(1) * kept).any():
        kept[np.lexsort((-network.joined.sum(1), quarrels))[-1]] = False
    return kept


def _length_sigmas(best: Adjustment) -> Floats:
    """Of the solved length between each two markers."""
    count = best.network.count
    joint = covariance(best.network.only(~best.blunders), best.points).reshape(count, 2, count, 2)
    directions = np.exp(1j * np.angle(best.points[:, None] - best.points))[..., None].view(float)
    own = np.einsum("abi,aiaj,abj->ab", directions, joint, directions)
    shared = np.einsum("abi,aibj,abj->ab", directions, joint, directions)
    return np.asarray(np.sqrt((own + own.T - 2 * shared).clip(0)))
