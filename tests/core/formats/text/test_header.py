"""What stands above a file's rows is followed, refused or warned of, and never misread in silence."""

import numpy as np
import pytest

from p365_core.formats.calibration import load_rig
from p365_core.formats.documents.io import read_document
from p365_core.formats.trajectories.loading import read_pose_file
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError
from support.files import mocap_files
from support.files.input_samples import TABLES

POSE = poses.compose(poses.rotation_from_quaternion([0, 0.6, 0, 0.8]), [1.5, 2, 3])
LAST, FIRST, MILLIMETRES = "1.5,2,3,0,0.6,0,0.8", "1.5,2,3,0.8,0,0.6,0", "1500,2000,3000,0,0.6,0,0.8"
NAMES = "x,y,z,qx,qy,qz,qw"
TAGS = "1 160 10 20 30 0 0 1 0.5\n2 160 40 20 30 0 1 0 1.5\n"
READERS = {name: table.read for name, table in TABLES.items()} | {
    "pose": lambda path: read_pose_file(path, "Give a pose."),
    "camera": lambda path: load_rig(path).cameras[0].lens.parameters[:4],
    "document": read_document,
}


@pytest.fixture
def read(tmp_path):
    def run(name, text):
        (tmp_path / "a.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
        return READERS[name](tmp_path / "a.txt")

    return run


def rows(form):
    """At 0, 25, 50 and 75 ms."""
    return "".join(form.format(i=i, s=f"{i / 40:.3f}", ms=25 * i, us=25_000 * i) + "\n" for i in range(4))


@pytest.mark.parametrize(
    "text",
    [
        f"id,timestamp_usec,{NAMES}\n" + rows("{i},{us}," + LAST),
        f"seq,time_nsec,{NAMES}\n" + rows("{i},{us}000," + LAST),
        f"id,time_utc,{NAMES}\n" + rows("{i},{s}," + LAST),
        f"{NAMES},timeMillis\n" + rows(LAST + ",{ms}"),
        f"time [msec],{NAMES}\n" + rows("{ms}," + LAST),
        f"time,{NAMES}\n\nms,mm,mm,mm,,,,\n" + rows("{ms}," + MILLIMETRES),
        (f"time,{NAMES}\nms,mm,mm,mm\n" + rows("{ms}," + MILLIMETRES)).replace(",", " "),
        "1.2 Results\n" + rows("{s}," + LAST),
    ],
)
def test_a_trajectory_in_the_units_that_it_names(read, caplog, text):
    stamps, found = read("trajectory", text)
    assert stamps == [0, 25_000_000, 50_000_000, 75_000_000]
    np.testing.assert_allclose(found, [POSE] * 4, atol=1e-12)
    assert not caplog.records


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("pose", f"# x y z qw qx qy qz\n{FIRST}\n", POSE),
        ("pose", "qw;qx;qy;qz;x [mm];y [mm];z [mm]\n0,8;0;0,6;0;1500;2000;3000\n", POSE),
        ("pose", f"# {NAMES}\n[{LAST}]\n", POSE),
        ("pose", 'sep=,\n"0.28","0","0.96","1.5"\n0,1,0,2\n-0.96,0,0.28,3\n', POSE),
        ("points", "x,y,z\nmm,mm,mm\n1500,2000,3000\n", [[1.5, 2, 3]]),
        ("points", "Point ID\tX\tY\tZ\n7\t1.5\t2\t3\n", [[1.5, 2, 3]]),
        ("points", "1\n1.5 2 3\n", [[1.5, 2, 3]]),
        ("camera", "```\nCamera 2,,\n9,0,5\n0,8,4\n0,0,1\n```\n", (9, 8, 5, 4)),
        ("stamp list", "stamp\n0\n25000\n50000\n", [0, 25e6, 50e6]),
    ],
)
def test_the_right_value(read, name, text, expected):
    np.testing.assert_allclose(read(name, text), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("trajectory", "Zeit,Ost,Nord,Hoch,w,i,j,k\n" + rows("{s}," + FIRST), "line 1: .*starts with w"),
        ("trajectory", "# t p1 p2 p3 q0 q1 q2 q3\n" + rows("{s}," + FIRST), "line 1: .*starts with w"),
        ("trajectory", "# t, xyz, quaternion (wxyz)\n" + rows("{s}," + FIRST), "line 1: .*starts with w"),
        ("pose", f"# x y z qw qx qy qz\n[{FIRST}]\n", "line 1: .*starts with w"),
        ("trajectory", f"time_min,{NAMES}\n" + rows("{s}," + LAST), "line 1: the unit 'min'"),
        ("trajectory", "t,x_ft,y_ft,z_ft,qx,qy,qz,qw\n" + rows("{s}," + LAST), "line 1: the unit 'ft'"),
        ("trajectory", f"t,{NAMES}\n,in,in,in\n" + rows("{s}," + LAST), "line 1: the unit 'in'"),
        ("trajectory", f"t,{NAMES}\n0.900,lost\n" + rows("1{s}," + LAST), "line 2: the row has 2 cells"),
        ("trajectory", rows("{s}," + LAST) + "\x1b[0m\n", "line 5: .* is a control character"),
        ("stamp list", "1.1O0 a.png\n1.200 b.png\n", "line 1, column 1: '1.1O0' is not a number"),
        ("stamp list", "stamp\n0\n33\n67\n", "does not tell their unit"),
        ("points", "x,y,z,x\n1,2,3,4\n", "line 1: the header names an axis twice"),
        ("distances", "from,to,distance\n,,mm\nA,B,341\n", "line 2: this is a row of units"),
        ("survey", TAGS + "#N/A 160 40 20 30 0 1 0 1.5\n", "line 3: .* not a number"),
        ("survey", "Tags\nx" + TAGS, "line 2: .* not a number"),
        ("document", b"# caf\xe9\na: 1\nb: h\xf4tel\n", "line 3: .* not valid UTF-8"),
    ],
)
def test_what_would_be_misread_is_refused(read, name, text, message):
    with pytest.raises(InputError, match=message):
        read(name, text)


