"""The chunks of a long recording, which are tracked in parallel, kept on the disk, and joined."""

import json
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from p365_core.formats.numpy_files import read_cached_npz
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.warnings import Notice, warning_fields
from p365_core.sensors.rig import Camera
from p365_gt.frontend.tracker import subsample_snapshots
from p365_gt.observations.appearance import Appearance
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sequence import SightingSequence, Snapshot
from p365_gt.observations.sightings import Sightings, concatenate

# A chunk's first frame, and the frame after its last or None for the end of the recording.
Span = tuple[int, int | None]

_STATS_KEYS = "misread", "judged", "agreeing", "aligned", "swell"  # the file's names for `DetectionStats`
_APPEARANCE_ARRAYS = "frames", "cameras", "has_board", "figures"


@dataclass(frozen=True, eq=False)
class Chunk:
    """The sightings of a span, with frames counted from 0. `stamp_before` is that of the preceding frame."""

    sequence: SightingSequence
    stamp_before: int | None
    notices: list[Notice]


def split_into_spans(length: int | None, max_frames: int) -> list[Span]:
    """Split a recording into equal spans. The last is open, since a declared `length` may be wrong."""
    count = -(-length // max_frames) if length and max_frames else 1
    starts = [(length or 0) * index // count for index in range(count)]
    return list(zip(starts, [*starts[1:], None], strict=True))


def write_chunk(path: Path, chunk: Chunk) -> None:
    """Save a chunk as an .npz file of plain arrays, with what is no array as JSON under `about`."""
    sequence = chunk.sequence
    about = {
        "format": 1,
        "before": chunk.stamp_before,
        **warning_fields(chunk.notices),
        "timed": sequence.timed,
        "tally": dict(zip(_STATS_KEYS, astuple(sequence.stats), strict=True)),
        "snapshots": [(snapshot.frame, snapshot.camera) for snapshot in sequence.snapshots],
        "thumbnails": list(sequence.appearance.thumbnails),
    }
    arrays = {column.name: getattr(sequence.sightings, column.name) for column in fields(Sightings)}
    arrays |= {f"snapshot{index}": snapshot.image for index, snapshot in enumerate(sequence.snapshots)}
    arrays |= {f"appearance_{name}": getattr(sequence.appearance, name) for name in _APPEARANCE_ARRAYS}
    for frame, jpeg in sequence.appearance.thumbnails.items():
        arrays[f"thumbnail{frame}"] = np.frombuffer(jpeg, np.uint8)
    with whole_file(path) as file:
        np.savez(
            file,
            about=json.dumps(about, default=lambda value: value.item()),
            stamps=sequence.stamps,
            **arrays,
        )


def read_chunk(path: Path, cameras: tuple[Camera, ...]) -> Chunk | None:
    """Load a chunk, or return None if the file is missing or damaged."""
    if (file := read_cached_npz(path)) is None:
        return None
    try:
        about, stamps = json.loads(file["about"].item()), file["stamps"]
        sightings = Sightings(**{column.name: file[column.name] for column in fields(Sightings)})
        snapshots = tuple(
            Snapshot(frame, camera, file[f"snapshot{index}"])
            for index, (frame, camera) in enumerate(about["snapshots"])
        )
        sequence = SightingSequence(
            cameras,
            stamps,
            len(stamps),
            sightings,
            about["timed"],
            stats=DetectionStats(*(about["tally"][key] for key in _STATS_KEYS)),
        )
        if "thumbnails" in about:  # p365 0.1 did not measure the images
            thumbnails = {frame: file[f"thumbnail{frame}"].tobytes() for frame in about["thumbnails"]}
            measured = {name: file[f"appearance_{name}"] for name in _APPEARANCE_ARRAYS}
            sequence = replace(sequence, appearance=Appearance(**measured, thumbnails=thumbnails))
        if "warning_codes" in about:
            notices = list(map(Notice, about["warning_codes"], about["warnings"]))
        else:  # p365 0.1 had no codes
            notices = [Notice("batch_chunk_warning", message) for message in about["warnings"]]
        return Chunk(replace(sequence, snapshots=snapshots), about["before"], notices)
    except (ValueError, LookupError, TypeError):
        return None


def join_chunks(chunks: Sequence[Chunk]) -> SightingSequence | None:
    """Concatenate chunks. None unless each begins where the last ended, which a damaged video can upset."""
    chunks = [chunk for chunk in chunks if len(chunk.sequence.stamps)]
    ends = [None, *(int(chunk.sequence.stamps[-1]) for chunk in chunks)]
    if not chunks or any(chunk.stamp_before != end for chunk, end in zip(chunks, ends, strict=False)):
        return None
    parts = [chunk.sequence for chunk in chunks]
    if any(second.stamps[0] <= first.stamps[-1] for first, second in pairwise(parts)):
        return None
    starts = np.cumsum([0, *(sequence.frame_count for sequence in parts)]).tolist()
    with_starts = list(zip(parts, starts, strict=False))
    snapshots = [
        replace(each, frame=each.frame + start) for part, start in with_starts for each in part.snapshots
    ]
    sightings = [replace(part.sightings, frames=part.sightings.frames + start) for part, start in with_starts]
    return replace(
        parts[0],
        stamps=np.concatenate([sequence.stamps for sequence in parts]),
        frame_count=starts[-1],
        sightings=concatenate(sightings),
        stats=sum((sequence.stats for sequence in parts), DetectionStats()),
        snapshots=subsample_snapshots(snapshots),
        appearance=Appearance.joined([(part.appearance, start) for part, start in with_starts]),
    )
