"""`calibrate handeye`, from two paths to a summary."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from p365_calib.handeye import report
from p365_calib.handeye.pairing import Clock, Pairing
from p365_calib.handeye.solve import TURN_MORE, HandEye, solve
from p365_calib.timing.pipeline import clock_summary
from p365_calib.timing.signals import timed_track
from p365_core import poses
from p365_core.arrays import Floats
from p365_core.attitude import Attitude
from p365_core.clocks import check_offset
from p365_core.errors import InputError, UnsolvableError
from p365_core.formats.calibration.rig_file import pose_as_dict
from p365_core.formats.text import AnyPath
from p365_core.formats.trajectories import read_trajectory
from p365_core.notices import collected
from p365_core.output import check_folder
from p365_core.trajectory import Trajectory
from p365_core.turn_checks import warn_of_jumps
from p365_core.turn_fit import TurnFit, fit_turns

_log = logging.getLogger(__name__)

_DOUBTFUL, _WRONG = 0.1, 0.5  # the residual, as a share of the motion
_LOOSEST_POSITION, _LOOSE_POSITION = 0.1, 0.02  # metres, a sigma
_ODD_SCALE, _WRONG_SCALE = 0.03, 0.25
_LEAST_TRAVEL = 0.02  # metres


@dataclass(frozen=True, eq=False)
class Calibration:
    """`timing` is None where the offset was given."""

    solution: HandEye
    timing: TurnFit | None


def calibrate_handeye(
    hand: AnyPath, eye: AnyPath, offset: float | None = None, output: Path | None = None
) -> dict[str, Any]:
    check_offset(offset)
    if output:
        check_folder(output, report.MARKER)
    with collected() as warnings:
        of_hand, of_eye = (_read(source, needs_times=offset is None) for source in (hand, eye))
        found = calibrate(of_hand, of_eye, offset)
    summary = {"format": 1, **_summary(found), "hand": str(hand), "eye": str(eye), "warnings": warnings}
    if output:
        report.write(
            output, summary, found.solution, found.timing, _reference(of_hand, of_eye, found.solution)
        )
    return summary


def calibrate(hand: Trajectory, eye: Trajectory, offset: float | None = None) -> Calibration:
    """`hand` is `base_from_hand` and `eye` is `target_from_eye`. Raises UnsolvableError if in doubt."""
    try:
        found = _attempt(hand, eye, offset)
    except UnsolvableError:
        _refuse_inverted(hand, eye, offset, 2 * _DOUBTFUL)
        raise
    if (misfit := _misfit(found.solution)) > _DOUBTFUL / 4:
        _refuse_inverted(hand, eye, offset, misfit / 2)
    _check(found.solution, misfit)
    if found.timing:
        warn_of_jumps(found.timing, "EYE")
    return found


def _read(source: AnyPath, needs_times: bool) -> Trajectory:
    track = timed_track(str(source)) if needs_times else read_trajectory(source)
    if not track.has_orientation:
        raise InputError.at(source, "this trajectory has no orientations", "Add qx, qy, qz and qw.")
    if len(track.trajectory) < 2:
        raise UnsolvableError(f"{source} has fewer than two poses. {TURN_MORE}")
    return track.trajectory


def _attempt(hand: Trajectory, eye: Trajectory, offset: float | None) -> Calibration:
    if offset is not None:
        return Calibration(solve(hand, eye, Clock(offset), refine_offset=False), None)
    try:
        timing = fit_turns(Attitude.of_trajectory(hand), Attitude.of_trajectory(eye))
    except UnsolvableError as error:
        raise UnsolvableError(f"{error} If the offset is known, give --offset.") from None
    clock = Clock(timing.offset, timing.drift, timing.middle)
    return Calibration(solve(hand, eye, clock, refine_offset=True), timing)


def _refuse_inverted(hand: Trajectory, eye: Trajectory, offset: float | None, limit: float) -> None:
    """Inverting either one gives the same equation, so which of them is wrong cannot be told."""
    misfit = math.inf
    with suppress(UnsolvableError):
        inverted = replace(eye, world_from_body=poses.invert(eye.world_from_body))
        misfit = _misfit(_attempt(hand, inverted, offset).solution)
    if misfit < limit:
        raise UnsolvableError(
            "The poses fit only with one of the two inverted. HAND must be base_from_hand, and EYE "
            "target_from_eye: the camera's pose, and not the target's as solvePnP gives it."
        )


def _spread(values: Floats) -> float:
    return float(np.sqrt(values.reshape(len(values), -1).var(0).sum()))


def _medians(solution: HandEye) -> tuple[float, float]:
    rotation, position = np.median(np.linalg.norm(solution.residuals.reshape(-1, 2, 3), axis=2), axis=0)
    return float(rotation), float(position)


def _misfit(solution: HandEye) -> float:
    (rotation, position), eye = _medians(solution), solution.pairs.target_from_eye
    travel = max(_spread(eye[:, :3, 3]), 5 * _LEAST_TRAVEL)
    return max(rotation / (_spread(eye[:, :3, :3]) / math.sqrt(2)), position / travel)


def _scale(solution: HandEye) -> float | None:
    """What EYE's positions would have to be multiplied by, with the lever arm free to follow."""
    hand, eye = solution.pairs.base_from_hand, solution.base_from_target @ solution.pairs.target_from_eye
    hand, eye = hand - hand.mean(0), eye - eye.mean(0)
    arms, sides = hand[:, :3, :3].reshape(-1, 3), np.column_stack([v[:, :3, 3].ravel() for v in (hand, eye)])
    own = sides - arms @ np.linalg.lstsq(arms, sides, rcond=None)[0]
    sizes = np.sqrt((own**2).sum(0) / len(hand))
    if sizes.max() < _LEAST_TRAVEL or own[:, 0] @ own[:, 1] < 0.9 * len(hand) * sizes.prod():
        return None
    return float(sizes[0] / sizes[1])


