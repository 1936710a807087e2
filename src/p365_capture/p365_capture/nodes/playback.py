"""Publishing a sequence of messages in its own time, or no faster than other nodes take them."""

import logging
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
from p365_capture.recordings.timestamps import TimingMonitor
from p365_core.geometry.stamps import SECOND
from p365_core.ros.messages import stamp_of, time_message
from p365_core.ros.node import list_parameter, parameter, stop
from p365_core.ros.subscriptions import Subscription, qos
from p365_core.runtime.errors import InputError, P365Error

log = logging.getLogger(__name__)

_AHEAD = 3  # frames that may be unanswered
# A node may say nothing of its first frames, or say it before discovery is done. So until its first
# answer it gets one more frame every so many seconds, up to a number that a queue of ten still holds.
_PROD_EVERY, _MOST_AHEAD = 2.0, 8
_SETTLE = 0.7  # seconds without a new subscriber, before the start
_COMPLAIN_AFTER = 20.0  # seconds of waiting
_LONGEST_PAUSE = 5.0  # seconds
_CLOCK_STEP = SECOND // 50


@dataclass(frozen=True)
class Moment:
    """Messages of one stamp, each with its publisher. Pacing counts only those that are a `frame`."""

    stamp: int
    messages: Sequence[tuple[Any, Any]]
    frame: bool = False


Moments = Generator[Moment, None, None]


class _HaltedError(Exception):
    pass


class PlaybackNode(Node):
    """A subclass makes its publishers with `output`, and then calls `play`."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._speed = parameter(self, "rate", 1.0, "The speed, as a multiple of real time; 0 for no limit.")
        if not 0 <= self._speed < math.inf:
            raise InputError.at("parameter rate", f"{self._speed:g} is no speed", "Give 0 or more.")
        paced = list_parameter(self, "pace_topic", str, "Topics whose stamps the frames stay just ahead of.")
        self._awaited = list_parameter(self, "wait_for", str, "Topics that need a subscriber at the start.")
        self._changed, self._halted = threading.Condition(), False
        self._unanswered: dict[str, deque[int]] = {topic: deque() for topic in paced}
        self._paces = {t: Subscription(self, t, partial(self._on_answer, t), depth=100) for t in paced}
        self._diagnostics = Diagnostics(self)
        self._outputs: dict[Any, TimingMonitor | None] = {}
        self._thread: threading.Thread | None = None

    def output(self, topic: str, kind: type, depth: int = 10, watched: bool = False) -> Any:
        publisher = self.create_publisher(kind, topic, qos(depth))
        self._outputs[publisher] = self._diagnostics.watch(publisher.topic_name) if watched else None
        return publisher

    def play(self, moments: Callable[[], Moments], loop: bool = False, live: bool = False) -> None:
        """The node ends with the moments. A `live` source keeps its own time, and publishes no /clock."""
        own = {publisher.topic_name for publisher in self._outputs}
        if unknown := [topic for topic in self._awaited if self.resolve_topic_name(topic) not in own]:
            fix = f"Choose from {', '.join(sorted(own))}."
            raise InputError.at("parameter wait_for", f"this node does not publish {unknown[0]}", fix)
        clock = parameter(self, "clock", True, "Whether to publish /clock.") and not live
        self._clock_out = self.create_publisher(Clock, "/clock", qos()) if clock else None
        self._speed = 0.0 if live else self._speed
        self._thread = threading.Thread(target=self._run, args=(moments, loop), name="playback", daemon=True)
        self._thread.start()

    def on_shutdown(self) -> None:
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

    def _run(self, moments: Callable[[], Moments], loop: bool) -> None:
        try:
            self._wait_for_subscribers()
            self._play_once(moments())
            while loop:
                self._play_once(moments())
            stop()
        except _HaltedError:
            pass
        except BaseException as error:
            stop(error)

    def _play_once(self, moments: Moments) -> None:
        due, latest, ticked = 0.0, None, -math.inf
        with closing(moments):
            for moment in moments:
                if latest is not None and self._speed:
                    due += min(max(moment.stamp - latest, 0) / SECOND, _LONGEST_PAUSE) / self._speed
                latest = moment.stamp if latest is None else max(latest, moment.stamp)
                # Time that was lost is not made up in a burst, which would overflow the subscribers' queues.
                due = max(due, time.monotonic() - 0.1 * (ticked > -math.inf))
                self._sleep(due - time.monotonic())
                if moment.frame:
                    self._wait_for_answers(_AHEAD - 1)
                    with self._changed:
                        for stamps in self._unanswered.values():
                            stamps.append(moment.stamp)
                if moment.frame or latest >= ticked + _CLOCK_STEP:
                    ticked = latest
                    if self._clock_out:
                        self._clock_out.publish(Clock(clock=time_message(latest)))
                self._publish(moment)
        self._wait_for_answers(0)

    def _publish(self, moment: Moment) -> None:
        for publisher, message in moment.messages:
            publisher.publish(message)
            if monitor := self._outputs[publisher]:
                monitor.add(moment.stamp)

    def _on_answer(self, topic: str, message: Any) -> None:
        if not hasattr(message, "header"):
            raise InputError.at("parameter pace_topic", f"{topic} has no header", "Choose a stamped topic.")
        with self._changed:
            stamps = self._unanswered[topic]
            while stamps and stamps[0] <= stamp_of(message):
                stamps.popleft()
            self._changed.notify_all()

    def _sleep(self, seconds: float) -> None:
        with self._changed:
            if self._changed.wait_for(lambda: self._halted, max(seconds, 0)):
                raise _HaltedError

    def _wait_until(self, obstacle: Callable[[float], str]) -> None:
        """`obstacle` is given the seconds waited, and names what is still awaited."""
        start, complained = time.monotonic(), False
        with self._changed:
            while not self._halted and (awaited := obstacle(waited := time.monotonic() - start)):
                if waited > _COMPLAIN_AFTER and not complained:
                    complained = True
                    log.warning("Still waiting for %s.", awaited)
                self._changed.wait(0.1)
            if self._halted:
                raise _HaltedError

    def _wait_for_subscribers(self) -> None:
        """A node's subscriptions are discovered one by one, so their number must also have settled."""
        counts = None
        while (self._paces or self._awaited) and counts != self._subscribers():
            self._wait_until(lambda _: self._absentee())
            counts = self._subscribers()
            self._sleep(_SETTLE)

    def _subscribers(self) -> dict[str, int]:
        return {publisher.topic_name: publisher.get_subscription_count() for publisher in self._outputs}

    def _absentee(self) -> str:
        counts = self._subscribers()
        missing = [f"a subscriber of {t}" for t in self._awaited if not counts[self.resolve_topic_name(t)]]
        missing += [f"pace_topic: {pace.waiting}" for pace in self._paces.values() if pace.kind is None]
        images = [p.topic_name for p in self._outputs if p.msg_type.__name__ == "Image"]
        if self._paces and not any(counts[topic] for topic in images):
            missing.append("a subscriber of the images")
        return next(iter(missing), "")

    def _wait_for_answers(self, allowed: int) -> None:
        def laggard(waited: float) -> str:
            for topic, pace in self._paces.items():
                count = len(self._unanswered[topic])
                prod = allowed and not pace.received and waited > _PROD_EVERY and count < _MOST_AHEAD
                if count > allowed and not prod:
                    if waited > _PROD_EVERY and not self.count_publishers(pace.topic):
                        raise P365Error(f"{pace.topic} has lost its publisher. See why that node ended.")
                    return f"{pace.topic} to answer the last {count} frames"
            return ""

        self._wait_until(laggard)
