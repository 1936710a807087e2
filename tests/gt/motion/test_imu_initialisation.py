from dataclasses import replace

import gtsam
import numpy as np
import pytest

from p365_capture.recordings.imu import read_imu
from p365_capture.simulation.motion import RIG_FROM_IMU, exact_imu, walk
from p365_core.formats.imu import write_imu
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.sensors.imu import GRAVITY, Imu, ImuNoise, ImuSamples
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig
from p365_gt.motion.imu_extrinsics import UnobservableError, find_mounting
from p365_gt.motion.imu_initialisation import initialise_inertial
from p365_gt.motion.imu_loading import ImuRecording, load_imu_recording
from p365_gt.observations.preintegration import preintegrate
from support.scenes.inertial_walks import degrees_between, felt, part, tracked, turntable, waved
from support.scenes.walks import still

WALK = walk(2)


def velocities(motion, stamps):
    early, late = (motion(stamps / 1e9 + step) @ RIG_FROM_IMU for step in (-1e-4, 1e-4))
    return (late - early)[:, :3, 3] / 2e-4


def disguised(trajectory, seed):
    """Scaled and turned at random; also the scale that undoes it, and where gravity then points."""
    random = np.random.default_rng(seed)
    turn, scale = poses.rotation_from_quaternion(random.normal(size=4)), 10 ** random.uniform(-2, 2)
    moved = poses.compose(turn, random.normal(size=3)) @ trajectory.world_from_body
    moved[:, :3, 3] /= scale
    return Trajectory(trajectory.stamps, moved), scale, -turn[:, 2]


def tilt(gravity, down):
    return np.degrees(np.arccos(min(gravity @ down / GRAVITY, 1)))


def test_flags_override_the_rig(tmp_path):
    write_imu(tmp_path / "imu.csv", samples := felt(WALK, 1.0))
    rig = replace(Rig.single(Lens("equirect")), imu=Imu(RIG_FROM_IMU, 0.5))
    inertial = load_imu_recording(tmp_path / "imu.csv", None, 2.0, rig, tmp_path)
    assert np.array_equal(inertial.on_rig_clock.stamps, samples.stamps + 2 * 10**9)
    assert np.allclose(inertial.imu.rig_from_imu, RIG_FROM_IMU)
    assert load_imu_recording(None, None, None, rig, tmp_path) is None
    with pytest.raises(InputError, match="Add --imu"):
        load_imu_recording(None, None, 2.0, rig, tmp_path)


@pytest.mark.parametrize("seed", range(4))
def test_mounting_from_a_gentle_walk_with_a_gap(seed, caplog):
    motion = walk(seed, tilt=0.7 * (seed % 2))
    trajectory = part(tracked(motion), np.r_[:90, 120:230])
    imu = find_mounting(trajectory, ImuRecording(felt(motion, offset=-12.3456), Imu())).imu
    assert imu.offset == pytest.approx(-12.3456, abs=1e-3)
    assert degrees_between(imu.rig_from_imu, RIG_FROM_IMU) < 0.5
    assert not caplog.messages


def test_given_mounting_is_kept_or_replaced_aloud(caplog):
    trajectory, samples = tracked(WALK), felt(WALK, offset=3.0)
    kept = find_mounting(trajectory, ImuRecording(samples, Imu(RIG_FROM_IMU, 3.0))).imu
    assert (kept.offset, kept.rig_from_imu is RIG_FROM_IMU, caplog.messages) == (3.0, True, [])
    mended = find_mounting(trajectory, ImuRecording(samples, Imu(poses.invert(RIG_FROM_IMU), 0.0))).imu
    assert mended.offset == pytest.approx(3.0, abs=1e-3)
    assert degrees_between(mended.rig_from_imu, RIG_FROM_IMU) < 0.5
    assert len(caplog.messages) == 2


def test_a_brief_take_is_matched_on_one_clock_and_on_no_other():
    trajectory = part(tracked(WALK), np.arange(45))
    assert abs(find_mounting(trajectory, ImuRecording(felt(WALK, 2.0), Imu())).imu.offset) < 0.005
    with pytest.raises(UnobservableError):
        find_mounting(trajectory, ImuRecording(felt(walk(7), 2.0), Imu()))


