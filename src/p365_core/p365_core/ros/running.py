"""The `main` of every node."""

import logging
import signal
import sys
import time
from collections.abc import Callable

import rclpy
from rclpy.duration import Duration
from rclpy.executors import MultiThreadedExecutor, SingleThreadedExecutor
from rclpy.logging import get_logger
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from p365_core.ros.subscriptions import steady_timer
from p365_core.runtime.errors import InputError, P365Error

_log = logging.getLogger(__name__)
_FLUSH = 2.0  # seconds; a subscriber that was killed never answers
# A list, since a signal handler must take no lock.
_stops: list[BaseException | None] = []


def run(make_node: Callable[[], Node], threads: int = 1) -> None:
    """Spin a node until SIGINT, SIGTERM or `stop`. Then call its `on_shutdown()`, if it has one.

    That can still publish, and further signals do not interrupt it. A P365Error ends the process with one
    line and its exit code, without `on_shutdown`. `destroy_node` is called in every case.
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop())
    logging.getLogger().addHandler(warnings := _RosLog())
    try:
        _start_ros()
        node = make_node()
        warnings.logger = node.get_logger()
        try:
            _spin(node, threads)
        finally:
            _flush(node)
            node.destroy_node()
    except P365Error as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    finally:
        rclpy.try_shutdown()


def stop(error: BaseException | None = None) -> None:
    """End `run`, from any thread: as a signal would, or as if a callback had raised `error`."""
    _stops.append(error)


def _start_ros() -> None:
    try:
        # rclpy's own handlers would shut the context down before the node could publish its last words.
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        cause = f"ROS cannot start: {str(error).splitlines()[0].partition(', at ')[0]}"
        raise InputError.at("arguments", cause, "Give parameters as --ros-args -p NAME:=VALUE.") from None


def _spin(node: Node, threads: int) -> None:
    for name in sorted(node._parameter_overrides):
        if not node.has_parameter(name):
            _log.warning(f"{node.get_name()} has no parameter {name}, so it is ignored.")
    executor = SingleThreadedExecutor() if threads == 1 else MultiThreadedExecutor(threads)
    executor.add_node(node)
    # Python handles signals only between waits.
    steady_timer(node, 0.25, lambda: None)
    while not _stops:
        executor.spin_once()
    if threads > 1:
        executor.shutdown()  # waits for the callbacks that are running
    for error in filter(None, _stops):
        raise error
    if on_shutdown := getattr(node, "on_shutdown", None):
        on_shutdown()


def _flush(node: Node) -> None:
    """Reliable messages that are not yet acknowledged would go down with the process."""
    deadline = time.monotonic() + _FLUSH
    for publisher in node.publishers:
        if publisher.topic_name != "/parameter_events":
            publisher.wait_for_all_acked(Duration(seconds=max(deadline - time.monotonic(), 0.01)))


class _RosLog(logging.Handler):
    """Passes the library's warnings to the console and /rosout."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.logger = get_logger("p365")

    def emit(self, record: logging.LogRecord) -> None:
        self.logger.warning(record.getMessage())
