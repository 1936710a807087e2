"""Factor families: each class holds all the measurements of one kind.

To add one, subclass `estimator.problem.Factors` in a module here. Its `linearise(state, free)` returns a
`FactorBatch`: whitened residuals, and a `Jacobian` for each variable block that they depend on.
`survey.DistanceFactors` is a short example. Then list it in tests/gt/estimator/test_jacobians.py, which
checks every family against finite differences. A new unknown is a field of `State` and a row of `BLOCKS`.

A family takes effect where a `Problem` lists it and frees its unknowns:

- `mapping.bundle.BundleModel.free_and_factors`, for the map. The motion bundle takes these families too,
  without renumbering, so they must not refer to frames.
- `motion.bundle.adjust_motion`, for the trajectory. Its frame rows are knots, not the video's frames, and
  `_by_frame` there names the blocks that are copied back to the map's estimate.
- `sfm.refinement`, for natural features. Its frame rows are keyframes.
"""