@pytest.mark.parametrize("name", ["trajectory", "imu", "points"])
def test_a_header_that_is_not_understood_gets_a_warning(read, caplog, codes, name):
    table = TABLES[name]
    header = ",".join(f"col{letter}" for letter in "abcdefgh"[: len(table.rows[0])])
    assert read(name, table.text.replace(table.header, header)) == read(name, table.text)
    assert ["line 1 are not understood" in message for message in caplog.messages] == [True]
    assert codes() == ["assumed_column_order"]


def test_a_unit_on_one_axis_alone_gets_a_warning(read, caplog, codes):
    assert read("points", "x [mm],y,z\n1500,2,3\n") == [[1.5, 2, 3]]
    assert "'y' is read as metres" in caplog.text and "assumed_length_unit" in codes()


def test_detections_that_could_be_in_milliseconds_get_a_warning(read, caplog, codes):
    header, text = TABLES["detections"].header, rows("{ms},a,1,1,1,2,1,2,2,1,2")
    read("detections", f"{header.replace('stamp', 'stamp [s]')}\n{text}")
    assert not caplog.records
    read("detections", f"{header}\n{text}")
    assert "25 apart are taken as seconds" in caplog.text and "assumed_time_unit" in codes()


def test_zeros_from_a_power_loss_end_a_trajectory(read, caplog, codes):
    assert len(read("trajectory", rows("{s}," + LAST) + "\0" * 99)[0]) == 4
    assert "line 5, is cut short" in caplog.text and "truncated_row" in codes()


@pytest.mark.parametrize("swapped", [("Y\tZ", "Z\tY"), ("Rot[1]\tRot[2]", "Rot[2]\tRot[1]")])
def test_moved_columns_of_qualisys_are_refused(tmp_path, read, swapped):
    text = mocap_files.write_qualisys(tmp_path / "a.tsv", 100, {"a": np.array([POSE] * 3)}).read_text()
    with pytest.raises(InputError, match="line 7: the columns are not in the order"):
        read("trajectory", text.replace(*swapped))


def test_a_vicon_export_with_moved_columns_is_not_read_as_a_plain_table(read):
    lines = mocap_files.vicon_section("Objects", 100, {"a": np.array([POSE] * 3)}, "rad").splitlines()
    with pytest.raises(InputError, match="line 1: the rate, the names"):
        read("trajectory", "\n".join(",".join(line.split(",")[::-1]) for line in lines))
