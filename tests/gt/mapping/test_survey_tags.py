"""Surveyed tags in `p365 gt`."""

from dataclasses import replace

import numpy as np
import pytest

from p365_capture.simulation.scene import Placement, Scene
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError, P365Error, UnsolvableError
from p365_gt.mapping.model.constraints import load_constraints
from support.report_pages import Page
from support.scenes.sites import GRIDS, TAGS, Site, check, corridor_site, floor_site, rms, rows_of
from support.scenes.surveyed_sites import detect_each, measured, penn_site, world_errors, write_survey

SIGMA = 0.003


@pytest.fixture(scope="module")
def room():
    """Twelve tags on two levels, under a camera that looks down."""
    random, down = np.random.default_rng(0), np.diag([1.0, -1, -1])
    turns = poses.rotation_from_vector(random.normal(0, [0.3, 0.3, 2], (12, 3))) @ down
    places = [[0.5 * (i % 4) - 0.75, 0.4 * (i // 4) - 0.4, 0.3 * (i % 2)] for i in range(12)]

    def motion(seconds):
        position = np.column_stack([0.4 * np.sin(seconds), 0.2 * np.cos(seconds), 1.7 + 0 * seconds])
        return poses.compose(down, position)

    placements = [Placement(TAGS[i], poses.compose(turns[i], places[i])) for i in range(12)]
    return Site(TAGS, Scene(placements), motion, np.arange(12) / 2)


def solve(site, folder, rows, sigma=SIGMA, **options):
    return site.solve(folder, survey=write_survey(folder, rows, sigma), **options)


def changed(rows, change):
    return [[marker, corner, change(position)] for marker, corner, position in rows]


def said(result, words):
    return any(words in warning for warning in result.summary["warnings"])


def test_the_survey_gives_the_world_and_a_wrong_tag_is_named(room, tmp_path):
    rows = measured(room, SIGMA)
    rows[4][2] += [0, 0.04, 0]
    rows[7][2] += [3, 0, 0]
    result = solve(room, tmp_path, [*rows, [50, None, np.ones(3)]], output=tmp_path / "out")
    survey = result.summary["survey"]
    assert (survey["disagreeing_markers"], survey["unmapped_markers"], survey["used"]) == ([4, 7], [50], 10)
    assert said(result, "about marker 4, by") and result.summary["origin_board"] is None
    assert world_errors(room, result)[0].max() < 0.015 and result.summary["posed"] == 12
    assert "disagrees, and is not used" in Page(tmp_path / "out" / "report.html").text


def test_covariances_hold_the_surveys_own_errors(room, tmp_path):
    runs = [solve(room, tmp_path, measured(room, SIGMA, seed, boards=[0, 3, 8, 11])) for seed in range(10)]
    assert 1.5 < np.mean([world_errors(room, result)[1].mean() for result in runs]) < 5


def test_a_map_grid_loses_no_digits(room, tmp_path):
    rows, origin = measured(room, SIGMA), np.array([484_000.0, 4_422_000.0, 12.0])
    near, far = (solve(room, tmp_path, each) for each in (rows, changed(rows, lambda p: p + origin)))
    assert far.trajectory.positions - origin == pytest.approx(near.trajectory.positions, abs=1e-5)


def test_understated_sigmas_are_raised(room, tmp_path):
    result = solve(room, tmp_path, measured(room, 0.008), sigma=0.001)
    assert result.summary["survey"]["sigma_factor"] == pytest.approx(8, rel=0.35)
    assert not result.summary["survey"]["disagreeing_markers"] and said(result, "times their sigma")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda p: p[[1, 0, 2]], "mirror image"),
        (lambda p: p * 1000, "as if in millimetres"),
        (lambda p: p / 0.0254, "as if in inches"),
        (lambda p: p[0] * np.ones(3), "near one line"),
    ],
)
def test_a_survey_of_the_wrong_kind_is_refused(room, tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        solve(room, tmp_path, changed(measured(room, SIGMA), change))


def test_shuffled_ids_are_refused(room, tmp_path):
    rows = measured(room, SIGMA)
    ids = np.random.default_rng(0).permutation(12)
    with pytest.raises(P365Error, match="ids"):
        solve(room, tmp_path, [[marker, *row[1:]] for marker, row in zip(ids, rows, strict=True)])


def test_a_flat_mirrored_survey_is_doubted(tmp_path):
    site = floor_site(count=6, seconds=3, fps=4)
    rows = measured(site, 0.001)
    assert not said(solve(site, tmp_path, rows, 0.001), "mirror")
    assert said(solve(site, tmp_path, changed(rows, lambda p: p * [1, -1, 1]), 0.001), "-1.00). If they")


def test_the_survey_measures_the_print_scale(room, tmp_path):
    site = replace(room, scene=replace(room.scene, print_scale=0.96))
    result = solve(site, tmp_path, measured(site, 0.001), 0.001)
    assert result.summary["print_scale"] == pytest.approx(0.96, abs=0.003)
    assert world_errors(site, result)[0].max() < 0.008


def test_boards_that_share_no_view_join_one_map(tmp_path):
    site = corridor_site(GRIDS, 0.5, 0, there_and_back=False)
    site = replace(site, times=site.times[::3])
    seen = site.detect()
    late, numbers = seen.stamps > 6e9, GRIDS.locate(seen.markers)[0]
    apart = rows_of(seen, np.where(late, numbers >= 7, numbers < 7))
    both = solve(site, tmp_path, measured(site, 0.001, boards=[0, 3, 6, 7, 10, 13]), 0.001, detections=apart)
    assert both.summary["boards"] == 14 and both.summary["posed"] == len(site.times)
    assert world_errors(site, both)[0].max() < 0.012
    one = solve(site, tmp_path, measured(site, 0.001, boards=[0, 3, 6, 7]), 0.001, detections=apart)
    assert one.summary["unconnected_boards"] == list(range(7, 14))
    with pytest.raises(UnsolvableError, match="fixes no part"):
        solve(site, tmp_path, measured(site, 0.001, boards=[0, 3, 7, 10]), 0.001, detections=apart)


def test_one_tags_corners_are_enough(room, tmp_path):
    result = solve(room, tmp_path, measured(room, 0.0003, corners=range(4), boards=[5]), 0.0003)
    errors, chi_squares = world_errors(room, result)
    assert len(errors) == 12 and errors.max() < 0.03 and chi_squares.max() < 16


def test_a_marker_that_is_not_in_the_boards_file(room, tmp_path):
    path = write_survey(tmp_path, [*measured(room, 0), [99, None, np.ones(3)]], SIGMA)
    with pytest.raises(InputError, match="line 14: marker 99"):
        load_constraints(TAGS, None, None, (), False, path)


def test_the_end_of_penncosyvios_walk(data, tmp_path):
    """Where its tags are sparsest. The whole walk is the benchmark survey_tags."""
    site = penn_site(data / "penncosyvio")
    site = replace(site, times=site.times[-330:])
    result = solve(site, tmp_path, measured(site, 0.025), 0.025, detections=detect_each(site, 2.0))
    errors, chi_squares = world_errors(site, result)
    assert len(errors) == len(site.times) and (chi_squares < 14.2).mean() > 0.95
    check("RMS error (m)", rms(errors), 0.1)
