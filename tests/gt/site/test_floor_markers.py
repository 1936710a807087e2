"""Floor markers, crossings and the rail test."""

import json
import wave
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_gt.site.floor_markers.crossings import snap_time, walk_of_crossings
from p365_gt.site.floor_markers.floor_map import map_floor
from p365_gt.site.floor_markers.result import survey_markers
from p365_gt.site.rail import rail_test
from support.report_pages import Page
from support.scenes.floor_surveys import LAYOUTS, map_errors, survey, tape, write_distances

POINTS = np.array([0, 6, 7 + 5j, 1 + 4j, 3 - 3j, 11 + 1j, 12 + 6j, 3])
CORE = list(combinations(range(5), 2))
TRACK = np.array([0, 4, 6 + 2j, 6 + 5j, 1 + 6j])  # a straight, a quarter circle to the left, a straight
TEMPLATES = "from,to,shape,between\nM0,M1,straight,3\nM1,M2,left,1\nM2,M3,Straight,2\n"


def codes(caplog):
    return {record.code for record in caplog.records}


def blunders(floor):
    return {each.distance.line for each in floor.distances if each.blunder}


@pytest.mark.parametrize("kind", LAYOUTS)
@pytest.mark.parametrize("seed", range(2))
def test_24_markers_are_within_5_mm_and_their_blunders_named(kind, seed):
    truth, distances, wrong = survey(kind, seed)
    floor = map_floor(distances)
    errors = map_errors(truth, floor.points)
    assert len(errors) == 24 and errors.max() < 0.005
    assert blunders(floor) == wrong
    assert 0.3 < np.mean((errors / list(floor.sigmas.values())) ** 2) < 2


def test_a_coarser_tape_is_noticed(caplog):
    _, distances, wrong = survey("loop", 0, noise=0.01)
    floor = map_floor(distances)
    assert blunders(floor) == wrong and floor.noise == pytest.approx(0.01, rel=0.25)
    assert "distances_noisy" in codes(caplog)


def test_the_frame_and_its_mirror_image():
    for mirror, expected in ((False, POINTS), (True, POINTS.conj())):
        points = map_floor(tape(POINTS, CORE, 0), mirror).points
        assert list(points.values()) == pytest.approx(expected[:5], abs=1e-6)


@pytest.mark.parametrize(
    ("pairs", "left_out"),
    [
        ([(1, 5)], {"M5"}),
        ([(1, 5), (2, 5)], {"M5"}),
        ([(5, 6)], {"M5", "M6"}),
        ([(1, 5), (2, 5), (1, 6), (2, 6), (5, 6)], {"M5", "M6"}),  # a flap that can fold over
        ([(7, 0), (7, 2), (7, 3), (7, 4), (5, 0), (5, 1), (5, 7)], {"M5"}),  # from three in a line
        ([(1, 5), (2, 5), (4, 5)], set()),
    ],
)
def test_markers_that_are_not_determined_are_left_out(pairs, left_out):
    floor = map_floor(tape(POINTS, CORE + pairs, 0.001))
    assert set(floor.undetermined) == left_out
    assert map_errors(POINTS, floor.points).max() < 0.005


def test_a_blunder_among_three_distances_leaves_the_marker_open():
    *rest, last = tape(POINTS, [*CORE, (1, 5), (2, 5), (4, 5)])
    assert map_floor([*rest, replace(last, length=last.length - 0.4)]).undetermined == ["M5"]


def test_stations_and_targets_need_no_triangle():
    truth = np.random.default_rng(1).uniform(0, 10, (10, 2)) @ [1, 1j]
    floor = map_floor(tape(truth, [(a, b) for a in range(4) for b in range(4, 10)], 0.0005))
    assert len(floor.points) == 10 and map_errors(truth, floor.points).max() < 0.01


def test_a_triangle_is_mapped_but_not_checked(caplog):
    assert len(map_floor(tape(POINTS, [(0, 1), (1, 2), (0, 2)])).points) == 3
    assert "distances_unchecked" in codes(caplog)


@pytest.mark.parametrize("pairs", [[(0, 1)], [(0, 1), (1, 2), (2, 3), (3, 0)]])
def test_too_few_distances_are_unsolvable(pairs):
    with pytest.raises(UnsolvableError, match="Measure from each"):
        map_floor(tape(POINTS, pairs))


def test_distances_that_fit_no_plane_are_unsolvable():
    lengths = np.random.default_rng(0).uniform(2, 9, 21)
    rows = zip(tape(POINTS, list(combinations(range(7), 2))), lengths, strict=True)
    with pytest.raises(UnsolvableError):
        map_floor([replace(row, length=length) for row, length in rows])


@pytest.fixture
def track(tmp_path):
    (tmp_path / "templates.csv").write_text(TEMPLATES)
    return write_distances(tmp_path / "distances.csv", tape(TRACK, CORE, 0)), tmp_path / "templates.csv"


def test_templates_fill_in_markers_and_betray_a_mirror_image(track):
    result = survey_markers(*track)
    assert result["points"]["M0-M1-1"] == pytest.approx([1, 0], abs=1e-4)
    assert result["points"]["M1-M2-1"] == pytest.approx([4 + 2**0.5, 2 - 2**0.5], abs=1e-4)
    assert result["points"]["M2-M3-2"] == pytest.approx([6, 4], abs=1e-4)
    assert not result["warnings"]
    assert survey_markers(*track, mirror=True)["warning_codes"][0] == "templates_mirrored"


