"""`p365 simulate`: a simulated recording with its exact ground truth."""

from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import parse_size


def simulate(
    context: Context,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    camera: Annotated[
        str, Option(help="equirect, pinhole, dual-fisheye, insta360 (an .insv), or a calibration.")
    ] = "equirect",
    size: Annotated[str | None, Option(metavar="WxH", help="The size of each camera's image.")] = None,
    duration: Annotated[float, Option(metavar="SECONDS", help="The length of the walk.")] = 2.0,
    fps: Annotated[float, Option(help="Frames per second.")] = 60.0,
    boards: Annotated[
        Path | None, Option(metavar="BOARDS.yaml", help="The boards; by default the standard grids.")
    ] = None,
    count: Annotated[int | None, Option(help="How many boards to lay out; by default up to 12.")] = None,
    exposure: Annotated[str, Option(metavar="SECONDS", help="Such as 0.004 or 1/120.")] = "1/500",
    readout: Annotated[
        str | None, Option(metavar="SECONDS", help="A rolling shutter's time from top row to bottom row.")
    ] = None,
    noise: Annotated[
        float | None, Option(help="Grey levels at mid-grey (1.5), or pixels with --detections (0.2).")
    ] = None,
    crf: Annotated[int, Option(help="H.264 compression, from 1 (least) to 51.")] = 17,
    seed: Annotated[int, Option(help="Picks the room, the layout, the walk and the noise.")] = 0,
    detections: Annotated[bool, Option("--detections", help="Write marker corners, not a video.")] = False,
    imu: Annotated[bool, Option("--imu", help="Also write what an IMU on the rig measures.")] = False,
    flaws: Annotated[
        str,
        Option(
            metavar="LIST",
            help="random for a real take's, or any of lens, rig, readout, bend, scale, aspect, ink, growth, "
            "stitch and stabilise. A size may follow: random,bend=0.003.",
        ),
    ] = "",
    plan: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Film the boards and the route of p365 plan. It changes the defaults of --camera, "
            "--duration, --fps and --crf.",
        ),
    ] = None,
) -> None:
    """Simulate a walk among boards, with its exact truth."""
    from p365_capture.simulation import dataset

    chosen: dict[str, Any] = {"camera": camera, "duration": duration, "fps": fps, "crf": crf}
    if plan is not None:
        defaults = dataset.plan_defaults(plan)
        chosen |= {name: value for name, value in defaults.items() if _is_left_out(context, name)}
    options = dataset.SimulationOptions(
        **chosen,
        size=None if size is None else parse_size(size, "--size"),
        boards=boards,
        count=count,
        exposure=_parse_seconds(exposure, "--exposure"),
        readout=None if readout is None else _parse_seconds(readout, "--readout"),
        imu=imu,
        flaws=flaws,
        noise=noise,
        seed=seed,
        detections=detections,
        plan=plan,
    )
    recording = dataset.simulate(output, options)
    print(f"Wrote {len(options.stamps)} frames to {recording}, and their poses to {output / dataset.TRUTH}.")


def _is_left_out(context: Context, option: str) -> bool:
    source = context.get_parameter_source(option)
    return source is None or source.name == "DEFAULT"


def _parse_seconds(text: str, option: str) -> float:
    try:
        return float(Fraction(text) if "/" in text else text)
    except (ValueError, ArithmeticError):
        raise InputError.at(option, f"{text!r} is not a time", "Write seconds: 0.004 or 1/120.") from None
