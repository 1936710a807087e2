"""Documents that hold one camera matrix and its distortion: camera_info, FileStorage, a script's JSON."""

import logging
import re

from p365_core.formats.calibration.conventions import FISHEYE_NAMES, lens_from_camera_info
from p365_core.formats.documents.fields import Field, Size, size_of
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.sensors.lens import Lens

_log = logging.getLogger(__name__)

# Keys are compared in lower case and without underscores.
_MATRIX = ("cameramatrix", "k", "mtx", "cameramtx", "intrinsicmatrix")
_TERMS = ("distortioncoefficients", "d", "dist", "distcoeffs", "distcoeff", "distortioncoeffs", "distortion")
_MODEL = ("distortionmodel", "cameramodel", "model")
_FISHEYE = ("fisheyemodel", "fisheye")
_TERM_ORDER = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_LOOKS_LIKE_DISTORTION = re.compile(r"dist(?!ance)|coef|^[kpsd]\d$|^(xi|skew|alpha|beta)$")


def holds_matrix(document: Field) -> bool:
    keys = _simplified(document)
    return any(keys[name] for name in (*_MATRIX, "fx"))


def read_matrix_document(document: Field) -> Lens:
    keys = _simplified(document)
    matrix, listed = _find(document, _MATRIX), _find(document, _TERMS)
    model = _model(document)
    order = ("k1", "k2", "k3", "k4") if model in FISHEYE_NAMES else _TERM_ORDER
    _refuse_unread(document, {*_TERMS, *_MODEL, *(() if listed else order)})
    if listed or (keys["distortionmodel"] and model != "none" and not keys["k1"]):
        terms = (listed or document["distortion_coefficients"]).numbers()
    else:
        terms = [keys[name].number() if keys[name] else 0.0 for name in order]
    if listed and not any(_find(document, (name,)) for name in (*_MODEL, *_FISHEYE)):
        warn_if_maybe_fisheye(terms, document.path)
    if matrix:
        k = matrix.numbers(9)
    else:
        fx, fy, cx, cy = (keys[name].number() for name in ("fx", "fy", "cx", "cy"))
        k = [fx, 0, cx, 0, fy, cy, 0, 0, 1]
    with document.blamed():
        return lens_from_camera_info(model, k, terms, _size(document))


def warn_if_maybe_fisheye(terms: list[float], path: AnyPath) -> None:
    """OpenCV's fisheye calibration gives four terms, and its ordinary one usually five."""
    if len(terms) == 4 and any(terms):
        _log.warning(
            f"{path} has four distortion terms and names no model, so they are read as k1 k2 p1 p2. "
            "For a fisheye, use a file with distortion_model: equidistant."
        )


def _simple(name: str) -> str:
    return re.sub("[-_ ]", "", name.lower())


def _simplified(document: Field) -> Field:
    return Field(
        {_simple(name): document[name].value for name in document.names}, document.path, document.place
    )


def _find(document: Field, names: tuple[str, ...]) -> Field:
    return document.one_of(*[name for name in document.names if _simple(name) in names] or names[:1])


def _model(document: Field) -> str:
    if _find(document, _FISHEYE).value not in (None, 0, "0", "false"):
        return "equidistant"
    for name in _MODEL:
        model = _find(document, (name,))
        if model and model.word() not in ("pinhole", "opencv"):
            return model.word()
    return "plumb_bob"


def _refuse_unread(document: Field, read: set[str]) -> None:
    for name in document.names:
        if (
            _simple(name) not in read
            and _LOOKS_LIKE_DISTORTION.search(_simple(name))
            and document[name].value
        ):
            cause = f"{short_repr(name)} looks like distortion that p365 would leave out"
            raise document.error(cause, "List all terms under distortion_coefficients, in OpenCV's order.")


def _size(document: Field) -> Size | None:
    sides = size_of(
        _find(document, ("imagewidth", "width", "w")), _find(document, ("imageheight", "height", "h"))
    )
    return sides or _find(document, ("size", "imagesize", "resolution")).size()
