"""A close-up pass, a saved map, shared planes, refined intrinsics and measured distances."""

from dataclasses import replace

import numpy as np
import pytest

from p365_capture.simulation.motion import walk
from p365_core import InputError, Lens, Rig, UnsolvableError, load_rig
from p365_core.formats.calibration import write_rig
from p365_core.formats.detections import write_detections
from p365_core.geometry import poses
from p365_gt import load_map
from p365_gt.mapping.model.board_map import write_map
from support.scenes.sites import GRIDS, TAGS, floor_site, rms, rows_of


def test_a_closeup_with_its_own_camera_joins_what_the_walk_does_not(tmp_path):
    site = floor_site(count=6)
    seen = site.detect()
    seen = rows_of(seen, (seen.markers < 60) == (seen.stamps < 2.5e9))
    phone = Rig.single(Lens("kannala_brandt", (900, 900, 960, 540, 0.02), (1920, 1080)))
    write_rig(tmp_path / "phone.yaml", phone)
    write_detections(
        tmp_path / "closeup.csv", replace(site, rig=phone, motion=walk(5, radius=0.6, tilt=1.0)).detect()
    )
    assert len(site.solve(tmp_path, seen).trajectory) < len(site.times)

    result = site.solve(
        tmp_path, seen, closeup=tmp_path / "closeup.csv", closeup_camera=tmp_path / "phone.yaml"
    )
    assert len(result.trajectory) == result.summary["frames"] == len(site.times)
    assert result.rig.names == ["cam0"]
    assert rms(site.errors(result)[0]) < 0.001


def test_a_board_moved_after_the_closeup_is_named(tmp_path):
    site = floor_site(count=6)
    write_detections(tmp_path / "closeup.csv", site.detect(seed=1))
    later = site.with_moved(3, -1.0, [0, 0, 0.05, 0.02, 0, 0])
    result = later.solve(tmp_path, closeup=tmp_path / "closeup.csv")
    assert result.summary["moved_boards"] == [3]
    assert rms(later.errors(result)[0]) < 0.0005


@pytest.fixture
def mapped(tmp_path):
    """A site of six boards, and a saved map of the first five."""
    site = floor_site(count=6)
    seen = site.detect()
    first = site.solve(tmp_path, rows_of(seen, seen.markers < 100), output=tmp_path / "first")
    true, found = (path[:, :3, 3] for path in (site.truth(first), first.trajectory.world_from_body))
    return replace(site, motion=walk(7, radius=0.8, tilt=0.9)), first, poses.rigid_fit(found, true)


def test_a_saved_map_keeps_its_world_and_takes_new_boards(tmp_path, mapped):
    site, first, world_from_truth = mapped
    result = site.solve(tmp_path, site.detect(seed=1), saved_map=tmp_path / "first/map.yaml")
    assert [board.number for board in result.board_map.boards] == list(range(6))
    for before, after in zip(first.board_map.boards, result.board_map.boards, strict=False):
        np.testing.assert_allclose(after.world_from_board, before.world_from_board, atol=1e-8)
        np.testing.assert_allclose(after.covariance, before.covariance, rtol=1e-4, atol=1e-16)
    assert rms((world_from_truth @ site.truth(result) - result.trajectory.world_from_body)[:, :3, 3]) < 0.0005


@pytest.mark.parametrize("shift", [0.003, 0.3])
def test_a_board_moved_since_the_map_is_named(tmp_path, mapped, shift):
    site = mapped[0].with_moved(2, -1.0, [0, 0, 0, shift, 0, -0.001])
    result = site.solve(tmp_path, site.detect(seed=1), saved_map=tmp_path / "first")
    assert result.summary["moved_boards"] == [2]
    assert len(result.trajectory) == len(site.times)
    assert rms(site.errors(result)[0]) < 0.0006


def test_a_doubtful_board_of_a_saved_map_is_solved_again(tmp_path, mapped):
    site, first, _ = mapped
    astray = replace(first.board_map.boards[0], world_from_board=np.eye(4), doubtful=True)
    write_map(tmp_path / "map.yaml", replace(first.board_map, boards=(astray, *first.board_map.boards[1:])))
    result = site.solve(tmp_path, saved_map=tmp_path / "map.yaml")
    assert result.summary["warnings"] == []
    np.testing.assert_allclose(
        result.board_map.boards[0].world_from_board, first.board_map.boards[0].world_from_board, atol=0.003
    )


def test_a_plain_map_poses_boards_that_are_never_seen_together(tmp_path):
    site = floor_site(count=2)
    lines = [
        f"  {p.board.number}: {{position: {p.world_from_board[:3, 3].tolist()}, "
        f"orientation: {poses.quaternion_from_rotation(p.world_from_board).tolist()}}}"
        for p in site.scene.placements
    ]
    (tmp_path / "map.yaml").write_text("\n".join(["format: 1", "boards:", *lines]))
    seen = site.detect(0.05)
    result = site.solve(
        tmp_path, rows_of(seen, (seen.markers < 20) == (seen.stamps < 2e9)), saved_map=tmp_path / "map.yaml"
    )
    assert len(result.trajectory) == len(site.times)
    np.testing.assert_allclose(result.trajectory.world_from_body, site.truth(result), atol=0.004)


def test_a_map_of_other_boards_poses_nothing(tmp_path):
    (tmp_path / "map.yaml").write_text("boards: {40: {position: [0, 0, 0], orientation: [0, 0, 0, 1]}}")
    with pytest.raises(UnsolvableError, match="map of this site"):
        floor_site(count=3).solve(tmp_path, saved_map=tmp_path / "map.yaml")


