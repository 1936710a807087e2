"""Calibrating where cameras are on a rig."""
