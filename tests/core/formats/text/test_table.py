"""The detections and distances files, and through them the table reader."""

import tracemalloc

import numpy as np
import pytest

from p365_core.formats.detections import read_detections, write_detections
from p365_core.formats.surveys import Distance, MarkerCorner, read_distances
from p365_core.formats.text import table
from p365_core.runtime.errors import InputError
from p365_core.targets.aruco import Detections

HEADER = "stamp,camera,marker,u0,v0,u1,v1,u2,v2,u3,v3\n"
CORNERS = "1.5,-2.25,3,4,5,6,7,1000.125"
FIRST = f"1700000000.123456789,cam10,7,{CORNERS}\n"
SECOND = f"1700000000.2,cam2,0,{CORNERS}\n"
CLEAN = HEADER + FIRST + SECOND
IN_NANOSECONDS = CLEAN.replace("0.123", "0123").replace("0.2,", "0200000000,")


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


SAME = {
    "clean": CLEAN,
    "no final newline": CLEAN.rstrip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces": CLEAN.replace(",", "  "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": each_line(lambda line: ",".join(f'"{cell}"' for cell in line.split(","))),
    "quoted after a space": CLEAN.replace("cam10", ' "cam10"'),
    "reversed columns": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "trailing commas": each_line(lambda line: line + ",,"),
    "upper case": HEADER.upper() + FIRST + SECOND,
    "commented header": "# " + CLEAN,
    "titles and blanks": f"Run 3,,\n\n{HEADER}\n{FIRST},,,\n# a remark, here\n{SECOND}\n",
    "remark after a row": CLEAN.replace("125\n", "125  # blurred, a bit\n"),
    "two files joined": HEADER + FIRST + "\ufeff" + HEADER + SECOND,
    "bare nanoseconds": IN_NANOSECONDS,
    "named nanoseconds": IN_NANOSECONDS.replace("stamp", "#timestamp [ns]"),
    "milliseconds": CLEAN.replace("stamp", "stamp_ms").replace("0.123", "0123.").replace("0.2,", "0200,"),
    "savetxt": CLEAN.replace("1700000000.123456789,cam10,7", "1.700000000123456789e+09,cam10,7.0e+00"),
}


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return tmp_path / "table.csv"

    return write


@pytest.fixture(params=["one chunk", "a chunk a line"])
def chunks(request, monkeypatch):
    if request.param == "a chunk a line":
        monkeypatch.setattr(table, "CHUNK_LINES", 1)


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_detections(file, chunks, caplog, form):
    found = read_detections(file(SAME[form]))
    assert found.stamps.tolist() == [1700000000123456789, 1700000000200000000]
    assert found.camera_names == ("cam2", "cam10")
    assert (found.cameras.tolist(), found.markers.tolist()) == ([1, 0], [7, 0])
    assert found.corners.tolist() == [[[1.5, -2.25], [3, 4], [5, 6], [7, 1000.125]]] * 2
    assert not caplog.text


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (SECOND.replace(",1000.125", ""), "has 10 cells"),
        (SECOND.replace("1.5", "1,5"), "has 12 cells"),
        (SECOND.replace("1.5", "nan"), "column u0: 'nan' is not a number"),
        (SECOND.replace("1.5", "1_5"), "not a number"),
        (SECOND.replace("1.5", ""), "column u0: the cell is empty"),
        (SECOND.replace("1.5", "1e30"), "far outside"),
        (SECOND.replace("1.5", '"1,5"'), "one decimal mark"),
        (SECOND.replace("cam2", ""), "column camera"),
        (SECOND.replace("cam2", '"cam2'), "quote"),
        (SECOND.replace(",0,", ",0.5,"), "whole number"),
        (SECOND.replace(",0,", ",-1,"), "marker id"),
        (SECOND.replace(",0,", ",4294967296,"), "marker id"),
        (SECOND.replace("1700000000.2", "#N/A"), "not a number"),
        (SECOND.replace("1700000000.2", "1700000000200"), r"too large.*stamp \[ms\]"),
        (SECOND.replace("1700000000.2", "1700000000200000000"), "another unit"),
        (SECOND.replace("1700000000.2", "1.70001E+09"), "lost its last digits"),
    ],
)
def test_a_broken_row_is_refused_with_its_line(file, chunks, row, message):
    with pytest.raises(InputError, match=f"line 5[,:].*{message}"):
        read_detections(file(f"title\n{HEADER}{FIRST}\n{row}{FIRST}"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER, "no rows"),
        (FIRST, "no header"),
        (FIRST + HEADER + SECOND, "line 1: .*above the header"),
        (CLEAN.replace("marker", "what"), "line 1: the header has no marker"),
        (CLEAN.replace("v3", "v3,time"), "both name the stamp"),
        (CLEAN.replace("stamp", "stamp (frames)"), "unit .* is unknown"),
    ],
)
def test_header_faults(file, text, message):
    with pytest.raises(InputError, match=message):
        read_detections(file(text))


