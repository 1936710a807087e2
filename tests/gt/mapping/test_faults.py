"""What goes wrong on a real site, on simulated detections. No fault may give a wrong pose in silence."""

from dataclasses import replace

import numpy as np
import pytest

from p365_capture.simulation.scene import Placement, Scene
from p365_core import Lens, Rig, UnsolvableError
from p365_core.geometry import poses
from p365_core.targets.board import BoardRun, BoardSet, Layout
from support.scenes.sites import GRIDS, TAGS, Site, corridor_site, floor_site, rms, rows_of
from support.scenes.walks import still

SITES = pytest.mark.parametrize(("boards", "count"), [(GRIDS, 6), (TAGS, 10)], ids=["grids", "single tags"])
SMALL_TAGS = BoardSet([BoardRun(Layout("marker", "DICT_APRILTAG_36h11", 0.04), count=20)])


def assert_honest(site, result):
    """Every pose is as near the truth as its covariance says."""
    sigmas = np.sqrt(np.einsum("nii->n", result.trajectory.covariances[:, :3, :3]))
    assert (site.errors(result)[0] < 4.5 * sigmas).all()
    assert result.summary["variance_factor"] < 2


def says(result, *words):
    return any(all(word in warning for word in words) for warning in result.summary["warnings"])


def boards_of(site, detections):
    return site.boards.locate(detections.markers)[0]


def only_in(site, detections, spans):
    """Keeps the boards that `spans` names between its seconds, and the others always."""
    numbers, seconds, keep = (
        boards_of(site, detections),
        detections.stamps / 1e9,
        np.ones(len(detections.stamps), bool),
    )
    for number, (start, stop) in spans.items():
        keep &= (numbers != number) | ((start <= seconds) & (seconds < stop))
    return rows_of(detections, keep)


@SITES
def test_a_clean_site_gives_no_warning(tmp_path, boards, count):
    site = floor_site(boards, count)
    result = site.solve(tmp_path)
    assert len(result.trajectory) == len(site.times)
    assert result.summary["warnings"] == []
    assert result.summary["rejected_sightings"] == 0
    assert_honest(site, result)


def test_one_board_is_enough(tmp_path):
    site = floor_site(count=1)
    result = site.solve(tmp_path)
    assert len(result.trajectory) == len(site.times)
    assert result.summary["halves"] is None
    assert says(result, "No independent check")
    assert_honest(site, result)


def test_one_frame_is_enough(tmp_path):
    site = floor_site(TAGS, 5, seconds=1, fps=1)
    result = site.solve(tmp_path)
    assert (len(result.trajectory), result.summary["boards"]) == (1, 5)


@SITES
def test_wrong_ids(tmp_path, boards, count):
    site, random = floor_site(boards, count, seed=1), np.random.default_rng(1)
    seen = site.detect()
    wrong = random.random(len(seen.markers)) < 0.08
    markers = np.where(wrong, random.integers(0, boards[count + 3].first_id, len(wrong)), seen.markers)
    result = site.solve(tmp_path, replace(seen, markers=markers))
    assert len(result.trajectory) == len(site.times)
    assert [board.number for board in result.board_map.boards] == list(range(count))
    assert result.summary["moved_boards"] == result.summary["duplicated_boards"] == []
    assert_honest(site, result)


@SITES
def test_a_misread_marker_alone_in_its_frame_gives_no_pose(tmp_path, boards, count):
    site = floor_site(boards, count, fps=30, seconds=2)
    seen = site.detect()
    frame = seen.stamps == np.unique(seen.stamps)[30]
    first = np.flatnonzero(frame)[0]
    seen.markers[first] = boards[(boards_of(site, seen)[first] + 1) % count].first_id
    frame[first] = False
    result = site.solve(tmp_path, rows_of(seen, ~frame), max_gap=0)
    assert result.summary["left_out"]["unverified"] == 1
    assert_honest(site, result)


def test_covered_corners_are_dropped(tmp_path):
    site, random = floor_site(count=4), np.random.default_rng(0)
    seen = site.detect()
    spoilt = np.flatnonzero(random.random(len(seen.markers)) < 0.03)
    seen.corners[spoilt, 2] += 6
    result = site.solve(tmp_path, seen)
    assert result.summary["misread_markers"] >= 0.9 * len(spoilt)
    assert_honest(site, result)


