"""A rig: cameras, and perhaps an IMU, that are fixed to one another."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.imu import Imu
from p365_core.sensors.lens import Lens

UNPLACED = np.full((4, 4), np.nan)  # the `rig_from_camera` of a camera whose pose is still to be calibrated


@dataclass(frozen=True, eq=False)
class Camera:
    """A lens at the pose `rig_from_camera` (4, 4), with the image `topic` that its calibration names, if any.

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
        """Whether the camera's pose on the rig is known. Only the calibration commands accept one without."""
        return bool(np.isfinite(self.rig_from_camera).all())


@dataclass(frozen=True, eq=False)
class Rig:
    """One camera or more. All poses are expressed anew so that the rig's frame is the first camera's."""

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
        """A rig of one camera, named cam0."""
        return cls((Camera("cam0", lens),))

    @property
    def names(self) -> list[str]:
        """The cameras' names, in order."""
        return [camera.name for camera in self.cameras]

    @property
    def devices(self) -> list[tuple[Camera, ...]]:
        """Runs of cameras with one image size, such as a 360 camera's two lenses or a stereo pair."""
        return [tuple(run) for _, run in groupby(self.cameras, lambda camera: camera.lens.size)]
