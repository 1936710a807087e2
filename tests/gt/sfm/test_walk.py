"""One small simulated loop, whose two halves look the same, filmed with a rolling shutter."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pycolmap
import pytest

from benchmarks.harness.loops import errors_of
from p365_capture.recordings.recording import open_recording
from p365_capture.simulation.cameras import dual_fisheye
from p365_capture.simulation.motion import RIG_FROM_IMU
from p365_core.formats.boards import load_boards, write_boards
from p365_core.formats.calibration import load_rig
from p365_core.formats.point_clouds import read_cloud
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.sensors.imu import Imu, ImuNoise
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.mapping.model.board_map import BoardMap, MappedBoard, load_map, write_map
from p365_gt.motion.imu_loading import load_imu_recording
from p365_gt.sfm import colmap, pipeline
from p365_gt.sfm.boards import find_sightings
from p365_gt.sfm.features.detectors import FeatureExtractor, SiftDetector
from p365_gt.sfm.features.matching import KeyframePair, match_keyframes
from p365_gt.sfm.loop_closure import close_loops
from p365_gt.sfm.settings import Mapper, ReconstructionOptions
from p365_gt.sfm.world_frame import gravity_prior, load_odometry, poses_by_odometry
from support.report_pages import Page
from support.scenes.corridor_walk import Carrier, Loop, simulate_loop

READOUT = 0.02
PRINT_SCALE = 1.03
GRID_FROM_WORLD = poses.compose(poses.rotation_from_vector([0, 0, 2.0]), [465_000.0, 5_247_000.0, 410.0])


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loop")
    cameras = tuple(replace(camera, readout=READOUT) for camera in dual_fisheye((400, 400)).cameras)
    rig = Rig(cameras, Imu(noise=ImuNoise(2e-4, 2e-3, 5e-5, 5e-4)))
    simulate_loop(folder, rig, Loop(length=10, fps=6, copies=2))
    return folder


def solve(site, name, **options):
    settings = ReconstructionOptions(work=site / "work", **options)
    return pipeline.reconstruction(site / "recording.mp4", site / "camera.yaml", site / name, settings)


@pytest.fixture(scope="module")
def whole(site):
    """With boards and the IMU, after a run that was interrupted."""
    calls, extract = [], FeatureExtractor.extract

    def counted(*arguments):
        calls.append(None)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return extract(*arguments)

    options = {"boards": site / "boards.yaml", "imu": site / "imu.csv"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FeatureExtractor, "extract", counted)
        with pytest.raises(KeyboardInterrupt):
            solve(site, "whole", **options)
        assert not (site / "whole").exists()
        return SimpleNamespace(**vars(solve(site, "whole", **options)), extractions=len(calls))


@pytest.fixture(scope="module")
def matched(site, whole):
    recording = open_recording(site / "recording.mp4", site / "camera.yaml")
    options = ReconstructionOptions(work=site / "work")
    keyframes = pipeline.find_keyframes(recording, SiftDetector(), site / "whole", options)
    return keyframes, match_keyframes(keyframes, SiftDetector())


def truth_of(site, frames=slice(None)):
    return read_trajectory(site / "truth.txt").trajectory.world_from_body[frames]


def test_every_frame_is_posed_within_its_sigmas(site, whole):
    errors = errors_of(site / "whole", site)
    assert whole.summary["posed"] == whole.summary["frames"] > 2 * whole.summary["keyframes"]
    assert errors.rms < 0.003
    assert errors.inside >= 0.95
    assert whole.summary["sigma_position_median"] < 0.003
    assert (whole.summary["scale_from"], whole.summary["up_from"]) == (["boards", "imu"], "imu")
    up = whole.trajectory.world_from_body[:, 2, :3] - truth_of(site)[:, 2, :3]
    assert np.degrees(np.linalg.norm(up, axis=1).max()) < 0.3


def test_the_error_budget_holds_and_leads_the_report(site, whole):
    budget = whole.summary["error_budget"]
    assert 0.33 < errors_of(site / "whole", site, fit_scale=True).rms / budget["shape"] < 2
    assert budget["total"] == pytest.approx(np.linalg.norm(list(budget["terms"].values())))
    radius = np.sqrt(whole.trajectory.positions.var(0).sum())
    assert budget["terms"]["print_scale"] == pytest.approx(0.002 * radius)
    text = Page(site / "whole/report.html").text
    assert text.index("Expected error") < text.index("Frames posed") < text.index("Measure a sheet")


def test_boards_that_share_no_view_join_one_map(site, whole):
    found, true = (
        np.array([board.world_from_board[:3, 3] for board in load_map(path).boards])
        for path in (site / "whole", site / "truth_map.yaml")
    )
    assert len(found) == 6
    assert np.abs(found - poses.transform(poses.rigid_fit(found, true), true)).max() < 0.004


def test_the_true_loop_is_closed(whole):
    assert whole.summary["loops"] >= 1
    assert set(whole.summary["warning_codes"]) <= {"loops_rejected"}


def test_a_place_that_only_looks_the_same_closes_no_loop(site, matched):
    keyframes, pairs = matched
    near, places = [pair for pair in pairs if not pair.is_loop], truth_of(site, keyframes.frames)[:, :2, 3]
    twins = np.linalg.norm(places[:, None] + places, axis=2).argmin(1)  # across the ring
    wrong = []
    for first, second in filter(lambda ends: ends[0] < ends[1], enumerate(twins.tolist())):
        rows = SiftDetector().match(
            keyframes[first].features, keyframes[second].features, np.ones((12, 12), bool)
        )
        wrong.append(KeyframePair(first, second, rows, np.eye(4), True))
    model = pipeline.initial_model(keyframes, pairs, Mapper.GLOBAL)
    model = model.pruned().room_sized().reweighted().converged(2)
    after, closure = close_loops(model, keyframes, near + wrong)
    assert closure.closed == 0 and closure.rejected >= 3
    assert np.array_equal(after.world_from_rig, model.world_from_rig)


def test_an_interrupted_run_makes_no_keyframe_twice(whole):
    assert whole.extractions == whole.summary["keyframes"] + 1


def test_the_carrier_is_found(matched):
    keyframes, _ = matched
    front, back = keyframes.work.cached("operator", dict).values()
    carrier = Carrier(keyframes.panorama.rig).shapes[1] > 0
    assert back[carrier].mean() > 0.97
    assert back[~carrier].mean() < 0.05
    assert front.mean() < 0.02


def test_the_folder_has_a_colmap_model_and_a_cloud(site, whole):
    model = pycolmap.Reconstruction(site / "whole/colmap/sparse/0")
    model.update_point_3d_errors()
    assert model.num_reg_frames() == whole.summary["keyframes"]
    assert model.compute_mean_reprojection_error() < 1
    assert all((site / "whole/colmap/images" / image.name).is_file() for image in model.images.values())
    heights = read_cloud(site / "whole/points.ply").points[:, 2]
    assert len(heights) == model.num_points3D() == whole.summary["points"]
    assert np.percentile(heights, [3, 97]) == pytest.approx([0, 2.8], abs=0.05)
    assert "Loops closed" in Page(site / "whole/report.html").text


def test_the_imu_alone_gives_the_scale(site, whole, p365):
    inputs = site / "recording.mp4", "--camera", site / "camera.yaml", "--imu", site / "imu.csv"
    done = p365("reconstruct", *inputs, "--work", site / "work", "-o", site / "imu", "--json")
    summary, errors = json.loads(done.stdout), errors_of(site / "imu", site)
    assert summary["scale_from"] == ["imu"]
    assert errors.scale < min(0.005, 3 * summary["scale_sigma"])
    assert errors.inside >= 0.95
    terms = summary["error_budget"]["terms"]
    assert errors.rms < 2 * np.linalg.norm([size for cause, size in terms.items() if cause != "imu_scale"])
    assert max(terms, key=terms.get) == "imu_scale"
    assert json.loads(p365("eval", site / "imu", site / "truth.txt", "--json").stdout)["ate_rmse"] < 0.01


def test_a_twice_printed_board_and_an_uncalibrated_imu_with_a_hole_are_named(
    site, whole, tmp_path, monkeypatch
):
    def misnumbered(*arguments):
        seen = find_sightings(*arguments)
        return replace(seen, boards=np.where(seen.boards == 4, 0, seen.boards))

    monkeypatch.setattr(pipeline, "find_sightings", misnumbered)
    lines = (site / "imu.csv").read_text().splitlines()
    (tmp_path / "imu.csv").write_text("\n".join(lines[:2000] + lines[2300:]))
    settings = ReconstructionOptions(
        boards=site / "boards.yaml", imu=tmp_path / "imu.csv", work=site / "work"
    )
    rig = Rig(load_rig(site / "camera.yaml").cameras)
    result = pipeline.reconstruction(site / "recording.mp4", rig, tmp_path / "result", settings)
    warnings = dict(zip(result.summary["warning_codes"], result.summary["warnings"], strict=True))
    assert warnings["board_duplicated"].startswith("Board 0:")
    assert "imu_misses_keyframes" in warnings
    assert errors_of(tmp_path / "result", site).rms < 0.003
    assert np.degrees(poses.angle(poses.invert(result.rig.imu.rig_from_imu) @ RIG_FROM_IMU)) < 1


def test_the_gravity_prior_points_down_unless_the_mounting_is_wrong(site, matched):
    keyframes, pairs = matched
    inertial = load_imu_recording(site / "imu.csv", None, None, keyframes.panorama.rig, None)
    stamps = keyframes.stamps[keyframes.frames]
    misses = gravity_prior(inertial, stamps, pairs) + truth_of(site, keyframes.frames)[:, 2, :3]
    assert np.degrees(np.linalg.norm(misses, axis=1).max()) < 6
    turned = replace(inertial, imu=replace(inertial.imu, rig_from_imu=np.eye(4)))
    assert gravity_prior(turned, stamps, pairs) is None


@pytest.mark.parametrize("mapper", list(Mapper))
def test_the_rig_stays_frozen_in_every_stage(site, matched, mapper, tmp_path):
    keyframes, pairs = matched
    panorama, database = keyframes.panorama, tmp_path / "database.db"
    colmap.write_database(database, keyframes, [p for p in pairs if not p.is_loop and p.second < 8], None)
    mapped = colmap.run_mapper(database, mapper, use_gravity=False)
    world_from_rig = colmap.keyframe_poses(mapped, keyframes)
    posed = colmap.posed_model(keyframes, world_from_rig, panorama.rig_from_view)
    for model in (mapped, colmap.triangulate(database, posed)):
        for view, camera in enumerate(colmap.view_cameras(panorama)):
            assert list(model.camera(view + 1).params) == list(camera.params)
        for sensor, pose in model.rig(1).non_ref_sensors.items():
            given = poses.invert(panorama.rig_from_view[sensor.id - 1]) @ panorama.rig_from_view[0]
            assert pose.matrix() == pytest.approx(given[:3], abs=1e-12)
    found, true = world_from_rig[:8], truth_of(site, keyframes.frames[:8])
    turns = [each[0, :3, :3].T @ each[:, :3, :3] for each in (found, true)]
    assert np.degrees(poses.angle(turns[0].swapaxes(1, 2) @ turns[1]).max()) < 1.5


def write_odometry(path, site, change):
    truth = read_trajectory(site / "truth.txt").trajectory
    write_tum(path, Trajectory(*change(truth.stamps, truth.world_from_body)))
    return path


def test_odometry_loses_its_drift_and_keeps_its_scale_and_world(site, whole, tmp_path):
    def drifting(stamps, world_from_rig):
        drift = poses.exp(np.outer(np.linspace(-0.5, 0.5, len(stamps)), [0, 0, 0.02, 0.05, 0, 0.15]))
        return stamps, drift @ world_from_rig @ poses.exp([1.5, 0.3, 0, 0, 0, 0])

    result = solve(site, "light", odometry=write_odometry(tmp_path / "vio.txt", site, drifting))
    errors = errors_of(site / "light", site, fit_scale=True)
    assert result.summary["scale_from"] == ["odometry"]
    assert errors.rms < 0.003
    assert errors.scale < 0.01
    assert np.abs(result.trajectory.positions - truth_of(site)[:, :3, 3]).max() < 0.08


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stamps, path: (stamps + 10**12, path), "on the recording's clock"),
        (lambda stamps, path: (stamps, poses.invert(path)), "does not move as the images do"),
    ],
)
def test_odometry_of_another_walk_is_refused(site, matched, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        poses_by_odometry(load_odometry(write_odometry(tmp_path / "vio.txt", site, change)), *matched)


@pytest.fixture(scope="module")
def misprinted(site, whole):
    """A boards file whose sizes are `PRINT_SCALE` times too small, with a seventh board, never seen."""
    (run,) = load_boards(site / "boards.yaml").runs
    layout = replace(
        run.layout, marker_size=run.layout.marker_size / PRINT_SCALE, gap=run.layout.gap / PRINT_SCALE
    )
    write_boards(site / "misprinted.yaml", BoardSet([replace(run, layout=layout, count=7)]))
    return site / "misprinted.yaml"


def true_boards(site):
    """`grid_from_board` (6, 4, 4)."""
    return GRID_FROM_WORLD @ [board.world_from_board for board in load_map(site / "truth_map.yaml").boards]


def true_corner(site, marker, corner):
    """In the grid. Each board has nine markers."""
    on_board = load_boards(site / "boards.yaml")[0].layout.marker_corners[marker % 9, corner]
    return poses.transform(true_boards(site)[marker // 9], [[*on_board, 0]])[0]


def write_saved_map(path, grid_from_board, covariance=None, print_scale=1.0):
    boards = (MappedBoard(number, pose, covariance) for number, pose in enumerate(grid_from_board))
    write_map(path, BoardMap(tuple(boards), print_scale))
    return path


def assert_in_the_grid(site, result, max_error):
    """With no fit of any kind."""
    errors = result.trajectory.positions - (GRID_FROM_WORLD @ truth_of(site))[:, :3, 3]
    sigmas = np.sqrt(np.einsum("nii->ni", result.trajectory.covariances)[:, :3])
    assert np.sqrt(np.square(errors).sum(1).mean()) < max_error
    assert (np.abs(errors) < 3 * sigmas).all(1).mean() >= 0.95


def test_a_saved_map_gives_the_world_and_a_moved_or_new_board_is_solved(site, whole, tmp_path):
    truth = true_boards(site)
    saved = truth[:5].copy()
    saved[1, 0, 3] += 0.03
    saved_map = write_saved_map(tmp_path / "map.yaml", saved)
    result = solve(site, "mapped", boards=site / "boards.yaml", imu=site / "imu.csv", saved_map=saved_map)
    assert_in_the_grid(site, result, 0.003)
    assert (result.summary["up_from"], result.summary["origin_board"]) == ("map", None)
    assert result.summary["imu"]["up"] == pytest.approx([0, 0, 1], abs=0.005)
    assert result.summary["moved_boards"] == [1]
    assert "board_moved" in result.summary["warning_codes"]
    found = {(board.number, board.kind): board.world_from_board for board in load_map(site / "mapped").boards}
    assert found.pop((1, "earlier")) == pytest.approx(saved[1], abs=1e-8, rel=0)
    assert len(found) == 6
    for number, pose in enumerate(truth):
        assert found[number, "main"] == pytest.approx(pose, abs=0.004 if number in (1, 5) else 1e-8, rel=0)


def test_a_saved_map_passes_on_its_covariance_print_scale_and_unseen_boards(site, misprinted, tmp_path):
    boards, sigma = [*true_boards(site), GRID_FROM_WORLD], 0.004
    covariance = np.diag([0, 0, sigma**2, 0, 0, 0])
    exact, uncertain = (
        solve(
            site,
            name,
            boards=misprinted,
            saved_map=write_saved_map(tmp_path / "map.yaml", boards, each, PRINT_SCALE),
        )
        for name, each in (("exact", None), ("uncertain", covariance))
    )
    assert_in_the_grid(site, uncertain, 0.004)
    errors = exact.trajectory.positions - (GRID_FROM_WORLD @ truth_of(site))[:, :3, 3]
    assert (errors**2 < 3**2 * np.einsum("nii->ni", exact.trajectory.covariances)[:, :3]).all()
    assert (exact.summary["moved_boards"], exact.summary["rejected_sightings"]) == ([], 0)
    assert (uncertain.board_map.print_scale, uncertain.summary["boards"]) == (PRINT_SCALE, 7)
    assert all(board.covariance == pytest.approx(covariance) for board in uncertain.board_map.boards)
    # The first frame's height is a weighted mean of those of the six boards around it.
    added = (uncertain.trajectory.covariances - exact.trajectory.covariances)[0, 2, 2]
    assert sigma**2 / 6 <= added < sigma**2


def test_the_map_of_another_site_is_refused(site, whole, tmp_path):
    saved_map = write_saved_map(tmp_path / "map.yaml", true_boards(site)[[2, 0, 4, 1, 3]])
    with pytest.raises(UnsolvableError, match="do not lie as it has them"):
        solve(site, "elsewhere", boards=site / "boards.yaml", saved_map=saved_map)


def write_survey(path, site, unit=1.0):
    """A corner of two markers on each board, to 1 mm. That of marker 17 is 4 cm off."""
    markers = [first + last for first in range(0, 54, 9) for last in (0, 8)]
    positions = np.array([true_corner(site, marker, 0) for marker in markers])
    positions += np.random.default_rng(0).normal(0, 0.001, positions.shape)
    positions[markers.index(17), 1] += 0.04
    rows = (
        f"{m},0,{x},{y},{z},{0.001 * unit}" for m, (x, y, z) in zip(markers, unit * positions, strict=True)
    )
    path.write_text("\n".join(["marker,corner,x,y,z,sigma", *rows]))
    return path


def test_a_survey_gives_the_world_and_the_print_scale_and_its_blunder_is_named(site, misprinted, tmp_path):
    result = solve(site, "surveyed", boards=misprinted, survey=write_survey(tmp_path / "survey.csv", site))
    summary = result.summary
    assert_in_the_grid(site, result, 0.005)
    assert (summary["scale_from"], summary["up_from"]) == (["boards", "survey"], "survey")
    assert abs(summary["print_scale"] / PRINT_SCALE - 1) < 3 * summary["print_scale_sigma"] < 0.003
    assert (summary["survey"]["used"], summary["survey"]["disagreeing_markers"]) == (11, [17])
    assert {"survey_outlier", "print_scale"} <= set(summary["warning_codes"])
    assert summary["survey"]["residual_rms"] < 0.002
    assert "surveyed points fix the world frame" in Page(site / "surveyed/report.html").text


def test_a_survey_in_another_unit_is_refused(site, whole, tmp_path):
    survey = write_survey(tmp_path / "survey.csv", site, unit=1 / 0.3048)
    with pytest.raises(InputError, match="as if in feet"):
        solve(site, "feet", boards=site / "boards.yaml", survey=survey)


def test_distances_between_boards_that_share_no_view_give_the_scale(site, misprinted, tmp_path, p365):
    ends = [(18, 45), (0, 53), (26, 27)]
    lengths = [np.linalg.norm(true_corner(site, a, 0) - true_corner(site, b, 2)) for a, b in ends]
    rows = (f"marker:{a}:0,marker:{b}:2,{length},0.001" for (a, b), length in zip(ends, lengths, strict=True))
    (tmp_path / "tape.csv").write_text("\n".join(["from,to,distance,sigma", *rows]))
    inputs = site / "recording.mp4", "--camera", site / "camera.yaml", "--boards", misprinted
    options = "--distances", tmp_path / "tape.csv", "--work", site / "work", "-o", site / "taped", "--json"
    summary, errors = (
        json.loads(p365("reconstruct", *inputs, *options).stdout),
        errors_of(site / "taped", site),
    )
    assert summary["scale_from"] == ["boards", "distances"]
    assert errors.scale < 3 * summary["scale_sigma"] < 0.003
    assert errors.rms < 0.003
    assert errors.inside >= 0.95
    assert (
        summary["print_scale"]
        == load_map(site / "taped").print_scale
        == pytest.approx(PRINT_SCALE, abs=0.002)
    )
    assert [distance["solved"] for distance in summary["distances"]] == pytest.approx(lengths, abs=0.002)
