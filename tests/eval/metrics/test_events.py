"""The failure finder, on made-up paths and on real runs with seeded faults."""

import cv2
import numpy as np
import pytest

from p365_core import Trajectory, load_trajectory
from p365_core.formats.trajectories.track import ResultTrack, Track
from p365_core.geometry import poses
from p365_eval import evaluate
from p365_eval.report.text import describe
from support.files.recording_files import BagFile, mono, write_video
from support.scenes.walks import START, changed, noisy, pose, walk, walk_at, with_poses

PATH = walk(30, 20)
ESTIMATE = noisy(changed(PATH, poses.invert(PATH.world_from_body[0])), 0.002, 0.001)


def events(reference, estimate, **more):
    """(kind, seconds from the start, size) of each event."""
    found = evaluate(reference, estimate, **more).summary["events"]
    return [(each["kind"], round(each["stamp"] - START / 1e9, 2), each["size"]) for each in found]


def about(size, share=0.05):
    return pytest.approx(size, rel=share)


def moved_from(path, row, new_from_old):
    return with_poses(path, slice(row, None), new_from_old @ path.world_from_body[row:])


def reset_at(path, row, start=None):
    return moved_from(
        path, row, (pose() if start is None else start) @ poses.invert(path.world_from_body[row])
    )


def rescaled(path, factors):
    steps = np.diff(path.positions, axis=0, prepend=path.positions[:1]) * factors[:, None]
    return Trajectory(path.stamps, poses.compose(path.world_from_body[:, :3, :3], steps.cumsum(0)))


@pytest.mark.parametrize("protocol", ["default", "evo", "penncosyvio"])
def test_each_kind_is_listed_with_its_time_and_size(protocol):
    estimate = reset_at(moved_from(ESTIMATE, 100, pose(move=(0, 0.3, 0))), 400)[np.r_[:200, 240:560]]
    away = np.linalg.norm(ESTIMATE.positions[400] + (0, 0.3, 0))
    assert events(PATH, changed(estimate, scale=0.01), protocol=protocol) == [
        ("jump", 5, about(0.3)),
        ("lost", 10, about(2)),
        ("reset", 20, about(away)),
        ("lost", 28, about(1.95)),
    ]


@pytest.mark.parametrize(
    "mistake", [{"body": pose((1, 2, 0), (0.2, 0, 0))}, {"delay": 0.1}, {"scale": 1000}], ids=str
)
def test_a_mistake_neither_makes_an_event_nor_hides_one(mistake):
    assert events(PATH, changed(ESTIMATE, **mistake)) == []
    jumped = changed(moved_from(ESTIMATE, 300, pose(move=(0.5, 0, 0))), **mistake)
    assert events(PATH, jumped) == [("jump", 15 + mistake.get("delay", 0), about(0.5))]


def test_a_sudden_turn_and_a_stray_pose_are_one_jump_each():
    here = ESTIMATE.world_from_body[100]
    estimate = with_poses(
        moved_from(ESTIMATE, 100, here @ pose((0, 0.1, 0)) @ poses.invert(here)), 300, pose()
    )
    turn, stray = evaluate(PATH, estimate).summary["events"]
    assert (turn["kind"], turn["rotation_deg"], stray["kind"]) == ("jump", about(5.73), "jump")


@pytest.mark.parametrize("start", [pose(), pose((0.6, 0, 0)), pose((0, 0.6, 0), (0.05, 0, 0))])
@pytest.mark.parametrize("blind", [0, 60], ids=["seen", "in a gap of the reference"])
def test_a_reset_is_found_and_joined(start, blind):
    reference, estimate = PATH[np.r_[: 400 - blind, 400 + blind : 600]], reset_at(ESTIMATE, 400, start)
    assert [each[:2] for each in events(reference, estimate)] == [("reset", 20)]
    assert "--join-resets" in evaluate(reference, estimate).summary["diagnoses"][0]["message"]
    joined = evaluate(reference, estimate, join_resets=True).summary
    assert joined["ate_rmse"] < 0.01 and not joined["diagnoses"] and ", joined" in describe(joined)


def test_a_restart_after_a_silence_is_a_loss_and_a_reset():
    found = events(PATH, reset_at(ESTIMATE, 400)[np.r_[:340, 400:600]])
    assert [each[:2] for each in found] == [("lost", 17), ("reset", 20)]


def test_a_new_world_frame_is_a_reset_wherever_it_lies():
    moved = moved_from(ESTIMATE, 300, pose((0, 0, 1), (5, 0, 0)))
    track = Track(moved, moved.stamps[:0], "bag", new_worlds=(int(moved.stamps[300]),))
    assert [each[:2] for each in events(PATH, track)] == [("reset", 15)]
    assert evaluate(PATH, track, join_resets=True).summary["ate_rmse"] < 0.02  # the noise of three poses


def test_a_sparse_reference_shows_a_reset_within_one_of_its_steps():
    reference = walk_at(np.arange(60) / 2 + 0.475)
    assert [each[:2] for each in events(reference, reset_at(ESTIMATE, 400))] == [("reset", 20)]


def test_a_loop_closure_at_the_start_is_no_reset():
    there_and_back = Trajectory(PATH.stamps, walk_at(5 - 5 * np.cos(PATH.seconds / 4)).world_from_body)
    true = changed(there_and_back, poses.invert(there_and_back.world_from_body[0]))
    drift = poses.compose(
        np.eye(3), np.where(np.arange(600) < 480, np.arange(600) / 1000, 0)[:, None] * (0, 0, 1)
    )
    found = events(there_and_back, noisy(changed(true, drift), 0.001, 0.001))
    assert [each[:2] for each in found if each[0] != "scale_drift"] == [("jump", 24)]


