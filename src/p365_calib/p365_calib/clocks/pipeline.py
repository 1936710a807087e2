"""`p365 calibrate time`, from two paths to a summary, a report and a rig file with the IMU in it."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from p365_calib.clocks import report
from p365_calib.clocks.events import Events, detect_flashes, match_events
from p365_calib.clocks.settings import SETTINGS
from p365_calib.clocks.sources import (
    ClockSource,
    RotationSignal,
    identify,
    identify_both,
    read_images,
    read_signal,
    select_cameras,
)
from p365_capture.rig.mounts import camera_of
from p365_core.formats.calibration import load_rig, write_rig
from p365_core.formats.documents.io import dump_yaml, read_document
from p365_core.formats.text.files import AnyPath
from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_core.report.blocks import Html
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import check_file, reserve, result_file
from p365_core.runtime.output_kinds import CLOCKS, FileKind
from p365_core.runtime.warnings import recorded, warn, warning_fields
from p365_core.sensors.imu import Imu
from p365_core.sensors.rig import Rig
from p365_core.sync.offset_fit import OffsetFit, fit_offset, warn_of_jumps
from p365_core.sync.pose_streams import find_offset
from p365_core.sync.settings import MOTION_ADVICE

Summary = dict[str, Any]

_MOTION_KEYS = ("correlation", "a_from_b", "sigma_rotation_deg", "gyro_bias")


def calibrate_time(
    a: AnyPath,
    b: AnyPath,
    cameras: Sequence[str] = (),
    by: str = "motion",
    output: Path | None = None,
    rig_output: Path | None = None,
    use: Sequence[str] = (),
) -> Summary:
    """Run `p365 calibrate time`, and return the content of time.json.

    `by` is "motion", "flash" or "audio". `cameras` are the calibrations of the videos, in order, with
    "unknown" for one that has none.
    """
    if rig_output:
        check_file(rig_output, RIG_WITH_IMU, [a, b, cameras])
    with reserve(output, CLOCKS, [a, b, cameras]) as destination:
        with recorded(every_thread=True) as notices:
            if by == "motion":
                sources = select_cameras(
                    identify_both(a, b, prefer_video=bool(cameras or rig_output or use)), use
                )
                figures, blocks = _by_motion(sources, cameras, rig_output)
            elif cameras or rig_output:
                flag = "--camera" if cameras else "--write-rig"
                raise InputError.at(flag, f"this has no use with --by {by}", "Leave it out.")
            else:
                sources = select_cameras((identify(a).as_video(), identify(b).as_video()), use)
                figures, blocks = _by_events(sources, by)
        inputs = {
            name: {"source": str(source), "kind": "audio" if by == "audio" else source.kind}
            for name, source in zip("ab", sources, strict=True)
        }
        summary = {
            "format": 1,
            **report.clock_fields(None),
            **dict.fromkeys(_MOTION_KEYS),
            **figures,
            "by": by,
            **inputs,
            **warning_fields(notices),
        }
        if destination:
            report.write(destination, summary, blocks)
    return summary


def warn_of_clock_faults(fit: OffsetFit, name_of_b: str) -> None:
    """Warn of a clock that jumps, or that drifts more than a clock can."""
    warn_of_jumps(fit, name_of_b)
    if abs(fit.drift) > SETTINGS.max_drift:
        warn(
            "clock_drift_implausible",
            f"{name_of_b} drifts by {1e6 * fit.drift:+.0f} ppm, more than a clock does. Its stamps may "
            "wander, or follow a nominal frame rate. The offset holds only near the middle of the overlap.",
        )


def _by_motion(
    sources: tuple[ClockSource, ClockSource], cameras: Sequence[str], rig_output: Path | None
) -> tuple[Summary, list[Html]]:
    """The summary's figures and the report's charts, from the rotation of both inputs."""
    calibrations = _calibrations(sources, cameras, rig_output is not None)
    rig = _check_rig_inputs(sources, cameras) if rig_output else None
    a, b = (read_signal(*each, may_guess=not rig_output) for each in zip(sources, calibrations, strict=True))
    if any(signal.track and not signal.track.has_orientation for signal in (a, b)):
        return _by_speed(a, b, rig_output), []
    _warn_if_same(a, b)
    fit = fit_offset(a.attitude, b.attitude, rigid=a.rigid and b.rigid)
    warn_of_clock_faults(fit, str(b.source))
    figures = report.clock_fields(fit) | {"correlation": fit.correlation}
    if a.rigid and b.rigid:
        _warn_of_gain(fit, a, b)
        figures |= _mounting_fields(fit, a, b)
    if rig_output:
        _write_rig_with_imu(rig_output, rig, a, b, fit)
    return figures, report.motion_blocks(fit, ("A", "B"))


def _calibrations(sources: Sequence[ClockSource], cameras: Sequence[str], for_rig: bool) -> list[str | None]:
    """The calibration of each input: the next of `cameras` for a video, and otherwise None."""
    videos, given = sum(source.kind == "video" for source in sources), iter(cameras)
    if cameras and len(cameras) != (videos or for_rig):
        fix = "Give it once for each video, in order, with the word unknown for one that has no calibration."
        cause = f"there {'is 1 video' if videos == 1 else f'are {videos} videos'}, and {len(cameras)} given"
        raise InputError.at("--camera", cause, fix if videos else "Leave it out.")
    named = [next(given, None) if source.kind == "video" else None for source in sources]
    return [None if name == "unknown" else name for name in named]


def _warn_if_same(a: RotationSignal, b: RotationSignal) -> None:
    one, other = a.attitude, b.attitude
    if np.array_equal(one.stamps, other.stamps) and np.array_equal(
        one.world_from_body, other.world_from_body
    ):
        warn(
            "same_sensor_twice",
            f"{a.source} and {b.source} are read as the same {a.source.kind}, so their offset of 0 says "
            "nothing. Name two sensors, as in BAG:TOPIC.",
        )


def _mounting_fields(fit: OffsetFit, a: RotationSignal, b: RotationSignal) -> Summary:
    """The rotation between the sensors and the gyro's bias, as far as the motion determines them."""
    if not fit.has_rotation:
        warn(
            "rotation_unobservable",
            "The motion does not tell the rotation between the two: turn about all three axes for it.",
        )
        return {}
    # Against a video, whose orientation drifts too, or another gyro, the excess rate is not one gyro's bias.
    biases = {("trajectory", "imu"): fit.bias, ("imu", "trajectory"): -fit.a_from_b @ fit.bias}
    bias = biases.get((a.source.kind, b.source.kind))
    return {
        "a_from_b": {"orientation": poses.quaternion_from_rotation(fit.a_from_b).tolist()},
        "sigma_rotation_deg": math.degrees(fit.rotation_sigma),
        "gyro_bias": None if bias is None else bias.tolist(),
    }


