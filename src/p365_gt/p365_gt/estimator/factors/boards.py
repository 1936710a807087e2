"""Board sightings: the reprojection error of every point, with one square-root factor per sighting.

A factor for each corner would cost a hundred times as much. Instead the kernel reduces a sighting's points to
a small triangular system, afresh at every iteration, so the optimum is still that of the points. A board
printed at another scale looks like a nominal one at another distance, which is how the kernel sees it.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Protocol

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.sensors.lens import Lens
from p365_gt.estimator.factors.motion_prior import Timeline
from p365_gt.estimator.noise import LogLoss, NoiseModel, RobustLoss, sighting_variance_factor
from p365_gt.estimator.problem import FactorBatch, Factors, Iteration, Jacobian, Linearisation
from p365_gt.estimator.state import State, lie_bracket, padded, scaled
from p365_gt.observations.indexing import chunks
from p365_gt.observations.reprojection import (
    ANGULAR,
    READOUT,
    ROLLING_COLUMNS,
    compensate,
    linearise_sightings,
    pack_shutter_motion,
)
from p365_gt.observations.sheet_shape import ASPECT, GROWTH, RIPPLE, RIPPLE_SIZE, WARP, pack_shapes
from p365_gt.observations.sightings import POINT_LOSS_SCALE_PX, Sightings

SIGHTING_LOSS = LogLoss(100.0)  # noise alone stays below 40, so clean data give the least-squares optimum
_BATCH_SIGHTINGS = 8000


def sighting_noise(variance: float = 1.0, loss: RobustLoss | None = SIGHTING_LOSS) -> NoiseModel:
    """The noise model of `BoardFactors`.

    The loss applies to a sighting's first six rows: the chi-square (6 DoF) between its own PnP pose and the
    estimate. The second group is the rest of its cost, which no change of pose removes.
    """
    return NoiseModel((0, 6), (variance, variance), (loss, None))


class VarianceUpdate(Enum):
    """What happens to the sightings' variance factor as the optimiser runs."""

    HELD = "held"
    ESTIMATED = "estimated"
    # From a solved problem to which a model is added, whose first steps may overshoot. The loss widens to
    # the residuals of the moment, so that it does not take those for outliers.
    ONLY_LOWERED = "only lowered"
    HELD_WITH_WIDENING_LOSS = "held with widening loss"


class RigPath(Protocol):
    """Where the rig is at each instant, for sightings that were not taken at one of the state's frames."""

    def poses(self, state: State, instants: Ints) -> Floats:
        """`world_from_rig` (n, 4, 4) at these instants."""

    def jacobians(self, state: State, instants: Ints, by_pose: Floats) -> list[Jacobian]:
        """The chain rule from `by_pose` (n, rows, 6), a Jacobian by a twist of each of those poses."""


@dataclass(frozen=True, eq=False)
class RollingShutter:
    """How the rig moves while an image is read out. `sideways` (cameras,) ones read column by column.

    With a `Timeline` as `motion`, the velocities are the state's, and the accelerations their differences.
    Otherwise `motion` (frames, 2, 6) is held: the velocity and acceleration as in `Timeline.rig_rates`.
    """

    motion: Timeline | Floats
    sideways: Bools

    def rig_rates(self, state: State) -> Floats:
        """The rig's velocity and acceleration (frames, 2, 6), in its own axes."""
        return self.motion.rig_rates(state) if isinstance(self.motion, Timeline) else self.motion

    def row_time_coefficients(self, lenses: Sequence[Lens]) -> Floats:
        """(a, b, c) for each camera: pixel (u, v) is exposed `a u + b v + c` readouts after the stamp."""
        coefficients = np.zeros((len(lenses), 3))
        for row, lens, sideways in zip(coefficients, lenses, self.sideways, strict=True):
            axis = 0 if sideways else 1
            extent = lens.size[axis] if lens.size else 2 * lens.project([0, 0, 1])[axis] + 1
            row[axis], row[2] = 1 / extent, (1 - extent) / (2 * extent)
        return coefficients

    def kernel_motion(self, state: State, cameras: Ints, rig_rates: Floats) -> Floats:
        """The kernel's `motion` for n sightings by `cameras` (n,), from the rig's rates (n, 2, 6)."""
        rates = rig_rates @ poses.adjoint(poses.invert(state.rig_from_camera)).swapaxes(1, 2)[cameras]
        rates[..., 3:] /= state.print_scale
        row_times = self.row_time_coefficients(state.lenses)
        return pack_shutter_motion(rates, row_times[cameras], state.readouts[cameras])


