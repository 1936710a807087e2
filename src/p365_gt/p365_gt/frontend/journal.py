"""The node's journal: sightings on disk as they come, so that `p365 gt` can finish a killed node's work.

The file is a line of JSON (`format`, `rig`) and then a record for each frame: the payload's length and
CRC-32, and the payload. A payload is a `_FRAME`, a `_SIGHTING` for each sighting, and six float32 for each
point (board x, y; pixel u, v; edge normal). Numbers are little-endian. A damaged record ends the file.
"""

import json
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from p365_capture.rig.result_folders import WHOLE_RIG
from p365_core.formats.calibration import load_rig, rig_as_dict
from p365_core.formats.calibration.rig_schema import rig_from_dict
from p365_core.formats.trajectories.track import MAX_VALUE
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.rig import Rig
from p365_gt.frontend.tracker import SequenceBuilder
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings

FILE_NAME = "sightings.bin"

_RECORD = struct.Struct("<II")
_FRAME = struct.Struct("<qIIqqqqd")  # stamp, sightings, points, and the running DetectionStats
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
_TINY = 1e-30  # a smaller entry of a pose is read as 0, since lengths that it enters could underflow
_MAX_RECORD_BYTES = 1 << 26  # and of the first line


@dataclass(frozen=True)
class JournalEnd:
    """Where a journal's whole records end: at byte `offset`, after `frames`, the last with this `stamp`."""

    offset: int
    frames: int
    stamp: int
    stats: DetectionStats


class Journal:
    """Writes a new journal, or continues one from its `end`.

    Nothing is buffered, so a kill loses no frame.
    """

    def __init__(self, path: Path, rig: Rig, end: JournalEnd | None = None) -> None:
        self.path = path
        self._file = path.open("ab" if end else "xb", buffering=0)
        if end:
            self._file.truncate(end.offset)
        else:
            self._write(_first_line(rig))

    def add(self, stamp: int, sightings: Sightings, stats: DetectionStats) -> None:
        """Append a frame's sightings, as the tracker gave them, and its statistics so far."""
        table = np.zeros(len(sightings), _SIGHTING)
        table["camera"], table["board"] = sightings.cameras, sightings.boards
        table["markers"], table["points"] = sightings.markers, sightings.counts
        table["noise"], table["scatter"] = sightings.noise, sightings.scatter
        table["camera_from_board"] = sightings.camera_from_board[:, 0, :3]
        rows = sightings.rows(np.arange(len(sightings)))
        points = np.zeros((len(rows), 6), "<f4")
        points[:, :4] = sightings.points[rows]
        if len(sightings.normals):
            points[:, 4:] = sightings.normals[rows]
        header = _FRAME.pack(stamp, len(table), len(points), *astuple(stats))
        payload = header + table.tobytes() + points.tobytes()
        self._write(_RECORD.pack(len(payload), zlib.crc32(payload)) + payload)

    def sync(self) -> None:
        """Flush to the disk, so that the frames so far survive a loss of power."""
        os.fsync(self._file.fileno())

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _write(self, data: bytes) -> None:
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            fix = "Free some space; `p365 gt` on its folder finishes what was recorded."
            raise InputError.at(self.path, f"cannot be written ({error.strerror})", fix) from error


def journal_in(path: Path) -> Path | None:
    """The journal that a path names, directly or as its folder; None if it names none."""
    if path.name == FILE_NAME:
        return path
    return path / FILE_NAME if (path / FILE_NAME).is_file() else None


def read_journal(path: Path) -> SightingSequence:
    """Read the sightings. A frame is dropped if the next one's timestamp is not later."""
    with _opened(path) as file:
        rig = _read_rig(file, path)
        builder, stats = SequenceBuilder(rig), DetectionStats()
        for frame, following in pairwise(chain(map(_parse, _payloads(file, path, rig)), [None])):
            if frame and (following is None or frame[0] < following[0]):
                stamp, sightings, stats = frame
                builder.add(stamp, replace(sightings, frames=np.full(len(sightings), len(builder.stamps))))
    rig, whole_rig = journal_rigs(path)
    return replace(builder.build(stats), other_cameras=rig.others_in(whole_rig))


