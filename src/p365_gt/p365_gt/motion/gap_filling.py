"""Poses between poses, by the motion prior: kriging with a velocity that drifts as a random walk.

That is a smoothing spline. How far real motion strays from it depends on the length of the gap, so the
variance is measured on the recording, by bridging trial gaps of the same length where there are poses.
Six-vectors here are position and then rotation, along the world's axes.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, median_step
from p365_gt.mapping.association.continuity import jumps
from p365_gt.motion.settings import SETTINGS
from p365_gt.observations.indexing import chunks

_POSES_PER_SIDE = 3  # of a gap
_MIN_TRIALS, _MAX_TRIALS = 5, 20_000
_SHORT_TRIAL, _LONG_TRIAL = 2, 6  # frame periods: one shows mostly noise, the other mostly motion


def fill_gaps(trajectory: Trajectory, stamps: Ints, max_gap: float) -> tuple[Bools, Trajectory]:
    """Which of the sorted `stamps` can be posed, across gaps of up to `max_gap` seconds; and those poses."""
    assert trajectory.covariances is not None
    known, covariances = trajectory.stamps, trajectory.covariances
    joined = (np.diff(known) <= max_gap * SECOND + 1000) & ~jumps(
        known, trajectory.world_from_body, covariances
    )
    after = np.searchsorted(known, stamps)
    is_exact = known[after.clip(max=len(known) - 1)] == stamps
    chosen = is_exact | np.pad(joined, 1)[after]
    stamps, after, between = stamps[chosen], after[chosen], np.flatnonzero(~is_exact[chosen])
    world_from_body, covariances = trajectory.world_from_body[after], covariances[after]
    if len(between):
        interpolator = _Interpolator(trajectory, joined)
        for rows in (between[part] for part in chunks(len(between))):
            world_from_body[rows], covariances[rows] = interpolator.poses(stamps[rows], after[rows])
    return chosen, Trajectory(stamps, world_from_body, covariances)


@dataclass(frozen=True, eq=False)
class _Kriged:
    """n poses, their `variances` (n, 6) at unit density, and the gain (n,) on their neighbours' noise."""

    world_from_body: Floats
    variances: Floats
    noise_gains: Floats


