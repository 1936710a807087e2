"""`p365 calibrate mocap` and `p365 verify`, from files."""

import json
from dataclasses import replace

import numpy as np
import pytest

from p365_calib.mocap.calibrate import calibrate_mocap
from p365_calib.verification.measuring import centre_rays, measure
from p365_calib.verification.pipeline import verify_calibration
from p365_calib.verification.report import binned
from p365_core.formats.bags.writer import write_pose_bag
from p365_core.formats.calibration import load_rig
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.sensors.imu import Imu
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_core.targets.aruco import Detections
from p365_eval import evaluate
from p365_gt import ground_truth
from p365_gt.frontend.reading import sequence_from_detections
from p365_gt.site.boards_pdf import TARGET
from support.report_pages import Page
from support.scenes.headset import LENS, MOCAP_RATE, RIG, Waving, bumped, lollypop, turn
from support.scenes.sites import check

HEADSET = Waving(offset=2.5, fps=10, head_from_body=turn(30, -100, 10, (0.01, -0.05, 0.02)))
FIXED = Waving(moving="board", fps=2, rig=Rig(RIG.cameras[:1]))


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory, p365):
    folder = tmp_path_factory.mktemp("headset")
    recording, take = HEADSET.write(folder), folder / "take.csv"
    given = "--boards", folder / "boards.yaml", "--camera", folder / "camera.yaml", "-o", folder / "out"
    done = p365(
        "calibrate",
        "mocap",
        recording,
        *given,
        "--board-poses",
        f"{take}:board",
        "--rig-poses",
        f"{take}:rig",
        "--json",
    )
    assert json.loads(done.stdout) == json.loads((folder / "out/mocap.json").read_text()) and not done.stderr
    return folder / "out"


def verified(calibration, folder, millimetres=0, seconds=12, **options):
    recording = lollypop(
        offset=1.234, fps=10, seconds=seconds, head_from_body=HEADSET.head_from_body @ bumped(millimetres)
    ).write(folder)
    bodies = {"target_poses": f"{folder}/take.csv:board", "rig_poses": f"{folder}/take.csv:rig"}
    return verify_calibration(recording, calibration=calibration, **bodies | options)


@pytest.mark.parametrize("mistake", ["w-first", "poses look inverted"])
def test_poses_in_another_convention_are_named(tmp_path, mistake):
    recording, track = FIXED.write(tmp_path), read_trajectory(f"{tmp_path}/take.csv:board").trajectory
    rolled = np.roll(poses.quaternion_from_rotation(track.world_from_body), 1, 1)
    w_first = poses.compose(poses.rotation_from_quaternion(rolled), track.positions)
    wrong = w_first if mistake == "w-first" else poses.invert(track.world_from_body)
    write_tum(tmp_path / "wrong.txt", Trajectory(track.stamps, wrong), "world_from_body")
    files = {"boards": tmp_path / "boards.yaml", "camera": tmp_path / "camera.yaml"}
    with pytest.raises(UnsolvableError, match=f"^The mocap's [a-z ]*{mistake}"):
        calibrate_mocap(recording, board_poses=tmp_path / "wrong.txt", offset=0.0, **files)


def test_the_result_is_right(calibrated):
    summary, rig = json.loads((calibrated / "mocap.json").read_text()), load_rig(calibrated / "rig.yaml")
    numbers = np.loadtxt(calibrated / "mount_from_rig.txt")
    mount_from_rig = poses.compose(poses.rotation_from_quaternion(numbers[3:]), numbers[:3])
    millimetres, degrees = HEADSET.errors(
        mount_from_rig @ np.array([each.rig_from_camera for each in rig.cameras])
    )
    check("worst camera, mm", millimetres, 0.3)
    check("worst camera, deg", degrees, 0.02)
    assert summary["offset"] == pytest.approx(2.5, abs=3e-4) and rig.names == RIG.names
    assert summary["board"]["body_from_board"]["position"] == pytest.approx(
        HEADSET.body_from_board[:3, 3], abs=2e-4
    )
    page = Page(calibrated / "report.html")
    assert "left_side" in page.text and "No warnings" in page.text and len(page.charts) == 5


