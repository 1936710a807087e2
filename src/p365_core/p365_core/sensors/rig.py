"""Cameras fixed to one another."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.imu import Imu
from p365_core.sensors.lens import Lens

UNPLACED = np.full((4, 4), np.nan)


@dataclass(frozen=True, eq=False)
class Camera:
    """`topic` is the image topic that the calibration names, if it names one.

    `readout` is the seconds from the top row's exposure to the bottom row's: 0 for a global shutter,
    negative for an image stored upside down, and None where it is not known.
    """

    name: str
    lens: Lens
    rig_from_camera: Floats = field(default_factory=lambda: np.eye(4))
    topic: str | None = None
    readout: float | None = None

    @property
    def is_placed(self) -> bool:
        """Only the calibration commands meet a camera whose pose is not known yet, and so is NaN."""
        return bool(np.isfinite(self.rig_from_camera).all())


@dataclass(frozen=True, eq=False)
class Rig:
    """One camera or more. The rig's frame is the first camera's optical frame."""

    cameras: tuple[Camera, ...]
    imu: Imu | None = None

    def __post_init__(self) -> None:
        if not self.cameras or len(set(self.names)) < len(self.cameras):
            raise ValueError("a rig needs at least one camera, and a different name for each")
        first_from_given = poses.invert(self.cameras[0].rig_from_camera)
        rebased = (replace(c, rig_from_camera=first_from_given @ c.rig_from_camera) for c in self.cameras[1:])
        object.__setattr__(self, "cameras", (replace(self.cameras[0], rig_from_camera=np.eye(4)), *rebased))
        if self.imu and self.imu.rig_from_imu is not None:
            imu = replace(self.imu, rig_from_imu=first_from_given @ self.imu.rig_from_imu)
            object.__setattr__(self, "imu", imu)

    @classmethod
    def single(cls, lens: Lens) -> Rig:
        return cls((Camera("cam0", lens),))

    @property
    def names(self) -> list[str]:
        return [camera.name for camera in self.cameras]

    @property
    def devices(self) -> list[tuple[Camera, ...]]:
        """Runs of cameras with one image size, such as a 360 camera's two lenses or a stereo pair."""
        return [tuple(run) for _, run in groupby(self.cameras, lambda camera: camera.lens.size)]
