"""`p365 eval`: score estimates against a reference."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from p365_core.runtime.errors import InputError
from p365_core.runtime.output import reserve
from p365_core.runtime.output_kinds import SCORE
from p365_core.runtime.terminal import parse_size
from p365_core.runtime.warnings import warn
from p365_eval.inputs.options import ALIGNMENTS, FIGURES, PROTOCOLS, FigureOptions, parse_systems


def evaluate(
    reference: Annotated[
        str,
        typer.Argument(help="A trajectory, a gt or Princeton365 folder, BAG[:TOPIC], or a folder of these."),
    ],
    estimates: Annotated[
        list[str],
        typer.Argument(
            metavar="ESTIMATE...",
            help="One or more of the same kinds, or folders of runs: METHOD/SEQUENCE/*.txt.",
        ),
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
    system: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME:KEY=VALUE,...",
            help="One method's own options, as in vio:align=yaw,time-offset=auto.",
        ),
    ] = None,
    runs: Annotated[
        int | None, typer.Option(metavar="N", help="The runs expected of a method on a sequence. Fewer fail.")
    ] = None,
    min_coverage: Annotated[
        float | None,
        typer.Option(
            metavar="PERCENT", help="A compared run with less is marked, and never wins. Default 80."
        ),
    ] = None,
    figures: Annotated[
        str | None, typer.Option(metavar="NAME,...", help=f"Also write these: {', '.join(FIGURES)}, or all.")
    ] = None,
    figure_format: Annotated[str, typer.Option(metavar="pdf,svg,png", help="Their formats.")] = "pdf",
    up: Annotated[
        str | None,
        typer.Option(metavar="AXIS", help="The reference's upward axis in plans, such as z or -y."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print score.json, and nothing else.")] = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="DIR", help="Write report.html, score.json, tables and figures here."
        ),
    ] = None,
) -> None:
    """Score trajectories against a reference: Flow AUC, coverage, ATE and RPE."""
    from p365_eval.inputs.runs import holds_runs, is_collection

    drawing = FigureOptions.parse(figures, figure_format, up)
    if drawing.names and output is None:
        raise InputError.at("--figures", "there is no folder to write them to", "Give -o DIR.")
    options: dict[str, Any] = {
        "camera": camera,
        "image_size": None if image_size is None else parse_size(image_size),
        "depth": depth,
        "depth_unit": depth_unit,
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
    is_several = len(estimates) > 1 or is_collection(reference) or holds_runs(estimates[0])
    if not (is_several or system or runs is not None or min_coverage is not None):
        _score(reference, estimates[0], options, drawing, as_json, output)
        return
    from p365_eval.comparison.runner import plan_comparison, run_comparison

    plan = plan_comparison(reference, estimates, parse_systems(system or ()), runs, min_coverage, options)
    comparison = run_comparison(plan, output, drawing)
    for result in comparison.summary["results"]:
        for diagnosis in result.get("diagnoses", ()):
            warn("likely_mistake", f"{result['method']}, {result['sequence']}: {diagnosis['message']}")
    print(json.dumps(comparison.summary) if as_json else comparison)


def _score(
    reference: str,
    estimate: str,
    options: dict[str, Any],
    drawing: FigureOptions,
    as_json: bool,
    output: Path | None,
) -> None:
    """Score one estimate, write its files and figures, and print the result."""
    from p365_eval import evaluation
    from p365_eval.report import text

    with reserve(output, SCORE, [reference, estimate, *options.values()]) as destination:
        score = evaluation.evaluate(reference, estimate, **options)
        if destination:
            from p365_eval.comparison.outputs import files_in, write_figures
            from p365_eval.comparison.result import named

            with destination.staged() as folder:
                write_figures(folder, "", named(score), drawing)
                if drawing.names:
                    score.summary["files"] = files_in(folder)
                evaluation.write_score(folder, score, drawing.up)
    if as_json:
        for diagnosis in score.summary["diagnoses"]:
            warn("likely_mistake", diagnosis["message"])
        print(json.dumps(score.summary))
    else:
        print(text.describe(score.summary) + (f"\n\nReport: {output / 'report.html'}" if output else ""))
