"""Real cameras' lens strings, as their owners published them."""

import csv

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from p365_capture.insv.calibration import factory_lenses
from p365_capture.insv.trailer import Trailer
from p365_capture.simulation.cameras import insta360
from p365_core.sensors.rig import Rig
from support.files.insv_files import trailer

# Three generations from one X5.
X5_V2 = (
    "2_2660.372_2701.130_2692.130_-0.198_0.211_90.280_0.000000_0.000000_0.000000_1.00000000_"
    "-0.18756898_0.27067676_-0.08894466_10752_5376_113_2670.937_8069.000_2684.950_0.239_0.113_89.107_"
    "-0.004460_0.000017_-0.031920_1.00000000_-0.18880324_0.27227741_-0.08904964_10752_5376_113_132096"
)
X5_V3 = (
    "2_2.000000_4284.620_4284.280_2701.130_2692.130_-0.198_0.211_90.280_0.000000_0.000000_0.000000_"
    "0.18632051_2.04984355_-3.24446917_-0.00143576_-0.00339240_10752_5376_113_2.000000_4291.030_"
    "4291.030_8069.000_2684.950_0.239_0.113_89.107_-0.004460_0.000017_-0.031920_0.18940836_2.07073069_"
    "-3.24103332_0.00013831_-0.00299873_10752_5376_113_197632"
)
X5_V6 = (
    "2_2.000000_4277.520_4277.270_2713.050_2689.210_-0.310_-0.271_90.255_0.000000_0.000000_0.000000_"
    "0.28032997_0.89045405_2.04927588_-8.05179787_0.00000000_0.00120200_-0.00259487_0.02324706_"
    "0.00533920_-0.01560208_0.00019357_-0.04580523_0.00197187_10752_5376_113_2.000000_4284.400_"
    "4284.760_8075.730_2680.350_0.120_-0.173_89.112_0.000637_0.000001_-0.031525_0.27665332_0.98522973_"
    "1.83605266_-7.99374485_0.00000000_0.00021056_-0.00147626_0.01940425_0.00331838_-0.01330665_"
    "0.00074511_-0.02859299_0.00888746_10752_5376_113_394240"
)
X6 = (
    "2_2.455430_7216.620_7216.620_3855.460_3884.530_0.276_-0.042_89.578_0.000000_0.000000_0.000000_"
    "1.32059765_-1.38414502_4.43894196_5.25202703_0.00000000_-0.00032840_0.00113587_0.00412989_"
    "0.00653467_-0.00106616_-0.00235222_0.02084749_-0.01150168_15488_7744_193_2.455430_7227.070_"
    "7227.070_11569.100_3877.970_-0.132_0.081_89.544_-0.000064_-0.000049_-0.032576_1.31835759_"
    "-1.57224715_5.29361629_3.47188210_0.00000000_0.00016541_-0.00072159_-0.00095306_0.01344961_"
    "-0.00061933_-0.00056505_0.01970853_-0.02243911_15488_7744_193_394240"
)
ONE_R = (
    "2_1480.69_1517.57_1520.13_-0.186949_0.0336344_-179.227_1479.61_4553.12_1526.43_0.82149_0.0305849_"
    "0.894074_6080_3040_3105"
)


@pytest.fixture
def read(tmp_path):
    """The factory's lenses for a video of the window's own pixels."""

    def lenses(texts, side):
        path = tmp_path / "a.insv"
        path.write_bytes(trailer({54: "", 27: {3: side, 4: side}} | texts, {3: b""}))
        return factory_lenses(Trailer(path), (side, side))

    return lenses


def rig_of(lenses):
    return Rig(tuple(lens.camera(f"cam{index}") for index, lens in enumerate(lenses)))


def degrees_from(rig, rotation):
    return np.degrees(
        (rotation.inv() * Rotation.from_matrix(rig.cameras[1].rig_from_camera[:3, :3])).magnitude()
    )


def vendors_rotation(angles, index):
    """lens_from_body, composed in Insta360's own axes and then referred to an upright first lens."""

    def composed(yaw, pitch, roll, turn):
        return Rotation.from_euler("YZX", [pitch + 90, yaw, roll], True) * Rotation.from_euler(
            "z", turn, True
        )

    return composed(*angles, 180 * (index == 0)) * composed(0, 0, 90, 180).inv()


def rows(text):
    return np.array(text.split("_")[1:-1], float).reshape(2, -1)


def rays_of(index):
    """Rays in the body's frame, over one lens's half of the sphere."""
    rays = np.random.default_rng(0).normal(size=(300, 3))
    rays[:, 2] = np.abs(rays[:, 2]) * (-1) ** index
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def pixels_of(lenses, index):
    return lenses[index].lens.project(rays_of(index) @ lenses[index].body_from_lens[:3, :3])


