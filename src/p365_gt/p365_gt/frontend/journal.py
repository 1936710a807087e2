"""Sightings on disk as they come, so that a killed node's work can be finished with `p365 gt`.

The file is a line of JSON (`format`, `rig`), then a record per frame: a header with the payload's length
and CRC-32, and the payload. Numbers are little-endian. A record that was cut short ends the file.
A frame counts only if the next one's stamp is later.
"""

import json
import logging
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, replace
from itertools import chain, pairwise
from pathlib import Path
from typing import BinaryIO

import numpy as np

from p365_core.formats.calibration import rig_as_dict
from p365_core.formats.calibration.rig_schema import rig_from_dict
from p365_core.runtime.errors import InputError
from p365_core.sensors.rig import Rig
from p365_gt.frontend.tracker import SequenceBuilder
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings

log = logging.getLogger(__name__)

FILE_NAME = "sightings.bin"

_RECORD = struct.Struct("<II")
_FRAME = struct.Struct("<qIIqqqqd")  # stamp, sightings, points, and the running Tally
_SIGHTING = np.dtype(
    [
        ("camera", "<i4"),
        ("board", "<i4"),
        ("markers", "<i4"),
        ("points", "<i4"),
        ("noise", "<f8"),
        ("scatter", "<f8"),
        ("camera_from_board", "<f8", (3, 4)),
    ]
)
_LONGEST = 1 << 26  # bytes of a record or of the first line


class Journal:
    """Each frame goes straight to the operating system, so killing the process loses none."""

    def __init__(self, path: Path, rig: Rig) -> None:
        self.path = path
        self._file = path.open("xb", buffering=0)
        self._write(json.dumps({"format": 1, "rig": rig_as_dict(rig)}).encode() + b"\n")

    def add(self, stamp: int, seen: Sightings, tally: DetectionStats) -> None:
        """`seen` is as the tracker gave it."""
        table = np.zeros(len(seen), _SIGHTING)
        columns = (
            seen.cameras,
            seen.boards,
            seen.markers,
            seen.counts,
            seen.noise,
            seen.scatter,
            seen.camera_from_board[:, 0, :3],
        )
        for name, column in zip(_SIGHTING.names or (), columns, strict=True):
            table[name] = column
        rows = seen.rows(np.arange(len(seen)))
        points = np.zeros((len(rows), 6), "<f4")
        points[:, :4], points[:, 4:] = seen.points[rows], seen.normals[rows] if len(seen.normals) else 0
        payload = (
            _FRAME.pack(stamp, len(table), len(points), *astuple(tally)) + table.tobytes() + points.tobytes()
        )
        self._write(_RECORD.pack(len(payload), zlib.crc32(payload)) + payload)

    def sync(self) -> None:
        """Against a loss of power."""
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def _write(self, data: bytes) -> None:
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            fix = "Free some space; `p365 gt` on its folder finishes what was recorded."
            raise InputError.at(self.path, f"cannot be written ({error.strerror})", fix) from error


def journal_in(path: Path) -> Path | None:
    """The journal that a path means, if it means one."""
    return path if path.name == FILE_NAME else path / FILE_NAME if (path / FILE_NAME).is_file() else None


def read_journal(path: Path) -> SightingSequence:
    with _opened(path) as file:
        builder, tally = SequenceBuilder(_read_rig(file, path)), DetectionStats()
        for frame, following in pairwise(chain(map(_parse, _payloads(file, path)), [None])):
            if frame and (following is None or frame[0] < following[0]):
                stamp, seen, tally = frame
                builder.add(stamp, replace(seen, frames=np.full(len(seen), len(builder.stamps))))
    return builder.build(tally)


def journal_rig(path: Path) -> Rig:
    with _opened(path) as file:
        return _read_rig(file, path)


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError.at(path, f"cannot be read ({error.strerror})", "Check the path.") from error


def _read_rig(file: BinaryIO, path: Path) -> Rig:
    try:
        header = json.loads(file.readline(_LONGEST))
        if header["format"] != 1:
            raise InputError.at(
                path, f"format {header['format']} is unknown to this version of p365", "Upgrade p365."
            )
        return rig_from_dict(header["rig"], path)
    except (ValueError, LookupError, TypeError) as error:
        raise InputError.at(
            path, "this is not a file of sightings from gt_node", "Check the path."
        ) from error


def _payloads(file: BinaryIO, path: Path) -> Iterator[bytes]:
    count = 0
    while header := file.read(_RECORD.size):
        length, checksum = _RECORD.unpack(header.ljust(_RECORD.size, b"\0"))
        payload = file.read(min(length, _LONGEST))
        if length < _FRAME.size or len(payload) != length or zlib.crc32(payload) != checksum:
            log.warning("%s is cut short or damaged after %d frames; the rest is not used.", path, count)
            return
        count += 1
        yield payload


def _parse(payload: bytes) -> tuple[int, Sightings, DetectionStats]:
    stamp, count, rows, *tally = _FRAME.unpack_from(payload)
    table = np.frombuffer(payload, _SIGHTING, count, _FRAME.size)
    points = np.frombuffer(payload, "<f4", 6 * rows, _FRAME.size + table.nbytes).reshape(-1, 6)
    keys = np.column_stack([np.zeros(count, int), table["camera"], table["board"]])
    seen = Sightings.unfitted(points[:, :4], table["points"].astype(int), table["markers"].astype(int), keys)
    seen.camera_from_board[:, :, :3] = table["camera_from_board"][:, None]
    return (
        stamp,
        replace(seen, normals=points[:, 4:], noise=table["noise"], scatter=table["scatter"]),
        DetectionStats(*tally),
    )
