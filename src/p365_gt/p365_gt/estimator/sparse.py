"""Sparse Cholesky factorisation by GTSAM: of the map, and of frames that are joined to distant frames.

GTSAM chooses the ordering (COLAMD) and eliminates. Its Python layer costs microseconds a call, so variables
are packed into supernodes of about 48 columns, and the triangular factor is applied with NumPy.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import gtsam
import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_gt.estimator.normal_equations import NormalEquations, OffDiagonal

_SUPERNODE_COLUMNS = 48


class _Conditional(NamedTuple):
    """One supernode's block row of the factor: `R x[node] + S x[parents] = d`."""

    node: int
    parents: list[int]
    r_inverse: Floats
    s: Floats


class SparseCholesky:
    """`H = R^T R` for a matrix of n x n blocks. Raises LinAlgError if H is not positive definite.

    `diagonal` is (n, size, size). The `upper` parts have blocks with `first < second`.
    """

    def __init__(self, diagonal: Floats, upper: Sequence[OffDiagonal]) -> None:
        self._count, self._size = diagonal.shape[:2]
        self._per_node = max(_SUPERNODE_COLUMNS // self._size, 1)
        self._nodes, self._width = -(-self._count // self._per_node), self._per_node * self._size
        if not (np.einsum("nii->ni", diagonal) > 0).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self._scales = np.einsum("nii->ni", diagonal) ** -0.5  # Jacobi scaling, to a unit diagonal
        indices = np.arange(self._count)
        blocks = self._supernode_blocks([OffDiagonal(indices, indices, diagonal / 2), *upper])
        self._conditionals = _eliminate(blocks, self._width)

    @classmethod
    def of_dense(cls, matrix: Floats) -> SparseCholesky:
        """Of a dense matrix that may be mostly zeros. Use `solve_flat` with it."""
        size = min(_SUPERNODE_COLUMNS, len(matrix))
        count = -(-len(matrix) // size)
        padded = np.eye(count * size)
        padded[: len(matrix), : len(matrix)] = matrix
        blocks = padded.reshape(count, size, count, size).swapaxes(1, 2)
        first, second = np.nonzero(np.triu(blocks.any((2, 3)), 1))
        return cls(blocks[range(count), range(count)], [OffDiagonal(first, second, blocks[first, second])])

    def solve_flat(self, right: Floats) -> Floats:
        """`inv(H) @ right`, for `right` (rows, m)."""
        padded = np.pad(right, ((0, self._count * self._size - len(right)), (0, 0)))
        return self.solve(padded.reshape(self._count, self._size, -1)).reshape(padded.shape)[: len(right)]

    def solve(self, right: Floats) -> Floats:
        """`inv(H) @ right`, for `right` (n, size, m)."""
        columns = right.shape[2]
        flat = np.zeros((self._nodes * self._per_node, self._size, columns))
        flat[: self._count] = right * self._scales[..., None]
        x = flat.reshape(self._nodes, self._width, columns)
        for node, parents, r_inverse, s in self._conditionals:
            x[node] = r_inverse.T @ x[node]
            x[parents] -= (s.T @ x[node]).reshape(len(parents), self._width, columns)
        for node, parents, r_inverse, s in reversed(self._conditionals):
            x[node] = r_inverse @ (x[node] - s @ x[parents].reshape(s.shape[1], columns))
        return np.asarray(flat[: self._count] * self._scales[..., None])

    def covariances(self) -> tuple[Floats, Floats]:
        """The blocks (n, size, size) of inv(H) on the diagonal, and between each row and the next.

        Takahashi's recursion gives inv(H) wherever the factor is non-zero, so the second array is zero
        between rows that the factor does not join.
        """
        inverse: dict[tuple[int, int], Floats] = {}
        for node, parents, r_inverse, s in reversed(self._conditionals):
            inverse[node, node] = r_inverse @ r_inverse.T
            if parents:
                gain = -r_inverse @ s
                across = gain @ np.block([[inverse[a, b] for b in parents] for a in parents])
                inverse[node, node] += across @ gain.T
                for parent, block in zip(parents, np.hsplit(across, len(parents)), strict=True):
                    inverse[node, parent], inverse[parent, node] = block, block.T
        diagonal, upper = np.zeros((2, self._count, self._size, self._size))
        for i in range(self._count):
            for j, target in ((i, diagonal), (i + 1, upper)):
                (a, row), (b, column) = divmod(i, self._per_node), divmod(j, self._per_node)
                if j < self._count and (a, b) in inverse:
                    block = inverse[a, b][row * self._size :, column * self._size :][
                        : self._size, : self._size
                    ]
                    target[i] = block * np.outer(self._scales[i], self._scales[j])
        return diagonal, upper

    def schur_term(self, normal: NormalEquations) -> Floats:
        """`H[globals, frames] @ inv(H) @ H[frames, globals]`: what eliminating the frames takes away."""
        columns, coupling = normal.dense_frame_global(0, self._count, np.empty(0, int))
        total = np.zeros_like(normal.global_hessian)
        total[np.ix_(columns, columns)] = np.tensordot(coupling, self.solve(coupling), ((0, 1), (0, 1)))
        return total

    def sensitivities(self, normal: NormalEquations) -> Iterator[tuple[int, Ints, Floats]]:
        """Yield `inv(H) @ H[frames, globals]`, as `BlockTridiagonalCholesky` does, in one segment."""
        columns, coupling = normal.dense_frame_global(0, self._count, np.empty(0, int))
        yield 0, columns, self.solve(coupling)

    def _supernode_blocks(self, parts: Sequence[OffDiagonal]) -> dict[tuple[int, int], Floats]:
        """The scaled blocks of `U + U^T` on and above the diagonal, where U is the sum of `parts`."""
        pairs = [part.first // self._per_node * self._nodes + part.second // self._per_node for part in parts]
        distinct = np.unique(np.concatenate(pairs))
        packed = np.zeros((len(distinct), self._width, self._width))
        for pair, (first, second, blocks) in zip(pairs, parts, strict=True):
            _, height, width = blocks.shape
            rows = (first % self._per_node * self._size)[:, None] + np.arange(height)
            rows += np.searchsorted(distinct, pair)[:, None] * self._width
            columns = (second % self._per_node * self._size)[:, None] + np.arange(width)
            values = blocks * self._scales[first, :height, None] * self._scales[second, None, :width]
            np.add.at(
                packed.reshape(-1),
                (rows[:, :, None] * self._width + columns[:, None]).ravel(),
                values.ravel(),
            )
        supernodes = {
            divmod(pair, self._nodes): block for pair, block in zip(distinct.tolist(), packed, strict=True)
        }
        for node in range(self._nodes):
            block = supernodes[node, node] = supernodes[node, node] + supernodes[node, node].T
            np.fill_diagonal(block, 1.0)  # which also fills the padding of the last supernode
        return supernodes


def _eliminate(blocks: dict[tuple[int, int], Floats], width: int) -> list[_Conditional]:
    """The rows of the Cholesky factor, in the order of elimination.

    GTSAM refuses a variable whose last pivot is far smaller than the one before, which a weakly determined
    parameter can cause. So each supernode gets a last, dummy column with a unit pivot.
    """
    graph, zero, zeros = gtsam.GaussianFactorGraph(), np.zeros(width + 1), np.zeros((width + 1, width + 1))
    for (first, second), block in blocks.items():
        padded = np.zeros((width + 1, width + 1))
        padded[:width, :width], padded[width, width] = block, first == second
        if first == second:
            graph.push_back(gtsam.HessianFactor(first, padded, zero, 0.0))
        else:
            graph.push_back(gtsam.HessianFactor(first, second, zeros, padded, zero, zeros, zero, 0.0))
    try:
        bayes_net = graph.eliminateSequential()
    except RuntimeError as error:
        raise np.linalg.LinAlgError("the matrix is not positive definite") from error
    conditionals = []
    for conditional in map(bayes_net.at, range(bayes_net.size())):
        node, *parents = conditional.keys()
        s = np.array(conditional.S())  # a copy: GTSAM's array dies with the Bayes net
        s = s[:width].reshape(width, len(parents), width + 1)[:, :, :width]
        r_inverse = np.linalg.inv(np.triu(conditional.R()[:width, :width]))
        conditionals.append(_Conditional(node, parents, r_inverse, s.reshape(width, len(parents) * width)))
    return conditionals
