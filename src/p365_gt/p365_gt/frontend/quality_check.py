"""`p365 check`: whether a recording is a good take, by its streams' timing and where boards are usable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from p365_capture.recordings.imu import IMU_TYPE
from p365_capture.recordings.recording import open_streams
from p365_capture.recordings.timestamps import Gap, assess_timing
from p365_core.formats.bags.files import is_bag
from p365_core.formats.boards import load_boards
from p365_core.geometry.arrays import Bools, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.terminal import progress
from p365_core.runtime.warnings import recorded, warn
from p365_core.sync.bunches import spread_bunches
from p365_core.targets.board import BoardSet
from p365_gt.frontend.settings import FRONTEND

_SENSOR_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage", IMU_TYPE)

Span = dict[str, Any]  # has `start` and `stop` in seconds, or None for untimed images


@dataclass(frozen=True, eq=False)
class _StreamStamps:
    """One stream's timestamps, and the seconds by which it ends before the others on the recorder's clock."""

    name: str
    stamps: Sequence[int]
    timed: bool = True
    ends_early: float = 0.0


def check_recording(
    path: Path, camera: str | None = None, boards: Path | None = None, use: Sequence[str] = ()
) -> dict[str, Any]:
    """Return what `p365 check --json` prints. Times are seconds after each stream's first timestamp."""
    board_set = None if boards is None else load_boards(boards)
    with recorded(every_thread=True) as notices:
        streams = _bag_streams(path) if path.exists() and is_bag(path) else _image_streams(path)
    # What a reader warns of, such as a file that was cut short, is a fault of the take.
    problems = [notice.message for notice in notices]
    reports = [_stream_report(stream) for stream in streams]
    for stream, report in zip(streams, reports, strict=True):
        problems += [f"{stream.name}: {fault}." for fault in _stream_faults(stream, report)]
    coverage = None
    if board_set is not None:
        try:
            coverage, faults = _check_boards(path, camera, board_set, use)
        except InputError as error:
            if not problems:
                raise
            faults = [f"The boards were not checked. {error}"]
        problems += faults
    summary = {"format": 1, "recording": str(path), "good": not problems, "problems": problems}
    return summary | {"streams": reports, "boards": coverage}


