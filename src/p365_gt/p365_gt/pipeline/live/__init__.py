"""Ground truth as the images arrive. Nothing here needs ROS. Start at `session`."""