def test_the_reference_s_own_leaps_are_no_events():
    assert events(moved_from(PATH, 300, pose(move=(0.5, 0, 0))), ESTIMATE) == []
    assert events(moved_from(PATH, 300, pose(move=(0.5, 0, 0)))[np.r_[:280, 300:600]], ESTIMATE) == []


def test_positions_alone_show_a_jump(tmp_path):
    rows = np.column_stack([PATH.stamps / 1e9, PATH.positions])
    np.savetxt(tmp_path / "xyz.txt", rows, "%.6f", header="stamp x y z")
    jumped = moved_from(ESTIMATE, 300, pose(move=(0.2, 0, 0)))
    assert events(tmp_path / "xyz.txt", jumped) == [("jump", 15, about(0.2))]


def test_scale_drift_has_its_onset_and_its_size():
    [(kind, onset, size)] = events(PATH, rescaled(ESTIMATE, np.where(PATH.seconds < 15, 1, 0.7)))
    assert (kind, onset, size) == ("scale_drift", pytest.approx(15, abs=0.5), about(-30))
    [(kind, onset, size)] = events(PATH, rescaled(ESTIMATE, np.interp(PATH.seconds, [10, 20], [1, 1.4])))
    assert (kind, onset, size) == ("scale_drift", pytest.approx(10.5, abs=1), about(40))


@pytest.mark.parametrize("seed", range(4))
def test_noise_rest_keyframes_and_a_late_start_are_no_events(seed):
    keyframes = np.cumsum(np.random.default_rng(seed).integers(1, 20, 100))
    resting = Trajectory(PATH.stamps, walk_at(PATH.seconds.clip(20)).world_from_body)
    assert events(PATH, noisy(PATH, 0.05, 0.02, seed)[100:]) == []
    assert events(PATH, ESTIMATE[keyframes[keyframes < 600]]) == []
    assert events(resting, noisy(resting, seed=seed)) == events(PATH, PATH) == []


def filmed(folder, kind):
    """A result whose recording is sharp and bright, but smeared and dark from 10 s to 11 s."""
    sharp = np.kron(np.indices((2, 3)).sum(0) % 2 * 160 + 40, np.ones((40, 40))).astype(np.uint8)
    images = [cv2.blur(sharp // 3, (12, 1)) if 200 <= row < 220 else sharp for row in range(300)]
    path = Trajectory(PATH.stamps[:300] - START + 10**9 * (kind == "bag"), PATH.world_from_body[:300])
    if kind == "video":
        recording = folder / "walk.mp4"
        write_video(recording, images, times=(np.arange(300) * 50).tolist(), crf="5")
    else:
        bag = BagFile(folder / "walk")
        for stamp, image in zip(path.stamps.tolist(), images, strict=True):
            bag.image("/image", stamp, image)
        recording = bag.write()
    summary = {"settings": {}, "inputs": {"recording": {"path": str(recording)}}}
    return ResultTrack(path, path.stamps[:0], "gt", source="gt", summary=summary, rig=mono())


@pytest.mark.parametrize("kind", ["video", "bag"])
def test_an_event_has_the_conditions_of_its_moment(tmp_path, kind):
    result = filmed(tmp_path, kind)
    estimate = moved_from(noisy(result.trajectory, 0.001), 60, pose(move=(1, 0, 0)))[np.r_[:205, 240:300]]
    summary = evaluate(result, estimate, output=tmp_path / "score").summary
    (jump, lost), usual = summary["events"], summary["usual_conditions"]
    step = poses.log(poses.invert(PATH.world_from_body[204]) @ PATH.world_from_body[206]) * 10
    assert lost["speed"] == about(np.linalg.norm(step[3:]))
    assert lost["turn_rate_deg"] == about(np.degrees(np.linalg.norm(step[:3])))
    assert [each["blur_px"] for each in (jump, lost, usual)] == about([2, 12, 2], 0.25)
    assert [each["brightness"] for each in (jump, lost, usual)] == about([0.47, 0.155, 0.47])
    page = (tmp_path / "score/report.html").read_text()
    assert page.count('<img src="data:image/jpeg') == 2 and page.count('<span class="flagged">') == 2


@pytest.mark.parametrize(
    ("names", "jumps"),
    [
        (("freiburg1_xyz-groundtruth.txt", "freiburg1_xyz-rgbdslam.txt"), 0),
        (("freiburg1_xyz-groundtruth.txt", "freiburg1_xyz-ORB_kf_mono.txt"), 0),
        (("V102_groundtruth.csv", "V102.txt"), 9),  # each shows as a spike in the estimate's own speed
    ],
)
def test_real_runs_have_their_own_events_and_those_that_are_seeded(data, names, jumps):
    reference, estimate = (load_trajectory(data / "trajectories" / name) for name in names)
    untouched = evaluate(reference, estimate).summary["events"]
    assert [each["kind"] for each in untouched] == ["jump"] * jumps
    row = len(estimate) // 3
    for kind, faulty in (
        ("jump", moved_from(estimate, row, pose(move=(0, 0.2, 0)))),
        ("reset", reset_at(estimate, row)),
    ):
        found = evaluate(reference, faulty).summary["events"]
        assert len(found) == jumps + 1
        assert (found[bool(jumps)]["kind"], found[bool(jumps)]["stamp"]) == (
            kind,
            int(estimate.stamps[row]) / 10**9,
        )
