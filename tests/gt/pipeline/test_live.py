"""The live map, the journal and the worker, without ROS."""

import os
import threading
from dataclasses import replace

import numpy as np
import pytest

from p365_capture.simulation.render import Renderer
from p365_core import InputError
from p365_core.geometry import poses
from p365_gt import ground_truth
from p365_gt.frontend.reading import sequence_from_detections
from p365_gt.pipeline.live.imu import ImuLog
from p365_gt.pipeline.live.mapper import LiveMapper
from p365_gt.pipeline.live.run import live_folder
from p365_gt.pipeline.live.session import LiveJob, Session, Worker
from p365_gt.pipeline.options import GroundTruthOptions
from support.scenes.sites import floor_site, pose_errors, rms, rows_of


def run_live(site, detections=None, saved=None, grow=True):
    take = sequence_from_detections(
        site.detect() if detections is None else detections, site.rig, site.boards
    )
    mapper, seen = LiveMapper(site.rig, site.boards, saved, grow, 0.05), take.sightings
    return mapper, [
        mapper.update(stamp, seen[seen.frames == frame]) for frame, stamp in enumerate(take.stamps.tolist())
    ]


def errors(site, steps):
    posed = [step.world_from_rig is not None for step in steps]
    found = np.array([step.world_from_rig for step in steps if step.world_from_rig is not None])
    return pose_errors(site.motion(site.times[posed]), found)[0]


def test_live_poses_are_near_the_truth_and_their_covariances():
    site = floor_site(count=8)
    mapper, steps = run_live(site)
    distances = errors(site, steps)
    assert len(distances) == len(site.times)
    assert rms(distances) < 0.0005
    assert 0.3 < rms(distances / [np.sqrt(np.trace(step.covariance[:3, :3])) for step in steps]) < 2
    assert [board.number for board in mapper.board_map().boards] == list(range(8))


def test_the_graph_stops_growing_once_the_site_has_been_seen():
    lap = floor_site(count=4, seconds=2, fps=2)
    laps = replace(lap, motion=lambda seconds: lap.motion(seconds % 2))
    short, long = (replace(laps, times=np.arange(frames) / 2) for frames in (8, 80))
    assert 1 < run_live(long, long.detect(0))[0].version == run_live(short, short.detect(0))[0].version


def test_a_moved_board_is_outvoted_and_then_placed_again():
    site = floor_site(count=5).with_moved(1, 1.5, [0, 0, 0.1, 0.02, 0, 0])
    mapper, steps = run_live(site)
    assert len(errors(site, steps)) == len(site.times)
    assert errors(site, steps).max() < 0.002
    assert [board.number for board in mapper.board_map().boards] == [0, 1, 1, 2, 3, 4]


@pytest.mark.parametrize("shift", [0.01, 0.3])
def test_two_boards_that_contradict_each_other_give_no_pose(shift):
    site = floor_site(count=2).with_moved(1, 2.0, [0, 0, 0, shift, 0, -0.001])
    _, steps = run_live(site)
    assert [step.world_from_rig is not None for step in steps] == (site.times < 2).tolist()


def test_localising_keeps_the_saved_map_and_its_world(tmp_path):
    site = floor_site(count=5)
    seen = site.detect()
    first = site.solve(tmp_path, rows_of(seen, seen.markers < 60))
    mapper, steps = run_live(site, site.detect(seed=1), first.board_map, grow=False)
    assert [board.number for board in mapper.board_map().boards] == [0, 1, 2]
    gaps = poses.invert(first.trajectory.world_from_body) @ np.array([step.world_from_rig for step in steps])
    assert rms(gaps[:, :3, 3]) < 0.001


def test_a_saved_map_can_grow(tmp_path):
    site = floor_site(count=5)
    seen = site.detect()
    mapper, steps = run_live(site, saved=site.solve(tmp_path, rows_of(seen, seen.markers < 60)).board_map)
    assert mapper.boards == 5
    assert rms(errors(site, steps)) < 0.001


@pytest.fixture
def session(tmp_path):
    site = floor_site(count=3, seconds=0.2, fps=30)
    output = tmp_path / "gt"
    options = GroundTruthOptions(live_folder(output), site.describe(tmp_path)[1], output=output)
    session = Session(LiveJob(options), site.rig)
    frames = [Renderer(site.scene, site.rig).render(site.motion, time) for time in site.times[:4]]
    return session, frames, [session.process(frame)[1] for frame in frames]


def test_a_journal_cut_short_gives_the_frames_before_the_cut(session):
    session, *_ = session
    whole = session.run.journal.path.read_bytes()
    session.run.journal.path.write_bytes(whole[:-10])
    result = ground_truth(session.run.folder, boards=session.run.folder / "boards.yaml")
    assert result.summary["posed"] == 3
    assert "journal_cut_short" in result.summary["warning_codes"]
    session.run.journal.path.write_bytes(b"\x89PNG" + whole)
    with pytest.raises(InputError, match="not a file of sightings"):
        ground_truth(session.run.folder, boards=session.run.folder / "boards.yaml")


def test_a_looping_bag_is_posed_live_and_solved_once(session):
    session, frames, steps = session
    again = [session.process(frame)[1] for frame in frames]
    np.testing.assert_allclose(again[1].world_from_rig, steps[1].world_from_rig, atol=5e-4)
    summary = session.solve(session.run).summary
    assert summary["frames"] == 4
    assert any("4 frames came out of order" in warning for warning in summary["warnings"])


