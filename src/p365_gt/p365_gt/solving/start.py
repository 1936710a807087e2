"""The first estimate: boards from the pose graph, and frames from the boards."""

from collections.abc import Sequence

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.sensors.rig import Camera
from p365_gt.mapping.model.board_map import BoardMap, trusted
from p365_gt.observations.indexing import connected_labels
from p365_gt.observations.sequence import SightingSequence
from p365_gt.solving.copies import label_copies
from p365_gt.solving.groups import busiest
from p365_gt.solving.places import are_apart
from p365_gt.solving.pose_graph import Edge, is_consistent, median_edges, place_boards
from p365_gt.solving.problem import Estimate, Place, Problem
from p365_gt.solving.voting import assign, vote_on_frames


def empty_estimate(
    cameras: Sequence[Camera], saved: BoardMap | None, frames: int, sightings: int
) -> Estimate:
    """With the saved map's places, and no frame posed."""
    known = trusted(saved)
    return Estimate(
        [camera.lens for camera in cameras],
        poses.invert(np.array([camera.rig_from_camera for camera in cameras])),
        np.full((frames, 4, 4), np.nan),
        [Place(board.number, True, board.covariance) for board in known],
        np.array([board.world_from_board for board in known]).reshape(-1, 4, 4),
        np.full(sightings, -1),
        saved.print_scale if saved else 1.0,
    )


def first_estimate(problem: Problem, take: SightingSequence, saved: BoardMap | None) -> Estimate:
    estimate = empty_estimate(take.cameras, saved, problem.frame_count, len(problem.sightings))
    start = {board.number: board.world_from_board for board in trusted(saved) if board.kind == "main"}
    _, _, node_boards, placed = graph_edges(problem, take, estimate.scale, start)
    return with_places(problem, estimate, [(int(node_boards[node]), pose) for node, pose in placed.items()])


def with_places(problem: Problem, estimate: Estimate, places: list[tuple[int, Floats]]) -> Estimate:
    """Adds each board's rough pose to the estimate, and poses the frames from them."""
    for board, pose in places:
        others = estimate.world_from_place[estimate.place_boards == board]
        if all(are_apart(problem, board, pose, other) for other in others):
            estimate.add_place(board, pose)
    vote = vote_on_frames(problem, estimate, np.arange(problem.frame_count), rough=True)
    estimate.world_from_rig[vote.frames] = vote.world_from_rig
    assign(problem, estimate, rough=True)
    return estimate


def graph_edges(
    problem: Problem, take: SightingSequence, scale: float, start: dict[int, Floats]
) -> tuple[list[Edge], Ints, Ints, dict[int, Floats]]:
    """The pose graph's edges, each sighting's node, each node's board, and the poses of its main part."""
    nodes = problem.sightings.boards
    node_boards: Ints = np.arange(len(problem.boards))
    edges = median_edges(problem, nodes, take.rig_from_camera, scale)
    placed = place_boards(edges, start or {_first_node(problem, nodes, edges): np.eye(4)})
    if take.timed and not is_consistent(edges, placed):
        nodes, node_boards = label_copies(problem, take, scale)
        if len(node_boards) > len(problem.boards):
            edges = median_edges(problem, nodes, take.rig_from_camera, scale)
            placed = place_boards(edges, start or {_first_node(problem, nodes, edges): np.eye(4)})
    return edges, nodes, node_boards, placed


def _first_node(problem: Problem, nodes: Ints, edges: list[Edge]) -> int:
    """The best-joined node of the group that poses most of the main recording."""
    frames, count = problem.sightings.frames, int(nodes.max()) + 1
    ends = np.array([(edge.a, edge.b) for edge in edges], int).reshape(-1, 2)
    labels = connected_labels(count, ends[:, 0], ends[:, 1])
    main = (frames < problem.main_frames) & (nodes >= 0)
    support = np.bincount(ends.ravel(), np.repeat([edge.support for edge in edges], 2), count)
    return int(np.where(labels == busiest(labels, frames[main], nodes[main]), support, -1).argmax())
