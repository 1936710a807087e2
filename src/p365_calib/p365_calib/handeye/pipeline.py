"""`p365 calibrate handeye`, from two trajectory files to a summary, a reference trajectory and a report."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from p365_calib.clocks.report import clock_fields, clock_headlines, motion_blocks
from p365_calib.handeye.solve import (
    ROTATION_ADVICE,
    HandEyeSolution,
    HandEyeState,
    calibrate,
    estimate_scale,
    pose_stream,
    residual_lengths,
)
from p365_core.formats.calibration.files import pose_as_dict
from p365_core.formats.documents.io import write_document
from p365_core.formats.text.files import AnyPath
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.optim.least_squares import largest_sigma
from p365_core.report import blocks
from p365_core.report.blocks import Html, number, write_page
from p365_core.report.plots import Panel, Series, timeline
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import reserve
from p365_core.runtime.output_kinds import HANDEYE
from p365_core.runtime.warnings import recorded, warn, warning_fields
from p365_core.sync.clock import check_offset


def calibrate_handeye(
    hand: AnyPath, eye: AnyPath, offset: float | None = None, output: Path | None = None
) -> dict[str, Any]:
    """Run `p365 calibrate handeye`, and return the content of handeye.json."""
    check_offset(offset)
    with reserve(output, HANDEYE, [hand, eye]) as destination:
        with recorded() as notices:
            hand_track, eye_track = _read(hand), _read(eye)
            if offset is None:
                offset = _implied_offset(hand_track, eye_track)
            solution = calibrate(hand_track.trajectory, eye_track.trajectory, offset)
        summary = {"format": 1, **_figures(solution), "hand": str(hand), "eye": str(eye)}
        summary |= warning_fields(notices)
        if destination:
            reference = _reference(hand_track.trajectory, eye_track.trajectory, solution.state)
            with destination.staged() as folder:
                write_document(folder / HANDEYE.main_file, summary)
                write_tum(folder / "reference.txt", reference, _transform_name(eye_track))
                _write_report(folder / "report.html", summary, solution)
    return summary


def _read(source: AnyPath) -> Track:
    track = read_trajectory(source)
    if not track.has_orientation:
        raise InputError.at(source, "this trajectory has no orientations", "Add qx, qy, qz and qw.")
    if len(track.trajectory) < 2:
        raise UnsolvableError(f"{source} has fewer than two poses. {ROTATION_ADVICE}")
    return track


def _implied_offset(hand: Track, eye: Track) -> float | None:
    """0 for poses that are only numbered, as a robot's stops are, and None if there is a clock to find."""
    if hand.timed and eye.timed:
        return None
    if hand.timed or eye.timed:
        cause = "its stamps only count poses, and the other's are times"
        fix = "Give both their times in seconds, or number both alike."
        raise InputError.at((eye if hand.timed else hand).source, cause, fix)
    message = "HAND and EYE have no times, so poses of the same number are paired. --offset shifts EYE's."
    warn("handeye_paired_by_number", message)
    return 0.0


def _figures(solution: HandEyeSolution) -> dict[str, Any]:
    """The summary's numbers. The offset and its sigma are those of the joint refinement."""
    state, (rotation, position) = solution.state, solution.median_residuals
    return clock_fields(solution.clock_fit) | {
        "offset": state.clock.offset_seconds,
        "offset_sigma": largest_sigma(solution.covariance[12:, 12:]) if solution.clock_fit else None,
        "hand_from_eye": pose_as_dict(state.hand_from_eye),
        "sigma_position": solution.position_sigma,
        "sigma_rotation_deg": math.degrees(largest_sigma(solution.covariance[:3, :3])),
        "base_from_target": pose_as_dict(state.base_from_target),
        "pairs": len(solution.residuals),
        "residual_position_median": position,
        "residual_rotation_median_deg": math.degrees(rotation),
        "scale": estimate_scale(solution),
    }


def _reference(hand: Trajectory, eye: Trajectory, state: HandEyeState) -> Trajectory:
    """`target_from_eye` as the hand measured it, at the eye's stamps."""
    stream, stamps = pose_stream(hand), state.clock.to_reference(eye.stamps)
    covered = stream.covers(stamps)
    base_from_eye = stream.cubic_at(stamps[covered]) @ state.hand_from_eye
    return Trajectory(eye.stamps[covered], poses.invert(state.base_from_target) @ base_from_eye)


def _transform_name(eye: Track) -> str:
    """The frames as EYE's own file names them, so that `p365 eval` takes both files for one body."""
    names = [re.fullmatch(r"p365_(\w+)", frame or "") for frame in (eye.world_frame, eye.body_frame)]
    return f"{names[0][1]}_from_{names[1][1]}" if names[0] and names[1] else "target_from_eye"


def _write_report(path: Path, summary: dict[str, Any], solution: HandEyeSolution) -> None:
    content = [
        blocks.warnings(summary["warnings"]),
        _headlines(summary),
        _transform_table(summary),
        _residual_chart(solution),
        *(motion_blocks(solution.clock_fit, ("HAND", "EYE")) if solution.clock_fit else []),
    ]
    write_page(path, "Hand-eye calibration", f"HAND: {summary['hand']}, EYE: {summary['eye']}", content)


def _headlines(summary: dict[str, Any]) -> Html:
    angle = number(summary["residual_rotation_median_deg"], "°")
    angle_sigma = number(summary["sigma_rotation_deg"], "°", 2)
    figures = [
        ("Residual", number(1000 * summary["residual_position_median"], "mm"), f"and {angle}, in the median"),
        (
            "Uncertainty",
            number(1000 * summary["sigma_position"], "mm", 2),
            f"and {angle_sigma}, of hand_from_eye",
        ),
        ("Scale", number(summary["scale"], digits=4), "HAND's travel over EYE's"),
    ]
    return blocks.headlines([*figures, *clock_headlines(summary, "EYE")])


def _transform_table(summary: dict[str, Any]) -> Html:
    rows = [
        [name, *(f"{value:.5f}" for value in summary[name]["position"] + summary[name]["orientation"])]
        for name in ("hand_from_eye", "base_from_target")
    ]
    header = ["Transform", "x (m)", "y (m)", "z (m)", "qx", "qy", "qz", "qw"]
    return blocks.section("Transforms", blocks.table(header, rows, text_columns=[0]))


def _residual_chart(solution: HandEyeSolution) -> Html:
    seconds, (angles, distances) = solution.pairs.seconds, residual_lengths(solution.residuals).T
    panels = [
        Panel("Position", "mm", [Series(seconds, 1000 * distances)]),
        Panel("Rotation", "deg", [Series(seconds, np.degrees(angles))]),
    ]
    chart = timeline(seconds, "Seconds into EYE", panels)
    caption = "It holds the errors of both, so it bounds those of either."
    return blocks.section("Residuals", blocks.figure("EYE against HAND", chart, caption))
