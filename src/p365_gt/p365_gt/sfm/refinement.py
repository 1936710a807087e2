"""From COLMAP's first model to every frame's pose, in metres where anything gives them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import Imu
from p365_gt.motion.imu_extrinsics import find_mounting
from p365_gt.motion.imu_initialisation import InertialInitialisation, initialise_inertial
from p365_gt.motion.imu_loading import ImuRecording
from p365_gt.observations.sightings import Sightings
from p365_gt.sfm.boards import BoardTerm, board_term, place_boards, scale_by_boards
from p365_gt.sfm.bundle import Bundle
from p365_gt.sfm.features.keyframes import Keyframes
from p365_gt.sfm.features.matching import KeyframePair
from p365_gt.sfm.inertial import ImuTerm, gyro_at, imu_sigmas
from p365_gt.sfm.localisation import FramePoses, localise
from p365_gt.sfm.loop_closure import LoopSummary, close_loops
from p365_gt.sfm.model import OFFSET, SparseModel
from p365_gt.sfm.uncertainty import Marginals, marginals
from p365_gt.sfm.world_frame import align_to_odometry, choose_world, level_frame

_LONGEST_RATE_STEP = 0.3 * SECOND
_SCALES_DIFFER = 0.01
_LOUD = 4.0


@dataclass(frozen=True, eq=False)
class RefinedModel:
    """`scale_from` has any of boards, imu and odometry; `up_from` is one of those, or camera."""

    model: SparseModel
    frame_poses: FramePoses
    marginals: Marginals
    variance_factor: float
    loops: LoopSummary
    boards: BoardTerm | None
    imu: Imu | None
    scale_from: list[str]
    up_from: str
    origin_board: int | None


def refine(
    model: SparseModel,
    keyframes: Keyframes,
    pairs: Sequence[KeyframePair],
    sightings: Sightings | None,
    inertial: ImuRecording | None,
    odometry: Floats | None,
) -> RefinedModel:
    model = Bundle().settle(model.pruned().room_sized().reweighted())
    sigmas = imu_sigmas(inertial.imu if inertial else Imu())
    located = localise(model, keyframes)
    inertial = inertial and find_mounting(located.trajectory, inertial)
    if keyframes.timed and any(camera.readout for camera in model.rig.cameras):
        model = Bundle().settle(replace(model, twists=_rates(located, inertial)[keyframes.frames]), 1)
    model, closure = close_loops(model, keyframes, pairs)

    model, boards, imu = _start_in_metres(model, keyframes, sightings, inertial)
    bundle = Bundle()
    for _ in range(3 if boards or imu else 0):
        bundle = Bundle([term for term in (boards, imu) if term], True, sigmas)
        model = bundle.adjust(model).reweighted()
        boards, imu = boards and boards.reweighted(model), imu and imu.reweighted(model)
    bundle = replace(bundle, terms=[term for term in (boards, imu) if term])
    model = bundle.adjust(model)

    scale_from = ["boards"] * bool(boards) + ["imu"] * bool(imu)
    if odometry is not None and not scale_from:
        model, up_from, origin, scale_from = (
            align_to_odometry(model, odometry),
            "odometry",
            None,
            ["odometry"],
        )
    else:
        model, up_from, origin = choose_world(model, boards, imu is not None)
    factor = max(closure.chi2_increase, 1.0)
    return RefinedModel(
        model,
        _localised(model, keyframes, inertial),
        marginals(bundle, model, factor),
        factor,
        closure,
        boards,
        _refined(inertial.imu, imu, model) if inertial and imu else None,
        scale_from,
        up_from,
        origin,
    )


def _start_in_metres(
    model: SparseModel, keyframes: Keyframes, sightings: Sightings | None, inertial: ImuRecording | None
) -> tuple[SparseModel, BoardTerm | None, ImuTerm | None]:
    """The model scaled, with its boards placed and, with an IMU, z up and velocities and biases."""
    boards = None if sightings is None else board_term(sightings, keyframes, model)
    scale = scale_by_boards(boards, model) if boards else None
    imu = None
    if inertial is not None:
        assert inertial.imu.rig_from_imu is not None
        path = _localised(model, keyframes, inertial).trajectory
        start = initialise_inertial(path, inertial.on_rig_clock, inertial.imu.rig_from_imu)
        _compare_scales(scale, start)
        scale, stamps = scale or start.scale, keyframes.stamps[keyframes.frames[model.posed]]
        bias, states = np.append(start.accel_bias, start.gyro_bias), np.zeros((len(keyframes), 9))
        states[model.posed, :3] = np.nan_to_num(start.velocities[np.searchsorted(path.stamps, stamps)])
        states[:, 3:] = bias
        imu = ImuTerm.between(inertial, model.posed, stamps, bias)
        model = replace(model.transformed(np.eye(4), scale), inertial=states).transformed(
            level_frame(-start.gravity, np.eye(4))
        )
    elif scale is not None:
        model = model.transformed(np.eye(4), scale)
    if boards is not None and (scale is None or not len(boards.places)):
        warn(
            "boards_not_used",
            "No board is seen from two keyframes, so the boards are not used. Walk slowly past them, "
            "and check the dictionary, ids and layout in the boards file.",
        )
        boards = None
    if boards is not None:
        boards, model = place_boards(boards, model)
    return model, boards, imu


def _compare_scales(by_boards: float | None, start: InertialInitialisation) -> None:
    if by_boards and abs(ratio := start.scale / by_boards - 1) > _SCALES_DIFFER + 4 * start.scale_sigma:
        warn(
            "imu_scale_differs",
            f"By the IMU the walk is {100 * abs(ratio):.1f} % {'longer' if ratio > 0 else 'shorter'} than by "
            "the boards, which count for more. Measure a printed marker, and correct the boards file.",
        )


def _localised(model: SparseModel, keyframes: Keyframes, inertial: ImuRecording | None) -> FramePoses:
    located = localise(model, keyframes)
    if not model.twists.any():
        return located
    rates = _rates(located, inertial)
    rates[keyframes.frames] = model.twists
    return localise(model, keyframes, rates)


def _rates(located: FramePoses, inertial: ImuRecording | None) -> Floats:
    """Each frame's twist per second, from its neighbours. A gyro follows a tremor that they miss."""
    path, spans = located.world_from_rig, np.diff(located.stamps)
    known = np.isfinite(path[:-1, 0, 0] + path[1:, 0, 0]) & (spans < _LONGEST_RATE_STEP)
    steps = poses.log(np.where(known[:, None, None], poses.invert(path[:-1]) @ path[1:], np.eye(4)))
    sums, counts = np.pad(steps * SECOND / spans[:, None], ((1, 1), (0, 0))), np.pad(known.astype(int), 1)
    rates = (sums[1:] + sums[:-1]) / np.maximum(counts[1:] + counts[:-1], 1)[:, None]
    if inertial is not None and inertial.imu.rig_from_imu is not None:
        gyro = gyro_at(inertial.on_rig_clock, located.stamps) @ inertial.imu.rig_from_imu[:3, :3].T
        if (measured := np.isfinite(gyro[:, 0])).any():
            rates[measured, :3] = gyro[measured] - np.mean((gyro - rates[:, :3])[measured], 0)
    return np.asarray(rates)


def _refined(imu: Imu, term: ImuTerm, model: SparseModel) -> Imu:
    if term.loudness > _LOUD:
        warn(
            "imu_noisy_against_features",
            f"The IMU is {term.loudness:.0f} times noisier against the images than its calibration says, and "
            "counts for that much less. Check its noise figures, its mounting and the camera's readout time.",
        )
    if missing := sum(step is None for step in term.steps):
        warn(
            "imu_misses_keyframes",
            f"The IMU's samples do not cover {missing} of the {len(term.steps)} steps between keyframes, "
            "so it is not used there.",
        )
    offset = (imu.offset or 0.0) + float(model.calibration[OFFSET])
    return replace(imu, rig_from_imu=term.mounted(model), offset=offset)
