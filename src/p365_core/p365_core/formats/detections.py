"""The detections CSV: one row for each marker in each image."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.formats.text.files import AnyPath, escape_formula, natural_key, unescape_formula
from p365_core.formats.text.header import Column
from p365_core.formats.text.table import Rows, encode, read_table
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime.atomic import whole_file
from p365_core.targets.aruco import Detections

_log = logging.getLogger(__name__)

_CORNERS = [f"{axis}{corner}" for corner in range(4) for axis in "uv"]
_COLUMNS = (
    Column("stamp", "stamp", ("timestamp", "time", "t")),
    Column("camera", "text", ("cam",)),
    Column("marker", "integer", ("marker_id", "tag", "tag_id")),
    *(Column(name, units={"px": 1.0, "pixels": 1.0}) for name in _CORNERS),
)
_TYPES = (np.int64, np.int16, np.int32, np.float32)
_MAX_CAMERAS = 1000
_MAX_PIXELS = 1e6
_FASTEST_MILLISECONDS = 4  # between the frames of a video
_ROWS_AT_ONCE = 1 << 14
_STEPS_PER_PIXEL = 10_000


def read_detections(path: AnyPath) -> Detections:
    """The rows in the file's order, with the camera names in natural order."""
    # A bytearray grows in place, where joining a list of chunks would hold everything twice.
    buffers = [bytearray() for _ in _TYPES]
    codes: dict[str, int] = {}
    for rows in read_table(path, _COLUMNS):
        if not codes:
            _warn_of_unit(rows)
        for buffer, values, dtype in zip(buffers, _arrays(rows, codes), _TYPES, strict=True):
            buffer += values.astype(dtype).tobytes()
    stamps, cameras, markers, corners = (np.frombuffer(*pair) for pair in zip(buffers, _TYPES, strict=True))
    names = sorted(codes, key=natural_key)
    ranks = np.argsort([codes[name] for name in names])
    for start in range(0, len(cameras), _ROWS_AT_ONCE):
        cameras[start : start + _ROWS_AT_ONCE] = ranks[cameras[start : start + _ROWS_AT_ONCE]]
    return Detections(stamps, cameras, markers, corners.reshape(-1, 4, 2), tuple(names))


def _warn_of_unit(rows: Rows) -> None:
    if rows.header.units["stamp"] or (rows["stamp"] % SECOND).any():
        return
    steps = np.diff(np.unique(rows["stamp"])) / SECOND
    if len(steps) and (step := np.median(steps)) >= _FASTEST_MILLISECONDS:
        _log.warning(
            f"{rows.path}: whole stamps {step:g} apart are taken as seconds. "
            "Name their unit in the header, such as stamp [ms], to be sure."
        )


def _arrays(rows: Rows, codes: dict[str, int]) -> tuple[NDArray[Any], ...]:
    cameras = encode(
        rows["camera"], lambda name: codes.setdefault(unescape_formula(name), len(codes)), np.int64
    )
    markers, corners = rows["marker"], np.column_stack([rows[name] for name in _CORNERS])
    rows.refuse(
        cameras >= _MAX_CAMERAS, f"there are over {_MAX_CAMERAS} camera names", "Check the columns' order."
    )
    rows.refuse((markers < 0) | (markers >= 2**31), "the marker id is negative or too large")
    rows.refuse((np.abs(corners) > _MAX_PIXELS).any(1), "a corner lies far outside any image")
    return rows["stamp"], cameras, markers, corners


def write_detections(path: AnyPath, detections: Detections) -> None:
    """Stamps are exact, and corners have four decimals. Raises ValueError for corners that are no pixels."""
    widest = np.max([detections.corners.max(initial=0), -detections.corners.min(initial=0)])
    if not widest <= _MAX_PIXELS:
        raise ValueError("a corner is not finite, or lies far outside any image")
    names = np.array([f",{_quoted(escape_formula(name))},".encode() for name in detections.camera_names], "S")
    wholes = np.arange(int(widest) + 2).astype(f"S{len(str(int(widest) + 1))}")
    fractions = np.array([b".%04d" % step for step in range(_STEPS_PER_PIXEL)])
    with whole_file(Path(path)) as scratch, scratch.open("wb") as file:
        file.write(",".join(column.name for column in _COLUMNS).encode() + b"\n")
        for start in range(0, len(detections.stamps), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            cells = [
                _texts(detections.stamps[part], format_seconds),
                names[detections.cameras[part]],
                _texts(detections.markers[part], str),
                _corner_texts(detections.corners[part], wholes, fractions),
            ]
            file.write(_joined(cells))


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if set(name) & set(',"#') else name


def _texts(values: Ints, spell: Callable[[int], str]) -> NDArray[np.bytes_]:
    different, index = np.unique(values, return_inverse=True)
    return np.array([spell(value) for value in different.tolist()], "S")[index]


def _corner_texts(corners: Floats, wholes: NDArray[np.bytes_], fractions: NDArray[np.bytes_]) -> NDArray[Any]:
    """Each number as three looked-up pieces, which is several times faster than formatting it."""
    steps = np.rint(corners.reshape(-1, 8).astype(float) * _STEPS_PER_PIXEL).astype(np.int64)
    whole, fraction = np.divmod(np.abs(steps), _STEPS_PER_PIXEL)
    texts = np.empty(steps.shape, [("sign", "S2"), ("whole", wholes.dtype), ("fraction", fractions.dtype)])
    texts["sign"], texts["whole"], texts["fraction"] = (
        np.where(steps < 0, b",-", b","),
        wholes[whole],
        fractions[fraction],
    )
    return texts


def _joined(cells: list[NDArray[Any]]) -> bytes:
    """Lines from arrays of zero-padded text, each with one row for each line."""
    count = len(cells[0])
    pieces = [piece.view(np.uint8).reshape(count, -1) for piece in (*cells, np.full(count, b"\n"))]
    return np.hstack(pieces).tobytes().translate(None, b"\0")
