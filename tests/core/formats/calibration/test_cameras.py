import json
import re

import numpy as np
import pytest

from p365_core.formats.calibration import load_rig, rig_as_dict, write_rig
from p365_core.formats.calibration.opencv import lens_from_camera_info
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

F, D, SIZE = (500, 501, 320, 240), (-0.1, 0.02, 0.001, 0.002), (640, 480)
K = [500, 0, 320, 0, 501, 240, 0, 0, 1]
NAMED = dict(zip(("fx", "fy", "cx", "cy"), F, strict=True))
RADTAN = dict(zip(("k1", "k2", "p1", "p2"), D, strict=True))
SERIES = dict(zip(("k1", "k2", "k3", "k4"), D, strict=True))
IDEAL, PINHOLE, FISHEYE = (
    Lens("pinhole", F),
    Lens("pinhole", F + D, SIZE),
    Lens("kannala_brandt", F + D, SIZE),
)
FIRST_FROM_SECOND = poses.exp([0.1, -0.5, 0.2, 0.11, 0.01, -0.02])
IMU_FROM_FIRST = poses.exp([1.0, 0.3, -0.7, 0.02, -0.06, 0.01])
IMU_FROM = IMU_FROM_FIRST, IMU_FROM_FIRST @ FIRST_FROM_SECOND
OCAM = "#direct\n3 -300 0 1e-3\n#inverse\n2 470 300\n#centre\n240 320\n#affine\n1.01 0.02 0.03\n480 640\n"
ROS_INI = (
    "# oST\n[image]\nwidth\n640\nheight\n480\n[left]\ncamera matrix\n500 0 320\n0 501 240\n0 0 1\n"
    "distortion\n-0.1 0.02 0.001 0.002 0\nrectification\n1 0 0\n0 1 0\n0 0 1\n"
)


def kalibr(model="pinhole", first=(), distortion="radtan", terms=D, **more):
    lens = {"camera_model": model, "intrinsics": first + F, "resolution": SIZE}
    return lens | {"distortion_model": distortion, "distortion_coeffs": terms} | more


def basalt(kind, places=IMU_FROM[:1], **shape):
    keys = ("px", "py", "pz", "qx", "qy", "qz", "qw")
    rows = [dict(zip(keys, [*p[:3, 3], *poses.quaternion_from_rotation(p)], strict=True)) for p in places]
    lenses = [{"camera_type": kind, "intrinsics": NAMED | shape}] * len(rows)
    return {"value0": {"T_imu_cam": rows, "intrinsics": lenses, "resolution": [SIZE] * len(rows)}}


def orb(camera, terms):
    values = {f"{camera}.{name}": value for name, value in (NAMED | terms).items()}
    return values | {"Camera.width": 640, "Camera.height": 480}


def vins(model, names, values, **groups):
    camera = {"model_type": model, "image_width": 640, "image_height": 480}
    camera["projection_parameters"] = dict(zip(names.split(), values, strict=True))
    return camera | {f"{name}_parameters": group for name, group in groups.items()}


def camera_info(model="plumb_bob", terms=D, k=K):
    matrices = {
        "camera_matrix": {"rows": 3, "cols": 3, "data": k},
        "distortion_coefficients": {"data": terms},
    }
    return {"image_width": 640, "image_height": 480, "distortion_model": model} | matrices


def own(**changes):
    return {"format": 1, "cameras": [{"name": "a", "model": "pinhole", "parameters": NAMED} | changes]}


def zed(modes=("HD",), disto=None):
    def section(name, values):
        return f"[{name}] \n" + "".join(f"{key}={value} \n" for key, value in values.items())

    stereo = {"Baseline": 120, "TY": 0.5, "TZ": -0.25}
    stereo |= {
        f"{key}_{mode}": value for mode in modes for key, value in (("RX", 0.01), ("CV", 0.02), ("RZ", 0.03))
    }
    parts = [section(f"{side}_CAM_{mode}", NAMED | RADTAN) for mode in modes for side in ("LEFT", "RIGHT")]
    parts += [section(f"{side}_DISTO", disto) for side in ("LEFT", "RIGHT") if disto]
    return "".join(parts) + section("STEREO", stereo)


