"""Stages 1 and 2, which need no initial guess: fitting the transforms to each image's PnP pose.

Both minimise the 3D distance between a board point as the mocap and the transforms place it, and as the
image's own PnP pose places it (Eq. 4).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from p365_calib.mocap import SETTINGS
from p365_calib.mocap.session import MocapSession, PairedSightings
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, subsample_groups
from p365_core.optim.least_squares import Linearisation, gauss_newton
from p365_core.runtime.errors import UnsolvableError
from p365_gt.estimator.state import scaled

TILT_ADVICE = "Tilt the board against the cameras by 20 degrees or more, about two different axes"
_MM_PER_M = 1000.0


@dataclass(frozen=True, eq=False)
class MocapTransforms:
    """The unknown transforms: `body_from_board` (4, 4), and `mount_from_cameras` (cameras, 4, 4)."""

    body_from_board: Floats
    mount_from_cameras: Floats
    print_scale: float = 1.0  # the board's true size over its stated one

    def camera_from_board(self, pairs: PairedSightings) -> Floats:
        """The pose (n, 4, 4) that the mocap predicts for each sighting, of a board of the stated size."""
        camera_from_mount = poses.invert(self.mount_from_cameras)[pairs.sightings.cameras]
        return scaled(camera_from_mount @ pairs.mount_from_body @ self.body_from_board, 1 / self.print_scale)

    def retract(self, step: Floats) -> MocapTransforms:
        """Apply a twist on the right of the board's transform, and then of each camera's."""
        changes = poses.exp(step.reshape(-1, 6))
        return MocapTransforms(self.body_from_board @ changes[0], self.mount_from_cameras @ changes[1:])


@dataclass(frozen=True, eq=False)
class PointCost:
    """The 3D cost of Eq. 4, with each sighting's points replaced by four of the same mean and covariance.

    The cost is quadratic in the points, so that leaves it unchanged. `in_board` and `in_camera` (n, 4, 3)
    are those points in metres, the latter by the PnP pose. Each stands for `weights` (n,) real points.
    """

    pairs: PairedSightings
    in_board: Floats
    in_camera: Floats
    weights: Floats

    @classmethod
    def of(cls, pairs: PairedSightings) -> PointCost:
        """The cost of an even subsample of each camera's sightings."""
        pairs = pairs[subsample_groups(pairs.sightings.cameras, SETTINGS.max_start_sightings)]
        sightings, counts = pairs.sightings, pairs.sightings.counts
        xy = sightings.points[sightings.rows(np.arange(len(sightings))), :2].astype(float)
        starts = np.cumsum(counts) - counts
        means = np.add.reduceat(xy, starts) / counts[:, None]
        squares = np.add.reduceat(xy[:, :, None] * xy[:, None], starts) / counts[:, None, None]
        variances, directions = np.linalg.eigh(squares - means[:, :, None] * means[:, None])
        axes = (directions * np.sqrt(2 * variances.clip(0))[:, None]).swapaxes(1, 2)
        in_board = np.pad(means[:, None] + np.hstack([axes, -axes]), ((0, 0), (0, 0), (0, 1)))
        return cls(pairs, in_board, poses.transform(sightings.camera_from_board[:, 0], in_board), counts / 4)

    def errors(self, transforms: MocapTransforms) -> Floats:
        """Each sighting's RMS distance (n,), in metres."""
        predicted = poses.transform(transforms.camera_from_board(self.pairs), self.in_board)
        return np.asarray(np.sqrt(((predicted - self.in_camera) ** 2).sum(2).mean(1)))

    def total(self, transforms: MocapTransforms) -> float:
        """The sum of all points' squared distances, in square millimetres."""
        return float(4 * self.weights @ (_MM_PER_M * self.errors(transforms)) ** 2)

    def linearise(self, transforms: MocapTransforms, free_board: bool = True) -> Linearisation:
        """The residuals (n, 12) in millimetres, and their Jacobian by a step of the transforms."""
        camera_from_board, count = transforms.camera_from_board(self.pairs), len(self.pairs)
        predicted = poses.transform(camera_from_board, self.in_board)
        jacobian = np.zeros((count, 4, 3, 1 + len(transforms.mount_from_cameras), 6))
        if free_board:
            jacobian[..., 0, :] = camera_from_board[:, None, :3, :3] @ point_jacobian(self.in_board)
        jacobian[np.arange(count), :, :, 1 + self.pairs.sightings.cameras] = -point_jacobian(predicted)
        residuals = (predicted - self.in_camera).reshape(count, 12)
        jacobian_mm = _MM_PER_M * jacobian.reshape(count, 12, -1)
        # The damping is negligible, except that it keeps the step of a held board at exactly zero.
        return Linearisation(_MM_PER_M * residuals, jacobian_mm, self.weights[:, None], damping=1e-3)


def point_jacobian(points: Floats) -> Floats:
    """The Jacobian (..., 3, 6) of `exp(twist) @ point` by the twist at zero, for `points` (..., 3)."""
    return np.concatenate([-poses.skew(points), np.broadcast_to(np.eye(3), (*points.shape, 3))], -1)


def check_observable(session: MocapSession, pairs: PairedSightings, free_board: bool) -> None:
    """Raise UnsolvableError if these pairs cannot determine the transforms."""
    cameras = pairs.sightings.cameras
    for index, camera in enumerate(session.sequence.cameras):
        if (count := int((cameras == index).sum())) < SETTINGS.min_sightings:
            others = ", or choose the other cameras with --use" * (len(session.sequence.cameras) > 1)
            raise UnsolvableError(
                f"{camera.name} has {count} usable views of the board with a mocap pose, and needs "
                f"{SETTINGS.min_sightings} or more. Show it the board while the mocap tracks{others}."
            )
    if free_board:
        check_rotation([pairs.mount_from_body[cameras == index] for index in np.unique(cameras)])


