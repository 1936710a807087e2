import shutil
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from p365_capture.insv.parts import recording_files
from p365_capture.insv.telemetry import read_insv_imu
from p365_capture.recordings import audio
from p365_capture.recordings.imu import read_imu
from p365_capture.recordings.player import ImageSource, RecordedImu
from p365_capture.recordings.recording import open_recording, open_streams
from p365_capture.simulation.dataset import SimulationOptions, build_setup, simulate
from p365_capture.simulation.motion import exact_imu
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError
from support.files.insv_files import (
    BACK,
    FIRST,
    FRONT,
    LENS_0,
    LENS_1,
    exposure_record,
    imu_record,
    lens_text,
    time_map,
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
    assert frames[:4] == [(0, 1), (5000, 0), (40_000, 1), (45_000, 0)]
    assert stamps(recording, 0, 3) + stamps(recording, 3) == stamps(recording)
    open_recording(write_insv(tmp_path / "b.insv", SIDE_BY_SIDE, records=records))
    assert "up to 5.0 ms from the left" in caplog.text


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("lengths", [(0.010, 0.004), (0.004, 0.010)])
def test_no_stamp_is_negative_whichever_lens_is_exposed_first(tmp_path, order, lengths):
    times = TIMES + np.array([0, 6, 14, 20, 27, 33])
    records = {kind: exposure_record(times, length) for kind, length in zip((4, 12), lengths, strict=True)}
    path = write_insv(tmp_path / "a.insv", fields={80: order}, records=records)
    assert [frame.stamp for frame in open_recording(path).frames()][:2] == [0, 3_000_000]
    assert read_insv_imu(path).stamps[20] == 5_000_000


@pytest.mark.parametrize("kept", [[50, 51, 52, 53, 54, 55], [3, 4, 5, 70, 71, 72]])
def test_a_trimmed_clip_keeps_its_frames_on_the_imus_clock(tmp_path, caplog, kept):
    ends, lengths = 40_010 * np.arange(80), 0.002 + 0.0001 * np.arange(80)
    records = {3: imu_record(True, 3300), 4: exposure_record(ends, lengths), 128: time_map(kept)}
    path = write_insv(tmp_path / "a.insv", records=records)
    middles, recording = (ends - 5e5 * lengths)[kept], open_recording(path)
    assert stamps(recording) == pytest.approx(middles - middles[0], abs=1) and stamps(recording)[0] == 0
    assert stamps(recording, 4, 6) == stamps(recording)[4:]
    assert read_insv_imu(path).stamps[20] / 1000 == pytest.approx(-middles[0], abs=1)
    assert logged_codes(caplog) == {"factory_calibration"}


@pytest.mark.parametrize("record", [b"x", time_map([3, 4, 5])[:-20], time_map([3, np.nan])])
def test_a_trim_that_cannot_be_read_is_refused(tmp_path, record):
    with pytest.raises(InputError, match="how the clip was trimmed"):
        open_recording(write_insv(tmp_path / "a.insv", records={128: record}))


@pytest.mark.parametrize("stride", [1, 2, 4])
def test_a_proxy_is_read_as_its_video_is(tmp_path, caplog, stride):
    log = exposure_record(40_008 // stride * np.arange(6 * stride + 1), 0.002)
    path = write_insv(tmp_path / "LRV_20260101_120000_01_001.lrv", SIDE_BY_SIDE, records={4: log})
    recording = open_recording(path)
    assert focals(recording.rig) == [4620, 4600] and stamps(recording) == list(range(0, 240_000, 40_008))
    assert len(read_imu(path)) == 300 and logged_codes(caplog) == {"factory_calibration"}


def test_another_makers_lrv_is_a_plain_video(tmp_path, caplog):
    assert len(stamps(open_recording(write_video(tmp_path / "GL010001.lrv", FRONT), mono((64, 64))))) == 6
    assert not caplog.messages


def write_part(folder, counter, start, *tracks, lens="00", fields=None, step=40_000):
    """Six frames from `start` microseconds after the recording's first."""
    log = exposure_record(start + step * np.arange(-2, 6), 0.002)
    return write_insv(
        folder / f"VID_[a]_20260101_120000_{lens}_{counter:03}.insv",
        *tracks,
        fields={24: FIRST + start} | (fields or {}),
        records={3: imu_record(True, 300, start), 4: log},
    )


@pytest.mark.parametrize("given", [0, 2])
def test_any_part_opens_the_whole_recording(tmp_path, caplog, given):
    starts = [0, 240_000, 490_000]
    parts = [write_part(tmp_path, 998, 0), write_part(tmp_path, 999, starts[1], BACK, FRONT)]
    parts.append(write_part(tmp_path, 1, starts[2]))
    write_insv(tmp_path / "VID_[a]_20260101_130000_00_002.insv", fields={24: 2 * FIRST})
    recording, expected = open_recording(parts[given]), np.add.outer(starts, TIMES).ravel().tolist()
    assert recording.length == 18 and stamps(recording) == expected
    for first, stop in [(0, 6), (4, 9), (6, 12), (13, 30), (18, 20)]:
        assert stamps(recording, first, stop) == expected[first:stop]
    assert alike(next(recording.frames(7)).images[0], BACK[1])
    assert read_insv_imu(parts[given]).stamps.tolist() == list(range(-19_000_000, 771_000_000, 1_000_000))
    assert logged_codes(caplog) == {"factory_calibration"}
    assert set(recording_files(parts[given])) >= set(parts)


def test_a_snap_in_a_later_part_is_on_the_recordings_clock(tmp_path, monkeypatch):
    first, second = (write_part(tmp_path, k + 1, 240_000 * k) for k in range(2))

    @contextmanager
    def with_sound(file, *_):
        yield SimpleNamespace(streams=SimpleNamespace(audio=[file]))

    times = np.arange(0, 0.24, 0.001)
    power = {first: np.full(240, 1e-9), second: np.where(np.arange(240) == 100, 1.0, 1e-9)}
    monkeypatch.setattr(audio, "open_container", with_sound)
    monkeypatch.setattr(
        audio, "_binned_power", lambda container: [(times, power[container.streams.audio[0]])]
    )
    found, loudness = audio._treble_power(second)
    assert len(found) == 480 and found[loudness.argmax()] == pytest.approx(0.34)


def test_parts_with_a_file_for_each_lens(tmp_path):
    first, second = (write_part(tmp_path, k + 1, 240_000 * k, FRONT) for k in range(2))
    write_video(first.with_name(first.name.replace("_00_", "_10_")), BACK)
    with pytest.raises(InputError, match=r"002.insv.*not those of.*001.insv"):
        open_recording(first)
    twin = write_video(second.with_name(second.name.replace("_00_", "_10_")), BACK)
    frames = list(open_recording(twin).frames())
    assert len(frames) == 12 and alike(frames[8].images[0], FRONT[2]) and alike(frames[8].images[1], BACK[2])


@pytest.mark.parametrize("cause", ["another camera", "at the same time", "missing or damaged"])
def test_a_file_that_only_has_a_parts_name_is_left_out(tmp_path, caplog, cause):
    first = write_part(tmp_path, 1, 0)
    other = write_part(tmp_path, 2, 240_000 * ("same" not in cause), fields={1: "B" * ("camera" in cause)})
    if "damaged" in cause:
        other.write_bytes(other.read_bytes()[:1000])
    assert len(stamps(open_recording(first))) == 6 and len(read_insv_imu(first)) == 300
    assert "insv_part_unused" in logged_codes(caplog) and cause in caplog.text


def test_the_parts_of_a_time_lapse_lie_end_to_end(tmp_path):
    first, _ = (write_part(tmp_path, k + 1, 6_000_000 * k, step=1_000_000) for k in range(2))
    assert stamps(open_recording(first)) == list(range(0, 480_000, 40_000))


@pytest.mark.parametrize(
    ("fields", "worn"),
    [
        ({68: 4}, "lens guards"),
        ({68: 6, 104: 2}, "lens guards"),
        ({68: 10}, "a dive case"),
        ({68: 6, 104: 3}, ""),
    ],
)
def test_what_the_lenses_wore_is_named(tmp_path, caplog, fields, worn):
    path = write_insv(tmp_path / "a.insv", fields=fields)
    open_recording(path, stereo((64, 64)))
    assert not caplog.messages
    open_recording(path)
    assert ("insv_lens_guards" in logged_codes(caplog)) == bool(worn) and worn in caplog.text


def test_the_real_file_is_a_good_take_with_two_lenses_and_an_imu(data, tmp_path, p365, caplog):
    path = data / "insta360-real" / "insvtools-sample.insv"
    assert "Good take" in p365("check", path).stdout
    imu = read_imu(path)
    assert len(imu) == 1178 and np.median(np.diff(imu.stamps)) == pytest.approx(1e6, rel=0.01)
    assert np.linalg.norm(imu.force, axis=1).mean() == pytest.approx(9.80, abs=0.02)
    for file in (path, shutil.copy(path, tmp_path / "a.lrv")):
        recording = open_recording(file)
        assert [camera.lens.size for camera in recording.rig.cameras] == [(368, 368)] * 2
        assert stamps(recording)[:3] == pytest.approx([0, 33_369, 66_796], abs=1) and recording.rig.imu
    assert "stabilised_video" not in logged_codes(caplog) and "30 mm is assumed" in caplog.text


@pytest.mark.parametrize("speed", [50, 0.25])
def test_a_time_lapse_or_slow_motion_has_no_imu_or_readout(tmp_path, caplog, speed):
    recording = open_recording(
        write_insv(tmp_path / "a.insv", records={4: exposure_record((TIMES * speed).astype(int), 0.002)})
    )
    assert recording.rig.imu is recording.rig.cameras[
        0
    ].readout is None and "insv_not_real_time" in logged_codes(caplog)


def test_what_breaks_the_rig_is_warned_of(tmp_path, caplog):
    open_recording(write_insv(tmp_path / "a.insv", fields={43: 1}))
    assert "stabilised_video" not in logged_codes(caplog)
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
