"""Each export, read back by its real reader where one is installed, and against the images."""

import json
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest

from p365_capture.recordings.recording import open_recording
from p365_core import InputError, Lens, Rig
from p365_core.formats.calibration import load_rig, write_rig
from p365_core.formats.point_clouds import read_cloud, write_ply
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.sensors.rig import Camera
from p365_core.targets.aruco import MarkerDetector
from p365_dataset.commands.export import write_export
from p365_dataset.export.options import ExportOptions
from p365_eval import evaluate
from p365_gt import ground_truth
from p365_gt.mapping.model.board_map import load_map
from p365_gt.pipeline.results.sensor_poses import load_sensors
from support.files.recording_files import picture, pinhole, stereo, write_video
from support.scenes.sites import GRIDS, floor_site

ROOT = Path(__file__).resolve().parents[3]
LENS = Lens("pinhole", (520, 521, 322.2, 237.1, -0.08, 0.02, 1e-3, -1e-3), (640, 480))
STEP = 40_000_000


def export(source, kind, output, **options):
    write_export(ExportOptions(str(source), kind, output, **options))
    return output


def in_oracle(package, script, *arguments):
    """What a script prints, as JSON, in the environment of the other tools."""
    from benchmarks.harness.measuring import Skipped
    from benchmarks.harness.oracles import oracle

    try:
        command = [oracle("python", package), "-c", script, *map(str, arguments)]
    except Skipped as reason:
        pytest.skip(str(reason))
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()[-1])


@pytest.fixture(scope="module")
def filmed(tmp_path_factory):
    """A result from a video."""
    folder = tmp_path_factory.mktemp("filmed")
    site = floor_site(count=4, seconds=0.6, fps=10, rig=Rig.single(LENS))
    site.run(site.film(folder / "walk.mp4"), output=folder / "gt")
    return folder / "gt"


@pytest.fixture(scope="module")
def detected(tmp_path_factory):
    """A result of two cameras from detections, in which frame 3 has no pose."""
    folder = tmp_path_factory.mktemp("detected")
    right = Camera("right", LENS, poses.exp([0, 0.1, 0, 0.12, 0, 0]))
    site = floor_site(count=4, seconds=2, fps=10, rig=Rig((Camera("left", LENS), right)))
    seen = site.detect()
    lost = seen.stamps == np.unique(seen.stamps)[3]
    seen.markers[lost] += 900
    site.solve(folder, seen, max_gap=0, output=folder / "gt")
    assert len(read_trajectory(folder / "gt").lost) == 1
    return folder / "gt"


def codes(caplog):
    return [record.code for record in caplog.records]


def truth(result):
    return read_trajectory(result).trajectory


def walk(folder, count=6, stamps=None):
    twists = np.outer(np.arange(count), [0.02, 0.05, -0.03, 0.1, -0.05, 0.02]) + np.sin(np.arange(6.0))
    trajectory = Trajectory(np.arange(count) * STEP if stamps is None else stamps, poses.exp(twists))
    write_tum(folder / "walk.txt", trajectory)
    return folder / "walk.txt", trajectory.world_from_body


def as_result(detected, folder, rig):
    """A copy of that result, as if this rig had filmed it."""
    write_rig(shutil.copytree(detected, folder) / "rig.yaml", rig)
    return folder, truth(folder).world_from_body


def marker_errors(result, image, project):
    """Pixels between the markers in an exported image and the map's, as `project` sees world points."""
    ids, corners = MarkerDetector("DICT_4X4_1000").detect(cv2.imread(str(image), cv2.IMREAD_GRAYSCALE))
    places = {board.number: board.world_from_board for board in load_map(result).boards}
    numbers, indices = GRIDS.locate(ids)
    mapped = np.isin(numbers, list(places))  # clutter may read as a marker
    numbers, indices, corners = numbers[mapped], indices[mapped], corners[mapped]
    centres = np.pad(GRIDS[0].layout.marker_corners.mean(1), ((0, 0), (0, 1)))
    points = [poses.transform(places[n], centres[[i]])[0] for n, i in zip(numbers, indices, strict=True)]
    assert len(points) > 20
    return np.array([project(point) for point in points]) - corners.mean(1)