def journal_end(path: Path, rig: Rig) -> JournalEnd | None:
    """The end of a journal, or None if it has no frame or is of another rig."""
    end = None
    with _opened(path) as file:
        if file.readline(_MAX_RECORD_BYTES) == _first_line(rig):
            for payload in _payloads(file, path, rig):
                stamp, _, _, *stats = _FRAME.unpack_from(payload)
                frames = end.frames + (stamp > end.stamp) if end else 1
                end = JournalEnd(file.tell(), frames, stamp, DetectionStats(*stats))
    return end


def _first_line(rig: Rig) -> bytes:
    return json.dumps({"format": 1, "rig": rig_as_dict(rig)}).encode() + b"\n"


def journal_rigs(path: Path) -> tuple[Rig, Rig]:
    """The rig with which a journal was recorded, and the whole calibration."""
    with _opened(path) as file:
        rig = _read_rig(file, path)
    whole = path.with_name(WHOLE_RIG)
    return rig, load_rig(whole) if whole.is_file() else rig


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError.at(path, f"cannot be read ({error.strerror})", "Check the path.") from error


def _read_rig(file: BinaryIO, path: Path) -> Rig:
    try:
        header = json.loads(file.readline(_MAX_RECORD_BYTES))
        if header["format"] != 1:
            cause = f"format {header['format']} is unknown to this version of p365"
            raise InputError.at(path, cause, "Upgrade p365.")
        return rig_from_dict(header["rig"], path)
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        cause = "this is not a file of sightings from gt_node"
        raise InputError.at(path, cause, "Check the path.") from error


def _payloads(file: BinaryIO, path: Path, rig: Rig) -> Iterator[bytes]:
    count = 0
    while header := file.read(_RECORD.size):
        length, checksum = _RECORD.unpack(header.ljust(_RECORD.size, b"\0"))
        payload = file.read(min(length, _MAX_RECORD_BYTES))
        if len(payload) != length or zlib.crc32(payload) != checksum or not _is_frame(payload, rig):
            message = f"{path} is cut short or damaged after {count} frames; the rest is not used."
            warn("journal_cut_short", message)
            return
        count += 1
        yield payload


def _arrays(payload: bytes) -> tuple[NDArray[Any], Floats]:
    """A payload's sightings (n,) and points (m, 6). Raises ValueError or struct.error if it is too short."""
    _, count, rows, *_ = _FRAME.unpack_from(payload)
    table = np.frombuffer(payload, _SIGHTING, count, _FRAME.size)
    return table, np.frombuffer(payload, "<f4", 6 * rows, _FRAME.size + table.nbytes).reshape(-1, 6)


def _is_frame(payload: bytes, rig: Rig) -> bool:
    """Whether a payload's counts, indices and poses are in range. The kernels check no bounds."""
    try:
        table, points = _arrays(payload)
    except (ValueError, struct.error):
        return False
    is_known = (table["camera"] >= 0) & (table["camera"] < len(rig.cameras)) & (table["board"] >= 0)
    are_counted = (table["points"] >= 0).all() and table["points"].sum() == len(points)
    are_poses = (np.abs(table["camera_from_board"]) < MAX_VALUE).all()
    return bool(is_known.all() and are_counted and are_poses)


def _parse(payload: bytes) -> tuple[int, Sightings, DetectionStats]:
    stamp, count, _, *stats = _FRAME.unpack_from(payload)
    table, points = _arrays(payload)
    keys = np.column_stack([np.zeros(count, int), table["camera"], table["board"]])
    counts, markers = table["points"].astype(int), table["markers"].astype(int)
    sightings = Sightings.unfitted(points[:, :4], counts, markers, keys)
    stored = table["camera_from_board"][:, None]
    sightings.camera_from_board[:, :, :3] = np.where(np.abs(stored) < _TINY, 0, stored)
    sightings = replace(sightings, normals=points[:, 4:], noise=table["noise"], scatter=table["scatter"])
    return stamp, sightings, DetectionStats(*stats)
