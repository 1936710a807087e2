"""Recovering the messages of a bag file that was cut short or never closed, which rosbags refuses.

MCAP and ROS 1 files lack their index then, and are scanned record by record from the start.

SQLite gives up at the first page that is missing from a table's tree, and a tree's upper pages can lie
anywhere. So rows are taken straight from the leaf pages, and their column types identify their table.
"""

import mmap
import struct
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from rosbags.interfaces import MessageDefinition, MessageDefinitionFormat

from p365_core.geometry.stamps import SECOND

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["Channel", "RecoveredFile", "write_ahead_log", "zstd"]

MAX_CHUNK_BYTES = 2**31  # after decompression

_SECTOR_BYTES = 512
_BLOCK_BYTES = 2**16
_DEFINITION_FORMATS = {"ros1msg": "MSG", "ros2msg": "MSG", "ros2idl": "IDL"}
_DAMAGE = ValueError, LookupError, struct.error  # what parsing raises where a file stops making sense

_MCAP_MAGIC = b"\x89MCAP0\r\n"
_HEADER, _FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 1, 2, 3, 4, 5, 6, 15  # MCAP's opcodes
_MCAP_RECORD = struct.Struct("<BQ")  # opcode, length
_MCAP_MESSAGE = struct.Struct("<H4xQ8x")  # channel, time of receipt
_MCAP_CHUNK_PREFIX = 28  # bytes before the name of the compression

_ROS1_MAGIC = b"#ROSBAG V2.0\n"
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"

_SQLITE_MAGIC = b"SQLite format 3\0"
_SQLITE_LEAF = 13  # the type of a table's leaf page
_SQLITE_NUMBER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 7: 8}  # by serial type
_WAL_HEADER_BYTES, _WAL_FRAME_BYTES = 32, 24
_MESSAGE_PREFIX_BYTES = 32  # at most this much of a message's row comes before its data

_Cell = tuple[int, int]  # an SQLite row's page number, and its offset in the page


@dataclass(frozen=True)
class Channel:
    """The fields of rosbags' Connection that say what a message is."""

    topic: str
    msgtype: str
    msgdef: MessageDefinition
    msgcount: int = 0


_Record = tuple[Channel, int, Callable[[], bytes]]  # a message: its channel, time of receipt and data getter


class RecoveredFile:
    """The whole messages of a damaged file, with as much of a rosbags reader's interface as `Bag` uses."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._rows: list[_Record] = []
        if file.suffix == ".db3":
            with suppress(*_DAMAGE):
                self._rows = _index_sqlite(file)
        counts = Counter(channel for channel, _, _ in self._scan())
        self.connections = [replace(channel, msgcount=count) for channel, count in counts.items()]

    def __len__(self) -> int:
        return sum(channel.msgcount for channel in self.connections)

    def messages(self, connections: Collection[Channel]) -> Iterator[tuple[Channel, int, bytes]]:
        """Yield (channel, time of receipt in ns, serialised data) for the topics of `connections`."""
        topics = {channel.topic for channel in connections}
        return ((channel, time, data()) for channel, time, data in self._scan() if channel.topic in topics)

    def _scan(self) -> Iterator[_Record]:
        if self._file.suffix == ".db3":
            yield from self._rows
            return
        with suppress(*_DAMAGE):
            yield from (_scan_mcap if self._file.suffix == ".mcap" else _scan_ros1)(self._file)


def write_ahead_log(file: Path) -> Path | None:
    """Return an SQLite file's write-ahead log, if it holds pages that the file may lack."""
    log = file.with_name(f"{file.name}-wal")
    return log if log.is_file() and log.stat().st_size > _WAL_HEADER_BYTES else None


def _definition(encoding: str, text: str) -> MessageDefinition:
    return MessageDefinition(MessageDefinitionFormat[_DEFINITION_FORMATS.get(encoding, "NONE")], text)