def test_gt_and_eval_take_the_result(calibrated, tmp_path):
    waving = replace(HEADSET, moving="rig", offset=0.0, seconds=4, seed=3)
    result = ground_truth(
        waving.write(tmp_path), boards=tmp_path / "boards.yaml", camera=calibrated / "rig.yaml"
    )
    score = evaluate(
        tmp_path / "take.csv", result.trajectory, estimate_frame=calibrated / "mount_from_rig.txt"
    )
    assert score.summary["ate_rmse"] < 0.0005 and score.summary["rotation_mean_deg"] < 0.05


def test_a_shifted_marker_fails_while_the_board_residual_stays_low(calibrated, tmp_path, p365):
    good = verified(calibrated, tmp_path, output=tmp_path / "first")
    assert good["passed"] and not good["warnings"] and good["offset"] == pytest.approx(1.234, abs=5e-4)
    check("worst camera, px", max(each["error_rms_px"] for each in good["cameras"].values()), 0.31)
    assert good["error_rms"] == pytest.approx(good["error_rms_px"] * 0.55 / LENS.focal, rel=0.2)
    verified(calibrated, tmp_path, 3)
    take = tmp_path / "take.csv"
    given = "--calibration", calibrated, "--target-poses", f"{take}:board", "--rig-poses", f"{take}:rig"
    done = p365(
        "verify",
        tmp_path / "detections.csv",
        *given,
        "--previous",
        tmp_path / "first",
        "-o",
        tmp_path / "second",
        code=1,
    )
    bad = json.loads((tmp_path / "second/verification.json").read_text())
    assert bad["error_rms_px"] > 3 and bad["calibration_rms_px"] < 0.25 and len(bad["failures"]) == 4
    assert [entry["passed"] for entry in bad["history"]] == [
        True,
        False,
    ] and "over the limit of 1" in done.stdout
    page = Page(tmp_path / "second/report.html")
    assert "Drift since the calibration" in page.text
    maps = [chart["data"][0] for chart in page.charts if chart["data"][0].get("type") == "heatmap"]
    assert len(maps) == 4 and np.nanmedian(np.array(maps[0]["z"], float)) == 3.5


