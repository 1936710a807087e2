"""Every factor family's Jacobians against finite differences. A new family needs an entry in `FAMILIES`."""

import importlib
import pkgutil
from contextlib import suppress
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from p365_calib.mocap.session import PairedSightings
from p365_calib.mocap.solve import MocapPath
from p365_calib.rig.bundle import CubicPath
from p365_capture.simulation.motion import ImuErrors, simulate_imu
from p365_core import Camera, Lens, Rig
from p365_core.geometry import poses
from p365_core.sensors.imu import Imu
from p365_gt.estimator.factors.boards import BoardFactors, RollingShutter, Sheets
from p365_gt.estimator.factors.imu import BiasWalkFactors, ImuFactors, ImuStream
from p365_gt.estimator.factors.motion_prior import MotionPriorFactors, Timeline
from p365_gt.estimator.factors.points import ImagePointFactors, PointFactors
from p365_gt.estimator.factors.priors import PriorFactors, RelativePoseFactors
from p365_gt.estimator.factors.survey import ControlPointFactors, CoplanarityFactors, DistanceFactors
from p365_gt.estimator.problem import ColumnLayout, Factors, retracted
from p365_gt.estimator.state import BLOCKS, State, padded
from p365_gt.frontend.reading import sequence_from_detections
from support.scenes.sites import GRIDS, PINHOLE, floor_site

FISHEYE = Lens("kannala_brandt", (420, 421, 640, 400, -0.02, 0.004), (1280, 800))
STEREO = Rig((PINHOLE.cameras[0], Camera("cam1", FISHEYE, poses.exp([0.02, -0.2, 0.01, 0.12, 0.0, 0.01]))))


@cache
def scene():
    """A simulated walk, and a state near its truth in which every block has a value."""
    site, random = floor_site(GRIDS, 3, seed=2, seconds=1, fps=8, rig=STEREO), np.random.default_rng(0)
    sequence = sequence_from_detections(site.detect(0.3), site.rig, site.boards)
    stamps, count = sequence.stamps, len(sequence.stamps)
    world_from_level = poses.exp([0.2, -0.3, 0.1, 0, 0, 0])
    world_from_rig, later = (world_from_level @ site.motion(site.times + delay) for delay in (0, 1e-6))
    timeline = Timeline(stamps, np.ones(count - 1, bool))
    imu = Imu(poses.exp([0.3, -0.2, 1.0, 0.05, -0.1, 0.02]), 0.0)
    state = State(
        world_from_rig=world_from_rig,
        angular_velocity=poses.vector_from_rotation(poses.invert(world_from_rig) @ later) / 1e-6,
        linear_velocity=(later - world_from_rig)[:, :3, 3] / 1e-6,
        image_shifts=np.zeros((count, 2)),
        imu_biases=random.normal(0, 0.001, (count, 6)),
        world_from_board=world_from_level
        @ [placement.world_from_board for placement in site.scene.placements],
        world_from_plane=poses.exp(random.normal(0, 0.1, (1, 6))),
        print_scale=1.002,
        points=random.normal(0, 3, (20, 3)),
        lenses=sequence.lenses,
        rig_from_camera=sequence.rig_from_camera,
        readouts=np.array([0.003, -0.002]),
        marker_growths=np.array([0.1, -0.2]),
        print_aspects=np.array([[0.001, -0.002]]),
        board_ripples=normal(3, 18, sigma=1e-4),
        board_warps=normal(3, 3, sigma=3e-4),
        clocks=random.normal(0, 1e-3, (2, 2)),
        rig_from_imu=imu.rig_from_imu,
        imu_clock=np.array([0.0011, 1e-5]),
        level_from_world=poses.invert(world_from_level),
    )
    samples = simulate_imu(site.motion, imu, (-1, 2), rate=1000, errors=ImuErrors(0, 0, 0, 0))
    stream = ImuStream(samples, imu.noise, int(stamps[2]))
    sightings = sequence.sightings
    boards = BoardFactors(
        sightings, np.arange(len(sightings)), sightings.frames, sightings.boards, np.full(len(sightings), 0.3)
    )
    return SimpleNamespace(
        state=state, boards=boards, timeline=timeline, stream=stream, stamps=stamps, frames=np.arange(count)
    )


def normal(*shape, sigma=1.0):
    return np.random.default_rng(shape).normal(0, sigma, shape)


