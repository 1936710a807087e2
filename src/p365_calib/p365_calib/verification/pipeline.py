"""`p365 verify`, from a saved calibration and a new recording to a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from p365_calib.mocap.session import MocapSession, is_clock_free, read_motion
from p365_calib.verification import DEFAULT_MAX_ERROR
from p365_calib.verification.measuring import SETTINGS, TargetErrors, measure
from p365_calib.verification.report import write_report
from p365_core.formats.boards import load_boards
from p365_core.formats.calibration import load_rig
from p365_core.formats.documents.io import read_document, validate, write_document
from p365_core.formats.documents.schema import FormatOne, Number, Pose, Strict
from p365_core.formats.text.files import AnyPath
from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import reserve
from p365_core.runtime.output_kinds import MOCAP, VERIFICATION
from p365_core.runtime.startup import p365_version
from p365_core.runtime.warnings import recorded, warn, warning_fields
from p365_core.sensors.rig import Rig
from p365_core.sync.clock import check_offset
from p365_gt.frontend.reading import read_sequence
from p365_gt.site.boards_pdf import TARGET


class _ResultFile(Strict):
    """A result's JSON file, of which only some keys are read."""

    model_config = ConfigDict(extra="ignore")

    format: FormatOne


class _MocapFile(_ResultFile):
    mount_from_rig: Pose
    rig_poses: str | None
    reprojection_rms_px: Number


class _HistoryEntry(Strict):
    recording: str
    error_rms_px: Number
    error_rms: Number
    passed: bool


class _VerificationFile(_ResultFile):
    mount_from_rig: Pose
    history: list[_HistoryEntry]


_Model = TypeVar("_Model", bound=BaseModel)


@dataclass(frozen=True, eq=False)
class SavedCalibration:
    """A result of `calibrate mocap`. `tracked` is False for fixed cameras.

    `residual_px` is the RMS reprojection error that it had on its own recording.
    """

    rig: Rig
    mount_from_rig: Pose
    tracked: bool
    residual_px: float

    def camera_from_mount(self, name: str) -> Floats:
        """The transform (4, 4) into the named camera's frame."""
        mount_from_rig = self.mount_from_rig.matrix
        return poses.invert(mount_from_rig @ self.rig.cameras[self.rig.names.index(name)].rig_from_camera)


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
    """Run `p365 verify`, and return the content of verification.json. Its `passed` is the verdict."""
    if not 0 < max_error < 1e6:
        raise InputError.at("--max-error", f"{max_error} is not a usable error", "Give pixels, such as 0.5.")
    check_offset(offset)
    inputs = [recording, calibration, target_poses, rig_poses, boards, previous]
    with reserve(output, VERIFICATION, inputs) as destination:
        with recorded() as notices:
            saved = _read_calibration(calibration)
            _check_mount(saved, rig_poses is not None)
            history = [] if previous is None else _read_history(previous, saved)
            board_set = TARGET if boards is None else load_boards(boards)
            motion = read_motion(target_poses, rig_poses, turning=False)
            sequence = read_sequence(Path(recording), saved.rig, board_set, use)
            session = MocapSession.of(sequence, board_set, motion, Path(recording))
            camera_from_mount = np.array([saved.camera_from_mount(each.name) for each in sequence.cameras])
            errors = measure(session, camera_from_mount, offset)
            verdict = _verdict(errors, max_error)
        summary = {
            "format": 1,
            "version": p365_version(),
            "recording": str(recording),
            **verdict,
            "left_out": len(session.sightings) - len(errors.pairs),
            "offset": errors.clock.offset_seconds if session.timed else None,
            "drift": errors.clock.drift if is_clock_free(session, offset) else None,
            "mount_from_rig": saved.mount_from_rig.model_dump(mode="json"),
            "calibration_rms_px": saved.residual_px,
            **warning_fields(notices),
        }
        summary["history"] = [*history, {key: summary[key] for key in _HistoryEntry.model_fields}]
        if destination:
            with destination.staged() as folder:
                write_report(folder / "report.html", errors, summary)
                write_document(folder / VERIFICATION.main_file, summary)
    return summary