def as_text(content):
    return content if isinstance(content, str) else json.dumps(content, default=np.ndarray.tolist)


@pytest.fixture
def load(tmp_path):
    def read(content, image_size=None):
        (tmp_path / "camera").write_text(as_text(content))
        return load_rig(tmp_path / "camera", image_size)

    return read


LENSES = {
    "kalibr radtan": ({"cam0": kalibr()}, PINHOLE),
    "kalibr equidistant": ({"cam0": kalibr(distortion="equidistant")}, FISHEYE),
    "kalibr omni": ({"cam0": kalibr("omni", (1.7,))}, Lens("unified", (*F, 1.7, *D), SIZE)),
    "kalibr ds": (
        {"cam0": kalibr("ds", (-0.2, 0.6), "none", [])},
        Lens("double_sphere", (*F, -0.2, 0.6), SIZE),
    ),
    "kalibr eucm": ({"cam0": kalibr("eucm", (0.6, 1.1), "none", [])}, Lens("eucm", (*F, 0.6, 1.1), SIZE)),
    "euroc sensor": (kalibr(distortion="radial-tangential"), PINHOLE),
    "basalt kb4": (basalt("kb4", **SERIES), FISHEYE),
    "basalt ucm": (basalt("ucm", alpha=0.6), Lens("eucm", (*F, 0.6, 1), SIZE)),
    "camera_info": (camera_info(), PINHOLE),
    "camera_info fisheye": (camera_info("equidistant"), FISHEYE),
    "rational": (
        camera_info("rational_polynomial", (*D, 1, 2, 3, 4, 0, 0)),
        Lens("rational", (*F, *D, 1, 2, 3, 4), SIZE),
    ),
    "topic echo": ({"width": 640, "height": 480, "distortion_model": "plumb_bob", "k": K, "d": D}, PINHOLE),
    "opencv sample": (
        {"camera_matrix": K, "dist_coeffs": D, "fisheye_model": 1, "image_size": SIZE},
        FISHEYE,
    ),
    "script": ({"size": SIZE, "K": np.reshape(K, (3, 3)), "D": [[*D, 0]]}, PINHOLE),
    "named": ({"intrinsics": NAMED | RADTAN, "size": SIZE}, PINHOLE),
    "bouguet": ({"KK": K, "kc": [*D, 0], "size": SIZE}, PINHOLE),
    "nested terms": (NAMED | {"distortion": RADTAN, "size": SIZE}, PINHOLE),
    "typed terms": (NAMED | {"distortion": SERIES | {"type": "equidistant"}, "size": SIZE}, FISHEYE),
    "a camera's name": ({"Camera": "fisheye", "K": K}, IDEAL),
    "realsense": (camera_info("Brown Conrady"), PINHOLE),
    "realsense without terms": (camera_info("Inverse Brown Conrady", [0] * 5), Lens("pinhole", F, SIZE)),
    "stella fisheye": (orb("Camera", SERIES) | {"Camera.model": "fisheye"}, FISHEYE),
    "stella without terms": (
        orb("Camera", {}) | {"Camera.model": "fisheye"},
        Lens("kannala_brandt", F, SIZE),
    ),
    "stella nested": (
        {"Camera": NAMED | RADTAN | {"model": "perspective", "cols": 640, "rows": 480}},
        PINHOLE,
    ),
    "stella 360": ({"Camera.model": "equirectangular"}, Lens("equirect")),
    "colmap": ("# Camera list\n1 OPENCV 640 480 500 501 320.5 240.5 -0.1 0.02 0.001 0.002\n", PINHOLE),
    "colmap by image": (
        "".join(f"{n} SIMPLE_RADIAL_FISHEYE 640 480 500 320.5 240.5 0.1\n" for n in (1, 2)),
        Lens("kannala_brandt", (500, 500, 320, 240, 0.1), SIZE),
    ),
    "ros ini": (ROS_INI, PINHOLE),
    "orb-slam2": (orb("Camera", RADTAN) | {"Camera.bf": 40}, PINHOLE),
    "orb-slam3": (orb("Camera1", SERIES) | {"Camera.type": "KannalaBrandt8"}, FISHEYE),
    "vins pinhole": (vins("PINHOLE", "fx fy cx cy", F, distortion=RADTAN), PINHOLE),
    "vins fisheye": (vins("KANNALA_BRANDT", "mu mv u0 v0 k2 k3 k4 k5", F + D), FISHEYE),
    "vins mei": (
        vins("MEI", "gamma1 gamma2 u0 v0", F, distortion=RADTAN, mirror={"xi": 2}),
        Lens("unified", (*F, 2, *D), SIZE),
    ),
    "ocamcalib": (OCAM, Lens("ocam", (320, 240, 1.01, 0.02, 0.03, -300, 0, 1e-3), SIZE)),
    "matrix": ("# K\n500 0 320\n0 501 240\n0 0 1\n", IDEAL),
    "matrix with commas": ("500,0,320\n0,501,240\n0,0,1\n", IDEAL),
    "matrix with decimal commas": ("500,0;0;320,0\n0;501,0;240\n0;0;1\n", IDEAL),
    "printed matrix": (str(np.reshape(K, (3, 3)) * 1.0), IDEAL),
    "json matrix": (np.reshape(K, (3, 3)), IDEAL),
    "rig file": (own(), IDEAL),
}


