"""A rigid body's poses from its markers, for exports that hold only those."""

import logging
from collections.abc import Sequence

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)

_LEAST_WIDTH = 0.002  # m RMS off their common line, for markers to fix a rotation
_MOST_MISFIT = 0.005  # m RMS in a typical frame
_LEAST_GATE, _GATE = 0.002, 6.0  # a frame's misfit, in metres and in typical misfits
_FAR_ENOUGH = 0.43  # no ratio that a designed cluster would have, so that noise cannot tip the choice
_LIST_THEM = "List three or more markers of one rigid part, between commas."


def body_of_markers(points: Floats, names: Sequence[str], source: str) -> Floats:
    """`world_from_body` (n, 4, 4) of points (n, markers, 3), NaN where too few are seen or they misfit.

    The origin is the centroid. The axes follow from the markers and their order, and not from the take.
    """
    seen = np.asarray(np.isfinite(points).all(2))
    whole = points[seen.all(1)]
    if not len(whole):
        hidden = ", ".join(
            name for name, there in zip(names, seen[seen.sum(1).argmax()], strict=True) if not there
        )
        raise InputError.at(source, f"no frame shows all these markers (the best lacks {hidden})", _LIST_THEM)
    if len(names) < 3 or not _is_wide(whole[:1], np.ones((1, len(names)), bool))[0]:
        raise InputError.at(source, "these markers lie on one line, and so fix no rotation", _LIST_THEM)
    shape = _shape(whole)
    world_from_body = _fit(shape, points, seen)
    squares = np.nansum((poses.transform(world_from_body, shape) - points) ** 2, (1, 2))
    misfits = np.sqrt(squares / seen.sum(1).clip(1))
    usable = _is_wide(np.broadcast_to(shape, points.shape), seen)
    typical = float(np.median(misfits[usable])) if usable.any() else 0.0
    if typical > _MOST_MISFIT:
        cause = f"these markers are not rigid: they move {1000 * typical:.0f} mm against one another"
        raise InputError.at(source, cause, _LIST_THEM)
    bent = usable & (misfits > max(_LEAST_GATE, _GATE * typical))
    if bent.any():
        _log.warning(f"{source}: in {bent.sum()} frames the markers lose their shape; those count as gaps.")
    world_from_body[bent | ~usable] = np.nan
    return world_from_body


def _shape(whole: Floats) -> Floats:
    """The markers' typical places in the body's frame, starting from a frame without a swapped label."""
    sample = whole[:: len(whole) // 500 + 1]
    distances = np.linalg.norm(sample[:, :, None] - sample[:, None], axis=-1)
    start = sample[np.abs(distances - np.median(distances, axis=0)).sum((1, 2)).argmin()]
    body_from_world = poses.invert(_fit(start, sample, np.ones(sample.shape[:2], bool)))
    shape = np.median(poses.transform(body_from_world, sample), axis=0)
    shape -= shape.mean(0)
    x = _first_far(shape)
    y = _first_far(shape - np.outer(shape @ x, x))
    return np.asarray(shape @ np.column_stack([x, y, np.cross(x, y)]))


def _first_far(offsets: Floats) -> Floats:
    lengths = np.linalg.norm(offsets, axis=1)
    first = (lengths > _FAR_ENOUGH * lengths.max()).argmax()
    return np.asarray(offsets[first] / lengths[first])


def _centred(points: Floats, seen: Bools) -> tuple[Floats, Floats]:
    """The mean of the points that are seen, and their offsets from it, which are 0 for the others."""
    mean = np.where(seen[..., None], points, 0).sum(1) / seen.sum(1, keepdims=True).clip(1)
    return mean, np.where(seen[..., None], points - mean[:, None], 0)


def _fit(shape: Floats, points: Floats, seen: Bools) -> Floats:
    (middle, in_world), (own_middle, in_body) = _centred(points, seen), _centred(shape[None], seen)
    rotations = poses.nearest_rotation(in_world.swapaxes(1, 2) @ in_body)
    return poses.compose(rotations, middle - np.einsum("nij,nj->ni", rotations, own_middle))


def _is_wide(points: Floats, seen: Bools) -> Bools:
    widths = np.linalg.svd(_centred(points, seen)[1], compute_uv=False)[:, 1]
    return np.asarray(widths > _LEAST_WIDTH * np.sqrt(seen.sum(1).clip(1)))
