"""A 2D reference from markers on the floor, after the Brown Pedestrian Odometry Dataset (BPOD, section IV).

`network` trilaterates the markers from the distances between them, `adjustment` finds the best map and its
blunders, and `floor_map` checks and names it. `crossings` turns a walk over the markers into a trajectory.
"""
