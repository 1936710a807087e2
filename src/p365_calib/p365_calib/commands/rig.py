"""`p365 calibrate rig`: where the cameras are."""

import json
import math
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from p365_core.runtime.errors import InputError

_OWN = "own"
_MAX_OFFSET_S = 4e9  # beyond it, stamps may not fit 64 bits of nanoseconds


def rig(
    recordings: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECORDING...",
            help="One for each device, filmed at once. The first camera is the rig's frame.",
        ),
    ],
    boards: Annotated[Path, typer.Option(metavar="BOARDS.yaml", help="What was printed.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    cameras: Annotated[
        list[str] | None,
        typer.Option(
            "--camera",
            metavar="CAMERA",
            help="Once for each recording, in order: a file, equirect, or own for what it carries.",
        ),
    ] = None,
    use: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[N:]NAME", help="A camera or topic to use of recording N, by default 1; repeatable."
        ),
    ] = None,
    offsets: Annotated[
        list[str] | None,
        typer.Option(
            "--offset",
            metavar="N:SECONDS",
            help="Roughly what to add to recording N's stamps to reach the first's clock.",
        ),
    ] = None,
    saved_map: Annotated[
        Path | None, typer.Option("--map", metavar="MAP.yaml", help="Keep these boards as they are.")
    ] = None,
    ruler: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Measured positions of cameras: camera,x,y,z[,sigma].")
    ] = None,
    hold: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PART",
            help="Keep lens, readout, growth, aspect, warp, ripple or all as given; repeatable.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print rig.json, and nothing else.")] = False,
) -> None:
    """Find each camera's fixed transform on a rig, and write one rig file."""
    from p365_calib.rig.calibrate import calibrate_rig
    from p365_calib.rig.inputs import RigRecording

    count, cameras = len(recordings), cameras or [_OWN] * len(recordings)
    if len(cameras) != count:
        fix = f"Give it once for each recording, in order, with {_OWN} for one that carries its calibration."
        raise InputError.at("--camera", f"there are {len(cameras)} of these, for {count} recordings", fix)
    names, guesses = _by_recording("--use", use, count), _by_recording("--offset", offsets, count)
    sources = [
        RigRecording(path, None if camera == _OWN else camera, names[index], _offset(guesses[index], index))
        for index, (path, camera) in enumerate(zip(recordings, cameras, strict=True))
    ]
    summary = calibrate_rig(
        sources, boards=boards, saved_map=saved_map, ruler=ruler, hold=hold or (), output=output
    ).summary
    print(json.dumps(summary) if as_json else _describe(summary, output))


def _by_recording(option: str, values: list[str] | None, count: int) -> list[list[str]]:
    """Sort an option's values of the form [N:]TEXT into one list for each recording."""
    texts: list[list[str]] = [[] for _ in range(count)]
    for value in values or ():
        parts = re.fullmatch(r"([0-9]{1,9}):(.*)", value)
        number, text = (int(parts[1]), parts[2]) if parts else (1, value)
        if not 1 <= number <= count:
            raise InputError.at(
                f"{option} {value}", "there is no such recording", f"Count from 1 to {count}."
            )
        texts[number - 1].append(text)
    return texts


def _offset(texts: list[str], index: int) -> float | None:
    """The seconds that --offset gives for the recording at `index`, if any."""
    if not texts:
        return None
    try:
        seconds = float(texts[0])
    except ValueError:
        seconds = math.nan
    if index == 0 or len(texts) > 1 or not abs(seconds) < _MAX_OFFSET_S:
        fix = "Write N:SECONDS, such as 2:-3.5, at most once for each recording after the first."
        raise InputError.at("--offset", f"{texts[-1]!r} is no offset for recording {index + 1}", fix)
    return seconds


def _describe(summary: dict[str, Any], output: Path) -> str:
    lines = []
    for name, camera in summary["cameras"].items():
        position = ", ".join(f"{1000 * value:.2f}" for value in camera["rig_from_camera"]["position"])
        if not camera["solved"]:
            lines.append(f"{name}: at ({position}) mm, as its calibration has it")
            continue
        lines += [f"{name}: at ({position}) mm", f"  Error        {camera['reprojection_rms_px']:.3f} px RMS"]
        if camera["sigma_position"]:
            millimetres, degrees = 1000 * camera["sigma_position"], camera["sigma_rotation_deg"]
            lines.append(f"  Uncertainty  {millimetres:.3f} mm, {degrees:.4f} deg")
        if sigma := camera["offset_sigma"]:
            lines.append(f"  Clock        {camera['offset']:+.5f} s +- {1000 * sigma:.3f} ms")
        if camera["readout_sigma"]:
            lines.append(
                f"  Readout      {1000 * camera['readout']:.2f} ms +- {1000 * camera['readout_sigma']:.2f} ms"
            )
        if camera["refined"]:
            lines.append(f"  Also solved  {', '.join(camera['refined']).replace('_', ' ')}")
    lines += [f"Calibration  {output / 'rig.yaml'}", f"Report       {output / 'report.html'}"]
    return "\n".join(lines)