def _read_calibration(source: AnyPath) -> SavedCalibration:
    folder, saved = _read_result(source, MOCAP.main_file, _MocapFile, "calibrate mocap")
    rig = load_rig(folder / "rig.yaml")
    return SavedCalibration(rig, saved.mount_from_rig, saved.rig_poses is not None, saved.reprojection_rms_px)


def _read_history(source: AnyPath, calibration: SavedCalibration) -> list[dict[str, Any]]:
    """The history of an earlier verification, which must be of the same calibration."""
    folder, saved = _read_result(source, VERIFICATION.main_file, _VerificationFile, "verify")
    if saved.mount_from_rig != calibration.mount_from_rig:
        raise InputError.at(
            folder, "this verified another calibration", "Leave out --previous, to start anew."
        )
    return [entry.model_dump() for entry in saved.history]


def _read_result(source: AnyPath, main_file: str, model: type[_Model], command: str) -> tuple[Path, _Model]:
    """A result's folder and its validated main file. `source` is the folder, or a file in it."""
    folder = Path(source).parent if Path(source).is_file() else Path(source)
    if not (folder / main_file).is_file():
        raise InputError.at(
            source, f"there is no {main_file} here", f"Give the folder that p365 {command} wrote."
        )
    return folder, validate(model, read_document(folder / main_file), folder / main_file)


def _check_mount(saved: SavedCalibration, tracked: bool) -> None:
    """Refuse `--rig-poses` for fixed cameras, and its absence for tracked ones."""
    if saved.tracked and not tracked:
        raise InputError.at(
            "--rig-poses", "this calibration is of cameras on a tracked body", "Give that body's poses."
        )
    if tracked and not saved.tracked:
        raise InputError.at("--rig-poses", "this calibration is of fixed cameras", "Leave it out.")


def _verdict(errors: TargetErrors, max_error: float) -> dict[str, Any]:
    """The verdict and its figures. Every camera must pass, and one with too few sightings fails."""
    cameras, failures = {}, []
    for index, camera in enumerate(errors.session.sequence.cameras):
        own = errors.pairs.sightings.cameras == index
        cameras[camera.name] = figures = _figures(errors, own)
        if figures["sightings"] < SETTINGS.min_sightings:
            failures.append(
                f"{camera.name} is not checked: it has {figures['sightings']} views of the target, and needs "
                f"{SETTINGS.min_sightings}. Show it the target, or choose cameras with --use."
            )
            figures["passed"] = False
            continue
        figures["passed"] = figures["error_rms_px"] <= max_error
        if not figures["passed"]:
            failures.append(_failure_message(camera.name, figures, max_error))
        rays = camera.lens.unproject(errors.detected[own])
        if np.degrees(np.linalg.norm(rays.std(0))) < SETTINGS.min_spread_deg:
            warn(
                "target_in_one_place",
                f"{camera.name} saw the target in one place only, so the rest of its image is unchecked.",
            )
    whole = _figures(errors, np.ones(len(errors.pairs), bool))
    return {
        "passed": not failures,
        "failures": failures,
        "max_error_px": max_error,
        **whole,
        "cameras": cameras,
    }


def _figures(errors: TargetErrors, chosen: Bools) -> dict[str, Any]:
    """The error statistics of the `chosen` sightings."""
    pixels, metres, count = errors.errors_px[chosen], errors.errors_m[chosen], int(chosen.sum())
    return {
        "sightings": count,
        "error_rms_px": float(np.sqrt(np.mean(pixels**2))) if count else None,
        "error_median_px": float(np.median(pixels)) if count else None,
        "error_rms": float(np.sqrt(np.mean(metres**2))) if count else None,
    }


def _failure_message(name: str, figures: dict[str, Any], max_error: float) -> str:
    """Why a camera failed, with advice that depends on whether a few frames cause it."""
    text = f"{name} is off by {figures['error_rms_px']:.2f} px RMS, over the limit of {max_error:g}."
    if figures["error_median_px"] < min(max_error, figures["error_rms_px"] / SETTINGS.outlier_rms_medians):
        return f"{text} A few frames cause that: look for lost markers or blur there, and film again."
    return f"{text} If the target's body has its origin at the dots' centroid, calibrate again."
