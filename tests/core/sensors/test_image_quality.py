import cv2
import numpy as np
import pytest

from p365_core.sensors.image_quality import image_quality, legibility

SQUARES = np.kron(np.indices((5, 6)).sum(0) % 2 * 160.0 + 40, np.ones((80, 80)))


def filmed(scene):
    return (scene + np.random.default_rng(0).normal(0, 2, scene.shape)).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize("gain", [1, 0.3])
@pytest.mark.parametrize(("smear", "width"), [((1, 1), 2), ((9, 1), 9), ((1, 15), 15)])
def test_blur_is_the_length_of_the_smear_in_any_light(gain, smear, width):
    assert image_quality(filmed(gain * cv2.blur(SQUARES, smear))).blur == pytest.approx(width, rel=0.25)


def test_an_image_without_edges_has_no_blur_but_a_brightness():
    dark = image_quality(filmed(np.full((200, 300, 3), 10.0)))
    assert np.isnan(dark.blur) and (dark.dark_share, dark.bright_share) == (1, 0)
    assert dark.brightness == pytest.approx(10 / 255, abs=0.003)
    assert np.isnan(image_quality(np.zeros((1, 1), np.uint8)).blur)


@pytest.mark.parametrize("smear", [np.ones((1, 9)), np.ones((9, 1)), np.eye(9), np.eye(9)[::-1]])
def test_legibility_finds_a_short_smear_in_a_large_image_in_any_direction(smear):
    large = np.tile(SQUARES[:320], (6, 8))
    assert legibility(filmed(large)).blur == pytest.approx(2, rel=0.1)
    assert legibility(filmed(cv2.filter2D(large, -1, smear / 9))).blur == pytest.approx(9, rel=0.25)


def test_dim_light_keeps_detail_and_noise_has_none():
    dim, blank = legibility(filmed(SQUARES / 10)), legibility(filmed(0 * SQUARES + 12))
    assert dim.brightness == pytest.approx(blank.brightness, abs=0.002)
    assert dim.detail > 0.2 and blank.detail < 0.01 and blank.plain_share > 0.9
    assert np.isnan(legibility(np.zeros((1, 1), np.uint8)).blur)
