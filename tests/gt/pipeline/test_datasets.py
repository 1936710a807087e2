"""The accuracy that is promised on the external data sets, with default settings."""

import json

import cv2
import numpy as np
import pytest

from p365_core import load_rig
from p365_core.formats.boards import load_boards, write_boards
from p365_core.formats.detections import read_detections
from p365_core.formats.surveys import read_distances
from p365_core.geometry import poses
from p365_core.targets.aruco import MarkerDetector
from p365_core.targets.board import BoardRun, BoardSet, Layout
from p365_gt import ground_truth
from p365_gt.frontend.reading import read_sequence
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.motion.solve import solve_sequence
from support.scenes.sites import check, pose_errors, read_poses, rms


def corners_in_world(result, boards, markers):
    numbers, indices = boards.locate(np.asarray(markers))
    placed = {board.number: board.world_from_board for board in result.board_map.boards}
    flat = np.array([boards[n].layout.marker_corners[i] for n, i in zip(numbers, indices, strict=True)])
    return poses.transform(np.array([placed[n] for n in numbers]), np.pad(flat, ((0, 0), (0, 0), (0, 1))))


def frame_errors(folder):
    return np.genfromtxt(folder / "frames.csv", delimiter=",", names=True)["reprojection_px"]


@pytest.mark.parametrize(
    ("name", "camera", "metres", "degrees"),
    [("rendered-floor", "intrinsics", 1e-4, 0.003), ("rendered-sphere", None, 3e-4, 0.01)],
)
def test_rendered(data, p365, tmp_path, name, camera, metres, degrees):
    site = data / name
    camera = site / camera if camera else "equirect"
    done = p365(
        "gt",
        site / "main.mp4",
        "--camera",
        camera,
        "--boards",
        site / "boards.yaml",
        "-o",
        tmp_path,
        "--json",
    )
    (stamps, solved), (true_stamps, truth) = map(
        read_poses, (tmp_path / "trajectory.txt", site / "main.truth.txt")
    )
    np.testing.assert_allclose(stamps, true_stamps, atol=1e-6)
    distances, angles = pose_errors(truth, solved)
    check("position RMS, m", rms(distances), metres)
    check("rotation RMS, deg", rms(angles), degrees)
    summary = json.loads(done.stdout)
    assert summary["warnings"] == []
    assert summary["boards"] == len(np.loadtxt(site / "boards.truth.txt"))


def test_table_photos_share_a_plane(data):
    site = data / "table-photos"
    result = ground_truth(site / "images", camera=site / "camera_matrix.txt", boards=site / "boards.yaml")
    assert len(result.trajectory) == 15
    assert len(result.board_map.boards) == 11
    markers = [board.number for board in result.board_map.boards]
    corners = corners_in_world(result, load_boards(site / "boards.yaml"), markers).reshape(-1, 3)
    check(
        "RMS off one plane, m", np.linalg.svd(corners - corners.mean(0))[1][2] / np.sqrt(len(corners)), 0.002
    )


def test_aviary_predicts_each_distance_left_out(data):
    site = data / "aviary"
    boards, measured = load_boards(site / "boards.yaml"), read_distances(site / "distances.csv")
    take, misses = read_sequence(site / "detections.csv", site / "camera.yaml", boards), []
    for left_out in measured:
        others = SiteConstraints(distances=[d for d in measured if d is not left_out])
        estimate = solve_sequence(take, boards, others).solved.estimate
        assert sorted(estimate.instance_boards) == sorted(set(range(18)) - {0, 13})
        ends = []
        for end in (left_out.start, left_out.end):
            (number,), (index,) = boards.locate(np.array([end.marker]))
            point = estimate.print_scale * np.append(
                boards[number].layout.marker_corners[index, end.corner], 0
            )
            ends.append(
                poses.transform(estimate.world_from_board[estimate.instance_boards == number][0], [point])
            )
        misses.append(np.linalg.norm(ends[0] - ends[1]) - left_out.length)
    assert len(misses) == 7
    check("RMS miss, m", rms(misses), 0.004)


def test_fisheye_rig_reprojects_every_point(data):
    site = data / "fisheye-rig"
    result = ground_truth(site / "detections.csv", camera=site / "camchain.yaml", boards=site / "boards.yaml")
    assert len(result.trajectory) >= 158
    seen, rig = read_detections(site / "detections.csv"), result.rig
    world = corners_in_world(result, load_boards(site / "boards.yaml"), seen.markers)
    world_from_rig = result.trajectory.world_from_body[np.searchsorted(result.trajectory.stamps, seen.stamps)]
    errors = np.empty((len(world), 4))
    for index, camera in enumerate(rig.cameras):
        rows = seen.cameras == index
        points = poses.transform(poses.invert(world_from_rig[rows] @ camera.rig_from_camera), world[rows])
        errors[rows] = np.linalg.norm(camera.lens.project(points) - seen.corners[rows], axis=2)
    check("reprojection RMS, px", rms(errors), 0.79)


