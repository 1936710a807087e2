"""A rig: cameras, and perhaps an IMU, that are fixed to one another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.arguments import check_type
from p365_core.runtime.display import Displayed
from p365_core.sensors.imu import Imu
from p365_core.sensors.lens import Lens

UNPLACED = np.full((4, 4), np.nan)  # the `rig_from_camera` of a camera whose pose is still to be calibrated


@dataclass(frozen=True, eq=False, repr=False)
class Camera(Displayed):
    """A lens at the pose `rig_from_camera` (4, 4), with the image `topic` that its calibration names, if any.

    `readout` is the seconds from the top row's exposure to the bottom row's: 0 for a global shutter,
    negative for an image stored upside down, and None where it is not known.

    A calibration may state its uncertainty: `lens_covariance` (p, p) of the lens's parameters,
    `pose_covariance` (6, 6) of the twist on the right of `rig_from_camera`, and `readout_sigma` in seconds.
    """

    name: str
    lens: Lens
    rig_from_camera: Floats = field(default_factory=lambda: np.eye(4))
    topic: str | None = None
    readout: float | None = None
    lens_covariance: Floats | None = None
    pose_covariance: Floats | None = None
    readout_sigma: float | None = None

    def __post_init__(self) -> None:
        check_type(self.lens, Lens, "Camera", "lens")
        # The uncertainty of a lens of another model, or of a readout that is no longer known, says nothing.
        count = len(self.lens.parameters)
        if self.lens_covariance is not None and np.shape(self.lens_covariance) != (count, count):
            object.__setattr__(self, "lens_covariance", None)
        if self.readout is None:
            object.__setattr__(self, "readout_sigma", None)

    @property
    def is_placed(self) -> bool:
        """Whether the camera's pose on the rig is known. Only the calibration commands accept one without."""
        return bool(np.isfinite(self.rig_from_camera).all())

    def with_lens(self, lens: Lens, covariance: Floats | None = None) -> Camera:
        """This camera with another lens, and that lens's covariance (p, p) if it has one."""
        return replace(self, lens=lens, lens_covariance=covariance)

    def resized(self, size: tuple[int, int]) -> Camera:
        """This camera for its image scaled to `size`."""
        factors, covariance = self.lens.resizing_factors(size), self.lens_covariance
        scaled = None if covariance is None else covariance * np.outer(factors, factors)
        return self.with_lens(self.lens.resized(size), scaled)

    def _facts(self) -> dict[str, object]:
        size = " {}x{}".format(*self.lens.size) if self.lens.size else ""
        return {self.name: self.lens.model + size}


@dataclass(frozen=True, eq=False, repr=False)
class Rig(Displayed):
    """One camera or more. All poses are expressed anew so that the rig's frame is the first camera's."""

    cameras: tuple[Camera, ...]
    imu: Imu | None = None

    def __post_init__(self) -> None:
        check_type(self.cameras, Sequence[Camera], "Rig", "cameras")
        if not self.cameras or len(set(self.names)) < len(self.cameras):
            raise ValueError("a rig needs at least one camera, and a different name for each")
        first, *others = self.cameras
        origin = replace(first, rig_from_camera=np.eye(4), pose_covariance=None)
        object.__setattr__(self, "cameras", (origin, *(_relative_to(first, camera) for camera in others)))
        if self.imu and self.imu.rig_from_imu is not None:
            imu = replace(self.imu, rig_from_imu=poses.invert(first.rig_from_camera) @ self.imu.rig_from_imu)
            object.__setattr__(self, "imu", imu)

    @classmethod
    def single(cls, lens: Lens) -> Rig:
        """A rig of one camera, named cam0."""
        return cls((Camera("cam0", lens),))

    @property
    def names(self) -> list[str]:
        """The cameras' names, in order."""
        return [camera.name for camera in self.cameras]

    def others_in(self, whole: Rig) -> tuple[Camera, ...]:
        """The placed cameras of a larger calibration that this rig lacks, posed in this rig's frame."""
        placed = {camera.name: camera for camera in whole.cameras if camera.is_placed}
        if (first := placed.get(self.names[0])) is None:
            return ()
        return tuple(_relative_to(first, camera) for name, camera in placed.items() if name not in self.names)

    @property
    def devices(self) -> list[tuple[Camera, ...]]:
        """Runs of cameras with one image size, such as a 360 camera's two lenses or a stereo pair."""
        return [tuple(run) for _, run in groupby(self.cameras, lambda camera: camera.lens.size)]

    def _facts(self) -> dict[str, object]:
        cameras = {name: lens for camera in self.cameras for name, lens in camera._facts().items()}
        return cameras | {"IMU": self.imu and "known"}


def _relative_to(first: Camera, camera: Camera) -> Camera:
    """The camera with its pose, and that pose's covariance, in the frame of `first`.

    A covariance is relative to the frame that the poses were given in. It carries over where one of the two
    cameras is that frame. Otherwise it would take their correlation, which no file holds, and is dropped.
    """
    first_from_camera = poses.invert(first.rig_from_camera) @ camera.rig_from_camera
    covariance = None
    if first.pose_covariance is None and np.allclose(first.rig_from_camera, np.eye(4)):
        covariance = camera.pose_covariance
    elif first.pose_covariance is not None and np.allclose(camera.rig_from_camera, np.eye(4)):
        adjoint = poses.adjoint(first.rig_from_camera)
        covariance = adjoint @ first.pose_covariance @ adjoint.T
    return replace(camera, rig_from_camera=first_from_camera, pose_covariance=covariance)
