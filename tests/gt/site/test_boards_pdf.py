"""The PDF is rasterised by another library, then detected and measured."""

import re
from dataclasses import replace

import cv2
import numpy as np
import pypdfium2
import pytest

from p365_capture.simulation.scene import default_boards
from p365_core.formats.boards import load_boards
from p365_core.runtime.errors import InputError
from p365_core.targets.aruco import MarkerDetector
from p365_core.targets.board import Board, Layout, pattern_of
from p365_gt.commands.boards import boards as command
from p365_gt.site.boards_pdf import write_pdf

PIXELS_PER_MM = 6
GRID = default_boards()[0].layout
CHARUCO = Layout("charuco", "DICT_5X5_250", 0.022, 8, 6, square_size=0.03)
CASES = {
    "grid on a4": (GRID, "a4", (210, 297)),
    "grid on letter": (GRID, "letter", (215.9, 279.4)),
    "turned grid": (replace(GRID, cols=5, rows=4), "a4", (210, 297)),
    "inverted grid": (replace(GRID, inverted=True), "a3", (297, 420)),
    "charuco": (CHARUCO, "a4", (297, 210)),
    "legacy inverted charuco": (replace(CHARUCO, legacy=True, inverted=True), "letter", (279.4, 215.9)),
    "aprilgrid": (
        Layout("aprilgrid", "DICT_APRILTAG_36h11", 0.04, 3, 4, 0.012, border_bits=2),
        "a4",
        (210, 297),
    ),
    "marker": (Layout("marker", "DICT_6X6_50", 0.16), "fit", (215.2, 221)),
}


def rasterise(page):
    """The image, and its pixels per millimetre across and down."""
    image = page.render(scale=PIXELS_PER_MM * 25.4 / 72, grayscale=True).to_numpy().squeeze().copy()
    return image, np.divide(image.shape[::-1], page.get_size()) * 72 / 25.4


def texts(path):
    return [page.get_textpage().get_text_range() for page in pypdfium2.PdfDocument(path)]


@pytest.fixture(scope="module", params=CASES)
def printed(request, tmp_path_factory):
    """A board, its page as an image, and the affine map from board metres to pixels that detection finds."""
    layout, paper, page_size = CASES[request.param]
    board, path = Board(17, layout, 20), tmp_path_factory.mktemp("pdf") / "boards.pdf"
    write_pdf(path, [board], paper)
    (page,) = pypdfium2.PdfDocument(path)
    assert np.multiply(page.get_size(), 25.4 / 72) == pytest.approx(page_size, abs=0.01)
    image, scale = rasterise(page)
    upright = 255 - image if layout.inverted else image
    ids, corners = MarkerDetector(layout.dictionary, layout.border_bits).detect(np.pad(upright, 60, "edge"))
    assert sorted(ids) == list(board.ids)
    corners = corners - 60
    # OpenCV's corners are the centres of the outermost dark pixels.
    corners += 0.5 * np.sign(corners - corners.mean(1, keepdims=True))
    points = np.pad(layout.marker_corners[ids - 20].reshape(-1, 2), ((0, 0), (0, 1)), constant_values=1)
    return board, image, scale, np.linalg.lstsq(points, corners.reshape(-1, 2), rcond=None)[0]


def to_board(image, affine):
    pixels = np.stack(np.meshgrid(np.arange(image.shape[1]), np.arange(image.shape[0])), -1)
    return (pixels - affine[2]) @ np.linalg.inv(affine[:2])


def test_markers_are_true_size_and_not_mirrored(printed):
    board, _, scale, affine = printed
    sides = np.linalg.norm(affine[:2] / scale, axis=1) * board.layout.size
    assert sides == pytest.approx(np.multiply(board.layout.size, 1000), abs=0.2)
    assert np.linalg.det(affine[:2]) > 0


def test_cells_are_solid_and_the_quiet_margin_is_clear(printed):
    board, image, _, affine = printed
    pattern, points = pattern_of(board), to_board(image, affine)
    inside = ((points > (pattern.xs[0], pattern.ys[0])) & (points < (pattern.xs[-1], pattern.ys[-1]))).all(-1)
    white = pattern.is_white(points)
    if board.layout.kind == "grid" and not board.layout.inverted:  # tight pages have text in the outer half
        inside &= (
            np.abs(points - np.divide(board.layout.size, 2)) * 2 < np.add(board.layout.size, 0.007)
        ).all(-1)
        image = cv2.morphologyEx(
            image, cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8)
        )  # without the ruler's marks
    for shade, region in ((255, white), (0, ~white)):
        interior = cv2.erode((region & inside).astype(np.uint8), np.ones((5, 5), np.uint8)) > 0
        assert interior.sum() > 10_000
        assert (image[interior] == shade).all()


def marks_mm(line, scale):
    """The centres of the dark runs along a line of pixels, from the first."""
    ink = np.pad(255.0 - line, 1)
    runs = np.flatnonzero(np.diff(ink > 0)).reshape(-1, 2) + 1
    centres = np.array([np.average(np.arange(*run), weights=ink[slice(*run)]) for run in runs])
    return (centres - centres[0]) / scale


