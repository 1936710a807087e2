"""`run`, parameters and specs, with a small node in a process of its own."""

import json
import signal
import sys

import pytest
from std_msgs.msg import String

from p365_core.ros.node import list_parameter, parameter, required_parameter
from p365_core.ros.specs import NodeSpec, running
from p365_core.runtime.errors import InputError

NODE = """
import json, logging, os, signal, threading
from rclpy.node import Node
from std_msgs.msg import String
from std_srvs.srv import Trigger
from p365_core.runtime.errors import UnsolvableError
from p365_core.ros.node import list_parameter, parameter
from p365_core.ros.node import run, stop
from p365_core.ros.subscriptions import Subscription, qos

class Echo(Node):
    def __init__(self):
        super().__init__("unnamed")
        self.values = [parameter(self, "rate", 1.0, ""), list_parameter(self, "words", str, "")]
        self.out = self.create_publisher(String, "out", qos(latched=True))
        self.out.publish(String(data="ready"))
        Subscription(self, "in", self.obey, [String])
        self.create_service(Trigger, "~/values", self.answer)

    def answer(self, _, response):
        response.message = json.dumps(self.values)
        return response

    def obey(self, message):
        logging.getLogger("p365_core.anything").warning(f"told to {message.data}")
        if message.data == "raise":
            raise UnsolvableError("no board was seen.")
        error = UnsolvableError("no board was seen.") if message.data == "fail" else None
        threading.Thread(target=stop, args=[error]).start()

    def on_shutdown(self):
        os.kill(os.getpid(), signal.SIGINT)
        self.out.publish(String(data=f"{self.get_name()} is done"))

def main():
    run(Echo, int(os.environ.get("THREADS", 1)))
"""
WORDS = ["no", "007", "1e3", "", "a: b # c", "ü \"'\\", "x:=y"]


@pytest.fixture
def echo(tmp_path, monkeypatch):
    """Installs the node as an ament package, and makes its specs."""
    executable = tmp_path / "lib" / "example" / "echo"
    marker = tmp_path / "share" / "ament_index" / "resource_index" / "packages" / "example"
    script = f"#!{sys.executable}\nfrom p365_core.ros.entry import main\nmain()\n"
    for path, text in {executable: script, marker: "", tmp_path / "example/nodes/echo.py": NODE}.items():
        path.parent.mkdir(parents=True)
        path.write_text(text)
    executable.chmod(0o755)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path), prepend=":")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    return lambda name="echo", **parameters: NodeSpec("example", "echo", name, parameters, {"out": "/said"})


@pytest.mark.parametrize(("how", "threads"), [(signal.SIGINT, "1"), (signal.SIGTERM, "2")])
def test_a_signal_runs_the_hook_which_can_publish_and_survives_another(ros, echo, how, threads):
    ros.environment["THREADS"] = threads
    node, said = ros.start(echo()), ros.collect("/said")
    ros.wait_until(lambda: said)
    assert ros.stop(node, how) == 0
    ros.wait_until(lambda: said[-1].data == "echo is done")


@pytest.mark.parametrize(("order", "code"), [("raise", 1), ("fail", 1), ("stop", 0)])
def test_a_node_ends_itself(ros, echo, order, code):
    node = ros.start(echo())
    ros.publisher("/in", String, latched=True).publish(String(data=order))
    assert ros.wait_for_exit(node) == code
    warning, *rest = node.output.splitlines()
    assert warning.startswith("[WARN]") and warning.endswith(f"[echo]: told to {order}")
    assert rest == ["error: no board was seen."] * code


def test_a_node_that_is_stopped_while_it_imports_ends_quietly(ros, echo, tmp_path):
    (tmp_path / "example/nodes/echo.py").write_text("import time; print('importing'); time.sleep(600)")
    node = ros.start(echo())
    ros.wait_until(lambda: node.output.endswith("\n"))
    assert (ros.stop(node), node.output) == (0, "importing\n")


def test_a_bad_parameter_is_one_line_and_exit_code_2(ros, echo):
    node = ros.start(echo(rate="fast"))
    assert ros.wait_for_exit(node) == 2
    assert node.output == "error: parameter rate: 'fast' is not a number. Correct it.\n"


