"""Protocol Buffers' wire format, as far as the trailer's metadata needs it."""

import struct
from collections.abc import Mapping
from typing import Any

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
