import json
from dataclasses import replace

import av
import cv2
import numpy as np
import pytest

from p365_calib.clocks.pipeline import calibrate_time
from p365_calib.clocks.sources import identify_both
from p365_capture.recordings.audio import snaps_in
from p365_capture.recordings.imu import read_imu
from p365_capture.simulation.motion import RIG_FROM_IMU, walk
from p365_capture.views.video_writer import VideoWriter
from p365_core.formats.calibration import load_rig, write_rig
from p365_core.formats.imu import write_imu
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.sensors.imu import Imu
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_core.sync.attitude import Attitude
from p365_core.sync.offset_fit import fit_offset
from support.files.recording_files import EPOCH, BagFile, picture
from support.report_pages import Page
from support.scenes.inertial_walks import between, degrees_between, delayed, felt, tracked, turntable, waved

LENS = Lens("pinhole", (170, 170, 119.5, 79.5), (240, 160))


def files(folder, trajectory, samples):
    write_tum(folder / "poses.txt", trajectory)
    write_imu(folder / "imu.csv", samples)
    return folder / "poses.txt", folder / "imu.csv"


def test_command_writes_a_report_and_a_rig(p365, tmp_path):
    inputs = files(tmp_path, tracked(walk(1)), felt(walk(1), offset=-21.4321))
    write_rig(tmp_path / "camera.yaml", Rig.single(LENS))
    flags = "--camera", tmp_path / "camera.yaml", "--write-rig", tmp_path / "rig.yaml", "-o", tmp_path / "out"
    summary = json.loads(p365("calibrate", "time", *inputs[::-1], *flags, "--json").stdout)
    assert summary["offset"] == pytest.approx(21.4321, abs=1e-3)
    assert (summary["drift"], summary["warnings"]) == (None, [])
    imu = load_rig(tmp_path / "rig.yaml").imu
    assert imu.offset == -summary["offset"]
    assert degrees_between(imu.rig_from_imu, RIG_FROM_IMU) < 0.3
    page = Page(tmp_path / "out/report.html")
    assert len(page.charts) == 3 and f"{summary['a_from_b']['orientation'][0]:.5f}" in page.text


@pytest.mark.parametrize("seconds", [60, 400])
def test_drift(tmp_path, seconds):
    samples = felt(waved, seconds, rate=50)
    samples = replace(samples, stamps=np.rint(samples.stamps / (1 + 3e-4)).astype(np.int64))
    summary = calibrate_time(*files(tmp_path, tracked(waved, seconds, rate=10), samples))
    assert summary["drift"] == pytest.approx(3e-4, abs=1e-5)
    assert summary["offset"] == pytest.approx(3e-4 * summary["at"], abs=2e-4)


def test_a_drift_that_no_clock_has_is_warned_of(tmp_path):
    nominal = tracked(lambda seconds: waved(seconds * 30 / 29.97), 25)
    summary = calibrate_time(*files(tmp_path, nominal, felt(waved, 25, rate=50))[::-1])
    assert summary["drift"] == pytest.approx(1e-3, abs=5e-5)
    assert summary["warning_codes"][0] == "clock_drift_implausible"


def test_a_clock_that_jumps_is_reported(tmp_path):
    steady = tracked(waved, 40)
    jumped = Trajectory(steady.stamps + (steady.stamps > 28e9) * 100_000_000, steady.world_from_body)
    summary = calibrate_time(*files(tmp_path, jumped, felt(waved, 40, rate=50))[::-1])
    assert summary["warning_codes"] == ["clock_jump"]


def test_two_imus(tmp_path):
    write_imu(tmp_path / "a.csv", felt(waved, 10, offset=1.0))
    write_imu(tmp_path / "b.csv", felt(waved, 10, offset=3.5013, rate=125))
    summary = calibrate_time(tmp_path / "a.csv", tmp_path / "b.csv")
    assert summary["offset"] == pytest.approx(2.5013, abs=2e-4)