def check_rotation(mount_from_body: Sequence[Floats]) -> None:
    """Raise UnsolvableError unless the body rotates about two axes, given its poses (n, 4, 4) by camera.

    The board's position along an axis of its body is observable only if that axis changes direction among
    the poses of one camera.
    """
    deviations = np.concatenate([each[:, :3, :3] - each[:, :3, :3].mean(0) for each in mount_from_body])
    singular_values = np.linalg.svd(deviations.reshape(-1, 3), compute_uv=False)
    largest, _, least = np.degrees(singular_values / np.sqrt(len(deviations)))
    if least < SETTINGS.min_swing_deg:
        how = "hardly turns" if largest < 2 * SETTINGS.min_swing_deg else "turns about one axis only"
        raise UnsolvableError(
            f"The board {how} against the cameras ({largest:.1f} and {least:.1f} degrees RMS), so its place "
            f"on its body cannot be told from theirs. {TILT_ADVICE}, or give --body-from-board."
        )


def procrustes_start(
    session: MocapSession, cost: PointCost, body_from_board: Floats | None = None
) -> MocapTransforms:
    """Stage 1: fit the cameras and the board in turn, in closed form, from many rotations of the board.

    The result with the least cost is kept. If `body_from_board` is given, only the cameras are fitted.
    """
    mount_from_body, cameras = cost.pairs.mount_from_body, len(session.sequence.cameras)
    weights = (cost.pairs.sightings.cameras == np.arange(cameras)[:, None]) * cost.weights
    camera_moments = _moments(weights, mount_from_body, cost.in_board, cost.in_camera)
    if body_from_board is not None:
        sums = np.einsum("cijkl,jk->cil", camera_moments, body_from_board)
        return MocapTransforms(body_from_board, _rigid_fit_from_sums(sums))
    body_from_mount = poses.invert(mount_from_body)
    board_moments = _moments(weights, body_from_mount, cost.in_camera, cost.in_board)
    # A tracked board is near its body's origin. A fixed one is near the rig, wherever the world's origin is.
    centre = np.zeros(3) if session.motion.board else body_from_mount[:, :3, 3].mean(0)
    rotations = start_rotations()
    body_from_boards = poses.compose(rotations, centre - rotations @ cost.in_board.mean((0, 1)))
    for _ in range(SETTINGS.procrustes_rounds):
        mount_from_cameras = _rigid_fit_from_sums(
            np.einsum("cijkl,rjk->rcil", camera_moments, body_from_boards)
        )
        # The board comes last, so that it cannot absorb a motion of the whole.
        body_from_boards = _rigid_fit_from_sums(
            np.einsum("cijkl,rcjk->ril", board_moments, mount_from_cameras)
        )
    return min(map(MocapTransforms, body_from_boards, mount_from_cameras), key=cost.total)


def minimise_point_cost(
    cost: PointCost, start: MocapTransforms, free_board: bool
) -> tuple[MocapTransforms, int]:
    """Stage 2: refine all transforms together by Gauss-Newton. Also returns the number of iterations."""
    iterations = 0

    def linearise(transforms: MocapTransforms) -> Linearisation:
        nonlocal iterations
        iterations += 1
        return cost.linearise(transforms, free_board)

    minimum = gauss_newton(
        start,
        linearise,
        MocapTransforms.retract,
        max_iterations=SETTINGS.max_iterations,
        cost=lambda transforms: float(np.log1p(cost.total(transforms))),  # makes the decrease relative
        min_cost_decrease=SETTINGS.min_cost_decrease,
    )
    return minimum.state, iterations


@cache
def start_rotations() -> Floats:
    """Rotations (n, 3, 3) that cover SO(3), by farthest-point sampling of ten times as many random ones."""
    quaternions = np.random.default_rng(0).normal(size=(10 * SETTINGS.start_rotations, 4))
    drawn = poses.rotation_from_quaternion(quaternions)
    distances, chosen = np.linalg.norm(drawn[:, None] - drawn, axis=(2, 3)), [0]
    while len(chosen) < SETTINGS.start_rotations:
        chosen.append(int(distances[chosen].min(0).argmax()))
    return np.asarray(drawn[chosen])


def _moments(weights: Floats, known: Floats, first: Floats, second: Floats) -> Floats:
    """For each camera, the sum (cameras, 4, 4, 4, 4) of `known[i, j] * first[k] * second[l]` over its points.

    `weights` are (cameras, n), `known` are poses (n, 4, 4), and the points (n, 4, 3) are made homogeneous.
    Contracted with any transform T[j, k], this gives the sum of `(known @ T @ first) second'`, so that a
    Procrustes round need not visit the points.
    """
    first, second = (np.pad(each, ((0, 0), (0, 0), (0, 1)), constant_values=1) for each in (first, second))
    sums = (known.reshape(-1, 16).T * weights[:, None]) @ (first.swapaxes(1, 2) @ second).reshape(-1, 16)
    return np.asarray(sums.reshape(len(weights), 4, 4, 4, 4))


def _rigid_fit_from_sums(sums: Floats) -> Floats:
    """Kabsch's `a_from_b` (..., 4, 4), from the weighted sum (..., 4, 4) of homogeneous `in_a in_b'`."""
    means = sums / sums[..., 3:, 3:].clip(1e-9)
    in_a, in_b = means[..., :3, 3:], means[..., 3:, :3]
    rotations = poses.nearest_rotation(means[..., :3, :3] - in_a @ in_b)
    return poses.compose(rotations, (in_a - rotations @ in_b.swapaxes(-1, -2))[..., 0])
