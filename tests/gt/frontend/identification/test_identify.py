from dataclasses import replace

import cv2
import numpy as np
import pytest

from p365_core.formats.boards import load_boards
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.targets.board import Layout
from p365_gt.commands.boards import boards as boards_command
from p365_gt.frontend.identification.identify import identify_recording
from support.files.printed_sheets import charuco_sheet, grid_sheet, save_photos

TAGS = "DICT_APRILTAG_36h11"
GRID = Layout("grid", "DICT_4X4_1000", 0.06, 4, 3, 0.015)
CHARUCO = Layout("charuco", "DICT_4X4_1000", 0.048, 5, 4, square_size=0.064)


def beside(*sheets):
    return np.hstack([np.pad(sheet, 35, constant_values=255) for sheet in sheets])


@pytest.mark.parametrize(
    ("sheet", "layout", "runs"),
    [
        (grid_sheet(first=37), GRID, [(37, 1)]),
        (grid_sheet(TAGS, turns=2), replace(GRID, dictionary=TAGS, marker_rotation=180), [(0, 1)]),
        (
            grid_sheet("DICT_ARUCO_ORIGINAL", turns=1),
            replace(GRID, dictionary="DICT_ARUCO_ORIGINAL", marker_rotation=90),
            [(0, 1)],
        ),
        (
            grid_sheet(TAGS, border=2, turns=2, upwards=True),
            replace(GRID, kind="aprilgrid", dictionary=TAGS, border_bits=2),
            [(0, 1)],
        ),
        (charuco_sheet(5, 4, first=3), CHARUCO, [(3, 1)]),
        (charuco_sheet(5, 4, legacy=True), replace(CHARUCO, legacy=True), [(0, 1)]),
        (charuco_sheet(4, 5), replace(CHARUCO, cols=4, rows=5), [(0, 1)]),
        (beside(grid_sheet(cols=2), grid_sheet(cols=2, first=12)), replace(GRID, cols=2), [(0, 3)]),
        (
            beside(grid_sheet(cols=2), grid_sheet(cols=2, first=100)),
            replace(GRID, cols=2),
            [(0, 1), (100, 1)],
        ),
    ],
    ids=["grid", "upright", "turned", "Kalibr", "ChArUco", "legacy", "tall", "one run", "two runs"],
)
def test_a_sheet_is_identified_from_one_length(tmp_path, sheet, layout, runs):
    boards = identify_recording(save_photos(tmp_path, sheet)).measured("--width", layout.size[0])
    found = boards[0].layout
    lengths = {key: getattr(layout, key) for key in ("marker_size", "gap", "square_size")}
    assert replace(found, **lengths) == layout
    assert [(run.first_id, run.count) for run in boards.runs] == runs
    assert np.abs(found.marker_corners - layout.marker_corners).max() < 0.0003


def test_white_markers_and_light_that_spreads_do_not_change_the_sizes(tmp_path):
    photos = save_photos(tmp_path, cv2.dilate(grid_sheet(), np.ones((3, 3))), change=np.invert)
    layout = identify_recording(photos).measured("--width", GRID.size[0])[0].layout
    assert layout.inverted and layout.marker_size == pytest.approx(
        0.06, rel=0.005
    )  # the outline is 1.7 % less


def test_markers_on_a_lattice_but_in_no_order_are_boards_by_themselves(tmp_path):
    ids = np.random.default_rng(0).permutation(np.arange(20, 32)).reshape(3, 4)
    sheet = np.vstack([beside(*(grid_sheet(cols=1, rows=1, first=n) for n in row)) for row in ids.tolist()])
    (run,) = identify_recording(save_photos(tmp_path, sheet)).measured("--marker-size", 0.06).runs
    assert (run.layout, run.ids) == (Layout("marker", "DICT_4X4_1000", 0.06), range(20, 32))


@pytest.mark.parametrize("name", ["DICT_4X4_1000", "DICT_ARUCO_ORIGINAL"])
def test_mirrored_images_are_refused(tmp_path, name):
    with pytest.raises(UnsolvableError, match="mirrored"):
        identify_recording(save_photos(tmp_path, grid_sheet(name, first=200), change=np.fliplr))


def test_one_tag_outweighs_specks_that_read_as_a_short_code(tmp_path):
    specks = cv2.resize(
        grid_sheet(cols=2, rows=1, first=17), None, fx=0.2, fy=0.2, interpolation=cv2.INTER_AREA
    )
    sheet = np.pad(grid_sheet(TAGS, 1, 1, first=10), 110, constant_values=255)
    sheet[: len(specks), : specks.shape[1]] = specks
    found = identify_recording(save_photos(tmp_path, sheet))
    assert (found.style.dictionary, found.boards.runs[0].ids, found.other_styles) == (TAGS, range(10, 11), ())


def test_a_plain_chessboard_has_no_markers(tmp_path):
    chessboard = np.kron(np.indices((6, 8)).sum(0) % 2, np.full((80, 80), 255)).astype(np.uint8)
    with pytest.raises(UnsolvableError, match="no marker of any"):
        identify_recording(save_photos(tmp_path, chessboard))


def test_the_command_writes_a_boards_file_once(tmp_path, capsys):
    photos, output = save_photos(tmp_path / "photos", charuco_sheet(5, 4)), tmp_path / "boards.yaml"
    boards_command(output, identify=photos, square_size=0.064)
    assert "kind charuco" in capsys.readouterr().out
    assert load_boards(output)[0].layout.size == pytest.approx((0.32, 0.256))
    for lengths, cause in (
        ({"width": 1, "marker_size": 1}, "one length"),
        ({"width": 320}, "in metres"),
        ({"width": 1}, "never replaced"),
    ):
        with pytest.raises(InputError, match=cause):
            boards_command(output, identify=photos, **lengths)


def test_a_real_board(data, tmp_path):
    for image in sorted((data / "robot-charuco/images").iterdir())[:3]:
        (tmp_path / image.name).symlink_to(image)
    boards = identify_recording(tmp_path).measured("--square-size", 0.036195)
    layout = boards[0].layout
    assert replace(layout, marker_size=0) == Layout("charuco", "DICT_6X6_1000", 0, 5, 7, square_size=0.036195)
    assert layout.marker_size == pytest.approx(0.018256, rel=0.03)
