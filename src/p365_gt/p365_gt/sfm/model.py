"""The sparse model: keyframe poses, points and their observations, as a problem for the estimator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.rig import Rig
from p365_gt.estimator.factors.points import PointFactors
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.noise import CauchyLoss, NoiseModel
from p365_gt.estimator.optimiser import Solution, StoppingRule, solve
from p365_gt.estimator.problem import Factors, Problem
from p365_gt.estimator.state import scaled
from p365_gt.mapping.model.estimate import MapEstimate
from p365_gt.observations.indexing import connected_labels
from p365_gt.sfm.features.cache import Arrays
from p365_gt.sfm.features.keyframes import Keyframes
from p365_gt.sfm.features.panorama import normalised, project_rays
from p365_gt.sfm.settings import SETTINGS

RAYLEIGH_MEDIAN = 1.1774  # the median length of a 2D Gaussian error, in sigmas
NO_MAP = (
    "The images do not give a map. Walk at least a few metres through a lit, textured place, "
    "and check the calibration."
)
_UNDETERMINED = "The features seen do not determine a map. Walk more slowly, through a better lit place."


@dataclass(frozen=True, eq=False)
class FeatureObservations:
    """A row for each feature that shows a point, in order of keyframe."""

    keyframes: Ints
    features: Ints  # the row among that keyframe's features
    points: Ints
    cameras: Ints
    rays: Floats  # (n, 3): unit vectors along the rig's axes, from the camera's centre
    delays: Floats  # seconds from the frame's stamp to the exposure of the feature's row
    sizes: Floats  # the detection scale, in radians
    sigmas: Floats  # the noise per axis, in radians

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Ints | Bools | slice) -> FeatureObservations:
        return FeatureObservations(**{name: column[rows] for name, column in vars(self).items()})

    def of_keyframe(self, keyframe: int) -> FeatureObservations:
        """Return one keyframe's rows."""
        return self[slice(*np.searchsorted(self.keyframes, [keyframe, keyframe + 1]))]

    def points_of(self, keyframe: int, features: Ints) -> Ints:
        """Return the point that each of a keyframe's features shows, or -1."""
        own = self.of_keyframe(keyframe)
        points = np.full(max(own.features.max(initial=0), features.max(initial=0)) + 1, -1)
        points[own.features] = own.points
        return np.asarray(points[features])


