"""Stitched and stabilised video is recognised from the boards, and clean video is left alone."""

from dataclasses import replace

import numpy as np
import pytest

from p365_capture.simulation.dataset import SimulationOptions, build_setup, simulate
from p365_core.formats.boards import load_boards
from p365_core.formats.detections import read_detections, write_detections
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.warnings import recorded
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera
from p365_gt import ground_truth
from p365_gt.frontend.reading import read_sequence
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings
from p365_gt.pipeline.lenses.stabilisation import warn_if_levelled
from p365_gt.pipeline.lenses.stitching import unstitch
from support.scenes.sites import check, pose_errors, rms


def simulated(folder, camera, flaws, **more):
    options = SimulationOptions(
        camera, **{"fps": 10, "duration": 3, "count": 8, "detections": True, "flaws": flaws} | more
    )
    return simulate(folder, options), build_setup(options).motion


def solve(recording):
    return ground_truth(
        recording, boards=recording.parent / "boards.yaml", camera=recording.parent / "camera.yaml"
    )


def test_a_stitched_video_gives_the_poses_of_its_centre_wherever_the_seam_lies(tmp_path):
    recording, motion = simulated(tmp_path, "equirect", "stitch=0.03", size=(3600, 1800), noise=0.1, fps=4)
    found = read_detections(recording)
    corners = (found.corners + np.array([350, 0])) % 3600  # an export that is turned by 35 degrees
    write_detections(recording, replace(found, corners=corners))
    turn = poses.exp([0, np.radians(35), 0, 0, 0, 0])
    result = solve(recording)

    stitching, budget = result.summary["stitching"], result.summary["error_budget"]
    assert stitching["baseline"] == pytest.approx(0.03, abs=0.001)
    assert abs(np.dot(stitching["axis"], turn[:3, 2])) > np.cos(np.radians(1))
    assert stitching["band_deg"] <= 3 and budget["terms"]["stitching"] > 0
    truth = motion(result.trajectory.stamps / 1e9) @ poses.invert(turn)
    distances, angles = pose_errors(truth, result.trajectory.world_from_body)
    check("position", rms(distances), min(0.001, 2 * budget["shape"]))
    check("rotation", rms(angles), 2 * result.summary["sigma_rotation_median_deg"])


def test_a_stitched_video_with_a_rolling_shutter_keeps_its_baseline_and_readout(tmp_path):
    options = {"size": (3600, 1800), "noise": 0.1, "fps": 15, "duration": 4, "seed": 1}
    recording, motion = simulated(tmp_path, "equirect", "stitch=0.03,readout=0.02", **options)
    result = solve(recording)
    assert result.summary["stitching"]["baseline"] == pytest.approx(0.03, abs=0.001)
    assert result.summary["readout"]["cam0"]["seconds"] == pytest.approx(0.02, abs=0.001)
    distances, _ = pose_errors(motion(result.trajectory.stamps / 1e9), result.trajectory.world_from_body)
    check("position", rms(distances), min(0.0008, 2 * result.summary["error_budget"]["shape"]))


def test_a_single_centre_is_left_alone_despite_other_flaws(tmp_path):
    recording, _ = simulated(tmp_path, "equirect", "random,stitch=0")
    boards = load_boards(tmp_path / "boards.yaml")
    sequence = read_sequence(recording, tmp_path / "camera.yaml", boards)
    assert unstitch(sequence, boards) == (sequence, None)


def test_stabilisation_is_named_and_the_stated_error_holds(tmp_path):
    recording, motion = simulated(tmp_path, "pinhole", "stabilise", count=12, seed=2)
    result = solve(recording)
    assert "stabilised_video" in result.summary["warning_codes"]
    assert not {"boards_disagree", "high_reprojection"} & set(result.summary["warning_codes"])
    error = rms(pose_errors(motion(result.trajectory.stamps / 1e9), result.trajectory.world_from_body)[0])
    assert 0.33 < error / result.summary["error_budget"]["total"] < 2
    assert result.summary["sigma_position_median"] > error / 2


def test_stabilisation_neither_bends_the_lens_nor_is_blamed_on_it(tmp_path):
    recording, motion = simulated(tmp_path, "pinhole", "stabilise", count=12, seed=1)
    result = solve(recording)
    assert "lens" not in result.summary["calibration"]["solved"]
    error = rms(pose_errors(motion(result.trajectory.stamps / 1e9), result.trajectory.world_from_body)[0])
    assert 0.33 < error / result.summary["error_budget"]["total"] < 2
    check("position", error, 0.01)


@pytest.mark.parametrize(
    ("tilt_deg", "heave", "slope", "codes"),
    [(0.1, 0.02, 0, ["levelled_video"]), (3, 0.02, 0, []), (0.1, 0.001, 0, []), (0.1, 0, 0.2, [])],
    ids=["locked", "in the hand", "on a cart", "on a slope"],
)
def test_a_360_video_that_never_tilts_while_it_is_carried_is_named(tilt_deg, heave, slope, codes):
    times = np.linspace(0, 6, 60)
    turns = np.outer(np.sin(3 * times), [np.radians(tilt_deg), 0, 0])
    positions = np.column_stack(
        [np.cos(times), heave * np.sin(9 * times) + slope * np.cos(times), np.sin(times)]
    )
    path = Trajectory((1e9 * times).astype(int), poses.compose(poses.rotation_from_vector(turns), positions))
    cameras = (Camera("cam0", Lens("equirect", (), (200, 100))),)
    with recorded() as notices:
        warn_if_levelled(SightingSequence(cameras, path.stamps, len(path), Sightings.empty()), path)
    assert [notice.code for notice in notices] == codes


def test_a_wrong_lens_a_rolling_shutter_and_bent_sheets_do_not_pass_for_stabilisation(tmp_path):
    summary = solve(simulated(tmp_path, "pinhole", "random", noise=0.03)[0]).summary
    assert "stabilised_video" not in summary["warning_codes"]
    assert "stabilisation" not in summary["error_budget"]["terms"]
