"""Each limit of docs/limits.md gives one error, without the memory that the file asks for."""

import io
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest

from p365_core.formats.calibration import load_rig
from p365_core.formats.documents.io import read_document
from p365_core.formats.point_clouds import read_cloud
from p365_core.formats.text.files import MAX_BYTES, MAX_LINE, MAX_WHOLE, read_bytes
from p365_core.formats.trajectories import read_trajectory
from p365_core.formats.trajectories.loading import read_pose_file
from p365_core.runtime.errors import InputError
from p365_core.sensors.images import decode_still
from p365_eval.inputs.depth import load_depth
from support.files.input_samples import TABLES

XYZ = "property float x\nproperty float y\nproperty float z\n"
PLY = "ply\nformat {} 1.0\n{}element vertex {}\n" + XYZ + "end_header\n"
HUGE = 10**18 - 1


def refused(read, path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause) as error:
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 4 * MAX_BYTES
    finally:
        tracemalloc.stop()
    assert str(error.value).startswith(str(path))
    assert len(str(error.value)) < len(str(path)) + 300


def aliases(form):
    levels = (f"a{n + 1}: &a{n + 1} " + form.format(", ".join([f"*a{n}"] * 9)) for n in range(30))
    return "\n".join(["a0: &a0 {x: 1}", *levels])


def npy(shape, dtype="<f4"):
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue() + bytes(64)


def npz(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("depth.npy", content)
    return file.getvalue()


def hdf5(shape):
    with h5py.File(file := io.BytesIO(), "w") as opened:
        opened.create_dataset("depth", shape, "f4", chunks=(1, 8, 8))
    return file.getvalue()


def png(side):
    header = b"IHDR" + struct.pack(">II5B", side, side, 16, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header))


def read_pose(path):
    return read_pose_file(path, "Give a pose.")


CASES = {
    "aliases.yaml": (read_document, aliases("[{}]"), "1,000,000 values"),
    "merges.yaml": (read_document, aliases("{{<<: [{}]}}"), "1,000,000 values"),
    "repeats.yaml": (read_document, f"a: &a {'x' * 10**5}\nb: [{'*a, ' * 200}]", "16 MB of text"),
    "circle.yaml": (read_document, "&a [*a]", "refers to itself"),
    "chain.yaml": (
        read_document,
        "- &0 []\n" + "".join(f"- &{n + 1} [*{n}]\n" for n in range(70)),
        "64 deep",
    ),
    "deep.yaml": (read_document, "a: " + "[" * 10**5, "64 deep|nesting depth"),
    "deep.json": (read_document, "[" * 66 + "]" * 66, "64 deep"),
    "deeper.json": (read_document, "[" * 10**5 + "]" * 10**5, "64 deep"),
    "deep.xml": (
        read_document,
        f"<opencv_storage>{'<a>' * 10**4}{'</a>' * 10**4}</opencv_storage>",
        "64 deep",
    ),
    "entities.xml": (read_document, '<!DOCTYPE a [<!ENTITY b "c">]><opencv_storage/>', "not OpenCV's XML"),
    "titles.csv": (
        TABLES["survey"].read,
        "title\n" * 101 + TABLES["survey"].text,
        "no header.*limit of 100 title rows",
    ),
    "titles.txt": (
        read_trajectory,
        "title\n" * 101 + TABLES["trajectory"].text,
        "no rows of numbers.*limit of 100",
    ),
    "digits.csv": (TABLES["crossings"].read, f"marker,time\nA,{'1' * 60_000}x\n", "not a number"),
    "take.csv": (read_trajectory, "Format Version,1.23\n" + "," * 2**23, "line 2: the line is longer"),
    "binary.ply": (read_cloud, PLY.format("binary_little_endian", "", HUGE), "cut short, after 0"),
    "ascii.ply": (read_cloud, PLY.format("ascii", "", HUGE) + "1 2 3\n", "cut short, after 1"),
    "before.ply": (read_cloud, PLY.format("ascii", f"element a {HUGE}\n" * 10, 1), "cut short"),
    "line.ply": (read_cloud, PLY.format("ascii", "", 1) + "1 " * MAX_LINE, "line 8: the line is longer"),
    "camera.npy": (load_rig, npy((10**6, 10**6)), "not a small NumPy array"),
    "pose.npy": (read_pose, npy((10**6, 10**6)), "other than numbers"),
    "depth.npy": (load_depth, npy((10**6, 10**6)), "not a whole NumPy array"),
    "pickle.npy": (load_depth, npy((8,), "|O"), "not a whole NumPy array"),
    "header.npy": (load_depth, b"\x93NUMPY\2\0" + struct.pack("<I", 10**5) + b" " * 10**5, "not a whole"),
    "depth.npz": (load_depth, npz(npy((10**5, 10**5))), "over the limit of 4 GB"),
    "pickle.npz": (load_depth, npz(npy((8,), "|O")), "not a whole NumPy archive"),
    "wide.h5": (load_depth, hdf5((1, 10**5, 10**5)), "over the limit"),
    "long.h5": (load_depth, hdf5((10**12, 8, 8)), "over the limit"),
    "depth.png": (load_depth, png(30_000), "30000x30000 is over the limit"),
    "size.yaml": (load_rig, "K: [9, 0, 5, 0, 9, 5, 0, 0, 1]\nsize: [100000, 100000]", "size"),
}


@pytest.mark.parametrize("name", CASES)
def test_beyond_a_limit(tmp_path, name):
    read, content, cause = CASES[name]
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    refused(read, tmp_path / name, cause)


@pytest.mark.parametrize("line", [1, 3])
@pytest.mark.parametrize("name", TABLES)
def test_the_longest_line(tmp_path, name, line):
    table, path = TABLES[name], tmp_path / "table.csv"
    lines = table.text.split("\n")
    path.write_text(table.text, "utf-8")
    clean = table.read(path)
    lines[line - 1] = lines[line - 1].ljust(MAX_LINE)
    path.write_text("\n".join(lines), "utf-8")
    assert table.read(path) == clean
    lines[line - 1] += " "
    path.write_text("\n".join(lines), "utf-8")
    refused(table.read, path, f"line {line}: the line is longer than 65536")


@pytest.mark.parametrize(
    ("read", "limit"), [(read_document, "16 MB"), (read_cloud, "4 GB"), (read_bytes, "4 GB")]
)
def test_a_file_too_large_to_hold(tmp_path, read, limit):
    with (tmp_path / "large").open("wb") as file:
        file.write(b"1 2 3\n" * 1000)
        file.truncate(MAX_WHOLE + 1)  # a hole, which takes no room
    refused(read, tmp_path / "large", f"larger than {limit}")


@pytest.mark.parametrize("data", [png(16_385), b"\xff\xd8\xff\xc0\0\x11\x08\xff\xff\xff\xff\x03"])
def test_an_image_is_refused_by_its_header(data):
    with pytest.raises(ValueError, match="over the limit of 268,435,456 pixels"):
        decode_still(np.frombuffer(data, np.uint8), colour=True)
