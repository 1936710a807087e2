"""Kernels built on `project_point`: its inverse, its derivative by the parameters, and array forms."""

import math

from p365_core.arrays import Floats
from p365_core.lenses.projection import EQUIRECT, FAMILY, FIRST, HEIGHT, WIDTH, project_point
from p365_core.runtime.jit import inline_kernel, inner_kernel, kernel


@inline_kernel
def _stereographic_ray(a: float, b: float) -> tuple[float, float, float]:
    """A ray, not of unit length, for every point of the plane: a chart with no edge at 90 degrees."""
    return a, b, 1 - (a * a + b * b) / 4


@inner_kernel
def unproject_point(lens: Floats, u: float, v: float) -> tuple[float, float, float]:
    """The unit ray of a pixel, or NaN where the lens has none. Damped Newton, from the optical axis."""
    if lens[FAMILY] == EQUIRECT:
        longitude = ((u + 0.5) / lens[WIDTH] - 0.5) * 2 * math.pi
        latitude = ((v + 0.5) / lens[HEIGHT] - 0.5) * math.pi
        flat = math.cos(latitude)
        return flat * math.sin(longitude), math.sin(latitude), flat * math.cos(longitude)
    a, b, step_a, step_b, best = 0.0, 0.0, 0.0, 0.0, math.inf
    for _ in range(80):
        x, y, z = _stereographic_ray(a + step_a, b + step_b)
        valid, pu, pv, ux, uy, uz, vx, vy, vz = project_point(lens, x, y, z)
        du, dv = u - pu, v - pv
        if not (valid and du * du + dv * dv < best):
            step_a, step_b = step_a / 2, step_b / 2
            continue
        a, b, best = x, y, du * du + dv * dv
        if best < 1e-16:
            length = 2 - z
            return x / length, y / length, z / length
        ua, ub, va, vb = ux - uz * a / 2, uy - uz * b / 2, vx - vz * a / 2, vy - vz * b / 2
        determinant = ua * vb - ub * va
        step_a, step_b = (vb * du - ub * dv) / determinant, (ua * dv - va * du) / determinant
    return math.nan, math.nan, math.nan


@inner_kernel
def parameter_derivative(
    lens: Floats, index: int, step: float, x: float, y: float, z: float
) -> tuple[float, float]:
    """d(u, v) by one parameter, as a central difference. `lens` must be the caller's own copy."""
    value = lens[FIRST + index]
    lens[FIRST + index] = value + step
    above = project_point(lens, x, y, z)
    lens[FIRST + index] = value - step
    below = project_point(lens, x, y, z)
    lens[FIRST + index] = value
    return (above[1] - below[1]) / (2 * step), (above[2] - below[2]) / (2 * step)


@kernel
def project_all(lens: Floats, points: Floats, pixels: Floats, jacobians: Floats) -> None:
    """Fill `pixels` (n, 2) and, unless it is empty, `jacobians` (n, 2, 3)."""
    for i in range(len(points)):
        valid, u, v, ux, uy, uz, vx, vy, vz = project_point(lens, points[i, 0], points[i, 1], points[i, 2])
        spoil = 0.0 if valid else math.nan
        pixels[i, 0], pixels[i, 1] = u + spoil, v + spoil
        if len(jacobians):
            for k, value in enumerate((ux, uy, uz, vx, vy, vz)):
                jacobians[i, k // 3, k % 3] = value + spoil


@kernel
def unproject_all(lens: Floats, pixels: Floats, rays: Floats) -> None:
    for i in range(len(pixels)):
        rays[i, 0], rays[i, 1], rays[i, 2] = unproject_point(lens, pixels[i, 0], pixels[i, 1])


@kernel
def parameter_derivatives_all(lens: Floats, steps: Floats, points: Floats, jacobians: Floats) -> None:
    for i in range(len(points)):
        for k in range(len(steps)):
            jacobians[i, 0, k], jacobians[i, 1, k] = parameter_derivative(
                lens, k, steps[k], points[i, 0], points[i, 1], points[i, 2]
            )