def test_evo_reads_tum_kitti_and_euroc(detected, tmp_path):
    files = [export(detected, kind, tmp_path / kind, frame="right") for kind in ("tum", "kitti", "euroc")]
    script = """
import json, sys
from evo.tools import file_interface as f
tum, kitti, euroc = sys.argv[1:]
read = [f.read_tum_trajectory_file(tum), f.read_kitti_poses_file(kitti),
        f.read_euroc_csv_trajectory(euroc + "/mav0/state_groundtruth_estimate0/data.csv")]
print(json.dumps([(t.check()[0], [p.tolist() for p in t.poses_se3], list(getattr(t, "timestamps", []))) for t in read]))
"""  # noqa: E501
    expected = truth(detected).world_from_body @ poses.exp([0, 0.1, 0, 0.12, 0, 0])
    for valid, found, stamps in in_oracle("evo", script, *files):
        assert valid
        np.testing.assert_allclose(found, expected, atol=1e-8)
        np.testing.assert_allclose(stamps, truth(detected).stamps / 1e9 if stamps else [])


@pytest.mark.parametrize("kind", ["tum", "kitti", "euroc"])
def test_trajectories_read_back_with_every_nanosecond(kind, tmp_path):
    stamps = 1_700_000_000_123_456_789 + np.arange(6) * STEP
    file, expected = walk(tmp_path, stamps=stamps)
    found = truth(export(file, kind, tmp_path / "é out.txt", every=2))
    assert found.stamps.tolist() == stamps[::2].tolist()
    np.testing.assert_allclose(found.world_from_body, expected[::2], atol=1e-8)


def test_a_view_has_its_own_poses(tmp_path):
    file, expected = walk(tmp_path)
    found = truth(export(file, "tum", tmp_path / "down.txt", view=["down"])).world_from_body
    np.testing.assert_allclose(found[:, :3, 2], expected[:, :3, 1], atol=1e-8)


def test_kitti_warns_of_missing_rows(detected, tmp_path, caplog):
    export(detected, "kitti", tmp_path / "poses.txt")
    assert "export_rows_missing" in codes(caplog)
    assert "1 frames have no pose" in caplog.text


@pytest.mark.parametrize("view", [(), ["side:pan=5,roll=20,fov=48,size=560x400"]])
def test_colmap_projects_the_map_onto_its_images(filmed, tmp_path, view):
    pycolmap = pytest.importorskip("pycolmap")
    model = pycolmap.Reconstruction(export(filmed, "colmap", tmp_path, view=view, every=2) / "sparse" / "0")
    assert (model.num_reg_images(), model.num_points3D()) == (3, 80 * len(load_map(filmed).boards))
    assert max(abs(point.xyz[2]) for point in model.points3D.values()) < 0.05
    errors = [
        marker_errors(filmed, tmp_path / "images" / image.name, image.project_point) - 0.5
        for image in model.images.values()
    ]
    assert np.abs(np.median(np.vstack(errors), axis=0)).max() < 0.15


def test_nerfstudio_projects_the_map_onto_its_images(filmed, tmp_path):
    """OpenGL axes, and pixel centres at halves."""
    about = json.loads((export(filmed, "nerfstudio", tmp_path) / "transforms.json").read_text())
    matrix = np.array([[about["fl_x"], 0, about["cx"]], [0, about["fl_y"], about["cy"]], [0, 0, 1]])
    terms, errors = np.array([about[name] for name in ("k1", "k2", "p1", "p2")]), []
    for frame in about["frames"]:

        def project(point, frame=frame):
            x, y, z, _ = np.linalg.solve(frame["transform_matrix"], [*point, 1])
            assert z < 0
            return cv2.projectPoints(np.array([[x, -y, -z]]), np.zeros(3), np.zeros(3), matrix, terms)[0][
                0, 0
            ]

        errors.append(marker_errors(filmed, tmp_path / frame["file_path"], project) - 0.5)
    assert (len(errors), about["w"], about["h"]) == (6, 640, 480)
    assert np.abs(np.median(np.vstack(errors), axis=0)).max() < 0.15


def painted(lens, world_from_camera):
    """Each pixel's colour is its ray's direction in the world."""
    width, height = lens.size
    rays = lens.unproject(np.stack(np.meshgrid(np.arange(width), np.arange(height)), -1))
    return np.nan_to_num(127.5 + 120 * rays @ world_from_camera[:3, :3].T).round().astype(np.uint8)


