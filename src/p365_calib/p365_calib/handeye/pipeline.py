"""`calibrate handeye`, from two paths to a summary."""

import logging
import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from p365_calib.clocks.pipeline import clock_summary, warn_of_clocks
from p365_calib.handeye import report
from p365_calib.handeye.checks import DOUBTFUL, check, medians, misfit_of, scale_of
from p365_calib.handeye.pairing import Clock, Pairing
from p365_calib.handeye.solve import TURN_MORE, HandEye, solve
from p365_core.formats.calibration.rig_file import pose_as_dict
from p365_core.formats.text.files import AnyPath
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import reserve
from p365_core.runtime.output_kinds import HANDEYE
from p365_core.runtime.warnings import collected
from p365_core.sync.attitude import Attitude
from p365_core.sync.clock import check_offset
from p365_core.sync.offset_fit import OffsetFit, fit_offset

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Calibration:
    """`timing` is None where the offset was given."""

    solution: HandEye
    timing: OffsetFit | None


def calibrate_handeye(
    hand: AnyPath, eye: AnyPath, offset: float | None = None, output: Path | None = None
) -> dict[str, Any]:
    check_offset(offset)
    with reserve(output, HANDEYE, [hand, eye]) as destination:
        with collected() as warnings:
            tracks = _read(hand), _read(eye)
            of_hand, of_eye = (track.trajectory for track in tracks)
            found = calibrate(of_hand, of_eye, _implied_offset(*tracks) if offset is None else offset)
        summary = {"format": 1, **_summary(found), "hand": str(hand), "eye": str(eye), "warnings": warnings}
        if destination:
            reference = _reference(of_hand, of_eye, found.solution)
            report.write(destination, summary, found.solution, found.timing, reference, _frames(tracks[1]))
    return summary


def calibrate(hand: Trajectory, eye: Trajectory, offset: float | None = None) -> Calibration:
    """`hand` is `base_from_hand` and `eye` is `target_from_eye`. Raises UnsolvableError if in doubt."""
    try:
        found = _attempt(hand, eye, offset)
    except UnsolvableError:
        _refuse_inverted(hand, eye, offset, 2 * DOUBTFUL)
        raise
    if (misfit := misfit_of(found.solution)) > DOUBTFUL / 4:
        _refuse_inverted(hand, eye, offset, misfit / 2)
    check(found.solution, misfit)
    if found.timing:
        warn_of_clocks(found.timing, "EYE")
    return found


def _read(source: AnyPath) -> Track:
    track = read_trajectory(source)
    if not track.has_orientation:
        raise InputError.at(source, "this trajectory has no orientations", "Add qx, qy, qz and qw.")
    if len(track.trajectory) < 2:
        raise UnsolvableError(f"{source} has fewer than two poses. {TURN_MORE}")
    return track


def _implied_offset(hand: Track, eye: Track) -> float | None:
    """Poses that are only numbered, as a robot's stops are, have no clock to find."""
    if hand.timed and eye.timed:
        return None
    if hand.timed or eye.timed:
        cause = "its stamps only count poses, and the other's are times"
        fix = "Give both their times in seconds, or number both alike."
        raise InputError.at((eye if hand.timed else hand).source, cause, fix)
    _log.warning("HAND and EYE have no times, so poses of the same number are paired. --offset shifts EYE's.")
    return 0.0


def _frames(eye: Track) -> str:
    """As EYE's own file names them, so that `p365 eval` knows both for one body."""
    names = [re.fullmatch(r"p365_(\w+)", frame or "") for frame in (eye.world_frame, eye.body_frame)]
    return f"{names[0][1]}_from_{names[1][1]}" if names[0] and names[1] else "target_from_eye"


def _attempt(hand: Trajectory, eye: Trajectory, offset: float | None) -> Calibration:
    if offset is not None:
        return Calibration(solve(hand, eye, Clock(offset), refine_offset=False), None)
    try:
        timing = fit_offset(Attitude.from_trajectory(hand), Attitude.from_trajectory(eye))
    except UnsolvableError as error:
        raise UnsolvableError(f"{error} If the offset is known, give --offset.") from None
    clock = Clock(timing.offset, timing.drift, timing.clock.origin)
    return Calibration(solve(hand, eye, clock, refine_offset=True), timing)


def _refuse_inverted(hand: Trajectory, eye: Trajectory, offset: float | None, limit: float) -> None:
    """Inverting either one gives the same equation, so which of them is wrong cannot be told."""
    misfit = math.inf
    with suppress(UnsolvableError):
        inverted = replace(eye, world_from_body=poses.invert(eye.world_from_body))
        misfit = misfit_of(_attempt(hand, inverted, offset).solution)
    if misfit < limit:
        raise UnsolvableError(
            "The poses fit only with one of the two inverted. HAND must be base_from_hand, and EYE "
            "target_from_eye: the camera's pose, and not the target's as solvePnP gives it."
        )


def _summary(found: Calibration) -> dict[str, Any]:
    solution, timing = found.solution, found.timing
    clock = dict.fromkeys(("offset", "offset_sigma", "at", "drift", "drift_sigma", "confidence"))
    if timing and timing.peak:
        clock = clock_summary(timing) | {
            "offset_sigma": solution.sigma(12, 1),
            "confidence": timing.peak.confidence,
        }
    rotation, position = medians(solution)
    return clock | {
        "offset": round(solution.clock.offset, 9),
        "hand_from_eye": pose_as_dict(solution.hand_from_eye),
        "sigma_position": solution.sigma(3),
        "sigma_rotation_deg": math.degrees(solution.sigma(0)),
        "base_from_target": pose_as_dict(solution.base_from_target),
        "pairs": len(solution.residuals),
        "residual_position_median": position,
        "residual_rotation_median_deg": math.degrees(rotation),
        "scale": scale_of(solution),
    }


def _reference(hand: Trajectory, eye: Trajectory, solution: HandEye) -> Trajectory:
    """`target_from_eye` as the hand measured it, at the eye's stamps."""
    pairing = Pairing(hand, eye, solution.clock)
    seconds = pairing.hand_seconds(pairing.eye.attitude.seconds)
    known = pairing.hand.has(seconds)
    base_from_eye = pairing.hand.at(seconds[known]) @ solution.hand_from_eye
    return Trajectory(eye.stamps[known], poses.invert(solution.base_from_target) @ base_from_eye)
