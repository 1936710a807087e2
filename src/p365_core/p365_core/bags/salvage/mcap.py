"""The messages of an MCAP file that has no summary or footer."""

import struct
from collections.abc import Iterator
from pathlib import Path

from p365_core.bags.salvage.remains import Channel, Found, definition, unpack_chunk, written_part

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
