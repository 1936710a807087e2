"""Recordings, rendered views and the simulator."""
