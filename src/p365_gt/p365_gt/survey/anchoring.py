"""The first estimate in a survey's world.

A frame that sees enough surveyed points takes its pose from them, and places its boards. That works where
tags are too small for a pose graph. Each group of boards that is left is fitted to the survey as a whole.
"""

from dataclasses import replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints, subsample_groups
from p365_gt.observations.indexing import connected_labels, run_offsets
from p365_gt.observations.sequence import SightingSequence
from p365_gt.solving.marks import Marks
from p365_gt.solving.pose_graph import Edge, place_boards
from p365_gt.solving.problem import Estimate, Problem, per_board, scaled
from p365_gt.solving.start import empty_estimate, graph_edges, with_places
from p365_gt.solving.voting import vote_on_places
from p365_gt.survey.patches import Fit, Patch, check_handedness, fit_patch, survey_scale

_FRAMES_A_BOARD = 6
_CHECKED_FRAMES = 60
_VOTERS = 30
_SURE_TURN = 0.01  # rad
_BEND = 0.02  # how far a pose graph strays, per metre
_SLACK = 0.005  # per metre: what the lens and the print scale may add


def anchored_estimate(problem: Problem, take: SightingSequence, marks: Marks) -> Estimate:
    frames = _frame_patches(problem, take, marks)
    sample = list(frames.values())[:: len(frames) // _CHECKED_FRAMES + 1]
    scale = survey_scale(sample, marks)
    if check_handedness(sample, marks, scale):
        estimate = _empty(problem, take, marks, scale)
        placed = _place_from_frames(problem, estimate, marks, frames, problem.sightings.boards)
        if _covers_the_site(problem, list(placed)):
            return with_places(problem, estimate, list(placed.items()))
    return _with_pose_graph(problem, take, marks, frames, sample)


def _empty(problem: Problem, take: SightingSequence, marks: Marks, scale: float) -> Estimate:
    estimate = empty_estimate(take.cameras, None, problem.frame_count, len(problem.sightings))
    return replace(estimate, scale=scale, marks=replace(marks, scale=scale))


def _covers_the_site(problem: Problem, boards: list[int]) -> bool:
    """Whether the review can add the other boards, each from frames that these pose."""
    seen = problem.sightings
    posed = np.isin(seen.frames, seen.frames[np.isin(seen.boards, boards)])
    return bool(np.isin(seen.boards, seen.boards[posed]).all())


def _with_pose_graph(
    problem: Problem, take: SightingSequence, marks: Marks, frames: dict[int, Patch], sample: list[Patch]
) -> Estimate:
    edges, nodes, node_boards, _ = graph_edges(problem, take, 1.0, {})
    islands = _islands(edges, nodes)
    wholes = [_island_patch(marks, island, node_boards) for island in islands]
    scale = survey_scale(sample + wholes, marks)
    check_handedness(sample + wholes, marks, scale)
    estimate = _empty(problem, take, marks, scale)
    placed = _place_from_frames(problem, estimate, marks, frames, nodes)
    edges = [replace(edge, a_from_b=scaled(edge.a_from_b, scale)) for edge in edges]
    for island, whole in zip(islands, wholes, strict=True):
        start = {node: placed[node] for node in island if node in placed}
        if start:
            placed |= place_boards(edges, start)
        elif fit := _sound_fit(whole, marks, scale):
            placed |= {node: fit.world_from_patch @ scaled(pose, scale) for node, pose in island.items()}
    if not placed:
        raise marks.anchor_nothing()
    return with_places(problem, estimate, [(int(node_boards[node]), pose) for node, pose in placed.items()])


def _islands(edges: list[Edge], nodes: Ints) -> list[dict[int, Floats]]:
    """Each connected part of the pose graph, in the frame of its best-joined node."""
    count, ends = int(nodes.max()) + 1, np.array([(edge.a, edge.b) for edge in edges], int).reshape(-1, 2)
    labels = connected_labels(count, ends[:, 0], ends[:, 1])
    support = np.bincount(ends.ravel(), np.repeat([edge.support for edge in edges], 2), count)
    return [
        place_boards(edges, {int(np.where(labels == label, support, -1).argmax()): np.eye(4)})
        for label in np.unique(labels[nodes[nodes >= 0]])
    ]


def _island_patch(marks: Marks, island: dict[int, Floats], node_boards: Ints) -> Patch:
    rows, slots = np.nonzero(marks.boards[:, None] == node_boards[list(island)])
    points = poses.transform(np.array(list(island.values()))[slots], marks.points[rows, None])[:, 0]
    reach = np.linalg.norm(points - points.sum(0) / max(len(rows), 1), axis=1)
    return Patch(rows, points, (_BEND * reach[:, None, None]) ** 2 * np.eye(3))


def _frame_patches(problem: Problem, take: SightingSequence, marks: Marks) -> dict[int, Patch]:
    """For a few frames of each surveyed board, among those that show three points or more."""
    seen, per_number = problem.sightings, np.bincount(marks.boards, minlength=len(problem.boards))
    shown = per_number[seen.boards] * ~problem.fragment
    useful = np.flatnonzero((shown > 0) & (np.bincount(seen.frames, shown)[seen.frames] >= 3))
    chosen = seen.frames[useful[subsample_groups(seen.boards[useful], _FRAMES_A_BOARD)]]
    which = useful[np.isin(seen.frames[useful], chosen)]
    slots, rows = np.nonzero(seen.boards[which, None] == marks.boards)
    which = which[slots]
    points, covariances = _in_rig(problem, take, which, marks.points[rows])
    offsets = run_offsets(seen.frames[which]).tolist()
    return {
        int(seen.frames[which[part.start]]): Patch(rows[part], points[part], covariances[part])
        for part in map(slice, offsets[:-1], offsets[1:])
    }


def _in_rig(problem: Problem, take: SightingSequence, which: Ints, on_board: Floats) -> tuple[Floats, Floats]:
    """A point of each sighting, and its covariance: a board's bearing is far surer than its range."""
    seen, cameras = problem.sightings, problem.sightings.cameras[which]
    in_camera = poses.transform(seen.camera_from_board[which, 0], on_board[:, None])[:, 0]
    ranges = np.linalg.norm(in_camera, axis=1)
    sizes = per_board(problem.boards, "marker_size")[seen.boards[which]] * np.sqrt(seen.markers[which])
    across = ranges * problem.sigmas[which] / np.array([lens.focal for lens in take.lenses])[cameras]
    along = 1.5 * across * ranges / sizes
    rays = (take.rig_from_camera[cameras, :3, :3] @ in_camera[..., None]) / ranges[:, None, None]
    covariances = along[:, None, None] ** 2 * rays * rays.transpose(0, 2, 1)
    covariances += (across**2 + (_SLACK * ranges) ** 2)[:, None, None] * np.eye(3)
    return poses.transform(take.rig_from_camera[cameras], in_camera[:, None])[:, 0], covariances


def _sound_fit(patch: Patch, marks: Marks, scale: float) -> Fit | None:
    if not marks.fix_a_frame(patch.rows):
        return None
    fit = fit_patch(patch, marks, scale)
    return fit if 2 * len(fit.agreeing) > len(patch.rows) and marks.fix_a_frame(fit.agreeing) else None


def _place_from_frames(
    problem: Problem, estimate: Estimate, marks: Marks, patches: dict[int, Patch], nodes: Ints
) -> dict[int, Floats]:
    """The images place the boards, so that a wrongly surveyed one still comes to lie where it is."""
    seen, posed = problem.sightings, estimate.copy()
    for frame, patch in patches.items():
        fit = _sound_fit(patch, marks, estimate.scale)
        if fit and fit.turn_sigma < _SURE_TURN:
            posed.world_from_rig[frame] = fit.world_from_patch
    which = np.flatnonzero(
        np.isfinite(posed.world_from_rig[seen.frames, 0, 0]) & ~problem.fragment & (nodes >= 0)
    )
    if not len(which):
        return {}
    ranges = np.linalg.norm(seen.camera_from_board[which, 0, :3, 3], axis=1)
    which = which[np.lexsort((ranges, nodes[which]))]
    which = which[np.arange(len(which)) - np.searchsorted(nodes[which], nodes[which]) < _VOTERS]
    starts = run_offsets(nodes[which])[:-1]
    found = vote_on_places(
        problem, posed, which, nodes[which], np.full((len(starts), 4, 4), np.nan), rough=True
    )
    proven = np.add.reduceat(np.where(problem.lone[which], 0.5, 1.0), starts) >= 1
    return dict(zip(nodes[which[starts[proven]]].tolist(), found.best[proven], strict=True))
