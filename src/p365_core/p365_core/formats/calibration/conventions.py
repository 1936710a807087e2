"""A camera matrix with distortion terms, as ROS's camera_info and OpenCV have them.

MERGED: What other tools' calibrations say of the IMU and of the shutter.
"""

from collections.abc import Sequence
from dataclasses import astuple

import numpy as np
from numpy.typing import ArrayLike

from p365_core.formats.documents.fields import Field
from p365_core.formats.text.files import short_repr
from p365_core.sensors.imu import ImuNoise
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
    raise ValueError(f"the distortion model {short_repr(model)} is not supported (supported: {known})")


def first_terms(terms: Sequence[float], count: int, model: str) -> Sequence[float]:
    """The first `count` terms, provided that the others are zero."""
    if any(terms[count:]):
        raise ValueError(
            f"there are {len(terms)} distortion terms, and p365 models {count} for {short_repr(model)}"
        )
    if any(terms) and len(terms) < 4:
        raise ValueError(
            f"there are only {len(terms)} distortion terms, and {short_repr(model)} has at least 4"
        )
    return terms[:count]


MAX_READOUT = 0.25  # s. Real sensors take 5 to 70 ms, so more than this is in another unit.


def camera_shift_as_offset(shift: Field, unit: float = 1.0) -> float | None:
    """Kalibr, Basalt and VINS add their shift to the camera's stamps; we add our offset to the IMU's."""
    return 0.0 - shift.number() * unit if shift else None


def read_noise(section: Field, keys: Sequence[str]) -> ImuNoise:
    """`keys` name the terms of `ImuNoise`, in its order. Of one value for each axis, the largest counts."""
    values = []
    for key, default in zip(keys, astuple(ImuNoise()), strict=True):
        term = section[key]
        given = term.numbers() if isinstance(term.value, list) else [term.number()] if term else []
        if min(given, default=0) < 0:
            raise term.error("a noise density cannot be negative")
        # Tools write zero for a noise that nobody gave them.
        values.append(max(given, default=0) or default)
    return ImuNoise(*values)


def read_line_delay(camera: Field) -> float | None:
    """The readout time, from Kalibr's seconds for each row."""
    delay = camera["line_delay"]
    if not delay:
        return None
    size = camera["resolution"].size()
    if size is None:
        raise delay.error("a line delay needs the image's height", "Add the resolution.")
    readout = delay.number() * (size[1] - 1)
    if abs(readout) > MAX_READOUT:
        raise delay.error(f"this makes a readout of {readout:g} s", "Give the line delay in seconds.")
    return readout
