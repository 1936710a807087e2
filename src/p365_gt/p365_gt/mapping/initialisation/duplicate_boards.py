"""Tells apart two prints of one board that lie too far apart to be seen together.

Taken for one board, they would fold the map over itself. So the pose graph is first built on tracks, each an
unbroken view of one board, without trusting that two tracks show the same sheet.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_gt.estimator.state import scaled
from p365_gt.mapping.initialisation.pose_graph import components_and_support, median_edges, solve_pose_graph
from p365_gt.mapping.model.observations import MapObservations, per_board
from p365_gt.mapping.settings import SETTINGS
from p365_gt.observations.sequence import SightingSequence

# Errors of a board's position in metres per metre: of range for one PnP and for a graph of tracks, and of
# the distance between two boards in that graph.
_PNP_ERROR, _GRAPH_ERROR, _BASELINE_ERROR = 0.05, 0.03, 0.1


@dataclass(eq=False)
class _Print:
    """The `tracks` that show a board in one position, with the latest one's pose and its end in seconds."""

    tracks: list[int]
    world_from_board: Floats
    end: float
    tolerance_m: float


Prints = dict[int, list[_Print]]  # by board


def label_prints(
    observed: MapObservations, sequence: SightingSequence, print_scale: float
) -> tuple[Ints, Ints]:
    """A node of the pose graph for each sighting (-1 for none), and each node's board.

    A node is the board's number, except that a board with several prints gets a new node for each.
    """
    sightings, nodes = observed.sightings, observed.sightings.boards.copy()
    node_boards = list(range(len(observed.boards)))
    indices = np.flatnonzero(observed.is_main & ~observed.is_fragment)
    seconds = (sequence.stamps[sightings.frames[indices]] - sequence.stamps[0]) / SECOND
    tracks = np.full(len(sightings), -1)
    tracks[indices] = _label_tracks(observed, sequence, print_scale, indices, seconds)
    components = _cluster_tracks(observed, sequence, print_scale, tracks, seconds)
    for board in {board for prints in components for board in _duplicated(prints)}:
        nodes[sightings.boards == board] = -1
        for each in (each for prints in components for each in prints.get(board, ())):
            nodes[np.isin(tracks, each.tracks)] = len(node_boards)
            node_boards.append(board)
    return nodes, np.array(node_boards)


def _label_tracks(
    observed: MapObservations, sequence: SightingSequence, print_scale: float, indices: Ints, seconds: Floats
) -> list[int]:
    """A track number for each sighting, by nearest-neighbour tracking of centres in the rig's frame."""
    sightings = observed.sightings
    camera_from_board = scaled(sightings.camera_from_board[indices, 0], print_scale)
    rig_from_board = sequence.rig_from_camera[sightings.cameras[indices]] @ camera_from_board
    sizes = per_board(observed.boards, "size")[sightings.boards[indices]]
    centres = rig_from_board[:, :3, 3] + np.einsum("nij,nj->ni", rig_from_board[:, :3, :2], sizes / 2)
    open_tracks: dict[int, dict[int, tuple[float, list[float]]]] = defaultdict(
        dict
    )  # by board: time and centre
    labels: list[int] = []
    count, max_gap = 0, SETTINGS.max_track_gap_s
    rows = zip(
        sightings.boards[indices].tolist(),
        seconds.tolist(),
        centres.tolist(),
        sizes.min(1).tolist(),
        strict=True,
    )
    for board, now, centre, size in rows:
        matches = []
        for track, (then, previous) in open_tracks[board].items():
            gate = size / 2 + (_PNP_ERROR + SETTINGS.track_speed_rad_per_s * (now - then)) * math.hypot(
                *centre
            )
            if now - then <= max_gap and (distance := math.dist(centre, previous)) < gate:
                matches.append((distance, track))
        labels.append(min(matches)[1] if matches else count)
        if not matches:
            open_tracks[board] = {
                track: last for track, last in open_tracks[board].items() if now - last[0] <= max_gap
            }
            count += 1
        open_tracks[board][labels[-1]] = now, centre
    return labels


def _cluster_tracks(
    observed: MapObservations, sequence: SightingSequence, print_scale: float, tracks: Ints, seconds: Floats
) -> list[Prints]:
    """For each connected component of the graph of tracks, the prints of each board."""
    labels = tracks[tracks >= 0]
    lengths, boards = np.bincount(labels), np.zeros(labels.max(initial=0) + 1, int)
    boards[labels] = observed.sightings.boards[tracks >= 0]
    starts, ends = np.full(len(lengths), np.inf), np.zeros(len(lengths))
    np.minimum.at(starts, labels, seconds)
    np.maximum.at(ends, labels, seconds)
    nodes = np.where(np.isin(tracks, np.flatnonzero(lengths >= SETTINGS.min_track_sightings)), tracks, -1)
    edges = median_edges(observed, nodes, sequence.rig_from_camera, print_scale)
    component_of, _ = components_and_support(edges, len(lengths))
    components: list[Prints] = []
    for component in sorted({int(component_of[edge.a]) for edge in edges}):
        members = [edge for edge in edges if component_of[edge.a] == component]
        range_m = float(np.median([edge.range_m for edge in members]))
        components.append(defaultdict(list))
        for track, pose in sorted(solve_pose_graph(members, {component: np.eye(4)}).items()):
            tolerance_m = min(observed.boards[boards[track]].layout.size) / 2 + _GRAPH_ERROR * range_m
            _merge(
                components[-1][int(boards[track])],
                _Print([track], pose, ends[track], tolerance_m),
                starts[track],
            )
    return components


def _merge(prints: list[_Print], new: _Print, start: float) -> None:
    """Append a track that begins at `start`, merged with the nearest print that drift could explain."""
    matches = []
    for index, each in enumerate(prints):
        distance = float(np.linalg.norm(each.world_from_board[:3, 3] - new.world_from_board[:3, 3]))
        if distance < new.tolerance_m + SETTINGS.track_drift_m_per_s * max(start - each.end, 0):
            matches.append((distance, index))
    if matches:
        new.tracks += prints.pop(min(matches)[1]).tracks
    prints.append(new)


def _duplicated(prints: Prints) -> list[int]:
    """The boards with several prints. If two boards are displaced alike, it is the graph that drifted."""
    repeated = {board: each[-2:] for board, each in prints.items() if len(each) > 1}

    def are_displaced_alike(board: int, other: int) -> bool:
        (old, new), (other_old, other_new) = repeated[board], repeated[other]
        before = (poses.invert(old.world_from_board) @ other_old.world_from_board)[:3, 3]
        after = (poses.invert(new.world_from_board) @ other_new.world_from_board)[:3, 3]
        return bool(
            np.linalg.norm(before - after) < new.tolerance_m + _BASELINE_ERROR * np.linalg.norm(before)
        )

    return [
        board
        for board in repeated
        if not any(are_displaced_alike(board, other) for other in repeated if other != board)
    ]
