"""The trajectories of the rig's other sensors, at their own stamps."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_capture.recordings.recording import read_any_stamps
from p365_capture.views.renderer import locate_view, parse_views
from p365_core.formats.text.files import AnyPath
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import GAP_STEPS, Trajectory, median_step, nearest_indices
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.rig import Rig
from p365_gt.mapping.bundle import within_max_sigma
from p365_gt.mapping.frame_status import Status
from p365_gt.motion.gap_filling import fill_gaps
from p365_gt.pipeline.results.frames import Frames, PoseSource
from p365_gt.pipeline.results.settings import RESULTS

IMU = "imu"
_NAMED_VIEWS = ("user", "down")


@dataclass(frozen=True, eq=False)
class Sensors:
    """The sensors whose poses are wanted: `rig_from_sensor` by name, or None for an IMU yet to be solved.

    `stamps` are on the sensors' clock, and adding `offset` nanoseconds takes them to the recording's.
    """

    rig_from_sensor: dict[str, Floats | None]
    stamps: Ints | None = None
    offset: int = 0


def load_sensors(
    names: Sequence[str],
    stamps: Trajectory | AnyPath | None,
    offset: float,
    used: Rig,
    whole: Rig,
    has_imu: bool,
) -> Sensors:
    """Read `--sensor`, `--stamps` and `--stamps-offset`, which is in seconds.

    `whole` is the calibration with all its cameras, of which the recording has those of `used`.
    """
    if not (math.isfinite(offset) and abs(offset) < 4e9):
        raise InputError.at("--stamps-offset", f"{offset} is no offset", "Give it in seconds.")
    if offset and stamps is None:
        raise InputError.at("--stamps-offset", "there are no stamps to add it to", "Give --stamps.")
    first = used.cameras[0].name
    calibrated = {camera.name: camera.rig_from_camera for camera in whole.cameras}
    rig_from_whole = poses.invert(calibrated.get(first, np.eye(4)))
    known: dict[str, Floats | None] = {name: rig_from_whole @ pose for name, pose in calibrated.items()}
    known |= {camera.name: camera.rig_from_camera for camera in used.cameras}
    if has_imu:
        known.setdefault(IMU, None)
    elif used.imu and used.imu.rig_from_imu is not None:
        known.setdefault(IMU, used.imu.rig_from_imu)
    for name in names:
        if name not in known and ":" not in name and name not in _NAMED_VIEWS:
            fix = f"Choose from {', '.join(known)}, or describe a view, such as left:pan=-90."
            raise InputError.at("--sensor", f"the calibration has no sensor {name!r}", fix)
    views = parse_views([name for name in names if name not in known], "--sensor", list(known))
    chosen = {name: known[name] for name in names or [first] if name in known}
    chosen |= {view.name: locate_view(used, view) for view in views}
    if isinstance(stamps, Trajectory):
        return Sensors(chosen, np.unique(stamps.stamps), round(offset * SECOND))
    return Sensors(chosen, None if stamps is None else read_any_stamps(stamps), round(offset * SECOND))


def sensor_frames(frames: Frames, sensors: Sensors, rig: Rig, max_sigma: float) -> dict[str, Frames]:
    """A table for each sensor, by file name, whose `world_from_rig` is that sensor's pose."""
    if sensors.stamps is not None:
        frames = _at_stamps(frames, sensors.stamps, sensors.offset, max_sigma)
    tables = {}
    for name, rig_from_sensor in sensors.rig_from_sensor.items():
        if name in rig.names:  # the solve may have refined it
            rig_from_sensor = rig.cameras[rig.names.index(name)].rig_from_camera
        elif rig_from_sensor is None and rig.imu is not None:
            rig_from_sensor = rig.imu.rig_from_imu
        if rig_from_sensor is None:
            message = "The IMU's place on the rig is not known, so it gets no trajectory."
            warn("imu_position_unknown", message)
        else:
            file_name = re.sub(r"\W+", "_", name).strip("_") or "sensor"
            tables[file_name] = _at_sensor(frames, rig_from_sensor)
    return tables


def _at_stamps(frames: Frames, stamps: Ints, offset: int, max_sigma: float) -> Frames:
    """Interpolate the table at other timestamps. Each takes its status from the nearest frame."""
    wanted, count = stamps + offset, len(stamps)
    max_gap = min(GAP_STEPS * median_step(frames.stamps) / SECOND, RESULTS.interpolation_step_s)
    chosen, filled = fill_gaps(frames.trajectory, wanted, max_gap)
    world_from_rig, covariances = np.full((count, 4, 4), np.nan), np.full((count, 6, 6), np.nan)
    world_from_rig[chosen], covariances[chosen] = filled.world_from_body, filled.covariances
    nearest = nearest_indices(frames.stamps, wanted)
    unposed = np.where(
        frames.posed[nearest], np.where(chosen, Status.UNCERTAIN, Status.NO_BOARD), frames.status[nearest]
    )
    status = np.where(within_max_sigma(covariances, max_sigma), Status.POSED, unposed)
    source = np.where(frames.posed[nearest], frames.source[nearest], PoseSource.MOTION_PRIOR)
    if not chosen.any():
        given, posed = (
            "{:.3f} to {:.3f} s".format(*ends[[0, -1]] / SECOND) for ends in (wanted, frames.stamps)
        )
        warn(
            "stamps_outside_poses",
            f"None of the stamps of --stamps ({given}) lies between poses ({posed}). "
            "`p365 calibrate time` finds the value for --stamps-offset.",
        )
    zeros = np.zeros(count, int)
    return Frames(stamps, status, world_from_rig, covariances, zeros, np.full(count, np.nan), zeros, source)


def _at_sensor(frames: Frames, rig_from_sensor: Floats) -> Frames:
    """Move poses and covariances to a sensor, whose lever arm turns rotation errors into position errors."""
    jacobian = np.tile(np.eye(6), (len(frames.stamps), 1, 1))
    jacobian[:, :3, 3:] = -poses.skew(frames.world_from_rig[:, :3, :3] @ rig_from_sensor[:3, 3])
    covariances = jacobian @ frames.covariances @ jacobian.swapaxes(1, 2)
    return replace(frames, world_from_rig=frames.world_from_rig @ rig_from_sensor, covariances=covariances)
