"""From COLMAP's first model to every frame's pose, in metres where anything gives them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import Imu
from p365_core.targets.board import BoardSet
from p365_gt.estimator.factors.imu import BiasWalkFactors, ImuFactors, ImuStream
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.noise import CauchyLoss, NoiseModel, median_to_mean_ratio
from p365_gt.estimator.optimiser import Solution
from p365_gt.estimator.problem import Factors, Problem
from p365_gt.mapping.bundle import BundleModel
from p365_gt.mapping.measurements import screen_control_points
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.mapping.model.observations import MapObservations
from p365_gt.motion.imu_extrinsics import find_mounting
from p365_gt.motion.imu_initialisation import initialise_inertial
from p365_gt.motion.imu_loading import ImuRecording
from p365_gt.observations.sightings import Sightings
from p365_gt.sfm.boards import (
    keyframe_sightings,
    place_boards,
    reweight_sightings,
    scale_by_boards,
    sighting_factors,
)
from p365_gt.sfm.features.keyframes import Keyframes
from p365_gt.sfm.features.matching import KeyframePair
from p365_gt.sfm.localisation import LocalisedFrames, localise
from p365_gt.sfm.loop_closure import LoopSummary, close_loops
from p365_gt.sfm.model import SparseModel, adjust
from p365_gt.sfm.settings import SETTINGS
from p365_gt.sfm.world_frame import align_to_odometry, apply_site_constraints, choose_world, level_frame


@dataclass(frozen=True, eq=False)
class Measurements:
    """All that was given besides the images' features."""

    boards: BoardSet | None
    sightings: Sightings | None  # in every frame
    site: SiteConstraints
    inertial: ImuRecording | None
    odometry: Floats | None  # `world_from_rig` (k, 4, 4) at the keyframes

    @property
    def refers_to_site(self) -> bool:
        """Whether there is a saved map, a survey or a measured distance."""
        return bool(self.site.saved_map or self.site.control_points or self.site.distances)


@dataclass(frozen=True, eq=False)
class RefinedModel:
    """The final model, in its world."""

    model: SparseModel
    frame_poses: LocalisedFrames
    problem: Problem[SparseModel]  # the final bundle, whose world may be shifted against the model's
    keyframe_twists: Floats  # (k, 6): as the model's `twists`, but also where no readout is given
    variance_factor: float  # above 1 if closing the loops cost more than the noise explains
    loops: LoopSummary
    observed: MapObservations | None  # the keyframes' sightings, to which the model's `assigned` refers
    site: BundleModel  # the distances that are used, and whether the print scale is free
    imu: Imu | None  # with its refined mounting and clock offset
    scale_from: list[str]  # any of boards, imu, odometry, map, survey and distances
    up_from: str  # imu, boards, odometry, map, survey or camera
    origin_board: int | None


def refine(
    model: SparseModel, keyframes: Keyframes, pairs: Sequence[KeyframePair], given: Measurements
) -> RefinedModel:
    """Adjust the model to its features, close its loops, add the other measurements, and choose its world."""
    model = model.pruned().room_sized().reweighted().converged(2)
    frame_poses = localise(model, keyframes)
    inertial = given.inertial and find_mounting(frame_poses.trajectory, given.inertial)
    if keyframes.timed and model.readouts.any():
        model = replace(model, twists=_frame_twists(frame_poses, inertial)[keyframes.frames]).converged(1)
    model, loops = close_loops(model, keyframes, pairs)
    variance_factor = max(loops.chi2_increase, 1.0)

    model, bundle = _start_in_metres(model, keyframes, given, inertial)
    model, bundle = bundle.converged(model, SETTINGS.metric_rounds if model.is_metric else 0)
    site_from_world = np.eye(4)
    if bundle.observed and given.refers_to_site:
        solution = Solution.at_start(bundle.problem(model))
        model, site, site_from_world = apply_site_constraints(
            solution, bundle.observed.boards, given.site, variance_factor
        )
        del solution  # its linear system is as large as the next one
        model, bundle = replace(bundle, site=site).converged(model, 1)
        model = bundle.screened(model)

    scale_from, origin = bundle.scale_sources(model), None
    if model.is_anchored:
        up_from = "survey" if model.control_points else "map"
    elif given.odometry is not None and not model.is_metric:
        model, scale_from, up_from = align_to_odometry(model, given.odometry), ["odometry"], "odometry"
    else:
        model, up_from, origin = choose_world(model, by_gravity=inertial is not None)

    problem, model = bundle.problem(model), model.transformed(site_from_world)
    frame_poses, twists = _localise_all(model, keyframes, inertial), model.twists
    if keyframes.timed and not twists.any():
        twists = _frame_twists(frame_poses, inertial)[keyframes.frames]
    return RefinedModel(
        model=model,
        frame_poses=frame_poses,
        problem=problem,
        keyframe_twists=twists,
        variance_factor=variance_factor,
        loops=loops,
        observed=bundle.observed,
        site=bundle.site,
        imu=bundle.imu.refined(model) if bundle.imu else None,
        scale_from=scale_from,
        up_from=up_from,
        origin_board=origin,
    )


