"""The target of `p365 verify`: one marker, and six dots of reflective tape whose centroid is its centre."""

from p365_core.boards.board import BoardRun, BoardSet, Layout

TARGET = BoardSet([BoardRun(Layout("marker", "DICT_6X6_250", 0.1), first_id=249)])

# Millimetres right of and above the centre. They have no symmetry, so the mocap cannot flip the body.
DOTS = (-85, 90), (-30, 75), (90, 70), (75, -20), (30, -105), (-80, -110)
DOT_DIAMETER = 8.0