FISHEYE = Lens("kannala_brandt", (38, 38, 63, 64, 0.01), (128, 128))
BACK = poses.compose(np.diag([-1.0, 1, -1]), [0, 0, -0.03])
WIDE_RIGS = {
    "sphere": (Rig.single(Lens("equirect", (), (256, 128))), 4),
    "dual": (Rig((Camera("front", FISHEYE), Camera("/back/image raw", FISHEYE, BACK))), 2),
    "pincushion": (Rig.single(Lens("rational", (90, 91, 60, 50, 0.2, 0, 0, 0, 0.1, 0.05), (128, 96))), 1),
}


def test_colmap_gets_a_plain_pinhole_with_undistort(tmp_path, caplog):
    lens, (file, world_from_rig) = Lens("pinhole", (90, 91, 60, 50, 0.2), (128, 96)), walk(tmp_path, 2)
    write_rig(tmp_path / "rig.yaml", Rig.single(lens))
    video = write_video(tmp_path / "walk.mp4", [painted(lens, pose) for pose in world_from_rig])
    for undistort, model in ((True, "PINHOLE"), (False, "OPENCV")):
        options = {"recording": video, "camera": str(tmp_path / "rig.yaml"), "undistort": undistort}
        assert (
            model
            in (export(file, "colmap", tmp_path / model, **options) / "sparse/0/cameras.txt").read_text()
        )
        assert ("export_distorted" in codes(caplog)) != undistort


@pytest.mark.parametrize("name", WIDE_RIGS)
def test_other_lenses_become_pinhole_views_that_look_where_their_poses_say(name, tmp_path):
    (rig, count), (file, world_from_rig) = WIDE_RIGS[name], walk(tmp_path, 3)
    write_rig(tmp_path / "rig.yaml", rig)
    images = [
        np.hstack([painted(c.lens, p @ c.rig_from_camera) for c in rig.cameras]) for p in world_from_rig
    ]
    video = write_video(tmp_path / "walk.mp4", images, codec="libx264rgb", pixels="rgb24", crf="0")
    output = export(file, "nerfstudio", tmp_path / "out", recording=video, camera=str(tmp_path / "rig.yaml"))
    about = json.loads((output / "transforms.json").read_text())
    assert len(about["frames"]) == len(list((output / "images").iterdir())) == 3 * count
    for frame in about["frames"]:
        f = about | frame
        lens = Lens("pinhole", (f["fl_x"], f["fl_y"], f["cx"] - 0.5, f["cy"] - 0.5), (f["w"], f["h"]))
        expected = painted(lens, np.array(f["transform_matrix"]) * [1, -1, -1, 1])
        errors = np.abs(cv2.imread(str(output / f["file_path"]))[..., ::-1] - expected.astype(float))
        assert errors.mean() < 1.5
        assert errors.max() < 10
    last = (world_from_rig[-1] @ rig.cameras[-1].rig_from_camera)[:3, 3]
    np.testing.assert_allclose(np.array(about["frames"][-1]["transform_matrix"])[:3, 3], last, atol=1e-8)


@pytest.mark.parametrize("images", [True, False])
def test_a_trajectory_stays_the_first_cameras_when_another_is_exported(tmp_path, images):
    rig, (file, world_from_rig) = stereo(), walk(tmp_path, 2)
    write_rig(tmp_path / "rig.yaml", rig)
    video = write_video(tmp_path / "walk.mp4", [picture(size=(128, 48))] * 2) if images else None
    options = {"recording": video, "images": images, "camera": str(tmp_path / "rig.yaml"), "use": ["cam1"]}
    about = json.loads(
        (export(file, "nerfstudio", tmp_path / "out", **options) / "transforms.json").read_text()
    )
    found = np.array([frame["transform_matrix"] for frame in about["frames"]]) * [1, -1, -1, 1]
    np.testing.assert_allclose(found, world_from_rig @ rig.cameras[1].rig_from_camera, atol=1e-8)


@pytest.mark.parametrize("images", [True, False])
def test_a_sensors_trajectory_is_that_of_the_camera_it_names(tmp_path, images, caplog):
    rig, (file, world_from_right) = stereo(), walk(tmp_path, 2)
    write_tum(file, truth(file), "world_from_cam1")
    write_rig(tmp_path / "rig.yaml", rig)
    video = write_video(tmp_path / "walk.mp4", [picture(size=(128, 48))] * 2) if images else None
    options = {"recording": video, "images": images, "camera": str(tmp_path / "rig.yaml")}
    scene = export(file, "nerfstudio", tmp_path / "out", **options) / "transforms.json"
    found = np.array([frame["transform_matrix"] for frame in json.loads(scene.read_text())["frames"]])
    np.testing.assert_allclose(found[1::2] * [1, -1, -1, 1], world_from_right, atol=1e-8)
    np.testing.assert_allclose(np.linalg.solve(found[0], found[1])[:3, 3], [0.1, 0, 0], atol=1e-8)
    assert not caplog.text


