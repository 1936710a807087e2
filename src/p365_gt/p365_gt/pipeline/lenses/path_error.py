"""An error of the whole path that the final solve cannot see, and how it widens a result's figures."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_gt.estimator.covariance import covariance_in_world
from p365_gt.mapping.calibration.error_budget import ErrorBudget, without_motion
from p365_gt.mapping.model.estimate import MapEstimate
from p365_gt.pipeline.results.assessment import Assessment


@dataclass(frozen=True, eq=False)
class PathError:
    """The RMS position error in metres after a rigid fit (`total`) and after a similarity fit (`shape`).

    `covariance` (6, 6) is that of a typical frame's twist, after the rigid fit.
    """

    cause: str
    total: float
    shape: float
    covariance: Floats

    @classmethod
    def of(cls, cause: str, twists: Floats, state: MapEstimate) -> PathError:
        """From k independent errors of the state's n frames, as `twists` (n, 6, k)."""
        rigid, similar = (without_motion(twists, state, size) for size in (6, 7))
        total, shape = (float(np.sqrt(np.square(each[:, 3:]).sum() / len(each))) for each in (rigid, similar))
        return cls(cause, total, shape, (rigid @ rigid.swapaxes(1, 2)).mean(0))

    def added_to(self, result: Assessment) -> Assessment:
        """As a term of the budget, and in every frame's covariance. It costs no frame its pose."""
        frames, budget = result.frames, result.budget
        added = covariance_in_world(
            frames.world_from_rig, np.tile(self.covariance, (len(frames.stamps), 1, 1))
        )
        return replace(
            result,
            frames=replace(frames, covariances=frames.covariances + added),
            budget=ErrorBudget(
                {**budget.terms, self.cause: self.total}, float(np.hypot(budget.shape, self.shape))
            ),
        )
