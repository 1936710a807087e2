import json

import numpy as np
import pytest

from p365_core.formats.calibration import load_rig, rig_as_dict, write_rig
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError
from p365_core.sensors.imu import Imu, ImuNoise
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

CAMERA_FROM_IMU = poses.exp([1.0, 0.3, -0.7, 0.02, -0.06, 0.01])
IMU_FROM_CAMERA = poses.invert(CAMERA_FROM_IMU)
KALIBR = {
    "camera_model": "pinhole",
    "intrinsics": [500, 500, 320, 240],
    "resolution": [640, 481],
    "distortion_model": "none",
}
NAMED = {"fx": 500, "fy": 500, "cx": 320, "cy": 240}
OWN = {"name": "a", "model": "pinhole", "parameters": NAMED}


def load(folder, content):
    (folder / "camera.json").write_text(json.dumps(content))
    return load_rig(folder / "camera.json")


@pytest.mark.parametrize("imu", [None, Imu(), Imu(CAMERA_FROM_IMU, 0.0, ImuNoise(1, 2, 3, 4), "/imu")])
def test_the_rig_file_keeps_the_imu_and_each_readout(tmp_path, imu):
    readouts = [0.0, None, -0.016]
    cameras = (Camera(f"c{n}", Lens("equirect"), readout=time) for n, time in enumerate(readouts))
    rig = Rig(tuple(cameras), imu)
    write_rig(tmp_path / "rig.yaml", rig)
    loaded = load_rig(tmp_path / "rig.yaml")
    assert [camera.readout for camera in loaded.cameras] == readouts
    assert (loaded.imu is None) == (imu is None)
    if imu:
        assert (loaded.imu.offset, loaded.imu.noise, loaded.imu.topic) == (imu.offset, imu.noise, imu.topic)
    if imu and imu.topic:
        np.testing.assert_allclose(loaded.imu.rig_from_imu, CAMERA_FROM_IMU, atol=1e-12)
    json.dumps(rig_as_dict(rig))


@pytest.mark.parametrize(
    ("key", "pose"),
    [("T_cam_imu", CAMERA_FROM_IMU), ("T_imu_cam", IMU_FROM_CAMERA), ("T_BS", IMU_FROM_CAMERA)],
)
def test_kalibr_gives_the_imu_and_the_readout(tmp_path, key, pose):
    camera = KALIBR | {key: pose.tolist(), "timeshift_cam_imu": 0.005, "line_delay": 2.5e-5}
    for content in (camera, {"cam0": camera}):
        rig = load(tmp_path, content)
        np.testing.assert_allclose(rig.imu.rig_from_imu, CAMERA_FROM_IMU, atol=1e-12)
        assert rig.imu.offset == -0.005
        assert rig.cameras[0].readout == pytest.approx(0.012)


def test_tagslams_body_is_no_imu(tmp_path):
    assert load(tmp_path, {"cam0": KALIBR | {"T_cam_body": CAMERA_FROM_IMU.tolist()}}).imu is None


def test_basalt_orb_slam_and_vins_give_the_imu(tmp_path):
    numbers = [*IMU_FROM_CAMERA[:3, 3], *poses.quaternion_from_rotation(IMU_FROM_CAMERA)]
    basalt = {
        "T_imu_cam": [dict(zip(("px", "py", "pz", "qx", "qy", "qz", "qw"), numbers, strict=True))],
        "intrinsics": [{"camera_type": "pinhole", "intrinsics": NAMED}],
        "resolution": [[640, 480]],
        "cam_time_offset_ns": 2_000_000,
        "gyro_noise_std": [0.1, 0.3, 0.2],
    }
    orb = {f"Camera1.{name}": value for name, value in NAMED.items()}
    orb |= {"IMU.T_b_c1": IMU_FROM_CAMERA.tolist(), "IMU.NoiseGyro": 0.3}
    lens = {"model_type": "PINHOLE", "projection_parameters": NAMED, "distortion_parameters": {"k1": 0}}
    (tmp_path / "lens.json").write_text(json.dumps(lens))
    vins = {"imu": 1, "cam0_calib": "lens.json", "body_T_cam0": IMU_FROM_CAMERA.tolist(), "td": 0.002}
    imus = [load(tmp_path, content).imu for content in ({"value0": basalt}, orb, vins)]
    np.testing.assert_allclose([imu.rig_from_imu for imu in imus], [CAMERA_FROM_IMU] * 3, atol=1e-12)
    assert [imu.offset for imu in imus] == [pytest.approx(-0.002), None, -0.002]
    assert imus[0].noise == imus[1].noise == ImuNoise(gyro_density=0.3)
    assert load(tmp_path, vins | {"estimate_extrinsic": 2}).imu.rig_from_imu is None


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"cameras": [OWN | {"readout": 16}]}, "seconds"),
        ({"cam0": KALIBR | {"line_delay": 25}}, "seconds"),
        ({"cameras": [OWN], "imu": {"noise": {"gyro_density": 0}}}, "gyro_density"),
        ({"cameras": [OWN], "imu": {"timeshift": 0}}, "timeshift"),
    ],
)
def test_wrong_imus_and_readouts_are_refused(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, content)


def test_hiltis_imu_is_read_from_both_of_its_files(data):
    imu = load_rig(data / "hilti2026/calib/kalibr_imucam_chain.yaml").imu
    assert imu.offset == pytest.approx(0.00658476)
    assert (imu.topic, imu.noise.gyro_density) == ("/imu/data_raw", 0.00047032046)
    assert imu.rig_from_imu[1, 3] == pytest.approx(0.01409788)