def points(twists):
    rays = normal(40, 3)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    rows = np.arange(40)
    return PointFactors(rows // 5, rows % 2, rows % 20, rays, np.full(40, 0.01), twists)


def image_points():
    bearings, pixels = points(None), normal(40, 2, sigma=100) + 400
    columns = bearings.frames, bearings.cameras, bearings.points
    return ImagePointFactors(*columns, pixels, bearings.sigmas, normal(40, 6, sigma=0.01))


def prior(block):
    def make(s):
        manifold, value = BLOCKS[block].manifold, getattr(s.state, block)
        mean = manifold.retract(value, normal(*manifold.shape(value), sigma=1e-3))
        return PriorFactors.around(block, mean, 0.1)

    return make


# The accelerations of a timeline are not differentiated, so this one has none.
def without_acceleration(timeline):
    return replace(timeline, continuous=~timeline.continuous)


def between_frames(s):
    """Each frame's sightings a little after it, on the second clock; the first frame's at that frame."""
    later = s.frames[1:]
    knots = (later - 1).clip(0, len(s.frames) - 4)[:, None] + np.arange(4)
    times = (s.stamps[knots] - s.stamps[later, None]) / 1e9 - 0.01
    path = CubicPath(knots, times, np.ones_like(later), later / 8 - 0.5)
    return replace(s.boards, path=CubicPath.at_frames(s.frames[:1]).followed_by(path))


def along_mocap(s):
    boards, count = s.boards, len(s.boards.frames)
    rig_from_world = poses.invert(s.state.world_from_rig[boards.frames])
    pairs = PairedSightings(boards.sightings, rig_from_world, normal(count, 6), boards.frames / 8)
    return replace(boards, frames=np.arange(count), path=MocapPath(pairs))


ALONG_ROWS_AND_COLUMNS = np.array([False, True])
FAMILIES = {
    "boards": lambda s: s.boards,
    "boards, rolling shutter": lambda s: replace(
        s.boards, shutter=RollingShutter(without_acceleration(s.timeline), ALONG_ROWS_AND_COLUMNS)
    ),
    "boards, held motion": lambda s: replace(
        s.boards, shutter=RollingShutter(s.timeline.rig_rates(s.state), ALONG_ROWS_AND_COLUMNS)
    ),
    "boards, bent sheets": lambda s: replace(
        s.boards, sheets=Sheets(np.full((3, 2), 0.2), np.arange(3), np.zeros(3, int))
    ),
    "boards, between frames": between_frames,
    "boards, along mocap poses": along_mocap,
    "points": lambda s: points(None),
    "points, rolling shutter": lambda s: points(normal(40, 6, sigma=0.01)),
    "points, from pixels": lambda s: image_points(),
    "imu": lambda s: ImuFactors.where_covered(s.stream, s.state, s.frames, s.stamps),
    "bias walk": lambda s: BiasWalkFactors(s.stream.noise, s.frames, s.stamps),
    "motion prior": lambda s: MotionPriorFactors.bounded_by(
        s.timeline, s.frames[:-1], s.state.world_from_rig
    ),
    "distances": lambda s: DistanceFactors(
        np.array([[0, 2], [1, 1]]), normal(2, 2, 3, sigma=0.1), np.array([1.0, 0.2]), np.array([0.002, 0.001])
    ),
    "coplanarity": lambda s: CoplanarityFactors(np.arange(3), np.zeros(3, int), normal(3, 4, 3), 0.001),
    "control points": lambda s: ControlPointFactors(
        np.arange(3), normal(3, 3), normal(3, 3)[::-1], np.ones(3)
    ),
    "relative poses": lambda s: RelativePoseFactors(
        np.array([[0, 5], [2, 3]]),
        poses.invert(s.state.world_from_rig[[0, 2]])
        @ s.state.world_from_rig[[5, 3]]
        @ poses.exp(normal(2, 6, sigma=0.02)),
        np.repeat([0.001, 0.002], 3),
    ),
    **{f"prior on {block}": prior(block) for block in BLOCKS},
}
# The Jacobians by the IMU's clock come from its mean readings, and hold where the residuals are small.
# GTSAM's by the biases are first order in its substeps.
TOLERANCES = {("imu", "imu_biases"): 0.01, ("imu", "imu_clock"): 0.05}


def step_sizes(state, block):
    if block == "lenses":
        return padded([lens.parameter_steps for lens in state.lenses])
    return np.full(BLOCKS[block].manifold.shape(getattr(state, block)), 1e-5 if "clock" in block else 1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_jacobians_give_the_derivative_of_each_factors_cost(name):
    """Over every block, so that a missing Jacobian fails too."""
    state, family = scene().state, FAMILIES[name](scene())
    batch, random = family.linearise(state, BLOCKS)[:], np.random.default_rng(1)
    depends_on = set()

    def costs(step):
        return family.linearise(retracted(state, step), {"readouts"}).squares(family.noise.starts).sum(1)

    for block, mask in ColumnLayout(state, dict.fromkeys(BLOCKS, True)).masks.items():
        analytic, numeric = [], []
        for column in np.eye(mask.shape[1]):
            step = column * mask * step_sizes(state, block) * random.uniform(0.5, 1.5, (len(mask), 1))
            change = batch.residuals_after({block: step}) - batch.residuals
            analytic.append(2 * (batch.residuals * change).sum(1))
            numeric.append((costs({block: step}) - costs({block: -step})) / 2)
        errors, sizes = (
            np.linalg.norm(np.subtract(analytic, numeric), axis=1),
            np.linalg.norm(numeric, axis=1),
        )
        tolerance = TOLERANCES.get((name, block), 2e-3)
        assert (errors <= tolerance * (sizes + 0.1 * sizes.max())).all(), (block, errors / sizes.clip(1e-300))
        depends_on |= {block} if sizes.any() else set()
    assert depends_on


def test_every_factor_family_is_checked():
    for package in map(importlib.import_module, ("p365_gt", "p365_calib")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            with suppress(ModuleNotFoundError):  # of ROS or PyTorch
                importlib.import_module(module.name)
    families = {family for family in Factors.__subclasses__() if family.__module__.startswith("p365_")}
    assert families == {type(make(scene())) for make in FAMILIES.values()}