@pytest.mark.parametrize(
    ("row", "cause"),
    [("M0,M9,straight,1", "no distance names"), ("M3,M4,curved,1", "unknown"), ("M0,M1,left,1", "already")],
)
def test_bad_templates(track, row, cause):
    track[1].write_text(TEMPLATES + row)
    with pytest.raises(InputError, match=f"line 5: .*{cause}"):
        survey_markers(*track)


def test_from_distances_to_a_score(track, tmp_path, p365):
    folder, reference = tmp_path / "floor", tmp_path / "reference.txt"
    done = p365("survey", "markers", track[0], "--templates", track[1], "-o", folder, "--json")
    points = json.loads(done.stdout)["points"]
    assert json.loads((folder / "markers.json").read_text())["points"] == points
    assert "M1-M2-1" in Page(folder / "report.html").text

    names = ["M0", "M0-M1-1", "M0-M1-2", "M0-M1-3", "M1", "M1-M2-1", "M2", "M2-M3-1", "M2-M3-2", "M3"]
    times = np.array([1, 1.9, 2.7, 3.6, 4.4, 5.7, 7.1, 7.9, 8.8, 9.6])
    rows = "".join(f"{name},{time + 2:.1f}\n" for name, time in zip(names, times, strict=True))
    (tmp_path / "crossings.csv").write_text("marker,time\n" + rows)
    snaps = "--snap", 100.5, "--table-snap", 2
    p365("survey", "crossings", folder, tmp_path / "crossings.csv", *snaps, "-o", reference)

    seconds = np.arange(0, 330) / 30
    path = [np.interp(seconds, times, axis) for axis in np.array([points[name] for name in names]).T]
    positions = 0.4 * np.column_stack([*path, 0 * seconds]) @ poses.rotation_from_vector([1, 2, 0.5])
    stamps = np.rint((seconds + 100.5) * 1e9).astype(np.int64)
    write_tum(tmp_path / "slam.txt", Trajectory(stamps, poses.compose(np.eye(3), positions)))
    score = json.loads(p365("eval", reference, tmp_path / "slam.txt", "--protocol", "bpod", "--json").stdout)
    assert score["scale"] == pytest.approx(2.5, rel=1e-3)
    assert score["bpod"] == pytest.approx({"d_e": 0, "theta_deg": 0, "d_l": 0}, abs=1e-3)


def walk(folder, rows):
    (folder / "map.json").write_text('{"points": {"A": [0, 0], "B": [3, 4]}, "undetermined": ["C"]}')
    (folder / "crossings.csv").write_text("marker,time\n" + rows)
    return walk_of_crossings(folder / "map.json", folder / "crossings.csv")


def test_crossings_are_interpolated_and_doubted(tmp_path, caplog):
    dense = walk(tmp_path, "A,1\nC,1.5\nB,2\n").resampled(4)
    assert dense.stamps[1] == 1_250_000_000 and dense.positions[1] == pytest.approx([0.75, 1])
    assert "left out: C" in caplog.text and "nobody walks at 5.0 m/s" in caplog.text


@pytest.mark.parametrize(("rows", "cause"), [("A,1\nb,5\n", "Is it 'B'"), ("A,1\nB,1\n", "not later")])
def test_bad_crossings(tmp_path, rows, cause):
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        walk(tmp_path, rows)


def test_the_snap_is_a_number_or_is_heard(tmp_path):
    random = np.random.default_rng(0)
    sound = random.normal(0, 30, 3 * 48_000)
    sound[60_000:61_000] += random.normal(0, 8000, 1000) * np.exp(-np.arange(1000) / 150)
    with wave.open(str(tmp_path / "snap.wav"), "wb") as file:
        file.setparams((1, 2, 48_000, 0, "NONE", ""))
        file.writeframes(sound.astype("<i2").tobytes())
    assert snap_time(str(tmp_path / "snap.wav"), "--snap") == pytest.approx(1.25e9, abs=5e6)
    assert snap_time("1700000000.000000001", "--snap") == 1_700_000_000_000_000_001
    with pytest.raises(InputError, match="neither a number nor a file"):
        snap_time("soon", "--snap")


def test_the_rail(tmp_path, p365, caplog):
    along = np.linspace(-1, 1, 201)
    on_rail = np.column_stack([along, 0.004 * np.cos(4 * np.pi * along), 0.001 * np.cos(10 * np.pi * along)])
    carried = np.column_stack([np.ones(50), np.linspace(0.1, 2, 50), np.zeros(50)])
    world_from_rail = poses.compose(poses.rotation_from_vector([0, 0, 0.7]), [5, 6, 1])
    path = world_from_rail @ poses.compose(np.eye(3), np.vstack([on_rail, carried]))
    write_tum(tmp_path / "rail.txt", Trajectory(np.arange(251) * 100_000_000, path))
    result = json.loads(p365("survey", "rail", tmp_path / "rail.txt", "--stop", 20, "--json").stdout)
    expected = {"length": 2, "lateral_peak_to_peak": 0.008, "vertical_peak_to_peak": 0.002, "poses": 201}
    assert {key: result[key] for key in expected} == pytest.approx(expected, abs=1e-6)
    assert result["direction"] == pytest.approx([np.cos(0.7), np.sin(0.7), 0], abs=1e-6)
    rail_test(read_trajectory(tmp_path / "rail.txt"))
    assert "rail_not_straight" in codes(caplog)
    with pytest.raises(InputError, match="from 0 to 25"):
        rail_test(read_trajectory(tmp_path / "rail.txt"), start=30)
