"""Cholesky factorisation of the frames' part of H where it is block diagonal or block tridiagonal.

That is so when a factor joins a frame to no other, or only to the next. Eliminating a chain of frames fills
in their coupling to the global variables: gigabytes for ten minutes of video. So that coupling is formed a
segment of frames at a time, without the columns that have decayed, and formed again for the covariances.
"""

from collections.abc import Iterator

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_gt.estimator.normal_equations import NormalEquations

_SEGMENT_FRAMES = 128
_NEGLIGIBLE = 1e-10  # of a column's own scale

Carry = tuple[Ints, Floats]  # global columns, and their values (size, columns) at a segment's boundary


class BlockTridiagonalCholesky:
    """`H = L L^T` for `diagonal` and `upper` blocks (n, size, size). `upper` is None if there are none.

    Raises LinAlgError if H is not positive definite.
    """

    def __init__(self, diagonal: Floats, upper: Floats | None) -> None:
        """`upper[i]` is `H[i, i + 1]`. It is as long as `diagonal`, and its last block is zero."""
        # Block i of `_inverse` is inv(L[i, i]), and block i of `_link` is L[i + 1, i]^T.
        self._link = None if upper is None else np.zeros_like(diagonal)
        if upper is None or self._link is None:
            self._inverse = np.linalg.inv(np.linalg.cholesky(diagonal))
            return
        self._inverse = np.empty_like(diagonal)
        for i, block in enumerate(diagonal):
            previous = self._link[i - 1]  # zero for the first frame
            self._inverse[i] = np.linalg.inv(np.linalg.cholesky(block - previous.T @ previous))
            np.matmul(self._inverse[i], upper[i], out=self._link[i])

    def solve(self, right: Floats) -> Floats:
        """`inv(H) @ right`, for `right` (n, size, m)."""
        zero = np.zeros(right.shape[1:])
        return self._backward(self._forward(right.copy(), 0, zero), 0, zero)

    def covariances(self) -> tuple[Floats, Floats]:
        """The blocks (n, size, size) of inv(H) on the diagonal, and between each frame and the next.

        This is the backward recursion of a Rauch-Tung-Striebel smoother.
        """
        transposed = self._inverse.swapaxes(1, 2)
        diagonal = transposed @ self._inverse
        if self._link is None:
            return diagonal, np.broadcast_to(0.0, diagonal.shape)
        gains, upper = -transposed @ self._link, np.zeros_like(diagonal)
        for i in range(len(diagonal) - 2, -1, -1):
            upper[i] = gains[i] @ diagonal[i + 1]
            diagonal[i] += upper[i] @ gains[i].T
        return diagonal, upper

    def schur_term(self, normal: NormalEquations) -> Floats:
        """`H[globals, frames] @ inv(H) @ H[frames, globals]`: what eliminating the frames takes away."""
        total = np.zeros_like(normal.global_hessian)
        for _, columns, whitened, _ in self._forward_segments(normal):
            rows = whitened.reshape(len(whitened) * whitened.shape[1], len(columns))
            total[np.ix_(columns, columns)] += rows.T @ rows
        return total

    def sensitivities(self, normal: NormalEquations) -> Iterator[tuple[int, Ints, Floats]]:
        """Yield `inv(H) @ H[frames, globals]` by segment, the last segment first.

        Each item is the first frame, the global columns that matter, and the values (frames, size, columns).
        """
        nothing = self._no_carry()
        if self._link is None:
            entries = [(start, nothing) for start in range(0, len(self._inverse), _SEGMENT_FRAMES)]
        else:
            entries = [(start, carry) for start, _, _, carry in self._forward_segments(normal)]
        later = nothing
        for start, earlier in reversed(entries):
            columns, values = self._forward_segment(normal, start, earlier, later[0])
            values = self._backward(values, start, _spread_over(later, columns))
            yield start, columns, values
            later = self._carry(columns, values[0], _NEGLIGIBLE)

    def _forward_segments(self, normal: NormalEquations) -> Iterator[tuple[int, Ints, Floats, Carry]]:
        """Yield `inv(L) @ H[frames, globals]` by segment, each with what it took over from the one before."""
        carry, floor = self._no_carry(), _NEGLIGIBLE * np.sqrt(np.diag(normal.global_hessian))
        for start in range(0, len(self._inverse), _SEGMENT_FRAMES):
            columns, whitened = self._forward_segment(normal, start, carry, carry[0])
            yield start, columns, whitened, carry
            carry = self._carry(columns, whitened[-1], floor[columns])

    def _forward_segment(self, normal: NormalEquations, start: int, carry: Carry, also: Ints) -> Carry:
        stop = min(start + _SEGMENT_FRAMES, len(self._inverse))
        columns, coupling = normal.dense_frame_global(start, stop, np.append(carry[0], also))
        return columns, self._forward(coupling, start, _spread_over(carry, columns))

    def _carry(self, columns: Ints, values: Floats, floor: Floats | float) -> Carry:
        matters = (np.abs(values).max(0) > floor) & (self._link is not None)
        return columns[matters], values[:, matters]

    def _no_carry(self) -> Carry:
        return np.empty(0, int), np.empty((self._inverse.shape[1], 0))

    def _forward(self, blocks: Floats, start: int, previous: Floats) -> Floats:
        """Forward substitution on the frames from `start`, given its result at the frame before."""
        if self._link is None:
            return np.asarray(self._inverse[start : start + len(blocks)] @ blocks)
        for i, block in enumerate(blocks, start):
            previous = block[:] = self._inverse[i] @ (block - self._link[i - 1].T @ previous)
        return blocks

    def _backward(self, blocks: Floats, start: int, following: Floats) -> Floats:
        """Back substitution on the frames from `start`, given its result at the frame after them."""
        if self._link is None:
            return np.asarray(self._inverse[start : start + len(blocks)].swapaxes(1, 2) @ blocks)
        for i in range(start + len(blocks) - 1, start - 1, -1):
            following = blocks[i - start] = self._inverse[i].T @ (
                blocks[i - start] - self._link[i] @ following
            )
        return blocks


def _spread_over(carry: Carry, columns: Ints) -> Floats:
    """The carried values in a larger set of columns, with zeros elsewhere."""
    values = np.zeros((len(carry[1]), len(columns)))
    values[:, np.searchsorted(columns, carry[0])] = carry[1]
    return values
