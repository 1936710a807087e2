"""Numerical derivatives, to test analytic Jacobians against."""

import numpy as np


def central_differences(function, count, step=1e-5):
    """The Jacobian (..., count) at zero of a `function` that takes a vector (count,) to an array (...)."""
    return np.stack([(function(delta) - function(-delta)) / (2 * step) for delta in step * np.eye(count)], -1)
