import numpy as np
import pytest
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

from p365_capture.recordings.imu import IMU_TYPE, read_imu
from p365_capture.simulation.motion import walk
from p365_core.formats.calibration import load_imu_calibration
from p365_core.formats.imu import holds_imu, write_imu
from p365_core.runtime.errors import InputError
from p365_core.sensors.imu import GRAVITY
from support.scenes.inertial_walks import felt, waved

SAMPLES = felt(walk(1), 4.0)
SECONDS, GYRO, FORCE = SAMPLES.stamps / 1e9, SAMPLES.gyro, SAMPLES.force
COUNTER = np.arange(len(SAMPLES))


def table(folder, header, *columns, delimiter=","):
    np.savetxt(folder / "imu.csv", np.column_stack(columns), "%.9f", delimiter, header=header, comments="")
    return folder / "imu.csv"


def assert_read(found):
    assert np.array_equal(found.stamps, SAMPLES.stamps)
    assert np.allclose(found.gyro, GYRO, atol=1e-7)
    assert np.allclose(found.force, FORCE, atol=1e-7)


def test_round_trip(tmp_path, caplog):
    write_imu(tmp_path / "imu.csv", SAMPLES)
    assert_read(read_imu(tmp_path / "imu.csv"))
    assert_read(read_imu(tmp_path))
    assert not caplog.messages


@pytest.mark.parametrize(
    ("header", "columns", "delimiter"),
    [
        ("", (SECONDS, GYRO, FORCE), " "),
        ("", (SECONDS * 1e3, GYRO, FORCE), ","),
        (",wx,wy,wz,ax,ay,az", (SECONDS, GYRO, FORCE), ","),
        (",t_rel,w_x,w_y,w_z,a_x,a_y,a_z", (COUNTER, SECONDS, GYRO, FORCE), ","),
        (
            "PacketCounter,SampleTimeFine,Gyr_X,Gyr_Y,Gyr_Z,ax,ay,az",
            (COUNTER, SECONDS * 1e4, GYRO, FORCE),
            ",",
        ),
        ("timestamp,omega_x,omega_y,omega_z,alpha_x,alpha_y,alpha_z", (SAMPLES.stamps, GYRO, FORCE), ","),
        ("# timestamp[ns] w.x w.y w.z a.x a.y a.z", (SAMPLES.stamps, GYRO, FORCE), " "),
        ("az;ay;ax;temp;gx;gy;gz;t_us", (FORCE[:, ::-1], SECONDS, GYRO, SECONDS * 1e6), ";"),
        (
            "Time (s),Gyroscope X (deg/s),Gyroscope Y (deg/s),Gyroscope Z (deg/s),acc_x_g,acc_y_g,acc_z_g",
            (SECONDS, np.degrees(GYRO), FORCE / GRAVITY),
            ",",
        ),
    ],
)
def test_layouts(tmp_path, caplog, header, columns, delimiter):
    assert_read(read_imu(table(tmp_path, header, *columns, delimiter=delimiter)))
    assert not caplog.messages


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ((np.degrees(GYRO), FORCE), "taken as deg/s"),
        ((GYRO, FORCE / GRAVITY), "in g"),
        ((FORCE, GYRO), "other way round"),
        ((FORCE / GRAVITY, np.degrees(GYRO)), "other way round"),
    ],
)
def test_unnamed_units_and_order_are_caught(tmp_path, caplog, columns, warning):
    assert_read(read_imu(table(tmp_path, "", SECONDS, *columns)))
    assert warning in caplog.text


def test_an_unusual_rate_casts_doubt_on_the_stamps_unit(tmp_path, caplog):
    read_imu(table(tmp_path, "", 50_000 * COUNTER, GYRO, FORCE))
    assert "taken as us, which makes 20 Hz" in caplog.text


@pytest.mark.parametrize(
    ("name", "axes"), [("Gyroscope.csv", "z,y,x"), ("a.csv", "Z (rad/s),Y (rad/s),X (rad/s)")]
)
def test_a_phones_gyro_with_bare_axes(tmp_path, name, axes):
    path = table(tmp_path, f"time,{axes}", SECONDS, GYRO[:, ::-1]).rename(tmp_path / name)
    assert holds_imu(path) and np.allclose(read_imu(path, need_force=False).gyro, GYRO, atol=1e-7)