@SITES
@pytest.mark.parametrize(
    "twist", [[0, 0, 0.3, 0.08, 0.05, -0.002], [0, 0, 0, 0.004, 0.002, 0]], ids=["far", "nudged"]
)
def test_a_moved_board_is_named_with_its_time(tmp_path, boards, count, twist):
    site = floor_site(boards, count, seed=2).with_moved(1, 2.0, twist)
    result = site.solve(tmp_path)
    assert result.summary["moved_boards"] == [1]
    assert says(result, "Board 1 was moved", "1.93 s and 2.00 s")
    assert sorted(board.kind for board in result.board_map.boards if board.number == 1) == ["earlier", "main"]
    assert len(result.trajectory) == len(site.times)
    assert_honest(site, result)


@pytest.mark.parametrize("seed", range(3))
def test_a_move_among_three_boards_is_not_spread_over_the_poses(tmp_path, seed):
    site = floor_site(count=3, seed=seed).with_moved(1, 2.0, [0, 0, 0.3, 0.01, 0.02, -0.002])
    result = site.solve(tmp_path)
    assert result.summary["moved_boards"] == [1]
    assert_honest(site, result)


@pytest.mark.parametrize(
    "twist", [[0, 0, 0.3, 0.01, 0.02, -0.002], [0, 0, 0, 0.005, 0, 0]], ids=["far", "nudged"]
)
def test_of_two_boards_nothing_says_which_moved(tmp_path, twist):
    site = floor_site(count=2).with_moved(1, 2.6, twist)
    result = site.solve(tmp_path)
    assert result.summary["doubtful_boards"] == [0, 1]
    assert all(board.doubtful for board in result.board_map.boards)
    assert len(result.trajectory) == (site.times < 2.6).sum()
    assert_honest(site, result)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("twist", [[0, 0, 0.3, 0.1, 0, 0], [0, 0, 0.05, 0.03, 0, 0]])
def test_a_move_in_a_thin_chain_displaces_nothing_beyond_it(tmp_path, seed, twist):
    site = corridor_site(GRIDS, 0.7, seed, False).with_moved(6, 5.75, twist)
    result = site.solve(tmp_path)
    assert 6 in result.summary["moved_boards"] + result.summary["doubtful_boards"]
    assert len(result.trajectory) > 0.4 * len(site.times)
    assert_honest(site, result)


def test_a_moved_board_poses_nothing_until_another_vouches_for_it(tmp_path):
    site = floor_site(count=4, seconds=6).with_moved(1, 3.0, [0, 0, 0.1, 0.03, 0, 0])
    seen = site.detect()
    alone = (np.abs(seen.stamps / 1e9 - 3) < 0.5) & (boards_of(site, seen) != 1)
    result = site.solve(tmp_path, rows_of(seen, ~alone))
    assert result.summary["moved_boards"] == [1]
    assert (np.abs(result.trajectory.stamps / 1e9 - 3) >= 0.5).all()
    assert_honest(site, result)


def test_boards_reached_only_through_a_moved_board_follow_its_new_place(tmp_path):
    site = floor_site(count=6, seconds=8).with_moved(2, 3.0, [0, 0, 0.1, 0.03, 0, 0])
    spans = {0: (0, 4.5), 1: (0, 4.5), 3: (0, 4.5), 4: (6, 8), 5: (6, 8)}
    result = site.solve(tmp_path, only_in(site, site.detect(), spans))
    assert result.summary["moved_boards"] == [2]
    assert len(result.trajectory) == len(site.times)
    assert_honest(site, result)


@SITES
def test_a_board_printed_twice_is_named(tmp_path, boards, count):
    site = floor_site(boards, count, seed=3)
    *others, last = site.scene.placements
    site = site.with_placements([*others, replace(last, board=boards[2])])
    result = site.solve(tmp_path)
    assert result.summary["duplicated_boards"] == [2]
    assert says(result, "Board 2", "printed twice")
    assert len(result.trajectory) == len(site.times)
    assert_honest(site, result)


@pytest.mark.parametrize("boards", [GRIDS, TAGS], ids=["grids", "single tags"])
@pytest.mark.parametrize(("first", "second", "there_and_back"), [(2, 9, True), (4, 11, False), (7, 9, True)])
def test_a_distant_copy_does_not_fold_the_map(tmp_path, boards, first, second, there_and_back):
    site = corridor_site(boards, 0.65, first, there_and_back)
    site = site.with_placements(
        replace(p, board=boards[first]) if p.board.number == second else p for p in site.scene.placements
    )
    result = site.solve(tmp_path)
    assert result.summary["duplicated_boards"] + result.summary["moved_boards"] == [first]
    assert len(result.trajectory) > 0.9 * len(site.times)
    assert_honest(site, result)


