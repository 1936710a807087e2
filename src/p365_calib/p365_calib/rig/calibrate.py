"""`p365 calibrate rig`: from recordings of boards to one rig file with all their cameras, and its report."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from p365_calib.footage import Footage, SolvedSequence
from p365_calib.results import RIG_FILE, CalibrationResult, make_summary, residual_figure, write_summary
from p365_calib.rig import SETTINGS
from p365_calib.rig.bundle import adjust_rig
from p365_calib.rig.estimates import CameraEstimate, camera_estimates
from p365_calib.rig.initialisation import (
    Timing,
    initial_attachment,
    initial_timing,
    overlap,
    simultaneous_groups,
)
from p365_calib.rig.inputs import (
    RigRecording,
    RulerMeasurement,
    combined_rig,
    open_recordings,
    pose_from_calibration,
    read_ruler,
)
from p365_core.formats.boards import load_boards
from p365_core.formats.calibration import write_rig
from p365_core.formats.calibration.files import pose_as_dict
from p365_core.formats.text.files import AnyPath
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.report import blocks
from p365_core.report.blocks import Html, number
from p365_core.runtime import output_kinds
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.output import reserve
from p365_core.runtime.warnings import recorded, warn
from p365_core.sensors.rig import Camera, Rig
from p365_core.targets.board import BoardSet
from p365_gt.frontend.identification.board_mistakes import with_boards_as_printed
from p365_gt.mapping.model.constraints import SiteConstraints, load_constraints
from p365_gt.mapping.model.residuals import residual_rms
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import concatenate
from p365_gt.pipeline.options import plain_settings

_POSE_HEADER = ("Camera", "x (mm)", "y (mm)", "z (mm)", "± (mm)", "Rotation vector (°)", "± (°)")
_FIT_HEADER = (
    "Camera",
    "Clock offset (s)",
    "± (ms)",
    "Drift (ppm)",
    "Sightings",
    "On the rig (px)",
    "Alone (px)",
    "Also solved",
)


def calibrate_rig(
    sources: Sequence[RigRecording],
    *,
    boards: AnyPath,
    saved_map: AnyPath | None = None,
    ruler: AnyPath | None = None,
    hold: Sequence[str] = (),
    output: AnyPath | None = None,
) -> CalibrationResult:
    """Find each camera's pose and clock offset, and refine its lens. The arguments are the command's options.

    Raises InputError for bad input, and UnsolvableError if a camera cannot be placed.
    """
    settings = plain_settings({"boards": boards, "saved_map": saved_map, "ruler": ruler, "hold": hold})
    settings["sources"] = [plain_settings(vars(source)) for source in sources]
    inputs = [boards, saved_map, ruler, [(source.recording, source.camera) for source in sources]]
    with reserve(output, output_kinds.RIG, inputs) as destination:
        with recorded(every_thread=True) as notices:
            board_set, footages = load_boards(boards), open_recordings(sources)
            constraints = load_constraints(board_set, saved_map, None, (), False, hold=hold)
            names = [camera.name for footage in footages for camera in footage.cameras]
            measured = {} if ruler is None else read_ruler(ruler, names)
            estimates = with_boards_as_printed(
                lambda printed: _estimate_cameras(sources, footages, printed, constraints, measured),
                board_set,
                footages[0].path,
            )
            for name, estimate in estimates.items():
                _check_rigidity(name, estimate)
            for name, estimate in estimates.items():
                _check_uncertainty(name, estimate, measured.get(name))
            rig = combined_rig(footages, {name: each.camera for name, each in estimates.items()})
            for footage in footages:
                _check_baselines(footage, estimates)
        figures = {camera.name: _camera_figures(camera, estimates.get(camera.name)) for camera in rig.cameras}
        summary = make_summary({"cameras": figures}, settings, notices)
        if destination:
            with destination.staged() as folder:
                write_rig(folder / RIG_FILE, rig)
                title = f"Rig: {', '.join(footage.path.name for footage in footages)}"
                write_summary(
                    folder, output_kinds.RIG.main_file, summary, title, _report_sections(rig, estimates)
                )
    return CalibrationResult(rig, summary)


def _estimate_cameras(
    sources: Sequence[RigRecording],
    footages: Sequence[Footage],
    boards: BoardSet,
    constraints: SiteConstraints,
    ruler: Mapping[str, RulerMeasurement],
) -> dict[str, CameraEstimate]:
    """Solve each camera alone, then each group that shares a trigger, then all of them in one bundle."""
    alone = [_solve_each_camera(footage, boards, constraints) for footage in footages]
    if sum(map(len, alone)) < 2:
        raise UnsolvableError("Only one camera sees boards. Film so that each does, for part of the time.")
    groups = [(index, group) for index, cameras in enumerate(alone) for group in simultaneous_groups(cameras)]
    reference, attachments = _solve_group(groups[0][1], boards, constraints, ruler), []
    for index, group in groups[1:]:
        other = _solve_group(group, boards, constraints, {})
        with _naming_camera(other.name):
            timing = initial_timing(reference, other, sources[index].offset, index + 1)
            attachments.append(initial_attachment(reference, other, timing, ruler.get(other.name)))
    by_name = {camera.name: camera for cameras in alone for camera in cameras}
    return camera_estimates(adjust_rig(reference, attachments, ruler), reference, by_name, constraints)


def _solve_each_camera(
    footage: Footage, boards: BoardSet, constraints: SiteConstraints
) -> list[SolvedSequence]:
    """A camera that sees no board is skipped, if its calibration places it beside an earlier one."""
    cameras: list[SolvedSequence] = []
    for index, sequence in footage.sequences(boards).items():
        name, earlier = footage.cameras[index].name, {camera.name: np.eye(4) for camera in cameras}
        if not len(sequence.sightings) and pose_from_calibration(footage, name, earlier) is not None:
            warn(
                "camera_sees_no_board",
                f"{name} sees no board, and keeps the place that its calibration gives it.",
            )
            continue
        with _naming_camera(name):
            cameras.append(SolvedSequence.of(sequence, boards, constraints))
            if not len(cameras[-1].frames):
                raise UnsolvableError(
                    "No frame has a clear pose. Film the boards larger, and several at once."
                )
    return cameras


def _solve_group(
    cameras: Sequence[SolvedSequence],
    boards: BoardSet,
    constraints: SiteConstraints,
    ruler: Mapping[str, RulerMeasurement],
) -> SolvedSequence:
    """Join simultaneous cameras into one rig, one at a time: next is the one with the most shared frames."""
    rig, joined, waiting = cameras[0], [cameras[0].sequence], list(cameras[1:])
    while waiting:
        camera = max(waiting, key=lambda each: len(overlap(rig, each, Timing())[0]))
        with _naming_camera(camera.name):
            attachment = initial_attachment(rig, camera, Timing(), ruler.get(camera.name))
        waiting.remove(camera)
        joined.append(camera.sequence)
        rig_from_camera = adjust_rig(rig, [attachment], ruler).solution.state.rig_from_camera
        rig = SolvedSequence.of(_merged(joined, rig_from_camera), boards, constraints)
    return SolvedSequence.of(rig.sequence, boards, constraints, shutter=True)


def _merged(sequences: Sequence[SightingSequence], rig_from_camera: Floats) -> SightingSequence:
    """One sequence of a rig, from sequences of one camera each that have the same frames."""
    cameras, parts = [], []
    for index, sequence in enumerate(sequences):
        cameras.append(replace(sequence.cameras[0], rig_from_camera=rig_from_camera[index]))
        parts.append(replace(sequence.sightings, cameras=sequence.sightings.cameras + index))
    stats = sum((sequence.stats for sequence in sequences), DetectionStats())
    return replace(sequences[0], cameras=tuple(cameras), sightings=concatenate(parts), stats=stats)


@contextmanager
def _naming_camera(name: str) -> Iterator[None]:
    """Say which camera an UnsolvableError is about."""
    try:
        yield
    except UnsolvableError as error:
        raise UnsolvableError(f"{name}: {error}") from error


def _check_rigidity(name: str, estimate: CameraEstimate) -> None:
    """A camera that is not fixed to the others fits the boards worse on the rig than alone."""
    rms = residual_rms(estimate.residuals) if estimate.sightings else np.inf
    added_rms = np.sqrt(max(rms**2 - estimate.alone_rms**2, 0))
    message = (
        f"{name} fits the boards to {estimate.alone_rms:.2f} px alone, but to {rms:.2f} px on the rig. Check "
        "that the mount is rigid, stabilisation is off, the lenses are calibrated, and no board was printed "
        "twice."
    )
    if not added_rms < SETTINGS.max_added_rms_px:
        raise UnsolvableError(message)
    if added_rms > max(SETTINGS.warn_added_rms_px, SETTINGS.warn_added_rms_ratio * estimate.alone_rms):
        warn("rig_not_rigid", message)


def _check_uncertainty(name: str, estimate: CameraEstimate, ruler: RulerMeasurement | None) -> None:
    rotation, position = estimate.rotation_sigma, estimate.position_sigma_at_scale
    message = (
        f"{name} is placed only to {1000 * position:.1f} mm and {np.degrees(rotation):.2f} degrees. Film "
        "nearer to the boards, and turn the rig about every axis at a changing speed."
    )
    if not (rotation < SETTINGS.max_rotation_sigma_rad and position < SETTINGS.max_position_sigma_m):
        raise UnsolvableError(message if ruler else f"{message} Or measure its position, and give --ruler.")
    if rotation > SETTINGS.warn_rotation_sigma_rad or position > SETTINGS.warn_position_sigma_m:
        warn("camera_pose_uncertain", message)
    distance = (
        float(np.linalg.norm(estimate.camera.rig_from_camera[:3, 3] - ruler.position)) if ruler else 0.0
    )
    if ruler and distance > SETTINGS.significant_sigmas * ruler.sigma:
        warn(
            "ruler_disagrees",
            f"{name} is {1000 * distance:.0f} mm from where the ruler has it. Check the ruler's axes "
            "(x right, y down, z forward, from the first camera) and the boards' printed size.",
        )


def _check_baselines(footage: Footage, estimates: Mapping[str, CameraEstimate]) -> None:
    """A baseline in the given calibration, such as a stereo camera's, tests the boards' printed size."""
    cameras = [camera for camera in footage.rig.cameras if camera.is_placed and camera.name in estimates]
    for camera in cameras[1:]:
        first, second = estimates[cameras[0].name], estimates[camera.name]
        given = np.linalg.norm((camera.rig_from_camera - cameras[0].rig_from_camera)[:3, 3])
        solved = np.linalg.norm((second.camera.rig_from_camera - first.camera.rig_from_camera)[:3, 3])
        sigma = np.hypot(first.position_sigma_at_scale, second.position_sigma_at_scale)
        if abs(solved - given) > max(
            SETTINGS.warn_baseline_change * given, SETTINGS.significant_sigmas * sigma
        ):
            warn(
                "baseline_changed",
                f"{cameras[0].name} and {camera.name} are {1000 * solved:.1f} mm apart, where their "
                f"calibration had {1000 * given:.1f} mm. If that was right, the boards are not of their "
                "stated size.",
            )


def _camera_figures(camera: Camera, estimate: CameraEstimate | None) -> dict[str, Any]:
    """One camera's entry in rig.json. One without an `estimate` has kept its calibration's pose."""
    figures = {"solved": estimate is not None, "rig_from_camera": pose_as_dict(camera.rig_from_camera)}
    if estimate is None:
        return figures
    return figures | {
        "sigma_position": estimate.position_sigma,
        "sigma_rotation_deg": float(np.degrees(estimate.rotation_sigma)),
        "offset": estimate.offset,
        "offset_sigma": estimate.offset_sigma,
        "drift": estimate.drift,
        "sightings": estimate.sightings,
        "reprojection_rms_px": residual_rms(estimate.residuals),
        "sigma_position_at_scale": estimate.position_sigma_at_scale,
        "refined": estimate.freed,
        "readout": camera.readout,
        "readout_sigma": camera.readout_sigma,
    }


def _report_sections(rig: Rig, estimates: Mapping[str, CameraEstimate]) -> list[Html]:
    """The content of the report."""
    position_sigma = number(1000 * max(each.position_sigma for each in estimates.values()), "mm", 2)
    rotation_sigma = number(np.degrees(max(each.rotation_sigma for each in estimates.values())), "°", 2)
    rms = residual_rms(*(each.residuals for each in estimates.values()))
    headlines = [
        ("Cameras solved", str(len(estimates)), f"of {len(rig.cameras)}"),
        ("Uncertainty, worst", position_sigma, f"and {rotation_sigma}"),
        ("Reprojection error", number(rms, "px"), "RMS over all cameras"),
    ]
    solved = [camera for camera in rig.cameras if camera.name in estimates]
    maps = [residual_figure(each.name, each.lens.size, estimates[each.name].residuals) for each in solved]
    return [
        blocks.headlines(headlines),
        blocks.section(
            "Cameras on the rig",
            blocks.note(
                f"In the frame of {rig.names[0]}: x right, y down, z forward. ± is a standard deviation, "
                "which includes that of the lenses, the readouts, and the boards' shape and printed size."
            ),
            blocks.table(
                _POSE_HEADER, [_pose_row(each, estimates.get(each.name)) for each in rig.cameras], [0]
            ),
        ),
        blocks.section(
            "Clocks and fit",
            blocks.note("An offset is added to the camera's stamps, and holds for these recordings only."),
            blocks.table(_FIT_HEADER, [_fit_row(name, each) for name, each in estimates.items()], [0]),
        ),
        blocks.section("Reprojection error across the image", blocks.columns(*maps)),
    ]


def _pose_row(camera: Camera, estimate: CameraEstimate | None) -> list[str]:
    # Adding 0.0 turns a rounded -0.0 into 0.0.
    position = (1000 * camera.rig_from_camera[:3, 3]).round(2) + 0.0
    rotation = np.degrees(poses.vector_from_rotation(camera.rig_from_camera)).round(3) + 0.0
    return [
        camera.name,
        *(f"{value:.2f}" for value in position),
        number(1000 * estimate.position_sigma, digits=2) if estimate else "kept",
        ", ".join(f"{value:.3f}" for value in rotation),
        number(np.degrees(estimate.rotation_sigma), digits=2) if estimate else "kept",
    ]


def _fit_row(name: str, estimate: CameraEstimate) -> list[str]:
    return [
        name,
        f"{estimate.offset:.5f}",
        number(1000 * estimate.offset_sigma, digits=2),
        f"{1e6 * estimate.drift:.0f}",
        f"{estimate.sightings:,}",
        number(residual_rms(estimate.residuals)),
        number(estimate.alone_rms),
        ", ".join(estimate.freed).replace("_", " ") or "nothing",
    ]
