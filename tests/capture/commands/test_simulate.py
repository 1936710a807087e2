import av
import numpy as np
import pytest

from p365_capture.commands.simulate import simulate as command
from p365_capture.simulation import cameras
from p365_capture.simulation.dataset import SimulationOptions, simulate
from p365_core.formats.boards import load_boards
from p365_core.formats.calibration import load_rig, write_rig
from p365_core.formats.detections import read_detections
from p365_core.formats.documents.io import read_document
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import MANIFEST
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_core.targets.aruco import MarkerDetector

LARGE_MARKERS = "boards: [{kind: marker, dictionary: DICT_5X5_50, marker_size: 0.25, count: 5}]"


def pose(position, orientation):
    return poses.compose(poses.rotation_from_quaternion(orientation), position)


def predicted(folder, frame, camera, markers):
    """Marker corners from the written files alone."""
    row, boards = np.loadtxt(folder / "truth.txt")[frame], load_boards(folder / "boards.yaml")
    camera, places = (
        load_rig(folder / "camera.yaml").cameras[camera],
        read_document(folder / "truth_map.yaml"),
    )
    camera_from_world = poses.invert(pose(row[1:4], row[4:]) @ camera.rig_from_camera)
    corners = []
    for number, index in zip(*boards.locate(markers), strict=True):
        points = np.pad(boards[number].layout.marker_corners[index], ((0, 0), (0, 1)))
        corners.append(poses.transform(camera_from_world @ pose(**places["boards"][number]), points))
    return camera.lens.project(corners)


def test_a_rig_s_video_matches_the_files_beside_it(p365, tmp_path):
    lens, folder = cameras.pinhole((480, 360)).cameras[0].lens, tmp_path / "walk é"
    write_rig(
        tmp_path / "rig.yaml", Rig((Camera("l", lens), Camera("r", lens, poses.exp([0, 0, 0, 0.1, 0, 0]))))
    )
    (tmp_path / "large.yaml").write_text(LARGE_MARKERS)
    inputs = "--camera", tmp_path / "rig.yaml", "--boards", tmp_path / "large.yaml"
    p365("simulate", "-o", folder, *inputs, "--duration", 0.4, "--fps", 7, "--exposure", "1/250")
    names = {
        "recording.mp4",
        "camera.yaml",
        "boards.yaml",
        "truth.txt",
        "truth_camera.yaml",
        "truth_map.yaml",
    }
    assert {path.name for path in folder.iterdir()} == {*names, MANIFEST}
    with av.open(str(folder / "recording.mp4")) as container:
        frames = list(container.decode(video=0))
    assert [frame.time for frame in frames] == pytest.approx(np.loadtxt(folder / "truth.txt")[:, 0], abs=1e-9)
    for camera, image in enumerate(np.hsplit(frames[2].to_ndarray(format="gray"), 2)):
        ids, corners = MarkerDetector("DICT_5X5_50").detect(image.copy())
        assert len(ids) >= 3
        assert np.abs(corners - predicted(folder, 2, camera, ids)).mean() < 1


@pytest.mark.parametrize("camera", ["equirect", "pinhole", "dual-fisheye"])
def test_detections_match_the_files_beside_them_and_boards_stay_in_view(tmp_path, camera):
    found = read_detections(
        simulate(tmp_path, SimulationOptions(camera, duration=20, fps=2, noise=0, detections=True))
    )
    assert np.unique(found.stamps, return_counts=True)[1].min() >= 40
    assert len(np.unique(found.stamps)) == 40
    assert set(found.markers // 20) == set(range(12))
    rows = (found.stamps == 1_500_000_000) & (
        found.cameras == found.cameras[found.stamps == 1_500_000_000][0]
    )
    expected = predicted(tmp_path, 3, found.cameras[rows][0], found.markers[rows])
    assert found.corners[rows] == pytest.approx(expected, abs=1e-3)


def test_the_seed_decides_the_result(tmp_path):
    paths = [
        simulate(tmp_path / name, SimulationOptions(fps=2, seed=len(name), detections=True))
        for name in ("a", "b", "cc")
    ]
    assert paths[0].read_bytes() == paths[1].read_bytes() != paths[2].read_bytes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": "wide"}, "--size.*1920x1200"),
        ({"size": "640x480"}, "twice as wide.*960x480"),
        ({"size": "8x4"}, "at least 16x16"),
        ({"size": "200000x100000"}, "at most"),
        ({"size": "641x480", "camera": "pinhole"}, "--size.*even"),
        ({"camera": "fisheye"}, "no such file.*dual-fisheye"),
        ({"fps": 0}, "--fps"),
        ({"duration": float("nan")}, "--duration"),
        ({"exposure": "1/0"}, "--exposure"),
        ({"exposure": "1/30"}, "--exposure.*0.016"),
        ({"noise": -1}, "--noise"),
        ({"count": 51}, "--count.*1 to 50"),
        ({"count": 0}, "--count"),
        ({"crf": 60}, "--crf"),
        ({"seed": -1}, "--seed"),
    ],
)
def test_bad_options_are_named_and_nothing_is_written(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        command(context=None, output=tmp_path / "out", **options)
    assert not any(tmp_path.iterdir())


def test_calibrations_that_give_no_one_video_size_are_refused(tmp_path):
    lens = Lens("pinhole", (50, 50, 32, 24))
    write_rig(tmp_path / "sizeless.yaml", Rig.single(lens))
    unequal = Camera("a", lens.resized((64, 48))), Camera("b", lens.resized((64, 50)))
    write_rig(tmp_path / "unequal.yaml", Rig(unequal))
    for name, cause in (("sizeless", "no image size"), ("unequal", "differ in height")):
        with pytest.raises(InputError, match=f"{cause}.*--size"):
            simulate(tmp_path / "out", SimulationOptions(tmp_path / f"{name}.yaml"))


def test_an_earlier_recording_is_never_left_beside_new_truth(tmp_path):
    simulate(tmp_path, SimulationOptions(fps=2, detections=True))
    truth = (tmp_path / "truth.txt").read_text()
    with pytest.raises(InputError, match=r"detections\.csv would not match"):
        simulate(tmp_path, SimulationOptions(seed=1))
    with pytest.raises(UnsolvableError, match="--size"):
        simulate(tmp_path, SimulationOptions(size=(64, 32), seed=1, detections=True))
    assert (tmp_path / "truth.txt").read_text() == truth
