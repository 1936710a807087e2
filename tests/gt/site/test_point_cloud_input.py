import numpy as np
import pytest

from p365_core.formats.point_clouds import read_cloud, write_ply
from p365_core.runtime.errors import InputError

POINTS = [[1.5, -2, 3], [4, 5, 6.25]]
HEADER = (
    "ply\nformat {} 1.0\ncomment a scan\nelement camera 1\nproperty float focal\nelement vertex 2\n"
    "property uchar label\nproperty float x\nproperty float y\nproperty float z\n"
    "element face 1\nproperty list uchar int vertex_indices\nend_header\n"
)
ASCII = HEADER.format("ascii") + "500\n7 1.5 -2 3\n8 4 5 6.25\n3 0 1 1\n"


def binary(name, order):
    rows = np.array([(7, POINTS[0]), (8, POINTS[1])], f"u1,(3,){order}f4")
    return HEADER.format(f"binary_{name}_endian").encode() + bytes(4) + rows.tobytes()


def saved(tmp_path, content):
    (tmp_path / "cloud").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "cloud"


def test_a_written_cloud_keeps_surveyed_coordinates(tmp_path):
    points, colours = np.add(POINTS, 5_400_000.001), [[1, 2, 3], [255, 0, 9]]
    write_ply(tmp_path / "cloud.ply", points, colours)
    cloud = read_cloud(tmp_path / "cloud.ply")
    assert (cloud.points.tolist(), cloud.colours.tolist()) == (points.tolist(), colours)


@pytest.mark.parametrize(
    "content",
    [ASCII, ASCII.replace("\n", "\r\n"), ASCII.encode("utf-16"), binary("little", "<"), binary("big", ">")],
)
def test_ply(tmp_path, content):
    cloud = read_cloud(saved(tmp_path, content))
    assert (cloud.points.tolist(), cloud.properties["label"].tolist(), cloud.colours) == (
        POINTS,
        [7, 8],
        None,
    )


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2 3\n4 5 6.25",
        "2\n1.5 -2 3 255 0 0\n4 5 6.25 0 0 0\n",
        "//X,Y,Z\n1.5,-2,3\n4,5,6.25\n",
        "id;z;x [mm];y\n0;3;1500;-2\n1;6,25;4000;5\n",
    ],
)
def test_text(tmp_path, text):
    assert read_cloud(saved(tmp_path, text)).points.tolist() == POINTS


def test_missing_points_are_counted(tmp_path, caplog):
    assert read_cloud(saved(tmp_path, "1.5 -2 3\nnan 0 0\n4 5 6.25\n")).points.tolist() == POINTS
    assert "1 of 3" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (binary("little", "<")[:-1], "after 1 of 2"),
        (ASCII.replace("6.25", "six"), "line 16"),
        (ASCII.replace("float z", "float w"), "x, y and z"),
        (ASCII.replace("float y", "real y"), "line 9"),
        (ASCII.replace("vertex 2", "vertex 0"), "no points"),
        ("ply\n", "end_header"),
        ("1 2\n3 4\n", "2 cells"),
        ("x[ft] y z\n1 2 3\n", "unit"),
        ("", "empty"),
    ],
)
def test_broken_files(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_cloud(saved(tmp_path, content))