def test_nothing_is_left_out_silently(file, caplog, codes):
    assert len(read_distances(file("from,to,distance,error\n#1,#2,3.5,0.1\nA,B,2.5,0.1"))) == 1
    assert "not used: 'error'" in caplog.text and "unused_columns" in codes()
    assert "left out: 1, from line 2" in caplog.text and "commented_rows" in codes()


def random_detections(count, names=("a,b", 'q"', "Tür #1")):
    rng = np.random.default_rng(0)
    stamps = (np.arange(count) // 50 - 3) * 16_666_667
    corners = rng.uniform(-20, 8000, (count, 4, 2)).astype(np.float32)
    return Detections(stamps, rng.integers(0, 3, count), rng.integers(0, 1000, count), corners, names)


def test_round_trip(tmp_path):
    given = random_detections(500)
    given.corners[0] = [[-0.5, -0.00001], [9999.99996, 0], [0.99996, 1], [-1, 10]]
    write_detections(tmp_path / "d.csv", given)
    found = read_detections(tmp_path / "d.csv")
    arrays = found.stamps, found.cameras, found.markers, found.corners
    assert [array.dtype for array in arrays] == [np.int64, np.int16, np.int32, np.float32]
    assert (found.stamps.tolist(), found.markers.tolist()) == (given.stamps.tolist(), given.markers.tolist())
    assert [found.camera_names[c] for c in found.cameras] == [given.camera_names[c] for c in given.cameras]
    np.testing.assert_allclose(found.corners, given.corners, rtol=0, atol=1e-4)


def test_a_corner_that_is_nan_is_not_written(tmp_path):
    given = random_detections(5)
    given.corners[2, 1, 0] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        write_detections(tmp_path / "d.csv", given)


def test_a_clean_file_is_parsed_by_numpy_in_little_memory(tmp_path, monkeypatch):
    write_detections(tmp_path / "d.csv", random_detections(40_000, ("a", "b", "c")))
    monkeypatch.setattr(table, "CHUNK_LINES", 256)
    monkeypatch.delattr(table, "split_cells")  # which only the slow path calls
    tracemalloc.start()
    count = len(read_detections(tmp_path / "d.csv").stamps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 40_000
    assert peak < 1.5 * 46 * count


@pytest.mark.parametrize(
    "text",
    [
        "from,to,distance,sigma\nmarker:24:1,door #2,6.017,0.002\nA,B,2,\n",
        "From;To;Distance (m);Sigma\nMarker: 24: 1;door #2;6,017;0,002\nA;B;2\n",
        'from,to,distance,sigma\nmarker:24:1,door #2,"6,017","0,002"\nA,B,2\n',
        "sigma_mm\tto\tfrom\tdistance [cm]\n2\tdoor #2\tmarker:24:1\t601.7\n\tB\tA\t200\n",
    ],
)
def test_distances(file, text):
    first = Distance(MarkerCorner(24, 1), "door #2", pytest.approx(6.017), 0.002, 3)
    assert read_distances(file("Distance from door to wall\n" + text)) == [
        first,
        Distance("A", "B", 2, None, 4),
    ]


def test_sigma_needs_no_column_and_accents_have_one_spelling(file):
    assert read_distances(file("from,to,distance\nTu\u0308r,B,1.5")) == [Distance("Tür", "B", 1.5, None, 2)]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("marker:3:4,B,1", "not a marker's corner"),
        ("marker:3,B,1", "not a marker's corner"),
        ("#REF!,B,1", "spreadsheet's error"),
        ("A,A,1", "both ends"),
        ("A,B,0", "not positive"),
        ("A,B,1,0", "sigma is not positive"),
        ("A,B,6017", "millimetres"),
        ("A,B,12,5", "sigma is too large"),
        ('A,B,"6,017"', "decimals or thousands"),
        ('A,B,"1,006.5"', "thousands separators"),
    ],
)
def test_distance_faults(file, row, message):
    with pytest.raises(InputError, match=f"line 2.*{message}"):
        read_distances(file(f"from,to,distance,sigma\n{row}\n"))


def test_sigma_must_name_its_unit_if_the_distance_does(file):
    with pytest.raises(InputError, match="sigma names no unit"):
        read_distances(file("from,to,distance_mm,sigma\nA,B,1500,0.5\n"))


def test_real_tables(data):
    found = read_detections(data / "fisheye-rig/detections.csv")
    assert (found.stamps[0], len(set(found.stamps)), len(found.camera_names)) == (1532639284576205830, 158, 4)
    distances = read_distances(data / "aviary/distances.csv")
    assert distances[6] == Distance(MarkerCorner(104, 1), MarkerCorner(36, 1), 2.369, 0.002, 8)
