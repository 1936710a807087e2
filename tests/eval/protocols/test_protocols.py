"""Each protocol against its own tool's numbers, and against cases worked out on paper."""

import json
import shutil

import h5py
import numpy as np
import pytest

from p365_core import InputError, Trajectory
from p365_eval import evaluate
from support.scenes.walks import along, changed, noisy, part, pose, saved, walk, walk_at, with_poses

PATH = walk()


def scored(reference, estimate, protocol, **more):
    return evaluate(reference, estimate, protocol=protocol, **more).summary


@pytest.mark.parametrize("case", ["near_unimodal", "far_bimodal", "missing_scaled", "relative_transform"])
def test_the_flow_auc_cases(data, case):
    folder = data / "flow-auc" / case
    expected = json.loads((folder / "expected.json").read_text())
    ours, theirs = scored(folder, folder / "estimate.txt", "princeton365"), expected["metrics"]
    for key, name in (
        ("iof", "avg_flow_magnitude"),
        ("flow_auc",) * 2,
        ("coverage",) * 2,
        ("composite",) * 2,
    ):
        assert ours[key] == pytest.approx(theirs[name], abs=0.005)
    assert [ours["ate_mean"], ours["ate_std"]] == pytest.approx([theirs["ate"], theirs["std_ate"]], abs=1e-6)
    assert ours["rotation_mean_deg"] == pytest.approx(theirs["mean_rotation_error"], abs=1e-4)
    ours = scored(folder, folder / "estimate.txt", "default")
    assert {key: ours[key] for key in ("iof", "flow_auc")} == pytest.approx(
        expected["default_protocol"], abs=0.005
    )
    assert ours["coverage"] == pytest.approx(theirs["coverage"])


def sequence(folder, depth):
    saved(folder / "s.gt_trajectory.txt", Trajectory(np.arange(600) * 10**9, PATH.world_from_body))
    np.save(folder / "s.relative_transform.npy", pose((0, 1, 0), (0.1, 0, 0)))
    np.save(folder / "s.user_camera_mtx.npy", np.array([[1900.0, 0, 1920], [0, 1900, 1080], [0, 0, 1]]))
    with h5py.File(folder / "s.depth_frame_0.h5", "w") as file:
        file["data"] = depth
    return folder


def test_a_sequence_brings_its_transform_camera_and_depth(tmp_path):
    depth = np.random.default_rng(0).normal(3, 0.4, (2, 30, 40)).astype(np.float32)
    depth[:, 0] = np.inf
    metres, millimetres = sequence(tmp_path / "m", depth), sequence(tmp_path / "mm", 1000 * depth)
    estimate = noisy(changed(PATH, body=pose((0, 1, 0), (0.1, 0, 0))))
    for protocol in ("default", "princeton365"):
        summary = scored(metres, estimate, protocol)
        assert (summary["pairs"], summary["camera"]["size"]) == (600, [3840, 2160])
        assert 85 < summary["flow_auc"] < 95
        assert scored(millimetres, estimate, protocol)["iof"] == pytest.approx(summary["iof"], abs=0.001)
    shutil.copy(metres / "s.depth_frame_0.h5", metres / "s.depth_frame_1.h5")
    assert scored(metres, estimate, "princeton365")["iof"] == summary["iof"]


def test_princeton365_pairs_by_row_or_by_equal_stamps():
    late = changed(PATH, delay=1)
    assert scored(PATH, late, "princeton365")["ate_max"] < 2e-4
    assert scored(PATH, part(PATH, np.s_[::2]), "princeton365")["coverage"] == 50
    frozen = scored(PATH, with_poses(PATH, np.s_[300:], PATH.world_from_body[299]), "princeton365")
    assert frozen["coverage"] == 100
    assert "frozen at 300 poses" in frozen["warnings"][0]


TUM = "freiburg1_xyz-groundtruth.txt", "freiburg1_xyz-rgbdslam.txt"
MONO = TUM[0], "freiburg1_xyz-ORB_kf_mono.txt"
KITTI, EUROC = ("KITTI_00_gt.txt", "KITTI_00_ORB.txt"), ("V102_groundtruth.csv", "V102.txt")
ORB, PTAM = (("ROS_example.bag:groundtruth", f"ROS_example.bag:{name}") for name in ("ORB-SLAM", "S-PTAM"))