SHAPE_BLOCKS = ("board_warps", "board_ripples", "print_aspects", "marker_growths")


@dataclass(frozen=True, eq=False)
class Sheets:
    """By board number: the nominal size (2,) in metres, and the rows of `board_warps` and `print_aspects`.

    The state's `board_ripples` has the same rows as its warps, or none at all.
    """

    sizes: Floats
    warp_rows: Ints
    aspect_rows: Ints

    def kernel_shapes(self, state: State, sightings: Sightings, indices: Ints) -> Floats:
        """The kernel's `shapes` for these sightings."""
        numbers = sightings.boards[indices]
        growths = state.marker_growths[sightings.cameras[indices]] * metres_per_pixel(
            state, sightings, indices
        )
        rows = self.warp_rows[numbers]
        return pack_shapes(
            np.where(sightings.has_marker_corners[indices], growths, np.nan),
            state.print_aspects[self.aspect_rows[numbers]],
            state.board_warps[rows],
            state.board_ripples[rows] if len(state.board_ripples) else np.empty((len(rows), 0)),
            self.sizes[numbers],
        )


def _shape_column_count(state: State) -> int:
    return RIPPLE + (RIPPLE_SIZE if len(state.board_ripples) else 0)


def metres_per_pixel(state: State, sightings: Sightings, indices: Ints) -> Floats:
    """A pixel's size (n,) at these sightings' boards, rounded so that no lens step changes it."""
    focals = np.array([float(f"{lens.focal:.2g}") for lens in state.lenses])[sightings.cameras[indices]]
    return np.asarray(np.linalg.norm(sightings.camera_from_board[indices, 0, :3, 3], axis=1) / focals)