def test_a_frame_may_be_a_camera_that_only_the_results_calibration_has(detected, tmp_path):
    write_rig(tmp_path / "whole.yaml", rig := stereo())
    result, world_from_rig = as_result(detected, tmp_path / "gt", Rig(rig.cameras[:1]))
    (result / "summary.json").write_text('{"settings": {"camera": "whole.yaml"}}')
    found = truth(export(result, "tum", tmp_path / "right.txt", frame="cam1")).world_from_body
    np.testing.assert_allclose(found, world_from_rig @ rig.cameras[1].rig_from_camera, atol=1e-8)


@pytest.mark.parametrize("kind", ["nerfstudio", "submission"])
def test_frames_numbered_from_one_are_refused(tmp_path, kind):
    file, _ = walk(tmp_path, 3, np.arange(1, 4) * 10**9)
    write_rig(tmp_path / "rig.yaml", Rig.single(pinhole()))
    camera = None if kind == "submission" else str(tmp_path / "rig.yaml")
    video = write_video(tmp_path / "v.mp4", [picture()] * 3)
    with pytest.raises(InputError, match=r"frames 1 to 3, .* are 0 to 2"):
        export(file, kind, tmp_path / "out", recording=video, camera=camera)


def test_frames_keep_their_numbers_without_a_recording(detected, tmp_path, caplog):
    file, expected = walk(tmp_path, 5, np.array([1, 2, 3, 4, 7]) * 10**9)
    write_rig(tmp_path / "rig.yaml", Rig.single(pinhole()))
    output = export(file, "princeton365", tmp_path / "hall", images=False, camera=str(tmp_path / "rig.yaml"))
    rows = np.loadtxt(output / "hall.gt_trajectory.txt")
    np.testing.assert_allclose(rows[[1, 2, 3, 4, 7], 1:4], expected[:, :3, 3], atol=1e-8)
    assert "export_frames_renumbered" not in codes(caplog)
    export(detected, "submission", tmp_path / "submission")
    assert "export_frames_renumbered" in codes(caplog)


@pytest.mark.parametrize(("view", "depth"), [("v:pan=180,size=32x24", -0.03), ("v:pan=90,size=32x24", 0)])
def test_a_view_of_the_back_lens_has_its_centre_in_every_format(detected, tmp_path, view, depth):
    result, world_from_rig = as_result(detected, tmp_path / "gt", rig := WIDE_RIGS["dual"][0])
    scene = export(result, "nerfstudio", tmp_path / "out", view=[view], images=False) / "transforms.json"
    found = [
        truth(export(result, "tum", tmp_path / "view.txt", view=[view])).world_from_body[0],
        np.array(json.loads(scene.read_text())["frames"][0]["transform_matrix"]),
        world_from_rig[0] @ load_sensors([view], None, 0.0, rig, rig, False).rig_from_sensor["v"],
    ]
    for world_from_view in found:
        np.testing.assert_allclose(world_from_view[:, 3], world_from_rig[0] @ [0, 0, depth, 1], atol=1e-8)


def test_a_sphere_becomes_a_sequence_with_two_views(tmp_path):
    file, world_from_rig = walk(tmp_path, 2)
    video = write_video(tmp_path / "walk.mp4", [picture(size=(128, 64))] * 3)
    views = ["user:size=64x48", "down:size=32x32"]
    output = export(file, "princeton365", tmp_path / "hall", recording=video, camera="equirect", view=views)
    track, down_from_user = read_trajectory(output), np.load(output / "hall.relative_transform.npy")
    np.testing.assert_allclose(track.trajectory.world_from_body @ down_from_user, world_from_rig, atol=1e-8)
    assert track.lost.tolist() == [2 * 10**9]
    for video, role in (("hall.mp4", "user"), ("hall.gt_view.mp4", "gt")):
        assert len(list(open_recording(output / video, output / f"hall.{role}_camera_mtx.npy").frames())) == 3


