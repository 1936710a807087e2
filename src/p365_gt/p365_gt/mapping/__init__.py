"""From sightings to a map of the boards and a pose for each frame. `solve.solve_map` is the whole method.

The estimator finds the continuous optimum. The discrete choices around it are made here: `initialisation`
gives a first map, and `association` resolves planar-pose flips, outliers, and moved or duplicated boards.
"""
