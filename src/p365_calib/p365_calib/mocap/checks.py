"""Refusing what does not determine the answer, and warning of what makes it doubtful."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from p365_calib.mocap.initialisation import point_jacobian
from p365_calib.mocap.pixels import image_errors, pooled
from p365_calib.mocap.session import MocapSession, PairedSightings, warn_of_unpaired
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import UnsolvableError

if TYPE_CHECKING:
    from p365_calib.mocap.solve import Solution

log = logging.getLogger(__name__)

_LEAST_SIGHTINGS = 3  # a camera
_LEAST_SWING = 3.0  # degrees RMS
_WORST_MISFIT = math.radians(0.5)  # a camera's median
_WORSE_THAN_OWN, _LEAST_EXCESS = 3.0, 1.0  # times the boards' own fit, and px
_DOUBTFUL_SIGMAS, _WORST_SIGMAS = (0.005, math.radians(0.3)), (0.05, math.radians(3))
_NOTABLE_SHARE = 0.05
_NOTABLE_SCALE = 0.005
_TURN = "Tilt the board against the cameras by 20 degrees or more, about two different axes"


def check_turning(mount_from_body: Sequence[Floats]) -> None:
    """The board's offset along an axis shows only when that axis swings, within the poses of one camera."""
    offsets = np.concatenate([each[:, :3, :3] - each[:, :3, :3].mean(0) for each in mount_from_body])
    swings = np.degrees(np.linalg.svd(offsets.reshape(-1, 3), compute_uv=False) / np.sqrt(len(offsets)))
    if swings[2] < _LEAST_SWING:
        how = "hardly turns" if swings[0] < 2 * _LEAST_SWING else "turns about one axis only"
        raise UnsolvableError(
            f"The board {how} against the cameras ({swings[0]:.1f} and {swings[2]:.1f} degrees RMS), so its "
            f"place on its body cannot be told from theirs. {_TURN}, or give --body-from-board."
        )


def check_pairs(session: MocapSession, pairs: PairedSightings, free_board: bool) -> None:
    cameras = pairs.sightings.cameras
    for index, camera in enumerate(session.sequence.cameras):
        if (count := int((cameras == index).sum())) < _LEAST_SIGHTINGS:
            others = ", or choose the other cameras with --use" * (len(session.sequence.cameras) > 1)
            raise UnsolvableError(
                f"{camera.name} has {count} usable views of the board with a mocap pose, and needs "
                f"{_LEAST_SIGHTINGS} or more. Show it the board while the mocap tracks{others}."
            )
    if free_board:
        check_turning([pairs.mount_from_body[cameras == index] for index in np.unique(cameras)])


def own_error(solution: Solution) -> float:
    """What is left when each image has a free pose: the floor for the chain's error."""
    seen = solution.pairs.sightings
    return pooled(image_errors(seen, solution.session.sequence.lenses, seen.camera_from_board[:, 0]), seen)


def judge(solution: Solution) -> None:
    _judge_fit(solution)
    for index, camera in enumerate(solution.session.sequence.cameras):
        sigmas = solution.sigmas(1 + index)
        text = (
            f"The pose of {camera.name} is uncertain by {1000 * sigmas[0]:.1f} mm and "
            f"{math.degrees(sigmas[1]):.2f} degrees. {_TURN}, near and far and across the whole image."
        )
        if not np.less(sigmas, _WORST_SIGMAS).all():
            raise UnsolvableError(text)
        if np.greater(sigmas, _DOUBTFUL_SIGMAS).any():
            log.warning(text)
    total, paired = len(solution.session.sightings), len(solution.pairs) + solution.rejected
    warn_of_unpaired(total, paired)
    if solution.rejected:
        log.warning(
            f"{solution.rejected} of {paired} sightings contradict the rest, and were left out. "
            "The mocap may have lost or flipped a body there, or the image was blurred."
        )


def _judge_fit(solution: Solution) -> None:
    cameras, own = solution.pairs.sightings.cameras, own_error(solution)
    error = pooled(solution.errors, solution.pairs.sightings)
    text = (
        f"Through the mocap poses the board is off by {error:.2f} px, against {own:.2f} px for each image "
        f"alone.{_scale_remark(solution)} Check that"
    )
    for index, lens in enumerate(solution.lenses):
        if not np.median(solution.errors[cameras == index]) < max(
            _WORST_MISFIT * lens.focal, 2 * _LEAST_EXCESS
        ):
            raise UnsolvableError(
                f"{text} the poses are of this recording, world_from_body and in metres, and that each "
                "option names the right body. Then check the clock offset, the board's size and the lenses."
            )
    if error > max(_WORSE_THAN_OWN * own, _LEAST_EXCESS):
        log.warning(f"{text} the markers are firm and the board's size is right, or try --refine-intrinsics.")


def _scale_remark(solution: Solution) -> str:
    """PnP distances grow with the board's stated size, and the mocap's do not."""
    pairs, centre = solution.pairs, solution.session.centre[None]
    chained = solution.chain.camera_from_board(pairs)
    both = [
        poses.transform(each, centre)[:, 0] for each in (chained, pairs.sightings.camera_from_board[:, 0])
    ]
    # Take out of both whatever a shift of the board on its body, or a camera's pose, could explain.
    own = np.eye(len(solution.lenses))[pairs.sightings.cameras]
    by_cameras = (own[:, None, :, None] * point_jacobian(both[1])[:, :, None]).reshape(3 * len(pairs), -1)
    shifts, paths = np.hstack([chained[:, :3, :3].reshape(-1, 3), by_cameras]), np.reshape(both, (2, -1)).T
    tracked, seen = (paths - shifts @ np.linalg.lstsq(shifts, paths, rcond=None)[0]).T
    lengths = np.linalg.norm(tracked), np.linalg.norm(seen)
    if (
        not tracked @ seen > 0.99 * lengths[0] * lengths[1]
        or abs(lengths[0] / lengths[1] - 1) < _NOTABLE_SCALE
    ):
        return ""
    return f" It travels {lengths[0] / lengths[1]:.3f} times as far in the mocap as in the images."
