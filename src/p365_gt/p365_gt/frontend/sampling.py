"""Samples a board's template in the raw image, through the true lens model.

Nothing is undistorted or warped: each template point is projected and read by bilinear interpolation.
In kernels `lens` is `Lens.packed`, and `wraps` says that the image is a 360 one, whose sides join.
"""

import math

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image
from p365_core.runtime.jit import inline_kernel, inner_kernel, kernel
from p365_core.sensors.lens import Lens
from p365_core.sensors.projection import EQUIRECT, FAMILY, project_point
from p365_gt.frontend.settings import FRONTEND
from p365_gt.frontend.template import AXIS, HALF_WINDOW, OUTWARDS, SIGN, Template, X, Y
from p365_gt.observations.small_linalg import fill_identity, rotate_inverse, transform_planar

# The rows of `measured`, which has a column per edge. Rows 0 to 5 are the Jacobian of the edge's shift in
# pixels by the board's twist, and MARKER_SCALE its Jacobian by the markers' size.
MARKER_SCALE, LEVEL, SLOPE, WEIGHT, RESIDUAL, MEASURED_ROWS = range(6, 12)
# The columns of `markers`, which has a row per marker. One that is almost out of view has no contrast.
GREY, CONTRAST, SHARE_IN_VIEW, WRONG_BITS, READ, MARKER_COLUMNS = range(6)

# numba can compile plain numbers into a kernel, but not a dataclass.
_MIN_CONTRAST, _WRONG_BIT_MARGIN = FRONTEND.min_contrast, FRONTEND.wrong_bit_margin
_SAMPLES_PER_PX, _MIN_EDGE_SHARE = FRONTEND.samples_per_px, FRONTEND.min_edge_share
_MIN_CUT_SHARE = FRONTEND.min_cut_share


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
def _brightness(image: Image, wraps: bool, u: float, v: float) -> float:
    """The grey level at a pixel, or NaN outside the image."""
    if _is_inside(image, u, v):
        return _bilinear(image, u, v, False)
    if wraps and abs(u) < 1e6 and _is_inside(image, 0.0, v):
        return _bilinear(image, min(u % image.shape[1], image.shape[1] - 1e-6), v, True)
    return math.nan


@inline_kernel
def _profile(
    image: Image, wraps: bool, u: float, v: float, du: float, dv: float, steps: int
) -> tuple[float, float, float]:
    """The mean grey level along `steps` steps of (du, dv) from (u, v), its rise from end to end, and the sum
    of the steps' squared rises.
    """
    start, end = _brightness(image, wraps, u, v), _brightness(image, wraps, u + du * steps, v + dv * steps)
    level, squares, last = (start + end) / 2, 0.0, start
    if _is_inside(image, u, v) and _is_inside(image, u + du * steps, v + dv * steps):
        for step in range(1, steps):
            grey = _bilinear(image, u + du * step, v + dv * step, False)
            level, squares, last = level + grey, squares + (grey - last) ** 2, grey
    else:
        for step in range(1, steps):
            grey = _brightness(image, wraps, u + du * step, v + dv * step)
            level, squares, last = level + grey, squares + (grey - last) ** 2, grey
    return level / steps, end - start, squares + (end - last) ** 2


