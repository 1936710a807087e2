"""The first estimate: boards from the pose graph, and frames from the boards."""

import numpy as np

from p365_core import poses
from p365_gt.board_map import BoardMap
from p365_gt.solving.groups import busiest, connected_labels
from p365_gt.solving.pose_graph import Edge, median_edges, place_boards
from p365_gt.solving.problem import Estimate, Place, Problem
from p365_gt.solving.voting import assign, vote_on_frames
from p365_gt.take import Take


def first_estimate(problem: Problem, take: Take, saved: BoardMap | None) -> Estimate:
    scale = saved.print_scale if saved else 1.0
    edges = median_edges(problem, take.rig_from_camera, scale)
    known = [board for board in saved.boards if board.kind != "earlier"] if saved else []
    start = {board.number: board.world_from_board for board in known if board.kind == "main"}
    placed = place_boards(edges, start or {_first_board(problem, edges): np.eye(4)})
    added = {number: pose for number, pose in placed.items() if number not in start}
    estimate = Estimate(
        take.lenses,
        poses.invert(take.rig_from_camera),
        np.full((problem.frame_count, 4, 4), np.nan),
        [*(Place(board.number, True, board.covariance) for board in known), *map(Place, added)],
        np.array([*(board.world_from_board for board in known), *added.values()]),
        np.full(len(problem.sightings), -1),
        scale,
    )
    vote = vote_on_frames(problem, estimate, np.arange(problem.frame_count), rough=True)
    estimate.world_from_rig[vote.frames] = vote.world_from_rig
    assign(problem, estimate, rough=True)
    return estimate


def _first_board(problem: Problem, edges: list[Edge]) -> int:
    """The best-joined board of the group that poses most of the main recording."""
    seen, count = problem.sightings, len(problem.boards)
    ends = np.array([(edge.a, edge.b) for edge in edges], int).reshape(-1, 2)
    labels = connected_labels(count, ends[:, 0], ends[:, 1])
    main = seen.frames < problem.main_frames
    support = np.bincount(ends.ravel(), np.repeat([edge.support for edge in edges], 2), count)
    return int(
        np.where(labels == busiest(labels, seen.frames[main], seen.boards[main]), support, -1).argmax()
    )
