"""What rig.launch.py starts, and the files that it ships with."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml

from p365_capture.nodes.rig_plan import RigArguments, plan_rig
from p365_capture.recordings.feeds import Splitter
from p365_capture.rig import names
from p365_capture.rig.mounts import load_mounts, write_mounts
from p365_capture.simulation import zed_rig
from p365_capture.views.renderer import DOWN_VIEW, USER_VIEW, parse_views
from p365_core.geometry import poses
from p365_core.ros.specs import in_launch_syntax
from p365_core.runtime.errors import InputError

CONFIG = Path(__file__).resolve().parents[3] / "config"


@pytest.fixture(autouse=True)
def install(tmp_path, monkeypatch):
    """Puts a driver's launch file and manifest where ROS would have them."""
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    monkeypatch.setenv("FASTRTPS_DEFAULT_PROFILES_FILE", str(CONFIG / "fastdds.xml"))

    def put(package, launch_file, version="1.0.0"):
        folder = tmp_path / "share" / package / "launch"
        folder.mkdir(parents=True)
        (folder.parent / "package.xml").write_text(f"<package><version>{version}</version></package>")
        (folder / launch_file).touch()
        return folder / launch_file

    return put


def planned(**arguments):
    plan = plan_rig(RigArguments(**arguments), CONFIG)
    return plan, {node.name: node.parameters for node in plan.nodes}


def test_one_message_names_every_missing_driver(install):
    with pytest.raises(InputError, match=r"Install the ZED SDK .* and the Insta360 .*source:=sim"):
        planned()
    install("zed_wrapper", "zed_camera.launch.py")
    with pytest.raises(InputError, match=r"^insta360_ros_driver: not installed. Install the Insta360"):
        planned()


@pytest.mark.parametrize(
    ("version", "left"), [("5.0.0", "left/image_rect_color"), ("5.10.1", "left/color/rect/image")]
)
def test_the_real_rig_under_both_naming_schemes(install, tmp_path, version, left):
    wrapper = install("zed_wrapper", "zed_camera.launch.py", version)
    insta360 = install("insta360_ros_driver", "bringup.launch.xml")
    plan, nodes = planned(record=str(tmp_path / "bag"))
    assert list(plan.includes) == [wrapper, insta360] and list(nodes) == ["relay", "views", "record"]
    arguments = plan.includes[wrapper]
    assert (arguments["publish_tf"], arguments["publish_map_tf"]) == ("false", "false")
    assert Path(arguments["ros_params_override_path"]).is_file() and "nominal" in plan.notes[0]
    assert {f"/zed/zed_node/{left}", "/dual_fisheye/image/compressed"} <= set(nodes["record"]["topics"])


def test_an_svo_takes_the_place_of_the_zed_images_in_the_bag(install, tmp_path):
    install("zed_wrapper", "zed_camera.launch.py", "5.4.1")
    _, nodes = planned(source="/dev/video0", record=str(tmp_path / "b"), record_svo=str(tmp_path / "z.svo2"))
    recorded, topics = set(nodes["record"]["topics"]), names.ZED_SINCE_5_1
    assert topics.imu in recorded and not recorded & {topics.left, topics.right, topics.depth}


def test_a_replayed_svo_is_the_only_clock(install, tmp_path):
    wrapper = install("zed_wrapper", "zed_camera.launch.py")
    (svo := tmp_path / "z.svo2").touch()
    plan, nodes = planned(source=str(tmp_path), zed=str(svo))
    assert (plan.includes[wrapper]["svo_path"], plan.includes[wrapper]["publish_svo_clock"]) == (
        str(svo),
        "true",
    )
    assert nodes["player"]["clock"] is False


def test_the_simulation_and_a_file_need_no_driver(tmp_path):
    assert list(planned(source="sim")[1]) == ["sim", "views"]
    assert list(planned(source=str(tmp_path))[1]) == ["player", "views"]
    assert planned(source="topic:/a/image", zed="none")[1]["relay"]["image_topic"] == "/a/image"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": "simm"}, "source:=simm: there is no such file"),
        ({"zed": "true"}, "zed:=true: there is no such file. Give live, none"),
        ({"source": "sim", "zed": "live"}, "a ZED of its own"),
        ({"source": "sim", "record_svo": "z.svo2"}, "only a live ZED"),
        ({"source": "sim", "record": "."}, "record:=.: this exists already"),
        ({"zed_config": "none.yaml"}, "zed_config:=none.yaml: there is no such file"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=re.escape(message)):
        planned(**arguments)


def test_the_shipped_rig_is_marked_nominal_and_fits_a_preview_stream():
    mounts, nominal = load_mounts(CONFIG / "mounts.yaml")
    assert nominal and np.allclose(mounts[names.ZED_MOUNT_FRAME], zed_rig.RIG_FROM_LEFT)
    rig = Splitter(CONFIG / "insta360.yaml", (2304, 1152), "/image").rig
    assert [camera.lens.size for camera in rig.cameras] == [(1152, 1152)] * 2


def test_the_drivers_sideways_images_give_upright_views_and_the_same_mount(install):
    install("zed_wrapper", "zed_camera.launch.py")
    install("insta360_ros_driver", "bringup.launch.xml")
    given = planned()[1]["views"]
    # The driver takes the right half as the front, in which (x, y) of an upright image lies at (-y, x).
    front = Splitter(given["camera"], (128, 64), "/image").rig.cameras[1].rig_from_camera
    rig_from_upright = front @ poses.compose(np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]))
    for view, usual in zip(parse_views(given["views"].split(), "views"), (USER_VIEW, DOWN_VIEW), strict=True):
        assert np.allclose(view.rig_from_view[:3, :3], (rig_from_upright @ usual.rig_from_view)[:3, :3])
    mounts, nominal = load_mounts(Path(given["mounts"]))
    assert nominal and np.allclose(mounts[names.ZED_MOUNT_FRAME], rig_from_upright @ zed_rig.RIG_FROM_LEFT)


def test_the_jetsons_container_needs_only_the_zeds_wrapper(install):
    wrapper = install("zed_wrapper", "zed_camera.launch.py", "5.4.1")
    command = yaml.safe_load((CONFIG.parent / "docker/compose.yaml").read_text())["services"]["rig"][
        "command"
    ]
    arguments = command.removeprefix("ros2 launch p365_capture rig.launch.py").split()
    assert list(planned(**dict(word.split(":=") for word in arguments))[0].includes) == [wrapper]


def test_no_mount_gives_a_frame_a_second_parent(tmp_path):
    write_mounts(tmp_path / "mounts.yaml", {"zed_camera_link": np.eye(4)})
    with pytest.raises(InputError, match="zed_camera_link has its place in tf already"):
        load_mounts(tmp_path / "mounts.yaml")


def test_a_shell_without_the_dds_profile_is_told(monkeypatch):
    assert planned(source="sim")[0].notes == []
    monkeypatch.delenv("FASTRTPS_DEFAULT_PROFILES_FILE")
    assert str(CONFIG / "fastdds.xml") in planned(source="sim")[0].notes[0]


@pytest.mark.parametrize("camera", ["cam0", "left"])
def test_a_repeated_flag_is_advised_as_one_list(camera):
    text = f"Choose with --use NAME, such as: --use {camera} --use /a/image"
    assert in_launch_syntax(text, ["use"]) == f"Choose with use:=NAME, such as: use:={camera},/a/image"
