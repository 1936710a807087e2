"""The first estimate without a survey: boards from the pose graph, and frames from the boards."""

from typing import NamedTuple

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_gt.mapping.association.hypotheses import assign, select_frame_poses
from p365_gt.mapping.association.instances import are_apart
from p365_gt.mapping.initialisation.duplicate_boards import label_prints
from p365_gt.mapping.initialisation.pose_graph import (
    Edge,
    NodePoses,
    components_and_support,
    is_consistent,
    median_edges,
    solve_pose_graph,
)
from p365_gt.mapping.model.board_map import BoardMap, trusted
from p365_gt.mapping.model.estimate import MapEstimate, most_seen_component
from p365_gt.mapping.model.observations import MapObservations
from p365_gt.observations.sequence import SightingSequence


class BoardGraph(NamedTuple):
    """A pose graph with each sighting's node, each node's board, and the poses of its main component."""

    edges: list[Edge]
    nodes: Ints
    node_boards: Ints
    placed: NodePoses


def first_estimate(
    observed: MapObservations, sequence: SightingSequence, saved: BoardMap | None
) -> MapEstimate:
    """In the saved map's world, or else in that of the best connected board."""
    estimate = MapEstimate.unposed(sequence.cameras, saved, observed.frame_count, len(observed.sightings))
    fixed = {board.number: board.world_from_board for board in trusted(saved) if board.kind == "main"}
    graph = board_graph(observed, sequence, estimate.print_scale, fixed)
    return with_boards(
        observed, estimate, [(int(graph.node_boards[node]), pose) for node, pose in graph.placed.items()]
    )


def with_boards(
    observed: MapObservations, estimate: MapEstimate, boards: list[tuple[int, Floats]]
) -> MapEstimate:
    """Add these board numbers at their rough poses to the estimate, and pose the frames from them."""
    for board, pose in boards:
        existing = estimate.world_from_board[estimate.instance_boards == board]
        if all(are_apart(observed, board, pose, other) for other in existing):
            estimate.add_instance(board, pose)
    found = select_frame_poses(observed, estimate, np.arange(observed.frame_count), rough=True)
    estimate.world_from_rig[found.frames] = found.world_from_rig
    assign(observed, estimate, rough=True)
    return estimate


def board_graph(
    observed: MapObservations, sequence: SightingSequence, print_scale: float, fixed: NodePoses
) -> BoardGraph:
    """The graph with a node for each board; or, if that contradicts itself, for each print of a board."""

    def solved(nodes: Ints, node_boards: Ints) -> BoardGraph:
        edges = median_edges(observed, nodes, sequence.rig_from_camera, print_scale)
        placed = solve_pose_graph(edges, fixed or {_root_node(observed, nodes, edges): np.eye(4)})
        return BoardGraph(edges, nodes, node_boards, placed)

    graph = solved(observed.sightings.boards, np.arange(len(observed.boards)))
    if sequence.timed and not is_consistent(graph.edges, graph.placed):
        nodes, node_boards = label_prints(observed, sequence, print_scale)
        if len(node_boards) > len(observed.boards):
            return solved(nodes, node_boards)
    return graph


def _root_node(observed: MapObservations, nodes: Ints, edges: list[Edge]) -> int:
    """The best supported node of the component that poses most of the main recording."""
    labels, support = components_and_support(edges, int(nodes.max()) + 1)
    in_main = observed.is_main & (nodes >= 0)
    component = most_seen_component(labels, observed.sightings.frames[in_main], nodes[in_main])
    return int(np.where(labels == component, support, -1).argmax())
