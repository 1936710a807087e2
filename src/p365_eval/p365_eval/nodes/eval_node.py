"""Scores two streams of poses: a running score, and at the end the result folder of `p365 eval`."""

import math
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import Any

from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path as PathMessage
from p365_msgs.msg import Score
from rclpy.node import Node
from std_srvs.srv import Trigger

from p365_capture.nodes.diagnostics import Diagnostics
from p365_core.formats.trajectories import Track
from p365_core.geometry.stamps import SECOND
from p365_core.ros.messages import header, pose_message
from p365_core.ros.node import advice, number_or_text, parameter, required_parameter, run
from p365_core.ros.subscriptions import own_topic, qos, steady_timer
from p365_core.ros.tf import Listener
from p365_core.runtime.errors import InputError, P365Error
from p365_core.runtime.output_kinds import SCORE
from p365_core.runtime.terminal import parse_size
from p365_core.runtime.warnings import warn
from p365_eval.inputs.options import ALIGNMENTS, PROTOCOLS
from p365_eval.inputs.rig_frames import BodyResolver
from p365_eval.metrics.pairing import Pairs
from p365_eval.nodes import specs
from p365_eval.nodes.journal import Journal
from p365_eval.nodes.scorer import LiveScene, Scorer, finished_reference
from p365_eval.nodes.sources import CameraTopics, PoseSource

_PERIOD_S = 0.5
# At the end, poses still on their way are awaited until none has come for the first time, or for the second.
_QUIET_S, _MAX_DRAIN_S = 0.3, 2.0
_FIGURES = [name for name, kind in Score.get_fields_and_field_types().items() if kind == "double"]
_FRAMES = {
    "reference": "The tf frame that the reference is the pose of, if its messages do not say.",
    "estimate": "The estimate's body: a tf frame, or its pose in the reference's body as for p365 eval.",
    "camera": "The camera's optical frame, in the same forms. Default: that of camera_info.",
}