def _warn_of_gain(fit: OffsetFit, a: RotationSignal, b: RotationSignal) -> None:
    """Warn if one sensor measures larger rotations than the other, judged on the fastest 30 %."""
    angles = [np.linalg.norm(v - np.median(v, axis=0), axis=1) for v in (fit.pairs.a, fit.pairs.b)]
    fast = angles[0] + angles[1] > np.quantile(angles[0] + angles[1], 0.7)
    gain = float(np.median(angles[0][fast] / angles[1][fast].clip(1e-12)))
    if abs(math.log(gain)) > SETTINGS.max_log_gain + (1 - fit.correlation):
        warn(
            "rotation_gain",
            f"{a.source} turns {gain:.2f} times as far as {b.source}. Check the gyro's unit and the lens's "
            "calibration, and that the video is not stabilised.",
        )


def _by_speed(a: RotationSignal, b: RotationSignal, rig_output: Path | None) -> Summary:
    """The offset from linear speed, where a trajectory has no orientations."""
    unoriented = next(signal for signal in (a, b) if signal.track and not signal.track.has_orientation)
    if not (a.track and b.track) or rig_output:
        cause = "this trajectory has no orientations, so it can be timed only against another trajectory"
        raise InputError.at(str(unoriented.source), cause, "Add qx, qy, qz and qw.")
    warn(
        "offset_from_speed",
        f"{unoriented.source} has no orientations, so speeds are matched. A lever arm biases that offset.",
    )
    match = find_offset(a.track.trajectory, b.track.trajectory, ["translation"])
    return {"offset": match.nanoseconds / SECOND, "correlation": match.correlation}