@pytest.mark.parametrize("name", LENSES)
def test_each_format_gives_its_lens(load, caplog, name):
    content, lens = LENSES[name]
    assert [camera.lens for camera in load(content).cameras] == [lens]
    assert not caplog.text


SECOND_FROM_FIRST = poses.invert(FIRST_FROM_SECOND)
R_AND_T = {"R": SECOND_FROM_FIRST[:3, :3], "T": SECOND_FROM_FIRST[:3, 3:]}
PLAIN = {"K": K, "D": [*D, 0]}
PAIRS = {
    "opencv stereo": {"M1": K, "D1": [*D, 0], "M2": K, "D2": [*D, 0], "P1": np.eye(3, 4)} | R_AND_T,
    "left and right": {"left": PLAIN, "right": PLAIN} | R_AND_T,
    "suffixes": {"mtx_l": K, "mtx_r": K, "rvec": poses.vector_from_rotation(R_AND_T["R"]), "T": R_AND_T["T"]},
    "chain": {"cam1": kalibr(T_cn_cnm1=poses.invert(FIRST_FROM_SECOND)), "cam0": kalibr()},
    "T_cam_imu": {f"cam{n}": kalibr(T_cam_imu=poses.invert(pose)) for n, pose in enumerate(IMU_FROM)},
    "T_imu_cam": {f"cam{n}": kalibr(T_imu_cam=pose) for n, pose in enumerate(IMU_FROM)},
    "basalt": basalt("pinhole", IMU_FROM),
    "orb-slam3": orb("Camera1", {}) | orb("Camera2", {}) | {"Stereo.T_c1_c2": FIRST_FROM_SECOND},
    "Tlr": orb("Camera", {}) | orb("Camera2", {}) | {"Tlr": FIRST_FROM_SECOND[:3]},
}


@pytest.mark.parametrize("name", PAIRS)
def test_extrinsics(load, name):
    rig = load(PAIRS[name])
    assert rig.names == ["cam0", "cam1"]
    np.testing.assert_allclose(rig.cameras[1].rig_from_camera, FIRST_FROM_SECOND, atol=1e-12)


def test_a_chain_is_followed_in_order(load):
    links = [poses.exp(twist) for twist in np.random.default_rng(0).normal(size=(10, 6))]
    rig = load({"cam0": kalibr()} | {f"cam{n + 1}": kalibr(T_cn_cnm1=link) for n, link in enumerate(links)})
    np.testing.assert_allclose(
        rig.cameras[10].rig_from_camera, poses.invert(np.linalg.multi_dot(links[::-1]))
    )


def test_a_chain_that_contradicts_the_imu_transforms_warns(load, caplog, codes):
    second = kalibr(T_imu_cam=np.eye(4), T_cn_cnm1=poses.invert(FIRST_FROM_SECOND), rostopic="/b")
    camera = load({"cam0": kalibr(T_imu_cam=np.eye(4)), "cam1": second}).cameras[1]
    np.testing.assert_allclose(camera.rig_from_camera, FIRST_FROM_SECOND)
    assert camera.topic == "/b"
    assert "cam1.T_cn_cnm1 contradicts" in caplog.text and "inconsistent_extrinsics" in codes()


