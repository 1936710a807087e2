"""Least squares on a chain of knots that also depend on shared unknowns.

The normal equations are block tridiagonal with a border. Eliminating the chain fills that border, and
GTSAM would keep all of it: gigabytes for ten minutes of video. Here it is made a stretch at a time, with
only the columns that have not faded, and made again for the covariances.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_gt.observations.indexing import run_offsets

_STRETCH = 128  # knots
_FADED = 1e-10


@dataclass(frozen=True, eq=False)
class Terms:
    """Whitened errors (m, r), with derivatives by a knot's first unknowns, the next knot's, and shared ones.

    Terms of one knot are adjacent. `columns` (m, k) say which shared unknowns `by_shared` is for.
    """

    knots: Ints
    errors: Floats
    by_knot: Floats
    by_next: Floats | None = None
    columns: Ints | None = None
    by_shared: Floats | None = None

    def __getitem__(self, rows: Bools) -> "Terms":
        return Terms(*(None if part is None else part[rows] for part in vars(self).values()))  # type: ignore[arg-type]

    def scaled(self, roots: Floats) -> "Terms":
        blocks = {
            name: block * roots[..., None]
            for name, block in vars(self).items()
            if name.startswith("by_") and block is not None
        }
        return replace(self, errors=self.errors * roots, **blocks)

    def after(self, steps: Floats, shared: Floats) -> Floats:
        """The errors that a step leaves, to first order."""
        change = self.by_knot @ steps[self.knots, : self.by_knot.shape[2], None]
        if self.by_next is not None:
            change += self.by_next @ steps[self.knots + 1, :, None]
        if self.by_shared is not None:
            change += self.by_shared @ shared[self.columns][..., None]
        return np.asarray(self.errors + change[..., 0])


@dataclass(frozen=True, eq=False)
class Step:
    """With the factor that gave it, the shared unknowns' information, and the fall in chi-square."""

    knots: Floats
    shared: Floats
    chain: "Chain"
    information: Floats
    fall: float


class Normal:
    """The normal equations, for `count` knots of `size` unknowns and for `shared` further unknowns."""

    def __init__(self, count: int, size: int, shared: int) -> None:
        self.diagonal, self.upper = np.zeros((2, count, size, size))
        self.gradient = np.zeros((count, size))
        self.corner, self.shared_gradient = np.zeros((shared, shared)), np.zeros(shared)
        self._couplings: list[tuple[Ints, Ints, Floats]] = []

    def add(self, terms: Terms) -> None:
        if not len(terms.knots):
            return
        self._add_side(terms, terms.knots, terms.by_knot)
        if terms.by_next is not None:
            self._add_side(terms, terms.knots + 1, terms.by_next)
            self.upper[terms.knots] += terms.by_knot.swapaxes(1, 2) @ terms.by_next
        if terms.columns is not None and terms.by_shared is not None:
            columns, across, size = terms.columns, terms.by_shared.swapaxes(1, 2), len(self.corner)
            np.add.at(
                self.corner.reshape(-1),
                (columns[:, :, None] * size + columns[:, None]).ravel(),
                (across @ terms.by_shared).ravel(),
            )
            np.add.at(self.shared_gradient, columns.ravel(), (across @ terms.errors[..., None]).ravel())

    def knots_part(self) -> "Normal":
        """A copy of what has been added so far, without the shared unknowns' own equations."""
        part = Normal(*self.gradient.shape, 0)
        part.diagonal[:], part.gradient[:], part._couplings = self.diagonal, self.gradient, [*self._couplings]
        return part

    def gradient_after(self, step: Step) -> Floats:
        """The knots' gradient that a step leaves, if no term ties one knot to the next."""
        return np.asarray(self._pull(step.shared) + (self.diagonal @ step.knots[..., None])[..., 0])

    def hold(self, part: slice, errors: Floats, sigmas: Floats) -> None:
        """Add a direct measurement of some shared unknowns."""
        self.corner[part, part] += np.diag(sigmas**-2.0)
        self.shared_gradient[part] += errors / sigmas**2

    def solve(self, step_sigmas: Floats) -> Step:
        """`step_sigmas` damp a knot's step where nothing constrains it, and shift no optimum."""
        self.diagonal += np.diag(step_sigmas**-2.0)
        chain = Chain(self.diagonal, self.upper)
        information, gradient = chain.reduce(self)
        scales = np.abs(np.diag(information)) ** -0.5
        shared = -scales * np.linalg.solve(information * np.outer(scales, scales), scales * gradient)
        knots = -chain.solve(self._pull(shared))
        fall = -(knots.ravel() @ self.gradient.ravel() + shared @ self.shared_gradient)
        if not np.isfinite(fall):
            raise np.linalg.LinAlgError("the step is not finite")
        return Step(knots, shared, chain, information, float(fall))

    def _add_side(self, terms: Terms, knots: Ints, by_knot: Floats) -> None:
        starts, across, size = run_offsets(knots)[:-1], by_knot.swapaxes(1, 2), by_knot.shape[2]
        self.diagonal[knots[starts], :size, :size] += np.add.reduceat(across @ by_knot, starts)
        self.gradient[knots[starts], :size] += np.add.reduceat(across @ terms.errors[..., None], starts)[
            ..., 0
        ]
        if terms.columns is not None:
            self._couplings.append((knots, terms.columns, across @ terms.by_shared))

    def border(self, start: int, stop: int, also: Ints) -> tuple[Ints, Floats]:
        """The columns that these knots touch, with `also`, and the blocks (knots, size, columns)."""
        parts = [
            (knots[rows] - start, columns[rows], blocks[rows])
            for knots, columns, blocks in self._couplings
            if (rows := (knots >= start) & (knots < stop)).any()
        ]
        active = np.unique(np.concatenate([also, *(columns.ravel() for _, columns, _ in parts)]))
        border = np.zeros((stop - start, self.gradient.shape[1], len(active)))
        for knots, columns, blocks in parts:
            lines = knots[:, None] * border.shape[1] + np.arange(blocks.shape[1])
            cells = lines[:, :, None] * len(active) + np.searchsorted(active, columns)[:, None]
            np.add.at(border.reshape(-1), cells.ravel(), blocks.ravel())
        return active, border

    def _pull(self, shared: Floats) -> Floats:
        """The knots' gradient once the shared unknowns have stepped."""
        gradient = self.gradient.copy()
        for knots, columns, blocks in self._couplings:
            starts, pulls = run_offsets(knots)[:-1], (blocks @ shared[columns][..., None])[..., 0]
            gradient[knots[starts], : blocks.shape[1]] += np.add.reduceat(pulls, starts)
        return gradient


