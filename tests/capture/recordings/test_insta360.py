import numpy as np
import pytest

from p365_capture.insv.telemetry import read_insv_imu
from p365_capture.recordings.player import ImageSource, RecordedImu
from p365_capture.recordings.recording import open_recording, open_streams
from p365_capture.simulation.dataset import SimulationOptions, build_setup, simulate
from p365_capture.simulation.motion import exact_imu
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError
from support.files.insv_files import (
    BACK,
    FRONT,
    LENS_0,
    LENS_1,
    exposure_record,
    lens_text,
    trailer,
    write_insv,
)
from support.files.recording_files import alike, mono, stereo, write_video
from support.warning_codes import logged_codes

SCALE = 64 / 5632
SIDE_BY_SIDE = [np.hstack(pair) for pair in zip(FRONT, BACK, strict=True)]
TIMES = np.arange(6) * 40_000


def two_files(folder):
    write_video(folder / "VID é_20240101_100000_10_001.insv", BACK)
    return write_insv(folder / "VID é_20240101_100000_00_001.insv", FRONT)


def stamps(recording, *span):
    return [frame.stamp // 1000 for frame in recording.frames(*span)]


def focals(rig):
    return [round(camera.lens.parameters[0] / SCALE) for camera in rig.cameras]


@pytest.mark.parametrize("storage", ["tracks", "side by side", "_00_", "_10_"])
def test_each_kind_of_storage_gives_one_rig(tmp_path, caplog, storage):
    if storage.startswith("_"):
        path = tmp_path / two_files(tmp_path).name.replace("_00_", storage)
    else:
        path = write_insv(tmp_path / "VID_00_001.insv", *[SIDE_BY_SIDE] * (storage != "tracks"))
    recording = open_recording(path)
    frame = list(recording.frames())[5]
    assert alike(frame.images[0], FRONT[5]) and alike(frame.images[1], BACK[5]) and frame.stamp == 200_000_000
    front, back = recording.rig.cameras
    centre = 31.5 + 12.5 * SCALE, 31.5 - 9.5 * SCALE
    assert np.allclose(
        front.lens.parameters, (4620 * SCALE, 4610 * SCALE, *centre, 1.95, 0.38, 1.4, -0.001, 0.002, -4.2)
    )
    assert (
        back.lens.parameters[2] == pytest.approx(31.5 - 19.5 * SCALE)
        and front.readout == back.readout == 0.016
    )
    assert np.allclose(back.rig_from_camera[:3, :3], np.diag([-1, 1, -1]), atol=0.02)
    assert np.allclose(back.rig_from_camera[:3, 3], [0.001, 0, -0.032], atol=3e-4)
    assert recording.rig.imu.rig_from_imu is None and recording.rig.imu.offset is None
    assert len(read_insv_imu(path)) == 300
    assert len(caplog.messages) == 1 and "angle between its lenses" in caplog.text


@pytest.mark.parametrize(("fields", "order"), [({80: 1}, -1), ({131: 4}, -1), ({80: 2, 131: 4}, 1)])
def test_the_metadata_says_which_lens_the_first_track_is(tmp_path, fields, order):
    recording = open_recording(write_insv(tmp_path / "a.insv", fields=fields))
    assert focals(recording.rig) == [4620, 4600][::order] and alike(
        next(recording.frames()).images[0], FRONT[0]
    )
    assert recording.rig.cameras[1].rig_from_camera[2, 3] == pytest.approx(-0.032, abs=1e-4)


def test_use_and_camera_override_the_factory(tmp_path, caplog):
    path = write_insv(tmp_path / "a.insv")
    given = stereo((64, 64))
    assert open_recording(path, given).rig.cameras[1].lens == given.cameras[1].lens and not caplog.messages
    back = open_recording(path, cameras=["cam1"])
    assert focals(back.rig) == [4600] and focals(back.whole_rig) == [4620, 4600] and back.rig.imu
    assert alike(next(back.frames()).images[0], BACK[0]) and "angle between" not in caplog.text


def test_one_file_of_two(tmp_path, caplog):
    first = two_files(tmp_path)
    second = first.with_name(first.name.replace("_00_", "_10_"))
    assert [stream.name for stream in open_streams(second)] == ["track0", "track1"]
    second.rename(away := tmp_path / "VID_10_002.insv")
    assert focals(open_recording(first).rig) == [4620] and "_10_001.insv, is not beside it" in caplog.text
    with pytest.raises(InputError, match=r"trailer is missing.*_00_ twin"):
        open_recording(away)


@pytest.mark.parametrize("change", [{10: 0}, {5: 40}, {7: 45}])
def test_a_second_lens_of_unknown_mounting_is_left_out(tmp_path, caplog, change):
    lens = [change.get(place, number) for place, number in enumerate(LENS_1)]
    recording = open_recording(write_insv(tmp_path / "a.insv", fields={54: lens_text(LENS_0, lens)}))
    assert focals(recording.rig) == [4620] and "insv_lens_unused" in logged_codes(caplog)
    assert alike(next(recording.frames()).images[0], FRONT[0])


def test_sensors_that_are_mounted_differently_have_no_known_readout(tmp_path):
    lenses = ([*lens[:7], roll, *lens[8:]] for lens, roll in ((LENS_0, -179.7), (LENS_1, 0.2)))
    front, back = open_recording(write_insv(tmp_path / "a.insv", fields={54: lens_text(*lenses)})).rig.cameras
    assert front.readout is back.readout is None and back.rig_from_camera[1, 1] > 0.999


@pytest.mark.parametrize(
    ("tracks", "fields", "cause"),
    [
        ((), {54: ""}, "no lens model"),
        ((), {54: lens_text(LENS_0 + [0] * 8, LENS_1 + [0] * 8)}, "form that is not known"),
        ((), {54: lens_text(LENS_1, LENS_0)}, "centred far"),
        ((), {27: {}}, "which part of the sensor"),
        ((), {27: {3: 5632, 4: 3168}}, "another shape"),
        ((FRONT,), {}, "which lens"),
    ],
)
def test_a_calibration_in_doubt_is_refused(tmp_path, tracks, fields, cause):
    with pytest.raises(InputError, match=f"{cause}.*--camera"):
        open_recording(write_insv(tmp_path / "a.insv", *tracks, fields=fields))


def test_a_damaged_trailer_leaves_a_plain_video(tmp_path, caplog):
    path = write_insv(tmp_path / "a.insv", records={4: b"odd"})
    with pytest.raises(InputError, match="trailer is damaged"):
        open_recording(path)
    assert stamps(
        open_recording(path, stereo((64, 64)))
    ) == TIMES.tolist() and "insv_trailer_damaged" in logged_codes(caplog)


def test_stamps_are_mid_exposure_on_the_sensors_clock(tmp_path):
    log = exposure_record([-80_000, -40_000, *TIMES + np.arange(6) * 7], [0.02, 0.02, 0.002, *[0.008] * 5])
    recording = open_recording(write_insv(tmp_path / "a.insv", records={4: log}))
    assert stamps(recording) == [0, *(40_007 * k - 3000 for k in range(1, 6))]
    assert stamps(recording, 2, 4) == stamps(recording)[2:4]


@pytest.mark.parametrize("shown", [[0, 40, 80, 120, 160, 200], [0, 40, 80, 160, 200, 240]])
def test_a_dropped_frame_shifts_nothing(tmp_path, shown):
    true = [0, 40_000, 80_000, 160_000, 200_000, 240_000]
    path = write_insv(tmp_path / "a.insv", times=shown, records={4: exposure_record(true, 0.002)})
    assert stamps(open_recording(path)) == true


def test_a_clock_of_milliseconds_adds_no_jitter(tmp_path):
    log = exposure_record(TIMES + np.array([0, -1, 0, -1, 0, 0]), 0.002, raw=False)
    assert (
        stamps(open_recording(write_insv(tmp_path / "a.insv", records={4: log}, raw=False))) == TIMES.tolist()
    )


def test_each_lens_has_its_own_exposure(tmp_path, caplog):
    records = {4: exposure_record(TIMES, 0.002), 12: exposure_record(TIMES, 0.012)}
    recording = open_recording(write_insv(tmp_path / "a.insv", records=records))
    frames = [(frame.stamp // 1000, *frame.images) for frame in recording.frames()]
    assert frames[1:4] == [(0, 0), (35_000, 1), (40_000, 0)]
    assert stamps(recording, 0, 3) + stamps(recording, 3) == stamps(recording)
    open_recording(write_insv(tmp_path / "b.insv", SIDE_BY_SIDE, records=records))
    assert "up to 5.0 ms from the left" in caplog.text


def test_a_time_lapse_has_no_imu_or_readout(tmp_path, caplog):
    recording = open_recording(
        write_insv(tmp_path / "a.insv", records={4: exposure_record(TIMES * 50, 0.002)})
    )
    assert recording.rig.imu is recording.rig.cameras[
        0
    ].readout is None and "insv_not_real_time" in logged_codes(caplog)


def test_what_breaks_the_rig_is_warned_of(tmp_path, caplog):
    open_recording(write_insv(tmp_path / "a.insv", fields={42: 1}))
    assert "stabilised_video" in logged_codes(caplog)
    export = write_video(tmp_path / "a.mp4", FRONT)
    export.write_bytes(export.read_bytes() + trailer())
    open_recording(export, mono((64, 64)))
    assert "is no .insv. Stabilisation and direction lock" in caplog.text
    open_recording(write_insv(tmp_path / "b.insv", SIDE_BY_SIDE), "equirect")
    assert "insv_as_panorama" in logged_codes(caplog)


def test_the_player_gets_both_lenses_and_the_imu(tmp_path):
    path = write_insv(tmp_path / "a.insv")
    assert alike(next(ImageSource(str(path)).images())[1], SIDE_BY_SIDE[0])
    played, imu = list(RecordedImu(str(path)).samples()), read_insv_imu(path)
    assert [stamp for stamp, _ in played] == imu.stamps[20:].tolist()
    assert (
        played[0][1].angular_velocity.y == imu.gyro[20, 1]
        and played[0][1].linear_acceleration.z == imu.force[20, 2]
    )
    assert not RecordedImu(str(write_video(tmp_path / "b.insv", FRONT))).topic


def test_the_simulators_file_reads_back(tmp_path):
    settings = SimulationOptions("insta360", (64, 64), duration=0.1, readout=0.01, exposure=0.01, count=1)
    recording, staged = open_recording(path := simulate(tmp_path, settings)), build_setup(settings)
    assert [frame.stamp for frame in recording.frames()] == settings.stamps.tolist()
    for found, true in zip(recording.rig.cameras, staged.rig.cameras, strict=True):
        assert np.allclose(found.lens.parameters, true.lens.parameters) and found.readout == 0.01
        assert np.abs(poses.invert(found.rig_from_camera) @ true.rig_from_camera - np.eye(4)).max() < 1e-9
    imu = read_insv_imu(path)
    gyro, force = exact_imu(staged.motion, staged.rig.imu.rig_from_imu, imu.stamps / 1e9)
    assert (
        imu.stamps[0] == 0 and np.abs(imu.gyro - gyro).max() < 0.03 and np.abs(imu.force - force).max() < 0.3
    )
