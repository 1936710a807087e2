"""The evaluation nodes, for launch files, tests and the demo. Importing this needs no ROS."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from p365_capture.rig.names import ZED, ZED_BASE_FRAME, ZED_IMU_FRAME
from p365_core.ros.specs import NodeSpec
from p365_core.runtime.errors import InputError

PACKAGE = "p365_eval"
REFERENCE, SCORE, PATH, ODOMETRY = "/p365/gt/pose", "/p365/eval/score", "/p365/eval/path", "/p365/odometry"
LEFT, RIGHT = f"{ZED}/left/gray/rect/image", f"{ZED}/right/gray/rect/image"


@dataclass(frozen=True)
class Preset:
    """A SLAM node's default topic, and the parameters that score it when it runs on the ZED."""

    topic: str
    parameters: dict[str, Any] = field(default_factory=dict)


# The ZED's frames with x forward. An Odometry's own child frame serves wherever tf fixes it to the ZED.
_BASE, _LENS = {"estimate_frame": ZED_BASE_FRAME}, {"estimate_frame": "zed_left_camera_frame"}
PRESETS = {
    "example": Preset(ODOMETRY),
    "zed": Preset(f"{ZED}/pose", _BASE),
    "zed_odom": Preset(f"{ZED}/odom", {"join_resets": True}),
    "orb_slam3": Preset("/robot_pose_slam", _LENS),
    "openvins": Preset("/ov_msckf/poseimu", {"estimate_frame": ZED_IMU_FRAME}),
    "vins": Preset("/odometry", {"estimate_frame": ZED_IMU_FRAME}),
    "vins_loop": Preset("/odometry_rect", {"estimate_frame": ZED_IMU_FRAME}),
    "rtabmap": Preset("/rtabmap/odom"),
    "cuvslam": Preset("/visual_slam/tracking/odometry"),
    "cuvslam_slam": Preset("/visual_slam/vis/slam_odometry"),
    "stella_vslam": Preset("/run_slam/camera_pose", _LENS),
    "kiss_icp": Preset("/kiss/odometry"),
}


# The launch arguments that go to eval_node, with their descriptions. An empty one is left to the node.
SCORING_ARGUMENTS = {
    "camera_info_topic": "Instead of the ZED's.",
    "depth_topic": "Instead of the ZED's.",
    "depth": "Depth images or one distance, instead of the ZED's depth.",
    "estimate_frame": "The estimate's body: a tf frame, or its pose in the reference's body.",
    "camera_frame": "The camera's optical frame, in the same forms.",
    "align": "none, origin, yaw, se3 or sim3.",
    "align_first": "Fit the alignment to so many first pairs.",
    "protocol": "That of the final score, as for p365 eval.",
    "time_range": "START:END of the final score, in seconds from the reference's first pose.",
    "rpe_delta": "The final score's spans of RPE, such as 1s,10m.",
    "time_offset": "Seconds to add to the estimate's stamps, or auto.",
    "join_resets": "After a reset, go on from the pose before it.",
}
ESTIMATE_HELP = f"PRESET, PRESET=TOPIC, /TOPIC or PARENT->CHILD, with commas: {', '.join(PRESETS)}."


def eval_spec(
    estimate_topic: str, output: str | PathLike[str], required: bool = False, **parameters: Any
) -> NodeSpec:
    """`eval_node` on one estimate. The launch ends when a `required` node does."""
    given = {"estimate_topic": estimate_topic, "output": output, **parameters}
    return NodeSpec(PACKAGE, "eval_node", "eval_node", given, {}, required)


def odometry_spec(required: bool = False, **parameters: Any) -> NodeSpec:
    return NodeSpec(PACKAGE, "stereo_odometry_node", "stereo_odometry_node", parameters, {}, required)


def score_specs(estimates: Sequence[str], output: str | PathLike[str], **parameters: Any) -> list[NodeSpec]:
    """A node for each PRESET, PRESET=TOPIC, /TOPIC or PARENT->CHILD. Several write to folders in `output`."""
    if not estimates:
        raise InputError.at("estimate", "it is empty", f"Give a /topic, or one of {', '.join(PRESETS)}.")
    specs: list[NodeSpec] = []
    for text in estimates:
        preset, name = _preset(text), re.sub(r"\W+", "_", text, flags=re.ASCII).strip("_")
        spec = eval_spec(preset.topic, output, True, **(preset.parameters | parameters))
        if len(estimates) > 1:
            spec = eval_spec(preset.topic, Path(output, name), True, **(preset.parameters | parameters))
            path = {PATH.lstrip("/"): f"eval_{name}/path"} if specs else {}
            spec = replace(spec, name=f"eval_{name}", remappings=path)
        if spec.name in (other.name for other in specs):
            raise InputError.at("estimate", f"{text} is listed twice", "List it once.")
        specs.append(spec)
    # Another SLAM node may give the same body a parent in tf.
    odometry = odometry_spec(True, publish_tf=len(estimates) == 1)
    return specs + [odometry] * ("example" in estimates)


def viewer_spec(config: Path) -> NodeSpec:
    """RViz with p365's view. `config` is the folder of the shipped configuration files."""
    return NodeSpec("rviz2", "rviz2", "rviz", arguments=["-d", str(config / "p365.rviz")])


def _preset(text: str) -> Preset:
    name, _, topic = text.partition("=")
    if name in PRESETS:
        return replace(PRESETS[name], topic=topic or PRESETS[name].topic)
    if text.startswith("/") or "->" in text:
        return Preset(text)
    fix = f"Give a /topic, PARENT->CHILD, or one of {', '.join(PRESETS)}."
    raise InputError.at("estimate", f"{name!r} is not a preset", fix)
