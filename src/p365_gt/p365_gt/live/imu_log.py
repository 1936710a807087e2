"""IMU samples as they come: the recent ones in memory, and all of them on disk."""

from collections import deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from p365_core.imu import ImuSamples
from p365_core.runtime.errors import InputError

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
