from dataclasses import replace

import numpy as np
import pytest

from p365_core import InputError, Rig, load_rig
from p365_core.geometry import poses
from p365_core.sensors.lens import Lens
from p365_gt.estimator.covariance import position_sigmas
from support.scenes.sites import PINHOLE, check, floor_site, rms


def rolling(site, readout):
    return replace(site, rig=Rig(tuple(replace(camera, readout=readout) for camera in site.rig.cameras)))


def test_an_undeclared_readout_is_found_in_a_video(tmp_path):
    site = floor_site(seed=3, seconds=3, fps=30)
    result = site.run(rolling(site, 0.016).film(tmp_path / "walk.mp4"), output=tmp_path / "out")
    distances, angles = site.errors(result)
    assert result.summary["sources"]["boards"] == 90 and not result.summary["warnings"]
    check("position, mm", 1000 * rms(distances), 0.5)
    check("rotation, deg", rms(angles), 0.02)
    check("readout", abs(result.summary["readout"]["cam0"]["seconds"] / 0.016 - 1), 0.05)
    assert load_rig(tmp_path / "out" / "rig.yaml").cameras[0].readout == pytest.approx(0.016, rel=0.05)
    assert "Readout of cam0" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(("readout", "fps", "seed"), [(0.016, 60, 0), (0.030, 30, 1), (-0.010, 30, 2)])
def test_corners_give_the_readout_and_honest_covariances(tmp_path, readout, fps, seed):
    site = floor_site(seed=seed, seconds=4, fps=fps)
    detections = rolling(site, readout).detect(noise=0.1, seed=seed)
    result, ignored = site.solve(tmp_path, detections), site.solve(tmp_path, detections, readout=0)
    error = rms(site.errors(result)[0])
    assert result.summary["readout"]["cam0"]["seconds"] == pytest.approx(readout, rel=0.05)
    assert error < 0.0005 and error < rms(site.errors(ignored)[0]) / 3 and not ignored.summary["readout"]
    assert 0.4 < error / rms(position_sigmas(result.trajectory.covariances)) < 2


def test_a_video_that_was_turned_upright_reads_by_columns(tmp_path):
    site = floor_site(
        seconds=4, fps=30, rig=Rig.single(Lens("pinhole", (720, 720, 639.5, 359.5), (1280, 720)))
    )
    found = rolling(site, 0.02).detect(noise=0.1)
    turned = replace(found, corners=np.stack([719 - found.corners[..., 1], found.corners[..., 0]], -1))
    upright = replace(site, rig=Rig.single(Lens("pinhole", (720, 720, 359.5, 639.5), (720, 1280))))
    result = upright.solve(tmp_path, turned)
    readout = result.summary["readout"]["cam0"]
    assert readout["along"] == "columns" and readout["seconds"] == pytest.approx(-0.02, rel=0.05)
    assert rms(site.errors(result)[0]) < 0.0005 and result.rig.cameras[0].readout is None


@pytest.mark.parametrize(("seed", "readout"), [(0, 0), (1, 0), (1, 0.016), (2, 0.016)])
def test_a_wrong_lens_neither_fakes_nor_hides_a_readout(tmp_path, seed, readout):
    site, lens = floor_site(seed=seed, seconds=4, fps=30), PINHOLE.cameras[0].lens
    wrong = np.add(
        lens.parameters,
        np.random.default_rng(seed).normal(
            0, [2, 2, 2, 2, 0.005, 0, 3e-4, 3e-4] + [0] * (len(lens.parameters) - 8)
        ),
    )
    result = replace(site, rig=Rig.single(replace(lens, parameters=tuple(wrong)))).solve(
        tmp_path, rolling(site, readout).detect()
    )
    assert (result.rig.cameras[0].readout or 0) == pytest.approx(readout, rel=0.05)
    assert bool(result.summary["readout"]) == bool(readout)


def test_a_calibrated_readout_is_kept_unless_the_images_contradict_it(tmp_path):
    site = floor_site(seconds=3, fps=30)
    detections = rolling(site, 0.02).detect(noise=0.1)
    right, wrong = (rolling(site, given).solve(tmp_path, detections) for given in (0.02, 0.01))
    assert right.summary["readout"]["cam0"] == {"seconds": 0.02, "sigma": None, "along": "rows"}
    assert wrong.summary["readout"]["cam0"]["seconds"] == pytest.approx(0.02, rel=0.05)
    assert any("not in the 10.0 ms" in text for text in wrong.summary["warnings"])


def test_lens_and_readout_are_refined_together(tmp_path):
    site, lens = floor_site(seconds=5, fps=30), PINHOLE.cameras[0].lens
    wrong = Rig.single(replace(lens, parameters=(730, 730, *lens.parameters[2:])))
    result = replace(site, rig=wrong).solve(
        tmp_path, rolling(site, 0.016).detect(noise=0.05), refine_intrinsics=True
    )
    assert result.rig.cameras[0].lens.parameters[:2] == pytest.approx([720, 720], abs=0.7)
    assert result.rig.cameras[0].readout == pytest.approx(0.016, rel=0.05)


def test_a_readout_that_cannot_be_applied_is_named(tmp_path):
    result = rolling(floor_site(fps=1), 0.02).solve(tmp_path)
    assert not result.summary["readout"] and "readout time is not used" in result.summary["warnings"][0]


def test_milliseconds_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"--readout.*Give seconds"):
        floor_site(seconds=1).solve(tmp_path, readout=16)


def test_lenses_rig_and_readout_are_refined_together(tmp_path):
    left = PINHOLE.cameras[0]
    right = replace(left, name="cam1", rig_from_camera=poses.exp([0.0, 0.3, 0.0, 0.1, 0.0, 0.0]))
    site = floor_site(seconds=4, fps=30, rig=Rig((left, right)))
    given = replace(
        right,
        lens=replace(right.lens, parameters=(724, 724, *right.lens.parameters[2:])),
        rig_from_camera=right.rig_from_camera @ poses.exp([0.006, -0.006, 0.003, 0.002, 0.0, 0.0]),
    )
    detections = rolling(site, 0.016).detect(noise=0.05)
    found = (
        replace(site, rig=Rig((left, given)))
        .solve(tmp_path, detections, refine_intrinsics=True)
        .rig.cameras[1]
    )
    error = poses.invert(right.rig_from_camera) @ found.rig_from_camera
    assert np.degrees(poses.angle(error)) < 0.05 and np.linalg.norm(error[:3, 3]) < 0.0005
    assert found.lens.parameters[:2] == pytest.approx([720, 720], abs=0.7)
    assert found.readout == pytest.approx(0.016, rel=0.02)
