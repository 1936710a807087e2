"""Whether a finished recording is a good take: its streams' timing, and where no board was usable."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from p365_capture.recordings.recording import open_streams
from p365_capture.recordings.timestamps import Gap, assess_timing
from p365_core.formats.bags.files import is_bag
from p365_core.formats.boards import load_boards
from p365_core.geometry.arrays import Bools, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress

MOST_DROPPED = 0.01  # of a stream's messages
LONGEST_GAP = 0.5  # seconds of drops in a row
LEAST_USABLE = 0.9  # of the frames
LONGEST_BLIND = 1.0  # seconds without a board

_SENSORS = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage", "sensor_msgs/msg/Imu")
_MOST_ABSENT = 2.0  # seconds by which a bag's stream may end before the others


@dataclass(frozen=True, eq=False)
class _Stream:
    """`ends_early` is by how many seconds, on the recorder's clock."""

    name: str
    stamps: Sequence[int]
    timed: bool = True
    ends_early: float = 0.0


def check_recording(
    path: Path, camera: str | None = None, boards: Path | None = None, use: Sequence[str] = ()
) -> dict[str, Any]:
    """What `p365 check --json` prints. Times are seconds after each stream's first stamp."""
    board_set = None if boards is None else load_boards(boards)
    with _warnings() as problems:
        streams = _bag_streams(path) if path.exists() and is_bag(path) else _image_streams(path)
    reports = [_report(stream) for stream in streams]
    for stream, report in zip(streams, reports, strict=True):
        problems += [f"{stream.name}: {fault}." for fault in _stream_faults(stream, report)]
    seen = None
    if board_set is not None:
        from p365_gt.frontend.reading import read_sequence

        try:
            take = read_sequence(path, camera, board_set, use)
        except InputError as error:
            if not problems:
                raise
            problems.append(f"The boards were not checked. {error}")
        else:
            usable = np.isin(np.arange(len(take.stamps)), take.sightings.frames)
            seen = board_report(take.stamps, usable, take.timed)
            problems += _board_faults(seen)
    summary = {"format": 1, "recording": str(path), "good": not problems, "problems": problems}
    return summary | {"streams": reports, "boards": seen}


@contextmanager
def _warnings() -> Iterator[list[str]]:
    """What a reader warns of, such as a file that was cut short, is a fault of the take."""
    texts: list[str] = []

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            texts.append(record.getMessage())

    logging.getLogger().addHandler(keeper := Keeper(logging.WARNING))
    try:
        yield texts
    finally:
        logging.getLogger().removeHandler(keeper)


def _image_streams(path: Path) -> list[_Stream]:
    """Everything is decoded, since damage shows no other way."""
    streams = []
    for stream in open_streams(path):
        name = stream.name or path.name
        stamps = [stamp for stamp, _ in progress(stream.decode(False), f"Reading {name}", stream.length)]
        streams.append(_Stream(name, stamps, stream.timed))
    return streams


def _bag_streams(path: Path) -> list[_Stream]:
    from p365_core.formats.bags.reader import Bag, header_stamp

    bag = Bag(path)
    stamps: dict[str, list[int]] = {t.name: [] for t in bag.topics.values() if t.type in _SENSORS}
    if not stamps:
        raise InputError.at(path, "this bag has no image or IMU topic", "Give a camera's recording.")
    last, total = {}, sum(bag.topics[topic].count for topic in stamps)
    for message in progress(bag.messages(stamps), f"Reading {path.name}", total):
        stamps[message.topic].append(header_stamp(message.decode()))
        last[message.topic] = message.received
    end = max(last.values(), default=0)
    for topic, own in stamps.items():
        if zeros := own.count(0):
            logging.getLogger(__name__).warning(
                "%s: %d of %d header stamps are zero.", topic, zeros, len(own)
            )
    return [_Stream(t, stamps[t], True, (end - last.get(t, end)) / SECOND) for t in sorted(stamps)]


def _report(stream: _Stream) -> dict[str, Any]:
    timed = stream.timed and len(stream.stamps) > 0
    health = assess_timing(stream.stamps if timed else [])

    def span(gap: Gap) -> dict[str, Any]:
        return {
            "start": (gap.start - stream.stamps[0]) / SECOND,
            "stop": (gap.stop - stream.stamps[0]) / SECOND,
        }

    return {
        "name": stream.name,
        "messages": len(stream.stamps),
        "first_stamp": format_seconds(stream.stamps[0]) if timed else None,
        "rate": health.rate or None,
        "nominal_rate": health.nominal_rate or None,
        "jitter": health.jitter if health.rate else None,
        "dropped": health.dropped,
        "drops": [span(gap) | {"lost": gap.lost} for gap in health.drops],
        "clock_jumps": [span(gap) for gap in health.jumps],
    }


def _stream_faults(stream: _Stream, report: dict[str, Any]) -> Iterator[str]:
    count, dropped = report["messages"], report["dropped"]
    if not count:
        yield "it is empty"
    elif stream.timed and count > 1 and len(set(stream.stamps)) == 1:
        yield "its clock stands still"
    if dropped > MOST_DROPPED * (count + dropped):
        yield f"{dropped} of {count + dropped} messages were dropped"
    elif (longest := _longest(report["drops"])) and _length(longest) > LONGEST_GAP:
        yield f"nothing came {_when(longest)}"
    if jumps := report["clock_jumps"]:
        what = "the clock jumps back" if _length(jumps[0]) < 0 else "the clock jumps, or the stream stalls,"
        yield f"{what} {_when(jumps[0])}" + (f", and {len(jumps) - 1} more times" if jumps[1:] else "")
    if stream.ends_early > max(_MOST_ABSENT, 3 / (report["rate"] or np.inf)):
        yield f"it ends {stream.ends_early:.1f} s before the other streams"


def board_report(stamps: Ints, usable: Bools, timed: bool = True) -> dict[str, Any]:
    """Each blind span runs from its first frame to its last, counted from 0."""
    edges = np.flatnonzero(np.diff(usable, prepend=True, append=True))
    seconds = ((stamps - stamps[:1]) / SECOND).tolist() if timed else [None] * len(stamps)
    spans = [
        {"first_frame": first, "last_frame": end - 1, "start": seconds[first], "stop": seconds[end - 1]}
        for first, end in edges.reshape(-1, 2).tolist()
    ]
    return {"frames": len(usable), "usable": int(usable.sum()), "blind_spans": spans}


def _board_faults(report: dict[str, Any]) -> Iterator[str]:
    if not report["usable"]:
        yield "No board was usable in any frame. Check the boards file and the calibration."
    elif report["usable"] < LEAST_USABLE * report["frames"]:
        yield f"A board was usable in only {report['usable']} of {report['frames']} frames."
    elif (longest := _longest(report["blind_spans"])) and _length(longest) > LONGEST_BLIND:
        yield f"No board was usable {_when(longest)}."


def _length(span: dict[str, Any]) -> float:
    return 0.0 if span["start"] is None else float(span["stop"] - span["start"])


def _longest(spans: list[dict[str, Any]]) -> dict[str, Any] | None:
    return max(spans, key=_length, default=None)


def _when(span: dict[str, Any]) -> str:
    return f"from {span['start']:.2f} s to {span['stop']:.2f} s"
