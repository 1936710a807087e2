"""Factor families: each class holds all the measurements of one kind.

To add one, subclass `estimator.problem.Factors` in a module here. Its `linearise(state, free)` returns a
`FactorBatch`: whitened residuals, and a `Jacobian` for each variable block that they depend on.
`survey.DistanceFactors` is a short example. Then list it in tests/gt/estimator/test_jacobians.py, which
checks every family against finite differences. A new unknown is a field of `State` and a row of `BLOCKS`.
"""