def test_tumvi_fisheye(data, tmp_path):
    site = data / "tumvi-fisheye"
    reference = {
        "1520525725372653511": 0.11,
        "r45": 0.10,
        "right": 0.56,
        "top": 1.07,
        "top_right": 0.16,
        "TUM_VI": 0.10,
    }
    boards = load_boards(site / "aprilgrid_6x6.json")
    for name, bound in reference.items():
        image, folder = site / f"{name}.png", tmp_path / name
        result = ground_truth(
            image, camera=site / "tumvi_512_ds_calib.json", boards=site / "aprilgrid_6x6.json", output=folder
        )
        assert len(result.trajectory) == 1
        check(f"{name}: reprojection RMS, px", frame_errors(folder), bound)

        # Corners that played no part in the pose agree with it too.
        grey = (cv2.imread(str(image), cv2.IMREAD_UNCHANGED) >> 8).astype(np.uint8)
        ids, corners = MarkerDetector("DICT_APRILTAG_36h11", 2, range(3, 24, 2)).detect(grey)
        stop = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 50, 1e-3)
        corners = cv2.cornerSubPix(grey, corners.reshape(-1, 1, 2).astype(np.float32), (4, 4), (-1, -1), stop)
        points = poses.transform(
            poses.invert(result.trajectory.world_from_body[0]), corners_in_world(result, boards, ids)
        )
        misses = np.linalg.norm(
            result.rig.cameras[0].lens.project(points).reshape(-1, 2) - corners.reshape(-1, 2), axis=1
        )
        print(f"{name}: OpenCV's corners miss by {rms(misses):.3f} px RMS")
        assert np.median(misses) <= 0.3


def test_wall_tags(data, tmp_path):
    site, boards = data / "wall-tags", tmp_path / "boards.yaml"
    boards.write_text(
        "boards: [{kind: marker, dictionary: DICT_APRILTAG_36h11, marker_size: 0.1651, count: 30}]"
    )
    result = ground_truth(
        site / "fieldvideo/long.mp4",
        camera=site / "intrinsics_fitted.json",
        boards=boards,
        output=tmp_path / "gt",
    )
    assert len(result.trajectory) == 159
    check("worst frame, px", frame_errors(tmp_path / "gt").max(), 0.60)
    assert [board.number for board in result.board_map.boards] == [3, 4]
    assert result.summary["calibration"]["solved"] == []  # the camera is still
    # OpenCV's four ways to refine corners put the tags 0.548 to 0.560 m apart.
    centres = corners_in_world(result, load_boards(boards), [3, 4]).mean(1)
    assert np.linalg.norm(centres[0] - centres[1]) == pytest.approx(0.554, abs=0.006)


def test_wall_charuco(data, tmp_path):
    site, boards = data / "wall-tags", tmp_path / "boards.yaml"
    layout = (
        "kind: charuco, dictionary: DICT_5X5_1000, cols: 12, rows: 8, square_size: 0.0180086, marker_size: "
        "0.0139954"
    )
    boards.write_text(f"boards: [{{{layout}}}]")
    result = ground_truth(
        site / "testcalibration.mp4",
        camera=site / "intrinsics_fitted.json",
        boards=boards,
        output=tmp_path / "gt",
    )
    assert len(result.trajectory) == 161
    check("worst frame, px", frame_errors(tmp_path / "gt").max(), 0.69)


def check_shape(site, result, metres, degrees):
    """The errors after a similarity fit, and that the budget states them."""
    truth, solved = read_poses(site / "main.truth.txt")[1], result.trajectory.world_from_body.copy()
    budget, rigid = result.summary["error_budget"], rms(pose_errors(truth, solved)[0])
    solved[:, :3, 3] *= np.sqrt(truth[:, :3, 3].var(0).sum() / solved[:, :3, 3].var(0).sum())
    distances, angles = pose_errors(truth, solved)
    check("shape RMS, m", rms(distances), metres)
    check("rotation RMS, deg", rms(angles), degrees)
    check("rigid error over the total", rigid / budget["total"], 2)
    assert 0.33 < rms(distances) / budget["shape"] < 2


def test_rendered_field_is_self_calibrated(data):
    site = data / "rendered-field"
    result = ground_truth(site / "main.mp4", camera=site / "intrinsics", boards=site / "boards.yaml")
    assert result.summary["calibration"]["solved"] == ["lens", "readout", "aspect", "warp"]
    check_shape(site, result, 8e-5, 0.015)


def test_rendered_dual_gives_its_lenses_their_transform_and_the_readout_together(data):
    site = data / "rendered-dual"
    result = ground_truth(site / "main.mp4", camera=site / "rig.yaml", boards=site / "boards.yaml")
    check_shape(site, result, 1.5e-4, 0.02)
    rig = result.rig
    truth = load_rig(site / "rig.truth.yaml")
    error = poses.invert(truth.cameras[1].rig_from_camera) @ rig.cameras[1].rig_from_camera
    check("rotation between the lenses, deg", np.degrees(poses.angle(error)), 0.05)
    for camera, true in zip(rig.cameras, truth.cameras, strict=True):
        check(f"readout of {camera.name}, relative", abs(camera.readout / 0.014 - 1), 0.02)
        check(f"focal length of {camera.name}, relative", abs(camera.lens.focal / true.lens.focal - 1), 0.001)


def test_tag_carpet_states_how_far_its_halves_differ(data, tmp_path):
    site, paths = data / "tag-carpet", []
    for half in (0, 1):
        layout = Layout("marker", "DICT_APRILTAG_36h11", 0.193)
        runs = [BoardRun(layout, first_id=tag) for tag in range(10 + half, 109, 2)]
        write_boards(tmp_path / "boards.yaml", BoardSet(runs))
        result = ground_truth(
            site / "mapping/images", camera=site / "camera.yaml", boards=tmp_path / "boards.yaml"
        )
        check("readout against the whole take's 8.1 ms", abs(result.rig.cameras[0].readout - 0.0081), 0.0005)
        paths.append(result.trajectory)
    axes = np.vstack([np.eye(3), -np.eye(3)])  # the set's own fit counts rotations, on axes 1 m long
    fit = poses.rigid_fit(*(poses.transform(path.world_from_body, axes).reshape(-1, 3) for path in paths))
    distances = np.linalg.norm(paths[0].positions - poses.transform(fit, paths[1].positions), axis=1)
    sigmas = np.sqrt(sum(np.einsum("nii->n", path.covariances[:, :3, :3]) for path in paths))
    assert 0.33 < rms(distances / sigmas) < 2
