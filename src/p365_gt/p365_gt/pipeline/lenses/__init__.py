"""Cameras that no calibration describes: a lens from the boards alone, stitching, and stabilisation."""
