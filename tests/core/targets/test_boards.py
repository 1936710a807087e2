"""Board geometry and patterns, against OpenCV's own boards."""

import cv2
import numpy as np
import pytest

from p365_core.targets.aruco import MarkerDetector
from p365_core.targets.board import Board, BoardRun, BoardSet, Layout, pattern_of

PER_METRE = 2000
DICTIONARY = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_1000)
GRID = Layout("grid", "DICT_4X4_1000", 0.048, 4, 5, gap=0.007)


def draw(board, margin=0):
    width, height = (round(side * PER_METRE) + 2 * margin for side in board.layout.size)
    centres = np.stack(np.meshgrid(np.arange(width), np.arange(height)), -1) + 0.5 - margin
    return pattern_of(board).is_white(centres / PER_METRE).astype(np.uint8) * 255


def assert_same(board, theirs):
    assert list(board.ids) == np.ravel(theirs.getIds()).tolist()
    corners = np.reshape(theirs.getObjPoints(), (-1, 4, 3))[..., :2]
    np.testing.assert_allclose(board.layout.marker_corners, corners, atol=1e-7)
    ours = draw(board)
    image = theirs.generateImage(ours.shape[::-1], marginSize=0, borderBits=board.layout.border_bits)
    np.testing.assert_array_equal(ours, image)


@pytest.mark.parametrize("border_bits", [1, 2])
def test_grid_is_opencvs(border_bits):
    layout = Layout("grid", "DICT_4X4_1000", 0.048, 4, 5, gap=0.007, border_bits=border_bits)
    theirs = cv2.aruco.GridBoard((4, 5), 0.048, 0.007, DICTIONARY, np.arange(40, 60))
    assert_same(BoardSet([BoardRun(layout, 0, 3)])[2], theirs)


@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize(("cols", "rows"), [(4, 5), (5, 4), (5, 7), (6, 4)])
def test_charuco_is_opencvs(cols, rows, legacy):
    layout = Layout("charuco", "DICT_4X4_1000", 0.03, cols, rows, square_size=0.04, legacy=legacy)
    theirs = cv2.aruco.CharucoBoard((cols, rows), 0.04, 0.03, DICTIONARY, np.arange(cols * rows // 2) + 7)
    theirs.setLegacyPattern(legacy)
    assert_same(Board(0, layout, 7), theirs)


def test_aprilgrid_counts_from_the_bottom_left_with_its_tags_upside_down():
    layout = Layout("aprilgrid", "DICT_APRILTAG_36h11", 0.05, 3, 2, gap=0.015, border_bits=2)
    expected = [[0.05, 0.115], [0, 0.115], [0, 0.065], [0.05, 0.065]]
    np.testing.assert_allclose(layout.marker_corners[0], expected)
    # The corner squares touch the tags, and thinning the black parts them for OpenCV.
    image = cv2.dilate(draw(Board(0, layout, 6), margin=60), np.ones((3, 3)))
    ids, corners = MarkerDetector(layout.dictionary, 2).detect(image)
    assert sorted(ids) == list(range(6, 12))
    np.testing.assert_allclose(corners, layout.marker_corners[ids - 6] * PER_METRE + 59.5, atol=3)


def test_inverted_is_the_negative():
    plain, inverted = (Layout("marker", "DICT_5X5_50", 0.07, inverted=flag) for flag in (False, True))
    np.testing.assert_array_equal(draw(Board(0, inverted, 3), 10), 255 - draw(Board(0, plain, 3), 10))


def test_ids_lead_to_their_board():
    boards = BoardSet([BoardRun(GRID, 0, 2), BoardRun(Layout("marker", "DICT_4X4_1000", 0.1), 100, 3)])
    numbers, indices = boards.locate(np.array([0, 39, 40, 102]))
    assert (numbers.tolist(), indices[[0, 1, 3]].tolist()) == ([0, 1, -1, 4], [0, 19, 0])
    assert [board.first_id for board in boards] == [0, 20, 100, 101, 102]


def test_a_smaller_dictionary_of_the_same_family_clashes():
    with pytest.raises(ValueError, match="used by two entries"):
        BoardSet([BoardRun(GRID), BoardRun(Layout("marker", "DICT_4X4_50", 0.1), 19)])
