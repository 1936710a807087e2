"""Tells apart two copies of a board that lie too far apart to be outvoted.

Taken for one board, they would fold the map over itself. So the map is first built from episodes,
each an unbroken view of one board, without trusting that two episodes show the same sheet.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_gt.observations.indexing import connected_labels
from p365_gt.observations.sequence import SightingSequence
from p365_gt.solving.pose_graph import median_edges, place_boards
from p365_gt.solving.problem import Problem, per_board, scaled

_LONGEST_BREAK = 0.6  # s within an episode
_SWING = 1.5  # rad/s: how fast a board crosses the view
_DRIFT = 0.02  # m/s: how fast a chain of episodes goes astray
_LEAST_SIGHTINGS = 3


@dataclass(eq=False)
class _Copy:
    """Episodes in one place, with the latest one's pose and end."""

    episodes: list[int]
    world_from_board: Floats
    end: float
    slack: float


def label_copies(problem: Problem, take: SightingSequence, scale: float) -> tuple[Ints, Ints]:
    """A node of the pose graph for each sighting (-1 for none), and each node's board.

    A node is the board's number, except for boards that prove to lie in several places.
    """
    seen, nodes = problem.sightings, problem.sightings.boards.copy()
    node_boards = list(range(len(problem.boards)))
    main = np.flatnonzero((seen.frames < problem.main_frames) & ~problem.fragment)
    seconds = (take.stamps[seen.frames[main]] - take.stamps[0]) / SECOND
    episodes = np.full(len(seen), -1)
    episodes[main] = _episodes(problem, take, scale, main, seconds)
    groups = _copies(problem, take, scale, episodes, seconds)
    for board in {board for group in groups for board in _repeated(group)}:
        nodes[seen.boards == board] = -1
        for copy in (copy for group in groups for copy in group.get(board, ())):
            nodes[np.isin(episodes, copy.episodes)] = len(node_boards)
            node_boards.append(board)
    return nodes, np.array(node_boards)


def _episodes(
    problem: Problem, take: SightingSequence, scale: float, which: Ints, seconds: Floats
) -> list[int]:
    seen = problem.sightings
    rig_from_board = take.rig_from_camera[seen.cameras[which]] @ scaled(
        seen.camera_from_board[which, 0], scale
    )
    sizes = per_board(problem.boards, "size")[seen.boards[which]]
    centres = rig_from_board[:, :3, 3] + np.einsum("nij,nj->ni", rig_from_board[:, :3, :2], sizes / 2)
    running: dict[int, dict[int, tuple[float, list[float]]]] = defaultdict(dict)
    episodes: list[int] = []
    count = 0
    for board, now, centre, size in zip(
        seen.boards[which].tolist(), seconds.tolist(), centres.tolist(), sizes.min(1).tolist(), strict=True
    ):
        near = [
            (gap, episode)
            for episode, (then, before) in running[board].items()
            if now - then <= _LONGEST_BREAK
            and (gap := math.dist(centre, before))
            < size / 2 + (0.05 + _SWING * (now - then)) * math.hypot(*centre)
        ]
        episodes.append(min(near)[1] if near else count)
        if not near:
            running[board] = {
                key: last for key, last in running[board].items() if now - last[0] <= _LONGEST_BREAK
            }
            count += 1
        running[board][episodes[-1]] = now, centre
    return episodes


def _copies(
    problem: Problem, take: SightingSequence, scale: float, episodes: Ints, seconds: Floats
) -> list[dict[int, list[_Copy]]]:
    """For each connected group of episodes, the copies of each board."""
    known = episodes[episodes >= 0]
    counts, boards = np.bincount(known), np.zeros(known.max(initial=0) + 1, int)
    boards[known] = problem.sightings.boards[episodes >= 0]
    starts, ends = np.full(len(counts), np.inf), np.zeros(len(counts))
    np.minimum.at(starts, known, seconds)
    np.maximum.at(ends, known, seconds)
    nodes = np.where(np.isin(episodes, np.flatnonzero(counts >= _LEAST_SIGHTINGS)), episodes, -1)
    edges = median_edges(problem, nodes, take.rig_from_camera, scale)
    pairs = np.array([(edge.a, edge.b) for edge in edges], int).reshape(-1, 2)
    labels = connected_labels(len(counts), pairs[:, 0], pairs[:, 1])
    groups: list[dict[int, list[_Copy]]] = []
    for label in np.unique(labels[pairs[:, 0]]).tolist():
        members = [edge for edge in edges if labels[edge.a] == label]
        reach = float(np.median([edge.reach for edge in members]))
        groups.append(defaultdict(list))
        for episode, pose in sorted(place_boards(members, {label: np.eye(4)}).items()):
            slack = min(problem.boards[boards[episode]].layout.size) / 2 + 0.03 * reach
            _join(
                groups[-1][int(boards[episode])],
                _Copy([episode], pose, ends[episode], slack),
                starts[episode],
            )
    return groups


def _join(copies: list[_Copy], new: _Copy, start: float) -> None:
    gaps = [
        float(np.linalg.norm(copy.world_from_board[:3, 3] - new.world_from_board[:3, 3])) for copy in copies
    ]
    near = [
        (gap, i) for i, gap in enumerate(gaps) if gap < new.slack + _DRIFT * max(start - copies[i].end, 0)
    ]
    if near:
        new.episodes += copies.pop(min(near)[1]).episodes
    copies.append(new)


def _repeated(group: dict[int, list[_Copy]]) -> list[int]:
    """Boards with several copies. If two are displaced alike, it is the chain that went astray."""
    repeated = {board: copies[-2:] for board, copies in group.items() if len(copies) > 1}

    def explains(board: int, other: int) -> bool:
        (old, new), (other_old, other_new) = repeated[board], repeated[other]
        before = poses.invert(old.world_from_board) @ other_old.world_from_board
        after = poses.invert(new.world_from_board) @ other_new.world_from_board
        return bool(np.linalg.norm((before - after)[:3, 3]) < new.slack + 0.1 * np.linalg.norm(before[:3, 3]))

    return [
        board for board in repeated if not any(explains(board, other) for other in repeated if other != board)
    ]
