"""Poses in space and time: SE(3), timestamps, trajectories and trees of frames."""
