"""The vertices of a PLY file, ASCII or binary.

MERGED: Point clouds: PLY, or text with `x y z` on each line.
"""

import logging
import os
import sys
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from p365_core.formats.text.files import (
    MAX_LINE,
    AnyPath,
    lines_of,
    normalise_text,
    open_binary,
    open_text,
    short_repr,
)
from p365_core.formats.text.grid import Grid
from p365_core.formats.text.headings import headers_above, warn_of_unknown_header
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError

_SHORT = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_SIZED = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64")
_TYPES = _SHORT | {"float": "f4", "double": "f8"} | {name: np.dtype(name).str[1:] for name in _SIZED}
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_CHUNK_LINES = 1 << 14
_FIX = "Export the cloud again."


@dataclass
class _Element:
    """`types` has NumPy's code for each property, and None for a list."""

    name: str
    count: int
    types: dict[str, str | None] = field(default_factory=dict)

    def dtype(self, order: str, path: AnyPath) -> np.dtype[Any]:
        if None in self.types.values():
            cause = f"its element {short_repr(self.name)} has a list, in or before the vertices"
            raise InputError.at(path, cause, "Export the points alone.")
        return np.dtype([(name, f"{order}{code}") for name, code in self.types.items()])


def is_ply(path: AnyPath) -> bool:
    with open_binary(path) as file:
        start = file.read(64)
    # Without its mark and its zeros, UTF-16 text reads as ASCII.
    return start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").lower().split()[:1] == [b"ply"]


def read_vertices(path: AnyPath) -> dict[str, NDArray[Any]]:
    """Each property of the vertices, by its name in lower case. There are x, y and z."""
    with open_binary(path) as file:
        if b"format binary" in file.peek(4096)[:4096].partition(b"end_header")[0]:
            order, elements, _ = _header(file, path)
            if order:
                return _binary(file, order, elements, path)
    with open_text(path) as text:
        _, elements, line = _header(text, path)
        return _ascii(text, elements, line, path)


def write_ply(path: AnyPath, points: ArrayLike, colours: ArrayLike | None = None) -> None:
    """Binary, in doubles, which keep surveyed coordinates. `colours` are RGB (n, 3), from 0 to 255."""
    columns = dict(zip("xyz", np.asarray(points, "<f8").reshape(-1, 3).T, strict=True))
    if colours is not None:
        channels = np.asarray(colours).reshape(-1, 3).astype(np.uint8).T
        columns |= dict(zip(("red", "green", "blue"), channels, strict=True))
    lines = ["ply", "format binary_little_endian 1.0", "comment format: 1"]
    lines += [f"element vertex {len(columns['x'])}"]
    lines += [f"property {'double' if len(name) == 1 else 'uchar'} {name}" for name in columns]
    with Path(path).open("wb") as file:
        file.write("\n".join([*lines, "end_header\n"]).encode())
        file.write(np.rec.fromarrays(list(columns.values())).tobytes())


def _header(file: BinaryIO | TextIO, path: AnyPath) -> tuple[str, list[_Element], int]:
    """The byte order, the elements up to the vertices, and the number of the header's last line."""
    order, number = "", 0
    elements: list[_Element] = []
    while line := file.readline(MAX_LINE):
        number += 1
        text = normalise_text(line.decode("latin-1") if isinstance(line, bytes) else line).strip()
        match text.lower().split():
            case ["end_header"]:
                return order, _up_to_vertices(elements, path), number
            case [] | ["ply"] | ["comment" | "obj_info", *_]:
                pass
            case ["format", kind, _] if kind in _ORDERS:
                order = _ORDERS[kind]
            case ["element", name, count] if count.isdecimal() and len(count) < 19:
                elements.append(_Element(name, int(count)))
            case ["property", "list", _, _, name] if elements:
                elements[-1].types[name] = None
            case ["property", kind, name] if kind in _TYPES and elements and name not in elements[-1].types:
                elements[-1].types[name] = _TYPES[kind]
            case _:
                raise InputError.at(
                    path, f"{short_repr(text)} does not fit a PLY header", _FIX, f"line {number}"
                )
    raise InputError.at(path, "the PLY header has no end_header", _FIX)


def _up_to_vertices(elements: list[_Element], path: AnyPath) -> list[_Element]:
    for index, element in enumerate(elements):
        if element.name == "vertex" and set("xyz") <= element.types.keys():
            return elements[: index + 1]
    raise InputError.at(path, "the PLY header has no vertex element with x, y and z", _FIX)


