"""What the readers of the three kinds of broken file share."""

import mmap
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from rosbags.interfaces import MessageDefinition, MessageDefinitionFormat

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
