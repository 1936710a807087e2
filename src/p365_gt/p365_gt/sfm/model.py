"""What the bundle works on: the state, and the sights of its points."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.sensors.rig import Rig
from p365_gt.sfm.features.cache import Arrays
from p365_gt.sfm.features.keyframes import Keyframes, pixels_of

# The parts of `Model.calibration`.
SPACING, MOUNTING, OFFSET, CALIBRATION_SIZE = 0, slice(1, 7), 7, 8

# A feature's centre slides with the viewpoint, and its neighbours' slide alike, so this many sights tell
# only as much as one independent one. The figure is set on simulated walks.
CORRELATED = 4.0

_USUAL_DEPTH = 3.0  # a model without a scale is made the size of a room


@dataclass(frozen=True, eq=False)
class Sights:
    """A row for each feature that shows a point, in order of keyframe.

    `rays` run along the rig's axes from the centre of the lens in `cameras`, `delays` seconds after the
    frame's stamp. `sizes` and `sigmas` are angles.
    """

    keyframes: Ints
    features: Ints
    points: Ints
    cameras: Ints
    rays: Floats
    delays: Floats
    sizes: Floats
    sigmas: Floats

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Ints | Bools | slice) -> Sights:
        return Sights(**{name: column[rows] for name, column in vars(self).items()})

    def of_keyframe(self, keyframe: int) -> Sights:
        return self[slice(*np.searchsorted(self.keyframes, [keyframe, keyframe + 1]))]

    def points_of(self, keyframe: int, features: Ints) -> Ints:
        """-1 for a feature that shows none."""
        own = self.of_keyframe(keyframe)
        points = np.full(max(own.features.max(initial=0), features.max(initial=0)) + 1, -1)
        points[own.features] = own.points
        return np.asarray(points[features])


@dataclass(frozen=True, eq=False)
class Model:
    """A keyframe without a pose is NaN. `rates` are each one's twist per second, for a rolling shutter.

    `calibration` has the share by which the lenses lie further apart than calibrated, a twist of the IMU's
    mounting, and a change of its clock offset. `inertial` is empty without an IMU; with one it has each
    keyframe's velocity, accelerometer bias and gyro bias.
    """

    rig: Rig
    sights: Sights
    world_from_rig: Floats
    points: Floats
    rates: Floats
    inertial: Floats
    calibration: Floats = field(default_factory=lambda: np.zeros(CALIBRATION_SIZE))
    world_from_board: Floats = field(default_factory=lambda: np.empty((0, 4, 4)))

    @property
    def posed(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.world_from_rig[:, 0, 0]))

    @property
    def calibrated_centres(self) -> Floats:
        return np.array([camera.rig_from_camera[:3, 3] for camera in self.rig.cameras])

    @property
    def centres(self) -> Floats:
        """Of the lenses, in the rig."""
        return np.asarray(self.calibrated_centres * (1 + self.calibration[SPACING]))

    def offsets(self) -> tuple[Floats, Floats]:
        """For each sight, its point in the rig, and the way to it from the lens when the row was exposed."""
        sights = self.sights
        rig_from_world = poses.invert(self.world_from_rig)[sights.keyframes]
        in_rig = np.einsum("nij,nj->ni", rig_from_world[:, :3, :3], self.points[sights.points])
        in_rig += rig_from_world[:, :3, 3]
        if self.rates.any():
            in_rig = rolled(in_rig, self.rates[sights.keyframes] * sights.delays[:, None])
        return in_rig, in_rig - self.centres[sights.cameras]

    def moved(self, new_from_old: Floats, scale: float = 1.0) -> Model:
        """Scaled about the origin, and then moved. For the IMU's velocities the scale must be 1."""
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
            rates=self.rates * np.repeat([1, scale], 3),
            inertial=inertial,
            calibration=calibration,
        )

    def room_sized(self) -> Model:
        depth = np.median(np.linalg.norm(self.offsets()[0], axis=1))
        return replace(self.moved(np.eye(4), _USUAL_DEPTH / depth), calibration=np.zeros(CALIBRATION_SIZE))


def rolled(in_rig: Floats, twists: Floats) -> Floats:
    """Points as the rig sees them after a small twist."""
    turned = np.cross(twists[..., :3], in_rig)
    return np.asarray(in_rig - twists[..., 3:] - turned + np.cross(twists[..., :3], turned) / 2)


def delays_of(rig: Rig, cameras: Ints, pixels: Floats) -> Floats:
    """Seconds from the frame's stamp to the exposure of these pixels' rows."""
    heights = np.array([camera.lens.known_size[1] for camera in rig.cameras])[cameras]
    readouts = np.array([camera.readout or 0.0 for camera in rig.cameras])[cameras]
    return np.asarray(np.nan_to_num((pixels[..., 1] + 0.5) / heights - 0.5) * readouts)


def model_of(keyframes: Keyframes, mapped: Arrays) -> Model:
    """From what `map_keyframes` gives.

    Where lenses with different centres were blended the image is double, so those features are left out.
    """
    tracks = mapped["tracks"][np.argsort(mapped["tracks"][:, 0], kind="stable")]
    rig, focal, parts = keyframes.panorama.rig, keyframes.panorama.lens.focal, []
    for index, rows in enumerate(
        np.split(tracks[:, 1], np.searchsorted(tracks[:, 0], range(1, len(keyframes))))
    ):
        features = keyframes[index].features
        parts.append(
            (
                features.cameras[rows],
                keyframes.rays(index)[rows],
                features.sizes[rows],
                features.blended[rows],
            )
        )
    cameras, rays, sizes, blended = map(np.concatenate, zip(*parts, strict=True))
    delays = delays_of(rig, cameras, pixels_of(rig, cameras, rays))
    sights = Sights(*tracks.T, cameras, rays, delays, sizes / focal, np.full(len(rays), 1 / focal))  # type: ignore[call-arg]
    count = len(keyframes)
    return Model(
        rig,
        sights[~blended],
        mapped["world_from_rig"],
        mapped["points"],
        np.zeros((count, 6)),
        np.empty((count, 0)),
    )