def test_vins_settings_name_their_cameras(load, tmp_path):
    (tmp_path / "a.yaml").write_text(as_text(LENSES["vins pinhole"][0]))
    files = {"num_of_cam": 2, "cam0_calib": "a.yaml", "cam1_calib": "a.yaml"}
    second = load(files | {"body_T_cam0": IMU_FROM[0], "body_T_cam1": IMU_FROM[1]}).cameras[1]
    assert second.lens == PINHOLE
    np.testing.assert_allclose(second.rig_from_camera, FIRST_FROM_SECOND)


def test_zed_extrinsic_is_opencvs_r_and_t(load, codes):
    right_from_left = poses.invert(load(zed()).cameras[1].rig_from_camera)
    np.testing.assert_allclose(right_from_left[:3, 3], [-0.12, 0.0005, -0.00025])
    np.testing.assert_allclose(poses.vector_from_rotation(right_from_left), [0.01, 0.02, 0.03])
    assert "raw_stereo_calibration" in codes()


@pytest.mark.parametrize(
    ("hint", "size"),
    [
        (None, (2208, 1242)),
        ((1280, 720), (1280, 720)),
        ((2560, 720), (1280, 720)),
        ((1920, 1080), (1920, 1080)),
        ((1920, 1200), (1920, 1200)),
        ((960, 540), (1920, 1080)),
        ((960, 600), (1920, 1200)),
    ],
)
def test_zed_resolution(load, hint, size):
    assert load(zed(("HD", "2K", "FHD", "FHD1200")), hint).cameras[0].lens == Lens("pinhole", F + D, size)


def test_zed_disto_sections_win(load):
    rational = load(zed(disto=RADTAN | {"k3": 1, "k4": 2, "k5": 3, "k6": 4})).cameras[1].lens
    assert rational == Lens("rational", (*F, *D, 1, 2, 3, 4), (1280, 720))
    assert load(zed(disto=SERIES)).cameras[1].lens == Lens("kannala_brandt", F + D, (1280, 720))


def test_four_terms_without_a_model_warn(load, codes):
    assert load({"K": K, "D": D, "size": SIZE}).cameras[0].lens == PINHOLE
    assert "assumed_distortion_model" in codes()


def test_a_small_skew_is_left_out_and_named(load, caplog, codes):
    assert load(camera_info(k=[500, -0.17, *K[2:]])).cameras[0].lens == PINHOLE
    assert codes() == ["skew_ignored"] and "0.081 px" in caplog.text


def test_numbers_under_an_unknown_key_are_named_where_there_is_no_distortion(load, caplog, codes):
    assert load({"K": K, "radial": D, "rvecs": [[0, 0, 1]], "files": ["a.png"]}).cameras[0].lens == IDEAL
    assert codes() == ["unused_keys"] and "Not used: 'radial'." in caplog.text


def test_a_baseline_in_millimetres_is_named(load, caplog, codes):
    load(PAIRS["opencv stereo"] | {"T": [-80, 0, 0]})
    assert codes() == ["implausible_baseline"] and "cam1 is 80 m from" in caplog.text


def test_opencvs_two_stereo_files(tmp_path):
    (tmp_path / "intrinsics.yml").write_text(as_text({"M1": K, "M2": K, "D2": [*D, 0], "size": SIZE}))
    path = tmp_path / "intrinsics.yml"
    assert [camera.lens for camera in load_rig(f"{path}:cam1").cameras] == [PINHOLE]
    (tmp_path / "extrinsics.yml").write_text(as_text(R_AND_T))
    first, second = load_rig(path).cameras
    assert (first.lens, second.lens) == (Lens("pinhole", F, SIZE), PINHOLE)
    np.testing.assert_allclose(second.rig_from_camera, FIRST_FROM_SECOND, atol=1e-12)


