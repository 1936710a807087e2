"""The recordings of a rig with their calibrations, and the one rig that they make.

MERGED: Cameras' positions on the rig as a ruler gives them.
"""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from p365_calib.footage import Footage
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.formats.text.header import LENGTH_UNITS, Column
from p365_core.formats.text.table import read_table
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.sensors.imu import Imu
from p365_core.sensors.rig import Camera, Rig

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RigRecording:
    """A recording, its calibration unless it carries one, and the cameras to use, by default all.

    `offset` is a guess of the seconds to add to its stamps to reach the first recording's clock.
    """

    recording: AnyPath
    camera: Rig | AnyPath | None = None
    use: Sequence[str] = ()
    offset: float | None = None


def open_recordings(sources: Sequence[RigRecording]) -> list[Footage]:
    """Each camera gets a name of its own. One that several calibrations hold is kept where it is filmed."""
    opened = [Footage.open(Path(source.recording), source.camera, source.use) for source in sources]
    filmed = {_identity(s, camera) for s, f in zip(sources, opened, strict=True) for camera in f.cameras}
    taken: set[str] = set()
    renamed = []
    for source, footage in zip(sources, opened, strict=True):
        used = [camera.name for camera in footage.cameras]
        cameras = [c for c in footage.rig.cameras if c.name in used or _identity(source, c) not in filmed]
        filmed |= {_identity(source, camera) for camera in cameras}
        prefix, names = "", _names(source, cameras)
        while taken & {prefix + name for name in names.values()}:
            prefix += re.sub(r"\W", "_", footage.path.stem) + "_"
        taken |= {prefix + name for name in names.values()}
        renamed.append(footage.renamed({old: prefix + name for old, name in names.items()}))
    if sum(len(footage.cameras) for footage in renamed) < 2:
        fix = "Give a recording of several cameras, or a recording for each."
        raise InputError.at(sources[0].recording, "this is one camera, and a rig has two or more", fix)
    return renamed


def _names(source: RigRecording, cameras: Sequence[Camera]) -> dict[str, str]:
    """A bag names its cameras after their whole topics. For a stereo pair, left and right say enough."""
    given = {camera.name: camera.name for camera in cameras}
    sides = {c.name: re.findall(r"(?<=[/_])(left|right)(?=[/_]|$)", c.topic or "") for c in cameras}
    short = {name: found[0] if len(set(found)) == 1 else name for name, found in sides.items()}
    return short if source.camera is None and len(set(short.values())) == len(short) else given


def _identity(source: RigRecording, camera: Camera) -> tuple[object, str]:
    calibration = source.camera or source.recording
    return calibration if isinstance(calibration, Rig) else Path(calibration).resolve(), camera.name


def given_pose(footage: Footage, name: str, solved: Mapping[str, Floats]) -> Floats | None:
    """A camera's pose in the new rig, if its calibration ties it to another camera that was solved."""
    cameras = {camera.name: camera for camera in footage.rig.cameras if camera.is_placed}
    anchor = next((other for other in cameras if other in solved and other != name), None)
    if anchor is None or name not in cameras:
        return None
    anchor_from_camera = poses.invert(cameras[anchor].rig_from_camera) @ cameras[name].rig_from_camera
    return np.asarray(solved[anchor] @ anchor_from_camera)


def whole_rig(footages: Sequence[Footage], solved: Mapping[str, Floats]) -> Rig:
    """Cameras that were not solved, and the IMU, keep their calibration's place beside one that was."""
    cameras = []
    for footage in footages:
        used = [camera.name for camera in footage.cameras]
        for camera in [*footage.cameras, *(c for c in footage.rig.cameras if c.name not in used)]:
            pose = solved.get(camera.name, given_pose(footage, camera.name, solved))
            if pose is None:
                log.warning("%s has no images, and nothing says where it is, so it is left out.", camera.name)
                continue
            own = footage.rig.cameras[footage.rig.names.index(camera.name)]
            cameras.append(replace(camera, rig_from_camera=pose, topic=own.topic))
    return Rig(tuple(cameras), _imu(footages, solved))


def _imu(footages: Sequence[Footage], solved: Mapping[str, Floats]) -> Imu | None:
    carriers = [(footage, footage.rig.imu) for footage in footages if footage.rig.imu]
    if not carriers:
        return None
    footage, imu = carriers[0]
    if len({id(each) for _, each in carriers}) > 1:
        log.warning("A rig file holds one IMU. That of %s is kept.", footage.path)
    anchor = next((c for c in footage.rig.cameras if c.is_placed and c.name in solved), None)
    rig_from_imu = None
    if anchor and imu.rig_from_imu is not None and np.isfinite(imu.rig_from_imu).all():
        rig_from_imu = solved[anchor.name] @ poses.invert(anchor.rig_from_camera) @ imu.rig_from_imu
    if footage is not footages[0] and imu.offset is not None:
        log.warning("The IMU's offset is left out, since it is not to the first camera's clock.")
        return replace(imu, rig_from_imu=rig_from_imu, offset=None)
    return replace(imu, rig_from_imu=rig_from_imu)


_COLUMNS = (
    Column("camera", "text", aliases=("name",)),
    *(Column(axis, units=LENGTH_UNITS) for axis in "xyz"),
    Column("sigma", aliases=("std", "sd", "stddev"), units=LENGTH_UNITS, optional=True),
)
_DEFAULT_SIGMA = 0.005  # m: a lens's centre is hidden in its barrel
_LONGEST = 5.0  # m
_IN_METRES = "Give metres with a decimal point, or name each unit in the header, such as x [mm]."


@dataclass(frozen=True, eq=False)
class RulerMeasurement:
    """A camera's position in the rig's frame, and its standard deviation along each axis."""

    position: Floats
    sigma: float


def read_ruler(path: AnyPath, names: Sequence[str]) -> dict[str, RulerMeasurement]:
    """`names` are the cameras to be placed, after the one that is the rig's frame."""
    found: dict[str, RulerMeasurement] = {}
    for rows in read_table(path, _COLUMNS):
        units = {rows.header.units.get(name) for name in ("x", "y", "z", "sigma")}
        if "" in units and {"cm", "mm"} & units:
            raise InputError.at(path, "only some lengths name a unit", _IN_METRES, f"line {rows.header.line}")
        positions, sigmas = np.column_stack([rows[axis] for axis in "xyz"]), rows["sigma"]
        rows.refuse(np.abs(positions).max(1) > _LONGEST, "the position looks like millimetres", _IN_METRES)
        rows.refuse((sigmas <= 0) | (sigmas >= 1), "sigma is not between 0 and 1 m", _IN_METRES)
        for name, position, sigma, line in zip(rows["camera"], positions, sigmas, rows.lines, strict=True):
            if name == names[0] and not position.any():
                continue
            if name in found or name not in names[1:]:
                cause = (
                    f"{short_repr(name)} is {'listed twice' if name in found else 'no camera to be placed'}"
                )
                fix = f"List each of {', '.join(names[1:])} at most once, measured from {names[0]}."
                raise InputError.at(path, cause, fix, f"line {line}")
            found[name] = RulerMeasurement(position, _DEFAULT_SIGMA if np.isnan(sigma) else float(sigma))
    return found
