"""benchmark.launch.py, and what the launch files share, under the real `ros2 launch`."""

import json
import os
import signal
from pathlib import Path

import pytest

from p365_core.formats.bags.reader import Bag
from p365_eval import evaluate
from support import CHECKOUT
from support.scenes.eval_walks import FIGURES

BRINGUP = """
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription, LogInfo
from launch.substitutions import LaunchConfiguration

def generate_launch_description():
    return LaunchDescription([
        IncludeLaunchDescription({rig!r}, launch_arguments=dict(source="none", zed="none", camera="equirect").items()),
        LogInfo(msg=["still ", LaunchConfiguration("camera")]),
        IncludeLaunchDescription({score!r}, launch_arguments=dict(estimate="/slam", output={output!r}).items()),
    ])
"""  # noqa: E501


@pytest.fixture(autouse=True)
def interruptible():
    """A background job ignores SIGINT, and `ros2 launch` would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def _file(name):
    return str(CHECKOUT / "launch" / f"{name}.launch.py")


def _launch(ros, name, **arguments):
    return ros.ros2("launch", _file(name), *(f"{key}:={value}" for key, value in arguments.items()))


def test_a_take_is_replayed_to_a_slam_node_and_scored_as_offline(ros, tmp_path):
    from p365_capture.simulation.zed_rig import RigSettings, SimulatedRig

    take, out = tmp_path / "take", tmp_path / "out"
    recording = _launch(ros, "rig", source="sim", duration=0.8, record=take, compression="png")
    assert ros.wait_for_exit(recording) == 0
    SimulatedRig(RigSettings(duration=0.8)).write(tmp_path / "site")
    site = {"boards": tmp_path / "site/boards.yaml", "camera": "equirect"}
    options = {"estimate": "example", "patience": 100, "namespace": "rig2", "use_sim_time": "true"}
    assert ros.wait_for_exit(_launch(ros, "benchmark", source=take, output=out, **site, **options)) == 0

    live = json.loads((out / "score/score.json").read_text())
    offline = evaluate(out / "gt", f"{out}/score.poses:/estimate").summary
    assert (live["pairs"], live["reference"]["kind"]) == (12, "gt") and live["flow_auc"] > 95
    assert [live[name] for name in FIGURES] == pytest.approx([offline[name] for name in FIGURES], 1e-6)
    assert Bag(out / "score.poses").topics["/reference"].count == 12

    scratch = tmp_path / "scratch"
    scratch.mkdir()
    ros.environment["TMPDIR"] = str(scratch)
    failing = _launch(ros, "replay", bag=take, boards="absent.yaml", camera="equirect", output=out / "again")
    assert ros.wait_for_exit(failing) == 1  # the take itself is accepted with no `use`
    assert "absent.yaml: there is no such file" in failing.output and not list(scratch.glob("p365-*"))


def test_the_rigs_camera_does_not_leak_into_the_score(ros, tmp_path):
    from rcl_interfaces.srv import GetParameters

    text = BRINGUP.format(rig=_file("rig"), score=_file("score"), output=str(tmp_path / "out"))
    (tmp_path / "bringup.launch.py").write_text(text)
    launch = ros.ros2("launch", tmp_path / "bringup.launch.py", "use_sim_time:=true", "namespace:=rig2")
    request = GetParameters.Request(names=["camera", "use_sim_time"])
    camera, sim_time = ros.call("/rig2/eval_node/get_parameters", GetParameters, request).values
    assert (camera.string_value, sim_time.bool_value) == ("", True)
    ros.wait_until(lambda: ros.node.count_publishers("/rig2/p365/eval/score"), "the score in the namespace")
    assert ros.stop(launch) == 0 and "still equirect" in launch.output


def test_a_missing_viewer_starts_nothing(ros, tmp_path):
    if any(Path(prefix, "lib/rviz2").exists() for prefix in os.environ["AMENT_PREFIX_PATH"].split(":")):
        pytest.skip("RViz is installed")
    launch = _launch(ros, "score", estimate="example", rviz="true", output=tmp_path / "out")
    assert ros.wait_for_exit(launch) == 1
    assert "rviz2: this node is not installed" in launch.output and "process started" not in launch.output
