"""Natural features: the bearing from a camera to a point of the scene."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_gt.estimator.noise import NoiseModel
from p365_gt.estimator.problem import FactorBatch, Factors, Jacobian
from p365_gt.estimator.state import State, padded


@dataclass(frozen=True, eq=False)
class PointFactors(Factors):
    """n unit `rays` (n, 3), in the frames of `cameras`, from the state's `frames` to its `points`.

    The residual is the difference of two unit vectors, which holds all round the sphere, over `sigmas` (n,)
    in radians. For a rolling shutter, `twists` (n, 6) is the rig's held motion from the frame's stamp to the
    exposure of each ray's row.
    """

    frames: Ints
    cameras: Ints
    points: Ints
    rays: Floats
    sigmas: Floats
    twists: Floats | None = None
    noise: NoiseModel = NoiseModel()

    def locate(self, state: State) -> tuple[Floats, Floats]:
        """Each point (n, 3) in the rig's frame at the stamp, and in the camera's frame at the exposure."""
        in_rig = _transform(poses.invert(state.world_from_rig)[self.frames], state.points[self.points])
        at_exposure = in_rig if self.twists is None else moved_by_small_twist(in_rig, self.twists)
        return in_rig, _transform(poses.invert(state.rig_from_camera)[self.cameras], at_exposure)

    def linearise(self, state: State, free: Collection[str]) -> PointLinearisation:
        in_camera = self.locate(state)[1]
        errors = in_camera / np.linalg.norm(in_camera, axis=1, keepdims=True) - self.rays
        return PointLinearisation(self, state, errors / self.sigmas[:, None])


@dataclass(frozen=True, eq=False)
class PointLinearisation:
    """The whitened residuals (n, 3). The Jacobians are made only for a slice."""

    family: PointFactors
    state: State
    residuals: Floats

    def __len__(self) -> int:
        return len(self.residuals)

    def squares(self, starts: Sequence[int]) -> Floats:
        return np.asarray(np.square(self.residuals).sum(1, keepdims=True))

    def __getitem__(self, rows: slice) -> FactorBatch:
        part, state = self.family.subset(rows), self.state
        in_rig, in_camera = part.locate(state)
        distances = np.linalg.norm(in_camera, axis=1)[:, None, None]
        across_ray = np.eye(3) - in_camera[:, :, None] * in_camera[:, None] / distances**2
        by_camera_point = across_ray / (distances * part.sigmas[:, None, None])
        by_rig_point = by_camera_point @ state.rig_from_camera[part.cameras, :3, :3].swapaxes(1, 2)
        if part.twists is not None:
            by_rig_point -= by_rig_point @ poses.skew(part.twists[:, :3])
        rig_from_world = state.world_from_rig[part.frames, :3, :3].swapaxes(1, 2)
        jacobians = [
            Jacobian("world_from_rig", part.frames, _by_observer(by_rig_point, in_rig)),
            Jacobian("rig_from_camera", part.cameras, _by_observer(by_camera_point, in_camera)),
            Jacobian("points", part.points, by_rig_point @ rig_from_world),
        ]
        return FactorBatch(self.residuals[rows], jacobians)


@dataclass(frozen=True, eq=False)
class ImagePointFactors(Factors):
    """As `PointFactors`, but from `pixels` (n, 2), so that the lenses and the readouts can be free too.

    `row_velocities` (n, 6) is the rig's held velocity in its own frame, times the share of the readout by
    which each pixel's exposure follows the stamp.
    """

    frames: Ints
    cameras: Ints
    points: Ints
    pixels: Floats
    sigmas: Floats
    row_velocities: Floats
    noise: NoiseModel = NoiseModel()

    def linearise(self, state: State, free: Collection[str]) -> ImagePointLinearisation:
        rays = np.empty((len(self.pixels), 3))
        for camera, lens in enumerate(state.lenses):
            rays[self.cameras == camera] = lens.unproject(self.pixels[self.cameras == camera])
        twists = self.row_velocities * state.readouts[self.cameras, None]
        bearings = PointFactors(
            self.frames, self.cameras, self.points, np.nan_to_num(rays), self.sigmas, twists
        )
        residuals = bearings.linearise(state, free).residuals
        return ImagePointLinearisation(bearings, state, residuals, self.row_velocities)


@dataclass(frozen=True, eq=False)
class ImagePointLinearisation(PointLinearisation):
    """That of the pixels' rays, with further Jacobians by the lenses and the readouts."""

    row_velocities: Floats

    def __getitem__(self, rows: slice) -> FactorBatch:
        batch, part, state = super().__getitem__(rows), self.family.subset(rows), self.state
        by_readout = batch.jacobian("world_from_rig") @ self.row_velocities[rows, :, None]
        by_lens = np.zeros((len(batch), 3, padded([lens.parameters for lens in state.lenses]).shape[1]))
        for camera, lens in enumerate(state.lenses):
            own = part.cameras == camera
            if lens.parameters and own.any():
                by_ray = lens.point_jacobian(part.rays[own])
                transposed, shifts = by_ray.swapaxes(1, 2), lens.parameter_jacobian(part.rays[own])
                by_lens[own, :, : shifts.shape[2]] = transposed @ np.linalg.solve(by_ray @ transposed, shifts)
        jacobians = [
            Jacobian("readouts", part.cameras, by_readout),
            Jacobian("lenses", part.cameras, np.nan_to_num(by_lens) / part.sigmas[:, None, None]),
        ]
        return FactorBatch(batch.residuals, [*batch.jacobians, *jacobians])


def moved_by_small_twist(in_rig: Floats, twists: Floats) -> Floats:
    """Static points (..., 3) in the rig's frame after the rig moves by `twists` (..., 6), to second order."""
    rotated = np.cross(twists[..., :3], in_rig)
    return np.asarray(in_rig - twists[..., 3:] - rotated + np.cross(twists[..., :3], rotated) / 2)


def _transform(a_from_b: Floats, points: Floats) -> Floats:
    return np.asarray(np.einsum("nij,nj->ni", a_from_b[:, :3, :3], points) + a_from_b[:, :3, 3])


def _by_observer(by_point: Floats, points: Floats) -> Floats:
    """The Jacobian (n, 3, 6) by a twist of the frame in which static `points` are expressed."""
    return np.concatenate([by_point @ poses.skew(points), -by_point], 2)
