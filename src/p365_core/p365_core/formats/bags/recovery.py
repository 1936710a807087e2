"""What the readers of the three kinds of broken file share.

MERGED: The messages of an MCAP file that has no summary or footer.

MERGED: The messages of a ROS 1 bag that has no index.

MERGED: The messages of a .db3 that SQLite refuses, or whose last ones are still in its write-ahead log.

SQLite gives up at the first page that is missing from a table's tree, and a tree's upper pages can lie
anywhere. So rows are taken straight from the leaf pages, and their columns tell which table they are from.

MERGED: A broken storage file, with as much of a rosbags reader's interface as `Bag` uses.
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

__all__ = ["Channel", "Found", "definition", "mapped", "unpack_chunk", "written_part", "zstd"]

_SECTOR, _STEP = 512, 2**16
_LARGEST_CHUNK = 2**31
_LANGUAGES = {"ros1msg": "MSG", "ros2msg": "MSG", "ros2idl": "IDL"}


@dataclass(frozen=True)
class Channel:
    """The fields of rosbags' Connection that say what a message is."""

    topic: str
    msgtype: str
    msgdef: MessageDefinition
    msgcount: int = 0


Found = tuple[Channel, int, Callable[[], bytes]]  # when it was received, and how to get its data


def definition(encoding: str, text: str) -> MessageDefinition:
    return MessageDefinition(MessageDefinitionFormat[_LANGUAGES.get(encoding, "NONE")], text)


def mapped(file: Path) -> memoryview:
    with file.open("rb") as opened:
        return memoryview(
            mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) if file.stat().st_size else b""
        )


def written_part(file: Path) -> memoryview:
    """Without the zeros that a file system leaves where the last writes never reached the disk."""
    data = mapped(file)
    end = len(data)
    while end and not (kept := len(bytes(data[max(end - _STEP, 0) : end]).rstrip(b"\0"))):
        end = max(end - _STEP, 0)
    end = max(end - _STEP, 0) + kept if end else 0
    return data[:end] if len(data) - end >= _SECTOR else data


def unpack_chunk(compression: str, packed: memoryview) -> memoryview:
    """As much as can be decompressed."""
    if compression in ("", "none"):
        return packed
    decompressor, plain = _decompressor(compression), bytearray()
    with suppress(EOFError, OSError, RuntimeError, zstd.ZstdError):
        for start in range(0, len(packed), _STEP):
            plain += decompressor.decompress(
                bytes(packed[start : start + _STEP]), _LARGEST_CHUNK - len(plain)
            )
            if decompressor.eof or len(plain) >= _LARGEST_CHUNK:
                break
    return memoryview(plain)


def _decompressor(compression: str) -> Any:
    if compression == "zstd":
        return zstd.ZstdDecompressor()
    if compression == "bz2":
        import bz2

        return bz2.BZ2Decompressor()
    if compression == "lz4":
        return import_module("lz4.frame").LZ4FrameDecompressor()
    raise ValueError(f"unknown compression {compression!r}")


_MAGIC = b"\x89MCAP0\r\n"
_HEADER, _FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 1, 2, 3, 4, 5, 6, 15
_RECORD = struct.Struct("<BQ")  # kind, length
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")  # channel, time of receipt
_CHUNK_HEAD = 28  # bytes before the compression's name


def scan_mcap(file: Path) -> Iterator[Found]:
    data = written_part(file)
    schemas, channels = {0: ["", "", ""]}, {}
    for kind, body in _records(data[len(_MAGIC) :]) if data[: len(_MAGIC)] == _MAGIC else ():
        if kind == _HEADER and _texts(body, 0, 1) != ["ros2"]:
            return
        if kind == _SCHEMA:
            schemas[struct.unpack_from("<H", body)[0]] = _texts(body, 2, 3)
        elif kind == _CHANNEL:
            number, schema = struct.unpack_from("<HH", body)
            name, encoding, text = schemas[schema]
            channels[number] = Channel(_texts(body, 4, 1)[0], name, definition(encoding, text))
        elif kind == _MESSAGE:
            number, received = _MESSAGE_HEAD.unpack_from(body)
            yield channels[number], received, body[_MESSAGE_HEAD.size :].tobytes


def _records(data: memoryview, nested: bool = False) -> Iterator[tuple[int, memoryview]]:
    """Whole records, with those inside chunks. Even a chunk that is cut gives its first ones."""
    at = 0
    while at + _RECORD.size <= len(data):
        kind, length = _RECORD.unpack_from(data, at)
        body, at = data[at + _RECORD.size :][:length], at + _RECORD.size + length
        if kind == _CHUNK and not nested:
            (compression,) = _texts(body, _CHUNK_HEAD, 1)
            yield from _records(unpack_chunk(compression, body[_CHUNK_HEAD + 12 + len(compression) :]), True)
        elif kind in (0, _FOOTER, _DATA_END) or len(body) < length:
            return
        else:
            yield kind, body


