import numpy as np
import pytest

from p365_core import InputError
from p365_core.geometry import poses
from p365_eval.inputs.reference import read_sequence
from support.files.recording_files import picture, write_video
from support.warning_codes import logged_codes

RELATIVE = poses.exp([0.1, 0.2, 0.3, 0, 0.05, 0])


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "a.gt_trajectory.txt").write_text("0 0 0 0 0 0 0 1\n")
    for camera, focal in (("user", 50.0), ("gt", 20.0)):
        np.save(tmp_path / f"a.{camera}_camera_mtx.npy", [[focal, 0, 31.5], [0, focal, 23.5], [0, 0, 1]])
        np.save(tmp_path / f"a.{camera}_camera_dist.npy", [[0.1, 0, 0, 0, 0]])
    np.save(tmp_path / "a.relative_transform.npy", RELATIVE)
    for name in ("depth_frame_10", "depth_frame_2", "confidence_frame_2"):
        (tmp_path / f"a.{name}.h5").touch()
    return tmp_path


def test_without_the_video(folder):
    sequence = read_sequence(folder)
    assert sequence.lens.parameters[:5] == (50, 50, 31.5, 23.5, 0.1)
    assert (sequence.lens.size, sequence.fps) == (None, None)
    assert [file.name for file in sequence.depth_files] == ["a.depth_frame_2.h5", "a.depth_frame_10.h5"]
    np.testing.assert_array_equal(sequence.relative_transform, RELATIVE)


@pytest.mark.parametrize(("turn", "size"), [(None, (64, 48)), ((90,), (48, 64))])
def test_the_video_gives_size_and_rate(folder, turn, size):
    write_video(folder / "a.mp4", [picture()] * 5, turn=turn)
    sequence = read_sequence(folder)
    assert (sequence.lens.size, sequence.fps) == (size, pytest.approx(25))


def test_a_damaged_video_is_reported(folder, caplog):
    (folder / "a.mp4").write_bytes(b"\0" * 100)
    assert read_sequence(folder).lens.size is None and "video_unreadable" in logged_codes(caplog)


def test_other_paths_are_no_sequence(folder):
    (folder / "empty").mkdir()
    assert [read_sequence(folder / name) for name in ("empty", "absent", "a.gt_trajectory.txt")] == [None] * 3


@pytest.mark.parametrize(
    ("value", "cause"), [(np.eye(3), "4x4"), (2 * np.eye(4), "not a rigid"), (np.array([{}]), "4x4")]
)
def test_a_wrong_relative_transform(folder, value, cause):
    np.save(folder / "a.relative_transform.npy", value)
    with pytest.raises(InputError, match=cause):
        read_sequence(folder)


def test_a_missing_relative_transform_is_not_the_identity(folder):
    (folder / "a.relative_transform.npy").unlink()
    with pytest.raises(InputError, match=r"lacks a\.relative_transform"):
        read_sequence(folder)
