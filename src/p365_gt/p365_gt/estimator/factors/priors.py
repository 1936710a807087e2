"""Gaussian priors: on any variable block, and on the relative pose of two frames."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.sensors.lens import Lens
from p365_gt.estimator.problem import FactorBatch, Factors, Jacobian
from p365_gt.estimator.state import BLOCKS, PoseGroup, State, padded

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
        """With independent `sigmas`, which broadcast to (n, size).

        An infinite one leaves a parameter free.
        """
        count, size = BLOCKS[block].manifold.shape(mean)
        rows = np.arange(count) if rows is None else rows
        inverse_sigmas = np.broadcast_to(1 / np.asarray(sigmas, float), (len(rows), size))
        return cls(block, mean, rows, inverse_sigmas[:, :, None] * np.eye(size))

    def linearise(self, state: State, free: Collection[str]) -> FactorBatch:
        manifold = BLOCKS[self.block].manifold
        local = manifold.local(self.mean, getattr(state, self.block))[self.rows]
        jacobian = Jacobian(self.block, self.rows, self.sqrt_information @ manifold.local_jacobian(local))
        return FactorBatch((self.sqrt_information @ local[..., None])[..., 0], [jacobian])


@dataclass(frozen=True, eq=False)
class RelativePoseFactors(Factors):
    """Measured poses `first_from_second` (n, 4, 4) between pairs of `frames` (n, 2), such as loop closures.

    The residual is the twist from the measured pose of the second frame to the state's, over `sigmas` (6,)
    in radians and metres.
    """

    frames: Ints
    first_from_second: Floats
    sigmas: Floats

    def linearise(self, state: State, free: Collection[str]) -> FactorBatch:
        first, second = self.frames.T
        solved = poses.invert(state.world_from_rig[first]) @ state.world_from_rig[second]
        twists = PoseGroup().local(self.first_from_second, solved)
        by_second = PoseGroup().local_jacobian(twists) / self.sigmas[:, None]
        jacobians = [
            Jacobian("world_from_rig", first, -by_second @ poses.adjoint(poses.invert(solved))),
            Jacobian("world_from_rig", second, by_second),
        ]
        return FactorBatch(twists / self.sigmas, jacobians)


def loose_lens_prior(lenses: Sequence[Lens]) -> PriorFactors:
    """Keeps the parameters that the images do not determine near their calibrated values."""
    sigmas = _LENS_SIGMA_STEPS * padded([lens.parameter_steps for lens in lenses], fill=np.inf)
    return PriorFactors.around("lenses", tuple(lenses), sigmas)
