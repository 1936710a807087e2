"""The files that each command writes, their keys and columns, and the members of Python's results.

The inputs are as small as each command accepts, since only the form of the results matters here.
"""

import itertools
import json
import shutil

import cv2
import numpy as np
import pytest
import yaml

from p365_capture import open_recording
from p365_core import Camera, Lens, Rig, Trajectory, load_rig
from p365_eval import evaluate
from p365_gt import ground_truth
from support.contract import MARKERS_PER_BOARD, board_points, describe_folder, schema, write_rows


def simulated(command, factory, *options):
    folder = factory.mktemp("simulated")
    command("simulate", "-o", folder, *options)
    return folder


def site_of(folder):
    return "--camera", folder / "camera.yaml", "--boards", folder / "boards.yaml"


@pytest.fixture(scope="module")
def video(command, tmp_path_factory):
    """Twelve small frames, and their result in `gt`."""
    options = "--camera", "pinhole", "--size", "640x480", "--count", 4, "--duration", 1, "--fps", 12
    folder = simulated(command, tmp_path_factory, *options)
    command("gt", folder / "recording.mp4", *site_of(folder), "-o", folder / "gt")
    return folder


@pytest.fixture(scope="module")
def walk(command, tmp_path_factory):
    """Eight seconds of detections through a rolling shutter, with an IMU."""
    options = "--camera", "pinhole", "--count", 6, "--duration", 8, "--fps", 10, "--readout", 0.016
    return simulated(command, tmp_path_factory, *options, "--detections", "--imu")


@pytest.fixture(scope="module")
def fisheye_walk(command, tmp_path_factory):
    options = "--camera", "dual-fisheye", "--count", 6, "--duration", 6, "--fps", 5
    return simulated(command, tmp_path_factory, *options, "--detections")


@pytest.fixture
def pin_result(command, assert_pinned, tmp_path):
    """Runs a command with `-o` and `--json`, and checks that it prints its main file. Returns the folder."""

    def run(name, main_file, *arguments):
        printed = json.loads(command(*arguments, "-o", tmp_path / name, "--json"))
        assert printed == json.loads((tmp_path / name / main_file).read_text("utf-8"))
        assert printed["format"] == 1
        assert_pinned(f"results/{name}", describe_folder(tmp_path / name))
        return tmp_path / name

    return run


@pytest.fixture
def pin_json(command, assert_pinned):
    def run(name, *arguments):
        assert_pinned(f"results/{name}", schema(json.loads(command(*arguments, "--json"))))

    return run


def test_simulate(walk, command, tmp_path_factory, assert_pinned):
    options = "--camera", "insta360", "--size", "64x64", "--duration", 0.1, "--fps", 20
    insv = simulated(command, tmp_path_factory, *options)
    assert_pinned("results/simulate", {"detections": describe_folder(walk), "insv": describe_folder(insv)})


def test_gt_of_a_video(video, assert_pinned):
    assert_pinned("results/gt", describe_folder(video / "gt"))


def test_gt_with_an_imu_and_measurements(walk, tmp_path, pin_result):
    origins = [board_points(walk, number, [0, 0, 0]) for number in range(6)]
    survey = [(MARKERS_PER_BOARD * number, 0, *origin) for number, origin in enumerate(origins)]
    distance = "marker:0:0", f"marker:{MARKERS_PER_BOARD}:0", np.linalg.norm(origins[0] - origins[1])
    options = (
        *("--survey", write_rows(tmp_path / "survey.csv", "marker,corner,x,y,z", survey)),
        *("--distances", write_rows(tmp_path / "distances.csv", "from,to,distance", [distance])),
        *("--imu", walk / "imu.csv", "--sensor", "imu"),
    )
    pin_result("gt_with_imu", "summary.json", "gt", walk / "detections.csv", *site_of(walk), *options)


def test_gt_with_a_moved_and_a_duplicated_board(walk, tmp_path, pin_result):
    """Board 5 poses as a copy of board 4. Board 3 poses as board 2, after it has been moved at 4 s."""
    header, *lines = (walk / "detections.csv").read_text().splitlines()
    rows = []
    for stamp, camera, marker, *corners in (line.split(",") for line in lines):
        board = int(marker) // MARKERS_PER_BOARD
        if board != (3 if float(stamp) < 4 else 2):
            rows.append((stamp, camera, int(marker) - MARKERS_PER_BOARD * (board in (3, 5)), *corners))
    detections = write_rows(tmp_path / "detections.csv", header, rows)
    pin_result("gt_with_faults", "summary.json", "gt", detections, *site_of(walk), "--readout", 0.016)


def test_check(video, pin_json):
    pin_json("check", "check", video / "recording.mp4", *site_of(video))


def test_check_of_a_bad_take(video, tmp_path, pin_json):
    """Blank images, named by their times, with a dropped frame and then a stall."""
    for number in [*range(10), *range(12, 30), *range(90, 100)]:
        cv2.imwrite(str(tmp_path / f"{number / 10:.1f}.png"), np.zeros((480, 640), np.uint8))
    pin_json("check_with_faults", "check", tmp_path, *site_of(video))


