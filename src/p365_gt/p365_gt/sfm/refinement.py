"""From COLMAP's first model to every frame's pose and covariance, in metres where anything gives them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import Imu
from p365_gt.estimator.covariance import covariance_in_world, marginal_covariances, path_gauge
from p365_gt.estimator.factors.boards import BoardFactors
from p365_gt.estimator.factors.imu import BiasWalkFactors, ImuFactors, ImuStream
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.noise import CauchyLoss, NoiseModel, median_to_mean_ratio
from p365_gt.estimator.optimiser import Solution
from p365_gt.estimator.problem import Factors, Problem
from p365_gt.motion.imu_extrinsics import find_mounting
from p365_gt.motion.imu_initialisation import initialise_inertial
from p365_gt.motion.imu_loading import ImuRecording
from p365_gt.observations.sightings import Sightings
from p365_gt.sfm.boards import board_factors, for_model, place_boards, reweighted_sightings, scale_by_boards
from p365_gt.sfm.features.keyframes import Keyframes
from p365_gt.sfm.features.matching import KeyframePair
from p365_gt.sfm.localisation import FramePoses, localise
from p365_gt.sfm.loop_closure import LoopSummary, close_loops
from p365_gt.sfm.model import SparseModel, adjust
from p365_gt.sfm.settings import SETTINGS
from p365_gt.sfm.world_frame import align_to_odometry, choose_world, level_frame


@dataclass(frozen=True, eq=False)
class RefinedModel:
    """The final model. Covariances (n, 6, 6) are of position and rotation along the world's axes."""

    model: SparseModel
    frame_poses: FramePoses
    keyframe_covariances: Floats
    board_covariances: Floats
    variance_factor: float  # above 1 if closing the loops cost more than the noise explains; already applied
    loops: LoopSummary
    boards: BoardFactors | None  # the sightings that are used
    imu: Imu | None  # with its refined mounting and clock offset
    scale_from: list[str]  # any of boards, imu and odometry
    scale_sigma: float  # relative, or NaN without boards or an IMU
    up_from: str  # one of those, or camera
    origin_board: int | None


def refine(
    model: SparseModel,
    keyframes: Keyframes,
    pairs: Sequence[KeyframePair],
    sightings: Sightings | None,
    inertial: ImuRecording | None,
    odometry: Floats | None,
) -> RefinedModel:
    """Adjust the model to its features, close its loops, add boards and the IMU, and choose its world."""
    model = model.pruned().room_sized().reweighted().converged(2)
    mounting_given = inertial is not None and inertial.imu.rig_from_imu is not None
    frame_poses = localise(model, keyframes)
    inertial = inertial and find_mounting(frame_poses.trajectory, inertial)
    if keyframes.timed and model.readouts.any():
        model = replace(model, twists=_frame_twists(frame_poses, inertial)[keyframes.frames]).converged(1)
    model, loops = close_loops(model, keyframes, pairs)

    model, boards = _start_in_metres(model, keyframes, sightings, inertial)
    imu = inertial and _KeyframeImu(inertial, keyframes.stamps[keyframes.frames], mounting_given)
    model, sensors = _MetricSensors(boards, imu).converged(model)

    scale_from = ["boards"] * bool(boards) + ["imu"] * bool(imu)
    if odometry is not None and not scale_from:
        model, scale_from, up_from, origin = (
            align_to_odometry(model, odometry),
            ["odometry"],
            "odometry",
            None,
        )
    else:
        model, up_from, origin = choose_world(model, sensors.boards, by_gravity=imu is not None)

    factor = max(loops.chi2_increase, 1.0)
    solution = Solution.at_start(sensors.problem(model))
    marginals = marginal_covariances(solution, path_gauge(model, free_scale=not sensors.metric))
    return RefinedModel(
        model=model,
        frame_poses=_localise_all(model, keyframes, inertial),
        keyframe_covariances=factor * covariance_in_world(model.world_from_rig, marginals.frames),
        board_covariances=factor * covariance_in_world(model.world_from_board, marginals.boards),
        variance_factor=factor,
        loops=loops,
        boards=sensors.boards,
        imu=sensors.imu and sensors.imu.refined(model),
        scale_from=scale_from,
        scale_sigma=math.sqrt(factor) * marginals.scale_sigma if sensors.metric else math.nan,
        up_from=up_from,
        origin_board=origin,
    )


