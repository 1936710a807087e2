"""Records topics as a bag, and has the ZED wrapper record an SVO file."""

import os
import time
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from rclpy.node import Node
from std_srvs.srv import Trigger

from p365_capture.rig import names
from p365_core.ros.node import list_parameter, parameter, run
from p365_core.ros.recorder import Recorder
from p365_core.ros.subscriptions import message_type, steady_timer
from p365_core.runtime.errors import InputError, P365Error
from p365_core.runtime.warnings import warn

_START_SVO, _STOP_SVO = f"{names.ZED}/start_svo_rec", f"{names.ZED}/stop_svo_rec"
# At shutdown, queued messages are written until none has come for the first time, or for the second at most.
_QUIET_S, _MAX_DRAIN_S = 0.2, 5.0


class RecordNode(Node):
    """Records takes, each from its start or `~/start` until `~/stop` or shutdown.

    The first goes to `output` and `svo`, and later ones to the same names with _2, _3 and so on.
    """

    _recorder: Recorder | None = None

    def __init__(self) -> None:
        super().__init__("record_node")
        self._folder = parameter(self, "output", "", "A new folder for the bag.")
        self._topics = list_parameter(
            self, "topics", str, "What to record.", [names.IMAGE, names.CAMERA_INFO]
        )
        self._svo = parameter(self, "svo", "", "A new .svo2 file, for the ZED wrapper to write.")
        self._storage = parameter(self, "storage", "sqlite3", "The bag's format.", ["sqlite3", "mcap"])
        self._compression = parameter(
            self, "compression", "none", "Of 8-bit images.", ["none", "jpeg", "png"]
        )
        paused = parameter(self, "paused", False, "Whether to wait for ~/start.")
        if not self._folder and not self._svo:
            raise InputError.at("parameter output", "it is not set", "Give it as output:=FOLDER.")
        for path in filter(os.path.lexists, (self._folder, self._svo)):
            raise InputError.at(path, "this exists already", "Give a new name.")
        self._is_recording, self._takes = False, count(1)
        self._wanted_svo = ""  # a file that the wrapper has not been asked for yet
        if self._svo:
            self._connect_to_wrapper()
        self.create_service(Trigger, "~/start", self._on_start)
        self.create_service(Trigger, "~/stop", self._on_stop)
        if not paused:
            self._start()

    def _on_start(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success = not self._is_recording
        response.message = self._start() if response.success else "A take is being recorded already."
        return response

    def _on_stop(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success = self._is_recording
        if self._is_recording and self._svo and not self._wanted_svo:
            self._stop_svo.call_async(Trigger.Request())
        response.message = self._stop() if response.success else "No take is being recorded."
        return response

    def _start(self) -> str:
        """Subscribing anew for each take brings the latched messages, such as /tf_static, into every bag."""
        takes = (self._take_paths(number) for number in self._takes)
        folder, self._wanted_svo = next(paths for paths in takes if not any(map(os.path.lexists, paths)))
        if folder:
            self._recorder = Recorder(folder, self._storage)
            for topic in dict.fromkeys(self._topics):
                self._recorder.record(self, topic, "" if self._compression == "none" else self._compression)
        self._is_recording = True
        return f"Recording {' and '.join(filter(None, (folder, self._wanted_svo)))}."

    def _take_paths(self, number: int) -> tuple[str, str]:
        """The bag and the SVO file of a take, each empty if it is not recorded."""
        tail, (stem, suffix) = f"_{number}" * (number > 1), os.path.splitext(self._svo)  # noqa: PTH122
        return self._folder and f"{Path(self._folder)}{tail}", self._svo and f"{stem}{tail}{suffix}"

    def _stop(self) -> str:
        if self._wanted_svo:
            warn("svo_not_recorded", f"{self._wanted_svo} was not recorded: {_START_SVO} never appeared.")
        recorder, self._recorder, self._is_recording, self._wanted_svo = self._recorder, None, False, ""
        if recorder is None:
            return "Stopped."
        recorder.close()
        counts = ", ".join(f"{number} {topic}" for topic, number in recorder.counts.items())
        self.get_logger().info(
            text := f"{recorder.folder} holds {counts or 'nothing'}. Run `p365 check` on it."
        )
        return text

    def _connect_to_wrapper(self) -> None:
        kind = message_type("zed_msgs/srv/StartSvoRec") or message_type("zed_interfaces/srv/StartSvoRec")
        if kind is None:
            raise InputError.at("parameter svo", "zed_msgs is not installed", "Install zed-ros2-wrapper.")
        self._start_svo = self.create_client(kind, _START_SVO)
        self._stop_svo = self.create_client(Trigger, _STOP_SVO)
        steady_timer(self, 0.2, self._request_svo)

    def _request_svo(self) -> None:
        """The service appears once the camera is open. The wrapper also ends the file when it closes it."""
        if self._wanted_svo and self._start_svo.service_is_ready():
            path, self._wanted_svo = self._wanted_svo, ""
            request = self._start_svo.srv_type.Request(svo_filename=str(Path(path).absolute()))
            self._start_svo.call_async(request).add_done_callback(partial(self._on_svo_response, path))

    def _on_svo_response(self, path: str, future: Any) -> None:
        if not (response := future.result()).success:
            raise P365Error(f"{path}: the ZED wrapper does not record it: {response.message}")
        self.get_logger().info(f"The ZED wrapper is recording {path}.")

    def on_shutdown(self) -> None:
        """Write what is still queued, and report what was recorded."""
        if self._recorder:
            self._drain(self._recorder)
        self._stop()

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
