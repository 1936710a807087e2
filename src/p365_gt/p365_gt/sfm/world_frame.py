"""What ties a reconstruction to the world: gravity, the floor, odometry, a saved map or a survey."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from p365_core.formats.text.files import AnyPath
from p365_core.formats.trajectories import read_trajectory
from p365_core.formats.trajectories.track import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.geometry.trajectory import can_interpolate, gap_free_steps, interpolate
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.warnings import warn
from p365_core.targets.board import BoardSet
from p365_gt.estimator.covariance import global_covariance, twist_covariance, world_motion_jacobians
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.optimiser import Solution
from p365_gt.mapping.bundle import BundleModel
from p365_gt.mapping.initialisation.survey_alignment import check_handedness, reliable_alignment, survey_scale
from p365_gt.mapping.initialisation.survey_anchoring import points_of_boards
from p365_gt.mapping.measurements import distance_factors, scale_by_distances
from p365_gt.mapping.model.board_map import MappedBoard, trusted
from p365_gt.mapping.model.constraints import ControlPoints, SiteConstraints
from p365_gt.mapping.model.estimate import BoardInstance
from p365_gt.motion.imu_loading import ImuRecording
from p365_gt.observations.indexing import run_offsets
from p365_gt.observations.preintegration import preintegrate
from p365_gt.pipeline.results.names import name_boards
from p365_gt.sfm.features.keyframes import Keyframes
from p365_gt.sfm.features.matching import KeyframePair
from p365_gt.sfm.features.panorama import fit_rotation, normalised
from p365_gt.sfm.model import SparseModel, adjust
from p365_gt.sfm.settings import SETTINGS

_AXIS_TIPS_M = np.vstack([np.zeros(3), 0.1 * np.eye(3)])  # fitted at each pose, so a straight path has a roll


def gravity_prior(inertial: ImuRecording, stamps: Ints, pairs: Sequence[KeyframePair]) -> Floats | None:
    """Estimate down (k, 3) in each keyframe's rig, from the specific force averaged over a few seconds.

    Rows outside the samples are NaN. Returns None if the IMU's rotation on the rig or its clock offset is
    unknown, or if with the given ones the gyro does not rotate as the images do.
    """
    imu = inertial.imu
    if imu.rig_from_imu is None or imu.offset is None:
        return None
    steps, rig_from_imu = (
        preintegrate(inertial.on_rig_clock, stamps, imu.noise, None),
        imu.rig_from_imu[:3, :3],
    )
    if not _gyro_matches_images(steps, rig_from_imu, pairs):
        return None
    # The velocity increments, in a frame that the gyro holds still. A hole in the samples starts a new run.
    still_from_imu, impulses = np.tile(np.eye(3), (len(stamps), 1, 1)), np.zeros((len(steps), 3))
    for index, step in enumerate(steps):
        if step is not None:
            impulses[index] = still_from_imu[index] @ step.deltaVij()
            still_from_imu[index + 1] = still_from_imu[index] @ step.deltaRij().matrix()
    seconds, runs = (stamps - stamps[0]) / SECOND, np.cumsum([0, *(step is None for step in steps)])
    middles, down = (seconds[1:] + seconds[:-1]) / 2, np.full((len(stamps), 3), np.nan)
    for index, time in enumerate(seconds):
        weights = np.exp(-0.5 * ((middles - time) / SETTINGS.gravity_window_s) ** 2)
        up = (weights * (runs[1:] == runs[index])) @ impulses
        if (length := np.linalg.norm(up)) > SETTINGS.min_gravity_impulse_m_s:
            down[index] = rig_from_imu @ still_from_imu[index].T @ -up / length
    return down if np.isfinite(down).any() else None


def _gyro_matches_images(steps: Sequence[Any], rig_from_imu: Floats, pairs: Sequence[KeyframePair]) -> bool:
    """Compare the preintegrated rotations between successive keyframes with those from their matches."""
    errors = [
        poses.angle(pair.second_from_first[:3, :3] @ rig_from_imu @ step.deltaRij().matrix() @ rig_from_imu.T)
        for pair in pairs
        if pair.second == pair.first + 1 and (step := steps[pair.first]) is not None
    ]
    return bool(errors) and bool(np.median(errors) < SETTINGS.max_gyro_error_rad)


def level_frame(up: Floats, world_from_body: Floats) -> Floats:
    """Return `level_from_world`: z along `up`, at the body's origin, with x along its x or else its y."""
    up = normalised(up)
    x_is_steep = abs(world_from_body[:3, 0] @ up) > math.cos(SETTINGS.max_floor_tilt_rad)
    y_axis = normalised(np.cross(up, world_from_body[:3, int(x_is_steep)]))
    axes = np.column_stack([np.cross(y_axis, up), y_axis, up])
    return poses.invert(poses.compose(axes, world_from_body[:3, 3]))


