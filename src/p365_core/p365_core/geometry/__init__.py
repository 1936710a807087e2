"""Poses in space and time: SE(3), quaternions, stamps, trajectories and trees of frames."""
