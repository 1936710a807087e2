"""The parameters of gt_node that shape its result."""

from pathlib import Path

from rclpy.node import Node

from p365_core.ros.parameters import optional_number, parameter, required_parameter
from p365_gt.live.session import LiveSettings
from p365_gt.options import DEFAULT_MAX_SIGMA


def live_settings(node: Node) -> LiveSettings:
    def path(name: str, text: str) -> Path | None:
        return Path(value) if (value := parameter(node, name, "", text)) else None

    return LiveSettings(
        boards=Path(required_parameter(node, "boards", "The boards file.")),
        output=Path(
            parameter(node, "output", "p365_gt", "The result folder. Live records go to OUTPUT.live.")
        ),
        saved_map=path("map", "A saved map, whose boards and world are kept."),
        localise_only=parameter(node, "localise_only", False, "Use only the map's boards."),
        distances=path("distances", "Measured distances, used when finishing."),
        max_sigma=parameter(
            node, "max_sigma", DEFAULT_MAX_SIGMA, "Give no pose more uncertain than this, in metres."
        ),
        max_gap=optional_number(
            node, "max_gap", "Bridge gaps of up to this many seconds. Default: as in p365 gt."
        ),
        readout=optional_number(
            node, "readout", "The rolling shutter's readout time, used when finishing. Default: estimated."
        ),
        imu_calibration=path("imu_calibration", "The IMU's noise or mounting, from Kalibr or a rig file."),
        imu_offset=optional_number(
            node, "imu_offset", "What to add to the IMU's stamps to reach the images'. Default: found."
        ),
    )