def test_difficulty(video, pin_result):
    pin_result("difficulty", "difficulty.json", "difficulty", video / "recording.mp4")


def test_views_and_boards(video, command, tmp_path, assert_pinned):
    camera = "--camera", video / "camera.yaml", "--view", "ahead:fov=40,size=64x48"
    command("views", video / "recording.mp4", *camera, "-o", tmp_path / "views")
    command("boards", "--only", 0, "-o", tmp_path / "boards" / "boards.pdf")
    assert_pinned("results/views_and_boards", describe_folder(tmp_path))


def test_export(video, command, tmp_path, assert_pinned):
    for kind in ("tum", "kitti"):
        command("export", video / "gt", "--format", kind, "-o", tmp_path / f"{kind}.txt")
    for kind in ("euroc", "colmap", "nerfstudio"):
        command("export", video / "gt", "--format", kind, "--images", "--every", 6, "-o", tmp_path / kind)
    for kind in ("princeton365", "submission"):
        command("export", video / "gt", "--format", kind, "-o", tmp_path / kind)
    assert_pinned("results/export", describe_folder(tmp_path))


def test_eval(video, pin_result):
    options = "--camera", video / "camera.yaml", "--depth", 2, "--estimate-frame", "0 0 0 0 0 0 1"
    pin_result("eval", "score.json", "eval", video / "gt", video / "truth.txt", *options, "--rpe-delta", "3f")


def test_eval_with_a_diagnosis(walk, tmp_path, pin_json):
    np.savetxt(tmp_path / "millimetres.txt", np.loadtxt(walk / "truth.txt") * [1, 1e3, 1e3, 1e3, 1, 1, 1, 1])
    pin_json(
        "eval_with_a_diagnosis", "eval", walk / "truth.txt", tmp_path / "millimetres.txt", "--align", "se3"
    )


def test_eval_of_several(walk, tmp_path, pin_result):
    estimates = [shutil.copy(walk / "truth.txt", tmp_path / name) for name in ("one.txt", "two.txt")]
    pin_result("eval_of_several", "score.json", "eval", walk / "truth.txt", *estimates)


@pytest.mark.parametrize("protocol", ["princeton365", "evo", "penncosyvio", "bpod", "hilti"])
def test_eval_protocols(walk, pin_json, protocol):
    pin_json(f"eval_{protocol}", "eval", walk / "truth.txt", walk / "truth.txt", "--protocol", protocol)


def test_surveys(walk, tmp_path, pin_result, pin_json):
    points = dict(zip("ABCDEF", [0, 4, 5 + 3j, 2 + 5j, -1 + 3j, 2 + 2j], strict=True))
    rows = [[a, b, abs(points[a] - points[b])] for a, b in itertools.combinations(points, 2)]
    rows[5][2] += 0.5  # a blunder
    distances = write_rows(tmp_path / "distances.csv", "from,to,distance", rows)
    floor = pin_result("survey_markers", "markers.json", "survey", "markers", distances)
    crossings = write_rows(tmp_path / "crossings.csv", "marker,time", [("A", 1), ("B", 5), ("C", 8)])
    pin_json("survey_crossings", "survey", "crossings", floor, crossings, "-o", tmp_path / "reference.txt")
    pin_json("survey_rail", "survey", "rail", walk / "truth.txt", "--stop", 2)


@pytest.mark.parametrize("name", ["floorplan", "floorplan_of_a_corridor"])
def test_floorplan(walk, tmp_path, pin_result, name):
    """A corridor's two walls leave the shift along them undetermined."""
    plan = np.full((200, 300), 255, np.uint8)
    cv2.polylines(plan, [np.array([(20, 20), (280, 20), (280, 120), (200, 180), (20, 180)])], True, 0, 2)
    cv2.imwrite(str(tmp_path / "plan.png"), plan)
    walls = plan == 0
    if name == "floorplan_of_a_corridor":
        walls[:, :70] = walls[:, 150:] = False
    rows, columns = np.nonzero(walls)
    heights = np.random.default_rng(0).uniform(0.1, 2.5, len(rows))
    np.savetxt(tmp_path / "points.txt", np.column_stack([0.05 * columns + 0.1, 0.05 * (200 - rows), heights]))
    inputs = tmp_path / "points.txt", tmp_path / "plan.png", "--trajectory", walk / "truth.txt"
    pin_result(name, "floorplan.json", "floorplan", *inputs, "--resolution", 0.05)


def test_calibrate_time_and_handeye(walk, pin_result):
    truth = walk / "truth.txt"
    pin_result("calibrate_time", "time.json", "calibrate", "time", truth, walk / "imu.csv")
    pin_result("calibrate_handeye", "handeye.json", "calibrate", "handeye", truth, truth)


def test_calibrate_intrinsics_and_rig(fisheye_walk, video, pin_result):
    lens = video / "recording.mp4", *site_of(video), "--force"
    pin_result("calibrate_intrinsics", "intrinsics.json", "calibrate", "intrinsics", *lens)
    rig = fisheye_walk / "detections.csv", *site_of(fisheye_walk)
    pin_result("calibrate_rig", "rig.json", "calibrate", "rig", *rig)


