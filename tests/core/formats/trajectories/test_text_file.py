import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from p365_core import InputError
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses

COUNT = 6
STAMPS = 1_700_000_000_123_456_789 + 33_333_333 * np.arange(COUNT)
SECONDS = [f"{stamp // 10**9}.{stamp % 10**9:09d}" for stamp in STAMPS.tolist()]
TURNS = Rotation.from_rotvec(np.outer(np.arange(1, COUNT + 1), [0.1, -0.2, 0.3]))
POSITIONS = np.outer(np.arange(1, COUNT + 1), [0.25, -1.5, 0.125])
POSES = poses.compose(TURNS.as_matrix(), POSITIONS)
XYZW = TURNS.as_quat()
WXYZ = np.roll(XYZW, 1, axis=1)
MATRICES = POSES[:, :3].reshape(COUNT, 12)


def rows(*columns, by=" "):
    parts = [np.reshape(np.array(column, object), (COUNT, -1)) for column in columns]
    return "".join(by.join(map(str, row)) + "\n" for row in np.hstack(parts))


TUM = rows(SECONDS, POSITIONS, XYZW)
LINES = TUM.splitlines(keepends=True)
CSV = TUM.replace(" ", ",")
W_FIRST = rows(SECONDS, POSITIONS, WXYZ)
ROSTOPIC = ["%time", "field.header.seq", "field.header.stamp", "field.header.frame_id"]
ROSTOPIC += [f"field.pose.position.{a}" for a in "xyz"] + [f"field.pose.orientation.{a}" for a in "xyzw"]
EUROC = (
    "#timestamp [ns], p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z []"
)
ARIA = ",".join(f"{name}_world_device" for name in ("tx", "ty", "tz", "qx", "qy", "qz", "qw"))


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "poses.txt").write_bytes(text.encode(encoding))
        return read_trajectory(tmp_path / "poses.txt")

    return read


