"""One lens in terms of another model, and how far two lenses differ."""

from collections.abc import Collection

import numpy as np
from scipy.optimize import least_squares

from p365_calib.optics.model import changed
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats
from p365_core.sensors.lens import MODELS, Lens

CALIBRATED = tuple(model for model in MODELS if model != "equirect")
WIDEST_PINHOLE = np.radians(80)  # from the axis

# OCamCalib fixes a1 and stops at the fourth power. Its e would only turn the camera about its axis.
_HELD = {"ocam": {"e", "a1", "a5", "a6", "a7", "a8", "a9"}}
_BOUNDS = {"alpha": (0, 1), "beta": (1e-3, np.inf), "a0": (-np.inf, -1e-3)}
_BOUNDS |= dict.fromkeys(("fx", "fy", "c"), (1e-3, np.inf))
_UNSEEN = 1e3  # px: the error of a ray that a lens cannot image


def equidistant(size: tuple[int, int], focal: float, terms: tuple[float, ...] = ()) -> Lens:
    return Lens("kannala_brandt", (focal, focal, (size[0] - 1) / 2, (size[1] - 1) / 2, *terms), size)


def free_parameters(lens: Lens, held: Collection[str] = ()) -> Bools:
    return np.array([name not in {*held, *_HELD.get(lens.model, ())} for name in lens.parameter_names])


def parameter_units(lens: Lens, rays: Floats) -> Floats:
    """The change of each parameter that moves one of these rays by a pixel."""
    effects = np.nanmax(np.abs(lens.parameter_jacobian(rays)), (0, 1))
    return np.asarray(np.minimum(1 / effects.clip(1e-300), 1e3 * lens.parameter_steps * 10))


def off_axis(rays: Floats) -> Floats:
    return np.asarray(np.arctan2(np.hypot(rays[:, 0], rays[:, 1]), rays[:, 2]))


def convert_lens(lens: Lens, model: str, rays: Floats, held: Collection[str] = ()) -> Lens:
    """The lens of that model which images `rays` most nearly as this one does. `held` terms are zero."""
    named = dict(zip(lens.parameter_names, lens.parameters, strict=True))
    if model == lens.model and not any(named.get(name) for name in held):
        return lens
    start, pixels = _plain(lens, model), lens.project(rays)
    free = free_parameters(start, held)
    units = parameter_units(start, rays)[free]
    limits = np.array([_BOUNDS.get(name, (-np.inf, np.inf)) for name in start.parameter_names])

    def at(change: Floats) -> Lens:
        return changed(start, np.eye(len(free))[:, free] @ (change * units))

    def errors(change: Floats) -> Floats:
        """The last ones are slight, and keep terms that can cancel one another small."""
        return np.append(np.nan_to_num(at(change).project(rays) - pixels, nan=_UNSEEN), 1e-3 * change)

    def derivative(change: Floats) -> Floats:
        rows = np.nan_to_num(at(change).parameter_jacobian(rays)[..., free] * units)
        return np.vstack([rows.reshape(-1, len(units)), 1e-3 * np.eye(len(units))])

    bounds = (limits.T - start.parameters)[:, free] / units
    return at(least_squares(errors, np.zeros(len(units)), derivative, bounds, ftol=1e-5, max_nfev=60).x)


def _plain(lens: Lens, model: str) -> Lens:
    """With this lens's centre and focal length, and a typical shape."""
    focal, centre = lens.focal, lens.project([0.0, 0.0, 1.0])
    if model == "ocam":
        return Lens(model, (*centre, 1, 0, 0, -focal, 0, 1 / (3 * focal)), lens.size)
    shapes = {"eucm": (1, 0.6, 1), "double_sphere": (0.8, -0.2, 0.55), "unified": (2.5, 1.5)}
    gain, *shape = shapes.get(model, (1,))
    return Lens(model, (gain * focal, gain * focal, *centre, *shape), lens.size)


def projection_difference(lens: Lens, other: Lens, rays: Floats, trusted: Bools) -> Floats:
    """How far (n, 2) the other lens moves each ray's pixel, beyond what turning the camera would.

    The turn is fitted to the `trusted` rays. A pose absorbs it, so it is no error of the lens.
    """
    moves = other.project(rays) - lens.project(rays)
    return without_turn(lens, rays, trusted & np.isfinite(moves).all(1), moves[..., None])[..., 0]


def without_turn(lens: Lens, rays: Floats, trusted: Bools, moves: Floats) -> Floats:
    """Moves (n, 2, k) of the rays' pixels, less the turn of the camera that best explains each."""
    by_turn = lens.point_jacobian(rays) @ poses.skew(rays)
    turns = np.linalg.pinv(by_turn[trusted].reshape(-1, 3)) @ moves[trusted].reshape(-1, moves.shape[2])
    return np.asarray(moves - by_turn @ turns)
