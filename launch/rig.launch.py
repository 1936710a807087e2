"""The capture rig: the 360 source, the ZED X, the views and static tf, and recording."""

from dataclasses import fields
from pathlib import Path

from ament_index_python import get_package_share_directory
from launch.actions import LogInfo

from launch import Action, LaunchDescription
from p365_capture.nodes.rig_plan import RigArguments, plan_rig
from p365_core.ros.launch_files import StartNodes, describe, include

ARGUMENTS = {each.name: (each.default, each.metadata["description"]) for each in fields(RigArguments)}


def _start(given: dict[str, str], nodes: StartNodes) -> list[Action]:
    plan = plan_rig(RigArguments(**given), Path(get_package_share_directory("p365_capture"), "config"))
    return [*(LogInfo(msg=note) for note in plan.notes), *nodes(plan.nodes), *include(plan.includes)]


def generate_launch_description() -> LaunchDescription:
    return describe(ARGUMENTS, _start)
