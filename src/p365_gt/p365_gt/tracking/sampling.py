"""Kernels that read a board's pattern from the raw image, through the true lens model."""

import math

from p365_core.arrays import Floats, Image
from p365_core.jit import inline_kernel, inner_kernel
from p365_core.lenses.projection import EQUIRECT, FAMILY, project_point
from p365_gt.pnp.algebra import fill, on_board, turn_back
from p365_gt.tracking.template import AXIS, MARKER, REACH, SIGN, Template, X, Y

# A measured edge. The first six columns are the pixels that it moves per twist of the board.
LEVEL, SLOPE, WEIGHT, ERROR, MEASURED_COLUMNS = range(6, 11)
# A marker's totals.
EDGES, UNSEEN, GREY, CONTRAST, WRONG_BITS, READ, MARKER_COLUMNS = range(7)

_LEAST_CONTRAST = 5.0  # grey levels


@inline_kernel
def brightness(image: Image, wraps: bool, u: float, v: float) -> float:
    """Bilinear, and NaN outside the image."""
    height, width = image.shape
    if wraps and not 0 <= u < width:
        u -= width * math.floor(u / width)
    if not (0 <= u < width - (0 if wraps else 1) and 0 <= v < height - 1):
        return math.nan
    x, y = int(u), int(v)
    right, a, b = x + 1 if x + 1 < width else 0, u - x, v - y
    top = image[y, x] * (1 - a) + image[y, right] * a
    return float(top + (image[y + 1, x] * (1 - a) + image[y + 1, right] * a - top) * b)


@inline_kernel
def edge_geometry(
    lens: Floats, camera_from_board: Floats, x: float, y: float, axis: int
) -> tuple[float, float, float, float, float, float, float, float]:
    """For an edge at (x, y): its pixel, its unit normal in the image, the image of a metre across it,
    and the pixels that it moves per metre across it and per metre into the board. NaN where unseen.
    """
    px, py, pz = on_board(camera_from_board, x, y)
    valid, u, v, ux, uy, uz, vx, vy, vz = project_point(lens, px, py, pz)
    u_by_x, u_by_y, u_by_z = turn_back(camera_from_board, ux, uy, uz)
    v_by_x, v_by_y, v_by_z = turn_back(camera_from_board, vx, vy, vz)
    du, dv, nu, nv = (u_by_y, v_by_y, -v_by_x, u_by_x) if axis else (u_by_x, v_by_x, v_by_y, -u_by_y)
    scale = 1 / math.sqrt(nu * nu + nv * nv) if valid else math.nan
    nu, nv = nu * scale, nv * scale
    return u, v, nu, nv, du, dv, nu * du + nv * dv, nu * u_by_z + nv * v_by_z


@inner_kernel
def measure_edges(
    image: Image, lens: Floats, pose: Floats, edges: Floats, widest: float, measured: Floats, markers: Floats
) -> None:
    """The mean level and the slope across each edge, in a window of at most `widest` pixels each way.

    The level is the marker's mid-grey where the edge lies as predicted, and off by slope x shift if not.
    """
    wraps = lens[FAMILY] == EQUIRECT
    fill(markers, 0.0)
    for i in range(len(edges)):
        x, y, axis, marker = edges[i, X], edges[i, Y], int(edges[i, AXIS]), int(edges[i, MARKER])
        u, v, _, _, du, dv, gain, lift = edge_geometry(lens, pose, x, y, axis)
        level, contrast, reach = math.nan, 0.0, 0.0
        if gain > 0:  # else the board faces away
            reach = min(edges[i, REACH], widest / gain)
            steps = min(max(int(1.6 * reach * gain + 0.99), 2), 8)
            u, v, du, dv = u - du * reach, v - dv * reach, 2 * du * reach / steps, 2 * dv * reach / steps
            start, end = (
                brightness(image, wraps, u, v),
                brightness(image, wraps, u + du * steps, v + dv * steps),
            )
            level, contrast = (start + end) / 2, end - start
            for step in range(1, steps):
                level += brightness(image, wraps, u + du * step, v + dv * step)
            level /= steps
        if math.isnan(level):
            measured[i, WEIGHT] = 0.0
            markers[marker, UNSEEN] += 1
            continue
        a, b = (0.0, gain) if axis else (gain, 0.0)
        measured[i, 0], measured[i, 1], measured[i, 2] = y * lift, -x * lift, x * b - y * a
        measured[i, 3], measured[i, 4], measured[i, 5] = a, b, lift
        measured[i, LEVEL], measured[i, SLOPE] = level, contrast / (2 * reach * gain)
        measured[i, WEIGHT] = 1.0 if contrast * edges[i, SIGN] > 0 else 0.0
        markers[marker, EDGES] += 1
        markers[marker, GREY] += level
        markers[marker, CONTRAST] += contrast * edges[i, SIGN]
    for marker in range(len(markers)):
        markers[marker, GREY] /= max(markers[marker, EDGES], 1)
        markers[marker, CONTRAST] /= max(markers[marker, EDGES], 1)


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
            x, y, z = on_board(pose, bits[i, X], bits[i, Y])
            pixel = project_point(lens, x, y, z)
            margin = (brightness(image, wraps, pixel[1], pixel[2]) - markers[marker, GREY]) * bits[i, 2]
            if margin < -0.15 * markers[marker, CONTRAST]:
                markers[marker, WRONG_BITS] += 1
    allowed = len(bits) // len(markers) // 16 if len(markers) > 1 else 0
    read, showing = 0, 0
    for marker in range(len(markers)):
        in_view = markers[marker, EDGES] > 3 * markers[marker, UNSEEN]
        if in_view and markers[marker, CONTRAST] > max(_LEAST_CONTRAST, strongest / 4):
            showing += 1
            if markers[marker, WRONG_BITS] <= allowed:
                markers[marker, READ] = 1.0
                read += 1
    return read, showing
