"""Live ground truth: images and an IMU in; poses, tf and the board map out; the result folder at the end.

Callbacks only queue their messages. One worker thread tracks, poses and publishes each frame in turn.
"""

import gc
import time
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from p365_msgs.msg import Status
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu
from std_srvs.srv import Trigger

from p365_capture.nodes.diagnostics import Diagnostics
from p365_capture.recordings.feeds import Splitter, is_rectified
from p365_capture.rig import names as rig_names
from p365_core.formats.calibration import load_rig
from p365_core.ros.messages import LiveDecoder, header, lens_of, stamp_of
from p365_core.ros.node import optional_number, parameter, required_parameter, run, stop
from p365_core.ros.subscriptions import Subscription, own_topic, qos, steady_timer
from p365_core.runtime.errors import InputError, P365Error
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig
from p365_gt.nodes.outputs import Outputs
from p365_gt.pipeline.live.imu import ImuLog
from p365_gt.pipeline.live.run import Run, live_folder
from p365_gt.pipeline.live.session import LiveJob, Session, Worker
from p365_gt.pipeline.options import GroundTruthOptions
from p365_gt.pipeline.results import names
from p365_gt.pipeline.results.settings import DEFAULT_MAX_SIGMA

_QUEUE_FRAMES = 45  # enough to ride out the first search for boards
_FINISH_DELAY_S = 0.5  # for images that were sent before a request to finish, and are still on their way
_SILENCE_S = 2.0  # without an image, before the status says so
_TIMING_FRAMES = 30  # over which the time a frame takes is averaged


