import json
from dataclasses import replace

import numpy as np
import pytest
import yaml

from p365_calib.intrinsics.calibrate import calibrate_intrinsics
from p365_calib.rig.calibrate import calibrate_rig
from p365_calib.rig.inputs import RigRecording, open_recordings, read_ruler
from p365_capture.nodes.rig_plan import RigArguments, plan_rig
from p365_capture.recordings.feeds import Splitter
from p365_capture.recordings.recording import open_recording
from p365_capture.rig import names
from p365_capture.rig.mounts import load_mounts
from p365_capture.simulation import zed_rig
from p365_capture.simulation.cameras import dual_fisheye, equirect
from p365_capture.simulation.detections import simulate_detections
from p365_capture.simulation.motion import walk
from p365_capture.simulation.scene import Placement, Scene, default_boards, floor_scene
from p365_core.formats.boards import write_boards
from p365_core.formats.calibration import load_rig, write_rig
from p365_core.formats.detections import write_detections
from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.sensors.imu import Imu
from p365_core.sensors.rig import UNPLACED, Camera, Rig
from p365_eval import evaluate
from p365_gt import ground_truth
from p365_gt.mapping.model.board_map import BoardMap, MappedBoard, write_map
from support.files.recording_files import EPOCH, BagFile, picture
from support.report_pages import Page
from support.scenes.calibration_sets import write_images

BOARDS, LENS = default_boards(), zed_rig.rectified_lens((1920, 1200))
FLOOR, WALK = floor_scene(BOARDS, 5), walk(radius=0.8, tilt=1.0)
SPHERE = Rig((replace(equirect((5760, 2880)).cameras[0], readout=0.0),))
STEREO = Rig(
    (Camera("left", LENS, zed_rig.RIG_FROM_LEFT, readout=0.0), Camera("right", LENS, zed_rig.RIG_FROM_RIGHT)),
    Imu(zed_rig.RIG_FROM_IMU, 0.002),
)
OFFSET = -1234.5678  # s, from the ZED's clock to the 360 camera's

# Two cameras that look apart, each at a board of its own.
FRONT_FROM_BACK = poses.exp([0.05, 3.0, -0.1, 0.03, 0.08, -0.12])
BACK_TO_BACK = Rig((Camera("front", LENS, readout=0.0), Camera("back", LENS, FRONT_FROM_BACK, readout=0.0)))
LOOSE = Rig(tuple(replace(camera, rig_from_camera=UNPLACED) for camera in BACK_TO_BACK.cameras))
AHEAD = poses.compose(np.eye(3), [-0.1, -0.1, 0.5])
WALLS = Scene([Placement(BOARDS[0], AHEAD), Placement(BOARDS[1], FRONT_FROM_BACK @ AHEAD)])


def errors(found, truth):
    """Millimetres and degrees."""
    error = poses.invert(truth) @ found
    return np.array([1000 * np.linalg.norm(error[:3, 3]), np.degrees(poses.angle(error))])


def record(path, scene, rig, motion, times, offset=0.0):
    found = simulate_detections(scene, rig, motion, times, 0.2, seed=len(times))
    write_detections(path, replace(found, stamps=found.stamps - round(offset * SECOND)))
    write_boards(path.with_name("boards.yaml"), BOARDS)
    return path


def swung(*axes):
    sizes = np.array([*axes, 0.05, 0.05, 0.05])
    return lambda seconds: poses.exp(
        sizes * np.sin(np.multiply.outer(seconds, [2.1, 2.9, 3.7, 1.3, 1.7, 2.3]))
    )


