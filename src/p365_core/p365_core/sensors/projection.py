"""Compiled projection and unprojection for every lens model, with analytic Jacobians by the point.

Points (x, y, z) are in the camera's optical frame: x right, y down, z forward. Pixel (0, 0) is the centre of
the top-left pixel. A lens arrives as one array, `Lens.packed`: five header slots, then its parameters,
padded with zeros. The header holds the family of models, the image size, the cosine of the widest angle
from the axis at which the model holds, and the number of parameters.
"""

import math

from p365_core.geometry.arrays import Floats
from p365_core.runtime.jit import inline_kernel, inner_kernel, kernel

FAMILY, WIDTH, HEIGHT, MIN_COSINE, COUNT, FIRST = range(6)
PINHOLE, FISHEYE, EUCM, DOUBLE_SPHERE, UNIFIED, OCAM, EQUIRECT = range(7)
SHAPE = FIRST + 4  # the first parameter after fx, fy, cx, cy

# Normalised image coordinates (a, b), then da/d(x, y, z) and db/d(x, y, z).
Mapped = tuple[float, float, float, float, float, float, float, float]
# Whether the point can be imaged, its pixel (u, v), then du/d(x, y, z) and dv/d(x, y, z).
Projected = tuple[bool, float, float, float, float, float, float, float, float]


@inline_kernel
def _divide(x: float, y: float, depth: float, dx: float, dy: float, dz: float) -> Mapped:
    """The perspective division (x, y) / depth, where (dx, dy, dz) is the gradient of the depth."""
    s = 1.0 / depth
    a, b = x * s, y * s
    return a, b, s - a * s * dx, -a * s * dy, -a * s * dz, -b * s * dx, s - b * s * dy, -b * s * dz


@inline_kernel
def _radial(x: float, y: float, z: float, r: float, radius: float, slope: float) -> Mapped:
    """The image point at `radius` in the direction of (x, y), for a radially symmetric lens.

    `r` is the length of (x, y), and `slope` the derivative of `radius` by the ray's angle from the axis.
    """
    if r < 1e-9 * abs(z):
        s = slope / z
        return x * s, y * s, s, 0.0, 0.0, 0.0, s, 0.0
    c, s, scale, per_angle = x / r, y / r, radius / r, slope / (r * r + z * z)
    extra = per_angle * z - scale
    mixed, back = extra * c * s, -per_angle * r
    return (
        radius * c,
        radius * s,
        scale + extra * c * c,
        mixed,
        back * c,
        mixed,
        scale + extra * s * s,
        back * s,
    )


@inline_kernel
def _distort(m: Mapped, gain: float, slope: float, p1: float, p2: float) -> Mapped:
    """Radial-tangential distortion. `gain` is the radial factor, and `slope` its derivative by r^2."""
    a, b = m[0], m[1]
    r2 = a * a + b * b
    aa = gain + 2 * a * a * slope + 2 * p1 * b + 6 * p2 * a
    ab = 2 * a * b * slope + 2 * p1 * a + 2 * p2 * b
    bb = gain + 2 * b * b * slope + 6 * p1 * b + 2 * p2 * a
    return (
        a * gain + 2 * p1 * a * b + p2 * (r2 + 2 * a * a),
        b * gain + 2 * p2 * a * b + p1 * (r2 + 2 * b * b),
        aa * m[2] + ab * m[5],
        aa * m[3] + ab * m[6],
        aa * m[4] + ab * m[7],
        ab * m[2] + bb * m[5],
        ab * m[3] + bb * m[6],
        ab * m[4] + bb * m[7],
    )


@inline_kernel
def _rational(m: Mapped, lens: Floats, at: int) -> Mapped:
    """OpenCV's rational distortion, with k1 k2 p1 p2 k3 k4 k5 k6 in the slots from `at` on."""
    r2 = m[0] * m[0] + m[1] * m[1]
    k1, k2, k3, k4, k5, k6 = lens[at], lens[at + 1], lens[at + 4], lens[at + 5], lens[at + 6], lens[at + 7]
    inverse_denominator = 1.0 / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    gain = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) * inverse_denominator
    slope = (
        k1 + r2 * (2 * k2 + 3 * r2 * k3) - gain * (k4 + r2 * (2 * k5 + 3 * r2 * k6))
    ) * inverse_denominator
    return _distort(m, gain, slope, lens[at + 2], lens[at + 3])


