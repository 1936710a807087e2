"""Compiled kernels for induced flow: the expected distance that each pixel moves under each pose error.

All take a packed `lens`, the `errors` (n, 4, 4) as `estimate_from_reference`, `rays` (3, m) that reach unit
depth, and a quadrature rule's `depths` and `weights`. `limits` holds the flow of a point that cannot be
projected and the largest flow of any point. Each kernel adds to `flows` (n, m), in pixels.
"""

import math

from p365_core.geometry.arrays import Floats
from p365_core.runtime.jit import inline_kernel, kernel
from p365_core.sensors.projection import FIRST, MIN_COSINE, SHAPE, project_point, wrap_column_difference

_MIN_Z = 1e-6


@inline_kernel
def _moved(m: Floats, x: float, y: float, z: float, inverse_depth: float) -> tuple[float, float, float]:
    """The point on ray (x, y, z), transformed by `m` and divided by its former depth."""
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3] * inverse_depth,
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3] * inverse_depth,
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3] * inverse_depth,
    )


@kernel
def pinhole_flows(
    lens: Floats, errors: Floats, rays: Floats, depths: Floats, weights: Floats, limits: Floats, flows: Floats
) -> None:
    """Flow for a pinhole lens without distortion. The inner loop has no branch, so it is vectorised."""
    fx, fy, lost_px, max_px, xs, ys = lens[FIRST], lens[FIRST + 1], limits[0], limits[1], rays[0], rays[1]
    for i in range(len(errors)):
        error, row = errors[i], flows[i]
        for k in range(len(depths)):
            inverse_depth, weight = 1 / depths[k], weights[k]
            for j in range(len(xs)):
                x, y, z = _moved(error, xs[j], ys[j], 1.0, inverse_depth)
                du, dv = fx * (x - xs[j] * z), fy * (y - ys[j] * z)
                flow = math.sqrt(du * du + dv * dv) / z
                row[j] += weight * ((flow if flow < max_px else max_px) if z > _MIN_Z else lost_px)


@inline_kernel
def _distorted(terms: tuple[float, ...], a: float, b: float) -> tuple[float, float]:
    """OpenCV's rational model. `project_point` has it too, but behind branches that rule out vector code."""
    k1, k2, p1, p2, k3, k4, k5, k6 = terms
    r2 = a * a + b * b
    gain = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    u = a * gain + 2 * p1 * a * b + p2 * (r2 + 2 * a * a)
    v = b * gain + 2 * p2 * a * b + p1 * (r2 + 2 * b * b)
    return u, v


@kernel
def distorted_flows(
    lens: Floats, errors: Floats, rays: Floats, depths: Floats, weights: Floats, limits: Floats, flows: Floats
) -> None:
    """As `pinhole_flows`, for a pinhole lens with distortion."""
    fx, fy, lost_px, max_px, xs, ys = lens[FIRST], lens[FIRST + 1], limits[0], limits[1], rays[0], rays[1]
    t, max_r2 = lens[SHAPE:], 1 / lens[MIN_COSINE] ** 2 - 1
    terms, us, vs = (t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7]), xs.copy(), ys.copy()
    for j in range(len(xs)):
        us[j], vs[j] = _distorted(terms, xs[j], ys[j])
    for i in range(len(errors)):
        error, row = errors[i], flows[i]
        for k in range(len(depths)):
            inverse_depth, weight = 1 / depths[k], weights[k]
            for j in range(len(xs)):
                x, y, z = _moved(error, xs[j], ys[j], 1.0, inverse_depth)
                a, b = x / z, y / z
                u, v = _distorted(terms, a, b)
                flow = math.sqrt((fx * (u - us[j])) ** 2 + (fy * (v - vs[j])) ** 2)
                visible = (z > _MIN_Z) & (a * a + b * b < max_r2)
                row[j] += weight * ((flow if flow < max_px else max_px) if visible else lost_px)


@kernel
def lens_flows(
    lens: Floats, errors: Floats, rays: Floats, depths: Floats, weights: Floats, limits: Floats, flows: Floats
) -> None:
    """Flow through any lens model."""
    lost_px, max_px = limits[0], limits[1]
    for j in range(rays.shape[1]):
        _, u, v, _, _, _, _, _, _ = project_point(lens, rays[0, j], rays[1, j], rays[2, j])
        for i in range(len(errors)):
            for k in range(len(depths)):
                x, y, z = _moved(errors[i], rays[0, j], rays[1, j], rays[2, j], 1 / depths[k])
                valid, to_u, to_v, _, _, _, _, _, _ = project_point(lens, x, y, z)
                du, dv = wrap_column_difference(lens, to_u - u), to_v - v
                flows[i, j] += weights[k] * (min(math.sqrt(du * du + dv * dv), max_px) if valid else lost_px)
