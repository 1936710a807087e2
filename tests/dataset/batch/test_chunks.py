"""A recording that is tracked in chunks gives the result of one that is not."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from p365_capture.simulation import cameras
from p365_capture.simulation.scene import default_boards
from p365_core.formats.trajectories import read_trajectory
from p365_core.runtime.warnings import Notice
from p365_dataset.batch import steps
from p365_dataset.batch.chunks import Chunk, join_chunks, read_chunk, split_into_spans, write_chunk
from p365_gt import ground_truth
from p365_gt.frontend import tracker
from p365_gt.observations.appearance import GapCause
from support.scenes.sites import check, rms
from support.spoiled_takes import tracked as tracked_images


def options_of(folder, output, recording="walk.mp4"):
    named = {"recording": recording, "boards": "boards.yaml", "camera": "rig.yaml", "output": output}
    return {name: str(folder / path) for name, path in named.items()}


def tracked(options, folder, parts):
    chunks = [(span, str(folder / f"{span[0]}.npz")) for span in parts]
    for span, file in chunks:
        steps.track(options, span, file)
    return chunks


@pytest.fixture(scope="module")
def unsplit(walk_files, tmp_path_factory):
    output = tmp_path_factory.mktemp("unsplit")
    ground_truth(**options_of(walk_files, output))
    return output


def test_spans_are_even_and_the_last_has_no_end():
    assert split_into_spans(10, 4) == [(0, 3), (3, 6), (6, None)]
    assert split_into_spans(4, 4) == split_into_spans(None, 4) == split_into_spans(10, 0) == [(0, None)]


def test_a_video_without_a_calibration_is_tracked_in_one_piece(walk_files, tmp_path):
    options = options_of(walk_files, tmp_path / "gt")
    assert len(steps.plan(options, 16)) > 1
    del options["camera"]
    assert steps.plan(options, 16) == [(0, None)]


def test_with_a_lead_in_from_the_start_the_files_are_the_same(walk_files, unsplit, tmp_path):
    options = options_of(walk_files, tmp_path / "gt")
    chunks = tracked(options, tmp_path, [(0, 20), (20, 60), (60, None)])  # a header may promise too much
    steps.solve(options, chunks, "key")
    for name in ("trajectory.txt", "frames.csv", "map.yaml", "summary.json"):
        assert (tmp_path / "gt" / name).read_text() == (unsplit / name).read_text()


def test_a_short_lead_in_moves_poses_by_far_less_than_their_uncertainty(
    walk_files, unsplit, tmp_path, monkeypatch
):
    monkeypatch.setattr(tracker, "LEAD_IN", 8)
    options = options_of(walk_files, tmp_path / "gt")
    steps.solve(options, tracked(options, tmp_path, steps.plan(options, 16)), "key")
    ours, theirs = (read_trajectory(folder).trajectory for folder in (tmp_path / "gt", unsplit))
    assert ours.stamps.tolist() == theirs.stamps.tolist()
    sigma = json.loads((unsplit / "summary.json").read_text())["sigma_position_median"]
    check(
        "difference / uncertainty",
        rms(np.linalg.norm(ours.positions - theirs.positions, axis=1)) / sigma,
        0.2,
    )


def test_a_damaged_chunk_is_tracked_again_and_no_pickle_is_loaded(walk_files, unsplit, tmp_path):
    options = options_of(walk_files, tmp_path / "gt")
    chunks = tracked(options, tmp_path, [(0, 5), (5, 10), (10, None)])
    (tmp_path / "0.npz").write_bytes((tmp_path / "0.npz").read_bytes()[:-100])
    with np.load(tmp_path / "5.npz") as file:
        arrays = dict(file)
    np.savez(tmp_path / "5.npz", **arrays | {"stamps": arrays["stamps"].astype(object)})
    assert [read_chunk(tmp_path / name, ()) for name in ("0.npz", "5.npz")] == [None, None]
    steps.solve(options, chunks, "key")
    assert (tmp_path / "gt" / "trajectory.txt").read_text() == (unsplit / "trajectory.txt").read_text()


def test_chunks_that_do_not_meet_are_not_joined(walk_files, unsplit, tmp_path):
    options = options_of(walk_files, tmp_path / "gt")
    steps.solve(options, tracked(options, tmp_path, [(0, 3), (4, 6)]), "key")
    assert (tmp_path / "gt" / "trajectory.txt").read_text() == (unsplit / "trajectory.txt").read_text()
    assert "batch_chunks_not_joined" in (tmp_path / "gt" / "summary.json").read_text()


def test_a_chunk_keeps_its_warnings_for_the_summary(walk_files, tmp_path):
    options = options_of(walk_files, tmp_path / "gt")
    chunks = tracked(options, tmp_path, [(0, 3), (3, 12)])
    write_chunk(
        tmp_path / "3.npz",
        replace(read_chunk(tmp_path / "3.npz", ()), notices=[Notice("cut_short", "it is cut short")]),
    )
    steps.solve(options, chunks, "key")
    summary = json.loads((tmp_path / "gt" / "summary.json").read_text())
    assert ("cut_short", "it is cut short") in zip(summary["warning_codes"], summary["warnings"], strict=True)


def test_a_chunk_of_the_first_release_opens_with_its_warnings():
    """p365 0.1 wrote this file for two simulated frames of one board. Its warning has no code."""
    chunk = read_chunk(Path(__file__).with_name("chunk_of_0.1.npz"), ())
    assert chunk.sequence.sightings.frames.tolist() == [0, 1]
    assert [snapshot.image.shape for snapshot in chunk.sequence.snapshots] == [(4, 4)]
    assert chunk.notices == [Notice("batch_chunk_warning", "it is cut short")]


def test_chunks_keep_what_their_images_looked_like(tmp_path):
    rig, chunks = cameras.pinhole((64, 48)), []
    for number, level in enumerate([0, 255]):
        sequence = tracked_images([{0: np.full((48, 64), level, np.uint8)}], rig, default_boards())
        sequence = replace(sequence, stamps=sequence.stamps + number)
        write_chunk(tmp_path / "chunk.npz", Chunk(sequence, 0 if number else None, []))
        chunks.append(read_chunk(tmp_path / "chunk.npz", rig.cameras))
    appearance = join_chunks(chunks).appearance
    assert appearance.frames.tolist() == list(appearance.thumbnails) == [0, 1]
    assert appearance.image_causes().tolist() == [GapCause.DARK, GapCause.BRIGHT]
    assert appearance.thumbnails[1] == sequence.appearance.thumbnails[0]
