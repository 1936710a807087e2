"""The error of the poses from every cause: noise, the calibration, lasting errors, and the print's scale.

An uncertain variable is carried into the poses as error modes. A mode is one standard deviation of an
independent error, as a twist of every frame in the calibration's sample. The modes' outer products sum to the
covariance.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_gt.estimator.banded import BlockTridiagonalCholesky
from p365_gt.estimator.covariance import covariance_in_world, world_motion_jacobians
from p365_gt.estimator.factors.boards import SHAPE_BLOCKS
from p365_gt.estimator.resampling import overdispersion, solve_scaled
from p365_gt.estimator.state import State
from p365_gt.mapping.bundle import map_gauge
from p365_gt.mapping.calibration.selection import SelfCalibration
from p365_gt.mapping.cross_validation import PATH_FIT_LEVER_M

# The causes that the calibration's blocks count towards.
CAUSES = {
    "lens": ("lenses",),
    "rig": ("rig_from_camera",),
    "readout": ("readouts",),
    "board_shape": SHAPE_BLOCKS,
}


@dataclass(frozen=True)
class ErrorBudget:
    """The expected RMS position error in metres: `total` after a rigid fit, `shape` after a similarity.

    `terms` are by cause. Their squares sum to that of the total.
    """

    terms: Mapping[str, float]
    shape: float

    @property
    def total(self) -> float:
        """From every cause."""
        return float(np.linalg.norm(list(self.terms.values())))


class SystematicErrors:
    """The error modes of a self-calibration's sample, by cause.

    `modes[cause]` (global columns, k) has the errors of the map and the calibration, of which the frames'
    follow.
    """

    def __init__(self, calibration: SelfCalibration) -> None:
        self._evidence = evidence = calibration.evidence
        self._state, sample = evidence.solution.state, evidence.sample
        self._normal = evidence.solution.normal_equations()
        self._frames = BlockTridiagonalCholesky(self._normal.frame_diagonal, self._normal.frame_upper)
        self._gauge = map_gauge(sample.solved.observed, self._state)

        on_map = evidence.global_whole.restricted(evidence.is_map)
        self._map_covariance = solve_scaled(on_map.hessian, np.eye(len(on_map.gradient)))
        self._response = np.zeros((evidence.layout.global_size, len(evidence.whole.gradient)))
        self._response[evidence.is_calibration] = np.eye(len(evidence.whole.gradient))
        coupling = evidence.global_whole.hessian[np.ix_(evidence.is_map, evidence.is_calibration)]
        self._response[evidence.is_map] = -self._map_covariance @ coupling

        # What was held keeps its offset from the best estimate, as an error of its own.
        self._frees_lenses = calibration.frees("lenses")
        self._offset = evidence.step_to(calibration.state) - evidence.posterior.minimum()
        self._offset *= not calibration.is_misled
        self.modes = self._calibration_modes(evidence.covariance + np.outer(self._offset, self._offset))

        adopted = np.zeros(evidence.layout.global_size)
        adopted[evidence.is_calibration] = evidence.step_to(calibration.state) - evidence.step_to(self._state)
        folds = [fold.at(adopted).restricted(evidence.is_map) for fold in evidence.global_folds]
        map_overdispersion = overdispersion(
            evidence.global_whole.at(adopted).restricted(evidence.is_map), folds
        )
        self._map_noise = np.zeros((evidence.layout.global_size, len(on_map.gradient)))
        self._map_noise[evidence.is_map] = scaled_cholesky(self._map_covariance)
        self.modes["persistent"] = np.sqrt(map_overdispersion - 1) * self._map_noise

    def _calibration_modes(self, covariance: Floats) -> dict[str, Floats]:
        """By Cholesky's factor in the order of `CAUSES`: each has what the earlier leave unexplained."""
        columns = {
            cause: np.flatnonzero(
                self._evidence.columns(part for part in self._evidence.sample.parts if part.block in blocks)
            )
            for cause, blocks in CAUSES.items()
        }
        order = np.concatenate(list(columns.values()))
        modes = self._response[:, order] @ scaled_cholesky(covariance[np.ix_(order, order)])
        parts = np.split(modes, np.cumsum([len(each) for each in columns.values()])[:-1], axis=1)
        return dict(zip(CAUSES, parts, strict=True))

    def frame_twists(self, modes: Floats) -> Floats:
        """The twists (frames, 6, k) by which the frames follow errors (global columns, k) of all else."""
        return -self._frames.solve(self._normal.frame_global_product(modes))[:, :6]

    def _twists_in_map_gauge(self, modes: Floats) -> tuple[Floats, Floats]:
        """The frames' and the boards' twists (n, 6, k), in the gauge of the map's covariances."""
        frames, boards = (
            self.frame_twists(modes),
            modes[self._evidence.layout.global_columns("world_from_board")],
        )
        if self._gauge is None:
            return frames, boards
        motion = np.tensordot(self._gauge.fit, boards, 2)
        return (
            frames - self._gauge.pose_jacobians(self._state.world_from_rig) @ motion,
            boards - self._gauge.pose_jacobians(self._state.world_from_board) @ motion,
        )

    @cached_property
    def _twist_covariances(self) -> tuple[Floats, Floats]:
        """The sample's frames' and boards' (n, 6, 6), from all modes.

        A lens can displace the whole path against the boards. A comparison of paths never sees that, so the
        frames' errors are those after a rigid fit of the path, unless a saved map or a survey fixes the
        world.
        """
        frames, boards = self._twists_in_map_gauge(np.hstack(list(self.modes.values())))
        if self._gauge is not None:
            frames = without_motion(frames, self._state, 6)
        return frames @ frames.swapaxes(1, 2), boards @ boards.swapaxes(1, 2)

    def of_boards(self, numbers: Ints, world_from_board: Floats) -> Floats:
        """The covariances (n, 6, 6) that these errors add to the boards' poses, along the world's axes."""
        by_number = np.zeros((len(self._evidence.sample.solved.observed.boards), 6, 6))
        in_use = self._state.instance_counts > 0
        by_number[self._state.instance_boards[in_use]] = self._twist_covariances[1][in_use]
        return covariance_in_world(world_from_board, by_number[numbers])

    def of_frames(self, frames: Ints, world_from_rig: Floats) -> Floats:
        """The same for the poses of any frames, interpolated between the sample's."""
        in_sample = self._twist_covariances[0]
        order = np.argsort(self._evidence.sample.frames)
        position, in_sample = (
            np.interp(frames, self._evidence.sample.frames[order], np.arange(len(order))),
            in_sample[order],
        )
        before, share = position.astype(int), (position % 1)[:, None, None]
        twists = (1 - share) * in_sample[before] + share * in_sample[np.ceil(position).astype(int)]
        return covariance_in_world(world_from_rig, twists)

    def path_errors(self, modes: Floats) -> Floats:
        """The path's mean squared error (2,) from these modes, after a rigid and a similarity fit."""
        twists = self.frame_twists(modes)
        return np.array([_mean_square(without_motion(twists, self._state, size)) for size in (6, 7)])

    @property
    def lens_shift(self) -> float:
        """The RMS distance in metres that the path would move, if held lenses fit better when freed."""
        evidence = self._evidence
        if self._frees_lenses or evidence.sample.is_still:
            return 0.0
        if not any(part.block == "lenses" for part in evidence.selected((), ())):
            return 0.0
        return float(np.sqrt(self.path_errors(self._response @ self._offset[:, None])[0]))

    def budget(self, noise: float, resampled: float, scale_sigma: float) -> ErrorBudget:
        """`noise` is the final bundle's RMS position sigma; `resampled` is the same by split halves.

        Both are in metres, in the map's gauge. `scale_sigma` is the relative uncertainty of an unmeasured
        print scale.
        """
        own = np.einsum("nii->", self._frames.covariances()[0][:, 3:6, 3:6]) / len(self._state.world_from_rig)
        in_map_gauge = own + _mean_square(self._twists_in_map_gauge(self._map_noise)[0])
        after_fit = np.minimum((own + self.path_errors(self._map_noise)) / in_map_gauge, 1)
        squares = {"noise": noise**2 * after_fit} | {
            cause: self.path_errors(modes) for cause, modes in self.modes.items()
        }
        squares["persistent"] = np.maximum(squares["persistent"], (resampled**2 - noise**2) * after_fit)
        positions = self._state.world_from_rig[:, :3, 3]
        squares["print_scale"] = np.array([scale_sigma**2 * positions.var(0).sum(), 0.0])
        shape = float(np.sqrt(sum(each[1] for each in squares.values())))
        return ErrorBudget({cause: float(np.sqrt(each[0])) for cause, each in squares.items()}, shape)


def scaled_cholesky(covariance: Floats) -> Floats:
    """The lower factor of a covariance that may be nearly singular, and in very different units."""
    sigmas = np.sqrt(np.diag(covariance))[:, None]
    return np.asarray(
        sigmas * np.linalg.cholesky(covariance / (sigmas * sigmas.T) + 1e-9 * np.eye(len(sigmas)))
    )


def without_motion(twists: Floats, state: State, size: int, fitted: int | None = None) -> Floats:
    """The frames' twists (n, 6, k), less the rigid (`size` 6) or similarity (7) fit of the path.

    With `fitted`, only so many leading frames decide the fit.
    """
    centre = state.world_from_rig[:, :3, 3].mean(0)
    by_motion = world_motion_jacobians(state.world_from_rig, centre)[..., :size]
    weights = np.repeat([PATH_FIT_LEVER_M, 1.0], 3)[:, None]
    rows = (weights * by_motion[:fitted]).reshape(-1, size)
    motion = np.linalg.pinv(rows, 1e-9) @ (weights * twists[:fitted]).reshape(len(rows), -1)
    return np.asarray(twists - by_motion @ motion)


def _mean_square(twists: Floats) -> float:
    return float(np.square(twists[:, 3:]).sum() / len(twists))
