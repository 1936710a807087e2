"""ROS nodes, and which of them a launch starts."""
