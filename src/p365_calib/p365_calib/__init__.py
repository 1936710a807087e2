"""Calibration of lenses, rigs, clocks and motion capture. Its interface is the `p365` command."""
