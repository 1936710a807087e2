"""The trajectories of the rig's other sensors, at their own stamps."""

import logging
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
from p365_core.geometry.trajectory import GAP_STEPS, median_step, nearest_indices
from p365_core.runtime.errors import InputError
from p365_core.sensors.rig import Rig
from p365_gt.mapping.bundle import within_max_sigma
from p365_gt.mapping.frame_status import Status
from p365_gt.motion.gap_filling import fill_gaps
from p365_gt.results.frames import Frames, Source

log = logging.getLogger(__name__)

IMU = "imu"
_NAMED_VIEWS = ("user", "down")
_LONGEST_STEP = 0.25  # s between frames, over which a pose is still interpolated


@dataclass(frozen=True, eq=False)
class Sensors:
    """`rig_from_sensor` by name; None for the IMU, which the solve places.

    `stamps` are on the sensors' clock, and `offset` nanoseconds take them to the recording's.
    """

    rig_from_sensor: dict[str, Floats | None]
    stamps: Ints | None = None
    offset: int = 0


def load_sensors(
    names: Sequence[str], stamps: AnyPath | None, offset: float, used: Rig, whole: Rig, has_imu: bool
) -> Sensors:
    """`whole` is the calibration with all its cameras, of which the recording has those of `used`."""
    if not (math.isfinite(offset) and abs(offset) < 4e9):
        raise InputError.at("--stamps-offset", f"{offset} is no offset", "Give it in seconds.")
    if offset and stamps is None:
        raise InputError.at("--stamps-offset", "there are no stamps to add it to", "Give --stamps.")
    first = used.cameras[0].name
    rig_from_whole = poses.invert(
        next((c.rig_from_camera for c in whole.cameras if c.name == first), np.eye(4))
    )
    known: dict[str, Floats | None] = {c.name: rig_from_whole @ c.rig_from_camera for c in whole.cameras}
    known |= {camera.name: camera.rig_from_camera for camera in used.cameras}
    if has_imu or (used.imu and used.imu.rig_from_imu is not None):
        known.setdefault(IMU, None if has_imu or not used.imu else used.imu.rig_from_imu)
    for name in names:
        if name not in known and ":" not in name and name not in _NAMED_VIEWS:
            fix = f"Choose from {', '.join(known)}, or describe a view, such as left:pan=-90."
            raise InputError.at("--sensor", f"the calibration has no sensor {name!r}", fix)
    views = parse_views([name for name in names if name not in known], "--sensor", list(known))
    chosen = {name: known[name] for name in names or [first] if name in known}
    chosen |= {view.name: locate_view(used, view) for view in views}
    return Sensors(chosen, None if stamps is None else read_any_stamps(stamps), round(offset * SECOND))


def _file_name(sensor: str) -> str:
    return re.sub(r"\W+", "_", sensor).strip("_") or "sensor"


def sensor_frames(frames: Frames, sensors: Sensors, rig: Rig, max_sigma: float) -> dict[str, Frames]:
    """In each, `world_from_rig` is the sensor's pose."""
    if sensors.stamps is not None:
        frames = _at_stamps(frames, sensors.stamps, sensors.offset, max_sigma)
    found = {}
    for name, rig_from_sensor in sensors.rig_from_sensor.items():
        if rig_from_sensor is None and rig.imu is not None:
            rig_from_sensor = rig.imu.rig_from_imu
        if rig_from_sensor is None:
            log.warning("The IMU's place on the rig is not known, so it gets no trajectory.")
        else:
            found[_file_name(name)] = _carried(frames, rig_from_sensor)
    return found


def _at_stamps(frames: Frames, stamps: Ints, offset: int, max_sigma: float) -> Frames:
    """Each stamp takes its status and source from the frames around it."""
    wanted, count = stamps + offset, len(stamps)
    longest = min(GAP_STEPS * median_step(frames.stamps) / SECOND, _LONGEST_STEP)
    chosen, filled = fill_gaps(frames.trajectory, wanted, longest)
    world_from_rig, covariances = np.full((count, 4, 4), np.nan), np.full((count, 6, 6), np.nan)
    world_from_rig[chosen], covariances[chosen] = filled.world_from_body, filled.covariances
    near = nearest_indices(frames.stamps, wanted)
    unposed = np.where(
        frames.posed[near], np.where(chosen, Status.UNCERTAIN, Status.NO_BOARD), frames.status[near]
    )
    status = np.where(within_max_sigma(covariances, max_sigma), Status.POSED, unposed)
    source = np.where(frames.posed[near], frames.source[near], Source.MOTION_PRIOR)
    if not chosen.any():
        log.warning(
            "None of the stamps of --stamps (%.3f to %.3f s) lies between poses (%.3f to %.3f s). "
            "`p365 calibrate time` finds the value for --stamps-offset.",
            *wanted[[0, -1]] / SECOND,
            *frames.stamps[[0, -1]] / SECOND,
        )
    none = np.zeros(count, int)
    return Frames(stamps, status, world_from_rig, covariances, none, np.full(count, np.nan), none, source)


def _carried(frames: Frames, rig_from_sensor: Floats) -> Frames:
    """An error of rotation moves a sensor at the end of a lever."""
    shift = np.tile(np.eye(6), (len(frames.stamps), 1, 1))
    shift[:, :3, 3:] = -poses.skew(frames.world_from_rig[:, :3, :3] @ rig_from_sensor[:3, 3])
    covariances = shift @ frames.covariances @ shift.swapaxes(1, 2)
    return replace(frames, world_from_rig=frames.world_from_rig @ rig_from_sensor, covariances=covariances)
