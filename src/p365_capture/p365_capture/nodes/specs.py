"""The capture nodes, for launch files, tests and the demo. Importing this needs no ROS."""

from os import PathLike
from typing import Any

from p365_core.ros.specs import NodeSpec

PACKAGE = "p365_capture"


def player_spec(recording: str | PathLike[str], required: bool = False, **parameters: Any) -> NodeSpec:
    """`player_node` on a recording. The launch ends when a `required` node does."""
    return NodeSpec(PACKAGE, "player_node", "player", {"recording": recording, **parameters}, {}, required)


def sim_spec(required: bool = False, **parameters: Any) -> NodeSpec:
    return NodeSpec(PACKAGE, "sim_node", "sim", parameters, {}, required)


def views_spec(camera: str | PathLike[str], required: bool = False, **parameters: Any) -> NodeSpec:
    """`views_node` for a calibration."""
    return NodeSpec(PACKAGE, "views_node", "views", {"camera": camera, **parameters}, {}, required)


def relay_spec(required: bool = False, **parameters: Any) -> NodeSpec:
    return NodeSpec(PACKAGE, "relay_node", "relay", parameters, {}, required)


def record_spec(required: bool = False, **parameters: Any) -> NodeSpec:
    return NodeSpec(PACKAGE, "record_node", "record", parameters, {}, required)