@dataclass(frozen=True, eq=False)
class _JointBundle:
    """The measurements that join the features in one problem."""

    observed: MapObservations | None
    imu: _KeyframeImu | None
    site: BundleModel = field(default_factory=BundleModel)

    def problem(self, model: SparseModel) -> Problem[SparseModel]:
        factors: list[Factors] = []
        free: dict[str, Bools | bool] = {}
        if self.observed:
            free, factors = self.site.free_and_factors(model)
            free["world_from_board"] = ~model.held  # the gauge is on the keyframes, and holds no board
            factors.append(sighting_factors(self.observed, model))
        if self.imu:
            factors += self.imu.factors(model)
            free |= {"linear_velocity": model.is_posed, "imu_biases": model.is_posed}
            free |= {"level_from_world": True, "rig_from_imu": True, "imu_clock": np.array([[True, False]])}
        return model.problem(factors, free)

    def converged(self, model: SparseModel, rounds: int) -> tuple[SparseModel, _JointBundle]:
        """Adjust, estimating every sensor's noise again and dropping outliers between adjustments."""
        bundle = self
        for _ in range(rounds):
            model = adjust(bundle.problem(model)).state.reweighted()
            model = reweight_sightings(self.observed, model) if self.observed else model
            bundle = replace(bundle, imu=bundle.imu and bundle.imu.reweighted(model))
        return adjust(bundle.problem(model)).state, bundle

    def screened(self, model: SparseModel) -> SparseModel:
        """Alternate testing the control points and adjustment, until all that are left pass."""
        for _ in range(SETTINGS.max_screenings):
            if (control := model.control_points) is None:
                break
            if not control.fix_a_frame(rows := model.locate(control)[0]):
                raise control.unanchored_error()
            if (
                screened := screen_control_points(Solution.at_start(self.problem(model)), control, rows)
            ) is None:
                break
            model = adjust(self.problem(replace(model, control_points=screened))).state
        return model

    def scale_sources(self, model: SparseModel) -> list[str]:
        sources = {
            "boards": len(model.used),
            "imu": self.imu,
            "map": model.held.any(),
            "survey": model.control_points,
            "distances": self.site.frees_scale and self.site.distances,
        }
        return [name for name, used in sources.items() if used]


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
    model: SparseModel, keyframes: Keyframes, given: Measurements, inertial: ImuRecording | None
) -> tuple[SparseModel, _JointBundle]:
    """Scale the model by the boards or else the IMU, and give their variables a first value.

    `inertial` is the given IMU, with its mounting and clock offset found if they were unknown.
    """
    observed, scale, imu, site = None, None, None, given.site
    model = replace(model, print_scale=site.saved_map.print_scale if site.saved_map else 1.0)
    if given.boards is not None and given.sightings is not None:
        observed = keyframe_sightings(given.sightings, given.boards, keyframes, model)
        scale = scale_by_boards(observed.sightings, model)
    if given.inertial is not None and inertial is not None:
        model = _start_imu(
            model, keyframes, inertial, scale, check_scale=not (site.distances or site.control_points)
        )
        mounting_given = given.inertial.imu.rig_from_imu is not None
        imu = _KeyframeImu(inertial, keyframes.stamps[keyframes.frames], mounting_given)
    elif scale is not None:
        model = model.transformed(np.eye(4), scale)
    if observed is None:
        return model, _JointBundle(None, imu)
    if len(observed.sightings) and (scale or imu):
        return place_boards(observed.sightings, model), _JointBundle(observed, imu)
    advice = "Walk slowly past them, and check the dictionary, ids and layout in the boards file."
    if given.refers_to_site:
        raise UnsolvableError(
            f"No board is seen from two keyframes, so nothing ties the walk to the site. {advice}"
        )
    warn("boards_not_used", f"No board is seen from two keyframes, so the boards are not used. {advice}")
    return model, _JointBundle(None, imu)


def _start_imu(
    model: SparseModel,
    keyframes: Keyframes,
    inertial: ImuRecording,
    board_scale: float | None,
    check_scale: bool,
) -> SparseModel:
    """Scale the model, and set gravity, velocities and biases, by closed-form visual-inertial alignment.

    `check_scale` compares the IMU's scale with the boards', which is moot if the print scale is to be solved.
    """
    rig_from_imu, path = inertial.imu.rig_from_imu, _localise_all(model, keyframes, inertial).trajectory
    assert rig_from_imu is not None
    start = initialise_inertial(path, inertial.on_rig_clock, rig_from_imu)
    tolerance = SETTINGS.max_scale_difference + SETTINGS.scale_difference_sigmas * start.scale_sigma
    if check_scale and board_scale and abs(difference := start.scale / board_scale - 1) > tolerance:
        amount = f"{100 * abs(difference):.1f} % {'longer' if difference > 0 else 'shorter'}"
        warn(
            "imu_scale_differs",
            f"By the IMU the walk is {amount} than by the boards, which count for more. "
            "Measure a printed marker, and correct the boards file.",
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


def _localise_all(model: SparseModel, keyframes: Keyframes, inertial: ImuRecording | None) -> LocalisedFrames:
    """Pose every frame. With a rolling shutter, do so again with the velocities of the first pass."""
    frame_poses = localise(model, keyframes)
    if not model.twists.any():
        return frame_poses
    twists = _frame_twists(frame_poses, inertial)
    twists[keyframes.frames] = model.twists
    return localise(model, keyframes, twists)


def _frame_twists(frame_poses: LocalisedFrames, inertial: ImuRecording | None) -> Floats:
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
