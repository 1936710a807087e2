"""Stage 3: the reprojection error through the whole chain (Eq. 3), and the result's uncertainty."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from p365_calib.mocap.chain import Chain, Normal
from p365_calib.mocap.session import PairedSightings
from p365_calib.settings import MOCAP
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.lens import Lens
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.observations.sightings import Sightings

_LENS_SIGMA = 10.0  # px: a parameter is expected to stay within what moves the board's image by this much
_FOCAL_SIGMA = 1000.0
_FOCALS = ("fx", "fy", "a0")
_STRETCHES = 12  # of each camera's sightings, for the jackknife
_NO_LENS = 1e30
_NO_KNEE = 1e6


def point_counts(seen: Sightings) -> Floats:
    """An edge is measured one way only, so two of them make a point."""
    return np.asarray(seen.counts / np.where(seen.aligned, 2, 1))


def image_errors(seen: Sightings, lenses: Sequence[Lens], camera_from_board: Floats) -> Floats:
    """Each sighting's RMS distance in pixels (Eq. 8), over the observations that are fitted."""
    squares = linearise_sightings(seen.packed(lenses, _NO_KNEE), np.arange(len(seen)), camera_from_board)[2]
    return np.asarray(np.sqrt(squares / point_counts(seen)))


def pooled(errors: Floats, seen: Sightings) -> float:
    return float(np.sqrt(np.average(errors**2, weights=point_counts(seen))))


def lenses_of(chain: Chain, given: Sequence[Lens]) -> list[Lens]:
    if not chain.intrinsics:
        return list(given)
    return [
        replace(lens, parameters=tuple(values)) for lens, values in zip(given, chain.intrinsics, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Pixels:
    """Points beyond `knee` pixels count for less. `typical` is a sighting's error, and weighs the priors.

    `given` are the lenses as calibrated before, and `drift` is what the pairs' clock already has.
    """

    pairs: PairedSightings
    given: Sequence[Lens]
    knee: float = _NO_KNEE
    typical: float = 1.0
    drift: float = 0.0

    def system(self, chain: Chain) -> Normal:
        normal, gradient, cost = self._priors(chain)
        try:
            lenses = lenses_of(chain, self.given)
        except ValueError:  # a trial step has left the model's range
            return normal, gradient, _NO_LENS
        for part in self._parts(chain, lenses, 1):
            normal, gradient, cost = normal + part[0], gradient + part[1], cost + part[2]
        return normal, gradient, cost

    def variances(self, chain: Chain, free: Sequence[int]) -> Floats:
        """Of all columns. The mocap's errors are shared by a sighting's points and by its neighbours in
        time, so the spread comes from leaving out one stretch after another, where that is the larger."""
        columns, (normal, _, cost) = chain.columns(free), self.system(chain)
        chosen = np.ix_(columns, columns)
        scales = np.sqrt(normal.diagonal()[columns]).clip(1e-12)

        def inverse(matrix: Floats) -> Floats:
            scaled = matrix[chosen] / np.outer(scales, scales) + 1e-12 * np.eye(len(columns))
            return np.asarray(np.linalg.inv(scaled) / np.outer(scales, scales))

        parts = self._parts(chain, lenses_of(chain, self.given), _STRETCHES)
        moves = np.array([inverse(normal - part) @ gradient[columns] for part, gradient, _ in parts])
        plain = (
            inverse(normal).diagonal()
            * cost
            / max(2 * point_counts(self.pairs.sightings).sum() - len(columns), 1)
        )
        variances = np.zeros(len(normal))
        variances[columns] = np.maximum((moves**2).sum(0), plain)
        return variances

    def _parts(self, chain: Chain, lenses: list[Lens], stretches: int) -> Iterator[Normal]:
        """The normal equations of each camera's sightings, cut into so many stretches."""
        seen, size = self.pairs.sightings, len(chain.columns())
        observed, camera_from_board = seen.packed(lenses, self.knee), chain.camera_from_board(self.pairs)
        by_chain = self._twist_jacobians(chain, camera_from_board)
        for camera in np.unique(seen.cameras).tolist():
            blocks, steps = [0, 1 + camera, chain.clock_block], None
            if chain.intrinsics:
                blocks.append(chain.clock_block + 1 + camera)
                steps = np.tile(lenses[camera].parameter_steps, (len(lenses), 1))
            own, columns = np.flatnonzero(seen.cameras == camera), chain.columns(blocks)
            for which in np.array_split(own, min(stretches, len(own))):
                roots, costs, _ = linearise_sightings(observed, which, camera_from_board[which], steps)
                rows = np.concatenate([roots[..., :6] @ by_chain[which], roots[..., 6:]], -1).reshape(
                    -1, len(columns) + 1
                )
                normal, gradient, products = np.zeros((size, size)), np.zeros(size), rows.T @ rows
                normal[np.ix_(columns, columns)], gradient[columns] = products[:-1, :-1], products[:-1, -1]
                yield normal, gradient, float(costs.sum())

    def _twist_jacobians(self, chain: Chain, camera_from_board: Floats) -> Floats:
        """(n, 6, 14): each sighting's twist, by a change of the board, its camera and the clock."""
        by_time = self.pairs.twists @ poses.adjoint(poses.invert(chain.body_from_board)).T
        by_clock = np.stack([by_time, by_time * self.pairs.elapsed[:, None]], -1)
        by_camera = -poses.adjoint(poses.invert(camera_from_board))
        return np.concatenate([np.broadcast_to(np.eye(6), by_camera.shape), by_camera, by_clock], -1)

    def _priors(self, chain: Chain) -> Normal:
        """One sigma of a prior costs as much as a typical sighting does."""
        offsets, sigmas = (
            [np.add(chain.shift, (0.0, self.drift))],
            [np.array([MOCAP.offset_sigma_s, MOCAP.drift_sigma])],
        )
        if chain.intrinsics:
            offsets += [
                values - lens.parameters for values, lens in zip(chain.intrinsics, self.given, strict=True)
            ]
            sigmas += self._lens_sigmas
        scale, poses_before = (
            self.typical**2 * point_counts(self.pairs.sightings).mean(),
            (6 * chain.clock_block, 0),
        )
        offset, weights = (
            np.pad(each, poses_before)
            for each in (np.concatenate(offsets), scale / np.concatenate(sigmas) ** 2)
        )
        return np.diag(weights), weights * offset, float(weights @ offset**2)

    @cached_property
    def _lens_sigmas(self) -> list[Floats]:
        seen, sigmas = self.pairs.sightings, []
        for camera, lens in enumerate(self.given):
            pixels = seen.points[seen.rows(np.flatnonzero(seen.cameras == camera)), 2:]
            slopes = lens.parameter_jacobian(lens.unproject(pixels[:: len(pixels) // 2000 + 1]))
            reach = np.sqrt(np.nanmean((slopes**2).sum(1), axis=0)).clip(1e-12)
            sigmas.append(np.where(np.isin(lens.parameter_names, _FOCALS), _FOCAL_SIGMA, _LENS_SIGMA) / reach)
        return sigmas