def back_to_back(folder, motion, **options):
    csv = record(folder / "both.csv", WALLS, BACK_TO_BACK, motion, np.arange(60) / 10)
    return calibrate_rig([RigRecording(csv, LOOSE)], boards=folder / "boards.yaml", **options)


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory, p365):
    """The 360 camera at 30 Hz and the ZED at 15 Hz, each with its own clock."""
    folder = tmp_path_factory.mktemp("rig")
    sphere = record(folder / "360.csv", FLOOR, SPHERE, WALK, np.arange(120) / 30)
    times = 0.4137 + np.arange(50) / 15
    stereo = record(
        folder / "zed.csv", FLOOR, STEREO, lambda t: WALK(t) @ zed_rig.RIG_FROM_LEFT, times, OFFSET
    )
    write_rig(folder / "360.yaml", SPHERE)
    write_rig(folder / "zed.yaml", STEREO)
    cameras = "--camera", folder / "360.yaml", "--camera", folder / "zed.yaml"
    options = "--boards", folder / "boards.yaml", "-o", folder / "rig", "--json"
    return folder, json.loads(p365("calibrate", "rig", sphere, stereo, *cameras, *options).stdout)


def test_the_360_camera_and_the_zed_are_tied_in_space_and_time(calibrated):
    folder, summary = calibrated
    rig = load_rig(folder / "rig/rig.yaml")
    assert rig.names == ["cam0", "left", "right"] and [c.readout for c in rig.cameras] == [0.0, 0.0, None]
    for camera, truth in zip(rig.cameras[1:], (zed_rig.RIG_FROM_LEFT, zed_rig.RIG_FROM_RIGHT), strict=True):
        found, error = summary["cameras"][camera.name], errors(camera.rig_from_camera, truth)
        assert (error < (0.5, 0.02)).all()
        assert (error < 5 * np.array([1000 * found["sigma_position"], found["sigma_rotation_deg"]])).all()
        assert abs(found["offset"] - OFFSET) < min(0.001, 5 * found["offset_sigma"])
    assert (errors(rig.imu.rig_from_imu, zed_rig.RIG_FROM_IMU) < (0.5, 0.02)).all()
    assert rig.imu.offset is None and "imu_offset_dropped" in summary["warning_codes"]
    assert "Clock offset" in Page(folder / "rig/report.html").text


def test_gt_eval_and_the_launch_file_take_the_one_rig_file(calibrated):
    folder, _ = calibrated
    file, times = folder / "rig/rig.yaml", np.arange(120) / 30
    ground_truth(folder / "360.csv", boards=folder / "boards.yaml", camera=file, output=folder / "gt")
    stamps = np.rint(times * SECOND).astype(np.int64)
    write_tum(folder / "slam.txt", Trajectory(stamps, WALK(times) @ zed_rig.RIG_FROM_LEFT))
    score = evaluate(folder / "gt", folder / "slam.txt", camera=file, estimate_frame="left").summary
    assert score["ate_rmse"] < 0.001 and score["rotation_mean_deg"] < 0.05
    plan = plan_rig(RigArguments(source=str(folder), camera=str(file)), folder)
    [views] = [node.parameters for node in plan.nodes if node.name == "views"]
    mounts, nominal = load_mounts(views["mounts"])
    assert not nominal and (errors(mounts[names.ZED_MOUNT_FRAME], zed_rig.RIG_FROM_LEFT) < (0.5, 0.02)).all()


@pytest.mark.parametrize(
    ("shapes", "use", "expected"),
    [
        ([(64, 128)], (), ["cam0", "cam1"]),
        ([(64, 128)], ["cam1"], ["cam1"]),
        ([(64, 64)] * 2, (), ["cam0", "cam1"]),
        ([(50, 160)], (), ["left", "right"]),
        ([(50, 80)], ["right"], ["right"]),
    ],
)
def test_a_recording_of_one_device_finds_its_cameras_in_the_rig_file(tmp_path, shapes, use, expected):
    stereo = [replace(c, lens=zed_rig.rectified_lens((80, 50))) for c in STEREO.cameras]
    rig = Rig((*dual_fisheye((64, 64)).cameras, *stereo))
    for number, shape in enumerate(shapes):
        write_images(tmp_path / f"lens{number}", [np.zeros(shape)])
    recording = open_recording(tmp_path, rig, use)
    assert recording.rig.names == expected and recording.whole_rig.names == rig.names
    assert Splitter(rig, (128, 64), "/image").rig.names == ["cam0", "cam1"]


