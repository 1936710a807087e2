"""Each stream's rate, drops and clock jumps on /diagnostics."""

import math
import time
from collections import deque
from collections.abc import Callable

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from p365_capture.recordings.timestamps import TimingMonitor, TimingTotals
from p365_core.ros.subscriptions import qos, steady_timer

_HISTORY = 5  # reports, one a second, over which a fault stays visible and the delivered rate is measured


class Diagnostics:
    """Publishes the health of a node's topics once a second. A node needs only one."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._topics: list[_WatchedTopic] = []
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", qos())
        steady_timer(node, 1.0, self.publish)

    def watch(self, topic: str, waiting: Callable[[], str] = str) -> TimingMonitor:
        """Report on a topic. The caller adds each message's stamp to the returned monitor.

        `waiting` may give the reason why no message has come yet.
        """
        self._topics.append(_WatchedTopic(f"{self._node.get_name()}: {topic}", waiting))
        return self._topics[-1].monitor

    def publish(self) -> None:
        report = DiagnosticArray(status=[topic.status() for topic in self._topics])
        report.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(report)


class _WatchedTopic:
    def __init__(self, name: str, waiting: Callable[[], str]) -> None:
        self.monitor = TimingMonitor()
        self._name, self._waiting = name, waiting
        self._history = deque([(time.monotonic(), self.monitor.totals())], _HISTORY)

    def status(self) -> DiagnosticStatus:
        now, totals = time.monotonic(), self.monitor.totals()
        then, before = self._history[0]
        self._history.append((now, totals))
        values = {
            "messages": str(totals.count),
            "delivered_hz": f"{(totals.count - before.count) / max(now - then, math.ulp(1)):.2f}",
            "nominal_hz": f"{totals.recent.nominal_rate:.2f}",
            "jitter_ms": f"{1000 * totals.recent.jitter:.3f}",
            "dropped": str(totals.dropped),
            "clock_jumps": str(totals.jumps),
        }
        level, text = self._level(totals, before)
        pairs = [KeyValue(key=key, value=value) for key, value in values.items()]
        return DiagnosticStatus(level=level, name=self._name, message=text, hardware_id="p365", values=pairs)

    def _level(self, totals: TimingTotals, before: TimingTotals) -> tuple[bytes, str]:
        """The diagnostic level and its message, from what changed since the oldest report kept."""
        if totals.count == before.count:
            why = "messages have stopped" if totals.count else self._waiting() or "no message yet"
            return DiagnosticStatus.STALE, why
        if totals.jumps > before.jumps:
            return DiagnosticStatus.ERROR, "the clock jumped"
        if totals.dropped > before.dropped:
            return DiagnosticStatus.WARN, f"{totals.dropped - before.dropped} dropped just now"
        return DiagnosticStatus.OK, "steady"