def test_a_copy_seen_alone_and_out_of_the_blue_gives_no_pose(tmp_path):
    site = floor_site(count=5, seed=3, seconds=12, fps=0.5)
    seen = site.detect()
    seen = rows_of(seen, (seen.stamps < 9e9) | (boards_of(site, seen) == 4))
    seen.markers[boards_of(site, seen) == 4] -= 40
    result = site.solve(tmp_path, seen)
    assert result.summary["duplicated_boards"] == [2]
    assert result.summary["left_out"]["ambiguous"] == 1
    assert_honest(site, result)


def test_boards_that_never_connect_are_named(tmp_path):
    site = floor_site(count=5)
    seen = only_in(site, site.detect(), dict.fromkeys((0, 1, 2), (0, 3)) | dict.fromkeys((3, 4), (3, 4)))
    result = site.solve(tmp_path, seen)
    assert result.summary["unconnected_boards"] == [3, 4]
    assert says(result, "Boards 3 and 4", "together")
    assert result.summary["left_out"]["not_in_map"] == (site.times >= 3).sum()
    assert_honest(site, result)


def test_one_misread_id_does_not_join_two_maps(tmp_path):
    site = floor_site(TAGS, 6)
    seen = only_in(site, site.detect(), dict.fromkeys((0, 1, 2), (0, 3)) | dict.fromkeys((3, 4, 5), (3, 4)))
    seen.markers[0] = 4
    result = site.solve(tmp_path, seen)
    assert result.summary["unconnected_boards"] == [3, 4, 5]
    assert_honest(site, result)


def test_small_tags_survive_their_flips(tmp_path):
    site = floor_site(SMALL_TAGS, 8, seed=1, seconds=6, density=0.03)
    result = site.solve(tmp_path, site.detect(0.6))
    assert len(result.trajectory) == len(site.times)
    assert_honest(site, result)
    tilts = [board.world_from_board[2, 2] for board in result.board_map.boards]
    assert np.degrees(np.arccos(np.abs(tilts).clip(0, 1))).max() < 10


def test_a_tag_that_may_be_flipped_gives_no_pose(tmp_path):
    telephoto = Rig.single(Lens("pinhole", (4000, 4000, 640, 360), (1280, 720)))
    camera_from_tag = poses.compose(poses.rotation_from_vector([0.6, 0, 0]), [0, 0, 4.0])
    scene = Scene([Placement(SMALL_TAGS[0], np.eye(4))])
    site = Site(SMALL_TAGS, scene, still(poses.invert(camera_from_tag)), np.arange(10.0), telephoto)
    with pytest.raises(UnsolvableError, match="two different poses"):
        site.solve(tmp_path, max_sigma=10)


def test_neighbouring_frames_settle_a_flip(tmp_path):
    site = floor_site(
        SMALL_TAGS,
        6,
        seconds=3,
        fps=30,
        density=0.05,
        rig=Rig.single(Lens("pinhole", (1500, 1500, 1280, 720), (2560, 1440))),
    )
    seen = site.detect(0.5)
    result = site.solve(
        tmp_path, rows_of(seen, (np.abs(seen.stamps / 1e9 - 1.5) > 0.2) | (seen.markers == 0)), max_sigma=0.3
    )
    assert len(result.trajectory) == len(site.times)
    assert site.errors(result)[1].max() < 10


def test_uncertain_poses_are_left_out_and_counted(tmp_path):
    site = floor_site(TAGS, 6)
    seen = only_in(site, site.detect(), dict.fromkeys(range(1, 6), (0, 3)))
    result = site.solve(tmp_path, seen, max_sigma=0.004)
    assert result.summary["left_out"]["uncertain"] == (site.times >= 3).sum()
    assert says(result, "too uncertain")


def test_the_halves_measure_the_error_without_the_truth(tmp_path):
    site = floor_site(count=10)
    result = site.solve(tmp_path)
    halves = result.summary["halves"]
    assert halves["position_rms"] == pytest.approx(halves["position_expected"], rel=0.35)
    assert 1 < halves["position_rms"] / rms(site.errors(result)[0]) < 5


@pytest.mark.parametrize(
    "parameters", [(745, 745, 641.2, 358.7, 0.02), (740, 740, 641.2, 358.7, -0.05, 0.01)]
)
def test_a_wrong_lens_is_not_silent_and_blames_no_board(tmp_path, parameters):
    site = floor_site(count=10)
    wrong = Rig.single(Lens("pinhole", parameters, (1280, 720)))
    result = replace(site, rig=wrong).solve(tmp_path, site.detect(), hold=["lens"])
    assert says(result, "fit another")
    assert result.summary["moved_boards"] == result.summary["duplicated_boards"] == []