@pytest.mark.parametrize(
    ("files", "align", "delta", "key", "pairs", "values"),
    [
        (TUM, None, None, "ate_{}", 785, (0.020079, 0.018063, 0.016518, 0.043289)),
        (TUM, "se3", None, "ate_{}", 785, (0.013470, 0.012024, 0.011183, 0.034760)),
        (TUM, "origin", None, "ate_{}", 785, (0.019368, 0.017349, 0.015866, 0.042177)),
        (TUM, "se3", None, "rotation_{}_deg", 785, (2.057700, 2.024695, 2.000841, 3.639591)),
        (TUM, None, None, "rpe_{}", 784, (0.005764, 0.004816, 0.004139, 0.020866)),
        (TUM, None, "1f", "rpe_rotation_{}_deg", 784, (0.353613, 0.300307, 0.262139, 1.633296)),
        (MONO, "sim3", None, "ate_{}", 32, (0.009755, 0.008219, 0.007909, 0.027924)),
        (KITTI, "se3", None, "ate_{}", 4541, (1.303450, 1.156997, 1.065625, 3.587949)),
        (KITTI, None, "100m", "rpe_{}", 36, (1.193976, 1.054478, 0.921494, 2.959638)),
        (EUROC, "se3", None, "ate_{}", 798, (0.091727, 0.081522, 0.077912, 0.255817)),
        (ORB, "se3", None, "ate_{}", 2550, (5.509938, 4.978019, 4.921627, 9.929606)),
        (PTAM, "se3", None, "ate_{}", 1667, (6.316710, 5.340224, 4.646248, 16.782070)),
    ],
)
def test_evos_values(data, files, align, delta, key, pairs, values):
    summary = scored(*(data / "trajectories" / name for name in files), "evo", align=align, rpe_delta=delta)
    assert summary["rpe_pairs" if key.startswith("rpe") else "pairs"] == pairs
    assert [summary[key.format(name)] for name in ("rmse", "mean", "median", "max")] == pytest.approx(
        values, abs=1e-6
    )
    assert summary["scale"] == pytest.approx(1.1056223637370342 if align == "sim3" else 1, abs=1e-9)


def test_evo_pairs_the_nearest_within_10_ms_without_interpolating():
    line = np.outer(np.arange(100) / 10, (1.0, 0, 0))
    estimate = changed(along(line), delay=0.009, world=pose(move=(0.009, 0, 0)))
    assert scored(along(line), estimate, "evo")["ate_rmse"] == pytest.approx(0.009)
    assert scored(along(line), estimate, "default", align="none")["ate_rmse"] < 1e-9
    slipping = Trajectory(along(line).stamps + np.arange(100) * 200_000, estimate.world_from_body)
    assert scored(along(line), slipping, "evo")["pairs"] == 51


@pytest.mark.parametrize(
    ("files", "ate", "rpe", "tolerance"),
    [
        (
            ("penncosyvio/gt_af.txt", "penncosyvio/derived/af_times_1.1.txt"),
            (0.0009, 0.637, 0.066, 1.465, 0.739, 1.920),
            (0.0011, 2.812, 0.314, 7.644, 3.772, 8.996),
            0.0012,  # their tool's rounding leaves 0.001 deg between equal rotations
        ),
        (
            ("hilti2026-estimate/pennformat_gt.txt", "hilti2026-estimate/pennformat_est.txt"),
            (1.2775, 0.197, 0.066, 0.116, 0.253, 0.294),
            (1.2249, 1.057, 0.460, 1.104, 1.471, 1.943),
            0.0005,
        ),
        (
            ("penncosyvio/gt_af.txt", "penncosyvio/gt_bf.txt"),
            (24.4549, 2.031, 0.151, 3.836, 2.505, 5.528),
            (46.2955, 16.349, 6.923, 28.824, 26.122, 53.676),
            0.015,  # it also scores one pose from before the estimate begins
        ),
    ],
)
def test_penncosyvios_values(data, files, ate, rpe, tolerance):
    summary = scored(*(data / name for name in files), "penncosyvio")
    parts = [
        [summary["penncosyvio"][key.format(p)] for p in ("x", "y", "z", "2d", "3d")]
        for key in ("ate_{}", "rpe_{}_percent")
    ]
    assert [summary["rotation_mean_deg"], *parts[0]] == pytest.approx(ate, abs=tolerance)
    assert [summary["rpe_rotation_mean_deg"], *parts[1]] == pytest.approx(rpe, abs=tolerance)


