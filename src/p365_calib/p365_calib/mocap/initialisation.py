"""Stages 1 and 2: the chain should put the board's points where each image's own PnP has them (Eq. 4)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from p365_calib.mocap.chain import Chain, Normal
from p365_calib.mocap.session import PairedSightings
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, subsample_groups

_CANDIDATES, _DRAWS = 30, 300
_ROUNDS = 10
_MOST_SIGHTINGS = 150  # a camera; stage 3 uses them all
_MILLIMETRES = 1000.0  # the stopping rule suits a cost that is well above 1


@dataclass(frozen=True, eq=False)
class Points:
    """Four points (n, 4, 3) stand for each sighting's, with the same mean and spread and so the same cost."""

    pairs: PairedSightings
    on_board: Floats
    in_camera: Floats
    weights: Floats

    @classmethod
    def of(cls, pairs: PairedSightings) -> Points:
        pairs = pairs[subsample_groups(pairs.sightings.cameras, _MOST_SIGHTINGS)]
        seen = pairs.sightings
        flat, starts = (
            seen.points[seen.rows(np.arange(len(seen))), :2].astype(float),
            np.cumsum(seen.counts) - seen.counts,
        )
        means = np.add.reduceat(flat, starts) / seen.counts[:, None]
        squares = np.add.reduceat(flat[:, :, None] * flat[:, None], starts) / seen.counts[:, None, None]
        values, vectors = np.linalg.eigh(squares - means[:, :, None] * means[:, None])
        axes = (vectors * np.sqrt(2 * values.clip(0))[:, None]).swapaxes(1, 2)
        on_board = np.pad(means[:, None] + np.hstack([axes, -axes]), ((0, 0), (0, 0), (0, 1)))
        return cls(pairs, on_board, poses.transform(seen.camera_from_board[:, 0], on_board), seen.counts / 4)

    def errors(self, chain: Chain) -> Floats:
        """Each sighting's RMS distance, in metres."""
        offsets = poses.transform(chain.camera_from_board(self.pairs), self.on_board) - self.in_camera
        return np.asarray(np.sqrt((offsets**2).sum(2).mean(1)))

    def system(self, chain: Chain) -> Normal:
        camera_from_board, cameras = chain.camera_from_board(self.pairs), self.pairs.sightings.cameras
        moved = poses.transform(camera_from_board, self.on_board)
        by_board = camera_from_board[:, None, :3, :3] @ point_jacobian(self.on_board)
        rows = np.zeros((*moved.shape, len(chain.columns()) + 1))
        rows[..., :6], rows[..., -1] = by_board, moved - self.in_camera
        for camera in np.unique(cameras):
            rows[cameras == camera, :, :, 6 * camera + 6 : 6 * camera + 12] = -point_jacobian(
                moved[cameras == camera]
            )
        rows = (rows * (_MILLIMETRES * np.sqrt(self.weights))[:, None, None, None]).reshape(
            -1, rows.shape[-1]
        )
        products = rows.T @ rows
        return products[:-1, :-1], products[:-1, -1], float(products[-1, -1])


def point_jacobian(points: Floats) -> Floats:
    """The derivative (..., 3, 6) of `exp(twist) @ point` at zero."""
    return np.concatenate([-poses.skew(points), np.broadcast_to(np.eye(3), (*points.shape, 3))], -1)


@cache
def spread_rotations() -> Floats:
    """Greedy farthest points among uniform random rotations, by Frobenius distance."""
    drawn = poses.rotation_from_quaternion(np.random.default_rng(0).normal(size=(_DRAWS, 4)))
    distances, chosen = np.linalg.norm(drawn[:, None] - drawn, axis=(2, 3)), [0]
    while len(chosen) < _CANDIDATES:
        chosen.append(int(distances[chosen].min(0).argmax()))
    return np.asarray(drawn[chosen])


def procrustes(points: Points, cameras: int, middle: Floats) -> Chain:
    """Stage 1. Each candidate starts with the board's points round `middle`, in the body's frame."""
    rotations, mount_from_body = spread_rotations(), points.pairs.mount_from_body
    body_from_board = poses.compose(rotations, middle - rotations @ points.on_board.mean((0, 1)))
    outward = _moments(points, cameras, mount_from_body, points.on_board, points.in_camera)
    inward = _moments(points, cameras, poses.invert(mount_from_body), points.in_camera, points.on_board)
    for _ in range(_ROUNDS):
        mount_from_cameras = _register(np.einsum("cijkl,rjk->rcil", outward, body_from_board))
        # The board comes last, so that it cannot absorb a motion of the whole.
        body_from_board = _register(np.einsum("cijkl,rcjk->ril", inward, mount_from_cameras))
    chains = [Chain(*each) for each in zip(body_from_board, mount_from_cameras, strict=True)]
    return min(chains, key=lambda chain: float(points.errors(chain) ** 2 @ points.weights))


def from_board(points: Points, cameras: int, body_from_board: Floats) -> Chain:
    """The cameras that suit a given board transform best."""
    outward = _moments(points, cameras, points.pairs.mount_from_body, points.on_board, points.in_camera)
    return Chain(body_from_board, _register(np.einsum("cijkl,jk->cil", outward, body_from_board)))


def _moments(points: Points, cameras: int, known: Floats, first: Floats, second: Floats) -> Floats:
    """For each camera, the sum of `known[i, j] * first[k] * second[l]` over its homogeneous points.

    With any transform T[j, k], it gives the sum of `(known @ T @ first) second'` without visiting the points.
    """
    first, second = (np.pad(each, ((0, 0), (0, 0), (0, 1)), constant_values=1) for each in (first, second))
    weights = (points.pairs.sightings.cameras == np.arange(cameras)[:, None]) * points.weights
    sums = (known.reshape(-1, 16).T * weights[:, None]) @ (first.swapaxes(1, 2) @ second).reshape(-1, 16)
    return np.asarray(sums.reshape(cameras, 4, 4, 4, 4))


def _register(sums: Floats) -> Floats:
    """The best `a_from_b`, from the weighted sum (..., 4, 4) of `in_a in_b'` over homogeneous points."""
    means = sums / sums[..., 3:, 3:].clip(1e-9)
    in_a, in_b = means[..., :3, 3:], means[..., 3:, :3]
    rotations = poses.nearest_rotation(means[..., :3, :3] - in_a @ in_b)
    return poses.compose(rotations, (in_a - rotations @ in_b.swapaxes(-1, -2))[..., 0])
