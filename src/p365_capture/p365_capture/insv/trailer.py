"""The container of an .insv's trailer: finding its records, and the Protocol Buffers of its metadata.

The trailer follows the MP4 data. Each record is followed by a `TAIL`, and the file ends with a `FOOTER`. If
the last record is an index, it locates the others; otherwise they are chained backwards from the end.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

from p365_core.formats.text.files import reading
from p365_core.runtime.errors import InputError

MAGIC = b"8db42d694ccc418790edff439fe026bf"
FOOTER = struct.Struct("<32xII32s")  # the whole trailer's length, its version, the magic
TAIL = struct.Struct("<BBI")  # after each record: its format, kind and length
ENTRY = struct.Struct("<BBII")  # in the index: a record's kind, format, length and offset in the trailer
VERSION = 3

# Limits that keep a damaged file from exhausting memory. An IMU fills the largest record in 15 hours.
MAX_RECORDS, MAX_METADATA_BYTES, MAX_RECORD_BYTES = 4096, 2**20, 2**30

RIGID = "Stabilisation and direction lock turn the images against the camera's body, which breaks the rig"

_INTEGER, _DOUBLE, _BYTES, _FLOAT = 0, 1, 2, 5  # wire types of Protocol Buffers
_LENS_IN_NAME = re.compile(r"_[01]0_(?=[^_]*$)")


@dataclass(frozen=True)
class InsvSettings:
    """Plausibility limits on a trailer's contents, whose format is unpublished."""

    # A lens's mounting is understood only as a small correction to two lenses that stand back to back.
    max_mounting_angle_deg: float = 5.0
    min_baseline_m: float = 0.005
    max_baseline_m: float = 0.2
    # For the oldest lens string, which has no positions. The X3 to X6 have 27 to 33 mm.
    nominal_baseline_m: float = 0.03
    # Other lens models are fitted with the unified one up to this angle from the axis, just past the seam.
    # Real ones fit to within 0.004 rad.
    fitted_angle_deg: float = 95.0
    max_fit_error_rad: float = 0.02
    # Beyond these shares of the image, the lens model belongs to another video mode.
    max_principal_point_offset: float = 0.1
    max_aspect_error: float = 0.01
    # A longer readout is not believed, and is left unknown.
    max_readout_s: float = 0.2
    # A sample beyond these is corrupt: its time from the first frame, and its value in g, rad/s or seconds.
    max_sample_time_s: int = 10**6
    max_sample_value: float = 1000.0
    max_imu_delay_ms: float = 1e6
    # An exposure log whose rate differs from the video's by this share is of a time lapse or slow motion.
    max_rate_error: float = 0.02
    # Two lenses in one image share a stamp. The user is warned if their exposures lie further apart.
    max_exposure_offset_ns: float = 1e6


SETTINGS = InsvSettings()


class Record(IntEnum):
    """The kinds of record that are read."""

    INDEX = 0
    METADATA = 1
    IMU = 3
    EXPOSURE = 4
    SECOND_EXPOSURE = 12
    TIME_MAP = 128


class Field(IntEnum):
    """The metadata's field numbers."""

    SERIAL = 1
    MODEL = 2
    LENSES_V1 = 5
    SIZE = 19
    FIRST_FRAME = 24  # in ticks
    READOUT = 25  # ms
    WINDOW = 27
    IMU_DELAY = 28  # ms
    HAS_IMU_DELAY = 29
    STABILISED = 42
    DEWARPED = 43
    LENSES_V2 = 53
    LENSES_V3 = 54
    RAW_IMU = 62
    IMU_RANGES = 65
    ACCESSORY = 68
    TRACK_ORDER = 80
    DETECTED_ACCESSORY = 104
    LENSES_V6 = 111
    STREAM_TYPE = 131