@dataclass(eq=False, kw_only=True)
class SparseModel(MapEstimate):
    """A map estimate whose frames are the keyframes, with natural points and their observations.

    `rig` is as calibrated. In `rig_from_camera` the distances from the first camera to the others are free,
    so that an error in such a short baseline cannot set the scale.
    """

    rig: Rig
    observations: FeatureObservations
    twists: Floats  # (k, 6): the rig's velocity in its own frame, held, for a rolling shutter

    @classmethod
    def from_tracks(cls, keyframes: Keyframes, mapped: Arrays) -> SparseModel:
        """Build the model from the result of `colmap.map_keyframes`.

        Where lenses with different centres were blended the image is double, so those features are left out.
        """
        rig, focal, count = keyframes.panorama.rig, keyframes.panorama.lens.focal, len(keyframes)
        owners, rows, points = mapped["tracks"][np.argsort(mapped["tracks"][:, 0], kind="stable")].T
        parts = []
        for index, own in enumerate(np.split(rows, np.searchsorted(owners, range(1, count)))):
            features, rays = keyframes[index].features, keyframes.rays(index)
            parts.append((features.cameras[own], rays[own], features.sizes[own], features.blended[own]))
        cameras, rays, sizes, blended = map(np.concatenate, zip(*parts, strict=True))
        delays = row_delays(rig, cameras, project_rays(rig, cameras, rays))
        sigmas = np.full(len(rays), 1 / focal)
        observations = FeatureObservations(owners, rows, points, cameras, rays, delays, sizes / focal, sigmas)
        return cls(
            rig=rig,
            observations=observations[~blended],
            world_from_rig=mapped["world_from_rig"],
            twists=np.zeros((count, 6)),
            points=mapped["points"],
            lenses=[camera.lens for camera in rig.cameras],
            rig_from_camera=_calibrated_extrinsics(rig),
            readouts=np.array([camera.readout or 0.0 for camera in rig.cameras]),
            instances=[],
            assigned=np.empty(0, int),
        )

    @property
    def is_posed(self) -> Bools:
        """Whether each keyframe has a pose."""
        return np.asarray(np.isfinite(self.world_from_rig[:, 0, 0]))

    @property
    def posed(self) -> Ints:
        """The keyframes that have a pose."""
        return np.flatnonzero(self.is_posed)

    @property
    def centres(self) -> Floats:
        """The cameras' centres (c, 3) in the rig's frame."""
        return self.rig_from_camera[:, :3, 3]

    @property
    def is_metric(self) -> bool:
        """Whether boards or an IMU give the scale."""
        return bool(len(self.used) or len(self.imu_biases))

    @property
    def is_anchored(self) -> bool:
        """Whether a survey or a saved map fixes the world frame."""
        return self.control_points is not None or bool(self.held.any())

    def point_factors(self) -> PointFactors:
        """Return the observations as factors, each with its share of an independent observation's weight."""
        rows, variance = self.observations, SETTINGS.correlation_factor
        rays = np.einsum("ni,nij->nj", rows.rays, self.rig_from_camera[rows.cameras, :3, :3])
        twists = self.twists[rows.keyframes] * rows.delays[:, None] if self.twists.any() else None
        noise = NoiseModel.robust(CauchyLoss(SETTINGS.feature_loss_sigmas**2 / variance), variance)
        return PointFactors(rows.keyframes, rows.cameras, rows.points, rays, rows.sigmas, twists, noise)

    def problem(
        self,
        factors: Sequence[Factors] = (),
        free: Mapping[str, Bools | bool] | None = None,
    ) -> Problem[SparseModel]:
        """Return the bundle adjustment of keyframes and points, with further factors and free blocks.

        Where nothing else fixes the gauge, the first keyframe is held, and for the scale one coordinate of
        the keyframe furthest from it.
        """
        free_poses, first = np.repeat(self.is_posed[:, None], 6, 1), self.posed[0]
        free_poses[first] = self.is_anchored
        if not self.is_metric:
            first_in_rig = (poses.invert(self.world_from_rig) @ self.world_from_rig[first])[:, :3, 3]
            furthest, axis = np.divmod(np.nanargmax(np.abs(first_in_rig)), 3)
            free_poses[furthest, 3 + axis] = False
        free = {**(free or {}), "world_from_rig": free_poses, "points": True}
        factors = [self.point_factors(), *factors]
        prior = _baseline_prior(
            self.rig, SETTINGS.baseline_sigma if self.is_metric else SETTINGS.free_baseline_sigma
        )
        if len(prior.rows):
            free["rig_from_camera"] = np.outer(
                np.isin(range(len(self.lenses)), prior.rows), np.arange(6) >= 3
            )
            factors.append(prior)
        return Problem(self, free, factors, _UNDETERMINED)

    def converged(self, rounds: int) -> SparseModel:
        """Adjust to the features alone, estimating their noise again between adjustments."""
        model = self
        for _ in range(rounds):
            model = adjust(model.problem()).state.reweighted()
        return adjust(model.problem()).state

    def transformed(self, new_from_old: Floats, scale: float = 1.0) -> SparseModel:
        """Scale the model about the origin, with the rig's baselines, and then move it."""
        if control := self.control_points:
            control = replace(control, positions=poses.transform(new_from_old, control.positions))
        return replace(
            self,
            world_from_rig=new_from_old @ scaled(self.world_from_rig, scale),
            rig_from_camera=scaled(self.rig_from_camera, scale),
            world_from_board=new_from_old @ scaled(self.world_from_board, scale),
            points=poses.transform(new_from_old, scale * self.points),
            control_points=control,
            twists=self.twists * np.repeat([1, scale], 3),
            linear_velocity=scale * self.linear_velocity @ new_from_old[:3, :3].T,
            level_from_world=self.level_from_world @ poses.compose(new_from_old[:3, :3].T),
        )

    def reprinted(self, scale: float) -> SparseModel:
        """Return the model that the same images give if the boards are `scale` times as large."""
        return replace(self.transformed(np.eye(4), scale), print_scale=scale * self.print_scale)

    def room_sized(self) -> SparseModel:
        """Scale the model to a room's usual depth, so that thresholds in metres roughly apply."""
        depth = np.median(np.linalg.norm(self.point_factors().locate(self)[0], axis=1))
        model = self.transformed(np.eye(4), SETTINGS.median_depth / depth)
        return replace(model, rig_from_camera=_calibrated_extrinsics(self.rig))

    def reprojection_errors(self) -> Floats:
        """Return each observation's reprojection error (n,), in the pixels of the camera's own image."""
        factors = self.point_factors()
        in_camera, errors = factors.locate(self)[1], np.zeros(len(self.observations))
        for camera, lens in enumerate(self.lenses):
            rows = factors.cameras == camera
            residuals = lens.project(in_camera[rows]) - lens.project(factors.rays[rows])
            if lens.model == "equirect":  # the left and right edges meet
                width = lens.known_size[0]
                residuals[:, 0] -= width * np.round(residuals[:, 0] / width)
            errors[rows] = np.nan_to_num(np.linalg.norm(residuals, axis=1))
        return errors

    def reweighted(self) -> SparseModel:
        """Estimate the noise from the median residual in each class of feature size, and drop outliers."""
        observations = self.observations
        freedoms = 2 * np.bincount(observations.points)[observations.points]
        errors = observations.sigmas * np.linalg.norm(
            self.point_factors().linearise(self, ()).residuals, axis=1
        )
        errors *= np.sqrt(freedoms / np.maximum(freedoms - 3, 1))  # its point absorbs three
        max_classes = SETTINGS.size_classes if np.ptp(observations.sizes) else 1
        classes = np.clip(len(observations) // SETTINGS.min_class_observations, 1, max_classes)
        sigmas = np.empty(len(observations))
        for rows in np.array_split(np.argsort(observations.sizes), classes):
            sigmas[rows] = max(np.median(errors[rows]) / RAYLEIGH_MEDIAN, 1e-6)
        inliers = errors < SETTINGS.feature_outlier_sigmas * sigmas
        return replace(self, observations=replace(observations, sigmas=sigmas)[inliers]).pruned()

    def pruned(self) -> SparseModel:
        """Drop points without parallax, keyframes with few points, and all but the largest component."""
        observations, count, before = self.observations, len(self.world_from_rig), -1
        while len(observations) != before:
            before, points = len(observations), observations.points
            rotations = self.world_from_rig[observations.keyframes, :3, :3]
            rays = np.einsum("nij,nj->in", rotations, observations.rays)
            means = (
                np.array([np.bincount(points, axis)[points] for axis in rays]) / np.bincount(points)[points]
            )
            observations = observations[1 - np.square(means).sum(0) > SETTINGS.min_triangulation_rad**2]
            counts = np.bincount(observations.keyframes, minlength=1)[observations.keyframes]
            observations = observations[counts >= SETTINGS.min_keyframe_observations]
            if not len(observations):
                raise UnsolvableError(NO_MAP)
        labels = connected_labels(
            count + len(self.points), observations.keyframes, count + observations.points
        )
        components = labels[observations.keyframes]
        observations = observations[components == np.bincount(components).argmax()]
        kept, renumbered = np.unique(observations.points, return_inverse=True)
        posed = np.bincount(observations.keyframes, minlength=count) > 0
        return replace(
            self,
            observations=replace(observations, points=renumbered),
            points=self.points[kept],
            world_from_rig=np.where(posed[:, None, None], self.world_from_rig, np.nan),
        )


def adjust(problem: Problem[SparseModel]) -> Solution[SparseModel]:
    """Solve a model's problem, to a tolerance that grows with the number of observations."""
    tolerance = SETTINGS.tolerance_per_observation * len(problem.state.observations)
    return solve(problem, StoppingRule(tolerance, max_iterations=SETTINGS.max_iterations))


def _calibrated_extrinsics(rig: Rig) -> Floats:
    return np.array([camera.rig_from_camera for camera in rig.cameras])


def _baseline_prior(rig: Rig, relative_sigma: float) -> PriorFactors:
    """Return a prior that lets each camera slide only along its line to the first, the rig's origin."""
    rig_from_camera = _calibrated_extrinsics(rig)
    baselines = poses.invert(rig_from_camera)[:, :3, 3]  # in each camera's own frame
    lengths = np.linalg.norm(baselines, axis=1)
    rows = np.flatnonzero(lengths > SETTINGS.off_baseline_sigma_m)
    along = np.einsum("ni,nj->nij", *[normalised(baselines[rows])] * 2)
    sqrt_information = along / (relative_sigma * lengths[rows, None, None])
    sqrt_information += (np.eye(3) - along) / SETTINGS.off_baseline_sigma_m
    return PriorFactors("rig_from_camera", rig_from_camera, rows, sqrt_information @ np.eye(3, 6, 3))


def row_delays(rig: Rig, cameras: Ints, pixels: Floats) -> Floats:
    """Return the seconds from a frame's stamp to the exposure of pixels (..., n, 2) in cameras (n,)."""
    readouts = np.array([camera.readout or 0.0 for camera in rig.cameras])[cameras]
    return np.asarray(row_shares(rig, cameras, pixels) * readouts)


def row_shares(rig: Rig, cameras: Ints, pixels: Floats) -> Floats:
    """Return the same as shares of the readout, from -0.5 to 0.5."""
    heights = np.array([camera.lens.known_size[1] for camera in rig.cameras])[cameras]
    return np.asarray(np.nan_to_num((pixels[..., 1] + 0.5) / heights - 0.5))