FORMS = {
    "tum": (TUM, "tum"),
    "comments": ("# x and y are level\n# timestamp tx ty tz qx qy qz qw\n" + TUM + "\n# end\n", "tum"),
    "title and remarks": ("Run 3 of the lab\n\n" + TUM.replace("\n", "  # ok\r\n"), "tum"),
    "tabs": (TUM.replace(" ", "\t"), "tum"),
    "commas": (TUM.replace(" ", ", "), "tum"),
    "trailing commas": (CSV.replace("\n", ",\n"), "tum"),
    "decimal commas": (TUM.replace(" ", ";").replace(".", ","), "tum"),
    "decimal commas and spaces": (TUM.replace(".", ","), "tum"),
    "quotes": ('"' + TUM.replace(" ", '","').replace("\n", '"\n"')[:-1], "tum"),
    "nanoseconds": (rows([f"{stamp}.000000" for stamp in STAMPS], POSITIONS, XYZW), "tum"),
    "penncosyvio": (rows(SECONDS, MATRICES), "penncosyvio"),
    "stamped 4x4": (rows(SECONDS, POSES.reshape(COUNT, 16)), "penncosyvio"),
    "euroc": (f"{EUROC}\n" + rows(STAMPS, POSITIONS, WXYZ, by=","), "euroc"),
    "bare euroc": (rows(STAMPS, POSITIONS, WXYZ, np.ones((COUNT, 9)), by=","), "euroc"),
    "w first": ("# time x y z qw qx qy qz\n" + W_FIRST, "csv"),
    "w first in a sentence": ("# each line is t, x y z and qw qx qy qz\n" + W_FIRST, "csv"),
    "w first after a colon": ("# pose: [time tx ty tz w x y z]\n" + W_FIRST, "csv"),
    "any order": ("QW,QX,QY,QZ,Time,x_pos,y_pos,z_pos\n" + rows(WXYZ, SECONDS, POSITIONS, by=","), "csv"),
    "repeated header": (
        "t,x,y,z,qx,qy,qz,qw\n".join(["", CSV[: len(LINES[0])], CSV[len(LINES[0]) :]]),
        "csv",
    ),
    "pandas": (",t,x,y,z,qx,qy,qz,qw\n" + rows(range(COUNT), SECONDS, POSITIONS, XYZW, by=","), "csv"),
    "millimetres": ("t x_mm y [mm] z(mm) qx qy qz qw\n" + rows(SECONDS, POSITIONS * 1000, XYZW), "tum"),
    "units row": ("t,x,y,z,qx,qy,qz,qw\n-,cm,cm,cm\n" + rows(SECONDS, POSITIONS * 100, XYZW, by=","), "csv"),
    "sec and nsec": (
        "#sec,nsec,x,y,z,qx,qy,qz,qw\n" + rows(STAMPS // 10**9, STAMPS % 10**9, POSITIONS, XYZW, by=","),
        "csv",
    ),
    "rostopic": (
        ",".join(ROSTOPIC)
        + "\n"
        + rows(STAMPS + 5, range(COUNT), STAMPS, ["map"] * COUNT, POSITIONS, XYZW, by=","),
        "csv",
    ),
    "4x4 by columns": (rows(SECONDS, POSES.transpose(0, 2, 1).reshape(COUNT, 16)), "penncosyvio"),
    "aria": (
        f"graph_uid,utc_timestamp_ns,tracking_timestamp_ns,{ARIA}\n"
        + rows(["ab"] * COUNT, [-1] * COUNT, STAMPS, POSITIONS, XYZW, by=","),
        "csv",
    ),
    "height": ("t x y height qx qy qz qw\n" + TUM, "tum"),
    "altitude in mm": ("t x[mm] y[mm] alt_mm qx qy qz qw\n" + rows(SECONDS, POSITIONS * 1000, XYZW), "tum"),
    "height beside z": ("t x y z qx qy qz qw height\n" + rows(SECONDS, POSITIONS, XYZW, range(COUNT)), "tum"),
    "north east down": ("t north east down qx qy qz qw\n" + TUM, "tum"),
    "north east up": ("t north east up qx qy qz qw\n" + rows(SECONDS, POSITIONS[:, [1, 0, 2]], XYZW), "csv"),
    "index and t_rel": (
        ",t_rel,x,y,z,qx,qy,qz,qw\n" + rows(range(COUNT), SECONDS, POSITIONS, XYZW, by=","),
        "csv",
    ),
    "named matrix": ("t r11 r12 r13 tx r21 r22 r23 ty r31 r32 r33 tz\n" + rows(SECONDS, MATRICES), "csv"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_poses(read, form, caplog):
    text, kind = FORMS[form]
    track = read(text)
    assert (track.kind, track.timed, track.has_orientation, track.planar) == (kind, True, True, False)
    assert track.trajectory.stamps.tolist() == STAMPS.tolist()
    np.testing.assert_allclose(track.trajectory.world_from_body, POSES, atol=1e-12)
    assert not len(track.lost) and not caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(read, encoding):
    assert read("# caméra\n" + TUM, encoding).trajectory.stamps.tolist() == STAMPS.tolist()


@pytest.mark.parametrize(
    ("heading", "first", "step", "factor"),
    [
        ("t", 1_700_000_000, 1, 10**9),
        ("t", 1_700_000_000_123, 33, 10**6),
        ("t", 1_700_000_000_123_456, 33_333, 1000),
        ("t", 0, 33_333, 1000),
        ("t", 1_500_000_000_000, 33_333_333, 1),  # since boot, though it looks like a date in milliseconds
        ("t[ms]", 0, 33, 10**6),
        ("t_us", 0, 1000, 1000),
        ("seconds", 0, 1, 10**9),
    ],
)
def test_units_of_time(read, heading, first, step, factor):
    values = first + step * np.arange(COUNT)
    track = read(f"{heading} x y z qx qy qz qw\n" + rows(values, POSITIONS, XYZW))
    assert track.timed and track.trajectory.stamps.tolist() == (values * factor).tolist()


def test_frame_numbers_are_not_times(read, caplog, codes):
    track = read(rows(np.arange(COUNT, dtype=float), POSITIONS, XYZW))
    assert not track.timed and track.trajectory.stamps[-1] == 5 * 10**9 and not caplog.text
    assert not read("frame x y z qx qy qz qw\n" + rows(100 * np.arange(COUNT), POSITIONS, XYZW)).timed
    assert not read(rows(10 * np.arange(COUNT), POSITIONS, XYZW)).timed
    assert "assumed_time_unit" in codes()


@pytest.mark.parametrize("text", [rows(MATRICES), rows(POSES.reshape(COUNT, 16)), rows(POSITIONS, XYZW)])
def test_rows_without_stamps_are_numbered(read, text):
    track = read(text)
    assert not track.timed and track.trajectory.stamps.tolist() == [row * 10**9 for row in range(COUNT)]
    np.testing.assert_allclose(track.trajectory.world_from_body, POSES, atol=1e-12)


@pytest.mark.parametrize("name", ["times.txt", "poses_times.txt", "other_times.txt"])
def test_kitti_takes_the_times_beside_it(read, tmp_path, name):
    (tmp_path / name).write_text(rows([f"{0.1036 * row:e}" for row in range(COUNT)]))
    track = read(rows(MATRICES))
    assert track.kind == "kitti" and track.timed and track.trajectory.stamps[3] == 310_800_000


def test_times_of_another_length(read, tmp_path, caplog, codes):
    (tmp_path / "times.txt").write_text("0.0\n0.1\n")
    assert (
        not read(rows(MATRICES)).timed
        and "2 stamps for 6 poses" in caplog.text
        and "unusable_times_file" in codes()
    )
    (tmp_path / "times.txt").rename(tmp_path / "poses_times.txt")
    with pytest.raises(InputError, match="2 stamps for 6 poses"):
        read(rows(MATRICES))


def test_rounded_matrices_become_rotations(read):
    turns = read(rows(MATRICES.round(3))).trajectory.world_from_body[:, :3, :3]
    np.testing.assert_allclose(
        turns @ turns.transpose(0, 2, 1), np.tile(np.eye(3), (COUNT, 1, 1)), atol=1e-12
    )
    np.testing.assert_allclose(turns, POSES[:, :3, :3], atol=1e-3)


@pytest.mark.parametrize("header", ["", "time east north\n"])
def test_planar(read, header):
    track = read(header + rows(SECONDS, POSITIONS[:, :2]))
    assert (track.kind, track.planar, track.has_orientation) == ("planar", True, False)
    np.testing.assert_array_equal(track.trajectory.positions, POSITIONS * [1, 1, 0])


def test_planar_with_yaw(read):
    track = read("t x y yaw[deg]\n" + rows(SECONDS, POSITIONS[:, :2], [90] * COUNT))
    assert track.planar and track.has_orientation
    np.testing.assert_allclose(track.trajectory.world_from_body[0, :3, 0], [0, 1, 0], atol=1e-12)


def test_euler_angles_are_not_guessed(read, caplog, codes):
    track = read("t x y z roll pitch yaw\n" + rows(SECONDS, POSITIONS, POSITIONS))
    assert (
        not track.has_orientation
        and not track.planar
        and "not roll, pitch, yaw" in caplog.text
        and "positions_only" in codes()
    )


@pytest.mark.parametrize(
    "values",
    [",nan" * 7, ",1,2,3,0,0,0,0", ",,,,,,,", ",inf,0,0,0,0,0,1", ",-nan(ind)" * 7, ",3e38,0,0,0,0,0,1"],
)
@pytest.mark.parametrize("row", [0, 2])
@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_lost_rows(read, values, row, delimiter):
    lines = CSV.splitlines()
    lines[row] = SECONDS[row] + values
    track = read("\n".join(lines).replace(",", delimiter))
    assert track.lost.tolist() == [STAMPS[row]]
    np.testing.assert_allclose(track.trajectory.world_from_body, np.delete(POSES, row, 0), atol=1e-12)


def test_lost_rows_without_stamps_keep_their_place(read):
    blank = "nan " * 8 + "\n"
    assert read("".join([blank, *LINES[1:3], blank, *LINES[4:]])).lost.tolist() == STAMPS[[0, 3]].tolist()
    assert read(rows(MATRICES * (np.arange(COUNT) != 4)[:, None])).lost.tolist() == [4 * 10**9]


@pytest.mark.parametrize("empty", [0, "nan"])
def test_without_any_quaternion_the_positions_are_read(read, codes, empty):
    track = read(rows(SECONDS, POSITIONS, np.full((COUNT, 4), empty)))
    assert not track.has_orientation and codes() == ["positions_only"]
    np.testing.assert_array_equal(track.trajectory.world_from_body, poses.compose(np.eye(3), POSITIONS))
    assert len(read(rows(SECONDS, np.zeros((COUNT, 7)))).lost) == COUNT


@pytest.mark.parametrize(
    ("header", "name"), [("t x y c qx qy qz qw", "c"), ("t x y z qx qy qz qw is_lost", "is_lost")]
)
def test_a_column_that_could_matter_is_named(read, caplog, codes, header, name):
    read(f"{header}\n" + rows(SECONDS, POSITIONS, XYZW, *[range(COUNT)] * (header.count(" ") - 7)))
    assert codes() == ["unused_columns"] and caplog.text.endswith(f"not used: {name}.\n")


@pytest.mark.parametrize("digits", [3, 6, 9])
@pytest.mark.parametrize("jitter", [0, 0.2])
def test_fractions_that_lost_their_leading_zeros(read, codes, digits, jitter):
    steps = 0.033 + jitter * np.random.default_rng(0).random(90)
    seconds, fractions = np.divmod(np.rint((0.0213457 + steps.cumsum()) * 10**digits).astype(int), 10**digits)
    stamps = (1_700_000_000 + seconds) * 10**9 + fractions * 10 ** (9 - digits)
    unpadded = [f"{1_700_000_000 + whole}.{part}" for whole, part in zip(seconds, fractions, strict=True)]
    shortest = [f"{stamp // 10**9}.{f'{stamp % 10**9:09d}'.rstrip('0') or 0}" for stamp in stamps]
    for texts in (shortest, unpadded):
        track = read("".join(f"{text} {row} 0 0 0 0 0 1\n" for row, text in enumerate(texts)))
        assert track.trajectory.stamps.tolist() == stamps.tolist()
        assert codes() == ["unpadded_stamps"] * (texts is unpadded)


def test_fractions_without_their_trailing_zeros_stay(read, codes):
    track = read(rows(["0.125", "0.25", "0.375", "0.5", "0.875", "1.2"], POSITIONS, XYZW))
    assert (track.trajectory.stamps // 10**6).tolist() == [125, 250, 375, 500, 875, 1200] and not codes()


@pytest.mark.parametrize("stray", ["0.000000", "512.25", "4100000000.5"])
def test_a_stray_stamp_is_left_out(read, codes, stray):
    track = read(f"{stray} 0 0 0 0 0 0 1\n" + TUM)
    assert track.trajectory.stamps.tolist() == STAMPS.tolist() and codes() == ["stray_stamps"]


@pytest.mark.parametrize(
    ("every", "apart", "noise", "mixed"), [(2, 0.3, 0.005, True), (7, 0.1, 0.002, True), (2, 0, 0.1, False)]
)
def test_two_paths_in_turn_are_told_from_noise(read, codes, every, apart, noise, mixed):
    times = np.arange(400) / 50
    positions = np.sin(np.outer(times, [0.3, 0.5, 0.1])) + np.random.default_rng(0).normal(0, noise, (400, 3))
    positions[::every, 1] += apart * times[::every] / 8
    read("t x y z\n" + "".join(f"{t} {x} {y} {z}\n" for t, (x, y, z) in zip(times, positions, strict=True)))
    assert codes() == ["mixed_trajectories"] * mixed


def test_a_run_that_never_tracked(read):
    track = read(rows(SECONDS, np.full((COUNT, 7), np.nan)))
    assert not len(track.trajectory) and track.lost.tolist() == STAMPS.tolist()


def test_unsorted_and_repeated_rows(read, caplog, codes):
    track = read("".join(LINES[row] for row in (3, 0, 1, 5, 4, 2)) + f"{SECONDS[2]} 1 -4 0 0 0 0 1\n")
    np.testing.assert_allclose(track.trajectory.world_from_body, POSES, atol=1e-12)
    assert track.repeats.stamps.tolist() == [STAMPS[2]] and track.repeats.positions.tolist() == [[1, -4, 0]]
    assert "unsorted_stamps" in codes() and "leaves out 1" in caplog.text and "repeated_stamps" in codes()


def test_a_long_file_with_a_few_odd_lines(read):
    lines = [f"{row / 64} {row} 0 0 0 0 0 1\n" for row in range(5000)]
    lines[3000] = "# relocalised\n\n" + lines[3000]
    assert read("".join(lines)).trajectory.positions[:, 0].tolist() == list(range(5000))
    lines[4500] = "70.3125 1 2\n"
    with pytest.raises(InputError, match="line 4503"):
        read("".join(lines))


def test_a_last_row_cut_short(read, caplog):
    assert len(read(TUM[:-60]).trajectory) == COUNT - 1 and "line 6, is cut short" in caplog.text


def test_a_quoted_file_that_ends_within_its_last_number(read, codes):
    quoted = FORMS["quotes"][0]
    assert len(read(quoted[:-6]).trajectory) == COUNT - 1 and codes() == ["truncated_row"]


REFUSED = {
    "file is empty": "\n",
    "no rows of numbers": "t x y z\n",
    "line 3: the row has 4 cells": "".join([*LINES[:2], "1 2 3 4\n", *LINES[2:]]),
    "line 7: a quote is not closed": CSV + '"' + CSV,
    "line 2, column 2: 'oops'": TUM.replace(" 0.5 ", " oops "),
    "line 1, column 2: '\\(1\\)'": f"{SECONDS[0]} (1) (2) (3) (0) 0 0 1\n" + TUM,
    "line 7: this pose has no stamp": TUM + "nan 0 0 0 0 0 0 1\n",
    "not a quaternion of length 1": rows(SECONDS, XYZW, POSITIONS),
    "not a rotation matrix": rows(MATRICES * 2),
    "column 4 has no number": rows(SECONDS, POSITIONS * [1, 1, np.nan], XYZW),
    "EuRoC's.*or TUM's": rows(STAMPS, POSITIONS, WXYZ, by=","),
    "x y z or stamp x y yaw": rows(SECONDS, POSITIONS),
    "the first does not increase": rows(-POSITIONS),
    "rows of 9 cells": rows(SECONDS, POSITIONS, XYZW, range(COUNT)),
    "does not tell their unit": rows(33 * np.arange(COUNT), POSITIONS, XYZW),
    "repeat the stamp": rows(["1.7e+09"] * COUNT, POSITIONS, XYZW),
    "time jumps back": TUM + rows(SECONDS, POSITIONS + 50, XYZW),
    "q0, q1, q2, q3 do not say": "t x y z q0 q1 q2 q3\n" + TUM,
    "9 names for rows of 8": "# frame t x y z qw qx qy qz\n" + TUM,
    "names no x and y": "time,lat,lon\n" + rows(SECONDS, POSITIONS[:, :2], by=","),
    "unit 'ft' of 'x\\[ft\\]'": "t x[ft] y z qx qy qz qw\n" + TUM,
    "'x' twice": "t x y z qx qy qz qw x\n" + rows(SECONDS, POSITIONS, XYZW, range(COUNT)),
    "names 'x' twice.*name of its own": "t,x,y,z,w,x,y,z\n" + CSV,
    "how long the ticks": "ticks x y z qx qy qz qw\n" + rows(333_333 * np.arange(COUNT), POSITIONS, XYZW),
    "more than a turn": "t x y yaw\n" + rows(SECONDS, POSITIONS[:, :2], [90] * COUNT),
    "too large for its unit": "t[s] x y z qx qy qz qw\n" + rows(STAMPS, POSITIONS, XYZW),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_doubtful_files_are_refused(read, cause):
    with pytest.raises(InputError, match=cause):
        read(REFUSED[cause])


def test_text_needs_no_heavy_library(tmp_path):
    (tmp_path / "a.txt").write_text(TUM)
    code = "import sys, p365_core.formats.trajectories as t; t.read_trajectory('a.txt'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert "numpy" in loaded and not {"numba", "cv2", "pydantic", "rosbags", "yaml"} & set(loaded)


@pytest.mark.parametrize(
    ("pattern", "delimiter", "order"),
    [
        ("trajectories/freiburg*", None, (4, 5, 6, 7)),
        ("trajectories/*.tum", None, (4, 5, 6, 7)),
        ("trajectories/V102.txt", None, (4, 5, 6, 7)),
        ("trajectories/V102_groundtruth.csv", ",", (5, 6, 7, 4)),
        ("flow-auc/*/*.txt", None, (4, 5, 6, 7)),
        ("hilti2026/groundtruth/floor_1*.txt", None, (4, 5, 6, 7)),
        ("hilti2026-estimate/cam0*.csv", ",", (4, 5, 6, 7)),
        ("handeye/*.csv", ",", (4, 5, 6, 7)),
        ("imu-gt/*/gt.csv", ",", (5, 6, 7, 4)),
        ("rendered-*/main.truth.txt", None, (4, 5, 6, 7)),
        ("penncosyvio/gt_*.txt", None, None),
    ],
)
def test_real_files(data, pattern, delimiter, order):
    files = sorted(data.glob(pattern))
    assert files
    for file in files:
        table, track = np.loadtxt(file, delimiter=delimiter), read_trajectory(file)
        valid = table[np.isfinite(table).all(1)]
        assert len(track.lost) == len(table) - len(valid)
        valid = valid[np.unique(valid[:, 0], return_index=True)[1]]
        if order:
            expected = poses.compose(Rotation.from_quat(valid[:, order]).as_matrix(), valid[:, 1:4])[:, :3]
        else:
            expected = valid[:, 1:].reshape(-1, 3, 4)
        np.testing.assert_allclose(track.trajectory.world_from_body[:, :3], expected, atol=1e-9)
        nanoseconds = valid[:, 0] * (1 if valid[0, 0] > 1e17 else 1e9)
        np.testing.assert_allclose(track.trajectory.stamps, nanoseconds, rtol=1e-15, atol=1)


def test_real_kitti(data):
    track = read_trajectory(data / "trajectories/KITTI_00_gt.txt")
    assert track.trajectory.stamps[1] == 103_735_900
    np.testing.assert_array_equal(
        track.trajectory.world_from_body[:, :3].reshape(-1, 12), np.loadtxt(track.source)
    )