def choose_world(model: SparseModel, by_gravity: bool) -> tuple[SparseModel, str, int | None]:
    """Move the model so that z is up, with the origin at the board seen most or else the first pose.

    `by_gravity` says that an IMU gave the vertical. Also returns `up_from` and the origin's board.
    """
    world_from_rig = model.world_from_rig[model.posed]
    camera_up = normalised(-world_from_rig[:, :3, 1].mean(0) + 1e-9)
    up, up_from = (model.level_from_world[2, :3], "imu") if by_gravity else (camera_up, "camera")
    if not len(model.used):
        return model.transformed(level_frame(up, world_from_rig[0])), up_from, None
    counts = model.instance_counts
    normals = -model.world_from_board[:, :3, 2]
    on_floor = (np.abs(normals @ camera_up) > math.cos(SETTINGS.max_floor_tilt_rad)) & (counts > 0)
    if on_floor.any() and not by_gravity:  # the camera may be upside down, but a board on the floor is not
        up, up_from = normals[on_floor].sum(0), "boards"
    origin = int(counts.argmax())
    level_from_world = level_frame(up, model.world_from_board[origin])
    return model.transformed(level_from_world), up_from, model.instances[origin].board


def load_odometry(path: AnyPath) -> Track:
    """Read the trajectory that takes the mapper's place."""
    track = read_trajectory(path)
    if not track.has_orientation:
        raise InputError.at(path, "it has positions only", "Give a trajectory with orientations.")
    return track


def poses_by_odometry(track: Track, keyframes: Keyframes, pairs: Sequence[KeyframePair]) -> Floats:
    """Interpolate `world_from_rig` (k, 4, 4) at the keyframes, NaN where the odometry has no pose.

    The body that it follows may be rotated on the rig. That rotation is estimated from the pairs.
    """
    trajectory, stamps = track.trajectory, keyframes.stamps[keyframes.frames]
    known = can_interpolate(trajectory.stamps, gap_free_steps(trajectory.stamps, track.lost), stamps)
    if known.sum() < SETTINGS.min_keyframes:
        spans = (" to ".join(map(format_seconds, each[[0, -1]])) for each in (trajectory.stamps, stamps))
        cause = "it runs from {} s, and the recording from {} s".format(*spans)
        raise InputError.at(track.source, cause, "Put it on the recording's clock; see p365 calibrate time.")
    world_from_body = np.where(known[:, None, None], interpolate(trajectory, stamps), np.nan)
    pairs = [pair for pair in pairs if not pair.is_loop and known[pair.first] and known[pair.second]]
    return world_from_body @ _body_from_rig(track, world_from_body, pairs) if pairs else world_from_body


def _body_from_rig(track: Track, world_from_body: Floats, pairs: Sequence[KeyframePair]) -> Floats:
    """Solve the rotation-only hand-eye problem, from the pairs' rotation vectors and directions of travel."""

    def vectors(second_from_first: Floats) -> Floats:
        rotations = SETTINGS.odometry_rotation_weight * poses.vector_from_rotation(second_from_first)
        return np.vstack([rotations, normalised(second_from_first[:, :3, 3] + 1e-12)])

    firsts, seconds = np.transpose([(pair.first, pair.second) for pair in pairs])
    by_images = np.array([pair.second_from_first for pair in pairs])
    by_odometry = poses.invert(world_from_body[seconds]) @ world_from_body[firsts]
    rotation, residuals = fit_rotation(vectors(by_images), vectors(by_odometry))
    angle, heading = np.median(residuals.reshape(2, -1), axis=1) / (SETTINGS.odometry_rotation_weight, 1)
    if angle > SETTINGS.max_odometry_rotation_rad or heading > SETTINGS.max_odometry_heading_rad:
        cause = (
            f"it does not move as the images do: between keyframes it turns {math.degrees(angle):.1f} "
            f"degrees and heads {math.degrees(heading):.0f} degrees differently"
        )
        fix = "Check that it is world_from_body for this recording, and on its clock."
        raise InputError.at(track.source, cause, fix)
    significant = poses.angle(rotation) > SETTINGS.max_odometry_rotation_rad
    return poses.compose(rotation if significant else np.eye(3))