def rms(errors):
    return np.sqrt((errors**2).sum(1).mean())


def test_four_real_cameras_have_their_listed_rotation(data, read):
    with (data / "insta360-real" / "calibrations.tsv").open() as file:
        cameras = list(csv.reader(file, delimiter="\t"))[1:]
    assert len(cameras) == 4
    for name, window, text, quaternion in cameras:
        rig = rig_of(read({54: text}, int(window.split(",")[2])))
        assert degrees_from(rig, Rotation.from_quat(np.array(quaternion.split(), float))) < 0.001
        if name == "X4":
            for found, simulated in zip(rig.cameras, insta360((5760, 5760)).cameras, strict=True):
                assert np.allclose(found.lens.parameters, simulated.lens.parameters, atol=1e-5)
                assert np.allclose(found.rig_from_camera, simulated.rig_from_camera, atol=1e-5)


@pytest.mark.parametrize(
    ("field", "text", "side", "starts"),
    [(54, X5_V3, 5312, (6, 25)), (53, X5_V2, 5312, (4, 20)), (5, ONE_R, 2880, (4, 10))],
)
def test_the_lenses_are_turned_as_the_vendor_composes_them(read, field, text, side, starts):
    numbers = np.array(text.split("_"), float)
    front, back = (vendors_rotation(numbers[start : start + 3], k) for k, start in enumerate(starts))
    assert degrees_from(rig_of(read({field: text}, side)), front * back.inv()) < 0.001


@pytest.mark.parametrize(("field", "text", "limit"), [(111, X5_V6, 4.0), (53, X5_V2, 6.0)])
def test_one_cameras_generations_agree(read, field, text, limit):
    """Generation 6 is another fit, with angles half a degree away. With yaw and pitch swapped it is 12 px."""
    ours, reference = read({field: text}, 5312), read({54: X5_V3}, 5312)
    assert all(rms(pixels_of(ours, k) - pixels_of(reference, k)) < limit for k in range(2))
    assert read({field: text, 54: X5_V3}, 5312)[1].lens == reference[1].lens


@pytest.mark.parametrize(("text", "side", "limit"), [(X6, 7680, 0.5), (X5_V6, 5312, 1.2)])
def test_the_newest_generation_is_fitted_to_about_a_pixel(read, text, side, limit):
    lenses = read({111: text}, side)
    for index, row in enumerate(rows(text)):
        rays, d = vendors_rotation(row[5:8], index).apply(rays_of(index)), row[11:24]
        x, y = (rays[:, :2] / (rays[:, 2:] + row[0])).T
        r2 = x * x + y * y
        gain, a, b = np.polyval([*d[4::-1], 1], r2), d[5] + d[7] * r2, d[6] + d[8] * r2
        u = x * gain + (r2 + 2 * x * x) * a + 2 * x * y * b + d[9] * r2 + d[11] * r2**2
        v = y * gain + (r2 + 2 * y * y) * b + 2 * x * y * a + d[10] * r2 + d[12] * r2**2
        corner = (row[25] - side) / 2 + np.array([index * row[25], 0])
        assert rms(pixels_of(lenses, index) + corner - np.column_stack([u, v]) * row[1:3] - row[3:5]) < limit
        assert lenses[index].body_from_lens[:3, 3].tolist() == row[8:11].tolist()


def test_the_oldest_generation_has_its_rim_at_100_degrees_and_a_nominal_baseline(read):
    front, back = read({5: ONE_R}, 2880)
    rim = front.lens.project([np.sin(np.radians(100)), 0, np.cos(np.radians(100))])
    assert rim == pytest.approx([1517.57 - 80 + 1480.69, 1520.13 - 80], abs=8)
    assert back.body_from_lens[:3, 3].tolist() == [0, 0, -0.03] and not back.has_position


@pytest.mark.parametrize(
    ("field", "text", "cause"),
    [
        (5, ONE_R.replace("_3105", "_1137"), "lens type 113 is not known"),
        (5, ONE_R.replace("_3105", "_1313"), "mirrored"),
        (5, ONE_R.replace("1480.69", "0"), "no lens|not positive"),
        (5, "1_5", "form that is not known"),
        (111, X6.replace("0.02084749", "50"), "describes no lens"),
        (111, X6.replace("2.455430", "0.05"), "describes no lens"),
        (111, X5_V3, "form that is not known"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_string_in_doubt_is_refused(read, field, text, cause):
    with pytest.raises(ValueError, match=cause):
        read({field: text}, 2880)
