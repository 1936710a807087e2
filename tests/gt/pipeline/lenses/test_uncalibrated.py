"""Without a calibration, the boards give the lens and its model, or the run says that they cannot."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from p365_core import Rig, load_rig
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.sensors.lens import Lens, centred_lens
from p365_gt.frontend.reading import sequence_from_detections
from p365_gt.pipeline.lenses.corners import corners_of_detections
from p365_gt.pipeline.lenses.fitting import initial_lens, is_equirectangular
from p365_gt.pipeline.lenses.models import projection_difference
from p365_gt.pipeline.lenses.uncalibrated import with_fitted_lens
from support.scenes.sites import GRIDS, PINHOLE, TAGS, check, floor_site, rms


def test_a_video_alone_gives_poses_and_a_rig_file(tmp_path):
    site = floor_site(count=6, seconds=3, fps=4)
    result = site.run(site.film(tmp_path / "phone.mp4"), camera=None, output=tmp_path / "gt")
    camera, true = load_rig(tmp_path / "gt/rig.yaml").cameras[0], PINHOLE.cameras[0].lens
    lens, sigmas = camera.lens, np.sqrt(np.diag(camera.lens_covariance))[:4]
    assert (lens.model, lens.size) == ("pinhole", true.size)
    assert (np.abs(np.subtract(lens.parameters, true.parameters)[:4]) < 3 * sigmas).all() and sigmas.max() < 2
    assert result.summary["posed"] == 12 and not result.summary["warnings"]
    check("position", rms(site.errors(result)[0]), min(0.0005, 2 * result.summary["error_budget"]["total"]))


def test_a_fisheye_gets_a_fisheye_model():
    true = Lens("kannala_brandt", (400, 400, 610, 590, 0.02, -0.005), (1200, 1200))
    detections = floor_site(count=6, fps=4, rig=Rig.single(true)).detect(noise=0.05)
    first = initial_lens(corners_of_detections(detections, 0, GRIDS), true.size, None, None)
    sequence, rays = with_fitted_lens(sequence_from_detections(detections, Rig.single(first), GRIDS), GRIDS)
    assert sequence.lenses[0].model == "kannala_brandt"
    check("pixels", rms(projection_difference(true, sequence.lenses[0], rays, np.ones(len(rays), bool))), 0.5)


@pytest.mark.parametrize("model", ["equirect", "pinhole"])
def test_only_a_sphere_is_taken_for_one_whatever_the_image_shape(model):
    sphere = Lens("equirect", (), (3000, 1500))
    lens = sphere if model == "equirect" else centred_lens(model, 1000, sphere.size)
    detections = floor_site(count=6, fps=1, rig=Rig.single(lens)).detect()
    assert is_equirectangular(corners_of_detections(detections, 0, GRIDS), sphere) == (model == "equirect")


def test_a_camera_that_looks_straight_down_is_refused():
    def motion(seconds):
        return poses.compose(
            np.diag([1.0, -1, -1]), np.outer(seconds, [0.1, 0.05, 0]) + np.array([0, 0, 1.2])
        )

    detections = replace(floor_site(count=6, fps=3), motion=motion).detect()
    with pytest.raises(UnsolvableError, match=r"does not determine the lens.*--camera"):
        with_fitted_lens(sequence_from_detections(detections, PINHOLE, GRIDS), GRIDS)


def test_blank_images_and_several_cameras_get_a_clear_error(tmp_path):
    for name in ("left", "right"):
        (tmp_path / "images" / name).mkdir(parents=True)
        cv2.imwrite(str(tmp_path / "images" / name / "0.png"), np.zeros((48, 64), np.uint8))
    with pytest.raises(InputError, match=r"2 cameras.*--use"):
        floor_site().run(tmp_path / "images", camera=None)
    with pytest.raises(UnsolvableError, match=r"No board"):
        floor_site().run(tmp_path / "images", camera=None, use=["left"])


def test_a_360_video_is_recognised(tmp_path):
    site = floor_site(TAGS, count=6, seconds=2, fps=2, rig=Rig.single(Lens("equirect", (), (1920, 960))))
    result = site.run(site.film(tmp_path / "sphere.mp4"), camera=None)
    assert result.rig.cameras[0].lens.model == "equirect" and result.summary["posed"] == 4
