"""A full disk or a kill leaves no half result, and harms no earlier one."""

import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from p365_core.formats.bags.reader import Bag
from p365_core.formats.bags.writer import write_pose_bag
from p365_core.formats.documents.io import write_document
from p365_core.formats.numpy_files import write_npy
from p365_core.formats.point_clouds import write_ply
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.report.blocks import write_page
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH
from support.files.recording_files import EPOCH, BagFile, picture
from support.folders import tree

MARKER = "summary.json"
STILL = Trajectory(np.arange(300) * 10**8, np.tile(np.eye(4), (300, 1, 1)))
# Kills itself in place of the given rename, or else while it writes.
KILLED = """
import os, pathlib, signal, sys
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH

target, step = pathlib.Path(sys.argv[1]), sys.argv[2]
rename, calls = pathlib.Path.rename, iter(range(100))
die = lambda: os.kill(os.getpid(), signal.SIGKILL)
pathlib.Path.rename = lambda *paths: die() if str(next(calls)) == step else rename(*paths)
if step == "file":
    with whole_file(target) as file:
        file.write_text("killed")
        die()
with ResultFolder(target, GROUND_TRUTH).staged() as folder:
    for name in ("summary.json", "poses", "killed"):
        (folder / name).write_text("killed")
    if step == "writing":
        die()
"""


def write_result(target, text):
    with ResultFolder(target, GROUND_TRUTH).staged() as folder:
        for name in (MARKER, "poses", text):
            (folder / name).write_text(text)


def kill(target, step):
    done = subprocess.run([sys.executable, "-c", KILLED, target, str(step)], check=False)
    assert done.returncode == -signal.SIGKILL


@pytest.mark.parametrize("step", ["writing", *range(8)])
def test_the_next_run_puts_back_what_a_killed_one_was_replacing(tmp_path, step):
    write_result(tmp_path, "old")
    (tmp_path / "notes").write_text("mine")
    before = tree(tmp_path)
    kill(tmp_path, step)
    left = {name: text for name, text in tree(tmp_path).items() if not name.startswith(".")}
    assert left == before or MARKER not in left
    with ResultFolder(tmp_path, GROUND_TRUTH):
        pass
    assert tree(tmp_path) == before


def test_a_file_that_the_user_adds_after_a_kill_is_not_lost_in_putting_back(tmp_path):
    write_result(tmp_path, "old")
    kill(tmp_path, 6)
    (tmp_path / "poses").write_text("mine")
    os.utime(tmp_path / "poses", (time.time() + 5,) * 2)
    with pytest.raises(InputError):
        write_result(tmp_path, "new")
    assert (tmp_path / "poses").read_text() == "mine"
    (tmp_path / "poses").unlink()
    ResultFolder(tmp_path, GROUND_TRUTH).check()
    assert tree(tmp_path) == dict.fromkeys((MARKER, "poses", "old"), "old")


def test_a_kill_while_putting_back_loses_nothing(tmp_path):
    write_result(tmp_path, "old")
    before = tree(tmp_path)
    for step in (7, 1, 2):
        kill(tmp_path, step)
    with ResultFolder(tmp_path, GROUND_TRUTH):
        pass
    assert tree(tmp_path) == before


@pytest.mark.parametrize(
    ("existed", "step"), [(False, "writing"), (False, 0), (True, "writing"), (True, 1), (True, 2)]
)
def test_a_killed_first_run_is_no_obstacle_and_leaves_no_litter(tmp_path, existed, step):
    if existed:
        (tmp_path / "out").mkdir()
    kill(tmp_path / "out", step)
    assert not (tmp_path / "out" / MARKER).exists()
    write_result(tmp_path / "out", "new")
    assert tree(tmp_path) == {"out": False} | {f"out/{name}": "new" for name in (MARKER, "poses", "new")}


def test_a_killed_file_leaves_the_earlier_one(tmp_path):
    (tmp_path / "out").write_text("old")
    kill(tmp_path / "out", "file")
    assert (tmp_path / "out").read_text() == "old"
    with whole_file(tmp_path / "out") as file:
        file.write_text("new")
    assert tree(tmp_path) == {"out": "new"}


