"""The parameters, topics and services of every node, as the running nodes report them."""

import re
import time
from contextlib import suppress

import pytest
import yaml

from p365_core.ros.specs import NodeSpec
from support import CHECKOUT
from support.contract import RELEASE, broken_promises
from support.manual import first_cells, section
from support.ros import graph, why_no_ros

pytestmark = pytest.mark.skipif(bool(why_no_ros()), reason=why_no_ros())

# Every rclpy node has these.
STANDARD = re.compile(
    r"use_sim_time|start_type_description_service|/rosout|/parameter_events|.*_(parameter|type_desc).*"
)
NODES = {
    "player_node": "p365_capture",
    "relay_node": "p365_capture",
    "sim_node": "p365_capture",
    "views_node": "p365_capture",
    "record_node": "p365_capture",
    "gt_node": "p365_gt",
    "eval_node": "p365_eval",
    "stereo_odometry_node": "p365_eval",
}


@pytest.fixture(scope="module")
def running_nodes(command, tmp_path_factory):
    """All nodes in one ROS domain, and the parameters that each was given. The sources send nothing."""
    folder = tmp_path_factory.mktemp("nodes")
    command("simulate", "-o", folder / "take", "--camera", "insta360", "--size", "64x64", "--duration", 0.1)
    given = {
        "player_node": {"recording": folder / "take/recording.insv", "use": "cam0", "pace_topic": "/nobody"},
        "sim_node": {"size": "64x32", "pace_topic": "/nobody"},
        "views_node": {"camera": "equirect"},
        "record_node": {"output": folder / "bag"},
        "gt_node": {"boards": folder / "take/boards.yaml"},
        "eval_node": {"estimate_topic": "/estimate"},
    }
    with graph(folder) as ros, pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        ros.start_all(NodeSpec(package, name, name, given.get(name, {})) for name, package in NODES.items())
        yield ros, given


def parameters_of(ros, node):
    """Their values by name. A node answers only once it spins, so it has then declared them all."""
    from rcl_interfaces.srv import GetParameters, ListParameters
    from rclpy.parameter import parameter_value_to_python

    listed = ros.call(f"/{node}/list_parameters", ListParameters).result.names
    names = [name for name in listed if not STANDARD.fullmatch(name)]
    values = ros.call(f"/{node}/get_parameters", GetParameters, GetParameters.Request(names=names)).values
    return dict(zip(names, map(parameter_value_to_python, values), strict=True))


def endpoints_of(ros, node):
    queries = {
        "publishes": ros.node.get_publisher_names_and_types_by_node,
        "subscribes": ros.node.get_subscriber_names_and_types_by_node,
        "serves": ros.node.get_service_names_and_types_by_node,
    }
    return {
        role: {name: " ".join(kinds) for name, kinds in query(node, "/") if not STANDARD.fullmatch(name)}
        for role, query in queries.items()
    }


@pytest.mark.parametrize("node", NODES)
def test_parameters_topics_and_services(running_nodes, node, assert_pinned, recording_contract):
    ros, given = running_nodes
    values = parameters_of(ros, node)
    defaults = {name: "(unset)" if value is None else value for name, value in values.items()}
    defaults |= dict.fromkeys(given.get(node, {}))  # of these, only the names are pinned

    def describe():
        return {"parameters": defaults, **endpoints_of(ros, node)}

    # Discovery takes time, and a subscriber appears only after its publisher.
    if recording_contract:
        time.sleep(10)
    else:
        pinned = yaml.safe_load((RELEASE / f"nodes/{node}.yaml").read_text())
        with suppress(AssertionError):  # the last line says what is missing
            ros.wait_until(lambda: not broken_promises(pinned, describe()))
    assert_pinned(f"nodes/{node}", describe())


@pytest.mark.parametrize("node", NODES)
def test_the_manual_lists_exactly_the_parameters(running_nodes, node):
    listed = first_cells(section(CHECKOUT / "docs/nodes.md", node))
    assert {name for name in listed if "/" not in name} == set(parameters_of(running_nodes[0], node))


def test_the_manual_lists_exactly_the_published_topics(running_nodes):
    ros, _ = running_nodes
    listed = first_cells(section(CHECKOUT / "docs/nodes.md", "Topics"))

    def published():
        topics = (topic for node in NODES for topic in endpoints_of(ros, node)["publishes"])
        return {re.sub(r"(?<=/views/)\w+", "NAME", topic) for topic in topics if topic.startswith("/p365/")}

    for node in NODES:
        ros.wait_for_node(node)
    expected = {topic for topic in listed if topic.startswith("/p365/")}
    with suppress(AssertionError):  # the last line says what is missing
        ros.wait_until(lambda: published() >= expected)
    assert published() == expected
