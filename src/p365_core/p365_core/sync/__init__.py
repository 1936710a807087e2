"""Time synchronisation: the offset and drift between two clocks, from a motion that both recorded.

There are two ways in. `pose_streams.find_offset` takes two trajectories, and uses whichever of their
motion is informative. `offset_fit.fit_offset` takes the rotation of any two sensors, such as a gyro and a
camera, and also gives drift, mounting and uncertainties. Both start from `cross_correlation`.
"""
