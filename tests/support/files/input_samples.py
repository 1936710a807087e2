"""A small valid table for every reader of one, and how to read it as plain values."""

import importlib
from dataclasses import dataclass

import numpy as np
import pytest

from p365_core.formats.detections import read_detections
from p365_core.formats.imu import read_imu_text
from p365_core.formats.point_clouds import read_cloud
from p365_core.formats.surveys import read_crossings, read_distances, read_survey, read_templates
from p365_core.formats.text.stamps import read_stamp_list
from p365_core.formats.trajectories import read_trajectory


def optional(module):
    """Some packages need GTSAM, which core does without."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        pytest.skip(str(error))


@dataclass
class Table:
    """`broken` is a column of numbers that is read. A column called stamp is in seconds."""

    read: object
    header: str
    lines: list
    broken: int = -1

    @property
    def rows(self):
        return [line.split(",") for line in (self.header, *self.lines)]

    @property
    def text(self):
        return "\n".join([self.header, *self.lines, ""])


def _trajectory(path):
    trajectory = read_trajectory(path).trajectory
    return trajectory.stamps.tolist(), trajectory.world_from_body.tolist()


def _imu(path):
    samples = read_imu_text(path)
    return samples.stamps.tolist(), samples.gyro.tolist(), samples.force.tolist()


def _detections(path):
    found = read_detections(path)
    names = [found.camera_names[camera] for camera in found.cameras]
    return sorted(
        zip(found.stamps.tolist(), names, found.markers.tolist(), found.corners.tolist(), strict=True)
    )


def _ruler(path):
    found = optional("p365_calib.rig.inputs").read_ruler(path, ["front", "back", "left", "côté"])
    return {name: (each.position.tolist(), each.sigma) for name, each in found.items()}


def _exposures(path):
    return np.asarray(optional("p365_calib.photometric.response").read_exposures(path)).tolist()


_STAMPS = [f"1700000000.{step * 25 + 10:03d}" for step in range(6)]
TABLES = {
    "trajectory": Table(
        _trajectory,
        "stamp,x,y,z,qx,qy,qz,qw",
        [f"{stamp},{i}.5,-2.25,0.5,0.0,0.6,0.0,0.8" for i, stamp in enumerate(_STAMPS)],
    ),
    "imu": Table(
        _imu,
        "stamp,gyro_x,gyro_y,gyro_z,accel_x,accel_y,accel_z",
        [f"{stamp},0.{i}1,-0.02,0.03,0.1,0.{i}2,9.81" for i, stamp in enumerate(_STAMPS)],
    ),
    "detections": Table(
        _detections,
        "stamp,camera,marker,u0,v0,u1,v1,u2,v2,u3,v3",
        [f"{stamp},côté,{i},10.5,8.25,16.5,8.0,15.5,14.25,9.0,13.5" for i, stamp in enumerate(_STAMPS)],
    ),
    "stamp list": Table(
        lambda path: read_stamp_list(path).tolist(), "stamp,file", [f"{stamp},scan" for stamp in _STAMPS], 0
    ),
    "crossings": Table(
        lambda path: [(each.marker, each.stamp) for each in read_crossings(path)],
        "marker,stamp",
        [f"{name},{stamp}" for name, stamp in zip("ABCDEé", _STAMPS, strict=True)],
    ),
    "distances": Table(
        lambda path: [(str(d.start), str(d.end), d.length, d.sigma) for d in read_distances(path)],
        "from,to,distance,sigma",
        ["A,B,3.41,0.002", "B,café,12.5,0.003", "marker:24:1,marker:60:1,6.017,0.002"],
    ),
    "templates": Table(
        lambda path: [(t.start, t.end, t.turn, t.between) for t in read_templates(path)],
        "from,to,shape,between,angle",
        ["A,B,left,3,90.5", "B,C,right,2,45.25", "C,café,left,4,180.5"],
    ),
    "survey": Table(
        lambda path: [(p.marker, p.corner, p.position.tolist(), p.sigma) for p in read_survey(path)],
        "marker,corner,x,y,z,sigma",
        ["1,0,1.5,2.25,0.5,0.002", "1,2,1.75,2.5,0.5,0.002", "7,1,-1250.5,0.125,1.5,0.01"],
    ),
    "points": Table(
        lambda path: read_cloud(path).points.tolist(),
        "x,y,z",
        ["1.5,2.25,0.5", "1.75,-2.5,0.5", "1250.5,0.125,1.5"],
    ),
    "ruler": Table(
        _ruler,
        "camera,x,y,z,sigma",
        ["back,0.0,0.01,-0.04,0.002", "left,-0.12,0.05,0.5,0.002", "côté,0.12,0.05,0.5,0.003"],
    ),
    "exposures": Table(_exposures, "image,exposure", ["a,0.5", "b,1.25", "c,20.5"]),
}
