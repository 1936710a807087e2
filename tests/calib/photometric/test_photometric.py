import json

import cv2
import numpy as np
import pytest

from p365_calib.photometric.pipeline import calibrate_photometric
from p365_calib.photometric.response import read_exposures
from p365_core.formats.boards import write_boards
from p365_core.formats.calibration import write_rig
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig
from p365_core.targets.board import pattern_of
from support.report_pages import Page
from support.scenes.calibration_sets import GRID, on_plane, waved, write_images

LENS = Lens("pinhole", (300, 300, 199.5, 149.5), (400, 300))
EXPOSURES = np.geomspace(0.05, 20, 24)
LIGHT = np.linspace(0, 1, 4096)
CURVES = {
    "sRGB": 255 * np.where(LIGHT < 0.0031308, 12.92 * LIGHT, 1.055 * LIGHT ** (1 / 2.4) - 0.055),
    "linear above a black level": 16 + 219 * LIGHT,
    "shoulder": 255 * (1 - np.exp(-3 * LIGHT**0.8)) / (1 - np.exp(-3)),
}
_U, _V = np.mgrid[:400, :300].T.transpose(2, 0, 1)
VIGNETTE = (1 + ((_U - 215) ** 2 + (_V - 140) ** 2) / 400**2) ** -2


def developed(light, curve, seed):
    return np.interp(light, LIGHT, CURVES[curve]) + np.random.default_rng(seed).normal(0, 1, light.shape)


def sweep(folder, curve="sRGB", listed=EXPOSURES):
    """In TUM's layout."""
    scene = np.exp(cv2.resize(np.random.default_rng(0).uniform(-3.5, 0, (6, 8)), (160, 120)))
    write_images(folder / "images", (developed(scene * time, curve, n) for n, time in enumerate(EXPOSURES)))
    (folder / "times.txt").write_text(
        "".join(f"{n:05d} {1.4e9 + n} {time}\n" for n, time in enumerate(listed))
    )
    return folder


def response_error(found, curve):
    """The largest, as a share of the light, over the middle levels."""
    levels = np.arange(30, 226)
    ratios = found[levels] / np.interp(levels, CURVES[curve], LIGHT)
    return np.abs(ratios / np.median(ratios) - 1).max()


@pytest.mark.parametrize("curve", CURVES)
def test_the_response_is_recovered(tmp_path, curve):
    found = calibrate_photometric(sweep(tmp_path, curve)).response
    assert response_error(found, curve) < 0.02
    assert (found[0], found[-1]) == (0, pytest.approx(255)) and (np.diff(found.astype(np.float32)) > 0).all()


def test_the_command_writes_tums_files_despite_a_changing_exposure(tmp_path, p365):
    def wall(number, x, y):
        white = pattern_of(GRID[0]).is_white(np.stack([x + 0.1, 0.126 - y], -1))
        light = (0.05 + 0.4 * white) * (1 + 0.3 * np.sin(5 * x + 3 * y))
        light = cv2.resize(light, LENS.size, interpolation=cv2.INTER_AREA)
        return developed(light * VIGNETTE * (1 + 0.2 * np.sin(number)), "sRGB", number)

    views = enumerate(on_plane(LENS, waved(LENS, 16, tilt=0.3, distance=0.6, widest=0.45), 2))
    images, output = write_images(tmp_path / "wall", (wall(n, *xy) for n, xy in views)), tmp_path / "out"
    write_boards(tmp_path / "boards.yaml", GRID)
    write_rig(tmp_path / "rig.yaml", Rig.single(LENS))
    options = "--wall", images, "--boards", tmp_path / "boards.yaml", "--camera", tmp_path / "rig.yaml"
    done = p365("calibrate", "photometric", sweep(tmp_path / "sweep"), *options, "-o", output, "--json")
    assert json.loads(done.stdout)["vignette"]["coverage"] > 0.95
    [line] = (output / "pcalib.txt").read_text().splitlines()
    assert response_error(np.array(line.split(), float), "sRGB") < 0.02 and len(line.split()) == 256
    vignette = cv2.imread(str(output / "vignette.png"), cv2.IMREAD_UNCHANGED)
    assert vignette.dtype == np.uint16 and np.abs(vignette / 65535 / VIGNETTE - 1).max() < 0.02
    assert len(Page(output / "report.html").charts) == 3
    with pytest.raises(InputError, match="would not match the new response"):
        calibrate_photometric(tmp_path / "sweep", output=output)


@pytest.mark.parametrize(
    ("listed", "error", "words"),
    [
        (EXPOSURES[::-1], UnsolvableError, "No rising response"),
        (np.random.default_rng(0).permutation(EXPOSURES), UnsolvableError, "No rising response"),
        (np.ones(24), UnsolvableError, "over a ratio of 1.0"),
        (EXPOSURES[1:], InputError, "23 exposures, for the 24 images"),
        (EXPOSURES - 1, InputError, "line 1.*not positive"),
    ],
)
def test_wrong_exposures_are_refused(tmp_path, listed, error, words):
    with pytest.raises(error, match=words):
        calibrate_photometric(sweep(tmp_path, listed=listed))


@pytest.mark.parametrize(
    "text", ["1.5\n3\n", "0 10.0 1.5\n1 10.1 3\n", "frame;exposure [us]\n0;1500\n1;3000\n"]
)
def test_forms_of_the_exposures(tmp_path, text):
    (tmp_path / "times.txt").write_text(text)
    assert read_exposures(tmp_path / "times.txt").tolist() == [1.5, 3]


def test_exposures_out_of_order_are_refused(tmp_path):
    (tmp_path / "times.txt").write_text("1 10.1 3\n0 10.0 1.5\n")
    with pytest.raises(InputError, match=r"line 2.*do not increase"):
        read_exposures(tmp_path / "times.txt")
