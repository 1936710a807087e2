"""A trajectory as a ROS 2 bag."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from p365_core import poses
from p365_core.arrays import Floats
from p365_core.errors import InputError
from p365_core.stamps import SECOND
from p365_core.trajectory import Trajectory

WORLD_FRAME, RIG_FRAME, POSE_TOPIC = "p365_world", "p365_rig", "/p365/gt/pose"

_POSE, _TF = "geometry_msgs/msg/PoseWithCovarianceStamped", "tf2_msgs/msg/TFMessage"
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
    """Create the bag `folder`: poses, /tf, and each (parent, child, parent_from_child) on /tf_static."""
    stamps, messages = trajectory.stamps.tolist(), _Messages()
    if stamps and not -(2**31) <= stamps[0] // SECOND <= stamps[-1] // SECOND < 2**31:
        raise InputError.at(folder, "a ROS 2 stamp cannot hold times past 2038", "Check the stamps' unit.")
    covariances = trajectory.covariances
    # Version 8 in SQLite: Humble cannot parse version 9's QoS, and has no MCAP unless it is added.
    with _plain_path(folder) as path, Writer(path, version=8) as writer:

        def connect(topic: str, kind: str, durability: QosDurability = QosDurability.VOLATILE) -> Any:
            qos = [_qos(durability)]
            return writer.add_connection(topic, kind, typestore=messages.store, offered_qos_profiles=qos)

        pose, tf = connect(POSE_TOPIC, _POSE), connect("/tf", _TF)
        if static:
            start = stamps[0] if stamps else 0
            links = [(parent, child, _rows(parent_from_child)) for parent, child, parent_from_child in static]
            latched = connect("/tf_static", _TF, QosDurability.TRANSIENT_LOCAL)
            writer.write(latched, start, messages.tf(start, links))
        for index, (stamp, row) in enumerate(zip(stamps, _rows(trajectory.world_from_body), strict=True)):
            covariance = np.zeros(36) if covariances is None else np.ravel(covariances[index]).astype(float)
            writer.write(pose, stamp, messages.pose(stamp, row, covariance))
            writer.write(tf, stamp, messages.tf(stamp, [(WORLD_FRAME, RIG_FRAME, row)]))


class _Messages:
    """Serialised messages from rows of x y z qx qy qz qw."""

    def __init__(self) -> None:
        self.store: Typestore = get_typestore(Stores.EMPTY)
        definitions: dict[str, Any] = {}
        for name, text in _DEFINITIONS.items():
            definitions |= get_types_from_msg(text, name)
        self.store.register(definitions)
        self._types: dict[str, Any] = {name.split("/")[-1]: kind for name, kind in self.store.types.items()}

    def pose(self, stamp: int, row: list[float], covariance: Floats) -> memoryview:
        new = self._types
        pose = new["PoseWithCovariance"](
            new["Pose"](new["Point"](*row[:3]), new["Quaternion"](*row[3:])), covariance
        )
        return self.store.serialize_cdr(
            new["PoseWithCovarianceStamped"](self._header(stamp, WORLD_FRAME), pose), _POSE
        )

    def tf(self, stamp: int, links: Sequence[tuple[str, str, list[float]]]) -> memoryview:
        new, transforms = self._types, []
        for parent, child, row in links:
            transform = new["Transform"](new["Vector3"](*row[:3]), new["Quaternion"](*row[3:]))
            transforms.append(new["TransformStamped"](self._header(stamp, parent), child, transform))
        return self.store.serialize_cdr(new["TFMessage"](transforms), _TF)

    def _header(self, stamp: int, frame: str) -> Any:
        return self._types["Header"](self._types["Time"](*divmod(stamp, SECOND)), frame)


def _rows(a_from_b: Floats) -> Any:
    return np.concatenate([a_from_b[..., :3, 3], poses.quaternion_from_rotation(a_from_b)], -1).tolist()


def _qos(durability: QosDurability) -> Qos:
    unset = QosTime(0, 0)
    reliable, automatic = QosReliability.RELIABLE, QosLiveliness.AUTOMATIC
    return Qos(QosHistory.KEEP_LAST, 10, reliable, durability, unset, unset, automatic, unset, False)


@contextmanager
def _plain_path(folder: Path) -> Iterator[Path]:
    """rosbags puts the path in a URI unquoted, where one of ?#% would send the database elsewhere."""
    if not set(str(folder)) & set("?#%"):
        yield folder
        return
    with tempfile.TemporaryDirectory(prefix="p365-bag-") as scratch:
        yield Path(scratch) / "bag"
        shutil.copytree(Path(scratch) / "bag", folder)
