import shutil
import sqlite3
import struct
from contextlib import closing, suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rosbags import rosbag1, rosbag2

from p365_capture.recordings.recording import open_recording
from p365_core.formats.bags.reader import Bag, header_stamp
from p365_core.formats.bags.recovery import RecoveredFile
from p365_core.runtime.errors import InputError
from support.files.recording_files import EPOCH, BagFile, mono

IMAGES = np.random.default_rng(0).integers(1, 256, (60, 144, 192), np.uint8)
KINDS = ["SQLITE3", "SQLITE3 FILE", "SQLITE3 MESSAGE", "MCAP", "MCAP FILE", "MCAP MESSAGE", "MCAP STORAGE"]
KINDS += ["ROS1", "ROS1 LZ4", "ROS1 BZ2"]


def record(folder, kind, images=IMAGES):
    """The bag, and its one storage file. A power loss leaves no metadata.yaml."""
    storage, _, compression = kind.partition(" ")
    bag = BagFile(folder / ("prise à 2.bag" if storage == "ROS1" else "prise à 2"))
    for index, image in enumerate(images):
        bag.image("/image", EPOCH + index * 10**8, image)
        bag.info("/camera_info")
    path = bag.write(storage, compression or "NONE")
    if path.is_file():
        return path, path
    (path / "metadata.yaml").unlink()
    return path, next(path.iterdir())


def whole_images(path):
    """How many images the bag gives, which must be the first ones and unharmed."""
    bag = Bag(path)
    contents = [message.decode() for message in bag.messages(["/image"])]
    assert [header_stamp(content) for content in contents] == [
        EPOCH + k * 10**8 for k in range(len(contents))
    ]
    assert all(np.array_equal(c.data, image.ravel()) for c, image in zip(contents, IMAGES, strict=False))
    assert (
        bag.topics["/image"].count == len(contents)
        and bag.first(["/camera_info"])["/camera_info"].width == 64
    )
    return len(contents)


@pytest.mark.parametrize("kind", KINDS)
def test_a_bag_cut_short_gives_what_it_holds(tmp_path, caplog, codes, kind):
    path, file = record(tmp_path, kind)
    data = file.read_bytes()
    for zeros in (False, True):
        caplog.clear()
        cut = len(data) * 4 // 5 // 4096 * 4096 if zeros else len(data) * 4 // 5
        file.write_bytes(data[:cut] + bytes((len(data) - cut) * zeros))
        # A compressor's unfinished block is lost: up to 900 kB for bz2.
        assert (30 if "BZ2" in kind else 42) <= whole_images(path) <= 49
        assert len(caplog.messages) == 1 and "bag_truncated" in codes()
    assert len(list(open_recording(path, mono()).frames())) == whole_images(path)


@pytest.mark.parametrize("compression", ["", " LZ4"])
def test_the_chunk_that_a_ros1_recorder_had_open(tmp_path, compression):
    path, _ = record(tmp_path, f"ROS1{compression}", IMAGES[:10])
    with rosbag1.Reader(path) as reader:
        (chunk,) = reader.chunks.values()
    data = bytearray(path.read_bytes()[: chunk.datapos + chunk.datasize - 100])
    struct.pack_into("<I", data, chunk.datapos - 4, 0)
    (active := tmp_path / "a.bag.active").write_bytes(data)
    assert whole_images(active) >= (8 if compression else 10)


def test_messages_that_are_still_in_the_write_ahead_log(tmp_path, codes):
    _, file = record(tmp_path, "SQLITE3", IMAGES[:10])
    (left := tmp_path / "left").mkdir()
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        late = database.execute("SELECT * FROM messages WHERE id > 8").fetchall()
        database.executescript("DELETE FROM messages WHERE id > 8; VACUUM; PRAGMA journal_mode=WAL")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", late)
        for name in (file.name, f"{file.name}-wal"):
            shutil.copy(file.with_name(name), left)
    assert whole_images(left) == 10 and "bag_truncated" in codes()


def test_an_empty_last_file_spoils_nothing(tmp_path, caplog):
    path, file = record(tmp_path, "MCAP", IMAGES[:3])
    file.with_name("z_1.mcap").touch()
    assert whole_images(path) == 3 and "z_1.mcap was cut short" in caplog.text


def test_salvage_agrees_with_rosbags_on_real_files(data):
    files = [*data.glob("rosbag2/*/*.db3"), *data.glob("rosbag2/*/*.mcap"), *data.glob("zed/*.bag")]
    assert len(files) > 20
    for file in files:
        remains = RecoveredFile(file)
        with (rosbag1 if file.suffix == ".bag" else rosbag2).Reader(file) as reader:
            wanted = [(c.topic, time, bytes(raw)) for c, time, raw in reader.messages(reader.connections)]
        found = [(c.topic, time, raw) for c, time, raw in remains.messages(remains.connections)]
        assert sorted(found) == sorted(wanted), file


@pytest.mark.parametrize("kind", ["SQLITE3", "MCAP", "MCAP STORAGE", "ROS1"])
def test_any_damage_gives_messages_or_an_input_error(tmp_path, kind):
    _, file = record(tmp_path, kind, IMAGES[:3, :30])
    sound = file.read_bytes()
    places = st.integers(0, len(sound) - 1)

    @settings(derandomize=True, max_examples=40, deadline=None, database=None)
    @given(places, st.lists(st.tuples(places, st.integers(0, 255)), max_size=20))
    def check(cut, changes):
        data = bytearray(sound)
        for place, value in changes:
            data[place] = value
        file.unlink()
        file.write_bytes(data[: len(sound) - cut - 1])
        remains = RecoveredFile(file)
        assert len(list(remains.messages(remains.connections))) == len(remains) <= 6
        with suppress(InputError):
            assert sum(1 for _ in Bag(file).messages()) <= 6

    check()
