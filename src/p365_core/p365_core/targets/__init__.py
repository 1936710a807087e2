"""Printed calibration targets: ArUco markers, board layouts and the patterns on them."""
