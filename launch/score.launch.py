"""Scores SLAM nodes against the ground truth. Ctrl-C writes the reports."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node

from launch import Action, LaunchContext, LaunchDescription
from p365_core.ros.specs import launch_nodes
from p365_eval.nodes.specs import PRESETS, score_specs

# Each argument's default (None if it must be given) and description. An empty one is left to the node.
ARGUMENTS = {
    "estimate": (None, f"PRESET, PRESET=TOPIC, /TOPIC or PARENT->CHILD, with commas: {', '.join(PRESETS)}."),
    "output": ("p365_score", "The result folder. Several estimates each get a folder in it."),
    "reference_topic": ("", "Instead of the GT node's poses."),
    "camera": ("", "A calibration, instead of the ZED's camera_info."),
    "image_size": ("", "WxH, if the calibration states none or another."),
    "depth": ("", "Depth images or one distance, instead of the ZED's depth."),
    "camera_info_topic": ("", "Instead of the ZED's."),
    "depth_topic": ("", "Instead of the ZED's."),
    "reference_frame": ("", "The tf frame that the reference is the pose of."),
    "estimate_frame": ("", "The estimate's body: a tf frame, or its pose in the reference's body."),
    "camera_frame": ("", "The camera's optical frame, in the same forms."),
    "align": ("", "none, origin, se3 or sim3."),
    "time_offset": ("", "Seconds to add to the estimate's stamps."),
    "join_resets": ("", "After a reset, go on from the pose before it."),
}


def _start(context: LaunchContext) -> list[Action]:
    given = {name: value for name in ARGUMENTS if (value := context.launch_configurations[name])}
    estimates = [text.strip() for text in given.pop("estimate", "").split(",") if text.strip()]
    actions = launch_nodes(score_specs(estimates, given.pop("output", "p365_score"), **given))
    if context.launch_configurations["rviz"].lower() == "true":
        view = Path(get_package_share_directory("p365_eval"), "config", "p365.rviz")
        actions.append(Node(package="rviz2", executable="rviz2", arguments=["-d", str(view)]))
    return actions


def generate_launch_description() -> LaunchDescription:
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in (ARGUMENTS | {"rviz": ("false", "Also start RViz.")}).items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=_start)])