def _map_file(file: Path) -> memoryview:
    with file.open("rb") as opened:
        is_empty = not file.stat().st_size  # which mmap refuses
        return memoryview(b"" if is_empty else mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ))


def _written_part(file: Path) -> memoryview:
    """Map a file, without the zeros that are left where the last writes never reached the disk."""
    data = _map_file(file)
    end = len(data)
    while end and not (kept := len(bytes(data[max(end - _BLOCK_BYTES, 0) : end]).rstrip(b"\0"))):
        end = max(end - _BLOCK_BYTES, 0)
    end = max(end - _BLOCK_BYTES, 0) + kept if end else 0
    return data[:end] if len(data) - end >= _SECTOR_BYTES else data


def _decompress_chunk(compression: str, packed: memoryview) -> memoryview:
    """Decompress as much of a chunk as is intact."""
    if compression in ("", "none"):
        return packed
    decompressor, unpacked = _decompressor(compression), bytearray()
    with suppress(EOFError, OSError, RuntimeError, zstd.ZstdError):
        for start in range(0, len(packed), _BLOCK_BYTES):
            unpacked += decompressor.decompress(
                bytes(packed[start : start + _BLOCK_BYTES]), MAX_CHUNK_BYTES - len(unpacked)
            )
            if decompressor.eof or len(unpacked) >= MAX_CHUNK_BYTES:
                break
    return memoryview(unpacked)


def _decompressor(compression: str) -> Any:
    if compression == "zstd":
        return zstd.ZstdDecompressor()
    if compression == "bz2":
        import bz2

        return bz2.BZ2Decompressor()
    if compression == "lz4":
        return import_module("lz4.frame").LZ4FrameDecompressor()
    raise ValueError(f"unknown compression {compression!r}")


def _scan_mcap(file: Path) -> Iterator[_Record]:
    data = _written_part(file)
    schemas, channels = {0: ["", "", ""]}, {}
    if data[: len(_MCAP_MAGIC)] != _MCAP_MAGIC:
        return
    for kind, body in _mcap_records(data[len(_MCAP_MAGIC) :]):
        if kind == _HEADER and _mcap_strings(body, 0, 1) != ["ros2"]:
            return
        if kind == _SCHEMA:
            schemas[struct.unpack_from("<H", body)[0]] = _mcap_strings(body, 2, 3)
        elif kind == _CHANNEL:
            number, schema = struct.unpack_from("<HH", body)
            name, encoding, text = schemas[schema]
            channels[number] = Channel(_mcap_strings(body, 4, 1)[0], name, _definition(encoding, text))
        elif kind == _MESSAGE:
            number, received = _MCAP_MESSAGE.unpack_from(body)
            yield channels[number], received, body[_MCAP_MESSAGE.size :].tobytes


def _mcap_records(data: memoryview, nested: bool = False) -> Iterator[tuple[int, memoryview]]:
    """Yield (opcode, body) for each whole record, including those in a chunk, even if the chunk is cut."""
    offset = 0
    while offset + _MCAP_RECORD.size <= len(data):
        kind, length = _MCAP_RECORD.unpack_from(data, offset)
        body, offset = data[offset + _MCAP_RECORD.size :][:length], offset + _MCAP_RECORD.size + length
        if kind == _CHUNK and not nested:
            (compression,) = _mcap_strings(body, _MCAP_CHUNK_PREFIX, 1)
            packed = body[_MCAP_CHUNK_PREFIX + 4 + len(compression) + 8 :]  # after two length fields
            yield from _mcap_records(_decompress_chunk(compression, packed), nested=True)
        elif kind in (0, _FOOTER, _DATA_END) or len(body) < length:
            return
        else:
            yield kind, body


def _mcap_strings(body: memoryview, offset: int, count: int) -> list[str]:
    texts = []
    for _ in range(count):
        (length,) = struct.unpack_from("<I", body, offset)
        texts.append(str(body[offset + 4 : offset + 4 + length], "utf-8"))
        offset += 4 + length
    return texts