class Chain:
    """The Cholesky factor of the knots' part. Raises LinAlgError if that is not positive definite."""

    def __init__(self, diagonal: Floats, upper: Floats) -> None:
        self._whiten, self._link = np.empty_like(diagonal), np.zeros_like(diagonal)
        for i, block in enumerate(diagonal):
            before = self._link[i - 1]  # zero for the first
            self._whiten[i] = np.linalg.inv(np.linalg.cholesky(block - before.T @ before))
            np.matmul(self._whiten[i], upper[i], out=self._link[i])

    def solve(self, right: Floats) -> Floats:
        zero = np.zeros((right.shape[1], 1))
        return self._backward(self._forward(right[..., None].copy(), 0, zero), 0, zero)[..., 0]

    def covariances(self) -> tuple[Floats, Floats]:
        """With the shared unknowns held: of each knot, and of each with the next."""
        across = self._whiten.swapaxes(1, 2)
        own, following = across @ self._whiten, -across @ self._link
        for i in range(len(own) - 2, -1, -1):
            gain = following[i].copy()
            following[i] = gain @ own[i + 1]
            own[i] += following[i] @ gain.T
        return own, following

    def reduce(self, normal: Normal) -> tuple[Floats, Floats]:
        """The information and gradient of the shared unknowns, with the knots eliminated."""
        information, gradient = normal.corner.copy(), normal.shared_gradient.copy()
        whitened = self._forward(normal.gradient[..., None].copy(), 0, np.zeros((self._link.shape[1], 1)))
        for start, active, border, _ in self._stretches(normal):
            rows = border.reshape(-1, len(active))
            information[np.ix_(active, active)] -= rows.T @ rows
            gradient[active] -= rows.T @ whitened[start : start + len(border)].ravel()
        return information, gradient

    def sensitivities(self, normal: Normal) -> Iterator[tuple[int, Ints, Floats]]:
        """By stretch, from the last: its start, some columns, and minus how its knots follow those."""
        entries = [(start, entry) for start, _, _, entry in self._stretches(normal)]
        later, carried = np.empty(0, int), np.empty((self._link.shape[1], 0))
        for start, entry in reversed(entries):
            active, border = self._stretch(normal, start, *entry, later)
            border = self._backward(border, start, _widened(carried, later, active))
            yield start, active, border
            kept = np.abs(border[0]).max(0) > _FADED
            later, carried = active[kept], border[0][:, kept]

    def _stretches(self, normal: Normal) -> Iterator[tuple[int, Ints, Floats, tuple[Ints, Floats]]]:
        entry = np.empty(0, int), np.empty((self._link.shape[1], 0))
        floor = _FADED * np.sqrt(np.diag(normal.corner))
        for start in range(0, len(self._link), _STRETCH):
            active, border = self._stretch(normal, start, *entry, entry[0])
            yield start, active, border, entry
            kept = np.abs(border[-1]).max(0) > floor[active]
            entry = active[kept], border[-1][:, kept]

    def _stretch(
        self, normal: Normal, start: int, earlier: Ints, carried: Floats, also: Ints
    ) -> tuple[Ints, Floats]:
        active, border = normal.border(
            start, min(start + _STRETCH, len(self._link)), np.append(earlier, also)
        )
        return active, self._forward(border, start, _widened(carried, earlier, active))

    def _forward(self, blocks: Floats, start: int, before: Floats) -> Floats:
        for i, block in enumerate(blocks, start):
            before = block[:] = self._whiten[i] @ (block - self._link[i - 1].T @ before)
        return blocks

    def _backward(self, blocks: Floats, start: int, after: Floats) -> Floats:
        for i in range(start + len(blocks) - 1, start - 1, -1):
            after = blocks[i - start] = self._whiten[i].T @ (blocks[i - start] - self._link[i] @ after)
        return blocks


def _widened(block: Floats, columns: Ints, active: Ints) -> Floats:
    wide = np.zeros((len(block), len(active)))
    wide[:, np.searchsorted(active, columns)] = block
    return wide