def test_a_bags_stereo_pair_is_named_left_and_right(tmp_path):
    bag, topics = BagFile(tmp_path / "zed"), names.ZED_SINCE_5_1
    for image, info, baseline in (
        (topics.left, topics.left_info, 0),
        (topics.right, topics.right_info, 0.12),
    ):
        bag.image(image, EPOCH, picture())
        bag.info(info, baseline=baseline)
    sphere = write_images(tmp_path / "360", [np.zeros((32, 64))])
    _, stereo, again = open_recordings(
        [RigRecording(sphere, "equirect"), RigRecording(bag.write()), RigRecording(bag.path)]
    )
    assert [(c.name, c.topic) for c in stereo.rig.cameras] == [("left", topics.left), ("right", topics.right)]
    assert [camera.name for camera in again.cameras] == ["zed_left", "zed_right"]


def test_cameras_that_share_no_view_are_placed_by_their_motion(tmp_path):
    found = back_to_back(tmp_path, swung(0.3, 0.3, 0.5))
    assert (errors(found.rig.cameras[1].rig_from_camera, FRONT_FROM_BACK) < (0.5, 0.05)).all()


def test_one_axis_is_refused_unless_a_ruler_or_a_map_supplies_the_rest(tmp_path):
    with pytest.raises(UnsolvableError, match=r"back: .* one axis only.*--ruler"):
        back_to_back(tmp_path, swung(0, 0, 0.5))
    with pytest.raises(UnsolvableError, match="hardly turns"):
        back_to_back(tmp_path, swung(0, 0, 0))
    position = ",".join(f"{1000 * value:.0f}" for value in FRONT_FROM_BACK[:3, 3])
    (tmp_path / "ruler.csv").write_text(f"camera,x [mm],y [mm],z [mm],sigma [mm]\nback,{position},1\n")
    write_map(
        tmp_path / "map.yaml",
        BoardMap(tuple(MappedBoard(p.board.number, p.world_from_board) for p in WALLS.placements)),
    )
    for option in ({"ruler": tmp_path / "ruler.csv"}, {"saved_map": tmp_path / "map.yaml"}):
        found = back_to_back(tmp_path, swung(0, 0, 0.5), **option)
        millimetres, degrees = errors(found.rig.cameras[1].rig_from_camera, FRONT_FROM_BACK)
        # With a ruler, only 5 cm of travel tell the turn about the one axis.
        assert millimetres < 1.5 and degrees < min(
            0.3, 4 * found.summary["cameras"]["back"]["sigma_rotation_deg"]
        )


def test_separate_recordings_that_share_no_view(tmp_path):
    motion, one = swung(0.3, 0.3, 0.5), Rig((Camera("cam0", LENS, readout=0.0),))
    front = record(tmp_path / "front.csv", WALLS, one, motion, np.arange(120) / 20)
    back = record(
        tmp_path / "back.csv", WALLS, one, lambda t: motion(t) @ FRONT_FROM_BACK, np.arange(70) / 12, 7.0
    )
    for guess in (None, 7.04):
        found = calibrate_rig(
            [RigRecording(front, one), RigRecording(back, one, offset=guess)], boards=tmp_path / "boards.yaml"
        )
        assert found.rig.names == ["cam0", "back_cam0"]
        assert (errors(found.rig.cameras[1].rig_from_camera, FRONT_FROM_BACK) < (0.5, 0.05)).all()
        assert found.summary["cameras"]["back_cam0"]["offset"] == pytest.approx(7.0, abs=0.001)


