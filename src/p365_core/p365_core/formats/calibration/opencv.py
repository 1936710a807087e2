"""A camera matrix with distortion terms: ROS's camera_info, OpenCV's FileStorage, or a script's JSON."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from p365_core.formats.documents.io import Entry, Size, image_size_from
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.lens import Lens

RADTAN_NAMES = (
    "plumb_bob",
    "rational_polynomial",
    "radtan",
    "radial-tangential",
    "radial_tangential",
    "radtan8",
    "brown conrady",
)
FISHEYE_NAMES = ("equidistant", "equi", "fisheye", "kannala_brandt", "kb4", "kannala brandt4")
# A skew is left out if it moves no pixel by more than the second of these, with a warning from the first.
NOTABLE_SKEW_PX, MAX_SKEW_PX = 0.01, 0.5
# The image's half width in focal lengths is 1.9 for a fisheye of 220 degrees, and 5.7 for a pinhole of 160.
MAX_HALF_WIDTH = 6.0

# Keys are compared in lower case and without underscores.
_MATRIX_KEYS = ("cameramatrix", "k", "mtx", "cameramtx", "intrinsicmatrix", "matrix", "m", "kk")
_TERM_KEYS = (
    *("distortioncoefficients", "distortioncoeffs", "distortion", "distortions"),
    *("d", "dist", "distcoeffs", "distcoeff", "distcoefs", "coeffs", "kc"),
)
_MODEL_KEYS = ("distortionmodel", "cameramodel", "model")
_FISHEYE_KEYS = ("fisheyemodel", "fisheye")
_SIZE_KEYS = ("size", "imagesize", "resolution")
LENS_KEYS = {*_MATRIX_KEYS, *_TERM_KEYS, *_SIZE_KEYS}
_GROUP_KEYS = re.compile(r"intrinsics?|(dist|distortion|projection)(parameters|params|coefficients|coeffs)?")
_HARMLESS_KEYS = re.compile(r"[rptefq]|.*(rect|proj|rot|trans|vec|err|size|shape|pose|header|roi|fov).*")
_TERM_ORDER = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_LOOKS_LIKE_DISTORTION = re.compile(r"dist(?!ance)|coef|^[kpsd]\d$|^(xi|skew|alphac?|beta)$")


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
    lens = distorted_lens(model, (fx, fy, cx, cy), np.asarray(d, float).ravel().tolist(), size)
    check_pixel_units(lens)
    shift = abs(skew) * max(abs(cy), size[1] - cy if size else 0) / fy
    cause = f"the camera matrix has a skew of {skew:g}, which moves pixels by up to {shift:.2g} px"
    if not shift <= MAX_SKEW_PX:
        raise ValueError(f"{cause}. p365 models none: calibrate with it held at 0")
    if shift > NOTABLE_SKEW_PX:
        warn("skew_ignored", f"{cause.capitalize()}. It is left out.")
    return lens


def check_pixel_units(lens: Lens) -> None:
    """Raise ValueError if a lens's focal length or principal point cannot be in pixels."""
    if lens.parameter_names[:1] != ("fx",):
        return
    fx, _, cx, cy = lens.parameters[:4]
    if min(cx, cy) > 0 and max(cx, cy) <= 1 and fx < MAX_HALF_WIDTH:
        cause = f"fx {fx:g} and cx {cx:g} look like shares of the image's size"
        raise ValueError(f"{cause}. In pixels, they are that times its width, and fy and cy times its height")
    if (lens.size[0] / 2 if lens.size else cx) > MAX_HALF_WIDTH * fx:
        cause = f"a focal length of {fx:g} is too short to be in pixels, and looks like millimetres"
        raise ValueError(f"{cause}. In pixels, it is that times the image's width over the sensor's")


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
    if name in ("", "none") or (name.endswith("brown conrady") and not any(terms)):  # a RealSense's variants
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
    """Whether a document has a camera matrix or `fx` at its top level, or among its intrinsics."""
    keys = _with_folded_keys(_with_groups_lifted(document))
    return bool(keys["fx"]) or any(isinstance(keys[name].value, list | dict) for name in _MATRIX_KEYS)


