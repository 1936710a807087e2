import csv
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from p365_capture.recordings.imu import read_imu
from p365_core import Rig, Trajectory, UnsolvableError, load_rig
from p365_core.geometry import poses
from p365_core.geometry.trajectory import interpolate
from p365_core.sensors.imu import Imu, ImuSamples
from p365_gt.pipeline.live.imu import ImuBridge, ImuLog
from p365_gt.pipeline.live.mapper import LivePose
from support.scenes.inertial_sites import (
    GYRO_BIAS,
    RIG_FROM_IMU,
    imu_file,
    real_flight,
    simulated_imu,
    without,
)
from support.scenes.sites import check, floor_site, rms


def aligned_truth(site, result, seen):
    """The truth in the result's world."""
    truth, found = site.truth(result), result.trajectory.world_from_body
    return poses.rigid_fit(found[seen, :3, 3], truth[seen, :3, 3]) @ truth


def sources(folder):
    rows = csv.DictReader((folder / "frames.csv").read_text().splitlines())
    return np.array([row["source"] for row in rows if row["status"] == "posed"])


def in_sigmas(truth, path):
    turns = poses.vector_from_rotation(path.world_from_body @ poses.invert(truth))
    errors = np.hstack([path.positions - truth[:, :3, 3], turns])
    return np.abs(errors) / np.sqrt(np.einsum("nii->ni", path.covariances))


def test_an_uncalibrated_imu_is_mounted_and_levels_the_world(tmp_path):
    site, slope = floor_site(seconds=10, fps=30), poses.exp([0.2, -0.1, 0, 0, 0, 0])
    site = site.with_placements(
        replace(p, world_from_board=slope @ p.world_from_board) for p in site.scene.placements
    )
    site = replace(site, motion=lambda seconds, level=site.motion: slope @ level(seconds))
    imu = imu_file(tmp_path, simulated_imu(site, offset=12.3456))
    result = site.solve(tmp_path, without(site.detect(), [(3, 4), (6, 7)]), imu=imu, output=tmp_path / "out")
    found, source = result.summary["imu"], sources(tmp_path / "out")
    assert result.summary["posed"] == 300 and not result.summary["warnings"]
    assert (source == "imu").sum() == 58 and (source == "boards_imu").sum() == 242
    assert found["offset"] == pytest.approx(12.3456, abs=0.0005)
    assert found["gyro_bias"] == pytest.approx(GYRO_BIAS, abs=0.001)
    mount = poses.invert(RIG_FROM_IMU) @ load_rig(tmp_path / "out" / "rig.yaml").imu.rig_from_imu
    assert np.degrees(poses.angle(mount)) < 0.3 and np.linalg.norm(mount[:3, 3]) < 0.03
    ups = result.trajectory.world_from_body[:, 2, :3], site.truth(result)[:, 2, :3]
    assert np.degrees(np.linalg.norm(np.subtract(*ups), axis=1)).max() < min(0.5, 3 * found["up_sigma_deg"])
    check("bridged, mm", 1000 * rms(site.errors(result)[0][source == "imu"]), 1.5)


def test_the_imu_and_a_rolling_shutter_are_solved_together(tmp_path):
    site = floor_site(seed=2, seconds=8, fps=30)
    rolling = replace(site, rig=Rig((replace(site.rig.cameras[0], readout=0.02),)))
    detections = without(rolling.detect(), [(3, 4)])
    result = site.solve(tmp_path, detections, imu=imu_file(tmp_path, simulated_imu(site)))
    assert result.summary["sources"]["imu"] == 29 and result.summary["imu"]["bridging_factor"] < 1.5
    assert result.summary["readout"]["cam0"]["seconds"] == pytest.approx(0.02, rel=0.02)
    assert abs(result.summary["imu"]["offset"]) < 0.0005 and rms(site.errors(result)[0]) < 0.0003


def test_a_hole_in_the_samples_is_not_bridged_by_the_imu(tmp_path):
    site = floor_site(seconds=10, fps=30)
    samples = simulated_imu(site)
    kept = np.abs(samples.stamps / 1e9 - 5.5) > 1
    imu = imu_file(tmp_path, ImuSamples(samples.stamps[kept], samples.gyro[kept], samples.force[kept]))
    result = site.solve(tmp_path, without(site.detect(), [(2, 3), (5, 6)]), imu=imu)
    seconds = result.trajectory.stamps / 1e9
    assert (np.abs(seconds - 2.5) < 0.49).sum() == 29 and not (np.abs(seconds - 5.5) < 0.49).any()
    assert any("no samples" in text for text in result.summary["warnings"])
    assert site.errors(result)[0].max() < 0.003


def test_another_recordings_imu_is_refused(tmp_path):
    imu = imu_file(tmp_path, simulated_imu(floor_site(seed=5, seconds=8)))
    with pytest.raises(UnsolvableError):
        floor_site(seconds=8, fps=30).solve(tmp_path, imu=imu)


def test_a_recording_too_brief_to_match_the_imu_keeps_its_poses(tmp_path):
    site = floor_site(seconds=1, count=4)
    result = site.solve(tmp_path, imu=imu_file(tmp_path, simulated_imu(site, offset=3)))
    assert result.summary["posed"] == 15 and result.summary["imu"] is None
    assert any("IMU is not used" in text for text in result.summary["warnings"])


