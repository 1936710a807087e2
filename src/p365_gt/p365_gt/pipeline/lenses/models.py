"""Converting a lens to another model, and measuring how far two lenses differ."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import scipy

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats
from p365_core.sensors.lens import MODELS, Lens
from p365_core.sensors.projection import FISHEYE, MIN_COSINE, PINHOLE

CALIBRATED_MODELS = tuple(model for model in MODELS if model != "equirect")

# OCamCalib fixes a1 and stops at the fourth power. Its e would only rotate the camera about its axis.
_ALWAYS_HELD = {"ocam": {"e", "a1", "a5", "a6", "a7", "a8", "a9"}}
_BOUNDS = {"alpha": (0, 1), "beta": (1e-3, np.inf), "a0": (-np.inf, -1e-3)}
_BOUNDS |= dict.fromkeys(("fx", "fy", "c"), (1e-3, np.inf))
_XI_STARTS = {"unified": (0.6, 1.0, 1.4, 1.8, 2.3, 3.0), "double_sphere": (-0.3, 0.1, 0.5)}
_NOT_IMAGED_PX = 1e3  # the residual of a ray that a lens cannot image
_RIDGE = 1e-3  # a weak penalty on parameters, which keeps small those that can cancel one another


def equidistant(size: tuple[int, int], focal: float, distortion: tuple[float, ...] = ()) -> Lens:
    """A Kannala-Brandt lens with its principal point at the image's centre."""
    return Lens("kannala_brandt", (focal, focal, (size[0] - 1) / 2, (size[1] - 1) / 2, *distortion), size)


def free_parameters(lens: Lens, held: Collection[str] = ()) -> Bools:
    """A mask of the parameters to estimate: all but those named in `held` and those that the model fixes."""
    held = {*held, *_ALWAYS_HELD.get(lens.model, ())}
    return np.array([name not in held for name in lens.parameter_names])


def parameter_units(lens: Lens, rays: Floats) -> Floats:
    """The change (parameters,) of each parameter that moves the image of one of the `rays` (n, 3) by 1 px.

    It is capped, since a parameter may have almost no effect on these rays.
    """
    effects = np.nanmax(np.abs(lens.parameter_jacobian(rays)), (0, 1))
    return np.asarray(np.minimum(1 / effects.clip(1e-300), 1e4 * lens.parameter_steps))


def off_axis_angles(rays: Floats) -> Floats:
    """The angles (n,) in radians between `rays` (n, 3) and the optical axis."""
    return np.asarray(np.arctan2(np.hypot(rays[:, 0], rays[:, 1]), rays[:, 2]))


def convert_lens(lens: Lens, model: str, rays: Floats, held: Collection[str] = ()) -> Lens:
    """Fit a lens of another `model` to this one's projections of `rays` (n, 3), by bounded least squares.

    The parameters named in `held` are zero in the result. The way to the optimum may lead through lenses
    whose image folds back before the outer rays, so a fold is only forbidden if the optimum has one.
    """
    named = dict(zip(lens.parameter_names, lens.parameters, strict=True))
    if model == lens.model and not any(named.get(name) for name in held):
        return lens
    start, pixels = _typical_lens(lens, model), lens.project(rays)
    nearest = _fit_lens(start, rays, pixels, held, may_fold=True)
    if (np.isfinite(nearest.project(rays)) >= np.isfinite(pixels)).all():
        return nearest
    return _fit_lens(start, rays, pixels, held, may_fold=False)


def _fit_lens(start: Lens, rays: Floats, pixels: Floats, held: Collection[str], may_fold: bool) -> Lens:
    """The lens near `start` that takes `rays` (n, 3) closest to `pixels` (n, 2)."""
    free = free_parameters(start, held)
    units = parameter_units(start, rays)[free]  # the unknowns are steps from `start`, in these units

    def lens_at(step: Floats) -> Lens:
        values = np.array(start.parameters)
        values[free] += step * units
        lens = replace(start, parameters=tuple(values))
        if may_fold and MODELS[lens.model][0] in (PINHOLE, FISHEYE):
            lens.packed[MIN_COSINE] = 0.0 if MODELS[lens.model][0] == PINHOLE else -1.0
        return lens

    def residuals(step: Floats) -> Floats:
        differences = np.nan_to_num(lens_at(step).project(rays) - pixels, nan=_NOT_IMAGED_PX)
        return np.append(differences, _RIDGE * step)

    def jacobian(step: Floats) -> Floats:
        rows = np.nan_to_num(lens_at(step).parameter_jacobian(rays)[..., free] * units)
        return np.vstack([rows.reshape(-1, len(units)), _RIDGE * np.eye(len(units))])

    limits = np.array([_BOUNDS.get(name, (-np.inf, np.inf)) for name in start.parameter_names])
    bounds = (limits.T - start.parameters)[:, free] / units
    best = scipy.optimize.least_squares(
        residuals, np.zeros(len(units)), jacobian, bounds, ftol=1e-5, max_nfev=60
    ).x
    return replace(start, parameters=lens_at(best).parameters)


def other_starts(lens: Lens, rays: Floats) -> list[Lens]:
    """For a model with several minima along `xi`, the nearest lens on `rays` (n, 3) at a few values."""
    starts = []
    for xi in _XI_STARTS.get(lens.model, ()):
        typical = _typical_lens(lens, lens.model)
        fx, fy, cx, cy, usual_xi, *shape = typical.parameters
        gain = (1 + xi) / (1 + usual_xi)
        start = replace(typical, parameters=(gain * fx, gain * fy, cx, cy, xi, *shape))
        starts.append(_fit_lens(start, rays, lens.project(rays), ["xi"], may_fold=False))
    return [start for start in starts if np.isfinite(start.project(rays)).all()]


def _typical_lens(lens: Lens, model: str) -> Lens:
    """A lens of `model` with this one's principal point and focal length, and a typical distortion."""
    focal, centre = lens.focal, lens.project([0.0, 0.0, 1.0])
    if model == "ocam":
        return Lens(model, (*centre, 1, 0, 0, -focal, 0, 1 / (3 * focal)), lens.size)
    # For each model: fx over the focal length on the axis, and then its shape parameters.
    shapes = {"eucm": (1, 0.6, 1), "double_sphere": (0.8, -0.2, 0.55), "unified": (2.5, 1.5)}
    gain, *shape = shapes.get(model, (1,))
    return Lens(model, (gain * focal, gain * focal, *centre, *shape), lens.size)


def projection_difference(lens: Lens, other: Lens, rays: Floats, fitted: Bools) -> Floats:
    """The differences (n, 2) in pixels between two lenses' images of `rays` (n, 3), less a camera rotation.

    A camera's pose absorbs a rotation, so that is no error of the lens. It is fitted to the rays `fitted`.
    """
    shifts = other.project(rays) - lens.project(rays)
    return without_rotation(lens, rays, fitted & np.isfinite(shifts).all(1), shifts[..., None])[..., 0]


def without_rotation(lens: Lens, rays: Floats, fitted: Bools, shifts: Floats) -> Floats:
    """Remove from each of k fields of pixel `shifts` (n, 2, k) the small rotation that best explains it."""
    jacobian = lens.point_jacobian(rays) @ poses.skew(rays)
    rotations = np.linalg.pinv(jacobian[fitted].reshape(-1, 3)) @ shifts[fitted].reshape(-1, shifts.shape[2])
    return np.asarray(shifts - jacobian @ rotations)
