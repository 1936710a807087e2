"""What the fits of response and vignette share: their settings, and a robust spline regression.

In logarithms, both models are a spline plus the unknown radiance of each scene point.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from p365_core.geometry.arrays import Floats, Ints
from p365_core.optim.least_squares import NormalEquations, cauchy, gauss_newton, robust_sigma

Sparse = Any  # a SciPy CSR matrix, for which there is no type information


@dataclass(frozen=True)
class PhotometricSettings:
    """The thresholds of `calibrate photometric`. Levels are 8-bit grey levels."""

    min_samples: int = 1000  # for either fit
    outlier_sigmas: float = 3.0  # the scale of the robust loss
    min_sigma_levels: float = 0.1  # keeps the weights finite for images without noise

    response_grid: int = 60  # patches along each side of the image
    response_intervals: int = 24  # of the spline
    # The prior on the spline's third differences. Exposures in a constant ratio cannot observe a ripple of
    # that period.
    response_smoothness: float = 0.005
    edge_range_levels: float = 16.0  # across 3x3 pixels: an edge, which a slight shake would move
    clip_margin_levels: float = 3.0  # nearer to the darkest or the brightest level, a sample may be clipped
    min_exposures: int = 4
    min_exposure_ratio: float = 4.0  # of the longest to the shortest
    min_range_levels: float = 64.0  # of the usable samples
    max_response_error_levels: float = 4.0  # beyond it, the exposures are not those of the images
    wanted_levels: tuple[int, int] = (32, 224)  # a sweep that does not reach both gets a warning

    vignette_grid: int = 48  # points along each side of the sampled plane
    vignette_frames: int = 120  # at most, evenly spread
    vignette_intervals: int = 10  # of the spline, along the image's longer side
    vignette_smoothness: float = 0.003  # the prior on the spline's third differences
    plane_margin_boards: float = 2.0  # how far the plane is sampled beyond the boards, in board widths
    pattern_margin: float = 0.1  # of a board's size, left unsampled round its pattern
    max_out_of_plane: float = 0.05  # of the boards' extent
    min_view_cosine: float = 0.35  # paper is glossy at a grazing angle
    usable_levels: tuple[int, int] = (12, 250)  # beyond them a patch may be clipped
    edge_sigma_levels: float = 8.0  # across 5x5 pixels; a patch that varies more holds an edge
    max_vignette_error_levels: float = 6.0  # beyond it, the plane's brightness was not constant
    max_vignette_sigma: float = 0.05  # relative, in the median over the covered image
    warn_vignette_sigma: float = 0.02  # relative, if exceeded in over `warn_uncertain_area` of the image
    warn_uncertain_area: float = 0.05
    warn_coverage: float = 0.8  # of the image


SETTINGS = PhotometricSettings()


@dataclass(frozen=True, eq=False)
class SplineState:
    """The `coefficients` (p,), each sample's residual (n,) in grey levels, and its robust weight (n,)."""

    coefficients: Floats
    residuals: Floats
    weights: Floats


def spline_basis(positions: Floats, intervals: int) -> Sparse:
    """The basis (n, intervals + 3) of a uniform cubic B-spline, at positions (n,) from 0 to 1."""
    knots = np.arange(-3, intervals + 4) / intervals
    return sparse.csr_matrix(BSpline.design_matrix(positions.clip(0, 1), knots, 3))


def difference_matrix(count: int, order: int) -> Floats:
    """The matrix (count - order, count) that takes finite differences of this order."""
    return np.asarray(np.diff(np.eye(count), order, axis=0))


def indicator_matrix(labels: Ints) -> Sparse:
    """The matrix (n, labels) with a 1 in each row, in the column of its label."""
    return sparse.csr_matrix((np.ones(len(labels)), (np.arange(len(labels)), labels)))


def fit_spline(
    design: Sparse, targets: Floats, points: Ints, scales: Floats, prior: Floats
) -> tuple[SplineState, Floats]:
    """Solve `design @ x + constants[points] = targets` with the Geman-McClure loss.

    `design` is (n, p). `targets`, the index `points` of each sample's scene point, and the `scales` that
    convert its residual to grey levels are (n,). `prior @ x` are further residuals, in standard deviations.
    The points' constants are eliminated by the Schur complement. Returns the fit and x's covariance (p, p).
    """
    point_of, prior_information = indicator_matrix(points), prior.T @ prior

    def centred_residuals(coefficients: Floats, weights: Floats) -> Floats:
        residuals = design @ coefficients - targets
        means = point_of.T @ (weights * residuals) / (point_of.T @ weights).clip(1e-300)
        return np.asarray(residuals - means[points])

    def linearise(state: SplineState) -> NormalEquations:
        weighted, totals = sparse.diags(state.weights) @ design, (point_of.T @ state.weights).clip(1e-300)
        coupling = (point_of.T @ weighted).toarray()
        information = (design.T @ weighted).toarray() - coupling.T @ (coupling / totals[:, None])
        gradient = weighted.T @ centred_residuals(state.coefficients, state.weights)
        return NormalEquations(
            information + prior_information, gradient + prior_information @ state.coefficients
        )

    def update(state: SplineState, step: Floats) -> SplineState:
        residuals = scales * centred_residuals(state.coefficients + step, state.weights)
        sigma = max(robust_sigma(residuals), SETTINGS.min_sigma_levels)
        weights = (cauchy(residuals, SETTINGS.outlier_sigmas * sigma) * scales / sigma) ** 2
        return SplineState(state.coefficients + step, residuals, weights)

    start = SplineState(np.zeros(design.shape[1]), np.zeros(len(targets)), scales**2)
    minimum = gauss_newton(start, linearise, update, max_iterations=4)
    return minimum.state, minimum.system.covariance()
