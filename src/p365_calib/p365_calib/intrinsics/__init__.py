"""Calibrating lenses."""
