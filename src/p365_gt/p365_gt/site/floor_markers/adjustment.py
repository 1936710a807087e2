"""Distances between points of a plane, and fits to them. A point is a complex number, NaN until placed.

MERGED: A coarse map of floor markers, grown from one triangle (BPOD, section IV).

MERGED: From many coarse maps to the best one, its blunders, and the markers that the distances leave open.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_gt.survey.statistics import chi_square_limit

Points = NDArray[np.complex128]

BLUNDER = 4.5  # sigmas: once in 150,000 distances by chance
_FAR = 10.0  # sigmas: beyond this a miss pulls less than under L1, so that a gross one bends nothing
_ROUNDED = 0.3  # sigmas: where the corner of the absolute value is rounded off


@dataclass(frozen=True, eq=False)
class Network:
    """`lengths` with their `sigmas`, between the `ends` (n, 2) among `count` points."""

    count: int
    ends: Ints
    lengths: Floats
    sigmas: Floats

    def only(self, rows: Bools) -> Network:
        return Network(self.count, self.ends[rows], self.lengths[rows], self.sigmas[rows])

    def noisier(self, factor: float) -> Network:
        return replace(self, sigmas=factor * self.sigmas)

    @cached_property
    def links(self) -> list[tuple[Ints, Ints]]:
        """For each point, its distances and the points at their other ends."""
        found = (np.nonzero(self.ends == point) for point in range(self.count))
        return [(rows, self.ends[rows, 1 - sides]) for rows, sides in found]

    @cached_property
    def joined(self) -> Bools:
        joined = np.zeros((self.count, self.count), bool)
        joined[self.ends[:, 0], self.ends[:, 1]] = True
        return np.asarray(joined | joined.T)

    def misses(self, points: Points) -> Floats:
        """Solved minus measured, in sigmas."""
        return np.asarray(
            (np.abs(points[self.ends[:, 0]] - points[self.ends[:, 1]]) - self.lengths) / self.sigmas
        )

    def jacobian(self, points: Points) -> Floats:
        """Of the misses, by each point's x and y in turn."""
        directions = np.exp(1j * np.angle(points[self.ends[:, 0]] - points[self.ends[:, 1]])) / self.sigmas
        jacobian, rows = np.zeros((len(directions), self.count), complex), np.arange(len(directions))
        jacobian[rows, self.ends[:, 0]], jacobian[rows, self.ends[:, 1]] = directions, -directions
        return jacobian.view(float)

    def fit(self, points: Points, robust: bool, iterations: int = 30) -> Points:
        """L1 by reweighting, or else least squares, over the distances whose ends are placed."""
        placed = self.only(np.isfinite(points[self.ends].sum(1)))
        damping, loss = (
            np.eye(2 * self.count) / np.median(self.lengths) ** 2,
            l1_loss if robust else np.square,
        )
        misses = placed.misses(points)
        for _ in range(iterations):
            sizes = np.hypot(misses, _ROUNDED)
            jacobian = placed.jacobian(points)
            weighted = jacobian.T * (np.minimum(1, _FAR / sizes) / sizes if robust else 1)
            step = -np.linalg.solve(weighted @ jacobian + damping, weighted @ misses).view(complex)
            for share in 0.25 ** np.arange(6):
                trial = placed.misses(points + share * step)
                if (fall := loss(misses).sum() - loss(trial).sum()) > 0:
                    points, misses = points + share * step, trial
                    break
            if fall < (0.02 if robust else 1e-8):
                break
        return points


def l1_loss(misses: Floats) -> Floats:
    sizes = np.hypot(misses, _ROUNDED)
    return np.asarray(np.minimum(sizes, _FAR) + _FAR * np.log(np.maximum(sizes / _FAR, 1)))


def capped_loss(misses: Floats) -> Floats:
    """A chi-square in which any blunder costs the same."""
    return np.asarray(np.minimum(misses**2, BLUNDER**2))


TIE = 14.0  # two explanations whose chi-squares are closer than this (odds of 1000 to 1) are both possible
_SLACK = 3.0  # a marker's placed neighbours are no surer than its distances
_MOST_PAIRS = 60
_APART = 10.0  # sigmas between two places that are not the same


