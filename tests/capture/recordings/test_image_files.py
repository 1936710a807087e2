import struct

import cv2
import numpy as np
import PIL.Image
import pillow_heif
import pytest

from p365_capture.recordings.recording import open_recording
from p365_core.formats.text.stamps import stamps_from_names
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig
from support.files.recording_files import EPOCH, alike, mono, picture, pinhole, stereo
from support.warning_codes import logged_codes

SECOND = 10**9


def save(path, image):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(cv2.imencode(path.suffix.lower(), image)[1].tobytes())
    return path


def test_natural_order_and_other_files_ignored(tmp_path):
    for number in (10, 2, 1):
        save(tmp_path / f"vue é {number}.PNG", picture(number))
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "._vue 1.png").write_text("a resource fork")
    recording = open_recording(tmp_path, mono())
    frames = list(recording.frames())
    assert (recording.timed, recording.length) == (False, 3)
    assert [frame.stamp for frame in frames] == [0, SECOND, 2 * SECOND]
    assert all(np.array_equal(f.images[0], picture(n)) for f, n in zip(frames, (1, 2, 10), strict=True))


@pytest.mark.parametrize(
    ("stems", "stamps"),
    [
        (["1700000000", "1700000002"], [EPOCH, EPOCH + 2 * SECOND]),
        (["1700000000.5", "1700000000.25"], [EPOCH + SECOND // 2, EPOCH + SECOND // 4]),
        (["1700000000000", "1700000000033"], [EPOCH, EPOCH + 33_000_000]),
        (["cam0_1700000000000001"], [EPOCH + 1000]),
        (["1700000000000000001", "1700000000050000003"], [EPOCH + 1, EPOCH + 50_000_003]),
        (["1700000000_000000007"], [EPOCH + 7]),
        (["0.000", "0.033"], [0, 33_000_000]),
        (["0", "50000000"], [0, 50_000_000]),
        (["1700000000000", "1700050000000"], [1700 * SECOND, 1700 * SECOND + 50_000_000]),
        (["5000000", "5033333"], [5 * SECOND, 5_033_333_000]),
        (["000001", "000002"], None),
        (["0000000000", "0000000030"], None),
        (["frame_100000", "frame_200000"], None),
        (["cam0.0001", "cam0.0002"], None),
        (["20240101120000", "20240101130000"], None),
        (["IMG_20240101_120000", "IMG_20240101_120001"], None),
        (["1700000000", "top"], None),
    ],
)
def test_names_that_are_times(stems, stamps):
    assert stamps_from_names(stems) == stamps


def test_timed_images_go_in_time_order(tmp_path):
    for seed, name in enumerate(("1700000000.25", "1700000000.5")):
        save(tmp_path / f"{name}.png", picture(seed))
    recording = open_recording(tmp_path, mono())
    first = next(recording.frames())
    assert recording.timed and first.stamp == EPOCH + SECOND // 4 and alike(first.images[0], picture(0))
    save(tmp_path / "right_1700000000.5.png", picture())
    with pytest.raises(InputError, match="same time"):
        open_recording(tmp_path, mono())


@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
def test_deep_images_keep_their_brightness(tmp_path, bits):
    for name, image in (("a", picture()), ("b", picture() // 8)):
        save(tmp_path / f"{name}.png", np.rint(image / 255 * (2**bits - 1)).astype(np.uint16))
    bright, dark = (frame.images[0] for frame in open_recording(tmp_path, mono()).frames())
    assert np.array_equal(bright, picture()) and np.array_equal(dark, picture() // 8)


def test_a_single_colour_image(tmp_path):
    path = save(tmp_path / "a.png", np.full((48, 64, 4), (30, 100, 200, 255), np.uint8))
    assert (next(open_recording(path, mono(), colour=True).frames()).images[0] == (200, 100, 30)).all()
    assert np.allclose(next(open_recording(path, mono()).frames()).images[0], 122, atol=1)


def test_exif_orientation_follows_the_calibration(tmp_path):
    jpeg = cv2.imencode(".jpg", picture())[1].tobytes()
    exif = b"Exif\0\0II*\0" + struct.pack("<IHHHIII", 8, 1, 0x112, 3, 1, 6, 0)
    (tmp_path / "1.jpg").write_bytes(
        jpeg[:2] + b"\xff\xe1" + struct.pack(">H", len(exif) + 2) + exif + jpeg[2:]
    )
    (tmp_path / "2.jpg").write_bytes(jpeg)
    for size, turns in (((64, 48), 0), ((48, 64), -1)):
        images = [frame.images[0] for frame in open_recording(tmp_path, mono(size)).frames()]
        assert [alike(image, np.rot90(picture(), turns)) for image in images] == [True, True]


def test_bad_images_are_named(tmp_path):
    with pytest.raises(InputError, match="no images"):
        open_recording(tmp_path, mono())
    save(tmp_path / "1.png", picture())
    save(tmp_path / "2.png", picture(0, (32, 24)))
    with pytest.raises(InputError, match=r"2\.png: this image is 32x24, but 1\.png is 64x48"):
        list(open_recording(tmp_path, mono()).frames())
    for content in (b"", (tmp_path / "1.png").read_bytes()[:200]):
        (tmp_path / "2.png").write_bytes(content)
        with pytest.raises(InputError, match=r"2\.png: this image cannot be read"):
            list(open_recording(tmp_path, mono()).frames())


def test_euroc_layout_groups_by_stamp(tmp_path):
    for camera, offsets in enumerate(([0, 50_000_000, 100_000_000], [200, 100_000_000])):
        for offset in offsets:
            save(tmp_path / f"mav0/cam{camera}/data/{EPOCH + offset}.png", picture(camera))
    save(tmp_path / f"mav0/depth0/data/{EPOCH}.png", picture())
    frames = list(open_recording(tmp_path, stereo()).frames())
    found = [(frame.stamp - EPOCH, list(frame.images)) for frame in frames]
    assert found == [(0, [0, 1]), (50_000_000, [0]), (100_000_000, [0, 1])]
    assert alike(frames[0].images[1], picture(1))
    for name in ("cam0", "cam1"):
        image = next(open_recording(tmp_path, mono(), [name]).frames()).images[0]
        assert alike(image, picture(int(name[-1])))


def test_a_euroc_folder_carries_its_calibration(tmp_path):
    save(tmp_path / f"mav0/cam0/data/{EPOCH}.png", picture())
    lens = "camera_model: pinhole\nintrinsics: [50, 51, 31.5, 23.5]\ndistortion_model: none\n"
    (tmp_path / "mav0/cam0/sensor.yaml").write_text(f"{lens}resolution: [64, 48]\n")
    for folder in ("", "mav0", "mav0/cam0/data"):
        assert open_recording(tmp_path / folder).rig.cameras[0].lens.parameters[:2] == (50, 51)


def test_names_whose_nanoseconds_lost_their_zeros(caplog):
    stamps = (1_700_000_000_021_345_700 + 125_000_000 * np.arange(12)).tolist()
    for mark in "._":
        assert stamps_from_names([f"{stamp // 10**9}{mark}{stamp % 10**9}" for stamp in stamps]) == stamps
    assert logged_codes(caplog) == {"unpadded_stamps"}


def test_a_missing_number_shifts_nothing(tmp_path, caplog):
    for side, numbers in (("left", (1, 2, 3)), ("right", (1, 3, 4))):
        for number in numbers:
            save(tmp_path / side / f"{side}_{number}.png", picture(number))
    frames = list(open_recording(tmp_path, stereo()).frames())
    assert [list(frame.images) for frame in frames] == [[0, 1], [0], [0, 1], [1]]
    assert np.array_equal(*frames[2].images.values())
    assert "left is cam0, right is cam1" in caplog.text and "1 of the 4" in caplog.text


def test_subfolders_match_by_name_before_order(tmp_path):
    save(tmp_path / "front/1.png", picture(0))
    save(tmp_path / "back/1.png", picture(1))
    frame = next(open_recording(tmp_path, stereo(names=("front", "back"))).frames())
    assert alike(frame.images[0], picture(0)) and alike(frame.images[1], picture(1))


@pytest.mark.parametrize("calibrated", [(64, 48), (128, 96)])
@pytest.mark.parametrize(("use", "halves"), [((), [0, 1]), (["cam1"], [1]), (["cam1", "cam0"], [1, 0])])
def test_side_by_side_images_are_split(tmp_path, calibrated, use, halves):
    path = save(tmp_path / "a.png", np.hstack([picture(0), picture(1)]))
    recording = open_recording(path, stereo(calibrated), use)
    images = next(recording.frames()).images
    assert [camera.lens.size for camera in recording.rig.cameras] == [(64, 48)] * len(halves)
    for index, half in enumerate(halves):
        assert np.array_equal(images[index], picture(half)) and images[index].flags.c_contiguous
    assert recording.rig.cameras[-1].rig_from_camera[0, 3] == pytest.approx(0.1 * (halves[-1] - halves[0]))


def test_one_stream_of_a_rig_is_its_first_camera(tmp_path, caplog):
    path = save(tmp_path / "a.png", picture())
    assert open_recording(path, stereo(), ["cam1"]).rig.names == ["cam1"] and not caplog.messages
    assert open_recording(path, stereo()).rig.names == ["cam0"] and "camera_assumed" in logged_codes(caplog)
    with pytest.raises(InputError, match="no images for cam1"):
        open_recording(path, stereo(), ["cam0", "cam1"])
    with pytest.raises(InputError, match=r"--use left.*cam0, cam1"):
        open_recording(path, stereo(), ["left"])


def test_a_calibration_is_sized_to_the_images(tmp_path, caplog):
    path = save(tmp_path / "a.png", picture())
    assert open_recording(path, mono(sized=False)).rig.cameras[0].lens == pinhole() and not caplog.messages
    lens = open_recording(path, mono((32, 24))).rig.cameras[0].lens
    assert lens.parameters[:4] == (100, 100, 31.5, 23.5) and "rescaled to 64x48" in caplog.text


@pytest.mark.parametrize(
    ("rig", "cause"),
    [
        (mono((64, 36)), "another shape"),
        (mono((48, 64)), "another shape"),
        (mono((32, 24), sized=False), "far from the centre"),
        (Rig.single(Lens("equirect")), "twice as wide"),
        (None, "no calibration.*--camera"),
    ],
)
def test_a_calibration_that_cannot_fit_is_refused(tmp_path, rig, cause):
    with pytest.raises(InputError, match=cause):
        open_recording(save(tmp_path / "a.png", picture()), rig)


def test_real_fisheye_frames_with_a_half_size_calibration(data):
    recording = open_recording(data / "tumvi-fisheye", data / "tumvi-fisheye/tumvi_512_ds_calib.json")
    (camera,) = recording.rig.cameras
    assert camera.lens.size == (1024, 1024) and not recording.timed
    assert [frame.images[0].max() > 200 for frame in recording.frames()] == [True] * 6


def save_heic(path, image, orientation=1):
    exif = PIL.Image.Exif()
    exif[0x0112] = orientation
    file = pillow_heif.from_bytes("RGB", image.shape[1::-1], np.dstack([image] * 3).tobytes())
    file.save(path, quality=90, exif=exif.tobytes())


def test_heic_photos_are_read_as_their_sensor_took_them(tmp_path, caplog):
    save(tmp_path / "IMG_0.JPG", picture(0))
    save_heic(tmp_path / "IMG_0.HEIC", picture(0))  # the same photo
    for orientation in range(1, 9):
        save_heic(tmp_path / f"IMG_{orientation}.HEIC", picture(orientation), orientation)
    save(tmp_path / "IMG_9.JPG", picture(9)).rename(tmp_path / "IMG_9.HEIC")
    frames = list(open_recording(tmp_path, mono()).frames())
    assert [alike(frame.images[0], picture(n)) for n, frame in enumerate(frames)] == [True] * 10
    assert not caplog.messages


def test_a_heic_photo_is_turned_for_a_calibration_of_that_shape(tmp_path):
    save_heic(tmp_path / "a.heic", picture(1), orientation=6)
    image = next(open_recording(tmp_path / "a.heic", mono((48, 64)), colour=True).frames()).images[0]
    assert alike(image[..., 0], np.rot90(picture(1), -1))


def test_a_heic_photo_that_is_cut_short_is_refused(tmp_path):
    save_heic(path := tmp_path / "a.heic", picture(1))
    whole = path.read_bytes()
    for length in (20, len(whole) // 3, len(whole) - 200):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cannot be read"):
            open_recording(path, mono())


@pytest.mark.parametrize("name", ["b.CR2", "b.MOV", "b.avif", "more/b.png"])
def test_a_picture_that_is_not_read_is_named(tmp_path, caplog, name):
    save(tmp_path / "a.png", picture())
    (tmp_path / "a.DNG").write_bytes(b"the same photo, raw")
    save(tmp_path / "depth/a.png", picture())
    assert open_recording(tmp_path, mono()).length == 1 and not caplog.messages
    save((tmp_path / name).with_suffix(".png"), picture()).rename(tmp_path / name)
    assert open_recording(tmp_path, mono()).length == 1
    assert logged_codes(caplog) == {"images_skipped"} and name.split("/")[0] in caplog.text


def test_a_tiffs_further_pages_are_named(tmp_path, caplog):
    assert open_recording(save(tmp_path / "one.tif", picture()), mono()).length == 1 and not caplog.messages
    cv2.imwritemulti(str(tmp_path / "a.tif"), [picture(0), picture(1)])
    assert open_recording(tmp_path / "a.tif", mono()).length == 1 and "several pages" in caplog.text
