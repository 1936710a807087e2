"""How well each camera is placed."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from p365_calib.optics.bundle import folds, jackknife, without_each
from p365_calib.optics.results import errors_of, rms
from p365_calib.optics.tracks import Track, evenly
from p365_calib.rig.joint import Joint
from p365_calib.rig.ruler import Measured
from p365_core import poses
from p365_core.arrays import Floats
from p365_core.runtime.errors import UnsolvableError
from p365_core.stamps import SECOND
from p365_gt.results.residuals import Residuals

log = logging.getLogger(__name__)

_GOOD_SIGMAS, _MOST_SIGMAS = (np.radians(0.1), 0.002), (np.radians(1), 0.025)
_GOOD_MISFIT, _MOST_MISFIT = 1.0, 3.0  # px that the rig adds to a camera's own error


@dataclass(frozen=True, eq=False)
class Placed:
    """Standard deviations are along the worst axis, and the larger of the bundle's and the jackknife's.

    `offset` seconds take the camera's stamps to the first camera's clock, halfway through their overlap.
    `alone_rms` is the error of the camera when it is solved without the others.
    """

    rig_from_camera: Floats
    rotation_sigma: float
    position_sigma: float
    offset: float
    offset_sigma: float
    drift: float
    sightings: int
    errors: Residuals
    alone_rms: float


def judge(joint: Joint, alone: Mapping[str, Track], ruler: Mapping[str, Measured]) -> dict[str, Placed]:
    """Raises UnsolvableError for a camera that the motion does not place, or that is loose."""
    fit, found = joint.fit, {}
    state, views, columns = fit.state, fit.views, fit.state.columns
    others = without_each(fit, folds(views.instants.knots[views.sightings.frames, 1]), 2)
    for index, name in enumerate(joint.names):
        pose, clock = state.rig_from_camera[index], joint.clocks[index]
        twists = poses.log(poses.invert(pose) @ np.array([other.rig_from_camera[index] for other in others]))
        offsets = np.array([other.clocks[clock, :1] for other in others])
        parts = zip(
            (twists[:, :3], twists[:, 3:], offsets),
            (*columns.cameras[index].reshape(2, 3), columns.clocks[clock, :1]),
            strict=True,
        )
        rotation, position, offset = (
            max(_worst(jackknife(values)), _worst(fit.covariance[np.ix_(where, where)]))
            for values, where in parts
        )
        found[name] = Placed(
            pose,
            rotation,
            position,
            joint.offsets[index] / SECOND + float(state.clocks[clock, 0]),
            offset,
            float(state.clocks[clock, 1]),
            int((views.sightings.cameras == index).sum()),
            errors_of(views, state, index),
            rms([errors_of(*alone[name].part(evenly(alone[name].frames, 200)))]),
        )
    for name, placed in found.items():
        _check_fit(name, placed)
    for name, placed in found.items():
        _check_sigmas(name, placed, ruler.get(name))
    return found


def _worst(covariance: Floats) -> float:
    return float(np.sqrt(np.abs(np.linalg.eigvalsh(covariance)).max()))


def _check_fit(name: str, placed: Placed) -> None:
    error = rms([placed.errors]) if placed.sightings else np.inf
    misfit = np.sqrt(max(error**2 - placed.alone_rms**2, 0))
    text = (
        f"{name} fits the boards to {placed.alone_rms:.2f} px alone, but to {error:.2f} px on the rig. Check "
        "that the mount is rigid, stabilisation is off, the lenses are calibrated, and no board was printed "
        "twice."
    )
    if not misfit < _MOST_MISFIT:
        raise UnsolvableError(text)
    if misfit > max(_GOOD_MISFIT, 1.5 * placed.alone_rms):
        log.warning("%s", text)


def _check_sigmas(name: str, placed: Placed, ruler: Measured | None) -> None:
    sigmas = np.array([placed.rotation_sigma, placed.position_sigma])
    text = (
        f"{name} is placed only to {1000 * sigmas[1]:.1f} mm and {np.degrees(sigmas[0]):.2f} degrees. Film "
        "nearer to the boards, and turn the rig about every axis at a changing speed."
    )
    if not (sigmas < _MOST_SIGMAS).all():
        raise UnsolvableError(text if ruler else f"{text} Or measure its position, and give --ruler.")
    if (sigmas > _GOOD_SIGMAS).any():
        log.warning("%s", text)
    gap = float(np.linalg.norm(placed.rig_from_camera[:3, 3] - ruler.position)) if ruler else 0.0
    if ruler and gap > 4 * ruler.sigma:
        log.warning(
            f"{name} is {1000 * gap:.0f} mm from where the ruler has it. Check the ruler's axes (x right, "
            "y down, z forward, from the first camera) and the boards' printed size."
        )