def test_a_reconstruction_brings_its_points(filmed, tmp_path):
    pycolmap = pytest.importorskip("pycolmap")
    shutil.copytree(filmed, tmp_path / "sfm")
    write_ply(tmp_path / "sfm" / "points.ply", [[1, 2, 3], [4, 5, 6.5]], [[9, 8, 7], [0, 255, 0]])
    model = export(tmp_path / "sfm", "colmap", tmp_path / "c", images=False) / "sparse" / "0"
    point = pycolmap.Reconstruction(model).points3D[1]
    assert (point.xyz.tolist(), point.color.tolist()) == ([1, 2, 3], [9, 8, 7])
    output = export(tmp_path / "sfm", "nerfstudio", tmp_path / "n", images=False)
    cloud = read_cloud(output / json.loads((output / "transforms.json").read_text())["ply_file_path"])
    assert (cloud.points[1].tolist(), cloud.colours[1].tolist()) == ([4, 5, 6.5], [0, 255, 0])


def test_euroc_cameras_are_placed_in_the_body(filmed, tmp_path):
    root = export(filmed, "euroc", tmp_path, images=True, frame="0.1 0 0 0 0.6 0 0.8") / "mav0"
    storage = cv2.FileStorage(str(root / "cam0" / "sensor.yaml"), cv2.FILE_STORAGE_READ)
    data = storage.getNode("T_BS").getNode("data")
    body_from_camera = np.reshape([data.at(index).real() for index in range(16)], (4, 4))
    found = truth(tmp_path).world_from_body @ body_from_camera
    np.testing.assert_allclose(found, truth(filmed).world_from_body, atol=1e-8)
    assert load_rig(root / "cam0" / "sensor.yaml").cameras[0].lens == LENS
    frames = open_recording(root / "cam0" / "data", root / "cam0" / "sensor.yaml").frames()
    originals = open_recording(filmed.parent / "walk.mp4", Rig.single(LENS)).frames()
    assert all(np.array_equal(a.images[0], b.images[0]) for a, b in zip(frames, originals, strict=True))
    assert (root / "cam0" / "data.csv").read_text().splitlines()[2] == "100000000,100000000.png"


@pytest.fixture(scope="module")
def released(detected, tmp_path_factory):
    """A sequence whose user has the right camera, and that camera's own poses as a submission."""
    folder = tmp_path_factory.mktemp("released")
    export(detected, "princeton365", folder / "gt", use=["right", "left"], depth="1.5")
    export(detected, "submission", folder / "submission", frame="right")
    return folder / "gt", folder / "submission" / "gt.txt"


@pytest.mark.parametrize("protocol", ["default", "princeton365"])
def test_a_sequence_scores_its_own_submission_as_perfect(released, protocol):
    summary = evaluate(*released, protocol=protocol, image_size=(640, 480)).summary
    assert (summary["pairs"], summary["coverage"]) == (19, 100)
    assert summary["ate_rmse"] < 2e-4
    assert summary["flow_auc"] > 95


def test_the_released_scorer_reads_a_sequence_and_a_submission(released, tmp_path):
    """It runs as released, but for its fit of a depth mixture, which needs PyTorch."""
    case = shutil.copytree(released[0], tmp_path / "gt")
    shutil.copy(released[1], case / "estimate.txt")
    (case / "expected.json").write_text('{"depth_model": {"components": [{"mean": 1.5, "std": 0.1}]}}')
    script = "import runpy, sys; runpy.run_path(sys.argv.pop(1), run_name='__main__')"
    score = in_oracle("princeton365", script, ROOT / "benchmarks/eval/released_flow.py", case)
    assert (score["total_valid_gt_frames"], score["coverage"]) == (19, 100)
    assert score["ate"] < 2e-4
    assert score["mean_rotation_error"] < 0.02


def test_a_submission_numbers_each_pose_by_its_video(tmp_path, caplog):
    for folder in ("runs", "videos/walk"):
        (tmp_path / folder).mkdir(parents=True)
    times = [0, 40, 80, 160, 200, 240, 280]  # a frame was dropped
    write_video(tmp_path / "videos/walk/walk.mp4", [picture()] * 7, times=times)
    _, expected = walk(tmp_path / "runs", 5, np.array([40, 81, 160, 180, 240]) * 10**6)
    output = export(tmp_path / "runs", "submission", tmp_path / "out", recording=tmp_path / "videos")
    rows = np.loadtxt(output / "walk.txt")
    assert [path.name for path in output.iterdir()] == ["walk.txt"]
    assert rows[:, 0].tolist() == list(range(7))
    assert np.isnan(rows[[0, 4, 6], 1:]).all()
    np.testing.assert_allclose(rows[[1, 2, 3, 5], 1:4], expected[[0, 1, 2, 4], :3, 3], atol=1e-8)
    assert "1 poses fall on no frame" in caplog.text