@pytest.mark.parametrize(("paper", "column_mm"), [("a4", 105), ("letter", 107.95), ("a3", 39.9)])
def test_a_ruler_spans_the_designed_pattern_along_each_axis(tmp_path, paper, column_mm):
    write_pdf(
        tmp_path / "a.pdf", [Board(0, replace(GRID, measured_width=0.2, measured_height=0.25), 0)], paper
    )
    image, scale = rasterise(pypdfium2.PdfDocument(tmp_path / "a.pdf")[0])
    _, _, boxes, _ = cv2.connectedComponentsWithStats((image < 200).astype(np.uint8))
    ((_, top, _, _, _),) = boxes[(boxes[:, 2] > 100 * scale[0]) & (boxes[:, 3] < 4 * scale[1])]
    assert marks_mm(image[top + 3], scale[0]) == pytest.approx([*range(0, 200, 10), 201], abs=0.2)
    upright = image[top - 2 :: -1, round(column_mm * scale[0])]
    assert marks_mm(upright, scale[1]) == pytest.approx([*range(0, 251, 10), 253], abs=0.2)


@pytest.mark.parametrize("case", ["grid on a4", "grid on letter", "turned grid", "aprilgrid", "marker"])
def test_each_label_is_at_the_marker_corner_that_it_names(tmp_path, case):
    layout, paper, _ = CASES[case]
    write_pdf(tmp_path / "a.pdf", [Board(0, layout, 20)], paper)
    (page,) = pypdfium2.PdfDocument(tmp_path / "a.pdf")
    (image, scale), text = rasterise(page), page.get_textpage()
    ids, corners = MarkerDetector(layout.dictionary, layout.border_bits).detect(np.pad(image, 60, "edge"))
    labels = list(re.finditer(r"marker:(\d+):(\d)", text.get_text_range()))
    assert len(labels) == 4
    for label in labels:
        x, y = np.multiply(text.get_charbox(label.start() + 5)[:2], 25.4 / 72) * scale
        distances = np.linalg.norm(corners - 60 - (x, len(image) - y), axis=2)
        marker, corner = divmod(distances.argmin(), 4)
        assert (ids[marker], corner) == (int(label[1]), int(label[2]))


def test_all_ink_is_where_a_printer_reaches(printed):
    _, image, scale, _ = printed
    left, top, width, height = cv2.boundingRect(255 - image)
    edges = np.array([[left, top], [image.shape[1] - left - width, image.shape[0] - top - height]])
    assert (edges / scale).min() > 4.2


def test_a_board_that_does_not_fit_is_refused_with_what_would(tmp_path):
    large = replace(GRID, marker_size=0.06, gap=0.01)
    with pytest.raises(InputError, match=r"board 3 is 270 x 340 mm.*Use --paper a3, or .* 44 mm markers"):
        write_pdf(tmp_path / "a.pdf", [Board(0, GRID, 0), Board(3, large, 20)])
    assert not any(tmp_path.iterdir())
    write_pdf(tmp_path / "a.pdf", [Board(3, large, 20)], "a3")
    write_pdf(tmp_path / "a.pdf", [Board(3, replace(large, marker_size=0.044, gap=0.01 * 44 / 60), 20)])
    with pytest.raises(InputError, match="--paper fit"):
        write_pdf(tmp_path / "a.pdf", [Board(0, Layout("marker", "DICT_4X4_50", 0.8), 0)], "a2")


def test_the_standard_boards_come_with_their_boards_file(p365, tmp_path):
    p365("boards", "-o", tmp_path / "new é" / "a.pdf", "--only", "7, 0-1", "--paper", "Letter")
    assert load_boards(tmp_path / "new é" / "boards.yaml").runs == default_boards().runs
    pages = texts(tmp_path / "new é" / "a.pdf")
    assert [text.split()[0] for text in pages] == ["0", "1", "7"]
    assert "Board 7: grid 4 x 5, DICT_4X4_1000, ids 140-159, marker 45 mm, gap 7 mm" in pages[2]
    command(tmp_path / "new é" / "a.pdf")
    assert len(texts(tmp_path / "new é" / "a.pdf")) == 50


def test_another_boards_file_is_printed_and_never_replaced(tmp_path):
    text = "boards: [{kind: marker, dictionary: DICT_5X5_50, marker_size: 0.1, first_id: 4, count: 2}]"
    (tmp_path / "boards.yaml").write_text(text)
    with pytest.raises(InputError, match="other boards"):
        command(tmp_path / "a.pdf")
    command(tmp_path / "a.pdf", tmp_path / "boards.yaml")
    assert "Board 1: marker, DICT_5X5_50, id 5, marker 100 mm" in texts(tmp_path / "a.pdf")[1]
    assert (tmp_path / "boards.yaml").read_text() == text


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.pdf", {"only": "50"}, "'50' is not a board.*0 to 49"),
        ("a.pdf", {"only": "5-2"}, "'5-2' is not a board or a range"),
        ("a.pdf", {"only": ""}, "--only"),
        ("a.pdf", {"paper": "a5"}, "a4, letter"),
        ("boards.yaml", {}, r"\.pdf"),
    ],
)
def test_bad_options_are_named_and_nothing_is_written(tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        command(tmp_path / name, **options)
    assert not any(tmp_path.iterdir())