@dataclass(frozen=True, eq=False)
class _MetricSensors:
    """The measurements that join the features' problem and give it a scale."""

    boards: BoardFactors | None
    imu: _KeyframeImu | None

    @property
    def metric(self) -> bool:
        return bool(self.boards or self.imu)

    def problem(self, model: SparseModel) -> Problem[SparseModel]:
        factors: list[Factors] = []
        free: dict[str, Bools | bool] = {}
        if self.boards:
            factors.append(for_model(self.boards, model))
            free["world_from_board"] = True
        if self.imu:
            factors += self.imu.factors(model)
            free |= {"linear_velocity": model.is_posed, "imu_biases": model.is_posed}
            free |= {"level_from_world": True, "rig_from_imu": True, "imu_clock": np.array([[True, False]])}
        return model.problem(factors, free, self.metric)

    def converged(self, model: SparseModel) -> tuple[SparseModel, _MetricSensors]:
        """Adjust, estimating every sensor's noise again and dropping outliers between adjustments."""
        sensors = self
        for _ in range(SETTINGS.metric_rounds if self.metric else 0):
            model = adjust(sensors.problem(model)).state.reweighted()
            boards = sensors.boards and reweighted_sightings(sensors.boards, model)
            sensors = replace(sensors, boards=boards, imu=sensors.imu and sensors.imu.reweighted(model))
        return adjust(sensors.problem(model)).state, sensors


@dataclass(frozen=True, eq=False)
class _KeyframeImu:
    """The IMU between posed keyframes. The model's `imu_clock` is added to the recording's offset."""

    recording: ImuRecording
    stamps: Ints  # of all keyframes
    mounting_given: bool  # rather than found from this walk
    variance_factor: float = 1.0  # over the stated noise

    def factors(self, model: SparseModel) -> list[Factors]:
        """Return the preintegration, the biases' random walk, and the priors."""
        imu, posed = self.recording.imu, model.posed
        sigmas = SETTINGS.given_mounting_sigmas if self.mounting_given else SETTINGS.found_mounting_sigmas
        bias_sigmas = np.repeat(SETTINGS.bias_sigmas, 3)
        return [
            self._preintegration(model),
            BiasWalkFactors(
                imu.noise, posed, self.stamps[posed], NoiseModel.robust(None, self.variance_factor)
            ),
            PriorFactors.around("imu_biases", np.zeros_like(model.imu_biases), bias_sigmas, posed[:1]),
            PriorFactors.around("rig_from_imu", imu.rig_from_imu, np.repeat(sigmas, 3)),
            PriorFactors.around("imu_clock", np.zeros(2), [SETTINGS.imu_offset_sigma_s, np.inf]),
        ]

    def reweighted(self, model: SparseModel) -> _KeyframeImu:
        """Estimate the variance factor from the median robust cost of a step. It is at least 1."""
        chi2 = self._preintegration(model).linearise(model, ()).squares([0]) / self.variance_factor
        if not len(chi2):
            return self
        expected = SETTINGS.imu_redundancy * median_to_mean_ratio(SETTINGS.imu_redundancy)
        excess = float(np.median(CauchyLoss(SETTINGS.imu_loss_chi2).cost(chi2)) / expected)
        return replace(self, variance_factor=max(self.variance_factor * excess, 1.0))

    def refined(self, model: SparseModel) -> Imu:
        """Return the IMU's calibration as adjusted, and warn if it was noisy or had holes."""
        if (noise_scale := math.sqrt(self.variance_factor)) > SETTINGS.max_imu_noise_scale:
            warn(
                "imu_noisy_against_features",
                f"The IMU is {noise_scale:.0f} times noisier against the images than its calibration says, "
                "and counts for that much less. Check its noise figures, its mounting and the camera's "
                "readout time.",
            )
        steps = len(model.posed) - 1
        if missing := steps - len(self._preintegration(model).intervals):
            text = f"The IMU's samples do not cover {missing} of the {steps} steps between keyframes"
            warn("imu_misses_keyframes", f"{text}, so it is not used there.")
        imu, change = self.recording.imu, float(model.imu_clock[0])
        return replace(imu, rig_from_imu=model.rig_from_imu, offset=(imu.offset or 0.0) + change)

    def _preintegration(self, model: SparseModel) -> ImuFactors:
        factors = ImuFactors.where_covered(
            _stream(self.recording), model, model.posed, self.stamps[model.posed]
        )
        noise = NoiseModel.robust(CauchyLoss(SETTINGS.imu_loss_chi2), self.variance_factor)
        return replace(factors, noise=noise, learns_noise=False)


def _stream(inertial: ImuRecording) -> ImuStream:
    samples = inertial.on_rig_clock
    return ImuStream(samples, inertial.imu.noise, int(samples.stamps[0]))


