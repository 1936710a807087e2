"""What the launch files share: arguments that stay with the file that took them, and scratch space.

Importing this needs no ROS.
"""

import atexit
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from p365_core.ros.specs import NodeSpec, in_launch_syntax, launch_nodes
from p365_core.runtime.errors import InputError

# Each argument's default (None if it must be given) and description.
Arguments = Mapping[str, tuple[str | None, str]]
StartNodes = Callable[[Iterable[NodeSpec]], list[Any]]

# These are meant to reach every file of a launch.
SHARED: Arguments = {
    "namespace": ("", "A namespace for the nodes and their /p365 topics."),
    "use_sim_time": ("false", "Whether the nodes follow /clock."),
}


class _Taken(str):
    """A value that one of our launch files has used.

    Launch arguments are global, so a later file would inherit it. Passing it again makes a plain `str`.
    """

    __slots__ = ()


def describe(arguments: Arguments, start: Callable[[dict[str, str], StartNodes], list[Any]]) -> Any:
    """A LaunchDescription with these arguments and the shared ones.

    `start` returns the actions. It gets the arguments that are not empty, and the function that turns node
    specs into actions.
    """
    from launch.actions import DeclareLaunchArgument, OpaqueFunction

    from launch import LaunchDescription

    def run(context: Any) -> list[Any]:
        values, given = context.launch_configurations, {}
        for name, (default, _) in arguments.items():
            given[name] = (
                default if isinstance(values[name], _Taken) and default is not None else values[name]
            )
            values[name] = _Taken(values[name])
        namespace, sim_time = values["namespace"], is_true("use_sim_time", values["use_sim_time"])
        given = {name: str(value) for name, value in given.items() if value}
        try:
            return start(given, lambda specs: launch_nodes(specs, namespace, sim_time))
        except InputError as error:
            raise InputError(in_launch_syntax(str(error), arguments)) from None

    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in {**arguments, **SHARED}.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=run)])


def is_true(name: str, value: str) -> bool:
    """The value of an argument that is a switch. Raises InputError."""
    if value.lower() not in ("true", "false", "1", "0", ""):
        raise InputError.at(f"{name}:={value}", "this is neither true nor false", "Give one of them.")
    return value.lower() in ("true", "1")


def include(files: Mapping[Any, Mapping[str, str]]) -> list[Any]:
    """The actions that include these launch files, each with its arguments and in a scope of its own."""
    from launch.actions import GroupAction, IncludeLaunchDescription
    from launch.launch_description_sources import AnyLaunchDescriptionSource

    return [
        GroupAction(
            [IncludeLaunchDescription(AnyLaunchDescriptionSource(str(file)), launch_arguments=given.items())],
            launch_configurations={"namespace": ""},  # the ZED's wrapper has an argument of this name
        )
        for file, given in files.items()
    ]


@contextmanager
def scratch_space() -> Iterator[None]:
    """Temporary files that the block makes for the nodes are removed when the launch ends."""
    before, tempfile.tempdir = tempfile.tempdir, tempfile.mkdtemp(prefix="p365-launch-")
    atexit.register(shutil.rmtree, tempfile.tempdir, ignore_errors=True)
    try:
        yield
    finally:
        tempfile.tempdir = before