def align_to_odometry(model: SparseModel, world_from_rig: Floats) -> SparseModel:
    """Give the model the scale and the world of the odometry's poses (k, 4, 4).

    The scale comes from the lengths of short steps, which the odometry's drift does not change.
    """
    stride = min(SETTINGS.odometry_stride, len(model.posed) - 1)

    def length(path: Floats) -> float:
        positions = path[model.posed, :3, 3]
        return float(np.linalg.norm(positions[stride:] - positions[:-stride], axis=1).sum())

    def axis_tips(path: Floats) -> Floats:
        return poses.transform(path[model.posed], _AXIS_TIPS_M).reshape(-1, 3)

    model = model.transformed(np.eye(4), length(world_from_rig) / length(model.world_from_rig))
    return model.transformed(poses.rigid_fit(axis_tips(world_from_rig), axis_tips(model.world_from_rig)))


def apply_site_constraints(
    solution: Solution[SparseModel], boards: BoardSet, site: SiteConstraints, variance_factor: float
) -> tuple[SparseModel, BundleModel, Floats]:
    """Bring the solution of the walk on its own into the world and the scale of a map, survey or distances.

    `variance_factor` scales the solution's covariances. Returns the model, the measurements for its further
    adjustment, and `site_from_world` (4, 4). That is a shift: the model lies about the site's middle, since
    a map grid's coordinates would use up the digits.
    """
    model, site_from_world = solution.state, np.eye(4)
    if saved := trusted(site.saved_map):
        site_from_world[:3, 3] = np.median([board.world_from_board[:3, 3] for board in saved], 0)
        world_from_site = poses.invert(site_from_world)
        saved = [replace(board, world_from_board=world_from_site @ board.world_from_board) for board in saved]
        model = _hold_saved_boards(solution, saved, variance_factor)
    elif control := site.control_points:
        site_from_world[:3, 3] = np.median(control.positions, 0)
        centred = replace(control, positions=control.positions - site_from_world[:3, 3])
        model = _align_to_survey(model, centred)

    in_use = {row: model.instances[row] for row in np.flatnonzero(model.instance_counts).tolist()}
    rows = {instance.board: row for row, instance in in_use.items() if not instance.disputed}
    distances = distance_factors(boards, rows, site.distances)
    frees_scale = not saved and (distances is not None or model.control_points is not None)
    if frees_scale and distances is not None:
        ratio = scale_by_distances(distances, model)
        model = model if model.is_anchored else model.reprinted(ratio)
    return model, BundleModel(distances, frees_scale=frees_scale), site_from_world


def _align_to_survey(model: SparseModel, control: ControlPoints) -> SparseModel:
    """Fit the model to the control points by a robust similarity, whose scale is the boards' print scale."""
    placed = {row: model.world_from_board[row] for row in np.flatnonzero(model.instance_counts).tolist()}
    points = points_of_boards(control, placed, model.instance_boards)
    scale = survey_scale([points], control)
    check_handedness([points], control, scale)
    if (alignment := reliable_alignment(points, control, scale)) is None:
        raise control.unanchored_error()
    model = model.reprinted(scale).transformed(alignment.world_from_local)
    return replace(model, control_points=replace(control, print_scale=scale))


