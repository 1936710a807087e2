"""Protocol Buffers' wire format, as far as the trailer's metadata needs it.

MERGED: The records that follow the video in an .insv.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import IntEnum
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

from p365_core.runtime.errors import InputError

_INTEGER, _DOUBLE, _BYTES, _FLOAT = 0, 1, 2, 5


class Fields:
    """A message's fields by number. One that is absent or of another type is zero. Raises ValueError."""

    def __init__(self, data: bytes) -> None:
        self._values: dict[tuple[int, int], Any] = {}
        at = 0
        while at < len(data):
            key, at = _varint(data, at)
            number, kind = divmod(key, 8)
            if kind == _INTEGER:
                self._values[number, kind], at = _varint(data, at)
                continue
            size, at = _varint(data, at) if kind == _BYTES else ({_DOUBLE: 8, _FLOAT: 4}.get(kind, -1), at)
            if not 0 <= size <= len(data) - at:
                raise ValueError(f"field {number} of its metadata is broken")
            self._values[number, kind], at = data[at : at + size], at + size

    def integer(self, number: int) -> int:
        return (int(self._values.get((number, _INTEGER), 0)) + 2**63) % 2**64 - 2**63

    def double(self, number: int) -> float:
        return float(struct.unpack("<d", self._values.get((number, _DOUBLE), bytes(8)))[0])

    def text(self, number: int) -> str:
        return str(self._values.get((number, _BYTES), b""), "utf-8", "replace")

    def message(self, number: int) -> "Fields":
        return Fields(self._values.get((number, _BYTES), b""))


def encode(fields: Mapping[Any, Any]) -> bytes:
    """Values are integers, floats, text, or such mappings."""
    parts = []
    for number, value in fields.items():
        if isinstance(value, int):
            parts += [_encoded(8 * number + _INTEGER), _encoded(value % 2**64)]
        elif isinstance(value, float):
            parts += [_encoded(8 * number + _DOUBLE), struct.pack("<d", value)]
        else:
            data = value.encode() if isinstance(value, str) else encode(value)
            parts += [_encoded(8 * number + _BYTES), _encoded(len(data)), data]
    return b"".join(parts)


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for count, byte in enumerate(data[at : at + 10]):
        value |= (byte & 127) << 7 * count
        if byte < 128:
            return value, at + count + 1
    raise ValueError("a number in its metadata is broken")


