"""Registers a point cloud to a floor plan by a 2D similarity. Start at `registration`.

Throughout this package a point of the plane is the complex number x + iy, in metres, so n points are an
array (n,). A *face* is the outline of a wall in the plan.
"""
