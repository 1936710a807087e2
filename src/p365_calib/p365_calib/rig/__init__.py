"""Rig calibration: `initialisation` relates the cameras' own solutions, and `bundle` refines them jointly."""
