"""Which node runs with which parameters, for `ros2 launch` and for plain processes alike.

Importing this needs no ROS.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from p365_core.runtime.errors import InputError, P365Error

_MAX_SHUTDOWN_SECONDS = 3600  # a node may solve and write its result before it is killed
_FLAG = re.compile(
    r"(?<![\w-])--([a-z][a-z-]*)(?: (-?\d+(?:\.\d+)?|/[\w/]+|[A-Z]{2,}|[a-z]+\d+|none|auto|\w+(?= --\1))\b)?"
)


@dataclass(frozen=True)
class NodeSpec:
    """One node to start. A launch ends when a `required` node does.

    A parameter that is None or an empty list is left at the node's default.
    """

    package: str
    executable: str
    name: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    remappings: Mapping[str, str] = field(default_factory=dict)
    required: bool = False
    arguments: Sequence[str] = ()

    @property
    def ros_arguments(self) -> list[str]:
        """The parameters and remappings as arguments. JSON values keep text such as "no" or "007" text."""
        arguments = []
        for name, value in self.parameters.items():
            if (text := json.dumps(value, default=os.fspath, ensure_ascii=False)) not in ("null", "[]"):
                arguments += ["-p", f"{name}:={text}"]
        for old, new in self.remappings.items():
            arguments += ["-r", f"{old}:={new}"]
        return arguments

    @property
    def command(self) -> list[str]:
        """The command line that starts the installed node without `ros2 run`."""
        return [
            str(self.locate()),
            *self.arguments,
            "--ros-args",
            "-r",
            f"__node:={self.name}",
            *self.ros_arguments,
        ]

    def locate(self) -> Path:
        """The installed executable. Raises InputError."""
        for prefix in filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)):
            if (path := Path(prefix, "lib", self.package, self.executable)).is_file():
                return path
        fix = "Install its package. For p365's own, run `make build`, then `. ./env.sh`."
        raise InputError.at(f"{self.package}/{self.executable}", "this node is not installed", fix)


def launch_nodes(specs: Iterable[NodeSpec], namespace: str = "", use_sim_time: bool = False) -> list[Any]:
    """The launch_ros action of each spec. A required node that fails makes `ros2 launch` exit with 1."""
    from launch.actions import Shutdown
    from launch_ros.actions import Node

    def shut_down(event: Any, context: Any) -> list[Any]:
        """Shut down once: a second time raises in a launch with a component, such as the ZED's."""
        # A node that is interrupted while Python starts has not failed.
        if event.returncode not in (0, -signal.SIGINT):
            raise P365Error(f"{event.process_name} has failed with exit code {event.returncode}.")
        return [] if context.is_shutdown else [Shutdown(reason=f"{event.process_name} has ended")]

    specs = list(specs)
    for spec in specs:  # launch would find out after starting the others, and leave those running
        spec.locate()
    return [
        Node(
            package=spec.package,
            executable=spec.executable,
            name=spec.name,
            arguments=list(spec.arguments),
            namespace=namespace or None,
            ros_arguments=[*spec.ros_arguments, *["-p", "use_sim_time:=true"] * use_sim_time],
            output="screen",
            additional_env={"PYTHONUNBUFFERED": "1"},
            sigterm_timeout=str(_MAX_SHUTDOWN_SECONDS),
            on_exit=shut_down if spec.required else None,
        )
        for spec in specs
    ]


def in_launch_syntax(text: str, parameters: Collection[str]) -> str:
    """A message with each `--flag VALUE` that is one of the `parameters` spelt as `flag:=VALUE`.

    A message that quotes a whole p365 command stays as it is.
    """

    def respell(found: re.Match[str]) -> str:
        name = found[1].replace("-", "_")
        return f"{name}:={found[2] or 'VALUE'}" if name in parameters else found[0]

    if re.search(r"\bp365 \w+ [^.]*--", text):
        return text
    # Of a repeated argument only the last would count, so a repeated flag becomes a list.
    return re.sub(r"\b(\w+):=(\S+) \1:=", r"\1:=\2,", _FLAG.sub(respell, text))


class Process:
    """A running program. Its output goes to the file `log`, or else where ours goes."""

    def __init__(
        self, command: list[str], log: Path | None = None, environment: Mapping[str, str] | None = None
    ) -> None:
        self.log = log
        # In a session of its own it misses the terminal's Ctrl-C, so that nodes can be stopped in order.
        # setpriv stops it all the same if this thread dies first.
        guard = ["setpriv", "--pdeathsig", "TERM"] if shutil.which("setpriv") else []
        with ExitStack() as stack:
            output = stack.enter_context(log.open("wb")) if log else None
            self._process = subprocess.Popen(
                [*guard, *command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env={**os.environ, "PYTHONUNBUFFERED": "1", **(environment or {})},
                start_new_session=True,
            )
        self.pid = self._process.pid

    @property
    def code(self) -> int | None:
        """The exit code, or None while it runs."""
        return self._process.poll()

    @property
    def output(self) -> str:
        """What it has written to its log so far."""
        return self.log.read_text(encoding="utf-8", errors="replace") if self.log else ""

    def wait(self, timeout: float | None = None) -> int:
        """Wait for its end and return the exit code."""
        return self._process.wait(timeout)

    def stop(self, how: int = signal.SIGINT, timeout: float = _MAX_SHUTDOWN_SECONDS) -> int:
        """Signal it and return its exit code. After a timeout or Ctrl-C it is killed with its children."""
        try:
            self._process.send_signal(how)
            self._process.wait(timeout)
        except subprocess.TimeoutExpired:
            pass
        finally:
            if self.code is None:
                os.killpg(self.pid, signal.SIGKILL)
        return self.wait()


@contextmanager
def running(
    specs: Iterable[NodeSpec], logs: Path | None = None, environment: Mapping[str, str] | None = None
) -> Iterator[dict[str, Process]]:
    """Start the nodes, with their output in `logs`/NAME.log. At the end, stop each in the order given."""
    commands = {spec.name: spec.command for spec in specs}
    if logs:
        logs.mkdir(parents=True, exist_ok=True)
    processes: dict[str, Process] = {}
    try:
        for name, command in commands.items():
            processes[name] = Process(command, logs / f"{name}.log" if logs else None, environment)
        yield processes
    finally:
        with ExitStack() as stack:
            for process in reversed(processes.values()):
                stack.callback(process.stop)
