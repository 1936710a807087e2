"""The rotation between two views, from matched rays, whether or not the camera also moved."""

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats

_DIRECTIONS = 48
_SCOUTS = 100  # matches with which directions of travel are tried


def _half_sphere(count: int) -> Floats:
    heights, turns = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(turns), radii * np.sin(turns), heights])


def relative_rotation(before: Floats, after: Floats, noise: float) -> tuple[Floats, float]:
    """`before_from_after` for unit rays (n, 3), and the median misfit. `noise` is a match's, in radians.

    A fit of rotation alone would take a walker's sway for turning, so each match need only keep to its
    epipolar plane. That cost has several minima, and so the direction of travel is searched first.
    """
    rotation, every = poses.nearest_rotation(before.T @ after), slice(None, None, len(before) // _SCOUTS + 1)
    turn, travel = _scout(before[every], after[every] @ rotation.T, noise)
    rotation = poses.rotation_from_vector(turn) @ rotation
    for _ in range(8):
        rays = after @ rotation.T
        normals, errors, sizes = _planes(before, rays, travel)
        sideways = np.linalg.svd(travel[None])[2][1:].T
        along = (before @ travel)[:, None] * before + (rays @ travel)[:, None] * rays
        by_travel = np.cross(before, rays) / sizes[:, None] + along * (errors / (2 * sizes**2))[:, None]
        jacobian = np.hstack([np.cross(rays, normals), by_travel @ sideways])
        width = max(3 * float(np.median(np.abs(errors))), noise / 10)
        weighted = jacobian.T / (1 + (errors / width) ** 2)
        # The damping matters only to a camera that stands still, whose direction of travel is arbitrary.
        step = -np.linalg.solve(weighted @ jacobian + np.eye(5) * 10 * noise**2, weighted @ errors)
        rotation, travel = poses.rotation_from_vector(step[:3]) @ rotation, travel + sideways @ step[3:]
        travel /= np.linalg.norm(travel)
        if np.abs(step[:3]).max() < noise / 300:
            break
    return rotation, float(np.median(np.abs(errors)))


def _planes(before: Floats, after: Floats, travel: Floats) -> tuple[Floats, Floats, Floats]:
    """Sampson's distance, for one direction of travel (3,) or many (k, 3)."""
    sizes = np.sqrt(1.001 - ((travel @ before.T) ** 2 + (travel @ after.T) ** 2) / 2)
    normals = np.cross(travel[..., None, :], before) / sizes[..., None]
    return normals, (normals * after).sum(-1), sizes


def _scout(before: Floats, after: Floats, noise: float) -> tuple[Floats, Floats]:
    """Given the direction of travel, the cost is linear in a small turn."""
    travels = _half_sphere(_DIRECTIONS)
    normals, start, sizes = _planes(before, after, travels)
    jacobians, errors = np.cross(after, normals), start
    for _ in range(4):
        widths = (2 * np.median(np.abs(errors), axis=1, keepdims=True)).clip(noise)
        weighted = jacobians.swapaxes(1, 2) / (1 + (errors / widths) ** 2)[:, None]
        turns = -np.linalg.solve(weighted @ jacobians + 1e-9 * np.eye(3), weighted @ start[:, :, None])
        errors = start + (jacobians @ turns)[:, :, 0]
    # One wall or floor allows a second answer, which puts part of it behind the camera.
    flows = after + np.cross(turns[:, None, :, 0], after) - before
    parallax = np.einsum("knj,kj->kn", flows, travels) / sizes
    behind = (parallax * np.sign(np.median(parallax, axis=1, keepdims=True))).clip(None, 0)
    best = np.log1p((errors**2 + behind**2) / noise**2).sum(1).argmin()
    return turns[best, :, 0], travels[best]