def _scan_ros1(file: Path) -> Iterator[_Record]:
    data, channels = _written_part(file), {}
    if data[: len(_ROS1_MAGIC)] != _ROS1_MAGIC:
        return
    for head, body in _ros1_records(data[len(_ROS1_MAGIC) :]):
        if head["op"] == _ROS1_CONNECTION:
            fields = _ros1_fields(body)
            text = _definition("ros1msg", fields["message_definition"].decode())
            channels[head["conn"]] = Channel(head["topic"].decode(), fields["type"].decode(), text)
        elif head["op"] == _ROS1_MESSAGE:
            seconds, nanoseconds = struct.unpack("<II", head["time"])
            yield channels[head["conn"]], seconds * SECOND + nanoseconds, body.tobytes


def _ros1_records(data: memoryview, nested: bool = False) -> Iterator[tuple[dict[str, bytes], memoryview]]:
    """Yield (header fields, body) for each whole record, including those in a chunk, even if it is cut."""
    while len(data):
        head, data = _split_sized(data)
        fields, (length,) = _ros1_fields(head), struct.unpack_from("<I", data)
        if fields["op"] == _ROS1_CHUNK and not nested:
            length = length or len(data)  # the recorder fills it in when it closes the chunk
            chunk = _decompress_chunk(fields["compression"].decode(), data[4 : 4 + length])
            yield from _ros1_records(chunk, nested=True)
            data = data[4 + length :]
        else:
            body, data = _split_sized(data)
            yield fields, body


def _ros1_fields(data: memoryview) -> dict[str, bytes]:
    fields = {}
    while len(data):
        field, data = _split_sized(data)
        name, _, value = bytes(field).partition(b"=")
        fields[name.decode()] = value
    return fields


def _split_sized(data: memoryview) -> tuple[memoryview, memoryview]:
    """Split off a block that is prefixed by its length, and return it and the rest."""
    (length,) = struct.unpack_from("<I", data)
    if 4 + length > len(data):
        raise ValueError("the file ends within a record")
    return data[4 : 4 + length], data[4 + length :]


def _index_sqlite(file: Path) -> list[_Record]:
    """List a .db3 file's whole messages in the order received."""
    pages = _SqlitePages(file)
    topics, definitions, messages = {}, {}, {}
    for cell in pages.cells():
        with suppress(ValueError, IndexError, struct.error):  # this row is not all there
            number, pieces = pages.row(cell)
            match _sqlite_values(bytes(pieces[0][:_MESSAGE_PREFIX_BYTES])):
                case [None, int(topic), int(received), bytes()]:
                    messages[number] = received, number, topic, cell
                    continue
            match _sqlite_values(b"".join(pieces)):
                case [None, str(kind), "ros2msg" | "ros2idl" as encoding, str(text), *_]:
                    definitions[kind] = _definition(encoding, text)
                case [None, str(name), str(kind), "cdr", *_]:
                    topics[number] = name, kind
    unknown = _definition("", "")
    channels = {
        key: Channel(name, kind, definitions.get(kind, unknown)) for key, (name, kind) in topics.items()
    }
    rows = sorted(row for row in messages.values() if row[2] in channels)
    return [(channels[topic], received, partial(pages.data, cell)) for received, _, topic, cell in rows]