@dataclass(frozen=True, eq=False)
class BoardFactors(Factors):
    """The rows `indices` (n,) of `sightings`, each with noise `sigmas` (n,) in pixels.

    Sighting i shows row `boards[i]` of the state's boards from its frame `frames[i]`. With a `path`,
    `frames` are that path's instants instead.
    """

    sightings: Sightings
    indices: Ints
    frames: Ints
    boards: Ints
    sigmas: Floats
    point_loss_scale_px: float = POINT_LOSS_SCALE_PX
    noise: NoiseModel = sighting_noise()
    variance_update: VarianceUpdate = VarianceUpdate.ESTIMATED
    shutter: RollingShutter | None = None
    path: RigPath | None = None
    sheets: Sheets | None = None  # without it, the boards are flat and as described

    @property
    def variance_factor(self) -> float:
        """How many times more the sightings disagree with one another than their own noise explains."""
        return self.noise.variances[0]

    def rig_from_board(self, state: State) -> Floats:
        """Each sighting's board as the state places it before the rig, shape (n, 4, 4)."""
        world_from_rig = (
            self.path.poses(state, self.frames) if self.path else state.world_from_rig[self.frames]
        )
        return np.asarray(poses.invert(world_from_rig) @ state.world_from_board[self.boards])

    def camera_from_nominal(self, state: State) -> Floats:
        """The poses (n, 4, 4) at which boards of nominal size would look as the printed ones do."""
        camera_from_rig = poses.invert(state.rig_from_camera)[self.sightings.cameras[self.indices]]
        return scaled(camera_from_rig @ self.rig_from_board(state), 1 / state.print_scale)

    def linearise(self, state: State, free: Collection[str]) -> SightingLinearisation:
        packed = self.sightings.packed(state.lenses, self.point_loss_scale_px)
        lens_steps = (
            padded([lens.parameter_steps for lens in state.lenses], 1e-6) if "lenses" in free else None
        )
        shutter = self.shutter if "readouts" in free or state.readouts.any() else None
        rig_rates = None if shutter is None else shutter.rig_rates(state)
        size = (6 if shutter is None else ROLLING_COLUMNS) + (
            0 if lens_steps is None else lens_steps.shape[1]
        )
        size += 0 if self.sheets is None else _shape_column_count(state)
        factors, costs = (
            np.empty((len(self.indices), size, size + 1), np.float32),
            np.empty(len(self.indices)),
        )
        for rows in chunks(len(self.indices), _BATCH_SIGHTINGS):
            part, motion = self.subset(rows), None
            if shutter is not None and rig_rates is not None:
                motion = shutter.kernel_motion(state, packed.cameras[part.indices], rig_rates[part.frames])
            shapes = self.sheets.kernel_shapes(state, self.sightings, part.indices) if self.sheets else None
            in_pixels, pixel_costs, _ = linearise_sightings(
                packed, part.indices, part.camera_from_nominal(state), lens_steps, motion, shapes
            )
            factors[rows], costs[rows] = in_pixels / part.sigmas[:, None, None], pixel_costs / part.sigmas**2
        return SightingLinearisation(self, state, frozenset(free), rig_rates, factors, costs)

    def reweighted(self, linearisation: Linearisation, iteration: Iteration) -> BoardFactors:
        if self.variance_update is VarianceUpdate.HELD:
            return self
        shown = sighting_variance_factor(self.frames, linearisation.squares(self.noise.starts)[:, 0])
        if self.variance_update is VarianceUpdate.ESTIMATED:
            return replace(self, noise=self.noise.with_variances(shown))
        variance = self.variance_factor
        if self.variance_update is VarianceUpdate.ONLY_LOWERED:
            variance = min(variance, shown)
        loss = LogLoss(SIGHTING_LOSS.scale_chi2 * max(shown / variance, 1.0))
        return replace(self, noise=sighting_noise(variance, loss))


def compensated_points(
    state: State,
    sightings: Sightings,
    camera_from_nominal: Floats,
    sheets: Sheets | None,
    shutter: RollingShutter | None,
) -> Floats:
    """`sightings.points` without the predicted effects of the sheets' shapes and of a rolling shutter.

    `camera_from_nominal` (n, 4, 4) has each sighting's pose. The shutter's rates are indexed by the
    sightings' frames.
    """
    points, packed = sightings.points.copy(), sightings.packed(state.lenses)
    for rows in chunks(len(sightings)):
        indices = np.arange(*rows.indices(len(sightings)))
        motion, shapes = np.empty((len(indices), 0, 6)), np.empty((len(indices), 0))
        if shutter is not None:
            motion = shutter.kernel_motion(
                state, sightings.cameras[rows], shutter.rig_rates(state)[sightings.frames[rows]]
            )
        if sheets is not None:
            shapes = sheets.kernel_shapes(state, sightings, indices)
        compensate(packed, indices, camera_from_nominal[rows], motion, shapes, points)
    return points


