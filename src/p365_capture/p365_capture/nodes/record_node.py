"""Records topics as a bag, and has the ZED wrapper record an SVO file."""

import time
from pathlib import Path
from typing import Any

from rclpy.node import Node

from p365_capture.rig import names
from p365_core.ros.node import list_parameter, parameter, run
from p365_core.ros.recorder import Recorder
from p365_core.ros.subscriptions import message_type, steady_timer
from p365_core.runtime.errors import InputError, P365Error
from p365_core.runtime.warnings import warn

_START_SVO = f"{names.ZED}/start_svo_rec"
# At shutdown, queued messages are written until none has come for the first time, or for the second at most.
_QUIET_S, _MAX_DRAIN_S = 0.2, 5.0


class RecordNode(Node):
    """Records until it is shut down, and then reports what the bag holds."""

    _recorder: Recorder | None = None

    def __init__(self) -> None:
        super().__init__("record_node")
        self._folder = parameter(self, "output", "", "A new folder for the bag.")
        topics = list_parameter(self, "topics", str, "What to record.", [names.IMAGE, names.CAMERA_INFO])
        self._svo = parameter(self, "svo", "", "A new .svo2 file, for the ZED wrapper to write.")
        if not self._folder and not self._svo:
            raise InputError.at("parameter output", "it is not set", "Give it as output:=FOLDER.")
        if self._svo:
            self._prepare_svo()
        if self._folder:
            self._recorder = Recorder(self._folder)
            for topic in dict.fromkeys(topics):
                self._recorder.record(self, topic)

    def _prepare_svo(self) -> None:
        if Path(self._svo).exists():
            raise InputError.at(self._svo, "this exists already", "Name a new file.")
        kind = message_type("zed_msgs/srv/StartSvoRec") or message_type("zed_interfaces/srv/StartSvoRec")
        if kind is None:
            raise InputError.at("parameter svo", "zed_msgs is not installed", "Install zed-ros2-wrapper.")
        self._client, self._requested = self.create_client(kind, _START_SVO), False
        self._svo_timer = steady_timer(self, 0.2, self._start_svo)

    def _start_svo(self) -> None:
        """The service appears once the camera is open. The wrapper ends the file when it closes it."""
        if self._client.service_is_ready():
            self._svo_timer.cancel()
            request = self._client.srv_type.Request(svo_filename=str(Path(self._svo).absolute()))
            self._client.call_async(request).add_done_callback(self._on_svo_response)
            self._requested = True

    def _on_svo_response(self, future: Any) -> None:
        if not (response := future.result()).success:
            raise P365Error(f"{self._svo}: the ZED wrapper does not record it: {response.message}")
        self.get_logger().info(f"The ZED wrapper is recording {self._svo}.")

    def on_shutdown(self) -> None:
        """Write what is still queued, and report what was recorded."""
        if self._svo and not self._requested:
            warn("svo_not_recorded", f"{self._svo} was not recorded: {_START_SVO} never appeared.")
        if self._recorder:
            self._drain(self._recorder)
            counts = ", ".join(f"{count} {topic}" for topic, count in self._recorder.counts.items())
            self.get_logger().info(f"{self._folder} holds {counts or 'nothing'}. Run `p365 check` on it.")

    def _drain(self, recorder: Recorder) -> None:
        """Write what has arrived and still waits in the queues."""
        start = changed = time.monotonic()
        while time.monotonic() < min(changed + _QUIET_S, start + _MAX_DRAIN_S):
            before = sum(recorder.counts.values())
            self.executor.spin_once(_QUIET_S)
            changed = time.monotonic() if sum(recorder.counts.values()) > before else changed

    def destroy_node(self) -> None:
        if self._recorder:
            self._recorder.close()
        super().destroy_node()


def main() -> None:
    run(RecordNode)
