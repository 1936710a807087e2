"""The inputs of a rig calibration, and how their cameras and IMU are combined into one rig."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from p365_calib.footage import Footage
from p365_calib.rig import SETTINGS
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.formats.text.header import LENGTH_UNITS, Column
from p365_core.formats.text.table import read_table
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import Imu
from p365_core.sensors.rig import Camera, Rig

_RULER_COLUMNS = (
    Column("camera", "text", aliases=("name",)),
    *(Column(axis, units=LENGTH_UNITS) for axis in "xyz"),
    Column("sigma", aliases=("std", "sd", "stddev"), units=LENGTH_UNITS, optional=True),
)
_IN_METRES = "Give metres with a decimal point, or name each unit in the header, such as x [mm]."


@dataclass(frozen=True)
class RigRecording:
    """A recording, its calibration unless it carries one, and the cameras to use, by default all.

    `offset` is a guess of the seconds to add to its stamps to reach the first recording's clock.
    """

    recording: AnyPath
    camera: Rig | AnyPath | None = None
    use: Sequence[str] = ()
    offset: float | None = None


@dataclass(frozen=True, eq=False)
class RulerMeasurement:
    """A camera's measured position (3,) in the rig's frame, and its sigma along each axis, in metres."""

    position: Floats
    sigma: float


def open_recordings(sources: Sequence[RigRecording]) -> list[Footage]:
    """Open the recordings, and give every camera a unique name.

    A camera that is listed for several recordings, because they share a calibration, is kept with the
    recording that has its images.
    """
    opened = [Footage.open(Path(source.recording), source.camera, source.use) for source in sources]
    claimed = {_identity(s, camera) for s, f in zip(sources, opened, strict=True) for camera in f.cameras}
    used_names: set[str] = set()
    renamed = []
    for source, footage in zip(sources, opened, strict=True):
        in_use = [camera.name for camera in footage.cameras]
        cameras = [c for c in footage.rig.cameras if c.name in in_use or _identity(source, c) not in claimed]
        claimed |= {_identity(source, camera) for camera in cameras}
        prefix, names = "", _short_names(source, cameras)
        while used_names & {prefix + name for name in names.values()}:
            prefix += re.sub(r"\W", "_", footage.path.stem) + "_"
        used_names |= {prefix + name for name in names.values()}
        renamed.append(footage.renamed({old: prefix + name for old, name in names.items()}))
    if sum(len(footage.cameras) for footage in renamed) < 2:
        fix = "Give a recording of several cameras, or a recording for each."
        raise InputError.at(sources[0].recording, "this is one camera, and a rig has two or more", fix)
    return renamed


def _short_names(source: RigRecording, cameras: Sequence[Camera]) -> dict[str, str]:
    """Each camera's new name. A bag names cameras after whole topics; its stereo pair gets left and right."""
    given = {camera.name: camera.name for camera in cameras}
    sides = {c.name: re.findall(r"(?<=[/_])(left|right)(?=[/_]|$)", c.topic or "") for c in cameras}
    short = {name: found[0] if len(set(found)) == 1 else name for name, found in sides.items()}
    return short if source.camera is None and len(set(short.values())) == len(short) else given


def _identity(source: RigRecording, camera: Camera) -> tuple[object, str]:
    """What identifies a physical camera: its calibration, and its name in that."""
    calibration = source.camera or source.recording
    return calibration if isinstance(calibration, Rig) else Path(calibration).resolve(), camera.name


