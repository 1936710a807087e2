import pytest

from p365_core.formats.boards import load_boards, write_boards
from p365_core.runtime.errors import InputError
from p365_core.targets.board import Board, BoardRun, BoardSet, Layout, pattern_of

GRID = "kind: grid, dictionary: DICT_4X4_1000, cols: 4, rows: 5, marker_size: 0.045, gap: 0.007"
GRID_LAYOUT = Layout("grid", "DICT_4X4_1000", 0.045, 4, 5, 0.007)
APRIL = Layout("aprilgrid", "DICT_APRILTAG_36h11", 0.08, 7, 6, 0.02, border_bits=2)
SECTION = "rows: 5, cols: 4, square_length: 0.045, dictionary: DICT_4X4_1000, ppi: 300, num_boards: 9"
PRINCETON_GRID = f"grid: {{{SECTION}, marker_separation: 0.007, total_markers: 20}}\n"
PRINCETON_CHARUCO = f"charuco: {{{SECTION}, marker_length: 0.03, total_markers: 10}}\n"


@pytest.fixture
def load(tmp_path):
    def read(text):
        (tmp_path / "boards.yaml").write_text(text)
        return load_boards(tmp_path / "boards.yaml").runs

    return read


def own(*entries):
    return "format: 1\nboards:\n" + "".join(f"  - {{{entry}}}\n" for entry in entries)


def test_the_contracts_example(load):
    assert load(own(f"{GRID}, first_id: 0, count: 50")) == (BoardRun(GRID_LAYOUT, 0, 50),)


def test_measured_lengths_stretch_each_axis(load):
    ((run,), stretch) = load(own(f"{GRID}, measured_width: 0.19899, measured_height: 0.25553")), (0.99, 1.01)
    assert run.layout.marker_corners == pytest.approx(GRID_LAYOUT.marker_corners * stretch)
    assert run.layout.outline[2] == pytest.approx([0.19899, 0.25553, 0])
    pattern, designed = (pattern_of(Board(0, layout, 0)) for layout in (run.layout, GRID_LAYOUT))
    assert pattern.xs == pytest.approx(designed.xs * 0.99) and pattern.ys == pytest.approx(designed.ys * 1.01)
    assert run.layout.scale_sigma == pytest.approx(0.00096, rel=0.01) and GRID_LAYOUT.scale_sigma is None


def test_round_trip_of_every_kind(tmp_path):
    charuco = Layout("charuco", "DICT_5X5_100", 0.02, 5, 4, square_size=0.03, legacy=True, inverted=True)
    thin = Layout("aprilgrid", "DICT_APRILTAG_36h11", 0.1, 3, 2, 0.03, border_bits=1)
    marker = Layout("marker", "DICT_ARUCO_ORIGINAL", 1e-3, measured_width=1.01e-3, measured_height=1e-3)
    runs = BoardRun(GRID_LAYOUT, 20, 3), BoardRun(charuco), BoardRun(thin, 50), BoardRun(marker, 5, 9)
    write_boards(tmp_path / "b.yaml", BoardSet(runs))
    assert load_boards(tmp_path / "b.yaml").runs == runs


@pytest.mark.parametrize(
    "text",
    [
        own("kind: aprilgrid, cols: 7, rows: 6, marker_size: 8e-2, gap: 0.02"),
        own("kind: AprilGrid, dictionary: apriltag_36H11, cols: 7, rows: 6, marker_size: 0.08, gap: '0.02'"),
        "target_type: 'aprilgrid'\ntagCols: 7\ntagRows: 6\ntagSize: 0.08\ntagSpacing: 0.25\n",
        '{"tagCols": 7, "tagRows": 6, "tagSize": 0.08, "tagSpacing": 0.25}',
    ],
)
def test_one_aprilgrid_in_every_spelling(load, text):
    assert load(text) == (BoardRun(APRIL),)


def test_princetons_file_with_both_sections_uses_the_grid(load, codes):
    assert load(PRINCETON_CHARUCO + PRINCETON_GRID) == (BoardRun(GRID_LAYOUT, 0, 9),)
    assert "ambiguous_board_file" in codes()


def test_princetons_charuco(load, caplog):
    layout = Layout("charuco", "DICT_4X4_1000", 0.03, 4, 5, square_size=0.045)
    assert load(PRINCETON_CHARUCO) == (BoardRun(layout, 0, 9),)
    assert not caplog.text


def test_kalibrs_ratio_given_as_a_gap_warns(load, codes):
    load(own("kind: aprilgrid, cols: 6, rows: 6, marker_size: 0.088, gap: 0.3"))
    assert "aprilgrid_gap" in codes()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (own(GRID.replace("0.045", "45")), r"boards\[0\].marker_size: 45 looks like millimetres.*0.045"),
        (own(GRID.replace("0.045", "-1")), "positive size"),
        (own(GRID.replace("0.045", ".nan")), "finite"),
        (own(GRID.replace("marker_size", "markersize")), "markersize: this key is unknown.*marker_size"),
        (own(GRID.replace(", gap: 0.007", "")), "needs gap"),
        (own(GRID.replace("cols: 4", "cols: yes")), "cols: expected a number"),
        (own(GRID.replace("cols: 4", "cols: 4.5")), "cols: .*integer"),
        (own(GRID.replace("1000", "100O")), "no dictionary"),
        (own(f"{GRID}, legacy: true"), "has no legacy"),
        (own(f"{GRID}, measured_width: 0.2"), "both needed"),
        (own(f"{GRID}, measured_width: 201, measured_height: 253"), "0.201 x 0.253 m .* in metres"),
        (own(f"{GRID}, measured_width: 0.21, measured_height: 0.253"), "no printer"),
        (own(f"{GRID}, measured_width: 0.2, measured_height: 0.25, measured_sigma: 0.3"), "too large"),
        (own(f"{GRID}, count: 51"), "ids run to 1019"),
        (own(GRID, f"{GRID}, first_id: 19"), "19 to 19 .* two entries"),
        (own(GRID.replace("grid", "charuco").replace("gap", "square_size")), "does not fit"),
        (own(GRID).replace("format: 1", "format: 2\nnew: 1"), "format 2 .*upgrade"),
        ("boards: []", "at least 1"),
        ("boards: [3]", "expected keys"),
        ("- 1", "describes no boards"),
        ("target_type: checkerboard\ntargetCols: 6", "checkerboard has no markers.*calibrate intrinsics"),
        (PRINCETON_GRID.replace("20", "24"), "total_markers is 24"),
    ],
)
def test_faults_are_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_real_board_files(data):
    assert load_boards(data / "rendered-floor/boards.yaml").runs == (BoardRun(GRID_LAYOUT, 0, 50),)
    assert load_boards(data / "aviary/boards.yaml")[17].ids == range(102, 108)
    assert load_boards(data / "tumvi-fisheye/aprilgrid_6x6.json")[0].layout.gap == 0.0264