def test_a_living_run_is_left_alone(tmp_path):
    with ResultFolder(tmp_path, GROUND_TRUTH).staged() as folder:
        (folder / MARKER).write_text("slow")
        ResultFolder(tmp_path, GROUND_TRUTH).check()
    assert tree(tmp_path) == {MARKER: "slow"}


def test_the_earlier_result_survives_a_disk_that_also_fails_to_put_it_back(tmp_path, monkeypatch):
    write_result(tmp_path, "old")
    before, rename, calls = tree(tmp_path), Path.rename, iter(range(100))

    def failing(*paths):
        if next(calls) > 2:
            raise OSError("gone")
        rename(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", failing)
        with pytest.raises(InputError, match="gone"):
            write_result(tmp_path, "new")
    with ResultFolder(tmp_path, GROUND_TRUTH):
        pass
    assert tree(tmp_path) == before


def test_files_reach_the_disk_before_they_get_their_names(tmp_path, monkeypatch):
    target, early = tmp_path / "out", set()
    monkeypatch.setattr(os, "fsync", lambda file: target.exists() or early.add(os.fstat(file).st_ino))
    write_result(target, "new")
    assert early >= {path.stat().st_ino for path in (target, *target.iterdir())}


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="a device or a pipe"):
        write_document(tmp_path / "pipe", {})


@contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def video():
    from p365_capture.views.video_writer import VideoWriter

    def write(folder):
        with VideoWriter(folder / "a.mp4", (64, 64), 30) as writer:
            for index, image in enumerate(np.random.default_rng(0).integers(0, 255, (8, 64, 64), np.uint8)):
                writer.write(image, index * 10**8)

    return write


def hdf5():
    module = pytest.importorskip("p365_dataset.export.folders")
    return lambda folder: module.write_depths(folder / "a.h5", np.ones(5000))


def colmap_model():
    pycolmap, module = pytest.importorskip("pycolmap"), pytest.importorskip("p365_gt.sfm.colmap")
    model = pycolmap.synthesize_dataset(pycolmap.SyntheticDatasetOptions(num_cameras_per_rig=3))
    return lambda folder: module.write_model(folder, model)


def colmap_database():
    pycolmap, module = pytest.importorskip("pycolmap"), pytest.importorskip("p365_gt.sfm.colmap")

    def write(folder):
        with module.new_database(folder / "a.db") as database:
            camera = database.write_camera(pycolmap.Camera(model="PINHOLE", params=[1, 1, 1, 1]))
            for name in "abcd":
                image = database.write_image(pycolmap.Image(name=name, camera_id=camera))
                database.write_keypoints(image, np.zeros((20_000, 2), np.float32))

    return write


WRITERS = {
    "document": lambda: lambda folder: write_document(folder / "a.yaml", list(range(99))),
    "poses": lambda: lambda folder: write_tum(folder / "a.txt", STILL),
    "page": lambda: lambda folder: write_page(folder / "a.html", "", "", []),
    "cloud": lambda: lambda folder: write_ply(folder / "a.ply", np.ones((99, 3))),
    "npy": lambda: lambda folder: write_npy(folder / "a.npy", np.eye(4)),
    "bag": lambda: lambda folder: write_pose_bag(folder / "bag", STILL, []),
    "video": video,
    "hdf5": hdf5,
    "COLMAP model": colmap_model,
    "COLMAP database": colmap_database,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_gives_one_error_that_names_the_result(tmp_path, name):
    write, target = WRITERS[name](), tmp_path / "out"
    write(tmp_path)
    largest = max(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    write_result(target, "old")
    before = tree(target)
    for size in (150, largest * 3 // 4, largest - 1):
        with (
            pytest.raises(InputError) as error,
            room_for(size),
            ResultFolder(target, GROUND_TRUTH).staged() as folder,
        ):
            write(folder)
        assert str(error.value).startswith(f"{target}: cannot be written")
        assert tree(target) == before


def test_a_bag_with_no_room_to_be_unpacked_is_not_called_damaged(tmp_path):
    bag = BagFile(tmp_path / "bag")
    bag.image("/image", EPOCH, picture())
    path = bag.write(storage="MCAP", compression="FILE")
    with pytest.raises(InputError, match="no room to unpack it"), room_for(150):
        Bag(path)