def test_penncosyvio_has_neither_fault_of_its_tool():
    line = np.outer(np.arange(501) / 10, (0, 0, 1.0))
    long = scored(along(line), along(1.1 * line), "penncosyvio")["penncosyvio"]
    assert (long["rpe_z_percent"], long["rpe_2d_percent"]) == pytest.approx((10, 0), abs=0.06)
    assert scored(along(line), along(1.1 * line), "penncosyvio", align="sim3")["ate_max"] < 1e-9
    half = scored(along(line), along(line[:250]), "penncosyvio")
    assert (half["ate_max"], half["coverage"]) == pytest.approx((0, 49.9), abs=0.01)


def test_penncosyvio_weighs_by_time():
    reference = walk_at(np.r_[0:10:0.01, 10:20.01:0.1])
    estimate = with_poses(reference, np.s_[1001:], pose(move=(1, 0, 0)) @ reference.world_from_body[1001:])
    assert scored(reference, estimate, "penncosyvio", align="none")["ate_mean"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("file", "slam", "rmse", "localisation", "flat_rmse"),
    [
        ("openvins_imu_frame.txt", 89.0474, 0.286834, None, None),
        ("cam0_start_aligned.csv", 88.8369, 0.294430, 82.5592, 0.521325),
        ("cam0_floorplan_aligned.csv", 88.8369, 0.294430, 31.7289, 2.545961),
    ],
)
def test_hiltis_values(data, file, slam, rmse, localisation, flat_rmse):
    files = data / "hilti2026/groundtruth/floor_1_2025-05-05_run_1.txt", data / "hilti2026-estimate" / file
    summary = scored(*files, "hilti")
    assert (summary["pairs"], summary["coverage"]) == (3868, pytest.approx(100 * 3868 / 3869))
    assert summary["hilti"]["slam_score"] == pytest.approx(slam, abs=5e-5)
    assert summary["ate_rmse"] == pytest.approx(rmse, abs=1e-6)
    if localisation:
        assert summary["hilti"]["localisation_score"] == pytest.approx(localisation, abs=5e-5)
        assert scored(*files, "hilti", align="none")["ate_rmse"] == pytest.approx(flat_rmse, abs=1e-6)


def test_hilti_skips_5_s_ignores_height_and_needs_99_percent():
    estimate = with_poses(changed(PATH, pose(move=(3, 4, 7))), np.s_[:150], np.nan)
    assert scored(PATH, estimate, "hilti")["hilti"] == pytest.approx(
        {"slam_score": 100, "localisation_score": 10}
    )
    assert scored(PATH, part(PATH, np.s_[:-4]), "hilti")["hilti"]["slam_score"] == pytest.approx(100)
    assert scored(PATH, part(PATH, np.s_[:-5]), "hilti")["hilti"] == {
        "slam_score": 0,
        "localisation_score": 0,
    }
    with pytest.raises(InputError, match="no sim3 alignment"):
        scored(PATH, PATH, "hilti", align="sim3")


def spiral(turn, growth):
    """Steps of a second, each turned and lengthened against the one before."""
    points = np.append(0, np.cumsum((growth * np.exp(1j * turn)) ** np.arange(20)))
    return along(np.column_stack([points.real, points.imag, 0 * points.real]), rate=1)


def test_bpods_local_errors_see_through_scale_drift():
    estimate = changed(spiral(np.radians(13), 1.05), pose((1, 2, 0), (3, 4, 5)), scale=0.2)
    figures = scored(spiral(np.radians(10), 1), estimate, "bpod")["bpod"]
    assert (figures["theta_deg"], figures["d_l"]) == pytest.approx((3, 0.05))


def test_bpods_end_point_follows_a_fit_from_the_start():
    truth, guess = spiral(0.1, 1), spiral(0.12, 1.02)
    to, source = (path.positions @ [1, 1j, 0] for path in (truth, guess))
    expected = abs(np.vdot(source, to) / np.vdot(source, source) * source[-1] - to[-1])
    result = evaluate(truth, changed(guess, pose((0, 1, 2), (5, 5, 5))), protocol="bpod")
    assert (result.summary["bpod"]["d_e"], result.position_errors[0]) == pytest.approx((expected, 0))
    assert scored(truth, part(guess, np.s_[:15]), "bpod")["bpod"]["d_e"] is None