def _check_boards(
    path: Path, camera: str | None, boards: BoardSet, use: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    """The report of where boards are usable, and its faults."""
    from p365_gt.frontend.identification.board_mistakes import check_usable, with_boards_as_printed
    from p365_gt.frontend.identification.gap_causes import gap_causes
    from p365_gt.frontend.reading import read_sequence

    coverage: dict[str, Any] = {}

    def track(printed: BoardSet) -> None:
        sequence = read_sequence(path, camera, printed, use)
        usable = np.isin(np.arange(len(sequence.stamps)), sequence.sightings.frames)
        coverage.update(_board_report(sequence.stamps, usable, sequence.timed))
        _add_causes(coverage, gap_causes(sequence, printed))
        check_usable(sequence, printed)

    try:
        with_boards_as_printed(track, boards, path, use)
    except UnsolvableError as error:
        return coverage, [str(error)]
    return coverage, list(_board_faults(coverage))


def _image_streams(path: Path) -> list[_StreamStamps]:
    """Decode every image, since damage shows in no other way."""
    streams = []
    for stream in open_streams(path):
        name = stream.name or path.name
        stamps = [stamp for stamp, _ in progress(stream.decode(False), f"Reading {name}", stream.length)]
        streams.append(_StreamStamps(name, stamps, stream.timed))
    return streams


def _bag_streams(path: Path) -> list[_StreamStamps]:
    """Read the header timestamps of every image and IMU topic."""
    from p365_core.formats.bags.reader import Bag, header_stamp

    bag = Bag(path)
    stamps: dict[str, list[int]] = {t.name: [] for t in bag.topics.values() if t.type in _SENSOR_TYPES}
    if not stamps:
        raise InputError.at(path, "this bag has no image or IMU topic", "Give a camera's recording.")
    last, total = {}, sum(bag.topics[topic].count for topic in stamps)
    for message in progress(bag.messages(stamps), f"Reading {path.name}", total):
        stamps[message.topic].append(header_stamp(message.decode()))
        last[message.topic] = message.received
    end = max(last.values(), default=0)
    streams = []
    for topic, own in stamps.items():
        if zeros := own.count(0):
            warn("zero_stamps", f"{topic}: {zeros} of {len(own)} header stamps are zero.")
        if bag.topics[topic].type == IMU_TYPE:
            own = spread_bunches(np.array(own, np.int64)).tolist()
        streams.append(_StreamStamps(topic, own, ends_early=(end - last.get(topic, end)) / SECOND))
    return sorted(streams, key=lambda stream: stream.name)


def _stream_report(stream: _StreamStamps) -> dict[str, Any]:
    timed = stream.timed and len(stream.stamps) > 0
    timing = assess_timing(stream.stamps if timed else [])

    def span(gap: Gap) -> Span:
        first = stream.stamps[0]
        return {"start": (gap.start - first) / SECOND, "stop": (gap.stop - first) / SECOND}

    return {
        "name": stream.name,
        "messages": len(stream.stamps),
        "first_stamp": format_seconds(stream.stamps[0]) if timed else None,
        "rate": timing.rate or None,
        "nominal_rate": timing.nominal_rate or None,
        "jitter": timing.jitter if timing.rate else None,
        "dropped": timing.dropped,
        "drops": [span(gap) | {"lost": gap.lost} for gap in timing.drops],
        "clock_jumps": [span(gap) for gap in timing.jumps],
    }


def _stream_faults(stream: _StreamStamps, report: dict[str, Any]) -> Iterator[str]:
    count, dropped = report["messages"], report["dropped"]
    if not count:
        yield "it is empty"
    elif stream.timed and count > 1 and len(set(stream.stamps)) == 1:
        yield "its clock stands still"
    if dropped > FRONTEND.max_dropped_share * (count + dropped):
        yield f"{dropped} of {count + dropped} messages were dropped"
    elif (longest := _longest(report["drops"])) and _duration(longest) > FRONTEND.max_drop_s:
        yield f"nothing came {_when(longest)}"
    if jumps := report["clock_jumps"]:
        what = "the clock jumps back" if _duration(jumps[0]) < 0 else "the clock jumps, or the stream stalls,"
        yield f"{what} {_when(jumps[0])}" + (f", and {len(jumps) - 1} more times" if jumps[1:] else "")
    if stream.ends_early > max(FRONTEND.max_early_end_s, 3 / (report["rate"] or np.inf)):
        yield f"it ends {stream.ends_early:.1f} s before the other streams"


def _board_report(stamps: Ints, usable: Bools, timed: bool = True) -> dict[str, Any]:
    """Count the frames with a usable board, and list the runs without one. Frames count from 0."""
    edges = np.flatnonzero(np.diff(usable, prepend=True, append=True))
    seconds = ((stamps - stamps[:1]) / SECOND).tolist() if timed else [None] * len(stamps)
    spans = [
        {"first_frame": first, "last_frame": end - 1, "start": seconds[first], "stop": seconds[end - 1]}
        for first, end in edges.reshape(-1, 2).tolist()
    ]
    return {"frames": len(usable), "usable": int(usable.sum()), "blind_spans": spans}


def _add_causes(report: dict[str, Any], causes: Ints) -> None:
    """Give each blind span its most frequent cause, and the report each cause's count and advice."""
    from p365_gt.frontend.identification.gap_causes import DIAGNOSES, count_causes

    for span in report["blind_spans"]:
        counts = count_causes(causes[span["first_frame"] : span["last_frame"] + 1])
        span["cause"] = next((cause.name.lower() for cause in counts), None)
    report["causes"] = {
        cause.name.lower(): {"frames": count, "advice": f"{DIAGNOSES[cause].text}."}
        for cause, count in count_causes(causes).items()
    }


def _board_faults(report: dict[str, Any]) -> Iterator[str]:
    if report["usable"] < FRONTEND.min_usable_share * report["frames"]:
        yield f"A board was usable in only {report['usable']} of {report['frames']} frames."
    elif (longest := _longest(report["blind_spans"])) and _duration(longest) > FRONTEND.max_blind_s:
        yield f"No board was usable {_when(longest)}."


def _duration(span: Span) -> float:
    return 0.0 if span["start"] is None else float(span["stop"] - span["start"])


def _longest(spans: list[Span]) -> Span | None:
    return max(spans, key=_duration, default=None)


def _when(span: Span) -> str:
    return f"from {span['start']:.2f} s to {span['stop']:.2f} s"