@pytest.mark.parametrize("table", ["cameras.", "cam_"])
def test_the_arrays_of_caliscope_and_anipose(tmp_path, table):
    pytest.importorskip("tomllib")
    text = ""
    for number, pose in enumerate(poses.invert(np.array(IMU_FROM))):
        keys = {"size": SIZE, "matrix": np.reshape(K, (3, 3)), "distortions": [*D, 0], "fisheye": False}
        keys |= {"rotation": poses.vector_from_rotation(pose), "translation": pose[:3, 3]}
        text += f"[{table}{number}]\n" + "".join(f"{key} = {as_text(each)}\n" for key, each in keys.items())
    (tmp_path / "camera_array.toml").write_text(text)
    second = load_rig(tmp_path / "camera_array.toml").cameras[1]
    assert second.lens == PINHOLE
    np.testing.assert_allclose(second.rig_from_camera, FIRST_FROM_SECOND, atol=1e-12)


def test_a_euroc_folder(tmp_path):
    sensors = {f"cam{n}": kalibr(T_BS=pose) for n, pose in enumerate(IMU_FROM)}
    for name, content in (sensors | {"imu0": {"T_BS": IMU_FROM[1], "gyroscope_noise_density": 0.25}}).items():
        (tmp_path / "mav0" / name).mkdir(parents=True)
        (tmp_path / "mav0" / name / "sensor.yaml").write_text(as_text(content))
    for rig in (load_rig(tmp_path), load_rig(tmp_path / "mav0")):
        assert rig.names == ["cam0", "cam1"] and rig.imu.noise.gyro_density == 0.25
        for pose in (rig.cameras[1].rig_from_camera, rig.imu.rig_from_imu):
            np.testing.assert_allclose(pose, FIRST_FROM_SECOND, atol=1e-12)
    for alone in (load_rig(tmp_path / "mav0/cam1"), load_rig(f"{tmp_path}:cam1")):
        assert alone.names == ["cam1"]
        np.testing.assert_allclose(alone.imu.rig_from_imu, np.eye(4), atol=1e-12)


def test_numpy_files(tmp_path):
    np.save(tmp_path / "camera_mtx.npy", np.asfortranarray(np.reshape(K, (3, 3))))
    assert load_rig(tmp_path / "camera_mtx.npy").cameras[0].lens == IDEAL
    with pytest.raises(InputError, match=r"camera_dist\.npy is missing"):
        load_rig(tmp_path)
    np.save(tmp_path / "camera_dist.npy", [[*D, 0.3]])
    for source in (tmp_path, tmp_path / "camera_mtx.npy"):
        assert load_rig(str(source), (64, 48)).cameras[0].lens == Lens("pinhole", (*F, *D, 0.3))
    np.save(tmp_path / "camera_dist.npy", np.array([{}], object))
    with pytest.raises(InputError, match="not a small NumPy array"):
        load_rig(tmp_path)


def test_the_word_equirect():
    assert load_rig("equirect").cameras[0].lens == Lens("equirect")


def test_rig_file_round_trip(tmp_path):
    lenses = [lens for _, lens in LENSES.values()] + [Lens("equirect"), Lens("fisheye62", F + D + D)]
    places = poses.exp(np.random.default_rng(0).normal(size=(len(lenses), 6)))
    rig = Rig(tuple(Camera(str(n), lens, places[n], "/t" if n else None) for n, lens in enumerate(lenses)))
    write_rig(tmp_path / "rig.yaml", rig)
    for found, given in zip(load_rig(tmp_path / "rig.yaml").cameras, rig.cameras, strict=True):
        assert (found.name, found.lens, found.topic) == (given.name, given.lens, given.topic)
        np.testing.assert_allclose(found.rig_from_camera, given.rig_from_camera, atol=1e-12)
    first = json.loads(json.dumps(rig_as_dict(rig)))["cameras"][0]
    assert first["rig_from_camera"] == {"position": [0, 0, 0], "orientation": [0, 0, 0, 1]}


def linked(matrix):
    return {"cam0": kalibr(), "cam1": kalibr(T_cn_cnm1=matrix)}


