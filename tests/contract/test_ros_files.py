"""Messages, node executables, launch arguments and config files. None of this needs ROS."""

import runpy
import sys
from unittest import mock

from support import CHECKOUT

LAUNCH_MODULES = (
    "ament_index_python",
    "ament_index_python.packages",
    "launch",
    "launch.actions",
    "launch.launch_description_sources",
    "launch_ros",
    "launch_ros.actions",
)


def declarations(message):
    lines = (line.partition("#")[0].split() for line in message.read_text().splitlines())
    return [" ".join(words) for words in lines if words]


def test_message_fields(assert_pinned):
    description = {}
    for message in CHECKOUT.glob("src/p365_msgs/msg/*.msg"):
        lines = declarations(message)
        description[message.stem] = {
            "fields": [line for line in lines if "=" not in line],
            "constants": dict.fromkeys(line for line in lines if "=" in line),
        }
    assert_pinned("messages", description)


def test_launch_arguments_and_installed_files(assert_pinned, monkeypatch):
    """The launch files run against a mock of `launch`, which the ROS 2 wheels lack."""
    launch = mock.MagicMock()
    for module in LAUNCH_MODULES:
        monkeypatch.setitem(sys.modules, module, launch)
    arguments = {}
    for path in CHECKOUT.glob("launch/*.launch.py"):
        launch.reset_mock()
        runpy.run_path(str(path))["generate_launch_description"]()
        defaults = {c.args[0]: c.kwargs["default_value"] for c in launch.DeclareLaunchArgument.call_args_list}
        arguments[path.name] = {name: "(required)" if v is None else v for name, v in defaults.items()}
    # setup.py installs PACKAGE/nodes/NAME_node.py as the executable NAME_node.
    executables = [f"{path.parents[1].name}/{path.stem}" for path in CHECKOUT.glob("src/*/*/nodes/*_node.py")]
    description = {
        "launch arguments": arguments,
        "executables": dict.fromkeys(executables),
        "config": dict.fromkeys(path.name for path in CHECKOUT.glob("config/*")),
    }
    assert_pinned("launch", description)