def _texts(body: memoryview, at: int, count: int) -> list[str]:
    texts = []
    for _ in range(count):
        (length,) = struct.unpack_from("<I", body, at)
        texts.append(str(body[at + 4 : at + 4 + length], "utf-8"))
        at += 4 + length
    return texts


_MAGIC_ROS1 = b"#ROSBAG V2.0\n"
_MESSAGE_ROS1, _CHUNK_ROS1, _CONNECTION = b"\x02", b"\x05", b"\x07"


def scan_ros1(file: Path) -> Iterator[Found]:
    data, channels = written_part(file), {}
    for head, body in (
        _records_ros1(data[len(_MAGIC_ROS1) :]) if data[: len(_MAGIC_ROS1)] == _MAGIC_ROS1 else ()
    ):
        if head["op"] == _CONNECTION:
            about = _fields(body)
            text = definition("ros1msg", about["message_definition"].decode())
            channels[head["conn"]] = Channel(head["topic"].decode(), about["type"].decode(), text)
        elif head["op"] == _MESSAGE_ROS1:
            seconds, nanoseconds = struct.unpack("<II", head["time"])
            yield channels[head["conn"]], seconds * SECOND + nanoseconds, body.tobytes


def _records_ros1(data: memoryview, nested: bool = False) -> Iterator[tuple[dict[str, bytes], memoryview]]:
    """Whole records, with those inside chunks. Even a chunk that is cut gives its first ones."""
    while len(data):
        head, data = _sized(data)
        fields, (length,) = _fields(head), struct.unpack_from("<I", data)
        if fields["op"] == _CHUNK_ROS1 and not nested:
            length = length or len(data)  # the recorder fills it in when it closes the chunk
            yield from _records_ros1(unpack_chunk(fields["compression"].decode(), data[4 : 4 + length]), True)
            data = data[4 + length :]
        else:
            body, data = _sized(data)
            yield fields, body


def _fields(data: memoryview) -> dict[str, bytes]:
    fields = {}
    while len(data):
        field, data = _sized(data)
        name, _, value = bytes(field).partition(b"=")
        fields[name.decode()] = value
    return fields


def _sized(data: memoryview) -> tuple[memoryview, memoryview]:
    """What follows a length, and the rest."""
    (length,) = struct.unpack_from("<I", data)
    if 4 + length > len(data):
        raise ValueError("the file ends within a record")
    return data[4 : 4 + length], data[4 + length :]


_MAGIC_SQLITE = b"SQLite format 3\0"
_LEAF = 13
_LOG_HEAD, _FRAME_HEAD = 32, 24
_NUMBER_SIZES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 7: 8}
_LONGEST_PREFIX = 32  # bytes of a message's row before its data

_Cell = tuple[int, int]  # a page's number, and a place in it


def log_of(file: Path) -> Path | None:
    log = file.with_name(f"{file.name}-wal")
    return log if log.is_file() and log.stat().st_size > _LOG_HEAD else None


def index_sqlite(file: Path) -> list[Found]:
    """In the order of receipt."""
    pages = _Pages(file)
    topics, definitions, messages = {}, {}, {}
    for cell in pages.cells():
        with suppress(ValueError, IndexError, struct.error):  # this row is not all there
            number, pieces = pages.row(cell)
            match _columns(bytes(pieces[0][:_LONGEST_PREFIX])):
                case [None, int(topic), int(received), bytes()]:
                    messages[number] = received, number, topic, cell
                    continue
            match _columns(b"".join(pieces)):
                case [None, str(kind), "ros2msg" | "ros2idl" as encoding, str(text), *_]:
                    definitions[kind] = definition(encoding, text)
                case [None, str(name), str(kind), "cdr", *_]:
                    topics[number] = name, kind
    unknown = definition("", "")
    channels = {
        key: Channel(name, kind, definitions.get(kind, unknown)) for key, (name, kind) in topics.items()
    }
    rows = sorted(row for row in messages.values() if row[2] in channels)
    return [(channels[topic], received, partial(pages.data, cell)) for received, _, topic, cell in rows]