def test_another_trajectory_is_interpolated_but_not_across_a_gap(tmp_path):
    stamps = np.array([0, 15, 30, 45, 60, 110, 125, 140]) * 10**6
    write_tum(
        tmp_path / "mocap.txt", Trajectory(stamps, poses.compose(np.eye(3), np.outer(stamps, [1e-9] * 3)))
    )
    write_rig(tmp_path / "rig.yaml", Rig.single(pinhole()))
    options = {"recording": write_video(tmp_path / "v.mp4", [picture()] * 5), "camera": tmp_path / "rig.yaml"}
    output = export(tmp_path / "mocap.txt", "nerfstudio", tmp_path / "out", **options)
    frames = json.loads((output / "transforms.json").read_text())["frames"]
    found = {frame["file_path"][-5]: frame["transform_matrix"][0][3] for frame in frames}
    assert found == pytest.approx({"0": 0, "1": 0.04, "3": 0.12})


def test_the_wrong_recording_is_refused_and_harms_no_earlier_export(filmed, tmp_path):
    before = (export(filmed, "nerfstudio", tmp_path / "out", every=3) / "transforms.json").read_text()
    other = write_video(tmp_path / "other.mp4", [picture(size=(640, 480))] * 2)
    with pytest.raises(InputError, match="lacks 5 of the frames"):
        export(filmed, "nerfstudio", tmp_path / "out", recording=other)
    assert (tmp_path / "out" / "transforms.json").read_text() == before
    assert len(list((tmp_path / "out" / "images").iterdir())) == 2
    with pytest.raises(InputError, match="another format"):
        export(filmed, "colmap", tmp_path / "out")


def test_the_refined_lens_is_exported(filmed, tmp_path):
    shutil.copytree(filmed, tmp_path / "gt")
    write_rig(tmp_path / "gt" / "rig.yaml", Rig.single(replace(LENS, parameters=(500, 500, 320, 240))))
    output = export(tmp_path / "gt", "colmap", tmp_path / "out", every=9)
    assert "1 PINHOLE 640 480 500 500 320.5 240.5" in (output / "sparse/0/cameras.txt").read_text()


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("ply", {}, "Choose among tum"),
        ("tum", {"every": 0}, "1 or more"),
        ("tum", {"depth": "2"}, "it is for princeton365"),
        ("tum", {"frame": "left"}, "--frame: 'left' is not"),
        ("tum", {"view": ["user", "down"]}, "one --view"),
        ("euroc", {"view": ["user"]}, "Add --images"),
        ("colmap", {}, "Give --recording, or --no-images"),
        ("colmap", {"images": False}, "Give --camera"),
        ("colmap", {"images": False, "camera": "equirect"}, "no image size"),
        ("submission", {}, "pairs by frame number"),
    ],
)
def test_bad_requests_are_refused(tmp_path, kind, options, message):
    with pytest.raises(InputError, match=message):
        export(walk(tmp_path)[0], kind, tmp_path / "out", **options)
    assert [path.name for path in tmp_path.iterdir()] == ["walk.txt"]


def test_the_command(p365, detected, tmp_path):
    done = p365("export", detected, "--format", "COLMAP", "-o", tmp_path / "out", "--use", "right")
    assert "Wrote 19 poses" in done.stdout
    assert "not solved from images" in done.stderr
    refused = p365("export", detected, "--format", "tum", "-o", detected / "trajectory.txt", code=2)
    assert "its own input" in refused.stderr


def test_a_result_of_one_camera_of_a_calibration_finds_its_images(filmed, tmp_path):
    write_rig(tmp_path / "two.yaml", Rig((Camera("a", LENS.resized((320, 240))), Camera("b", LENS))))
    boards, camera = filmed.parent / "boards.yaml", f"{tmp_path / 'two.yaml'}:b"
    ground_truth(filmed.parent / "walk.mp4", boards=boards, camera=camera, output=tmp_path / "gt")
    recording = open_recording(export(tmp_path / "gt", "euroc", tmp_path / "euroc", images=True))
    assert recording.length == 6 and recording.rig.cameras[0].lens.size == LENS.size