@inline_kernel
def _fisheye(lens: Floats, x: float, y: float, z: float) -> Mapped:
    """The Kannala-Brandt model. Fisheye62 adds two radial terms and a tangential pair, that of x first."""
    r = math.sqrt(x * x + y * y)
    theta = math.atan2(r, z)
    gain, slope = 0.0, 0.0
    for i in range(5, -1, -1):
        gain = (gain + lens[SHAPE + i]) * theta * theta
        slope = (slope + (2 * i + 3) * lens[SHAPE + i]) * theta * theta
    m = _radial(x, y, z, r, theta * (1 + gain), 1 + slope)
    return _distort(m, 1.0, 0.0, lens[SHAPE + 7], lens[SHAPE + 6])


@inline_kernel
def _eucm(lens: Floats, x: float, y: float, z: float) -> Mapped:
    """The extended unified camera model, with the parameters alpha and beta."""
    alpha, beta = lens[SHAPE], lens[SHAPE + 1]
    d = math.sqrt(beta * (x * x + y * y) + z * z)
    s = alpha / d
    return _divide(x, y, alpha * d + (1 - alpha) * z, s * beta * x, s * beta * y, s * z + 1 - alpha)


@inline_kernel
def _double_sphere(lens: Floats, x: float, y: float, z: float) -> Mapped:
    """The double sphere model, with the parameters xi and alpha."""
    xi, alpha = lens[SHAPE], lens[SHAPE + 1]
    first = math.sqrt(x * x + y * y + z * z)
    shifted = xi * first + z
    second = math.sqrt(x * x + y * y + shifted * shifted)
    per_shift = alpha * shifted / second + 1 - alpha
    side = alpha / second + per_shift * xi / first
    depth = alpha * second + (1 - alpha) * shifted
    return _divide(x, y, depth, side * x, side * y, per_shift * (xi * z / first + 1))


@inline_kernel
def _unified(lens: Floats, x: float, y: float, z: float) -> Mapped:
    """Mei's unified model: a sphere shifted by xi, then radial-tangential distortion."""
    length = math.sqrt(x * x + y * y + z * z)
    s = lens[SHAPE] / length
    return _rational(_divide(x, y, z + lens[SHAPE] * length, s * x, s * y, s * z + 1), lens, SHAPE + 1)


@inline_kernel
def _ocam(lens: Floats, x: float, y: float, z: float) -> Mapped:
    """Scaramuzza's model, by Newton's method on its direct polynomial. The fitted inverse is approximate."""
    r = math.sqrt(x * x + y * y)
    theta = math.atan2(r, z)
    radius, slope = -lens[FIRST + 5] * theta, 1.0
    for _ in range(30):
        forward, change = 0.0, 0.0
        for slot in range(FIRST + int(lens[COUNT]) - 1, FIRST + 4, -1):
            change = change * radius + forward
            forward = forward * radius - lens[slot]
        slope = (radius * radius + forward * forward) / (forward - radius * change)
        step = (theta - math.atan2(radius, forward)) * slope
        radius += step
        if abs(step) < 1e-10:
            return _radial(x, y, z, r, radius, slope)
    return _radial(x, y, z, r, math.nan, slope)


@inline_kernel
def _equirect(lens: Floats, x: float, y: float, z: float) -> Projected:
    """The equirectangular projection: columns are longitude, and rows latitude."""
    fu, fv = lens[WIDTH] / (2 * math.pi), lens[HEIGHT] / math.pi
    flat2 = max(x * x + z * z, 1e-24)
    flat = math.sqrt(flat2)
    u = fu * math.atan2(x, z) + (lens[WIDTH] - 1) / 2
    v = fv * math.atan2(y, flat) + (lens[HEIGHT] - 1) / 2
    s = fv / ((flat2 + y * y) * flat)
    return (
        flat2 + y * y > 1e-20,
        u,
        v,
        fu * z / flat2,
        0.0,
        -fu * x / flat2,
        -s * x * y,
        s * flat2,
        -s * z * y,
    )


