"""`p365 reconstruct` on real photos, and on bad input."""

import cv2
import numpy as np
import pytest

from p365_core.runtime.errors import InputError, UnsolvableError
from p365_gt.commands import reconstruct as command
from p365_gt.sfm.pipeline import reconstruction
from p365_gt.sfm.settings import Mapper, ReconstructionOptions


@pytest.mark.parametrize("turn", [0, 12])
def test_images_without_a_map_are_unsolvable(tmp_path, turn):
    """Black ones, and those of a camera that only turns."""
    (tmp_path / "images").mkdir()
    noise = np.random.default_rng(0).integers(0, 256, (25, 50, 3), np.uint8)
    scene = cv2.resize(noise, (400, 200), interpolation=cv2.INTER_CUBIC)
    for index in range(4):
        image = np.roll(scene, index * (turn + 24), 1) * bool(turn)
        cv2.imwrite(str(tmp_path / f"images/{index}.png"), image)
    with pytest.raises(UnsolvableError, match="do not give a map"):
        reconstruction(tmp_path / "images", "equirect", tmp_path / "result")
    with pytest.raises(InputError, match="no times"):
        reconstruction(
            tmp_path / "images", "equirect", tmp_path / "result", ReconstructionOptions(imu="imu.csv")
        )
    assert not (tmp_path / "result").exists()


@pytest.mark.parametrize(
    "options",
    [
        {"view_size": 5},
        {"max_sigma": 0},
        {"mapper": Mapper.GLOBAL, "odometry": "a"},
        {"saved_map": "a"},
        {"survey": "a"},
        {"distances": "a"},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=r"^--"):
        ReconstructionOptions(**options)


def test_the_missing_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(command, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"\.\[sfm\]"):
        command.reconstruct(tmp_path / "walk.mp4", tmp_path / "result")


def test_real_photos_form_one_model(data, tmp_path):
    summary = reconstruction(data / "theta-flat/images", "equirect", tmp_path / "flat").summary
    assert summary["posed"] == summary["keyframes"] == 11
    assert summary["reprojection_mean_px"] < 1
    assert summary["scale_from"] == []
    assert "scale_arbitrary" in summary["warning_codes"]
    assert [path.name for path in tmp_path.iterdir()] == ["flat"]