class Fields:
    """A Protocol Buffers message, read by field number without a schema.

    A field that is absent or of another wire type reads as zero or empty. Bad data raises ValueError.
    """

    def __init__(self, data: bytes) -> None:
        self._values: dict[tuple[int, int], Any] = {}
        position = 0
        while position < len(data):
            key, position = _read_varint(data, position)
            number, kind = divmod(key, 8)
            if kind == _INTEGER:
                self._values[number, kind], position = _read_varint(data, position)
                continue
            if kind == _BYTES:
                size, position = _read_varint(data, position)
            else:
                size = {_DOUBLE: 8, _FLOAT: 4}.get(kind, -1)
            if not 0 <= size <= len(data) - position:
                raise ValueError(f"field {number} of its metadata is broken")
            self._values[number, kind], position = data[position : position + size], position + size

    def integer(self, number: int) -> int:
        """A varint field, as a signed 64-bit integer."""
        return (int(self._values.get((number, _INTEGER), 0)) + 2**63) % 2**64 - 2**63

    def double(self, number: int) -> float:
        """A 64-bit floating-point field."""
        return float(struct.unpack("<d", self._values.get((number, _DOUBLE), bytes(8)))[0])

    def text(self, number: int) -> str:
        """A UTF-8 string field."""
        return str(self._values.get((number, _BYTES), b""), "utf-8", "replace")

    def message(self, number: int) -> Fields:
        """A nested message."""
        return Fields(self._values.get((number, _BYTES), b""))


def encode(fields: Mapping[Any, Any]) -> bytes:
    """Serialise a message whose values, by field number, are integers, floats, text or such mappings."""
    parts = []
    for number, value in fields.items():
        if isinstance(value, int):
            parts += [_encode_varint(8 * number + _INTEGER), _encode_varint(value % 2**64)]
        elif isinstance(value, float):
            parts += [_encode_varint(8 * number + _DOUBLE), struct.pack("<d", value)]
        else:
            data = value.encode() if isinstance(value, str) else encode(value)
            parts += [_encode_varint(8 * number + _BYTES), _encode_varint(len(data)), data]
    return b"".join(parts)


def _read_varint(data: bytes, position: int) -> tuple[int, int]:
    """The varint at `position`, and the position after it."""
    value = 0
    for count, byte in enumerate(data[position : position + 10]):
        value |= (byte & 127) << 7 * count
        if byte < 128:
            return value, position + count + 1
    raise ValueError("a number in its metadata is broken")


def _encode_varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _encode_varint(value >> 7)


class Trailer:
    """A file's trailer: its parsed `metadata`, and its other records on demand.

    Every length is checked against the file before anything is read. Damage raises InputError.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with _reading(path):
            with path.open("rb") as file:
                self._extents = _locate_records(file)
            if Record.METADATA not in self._extents:
                raise ValueError("it has no metadata")
            self.metadata = Fields(self.record(Record.METADATA, MAX_METADATA_BYTES))
            self.window = self.metadata.message(Field.WINDOW)
            self.imu_ranges = self.metadata.message(Field.IMU_RANGES)
        # Nanoseconds in one step of the camera's clock.
        self.tick = 1000 if self.metadata.integer(Field.RAW_IMU) else 1_000_000
        # The first frame's entry in the exposure log, in nanoseconds since the camera was switched on.
        self.first_frame = self.metadata.integer(Field.FIRST_FRAME) * self.tick

    def length(self, kind: Record) -> int:
        """The size of a record in bytes; 0 if it is absent."""
        return self._extents.get(kind, (0, 0))[1]

    def record(self, kind: Record, max_bytes: int = MAX_RECORD_BYTES) -> bytes:
        """The bytes of a record; empty if it is absent."""
        start, length = self._extents.get(kind, (0, 0))
        with _reading(self.path), self.path.open("rb") as file:
            if length > max_bytes:
                raise ValueError(f"a record claims {length:,} bytes, and the limit is {max_bytes:,}")
            return _read(file, start, length)

    def error(self, cause: str) -> InputError:
        """The error to raise for damaged contents."""
        return _damaged(self.path, cause)


def find_trailer(path: Path) -> Trailer | None:
    """The recording's trailer, or None. Of two lens files, often only the first has one."""
    with _reading(path):
        holder = next((file for file in lens_files(path) or [path] if has_trailer(file)), None)
    return Trailer(holder) if holder else None


