"""The fuzzer's samples are valid, and what it has found stays mended."""

import sqlite3
import struct
from contextlib import closing

import pytest

from fuzz import targets
from fuzz.run import PARSERS
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import recorded
from support.files import insv_files
from support.files.input_samples import optional
from support.files.parser_samples import SAMPLES, written
from support.files.recording_files import BagFile


def test_every_target_is_guided():
    assert PARSERS.keys() == targets.TARGETS.keys()


@pytest.mark.parametrize("target", targets.TARGETS)
def test_the_samples_are_read_without_an_error(tmp_path, target):
    """Those in `SAMPLES` are left to the tests of mutations."""
    for name, (read, sample) in targets.TARGETS[target].items():
        if name not in SAMPLES:
            assert written(tmp_path / name, sample)
            read(tmp_path / name)


# Offsets in a record: the counts of sightings and points, then the sighting's camera, board, points and pose.
@pytest.mark.parametrize(
    ("offset", "value"), [(8, 2), (12, 5), (56, 1), (56, -1), (60, -1), (68, 10**9), (92, 0x7FF00000)]
)
def test_a_journal_ends_at_a_record_with_a_value_out_of_range(tmp_path, offset, value):
    path = tmp_path / "sightings.bin"
    data = bytearray(written(path, targets.write_journal))
    second = (len(data) + data.index(b"\n") + 1) // 2
    struct.pack_into("<i", data, second + 8 + offset, value)
    path.write_bytes(data)
    with recorded() as notices:
        targets.read_resealed_journal(path)
    assert [notice.code for notice in notices] == ["journal_cut_short"]
    assert optional("p365_gt.frontend.journal").read_journal(path).stamps.tolist() == [1]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_journals_pose_that_underflows_is_read(tmp_path):
    path = tmp_path / "sightings.bin"
    data = bytearray(written(path, targets.write_journal))
    struct.pack_into("<12d", data, len(data) - 192, *[4e-178] * 12)
    path.write_bytes(data)
    targets.read_resealed_journal(path)
    assert optional("p365_gt.frontend.journal").read_journal(path).stamps.tolist() == [1, 2]


def test_a_trimmed_clip_whose_frames_are_no_time_apart_is_refused(tmp_path):
    (tmp_path / "a.insv").write_bytes(
        insv_files.trailer(records={128: insv_files.time_map([1, 2, 3], 1e-320)})
    )
    with pytest.raises(InputError, match="how the clip was trimmed"):
        targets.read_insv(tmp_path / "a.insv")


@pytest.mark.parametrize("column", ["name", "type"])
def test_a_bag_whose_topic_is_not_text_is_refused(tmp_path, column):
    bag = BagFile(tmp_path / "take")
    bag.info("/camera_info")
    with closing(sqlite3.connect(file := next(bag.write().glob("*.db3")))) as database, database:
        database.execute(f"UPDATE topics SET {column} = x'2f61'")
    with pytest.raises(InputError, match="cannot be read"):
        targets.read_bag(file)


def test_a_bag_that_redefines_a_standard_message_is_refused(tmp_path):
    read, sample = targets.TARGETS["bags"]["plain.bag"]
    path = tmp_path / "take.bag"
    path.write_bytes(written(path, sample).replace(b"[] transforms", b"[] transfarms"))
    with pytest.raises(InputError, match="definition of tf2_msgs/msg/TFMessage is not ROS's"):
        read(path)
