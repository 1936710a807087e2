"""The messages of a ROS 1 bag that has no index."""

import struct
from collections.abc import Iterator
from pathlib import Path

from p365_core.bags.salvage.remains import Channel, Found, definition, unpack_chunk, written_part
from p365_core.geometry.stamps import SECOND

_MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CONNECTION = b"\x02", b"\x05", b"\x07"


def scan_ros1(file: Path) -> Iterator[Found]:
    data, channels = written_part(file), {}
    for head, body in _records(data[len(_MAGIC) :]) if data[: len(_MAGIC)] == _MAGIC else ():
        if head["op"] == _CONNECTION:
            about = _fields(body)
            text = definition("ros1msg", about["message_definition"].decode())
            channels[head["conn"]] = Channel(head["topic"].decode(), about["type"].decode(), text)
        elif head["op"] == _MESSAGE:
            seconds, nanoseconds = struct.unpack("<II", head["time"])
            yield channels[head["conn"]], seconds * SECOND + nanoseconds, body.tobytes


def _records(data: memoryview, nested: bool = False) -> Iterator[tuple[dict[str, bytes], memoryview]]:
    """Whole records, with those inside chunks. Even a chunk that is cut gives its first ones."""
    while len(data):
        head, data = _sized(data)
        fields, (length,) = _fields(head), struct.unpack_from("<I", data)
        if fields["op"] == _CHUNK and not nested:
            length = length or len(data)  # the recorder fills it in when it closes the chunk
            yield from _records(unpack_chunk(fields["compression"].decode(), data[4 : 4 + length]), True)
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
