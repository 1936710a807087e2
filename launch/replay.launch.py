"""Replays a bag, or any other recording, through the GT node without dropping a frame."""

from launch import Action, LaunchDescription
from p365_capture.recordings.player import take_defaults
from p365_core.ros.launch_files import Arguments, StartNodes, describe, scratch_space
from p365_gt.nodes.specs import replay_specs

ARGUMENTS: Arguments = {
    "bag": (None, "A ROS bag, a video or a folder of images."),
    "boards": (None, "The boards file."),
    "output": ("p365_gt", "The result folder."),
    "camera": ("", "A calibration, or equirect. A bag may carry its own."),
    "use": ("", "The cameras to use, by name or image topic, with commas. Default: a take's 360."),
    "rate": ("0", "1 plays in real time at most; 0 as fast as the GT node goes."),
    "map": ("", "A saved map."),
    "localise_only": ("false", "Use only the map's boards."),
    "distances": ("", "Measured distances between marker corners."),
    "max_sigma": ("", "Give no pose more uncertain than this, in metres."),
    "imu_topic": ("", "none to ignore the IMU, or /p365/imu to use even the ZED's."),
    "imu_calibration": ("", "The IMU's noise or mounting."),
}


def _start(given: dict[str, str], nodes: StartNodes) -> list[Action]:
    defaults = {} if "/zed/" in given.get("use", "") else take_defaults(given.get("bag", ""))
    with scratch_space():
        return nodes(replay_specs(**(defaults | given)))


def generate_launch_description() -> LaunchDescription:
    return describe(ARGUMENTS, _start)