def _check(solution: HandEye, misfit: float) -> None:
    scale, (rotation, position) = _scale(solution), _medians(solution)
    if scale and abs(math.log(scale)) > _ODD_SCALE:
        cause = (
            f"HAND travels {scale:.4g} times as far as EYE. Check the units, and the target's printed size."
        )
        if abs(math.log(scale)) > _WRONG_SCALE:
            raise UnsolvableError(cause)
        _log.warning(cause)
    left = f"{1000 * position:.0f} mm and {math.degrees(rotation):.1f} degrees"
    if misfit > _WRONG:
        raise UnsolvableError(
            f"No fixed transform joins HAND and EYE: the best leaves {left}. Check that both are of one "
            "rigid body and one take, with quaternions in the order x y z w, and that the target stood still."
        )
    if misfit > 2 * _DOUBTFUL:
        _log.warning(f"The fit leaves {left}, much for this motion. EYE may drift, or the mount flex.")
    if (sigma := solution.sigma(3)) > _LOOSE_POSITION:
        cause = f"The motion leaves the eye's position uncertain by {1000 * sigma:.0f} mm. {TURN_MORE}"
        if sigma > _LOOSEST_POSITION:
            raise UnsolvableError(cause)
        _log.warning(cause)


def _summary(found: Calibration) -> dict[str, Any]:
    solution, timing = found.solution, found.timing
    clock = dict.fromkeys(("offset", "offset_sigma", "at", "drift", "drift_sigma", "confidence"))
    if timing and timing.peak:
        clock = clock_summary(timing) | {
            "offset_sigma": solution.sigma(12, 1),
            "confidence": timing.peak.confidence,
        }
    rotation, position = _medians(solution)
    return clock | {
        "offset": round(solution.clock.offset, 9),
        "hand_from_eye": pose_as_dict(solution.hand_from_eye),
        "position_sigma": solution.sigma(3),
        "rotation_sigma_deg": math.degrees(solution.sigma(0)),
        "base_from_target": pose_as_dict(solution.base_from_target),
        "pairs": len(solution.residuals),
        "residual_position_median": position,
        "residual_rotation_median_deg": math.degrees(rotation),
        "scale": _scale(solution),
    }


def _reference(hand: Trajectory, eye: Trajectory, solution: HandEye) -> Trajectory:
    """`target_from_eye` as the hand measured it, at the eye's stamps."""
    pairing = Pairing(hand, eye, solution.clock)
    seconds = pairing.hand_seconds(pairing.eye.attitude.seconds)
    known = pairing.hand.has(seconds)
    base_from_eye = pairing.hand.at(seconds[known]) @ solution.hand_from_eye
    return Trajectory(eye.stamps[known], poses.invert(solution.base_from_target) @ base_from_eye)
