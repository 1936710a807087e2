"""The messages of a .db3 that SQLite refuses, or whose last ones are still in its write-ahead log.

SQLite gives up at the first page that is missing from a table's tree, and a tree's upper pages can lie
anywhere. So rows are taken straight from the leaf pages, and their columns tell which table they are from.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from p365_core.bags.salvage.remains import Channel, Found, definition, mapped, written_part

_MAGIC = b"SQLite format 3\0"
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
        if self._data[: len(_MAGIC)] != _MAGIC:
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