@dataclass(frozen=True, eq=False)
class SightingLinearisation:
    """`factors` (n, k, k + 1) are the kernel's [R, d], and `costs` (n,) its robust costs, both whitened.

    Single precision halves the largest array of a long recording. The Jacobians by the state's variables
    are several times larger still, so they are made only for a slice.
    """

    family: BoardFactors
    state: State
    free: frozenset[str]
    rig_rates: Floats | None
    factors: Floats
    costs: Floats

    def __len__(self) -> int:
        return len(self.costs)

    @property
    def chi2(self) -> Floats:
        """The chi-square (6 DoF) between each sighting's own PnP pose and the state, shape (n,)."""
        return np.asarray(np.square(self.factors[:, :6, -1], dtype=float).sum(1))

    def squares(self, starts: Sequence[int]) -> Floats:
        chi2 = self.chi2
        return np.column_stack([chi2, self.costs - chi2])

    def __getitem__(self, rows: slice | Ints) -> FactorBatch:
        part, state, factors = self.family.subset(rows), self.state, self.factors[rows].astype(float)
        cameras = part.sightings.cameras[part.indices]
        by_board = factors[..., :6] / np.repeat([1, state.print_scale], 3)
        board_from_rig = poses.invert(part.rig_from_board(state))
        by_pose = -by_board @ poses.adjoint(board_from_rig)
        jacobians = [Jacobian("world_from_board", part.boards, by_board)]
        if part.path is None:
            jacobians.append(Jacobian("world_from_rig", part.frames, by_pose))
        else:
            jacobians += part.path.jacobians(state, part.frames, by_pose)

        by_camera = by_scale = None
        if "rig_from_camera" in self.free:
            by_camera = by_pose @ poses.adjoint(state.rig_from_camera)[cameras]
            jacobians.append(Jacobian("rig_from_camera", cameras, by_camera))
        if "print_scale" in self.free:  # a larger print looks like a nearer board
            by_scale = by_board[..., 3:] @ (board_from_rig @ state.rig_from_camera[cameras])[:, :3, 3:]
            jacobians.append(Jacobian("print_scale", np.zeros_like(cameras), by_scale))
        by_rest = factors[..., 6 if self.rig_rates is None else ROLLING_COLUMNS : -1]
        if (sheets := part.sheets) is not None:
            numbers = part.sightings.boards[part.indices]
            pixel_sizes = metres_per_pixel(state, part.sightings, part.indices)
            by_shape, by_rest = np.split(by_rest, [_shape_column_count(state)], axis=2)
            jacobians += [
                Jacobian("board_warps", sheets.warp_rows[numbers], by_shape[..., WARP:RIPPLE]),
                Jacobian("print_aspects", sheets.aspect_rows[numbers], by_shape[..., ASPECT:WARP]),
                Jacobian("marker_growths", cameras, by_shape[..., GROWTH, None] * pixel_sizes[:, None, None]),
            ]
            if len(state.board_ripples):
                jacobians.append(Jacobian("board_ripples", sheets.warp_rows[numbers], by_shape[..., RIPPLE:]))
        if "lenses" in self.free:
            jacobians.append(Jacobian("lenses", cameras, by_rest))

        if self.rig_rates is not None:
            jacobians.append(Jacobian("readouts", cameras, factors[..., READOUT, None]))
            # The kernel's columns are by the camera's velocity, which depends on further variables.
            by_velocity = factors[..., ANGULAR:READOUT] / np.repeat([1, state.print_scale], 3)
            camera_from_rig = poses.adjoint(poses.invert(state.rig_from_camera))[cameras]
            rig_velocity = self.rig_rates[part.frames, 0]
            velocity = camera_from_rig @ rig_velocity[..., None]
            if by_camera is not None:
                by_camera += by_velocity @ lie_bracket(velocity[..., 0])
            if by_scale is not None:
                by_scale -= by_velocity[..., 3:] @ velocity[:, 3:]
            if part.shutter is not None and isinstance(part.shutter.motion, Timeline):
                by_angular, by_linear = np.split(by_velocity @ camera_from_rig, 2, axis=2)
                by_pose[..., :3] += by_linear @ poses.skew(rig_velocity[:, 3:])
                rig_from_world = state.world_from_rig[part.frames, :3, :3].swapaxes(1, 2)
                jacobians.append(Jacobian("angular_velocity", part.frames, by_angular))
                jacobians.append(Jacobian("linear_velocity", part.frames, by_linear @ rig_from_world))
        return FactorBatch(factors[..., -1], jacobians)