def _binary(file: BinaryIO, order: str, elements: list[_Element], path: AnyPath) -> dict[str, NDArray[Any]]:
    *before, vertices = elements
    start = file.tell() + sum(element.count * element.dtype(order, path).itemsize for element in before)
    dtype = vertices.dtype(order, path)
    _check_count(max(file.seek(0, os.SEEK_END) - start, 0) // dtype.itemsize, vertices, path)
    file.seek(start if vertices.count else 0)
    table = np.frombuffer(file.read(vertices.count * dtype.itemsize), dtype)
    return {name: table[name].astype(code) for name, code in vertices.types.items()}


def _ascii(file: TextIO, elements: list[_Element], line: int, path: AnyPath) -> dict[str, NDArray[Any]]:
    *before, vertices = elements
    width, skipped = len(vertices.dtype("", path).names or ()), sum(element.count for element in before)
    lines = enumerate(lines_of(file, path, line + 1), line + 1)
    filled = ((number, text) for number, text in lines if not text.isspace())
    rows = islice(islice(filled, min(skipped, sys.maxsize), None), vertices.count)
    parts = [np.empty((0, width))]
    while chunk := dict(islice(rows, _CHUNK_LINES)):
        parts.append(_numbers(chunk, width, path))
    table = np.concatenate(parts)
    _check_count(len(table), vertices, path)
    # A float keeps all the digits that were written, whatever width the header claims.
    return {
        name: column if code in ("f4", "f8") else np.nan_to_num(column).astype(code)
        for (name, code), column in zip(vertices.types.items(), table.T, strict=True)
    }


def _numbers(rows: dict[int, str], width: int, path: AnyPath) -> NDArray[Any]:
    try:
        return np.loadtxt(list(rows.values()), ndmin=2, comments=None).reshape(len(rows), width)
    except ValueError:
        return np.array([_row(text, width, path, number) for number, text in rows.items()])


def _row(text: str, width: int, path: AnyPath, line: int) -> list[float]:
    try:
        if len(values := [float(cell) for cell in normalise_text(text).split()]) == width:
            return values
    except ValueError:
        pass
    cause = f"{short_repr(text.strip())} is not the {width} numbers that the header announces"
    raise InputError.at(path, cause, _FIX, f"line {line}")


def _check_count(found: int, vertices: _Element, path: AnyPath) -> None:
    if found < vertices.count:
        cause = f"the file is cut short, after {found} of {vertices.count} vertices"
        raise InputError.at(path, cause, "Copy or export it again.")


__all__ = ["Cloud", "read_cloud", "read_points", "write_ply"]

_log = logging.getLogger(__name__)

_LARGEST = 1e12  # metres; beyond it lies a scanner's "no return"
_AXIS = "(pos|position|points?|p)?{}"


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points (n, 3) in metres, and a PLY file's other vertex properties, each (n,)."""

    points: Floats
    properties: dict[str, NDArray[Any]]

    @property
    def colours(self) -> NDArray[np.uint8] | None:
        channels = [self.properties.get(name, np.empty(0)) for name in ("red", "green", "blue")]
        return np.stack(channels, 1) if all(channel.dtype == np.uint8 for channel in channels) else None


def read_points(path: AnyPath) -> Floats:
    """The points (n, 3) of a file, which is recognised by its content."""
    return read_cloud(path).points


def read_cloud(path: AnyPath) -> Cloud:
    if is_ply(path):
        properties = read_vertices(path)
        points = np.stack([properties.pop(axis) for axis in "xyz"], 1).astype(float)
    else:
        points, properties = _read_text(path), {}
    valid = (np.abs(points) < _LARGEST).all(1)
    if not valid.any():
        raise InputError.at(path, "there are no points in this file", "Check that this is the right file.")
    if valid.all():
        return Cloud(points, properties)
    _log.warning(f"{path}: points without a finite position are left out: {(~valid).sum()} of {len(valid)}.")
    return Cloud(points[valid], {name: values[valid] for name, values in properties.items()})


def _read_text(path: AnyPath) -> Floats:
    grid = Grid(path)
    if grid.filled < 3:
        raise InputError.at(path, f"its rows have {grid.filled} cells", "Give x y z on each line.")
    if axes := _named_axes(grid):
        return np.asarray(grid.read(axes[0]).numbers * axes[1])
    if grid.filled > 3:
        _log.warning(f"{path}: no header names its {grid.filled} columns, so the first three are x y z.")
    else:
        warn_of_unknown_header(grid, "x y z")
    return grid.read(range(3)).numbers


def _named_axes(grid: Grid) -> tuple[list[int], tuple[float, ...]] | None:
    """The columns of x, y and z and the metres in their units, if a line above the rows is their header."""
    for header in (header for readings in headers_above(grid) for header in readings if header.fits):
        found = [header.find(_AXIS.format(axis)) for axis in "xyz"]
        if all(found):
            if max(map(len, found)) > 1:
                raise header.error("the header names an axis twice", "Keep one x, y and z.")
            places = [place for (place,) in found]
            return places, header.metres(places)
    return None
