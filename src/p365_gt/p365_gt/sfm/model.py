"""The sparse model: keyframe poses, points and their observations, with noise estimation and pruning."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.rig import Rig
from p365_gt.observations.indexing import connected_labels
from p365_gt.sfm.features.cache import Arrays
from p365_gt.sfm.features.keyframes import Keyframes
from p365_gt.sfm.features.panorama import normalised, project_rays
from p365_gt.sfm.settings import SETTINGS

# The parts of `SparseModel.calibration`.
SPACING, MOUNTING, OFFSET, CALIBRATION_SIZE = 0, slice(1, 7), 7, 8

RAYLEIGH_MEDIAN = 1.1774  # the median length of a 2D Gaussian error, in sigmas
NO_MAP = (
    "The images do not give a map. Walk at least a few metres through a lit, textured place, "
    "and check the calibration."
)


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


@dataclass(frozen=True, eq=False)
class SparseModel:
    """A keyframe without a pose is NaN. `twists` are each one's twist per second, for a rolling shutter.

    `calibration` has the share by which the lenses lie further apart than calibrated, a twist of the IMU's
    mounting, and a change of its clock offset. `inertial` is empty without an IMU; with one it has each
    keyframe's velocity, accelerometer bias and gyro bias.
    """

    rig: Rig
    observations: FeatureObservations
    world_from_rig: Floats
    points: Floats
    twists: Floats
    inertial: Floats
    calibration: Floats = field(default_factory=lambda: np.zeros(CALIBRATION_SIZE))
    world_from_board: Floats = field(default_factory=lambda: np.empty((0, 4, 4)))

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
            rig,
            observations[~blended],
            mapped["world_from_rig"],
            mapped["points"],
            np.zeros((count, 6)),
            np.empty((count, 0)),
        )

    @property
    def posed(self) -> Ints:
        """The keyframes that have a pose."""
        return np.flatnonzero(np.isfinite(self.world_from_rig[:, 0, 0]))

    @property
    def calibrated_centres(self) -> Floats:
        return np.array([camera.rig_from_camera[:3, 3] for camera in self.rig.cameras])

    @property
    def centres(self) -> Floats:
        """The cameras' centres (c, 3) in the rig's frame."""
        return np.asarray(self.calibrated_centres * (1 + self.calibration[SPACING]))

    def offsets(self) -> tuple[Floats, Floats]:
        """For each sight, its point in the rig, and the way to it from the lens when the row was exposed."""
        observations = self.observations
        rig_from_world = poses.invert(self.world_from_rig)[observations.keyframes]
        in_rig = np.einsum("nij,nj->ni", rig_from_world[:, :3, :3], self.points[observations.points])
        in_rig += rig_from_world[:, :3, 3]
        if self.twists.any():
            in_rig = after_twist(in_rig, self.twists[observations.keyframes] * observations.delays[:, None])
        return in_rig, in_rig - self.centres[observations.cameras]

    def angular_errors(self) -> Floats:
        """Return the angle (n,) between each observed ray and its point, in radians."""
        return np.asarray(np.linalg.norm(normalised(self.offsets()[1]) - self.observations.rays, axis=1))

    def reprojection_errors(self) -> Floats:
        """Return each observation's reprojection error (n,), in the pixels of the camera's own image."""
        cameras, lens = self.observations.cameras, self.rig.cameras[0].lens
        predicted = project_rays(self.rig, cameras, self.offsets()[1])
        residuals = predicted - project_rays(self.rig, cameras, self.observations.rays)
        if lens.model == "equirect":  # the left and right edges meet
            width = lens.known_size[0]
            residuals[:, 0] -= width * np.round(residuals[:, 0] / width)
        return np.asarray(np.nan_to_num(np.linalg.norm(residuals, axis=1)))

    def transformed(self, new_from_old: Floats, scale: float = 1.0) -> SparseModel:
        """Scale the model about the origin, and then move it. With IMU states the scale must be 1."""
        world_from_rig, world_from_board = (
            new_from_old @ poses.compose(each[:, :3, :3], scale * each[:, :3, 3])
            for each in (self.world_from_rig, self.world_from_board)
        )
        inertial, calibration = self.inertial.copy(), self.calibration.copy()
        if inertial.size:
            inertial[:, :3] = inertial[:, :3] @ new_from_old[:3, :3].T
        calibration[SPACING] = scale * (1 + calibration[SPACING]) - 1
        return replace(
            self,
            world_from_rig=world_from_rig,
            world_from_board=world_from_board,
            points=poses.transform(new_from_old, scale * self.points),
            twists=self.twists * np.repeat([1, scale], 3),
            inertial=inertial,
            calibration=calibration,
        )

    def room_sized(self) -> SparseModel:
        """Scale the model to a room's usual depth, so that thresholds in metres roughly apply."""
        depth = np.median(np.linalg.norm(self.offsets()[0], axis=1))
        scaled = self.transformed(np.eye(4), SETTINGS.median_depth / depth)
        return replace(scaled, calibration=np.zeros(CALIBRATION_SIZE))

    def reweighted(self) -> SparseModel:
        """Estimate the noise from the median residual in each class of feature size, and drop outliers."""
        observations = self.observations
        freedoms = 2 * np.bincount(observations.points)[observations.points]
        errors = self.angular_errors() * np.sqrt(freedoms / np.maximum(freedoms - 3, 1))  # a point takes 3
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


def after_twist(in_rig: Floats, twists: Floats) -> Floats:
    """Return points (..., 3) in the rig's frame after it has moved by small twists (..., 6)."""
    rotated = np.cross(twists[..., :3], in_rig)
    return np.asarray(in_rig - twists[..., 3:] - rotated + np.cross(twists[..., :3], rotated) / 2)


def row_delays(rig: Rig, cameras: Ints, pixels: Floats) -> Floats:
    """Return the seconds from a frame's stamp to the exposure of pixels (..., n, 2) in cameras (n,)."""
    heights = np.array([camera.lens.known_size[1] for camera in rig.cameras])[cameras]
    readouts = np.array([camera.readout or 0.0 for camera in rig.cameras])[cameras]
    return np.asarray(np.nan_to_num((pixels[..., 1] + 0.5) / heights - 0.5) * readouts)
