"""The calibration that a bag carries: camera_info for the lenses, and P or tf for the rig."""

import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from p365_capture.recordings.pairing import base_topic, is_rectified
from p365_capture.recordings.topics import ImageTopic
from p365_core.bags.reader import Bag
from p365_core.bags.transforms import fixed_transforms
from p365_core.formats.calibration.camera_info import lens_from_camera_info
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

_INFO = "sensor_msgs/msg/CameraInfo"
_FIX = "Give a calibration with --camera."


def rig_from_bag(bag: Bag, streams: Sequence[ImageTopic]) -> Rig:
    """A camera for each stream, in that order."""
    topics = [_info_topic(bag, stream.name) for stream in streams]
    if missing := [stream.name for stream, topic in zip(streams, topics, strict=True) if not topic]:
        if len(streams) == 1:
            raise streams[0].error("there is no calibration: the bag has no camera_info for it", _FIX)
        raise _unrelated(bag, streams, f"there is no camera_info for {', '.join(missing)}")
    first = bag.first(topics)
    infos = [first[topic] for topic in topics]
    lenses = []
    for stream, topic, info in zip(streams, topics, infos, strict=True):
        try:
            lenses.append(_lens(info, is_rectified(stream.name)))
        except ValueError as error:
            raise InputError.at(bag.path, str(error), _FIX, topic) from error
    placed = zip(streams, lenses, _placements(bag, streams, infos), strict=True)
    return Rig(tuple(Camera(_camera_name(s.name), lens, pose, s.name) for s, lens, pose in placed))


def _camera_name(topic: str) -> str:
    return re.sub(r"\W", "_", topic.strip("/"))


def _info_topic(bag: Bag, image_topic: str) -> str:
    base = base_topic(image_topic)
    known = {base_topic(t.name): t.name for t in bag.topics.values() if t.type == _INFO and t.count}
    places = (f"{base}/camera_info", f"{base.rpartition('/')[0]}/camera_info")
    return next((known[place] for place in places if place in known), "")


def _field(info: Any, name: str) -> Floats:
    """ROS 1 spells the matrices in capitals."""
    return np.array(getattr(info, name if hasattr(info, name) else name.upper()), float)


def _lens(info: Any, rectified: bool) -> Lens:
    size = (info.width, info.height) if info.width and info.height else None
    if (info.roi.width, info.roi.height) not in ((0, 0), size):
        raise ValueError("the images are a window (roi) of the calibrated image, which is not supported")
    matrix = _field(info, "p").reshape(3, 4)[:, :3] if rectified else _field(info, "k").reshape(3, 3)
    if not matrix[0, 0]:
        raise ValueError(f"the camera is not calibrated: {'P' if rectified else 'K'} is zero")
    if rectified:
        return lens_from_camera_info("plumb_bob", matrix.ravel().tolist(), [0.0] * 5, size)
    return lens_from_camera_info(
        info.distortion_model, matrix.ravel().tolist(), _field(info, "d").tolist(), size
    )


def _placements(bag: Bag, streams: Sequence[ImageTopic], infos: Sequence[Any]) -> list[Floats]:
    """Each image's optical frame in one common frame."""
    if len(streams) == 1:
        return [np.eye(4)]
    rectified_from_raw = [_rectification(info) for info in infos]
    common_from_rectified = _stereo_placements(infos)
    if common_from_rectified is None:
        frames = [
            stream.frame_id or info.header.frame_id for stream, info in zip(streams, infos, strict=True)
        ]
        if len(set(frames)) < len(frames):
            raise _unrelated(bag, streams, "some share a frame_id, and P gives no baseline")
        common_from_raw = fixed_transforms(bag, frames)
        if common_from_raw is None:
            raise _unrelated(bag, streams, f"no fixed tf joins {', '.join(frames)}")
        common_from_rectified = common_from_raw @ poses.invert(np.array(rectified_from_raw))
    return [
        pose if is_rectified(stream.name) else pose @ turn
        for stream, pose, turn in zip(streams, common_from_rectified, rectified_from_raw, strict=True)
    ]


def _rectification(info: Any) -> Floats:
    rotation = _field(info, "r").reshape(3, 3)
    usable = np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-3)  # many drivers leave it zero
    return poses.compose(poses.nearest_rotation(rotation)) if usable else np.eye(4)


def _stereo_placements(infos: Sequence[Any]) -> Floats | None:
    """The rectified frames of cameras calibrated as one stereo set: a shared P, but for its last column."""
    projections = np.array([_field(info, "p").reshape(3, 4) for info in infos])
    focals = projections[:, (0, 1), (0, 1)]
    if not (focals > 0).all() or not np.allclose(focals, focals[0], rtol=1e-6):
        return None
    offsets = -projections[:, :2, 3] / focals
    if any(np.allclose(a, b, atol=1e-6) for a, b in combinations(offsets, 2)):
        return None
    return poses.compose(np.eye(3), np.pad(offsets, ((0, 0), (0, 1))))


def _unrelated(bag: Bag, streams: Sequence[ImageTopic], why: str) -> InputError:
    cause = f"the image topics {', '.join(stream.name for stream in streams)} do not make a rig: {why}"
    return InputError.at(bag.path, cause, "Choose with --use TOPIC, or give their calibration with --camera.")
