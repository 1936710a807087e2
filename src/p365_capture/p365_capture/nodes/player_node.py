"""Plays a recording, or passes on a UVC device or a stream."""

import heapq
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from itertools import chain, count
from pathlib import Path
from typing import Any

from geometry_msgs.msg import Quaternion, Vector3
from sensor_msgs.msg import CameraInfo, Image, Imu

from p365_capture.nodes.playback import MessageBatch, MessageBatches, PlaybackNode
from p365_capture.nodes.zed_replay import ZedReplay
from p365_capture.recordings.player import ImageSource, RecordedImu
from p365_capture.recordings.timestamps import number_runs
from p365_capture.rig import names
from p365_core.formats.bags.files import is_bag
from p365_core.geometry import arrays
from p365_core.geometry.stamps import SECOND
from p365_core.ros.messages import camera_info_message, header, image_message
from p365_core.ros.node import list_parameter, parameter, required_parameter, run
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn


class PlayerNode(PlaybackNode):
    """Publishes a source's images and IMU samples in the order of their stamps."""

    def __init__(self) -> None:
        super().__init__("player_node")
        recording = required_parameter(self, "recording", "A video, images, a bag, /dev/videoN or a URL.")
        self._source = ImageSource(
            recording,
            camera=parameter(
                self, "camera", "", "A calibration file, or equirect. A bag or .insv has its own."
            ),
            use=list_parameter(self, "use", str, "The cameras to play, by calibration name or topic."),
            colour=parameter(self, "colour", False, "Whether to publish rgb8, and not mono8."),
            options=list_parameter(self, "options", str, "FFmpeg's KEY=VALUE options for a live camera."),
        )
        self._imu = RecordedImu(
            recording, parameter(self, "imu_topic", "", "The bag's IMU, if it has several.")
        )
        earliest = parameter(self, "min_stamp", 0.0, "Seconds. A recording that starts earlier is shifted.")
        if not 0 <= earliest < 2**30:
            raise InputError.at("parameter min_stamp", f"{earliest:g} is no ROS time", "Give 0 or more.")
        self._earliest = round(earliest * SECOND)
        self._image_out = self.output(names.IMAGE, Image, watched=True)
        self._info_out = self.output(names.CAMERA_INFO, CameraInfo)
        self._imu_out = self.output(names.IMU, Imu, depth=1000, watched=bool(self._imu.topic))
        whole = parameter(self, "zed", False, "Whether to replay a bag's ZED topics and tf too.")
        self._zed = ZedReplay(self, recording) if whole and is_bag(Path(recording)) else None
        self.play(self._batches, parameter(self, "loop", False, "Whether to repeat."), self._source.live)

    def _batches(self) -> MessageBatches:
        """Each run in turn: after a jump of a bag's clock, stamps no longer tell the order."""
        for number in count(1):
            yield from self._run_batches(number)
            if not self._source.has_later_run:
                return

    def _run_batches(self, number: int) -> MessageBatches:
        with closing(self._source.images(number)) as images, closing(self._imu.samples()) as samples:
            if (first := next(images, None)) is None:
                raise InputError.at("parameter recording", "it gave no image", "Check the recording.")
            shift = 0 if self._zed else max(self._earliest - first[0], 0)
            imu = (self._sample(stamp + shift, content) for stamp, content in samples)
            yield from heapq.merge(
                _in_run(imu, number),
                (self._frame(stamp + shift, image) for stamp, image in chain([first], images)),
                *(_in_run(stream, number) for stream in (self._zed.streams() if self._zed else ())),
                key=lambda batch: batch.stamp,
            )

    def _frame(self, stamp: int, image: arrays.Image) -> MessageBatch:
        messages, rig = [], self._source.rig
        if rig and len(rig.cameras) == 1:
            with suppress(ValueError):  # camera_info has no model for this lens
                info = camera_info_message(rig.cameras[0].lens, stamp, names.RIG_FRAME)
                messages.append((self._info_out, info))
        messages.append((self._image_out, image_message(image, stamp, names.RIG_FRAME)))
        return MessageBatch(stamp, messages, frame=True, slam_frame=not (self._zed and self._zed.has_images))

    def _sample(self, stamp: int, stored: Any) -> MessageBatch:
        """A bag's IMU message, converted to rclpy's type."""
        rotation = stored.orientation
        message = Imu(
            header=header(stamp, stored.header.frame_id),
            orientation=Quaternion(x=rotation.x, y=rotation.y, z=rotation.z, w=rotation.w),
        )
        for name in ("angular_velocity", "linear_acceleration"):
            vector = getattr(stored, name)
            setattr(message, name, Vector3(x=vector.x, y=vector.y, z=vector.z))
        for name in ("orientation", "angular_velocity", "linear_acceleration"):
            setattr(message, f"{name}_covariance", getattr(stored, f"{name}_covariance").astype(float))
        return MessageBatch(stamp, [(self._imu_out, message)])


def _in_run(batches: Iterable[MessageBatch], number: int) -> Iterator[MessageBatch]:
    for run_number, _, batch in number_runs((batch.stamp, batch) for batch in batches):
        if run_number > number:
            topic = batch.messages[0][0].topic_name
            warn(
                "clock_jumped", f"{topic}: the clock jumps back. The rest is played if the camera's does too."
            )
            return
        if run_number == number:
            yield batch


def main() -> None:
    run(PlayerNode)
