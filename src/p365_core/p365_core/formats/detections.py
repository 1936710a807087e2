"""The detections CSV: one row for each marker in each image."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.formats.text.files import AnyPath, escape_formula, natural_key, unescape_formula
from p365_core.formats.text.header import Column
from p365_core.formats.text.stamps import STAMP_UNITS
from p365_core.formats.text.table import Rows, map_distinct, read_table
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.warnings import warn
from p365_core.targets.aruco import Detections

_CORNERS = [f"{axis}{corner}" for corner in range(4) for axis in "uv"]
_COLUMNS = (
    Column("stamp", "stamp", ("timestamp", "time", "t")),
    Column("camera", "text", ("cam",)),
    Column("marker", "integer", ("marker_id", "tag", "tag_id")),
    *(Column(name, units={"px": 1.0, "pixels": 1.0}) for name in _CORNERS),
)
_DTYPES = (np.int64, np.int16, np.int32, np.float32)  # of stamps, cameras, markers and corners
MAX_CAMERAS = 1000
MAX_COORDINATE_PX = 1e6
_CHUNK_ROWS = 1 << 14
_STEPS_PER_PIXEL = 10_000  # four decimals


def read_detections(path: AnyPath) -> Detections:
    """Read the rows in the file's order. Cameras are numbered in the natural order of their names."""
    # A bytearray grows in place, where joining a list of chunks would hold everything twice.
    buffers = [bytearray() for _ in _DTYPES]
    camera_ids: dict[str, int] = {}
    for rows in read_table(path, _COLUMNS):
        if not camera_ids:
            _warn_if_maybe_milliseconds(rows)
        for buffer, values, dtype in zip(buffers, _checked_arrays(rows, camera_ids), _DTYPES, strict=True):
            buffer += values.astype(dtype).tobytes()
    stamps, cameras, markers, corners = (np.frombuffer(*pair) for pair in zip(buffers, _DTYPES, strict=True))
    names = sorted(camera_ids, key=natural_key)
    ranks = np.argsort([camera_ids[name] for name in names])
    for start in range(0, len(cameras), _CHUNK_ROWS):
        cameras[start : start + _CHUNK_ROWS] = ranks[cameras[start : start + _CHUNK_ROWS]]
    return Detections(stamps, cameras, markers, corners.reshape(-1, 4, 2), tuple(names))


def _warn_if_maybe_milliseconds(rows: Rows) -> None:
    if rows.header.units["stamp"] or (rows["stamp"] % SECOND).any():
        return
    steps = np.diff(np.unique(rows["stamp"])) / SECOND
    if len(steps) and (step := np.median(steps)) >= STAMP_UNITS.min_ambiguous_step:
        warn(
            "assumed_time_unit",
            f"{rows.header.path}: whole stamps {step:g} apart are taken as seconds. "
            "Name their unit in the header, such as stamp [ms], to be sure.",
        )


def _checked_arrays(rows: Rows, camera_ids: dict[str, int]) -> tuple[NDArray[Any], ...]:
    """Return a chunk's arrays. New cameras are numbered in `camera_ids` as they appear."""
    cameras = map_distinct(
        rows["camera"], lambda name: camera_ids.setdefault(unescape_formula(name), len(camera_ids)), np.int64
    )
    markers, corners = rows["marker"], np.column_stack([rows[name] for name in _CORNERS])
    rows.refuse(
        cameras >= MAX_CAMERAS, f"there are over {MAX_CAMERAS} camera names", "Check the columns' order."
    )
    rows.refuse((markers < 0) | (markers >= 2**31), "the marker id is negative or too large")
    rows.refuse((np.abs(corners) > MAX_COORDINATE_PX).any(1), "a corner lies far outside any image")
    return rows["stamp"], cameras, markers, corners


def write_detections(path: AnyPath, detections: Detections) -> None:
    """Write exact stamps, and corners with four decimals. Raises ValueError for an invalid corner."""
    largest = np.max([detections.corners.max(initial=0), -detections.corners.min(initial=0)])
    if not largest <= MAX_COORDINATE_PX:
        raise ValueError("a corner is not finite, or lies far outside any image")
    names = np.array([f",{_quoted(escape_formula(name))},".encode() for name in detections.camera_names], "S")
    wholes = np.arange(int(largest) + 2).astype(f"S{len(str(int(largest) + 1))}")
    fractions = np.array([b".%04d" % step for step in range(_STEPS_PER_PIXEL)])
    with whole_file(Path(path)) as scratch, scratch.open("wb") as file:
        file.write(",".join(column.name for column in _COLUMNS).encode() + b"\n")
        for start in range(0, len(detections.stamps), _CHUNK_ROWS):
            part = slice(start, start + _CHUNK_ROWS)
            cells = [
                _format_distinct(detections.stamps[part], format_seconds),
                names[detections.cameras[part]],
                _format_distinct(detections.markers[part], str),
                _format_corners(detections.corners[part], wholes, fractions),
            ]
            file.write(_join_lines(cells))


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if set(name) & set(',"#') else name


def _format_distinct(values: Ints, format_value: Callable[[int], str]) -> NDArray[np.bytes_]:
    distinct, index = np.unique(values, return_inverse=True)
    return np.array([format_value(value) for value in distinct.tolist()], "S")[index]


def _format_corners(
    corners: Floats, wholes: NDArray[np.bytes_], fractions: NDArray[np.bytes_]
) -> NDArray[Any]:
    """Look up the sign, whole part and fraction of each number, which is faster than formatting it."""
    steps = np.rint(corners.reshape(-1, 8).astype(float) * _STEPS_PER_PIXEL).astype(np.int64)
    whole, fraction = np.divmod(np.abs(steps), _STEPS_PER_PIXEL)
    texts = np.empty(steps.shape, [("sign", "S2"), ("whole", wholes.dtype), ("fraction", fractions.dtype)])
    texts["sign"] = np.where(steps < 0, b",-", b",")
    texts["whole"] = wholes[whole]
    texts["fraction"] = fractions[fraction]
    return texts


def _join_lines(cells: list[NDArray[Any]]) -> bytes:
    """Join arrays of zero-padded text, each with one row for each line."""
    count = len(cells[0])
    pieces = [piece.view(np.uint8).reshape(count, -1) for piece in (*cells, np.full(count, b"\n"))]
    return np.hstack(pieces).tobytes().translate(None, b"\0")