def test_calibrate_photometric(video, tmp_path, pin_result):
    light = np.exp(cv2.resize(np.random.default_rng(0).uniform(-3.5, 0, (6, 8)), (160, 120)))
    exposures = np.geomspace(0.05, 20, 12)
    (tmp_path / "images").mkdir()
    for number, exposure in enumerate(exposures):
        image = 255 * (light * exposure).clip(0, 1) ** (1 / 2.2)
        cv2.imwrite(str(tmp_path / f"images/{number}.png"), image.round().astype(np.uint8))
    np.savetxt(tmp_path / "exposures.txt", exposures)
    sweep = tmp_path / "images", "--exposures", tmp_path / "exposures.txt"
    wall = "--wall", video / "recording.mp4", *site_of(video)
    pin_result("calibrate_photometric", "photometric.json", "calibrate", "photometric", *sweep, *wall)


def test_calibrate_mocap_and_verify(command, tmp_path_factory, tmp_path, pin_result):
    """The rig's truth serves as its mocap poses, and one large marker as both board and target."""
    boards = tmp_path / "marker.yaml"
    boards.write_text("boards: [{kind: marker, dictionary: DICT_4X4_1000, marker_size: 0.3}]")
    options = "--camera", "pinhole", "--boards", boards, "--duration", 8, "--fps", 10, "--detections"
    take = simulated(command, tmp_path_factory, *options)
    recording = take / "detections.csv", "--rig-poses", take / "truth.txt"
    calibration = pin_result(
        "calibrate_mocap", "mocap.json", "calibrate", "mocap", *recording, *site_of(take)
    )

    centre = board_points(take, 0, [0.15, 0.15, 0])
    np.savetxt(
        tmp_path / "target.txt", [[stamp, *centre, 0, 0, 0, 1] for stamp in np.arange(80) / 10], "%.6f"
    )
    target = "--target-poses", tmp_path / "target.txt", "--boards", boards, "--calibration", calibration
    pin_result("verify", "verification.json", "verify", *recording, *target)


def test_reconstruct(command, tmp_path_factory, pin_result):
    pytest.importorskip("pycolmap")
    take = simulated(command, tmp_path_factory, "--size", "768x384", "--duration", 3, "--fps", 2)
    pin_result("reconstruct", "summary.json", "reconstruct", take / "recording.mp4", "--camera", "equirect")


def test_batch(video, tmp_path, pin_result):
    pytest.importorskip("distributed")
    sequence = {
        "recording": str(video / "recording.mp4"),
        "gt": {"camera": str(video / "camera.yaml"), "boards": str(video / "boards.yaml")},
        "estimates": {"slam": str(video / "truth.txt")},
    }
    (tmp_path / "manifest.yaml").write_text(yaml.safe_dump({"format": 1, "sequences": {"walk": sequence}}))
    pin_result("batch", "batch.json", "batch", tmp_path / "manifest.yaml", "--workers", 1)


def test_members_of_python_objects(video):
    recording = open_recording(video / "recording.mp4", rig=video / "camera.yaml", cameras=(), colour=False)
    [frame] = recording.frames(first=3, stop=4)
    assert (frame.stamp, frame.images[0].shape) == (250_000_000, (480, 640))
    assert (recording.length, recording.timed) == (12, True)
    assert isinstance(recording.rig, Rig) and isinstance(recording.whole_rig, Rig)

    [camera] = load_rig(video / "camera.yaml").cameras
    assert isinstance(camera, Camera) and isinstance(camera.lens, Lens)
    assert (camera.name, camera.rig_from_camera.shape, camera.topic, camera.readout) == (
        "cam0",
        (4, 4),
        None,
        None,
    )
    assert (camera.lens.model, camera.lens.size) == ("pinhole", (640, 480))
    assert len(camera.lens.parameter_names) == len(camera.lens.parameters)

    result = ground_truth(
        video / "recording.mp4", boards=video / "boards.yaml", camera=recording.rig, sensors=["cam0"]
    )
    path = result.trajectory
    assert isinstance(path, Trajectory) and isinstance(result.sensors["cam0"], Trajectory)
    assert isinstance(result.rig, Rig) and result.summary["posed"] == 12
    shapes = [array.shape for array in (path.stamps, path.world_from_body, path.covariances, path.positions)]
    assert shapes == [(12,), (12, 4, 4), (12, 6, 6), (12, 3)] and path.stamps.dtype == np.int64

    board = result.board_map.boards[0]
    assert result.board_map.print_scale == 1
    assert (board.number, board.kind, board.doubtful) == (0, "main", False) and board.sightings > 0
    assert (board.world_from_board.shape, board.covariance.shape) == ((4, 4), (6, 6))

    score = evaluate(path, video / "truth.txt", camera=camera.lens, depth=2.0)
    assert score.summary["pairs"] == 12
    per_pair = score.stamps, score.position_errors, score.rotation_errors, score.flows
    assert [len(values) for values in per_pair] == [12] * 4
