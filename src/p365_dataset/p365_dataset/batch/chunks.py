"""A long recording's parts: tracked apart, kept on disk, and joined into one take."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from p365_core.formats.numpy_files import read_cached_npz
from p365_core.runtime.atomic import whole_file
from p365_core.sensors.rig import Camera
from p365_gt.frontend.tracker import subsample_snapshots
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sequence import SightingSequence, Snapshot
from p365_gt.observations.sightings import Sightings, concatenate

Span = tuple[int, int | None]


@dataclass(frozen=True, eq=False)
class Chunk:
    """The take's frames count from 0. `before` is the stamp of the frame that this chunk saw before."""

    take: SightingSequence
    before: int | None
    warnings: list[str]


def spans(length: int | None, most: int) -> list[Span]:
    """The first frame and the stop of equal chunks. The last runs to the end, whatever `length` declared."""
    count = -(-length // most) if length and most else 1
    starts = [(length or 0) * index // count for index in range(count)]
    return list(zip(starts, [*starts[1:], None], strict=True))


def write_chunk(path: Path, chunk: Chunk) -> None:
    take = chunk.take
    about = {
        "format": 1,
        "before": chunk.before,
        "warnings": chunk.warnings,
        "timed": take.timed,
        "tally": asdict(take.tally),
        "snapshots": [(snapshot.frame, snapshot.camera) for snapshot in take.snapshots],
    }
    arrays = {column.name: getattr(take.sightings, column.name) for column in fields(Sightings)}
    arrays |= {f"snapshot{index}": snapshot.image for index, snapshot in enumerate(take.snapshots)}
    with whole_file(path) as file:
        np.savez(
            file, about=json.dumps(about, default=lambda value: value.item()), stamps=take.stamps, **arrays
        )


def read_chunk(path: Path, cameras: tuple[Camera, ...]) -> Chunk | None:
    """None if the file is missing or damaged."""
    if (file := read_cached_npz(path)) is None:
        return None
    try:
        about, stamps = json.loads(file["about"].item()), file["stamps"]
        sightings = Sightings(**{column.name: file[column.name] for column in fields(Sightings)})
        snapshots = tuple(
            Snapshot(frame, camera, file[f"snapshot{index}"])
            for index, (frame, camera) in enumerate(about["snapshots"])
        )
        take = SightingSequence(
            cameras, stamps, len(stamps), sightings, about["timed"], tally=DetectionStats(**about["tally"])
        )
        return Chunk(replace(take, snapshots=snapshots), about["before"], about["warnings"])
    except (ValueError, LookupError, TypeError):
        return None


def join(chunks: Sequence[Chunk]) -> SightingSequence | None:
    """None unless each chunk begins just where the last one ended, which damage to a video can upset."""
    chunks = [chunk for chunk in chunks if len(chunk.take.stamps)]
    ends = [None, *(int(chunk.take.stamps[-1]) for chunk in chunks)]
    if not chunks or any(chunk.before != end for chunk, end in zip(chunks, ends, strict=False)):
        return None
    takes = [chunk.take for chunk in chunks]
    if any(second.stamps[0] <= first.stamps[-1] for first, second in pairwise(takes)):
        return None
    starts = np.cumsum([0, *(take.frame_count for take in takes)]).tolist()
    placed = list(zip(takes, starts, strict=False))
    snapshots = [replace(s, frame=s.frame + start) for take, start in placed for s in take.snapshots]
    return replace(
        takes[0],
        stamps=np.concatenate([take.stamps for take in takes]),
        frame_count=starts[-1],
        sightings=concatenate(
            [replace(t.sightings, frames=t.sightings.frames + start) for t, start in placed]
        ),
        tally=sum((take.tally for take in takes), DetectionStats()),
        snapshots=subsample_snapshots(snapshots),
    )
