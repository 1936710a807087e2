"""Reading p365's own rig file. `files` writes it, without importing pydantic."""

from __future__ import annotations

import re
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from p365_core.formats.calibration.kalibr import MAX_READOUT_S
from p365_core.formats.documents.io import MAX_SIDE, validate
from p365_core.formats.documents.schema import ANY_CASE, FormatOne, Integer, Number, Pose, Strict
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.sensors.imu import Imu, ImuNoise
from p365_core.sensors.lens import MODELS, Lens
from p365_core.sensors.rig import UNPLACED, Camera, Rig

_Side = Annotated[Integer, Field(ge=1, le=MAX_SIDE)]
_Density = Annotated[Number, Field(gt=0)]
_OPTIONAL_PARAMETER = re.compile(r"[kp]\d|a[1-9]|[de]")
_ROUNDING = 1e-4  # how far a correlation may be off in a file that was saved with six digits


class _CameraEntry(Strict):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: Annotated[str, Field(min_length=1)]
    model: Annotated[str, ANY_CASE]
    parameters: dict[str, Number] = Field(default_factory=dict)
    size: tuple[_Side, _Side] | None = None
    rig_from_camera: Pose | None = None
    topic: str | None = None
    readout: Number | None = None
    readout_sigma: Annotated[Number, Field(ge=0)] | None = None
    lens_covariance: list[list[Number]] | None = None
    pose_covariance: list[list[Number]] | None = None

    @model_validator(mode="after")
    def _check_lens(self) -> _CameraEntry:
        if self.model not in MODELS:
            raise ValueError(
                f"the lens model {short_repr(self.model)} is unknown", f"Use one of {', '.join(MODELS)}."
            )
        names = MODELS[self.model][1]
        fix = f"Its parameters are {', '.join(names)}." if names else "Remove the parameters."
        for name in self.parameters:
            if name not in names:
                raise ValueError(f"the {self.model} model has no parameter {short_repr(name)}", fix)
        for name in names:
            if name not in self.parameters and not _OPTIONAL_PARAMETER.fullmatch(name):
                raise ValueError(f"the {self.model} model needs the parameter {name}", fix)
        if abs(self.readout or 0) > MAX_READOUT_S:
            raise ValueError(f"a readout of {self.readout:g} s is too long", "Give it in seconds.")
        self.camera(UNPLACED)  # raises ValueError for parameters that are no lens, and for a bad covariance
        return self

    def camera(self, default_pose: Floats) -> Camera:
        values = tuple(self.parameters.get(name, 0.0) for name in MODELS[self.model][1])
        pose = self.rig_from_camera.matrix if self.rig_from_camera else default_pose
        return Camera(
            self.name,
            Lens(self.model, values, self.size),
            pose,
            self.topic,
            self.readout,
            lens_covariance=_covariance("lens_covariance", self.lens_covariance, len(values)),
            pose_covariance=_covariance("pose_covariance", self.pose_covariance, 6),
            readout_sigma=self.readout_sigma,
        )


def _covariance(key: str, rows: list[list[float]] | None, size: int) -> Floats | None:
    """Return the rows as a matrix (size, size). Raises ValueError if they are no covariance."""
    if rows is None:
        return None
    fix = "Remove it, or calibrate again."
    if len(rows) != size or any(len(row) != size for row in rows):
        raise ValueError(f"{key} must have {size} rows of {size} numbers", fix)
    matrix = np.reshape(rows, (size, size))
    sigmas = np.sqrt(np.abs(np.diag(matrix)))
    bounds = np.outer(sigmas, sigmas)
    if (np.abs(matrix) <= bounds * (1 + _ROUNDING)).all():
        correlation = matrix / np.where(bounds > 0, bounds, 1)
        is_symmetric = np.allclose(correlation, correlation.T, atol=_ROUNDING)
        if is_symmetric and np.linalg.eigvalsh(correlation).min(initial=0) > -_ROUNDING:
            return matrix
    raise ValueError(f"{key} is not symmetric and positive semi-definite", fix)


class _NoiseEntry(Strict):
    gyro_density: _Density = ImuNoise.gyro_density
    accel_density: _Density = ImuNoise.accel_density
    gyro_walk: _Density = ImuNoise.gyro_walk
    accel_walk: _Density = ImuNoise.accel_walk


class _ImuEntry(Strict):
    rig_from_imu: Pose | None = None
    offset: Number | None = None
    noise: _NoiseEntry | None = None
    topic: str | None = None

    def imu(self) -> Imu:
        noise = ImuNoise(**self.noise.model_dump()) if self.noise else ImuNoise()
        return Imu(self.rig_from_imu.matrix if self.rig_from_imu else None, self.offset, noise, self.topic)


class _RigFile(Strict):
    format: FormatOne = 1
    cameras: Annotated[list[_CameraEntry], Field(min_length=1)]
    imu: _ImuEntry | None = None

    @model_validator(mode="after")
    def _check_names(self) -> _RigFile:
        if len({camera.name for camera in self.cameras}) < len(self.cameras):
            raise ValueError("two cameras have the same name", "Rename one.")
        return self


def rig_from_dict(data: Any, path: AnyPath, unplaced: bool = False) -> Rig:
    """Validate a rig file's content. With `unplaced`, cameras need no `rig_from_camera`."""
    content = validate(_RigFile, data, path)
    first, *others = content.cameras
    cameras = (first.camera(np.eye(4)), *(entry.camera(UNPLACED) for entry in others))
    for camera in cameras:
        if not (camera.is_placed or unplaced):
            cause = f"camera {short_repr(camera.name)} has no rig_from_camera"
            fix = f"Measure it with p365 calibrate rig, or choose one camera, as in {path}:{camera.name}."
            raise InputError.at(path, cause, fix)
    return Rig(cameras, content.imu.imu() if content.imu else None)