def test_motion_that_cannot_tell_the_mounting():
    with pytest.raises(UnsolvableError, match="one axis"):
        find_mounting(tracked(turntable), ImuRecording(felt(turntable), Imu()))
    given = Imu(RIG_FROM_IMU)
    assert abs(find_mounting(tracked(turntable), ImuRecording(felt(turntable), given)).imu.offset) < 1e-3
    tripod = still(np.eye(4))
    with pytest.raises(UnsolvableError, match="--imu-offset"):
        find_mounting(tracked(tripod), ImuRecording(felt(tripod), given))
    assert find_mounting(tracked(tripod), ImuRecording(felt(tripod), Imu(RIG_FROM_IMU, 0.0))).imu.offset == 0
    with pytest.raises(UnsolvableError, match="contradicts"):
        find_mounting(tracked(tripod), ImuRecording(felt(waved), Imu(RIG_FROM_IMU, 0.0)))


@pytest.mark.parametrize(("step", "bound"), [(1 / 60, 5e-6), (1.0, 1e-4)])
def test_preintegration_predicts_the_next_pose(step, bound):
    stamps = np.cumsum(np.random.default_rng(0).integers(1_000_000, 4_000_000, 1400))
    gyro, force = exact_imu(WALK, RIG_FROM_IMU, stamps / 1e9)
    bias, frames = np.array([0.1, 0.2, -0.1, 0.01, 0.02, 0.03]), (np.arange(0.1, 3.2, step) * 1e9).astype(int)
    found = preintegrate(ImuSamples(stamps, gyro + bias[3:], force + bias[:3]), frames, ImuNoise(), bias)
    truth, speeds = WALK(frames / 1e9) @ RIG_FROM_IMU, velocities(WALK, frames)
    for index, summed in enumerate(found):
        end = summed.predict(gtsam.NavState(gtsam.Pose3(truth[index]), speeds[index]), summed.biasHat())
        assert np.linalg.norm(end.position() - truth[index + 1, :3, 3]) < bound
        assert degrees_between(end.pose().matrix(), truth[index + 1]) < 1e-3
        assert np.linalg.eigvalsh(summed.preintMeasCov())[0] > 0


def test_no_preintegration_across_a_hole_or_outside():
    samples = part(felt(WALK, 4.0), np.r_[:300, 340:800])
    found = preintegrate(samples, np.arange(-1, 6) * 10**9, ImuNoise())
    assert [summed is not None for summed in found] == [False, True, False, True, False, False]


@pytest.mark.parametrize("seed", range(4))
def test_start_on_a_simulated_walk(seed):
    motion = walk(seed, tilt=0.7 * (seed % 2))
    truth = part(tracked(motion), np.r_[:90, 120:230])
    trajectory, scale, down = disguised(truth, seed)
    start = initialise_inertial(trajectory, felt(motion), RIG_FROM_IMU)
    assert abs(start.scale / scale - 1) < min(0.005, 4 * start.scale_sigma)
    assert tilt(start.gravity, down) < 0.2
    metric = initialise_inertial(truth, felt(motion), RIG_FROM_IMU, find_scale=False)
    assert metric.scale == 1
    assert np.abs(metric.velocities - velocities(motion, truth.stamps)).max() < 0.02


def test_no_scale_without_acceleration():
    tripod = still(np.eye(4))
    with pytest.raises(UnsolvableError, match="scale"):
        initialise_inertial(tracked(tripod), felt(tripod), RIG_FROM_IMU)


@pytest.mark.parametrize(
    ("name", "bias"),
    [
        ("euroc_V1_01/gt.csv", [-0.0022, 0.021, 0.0766]),
        ("euroc_V1_01/gt_original.txt", [-0.0022, 0.0209, 0.0763]),
        ("tumvi_room4/gt.csv", [0.0003, 0.0006, 0.0005]),
    ],
)
def test_start_on_real_data(data, name, bias):
    path = data / "imu-gt" / name
    trajectory, scale, down = disguised(read_trajectory(path).trajectory, len(name))
    start = initialise_inertial(trajectory, read_imu(path.with_name("imu.csv")), np.eye(4))
    print(name, start.scale / scale, tilt(start.gravity, down), np.abs(start.gyro_bias - bias).max())
    assert start.scale == pytest.approx(scale, rel=0.02)
    assert tilt(start.gravity, down) < 1
    assert start.gyro_bias == pytest.approx(bias, abs=5e-4)
