"""Each stream's rate, drops and clock jumps on /diagnostics."""

import math
import time
from collections import deque
from collections.abc import Callable

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from p365_capture.recordings.timestamps import TimingMonitor, TimingTotals
from p365_core.ros.subscriptions import qos, steady_timer

_MEMORY = 5  # reports, one a second, over which a fault is shown and the delivered rate is taken


class Diagnostics:
    """Reports once a second. A node has one."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._streams: list[_Stream] = []
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", qos())
        steady_timer(node, 1.0, self.publish)

    def watch(self, topic: str, waiting: Callable[[], str] = str) -> TimingMonitor:
        """Give the monitor the stamp of each message. `waiting` may say why none has come."""
        self._streams.append(_Stream(f"{self._node.get_name()}: {topic}", waiting))
        return self._streams[-1].monitor

    def publish(self) -> None:
        report = DiagnosticArray(status=[stream.status() for stream in self._streams])
        report.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(report)


class _Stream:
    def __init__(self, name: str, waiting: Callable[[], str]) -> None:
        self.monitor = TimingMonitor()
        self._name, self._waiting = name, waiting
        self._earlier = deque([(time.monotonic(), self.monitor.totals())], _MEMORY)

    def status(self) -> DiagnosticStatus:
        now, totals = time.monotonic(), self.monitor.totals()
        then, before = self._earlier[0]
        self._earlier.append((now, totals))
        values = {
            "messages": str(totals.count),
            "delivered_hz": f"{(totals.count - before.count) / max(now - then, math.ulp(1)):.2f}",
            "nominal_hz": f"{totals.recent.nominal_rate:.2f}",
            "jitter_ms": f"{1000 * totals.recent.jitter:.3f}",
            "dropped": str(totals.dropped),
            "clock_jumps": str(totals.jumps),
        }
        level, text = self._verdict(totals, before)
        pairs = [KeyValue(key=key, value=value) for key, value in values.items()]
        return DiagnosticStatus(level=level, name=self._name, message=text, hardware_id="p365", values=pairs)

    def _verdict(self, totals: TimingTotals, before: TimingTotals) -> tuple[bytes, str]:
        if totals.count == before.count:
            why = "messages have stopped" if totals.count else self._waiting() or "no message yet"
            return DiagnosticStatus.STALE, why
        if totals.jumps > before.jumps:
            return DiagnosticStatus.ERROR, "the clock jumped"
        if totals.dropped > before.dropped:
            return DiagnosticStatus.WARN, f"{totals.dropped - before.dropped} dropped just now"
        return DiagnosticStatus.OK, "steady"
