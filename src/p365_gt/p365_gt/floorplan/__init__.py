"""Aligning a point cloud and its trajectory with a floor plan."""
