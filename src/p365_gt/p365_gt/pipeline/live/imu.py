"""The live IMU: a log of its samples, and dead reckoning while no board gives a pose."""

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
from p365_core.sync.bunches import spread_bunches
from p365_gt.mapping.bundle import within_max_sigma
from p365_gt.motion.imu_extrinsics import find_mounting
from p365_gt.motion.imu_loading import ImuRecording
from p365_gt.motion.imu_model import DeadReckoning
from p365_gt.pipeline.live.mapper import LivePose
from p365_gt.pipeline.live.settings import LIVE

_HEADER = "stamp [ns],gyro_x [rad/s],gyro_y [rad/s],gyro_z [rad/s],accel_x,accel_y,accel_z\n"
_MAX_SAMPLES = 30_000  # in memory
_GAP_SAMPLES = 5000  # the latest, which dead reckoning reads at each frame
_MAX_STEP_BACK_NS = SECOND  # a sample further behind is on another clock


class ImuLog:
    """IMU samples: the recent ones in memory, and all on disk. One thread may `add` while another reads."""

    def __init__(self) -> None:
        self.count = 0
        self._waiting: deque[tuple[int, Sequence[float]]] = deque(maxlen=_MAX_SAMPLES)
        self._recent: deque[tuple[int, Sequence[float]]] = deque(maxlen=_MAX_SAMPLES)
        self._behind: deque[tuple[int, Sequence[float]]] = deque(maxlen=_GAP_SAMPLES)

    def add(self, stamp: int, gyro_and_force: Sequence[float]) -> None:
        """Queue a sample: angular velocity (rad/s) and then specific force (m/s^2), in the IMU's frame."""
        self._waiting.append((stamp, gyro_and_force))

    def store(self, path: Path) -> None:
        """Append the queued samples to a CSV file, and make them available to `recent`.

        Those whose clock has jumped back are held for `follow_new_clock`.
        """
        rows = []
        for row in [self._waiting.popleft() for _ in range(len(self._waiting))]:
            # Of the last two, since one alone may have jumped ahead.
            latest = min(self._recent[-1][0], self._recent[-2][0]) if len(self._recent) > 1 else row[0]
            if row[0] < latest - _MAX_STEP_BACK_NS:
                self._behind.append(row)
            else:
                self._behind.clear()
                self._recent.append(row)
                rows.append(row)
        if not rows:
            return
        lines = "".join(f"{stamp},{','.join(map(str, values))}\n" for stamp, values in rows)
        try:
            with path.open("a", encoding="utf-8") as file:
                file.write(lines if file.tell() else _HEADER + lines)
        except OSError as error:
            raise InputError.at(path, f"cannot be written ({error.strerror})", "Free some space.") from error
        self.count += len(rows)

    def follow_new_clock(self) -> None:
        """Forget the old clock's samples, and queue those that were held."""
        self._recent.clear()
        self._waiting.extendleft(reversed(self._behind))
        self._behind.clear()

    def recent(self, count: int = _MAX_SAMPLES) -> ImuSamples:
        """The last `count` stored samples, sorted by time, without repeats or non-finite values."""
        rows = list(self._recent)[-count:]
        arrivals = np.array([stamp for stamp, _ in rows], np.int64)
        stamps, order = np.unique(spread_bunches(arrivals), return_index=True)
        values = np.array([values for _, values in rows]).reshape(-1, 6)[order]
        finite = np.isfinite(values).all(1)
        return ImuSamples(stamps[finite], values[finite, :3], values[finite, 3:])


class ImuBridge:
    """Continues the live trajectory by dead reckoning, for up to `max_gap` seconds without a board.

    `imu` is what the calibration says. All fitting waits for a gap, so visible boards cost nothing.
    """

    def __init__(self, log: ImuLog, imu: Imu, max_gap: float, max_sigma: float) -> None:
        self._log, self._imu, self._max_gap_ns, self._max_sigma = log, imu, max_gap * SECOND, max_sigma
        self._history: deque[tuple[int, Floats, Floats]] = deque(maxlen=LIVE.history_poses)
        self._has_extrinsics, self._last_attempt = False, -np.inf
        self._reckoning: DeadReckoning | None = None
        self._gap_start = -1.0  # the timestamp of the pose from which that starts

    def follow(self, stamp: int, pose: LivePose) -> LivePose:
        """A frame's pose from the boards as it is or, if it has none, one from the IMU where possible."""
        if self._history and stamp <= self._history[-1][0]:
            self._history.clear()
        if pose.world_from_rig is not None and pose.covariance is not None:
            self._history.append((stamp, pose.world_from_rig, pose.covariance))
            return pose
        last = self._history[-1][0] if len(self._history) >= LIVE.min_poses else -np.inf
        if not self._log.count or stamp - last > self._max_gap_ns:
            return pose
        if self._gap_start != last:
            self._gap_start, self._reckoning = last, self._start_reckoning(stamp)
        found = self._reckoning and self._reckoning.pose(stamp, _extended(self._log.recent(_GAP_SAMPLES)))
        if found and within_max_sigma(found[1], self._max_sigma):
            return LivePose(*found, "bridged by the IMU")
        return pose

    def _start_reckoning(self, stamp: int) -> DeadReckoning | None:
        """Fit the IMU's state at the last pose, after finding its extrinsics if that is still to do."""
        path = Trajectory(*map(np.array, zip(*self._history, strict=True)))
        if len(samples := _extended(self._log.recent())) < 2:
            return None
        try:
            if not self._has_extrinsics:
                if abs(stamp - self._last_attempt) <= LIVE.retry_period_s * SECOND:
                    return None
                self._last_attempt = stamp
                self._imu, self._has_extrinsics = (
                    find_mounting(path, ImuRecording(samples, self._imu)).imu,
                    True,
                )
            reckoning = DeadReckoning.after(_window(path), ImuRecording(samples, self._imu))
        except (UnsolvableError, np.linalg.LinAlgError):
            return None
        if reckoning:  # so as to follow a drifting clock
            self._imu = replace(self._imu, offset=reckoning.imu_offset)
        return reckoning


def _window(path: Trajectory) -> Trajectory:
    """The end of a path, subsampled evenly in time back from its last pose."""
    assert path.covariances is not None
    slots = (path.stamps[-1] - path.stamps[::-1]) // (LIVE.window_spacing_s * SECOND)
    kept = len(path) - 1 - np.unique(slots, return_index=True)[1][: LIVE.window_poses][::-1]
    return Trajectory(path.stamps[kept], path.world_from_body[kept], path.covariances[kept])


def _extended(samples: ImuSamples) -> ImuSamples:
    """The samples with the last one repeated, to reach an image that arrived ahead of its own samples."""
    if len(samples) < 2:
        return samples
    step = max(int(np.median(np.diff(samples.stamps[-20:]))), 100_000)
    later = samples.stamps[-1] + np.arange(step, int(LIVE.max_imu_delay_s * SECOND) + step, step)
    rows = np.minimum(np.arange(len(samples) + len(later)), len(samples) - 1)
    return ImuSamples(np.append(samples.stamps, later), samples.gyro[rows], samples.force[rows])
