"""The first estimate in a survey's world.

A frame that sees enough control points takes its pose from them, and places its boards. That works where tags
are too small for a pose graph. Each component of the pose graph that is left is aligned with the survey
whole.
"""

from dataclasses import replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints, subsample_groups
from p365_gt.estimator.state import scaled
from p365_gt.mapping.association.hypotheses import select_board_poses
from p365_gt.mapping.initialisation.first_estimate import board_graph, with_boards
from p365_gt.mapping.initialisation.pose_graph import NodePoses, components_and_support, solve_pose_graph
from p365_gt.mapping.initialisation.survey_alignment import (
    LocalPoints,
    check_handedness,
    reliable_alignment,
    survey_scale,
)
from p365_gt.mapping.model.constraints import ControlPoints
from p365_gt.mapping.model.estimate import MapEstimate
from p365_gt.mapping.model.observations import MapObservations, per_board
from p365_gt.mapping.settings import SETTINGS
from p365_gt.observations.indexing import run_offsets
from p365_gt.observations.sequence import SightingSequence

_FRAMES_PER_BOARD = 6  # that are posed from their control points
_CHECKED_FRAMES = 60  # of those, for the survey's scale and handedness
_SIGHTINGS_PER_BOARD = 30  # the nearest, which place it


def anchored_estimate(
    observed: MapObservations, sequence: SightingSequence, control: ControlPoints
) -> MapEstimate:
    """Raises InputError for a survey in another unit or handedness, or UnsolvableError if it fixes none."""
    by_frame = _points_by_frame(observed, sequence, control)
    sample = list(by_frame.values())[:: len(by_frame) // _CHECKED_FRAMES + 1]
    scale = survey_scale(sample, control)
    if check_handedness(sample, control, scale):
        estimate = _unposed(observed, sequence, control, scale)
        placed = _place_from_frames(observed, estimate, control, by_frame, observed.sightings.boards)
        if _reaches_every_board(observed, list(placed)):
            return with_boards(observed, estimate, list(placed.items()))
    return _with_pose_graph(observed, sequence, control, by_frame, sample)


def _unposed(
    observed: MapObservations, sequence: SightingSequence, control: ControlPoints, scale: float
) -> MapEstimate:
    estimate = MapEstimate.unposed(sequence.cameras, None, observed.frame_count, len(observed.sightings))
    return replace(estimate, print_scale=scale, control_points=replace(control, print_scale=scale))


def _reaches_every_board(observed: MapObservations, boards: list[int]) -> bool:
    """Whether data association can add all other boards, each from frames that these boards pose."""
    sightings = observed.sightings
    in_posed_frame = np.isin(sightings.frames, sightings.frames[np.isin(sightings.boards, boards)])
    return bool(np.isin(sightings.boards, sightings.boards[in_posed_frame]).all())


def _with_pose_graph(
    observed: MapObservations,
    sequence: SightingSequence,
    control: ControlPoints,
    by_frame: dict[int, LocalPoints],
    sample: list[LocalPoints],
) -> MapEstimate:
    """Place each component of the pose graph by those of its boards that frames place, or else as a whole."""
    edges, nodes, node_boards, _ = board_graph(observed, sequence, 1.0, {})
    labels, support = components_and_support(edges, int(nodes.max()) + 1)
    components = [
        solve_pose_graph(edges, {int(np.where(labels == label, support, -1).argmax()): np.eye(4)})
        for label in np.unique(labels[nodes[nodes >= 0]])
    ]
    by_component = [points_of_boards(control, component, node_boards) for component in components]
    scale = survey_scale(sample + by_component, control)
    check_handedness(sample + by_component, control, scale)
    estimate = _unposed(observed, sequence, control, scale)
    placed = _place_from_frames(observed, estimate, control, by_frame, nodes)
    edges = [replace(edge, a_from_b=scaled(edge.a_from_b, scale)) for edge in edges]
    for component, local in zip(components, by_component, strict=True):
        if fixed := {node: placed[node] for node in component if node in placed}:
            placed |= solve_pose_graph(edges, fixed)
        elif aligned := reliable_alignment(local, control, scale):
            placed |= {
                node: aligned.world_from_local @ scaled(pose, scale) for node, pose in component.items()
            }
    if not placed:
        raise control.unanchored_error()
    return with_boards(observed, estimate, [(int(node_boards[node]), pose) for node, pose in placed.items()])


def points_of_boards(control: ControlPoints, placed: NodePoses, node_boards: Ints) -> LocalPoints:
    """The control points on roughly placed boards, whose error grows with the distance from their middle."""
    rows, slots = np.nonzero(control.boards[:, None] == node_boards[list(placed)])
    points = poses.transform(np.array(list(placed.values()))[slots], control.points[rows, None])[:, 0]
    distances = np.linalg.norm(points - points.sum(0) / max(len(rows), 1), axis=1)
    return LocalPoints(rows, points, (SETTINGS.pose_graph_drift * distances[:, None, None]) ** 2 * np.eye(3))


def _points_by_frame(
    observed: MapObservations, sequence: SightingSequence, control: ControlPoints
) -> dict[int, LocalPoints]:
    """The control points in the rig's frame, for a few frames of each board that show three or more."""
    sightings, frames = observed.sightings, observed.sightings.frames
    point_counts = (
        np.bincount(control.boards, minlength=len(observed.boards))[sightings.boards] * ~observed.is_fragment
    )
    useful = np.flatnonzero((point_counts > 0) & (np.bincount(frames, point_counts)[frames] >= 3))
    chosen_frames = frames[useful[subsample_groups(sightings.boards[useful], _FRAMES_PER_BOARD)]]
    indices = useful[np.isin(frames[useful], chosen_frames)]
    slots, rows = np.nonzero(sightings.boards[indices, None] == control.boards)
    indices = indices[slots]
    points, covariances = _points_in_rig(observed, sequence, indices, control.points[rows])
    offsets = run_offsets(frames[indices]).tolist()
    return {
        int(frames[indices[part.start]]): LocalPoints(rows[part], points[part], covariances[part])
        for part in map(slice, offsets[:-1], offsets[1:])
    }


def _points_in_rig(
    observed: MapObservations, sequence: SightingSequence, indices: Ints, on_board: Floats
) -> tuple[Floats, Floats]:
    """A board point (n, 3) of each sighting in the rig's frame, by PnP, with its covariance (n, 3, 3).

    A board's bearing is far more certain than its range, by the ratio of that range to its size.
    """
    sightings, cameras = observed.sightings, observed.sightings.cameras[indices]
    in_camera = poses.transform(sightings.camera_from_board[indices, 0], on_board[:, None])[:, 0]
    ranges = np.linalg.norm(in_camera, axis=1)
    sizes = per_board(observed.boards, "marker_size")[sightings.boards[indices]] * np.sqrt(
        sightings.markers[indices]
    )
    across_sigmas = (
        ranges * observed.sigmas[indices] / np.array([lens.focal for lens in sequence.lenses])[cameras]
    )
    range_sigmas = 1.5 * across_sigmas * ranges / sizes
    rays = (sequence.rig_from_camera[cameras, :3, :3] @ in_camera[..., None]) / ranges[:, None, None]
    covariances = range_sigmas[:, None, None] ** 2 * rays * rays.swapaxes(1, 2)
    covariances += (across_sigmas**2 + (SETTINGS.lens_range_error * ranges) ** 2)[:, None, None] * np.eye(3)
    return poses.transform(sequence.rig_from_camera[cameras], in_camera[:, None])[:, 0], covariances


def _place_from_frames(
    observed: MapObservations,
    estimate: MapEstimate,
    control: ControlPoints,
    by_frame: dict[int, LocalPoints],
    nodes: Ints,
) -> NodePoses:
    """Pose frames by their control points, then boards by the images, so that no blunder moves a board."""
    sightings, posed = observed.sightings, estimate.copy()
    for frame, local in by_frame.items():
        aligned = reliable_alignment(local, control, estimate.print_scale)
        if aligned and aligned.rotation_sigma < SETTINGS.max_anchor_sigma_rad:
            posed.world_from_rig[frame] = aligned.world_from_local
    in_posed_frame = np.isfinite(posed.world_from_rig[sightings.frames, 0, 0])
    indices = np.flatnonzero(in_posed_frame & ~observed.is_fragment & (nodes >= 0))
    if not len(indices):
        return {}
    ranges = np.linalg.norm(sightings.camera_from_board[indices, 0, :3, 3], axis=1)
    indices = indices[np.lexsort((ranges, nodes[indices]))]
    ranks = np.arange(len(indices)) - np.searchsorted(nodes[indices], nodes[indices])
    indices = indices[ranks < _SIGHTINGS_PER_BOARD]
    starts = run_offsets(nodes[indices])[:-1]
    found = select_board_poses(observed, posed, indices, nodes[indices], rough=True)
    is_real = np.add.reduceat(observed.evidence(indices), starts) >= 1
    return dict(zip(nodes[indices[starts[is_real]]].tolist(), found.best[is_real], strict=True))