@inner_kernel
def project_point(lens: Floats, x: float, y: float, z: float) -> Projected:
    """Project one point of the optical frame. `Projected` lists what is returned."""
    family = int(lens[FAMILY])
    if family == EQUIRECT:
        return _equirect(lens, x, y, z)
    valid = z * abs(z) > lens[MIN_COSINE] * abs(lens[MIN_COSINE]) * (x * x + y * y + z * z)
    if family == PINHOLE:
        m = _rational(_divide(x, y, z, 0.0, 0.0, 1.0), lens, SHAPE)
    elif family == FISHEYE:
        m = _fisheye(lens, x, y, z)
    elif family == EUCM:
        m = _eucm(lens, x, y, z)
    elif family == DOUBLE_SPHERE:
        m = _double_sphere(lens, x, y, z)
    elif family == UNIFIED:
        m = _unified(lens, x, y, z)
    else:
        m = _ocam(lens, x, y, z)
    # The affine map to pixels: the matrix [[uu, uv], [vu, vv]], and the principal point.
    if family == OCAM:
        cx, cy = lens[FIRST], lens[FIRST + 1]
        uu, uv, vu, vv = 1.0, lens[FIRST + 4], lens[FIRST + 3], lens[FIRST + 2]
    else:
        cx, cy = lens[FIRST + 2], lens[FIRST + 3]
        uu, uv, vu, vv = lens[FIRST], 0.0, 0.0, lens[FIRST + 1]
    return (
        valid and math.isfinite(m[0]),
        uu * m[0] + uv * m[1] + cx,
        vu * m[0] + vv * m[1] + cy,
        uu * m[2] + uv * m[5],
        uu * m[3] + uv * m[6],
        uu * m[4] + uv * m[7],
        vu * m[2] + vv * m[5],
        vu * m[3] + vv * m[6],
        vu * m[4] + vv * m[7],
    )


@inline_kernel
def wrap_column_difference(lens: Floats, du: float) -> float:
    """A difference of pixel columns, taken the short way round in an equirectangular image."""
    if lens[FAMILY] == EQUIRECT:
        du -= lens[WIDTH] * math.floor(du / lens[WIDTH] + 0.5)
    return du


@inline_kernel
def _stereographic_ray(a: float, b: float) -> tuple[float, float, float]:
    """Inverse stereographic projection, not normalised. Unlike z = 1, it also reaches beyond 90 degrees."""
    return a, b, 1 - (a * a + b * b) / 4


@inner_kernel
def unproject_point(lens: Floats, u: float, v: float) -> tuple[float, float, float]:
    """The unit ray of a pixel, or NaN if it has none, by damped Newton iteration from the optical axis."""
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
    """d(u, v) by one parameter, as a central difference. It writes to `lens`, so pass a private copy."""
    value = lens[FIRST + index]
    lens[FIRST + index] = value + step
    above = project_point(lens, x, y, z)
    lens[FIRST + index] = value - step
    below = project_point(lens, x, y, z)
    lens[FIRST + index] = value
    return (above[1] - below[1]) / (2 * step), (above[2] - below[2]) / (2 * step)


@kernel
def project_all(lens: Floats, points: Floats, pixels: Floats, jacobians: Floats) -> None:
    """Project `points` (n, 3) into `pixels` (n, 2) and, unless it is empty, `jacobians` (n, 2, 3)."""
    for i in range(len(points)):
        valid, u, v, ux, uy, uz, vx, vy, vz = project_point(lens, points[i, 0], points[i, 1], points[i, 2])
        nan_if_invalid = 0.0 if valid else math.nan
        pixels[i, 0], pixels[i, 1] = u + nan_if_invalid, v + nan_if_invalid
        if len(jacobians):
            for k, value in enumerate((ux, uy, uz, vx, vy, vz)):
                jacobians[i, k // 3, k % 3] = value + nan_if_invalid


@kernel
def unproject_all(lens: Floats, pixels: Floats, rays: Floats) -> None:
    """Unproject `pixels` (n, 2) into unit `rays` (n, 3)."""
    for i in range(len(pixels)):
        rays[i, 0], rays[i, 1], rays[i, 2] = unproject_point(lens, pixels[i, 0], pixels[i, 1])


@kernel
def parameter_derivatives_all(lens: Floats, steps: Floats, points: Floats, jacobians: Floats) -> None:
    """Fill `jacobians` (n, 2, p) by each parameter at `points` (n, 3), with difference `steps` (p,)."""
    for i in range(len(points)):
        for k in range(len(steps)):
            jacobians[i, 0, k], jacobians[i, 1, k] = parameter_derivative(
                lens, k, steps[k], points[i, 0], points[i, 1], points[i, 2]
            )