def _encoded(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _encoded(value >> 7)


MAGIC = b"8db42d694ccc418790edff439fe026bf"
FOOTER = struct.Struct("<32xII32s")  # the whole trailer's length, its version, the magic
TAIL = struct.Struct("<BBI")  # after each record: its format, kind and length
ENTRY = struct.Struct("<BBII")  # in the index: a record's kind, format, length and place in the trailer

RIGID = "Stabilisation and direction lock turn the images against the camera's body, which breaks the rig"

_MOST_RECORDS = 4096
_LONGEST_METADATA, _LONGEST_RECORD = 2**20, 2**30  # bytes; an IMU fills the latter in 15 hours
_LENS_IN_NAME = re.compile(r"_[01]0_(?=[^_]*$)")


class Record(IntEnum):
    INDEX = 0
    METADATA = 1
    IMU = 3
    EXPOSURE = 4
    SECOND_EXPOSURE = 12


class Field(IntEnum):
    """The metadata's field numbers."""

    MODEL = 2
    SIZE = 19
    FIRST_FRAME = 24  # in ticks
    READOUT = 25  # ms
    WINDOW = 27
    IMU_DELAY = 28  # ms
    HAS_IMU_DELAY = 29
    STABILISED = 42
    DEWARPED = 43
    LENSES = 54
    RAW_IMU = 62
    IMU_RANGES = 65
    TRACK_ORDER = 80
    STREAM_TYPE = 131


def is_insv(path: str | PathLike[str]) -> bool:
    return Path(path).suffix.lower() == ".insv"


def has_trailer(path: Path) -> bool:
    if not path.is_file() or path.stat().st_size < FOOTER.size:
        return False
    with path.open("rb") as file:
        file.seek(-len(MAGIC), 2)
        return file.read() == MAGIC


def lens_files(path: Path) -> list[Path]:
    """The names of both files, if this could be one of a recording that has a file for each lens."""
    if not _LENS_IN_NAME.search(path.name):
        return []
    return [path.with_name(_LENS_IN_NAME.sub(token, path.name)) for token in ("_00_", "_10_")]


def find_trailer(path: Path) -> Trailer | None:
    """Of two files, the second often has no trailer, and the first's speaks for both."""
    with _reading(path):
        holder = next((file for file in lens_files(path) or [path] if has_trailer(file)), None)
    return Trailer(holder) if holder else None


class Trailer:
    """Every length is checked against the file before anything is read. Raises InputError."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with _reading(path):
            with path.open("rb") as file:
                self._places = _locate(file)
            if Record.METADATA not in self._places:
                raise ValueError("it has no metadata")
            self.metadata = Fields(self.record(Record.METADATA, _LONGEST_METADATA))
            self.window = self.metadata.message(Field.WINDOW)
            self.imu_ranges = self.metadata.message(Field.IMU_RANGES)
        # Nanoseconds in one step of the camera's clock.
        self.tick = 1000 if self.metadata.integer(Field.RAW_IMU) else 1_000_000

    def length(self, kind: Record) -> int:
        return self._places.get(kind, (0, 0))[1]

    def record(self, kind: Record, longest: int = _LONGEST_RECORD) -> bytes:
        """Empty if there is none."""
        start, length = self._places.get(kind, (0, 0))
        with _reading(self.path), self.path.open("rb") as file:
            if length > longest:
                raise ValueError(f"a record claims {length:,} bytes, and the limit is {longest:,}")
            return _read(file, start, length)

    def error(self, cause: str) -> InputError:
        return _damaged(self.path, cause)


def _locate(file: BinaryIO) -> dict[int, tuple[int, int]]:
    """Each kind of record's start and length. Records are chained from the end, unless an index is last."""
    size = file.seek(0, 2)
    end = size - FOOTER.size
    length = FOOTER.unpack(_read(file, end, FOOTER.size))[0]
    if not FOOTER.size <= length <= size:
        raise ValueError(f"it claims {length:,} bytes of a file of {size:,}")
    first = size - length
    places: dict[int, tuple[int, int]] = {}
    for count in range(_MOST_RECORDS):
        if end - first <= TAIL.size:
            return places
        kind, start, length = _record_before(file, end, first)
        if kind == Record.INDEX and count == 0 and (listed := _indexed(file, start, length, first)):
            return listed
        places[kind], end = (start, length), start
    raise ValueError(f"it has more than {_MOST_RECORDS} records")


def _record_before(file: BinaryIO, end: int, first: int) -> tuple[int, int, int]:
    _, kind, length = TAIL.unpack(_read(file, end - TAIL.size, TAIL.size))
    if end - TAIL.size - length < first:
        raise ValueError(f"a record claims {length:,} bytes, which is more than there is")
    return kind, end - TAIL.size - length, length


def _indexed(file: BinaryIO, start: int, length: int, first: int) -> dict[int, tuple[int, int]]:
    """Cameras leave stale entries, so one counts only if the record's own tail agrees with it."""
    if length % ENTRY.size or length > _MOST_RECORDS * ENTRY.size:
        raise ValueError(f"its index has a length of {length:,} bytes")
    places, listed = {}, set()
    for kind, _, size, offset in ENTRY.iter_unpack(_read(file, start, length)):
        end = first + offset + size
        if kind and size:
            listed.add(kind)
            if end + TAIL.size <= start and TAIL.unpack(_read(file, end, TAIL.size))[1:] == (kind, size):
                places[kind] = first + offset, size
    if lost := [kind.name.lower() for kind in Record if kind in listed and kind not in places]:
        raise ValueError(f"its {lost[0].replace('_', ' ')} record is not where its index says")
    return places


def _read(file: BinaryIO, start: int, length: int) -> bytes:
    file.seek(start)
    return file.read(length)


def _damaged(path: Path, cause: str) -> InputError:
    return InputError.at(
        path, f"Insta360's trailer is damaged: {cause}", "Copy the file from the card again."
    )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, struct.error) as error:
        raise _damaged(path, str(error)) from error
    except OSError as error:
        cause = f"cannot be read ({error.strerror or error})"
        raise InputError.at(path, cause, "Check the path and its permissions.") from error
