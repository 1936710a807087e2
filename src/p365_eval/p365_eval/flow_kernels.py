"""For each pose error and pixel, the expected distance by which the pixel moves.

`rays` (3, pixels) reach unit depth. A point that cannot be projected counts as `miss`, and none as more
than `ceiling`. Both kernels add to `flows` (errors, pixels).
"""

import math

from p365_core.arrays import Floats
from p365_core.jit import inline_kernel, kernel
from p365_core.lenses.projection import FIRST, project_point, wrapped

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
                du, dv = wrapped(lens, to_u - u), to_v - v
                flows[i, j] += weights[k] * (min(math.sqrt(du * du + dv * dv), ceiling) if valid else miss)
