"""Solving the normal equations by Schur complements: first the points, then the frames, then the rest."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_gt.estimator.banded import BlockTridiagonalCholesky
from p365_gt.estimator.normal_equations import NormalEquations, OffDiagonal
from p365_gt.estimator.sparse import SparseCholesky
from p365_gt.estimator.state import BlockKind


class LinearSystem:
    """Factorised normal equations. Raises LinAlgError if they are not positive definite.

    `normal` has the frames and global variables, with the points eliminated. `frames` is the factor of the
    frames' part. `information` (global_size, global_size) is what remains when they are eliminated too.
    It includes the held columns, which are False in `is_free`.
    """

    def __init__(self, normal: NormalEquations, damping: float) -> None:
        self.normal, self.layout = normal.damped(damping), normal.layout
        self._gradients = normal.frame_gradient, normal.global_gradient, normal.point_gradient
        self._points = _PointElimination(self.normal) if self.layout.point_count else None
        self.frames = factorise_frames(self.normal)
        self.information = self.normal.global_hessian - self.frames.schur_term(self.normal)
        self.is_free = self.layout.is_free(BlockKind.GLOBAL) & (np.diag(normal.global_hessian) > 0)
        free_part = self.information[np.ix_(self.is_free, self.is_free)]
        self._globals = SparseCholesky.of_dense(free_part) if len(free_part) else None

    def solve(self, frames: Floats, globals_: Floats) -> tuple[Floats, Floats]:
        """`inv(H) @ b`, where b has the parts `frames` (frames, size, m) and `globals_` (global_size, m)."""
        global_part = np.zeros_like(globals_)
        if self._globals is not None:
            reduced = globals_ - self.normal.global_frame_product(self.frames.solve(frames))
            global_part[self.is_free] = self._globals.solve_flat(reduced[self.is_free])
        return self.frames.solve(frames - self.normal.frame_global_product(global_part)), global_part

    def step(self) -> tuple[dict[str, Floats], float]:
        """The step that minimises the linearised cost, and the decrease in cost that it predicts."""
        solved = self.solve(-self.normal.frame_gradient[..., None], -self.normal.global_gradient[:, None])
        frames, globals_ = (part[..., 0] for part in solved)
        points = self._points.back_substitute(frames, globals_) if self._points else np.empty((0, 3))
        parts = zip((frames, globals_, points), self._gradients, strict=True)
        decrease = -sum(float(np.vdot(part, gradient)) for part, gradient in parts)
        if not np.isfinite(decrease):
            raise np.linalg.LinAlgError("the step is not finite")
        return self.layout.split(frames, globals_, points), decrease

    @cached_property
    def frame_covariances(self) -> tuple[Floats, Floats]:
        """With the global variables held, the covariance of each frame, and of each with the next."""
        diagonal, upper = self.frames.covariances()
        np.einsum("nii->ni", diagonal)[~self.layout.is_free(BlockKind.FRAME)] = 0  # held, so known
        return diagonal, upper

    @cached_property
    def global_covariance(self) -> Floats:
        """The marginal covariance (global_size, global_size) of the global variables; zero where held."""
        covariance, free = np.zeros_like(self.information), np.ix_(self.is_free, self.is_free)
        scales = np.outer(*[np.diag(self.information[free]) ** -0.5] * 2)
        covariance[free] = np.linalg.inv(self.information[free] * scales) * scales
        return covariance


def factorise_frames(normal: NormalEquations) -> BlockTridiagonalCholesky | SparseCholesky:
    """The Cholesky factor of the frames' part: banded, unless frames that are not adjacent are linked."""
    if not normal.frame_frame:
        return BlockTridiagonalCholesky(normal.frame_diagonal, normal.frame_upper)
    upper = list(normal.frame_frame)
    if normal.frame_upper is not None:
        first = np.arange(len(normal.frame_upper) - 1)
        upper.append(OffDiagonal(first, first + 1, normal.frame_upper[:-1]))
    return SparseCholesky(normal.frame_diagonal, upper)


class _PointElimination:
    """Replaces `normal` by its Schur complement on the frames and global variables.

    With each point's 3x3 block `H_pp = inv(W W^T)`, the whitened couplings are `A = H[frames, points] W` and
    `B = H[globals, points] W`, and the complement subtracts `[A; B] [A; B]^T`.
    """

    def __init__(self, normal: NormalEquations) -> None:
        from scipy import sparse  # only reconstructions have points, and the import is slow

        frame_count, point_count = normal.layout.frame_count, normal.layout.point_count
        self._whitening = np.linalg.inv(np.linalg.cholesky(normal.point_diagonal)).swapaxes(1, 2)
        self._gradient = (normal.point_gradient[:, None] @ self._whitening).ravel()

        frames, points, blocks = map(np.concatenate, zip(*normal.frame_point, strict=True))
        order, size = np.argsort(frames, kind="stable"), blocks.shape[1]
        row_starts = np.searchsorted(frames[order], np.arange(frame_count + 1))
        whitened = (blocks @ self._whitening[points])[order]
        self._size = size
        self._a = sparse.bsr_matrix(
            (whitened, points[order], row_starts), (size * frame_count, 3 * point_count)
        )

        used = [np.unique(part.first) for part in normal.global_point]
        self._columns = np.unique(np.concatenate([np.empty(0, int), *used]))
        self._b = np.zeros((len(self._columns), 3 * point_count))
        for columns, points, blocks in normal.global_point:
            lines = np.searchsorted(self._columns, columns) * point_count + points[:, None]
            cells = 3 * lines[..., None] + np.arange(3)
            np.add.at(self._b.reshape(-1), cells.ravel(), (blocks @ self._whitening[points]).ravel())
        self._subtract_from(normal)

    def back_substitute(self, frames: Floats, globals_: Floats) -> Floats:
        """The points' step (points, 3), given that of the other unknowns."""
        gradient = (
            self._gradient + self._a.T @ frames[:, : self._size].ravel() + globals_[self._columns] @ self._b
        )
        return np.asarray(-(self._whitening @ gradient.reshape(-1, 3, 1))[..., 0])

    def _subtract_from(self, normal: NormalEquations) -> None:
        count, size, columns = normal.layout.frame_count, self._size, self._columns
        product = (self._a @ self._a.T).tobsr((size, size))
        first, second = np.repeat(np.arange(count), np.diff(product.indptr)), product.indices
        same, upper = first == second, first < second
        normal.frame_diagonal[first[same], :size, :size] -= product.data[same]
        normal.add_between_frames(first[upper], second[upper], -product.data[upper])
        normal.frame_gradient[:, :size] -= (self._a @ self._gradient).reshape(count, size)
        coupling = -(self._a @ self._b.T).reshape(count, size, len(columns))
        normal.add_frame_global(np.arange(count), np.tile(columns, (count, 1)), coupling)
        normal.global_hessian[np.ix_(columns, columns)] -= self._b @ self._b.T
        normal.global_gradient[columns] -= self._b @ self._gradient
