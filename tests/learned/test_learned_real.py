"""Real weights on real photos. Two models are downloaded: facebook/dinov2-small and detr-resnet-50."""

import cv2
import numpy as np
import pytest

from p365_gt.sfm.features.learned import load_person_masker, load_retrieval

pytest.importorskip("torch", reason="the learned extra is not installed")
pytest.importorskip("transformers", reason="the learned extra is not installed")


def photos(data):
    files = sorted((data / "theta-flat" / "images").glob("*.jpg"))
    return [cv2.imread(str(file), cv2.IMREAD_REDUCED_COLOR_4)[..., ::-1] for file in files]


def test_dinov2_finds_each_place_again_from_another_heading(data):
    describe, panoramas = load_retrieval("dinov2"), photos(data)

    def frames(turn):
        """The mean of four quarters around the horizon."""
        bands = [np.roll(panorama[120:360], turn, 1) for panorama in panoramas]
        means = np.array([describe(np.hsplit(band, 4)).mean(0) for band in bands])
        return means / np.linalg.norm(means, axis=1, keepdims=True)

    first, places = frames(0), np.arange(len(panoramas))
    assert (np.abs((first @ first.T - np.eye(len(first))).argmax(1) - places) == 1).all()
    assert np.abs((frames(270) @ first.T).argmax(1) - places).max() <= 1


def test_detr_masks_the_person_behind_the_robot_and_nobody_in_the_flat(data):
    masker = load_person_masker("detr")
    mask = masker(cv2.imread(str(data / "robot-charuco/images/2.png"))[..., ::-1])
    assert (mask.shape, mask.dtype) == ((1200, 1600), bool)
    assert mask[900:1150, 1080:1300].all()  # model-labelled: the head and the shoulder
    assert mask.mean() < 0.08
    assert not masker(photos(data)[0][120:360, 360:600]).any()
