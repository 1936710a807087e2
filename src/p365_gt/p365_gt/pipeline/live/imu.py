"""IMU samples as they come: the recent ones in memory, and all of them on disk.

MERGED: Live poses from the IMU, while no board gives one.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.sensors.imu import Imu, ImuSamples
from p365_gt.mapping.bundle import within_max_sigma
from p365_gt.motion.imu_extrinsics import find_mounting
from p365_gt.motion.imu_loading import ImuRecording
from p365_gt.motion.imu_model import DeadReckoning
from p365_gt.pipeline.live.mapper import LivePose

FILE_NAME = "imu.csv"
_HEADER = "stamp [ns],gyro_x [rad/s],gyro_y [rad/s],gyro_z [rad/s],accel_x,accel_y,accel_z\n"
_MOST = 30_000  # samples


class ImuLog:
    """One thread may `add` while another does the rest."""

    def __init__(self) -> None:
        self.count = 0
        self._waiting: deque[tuple[int, Sequence[float]]] = deque(maxlen=_MOST)
        self._recent: deque[tuple[int, Sequence[float]]] = deque(maxlen=_MOST)

    def add(self, stamp: int, gyro_and_force: Sequence[float]) -> None:
        self._waiting.append((stamp, gyro_and_force))

    def store(self, path: Path) -> None:
        """Append what has come since the last call."""
        if not (rows := [self._waiting.popleft() for _ in range(len(self._waiting))]):
            return
        lines = "".join(f"{stamp},{','.join(map(str, values))}\n" for stamp, values in rows)
        try:
            with path.open("a", encoding="utf-8") as file:
                file.write(lines if self.count else _HEADER + lines)
        except OSError as error:
            raise InputError.at(path, f"cannot be written ({error.strerror})", "Free some space.") from error
        self._recent.extend(rows)
        self.count += len(rows)

    def recent(self, count: int = _MOST) -> ImuSamples:
        """The last that were stored, in order of their stamps."""
        rows = list(self._recent)[-count:]
        stamps, order = np.unique(np.array([stamp for stamp, _ in rows], np.int64), return_index=True)
        values = np.array([values for _, values in rows]).reshape(-1, 6)[order]
        sound = np.isfinite(values).all(1)
        return ImuSamples(stamps[sound], values[sound, :3], values[sound, 3:])


_HISTORY, _WINDOW = 600, 80  # poses: kept for finding the mounting, and fitted at the start of a gap
_LEAST_POSES, _SPACING = 10, 0.06 * SECOND
_RETRY = 2 * SECOND
_LATE = 0.02 * SECOND  # an image may be this far ahead of the last sample


class Bridge:
    """It costs nothing while boards are in view. `imu` is what the calibration says."""

    def __init__(self, log: ImuLog, imu: Imu, longest: float, max_sigma: float) -> None:
        self._log, self._imu, self._longest, self._max_sigma = log, imu, longest * SECOND, max_sigma
        self._history: deque[tuple[int, Floats, Floats]] = deque(maxlen=_HISTORY)
        self._mounted, self._tried = False, -np.inf
        self._launch: tuple[int, DeadReckoning | None] = -1, None

    def follow(self, stamp: int, pose: LivePose) -> LivePose:
        """The pose as it is, or one by the IMU in place of none."""
        if self._history and stamp <= self._history[-1][0]:
            self._history.clear()
        if pose.world_from_rig is not None and pose.covariance is not None:
            self._history.append((stamp, pose.world_from_rig, pose.covariance))
            return pose
        last = self._history[-1][0] if len(self._history) >= _LEAST_POSES else -np.inf
        if not self._log.count or stamp - last > self._longest:
            return pose
        if self._launch[0] != last:
            self._launch = int(last), self._start(stamp)
        launch = self._launch[1]
        found = launch and launch.pose(stamp, _held(self._log.recent(5000)))
        return (
            LivePose(*found, "bridged by the IMU")
            if found and within_max_sigma(found[1], self._max_sigma)
            else pose
        )

    def _start(self, stamp: int) -> DeadReckoning | None:
        path, samples = (
            Trajectory(*map(np.array, zip(*self._history, strict=True))),
            _held(self._log.recent()),
        )
        if len(samples) < 2:
            return None
        try:
            if not self._mounted and abs(stamp - self._tried) > _RETRY:
                self._tried = stamp
                self._imu, self._mounted = find_mounting(path, ImuRecording(samples, self._imu)).imu, True
            if not self._mounted:
                return None
            launch = DeadReckoning.after(_thinned(path), ImuRecording(samples, self._imu))
        except (UnsolvableError, np.linalg.LinAlgError):
            return None
        if launch:  # so as to follow a drifting clock
            self._imu = replace(self._imu, offset=launch.imu_offset)
        return launch


def _thinned(path: Trajectory) -> Trajectory:
    assert path.covariances is not None
    slots = (path.stamps[-1] - path.stamps[::-1]) // _SPACING
    kept = len(path) - 1 - np.unique(slots, return_index=True)[1][:_WINDOW][::-1]
    return Trajectory(path.stamps[kept], path.world_from_body[kept], path.covariances[kept])


def _held(samples: ImuSamples) -> ImuSamples:
    """With the last reading kept up for a little longer."""
    if len(samples) < 2:
        return samples
    step = max(int(np.median(np.diff(samples.stamps[-20:]))), 100_000)
    later = samples.stamps[-1] + np.arange(step, int(_LATE) + step, step)
    gyro, force = (
        np.pad(values, ((0, len(later)), (0, 0)), "edge") for values in (samples.gyro, samples.force)
    )
    return ImuSamples(np.append(samples.stamps, later), gyro, force)
