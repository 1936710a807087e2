"""The capture rig: the 360 source, the ZED X, the views and static tf, and recording."""

from dataclasses import fields
from pathlib import Path

from ament_index_python import get_package_share_directory
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, LogInfo, OpaqueFunction
from launch.launch_description_sources import AnyLaunchDescriptionSource

from launch import Action, LaunchContext, LaunchDescription
from p365_capture.nodes.rig_plan import RigArguments, plan_rig
from p365_core.ros.specs import launch_nodes


def _start(context: LaunchContext) -> list[Action]:
    given = {each.name: context.launch_configurations[each.name] for each in fields(RigArguments)}
    plan = plan_rig(RigArguments(**given), Path(get_package_share_directory("p365_capture"), "config"))
    drivers = [
        IncludeLaunchDescription(AnyLaunchDescriptionSource(str(file)), launch_arguments=arguments.items())
        for file, arguments in plan.includes.items()
    ]
    return [*(LogInfo(msg=note) for note in plan.notes), *launch_nodes(plan.nodes), *drivers]


def generate_launch_description() -> LaunchDescription:
    arguments = [
        DeclareLaunchArgument(each.name, default_value=each.default, **each.metadata)
        for each in fields(RigArguments)
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=_start)])
