"""A coarse map of floor markers, grown from one triangle (BPOD, section IV)."""

import numpy as np

from p365_core.arrays import Floats
from p365_gt.survey.network import Network, Points, capped_loss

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