@pytest.mark.parametrize("hold", [(), ("lens",)])
def test_a_wrong_lens_is_refined_and_counts_in_the_sigmas_if_it_is_held(tmp_path, hold):
    truth = Rig(
        (Camera("a", LENS, readout=0.0), Camera("b", LENS, poses.exp([0, 0.05, 0, 0.1, 0, 0]), readout=0.0))
    )
    shift = np.array([3, 3, -2, 4, 0, 0, 0, 0, 0])
    wrong = truth.cameras[1].with_lens(replace(LENS, parameters=tuple(LENS.parameters + shift)))
    csv = record(tmp_path / "d.csv", WALLS, truth, swung(0.3, 0.4, 0.5), np.arange(60) / 4)
    given = Rig((truth.cameras[0], wrong))
    found = calibrate_rig([RigRecording(csv, given)], boards=tmp_path / "boards.yaml", hold=hold)
    camera, figures = found.rig.cameras[1], found.summary["cameras"]["b"]
    error = errors(camera.rig_from_camera, truth.cameras[1].rig_from_camera)
    ratios = error / [1000 * figures["sigma_position_at_scale"], figures["sigma_rotation_deg"]]
    assert (ratios < 3).all() and ratios.max() > 0.33
    assert figures["sigma_position"] > 0.002 * 0.1  # the unmeasured print
    assert np.sqrt(np.linalg.eigvalsh(camera.pose_covariance[3:, 3:])[-1]) == pytest.approx(
        figures["sigma_position"]
    )
    lens_error = np.abs(np.subtract(camera.lens.parameters, LENS.parameters))[:4]
    assert (lens_error < 3 * np.sqrt(camera.lens_covariance.diagonal()[:4])).all()
    assert found.rig.cameras[0].lens == LENS
    if hold:
        assert camera.lens == wrong.lens and error[0] > 1
    else:
        assert figures["refined"] == ["camera_matrix"] and lens_error.max() < 1 and error[0] < 0.5


def test_an_unknown_readout_is_solved_and_written(tmp_path):
    motion, one = swung(0.3, 0.3, 0.5), Rig((Camera("cam0", LENS, readout=0.0),))
    rolling, unknown = (Rig((Camera("cam0", LENS, readout=readout),)) for readout in (0.02, None))
    beside = poses.exp([0, 0.05, 0, 0.1, 0, 0])
    first = record(tmp_path / "a.csv", WALLS, one, motion, np.arange(90) / 30)
    second = record(tmp_path / "b.csv", WALLS, rolling, lambda t: motion(t) @ beside, np.arange(70) / 24)
    sources = [RigRecording(first, one), RigRecording(second, unknown, offset=0)]
    camera = calibrate_rig(sources, boards=tmp_path / "boards.yaml").rig.cameras[1]
    assert abs(camera.readout - 0.02) < min(4e-4, 4 * camera.readout_sigma)
    assert (errors(camera.rig_from_camera, beside) < (0.3, 0.03)).all()


def test_a_camera_that_is_not_fixed_to_the_other_is_refused(tmp_path):
    one, times = Rig((Camera("cam0", LENS, readout=0.0),)), np.arange(30) / 10
    first = record(tmp_path / "a.csv", WALLS, one, swung(0.3, 0.3, 0.5), times)
    second = record(tmp_path / "b.csv", WALLS, one, swung(0.2, 0.35, 0.4), times)
    with pytest.raises(UnsolvableError, match="mount is rigid"):
        calibrate_rig(
            [RigRecording(first, one), RigRecording(second, one, offset=0)], boards=tmp_path / "boards.yaml"
        )
    with pytest.raises(InputError, match="this is one camera"):
        calibrate_rig([RigRecording(first, one)], boards=tmp_path / "boards.yaml")


def test_cameras_that_are_not_placed_yet_serve_only_for_calibrating(tmp_path):
    write_rig(tmp_path / "rig.yaml", LOOSE)
    assert [camera.is_placed for camera in load_rig(tmp_path / "rig.yaml", unplaced=True).cameras] == [
        True,
        False,
    ]
    with pytest.raises(InputError, match="p365 calibrate rig"):
        load_rig(tmp_path / "rig.yaml")


