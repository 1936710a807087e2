"""The rig's ROS nodes."""
