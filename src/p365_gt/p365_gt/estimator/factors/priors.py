"""Gaussian priors on any variable block."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from p365_core.geometry.arrays import Floats, Ints
from p365_core.sensors.lens import Lens
from p365_gt.estimator.problem import FactorBatch, Factors, Jacobian
from p365_gt.estimator.state import BLOCKS, State, padded

_LENS_SIGMA_STEPS = 1e5  # of a lens's difference steps: 100 px on the camera matrix, 0.1 on a coefficient


@dataclass(frozen=True, eq=False)
class PriorFactors(Factors):
    """Holds some `rows` (n,) of a block near `mean`, which is a value of the whole block.

    The residual is `sqrt_information` (n, k, size) times the step from the mean to the state.
    """

    block: str
    mean: Any
    rows: Ints
    sqrt_information: Floats

    @classmethod
    def around(cls, block: str, mean: Any, sigmas: ArrayLike, rows: Ints | None = None) -> PriorFactors:
        """With independent `sigmas`, which broadcast to (n, size). An infinite one leaves a parameter free."""
        count, size = BLOCKS[block].manifold.shape(mean)
        rows = np.arange(count) if rows is None else rows
        inverse_sigmas = np.broadcast_to(1 / np.asarray(sigmas, float), (len(rows), size))
        return cls(block, mean, rows, inverse_sigmas[:, :, None] * np.eye(size))

    def linearise(self, state: State, free: Collection[str]) -> FactorBatch:
        manifold = BLOCKS[self.block].manifold
        local = manifold.local(self.mean, getattr(state, self.block))[self.rows]
        jacobian = Jacobian(self.block, self.rows, self.sqrt_information @ manifold.local_jacobian(local))
        return FactorBatch((self.sqrt_information @ local[..., None])[..., 0], [jacobian])


def loose_lens_prior(lenses: Sequence[Lens]) -> PriorFactors:
    """Keeps the parameters that the images do not determine near their calibrated values."""
    sigmas = _LENS_SIGMA_STEPS * padded([lens.parameter_steps for lens in lenses], fill=np.inf)
    return PriorFactors.around("lenses", tuple(lenses), sigmas)
