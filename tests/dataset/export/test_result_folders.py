"""A result remembers its whole rig and its inputs, for `p365 eval` and `p365 export` in any folder."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from p365_capture.rig import names
from p365_capture.rig.result_folders import recall_input, remember_inputs
from p365_capture.simulation import zed_rig
from p365_core.formats.bags.writer import write_pose_bag
from p365_core.formats.calibration import load_rig, write_rig
from p365_core.formats.detections import write_detections
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory
from p365_core.sensors.rig import Camera, Rig
from p365_dataset.export.folders import export_folder
from p365_dataset.export.options import ExportOptions
from p365_dataset.export.trajectories import export_tum
from p365_eval import evaluate
from p365_eval.inputs.reference import Reference
from p365_gt import ground_truth
from support.files.recording_files import BagFile, picture, pinhole
from support.scenes.sites import floor_site

OPTICAL = names.ZED_SINCE_5_1.left_frame


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """Solved with relative paths, in a rig whose ZED did not film. The calibration is then deleted."""
    folder, site = tmp_path_factory.mktemp("project"), floor_site(count=5, seconds=0.8)
    site.describe(folder)
    left = Camera("left", pinhole(), zed_rig.RIG_FROM_LEFT)
    write_rig(folder / "rig.yaml", Rig((replace(site.rig.cameras[0], topic=names.IMAGE), left)))
    write_detections(folder / "walk.csv", site.detect())
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        options = {"boards": "boards.yaml", "camera": "rig.yaml", "use": ["cam0"], "sensors": ["left"]}
        ground_truth("walk.csv", output="gts/A", **options)
    (folder / "rig.yaml").unlink()
    return folder / "gts/A"


def _exact(*arguments, **options):
    summary = evaluate(*arguments, align="se3", **options).summary
    assert summary["ate_rmse"] < 1e-6 and summary["rotation_mean_deg"] < 1e-4
    return summary


@pytest.mark.parametrize("frame", ["left", OPTICAL])
def test_an_export_names_its_body_and_is_scored_with_no_option(result, tmp_path, frame):
    for _ in range(2):  # it may be written again
        export_tum(ExportOptions(str(result), "tum", tmp_path / "left.txt", frame=frame))
    assert load_rig(result / "rig.yaml").names == ["cam0"]
    for reference in (result, result / "trajectory.txt", result / "sensors/left.txt"):
        summary = _exact(reference, tmp_path / "left.txt", depth=2.0)
        assert not summary["warnings"] and summary["camera"]["size"] == [64, 48]


@pytest.mark.parametrize("nominal", [False, True])
def test_the_results_rig_joins_the_zeds_tf_and_counts_before_a_nominal_mount(result, tmp_path, nominal):
    truth = read_trajectory(result).trajectory
    mount = [(names.RIG_FRAME, names.ZED_MOUNT_FRAME, poses.exp([0.1, 0, 0, 0, 0.1, 0]))] * nominal
    write_pose_bag(tmp_path / "bag", truth, [*mount, *zed_rig.frame_links()])
    imu = Trajectory(truth.stamps, truth.world_from_body @ zed_rig.RIG_FROM_IMU)
    estimate = replace(
        read_trajectory(tmp_path / "bag"), trajectory=imu, world_frame="odom", body_frame=names.ZED_IMU_FRAME
    )
    for reference in (result, result / "sensors/left.txt"):
        assert _exact(reference, estimate)["warning_codes"] == ["body_frame_assumed"] * nominal


def test_a_sensors_file_is_exported_with_that_cameras_images(result, tmp_path):
    bag = BagFile(tmp_path / "take")
    for stamp in read_trajectory(result).trajectory.stamps[1:4].tolist():
        bag.image(names.IMAGE, stamp, picture(size=(64, 36)))
        bag.image(names.ZED_SINCE_5_1.left, stamp, picture())
    source = str(result / "sensors/left.txt")
    export_folder(ExportOptions(source, "euroc", tmp_path / "out", images=True, recording=bag.write()))
    [sensor] = (tmp_path / "out/mav0").glob("cam*/sensor.yaml")
    assert "comment: left" in sensor.read_text() and str(np.eye(4).ravel().tolist()) in sensor.read_text()


def test_a_result_finds_its_inputs_when_moved_alone_or_with_them(tmp_path, monkeypatch):
    (tmp_path / "lab/data").mkdir(parents=True)
    (tmp_path / "lab/data/take.bag").touch()
    (tmp_path / "lab/gts/A").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "lab/data")
    given = {"stamps": "take.bag:/image", "camera": "equirect", "readout": 0.01}
    record = {"inputs": remember_inputs(given, Path("../gts/A"))}
    assert list(record["inputs"]) == ["stamps"]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "take.bag").touch()  # of the same name, and no input
    for folder in (Path("lab/gts/A"), tmp_path / "elsewhere"):
        assert recall_input(record, "stamps", folder) == [f"{tmp_path}/lab/data/take.bag:/image"]
    shutil.move(tmp_path / "lab", tmp_path / "moved")
    [found] = recall_input(record, "stamps", Path("moved/gts/A"))
    assert Path(found.removesuffix(":/image")).resolve() == tmp_path / "moved/data/take.bag"


def test_a_moved_project_is_followed_by_the_manifest(result, tmp_path):
    project = result.parents[1]
    project.rename(tmp_path / "moved")
    try:
        found = Reference(read_trajectory(tmp_path / "moved/gts/A")).find_input("boards")
        assert Path(found).resolve() == tmp_path / "moved/boards.yaml"
    finally:
        (tmp_path / "moved").rename(project)


def test_a_result_of_the_first_release_does_not_take_its_own_files_for_inputs(tmp_path):
    for folder in (tmp_path / "A", tmp_path / "gts/A"):
        folder.mkdir(parents=True)
        (folder / "rig.yaml").touch()
    record = {"settings": {"camera": "A/rig.yaml"}}
    assert recall_input(record, "camera", tmp_path / "gts/A") == [str(tmp_path / "A/rig.yaml")]
