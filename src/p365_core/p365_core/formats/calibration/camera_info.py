"""A camera matrix with distortion terms, as ROS's camera_info and OpenCV have them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from p365_core.formats.text import shown
from p365_core.sensors.lens import Lens

RADTAN_NAMES = (
    "plumb_bob",
    "rational_polynomial",
    "radtan",
    "radial-tangential",
    "radial_tangential",
    "radtan8",
)
FISHEYE_NAMES = ("equidistant", "equi", "fisheye", "kannala_brandt", "kb4")


def lens_from_camera_info(model: str, k: ArrayLike, d: ArrayLike, size: tuple[int, int] | None) -> Lens:
    """The lens of the raw image, from camera_info's distortion model, K, D and (width, height).

    Raises ValueError for an uncalibrated camera, and for a model or a term that no lens here has.
    """
    matrix = np.asarray(k, float).ravel()
    if matrix.size != 9:
        raise ValueError(f"the camera matrix has {matrix.size} numbers, not 9")
    fx, skew, cx, below, fy, cy, *last_row = matrix.tolist()
    if fx == 0:
        raise ValueError("the camera is not calibrated: its focal length is 0")
    if not np.allclose([below, *last_row], [0, 0, 0, 1], rtol=0, atol=1e-9):
        hint = "; it looks transposed" if cx == cy == 0 else ""
        raise ValueError(f"the camera matrix is not of the form [fx 0 cx; 0 fy cy; 0 0 1]{hint}")
    if not abs(skew) <= 1e-6 * abs(fx):
        raise ValueError(f"the camera matrix has a skew of {skew:g}, which p365 cannot model")
    return distorted_lens(model, (fx, fy, cx, cy), np.asarray(d, float).ravel().tolist(), size)


def distorted_lens(
    model: str, intrinsics: Sequence[float], terms: Sequence[float], size: tuple[int, int] | None
) -> Lens:
    """A lens from fx, fy, cx, cy and the terms of a named distortion model, in OpenCV's order."""
    name = model.strip().lower()
    if name in FISHEYE_NAMES:
        return Lens("kannala_brandt", (*intrinsics, *first_terms(terms, 4, name)), size)
    if name in RADTAN_NAMES and any(terms[5:]):
        return Lens("rational", (*intrinsics, *first_terms(terms, 8, name)), size)
    if name in RADTAN_NAMES:
        return Lens("pinhole", (*intrinsics, *first_terms(terms, 5, name)), size)
    if name in ("", "none"):
        return Lens("pinhole", (*intrinsics, *first_terms(terms, 0, "none")), size)
    known = "plumb_bob, radtan, rational_polynomial, equidistant, none"
    raise ValueError(f"the distortion model {shown(model)} is not supported (supported: {known})")


def first_terms(terms: Sequence[float], count: int, model: str) -> Sequence[float]:
    """The first `count` terms, provided that the others are zero."""
    if any(terms[count:]):
        raise ValueError(
            f"there are {len(terms)} distortion terms, and p365 models {count} for {shown(model)}"
        )
    if any(terms) and len(terms) < 4:
        raise ValueError(f"there are only {len(terms)} distortion terms, and {shown(model)} has at least 4")
    return terms[:count]
