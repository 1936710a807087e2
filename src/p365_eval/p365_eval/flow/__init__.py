"""Optical flow: that which a pose error induces, and that which is measured in a recording."""
