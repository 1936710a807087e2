"""The four generations of Insta360's lens string, each converted to the unified lens model.

A string holds the number of lenses, a row of numbers per lens, and a word whose upper half is the
generation, all joined by underscores. Its pixels are those of a canvas on which the sensors lie side by side.

    1  radius cx cy, yaw pitch roll; after the last row, the canvas's width and height
    2  radius cx cy, yaw pitch roll, x y z, four terms of the radius by the angle, the canvas, the lens type
    3  xi fx fy cx cy, yaw pitch roll, x y z, k1 k2 k3 p1 p2, the canvas, the lens type
    6  as 3, with five radial, four tangential and four thin-prism terms
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from p365_capture.insv.trailer import SETTINGS
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.lens import Lens

_ROW_LENGTHS = {1: 6, 2: 16, 3: 19, 6: 27}
_UNKNOWN_FORM = "its lens model is in a form that is not known"
_MAX_NUMBER = 1e9  # anything larger, or NaN, is corrupt
_MIRRORED = 5  # in the last word's second byte
_TYPICAL_XI = 2.0

# Generations 1 and 2 state the image radius at the rim of the lens. That is 95 degrees from the axis, or:
_RIM_DEG = dict.fromkeys((19, 33, 38, 40, 41, 44, 70, 71, 85, 113, 131, 142, 149, 150, 193), 100.0)
_RIM_DEG |= dict.fromkeys((140, 141, 156), 97.5)
# Generation 1 leaves the curve to the lens type. These are the radius's terms in degrees, from the linear one
# up, as telemetry-parser lists them.
_CURVES = {
    19: (0.024134, -7.4557e-05, 2.0846e-06, -1.4576e-08),
    27: (0.023693, -5.9584e-05, 1.8402e-06, -1.4809e-08),
    33: (0.024134, -7.4557e-05, 2.0846e-06, -1.4576e-08),
    38: (0.024336, -7.5553e-05, 2.1317e-06, -1.5040e-08),
    39: (0.023679, -5.8945e-05, 1.8102e-06, -1.4522e-08),
    40: (0.025940, -7.3377e-05, 2.2925e-06, -1.7777e-08),
    41: (0.024133, -7.4516e-05, 2.0840e-06, -1.4573e-08),
    43: (0.025860, -8.1000e-05, 2.4100e-06, -1.8190e-08),
    51: (0.024446, -7.9119e-05, 2.2418e-06, -1.5675e-08),
    70: (0.022350, -5.3820e-05, 2.0010e-06, -1.3920e-08),
    71: (0.022490, -5.7900e-05, 1.9320e-06, -1.2950e-08),
    83: (0.024000, -6.3160e-05, 2.0130e-06, -1.4560e-08),
}


@dataclass(frozen=True, eq=False)
class CanvasLens:
    """A unified `lens` in the pixels of the `canvas` (width, height), and its stated mounting.

    `angles` are yaw, pitch and roll in degrees, and `position` (3,) is in metres, or None in generation 1.
    `lens_from_stated` (3, 3) is the small rotation that fitting the unified model added to those angles.
    """

    lens: Lens
    canvas: Floats
    angles: Floats
    position: Floats | None
    lens_from_stated: Floats


def parse_lenses(text: str, generation: int) -> list[CanvasLens]:
    """The lenses of a string, in its order. Raises ValueError with the reason why it cannot be used."""
    try:
        count, *numbers, word = (float(token) for token in text.split("_"))
    except ValueError:
        raise ValueError(_UNKNOWN_FORM) from None
    if count not in (1, 2) or not (np.abs([*numbers, word]) < _MAX_NUMBER).all():
        raise ValueError(_UNKNOWN_FORM)
    if int(word) >> 8 & 255 == _MIRRORED:
        raise ValueError("its first lens is mirrored")
    width, shared = _ROW_LENGTHS[generation], []
    if generation == 1:
        numbers, shared = numbers[:-2], [*numbers[-2:], int(word) & 255]
    elif len(numbers) == count * (width + 1) - 1:  # some writers end each row with the word
        numbers = [number for index, number in enumerate(numbers) if index % (width + 1) < width]
    if len(numbers) != count * width:
        raise ValueError(_UNKNOWN_FORM)
    convert = _from_radius if generation < 3 else _from_sphere
    with np.errstate(all="ignore"):
        return [convert(np.append(row, shared), generation) for row in np.reshape(numbers, (-1, width))]


def _from_sphere(row: Floats, generation: int) -> CanvasLens:
    """A row of generation 3, which is the unified model, or of generation 6, which extends it."""
    xi, matrix, terms = row[0], row[1:5], row[11:-3]
    if generation == 3:
        lens, rotation = Lens("unified", (*matrix, xi, *terms[[0, 1, 3, 4, 2]])), np.eye(3)
    else:
        rays = _sample_rays()
        lens, rotation = _fit_unified(rays, _extended_projection(rays, xi, matrix, terms), xi)
    return CanvasLens(lens, row[-3:-1], row[5:8], row[8:11], rotation)


def _from_radius(row: Floats, generation: int) -> CanvasLens:
    """A row of generation 1 or 2, in which the radius is a polynomial of the angle from the axis."""
    kind = int(row[-1])
    if generation == 1 and kind not in _CURVES:
        raise ValueError(f"it gives only the image circle, and the curve of lens type {kind} is not known")
    terms = np.append(0.0, _CURVES[kind] * np.degrees(1) ** np.arange(1, 5) if generation == 1 else row[9:13])
    rays = _sample_rays()
    radii = polyval(np.arccos(rays[:, 2:]), terms) / polyval(np.radians(_RIM_DEG.get(kind, 95.0)), terms)
    directions = rays[:, :2] / np.linalg.norm(rays[:, :2], axis=1, keepdims=True)
    lens, rotation = _fit_unified(rays, row[1:3] + row[0] * radii * directions, _TYPICAL_XI)
    return CanvasLens(lens, row[-3:-1], row[3:6], row[6:9] if generation == 2 else None, rotation)


def _sample_rays() -> Floats:
    """Unit rays (n, 3) on rings of equal solid angle, over the part of a lens that is fitted."""
    heights = np.linspace(0.999, np.cos(np.radians(SETTINGS.fitted_angle_deg)), 24)
    z, azimuth = (grid.ravel() for grid in np.meshgrid(heights, np.radians(np.arange(0, 360, 30))))
    return np.column_stack([np.sqrt(1 - z * z) * np.cos(azimuth), np.sqrt(1 - z * z) * np.sin(azimuth), z])


def _extended_projection(rays: Floats, xi: float, matrix: Floats, terms: Floats) -> Floats:
    """The pixels (n, 2) of unit rays (n, 3) by generation 6, with `matrix` fx fy cx cy and 13 `terms`.

    After the radial terms come four (x, y) pairs: tangential, its growth with r^2, and thin prism in r^2
    and r^4. So the tangential pair is in the reverse of OpenCV's order, and of generation 3's.
    """
    points = rays[:, :2] / (rays[:, 2:] + xi)
    r2 = (points**2).sum(1, keepdims=True)
    tangential = terms[5:7] + terms[7:9] * r2
    gain = polyval(r2, [1, *terms[:5]]) + 2 * (points * tangential).sum(1, keepdims=True)
    distorted = gain * points + r2 * (tangential + terms[9:11] + r2 * terms[11:13])
    return np.asarray(distorted * matrix[:2] + matrix[2:])


def _fit_unified(rays: Floats, pixels: Floats, xi: float) -> tuple[Lens, Floats]:
    """The unified lens, and rotation (3, 3) of the rays (n, 3), that best give the pixels (n, 2).

    The rotation takes up most of the thin-prism terms, which describe a tilted sensor.
    """
    from scipy.optimize import least_squares

    def residuals(values: Floats) -> Floats:
        k1, k2, p1, p2, k3 = values[4:9]
        turned = rays @ poses.rotation_from_vector(values[9:]).T
        terms = np.array([k1, k2, k3, 0, 0, p2, p1, *np.zeros(6)])
        return (_extended_projection(turned, xi, values[:4], terms) - pixels).ravel()

    focal = pixels.std(0) / (rays[:, :2] / (rays[:, 2:] + xi)).std(0)
    start = np.concatenate([focal, pixels.mean(0), np.zeros(8)])
    if np.isfinite(residuals(start)).all():
        fit = least_squares(residuals, start, method="lm", x_scale="jac", max_nfev=500)
        if np.abs(fit.fun).max() < SETTINGS.max_fit_error_rad * fit.x[0] / (1 + xi):
            return Lens("unified", (*fit.x[:4], xi, *fit.x[4:9])), poses.rotation_from_vector(fit.x[9:])
    raise ValueError("its lens model describes no lens")
