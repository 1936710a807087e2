"""Replays a bag, or any other recording, through the GT node without dropping a frame."""

from launch.actions import DeclareLaunchArgument, OpaqueFunction

from launch import Action, LaunchContext, LaunchDescription
from p365_core.ros.specs import launch_nodes
from p365_gt.nodes.specs import replay_specs

# Each argument's default (None if it must be given) and description.
ARGUMENTS = {
    "bag": (None, "A ROS bag, a video or a folder of images."),
    "boards": (None, "The boards file."),
    "output": ("p365_gt", "The result folder."),
    "camera": ("", "A calibration, or equirect. A bag may carry its own."),
    "use": ("", "The cameras to use, by name or image topic, with commas between."),
    "rate": ("0", "1 plays in real time at most; 0 as fast as the GT node goes."),
    "map": ("", "A saved map."),
    "localise_only": ("false", "Use only the map's boards."),
    "distances": ("", "Measured distances between marker corners."),
    "max_sigma": ("", "Give no pose more uncertain than this, in metres."),
    "imu_topic": ("", "none, to ignore the recording's IMU."),
    "imu_calibration": ("", "The IMU's noise or mounting."),
}


def _start(context: LaunchContext) -> list[Action]:
    given = {name: context.launch_configurations[name] for name in ARGUMENTS}
    return launch_nodes(replay_specs(**{name: value for name, value in given.items() if value}))


def generate_launch_description() -> LaunchDescription:
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in ARGUMENTS.items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=_start)])
