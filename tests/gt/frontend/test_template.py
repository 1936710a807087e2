"""The points at which the tracker samples a board."""

from dataclasses import replace

import numpy as np

from p365_core.targets.board import Board, Layout, pattern_of
from p365_gt.frontend.template import AXIS, SIGN, template_of


def test_the_edges_of_a_measured_board_lie_on_its_stretched_pattern():
    designed = Layout("charuco", "DICT_5X5_250", 0.022, 8, 6, square_size=0.03)
    board = Board(0, replace(designed, measured_width=0.23, measured_height=0.176), 0)
    template, pattern = template_of(board), pattern_of(board)
    points, signs = template.edges[:, :2], template.edges[:, SIGN]
    step = 1e-6 * np.eye(2)[template.edges[:, AXIS].astype(int)] * signs[:, None]
    assert pattern.is_white(points + step).all() and not pattern.is_white(points - step).any()
    assert (pattern.is_white(template.bits[:, :2]) == (template.bits[:, 2] > 0)).all()