def read_matrix_document(document: Entry) -> Lens:
    """Read a document with one camera, whose parameters may be in matrices or under their own names."""
    document = _with_groups_lifted(document)
    keys = _with_folded_keys(document)
    matrix, listed = find(document, _MATRIX_KEYS), find(document, _TERM_KEYS)
    model = _distortion_model(document)
    order = ("k1", "k2", "k3", "k4") if model in FISHEYE_NAMES else _TERM_ORDER
    _refuse_unread_distortion(document, {*_TERM_KEYS, *_MODEL_KEYS, *(() if listed else order)})
    if listed or (keys["distortionmodel"] and model != "none" and not keys["k1"]):
        terms = (listed or document["distortion_coefficients"]).numbers()
    else:
        terms = [keys[name].number() if keys[name] else 0.0 for name in order]
    if model == "plumb_bob" and not any(find(document, (name,)) for name in (*_MODEL_KEYS, *_FISHEYE_KEYS)):
        if not listed and keys["k4"] and not keys["p1"]:
            raise document.error("k1 to k4 may be a fisheye's", "Add model: fisheye, or else p1 and p2.")
        warn_if_maybe_fisheye(terms, document.path)
    if not listed and not any(terms):
        _warn_of_unread_lists(document)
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


def fold(name: str) -> str:
    """Return a key in lower case and without separators."""
    return re.sub("[-_ ]", "", name.lower())


def _with_groups_lifted(document: Entry) -> Entry:
    """Lift the keys under `intrinsics`, `distortion` and the like to the top level."""
    top = {}
    lifted: dict[str, object] = {}
    for name in document.names:
        entry = document[name]
        if _GROUP_KEYS.fullmatch(fold(name)) and entry.names and "data" not in entry.names:
            lifted |= {inner: entry[inner].value for inner in entry.names}
        else:
            top[name] = entry.value
    merged = Entry(top | lifted, document.path, document.location)
    return _with_groups_lifted(merged) if lifted else merged


def _with_folded_keys(document: Entry) -> Entry:
    return Entry(
        {fold(name): document[name].value for name in document.names}, document.path, document.location
    )


def find(document: Entry, names: tuple[str, ...]) -> Entry:
    """Return the one entry whose folded key is among `names`, which is false if there is none."""
    return document.one_of(*[name for name in document.names if fold(name) in names] or names[:1])


def _distortion_model(document: Entry) -> str:
    if find(document, _FISHEYE_KEYS).value not in (None, 0, "0", "false"):
        return "equidistant"
    for name in _MODEL_KEYS:
        model = find(document, (name,))
        if model and model.word() not in ("pinhole", "opencv"):
            return model.word()
    hints = (document[name] for name in document.names if re.search("model|type|projection|lens", fold(name)))
    return next((hint.word() for hint in hints if hint and hint.word() in FISHEYE_NAMES), "plumb_bob")


def _refuse_unread_distortion(document: Entry, read: set[str]) -> None:
    for name in document.names:
        key = fold(name)
        if key not in read and _LOOKS_LIKE_DISTORTION.search(key) and document[name].value:
            cause = f"{short_repr(name)} looks like distortion that p365 would leave out"
            raise document.error(cause, "List all terms under distortion_coefficients, in OpenCV's order.")


def _warn_of_unread_lists(document: Entry) -> None:
    """Where no distortion was found, it may be under a name that is not known."""
    unknown = [name for name in document.names if fold(name) not in LENS_KEYS]
    lists = [name for name in unknown if _holds_numbers(document[name])]
    if unread := [short_repr(name) for name in lists if not _HARMLESS_KEYS.fullmatch(fold(name))]:
        message = f"{document.path} is read as a lens without distortion. Not used: {', '.join(unread[:10])}."
        warn("unused_keys", f"{message} If that is distortion, call it distortion_coefficients.")


def _holds_numbers(entry: Entry) -> bool:
    try:
        return "k1" in entry.names or any(entry.numbers())
    except InputError:
        return False


def _image_size(document: Entry) -> Size | None:
    sides = image_size_from(
        find(document, ("imagewidth", "width", "w")), find(document, ("imageheight", "height", "h"))
    )
    return sides or find(document, _SIZE_KEYS).size()
