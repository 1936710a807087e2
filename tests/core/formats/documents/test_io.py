"""Decoding text, and reading YAML, JSON and XML."""

import re
from pathlib import Path

import cv2
import numpy as np
import pytest

from p365_core.formats.boards import load_boards
from p365_core.formats.calibration import load_rig
from p365_core.formats.detections import read_detections
from p365_core.formats.documents.io import read_document, write_document
from p365_core.formats.surveys import read_distances
from p365_core.formats.text.files import MAX_BYTES, natural_key, read_text
from p365_core.runtime.errors import InputError

BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    (tmp_path / "f").write_bytes(f"name: Tür{newline}size: 2{newline}".encode(encoding))
    assert read_text(tmp_path / "f") == "name: Tür\nsize: 2\n"


def test_what_is_no_text_file(tmp_path):
    contents = {"png": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "xlsx": b"PK\3\4", "blank": b" \n"}
    for name, content in (contents | {"big": b"1" * (MAX_BYTES + 2)}).items():
        (tmp_path / name).write_bytes(content)
    causes = {"png": "binary", "xlsx": "workbook", "blank": "empty", "big": "larger than"}
    for name, cause in (causes | {"absent": "no such file", ".": "a folder", "png/x": "cannot be"}).items():
        with pytest.raises(InputError, match=f": .*{cause}"):
            read_text(tmp_path / name)


def test_a_legacy_code_page_matters_only_in_values(tmp_path):
    (tmp_path / "f").write_bytes("a: 1  # 45°\n".encode("cp1252"))
    assert read_document(tmp_path / "f") == {"a": 1}
    (tmp_path / "f").write_bytes("a: Tür\n".encode("cp1252"))
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        read_document(tmp_path / "f")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "[1e-3, 1E5, -.5, 010, 0., 1:30, 2024-01-01, yes]",
            [1e-3, 1e5, -0.5, 10, 0, "1:30", "2024-01-01", True],
        ),
        ("%YAML:1.0 # type\n---\nA.b:2\nm: !!opencv-matrix\n  data:[1]\n", {"A.b": 2, "m": {"data": [1]}}),
        ("a: &x {b: 1, c: 2}\nd: {<<: *x, c: 3}", {"a": {"b": 1, "c": 2}, "d": {"b": 1, "c": 3}}),
        ("size: !!python/tuple [4, 3]\n---\n", {"size": [4, 3]}),
        ('{\n\t"a": 1e2\n}', {"a": 100}),
        ("a:\u00a0\u22121", {"a": -1}),
    ],
)
def test_values(tmp_path, text, expected):
    (tmp_path / "f").write_text(text, "utf-8")
    assert read_document(tmp_path / "f") == expected


@pytest.mark.parametrize("suffix", [".yaml", ".json", ".xml"])
def test_what_opencv_writes(tmp_path, suffix):
    storage = cv2.FileStorage(str(tmp_path / f"f{suffix}"), cv2.FILE_STORAGE_WRITE)
    storage.write("m", np.array([[1.5, -2e-9]]))
    storage.write("name", "left eye")
    storage.release()
    document = read_document(tmp_path / f"f{suffix}")
    assert (document["name"], document["m"]["cols"], document["m"]["data"]) == ("left eye", 2, [1.5, -2e-9])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("f", "a: 1\nb: 2\na: 3", "line 3: .*'a' appears twice"),
        ("f", '{"a": 1, "a": 2}', "'a' appears twice"),
        ("f", "a:\n\tb: 1", "line 2: .*not tabs"),
        ("f.json", '{"a": 1,\n"b" 2}', "line 2: .*not valid JSON"),
        ("f", "a: 1\n---\na: 2", "2 documents"),
        ("f", "a: !!python/object/apply:os.getcwd []", "constructor"),
        ("f", "a: !!int x", "invalid literal"),
        ("f", "a: &a [*a]", "refers to itself"),
        ("f", '<!DOCTYPE a [<!ENTITY b "c">]><opencv_storage/>', "not OpenCV's XML"),
        pytest.param("f", BOMB, "counting aliases", id="aliases"),
        pytest.param("f", "a: " + "[" * 50_000, "nest", id="deep yaml"),
        pytest.param("f", "a: " + "[" * 70 + "]" * 70, "nest", id="nested yaml"),
        pytest.param("f", "[" * 100 + "]" * 100, "nested", id="deep json"),
        pytest.param("f.json", "[" * 50_000, "nested", id="deeper json"),
    ],
)
def test_faults_are_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_document(tmp_path / name)


@pytest.mark.parametrize("name", ["f.yaml", "f.json"])
def test_round_trip(tmp_path, name):
    texts = ["1e3", "08", "no", "é: #"]
    write_document(tmp_path / name, {"z": texts, "a": (np.float64(1e-20), np.int16(3)), "m": np.eye(2)})
    document = read_document(tmp_path / name)
    assert list(document.items()) == [("z", texts), ("a", [1e-20, 3]), ("m", [[1, 0], [0, 1]])]


def test_natural_order():
    names = ["0", "2", "10", "cam", "cam02", "cam2", "cam10", "left"]
    assert sorted(set(names), key=natural_key) == names


def test_the_manuals_examples_load(tmp_path):
    page = (Path(__file__).parents[4] / "docs" / "input-files.md").read_text("utf-8")
    readers = load_boards, load_rig, read_detections, read_distances
    results = []
    for read, example in zip(readers, re.findall(r"```\w+\n(.*?)```", page, re.DOTALL), strict=True):
        (tmp_path / "example").write_text(example)
        results.append(read(tmp_path / "example"))
    boards, rig, detections, distances = results
    assert (len(boards), rig.names, len(detections.stamps), len(distances)) == (60, ["front", "back"], 1, 2)
