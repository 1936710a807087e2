"""`p365 check`: whether a recording is a good take."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from p365_capture.commands.options import CameraOption, UseOption
from p365_core.runtime.errors import InputError

_MAX_SPANS = 10  # spans of each kind; --json has all


def check(
    recording: Annotated[Path, typer.Argument(help="A video, a folder of images or a ROS bag.")],
    boards: Annotated[
        Path | None, typer.Option(metavar="BOARDS.yaml", help="Also find where no board is usable.")
    ] = None,
    camera: CameraOption = None,
    use: UseOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")] = False,
) -> None:
    """Check a recording for drops, clock jumps and spans without a board. A bad take exits with 1."""
    from p365_gt.frontend.quality_check import check_recording

    if boards is None and (camera or use):
        option = "--camera" if camera else "--use"
        raise InputError.at(option, "this serves only to find boards", "Add --boards, or leave it out.")
    report = check_recording(recording, camera, boards, use or ())
    print(json.dumps(report) if as_json else "\n".join(_describe(report)))
    if not report["good"]:
        raise typer.Exit(1)


def _describe(report: dict[str, Any]) -> Iterator[str]:
    width = max(len(name) for name in ["Stream", *(stream["name"] for stream in report["streams"])])
    yield f"{'Stream':<{width}}  Messages  Rate (Hz)  Jitter (ms)  Dropped  Clock jumps"
    for stream in report["streams"]:
        rate, jitter = (f"{stream['rate']:.2f}", f"{1000 * stream['jitter']:.2f}") if stream["rate"] else "--"
        counts = f"{stream['dropped']:>7}  {len(stream['clock_jumps']):>11}"
        yield f"{stream['name']:<{width}}  {stream['messages']:>8}  {rate:>9}  {jitter:>11}  {counts}"
        yield from _cut_short(
            [f"  {gap['lost']} dropped after {gap['start']:.3f} s" for gap in stream["drops"]]
        )
    if boards := report["boards"]:
        yield f"\nA board is usable in {boards['usable']} of {boards['frames']} frames."
        yield from _cut_short([_describe_blind_span(span) for span in boards["blind_spans"]])
        for cause in boards["causes"].values():
            yield f"In {cause['frames']} of {boards['frames']} frames {cause['advice']}"
    yield f"\n{_verdict(report)}"
    yield from (f"  {problem}" for problem in report["problems"])


def _verdict(report: dict[str, Any]) -> str:
    if not report["good"]:
        return "Bad take:"
    if report["boards"]:
        return "Good take."
    if any(stream["rate"] for stream in report["streams"]):
        return "Good take, as far as its timing goes: --boards checks the rest."
    return "The images can be read, and have no times to check: --boards checks the rest."


def _describe_blind_span(span: dict[str, Any]) -> str:
    seconds = "" if span["start"] is None else f" ({span['start']:.2f} s to {span['stop']:.2f} s)"
    cause = f": {span['cause'].replace('_', ' ')}" if span["cause"] else ""
    return f"  none in frames {span['first_frame']} to {span['last_frame']}{seconds}{cause}"


def _cut_short(lines: list[str]) -> list[str]:
    return (
        lines if len(lines) <= _MAX_SPANS else [*lines[:_MAX_SPANS], f"  and {len(lines) - _MAX_SPANS} more"]
    )