def _by_events(sources: tuple[ClockSource, ClockSource], by: str) -> tuple[Summary, list[Html]]:
    """The summary's figures and the report's table, from flashes or snaps."""
    a, b = (_flashes(source) if by == "flash" else _snaps(source) for source in sources)
    fit = match_events(a, b, "flashes" if by == "flash" else "snaps")
    return report.clock_fields(fit), report.event_blocks(a, b, fit)


def _flashes(source: ClockSource) -> Events:
    if "video" not in source.kinds:
        raise InputError.at(str(source), "this holds no images", "With --by flash, give two recordings.")
    events = detect_flashes(read_images(source))
    if not len(events.seconds):
        raise UnsolvableError(f"{source} shows no flash. Use one that lights up much of the picture.")
    return events


def _snaps(source: ClockSource) -> Events:
    from p365_capture.recordings.audio import snaps_in

    if not (snaps := snaps_in(source.path)):
        raise UnsolvableError(f"{source} has no snap or clap. Clap once near both, in a quiet moment.")
    seconds, powers = np.array([(snap.seconds, snap.power) for snap in snaps]).T
    return Events(0, seconds, powers, SETTINGS.snap_sigma_s)


def _is_written_rig(path: Path) -> bool:
    """Whether this is a rig file with a timed IMU, laid out exactly as p365 writes one."""
    try:
        rig = read_document(path)
        return rig["format"] == 1 and "offset" in rig["imu"] and path.read_bytes() == _as_written(rig, path)
    except (InputError, LookupError, TypeError, ValueError):
        return False


def _as_written(document: object, path: Path) -> bytes:
    is_json = path.suffix.lower() == ".json"
    return (json.dumps(document, indent=2) + "\n" if is_json else dump_yaml(document)).encode()


RIG_WITH_IMU = FileKind(_is_written_rig)


def _check_rig_inputs(sources: Sequence[ClockSource], cameras: Sequence[str]) -> Rig | None:
    """Refuse, before any long work, inputs that cannot give a rig its IMU.

    Returns the rig that a trajectory belongs to, or None for a video, which brings its own.
    """
    others = [source for source in sources if source.kind != "imu"]
    if len(others) != 1:
        fix = "Give an IMU, and a recording or a trajectory of the rig."
        raise InputError.at("--write-rig", f"{2 - len(others)} of the two inputs are IMUs", fix)
    if others[0].kind == "video":
        return None
    if not cameras or cameras[0] == "unknown":
        raise InputError.at("--write-rig", "the rig's cameras are not known", "Add --camera FILE.")
    return load_rig(cameras[0])


def _write_rig_with_imu(
    path: Path, given: Rig | None, a: RotationSignal, b: RotationSignal, fit: OffsetFit
) -> None:
    """Write the rig with the IMU's rotation and clock offset.

    Rotations do not determine the lever arm. A calibrated one is kept, and otherwise it is 0.
    """
    if not fit.has_rotation:
        raise UnsolvableError(
            f"The motion does not tell the IMU's rotation, so no rig is written. {MOTION_ADVICE}"
        )
    imu_first = a.source.kind == "imu"
    gyro, visual = (a, b) if imu_first else (b, a)
    rig = given or visual.rig
    assert rig is not None
    imu, camera = rig.imu or Imu(), camera_of(visual.track, rig) if visual.track else visual.camera
    rig_from_camera = (camera or rig.cameras[0]).rig_from_camera
    rotation = rig_from_camera[:3, :3] @ (fit.a_from_b.T if imu_first else fit.a_from_b)
    rig_from_imu = poses.compose(rotation)
    if imu.rig_from_imu is not None:
        if (change := poses.angle(rotation.T @ imu.rig_from_imu[:3, :3])) < SETTINGS.max_mounting_change_rad:
            rig_from_imu[:3, 3] = imu.rig_from_imu[:3, 3]
        else:
            warn(
                "imu_position_reset",
                f"The IMU was calibrated {np.degrees(change):.0f} degrees off, so its position is reset.",
            )
    offset = round(-fit.offset if imu_first else fit.offset, 9)
    topic = f"/{gyro.source.choice.lstrip('/')}" if gyro.source.choice else imu.topic
    imu = replace(imu, rig_from_imu=rig_from_imu, offset=offset, topic=topic)
    with result_file(path, RIG_WITH_IMU) as staged:
        write_rig(staged, replace(rig, imu=imu))
