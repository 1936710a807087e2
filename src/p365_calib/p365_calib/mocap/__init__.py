"""Camera-to-mocap calibration (Liu et al., arXiv 2604.22118).

A board point reaches a camera through `camera_from_mount @ mount_from_body(t) @ body_from_board`. The mount
is the rig's tracked body, or the mocap world for fixed cameras. The body is the board's, or the world for a
fixed board.
"""
