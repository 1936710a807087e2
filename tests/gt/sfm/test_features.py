"""The reconstruction's front end: views, masks, features, matches and the work folder."""

import math
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from p365_capture.recordings.stream import Frame
from p365_capture.simulation.cameras import dual_fisheye, equirect
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import recorded, warn
from p365_gt.sfm.colmap import silence_logging
from p365_gt.sfm.features.cache import Cache, fingerprint
from p365_gt.sfm.features.detectors import FeatureExtractor, LearnedDetector, SiftDetector
from p365_gt.sfm.features.matching import verify_matches
from p365_gt.sfm.features.operator_mask import find_masks, read_masks
from p365_gt.sfm.features.panorama import Panorama, normalised


def mottled(size, seed=0):
    noise = np.random.default_rng(seed).integers(0, 256, (size[1] // 8, size[0] // 8, 3), np.uint8)
    return cv2.resize(noise, size, interpolation=cv2.INTER_CUBIC)


def test_the_cells_cover_the_sphere_once_but_for_its_poles():
    panorama = Panorama(equirect((800, 400)), 128)
    rays = panorama.lens.unproject(np.stack(np.meshgrid(range(128), range(128)), -1))
    areas = (panorama.voronoi_cells() * rays[..., 2] ** 3 / panorama.lens.focal**2).sum((1, 2))
    assert len(areas) == 12
    assert 0.97 < areas.sum() / (4 * math.pi) < 1


def test_lenses_blend_by_one_over_theta_and_each_cell_has_one():
    panorama = Panorama(dual_fisheye((400, 400)), 230)
    front, cells = panorama.blend_weights()[0] / 255, panorama.voronoi_cells()
    rays = panorama.lens.unproject(np.stack(np.meshgrid(range(230), range(230)), -1))
    theta = np.arccos(rays @ panorama.rig_from_view[4, 2, :3])
    seam = np.abs(theta - math.pi / 2) < math.radians(2.5)
    assert front[4][seam] == pytest.approx(1 - theta[seam] / math.pi, abs=0.005)
    owned = [(share[cell] > 0.5).mean() for share, cell in zip(front, cells, strict=True)]
    assert np.round(owned, 1).tolist() == [1, 0, 0, 1] * 3


def test_no_feature_lies_on_the_mask_or_near_a_person():
    silence_logging()
    panorama, hidden, person = (
        Panorama(equirect((640, 320))),
        np.zeros((320, 640), bool),
        np.zeros((204, 204), bool),
    )
    hidden[200:], person[:, :100] = True, True
    extractor = FeatureExtractor(panorama, [hidden], SiftDetector(), lambda _: person)
    found = extractor.extract(panorama.render({0: mottled((640, 320))}), [0])
    rows = panorama.rig.cameras[0].lens.project(panorama.rays(found.views, found.keypoints))[:, 1]
    assert len(rows) > 100
    assert 190 < rows.max() < 200
    assert 104 < found.keypoints[:, 0].min() < 110


def test_learned_features_are_matched_view_by_view():
    spots = np.array([[60.0, 64.0], [70.0, 64.0]])
    model = SimpleNamespace(
        extract=lambda image, mask: (spots, np.eye(2)), match=lambda a, b: np.array([[0, 1]])
    )
    panorama, detector = Panorama(equirect((320, 160)), 128), LearnedDetector(model)
    extractor = FeatureExtractor(panorama, [np.zeros((160, 320), bool)], detector)
    found = extractor.extract(panorama.render({0: mottled((320, 160))}), [0])
    assert detector.match(found, found, np.eye(12, k=10, dtype=bool)).tolist() == [[0, 21], [2, 23]]


@pytest.mark.parametrize("stride", [0.0, 0.5])
def test_matches_are_verified_all_round_the_sphere(stride):
    random = np.random.default_rng(0)
    points, motion = 3 * random.normal(size=(200, 3)), poses.exp([0.1, 2.0, 0, stride, 0, 0])
    first, second = normalised(points), normalised(poses.transform(motion, points))
    second[:40] = normalised(random.normal(size=(40, 3)))
    found, inliers = verify_matches(first, second, 0.004)
    assert poses.angle(poses.invert(found) @ motion) < 0.002
    assert inliers[40:].all()
    assert inliers[:40].sum() < 3
    assert verify_matches(first, second[::-1], 0.004) is None


def test_a_camera_that_stands_still_gets_no_mask():
    frames = [Frame(stamp, {0: mottled((320, 160))}) for stamp in range(20)]
    with recorded() as notices:
        assert not find_masks(frames, equirect((320, 160)))[0].any()
    assert [notice.code for notice in notices] == ["operator_not_masked"]


def test_masks_are_scaled_and_checked(tmp_path):
    rig, path, mask = equirect((320, 160)), tmp_path / "mask.png", np.zeros((80, 160), np.uint8)
    mask[60:] = 1
    cv2.imwrite(str(path), mask)
    assert read_masks([path], rig)[0].mean(1).tolist() == [0] * 120 + [1] * 40
    with pytest.raises(InputError, match="2 given for 1"):
        read_masks([path, path], rig)
    for image, message in ((1 - mask, "may be inverted"), (mask[:, :80], "it is 80x80")):
        cv2.imwrite(str(path), image)
        with pytest.raises(InputError, match=message):
            read_masks([path], rig)
    path.write_text("no image")
    with pytest.raises(InputError, match="not an image"):
        read_masks([path], rig)


def test_work_is_done_once_and_warns_again_unless_it_is_damaged(tmp_path, caplog):
    work, calls = Cache(tmp_path / "partial", "key"), []

    def make():
        calls.append(None)
        warn("look", "Look.")
        return {"value": np.arange(3)}

    assert work.cached("step", make)["value"].tolist() == work.cached("step", make)["value"].tolist()
    assert (len(calls), caplog.messages) == (1, ["Look.", "Look."])
    assert [record.code for record in caplog.records] == ["look", "look"]
    (work.folder / "step.npz").write_bytes(b"PK\x03\x04")
    work.cached("step", make)
    assert len(calls) == 2
    work.discard()
    assert not list(tmp_path.iterdir())


def test_a_changed_recording_starts_afresh(tmp_path):
    (tmp_path / "a.png").write_bytes(b"1")
    before = fingerprint(tmp_path)
    Cache(tmp_path / "partial", before).save("step", {})
    assert fingerprint(tmp_path) == before
    (tmp_path / "a.png").write_bytes(b"12")
    assert fingerprint(tmp_path) != before
