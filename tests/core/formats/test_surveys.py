"""Survey files, and PennCOSYVIO's calibration."""

import numpy as np
import pytest
from scipy.io import savemat

from p365_core.formats.calibration import load_rig
from p365_core.formats.surveys import read_survey
from p365_core.runtime.errors import InputError


def survey(folder, text):
    (folder / "survey.txt").write_text(text)
    return read_survey(folder / "survey.txt")


def test_centres_and_corners_with_units(tmp_path):
    text = "Tag;corner;x [mm];y [mm];z [cm];sigma [mm]\n7;;1500;-20,5;30;\n7;2;0;0;0;4\n"
    centre, corner = survey(tmp_path, text)
    assert (centre.name, centre.sigma, corner.name, corner.sigma) == (
        "marker 7",
        None,
        "marker 7, corner 2",
        0.004,
    )
    assert centre.position == pytest.approx([1.5, -0.0205, 0.3])


def test_penncosyvios_rows(tmp_path):
    (tag,) = survey(tmp_path, "96\t163.5\t64000\t26000\t128\t-1\t0\t0\t1.5707963\n")
    assert (tag.marker, tag.size, tag.sigma) == (96, 0.1635, 0.025)
    assert tag.position == pytest.approx([64, 26, 0.128])
    assert tag.world_from_marker[:, 1] == pytest.approx([0, 0, -1], abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("marker,x,y,z\n1,0,0,0\n1,0,1,0\n", "line 3: marker 1 is on line 2 too"),
        ("marker,corner,x,y,z\n1,4,0,0,0\n", "line 2: there is no such corner"),
        ("marker,x,y,z,sigma\n1,0,0,0,25\n", "line 2: sigma is too large"),
        ("marker,x [mm],y,z\n1,0,0,0\n", "x is in mm, but y names no unit"),
        ("1,0,0,0\n", "no header"),
        ("1 160 0 0 0 1 0 0 90\n", "line 1: the rotation is not"),
        ("1 160 0 0 0 1 0 0 1\n2 160 0\n", "line 2: the row has 3 values"),
    ],
)
def test_bad_surveys(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        survey(tmp_path, text)


def test_penncosyvios_calibration(tmp_path):
    extrinsics = tmp_path / "extrinsic_calibration.txt"
    extrinsics.write_text("1 0 1 0 1.5707963 0 0 -100\n2 0 1 0 0 0 0 0\n3 0 -1 0 1.5707963 0 0 -100\n")
    with pytest.raises(InputError, match=r"cc\.mat is missing"):
        load_rig(extrinsics)
    model = {"xc": 540.0, "yc": 960.0, "c": 1.0, "d": 0.0, "e": 0.0, "width": 1920, "height": 1080}
    savemat(tmp_path / "cc.mat", {"cc": [{**model, "ss": [-800.0 - i, 0, 3e-4]} for i in (1, 2, 3)]})
    for path in (extrinsics, tmp_path / "cc.mat"):
        middle, left, _ = load_rig(path).cameras
        assert (middle.name, left.name, middle.lens.parameters[5]) == ("C2", "C1", -802)
        assert middle.lens.project([0, 0, 1]) == pytest.approx([959, 539])
        assert pytest.approx(np.array([[-1, 0, 0], [-0.1, 0, 0]]), abs=1e-6) == left.rig_from_camera[:3, 2:].T


def test_the_real_files(data):
    assert len(read_survey(data / "penncosyvio" / "tags.txt")) == 170
    _, left, right = load_rig(data / "penncosyvio" / "cc.mat").cameras
    assert left.rig_from_camera[0, 2:].max() < -0.1 < 0.1 < right.rig_from_camera[0, 2:].min()