def test_a_camera_that_never_saw_the_target_does_not_pass(calibrated, tmp_path):
    summary = verified(calibrated, tmp_path, seconds=4, output=tmp_path / "out")
    assert not summary["passed"] and summary["failures"][0].startswith("left_side is not checked")
    assert verified(calibrated, tmp_path, seconds=4, use=["right_side", "right_front"])["passed"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rig_poses": None}, "on a tracked body"),
        ({"max_error": float("nan")}, "--max-error"),
        ({"offset": float("inf")}, "--offset"),
        ({"previous": "nowhere"}, "no verification.json"),
    ],
)
def test_verify_refuses_wrong_options(calibrated, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        verified(calibrated, tmp_path, seconds=1, **options)


def test_a_clock_offset_cannot_hide_a_turned_camera():
    class Sweep(Waving):
        def head_from_board(self, times):
            return turn(y=20 * times - 20) @ turn(position=(0, 0, 0.6))

    waving = Sweep(**vars(lollypop(seconds=3, moving="board", rig=FIXED.rig)))
    measured = measure(waving.session(), poses.invert(waving.mount_from_cameras()) @ turn(y=0.3))
    assert np.median(measured.errors_px) > 1.5


@pytest.mark.parametrize("lens", [LENS, Lens("equirect", (), (4000, 2000))])
def test_the_homography_finds_the_centre_beyond_a_right_angle(lens):
    layout = TARGET[0].layout
    camera_from_board = turn(y=70 if lens is LENS else 150) @ turn(40, 10, 25, (0, 0, 0.4))
    corners = lens.project(poses.transform(camera_from_board, layout.outline))[None].astype(np.float32)
    one = Detections(np.zeros(1, int), np.zeros(1, int), np.array([249]), corners, ("cam0",))
    seen = sequence_from_detections(one, Rig.single(replace(lens, size=(4000, 2000))), TARGET).sightings
    centre = poses.transform(camera_from_board, layout.outline).mean(0)
    assert centre_rays(seen, [lens], layout)[0] == pytest.approx(centre / np.linalg.norm(centre), abs=1e-6)


def test_bins_hold_means():
    means = binned((800, 800), np.array([[10.0, 10], [20, 20], [790, 10]]), np.array([1.0, 3, 0.25]))
    assert (means[0, 0], means[0, -1], np.isfinite(means).sum()) == (2, 0.25, 2)


def test_fixed_cameras_from_a_pose_topic_keep_their_imu(tmp_path):
    recording, bodies = FIXED.write(tmp_path), FIXED.bodies()["board"]
    write_pose_bag(
        tmp_path / "bag", Trajectory(np.arange(len(bodies)) * 10**9 // MOCAP_RATE + 10**18, bodies), []
    )
    track = read_trajectory(tmp_path / "bag")
    rig = replace(FIXED.rig, imu=Imu(rig_from_imu=turn(10, 0, 0, (0.1, 0, 0))))
    result = calibrate_mocap(
        recording, boards=tmp_path / "boards.yaml", camera=rig, board_poses=track.source, offset=1e9
    )
    assert np.less(FIXED.errors(result.mount_from_rig[None]), (0.3, 0.02)).all()
    assert result.rig.imu.rig_from_imu == pytest.approx(rig.imu.rig_from_imu)


def test_rendered_stills_pair_in_order_and_verify(tmp_path):
    """Images without times, and one numbered pose for each, as a robot gives them."""
    small = Rig((Camera("right_front", LENS.resized((640, 512))),))

    class Ahead(Waving):
        def head_from_board(self, times):
            x, y, z, *place = self.waves(times, 6, 2)
            centred = turn(position=-self.boards[0].layout.outline.mean(0))
            return turn(35 * x, 35 * y, 40 * z, np.column_stack(place) * 0.12 + [0.1, 0.1, 0.45]) @ centred

    def stills(waving, folder):
        images = waving.write(folder, images=True) / "right_front"
        for number, image in enumerate(sorted(images.iterdir()), 1):
            image.rename(images / f"shot{number}.bmp")
        numbered = Trajectory((np.arange(10) + 1) * 10**9, waving.bodies()["board"][::MOCAP_RATE][:10])
        write_tum(folder / "poses.txt", numbered)
        return images, folder / "poses.txt"

    common = {"moving": "board", "fps": 1, "seconds": 10, "rig": small}
    images, numbered = stills(Ahead(**common), tmp_path)
    given = {"boards": tmp_path / "boards.yaml", "camera": small, "board_poses": numbered}
    result = calibrate_mocap(images, **given, output=tmp_path / "out")
    assert (
        result.summary["offset"] is None
        and np.less(Ahead(**common).errors(result.mount_from_rig[None]), (0.5, 0.05)).all()
    )
    images, numbered = stills(Ahead(**vars(lollypop(**common))), tmp_path / "target")
    summary = verify_calibration(
        images, calibration=tmp_path / "out", target_poses=numbered, output=tmp_path / "check"
    )
    check("rendered, px", summary["error_rms_px"], 0.31)
    assert summary["passed"] and "circle" in Page(tmp_path / "check/report.html").tags


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"board_poses": None}, "nothing is tracked"),
        ({"rig_poses": "take.csv"}, "the same poses"),
        ({"body_from_board": "0 0 0"}, "neither a pose nor a matrix"),
        ({"body_from_board": "measured.txt"}, "neither a pose nor a file"),
    ],
)
def test_calibrate_refuses_wrong_options(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        calibrate_mocap(
            FIXED.write(tmp_path),
            boards="boards.yaml",
            camera="camera.yaml",
            **{"board_poses": "take.csv"} | options,
        )


def test_robot_charuco(data, tmp_path):
    folder, boards = data / "robot-charuco", tmp_path / "boards.yaml"
    boards.write_text(
        "boards: [{kind: charuco, dictionary: DICT_6X6_250, cols: 5, rows: 7, "
        "square_size: 0.036195, marker_size: 0.018256}]"
    )
    result = calibrate_mocap(
        folder / "images", boards=boards, camera=folder / "cal_data.yaml", board_poses=folder / "poses.txt"
    )
    check("robot-charuco, px", result.summary["reprojection_rms_px"], 2.66)
    assert result.summary["sightings"] == 16
    assert result.mount_from_rig[:3, 3] == pytest.approx([-0.020, 1.269, 0.286], abs=0.002)
