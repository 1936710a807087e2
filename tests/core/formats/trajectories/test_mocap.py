"""Motive, Vicon and Qualisys exports: the real samples, and written ones with known poses."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from p365_core.formats.trajectories import read_trajectory
from p365_core.formats.trajectories.loading import read_export
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.runtime.errors import InputError
from support.files.mocap_files import vicon_section, write_motive, write_qualisys

RATE, COUNT, GAP = 100, 30, [0, 7, 8]
SHAPE = np.array([[0.1, 0, 0], [-0.03, 0.08, 0.01], [-0.05, -0.06, 0], [-0.02, -0.02, -0.01]])


def motion(seed, gap=()):
    random = np.random.default_rng(seed)
    found = poses.exp(random.normal(0, 1, 6) + np.outer(np.arange(COUNT), random.normal(0, 0.03, 6)))
    found[list(gap)] = np.nan
    return found


BODIES = {"rig": motion(0), "my board": motion(1, GAP)}


def vicon(path, form, heading="Global Angle {0}:{0}", title="Objects"):
    items = {heading.format(name): each for name, each in BODIES.items()}
    path.write_text("\ufeff" + vicon_section(title, RATE, items, form), encoding="utf-8", newline="")
    return path


def marker_file(path, world_from_body, spoil=lambda points: None):
    points = poses.transform(world_from_body, SHAPE)
    spoil(points)
    markers = {f"wand:m{index}": points[:, index] for index in range(len(SHAPE))}
    path.write_text(vicon_section("Trajectories", RATE, markers, "marker"), newline="")
    return path


WRITERS = {
    "motive": lambda path: write_motive(path, RATE, BODIES),
    "motive mm": lambda path: write_motive(path, RATE, BODIES, unit="Millimeters"),
    "motive euler": lambda path: write_motive(path, RATE, BODIES, rotation="XYZ"),
    "vicon helical": lambda path: vicon(path, "rad"),
    "vicon quaternion": lambda path: vicon(path, "quaternion", "Global Angle (Quaternion) {0}:{0}"),
    "vicon segments": lambda path: vicon(path, "deg", "Subject:{0}", "Segments"),
    "qualisys": lambda path: write_qualisys(path, RATE, BODIES),
    "qualisys untimed": lambda path: write_qualisys(path, RATE, BODIES, times=False),
    "qualisys unnamed": lambda path: write_qualisys(path, RATE, BODIES, names=False),
    "qualisys bare": lambda path: write_qualisys(path, RATE, BODIES, times=False, names=False),
}
RESAVED = {
    "as written": lambda text: text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "european": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "fenced": lambda text: f"```\n{text}```\n".encode(),
    "trimmed": lambda text: "\n".join(line.rstrip(",\t") for line in text.split("\n")).encode(),
}


@pytest.mark.parametrize("resaved", RESAVED)
@pytest.mark.parametrize("kind", WRITERS)
def test_poses_stamps_and_gaps(tmp_path, kind, resaved):
    path = WRITERS[kind](tmp_path / "take.csv")
    path.write_bytes(RESAVED[resaved](path.read_text(encoding="utf-8-sig")))
    track, stamps = read_trajectory(f"{path}:My Board"), np.arange(COUNT) * 10**7
    assert track.kind == kind.split()[0] and track.timed
    assert track.lost.tolist() == stamps[GAP].tolist()
    assert track.trajectory.stamps.tolist() == np.delete(stamps, GAP).tolist()
    assert track.trajectory.world_from_body == pytest.approx(np.delete(BODIES["my board"], GAP, 0), abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "old", "new", "choice", "message"),
    [
        ("motive", "", "", "", "several bodies. Choose from rig, my board, as in"),
        ("motive", "", "", ":wand", "no body or marker 'wand'"),
        ("motive", "Meters", "Cubits", ":rig", "line 1: the length unit 'Cubits'"),
        ("motive", "Quaternion", "ZXY", ":rig", "Export with Quaternion"),
        ("motive", "Frame,", "Row,", ":rig", "rows of types, names and axes"),
        ("motive", "\n3,0.030000,", "\n3,0.030000,x", ":rig", "line 11, column 3"),
        ("motive", "\n3,0.030000,", "\n3,0.030000,5,", ":rig", "line 11: the row has 17 cells"),
        ("vicon helical", "\n100\n", "\nfast\n", ":rig", "line 2: 'fast' is not a frame rate"),
        ("vicon helical", "Angle", "Angle (Euler XYZ)", ":rig", "'Euler XYZ' are not read"),
        ("qualisys bare", "\n\n", "\n\nabout ", ":rig", "line 7, column 1"),
        ("qualisys", "FREQUENCY", "RATE", ":rig", "lacks FREQUENCY"),
        ("qualisys bare", "\t\t", "\t", ":my board", "rotation of my board is not valid|tracked in no"),
    ],
)
def test_faults_are_named(tmp_path, kind, old, new, choice, message):
    path = WRITERS[kind](tmp_path / "take.csv")
    path.write_text(path.read_text(encoding="utf-8-sig").replace(old, new))
    with pytest.raises(InputError, match=message):
        read_trajectory(f"{path}{choice}")


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_cut_anywhere_gives_true_poses_or_a_message(tmp_path, kind):
    path = WRITERS[kind](tmp_path / "take.csv")
    text = path.read_text(encoding="utf-8-sig")
    for end in range(30, 1200, 23):
        path.write_text(text[:end])
        try:
            found = read_trajectory(f"{path}:rig").trajectory.world_from_body
        except InputError:
            continue
        assert found == pytest.approx(BODIES["rig"][: len(found)], abs=1e-6)


def test_markers_make_the_same_body_in_every_take(tmp_path, codes):
    def spoil(points):
        points[3, 0] = points[5, :2] = np.nan
        points[0, :2] = points[0, 1::-1].copy()

    first = read_trajectory(marker_file(tmp_path / "a.csv", motion(2), spoil))
    second = read_trajectory(f"{marker_file(tmp_path / 'b.csv', motion(3))}:m3, m1,m2,m0")
    assert first.lost.tolist() == [0, 5 * 10**7] and "marker_cluster_outliers" in codes()
    found = np.concatenate([first.trajectory.world_from_body, second.trajectory.world_from_body])
    true_from_found = poses.invert(np.concatenate([np.delete(motion(2), [0, 5], 0), motion(3)])) @ found
    assert np.abs(true_from_found - true_from_found[0]).max() < 1e-6
    assert np.abs(true_from_found[0, :3, 3]).max() < 1e-6


def test_one_marker_has_no_orientation_and_two_make_no_body(tmp_path):
    path = marker_file(tmp_path / "a.csv", motion(2))
    track = read_trajectory(f"{path}:wand:m1")
    assert not track.has_orientation
    assert track.trajectory.positions == pytest.approx(poses.transform(motion(2), SHAPE)[:, 1], abs=1e-6)
    with pytest.raises(InputError, match="one line"):
        read_trajectory(f"{path}:m0,m1")


@pytest.mark.parametrize("extra", ["", "\tMeasured"])
@pytest.mark.parametrize("lead", ["", "{0}\t0.0{0}\t"])
def test_qualisys_markers_with_times_and_types(tmp_path, lead, extra):
    rows = [(lead + "1.5\t2.0\t3.0{1}\t0.0\t0.0\t{0}.0{1}").format(frame, extra) for frame in range(3)]
    header = "NO_OF_FRAMES\t3\nFREQUENCY\t100\nEVENT\tgo\t1\t0.0\nMARKER_NAMES\t1\t2\n"
    (tmp_path / "a.tsv").write_text(header + "\n".join(rows) + "\n")
    track = read_trajectory(f"{tmp_path}/a.tsv:2")
    assert track.lost.tolist() == [0] and track.trajectory.stamps.tolist() == [10**7, 2 * 10**7]
    assert track.trajectory.positions[:, 2].tolist() == [0.001, 0.002]


def test_an_indented_comment_is_no_frame(tmp_path):
    (tmp_path / "a.csv").write_text(vicon_section("Objects", RATE, {"a": motion(4)}, "rad") + " % the end\n")
    track = read_trajectory(tmp_path / "a.csv")
    assert len(track.trajectory) == COUNT and not len(track.lost)


def test_a_commented_row_cannot_shift_the_stamps(tmp_path):
    text = vicon_section("Objects", RATE, {"a": motion(4)}, "rad")
    (tmp_path / "a.csv").write_text(text.replace("\n3,", "\n #3,"))
    with pytest.raises(InputError, match="indented and commented out"):
        read_trajectory(tmp_path / "a.csv")


def test_other_sections_of_a_nexus_file_are_passed_over(tmp_path):
    path = marker_file(tmp_path / "a.csv", motion(2))
    forces = vicon_section("Devices", 1000, {"plate": np.ones((300, 3))}, "marker")
    path.write_text(forces + vicon_section("Segments", RATE, {"a:a": motion(4)}, "deg") + path.read_text())
    export = read_export(path)
    assert list(export.bodies) == ["a"] and list(export.clusters) == ["wand"] and len(export.markers) == 4
    assert export.track().trajectory.world_from_body == pytest.approx(motion(4), abs=1e-6)


def test_eval_takes_an_export_and_imports_no_reader_without_one(tmp_path, p365):
    write_tum(tum := tmp_path / "a.txt", Trajectory(np.arange(COUNT) * 10**7, BODIES["rig"]))
    export = write_motive(tmp_path / "take.csv", RATE, BODIES, unit="Millimeters")
    score = json.loads(p365("eval", f"{export}:rig", tum, "--align", "none", "--json").stdout)
    assert score["pairs"] == COUNT and score["ate_rmse"] < 1e-6
    script = (
        "import sys, p365_core.formats.trajectories as t; t.read_trajectory(sys.argv[1]); print(*sys.modules)"
    )
    assert b"trajectories.mocap" not in subprocess.check_output([sys.executable, "-c", script, tum])


@pytest.mark.parametrize(
    ("source", "count", "last", "position", "quaternion"),
    [
        (
            "motive_1.23_metres.csv",
            377,
            3.325,
            [-1.424464, 0.229415, -0.10227],
            [0.023043, -0.999286, 0.004426, 0.02962],
        ),
        (
            "motive_1.23_mm.csv",
            399,
            3.325,
            [0.089156, 0.22263, -0.144556],
            [-0.002073, 0.00854, 0.008965, -0.999921],
        ),
        (
            "motive_1.24_two_bodies_markers.csv:wall_2",
            200,
            0.829167,
            [3.576065, 2.427562, -1.430162],
            [-2.3e-5, -6e-6, 7e-6, 1],
        ),
        (
            "vicon_tracker_objects.csv:QBii",
            600,
            5.99,
            [0.843524, -0.107538, 0.154115],
            [0.002397, 0.009346, 0.001605, 0.999952],
        ),
    ],
)
def test_real_bodies(data, source, count, last, position, quaternion):
    track = read_trajectory(f"{data}/mocap/{source}")
    trajectory = track.trajectory
    assert (count + len(track.lost)) % 200 == 0
    assert (len(trajectory), trajectory.stamps[0], trajectory.stamps[-1]) == (count, 0, round(last * 1e9))
    expected = poses.compose(poses.rotation_from_quaternion(quaternion), position)
    assert trajectory.world_from_body[0] == pytest.approx(expected, abs=3e-6)


def test_real_motive_markers_surround_their_body(data):
    export = read_export(data / "mocap/motive_1.24_two_bodies_markers.csv")
    assert {name: len(each) for name, each in export.clusters.items()} == {"bodyWall": 11, "wall_2": 13}
    pivot = export.positions(["bodyWall:Marker 009"])[1][:, 0]
    assert np.abs(pivot - export.track("bodyWall").trajectory.positions).max() < 0.001


def test_real_qualisys_bodies_agree_with_their_angles_and_markers(data):
    bodies, markers = (read_export(data / f"mocap/qualisys_{kind}.tsv") for kind in ("6D", "3D"))
    assert list(bodies.bodies) == list(markers.clusters) and len(markers.markers) == 14
    leg = bodies.track("Upper Leg IMU").trajectory
    assert len(leg) == 400 and leg.stamps[256] == 10**9
    by_angles = Rotation.from_euler("ZYX", [171.48624, 79.35878, 74.90202], degrees=True).as_matrix()
    assert leg.world_from_body[0, :3, :3] == pytest.approx(by_angles, abs=2e-5)
    in_body = poses.transform(poses.invert(leg.world_from_body), markers.positions(["Upper Leg IMU - 2"])[1])
    assert 1000 * in_body[:, 0].std(0) == pytest.approx([0.24, 0.2, 0.0], abs=0.01)
    for name in bodies.bodies:
        given, fitted = (each.track(name).trajectory for each in (bodies, markers))
        between = (
            poses.invert(given.world_from_body[np.isin(given.stamps, fitted.stamps)]) @ fitted.world_from_body
        )
        assert len(fitted) > 390 and np.degrees(poses.angle(poses.invert(between[0]) @ between)).max() < 0.1


def test_real_nexus_markers(data):
    path = data / "mocap/vicon_nexus_markers.csv"
    export = read_export(path)
    stamps, points = export.positions(list(export.markers))
    raw = np.genfromtxt(path, delimiter=",", skip_header=5)[:, 2:].reshape(200, 51, 3) / 1000
    assert np.isnan(raw).any() and points == pytest.approx(raw, nan_ok=True) and stamps[-1] == 1_990_000_000
    assert export.track("boite").trajectory.positions == pytest.approx(raw[:, :8].mean(1), abs=1e-6)
    with pytest.raises(InputError, match="not rigid"):
        export.track("subject")