def test_the_sensors_of_one_bag(tmp_path):
    bag, samples, unknown = BagFile(tmp_path / "bag"), felt(waved, 6, offset=0.25, rate=50), np.zeros(9)
    for stamp, *vectors in zip(samples.stamps.tolist(), samples.gyro, samples.force, strict=True):
        rate, force = (bag.new("geometry_msgs/Vector3", *vector) for vector in vectors)
        header, turn = bag.header(EPOCH + stamp, "imu"), bag.new("geometry_msgs/Quaternion", 0, 0, 0, 1)
        message = bag.new("sensor_msgs/Imu", header, turn, unknown, rate, unknown, force, unknown)
        bag.entries.append(("/imu", message))
    bag.image("/image", EPOCH, picture())
    path, imu = bag.write(), f"{bag.path}:/imu"
    write_tum(tmp_path / "poses.txt", delayed(tracked(waved, 6), EPOCH // 10**9))
    assert calibrate_time(tmp_path / "poses.txt", path)["offset"] == pytest.approx(0.25, abs=1e-3)
    assert [source.kind for source in identify_both(imu, path)] == ["imu", "video"]
    assert [source.kind for source in identify_both(path / "../bag", imu)] == ["video", "imu"]
    assert calibrate_time(imu, imu)["warning_codes"][0] == "same_sensor_twice"
    write_rig(rig := tmp_path / "rig.yaml", replace(Rig.single(LENS), imu=Imu(topic="/another")))
    with pytest.raises(InputError, match="its own input"):
        calibrate_time(tmp_path / "poses.txt", imu, [str(rig)], rig_output=rig)
    calibrate_time(tmp_path / "poses.txt", imu, [str(rig)], rig_output=tmp_path / "with_imu.yaml")
    assert load_rig(tmp_path / "with_imu.yaml").imu.topic == "/imu"


@pytest.mark.parametrize("given", ["", "trajectory.txt", "sensors/side_eye.txt"])
def test_the_poses_of_a_later_camera_place_the_imu_in_the_whole_rig(tmp_path, given):
    side = Camera("side eye", LENS, poses.exp([0, 1.5, 0, 0.1, 0, 0]))
    write_rig(tmp_path / "whole.yaml", Rig((Camera("front", LENS), side)))
    (result := tmp_path / "gt").joinpath("sensors").mkdir(parents=True)
    write_rig(result / "rig.yaml", Rig((side,)))
    trajectory = tracked(lambda seconds: waved(seconds) @ side.rig_from_camera)
    write_tum(result / "trajectory.txt", trajectory)
    write_tum(result / "sensors/side_eye.txt", trajectory, "world_from_side_eye")
    write_imu(tmp_path / "imu.csv", felt(waved))
    options = {"cameras": [str(tmp_path / "whole.yaml")], "rig_output": tmp_path / "o.yaml"}
    assert not calibrate_time(result / given, tmp_path / "imu.csv", **options)["warnings"]
    assert degrees_between(load_rig(tmp_path / "o.yaml").imu.rig_from_imu, RIG_FROM_IMU) < 0.3


def test_poses_of_a_body_that_the_rig_lacks_are_warned_of(tmp_path):
    inputs = files(tmp_path, tracked(waved), felt(waved))
    write_tum(inputs[0], tracked(waved), "world_from_down")
    write_rig(tmp_path / "camera.yaml", Rig.single(LENS))
    summary = calibrate_time(*inputs, [str(tmp_path / "camera.yaml")], rig_output=tmp_path / "o.yaml")
    assert "p365_down, which the calibration does not have" in summary["warnings"][0]


def test_one_axis_tells_the_offset_and_no_rotation(tmp_path):
    summary = calibrate_time(*files(tmp_path, tracked(turntable), felt(turntable, offset=2.0)))
    assert (summary["offset"], summary["a_from_b"]) == (pytest.approx(2.0, abs=1e-3), None)


def test_refusals(tmp_path):
    def pendulum(seconds):
        return poses.compose(poses.rotation_from_vector(np.outer(np.sin(3 * seconds), [0.3, 0, 0])))

    with pytest.raises(UnsolvableError, match="repeats"):
        calibrate_time(*files(tmp_path, tracked(pendulum, 20), felt(pendulum, 20)))
    with pytest.raises(UnsolvableError):
        calibrate_time(*files(tmp_path, tracked(walk(1), 20), felt(walk(2), 20)))
    with pytest.raises(InputError, match="no such file"):
        calibrate_time(tmp_path / "imu.csv", tmp_path / "absent.txt")
    (tmp_path / "d.csv").write_text(
        "stamp,camera,marker,u0,v0,u1,v1,u2,v2,u3,v3\n0.1,cam0,3,0,0,9,0,9,9,0,9\n"
    )
    with pytest.raises(InputError, match="Solve them with p365 gt"):
        calibrate_time(tmp_path / "imu.csv", tmp_path / "d.csv")


def test_video_without_boards(tmp_path):
    def motion(seconds):
        return poses.exp(0.4 * poses.log(waved(2 * seconds)))

    wall = cv2.GaussianBlur(np.random.default_rng(0).integers(0, 256, (600, 600), np.uint8), (0, 0), 2)
    wall, rays = cv2.normalize(wall, None, 0, 255, cv2.NORM_MINMAX), LENS.unproject(np.indices((240, 160)).T)
    with VideoWriter(tmp_path / "a.mp4", (240, 160), 15) as video:
        for index, pose in enumerate(motion(np.arange(60) / 15 + 0.5)):
            turned = rays @ pose[:3, :3].T
            hits = pose[:2, 3] + turned[..., :2] * (3 - pose[2, 3]) / turned[..., 2:]
            image = cv2.remap(wall, (hits * 55 + 300).astype(np.float32), None, cv2.INTER_CUBIC)
            video.write(image, round(index / 15 * 1e9))
    write_imu(tmp_path / "imu.csv", felt(motion, 5))
    write_rig(tmp_path / "camera.yaml", Rig.single(LENS))
    inputs, output = (tmp_path / "a.mp4", tmp_path / "imu.csv"), tmp_path / "rig.yaml"
    with pytest.raises(InputError, match="no calibration"):
        calibrate_time(*inputs, rig_output=output)
    known = calibrate_time(*inputs, [str(tmp_path / "camera.yaml")], rig_output=output)
    assert degrees_between(load_rig(output).imu.rig_from_imu, RIG_FROM_IMU) < 2
    assert known["offset"] == pytest.approx(-0.5, abs=3e-3)
    assert degrees_between(poses.rotation_from_quaternion(known["a_from_b"]["orientation"]), RIG_FROM_IMU) < 2
    unknown = calibrate_time(tmp_path / "a.mp4", tmp_path / "imu.csv")
    assert (unknown["offset"], unknown["a_from_b"]) == (pytest.approx(-0.5, abs=0.01), None)


def filmed(path, events, fps):
    """A light that is on for 0.1 s from each event, and a snap then; a loud hum starts at 0.3 s."""
    times, random = np.arange(4 * 48_000) / 48_000, np.random.default_rng(fps)
    sound = 0.003 * random.normal(size=len(times)) + 0.2 * np.sin(2000 * times) * (times > 0.3)
    for event, loudness in zip(events, (0.3, 0.6, 0.2), strict=False):
        sound += (
            loudness * random.normal(size=len(times)) * np.exp(-abs(times - event) / 0.004) * (times >= event)
        )
    with av.open(str(path), "w") as container:
        video, audio = container.add_stream("mpeg4", fps), container.add_stream("aac", 48_000, layout="mono")
        video.width = video.height = 32
        for index in range(4 * fps):
            level = 60 + 90 * any(0 <= index / fps - event < 0.1 for event in events)
            container.mux(
                video.encode(av.VideoFrame.from_ndarray(np.full((32, 32), level, np.uint8), "gray"))
            )
        frame = av.AudioFrame.from_ndarray(sound[None].astype(np.float32), "fltp", "mono")
        frame.sample_rate, frame.pts = 48_000, 0
        container.mux([*audio.encode(frame), *audio.encode(None), *video.encode(None)])
    return path


def test_snaps_and_flashes(tmp_path):
    events = np.array([1.2, 2.31, 2.9])
    a, b = filmed(tmp_path / "a.mp4", events, 30), filmed(tmp_path / "b.mp4", events - 0.4567, 25)
    assert [snap.seconds for snap in snaps_in(a)] == pytest.approx(events[[1, 0, 2]], abs=1e-3)
    heard = calibrate_time(a, b, by="audio", output=tmp_path / "out")
    assert heard["offset"] == pytest.approx(0.4567, abs=1e-3)
    assert calibrate_time(a, b, by="flash")["offset"] == pytest.approx(0.4567, abs=0.02)
    with pytest.raises(UnsolvableError, match="several ways"):
        calibrate_time(a, filmed(tmp_path / "c.mp4", [1.0], 25), by="flash")
    with pytest.raises(UnsolvableError, match="no snap"):
        calibrate_time(a, filmed(tmp_path / "d.mp4", [], 25), by="audio")


@pytest.mark.parametrize("name", ["euroc_V1_01/gt.csv", "euroc_V1_01/gt_original.txt", "tumvi_room4/gt.csv"])
def test_injected_offsets_on_real_data(data, name):
    path = data / "imu-gt" / name
    trajectory, samples = read_trajectory(path).trajectory, read_imu(path.with_name("imu.csv"))
    for offset, of_imu, of_poses in [
        (30, (0, 200), (0, 200)),
        (-17.3217, (0, 70), (40, 200)),
        (0.0123, (50, 200), (70, 90)),
    ]:
        gyro = Attitude.from_gyro(between(samples, *of_imu))
        fit = fit_offset(gyro, Attitude.from_trajectory(delayed(between(trajectory, *of_poses), -offset)))
        assert fit.offset == pytest.approx(offset, abs=0.002)
