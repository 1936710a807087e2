"""Poses between poses, by the motion prior: kriging with a velocity that drifts as a random walk.

That is a smoothing spline. How far real motion strays from it depends on the length of the gap, so the
variance is measured on the recording, by bridging stretches of the same length that have poses.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, median_step
from p365_gt.solving.continuity import jumps
from p365_gt.solving.problem import chunks

_SIDE = 3  # poses on each side of a gap
_MOST_TRIALS, _LEAST_TRIALS = 20_000, 5
_OFF_MIDDLE = 1.5  # trials are judged at their middle, and tremor counts for more towards the ends
_NEARBY = 2.0  # s: trials within this say how lively the motion is there
_LIVELY = np.repeat([2.0, 4.0], 3)  # m^2/s^3 and rad^2/s^3: a brisk hand, where no trial is possible


@dataclass(frozen=True, eq=False)
class _Kriged:
    """`variances` (n, 6) are for unit density. `gains` are by how much the neighbours' noise grows."""

    world_from_body: Floats
    variances: Floats
    gains: Floats


def fill_gaps(trajectory: Trajectory, stamps: Ints, longest: float) -> tuple[Bools, Trajectory]:
    """Which of the sorted `stamps` can be posed, across steps of up to `longest` seconds; and those poses."""
    assert trajectory.covariances is not None
    known, covariances = trajectory.stamps, trajectory.covariances
    joined = (np.diff(known) <= longest * SECOND + 1000) & ~jumps(
        known, trajectory.world_from_body, covariances
    )
    after = np.searchsorted(known, stamps)
    exact = known[after.clip(max=len(known) - 1)] == stamps
    chosen = exact | np.pad(joined, 1)[after]
    stamps, after, between = stamps[chosen], after[chosen], np.flatnonzero(~exact[chosen])
    filled = Trajectory(stamps, trajectory.world_from_body[after], covariances[after])
    if len(between):
        filler = _Filler(trajectory, joined)
        for rows in (between[part] for part in chunks(len(between))):
            filled.world_from_body[rows], filled.covariances[rows] = filler.poses(stamps[rows], after[rows])  # type: ignore[index]
    return chosen, filled


class _Filler:
    def __init__(self, trajectory: Trajectory, joined: Bools) -> None:
        assert trajectory.covariances is not None
        self._path, self._covariances = trajectory, trajectory.covariances
        self._seconds = (trajectory.stamps - trajectory.stamps[0]) / SECOND
        self._step, self._pieces = median_step(trajectory.stamps) / SECOND, np.cumsum(np.append(0, ~joined))
        self._trials: dict[int, tuple[Floats, Floats] | None] = {}
        self._stiffness = np.zeros(2)
        self._stiffness = self._noise_over_density()

    def poses(self, stamps: Ints, after: Ints) -> tuple[Floats, Floats]:
        seconds = (stamps - self._path.stamps[0]) / SECOND
        kriged = self._krige(seconds, after - 1, after)
        steps = np.rint((self._seconds[after] - self._seconds[after - 1]) / self._step).astype(int).clip(2)
        densities = np.empty((len(stamps), 6))
        for count in np.unique(steps).tolist():
            densities[steps == count] = self._densities(count, seconds[steps == count])
        inherited = (self._covariances[after - 1] + self._covariances[after]) / 2
        inherited *= kriged.gains.clip(1)[:, None, None]
        return kriged.world_from_body, inherited + (densities * kriged.variances)[:, None] * np.eye(6)

    def _krige(self, seconds: Floats, before: Ints, after: Ints) -> _Kriged:
        near = np.hstack([before[:, None] - np.arange(_SIDE), after[:, None] + np.arange(_SIDE)])
        usable = (near >= 0) & (near < len(self._seconds))
        near = near.clip(0, len(self._seconds) - 1)
        usable &= self._pieces[near] == self._pieces[before, None]
        span = (self._seconds[after] - self._seconds[before])[:, None]
        lags = np.where(usable, self._seconds[near] - seconds[:, None], 0) / span
        base = self._path.world_from_body[before]
        offsets = _difference(self._path.world_from_body[near], base[:, None])
        found = [_weights(lags, usable, stiffness / span**3) for stiffness in self._stiffness]
        shift, turn = ((w[:, None] @ offsets[..., 3 * k : 3 * k + 3])[:, 0] for k, (w, _) in enumerate(found))
        return _Kriged(
            poses.compose(poses.rotation_from_vector(turn) @ base[:, :3, :3], base[:, :3, 3] + shift),
            np.repeat(np.column_stack([variance for _, variance in found]), 3, 1) * span**3,
            np.max([np.square(w).sum(1) for w, _ in found], 0),
        )

    def _trial(self, steps: int) -> tuple[Floats, Floats] | None:
        """The times of trial gaps of this many steps, and the density (n, 6) that each one's miss implies."""
        if steps not in self._trials:
            first = np.arange(max(len(self._seconds) - steps, 0))
            whole = self._seconds[first + steps] - self._seconds[first] < (1.2 * steps + 0.5) * self._step
            first = first[whole & (self._pieces[first] == self._pieces[first + steps])]
            first, self._trials[steps] = first[:: len(first) // _MOST_TRIALS + 1], None
            if len(first) >= _LEAST_TRIALS + steps:
                middle = first + steps // 2
                kriged = self._krige(self._seconds[middle], first, first + steps)
                misses = _difference(self._path.world_from_body[middle], kriged.world_from_body)
                self._trials[steps] = self._seconds[middle], misses**2 / kriged.variances
        return self._trials[steps]

    def _densities(self, steps: int, seconds: Floats) -> Floats:
        """The whole recording's, or that nearby where it is higher. Boards are often lost in a quick move."""
        if (trial := self._trial(steps)) is None:
            return np.broadcast_to(_LIVELY, (len(seconds), 6))
        times, densities = trial
        sums = np.cumsum(np.vstack([np.zeros(6), densities]), 0)
        start, stop = (np.searchsorted(times, seconds + side) for side in (-_NEARBY, _NEARBY))
        nearby = (sums[stop] - sums[start]) / (stop - start).clip(1)[:, None]
        return np.asarray(_OFF_MIDDLE * np.maximum(nearby, densities.mean(0)))

    def _noise_over_density(self) -> Floats:
        """For position and rotation. Noise is what is left of a one-frame trial, if the covariances allow."""
        single, longer = self._trial(2), self._trial(6)
        self._trials.clear()
        if single is None or longer is None:
            return np.zeros(2)
        stated = np.median(np.einsum("nii->ni", self._covariances), 0)
        noise = np.minimum(stated, np.median(single[1], 0) * self._step**3 / 8).reshape(2, 3).mean(1)
        return np.asarray(noise / longer[1].mean(0).reshape(2, 3).mean(1).clip(1e-12))


def _difference(world_from_body: Floats, base: Floats) -> Floats:
    """Position, then rotation, along the world's axes."""
    turn = poses.vector_from_rotation(world_from_body[..., :3, :3] @ base[..., :3, :3].swapaxes(-1, -2))
    return np.concatenate([world_from_body[..., :3, 3] - base[..., :3, 3], turn], -1)


def _weights(lags: Floats, usable: Bools, noise: Floats) -> tuple[Floats, Floats]:
    """Universal kriging at lag 0, with a free straight line and the generalised covariance |lag|^3 / 12."""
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
