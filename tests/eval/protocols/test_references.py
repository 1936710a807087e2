"""References as they really are: sparse, with dropouts, without orientations, or numbered by frame."""

import numpy as np
import pytest

from p365_core import Trajectory
from p365_core.geometry import poses
from p365_eval import evaluate
from support.scenes.walks import along, changed, noisy, part, pose, walk, with_poses

PATH = changed(walk(), world=pose(move=(3, 1, 1)))
ESTIMATE = noisy(changed(PATH, world=pose((0.1, 0.2, 1), (1, 2, 3))))
NOISE = 0.005 * np.sqrt(3)


def scored(reference, estimate=ESTIMATE, **more):
    return evaluate(reference, estimate, **more).summary


def unturned(path, rotation=(0, 0, 0)):
    return Trajectory(path.stamps, poses.compose(poses.rotation_from_vector(rotation), path.positions))


def test_the_chords_of_a_sparse_reference_are_not_charged_to_the_estimate():
    summary = scored(part(PATH, np.s_[::20]))
    assert summary["pairs"] == 30 and summary["pairing"].startswith("estimate interpolated")
    assert summary["ate_rmse"] == pytest.approx(NOISE, rel=0.2) and not summary["warnings"]
    assert scored(part(walk(5, 200), np.s_[::2]), walk(5, 200))["pairs"] == 999


@pytest.mark.parametrize("rotation", [(0, 0, 0), (np.pi, 0, 0)])
def test_an_orientation_that_never_changes_is_a_placeholder(rotation):
    for summary in (scored(unturned(PATH, rotation)), scored(PATH, unturned(ESTIMATE, rotation))):
        assert summary["warning_codes"] == ["positions_only"] and not summary["diagnoses"]
        assert summary["rotation_mean_deg"] is None
        assert summary["rpe_rmse"] == pytest.approx(np.sqrt(2) * NOISE, rel=0.1)


def test_a_body_that_really_never_turns_keeps_its_rotation_error():
    rail = along(PATH.positions)
    assert scored(rail, noisy(rail))["rotation_mean_deg"] == pytest.approx(0.18, rel=0.1)


@pytest.mark.parametrize(
    ("rows", "default"),
    [
        (np.r_[200:210], pose()),
        (np.r_[:5, 100, 102, 300:320, 595:600], pose()),
        (np.r_[200:210], pose(move=(99, 99, 99))),
    ],
)
def test_a_trackers_default_pose_is_not_scored_against(rows, default):
    summary = scored(with_poses(PATH, rows, default))
    assert summary["pairs"] == len(PATH) - len(rows) and summary["warning_codes"] == ["reference_dropout"]
    assert summary["ate_rmse"] == pytest.approx(NOISE, rel=0.1)


def test_a_reference_may_start_at_the_origin():
    from_origin = changed(PATH, world=poses.invert(PATH.world_from_body[0]))
    summary = scored(with_poses(from_origin, 0, pose()))
    assert summary["pairs"] == len(PATH) and not summary["warnings"]


def test_left_handed_positions_are_named():
    [diagnosis] = scored(along(PATH.positions * [1, -1, 1], rate=30))["diagnoses"]
    assert diagnosis["kind"] == "mirrored" and diagnosis["message"].endswith("to 0.009 m.")


@pytest.mark.parametrize(("count", "codes"), [(600, []), (590, ["paired_by_row"])])
def test_rows_are_doubted_only_if_frame_numbers_outrun_them(tmp_path, count, codes):
    frames = np.r_[1:100, 130:600]
    np.savetxt(tmp_path / "a.txt", np.column_stack([frames, poses.to_values(PATH.world_from_body[frames])]))
    np.savetxt(tmp_path / "b.txt", ESTIMATE.world_from_body[:count, :3].reshape(-1, 12))
    assert scored(tmp_path / "a.txt", tmp_path / "b.txt")["warning_codes"] == codes
