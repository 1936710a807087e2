"""Pinhole views of the 360 image, and the rig's static tf."""

import re
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from p365_capture.nodes.diagnostics import Diagnostics
from p365_capture.recordings.feeds import Splitter
from p365_capture.recordings.stream import Frame
from p365_capture.rig import names
from p365_capture.rig.mounts import load_mounts
from p365_capture.views.renderer import View, ViewRenderer, check_coverage, locate_view, parse_views
from p365_core.formats.calibration import load_rig
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.ros.messages import LiveDecoder, camera_info_message, image_message, stamp_of
from p365_core.ros.node import list_parameter, parameter, required_parameter, run
from p365_core.ros.subscriptions import Subscription, own_topic, qos
from p365_core.ros.tf import StaticBroadcaster
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

_OPTION = "parameter views"
_OPTICAL_FROM_BODY = poses.compose([[0, -1, 0], [0, 0, -1], [1, 0, 0]])


class ViewsNode(Node):
    """Renders each view that has a subscriber, and publishes camera_info for all of them."""

    def __init__(self) -> None:
        super().__init__("views_node")
        self._rig = load_rig(required_parameter(self, "camera", "A calibration file, or equirect."))
        self._views = _parse_view_list(
            list_parameter(self, "views", str, "NAME:KEY=VALUE,...", ["user", "down"])
        )
        colour = parameter(self, "colour", False, "Whether to publish rgb8, and not mono8.")
        self._split: Splitter | None = None
        self._renderers: dict[View, ViewRenderer] = {}
        self._image_out = {view: self._publisher(view, "image", Image) for view in self._views}
        self._info_out = {view: self._publisher(view, "camera_info", CameraInfo) for view in self._views}
        frames = self._frames(parameter(self, "mounts", "", "A file of further frames on the rig."))
        StaticBroadcaster(self).send((names.RIG_FRAME, child, pose) for child, pose in frames.items())
        topic = parameter(self, "image_topic", names.IMAGE, "The rig's cameras, side by side.")
        self._decode = LiveDecoder(topic, colour, one_size=True)
        self._images = Subscription(self, topic, self._on_image, [Image, CompressedImage])
        self._monitor = Diagnostics(self).watch(self._images.topic, lambda: self._images.waiting)

    def _publisher(self, view: View, leaf: str, kind: type) -> Any:
        return self.create_publisher(kind, own_topic(names.view_topic(view.name, leaf)), qos())

    def _frames(self, mounts_file: str) -> dict[str, Floats]:
        """`rig_from_frame` (4, 4) by tf frame, for the mounted sensors, cameras, views and body."""
        mounts, nominal = load_mounts(mounts_file) if mounts_file else ({}, False)
        if nominal:
            warn(
                "nominal_mounts",
                f"{mounts_file} is only nominal: calibrate the rig before you trust a score.",
            )
        cameras = {names.camera_frame(camera.name): camera.rig_from_camera for camera in self._rig.cameras}
        views = {names.view_frame(view.name): locate_view(self._rig, view) for view in self._views}
        return mounts | cameras | views | {names.RIG_BODY_FRAME: _OPTICAL_FROM_BODY}

    def _on_image(self, message: Any) -> None:
        self._monitor.add(stamp := stamp_of(message))
        for view, publisher in self._info_out.items():
            publisher.publish(camera_info_message(view.lens, stamp, names.view_frame(view.name)))
        wanted = [view for view in self._views if self._image_out[view].get_subscription_count()]
        if wanted and (frame := self._frame(message)):
            for view in wanted:
                [pixels] = self._renderer(view).render(frame.images)
                self._image_out[view].publish(image_message(pixels, stamp, names.view_frame(view.name)))

    def _frame(self, message: Any) -> Frame | None:
        if (pixels := self._decode(message)) is None:
            return None
        if self._split is None:
            self._split = Splitter(self._rig, (pixels.shape[1], pixels.shape[0]), self._images.topic)
            self._rig = self._split.rig
        return self._split(stamp_of(message), pixels)

    def _renderer(self, view: View) -> ViewRenderer:
        """A view's renderer. Its tables take about a second, so they are built on first use."""
        if view not in self._renderers:
            self._renderers[view] = ViewRenderer(self._rig, [view])
            check_coverage(self._renderers[view], _OPTION)
        return self._renderers[view]


def _parse_view_list(words: list[str]) -> list[View]:
    """Parse the parameter. Commas separate views and settings alike; a setting starts with KEY=."""
    views = parse_views(re.split(r"[,\s]+(?![\s,]|\w+\s*=)", ",".join(words)) if words else [], _OPTION)
    for view in views:
        if not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", view.name):
            fix = "Start with a letter, and use letters, digits and _."
            raise InputError.at(_OPTION, f"{view.name} cannot be part of a topic's name", fix)
    return views


def main() -> None:
    run(ViewsNode)
