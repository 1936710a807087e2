"""Writing ROS 2 bags, and a trajectory as one."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from p365_core.formats.bags.storage import new_bag
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError

WORLD_FRAME, RIG_FRAME, POSE_TOPIC = "p365_world", "p365_rig", "/p365/gt/pose"

_POSE, _TF = "geometry_msgs/msg/PoseWithCovarianceStamped", "tf2_msgs/msg/TFMessage"
_LITTLE_ENDIAN_CDR = b"\0\1\0\0"
_XYZ = "float64 x\nfloat64 y\nfloat64 z"
# Loading a distribution's whole store of types would take longer than writing a short bag.
_DEFINITIONS = {
    "std_msgs/msg/Header": "builtin_interfaces/Time stamp\nstring frame_id",
    "geometry_msgs/msg/Point": _XYZ,
    "geometry_msgs/msg/Vector3": _XYZ,
    "geometry_msgs/msg/Quaternion": f"{_XYZ}\nfloat64 w",
    "geometry_msgs/msg/Pose": "Point position\nQuaternion orientation",
    "geometry_msgs/msg/PoseWithCovariance": "Pose pose\nfloat64[36] covariance",
    _POSE: "std_msgs/Header header\nPoseWithCovariance pose",
    "geometry_msgs/msg/Transform": "Vector3 translation\nQuaternion rotation",
    "geometry_msgs/msg/TransformStamped": (
        "std_msgs/Header header\nstring child_frame_id\nTransform transform"
    ),
    _TF: "geometry_msgs/TransformStamped[] transforms",
}


def write_pose_bag(folder: Path, trajectory: Trajectory, static: Sequence[tuple[str, str, Floats]]) -> None:
    """Create the bag `folder`, with `world_from_rig` on the pose topic and on /tf.

    Each `static` link, (parent, child, `parent_from_child`), goes on /tf_static.
    """
    stamps, types = trajectory.stamps.tolist(), _pose_types()
    if stamps and not -(2**31) <= stamps[0] // SECOND <= stamps[-1] // SECOND < 2**31:
        raise InputError.at(folder, "a ROS 2 stamp cannot hold times past 2038", "Check the stamps' unit.")
    rows, covariances = poses.to_values(trajectory.world_from_body).tolist(), trajectory.covariances
    # rosbag2 cannot open a bag with a negative time. The headers keep their stamps.
    delay = max(-stamps[0], 0) if stamps else 0
    with new_bag(folder) as writer:
        pose, tf = add_topic(writer, POSE_TOPIC, _POSE, types), add_topic(writer, "/tf", _TF, types)
        if static:
            start = stamps[0] if stamps else 0
            links = [(parent, child, poses.to_values(pose).tolist()) for parent, child, pose in static]
            latched = add_topic(writer, "/tf_static", _TF, types, latched=True)
            writer.write(latched, start + delay, _pack_tf(start, links))
        for index, (stamp, values) in enumerate(zip(stamps, rows, strict=True)):
            covariance = np.zeros(36) if covariances is None else covariances[index]
            writer.write(pose, stamp + delay, _pack_pose(stamp, values, covariance))
            writer.write(tf, stamp + delay, _pack_tf(stamp, [(WORLD_FRAME, RIG_FRAME, values)]))


def add_topic(writer: Writer, topic: str, message_type: str, types: Typestore, latched: bool = False) -> Any:
    """Declare a reliable topic, and return the connection that `writer.write` takes."""
    durability = QosDurability.TRANSIENT_LOCAL if latched else QosDurability.VOLATILE
    return writer.add_connection(
        topic, message_type, typestore=types, offered_qos_profiles=[_qos(durability)]
    )


def _pose_types() -> Typestore:
    store = get_typestore(Stores.EMPTY)
    definitions: dict[str, Any] = {}
    for name, text in _DEFINITIONS.items():
        definitions.update(get_types_from_msg(text, name))
    store.register(definitions)
    return store


def _pack_pose(stamp: int, values: list[float], covariance: Floats) -> bytes:
    """Pack the CDR directly, since rosbags' general serialiser takes several times as long."""
    header = _align(_pack_header(stamp, WORLD_FRAME), 8)
    return _LITTLE_ENDIAN_CDR + header + struct.pack("<7d", *values) + covariance.astype("<f8").tobytes()


def _pack_tf(stamp: int, links: Sequence[tuple[str, str, list[float]]]) -> bytes:
    body = struct.pack("<I", len(links))
    for parent, child, values in links:
        body = _align(body + _pack_header(stamp, parent), 4)
        body = _align(body + _pack_string(child), 8) + struct.pack("<7d", *values)
    return _LITTLE_ENDIAN_CDR + body


def _pack_header(stamp: int, frame: str) -> bytes:
    return struct.pack("<iI", *divmod(stamp, SECOND)) + _pack_string(frame)


def _pack_string(text: str) -> bytes:
    encoded = text.encode() + b"\0"
    return struct.pack("<I", len(encoded)) + encoded


def _align(body: bytes, size: int) -> bytes:
    """Pad to a multiple of `size`, as CDR requires before a number of that size."""
    return body + bytes(-len(body) % size)


def _qos(durability: QosDurability) -> Qos:
    unset = QosTime(0, 0)
    reliable, automatic = QosReliability.RELIABLE, QosLiveliness.AUTOMATIC
    return Qos(QosHistory.KEEP_LAST, 10, reliable, durability, unset, unset, automatic, unset, False)