def test_lenses_that_are_calibrated_first_give_a_rig_with_honest_sigmas(tmp_path):
    truth = Rig((Camera("a", LENS), Camera("b", LENS, poses.exp([0, 0.05, 0, 0.1, 0, 0]))))
    for name, start in (("lenses", 0), ("rig", 20)):
        record(tmp_path / f"{name}.csv", WALLS, truth, swung(0.3, 0.4, 0.5), start + np.arange(20.0))
    boards = tmp_path / "boards.yaml"
    lenses = calibrate_intrinsics(tmp_path / "lenses.csv", boards=boards, image_size=LENS.size).rig
    found = calibrate_rig([RigRecording(tmp_path / "rig.csv", lenses)], boards=boards)
    figures = found.summary["cameras"]["b"]
    error = errors(found.rig.cameras[1].rig_from_camera, truth.cameras[1].rig_from_camera)
    ratios = error / [1000 * figures["sigma_position_at_scale"], figures["sigma_rotation_deg"]]
    assert 0.33 < ratios.max() < 2.5


def test_one_camera_needs_no_place_on_the_rig(tmp_path):
    write_rig(file := tmp_path / "rig.yaml", LOOSE)
    csv = record(tmp_path / "both.csv", WALLS, BACK_TO_BACK, swung(0.3, 0.3, 0.5), np.arange(8) / 2)
    options = {"boards": tmp_path / "boards.yaml", "camera": file}
    assert len(ground_truth(csv, use=["back"], **options).trajectory) == 8
    with pytest.raises(InputError, match=r"calibrate rig.*--use"):
        ground_truth(csv, **options)
    for name in LOOSE.names:
        write_images(tmp_path / "images" / name, [np.zeros((50, 80))])
    recording = open_recording(tmp_path / "images", file, ["back"])
    assert recording.rig.names == recording.whole_rig.names == ["back"]
    with pytest.raises(InputError, match=r"calibrate rig.*--use"):
        open_recording(tmp_path / "images", file)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("camera,x,y,z\nb,60,150,30", "millimetres"),
        ("camera,x [mm],y,z\nb,60,1,3", "only some lengths"),
        ("camera,x,y,z\nc,0,0,1", "no camera to be placed"),
        ("camera,x,y,z\nb,0,0,1\nb,0,0,1", "listed twice"),
        ("camera,x,y,z,sigma\nb,0,0,1,0", "sigma"),
    ],
)
def test_bad_rulers(tmp_path, text, words):
    (tmp_path / "ruler.csv").write_text(text + "\n")
    with pytest.raises(InputError, match=words):
        read_ruler(tmp_path / "ruler.csv", ["a", "b"])


def test_the_real_fisheye_rig_agrees_with_tagslam(data, tmp_path):
    folder = data / "fisheye-rig"
    chain = yaml.safe_load((folder / "camchain.yaml").read_text())
    lenses = {name: {k: v for k, v in camera.items() if k != "T_cn_cnm1"} for name, camera in chain.items()}
    (tmp_path / "lenses.yaml").write_text(yaml.safe_dump(lenses))
    found = calibrate_rig(
        [RigRecording(folder / "detections.csv", tmp_path / "lenses.yaml")],
        boards=folder / "boards.yaml",
        hold=["lens"],
    )
    for ours, theirs in zip(found.rig.cameras, load_rig(folder / "camchain.yaml").cameras, strict=True):
        assert (errors(ours.rig_from_camera, theirs.rig_from_camera) < (1, 0.05)).all()
    # Refining cam2's lens halves its reprojection error, and moves it by 18 mm.
    assert 0.009 < found.summary["cameras"]["cam2"]["sigma_position"] < 0.036