class _Interpolator:
    """Interpolates a trajectory within the runs of poses that its `joined` (n - 1,) steps connect."""

    def __init__(self, trajectory: Trajectory, joined: Bools) -> None:
        assert trajectory.covariances is not None
        self._path, self._covariances = trajectory, trajectory.covariances
        self._seconds = (trajectory.stamps - trajectory.stamps[0]) / SECOND
        self._period, self._runs = median_step(trajectory.stamps) / SECOND, np.cumsum(np.append(0, ~joined))
        self._trials: dict[int, tuple[Floats, Floats] | None] = {}
        self._smoothing = np.zeros(2)  # the trials that measure it interpolate exactly
        self._smoothing = self._noise_over_density()

    def poses(self, stamps: Ints, after: Ints) -> tuple[Floats, Floats]:
        """The poses (n, 4, 4) and covariances (n, 6, 6) at `stamps`, just before the poses `after`."""
        seconds = (stamps - self._path.stamps[0]) / SECOND
        kriged = self._krige(seconds, after - 1, after)
        periods = (
            np.rint((self._seconds[after] - self._seconds[after - 1]) / self._period).astype(int).clip(2)
        )
        densities = np.empty((len(stamps), 6))
        for count in np.unique(periods).tolist():
            densities[periods == count] = self._densities(count, seconds[periods == count])
        inherited = (self._covariances[after - 1] + self._covariances[after]) / 2
        inherited *= kriged.noise_gains.clip(1)[:, None, None]
        return kriged.world_from_body, inherited + (densities * kriged.variances)[:, None] * np.eye(6)

    def _krige(self, seconds: Floats, before: Ints, after: Ints) -> _Kriged:
        """At each time, from the known poses up to `before` and from `after` on."""
        side = np.arange(_POSES_PER_SIDE)
        neighbours = np.hstack([before[:, None] - side, after[:, None] + side])
        usable = (neighbours >= 0) & (neighbours < len(self._seconds))
        neighbours = neighbours.clip(0, len(self._seconds) - 1)
        usable &= self._runs[neighbours] == self._runs[before, None]
        gap = (self._seconds[after] - self._seconds[before])[:, None]
        lags = np.where(usable, self._seconds[neighbours] - seconds[:, None], 0) / gap
        base = self._path.world_from_body[before]
        offsets = _difference(self._path.world_from_body[neighbours], base[:, None])
        weights, variances = zip(
            *(_kriging_weights(lags, usable, each / gap**3) for each in self._smoothing), strict=True
        )
        shift = np.einsum("nk,nkj->nj", weights[0], offsets[..., :3])
        rotation = poses.rotation_from_vector(np.einsum("nk,nkj->nj", weights[1], offsets[..., 3:]))
        return _Kriged(
            poses.compose(rotation @ base[:, :3, :3], base[:, :3, 3] + shift),
            np.repeat(np.column_stack(variances), 3, 1) * gap**3,
            np.square(weights).sum(2).max(0),
        )

    def _trial(self, periods: int) -> tuple[Floats, Floats] | None:
        """The times (n,) of trial gaps of so many periods, and the density (n, 6) that each implies."""
        if periods not in self._trials:
            first = np.arange(max(len(self._seconds) - periods, 0))
            is_whole = (
                self._seconds[first + periods] - self._seconds[first] < (1.2 * periods + 0.5) * self._period
            )
            first = first[is_whole & (self._runs[first] == self._runs[first + periods])]
            first, self._trials[periods] = first[:: len(first) // _MAX_TRIALS + 1], None
            if len(first) >= _MIN_TRIALS + periods:
                middle = first + periods // 2
                kriged = self._krige(self._seconds[middle], first, first + periods)
                errors = _difference(self._path.world_from_body[middle], kriged.world_from_body)
                self._trials[periods] = self._seconds[middle], errors**2 / kriged.variances
        return self._trials[periods]

    def _densities(self, periods: int, seconds: Floats) -> Floats:
        """The recording's density (n, 6), or the local one if higher: a quick move often loses the boards."""
        if (trial := self._trial(periods)) is None:
            brisk = np.repeat([SETTINGS.brisk_density_m2_per_s3, SETTINGS.brisk_density_rad2_per_s3], 3)
            return np.broadcast_to(brisk, (len(seconds), 6))
        (times, densities), window = trial, SETTINGS.local_motion_window_s
        sums = np.cumsum(np.vstack([np.zeros(6), densities]), 0)
        start, stop = np.searchsorted(times, seconds - window), np.searchsorted(times, seconds + window)
        local = (sums[stop] - sums[start]) / (stop - start).clip(1)[:, None]
        return np.asarray(SETTINGS.off_middle_variance_factor * np.maximum(local, densities.mean(0)))

    def _noise_over_density(self) -> Floats:
        """The spline's smoothing parameters (s^3), for position and rotation.

        The noise is the error of a one-frame trial, or the stated variance if that is smaller.
        """
        short, long = self._trial(_SHORT_TRIAL), self._trial(_LONG_TRIAL)
        self._trials.clear()
        if short is None or long is None:
            return np.zeros(2)
        stated = np.median(np.einsum("nii->ni", self._covariances), 0)
        noise = np.minimum(stated, np.median(short[1], 0) * self._period**3 / 8).reshape(2, 3).mean(1)
        return np.asarray(noise / long[1].mean(0).reshape(2, 3).mean(1).clip(1e-12))


def _difference(world_from_body: Floats, base: Floats) -> Floats:
    """The six-vector (..., 6) from `base` to each pose."""
    rotation = poses.vector_from_rotation(world_from_body[..., :3, :3] @ base[..., :3, :3].swapaxes(-1, -2))
    return np.concatenate([world_from_body[..., :3, 3] - base[..., :3, 3], rotation], -1)


def _kriging_weights(lags: Floats, usable: Bools, noise: Floats) -> tuple[Floats, Floats]:
    """The weights (n, k) of samples at `lags` (n, k) for a prediction at lag 0, and its variance (n,).

    This is universal kriging with a free straight line and the generalised covariance |lag|^3 / 12, which is
    that of integrated Brownian motion. `noise` (n, 1) is the samples' variance in the same unit.
    """
    count = lags.shape[1]
    system, right = np.zeros((len(lags), count + 2, count + 2)), np.zeros((len(lags), count + 2))
    system[:, :count, :count] = (
        np.abs(lags[:, :, None] - lags[:, None]) ** 3 / 12 * (usable[:, None] & usable[..., None])
    )
    system[:, range(count), range(count)] = np.where(usable, noise, 1.0)
    system[:, :count, count] = system[:, count, :count] = usable
    system[:, :count, count + 1] = system[:, count + 1, :count] = lags
    right[:, :count], right[:, count] = np.abs(lags) ** 3 / 12, 1.0
    solution = np.linalg.solve(system, right[..., None])[..., 0]
    return solution[:, :count], (-(solution * right).sum(1)).clip(1e-12)
