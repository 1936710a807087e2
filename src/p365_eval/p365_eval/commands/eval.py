"""`p365 eval`: score estimates against a reference."""

import json
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import SCORE
from p365_core.runtime.terminal import parse_size
from p365_core.runtime.warnings import warn
from p365_eval.inputs.options import ALIGNMENTS, PROTOCOLS


def evaluate(
    reference: Annotated[
        str,
        typer.Argument(help="A trajectory, a gt or Princeton365 folder, BAG[:TOPIC], or a folder of these."),
    ],
    estimates: Annotated[
        list[str], typer.Argument(metavar="ESTIMATE...", help="One or more, of the same kinds.")
    ],
    protocol: Annotated[str, typer.Option(metavar="NAME", help=f"{', '.join(PROTOCOLS)}.")] = "default",
    align: Annotated[
        str | None,
        typer.Option(metavar="|".join(ALIGNMENTS), help="Instead of the protocol's own alignment."),
    ] = None,
    camera: Annotated[
        str | None,
        typer.Option(
            "--camera",
            metavar="CAMERA",
            help="The camera that flow is seen in: a calibration, or BAG[:TOPIC].",
        ),
    ] = None,
    image_size: Annotated[
        str | None,
        typer.Option(metavar="WxH", help="Its image size, if the calibration states none or another."),
    ] = None,
    depth: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="Depth images, BAG[:TOPIC], a stereo pair LEFT,RIGHT, or a distance."
        ),
    ] = None,
    depth_unit: Annotated[
        str | None, typer.Option(metavar="m|mm", help="The unit of depth, where it cannot be recognised.")
    ] = None,
    estimate_frame: Annotated[
        str | None,
        typer.Option(
            metavar="FRAME",
            help="The estimate's body in the reference's: \"x y z qx qy qz qw\", a file with those or a 4x4 "
            "matrix, a camera of the rig, or a tf frame.",
        ),
    ] = None,
    camera_frame: Annotated[
        str | None,
        typer.Option(
            metavar="FRAME",
            help="The camera's optical frame, if not the estimate's body: as above, or the word reference.",
        ),
    ] = None,
    time_offset: Annotated[
        str | None, typer.Option(metavar="SECONDS|auto", help="Add this to the estimate's stamps.")
    ] = None,
    rpe_delta: Annotated[
        str | None,
        typer.Option(metavar="SPAN,...", help="RPE over frames, metres or seconds: 1f, 0.5s or 10m,100m."),
    ] = None,
    align_first: Annotated[
        int | None, typer.Option(metavar="N", help="Fit the alignment to the first N pairs only.")
    ] = None,
    time_range: Annotated[
        str | None,
        typer.Option(metavar="START:END", help="Score only these seconds, from the reference's first pose."),
    ] = None,
    join_resets: Annotated[
        bool, typer.Option("--join-resets", help="After a reset, go on from the pose before it.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print score.json, and nothing else.")] = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="DIR", help="Write report.html, poses.csv and score.json here."
        ),
    ] = None,
) -> None:
    """Score trajectories against a reference: Flow AUC, coverage, ATE and RPE."""
    from p365_eval import evaluation
    from p365_eval.inputs.runs import is_collection
    from p365_eval.report import text

    scene: dict[str, Any] = {
        "camera": camera,
        "image_size": None if image_size is None else parse_size(image_size),
        "depth": depth,
        "depth_unit": depth_unit,
    }
    choices: dict[str, Any] = {
        "protocol": protocol,
        "align": align,
        "estimate_frame": estimate_frame,
        "camera_frame": camera_frame,
        "time_offset": 0.0 if time_offset is None else time_offset,
        "rpe_delta": rpe_delta,
        "align_first": align_first,
        "time_range": time_range,
        "join_resets": join_resets,
    }
    if len(estimates) > 1 or is_collection(reference):
        _compare(reference, estimates, scene, choices, as_json, output)
        return
    summary = evaluation.evaluate(reference, estimates[0], **scene, **choices, output=output).summary
    if as_json:
        for diagnosis in summary["diagnoses"]:
            warn("likely_mistake", diagnosis["message"])
        print(json.dumps(summary))
    else:
        print(text.describe(summary) + (f"\n\nReport: {output / 'report.html'}" if output else ""))


def _compare(
    reference: str,
    estimates: list[str],
    scene: dict[str, Any],
    choices: dict[str, Any],
    as_json: bool,
    output: Path | None,
) -> None:
    """Score several estimates or sequences, and print the table."""
    from p365_eval.evaluation import compare, parse_options
    from p365_eval.inputs.reference import Reference
    from p365_eval.inputs.runs import find_runs
    from p365_eval.live.journal import read_side
    from p365_eval.report import text

    options, runs = parse_options(**choices), find_runs(reference, estimates)
    inputs = [
        *runs.references.values(),
        *([*each.values()] for each in runs.estimates.values()),
        *scene.values(),
        *choices.values(),
    ]
    with ResultFolder(output, SCORE, inputs).staged() if output else nullcontext() as folder:
        comparison = compare(
            runs, lambda source: Reference(read_side(source, "reference"), **scene), options, folder
        )
    for result in comparison["results"]:
        for diagnosis in result.get("diagnoses", ()):
            warn("likely_mistake", f"{result['method']}, {result['sequence']}: {diagnosis['message']}")
    print(json.dumps(comparison) if as_json else text.markdown(comparison).rstrip())
