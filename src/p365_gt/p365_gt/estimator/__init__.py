"""The one nonlinear least-squares estimator behind every offline bundle adjustment.

A command names what is free and which factors constrain it:

    problem = Problem(state, {"world_from_rig": True, "world_from_board": ~held}, [boards, distances])
    solution = solve(problem)
    marginals = marginal_covariances(solution, board_gauge(solution.state, outlines, weights))

The cost is the sum over all factors of `loss(|residual|^2 / variance)`.

- `state` has every variable block, and how a step changes it.
- `problem` has the interface that factors implement, and `noise` their variances and robust losses.
- `factors/` has one module for each kind of measurement. A new factor goes there: see its docstring.
- `optimiser` is Levenberg-Marquardt. Each step builds `normal_equations`, and `linear_system` solves them
  by eliminating the points, then the frames (`banded` or `sparse`), and then the global variables.
- `covariance` has marginal covariances in a chosen gauge, and the jackknife.
"""
