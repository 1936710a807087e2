"""A camera matrix with distortion terms: ROS's camera_info, OpenCV's FileStorage, or a script's JSON."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from p365_core.formats.documents.io import Entry, Size, image_size_from
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.runtime.warnings import warn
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
MAX_SKEW_RATIO = 1e-6  # of the focal length: anything less is rounding

# Keys are compared in lower case and without underscores.
_MATRIX_KEYS = ("cameramatrix", "k", "mtx", "cameramtx", "intrinsicmatrix")
_TERM_KEYS = (
    "distortioncoefficients",
    "d",
    "dist",
    "distcoeffs",
    "distcoeff",
    "distortioncoeffs",
    "distortion",
)
_MODEL_KEYS = ("distortionmodel", "cameramodel", "model")
_FISHEYE_KEYS = ("fisheyemodel", "fisheye")
_TERM_ORDER = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_LOOKS_LIKE_DISTORTION = re.compile(r"dist(?!ance)|coef|^[kpsd]\d$|^(xi|skew|alpha|beta)$")


def lens_from_camera_info(model: str, k: ArrayLike, d: ArrayLike, size: tuple[int, int] | None) -> Lens:
    """Build the raw image's lens from camera_info's distortion model, K (9,), D and (width, height).

    Raises ValueError for an uncalibrated camera, and for a model or a term that p365 does not have.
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
    if not abs(skew) <= MAX_SKEW_RATIO * abs(fx):
        raise ValueError(f"the camera matrix has a skew of {skew:g}, which p365 cannot model")
    return distorted_lens(model, (fx, fy, cx, cy), np.asarray(d, float).ravel().tolist(), size)


def distorted_lens(
    model: str, intrinsics: Sequence[float], terms: Sequence[float], size: tuple[int, int] | None
) -> Lens:
    """Build a lens from fx, fy, cx, cy and the terms of a named distortion model, in OpenCV's order."""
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
    """Return the first `count` distortion terms. Raises ValueError unless the others are zero."""
    if any(terms[count:]):
        raise ValueError(
            f"there are {len(terms)} distortion terms, and p365 models {count} for {short_repr(model)}"
        )
    if any(terms) and len(terms) < 4:
        raise ValueError(
            f"there are only {len(terms)} distortion terms, and {short_repr(model)} has at least 4"
        )
    return terms[:count]


def holds_matrix(document: Entry) -> bool:
    """Whether a document has a camera matrix or `fx` at its top level."""
    keys = _with_folded_keys(document)
    return any(keys[name] for name in (*_MATRIX_KEYS, "fx"))


def read_matrix_document(document: Entry) -> Lens:
    """Read a document with one camera, whose parameters may be in matrices or under their own names."""
    keys = _with_folded_keys(document)
    matrix, listed = _find(document, _MATRIX_KEYS), _find(document, _TERM_KEYS)
    model = _distortion_model(document)
    order = ("k1", "k2", "k3", "k4") if model in FISHEYE_NAMES else _TERM_ORDER
    _refuse_unread_distortion(document, {*_TERM_KEYS, *_MODEL_KEYS, *(() if listed else order)})
    if listed or (keys["distortionmodel"] and model != "none" and not keys["k1"]):
        terms = (listed or document["distortion_coefficients"]).numbers()
    else:
        terms = [keys[name].number() if keys[name] else 0.0 for name in order]
    if listed and not any(_find(document, (name,)) for name in (*_MODEL_KEYS, *_FISHEYE_KEYS)):
        warn_if_maybe_fisheye(terms, document.path)
    if matrix:
        k = matrix.numbers(9)
    else:
        fx, fy, cx, cy = (keys[name].number() for name in ("fx", "fy", "cx", "cy"))
        k = [fx, 0, cx, 0, fy, cy, 0, 0, 1]
    with document.reporting_errors():
        return lens_from_camera_info(model, k, terms, _image_size(document))


def warn_if_maybe_fisheye(terms: list[float], path: AnyPath) -> None:
    """Warn of four terms without a model: OpenCV's fisheye has four, and its pinhole usually five."""
    if len(terms) == 4 and any(terms):
        warn(
            "assumed_distortion_model",
            f"{path} has four distortion terms and names no model, so they are read as k1 k2 p1 p2. "
            "For a fisheye, use a file with distortion_model: equidistant.",
        )


def _fold(name: str) -> str:
    return re.sub("[-_ ]", "", name.lower())


def _with_folded_keys(document: Entry) -> Entry:
    return Entry(
        {_fold(name): document[name].value for name in document.names}, document.path, document.location
    )


def _find(document: Entry, names: tuple[str, ...]) -> Entry:
    return document.one_of(*[name for name in document.names if _fold(name) in names] or names[:1])


def _distortion_model(document: Entry) -> str:
    if _find(document, _FISHEYE_KEYS).value not in (None, 0, "0", "false"):
        return "equidistant"
    for name in _MODEL_KEYS:
        model = _find(document, (name,))
        if model and model.word() not in ("pinhole", "opencv"):
            return model.word()
    return "plumb_bob"


def _refuse_unread_distortion(document: Entry, read: set[str]) -> None:
    for name in document.names:
        key = _fold(name)
        if key not in read and _LOOKS_LIKE_DISTORTION.search(key) and document[name].value:
            cause = f"{short_repr(name)} looks like distortion that p365 would leave out"
            raise document.error(cause, "List all terms under distortion_coefficients, in OpenCV's order.")


def _image_size(document: Entry) -> Size | None:
    sides = image_size_from(
        _find(document, ("imagewidth", "width", "w")), _find(document, ("imageheight", "height", "h"))
    )
    return sides or _find(document, ("size", "imagesize", "resolution")).size()
