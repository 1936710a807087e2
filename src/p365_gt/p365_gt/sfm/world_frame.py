"""What ties a reconstruction to the world: gravity, boards on the floor, or a given odometry."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from p365_core.formats.text.files import AnyPath
from p365_core.formats.trajectories import read_trajectory
from p365_core.formats.trajectories.track import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.geometry.trajectory import can_interpolate, gap_free_steps, interpolate
from p365_core.runtime.errors import InputError
from p365_gt.estimator.factors.boards import BoardFactors
from p365_gt.motion.imu_loading import ImuRecording
from p365_gt.observations.preintegration import preintegrate
from p365_gt.sfm.features.keyframes import Keyframes
from p365_gt.sfm.features.matching import KeyframePair
from p365_gt.sfm.features.panorama import fit_rotation, normalised
from p365_gt.sfm.model import SparseModel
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


def choose_world(
    model: SparseModel, boards: BoardFactors | None, by_gravity: bool
) -> tuple[SparseModel, str, int | None]:
    """Move the model so that z is up, with the origin at the board seen most or else at the first pose.

    `by_gravity` says that an IMU gave `level_from_world`. Also returns what gave the vertical, and the origin's board.
    """
    world_from_rig = model.world_from_rig[model.posed]
    camera_up = normalised(-world_from_rig[:, :3, 1].mean(0) + 1e-9)
    up, up_from = (model.level_from_world[2, :3], "imu") if by_gravity else (camera_up, "camera")
    if boards is None:
        return model.transformed(level_frame(up, world_from_rig[0])), up_from, None
    counts = np.bincount(boards.boards, minlength=len(model.board_numbers))
    normals = -model.world_from_board[:, :3, 2]
    on_floor = (np.abs(normals @ camera_up) > math.cos(SETTINGS.max_floor_tilt_rad)) & (counts > 0)
    if on_floor.any() and not by_gravity:  # the camera may be upside down, but a board on the floor is not
        up, up_from = normals[on_floor].sum(0), "boards"
    origin = int(counts.argmax())
    level_from_world = level_frame(up, model.world_from_board[origin])
    return model.transformed(level_from_world), up_from, int(model.board_numbers[origin])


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