def _hold_saved_boards(
    solution: Solution[SparseModel], saved: Sequence[MappedBoard], variance_factor: float
) -> SparseModel:
    """Add the saved boards as held instances, and give them the sightings of those that have not moved.

    The walk is first bent onto them by a prior. Its drift could otherwise make their sightings outliers.
    """
    model, saved_poses = solution.state, np.array([board.world_from_board for board in saved])
    rows, entries, map_from_world = _match_saved_boards(model, saved)
    model = model.transformed(map_from_world)
    of_walk = variance_factor * global_covariance(solution, "world_from_board")
    unmoved = _unmoved_boards(model, of_walk, rows, [saved[entry] for entry in entries.tolist()])
    if moved := model.instance_boards[rows[~unmoved]].tolist():
        if 2 * len(moved) >= len(rows):
            raise UnsolvableError(
                f"Of the {len(rows)} boards seen of the map, {len(moved)} do not lie as it has them. "
                "Check that it is the map of this site as it is now, and the calibration."
            )
        text = f"{name_boards(moved)}: not where the map says, and taken to have been moved."
        warn("board_moved", f"{text} The new place is solved from the walk.")
    rows, entries, first_held = rows[unmoved], entries[unmoved], len(model.instances)

    targets = model.world_from_board.copy()
    targets[rows] = saved_poses[entries]
    pull = PriorFactors.around("world_from_board", targets, SETTINGS.map_pull_sigma, rows)
    free = {**solution.problem.free, "world_from_rig": model.is_posed}
    factors = [*solution.problem.factors, pull]
    model = adjust(replace(solution.problem, state=model, free=free, factors=factors)).state

    renumbered = np.append(np.arange(first_held), -1)  # the last is for the outliers' -1
    renumbered[rows] = first_held + entries
    instances = [replace(each, alive=row not in rows) for row, each in enumerate(model.instances)]
    return replace(
        model,
        instances=instances + [BoardInstance(board.number, True, board.covariance) for board in saved],
        world_from_board=np.concatenate([model.world_from_board, saved_poses]),
        assigned=renumbered[model.assigned],
    )


def _match_saved_boards(model: SparseModel, saved: Sequence[MappedBoard]) -> tuple[Ints, Ints, Floats]:
    """Return the model's boards that the map has too, the nearest entry of each, and `map_from_world`.

    Each pair of a board and an entry proposes that transform, and the least median distance wins.
    """
    numbers = np.where(model.instance_counts > 0, model.instance_boards, -1)
    rows, entries = np.nonzero(numbers[:, None] == [board.number for board in saved])
    if not len(rows):
        raise UnsolvableError(
            "No board in the recording is in the map. Check that it is the map of this site."
        )
    in_map = np.array([board.world_from_board for board in saved])[entries]
    in_model = model.world_from_board[rows]
    proposals = in_map @ poses.invert(in_model)
    distances = np.linalg.norm(poses.transform(proposals, in_model[:, :3, 3]) - in_map[:, :3, 3], axis=2)
    best = np.median(np.minimum.reduceat(distances, run_offsets(rows)[:-1], axis=1), axis=1).argmin()
    nearest = np.lexsort((distances[best], rows))[run_offsets(rows)[:-1]]
    return rows[nearest], entries[nearest], proposals[best]


def _unmoved_boards(model: SparseModel, of_walk: Floats, rows: Ints, saved: Sequence[MappedBoard]) -> Bools:
    """Test the model's boards `rows` (n,) against their saved poses, by Baarda's data snooping.

    The differences are weighted by the joint covariance `of_walk` of all the model's boards, which allows
    for drift, and by the map's. A rigid motion is free. The worst board is removed until the rest pass.
    """
    in_map, in_model = np.array([board.world_from_board for board in saved]), model.world_from_board[rows]
    differences = poses.log(poses.invert(in_map) @ in_model)
    of_map = np.array([np.zeros((6, 6)) if board.covariance is None else board.covariance for board in saved])
    own = twist_covariance(in_map, of_map) + np.diag(np.repeat(SETTINGS.map_allowance_sigmas, 3) ** 2)
    columns = 6 * rows[:, None] + np.arange(6)
    by_motion = world_motion_jacobians(in_model, in_model[:, :3, 3].mean(0))

    unmoved = np.ones(len(rows), bool)
    while unmoved.sum() > 1:
        kept = columns[unmoved].ravel()
        by_rigid, by_scale = np.hsplit(by_motion[unmoved].reshape(-1, 7), [6])
        covariance = of_walk[np.ix_(kept, kept)] + block_diag(*own[unmoved])
        weights = np.linalg.inv(covariance + SETTINGS.map_allowance_scale**2 * by_scale @ by_scale.T)
        weights -= weights @ by_rigid @ np.linalg.solve(by_rigid.T @ weights @ by_rigid, by_rigid.T @ weights)
        gradients = (weights @ differences[unmoved].ravel()).reshape(-1, 6, 1)
        blocks = np.einsum("iaib->iab", weights.reshape(-1, 6, unmoved.sum(), 6))
        chi2 = (gradients * np.linalg.solve(blocks, gradients)).sum((1, 2))
        if chi2.max() < SETTINGS.moved_board_chi2:
            break
        unmoved[np.flatnonzero(unmoved)[chi2.argmax()]] = False
    return unmoved