def test_malformed_arguments_are_exit_code_2(ros, echo):
    node = ros.run(*echo().command, "-p", "rate")
    assert ros.wait_for_exit(node) == 2
    assert "--ros-args -p NAME:=VALUE" in node.output


def test_values_arrive_as_they_were_given_and_a_misspelt_name_is_told(ros, echo, tmp_path):
    node = ros.start(echo(rate=1e-7, words=[*WORDS, tmp_path], rat=1, nothing=None, empty=[]))
    assert json.loads(ros.call("/echo/values").message) == [1e-7, [*WORDS, str(tmp_path)]]
    assert node.output.count("has no parameter") == node.output.count("has no parameter rat,") == 1


def test_running_stops_nodes_in_order_even_after_an_error(ros, echo, tmp_path):
    said = ros.collect("/said")
    specs = [echo("first"), echo("second")]
    with pytest.raises(KeyError), running(specs, tmp_path / "logs", ros.environment) as nodes:
        ros.wait_until(lambda: len(said) == 2)
        raise KeyError
    assert [node.code for node in nodes.values()] == [0, 0]
    ros.wait_until(lambda: len(said) == 4)
    assert [message.data for message in said[2:]] == ["first is done", "second is done"]


def test_a_missing_node_starts_nothing(echo, tmp_path):
    specs = [echo(), NodeSpec("example", "absent", "absent")]
    with pytest.raises(InputError, match=r"example/absent.*make build"), running(specs, tmp_path / "logs"):
        pass
    assert not (tmp_path / "logs").exists()


def test_the_real_launch_gives_the_same_values_and_ends_with_a_required_node(ros, echo, tmp_path):
    specs = [echo(rate=3, words=WORDS), NodeSpec("example", "echo", "last", {}, {"in": "/last"}, True)]
    (tmp_path / "example.launch.py").write_text(
        "from launch import LaunchDescription\n"
        "from p365_core.ros.specs import NodeSpec, launch_nodes\n"
        f"def generate_launch_description(): return LaunchDescription(launch_nodes({specs!r}))\n"
    )
    launch, said = ros.ros2("launch", tmp_path / "example.launch.py"), ros.collect("/said")
    assert json.loads(ros.call("/echo/values").message) == [3.0, WORDS]
    ros.wait_until(lambda: said)
    ros.publisher("/last", String, latched=True).publish(String(data="stop"))
    assert ros.wait_for_exit(launch) == 0
    ros.wait_until(lambda: said[-1].data == "echo is done")


def test_parameters_take_the_type_of_their_default(ros):
    good = [
        (3, 1.0, 3.0),
        ("2.5", 1.0, 2.5),
        (4.0, 1, 4),
        (2.5, "", "2.5"),
        (7, "", "7"),
        ("False", True, False),
    ]
    bad = [
        (2.5, 1),
        (True, 1.0),
        (float("nan"), 1.0),
        (float("inf"), 1),
        (2, False),
        ([1, 2], 1.0),
        (False, ""),
    ]
    node = ros.add_node("settings", **{f"p{index}": case[0] for index, case in enumerate(good + bad)})
    for index, (_, default, expected) in enumerate(good):
        value = parameter(node, f"p{index}", default, "")
        assert (value, type(value)) == (expected, type(expected))
    for index, (_, default) in enumerate(bad, len(good)):
        with pytest.raises(InputError, match=f"parameter p{index}: .* is not"):
            parameter(node, f"p{index}", default, "")
    assert parameter(node, "absent", 5, "") == 5


def test_lists_choices_and_required_parameters(ros):
    node = ros.add_node("settings", whole=[1, 2], text="a, b", one=3, align="best", boards="b.yaml")
    assert list_parameter(node, "whole", float, "") == [1.0, 2.0]
    assert list_parameter(node, "text", str, "") == ["a", "b"]
    assert list_parameter(node, "one", int, "") == [3]
    assert list_parameter(node, "absent", str, "") == []
    assert list_parameter(node, "usual", str, "", ["front"]) == ["front"]
    assert required_parameter(node, "boards", "") == "b.yaml"
    with pytest.raises(InputError, match=r"'best' is not known. Choose from se3, sim3"):
        parameter(node, "align", "se3", "", ["se3", "sim3"])
    with pytest.raises(InputError, match=r"parameter output: it is not set.*The result folder"):
        required_parameter(node, "output", "The result folder.")