def _start_in_metres(
    model: SparseModel, keyframes: Keyframes, sightings: Sightings | None, inertial: ImuRecording | None
) -> tuple[SparseModel, BoardFactors | None]:
    """Scale the model by the boards or else the IMU, and give their variables a first value."""
    boards = None if sightings is None else board_factors(sightings, keyframes, model)
    scale = None if boards is None else scale_by_boards(boards, model)
    if inertial is not None:
        model = _start_imu(model, keyframes, inertial, scale)
    elif scale is not None:
        model = model.transformed(np.eye(4), scale)
    if boards is None:
        return model, None
    if not len(boards.indices) or (scale is None and inertial is None):
        warn(
            "boards_not_used",
            "No board is seen from two keyframes, so the boards are not used. Walk slowly past them, "
            "and check the dictionary, ids and layout in the boards file.",
        )
        return model, None
    boards, model = place_boards(boards, model)
    return model, boards


def _start_imu(
    model: SparseModel, keyframes: Keyframes, inertial: ImuRecording, board_scale: float | None
) -> SparseModel:
    """Scale the model, and set gravity, velocities and biases, by closed-form visual-inertial alignment."""
    rig_from_imu, path = inertial.imu.rig_from_imu, _localise_all(model, keyframes, inertial).trajectory
    assert rig_from_imu is not None
    start = initialise_inertial(path, inertial.on_rig_clock, rig_from_imu)
    tolerance = SETTINGS.max_scale_difference + SETTINGS.scale_difference_sigmas * start.scale_sigma
    if board_scale and abs(difference := start.scale / board_scale - 1) > tolerance:
        warn(
            "imu_scale_differs",
            f"By the IMU the walk is {100 * abs(difference):.1f} % {'longer' if difference > 0 else 'shorter'} "
            "than by the boards, which count for more. Measure a printed marker, and correct the boards file.",
        )
    velocities, stamps = np.zeros((len(keyframes), 3)), keyframes.stamps[keyframes.frames[model.posed]]
    velocities[model.posed] = np.nan_to_num(start.velocities[np.searchsorted(path.stamps, stamps)])
    return replace(
        model.transformed(np.eye(4), board_scale or start.scale),
        linear_velocity=velocities,
        angular_velocity=np.zeros_like(velocities),  # held at zero, so `linear_velocity` is the IMU's own
        imu_biases=np.tile(np.append(start.accel_bias, start.gyro_bias), (len(keyframes), 1)),
        rig_from_imu=rig_from_imu,
        level_from_world=level_frame(-start.gravity, np.eye(4)),
    )


def _localise_all(model: SparseModel, keyframes: Keyframes, inertial: ImuRecording | None) -> FramePoses:
    """Pose every frame. With a rolling shutter, do so again with the velocities of the first pass."""
    frame_poses = localise(model, keyframes)
    if not model.twists.any():
        return frame_poses
    twists = _frame_twists(frame_poses, inertial)
    twists[keyframes.frames] = model.twists
    return localise(model, keyframes, twists)


def _frame_twists(frame_poses: FramePoses, inertial: ImuRecording | None) -> Floats:
    """Estimate each frame's velocity (f, 6) in its own frame, in rad/s and m/s, by central differences.

    A gyro follows a tremor that the frames miss, so its readings replace the angular part, less their bias.
    """
    path, seconds = frame_poses.world_from_rig, np.diff(frame_poses.stamps) / SECOND
    known = np.isfinite(path[:-1, 0, 0] + path[1:, 0, 0]) & (seconds < SETTINGS.max_velocity_step_s)
    steps = poses.log(np.where(known[:, None, None], poses.invert(path[:-1]) @ path[1:], np.eye(4)))
    between, counts = np.pad(steps / seconds[:, None], ((1, 1), (0, 0))), np.pad(known.astype(int), 1)
    twists = (between[1:] + between[:-1]) / np.maximum(counts[1:] + counts[:-1], 1)[:, None]
    if inertial is not None and inertial.imu.rig_from_imu is not None:
        samples, window = inertial.on_rig_clock, round(SETTINGS.gyro_window_s * SECOND)
        first, stop = np.searchsorted(samples.stamps, frame_poses.stamps + np.array([[-window], [window]]))
        if (measured := stop > first).any():
            sums = np.cumsum(np.vstack([np.zeros(3), samples.gyro]), 0)
            in_imu = (sums[stop] - sums[first])[measured] / (stop - first)[measured, None]
            gyro = in_imu @ inertial.imu.rig_from_imu[:3, :3].T
            twists[measured, :3] = gyro - np.mean(gyro - twists[measured, :3], 0)
    return np.asarray(twists)