class GtNode(Node):
    """Feeds a live `Session`, which starts with the first image because it needs the image's size."""

    def __init__(self) -> None:
        super().__init__("gt_node")
        localise_only = parameter(self, "localise_only", False, "Use only the map's boards.")
        camera = parameter(self, "camera", "", "A calibration, or equirect. Default: camera_info.")
        whole_rig = parameter(self, "whole_rig", "", "A calibration with further cameras. Default: camera.")
        calibrations = [load_rig(file) for file in (whole_rig, camera) if file]  # a bad file fails now
        self._job = LiveJob(_read_options(self), localise_only, next(iter(calibrations), None))
        self._camera: Rig | str = camera
        topic = parameter(
            self, "image_topic", rig_names.IMAGE, "Image or CompressedImage; a rig's side by side."
        )
        info_topic = parameter(
            self,
            "camera_info_topic",
            f"{topic.removesuffix('/compressed').rpartition('/')[0]}/camera_info",
            "Used without a camera.",
        )
        imu_topic = parameter(self, "imu_topic", rig_names.IMU, "Used if it has samples; none to ignore it.")
        lossless = parameter(self, "lossless", False, "Make the sender wait instead of dropping frames.")
        self._resume = parameter(self, "resume", True, "Continue from a node that ended just before.")
        Lens("pinhole", (1, 1)).project([0, 0, 1])  # loads numba's runtime before the first image

        self._reservation = ExitStack()  # no other run may write the result while the node lives
        self._reservation.enter_context(self._job.offline.destination or nullcontext())
        self._session: Session | None = None
        self._splitter: Splitter | None = None
        self._outputs, self._status, self._last_frame = Outputs(self), Status(), time.monotonic()
        self._decode = LiveDecoder(topic, one_size=True)
        self._solved: dict[Run, tuple[int, str]] = {}  # the frames in each written result, and its message
        self._worker = Worker(_QUEUE_FRAMES, lossless, self._idle, stop)
        self._status_publisher = self.create_publisher(Status, own_topic(names.STATUS), qos(latched=True))
        self._info = None if self._camera else Subscription(self, info_topic, self._on_info, [CameraInfo])
        self._images = Subscription(
            self, topic, self._on_image, [Image, CompressedImage], depth=2 * _QUEUE_FRAMES
        )
        self._imu_log = ImuLog()
        if imu_topic not in ("", "none"):
            self._imu = Subscription(self, imu_topic, self._on_imu, [Imu], depth=2000)
        self._monitor = Diagnostics(self).watch(topic, lambda: self._images.waiting)
        self._early_images: list[Any] = []  # those that came before the calibration
        steady_timer(self, 0.5, self._send_status)
        for name, task in {"~/finish": self._finish, "~/new_run": self._new_run}.items():
            group = MutuallyExclusiveCallbackGroup()
            self.create_service(Trigger, name, self._service(task), callback_group=group)
        gc.freeze()  # or each full collection would stall a frame, walking through numba's objects

    def _on_imu(self, message: Imu) -> None:
        rate, force = message.angular_velocity, message.linear_acceleration
        self._imu_log.add(stamp_of(message), (rate.x, rate.y, rate.z, force.x, force.y, force.z))

    def _on_info(self, message: CameraInfo) -> None:
        if self._info and not self._camera:
            try:
                self._camera = Rig.single(lens_of(message, rectified=is_rectified(self._images.topic)))
            except ValueError as error:
                fix = "Give a calibration with the parameter camera."
                raise InputError.at(self._info.topic, str(error), fix) from None
            for image in self._early_images:
                self._worker.add_frame(partial(self._process, image))
            self._early_images = []

    def _on_image(self, message: Any) -> None:
        self._status.frames_received += 1
        self._monitor.add(stamp_of(message))
        if self._camera:
            self._worker.add_frame(partial(self._process, message))
        else:  # camera_info may come just after its image
            self._worker.dropped += len(self._early_images) == _QUEUE_FRAMES
            self._early_images = [*self._early_images, message][-_QUEUE_FRAMES:]

    def _process(self, message: Any) -> None:
        """Handle one image, in the worker's thread."""
        began = time.perf_counter()
        if (image := self._decode(message)) is None:
            self._status.state, self._status.text = (
                Status.WAITING,
                f"an image is left out: {self._decode.fault}",
            )
            self._outputs.answer(stamp_of(message))
            return
        if self._session is None or self._splitter is None:
            self._splitter = Splitter(self._camera, (image.shape[1], image.shape[0]), self._images.topic)
            first_stamp = stamp_of(message) if self._resume else None
            self._session = Session(self._job, self._splitter.rig, self._imu_log, first_stamp)
        self._session.count_lost(dropped=self._worker.dropped, unusable=self._decode.left_out)
        frame = self._splitter(stamp_of(message), image)
        sightings, pose = self._session.process(frame)
        self._outputs.send_frame(self._session, frame, sightings, pose)

        status, posed = self._status, pose.world_from_rig is not None
        status.header = header(frame.stamp, rig_names.RIG_FRAME)
        status.state, status.text = Status.TRACKING if posed else Status.SEARCHING, pose.reason or "tracking"
        status.boards_in_view, status.boards_mapped = len(set(sightings.boards)), self._session.mapper.boards
        status.frames_posed += posed
        status.frames_processed += 1
        change = 1000 * (time.perf_counter() - began) - status.milliseconds_per_frame
        status.milliseconds_per_frame += change / min(status.frames_processed, _TIMING_FRAMES)
        self._last_frame = time.monotonic()

    def _idle(self) -> None:
        if self._session:
            self._session.sync()
            self._outputs.send_slow(self._session)
        is_silent = time.monotonic() - self._last_frame > _SILENCE_S
        if is_silent and self._status.state in (Status.SEARCHING, Status.TRACKING):
            self._status.state, self._status.text = Status.WAITING, f"{self._images.topic} has stopped"

    def _send_status(self) -> None:
        if self._session is None and not self._decode.left_out:
            lacks_info = self._info and not self._camera and self._info.waiting
            self._status.text = self._images.waiting or (
                f"no calibration: {lacks_info}" if lacks_info else "starting"
            )
        self._status.frames_dropped = self._worker.dropped
        self._status_publisher.publish(self._status)

    def _service(self, task: Callable[[], tuple[bool, str]]) -> Callable[[Any, Any], Any]:
        """A Trigger's callback that queues the task behind the frames so far, and answers when it is done."""

        async def answer(_: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
            done = Future(executor=self.executor)

            def queue() -> None:
                timer.cancel()
                self._worker.add(lambda: done.set_result(task()))

            timer = steady_timer(self, _FINISH_DELAY_S, queue)
            response.success, response.message = await done
            self.destroy_timer(timer)
            return response

        return answer

    def _new_run(self) -> tuple[bool, str]:
        """The run that ends is solved when finishing: solving it now would drop the next one's frames."""
        if self._session is None:
            return False, f"No image has been processed: {self._status.text}"
        self._session.count_lost(dropped=self._worker.dropped, unusable=self._decode.left_out)
        return True, f"The next frame begins the run {self._session.end_run()}."

    def _finish(self) -> tuple[bool, str]:
        """Write each run's result unless it is up to date. Returns success, and a message for the user."""
        status, session = self._status, self._session
        if session is None:
            return False, f"No image has been processed: {status.text}"
        status.state, status.text = Status.FINISHING, "running the full Bundle PnP"
        session.count_lost(dropped=self._worker.dropped, unusable=self._decode.left_out)
        self._outputs.send_slow(session, now=True)
        successes, texts = zip(*(self._solve(session, run) for run in session.runs), strict=True)
        status.state, status.text = Status.FINISHED if all(successes) else Status.FAILED, "\n".join(texts)
        return all(successes), status.text

    def _solve(self, session: Session, run: Run) -> tuple[bool, str]:
        seen = run.frames + run.lost.total() + len(run.notices)
        if run not in self._solved or self._solved[run][0] != seen:
            try:
                summary = session.solve(run).summary
            except P365Error as error:
                self.get_logger().info(text := f"{error} The sightings are kept in {run.folder}.")
                return False, text
            text = f"Posed {summary['posed']} of {summary['frames']} frames. See {run.output}/report.html"
            self.get_logger().info(text)
            self._solved[run] = seen, text
        return True, self._solved[run][1]

    def on_shutdown(self) -> None:
        """Work off the queue, and write the results."""
        self._worker.close()
        self._outputs.close()
        success, text = self._finish()
        self._send_status()
        if self._session:
            self._session.close()
        if not success and (self._session or self._decode.left_out):
            raise P365Error(text)

    def destroy_node(self) -> None:
        """Stop the worker, close the bag and release the result folder."""
        self._worker.close()
        self._outputs.close()
        self._reservation.close()
        super().destroy_node()


def _read_options(node: Node) -> GroundTruthOptions:
    """Declare and read the parameters that shape the result."""

    def path(name: str, text: str) -> Path | None:
        return Path(value) if (value := parameter(node, name, "", text)) else None

    boards = required_parameter(node, "boards", "The boards file.")
    output = parameter(node, "output", "p365_gt", "The result folder. Live records go to OUTPUT.live.")
    return GroundTruthOptions(
        recording=live_folder(Path(output)),
        boards=Path(boards),
        output=Path(output),
        saved_map=path("map", "A saved map, whose boards and world are kept."),
        distances=path("distances", "Measured distances, used when finishing."),
        max_sigma=parameter(
            node, "max_sigma", DEFAULT_MAX_SIGMA, "Give no pose more uncertain than this, in metres."
        ),
        max_gap=optional_number(
            node, "max_gap", "Bridge gaps of up to this many seconds. Default: as in p365 gt."
        ),
        readout=optional_number(
            node, "readout", "The rolling shutter's readout time, used when finishing. Default: estimated."
        ),
        imu_calibration=path("imu_calibration", "The IMU's noise or mounting, from Kalibr or a rig file."),
        imu_offset=optional_number(
            node, "imu_offset", "What to add to the IMU's stamps to reach the images'. Default: found."
        ),
    )


def main() -> None:
    """Run the node until it is stopped."""
    run(GtNode)
