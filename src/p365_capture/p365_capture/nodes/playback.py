"""The base of the nodes that publish a recording or a simulation.

Playback runs on its own thread, at a multiple of real time. With `pace_topic` it also waits for consumers: a
frame counts as acknowledged once each of those topics has carried its stamp or a later one. A `slam_topic`
acknowledges the frames of the camera under test likewise, but may fall silent, as a lost estimator does.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from p365_capture.nodes.diagnostics import Diagnostics
from p365_capture.recordings.timestamps import SETTINGS as TIMING
from p365_capture.recordings.timestamps import TimingMonitor
from p365_core.geometry.stamps import SECOND
from p365_core.ros.messages import stamp_of, time_message
from p365_core.ros.node import list_parameter, parameter, stop
from p365_core.ros.subscriptions import Subscription, own_topic, qos
from p365_core.runtime.errors import InputError, P365Error
from p365_core.runtime.warnings import warn


@dataclass(frozen=True)
class PlaybackSettings:
    """Flow control and timing of a playback."""

    # How many frames may be unacknowledged.
    max_pending_frames: int = 3
    # A consumer may not acknowledge its first frames, or may do so before discovery is done. Until its first
    # acknowledgement it gets one more frame at this interval, up to a number that a queue of ten still holds.
    retry_interval_s: float = 2.0
    max_startup_frames: int = 8
    # Playback starts once no new subscriber has appeared for this long.
    discovery_s: float = 0.7
    # A SLAM node that has fallen silent gets this long for each frame, until it answers again.
    silent_frame_s: float = 0.2
    # A wait that lasts longer is reported.
    warn_after_s: float = 20.0
    # A longer gap in the recording is shortened to this.
    max_pause_s: float = 5.0
    # At most this much lost time is made up, since a longer burst would overflow the subscribers' queues.
    max_catch_up_s: float = 0.1
    # /clock is published with each frame, and otherwise at most this often.
    clock_step_ns: int = SECOND // 50


SETTINGS = PlaybackSettings()


@dataclass(frozen=True)
class MessageBatch:
    """The (publisher, message) pairs of one stamp.

    A `frame` is acknowledged by the pace topics, and a `slam_frame` by the SLAM topics.
    """

    stamp: int
    messages: Sequence[tuple[Any, Any]]
    frame: bool = False
    slam_frame: bool = False


MessageBatches = Generator[MessageBatch, None, None]


class _HaltedError(Exception):
    """Unwinds the playback thread when the node shuts down."""


class PlaybackNode(Node):
    """A node that plays message batches. A subclass makes publishers with `output`, then calls `play`."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._speed = parameter(self, "rate", 1.0, "The speed, as a multiple of real time; 0 for no limit.")
        if not 0 <= self._speed < math.inf:
            raise InputError.at("parameter rate", f"{self._speed:g} is no speed", "Give 0 or more.")
        paced = list_parameter(self, "pace_topic", str, "Topics whose stamps the frames stay just ahead of.")
        self._slam = list_parameter(
            self, "slam_topic", str, "The same for SLAM nodes, which may fall silent."
        )
        self._patience = parameter(self, "patience", 10.0, "Seconds to wait for an answer on a slam_topic.")
        self._peers = list_parameter(self, "wait_for_service", str, "Services that must exist at the start.")
        self._silent: set[str] = set()
        paced += self._slam
        self._awaited = list_parameter(self, "wait_for", str, "Topics that need a subscriber at the start.")
        self._awaited = [own_topic(topic) for topic in self._awaited]
        self._changed, self._halted = threading.Condition(), False
        self._pending: dict[str, deque[int]] = {topic: deque() for topic in paced}
        self._paces = {
            t: Subscription(self, t, partial(self._on_acknowledgement, t), depth=100) for t in paced
        }
        self._diagnostics = Diagnostics(self)
        self._outputs: dict[Any, TimingMonitor | None] = {}
        self._thread: threading.Thread | None = None

    def output(self, topic: str, kind: type, depth: int = 10, watched: bool = False) -> Any:
        """Create a publisher. A `watched` one is reported on /diagnostics."""
        publisher = self.create_publisher(kind, own_topic(topic), qos(depth))
        self._outputs[publisher] = self._diagnostics.watch(publisher.topic_name) if watched else None
        return publisher

    def play(self, batches: Callable[[], MessageBatches], loop: bool = False, live: bool = False) -> None:
        """Start playing what `batches()` yields. The node ends with it, unless it is to `loop`.

        A `live` source keeps its own time, and publishes no /clock.
        """
        own = {publisher.topic_name for publisher in self._outputs}
        if unknown := [topic for topic in self._awaited if self.resolve_topic_name(topic) not in own]:
            name = self.resolve_topic_name(unknown[0])
            fix = f"Choose from {', '.join(sorted(own))}."
            raise InputError.at("parameter wait_for", f"this node does not publish {name}", fix)
        clock = parameter(self, "clock", True, "Whether to publish /clock.") and not live
        self._clock_out = self.create_publisher(Clock, "/clock", qos()) if clock else None
        self._speed = 0.0 if live else self._speed
        self._thread = threading.Thread(target=self._run, args=(batches, loop), name="playback", daemon=True)
        self._thread.start()

    def on_shutdown(self) -> None:
        """Stop playing, and publish the last diagnostics."""
        self._halt()
        self._diagnostics.publish()

    def destroy_node(self) -> None:
        self._halt()
        super().destroy_node()

    def _halt(self) -> None:
        with self._changed:
            self._halted = True
            self._changed.notify_all()
        if self._thread:
            self._thread.join()

    def _run(self, batches: Callable[[], MessageBatches], loop: bool) -> None:
        try:
            self._wait_for_subscribers()
            self._play_once(batches())
            while loop:
                self._play_once(batches())
            stop()
        except _HaltedError:
            pass
        except BaseException as error:
            stop(error)

    def _play_once(self, batches: MessageBatches) -> None:
        due, latest, last_clock = 0.0, None, -math.inf
        with closing(batches):
            for batch in batches:
                if latest is not None and batch.stamp < latest - TIMING.max_step_back_ns:  # a new run
                    self._wait_for_acknowledgements(list(self._paces), 0)
                    latest, last_clock = None, -math.inf
                if latest is not None and self._speed:
                    pause = max(batch.stamp - latest, 0) / SECOND
                    due += min(pause, SETTINGS.max_pause_s) / self._speed
                latest = batch.stamp if latest is None else max(latest, batch.stamp)
                catch_up = SETTINGS.max_catch_up_s if last_clock > -math.inf else 0.0
                due = max(due, time.monotonic() - catch_up)
                self._sleep(due - time.monotonic())
                paced = [t for t in self._paces if (batch.slam_frame if t in self._slam else batch.frame)]
                self._wait_for_acknowledgements(paced, SETTINGS.max_pending_frames - 1)
                with self._changed:
                    for topic in paced:
                        self._pending[topic].append(batch.stamp)
                if batch.frame or batch.slam_frame or latest >= last_clock + SETTINGS.clock_step_ns:
                    last_clock = latest
                    if self._clock_out:
                        self._clock_out.publish(Clock(clock=time_message(latest)))
                self._publish(batch)
        self._wait_for_acknowledgements(list(self._paces), 0)

    def _publish(self, batch: MessageBatch) -> None:
        for publisher, message in batch.messages:
            publisher.publish(message)
            if monitor := self._outputs[publisher]:
                monitor.add(batch.stamp)

    def _on_acknowledgement(self, topic: str, message: Any) -> None:
        if not hasattr(message, "header"):
            raise InputError.at("parameter pace_topic", f"{topic} has no header", "Choose a stamped topic.")
        with self._changed:
            stamps = self._pending[topic]
            self._silent.discard(topic)
            while stamps and stamps[0] <= stamp_of(message):
                stamps.popleft()
            self._changed.notify_all()

    def _sleep(self, seconds: float) -> None:
        with self._changed:
            if self._changed.wait_for(lambda: self._halted, max(seconds, 0)):
                raise _HaltedError

    def _wait_until(self, blocked_on: Callable[[float], str]) -> None:
        """Wait until `blocked_on`, given the seconds waited, no longer names anything to wait for."""
        start, warned = time.monotonic(), False
        with self._changed:
            while not self._halted and (awaited := blocked_on(waited := time.monotonic() - start)):
                if waited > SETTINGS.warn_after_s and not warned:
                    warned = True
                    warn("playback_waiting", f"Still waiting for {awaited}.")
                self._changed.wait(0.1)
            if self._halted:
                raise _HaltedError

    def _wait_for_subscribers(self) -> None:
        """Wait for the required peers, and until discovery finds no further subscription."""
        counts = None
        while (self._paces or self._awaited or self._peers) and counts != self._subscribers():
            self._wait_until(lambda _: self._missing_peer())
            counts = self._subscribers()
            self._sleep(SETTINGS.discovery_s)

    def _subscribers(self) -> dict[str, int]:
        return {publisher.topic_name: publisher.get_subscription_count() for publisher in self._outputs}

    def _missing_peer(self) -> str:
        """A subscriber or publisher that is still needed for the start; empty if none is."""
        counts = self._subscribers()
        missing = [f"a subscriber of {t}" for t in self._awaited if not counts[self.resolve_topic_name(t)]]
        missing += [f"pace_topic: {pace.waiting}" for pace in self._paces.values() if pace.kind is None]
        offered = dict(self.get_service_names_and_types()) if self._peers else {}
        missing += [f"the service {s}" for s in self._peers if self.resolve_service_name(s) not in offered]
        images = [p.topic_name for p in self._outputs if p.msg_type.__name__ == "Image"]
        if self._paces and not any(counts[topic] for topic in images):
            missing.append("a subscriber of the images")
        return next(iter(missing), "")

    def _wait_for_acknowledgements(self, topics: list[str], allowed: int) -> None:
        """Wait until at most `allowed` frames are pending on each of these topics."""

        def slow_consumer(waited: float) -> str:
            for topic in topics:
                pace, count = self._paces[topic], len(self._pending[topic])
                if topic in self._slam and count > allowed and self._gives_up_on(topic, waited):
                    while len(self._pending[topic]) > allowed:
                        self._pending[topic].popleft()
                    continue
                overdue = waited > SETTINGS.retry_interval_s
                retry = allowed and not pace.received and overdue and count < SETTINGS.max_startup_frames
                if count > allowed and not retry:
                    if overdue and not self.count_publishers(pace.topic):
                        raise P365Error(f"{pace.topic} has lost its publisher. See why that node ended.")
                    return f"{pace.topic} to answer the last {count} frames"
            return ""

        self._wait_until(slow_consumer)

    def _gives_up_on(self, topic: str, waited: float) -> bool:
        """Whether a SLAM topic has been silent for so long that playback goes on without it."""
        if topic not in self._silent and waited > self._patience:
            self._silent.add(topic)
            text = f"{topic} has not answered for {self._patience:g} s, so playback goes on."
            warn("slam_silent", f"{text} If the node is only slow, raise patience:=SECONDS.")
        return topic in self._silent and waited > SETTINGS.silent_frame_s
