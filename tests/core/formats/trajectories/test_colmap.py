import numpy as np
import pytest

from p365_core import InputError
from p365_core.formats.calibration import load_rig
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from support.files.colmap_files import images_binary, images_text

POSES = poses.exp(np.outer(np.arange(1, 5), [0.1, 0.2, -0.1, 1, 0, 0.5]))
NUMBERED = [f"frame {number:04d}.jpg" for number in (3, 4, 6, 10)]


@pytest.mark.parametrize(
    ("name", "content", "given"),
    [
        ("poses.txt", images_text(NUMBERED[::-1], POSES[::-1]).encode(), "poses.txt"),
        ("images.txt", images_text(NUMBERED, POSES, points="").partition("\n")[2].encode(), ""),
        ("sparse/0/images.bin", images_binary(NUMBERED, POSES), ""),
    ],
    ids=["text", "bare text", "binary"],
)
def test_poses_are_inverted_and_numbered_by_name(tmp_path, codes, name, content, given):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_bytes(content)
    track = read_trajectory(tmp_path / given)
    assert (track.kind, track.timed, codes()) == ("colmap", False, ["frame_numbers_from_names"])
    assert (track.trajectory.stamps // 10**9).tolist() == [3, 4, 6, 10]
    np.testing.assert_allclose(track.trajectory.world_from_body, POSES, atol=1e-12)


def test_one_camera_of_a_rig_is_chosen(tmp_path):
    stamps = [1_700_000_000_000_000_000, 1_700_000_000_050_000_000]
    names = [f"cam{camera}/{stamp}.png" for camera in (0, 1) for stamp in stamps]
    (tmp_path / "images.txt").write_text(images_text(names, POSES))
    with pytest.raises(InputError, match=r"several cameras.*cam0/, cam1/"):
        read_trajectory(tmp_path)
    track = read_trajectory(f"{tmp_path}:cam1/")
    assert track.timed and track.trajectory.stamps.tolist() == stamps
    np.testing.assert_allclose(track.trajectory.world_from_body, POSES[2:], atol=1e-12)


def test_a_damaged_model_is_refused(tmp_path):
    (tmp_path / "images.bin").write_bytes(images_binary(NUMBERED, POSES)[:-40])
    (tmp_path / "images.txt").write_text(images_text(NUMBERED, POSES).replace(" 1 frame 0004", "x"))
    for name, cause in (("images.bin", "no whole list"), ("images.txt", "line 4: this is not COLMAP's")):
        with pytest.raises(InputError, match=cause):
            read_trajectory(tmp_path / name)


@pytest.mark.parametrize("form", ["text", "binary"])
def test_against_colmap_itself(tmp_path, form):
    pycolmap = pytest.importorskip("pycolmap")
    options = pycolmap.SyntheticDatasetOptions(num_rigs=1, num_frames_per_rig=4, num_points3D=5)
    model = pycolmap.synthesize_dataset(options)
    getattr(model, f"write_{form}")(tmp_path)
    images = sorted(model.images.values(), key=lambda image: image.name)
    expected = [image.cam_from_world().inverse().matrix() for image in images]
    np.testing.assert_allclose(
        read_trajectory(tmp_path).trajectory.world_from_body[:, :3], expected, atol=1e-9
    )
    point = np.array([0.3, -0.2, 1])
    pixel = load_rig(tmp_path).cameras[0].lens.project(point)
    np.testing.assert_allclose(pixel + 0.5, images[0].camera.img_from_cam(point), atol=1e-9)
