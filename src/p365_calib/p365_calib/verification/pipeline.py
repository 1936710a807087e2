"""`p365 verify`, from its files to its verdict."""

import logging
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from p365_calib.mocap import session as timing
from p365_calib.mocap.session import MocapSession, read_motion
from p365_calib.verification import DEFAULT_MAX_ERROR
from p365_calib.verification.measuring import Measured, measure
from p365_calib.verification.report import write_report
from p365_calib.verification.saved import Calibration, read_calibration, read_history
from p365_core.formats.boards import load_boards
from p365_core.formats.documents.io import write_document
from p365_core.formats.text.files import AnyPath
from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Bools
from p365_core.geometry.stamps import SECOND
from p365_core.runtime import warnings as notices
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import reserve
from p365_core.runtime.output_kinds import VERIFICATION
from p365_core.sync.clock import check_offset
from p365_gt.frontend.reading import read_sequence
from p365_gt.site.boards_pdf import TARGET

log = logging.getLogger(__name__)

_LEAST_SIGHTINGS = 10  # a camera
_LEAST_SPREAD = 3.0  # degrees RMS between the rays to the target


def verify_calibration(
    recording: AnyPath,
    *,
    calibration: AnyPath,
    target_poses: Track | AnyPath,
    rig_poses: Track | AnyPath | None = None,
    boards: AnyPath | None = None,
    output: AnyPath | None = None,
    use: Sequence[str] = (),
    offset: float | None = None,
    max_error: float = DEFAULT_MAX_ERROR,
    previous: AnyPath | None = None,
) -> dict[str, Any]:
    """Returns verification.json, whose `passed` is the verdict."""
    if not 0 < max_error < 1e6:
        raise InputError.at("--max-error", f"{max_error} is not a usable error", "Give pixels, such as 0.5.")
    check_offset(offset)
    with reserve(
        output, VERIFICATION, [recording, calibration, target_poses, rig_poses, boards, previous]
    ) as destination:
        with notices.collected() as warnings:
            saved = read_calibration(calibration)
            _check_mount(saved, rig_poses is not None)
            history = [] if previous is None else read_history(previous, saved)
            board_set = TARGET if boards is None else load_boards(boards)
            motion = read_motion(target_poses, rig_poses, turning=False)
            take = read_sequence(Path(recording), saved.rig, board_set, use)
            session = MocapSession.of(take, board_set, motion, Path(recording))
            measured = measure(
                session, np.array([saved.camera_from_mount(each.name) for each in take.cameras]), offset
            )
            verdict = _verdict(measured, max_error)
        summary = {
            "format": 1,
            "version": version("p365"),
            "recording": str(recording),
            **verdict,
            "left_out": len(session.sightings) - len(measured.pairs),
            "offset": measured.clock.offset / SECOND if session.timed else None,
            "drift": measured.clock.drift if timing.is_clock_free(session, offset) else None,
            "mount_from_rig": saved.pose.model_dump(mode="json"),
            "calibration_rms_px": saved.residual,
            "warnings": warnings,
        }
        summary["history"] = [
            *history,
            {key: summary[key] for key in ("recording", "error_rms_px", "error_rms", "passed")},
        ]
        if destination:
            with destination.staged() as folder:
                write_report(folder / "report.html", measured, summary)
                write_document(folder / VERIFICATION.main_file, summary)
    return summary


def _check_mount(saved: Calibration, tracked: bool) -> None:
    if saved.tracked and not tracked:
        raise InputError.at(
            "--rig-poses", "this calibration is of cameras on a tracked body", "Give that body's poses."
        )
    if tracked and not saved.tracked:
        raise InputError.at("--rig-poses", "this calibration is of fixed cameras", "Leave it out.")


def _verdict(measured: Measured, max_error: float) -> dict[str, Any]:
    """Every camera must pass, and one that hardly saw the target has not."""
    cameras, failures = {}, []
    for index, camera in enumerate(measured.session.sequence.cameras):
        own = measured.pairs.sightings.cameras == index
        cameras[camera.name] = figures = _figures(measured, own)
        if figures["sightings"] < _LEAST_SIGHTINGS:
            failures.append(
                f"{camera.name} is not checked: it has {figures['sightings']} views of the target, and needs "
                f"{_LEAST_SIGHTINGS}. Show it the target, or choose cameras with --use."
            )
            figures["passed"] = False
            continue
        figures["passed"] = figures["error_rms_px"] <= max_error
        if not figures["passed"]:
            failures.append(_failure(camera.name, figures, max_error))
        if np.degrees(np.linalg.norm(camera.lens.unproject(measured.seen[own]).std(0))) < _LEAST_SPREAD:
            log.warning(
                f"{camera.name} saw the target in one place only, so the rest of its image is unchecked."
            )
    whole = _figures(measured, np.ones(len(measured.pairs), bool))
    return {
        "passed": not failures,
        "failures": failures,
        "max_error_px": max_error,
        **whole,
        "cameras": cameras,
    }


def _figures(measured: Measured, chosen: Bools) -> dict[str, Any]:
    pixels, metres, count = measured.errors_px[chosen], measured.errors[chosen], int(chosen.sum())
    return {
        "sightings": count,
        "error_rms_px": float(np.sqrt(np.mean(pixels**2))) if count else None,
        "error_median_px": float(np.median(pixels)) if count else None,
        "error_rms": float(np.sqrt(np.mean(metres**2))) if count else None,
    }


def _failure(name: str, figures: dict[str, Any], max_error: float) -> str:
    text = f"{name} is off by {figures['error_rms_px']:.2f} px RMS, over the limit of {max_error:g}."
    if figures["error_median_px"] < min(max_error, figures["error_rms_px"] / 3):
        return f"{text} A few frames cause that: look for lost markers or blur there, and film again."
    return f"{text} If the target's body has its origin at the dots' centroid, calibrate again."
