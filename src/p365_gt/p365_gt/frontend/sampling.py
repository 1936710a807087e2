"""Kernels that read a board's pattern from the raw image, through the true lens model.

MERGED: Finds a board that is further from its prediction than alignment can reach, by sliding its bits about.
"""

import math

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image
from p365_core.runtime.jit import inline_kernel, inner_kernel, kernel
from p365_core.sensors.lens import Lens
from p365_core.sensors.projection import EQUIRECT, FAMILY, project_point
from p365_gt.frontend.template import AXIS, OUTWARDS, REACH, SIGN, Template, X, Y
from p365_gt.observations.small_linalg import fill_identity, rotate_inverse, transform_planar

# The rows of the measured edges. The first six are how far an edge moves per twist of the board,
# and the next how far it moves as markers swell in place.
SWELL, LEVEL, SLOPE, WEIGHT, ERROR, MEASURED_ROWS = range(6, 12)
# The columns of the markers. One that is mostly out of view has no contrast.
GREY, CONTRAST, WRONG_BITS, READ, MARKER_COLUMNS = range(5)

_LEAST_CONTRAST = 5.0  # grey levels
_SAMPLES = 1.6  # per pixel of half a window


@inline_kernel
def _bilinear(image: Image, u: float, v: float, wraps: bool) -> float:
    x, y = np.uint64(u), np.uint64(v)
    right, below, a, b = x + np.uint64(1), y + np.uint64(1), u - x, v - y
    right = np.uint64(0) if wraps and right == image.shape[1] else right
    top = image[y, x] * (1 - a) + image[y, right] * a
    return float(top + (image[below, x] * (1 - a) + image[below, right] * a - top) * b)


@inline_kernel
def _is_inside(image: Image, u: float, v: float) -> bool:
    return bool(0 <= u < image.shape[1] - 1.001 and 0 <= v < image.shape[0] - 1.001)


@inline_kernel
def brightness(image: Image, wraps: bool, u: float, v: float) -> float:
    """Bilinear, and NaN outside the image."""
    if _is_inside(image, u, v):
        return _bilinear(image, u, v, False)
    if wraps and abs(u) < 1e6 and _is_inside(image, 0.0, v):
        return _bilinear(image, min(u % image.shape[1], image.shape[1] - 1e-6), v, True)
    return math.nan


@inline_kernel
def _profile(
    image: Image, wraps: bool, u: float, v: float, du: float, dv: float, steps: int
) -> tuple[float, float]:
    """The mean level along a line, and its rise from end to end."""
    start, end = brightness(image, wraps, u, v), brightness(image, wraps, u + du * steps, v + dv * steps)
    level = (start + end) / 2
    if _is_inside(image, u, v) and _is_inside(image, u + du * steps, v + dv * steps):
        for step in range(1, steps):
            level += _bilinear(image, u + du * step, v + dv * step, False)
    else:
        for step in range(1, steps):
            level += brightness(image, wraps, u + du * step, v + dv * step)
    return level / steps, end - start


@inline_kernel
def edge_geometry(
    lens: Floats, camera_from_board: Floats, x: float, y: float, axis: int
) -> tuple[float, float, float, float, float, float, float, float]:
    """For an edge at (x, y): its pixel, its unit normal in the image, the image of a metre across it,
    and the pixels that it moves per metre across it and per metre into the board. NaN where unseen.
    """
    px, py, pz = transform_planar(camera_from_board, x, y)
    valid, u, v, ux, uy, uz, vx, vy, vz = project_point(lens, px, py, pz)
    u_by_x, u_by_y, u_by_z = rotate_inverse(camera_from_board, ux, uy, uz)
    v_by_x, v_by_y, v_by_z = rotate_inverse(camera_from_board, vx, vy, vz)
    du, dv, nu, nv = (u_by_y, v_by_y, -v_by_x, u_by_x) if axis else (u_by_x, v_by_x, v_by_y, -u_by_y)
    scale = 1 / math.sqrt(nu * nu + nv * nv) if valid else math.nan
    nu, nv = nu * scale, nv * scale
    return u, v, nu, nv, du, dv, nu * du + nv * dv, nu * u_by_z + nv * v_by_z


