"""Trajectory metrics: alignment, absolute and relative errors, the reference's share, and likely mistakes."""