class EvalNode(Node):
    """Converts the messages for a `Scorer`, and publishes its score twice a second."""

    def __init__(self) -> None:
        super().__init__("eval_node")
        reference = parameter(self, "reference_topic", specs.REFERENCE, "Poses, or a tf PARENT->CHILD.")
        estimate = required_parameter(self, "estimate_topic", "Poses to score, or a tf PARENT->CHILD.")
        self._finished = parameter(self, "finished_reference", "", "A GT node's output, to end against.")
        self._output = Path(parameter(self, "output", "p365_score", "The result folder."))
        diagnostics, settings, self._started = Diagnostics(self), self._read_settings(), time.time()
        offset = _parse_offset(settings["time_offset"])
        self._scorer = scorer = Scorer(
            LiveScene(settings["camera"], settings["image_size"], settings["depth"]),
            BodyResolver({role: settings[f"{role}_frame"] for role in _FRAMES}, Listener(self).lookup),
            self._output,
            (reference, estimate),
            settings["align"],
            settings["join_resets"],
            offset,
            **{name: settings[name] for name in ("protocol", "align_first", "time_range", "rpe_delta")},
        )
        self._ended: list[tuple[Scorer, list[str]]] = []  # earlier runs that await the finished reference
        self._reservation = ExitStack()
        self._reservation.enter_context(scorer.destination)
        self._journal = journal = Journal(self, self._output, settings)
        self._reservation.callback(journal.close)
        self._reference = PoseSource(self, reference, "reference", scorer, journal, diagnostics)
        self._estimate = PoseSource(self, estimate, "estimate", scorer, journal, diagnostics, offset or 0)
        self._sources = {"reference": self._reference, "estimate": self._estimate}
        # On another thread, so that publishers are discovered meanwhile and no first message is missed.
        self._loading = ThreadPoolExecutor(1).submit(self._scorer.load)
        self._camera = CameraTopics(self, self._scorer.scene, self._journal)
        self._scores = self.create_publisher(Score, own_topic(specs.SCORE), qos(latched=True))
        self._paths = self.create_publisher(PathMessage, own_topic(specs.PATH), qos(1))
        self._final: tuple[object, Score] | None = None
        self._logged = ""
        steady_timer(self, _PERIOD_S, self._update)
        self.create_service(Trigger, "~/finish", self._on_finish)
        self.create_service(Trigger, "~/new_run", self._on_new_run)

    def _read_settings(self) -> dict[str, Any]:
        """Declare the parameters that shape the score, and return them as `evaluate`'s arguments."""
        size = parameter(self, "image_size", "", "WxH, if the calibration states none or another.")
        offset = number_or_text(self, "time_offset", 0.0, "Seconds to add to the estimate's stamps, or auto.")
        align = parameter(self, "align", "sim3", "As for p365 eval.", ALIGNMENTS)
        first = parameter(self, "align_first", 0, "Align on so many first pairs; 0 is all.")
        span = parameter(self, "time_range", "", "START:END of the final score, in seconds.")
        join = parameter(self, "join_resets", False, "After a reset, go on from the pose before it.")
        return {
            "camera": parameter(self, "camera", "", "A calibration. Default: camera_info."),
            "image_size": parse_size(size) if size else None,
            "depth": parameter(self, "depth", "", "Depth images, or one distance. Default: the depth topic."),
            **{f"{role}_frame": parameter(self, f"{role}_frame", "", text) for role, text in _FRAMES.items()},
            "protocol": parameter(self, "protocol", "default", "That of the final score.", PROTOCOLS),
            "align": align if "align" in self._parameter_overrides else None,  # otherwise the protocol's own
            "align_first": first or None,
            "time_range": span or None,
            "rpe_delta": parameter(self, "rpe_delta", "", "The final score's spans of RPE: 1s,10m.") or None,
            "join_resets": join,
            "time_offset": offset,
        }

    def _catch_up(self) -> None:
        """Give the scorer the frame names and whole paths that have arrived since the last call."""
        self._loading.result()
        self._camera.unsubscribe_if_known()
        self._scorer.bodies.from_messages["camera"] = self._camera.frame
        for role, source in self._sources.items():
            source.catch_up()
            self._scorer.bodies.from_messages[role] = source.body

    def _update(self) -> None:
        if not self._loading.done():
            self._scores.publish(self._message({}, "waiting for the camera and the depth to load"))
            return
        self._catch_up()
        if self._final and self._final[0] == self._scorer.state:
            self._scores.publish(self._final[1])
            return
        result = self._scorer.update()
        absent = [f"waiting for the {role}: {s.waiting}" for role, s in self._sources.items() if s.waiting]
        state = "; ".join(absent) or result.waiting or "scoring"
        silences = [source.silence for source in self._sources.values()]
        remarks = [state, *silences, *self._scorer.remarks(), *self._remarks()]
        self._scores.publish(self._message(result.figures, "; ".join(filter(None, remarks))))
        if (kind := state.partition(":")[0]) != self._logged:
            self._logged = kind
            self.get_logger().info(state)
        if result.path is not None and self._paths.get_subscription_count():
            self._send_path(result.path)

    def _remarks(self) -> list[str]:
        ignored = [
            f"{source.name} has poses of another body than {source.body}, which are left out"
            for source in self._sources.values()
            if source.other_bodies
        ]
        return list(filter(None, [*ignored, self._camera.waiting]))

    def _message(self, figures: dict[str, Any], status: str, provisional: bool = True) -> Score:
        pairing = self._scorer.pairing
        return Score(
            header=header(pairing.latest() if len(pairing) else 0, self._reference.world),
            estimate=self._estimate.name,
            provisional=provisional,
            status=advice(status),
            pairs=figures.get("pairs", 0),
            **{name: math.nan if figures.get(name) is None else float(figures[name]) for name in _FIGURES},
        )

    def _send_path(self, path: Pairs) -> None:
        world = self._reference.world
        poses = [
            PoseStamped(header=header(stamp, world), pose=pose_message(pose))
            for stamp, pose in zip(path.stamps.tolist(), path.estimate, strict=True)
        ]
        self._paths.publish(PathMessage(header=poses[-1].header, poses=poses))

    def _on_finish(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._loading.result()  # bad files end the node
        try:
            response.message, response.success = self._finish(), True
        except P365Error as error:
            response.message, response.success = advice(str(error)), False
        return response

    def _on_new_run(self, request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        """Score the run so far, and begin the next whether or not that succeeds."""
        outcome, remarks = self._on_finish(request, Trigger.Response()), self._remarks()
        paths = (Path(f"{self._output.resolve()}.run{number}") for number in count(2))
        output = next(p for p in paths if not (os.path.lexists(p) or os.path.lexists(f"{p}.poses")))
        ended = self._scorer.end_run(output)
        self._reservation.enter_context(self._scorer.destination)
        self._journal.begin_run(output)
        for source in self._sources.values():
            source.begin_run()
        if outcome.success and self._finished:
            self._ended.append((ended, remarks))
        before = outcome.message if outcome.success else f"No score for {ended.output}: {outcome.message}"
        response.success, response.message = True, f"{before}\nThe next pose begins the run {output}."
        return response

    def _finished_for(self, scorer: Scorer) -> Track:
        stamps = scorer.runs.scored.reference.stamps.copy()
        return finished_reference(Path(self._finished), self._started, stamps)

    def _finish(self, reference: Track | None = None) -> str:
        """Write and publish the final score, unless it is written and no pose has come since."""
        self._drain()
        self._catch_up()
        scorer = self._scorer
        written = (scorer.output / SCORE.main_file).is_file()
        if not self._final or self._final[0] != scorer.state or not written or reference:
            scorer.update()
            summary = scorer.finish(self._remarks(), reference)
            figures = f"ATE {summary['ate_rmse']:.4g} m, coverage {summary['coverage']:.1f} %"
            status = f"Scored {summary['pairs']} poses. {figures}. Report: {scorer.output / 'report.html'}"
            self._final = scorer.state, self._message(summary, status, provisional=False)
            for diagnosis in summary["diagnoses"]:
                warn("likely_mistake", diagnosis["message"])
            self.get_logger().info(status)
        self._scores.publish(self._final[1])
        return str(self._final[1].status)

    def _drain(self) -> None:
        start = last_message = time.monotonic()
        while True:
            now = time.monotonic()
            if sum(source.drain() for source in self._sources.values()):
                last_message = time.monotonic()
            if now > min(last_message + _QUIET_S, start + _MAX_DRAIN_S):
                return
            time.sleep(0.02)

    def on_shutdown(self) -> None:
        """Write the final score. A failure is an error only if both sides have sent poses.

        With a `finished_reference` it is one if either has, unless an earlier run was scored.
        """
        self._loading.result()
        for scorer, remarks in self._ended:
            scorer.finish(remarks, self._finished_for(scorer))
        self._drain()
        has_reference, has_estimate = (not source.waiting for source in self._sources.values())
        # A GT node that is behind may have sent no pose yet, and still finish with all of them.
        ends_with_gt = bool(self._finished) and has_estimate
        try:
            self._finish(self._finished_for(self._scorer) if ends_with_gt else None)
        except P365Error as error:
            self._scores.publish(self._message({}, f"No score: {error}", provisional=False))
            if ends_with_gt or (has_reference and has_estimate):
                self.get_logger().info(f"To score again, the poses are in {self._journal.folder}.")
                raise
            if self._finished and has_reference and not self._ended:
                raise P365Error(f"there is no score, because {self._estimate.waiting}.") from None
            warn("nothing_scored", f"Nothing is written. It was still {error}.")

    def destroy_node(self) -> None:
        self._reservation.close()
        super().destroy_node()


def _parse_offset(text: str) -> int | None:
    """The nanoseconds to add to the estimate's stamps; None for auto."""
    if text == "auto":
        return None
    with suppress(ValueError):
        if abs(seconds := float(text)) < 2**31:
            return round(seconds * SECOND)
    raise InputError.at("parameter time_offset", f"{text!r} is not an offset", "Give seconds, or auto.")


def main() -> None:
    run(EvalNode)