@inner_kernel
def measure_edges(
    image: Image,
    lens: Floats,
    pose: Floats,
    template: Template,
    widest: float,
    measured: Floats,
    markers: Floats,
) -> None:
    """The mean level and the slope across each edge, in a window of at most `widest` pixels each way.

    The level is the marker's mid-grey where the edge lies as predicted, and off by slope x shift if not.
    """
    wraps, edges = lens[FAMILY] == EQUIRECT, template.edges
    fill_identity(markers, 0.0)
    for marker in range(len(markers)):
        seen, grey, rise = 0, 0.0, 0.0
        for i in range(np.uint64(template.starts[marker]), np.uint64(template.starts[marker + 1])):
            x, y, axis = edges[i, X], edges[i, Y], int(edges[i, AXIS])
            u, v, _, _, du, dv, gain, lift = edge_geometry(lens, pose, x, y, axis)
            level, contrast, reach = math.nan, 0.0, min(edges[i, REACH] * gain, widest)
            if gain > 0:  # else the board faces away
                steps, du, dv = (
                    min(max(int(_SAMPLES * reach + 0.99), 2), 8),
                    du * reach / gain,
                    dv * reach / gain,
                )
                level, contrast = _profile(
                    image, wraps, u - du, v - dv, 2 * du / steps, 2 * dv / steps, steps
                )
            if math.isnan(level):
                level, contrast, reach, gain, lift = 0.0, 0.0, 1.0, 0.0, 0.0
            else:
                seen, grey, rise = seen + 1, grey + level, rise + contrast * edges[i, SIGN]
            a, b = (0.0, gain) if axis else (gain, 0.0)
            measured[0, i], measured[1, i], measured[2, i] = y * lift, -x * lift, x * b - y * a
            measured[3, i], measured[4, i], measured[5, i] = a, b, lift
            measured[SWELL, i] = gain * edges[i, OUTWARDS]
            measured[LEVEL, i], measured[SLOPE, i] = level, contrast / (2 * reach)
            measured[WEIGHT, i] = 1.0 if contrast * edges[i, SIGN] > 0 else 0.0
        if seen > 0.75 * (template.starts[marker + 1] - template.starts[marker]):
            markers[marker, GREY], markers[marker, CONTRAST] = grey / seen, rise / seen


@inner_kernel
def read_markers(
    image: Image, lens: Floats, pose: Floats, template: Template, markers: Floats
) -> tuple[int, int]:
    """Set `READ` for each marker that shows its own bits. Returns their number, and how many show any."""
    wraps, bits, strongest = lens[FAMILY] == EQUIRECT, template.bits, 0.0
    for i in range(len(bits)):
        marker = int(bits[i, 3])
        if markers[marker, CONTRAST] > _LEAST_CONTRAST:
            strongest = max(strongest, markers[marker, CONTRAST])
            x, y, z = transform_planar(pose, bits[i, X], bits[i, Y])
            pixel = project_point(lens, x, y, z)
            margin = (brightness(image, wraps, pixel[1], pixel[2]) - markers[marker, GREY]) * bits[i, 2]
            if margin < -0.15 * markers[marker, CONTRAST]:
                markers[marker, WRONG_BITS] += 1
    allowed = len(bits) // len(markers) // 16 if len(markers) > 1 else 0
    read, showing = 0, 0
    for marker in range(len(markers)):
        if markers[marker, CONTRAST] > max(_LEAST_CONTRAST, strongest / 4):
            showing += 1
            if markers[marker, WRONG_BITS] <= allowed:
                markers[marker, READ] = 1.0
                read += 1
    return read, showing


_PROBES = 96
_REACH = 0.04  # rad
_MOST_STEPS = 16
_LEAST_CORRELATION = 0.45


@kernel
def _best_shift(
    image: Image, wraps: bool, pixels: Floats, colours: Floats, step: float, steps: int
) -> tuple[float, float, float]:
    """The shift at which the image correlates best with the colours, and that correlation."""
    best, best_u, best_v = 0.0, 0.0, 0.0
    for down in range(-steps, steps + 1):
        for across in range(-steps, steps + 1):
            count, levels, squares, signs, products = 0.0, 0.0, 0.0, 0.0, 0.0
            for i in range(len(pixels)):
                level = brightness(image, wraps, pixels[i, 0] + across * step, pixels[i, 1] + down * step)
                if not math.isnan(level):
                    count, levels, squares = count + 1, levels + level, squares + level * level
                    signs, products = signs + colours[i], products + colours[i] * level
            if 2 * count > len(pixels):
                spread = (count * squares - levels * levels + count * count) * (count * count - signs * signs)
                correlation = (count * products - signs * levels) / math.sqrt(spread + 1e-9)
                if correlation > best:
                    best, best_u, best_v = correlation, across * step, down * step
    return best, best_u, best_v


def slide(
    image: Image, lens: Lens, template: Template, camera_from_board: Floats, cell: float
) -> Floats | None:
    """A better `camera_from_board`, or None. `cell` is the size of a bit in pixels."""
    bits = template.bits
    if template.markers == 1:  # too few bits alone: add the cells on both sides of its edges
        edges = template.edges[:: len(template.edges) // 32 + 1]
        across = np.eye(2)[edges[:, AXIS].astype(int)] * template.cell / 2
        sides = [np.column_stack([edges[:, :2] + side * across, side * edges[:, SIGN]]) for side in (-1, 1)]
        bits = np.vstack([bits[:, :3], *sides])
    pixels = lens.project(bits[:, :2] @ camera_from_board[:3, :2].T + camera_from_board[:3, 3])
    visible = np.flatnonzero(lens.in_image(pixels))
    if len(visible) < 24:
        return None
    visible = visible[:: (len(visible) // _PROBES) | 1]
    step = max(cell / 2, 1.0)
    steps = min(math.ceil(_REACH * lens.focal / step), _MOST_STEPS)
    correlation, *shift = _best_shift(
        image, lens.model == "equirect", pixels[visible], bits[visible, 2], step, steps
    )
    middle = pixels[visible[len(visible) // 2]]
    before, after = lens.unproject([middle, middle + shift])
    if correlation < _LEAST_CORRELATION or np.isnan(after[0]):
        return None
    return poses.compose(poses.rotation_from_vector(np.cross(before, after))) @ camera_from_board
