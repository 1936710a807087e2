import cv2
import h5py
import numpy as np
import pytest

from p365_core import InputError
from p365_eval.inputs.depth import load_depth
from p365_eval.inputs.depth_sample import DepthSample
from support.warning_codes import logged_codes

VALID = [1.5, 2.0, 2.5, 4.0, 8.0]
METRES = np.array([[*VALID], [0, np.nan, np.inf, -np.inf, -1]], np.float32)
MILLIMETRES = np.array([np.multiply(VALID, 1000), [0, 0, 0, 0, 65535]], np.uint16)


def save(path, value, **attributes):
    arrays = value if isinstance(value, dict) else {"data": value}
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
            file.attrs.update(attributes)
    elif path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".npy":
        np.save(path, value)
    else:
        cv2.imwrite(str(path), value)
    return path


@pytest.mark.parametrize("name", ["a.h5", "a.npy", "a.npz", "a.tiff"])
def test_metres(tmp_path, name, caplog):
    assert load_depth(save(tmp_path / name, METRES)).tolist() == VALID and not caplog.text


@pytest.mark.parametrize(
    ("name", "values"), [("a.png", MILLIMETRES), ("a.h5", MILLIMETRES), ("a.npy", METRES * 1000)]
)
def test_millimetres_are_recognised(tmp_path, name, values, caplog):
    assert load_depth(save(tmp_path / name, values)).tolist() == VALID
    assert "depth_unit_assumed" in logged_codes(caplog)


@pytest.mark.parametrize("values", [METRES * 60, MILLIMETRES // 1000])
def test_a_doubtful_unit_is_asked_for(tmp_path, values):
    path = save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match="--depth-unit"):
        load_depth(path)
    np.testing.assert_allclose(load_depth(path, "m"), load_depth(path, "mm") * 1000)


def test_a_stated_unit_is_used_unless_absurd(tmp_path):
    assert np.median(load_depth(save(tmp_path / "a.h5", METRES * 60, units="millimeters"))) == 0.15
    with pytest.raises(InputError, match="labelled as m"):
        load_depth(save(tmp_path / "b.h5", METRES * 1000, unit="m"))


@pytest.mark.parametrize(
    ("source", "unit", "metres"),
    [(2.5, None, 2.5), ("3", None, 3), (2500, None, 2.5), ("150 mm", None, 0.15), ("150", "m", 150)],
)
def test_one_distance(source, unit, metres):
    assert load_depth(source, unit).tolist() == [metres]


@pytest.mark.parametrize(
    ("source", "unit", "cause"),
    [
        (150, None, "metres or millimetres"),
        ("0", None, "not a distance"),
        (float("nan"), None, "not a distance"),
        (2, "cm", "not a unit"),
        ("absent.h5", None, "no such file"),
    ],
)
def test_wrong_arguments(source, unit, cause):
    with pytest.raises(InputError, match=cause):
        load_depth(source, unit)


@pytest.mark.parametrize("name", ["a.h5", "a.npz"])
def test_choosing_an_array(tmp_path, name):
    series = {"frame2": METRES[:1], "frame10": 2 * METRES, "stamps": np.arange(2.0), "confidence": METRES}
    assert load_depth(save(tmp_path / name, series)).tolist() == VALID + [2 * depth for depth in VALID]
    path = save(tmp_path / name, {"near": METRES, "far": 2 * METRES})
    assert load_depth(f"{path}:near").tolist() == VALID
    with pytest.raises(InputError, match="which array"):
        load_depth(path)


def test_folders(tmp_path):
    for name in ("a.depth_frame_0.h5", "a.depth_frame_1.h5", "a.confidence_frame_0.h5", "a.camera_mtx.npy"):
        save(tmp_path / name, METRES)
    assert load_depth(tmp_path).tolist() == VALID * 2
    (tmp_path / "set/depth").mkdir(parents=True)
    save(tmp_path / "set/depth/0.png", MILLIMETRES)
    assert load_depth(tmp_path / "set").tolist() == VALID
    save(tmp_path / "set/depth/1.npy", METRES)
    with pytest.raises(InputError, match="one kind"):
        load_depth(tmp_path / "set")


def test_tum_rgbd_has_its_own_scale(tmp_path):
    (tmp_path / "depth").mkdir()
    (tmp_path / "depth.txt").write_text("# depth maps\n# file: 'rgbd_dataset_lab.bag'\n")
    save(tmp_path / "depth/0.png", MILLIMETRES[:1] * 5)
    assert load_depth(tmp_path).tolist() == VALID


def test_files_in_different_units(tmp_path):
    for index, factor in enumerate((1, 1, 1000)):
        save(tmp_path / f"{index}.npy", METRES * factor)
    with pytest.raises(InputError, match="different units"):
        load_depth(tmp_path)


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("a.png", np.ones((8, 8), np.uint8), "16 bits"),
        ("a.png", np.ones((8, 8, 3), np.uint16), "colour"),
        ("a.npy", np.ones((8, 8, 3)), "colours or points"),
        ("a.npy", np.array([{}]), "not a whole NumPy array"),
        ("a.npz", np.array([{}]), "not a whole NumPy archive"),
        ("a.h5", METRES[1], "no depth is valid"),
    ],
)
def test_what_is_no_depth(tmp_path, name, values, cause):
    with pytest.raises(InputError, match=cause):
        load_depth(save(tmp_path / name, values))


@pytest.mark.parametrize("name", ["a.h5", "a.npy", "a.npz", "a.png"])
def test_files_cut_short(tmp_path, name):
    path = save(tmp_path / name, np.tile(MILLIMETRES, (20, 20)))
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match=name):
        load_depth(path)


def test_the_sample_is_bounded_even_and_repeatable():
    samples = DepthSample(20_000), DepthSample(20_000)
    for sample in samples:
        for frame in range(1, 41):
            sample.add(np.tile([frame, frame + 0.5], 5000))
    values = samples[0].values
    assert 10_000 <= len(values) <= 20_000 and np.array_equal(values, samples[1].values)
    assert values.mean() == pytest.approx(20.75, abs=0.4) and (values % 1).mean() == pytest.approx(
        0.25, abs=0.01
    )


def test_a_sequence_folder(data):
    with h5py.File(data / "flow-auc/far_bimodal/far_bimodal.depth_frame_0.h5") as file:
        stored = file["data"][:]
    np.testing.assert_array_equal(load_depth(data / "flow-auc/far_bimodal"), stored[stored > 0])