def pack_trailer(records: Mapping[Record, bytes]) -> bytes:
    """Serialise records as a trailer, with their index and the footer."""
    body, index = b"", b""
    for kind, data in records.items():
        form = int(kind == Record.METADATA)
        index += ENTRY.pack(kind, form, len(data), len(body))
        body += data + TAIL.pack(form, kind, len(data))
    body += index + TAIL.pack(0, Record.INDEX, len(index))
    return body + FOOTER.pack(len(body) + FOOTER.size, VERSION, MAGIC)


def is_insv(path: str | PathLike[str]) -> bool:
    """Whether the file is an .insv by its name, or Insta360's small copy of one. GoPro has .lrv files too."""
    suffix = Path(path).suffix.lower()
    with reading(path):
        return suffix == ".insv" or (suffix == ".lrv" and has_trailer(Path(path)))


def has_trailer(path: Path) -> bool:
    """Whether the file ends with Insta360's magic, whatever its name."""
    if not path.is_file() or path.stat().st_size < FOOTER.size:
        return False
    with path.open("rb") as file:
        file.seek(-len(MAGIC), 2)
        return file.read() == MAGIC


def lens_files(path: Path) -> list[Path]:
    """The _00_ and _10_ files of a recording with one file per lens. Empty if the name rules that out."""
    if not _LENS_IN_NAME.search(path.name):
        return []
    return [path.with_name(_LENS_IN_NAME.sub(token, path.name)) for token in ("_00_", "_10_")]


def _locate_records(file: BinaryIO) -> dict[int, tuple[int, int]]:
    """The start and length in the file of each kind of record."""
    size = file.seek(0, 2)
    end = size - FOOTER.size
    length = FOOTER.unpack(_read(file, end, FOOTER.size))[0]
    if not FOOTER.size <= length <= size:
        raise ValueError(f"it claims {length:,} bytes of a file of {size:,}")
    trailer_start = size - length
    extents: dict[int, tuple[int, int]] = {}
    for count in range(MAX_RECORDS):
        if end - trailer_start <= TAIL.size:
            return extents
        kind, start, length = _record_before(file, end, trailer_start)
        is_index = kind == Record.INDEX and count == 0
        if is_index and (listed := _read_index(file, start, length, trailer_start)):
            return listed
        extents[kind], end = (start, length), start
    raise ValueError(f"it has more than {MAX_RECORDS} records")


def _record_before(file: BinaryIO, end: int, trailer_start: int) -> tuple[int, int, int]:
    """The kind, start and length of the record whose tail ends at `end`."""
    _, kind, length = TAIL.unpack(_read(file, end - TAIL.size, TAIL.size))
    if end - TAIL.size - length < trailer_start:
        raise ValueError(f"a record claims {length:,} bytes, which is more than there is")
    return kind, end - TAIL.size - length, length


def _read_index(file: BinaryIO, start: int, length: int, trailer_start: int) -> dict[int, tuple[int, int]]:
    """Locate records by the index. Cameras leave stale entries, so a record's tail must agree."""
    if length % ENTRY.size or length > MAX_RECORDS * ENTRY.size:
        raise ValueError(f"its index has a length of {length:,} bytes")
    extents, listed = {}, set()
    for kind, _, size, offset in ENTRY.iter_unpack(_read(file, start, length)):
        end = trailer_start + offset + size
        if kind and size:
            listed.add(kind)
            if end + TAIL.size <= start and TAIL.unpack(_read(file, end, TAIL.size))[1:] == (kind, size):
                extents[kind] = trailer_start + offset, size
    if lost := [kind.name.lower() for kind in Record if kind in listed and kind not in extents]:
        raise ValueError(f"its {lost[0].replace('_', ' ')} record is not where its index says")
    return extents


def _read(file: BinaryIO, start: int, length: int) -> bytes:
    file.seek(start)
    return file.read(length)


def _damaged(path: Path, cause: str) -> InputError:
    return InputError.at(
        path, f"Insta360's trailer is damaged: {cause}", "Copy the file from the card again."
    )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn the block's parsing and I/O errors into InputErrors."""
    try:
        with reading(path):
            yield
    except (ValueError, struct.error) as error:
        raise _damaged(path, str(error)) from error
