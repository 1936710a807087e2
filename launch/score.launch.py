"""Scores SLAM nodes against the ground truth. Ctrl-C writes the reports."""

from pathlib import Path

from ament_index_python import get_package_share_directory

from launch import Action, LaunchDescription
from p365_core.ros.launch_files import Arguments, StartNodes, describe, is_true
from p365_eval.nodes.specs import ESTIMATE_HELP, SCORING_ARGUMENTS, score_specs, viewer_spec

ARGUMENTS: Arguments = {
    "estimate": (None, ESTIMATE_HELP),
    "output": ("p365_score", "The result folder. Several estimates each get a folder in it."),
    "reference_topic": ("", "Instead of the GT node's poses."),
    "reference_frame": ("", "The tf frame that the reference is the pose of."),
    "camera": ("", "A calibration, instead of the ZED's camera_info."),
    "image_size": ("", "WxH, if the calibration states none or another."),
    **{name: ("", text) for name, text in SCORING_ARGUMENTS.items()},
    "rviz": ("false", "Also start RViz."),
}


def _start(given: dict[str, str], nodes: StartNodes) -> list[Action]:
    estimates = [text.strip() for text in given.pop("estimate", "").split(",") if text.strip()]
    config = Path(get_package_share_directory("p365_eval"), "config")
    viewer = [viewer_spec(config)] * is_true("rviz", given.pop("rviz", ""))
    return nodes(score_specs(estimates, given.pop("output", "p365_score"), **given) + viewer)


def generate_launch_description() -> LaunchDescription:
    return describe(ARGUMENTS, _start)