class _SqlitePages:
    """An SQLite file's whole pages, overlaid with those that its write-ahead log has committed."""

    def __init__(self, file: Path) -> None:
        self._data, self._written = _map_file(file), len(_written_part(file))
        self._logged: dict[int, memoryview] = {}
        if self._data[: len(_SQLITE_MAGIC)] != _SQLITE_MAGIC:
            raise ValueError("this is no SQLite file")
        (size,) = struct.unpack_from(">H", self._data, 16)
        self._size = 2**16 if size == 1 else max(size, 512)
        self._usable = self._size - self._data[20]
        if log := write_ahead_log(file):
            self._read_log(_map_file(log))

    def cells(self) -> Iterator[_Cell]:
        """Yield the location of each row in a leaf page. Page 1 holds only the schema."""
        for number in sorted({*range(2, len(self._data) // self._size + 1), *self._logged} - {1}):
            page = self._page(number)
            (count,) = struct.unpack_from(">H", page, 3)
            if page[0] == _SQLITE_LEAF and 8 + 2 * count <= len(page):
                yield from ((number, offset) for offset in struct.unpack_from(f">{count}H", page, 8))

    def row(self, cell: _Cell) -> tuple[int, list[memoryview]]:
        """Return the row's id, and its bytes: first those in the cell, then each overflow page's."""
        page = self._page(cell[0])
        remaining, offset = _varint(page, cell[1])
        number, offset = _varint(page, offset)
        if remaining > len(self._data) + len(self._logged) * self._size:
            raise ValueError("a row is longer than its file")
        local = self._local_size(remaining)
        pieces, link = [page[offset : offset + local]], page[offset + local :]
        while remaining := remaining - len(pieces[-1]):
            (overflow_page,) = struct.unpack_from(">I", link)
            link = self._page(overflow_page)
            pieces.append(link[4 : self._usable][:remaining])
            end = (overflow_page - 1) * self._size + 4 + len(pieces[-1])
            if overflow_page not in self._logged and end > self._written:
                raise ValueError("a row ends in what was never written")
        return number, pieces

    def data(self, cell: _Cell) -> bytes:
        """Return the serialised message in a row of the messages table."""
        return bytes(_sqlite_values(b"".join(self.row(cell)[1]))[3])

    def _local_size(self, length: int) -> int:
        """Return how many of a row's bytes stay in its leaf page, by the rule of SQLite's file format."""
        max_local, min_local = self._usable - 35, (self._usable - 12) * 32 // 255 - 23
        remainder = min_local + (length - min_local) % (self._usable - 4)
        return length if length <= max_local else remainder if remainder <= max_local else min_local

    def _page(self, number: int) -> memoryview:
        if number in self._logged:
            return self._logged[number]
        if not 0 < number <= len(self._data) // self._size:
            raise ValueError("a page is missing")
        return self._data[(number - 1) * self._size : number * self._size]

    def _read_log(self, log: memoryview) -> None:
        """Frames with another salt are left from before the last checkpoint."""
        pending, step = {}, _WAL_FRAME_BYTES + self._size
        for offset in range(_WAL_HEADER_BYTES, len(log) - step + 1, step):
            if log[offset + 8 : offset + 16] != log[16:24]:
                return
            number, commits = struct.unpack_from(">II", log, offset)
            pending[number] = log[offset + _WAL_FRAME_BYTES : offset + step]
            if commits:
                self._logged |= pending
                pending = {}


def _sqlite_values(row: bytes) -> list[Any]:
    """Decode a record into its values. Text and blobs are cut short if the record is."""
    start, offset = _varint(row, 0)
    values: list[Any] = []
    head_end = min(start, len(row))
    while offset < head_end:
        kind, offset = _varint(row, offset)
        size = (kind - 12) // 2 if kind >= 12 else _SQLITE_NUMBER_BYTES.get(kind, 0)
        data, start = row[start : start + size], start + size
        if kind >= 12:
            values.append(data.decode(errors="replace") if kind % 2 else data)
        else:
            values.append({0: None, 8: 0, 9: 1}.get(kind, int.from_bytes(data, "big", signed=True)))
    return values


def _varint(data: bytes | memoryview, offset: int) -> tuple[int, int]:
    """Decode one of SQLite's variable-length integers, and return it with the offset after it."""
    value = 0
    for index in range(offset, offset + 8):
        value = value << 7 | data[index] & 127
        if data[index] < 128:
            return value, index + 1
    return value << 8 | data[offset + 8], offset + 9
