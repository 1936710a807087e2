"""Finding a frame of a video without decoding those before it."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import av

_MP4 = "mov,"
_SEEKABLE = (_MP4, "matroska")  # their packets carry true presentation times
_REORDERING = 64  # packets; codecs allow 16


def can_seek(container: Any) -> bool:
    return bool(container.format.name.startswith(_SEEKABLE))


def presentation_time(container: Any, track: Any, index: int) -> int | None:
    """The `index`th of the track's presentation times, in its own ticks. None beyond its end."""
    passed = _jump_towards(container, track, index)
    times = sorted(packet.pts for packet in islice(_shown(container, track), index - passed + _REORDERING))
    return int(times[index - passed]) if index - passed < len(times) else None


def presentation_times(container: Any, track: Any) -> list[int]:
    """All of them, in order."""
    return sorted(packet.pts for packet in _shown(container, track))


def from_key_frame(packets: Iterator[Any]) -> Iterator[Any]:
    """After a seek: without the frames that are shown before the key frame, and depend on earlier ones."""
    key = None
    for packet in packets:
        if key is None and packet.is_keyframe:
            key = packet.pts
        if key is not None and (packet.pts is None or packet.pts >= key):
            yield packet


def _shown(container: Any, track: Any) -> Iterator[Any]:
    with suppress(av.FFmpegError):  # whoever decodes that far reports it
        for packet in container.demux(track):
            if packet.size and packet.pts is not None and not packet.is_discard:
                yield packet


def _jump_towards(container: Any, track: Any, index: int) -> int:
    """Seek to a key frame well before that frame, and return how many frames were passed.

    Only an MP4 lists every packet, and only newer versions of PyAV show the list.
    """
    entries: Any = getattr(track, "index_entries", ()) if container.format.name.startswith(_MP4) else ()
    if not 2 * _REORDERING < index < len(entries):
        return 0
    wanted = entries[index - _REORDERING].timestamp
    container.seek(wanted, stream=track)
    landed = next(_shown(container, track), None)
    for place in range(index - _REORDERING, 0, -1):
        if landed is not None and entries[place].pos == landed.pos:
            container.seek(wanted, stream=track)
            return sum(not entries[earlier].is_discard for earlier in range(place))
    container.seek(entries[0].timestamp, stream=track)
    return 0
