"""rig.launch.py: its nodes as plain processes, and the file itself under the real `ros2 launch`."""

import signal

import pytest
from sensor_msgs.msg import Image

from p365_capture.nodes.rig_plan import RigArguments, plan_rig
from p365_capture.nodes.specs import record_spec
from p365_capture.rig import names
from p365_core.formats.bags.reader import Bag
from p365_core.ros.subscriptions import message_type
from p365_core.runtime.errors import InputError
from p365_gt.frontend.quality_check import check_recording
from support import CHECKOUT
from support.files.recording_files import picture, write_video


def launch(ros, **arguments):
    return ros.ros2("launch", "p365_capture", "rig.launch.py", *(f"{k}:={v}" for k, v in arguments.items()))


@pytest.fixture(autouse=True)
def interruptible():
    """A background job ignores SIGINT, and `ros2 launch` would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def from_a_file(tmp_path):
    video = write_video(tmp_path / "a walk.mp4", [picture(k, (96, 48)) for k in range(8)])
    return {"source": str(video), "record": str(tmp_path / "bag"), "views": "user:fov=80,size=32x24"}


def assert_a_good_take(bag, counts):
    report = check_recording(bag)
    assert report["problems"] == []
    assert {stream["name"]: stream["messages"] for stream in report["streams"]} == counts


def test_the_planned_nodes_record_a_file_whole(ros, tmp_path, from_a_file):
    nodes = ros.start_all(plan_rig(RigArguments(**from_a_file), CHECKOUT / "config").nodes)
    assert ros.wait_for_exit(nodes["player"]) == 0
    assert ros.stop(nodes["record"]) == 0
    assert_a_good_take(tmp_path / "bag", {names.IMAGE: 8})


def test_launch_with_a_file(ros, tmp_path, from_a_file):
    views = ros.collect("/p365/views/user/image", Image)
    process = launch(ros, **from_a_file, loop="true")
    ros.wait_until(lambda: len(views) > 8, "views")
    assert (views[0].width, views[0].height) == (32, 24)
    assert ros.stop(process) == 0 and "process has died" not in process.output
    assert Bag(tmp_path / "bag").topics[names.IMAGE].count >= 8


def test_launch_with_the_simulation_and_then_with_its_bag(ros, tmp_path):
    process = launch(ros, source="sim", size="256x128", duration=0.2, record=tmp_path / "bag")
    assert ros.wait_for_exit(process) == 0
    zed = names.ZED_SINCE_5_1
    assert_a_good_take(
        tmp_path / "bag", {names.IMAGE: 3, zed.left: 3, zed.right: 3, zed.depth: 3, zed.imu: 27}
    )
    assert Bag(tmp_path / "bag").topics["/tf_static"].count >= 1

    again = launch(ros, source=tmp_path / "bag", record=tmp_path / "again")
    assert ros.wait_for_exit(again) == 0
    assert_a_good_take(tmp_path / "again", {names.IMAGE: 3, names.IMU: 27})


def test_launch_without_the_drivers_says_what_to_install(ros, tmp_path):
    try:
        plan_rig(RigArguments(), CHECKOUT / "config")
    except InputError as error:
        expected = str(error)
    else:
        pytest.skip("both camera drivers are installed")
    process = launch(ros)
    assert ros.wait_for_exit(process) == 1
    assert process.output.count(expected) == 1 and "process started" not in process.output


@pytest.mark.parametrize("accepted", [True, False])
def test_svo_recording_is_asked_of_the_wrapper(ros, tmp_path, accepted):
    if (kind := message_type("zed_msgs/srv/StartSvoRec")) is None:
        pytest.skip("zed_msgs is not installed")
    asked = []

    def answer(request, response):
        asked.append(request.svo_filename)
        response.success, response.message = accepted, "no space"
        return response

    node = ros.start(record_spec(svo=tmp_path / "take.svo2"))
    ros.node.create_service(kind, "/zed/zed_node/start_svo_rec", answer)
    if accepted:
        ros.wait_until(lambda: "is recording" in node.output, "the recording to start")
    else:
        assert ros.wait_for_exit(node) == 1 and "no space" in node.output
    assert asked == [str(tmp_path / "take.svo2")]
