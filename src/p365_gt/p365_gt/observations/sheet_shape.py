"""Where a printed sheet's points really lie, for the reprojection kernel.

With u and v running from -1 to 1 across a board, its nominal point (x, y, 0) is displaced by the sum of:

- the print's aspect a and shear s: `(a x + s y, s x - a y, 0) / 2`;
- the sheet's warp: `warp @ (u^2 - 1/3, v^2 - 1/3, u v)` along z;
- its ripple, where that is modelled: those three polynomials and the four of third order, along x and then
  along y, and those of third order along z;
- for a marker's detected corner, the growth outwards on each axis.
"""

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_core.runtime.jit import inline_kernel
from p365_gt.observations.small_linalg import Vector

# Where each part starts, in a packed shape and among the kernel's columns for it.
GROWTH, ASPECT, WARP, RIPPLE = 0, 1, 3, 6
IN_PLANE_RIPPLES, RIPPLE_SIZE = 14, 18

_SECOND_ORDER, _POLYNOMIALS = 3, 7

Polynomials = tuple[float, float, float, float, float, float, float]


def pack_shapes(growths: Floats, aspects: Floats, warps: Floats, ripples: Floats, sizes: Floats) -> Floats:
    """The kernels' `shape` for n sightings of boards with nominal `sizes` (n, 2).

    `growths` (n,) are NaN where the points are no markers' corners. `aspects` (n, 2) are a and s, `warps` are
    (n, 3), and `ripples` (n, 18) or (n, 0). All but the aspects are in metres.
    """
    return np.column_stack([growths, aspects, warps, ripples, sizes])


@inline_kernel
def shape_column_count(shape: Floats) -> int:
    """The number of parameters in one packed shape, which may be empty."""
    return max(len(shape) - 2, 0)


@inline_kernel
def polynomials_at(x: float, y: float, shape: Floats) -> Polynomials:
    """The Legendre products of second and third order at a nominal point."""
    u, v = 2 * x / shape[-2] - 1, 2 * y / shape[-1] - 1
    uu, vv = u * u - 1 / 3, v * v - 1 / 3
    return uu, vv, u * v, u * (u * u - 0.6), v * (v * v - 0.6), uu * v, vv * u


@inline_kernel
def outward_signs(points: Floats, row: int, start: int, shape: Floats) -> tuple[float, float]:
    """Along x and y, the way out of the marker whose corner is `points[row]`; zeros for other points."""
    if shape[GROWTH] != shape[GROWTH]:  # NaN
        return 0.0, 0.0
    opposite = start + ((row - start) ^ 2)
    along_x = np.float64(points[row, 0] - points[opposite, 0])
    along_y = np.float64(points[row, 1] - points[opposite, 1])
    return np.sign(along_x), np.sign(along_y)


@inline_kernel
def printed_point(
    x: float, y: float, polynomials: Polynomials, outward: tuple[float, float], shape: Floats
) -> Vector:
    """Where the nominal point (x, y) lies in the board's frame."""
    growth, aspect, shear = shape[GROWTH] if outward[0] != 0 else 0.0, shape[ASPECT], shape[ASPECT + 1]
    printed_x = x + (aspect * x + shear * y) / 2 + growth * outward[0]
    printed_y = y + (shear * x - aspect * y) / 2 + growth * outward[1]
    height = 0.0
    for k in range(_SECOND_ORDER):
        height += shape[WARP + k] * polynomials[k]
    if shape_column_count(shape) > RIPPLE:
        for k in range(_POLYNOMIALS):
            printed_x += shape[RIPPLE + k] * polynomials[k]
            printed_y += shape[RIPPLE + _POLYNOMIALS + k] * polynomials[k]
        for k in range(_SECOND_ORDER, _POLYNOMIALS):
            height += shape[RIPPLE + IN_PLANE_RIPPLES + k - _SECOND_ORDER] * polynomials[k]
    return printed_x, printed_y, height


@inline_kernel
def fill_shape_columns(
    row: Floats,
    first: int,
    count: int,
    x: float,
    y: float,
    polynomials: Polynomials,
    outward: tuple[float, float],
) -> None:
    """Fill `count` columns of a Jacobian's row from `first`, given its columns 3 to 5: by the point."""
    by_x, by_y, by_z = row[3], row[4], row[5]
    row[first + GROWTH] = by_x * outward[0] + by_y * outward[1]
    row[first + ASPECT] = (by_x * x - by_y * y) / 2
    row[first + ASPECT + 1] = (by_x * y + by_y * x) / 2
    for k in range(_SECOND_ORDER):
        row[first + WARP + k] = by_z * polynomials[k]
    if count > RIPPLE:
        for k in range(_POLYNOMIALS):
            row[first + RIPPLE + k] = by_x * polynomials[k]
            row[first + RIPPLE + _POLYNOMIALS + k] = by_y * polynomials[k]
        for k in range(_SECOND_ORDER, _POLYNOMIALS):
            row[first + RIPPLE + IN_PLANE_RIPPLES + k - _SECOND_ORDER] = by_z * polynomials[k]