def test_one_stamp_from_the_future_costs_only_its_frame(session):
    session, frames, _ = session
    for stamp in (10**15, 2 * 10**8, 3 * 10**8):
        session.process(replace(frames[-1], stamp=stamp))
    assert session.solve(session.run).trajectory.stamps.tolist() == [
        *(frame.stamp for frame in frames),
        2 * 10**8,
        3 * 10**8,
    ]


def test_a_journal_is_refused_with_other_boards(session, tmp_path):
    other = tmp_path / "other.yaml"
    other.write_text((session[0].run.folder / "boards.yaml").read_text().replace("0.045", "0.05"))
    with pytest.raises(InputError, match="recorded with other boards"):
        ground_truth(session[0].run.folder, boards=other)


def test_an_earlier_runs_records_are_set_aside(session):
    session, *_ = session
    recorded = session.run.journal.path.read_bytes()
    Session(session.job, session.rig)
    assert (session.run.folder.with_name("gt.live.1") / "sightings.bin").read_bytes() == recorded


def restarted(session, frames, seconds):
    """A second node whose frames are the last two, so many seconds later, and its poses."""
    later = [replace(frame, stamp=frame.stamp + round(seconds * 1e9)) for frame in frames[2:]]
    second = Session(session.job, session.rig, first_stamp=later[0].stamp)
    return second, [second.process(frame)[1].world_from_rig for frame in later]


@pytest.mark.parametrize(("killed", "count"), [(True, 5), (False, 2)])
def test_a_restart_keeps_the_world_and_continues_a_killed_run(session, killed, count):
    session, frames, steps = session
    session.sync(now=True)
    # No first frame would choose this world again.
    moved_from_live, live = poses.exp([0.1, 0.2, 0.3, 1, 2, 3]), session.mapper.board_map()
    boards = [replace(each, world_from_board=moved_from_live @ each.world_from_board) for each in live.boards]
    session.run.save_map(replace(live, boards=tuple(boards)))
    if killed:  # in the middle of a frame and of an IMU sample
        os.truncate(session.run.journal.path, session.run.journal.path.stat().st_size - 10)
        session.run.imu_file.write_text("stamp\n12")
    else:
        session.close()
    second, found = restarted(session, frames, 1)
    np.testing.assert_allclose(found[1], moved_from_live @ steps[3].world_from_rig, atol=1e-3)
    assert not killed or second.run.imu_file.read_text() == "stamp\n"
    summary = second.solve(second.run).summary
    assert summary["posed"] == count
    assert "live_run_resumed" in summary["warning_codes"]
    assert ("frames_missing" in summary["warning_codes"]) == killed


@pytest.mark.parametrize("seconds", [-1, 3600])
def test_another_take_starts_afresh(session, seconds):
    second, _ = restarted(*session[:2], seconds)
    assert (second.run.frames, second.run.notices) == (2, [])


def test_frames_and_samples_after_a_clock_jump_are_a_run_of_their_own(session):
    session, frames, _ = session
    log = ImuLog()
    session = Session(session.job, session.rig, log)
    old, new = ([start + k * 33_000_000 for k in range(6)] for start in (10**11, 10**9))
    for stamp in old + new:
        log.add(stamp, [0, 0, 0, 0, 0, 9.8])
        session.process(replace(frames[0], stamp=stamp))
    assert [run.output.name for run in session.runs] == ["gt", "gt.run2"]
    for run, stamps in zip(session.runs, (old, new), strict=True):
        assert np.loadtxt(run.imu_file, delimiter=",", skiprows=1)[:, 0].tolist() == stamps
        result = session.solve(run)
        assert result.trajectory.stamps.tolist() == stamps
        assert "live_clock_jumped" in result.summary["warning_codes"]
        assert "frames_out_of_order" not in result.summary["warning_codes"]


def test_a_long_loop_and_a_few_late_frames_begin_no_run(session):
    session, frames, _ = session
    loop = [replace(frames[0], stamp=10**9 + k * 33_000_000) for k in range(6)]
    late = [replace(frame, stamp=frame.stamp + 1) for frame in loop[:3]]
    for frame in loop + loop + late + [replace(frames[0], stamp=2 * 10**9)]:
        session.process(frame)
    assert [(run.frames, run.lost["out_of_order"]) for run in session.runs] == [(11, 9)]


def test_the_worker_drops_the_newest_frames_and_no_other_job():
    done, busy, release = [], threading.Event(), threading.Event()
    worker = Worker(3, False, lambda: None, done.append)
    worker.add(lambda: (busy.set(), release.wait()))
    busy.wait()
    worker.add(lambda: done.append("finish"))
    for frame in range(5):
        worker.add_frame(lambda frame=frame: done.append(frame))
    worker.add(lambda: done.append("again"))
    release.set()
    worker.close()
    assert (done, worker.dropped) == (["finish", 0, 1, "again"], 3)


def test_a_lossless_worker_drops_nothing_and_passes_an_error_on():
    done, errors_seen = [], []
    worker = Worker(2, True, lambda: None, errors_seen.append)
    for frame in range(20):
        worker.add_frame(lambda frame=frame: done.append(1 // (19 - frame)))
    worker.close()
    assert (len(done), worker.dropped) == (19, 0)
    assert isinstance(errors_seen[0], ZeroDivisionError)