def test_a_reversed_accelerometer_and_faults_inside_gaps_mislead_nothing(tmp_path):
    site = floor_site(seconds=10, count=4)
    samples = simulated_imu(site)
    knocked, frozen = (np.abs(samples.stamps / 1e9 - at) < half for at, half in ((2.3, 0.015), (5.5, 0.25)))
    samples.force[knocked, 0] += 8
    samples.gyro[frozen] = samples.gyro[frozen][0]
    imu = imu_file(tmp_path, replace(samples, force=-samples.force))
    result = site.solve(tmp_path, without(site.detect(), [(2, 3), (5, 6), (8, 9)]), imu=imu)
    path, warnings = result.trajectory, " ".join(result.summary["warnings"])
    assert "sign is changed" in warnings and "The 28 frames in such gaps" in warnings
    assert np.abs(path.world_from_body[:, 2, :3] - site.truth(result)[:, 2, :3]).max() < 0.01
    seconds = path.stamps / 1e9
    sigmas = in_sigmas(aligned_truth(site, result, seconds % 3 < 2), path)
    assert (np.abs(seconds - 8.5) < 0.49).sum() == 14 and sigmas[seconds % 3 > 2].max() < 4


def test_a_saved_map_keeps_its_world(tmp_path):
    site = floor_site(seconds=8, fps=30)
    plain = site.solve(tmp_path, output=tmp_path / "first")
    imu = imu_file(tmp_path, simulated_imu(site))
    result = site.solve(tmp_path, imu=imu, saved_map=tmp_path / "first" / "map.yaml")
    assert np.abs(result.trajectory.positions - plain.trajectory.positions).max() < 0.002
    assert result.summary["imu"]["up"] == pytest.approx([0, 0, 1], abs=0.02)


def test_live_gaps_are_bridged_within_their_sigma():
    site, random, log = floor_site(seconds=14, fps=30), np.random.default_rng(0), ImuLog()
    samples, bridge = simulated_imu(site, offset=0.25), ImuBridge(log, Imu(), 1.0, 0.05)
    rows = list(zip(samples.stamps.tolist(), np.hstack([samples.gyro, samples.force]).tolist(), strict=True))
    sigmas, found = np.full(6, 1e-4), {}
    for time, truth in zip(site.times, site.motion(site.times), strict=True):
        while rows[0][0] <= (time - 0.25) * 1e9:
            log.add(*rows.pop(0))
        log.store(Path(os.devnull))
        seen = LivePose(truth @ poses.exp(random.normal(0, sigmas)), np.diag(sigmas**2))
        lost = 7 < time < 7.5 or 11 < time < 13
        pose = bridge.follow(round(time * 1e9), LivePose(reason="no board") if lost else seen)
        if lost and pose.world_from_rig is not None:
            found[round(time * 1e9)] = pose.world_from_rig, pose.covariance
    path = Trajectory(np.array(list(found)), *map(np.array, zip(*found.values(), strict=True)))
    truth = site.motion(path.stamps / 1e9)
    assert len(path) == 14 + 30 and in_sigmas(truth, path).max() < 3
    check(
        "live, after a second, mm", 1000 * np.linalg.norm(path.positions - truth[:, :3, 3], axis=1).max(), 10
    )


def test_a_live_imu_that_sends_no_numbers_bridges_nothing():
    log = ImuLog()
    log.add(0, [np.nan] * 6)
    log.store(Path(os.devnull))
    bridge = ImuBridge(log, Imu(RIG_FROM_IMU, 0.0), 1.0, 0.05)
    for frame in range(20):
        bridge.follow(frame * 10**8, LivePose(np.eye(4), np.eye(6) * 1e-8))
    assert bridge.follow(2 * 10**9, LivePose(reason="no board")).reason == "no board"


@pytest.mark.parametrize(("name", "start"), [("euroc_V1_01", 20), ("tumvi_room4", 20)])
def test_real_imus_bridge_a_second(data, tmp_path, name, start):
    folder = data / "imu-gt" / name
    site, zero = real_flight(folder / "gt.csv", start, 30)
    imu = imu_file(tmp_path, read_imu(folder / "imu.csv").shifted(-zero / 1e9))
    detections = without(site.detect(noise=0.3), [(at, at + 1) for at in range(2, 28, 4)])
    result = site.solve(tmp_path, detections, imu=imu, output=tmp_path / "out")
    path, bridged = result.trajectory, sources(tmp_path / "out") == "imu"
    truth = aligned_truth(site, result, ~bridged)
    plain = interpolate(Trajectory(path.stamps[~bridged], path.world_from_body[~bridged]), path.stamps)
    ours, theirs = (
        rms(np.linalg.norm((p - truth)[bridged, :3, 3], axis=1)) for p in (path.world_from_body, plain)
    )
    sigmas = in_sigmas(truth, path)[bridged]
    print(
        f"{name}: {1000 * ours:.2f} mm against {1000 * theirs:.1f} mm; {rms(sigmas):.2f} sigma RMS",
        result.summary["imu"],
    )
    assert bridged.sum() == 7 * 19
    check("bridged over interpolated", ours / theirs, 1 / 3)
    check("poses with an axis outside 3 sigma", (sigmas > 3).any(1).mean(), 0.05)
    assert rms(sigmas) > 0.2
