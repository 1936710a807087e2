"""Point clouds: PLY, ASCII or binary, and text with `x y z` on each line."""

import os
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from p365_core.formats.text.files import (
    MAX_LINE,
    AnyPath,
    iter_lines,
    normalise_text,
    open_binary,
    open_text,
    short_repr,
)
from p365_core.formats.text.header import candidate_headers
from p365_core.formats.text.table import open_log
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

MAX_COORDINATE_M = 1e12  # beyond it lies a scanner's "no return"

_PLY_TYPES = {
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"},
    **{f"int{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"uint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
    **{"float": "f4", "double": "f8", "float32": "f4", "float64": "f8"},
}
_PLY_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_CHUNK_LINES = 1 << 14
_EXPORT_AGAIN = "Export the cloud again."

_Properties = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points (n, 3) in metres, and a PLY file's other vertex properties, each (n,), by lower-case name."""

    points: Floats
    properties: _Properties

    @property
    def colours(self) -> NDArray[np.uint8] | None:
        """The 8-bit RGB colours (n, 3), if the cloud has them."""
        channels = [self.properties.get(name, np.empty(0)) for name in ("red", "green", "blue")]
        return np.stack(channels, 1) if all(channel.dtype == np.uint8 for channel in channels) else None


def read_cloud(path: AnyPath) -> Cloud:
    """Read a PLY or text file, as its content shows. Points that are not finite are left out."""
    if _is_ply(path):
        properties = _read_ply(path)
        points = np.stack([properties.pop(axis) for axis in "xyz"], 1).astype(float)
    else:
        points, properties = read_coordinates(path), {}
    valid = (np.abs(points) < MAX_COORDINATE_M).all(1)
    if not valid.any():
        raise InputError.at(path, "there are no points in this file", "Check that this is the right file.")
    if valid.all():
        return Cloud(points, properties)
    message = f"{path}: points without a finite position are left out: {(~valid).sum()} of {len(valid)}."
    warn("invalid_points", message)
    return Cloud(points[valid], {name: values[valid] for name, values in properties.items()})


def write_ply(path: AnyPath, points: ArrayLike, colours: ArrayLike | None = None) -> None:
    """Write binary PLY in doubles, which keep surveyed coordinates. `colours` are RGB (n, 3), 0 to 255."""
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


def read_coordinates(path: AnyPath, names: str = "x y z") -> Floats:
    """Read a text file's columns that a header gives these `names`, or else the leading ones, in metres."""
    table, count = open_log(path), len(names.split())
    if table.min_width < count:
        raise InputError.at(path, f"its rows have {table.min_width} cells", f"Give {names} on each line.")
    for headers in candidate_headers(path, table.above):
        for header in filter(table.fits, headers):
            axes = [header.find(f"(pos|position|points?|p)?{axis}") for axis in names.split()]
            if all(axes):
                if max(map(len, axes)) > 1:
                    raise header.error("the header names an axis twice", f"Keep one each of {names}.")
                indices = [index for (index,) in axes]
                metres = header.metres_per_unit(indices)
                return np.asarray(table.read(indices)["numbers"] * metres)
    if table.min_width > count:
        message = f"{path}: no header names its {table.min_width} columns, so the first {count} are {names}."
        warn("assumed_column_order", message)
    else:
        table.warn_of_unknown_header(names)
    return table.read(range(count))["numbers"]


@dataclass
class _PlyElement:
    """An element of a PLY header. `types` has NumPy's code for each property, and None for a list."""

    name: str
    count: int
    types: dict[str, str | None] = field(default_factory=dict)

    def dtype(self, byte_order: str, path: AnyPath) -> np.dtype[Any]:
        """Return the type of one record. Lists, whose size varies, are refused."""
        if None in self.types.values():
            cause = f"its element {short_repr(self.name)} has a list, in or before the vertices"
            raise InputError.at(path, cause, "Export the points alone.")
        return np.dtype([(name, f"{byte_order}{code}") for name, code in self.types.items()])


def _is_ply(path: AnyPath) -> bool:
    with open_binary(path) as file:
        start = file.read(64)
    # Without its byte-order mark and its zeros, UTF-16 text reads as ASCII.
    return start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").lower().split()[:1] == [b"ply"]


def _read_ply(path: AnyPath) -> _Properties:
    """Read every property of the vertices, among which are x, y and z."""
    with open_binary(path) as file:
        if b"format binary" in file.peek(4096)[:4096].partition(b"end_header")[0]:
            byte_order, elements, _ = _read_ply_header(file, path)
            if byte_order:
                return _read_binary_vertices(file, byte_order, elements, path)
    with open_text(path) as text:
        _, elements, line = _read_ply_header(text, path)
        return _read_ascii_vertices(text, elements, line + 1, path)


def _read_ply_header(file: BinaryIO | TextIO, path: AnyPath) -> tuple[str, list[_PlyElement], int]:
    """Return the byte order, the elements up to and including the vertices, and the header's line count."""
    byte_order, number = "", 0
    elements: list[_PlyElement] = []
    while line := file.readline(MAX_LINE):
        number += 1
        text = normalise_text(line.decode("latin-1") if isinstance(line, bytes) else line).strip()
        match text.lower().split():
            case ["end_header"]:
                return byte_order, _up_to_vertices(elements, path), number
            case [] | ["ply"] | ["comment" | "obj_info", *_]:
                pass
            case ["format", kind, _] if kind in _PLY_BYTE_ORDERS:
                byte_order = _PLY_BYTE_ORDERS[kind]
            case ["element", name, count] if count.isdecimal() and len(count) < 19:  # it fits in 64 bits
                elements.append(_PlyElement(name, int(count)))
            case ["property", "list", _, _, name] if elements:
                elements[-1].types[name] = None
            case ["property", kind, name] if (
                kind in _PLY_TYPES and elements and name not in elements[-1].types
            ):
                elements[-1].types[name] = _PLY_TYPES[kind]
            case _:
                cause = f"{short_repr(text)} does not fit a PLY header"
                raise InputError.at(path, cause, _EXPORT_AGAIN, f"line {number}")
    raise InputError.at(path, "the PLY header has no end_header", _EXPORT_AGAIN)


def _up_to_vertices(elements: list[_PlyElement], path: AnyPath) -> list[_PlyElement]:
    for index, element in enumerate(elements):
        if element.name == "vertex" and set("xyz") <= element.types.keys():
            return elements[: index + 1]
    raise InputError.at(path, "the PLY header has no vertex element with x, y and z", _EXPORT_AGAIN)


def _read_binary_vertices(
    file: BinaryIO, order: str, elements: list[_PlyElement], path: AnyPath
) -> _Properties:
    *before, vertices = elements
    start = file.tell() + sum(element.count * element.dtype(order, path).itemsize for element in before)
    dtype = vertices.dtype(order, path)
    _check_vertex_count(max(file.seek(0, os.SEEK_END) - start, 0) // dtype.itemsize, vertices, path)
    file.seek(start if vertices.count else 0)
    records = np.frombuffer(file.read(vertices.count * dtype.itemsize), dtype)
    return {name: records[name].astype(code) for name, code in vertices.types.items()}


def _read_ascii_vertices(file: TextIO, elements: list[_PlyElement], line: int, path: AnyPath) -> _Properties:
    """Read the vertices from a file whose next line has the number `line`."""
    *before, vertices = elements
    width, skipped = len(vertices.dtype("", path).names or ()), sum(element.count for element in before)
    lines = enumerate(iter_lines(file, path, line), line)
    filled = ((number, text) for number, text in lines if not text.isspace())
    rows = islice(islice(filled, min(skipped, sys.maxsize), None), vertices.count)
    chunks = [np.empty((0, width))]
    while chunk := dict(islice(rows, _CHUNK_LINES)):
        try:
            chunks.append(np.loadtxt(list(chunk.values()), ndmin=2, comments=None).reshape(len(chunk), width))
        except ValueError:
            chunks.append(
                np.array([_parse_vertex(text, width, path, number) for number, text in chunk.items()])
            )
    values = np.concatenate(chunks)
    _check_vertex_count(len(values), vertices, path)
    # A float keeps all the digits that were written, whatever width the header claims.
    return {
        name: column if code in ("f4", "f8") else np.nan_to_num(column).astype(code)
        for (name, code), column in zip(vertices.types.items(), values.T, strict=True)
    }


def _parse_vertex(text: str, width: int, path: AnyPath, line: int) -> list[float]:
    with suppress(ValueError):
        if len(values := [float(cell) for cell in normalise_text(text).split()]) == width:
            return values
    cause = f"{short_repr(text.strip())} is not the {width} numbers that the header announces"
    raise InputError.at(path, cause, _EXPORT_AGAIN, f"line {line}")


def _check_vertex_count(count: int, vertices: _PlyElement, path: AnyPath) -> None:
    if count < vertices.count:
        cause = f"the file is cut short, after {count} of {vertices.count} vertices"
        raise InputError.at(path, cause, "Copy or export it again.")
