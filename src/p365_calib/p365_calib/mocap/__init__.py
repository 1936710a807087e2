"""Camera-to-mocap calibration, after Liu et al. (arXiv 2604.22118), whose equation numbers are cited here.

A board point reaches a camera through `camera_from_mount @ mount_from_body(t) @ body_from_board`, where the
mocap measures the middle transform and the outer two are sought. The *mount* is the rig's tracked body, or
the mocap world for fixed cameras. The *body* is the board's tracked body, or the world for a fixed board.
"""
