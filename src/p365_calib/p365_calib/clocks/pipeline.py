"""`calibrate time`, from two paths to a summary."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from p365_calib.clocks import report
from p365_calib.clocks.events import Events, flashes, match_events
from p365_calib.clocks.rig_update import RIG_WITH_IMU, check_pair, write_imu_into_rig
from p365_calib.clocks.signals import Signal, images, read_signal
from p365_calib.clocks.sources import Source, chosen, identify, identify_both
from p365_core.formats.text.files import AnyPath
from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_core.report.blocks import Html
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import check_file, reserve
from p365_core.runtime.output_kinds import CLOCKS
from p365_core.runtime.warnings import collected
from p365_core.sync.clock import ClockEstimate
from p365_core.sync.offset_fit import OffsetFit, fit_offset, warn_of_jumps
from p365_core.sync.pose_streams import find_offset

_log = logging.getLogger(__name__)

Summary = dict[str, Any]

_KEYS = ("offset", "offset_sigma", "at", "drift", "drift_sigma", "confidence", "correlation")
_TURN_KEYS = ("a_from_b", "sigma_rotation_deg", "gyro_bias")
_SNAP_SIGMA = 0.001  # seconds: 34 cm of air
_GAIN_TOLERANCE = 0.1
_MOST_DRIFT = 5e-4  # of a quartz clock, with room to spare


def calibrate_time(
    a: AnyPath,
    b: AnyPath,
    cameras: Sequence[str] = (),
    by: str = "motion",
    output: Path | None = None,
    rig_output: Path | None = None,
    use: Sequence[str] = (),
) -> Summary:
    """`cameras` calibrate the videos, in order; "unknown" skips one. `by` is motion, flash or audio."""
    if rig_output:
        check_file(rig_output, RIG_WITH_IMU, [a, b, cameras])
    with reserve(output, CLOCKS, [a, b, cameras]) as destination:
        with collected(every_thread=True) as warnings:
            if by == "motion":
                sources = chosen(identify_both(a, b, filmed=bool(cameras or rig_output or use)), use)
                found, blocks = _by_motion(sources, cameras, rig_output)
            elif cameras or rig_output:
                flag = "--camera" if cameras else "--write-rig"
                raise InputError.at(flag, f"this has no use with --by {by}", "Leave it out.")
            else:
                sources = chosen((identify(a).as_video(), identify(b).as_video()), use)
                found, blocks = _by_events(sources, by)
        inputs = {
            name: {"source": str(source), "kind": "audio" if by == "audio" else source.kind}
            for name, source in zip("ab", sources, strict=True)
        }
        summary = {
            "format": 1,
            **dict.fromkeys(_KEYS + _TURN_KEYS),
            **found,
            "by": by,
            **inputs,
            "warnings": warnings,
        }
        if destination:
            report.write(destination, summary, blocks)
    return summary


def clock_summary(fit: ClockEstimate) -> Summary:
    return {
        "offset": round(fit.offset, 9),
        "offset_sigma": fit.offset_sigma,
        "at": fit.clock.origin / SECOND,
        "drift": fit.drift or None,
        "drift_sigma": fit.drift_sigma if math.isfinite(fit.drift_sigma) else None,
    }


def warn_of_clocks(fit: OffsetFit, second: str) -> None:
    warn_of_jumps(fit, second)
    if abs(fit.drift) > _MOST_DRIFT:
        _log.warning(
            f"{second} drifts by {1e6 * fit.drift:+.0f} ppm, more than a clock does. Its stamps may wander, "
            "or follow a nominal frame rate. The offset holds only near the middle of the overlap."
        )


def _by_motion(
    sources: tuple[Source, Source], cameras: Sequence[str], rig_output: Path | None
) -> tuple[Summary, list[Html]]:
    calibrations = _calibrations(sources, cameras, rig_output is not None)
    rig = check_pair(sources, cameras) if rig_output else None
    a, b = (read_signal(*each, rig_output is None) for each in zip(sources, calibrations, strict=True))
    if any(signal.track and not signal.track.has_orientation for signal in (a, b)):
        return _by_speed(a, b, rig_output), []
    _warn_if_same(a, b)
    fit = fit_offset(a.attitude, b.attitude, rigid=a.rigid and b.rigid)
    warn_of_clocks(fit, str(b.source))
    found = clock_summary(fit) | {
        "confidence": fit.peak and fit.peak.confidence,
        "correlation": fit.correlation,
    }
    if a.rigid and b.rigid:
        _warn_of_gain(fit, a, b)
        found |= _mounting(fit, a, b)
    if rig_output:
        write_imu_into_rig(rig_output, rig, a, b, fit)
    return found, report.motion_blocks(fit, ("A", "B"))


def _calibrations(sources: Sequence[Source], cameras: Sequence[str], for_rig: bool) -> list[str | None]:
    videos, given = sum(source.kind == "video" for source in sources), iter(cameras)
    if cameras and len(cameras) != (videos or for_rig):
        fix = "Give it once for each video, in order, with the word unknown for one that has no calibration."
        cause = f"there {'is 1 video' if videos == 1 else f'are {videos} videos'}, and {len(cameras)} given"
        raise InputError.at("--camera", cause, fix if videos else "Leave it out.")
    named = [next(given, None) if source.kind == "video" else None for source in sources]
    return [None if name == "unknown" else name for name in named]


def _warn_if_same(a: Signal, b: Signal) -> None:
    one, other = a.attitude, b.attitude
    if np.array_equal(one.stamps, other.stamps) and np.array_equal(
        one.world_from_body, other.world_from_body
    ):
        _log.warning(
            f"{a.source} and {b.source} are read as the same {a.source.kind}, so their offset of 0 says "
            "nothing. Name two sensors, as in BAG:TOPIC."
        )


def _mounting(fit: OffsetFit, a: Signal, b: Signal) -> Summary:
    if not fit.has_rotation:
        _log.warning(
            "The motion does not tell the rotation between the two: turn about all three axes for it."
        )
        return {}
    # Against a video, whose turning drifts by itself, or another gyro, the excess is not one gyro's bias.
    biases = {("trajectory", "imu"): fit.bias, ("imu", "trajectory"): -fit.a_from_b @ fit.bias}
    bias = biases.get((a.source.kind, b.source.kind))
    return {
        "a_from_b": {"orientation": poses.quaternion_from_rotation(fit.a_from_b).tolist()},
        "sigma_rotation_deg": math.degrees(fit.rotation_sigma),
        "gyro_bias": None if bias is None else bias.tolist(),
    }


def _warn_of_gain(fit: OffsetFit, a: Signal, b: Signal) -> None:
    sizes = [np.linalg.norm(v - np.median(v, axis=0), axis=1) for v in (fit.pairs.a, fit.pairs.b)]
    brisk = sizes[0] + sizes[1] > np.quantile(sizes[0] + sizes[1], 0.7)
    gain = float(np.median(sizes[0][brisk] / sizes[1][brisk].clip(1e-12)))
    if abs(math.log(gain)) > _GAIN_TOLERANCE + (1 - fit.correlation):
        _log.warning(
            f"{a.source} turns {gain:.2f} times as far as {b.source}. Check the gyro's unit and the lens's "
            "calibration, and that the video is not stabilised."
        )


def _by_speed(a: Signal, b: Signal, rig_output: Path | None) -> Summary:
    bare = next(signal for signal in (a, b) if signal.track and not signal.track.has_orientation)
    if not (a.track and b.track) or rig_output:
        cause = "this trajectory has no orientations, so it can be timed only against another trajectory"
        raise InputError.at(str(bare.source), cause, "Add qx, qy, qz and qw.")
    _log.warning(f"{bare.source} has no orientations, so speeds are matched. A lever arm biases that offset.")
    found = find_offset(a.track.trajectory, b.track.trajectory, ["translation"])
    return {"offset": found.nanoseconds / SECOND, "correlation": found.correlation}


def _by_events(sources: tuple[Source, Source], by: str) -> tuple[Summary, list[Html]]:
    a, b = (_flashes(source) if by == "flash" else _snaps(source) for source in sources)
    fit = match_events(a, b, "flashes" if by == "flash" else "snaps")
    return clock_summary(fit) | {"confidence": fit.confidence}, report.event_blocks(a, b, fit)


def _flashes(source: Source) -> Events:
    if "video" not in source.kinds:
        raise InputError.at(str(source), "this holds no images", "With --by flash, give two recordings.")
    if not len((found := flashes(images(source))).seconds):
        raise UnsolvableError(f"{source} shows no flash. Use one that lights up much of the picture.")
    return found


def _snaps(source: Source) -> Events:
    from p365_capture.recordings.audio import snaps_in

    if not (snaps := snaps_in(source.path)):
        raise UnsolvableError(f"{source} has no snap or clap. Clap once near both, in a quiet moment.")
    return Events(0, np.array([s.seconds for s in snaps]), np.array([s.power for s in snaps]), _SNAP_SIGMA)