def test_a_map_survives_its_file(tmp_path):
    site = floor_site(count=6).with_moved(1, 2.0, [0, 0, 0.3, 0.05, 0, 0])
    site = site.with_placements(
        [replace(p, board=GRIDS[0]) if p.board.number == 5 else p for p in site.scene.placements]
    )
    solved = site.solve(tmp_path, output=tmp_path / "gt").board_map
    loaded = load_map(tmp_path / "gt")
    solved, loaded = (
        {(board.number, board.kind): board for board in each.boards} for each in (solved, loaded)
    )
    assert solved.keys() == loaded.keys() >= {(0, "copy"), (1, "earlier")}
    for key, board in solved.items():
        np.testing.assert_allclose(loaded[key].world_from_board, board.world_from_board, atol=1e-8)
        assert loaded[key].sightings == board.sightings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format: 2\nboards: {}", "format 2"),
        ("boards: {0: {position: [0, 0], orientation: [0, 0, 0, 1]}}", "position"),
        ("boards: {0: {position: [0, 0, 0], orientation: [0, 0, 0, 0]}}", "quaternion"),
        ("boards: {0: {position: [0, 0, 0], orientation: [0, 0, 0, 1], covariance: [[1]]}}", "6 rows"),
        ("boards: {50: {position: [0, 0, 0], orientation: [0, 0, 0, 1]}}", "no board 50"),
    ],
)
def test_a_bad_map_is_refused(tmp_path, text, message):
    (tmp_path / "map.yaml").write_text(text)
    with pytest.raises(InputError, match=f"map.yaml.*{message}"):
        floor_site(count=2, seconds=0.2).solve(tmp_path, saved_map=tmp_path / "map.yaml")


def flatness(result, boards):
    corners = np.vstack(
        [poses.transform(b.world_from_board, boards[0].layout.outline) for b in result.board_map.boards]
    )
    return np.linalg.svd(corners - corners.mean(0))[1][2] / np.sqrt(len(corners))


def test_a_shared_plane_flattens_a_weak_map(tmp_path):
    site = floor_site(TAGS, 8, seconds=0.4, unevenness=0)
    seen = site.detect(1.0)
    free, flat = site.solve(tmp_path, seen), site.solve(tmp_path, seen, coplanar=[range(60)])
    assert flatness(flat, TAGS) < flatness(free, TAGS) / 3


def test_a_board_off_the_shared_plane_is_named_and_bends_nothing(tmp_path):
    site = floor_site(count=6, unevenness=0).with_moved(4, -1.0, [0, 0, 0, 0, 0, -0.08])
    result = site.solve(tmp_path, coplanar=[range(6)])
    assert any("Board 4: not in the shared plane" in warning for warning in result.summary["warnings"])
    assert rms(site.errors(result)[0]) < 0.0005


def test_refined_intrinsics_recover_the_lens(tmp_path):
    site = floor_site(count=14, seconds=6)
    rough = replace(site, rig=Rig.single(Lens("pinhole", (745, 745, 630, 365), (1280, 720))))
    result = rough.solve(tmp_path, site.detect(), refine_intrinsics=True, output=tmp_path / "gt")
    true, found = site.rig.cameras[0].lens, load_rig(tmp_path / "gt/rig.yaml").cameras[0].lens
    np.testing.assert_allclose(found.parameters[:4], true.parameters[:4], atol=0.5)
    assert found.parameters[4] == pytest.approx(true.parameters[4], abs=0.003)
    assert rms(site.errors(result)[0]) < 0.0005
    assert result.summary["warnings"] == []


def test_a_lens_that_the_recording_cannot_refine_is_reported(tmp_path):
    site = floor_site(count=4, seconds=0.2)
    assert any(
        "refined lens of cam0" in w
        for w in site.solve(tmp_path, refine_intrinsics=True, max_sigma=1).summary["warnings"]
    )


def write_distances(path, site, pairs, errors):
    origins = [p.world_from_board[:3, 3] for p in site.scene.placements]
    lengths = [np.linalg.norm(origins[a] - origins[b]) for a, b in pairs] + np.asarray(errors)
    rows = [
        f"marker:{20 * a}:0,marker:{20 * b}:0,{length},0.0005"
        for (a, b), length in zip(pairs, lengths, strict=True)
    ]
    path.write_text("\n".join(["from,to,distance,sigma", *rows]))
    return path


def test_distances_give_the_print_scale_and_a_blunder_is_named(tmp_path):
    site = floor_site(count=8, print_scale=0.97)
    distances = write_distances(
        tmp_path / "tape.csv", site, [(0, 1), (2, 5), (3, 7), (4, 6), (1, 6)], [0, 0, 0, 0, 0.1]
    )
    assert rms(site.errors(site.solve(tmp_path))[0]) > 0.01
    result = site.solve(tmp_path, distances=distances)
    assert result.board_map.print_scale == pytest.approx(0.97, abs=0.0005)
    assert rms(site.errors(result)[0]) < 0.0005
    blunders = [warning for warning in result.summary["warnings"] if "Measure it again" in warning]
    assert len(blunders) == 1
    assert "marker:20:0 to marker:120:0" in blunders[0]


def test_distances_in_the_wrong_unit_are_refused(tmp_path):
    site = floor_site(count=3)
    with pytest.raises(UnsolvableError, match="in metres"):
        site.solve(tmp_path, distances=write_distances(tmp_path / "tape.csv", site, [(0, 1)], [30.0]))


def test_a_distance_to_an_unseen_board_is_reported(tmp_path):
    (tmp_path / "tape.csv").write_text("from,to,distance\nmarker:0:0,marker:900:0,1.0\n")
    result = floor_site(count=3).solve(tmp_path, distances=tmp_path / "tape.csv")
    assert result.board_map.print_scale == 1
    assert any("line 2 is not used" in warning for warning in result.summary["warnings"])
