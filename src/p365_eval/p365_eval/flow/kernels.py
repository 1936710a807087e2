"""For each pose error and pixel, the expected distance by which the pixel moves.

`rays` (3, pixels) reach unit depth. A point that cannot be projected counts as `miss`, and none as more
than `ceiling`. Each kernel adds to `flows` (errors, pixels).
"""

import math

from p365_core.geometry.arrays import Floats
from p365_core.runtime.jit import inline_kernel, kernel
from p365_core.sensors.projection import FIRST, MIN_COSINE, SHAPE, project_point, wrap_column_difference

_IN_FRONT = 1e-6


@inline_kernel
def _moved(m: Floats, x: float, y: float, z: float, nearness: float) -> tuple[float, float, float]:
    """The moved point, divided by its former depth."""
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3] * nearness,
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3] * nearness,
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3] * nearness,
    )


@kernel
def pinhole_flows(
    lens: Floats, errors: Floats, rays: Floats, depths: Floats, weights: Floats, limits: Floats, flows: Floats
) -> None:
    """Without distortion. The innermost loop has no branch, so it runs on vector instructions."""
    fx, fy, miss, ceiling, xs, ys = lens[FIRST], lens[FIRST + 1], limits[0], limits[1], rays[0], rays[1]
    for i in range(len(errors)):
        error, row = errors[i], flows[i]
        for k in range(len(depths)):
            nearness, weight = 1 / depths[k], weights[k]
            for j in range(len(xs)):
                x, y, z = _moved(error, xs[j], ys[j], 1.0, nearness)
                du, dv = fx * (x - xs[j] * z), fy * (y - ys[j] * z)
                flow = math.sqrt(du * du + dv * dv) / z
                row[j] += weight * ((flow if flow < ceiling else ceiling) if z > _IN_FRONT else miss)


@inline_kernel
def _distorted(terms: tuple[float, ...], a: float, b: float) -> tuple[float, float]:
    """OpenCV's rational model. `project_point` has it too, but behind branches that rule out vector code."""
    k1, k2, p1, p2, k3, k4, k5, k6 = terms
    r2 = a * a + b * b
    gain = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    return a * gain + 2 * p1 * a * b + p2 * (r2 + 2 * a * a), b * gain + 2 * p2 * a * b + p1 * (
        r2 + 2 * b * b
    )


@kernel
def distorted_flows(
    lens: Floats, errors: Floats, rays: Floats, depths: Floats, weights: Floats, limits: Floats, flows: Floats
) -> None:
    """As `pinhole_flows`, for a pinhole lens with distortion."""
    fx, fy, miss, ceiling, xs, ys = lens[FIRST], lens[FIRST + 1], limits[0], limits[1], rays[0], rays[1]
    t, widest = lens[SHAPE:], 1 / lens[MIN_COSINE] ** 2 - 1
    terms, us, vs = (t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7]), xs.copy(), ys.copy()
    for j in range(len(xs)):
        us[j], vs[j] = _distorted(terms, xs[j], ys[j])
    for i in range(len(errors)):
        error, row = errors[i], flows[i]
        for k in range(len(depths)):
            nearness, weight = 1 / depths[k], weights[k]
            for j in range(len(xs)):
                x, y, z = _moved(error, xs[j], ys[j], 1.0, nearness)
                a, b = x / z, y / z
                u, v = _distorted(terms, a, b)
                flow = math.sqrt((fx * (u - us[j])) ** 2 + (fy * (v - vs[j])) ** 2)
                seen = (z > _IN_FRONT) & (a * a + b * b < widest)
                row[j] += weight * ((flow if flow < ceiling else ceiling) if seen else miss)


@kernel
def lens_flows(
    lens: Floats, errors: Floats, rays: Floats, depths: Floats, weights: Floats, limits: Floats, flows: Floats
) -> None:
    """Through any lens model."""
    miss, ceiling = limits[0], limits[1]
    for j in range(rays.shape[1]):
        _, u, v, _, _, _, _, _, _ = project_point(lens, rays[0, j], rays[1, j], rays[2, j])
        for i in range(len(errors)):
            for k in range(len(depths)):
                x, y, z = _moved(errors[i], rays[0, j], rays[1, j], rays[2, j], 1 / depths[k])
                valid, to_u, to_v, _, _, _, _, _, _ = project_point(lens, x, y, z)
                du, dv = wrap_column_difference(lens, to_u - u), to_v - v
                flows[i, j] += weights[k] * (min(math.sqrt(du * du + dv * dv), ceiling) if valid else miss)