class Growth:
    """One attempt, from a random start. Where the distances leave a choice, it guesses and says so."""

    def __init__(self, network: Network, random: np.random.Generator) -> None:
        self._network, self._random = network, random
        self.points: Points = np.full(network.count, np.nan, complex)
        self.guessed = False

    def run(self) -> "Growth":
        """Places all of a connected network."""
        self._start()
        refit_at = 5
        while (waiting := np.isnan(self.points)).any():
            neighbours = self._network.joined[:, ~waiting].sum(1) * waiting
            self._place(int((neighbours + self._random.random(len(waiting))).argmax()))
            if (~waiting).sum() >= refit_at:
                self.points, refit_at = self._network.fit(self.points, True, 4), int(1.3 * refit_at) + 1
        self.points = self._network.fit(self.points, robust=True)
        self._reseat()
        return self

    def _start(self) -> None:
        """With a side of a triangle, if there is one, and mostly a long one. The third corner is above it."""
        network = self._network
        first, second = network.ends.T
        shared = network.joined[first] & network.joined[second]
        odds = (shared.sum(1) + 0.01) * np.minimum(network.lengths, np.median(network.lengths))
        side = self._random.choice(len(odds), p=odds / odds.sum())
        self.points[network.ends[side]] = 0, network.lengths[side]
        if shared[side].any():
            corners = np.flatnonzero(shared[side])
            offers = np.array([self._offers(corner)[0][0] for corner in corners.tolist()])
            best = int((np.abs(offers.imag) * self._random.random(len(corners))).argmax())
            self.points[corners[best]] = offers[best].real + 1j * abs(offers[best].imag)

    def _place(self, marker: int) -> None:
        offers, costs = self._offers(marker)
        tied = offers[costs < costs.min() + TIE / _SLACK]
        best = offers[costs.argmin()]
        sigma = self._network.sigmas[self._network.links[marker][0]].max()
        rivals = tied[np.abs(tied - best) > _APART * _SLACK * sigma]
        self.guessed |= bool(len(rivals))
        self.points[marker] = (
            self._random.choice(rivals) if len(rivals) and self._random.random() < 0.5 else best
        )

    def _reseat(self) -> None:
        """A marker that was placed from a few neighbours may have gone with a blunder."""
        network = self._network
        for marker in np.unique(network.ends[np.abs(network.misses(self.points)) > _APART]).tolist():
            offers, costs = self._offers(marker)
            if costs.min() < self._costs(marker, self.points[[marker]])[0] - TIE / _SLACK:
                self.points[marker] = offers[costs.argmin()]
                self.points = network.fit(self.points, robust=True)

    def _offers(self, marker: int) -> tuple[Points, Floats]:
        """Where the circles round pairs of placed neighbours meet (equation 1), and each place's cost."""
        rows, others = self._network.links[marker]
        placed = np.isfinite(self.points[others])
        centres, radii = self.points[others[placed]], self._network.lengths[rows[placed]]
        pairs = np.argwhere(np.triu(np.abs(centres[:, None] - centres) > 1e-9))
        if not len(pairs):
            offers = centres[0] + radii[0] * np.exp(2j * np.pi * self._random.random(8))
            return offers, np.zeros(len(offers))
        first, second = self._random.permutation(pairs)[:_MOST_PAIRS].T
        base = centres[second] - centres[first]
        along = (radii[first] ** 2 - radii[second] ** 2 + np.abs(base) ** 2) / (2 * np.abs(base))
        across = np.sqrt(np.abs(radii[first] ** 2 - along**2))
        offers = (centres[first] + base / np.abs(base) * (along + 1j * across * [[1], [-1]])).ravel()
        return offers, self._costs(marker, offers)

    def _costs(self, marker: int, offers: Points) -> Floats:
        rows, others = self._network.links[marker]
        misses = np.abs(offers[:, None] - self.points[others]) - self._network.lengths[rows]
        misses /= _SLACK * self._network.sigmas[rows]
        # The logarithm still ranks the places when the noise is far above the sigmas.
        return np.asarray(np.nansum(capped_loss(misses) / 2 + np.log1p(np.abs(misses)) / 4, axis=1))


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
