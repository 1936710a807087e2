"""Poses in space and time: SE(3), quaternions, timestamps, trajectories and trees of frames."""
