from dataclasses import replace

import numpy as np
import pytest

from p365_capture.simulation.motion import walk
from p365_capture.views.renderer import View
from p365_core import Camera, InputError, Rig, Trajectory
from p365_core.formats.calibration import write_rig
from p365_core.formats.text.stamps import read_stamp_list
from p365_core.geometry import poses
from p365_core.geometry.trajectory import interpolate
from p365_gt.motion.gap_filling import fill_gaps
from support.scenes.inertial_sites import without
from support.scenes.sites import floor_site, read_poses, rms

RIG_FROM_ZED = poses.exp([0.1, 0.5, -0.2, 0.06, 0.12, -0.03])


def noisy_walk(seed, noise, kept):
    seconds, random = np.flatnonzero(kept) / 30, np.random.default_rng(seed)
    found = walk(seed)(seconds) @ poses.exp(random.normal(0, noise, (len(seconds), 6)))
    return Trajectory(
        np.rint(seconds * 1e9).astype(int), found, np.tile(np.eye(6) * noise**2, (len(found), 1, 1))
    )


@pytest.mark.parametrize(("missing", "noise"), [(1, 2e-5), (6, 2e-5), (14, 2e-5), (6, 2e-3)])
def test_the_motion_prior_beats_a_line_and_knows_its_error(missing, noise):
    kept = (np.arange(3000) + 40) % 83 >= missing
    path, wanted = noisy_walk(missing, noise, kept), np.rint(np.flatnonzero(~kept) / 30 * 1e9).astype(int)
    chosen, filled = fill_gaps(path, wanted, 0.5)
    truth = walk(missing)(wanted / 1e9)
    errors = filled.positions - truth[:, :3, 3]
    turns = poses.vector_from_rotation(filled.world_from_body @ poses.invert(truth))
    sigmas = np.hstack([errors, turns]) / np.sqrt(np.einsum("nii->ni", filled.covariances))
    assert chosen.all() and rms(errors) < 0.8 * rms((interpolate(path, wanted) - truth)[:, :3, 3])
    assert (np.abs(sigmas) < 3).all(1).mean() > 0.95 and rms(sigmas) > 0.4


def test_neither_a_long_gap_nor_a_leap_nor_an_end_is_bridged():
    path = noisy_walk(0, 1e-5, ~np.isin(np.arange(200), [50, 150, *range(90, 110)]))
    path.world_from_body[path.stamps > 5e9, 0, 3] += 1
    chosen, _ = fill_gaps(path, (np.array([-1, 50, 100, 150, 201]) / 30 * 1e9).astype(int), 0.5)
    assert chosen.tolist() == [False, True, False, False, False]


def test_short_gaps_are_bridged_and_the_rest_is_untouched(tmp_path):
    site = floor_site(seconds=5, fps=30)
    detections = without(site.detect(noise=0.1), [(1, 1.2), (3, 4)])
    result, plain = site.solve(tmp_path, detections), site.solve(tmp_path, detections, max_gap=0)
    bridged = ~np.isin(result.trajectory.stamps, plain.trajectory.stamps)
    assert result.trajectory.stamps[bridged] / 1e9 == pytest.approx(np.arange(31, 36) / 30)
    assert result.summary["sources"]["motion_prior"] == 5 and site.errors(result)[0].max() < 0.003
    assert np.allclose(result.trajectory.world_from_body[~bridged], plain.trajectory.world_from_body)
    assert any("interpolated" in text for text in result.summary["warnings"])
    strict = site.solve(tmp_path, detections, max_gap=1, max_sigma=0.005)
    assert 5 <= strict.summary["sources"]["motion_prior"] < 20 and site.errors(strict)[0].max() < 0.015
    assert strict.summary["left_out"]["uncertain"] == 150 - strict.summary["posed"]


def test_frames_are_put_back_at_the_true_rate_when_stamps_are_rounded(tmp_path):
    site = floor_site(seconds=2, fps=60, count=2)
    found = without(site.detect(), [(0.5, 1.5)])
    result = site.solve(tmp_path, replace(found, stamps=found.stamps.round(-6)), max_gap=1)
    assert result.summary["frames"] == 120


def test_other_sensors_get_poses_at_their_own_stamps(tmp_path, p365):
    site = floor_site(seconds=4, fps=30)
    result = site.solve(tmp_path, site.detect(noise=0.05))
    zed = Camera("zed", site.rig.cameras[0].lens, RIG_FROM_ZED)
    write_rig(tmp_path / "both.yaml", Rig((zed, *site.rig.cameras)))
    seconds = np.arange(-0.2, 4.2, 1 / 47)
    (tmp_path / "stamps.txt").write_text("".join(f"{1.7e9 + each:.6f}\n" for each in seconds))
    p365(
        *("gt", tmp_path / "detections.csv", "--boards", tmp_path / "boards.yaml", "-o", tmp_path / "out"),
        *("--camera", tmp_path / "both.yaml", "--use", "cam0", "--sensor", "zed", "--sensor", "left:pan=-90"),
        *("--stamps", tmp_path / "stamps.txt", "--stamps-offset", -1.7e9),
    )
    inside, fit = seconds[(seconds > 0) & (seconds < 119 / 30)], site.truth(result)
    fit = poses.rigid_fit(result.trajectory.positions, fit[:, :3, 3])
    for name, rig_from_sensor in (("zed", RIG_FROM_ZED), ("left", View("left", -np.pi / 2).rig_from_view)):
        stamps, found = read_poses(tmp_path / "out" / "sensors" / f"{name}.txt")
        errors = poses.invert(fit @ site.motion(inside) @ rig_from_sensor) @ found
        assert stamps - 1.7e9 == pytest.approx(inside, abs=2e-6)
        assert rms(errors[:, :3, 3]) < 0.0002 and np.degrees(rms(poses.angle(errors))) < 0.03
    assert len((tmp_path / "out" / "sensors" / "zed.csv").read_text().splitlines()) == len(seconds) + 1


def test_stamps_on_another_clock_are_named(tmp_path):
    (tmp_path / "stamps.csv").write_text("frame;Stamp [ms]\n0;90000,5\n1;90033,5\n")
    assert read_stamp_list(tmp_path / "stamps.csv").tolist() == [90_000_500_000, 90_033_500_000]
    result = floor_site(seconds=1).solve(tmp_path, stamps=tmp_path / "stamps.csv", output=tmp_path / "out")
    assert not len(result.sensors["cam0"]) and "--stamps-offset" in result.summary["warnings"][-1]
    floor_site(seconds=1).solve(tmp_path, output=tmp_path / "out")
    assert not (tmp_path / "out" / "sensors").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sensors": ["zde"]}, "no sensor 'zde'"),
        ({"sensors": ["imu"]}, "no sensor 'imu'"),
        ({"stamps_offset": 1.0}, "no stamps"),
        ({"imu_offset": 1.0}, "no IMU"),
        ({"max_gap": -1}, "--max-gap"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        replace(floor_site(), times=np.arange(3.0)).solve(tmp_path, **options)