FAULTS = {
    "describes an IMU": {"imu0": {"update_rate": 200}},
    "bag's metadata": {"rosbag2_bagfile_information": {}},
    "no camera calibration": "hello",
    "cam0.intrinsics: expected 5 numbers, found 4": {"cam0": kalibr("omni")},
    "'fov' is not supported": {"cam0": kalibr(distortion="fov", terms=[0.9])},
    "omni with 'equidistant'": {"cam0": kalibr("omni", (1,), "equidistant")},
    "eucm with 'radtan'": {"cam0": kalibr("eucm", (0.6, 1))},
    "models 0 for 'none'": {"cam0": kalibr(distortion="none")},
    "image side": {"cam0": kalibr(resolution=[10**6, 480])},
    "cam1: nothing says where": {"cam0": kalibr(), "cam1": kalibr()},
    "T_cn_cnm1: .*scales": linked(np.diag([1.01, 1, 1, 1])),
    "T_cn_cnm1: .*mirrors": linked(np.diag([-1, 1, 1, 1])),
    "last row": linked(FIRST_FROM_SECOND.T),
    "12 distortion terms": camera_info("rational_polynomial", D * 3),
    "5 distortion terms": camera_info("equidistant", (*D, 0.1)),
    "not calibrated": camera_info(k=[0] * 9),
    "4.25 is too short.*millimetres": own(parameters=NAMED | {"fx": 4.25, "fy": 4.25}),
    "shares of the image's size": {"fx": 0.56, "fy": 0.99, "cx": 0.5, "cy": 0.5},
    "537,6 has a decimal comma": "{fx: 537,6, fy: 537,6, cx: 320, cy: 240}",
    "'radial_division' is not supported": orb("Camera", {}) | {"Camera.model": "radial_division"},
    "Camera.xi: .*no such term": orb("Camera", {"xi": 1}),
    "'FOV' is not supported": "1 FOV 640 480 500 501 320 240 0.9",
    "cam1: nothing says where this": {"cam0": PLAIN | R_AND_T, "cam1": PLAIN | R_AND_T},
    "k1 to k4 may be a fisheye's": NAMED | SERIES,
    "cam1: nothing says where.*camera:cam1": {"K1": K, "K2": K},
    "skew": "500 2 320\n0 501 240\n0 0 1",
    "transposed": "500 0 0\n0 501 0\n320 240 1",
    "14 numbers on 4 lines": "500 0 320\n0 501 240\n0 0 1\n0.1 0 0 0 0",
    r"line 2\[1\]: expected a number": "500 0 320\n0 5O1 240\n0 0 1",
    "'radial_distortion' looks like distortion": {"K": K, "radial_distortion": [0.1, 0.2]},
    "Camera.k4: .*no such term": orb("Camera", SERIES),
    "k4: this is missing": basalt("kb4", k1=0, k2=0, k3=0),
    "'fisheye624' is not supported": basalt("fisheye624"),
    "should have 4 terms": OCAM.replace("3 -300", "4 -300"),
    "several cameras": ROS_INI * 2,
    "baseline in millimetres": zed().replace("=120", "=0.12"),
    "'fx' appears twice": zed() * 2,
    "no parameter 'k4'": own(parameters=NAMED | {"k4": 1}),
    "needs the parameter xi": own(model="unified"),
    "focal length": own(parameters=NAMED | {"fx": -1}),
    "quaternion has length 2": own(rig_from_camera={"position": [0, 0, 0], "orientation": [0, 0, 0, 2]}),
    "has no rig_from_camera": {"cameras": own()["cameras"] + own(name="b")["cameras"]},
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(load, message):
    with pytest.raises(InputError, match=f"/camera[:,].*{message}"):
        load(FAULTS[message])


def test_damaged_files_load_or_give_an_input_error(load):
    rng = np.random.default_rng(0)
    junk = ["null", "[]", "{}", "[[1], 2]", '"x"', "true", "-1", "0", "1e999", "1e300", "", '{"data": 1}']
    refused = 0
    for content in [*(content for content, _ in LENSES.values()), *PAIRS.values(), zed()]:
        text = as_text(content)
        values = list(re.finditer(r'\[[^][]*\]|\{[^][{}]*\}|"[^"]*"|[-\d.]+', text))
        for index in rng.integers(len(values), size=15):
            try:
                load(text[: values[index].start()] + rng.choice(junk) + text[values[index].end() :])
            except InputError:
                refused += 1
    assert refused > 300


def test_camera_info_from_a_bag():
    assert lens_from_camera_info("plumb_bob", np.array(K), np.array(D), SIZE) == PINHOLE
    assert lens_from_camera_info("", K, [], None) == IDEAL
    for model, k in (("plumb_bob", np.zeros(9)), ("thin_prism", K)):
        with pytest.raises(ValueError, match=r"not (calibrated|supported)"):
            lens_from_camera_info(model, k, D, SIZE)


def test_every_real_calibration_unprojects_its_middle(data):
    patterns = (
        "calibrations/*/*",
        "zed/*.conf",
        "zed/zed1*",
        "hilti2026/calib/*cm*",
        "hilti2026/calib/*imucam*",
    )
    files = [file for pattern in (*patterns, "*/cam*.yaml", "wall-tags/intr*") for file in data.glob(pattern)]
    assert len(files) >= 28
    for file in files:
        for camera in load_rig(file).cameras:
            assert camera.lens.unproject(np.divide(camera.lens.size, 2))[2] > 0.98, file


@pytest.mark.parametrize(
    ("first", "second", "metres", "degrees"),
    [
        ("kalibr/openvins_euroc_mav.yaml", "opencv/orbslam2_stereo_EuRoC.yaml", 1e-5, 0.001),
        ("kalibr/openvins_euroc_mav.yaml", "basalt/euroc_ds_calib.json", 1e-3, 0.2),
        ("kalibr/openvins_tum_vi.yaml", "basalt/tumvi_512_ds_calib.json", 1e-3, 0.2),
    ],
)
def test_different_tools_agree_on_one_rig(data, first, second, metres, degrees):
    a, b = (load_rig(data / "calibrations" / name).cameras[1].rig_from_camera for name in (first, second))
    assert np.linalg.norm(a[:3, 3] - b[:3, 3]) < metres
    assert np.degrees(poses.angle(poses.invert(a) @ b)) < degrees


def uncertain_rig():
    spread = np.random.default_rng(0).normal(size=(9, 9)) * 1e-3
    covariance = spread @ spread.T
    second = Camera("b", PINHOLE, FIRST_FROM_SECOND, None, 0.02, covariance, covariance[:6, :6], 1e-4)
    return Rig((Camera("a", PINHOLE), second))


def test_a_rig_file_keeps_its_covariances(tmp_path):
    write_rig(tmp_path / "rig.yaml", uncertain_rig())
    (first, second), given = load_rig(tmp_path / "rig.yaml").cameras, uncertain_rig().cameras[1]
    assert first.lens_covariance is first.pose_covariance is first.readout_sigma is None
    assert second.readout_sigma == 1e-4
    np.testing.assert_allclose(second.lens_covariance, given.lens_covariance)
    np.testing.assert_allclose(second.pose_covariance, given.pose_covariance)


@pytest.mark.parametrize("rows", [np.eye(5), -np.eye(6), np.tri(6), 2 * np.eye(6) - 1, 2 - np.eye(6)])
def test_what_is_no_covariance_is_refused(tmp_path, rows):
    content = rig_as_dict(uncertain_rig())
    content["cameras"][1]["pose_covariance"] = rows.tolist()
    (tmp_path / "rig.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="pose_covariance"):
        load_rig(tmp_path / "rig.json")


def test_covariances_follow_resizing_and_rebasing():
    first, second = uncertain_rig().cameras
    ratios = np.diag(second.resized((320, 120)).lens_covariance) / np.diag(second.lens_covariance)
    np.testing.assert_allclose(np.sqrt(ratios), [0.5, 0.25, 0.5, 0.25, 1, 1, 1, 1, 1])
    twists = np.linalg.cholesky(second.pose_covariance).T
    errors = poses.log(FIRST_FROM_SECOND @ poses.invert(FIRST_FROM_SECOND @ poses.exp(twists)))
    origin, other = Rig((second, first)).cameras
    assert origin.pose_covariance is None
    np.testing.assert_allclose(other.pose_covariance, errors.T @ errors, atol=1e-12)
    third = Camera("c", PINHOLE, IMU_FROM_FIRST, pose_covariance=np.eye(6))
    assert Rig((second, third)).cameras[1].pose_covariance is None
