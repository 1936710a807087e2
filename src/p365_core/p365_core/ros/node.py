"""What every node shares: its life cycle from start to shutdown, and the reading of its parameters."""

import logging
import math
import os
import signal
import stat
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import rclpy
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.duration import Duration
from rclpy.executors import Executor, MultiThreadedExecutor, SingleThreadedExecutor
from rclpy.logging import get_logger
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from p365_core.ros.specs import in_launch_syntax
from p365_core.ros.subscriptions import steady_timer
from p365_core.runtime.errors import InputError, P365Error
from p365_core.runtime.warnings import warn

Value = TypeVar("Value", bool, int, float, str)

_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
_MAX_FLUSH_SECONDS = 2.0  # a subscriber that was killed never acknowledges

# The requests to stop, each with its error if any. It is a list because a signal handler must take no lock.
_stops: list[BaseException | None] = []
_declared: set[str] = set()  # the names of the process's parameters


def run(make_node: Callable[[], Node], threads: int = 1) -> None:
    """Spin a node until SIGINT, SIGTERM, SIGHUP or `stop`. Then call its `on_shutdown()`, if it has one.

    `on_shutdown` can still publish, and further signals do not interrupt it. A P365Error ends the process
    with one line and its exit code, without `on_shutdown`. `destroy_node` is called in every case.
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop())
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        signal.signal(signal.SIGHUP, _hang_up)
    logging.getLogger().addHandler(warnings := _RosLog())
    try:
        _start_ros()
        node = make_node()
        warnings.ros_logger = node.get_logger()
        executor = SingleThreadedExecutor() if threads == 1 else MultiThreadedExecutor(threads)
        try:
            _spin(node, executor)
        finally:
            executor.shutdown(0)  # left to the garbage collector, it can print a traceback at exit
            _flush(node)
            node.destroy_node()
    except P365Error as error:
        print(f"error: {advice(str(error))}", file=sys.stderr)
        sys.exit(error.exit_code)
    finally:
        rclpy.try_shutdown()


def stop(error: BaseException | None = None) -> None:
    """End `run`, from any thread: as a signal would, or as if a callback had raised `error`."""
    _stops.append(error)


def advice(text: str) -> str:
    """A message of the library's, with the flags that it advises spelt as the node's parameters."""
    return in_launch_syntax(text, _declared)


def _hang_up(*_: object) -> None:
    """The terminal has closed, and `ros2 launch` with it.

    Printing there would now fail, and lose the result.
    """
    for descriptor in (1, 2):
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    stop()


def _start_ros() -> None:
    try:
        # rclpy's own handlers would shut the context down before the node could publish its last messages.
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        cause = f"ROS cannot start: {str(error).splitlines()[0].partition(', at ')[0]}"
        raise InputError.at("arguments", cause, "Give parameters as --ros-args -p NAME:=VALUE.") from None


def _spin(node: Node, executor: Executor) -> None:
    for name in sorted(node._parameter_overrides):
        if not node.has_parameter(name):
            warn("unknown_parameter", f"{node.get_name()} has no parameter {name}, so it is ignored.")
    executor.add_node(node)
    # Python handles signals only between waits.
    steady_timer(node, 0.25, lambda: None)
    while not _stops:
        executor.spin_once()
    if isinstance(executor, MultiThreadedExecutor):
        executor.shutdown()  # waits for the callbacks that are running
    for error in filter(None, _stops):
        raise error
    if on_shutdown := getattr(node, "on_shutdown", None):
        on_shutdown()


def _flush(node: Node) -> None:
    """Wait until reliable messages are acknowledged, since they would be lost with the process."""
    deadline = time.monotonic() + _MAX_FLUSH_SECONDS
    for publisher in node.publishers:
        if publisher.topic_name != "/parameter_events":
            publisher.wait_for_all_acked(Duration(seconds=max(deadline - time.monotonic(), 0.01)))


class _RosLog(logging.Handler):
    """Passes the library's warnings to the console and /rosout."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.ros_logger = get_logger("p365")

    def emit(self, record: logging.LogRecord) -> None:
        self.ros_logger.warning(advice(record.getMessage()))


def parameter(
    node: Node, name: str, default: Value, description: str, choices: Sequence[Value] = ()
) -> Value:
    """Declare a parameter that is fixed at the start, and return its value in the type of `default`."""
    given = _declare(node, name, default, description)
    value = default if given is None else _convert(name, given, type(default))
    if choices and value != default and value not in choices:
        fix = f"Choose from {', '.join(map(str, choices))}."
        raise InputError.at(f"parameter {name}", f"{value!r} is not known", fix)
    return value


def required_parameter(node: Node, name: str, description: str) -> str:
    """Declare a text parameter that has no default, and return its value."""
    if value := parameter(node, name, "", description):
        return value
    raise InputError.at(f"parameter {name}", "it is not set", f"Give it as {name}:=VALUE. {description}")


def optional_number(node: Node, name: str, description: str) -> float | None:
    """Declare a numeric parameter, and return its value or None if it is not given."""
    given = _declare(node, name, None, description)
    return None if given is None else _convert(name, given, float)


def number_or_text(node: Node, name: str, default: float, description: str) -> str:
    """Declare a numeric parameter that also takes a word, such as auto, and return its value as text."""
    return _convert(name, _declare(node, name, default, description), str)


def list_parameter(
    node: Node, name: str, kind: type[Value], description: str, default: Sequence[Value] = ()
) -> list[Value]:
    """Declare a list parameter and return its value. One value, or text with commas, counts as a list."""
    given = _declare(node, name, list(default) or None, description)
    if given is None:
        return list(default)
    if isinstance(given, str):
        given = [word.strip() for word in given.split(",") if word.strip()]
    return [_convert(name, one, kind) for one in (given if isinstance(given, Sequence) else [given])]


def _declare(node: Node, name: str, default: object, description: str) -> Any:
    """The type is left open, since the command line's YAML decides whether 1 is a number or text.

    `ros2 param dump` writes a parameter that is not set as null, which ROS reads back as text.
    """
    _declared.add(name)
    descriptor = ParameterDescriptor(description=description, dynamic_typing=True, read_only=True)
    value = node.declare_parameter(name, default, descriptor).value
    return None if default is None and value == "null" else value


def _convert(name: str, given: Any, kind: type[Value]) -> Value:
    try:
        return cast(Value, _cast_value(given, kind))
    except (TypeError, ValueError, OverflowError, KeyError):
        shown = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else given
        fix = "Put it in quotes, as in \"'text'\"." if kind is str else "Correct it."
        raise InputError.at(f"parameter {name}", f"{shown!r} is not {_TYPE_NAMES[kind]}", fix) from None


def _cast_value(given: Any, kind: type) -> object:
    if kind is bool:
        return {"true": True, "false": False, "1": True, "0": False}[str(given).lower()]
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise TypeError
    if kind is str or (kind is int and isinstance(given, int)):
        return kind(given)
    number = float(given)
    if math.isnan(number) or (kind is int and number != int(number)):
        raise ValueError
    return kind(number)