def test_brisk_radians_stay(tmp_path, caplog):
    brisk = felt(lambda seconds: waved(3 * seconds), 4.0)
    assert np.allclose(read_imu(table(tmp_path, "", SECONDS, brisk.gyro, brisk.force)).gyro, brisk.gyro)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("header", "columns", "cause"),
    [
        ("", (SECONDS, GYRO, FORCE * 0.01), "not 9.8"),
        ("", (SECONDS, GYRO, FORCE, GYRO), "10 cells"),
        ("seq,clk,wx,wy,wz,ax,ay,az", (COUNTER, SECONDS, GYRO, FORCE), "names no stamp"),
        ("ticks,wx,wy,wz,ax,ay,az", (SECONDS * 32768, GYRO, FORCE), "how long the ticks"),
        ("t,wx,wy,wz", (SECONDS, GYRO), "no accelerometer"),
        ("t,wx[rpm],wy,wz,ax,ay,az", (SECONDS, GYRO, FORCE), "unit of 'wx"),
        ("", (SECONDS.round(), GYRO, FORCE), "stamps"),
    ],
)
def test_refusals(tmp_path, header, columns, cause):
    with pytest.raises(InputError, match=cause):
        read_imu(table(tmp_path, header, *columns))


def test_bag_topics(tmp_path):
    store = get_typestore(Stores.ROS2_HUMBLE)
    vector, spread = store.types["geometry_msgs/msg/Vector3"], np.zeros(9)
    level = store.types["geometry_msgs/msg/Quaternion"](0, 0, 0, 1)
    with Writer(tmp_path / "bag", version=8) as bag:
        topics = [bag.add_connection(name, IMU_TYPE, typestore=store) for name in ("/a/imu", "/b/imu")]
        for stamp, gyro, force in zip(SAMPLES.stamps.tolist(), GYRO, FORCE, strict=True):
            time = store.types["builtin_interfaces/msg/Time"](*divmod(stamp, 10**9))
            header = store.types["std_msgs/msg/Header"](time, "imu")
            for topic, sign in zip(topics, (-1, 1), strict=True):
                fields = header, level, spread, vector(*sign * gyro), spread, vector(*force), spread
                bag.write(topic, stamp + 7, store.serialize_cdr(store.types[IMU_TYPE](*fields), IMU_TYPE))
    assert_read(read_imu(tmp_path / "bag", "/b/imu"))
    assert_read(read_imu(f"{tmp_path}/bag:/b/imu", "/a/imu"))
    with pytest.raises(InputError, match="several IMU topics"):
        read_imu(tmp_path / "bag")


@pytest.mark.parametrize("indent", ["", "imu0:\n"])
def test_kalibr_noise(tmp_path, indent):
    keys = [
        f"{sensor}_{term}"
        for term in ("noise_density", "random_walk")
        for sensor in ("gyroscope", "accelerometer")
    ]
    lines = [f"  {key}: {number}e-3\n" for number, key in enumerate(keys, 1)]
    (tmp_path / "imu.yaml").write_text(indent + "".join(lines) + "  rostopic: /imu0\n")
    imu = load_imu_calibration(tmp_path / "imu.yaml")
    assert (imu.noise.gyro_density, imu.noise.accel_walk, imu.topic) == (1e-3, 4e-3, "/imu0")
    assert imu.rig_from_imu is None


def test_real_calibrations(data):
    euroc = load_imu_calibration(data / "imu-gt/euroc_V1_01/imu0_sensor.yaml")
    assert (euroc.noise.gyro_density, euroc.rig_from_imu) == (1.6968e-4, None)
    chain = load_imu_calibration(data / "hilti2026/calib/kalibr_imucam_chain.yaml")
    assert chain.offset == pytest.approx(0.00658476)
    assert chain.rig_from_imu is not None


def test_a_zero_among_dates_is_no_stamp(tmp_path, caplog):
    assert (
        len(read_imu(table(tmp_path, "", (SECONDS + 1.7e9) * (SECONDS > 0), GYRO, FORCE))) == len(SAMPLES) - 1
    )
    assert "left out: 1" in caplog.text


def test_seven_columns_of_poses_are_no_imu(tmp_path):
    assert holds_imu(table(tmp_path, "", SECONDS, GYRO, FORCE))
    assert not holds_imu(table(tmp_path, "t,x,y,z,roll,pitch,yaw", SECONDS, GYRO, GYRO))
    assert not holds_imu(table(tmp_path, "", GYRO, np.tile([0.5] * 4, (len(GYRO), 1))))
