"""Scoring poses as they arrive. Nothing here needs ROS."""
