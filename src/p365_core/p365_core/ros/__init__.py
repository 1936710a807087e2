"""Adapters between p365 and ROS 2. Nothing else but the nodes imports ROS."""
