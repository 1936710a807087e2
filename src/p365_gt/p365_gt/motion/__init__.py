"""Where a frame's pose depends on the rig's motion: rolling shutters, the IMU, and gaps between boards.

`solve.solve_sequence` solves the map first, and then adjusts it again on a continuous trajectory if any of
these calls for it.
"""