@inline_kernel
def project_edge(
    lens: Floats, camera_from_board: Floats, x: float, y: float, axis: int
) -> tuple[float, float, float, float, float, float, float, float]:
    """Project the edge at board point (x, y) that crosses `axis`.

    Returns its pixel (u, v); its unit normal in the image; the image (du, dv) of one metre across it; and
    the pixels that it moves along that normal per metre across it and per metre into the board.
    The normal and those two rates are NaN where the lens cannot see the point.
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
    window: float,
    measured: Floats,
    markers: Floats,
) -> tuple[float, float]:
    """Fill `measured`, and each marker's mid-grey and contrast, for `camera_from_board` = `pose`.

    An edge's `LEVEL` is the mean grey across it, within `window` pixels each way. That is the marker's
    mid-grey if the edge lies as predicted, and differs from it by `SLOPE` times the shift if not.

    Returns the mean half-window in use, and the edges' width: rise squared over the integral of slope
    squared, which does not depend on where in its window an edge lies. Both are in pixels.
    """
    wraps, edges = lens[FAMILY] == EQUIRECT, template.edges
    fill_identity(markers, 0.0)
    count, halves, rise_squares, slope_squares = 1e-9, 0.0, 0.0, 1e-9
    for marker in range(len(markers)):
        visible, grey_sum, contrast_sum = 0, 0.0, 0.0
        for i in range(np.uint64(template.starts[marker]), np.uint64(template.starts[marker + 1])):
            x, y, axis = edges[i, X], edges[i, Y], int(edges[i, AXIS])
            u, v, _, _, du, dv, by_across, by_z = project_edge(lens, pose, x, y, axis)
            level, rise, steepness, half = math.nan, 0.0, 0.0, min(edges[i, HALF_WINDOW] * by_across, window)
            if by_across > 0:  # else the board faces away
                steps = min(max(int(_SAMPLES_PER_PX * half + 0.99), 2), 8)
                du, dv = du * half / by_across, dv * half / by_across
                level, rise, squares = _profile(
                    image, wraps, u - du, v - dv, 2 * du / steps, 2 * dv / steps, steps
                )
                steepness = squares * steps / (2 * half)
            if math.isnan(level):
                level, rise, half, by_across, by_z = 0.0, 0.0, 1.0, 0.0, 0.0
            else:
                visible += 1
                grey_sum += level
                contrast_sum += rise * edges[i, SIGN]
                count, halves = count + 1, halves + half
                rise_squares, slope_squares = rise_squares + rise * rise, slope_squares + steepness
            by_x, by_y = (0.0, by_across) if axis else (by_across, 0.0)
            measured[0, i], measured[1, i], measured[2, i] = y * by_z, -x * by_z, x * by_y - y * by_x
            measured[3, i], measured[4, i], measured[5, i] = by_x, by_y, by_z
            measured[MARKER_SCALE, i] = by_across * edges[i, OUTWARDS]
            measured[LEVEL, i], measured[SLOPE, i] = level, rise / (2 * half)
            measured[WEIGHT, i] = 1.0 if rise * edges[i, SIGN] > 0 else 0.0
        markers[marker, SHARE_IN_VIEW] = visible / (template.starts[marker + 1] - template.starts[marker])
        if markers[marker, SHARE_IN_VIEW] > _MIN_CUT_SHARE:
            markers[marker, GREY], markers[marker, CONTRAST] = grey_sum / visible, contrast_sum / visible
    return halves / count, rise_squares / slope_squares


@inner_kernel
def read_markers(
    image: Image, lens: Floats, pose: Floats, template: Template, markers: Floats
) -> tuple[int, int]:
    """Set `READ` for each marker that shows its own bits. Returns their number, and how many show any.

    A marker that the image's border cuts is in neither count, since too few of its bits can be checked.
    """
    wraps, bits, max_contrast = lens[FAMILY] == EQUIRECT, template.bits, 0.0
    for i in range(len(bits)):
        marker = int(bits[i, 3])
        if markers[marker, CONTRAST] > _MIN_CONTRAST:
            max_contrast = max(max_contrast, markers[marker, CONTRAST])
            x, y, z = transform_planar(pose, bits[i, X], bits[i, Y])
            pixel = project_point(lens, x, y, z)
            margin = (_brightness(image, wraps, pixel[1], pixel[2]) - markers[marker, GREY]) * bits[i, 2]
            if margin < -_WRONG_BIT_MARGIN * markers[marker, CONTRAST]:
                markers[marker, WRONG_BITS] += 1
    max_wrong_bits = len(bits) // len(markers) // 16 if len(markers) > 1 else 0
    read, visible = 0, 0
    for marker in range(len(markers)):
        if markers[marker, CONTRAST] > max(_MIN_CONTRAST, max_contrast / 4):
            is_whole = markers[marker, SHARE_IN_VIEW] > _MIN_EDGE_SHARE
            visible += is_whole
            if markers[marker, WRONG_BITS] <= max_wrong_bits:
                markers[marker, READ] = 1.0
                read += is_whole
    return read, visible


@kernel
def _best_shift(
    image: Image, wraps: bool, pixels: Floats, colours: Floats, step: float, steps: int
) -> tuple[float, float, float]:
    """The highest normalised cross-correlation of `colours` (n,) with the image, and its shift (u, v)."""
    best, best_u, best_v = 0.0, 0.0, 0.0
    for down in range(-steps, steps + 1):
        for across in range(-steps, steps + 1):
            count, levels, squares, signs, products = 0.0, 0.0, 0.0, 0.0, 0.0
            for i in range(len(pixels)):
                level = _brightness(image, wraps, pixels[i, 0] + across * step, pixels[i, 1] + down * step)
                if not math.isnan(level):
                    count, levels, squares = count + 1, levels + level, squares + level * level
                    signs, products = signs + colours[i], products + colours[i] * level
            if 2 * count > len(pixels):
                norm = (count * squares - levels * levels + count * count) * (count * count - signs * signs)
                correlation = (count * products - signs * levels) / math.sqrt(norm + 1e-9)
                if correlation > best:
                    best, best_u, best_v = correlation, across * step, down * step
    return best, best_u, best_v


def search_shift(
    image: Image, lens: Lens, template: Template, camera_from_board: Floats, cell_px: float
) -> Floats | None:
    """Correct a predicted pose that is too far off to align, by template matching over image shifts.

    The best shift is applied as a rotation of the camera. Returns None if no shift correlates well.
    """
    bits = template.bits
    if template.markers == 1:  # too few bits alone: add the cells on both sides of its edges
        edges = template.edges[:: len(template.edges) // 32 + 1]
        across = np.eye(2)[edges[:, AXIS].astype(int)] * template.cell / 2
        sides = [np.column_stack([edges[:, :2] + side * across, side * edges[:, SIGN]]) for side in (-1, 1)]
        bits = np.vstack([bits[:, :3], *sides])
    pixels = lens.project(bits[:, :2] @ camera_from_board[:3, :2].T + camera_from_board[:3, 3])
    probes = np.flatnonzero(lens.in_image(pixels))
    if len(probes) < FRONTEND.shift_probes // 4:
        return None
    probes = probes[:: (len(probes) // FRONTEND.shift_probes) | 1]
    step = max(cell_px / 2, 1.0)
    steps = min(math.ceil(FRONTEND.shift_range_rad * lens.focal / step), FRONTEND.max_shift_steps)
    wraps = lens.model == "equirect"
    correlation, *shift = _best_shift(image, wraps, pixels[probes], bits[probes, 2], step, steps)
    middle = pixels[probes[len(probes) // 2]]
    before, after = lens.unproject([middle, middle + shift])
    if correlation < FRONTEND.min_correlation or np.isnan(after[0]):
        return None
    return poses.compose(poses.rotation_from_vector(np.cross(before, after))) @ camera_from_board