class _Pages:
    """The file's whole pages, under those that its log has committed."""

    def __init__(self, file: Path) -> None:
        self._data, self._written = mapped(file), len(written_part(file))
        self._newer: dict[int, memoryview] = {}
        if self._data[: len(_MAGIC_SQLITE)] != _MAGIC_SQLITE:
            raise ValueError("this is no SQLite file")
        (size,) = struct.unpack_from(">H", self._data, 16)
        self._size = 2**16 if size == 1 else max(size, 512)
        self._usable = self._size - self._data[20]
        if log := log_of(file):
            self._read_log(mapped(log))

    def cells(self) -> Iterator[_Cell]:
        """Page 1 holds only the schema."""
        for number in sorted({*range(2, len(self._data) // self._size + 1), *self._newer} - {1}):
            page = self._page(number)
            if page[0] == _LEAF and 8 + 2 * (count := struct.unpack_from(">H", page, 3)[0]) <= len(page):
                yield from ((number, at) for at in struct.unpack_from(f">{count}H", page, 8))

    def row(self, cell: _Cell) -> tuple[int, list[memoryview]]:
        """The row's number, and its bytes: first those in the cell, then each overflow page's."""
        page = self._page(cell[0])
        left, at = _varint(page, cell[1])
        number, at = _varint(page, at)
        if left > len(self._data) + len(self._newer) * self._size:
            raise ValueError("a row is longer than its file")
        local = self._local_size(left)
        pieces, link = [page[at : at + local]], page[at + local :]
        while left := left - len(pieces[-1]):
            (following,) = struct.unpack_from(">I", link)
            link = self._page(following)
            pieces.append(link[4 : self._usable][:left])
            if (
                following not in self._newer
                and (following - 1) * self._size + 4 + len(pieces[-1]) > self._written
            ):
                raise ValueError("a row ends in what was never written")
        return number, pieces

    def data(self, cell: _Cell) -> bytes:
        return bytes(_columns(b"".join(self.row(cell)[1]))[3])

    def _local_size(self, length: int) -> int:
        most, least = self._usable - 35, (self._usable - 12) * 32 // 255 - 23
        spilling = least + (length - least) % (self._usable - 4)
        return length if length <= most else spilling if spilling <= most else least

    def _page(self, number: int) -> memoryview:
        if number in self._newer:
            return self._newer[number]
        if not 0 < number <= len(self._data) // self._size:
            raise ValueError("a page is missing")
        return self._data[(number - 1) * self._size : number * self._size]

    def _read_log(self, log: memoryview) -> None:
        """Frames with another salt are left from before the last checkpoint."""
        pending, step = {}, _FRAME_HEAD + self._size
        for at in range(_LOG_HEAD, len(log) - step + 1, step):
            if log[at + 8 : at + 16] != log[16:24]:
                return
            number, commits = struct.unpack_from(">II", log, at)
            pending[number] = log[at + _FRAME_HEAD : at + step]
            if commits:
                self._newer |= pending
                pending = {}


def _columns(row: bytes) -> list[Any]:
    """The values, of which text and blobs are cut if the row is."""
    start, at = _varint(row, 0)
    values: list[Any] = []
    head_end = min(start, len(row))
    while at < head_end:
        kind, at = _varint(row, at)
        size = (kind - 12) // 2 if kind >= 12 else _NUMBER_SIZES.get(kind, 0)
        data, start = row[start : start + size], start + size
        if kind >= 12:
            values.append(data.decode(errors="replace") if kind % 2 else data)
        else:
            values.append({0: None, 8: 0, 9: 1}.get(kind, int.from_bytes(data, "big", signed=True)))
    return values


def _varint(data: bytes | memoryview, at: int) -> tuple[int, int]:
    value = 0
    for place in range(at, at + 8):
        value = value << 7 | data[place] & 127
        if data[place] < 128:
            return value, place + 1
    return value << 8 | data[at + 8], at + 9


_BROKEN = ValueError, LookupError, struct.error


class Salvaged:
    """The messages up to the place where the file stops making sense."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._rows: list[Found] = []
        if file.suffix == ".db3":
            with suppress(*_BROKEN):
                self._rows = index_sqlite(file)
        counts = Counter(channel for channel, _, _ in self._scan())
        self.connections = [replace(channel, msgcount=count) for channel, count in counts.items()]

    def __len__(self) -> int:
        return sum(channel.msgcount for channel in self.connections)

    def messages(self, connections: Collection[Channel]) -> Iterator[tuple[Channel, int, bytes]]:
        topics = {channel.topic for channel in connections}
        return ((channel, time, data()) for channel, time, data in self._scan() if channel.topic in topics)

    def _scan(self) -> Iterator[Found]:
        if self._file.suffix == ".db3":
            yield from self._rows
            return
        with suppress(*_BROKEN):
            yield from (scan_mcap if self._file.suffix == ".mcap" else scan_ros1)(self._file)