def read_ruler(path: AnyPath, names: Sequence[str]) -> dict[str, RulerMeasurement]:
    """Read the measured positions of cameras. The first of `names` is the rig's frame, and needs none."""
    measurements: dict[str, RulerMeasurement] = {}
    for rows in read_table(path, _RULER_COLUMNS):
        units = {rows.header.units.get(name) for name in ("x", "y", "z", "sigma")}
        if "" in units and {"cm", "mm"} & units:
            raise InputError.at(path, "only some lengths name a unit", _IN_METRES, f"line {rows.header.line}")
        positions, sigmas = np.column_stack([rows[axis] for axis in "xyz"]), rows["sigma"]
        too_far = np.abs(positions).max(1) > SETTINGS.max_ruler_position_m
        rows.refuse(too_far, "the position looks like millimetres", _IN_METRES)
        rows.refuse((sigmas <= 0) | (sigmas >= 1), "sigma is not between 0 and 1 m", _IN_METRES)
        sigmas = np.where(np.isnan(sigmas), SETTINGS.ruler_sigma_m, sigmas)
        for name, position, sigma, line in zip(rows["camera"], positions, sigmas, rows.lines, strict=True):
            if name == names[0] and not position.any():
                continue
            if name in measurements or name not in names[1:]:
                fault = "listed twice" if name in measurements else "no camera to be placed"
                fix = f"List each of {', '.join(names[1:])} at most once, measured from {names[0]}."
                raise InputError.at(path, f"{short_repr(name)} is {fault}", fix, f"line {line}")
            measurements[name] = RulerMeasurement(position, float(sigma))
    return measurements


def pose_from_calibration(footage: Footage, name: str, solved: Mapping[str, Floats]) -> Floats | None:
    """A camera's `rig_from_camera`, if its calibration gives its pose relative to a `solved` camera."""
    cameras = {camera.name: camera for camera in footage.rig.cameras if camera.is_placed}
    anchor = next((other for other in cameras if other in solved and other != name), None)
    if anchor is None or name not in cameras:
        return None
    anchor_from_camera = poses.invert(cameras[anchor].rig_from_camera) @ cameras[name].rig_from_camera
    return np.asarray(solved[anchor] @ anchor_from_camera)


def combined_rig(footages: Sequence[Footage], calibrated: Mapping[str, Camera]) -> Rig:
    """One rig with all recordings' cameras, given those that were `calibrated`.

    The other cameras and the IMU keep their calibrated pose relative to a solved camera.
    """
    cameras, solved = [], {name: camera.rig_from_camera for name, camera in calibrated.items()}
    for footage in footages:
        in_use = [camera.name for camera in footage.cameras]
        for camera in [*footage.cameras, *(c for c in footage.rig.cameras if c.name not in in_use)]:
            pose = solved.get(camera.name, pose_from_calibration(footage, camera.name, solved))
            if pose is None:
                message = f"{camera.name} has no images, and nothing says where it is, so it is left out."
                warn("camera_left_out", message)
                continue
            topic = footage.rig.cameras[footage.rig.names.index(camera.name)].topic
            kept = replace(camera, rig_from_camera=pose, pose_covariance=None)
            cameras.append(replace(calibrated.get(camera.name, kept), topic=topic))
    return Rig(tuple(cameras), _first_imu(footages, solved))


def _first_imu(footages: Sequence[Footage], solved: Mapping[str, Floats]) -> Imu | None:
    """The first IMU in the recordings' calibrations, in the new rig's frame."""
    with_imu = [(footage, footage.rig.imu) for footage in footages if footage.rig.imu]
    if not with_imu:
        return None
    footage, imu = with_imu[0]
    if len({id(each) for _, each in with_imu}) > 1:
        warn("later_imus_left_out", f"A rig file holds one IMU. That of {footage.path} is kept.")
    anchor = next((c for c in footage.rig.cameras if c.is_placed and c.name in solved), None)
    rig_from_imu = None
    if anchor and imu.rig_from_imu is not None and np.isfinite(imu.rig_from_imu).all():
        rig_from_imu = solved[anchor.name] @ poses.invert(anchor.rig_from_camera) @ imu.rig_from_imu
    if footage is not footages[0] and imu.offset is not None:
        warn(
            "imu_offset_dropped", "The IMU's offset is left out, since it is not to the first camera's clock."
        )
        return replace(imu, rig_from_imu=rig_from_imu, offset=None)
    return replace(imu, rig_from_imu=rig_from_imu)
