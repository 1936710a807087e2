"""Dead reckoning from the last few seconds of poses, for a node that cannot wait for the end of a gap."""

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.trajectory import Trajectory
from p365_core.sensors.imu import ImuSamples
from p365_gt.motion.chain import Chain, Normal, Terms
from p365_gt.motion.inertia import SIZE, Inertia
from p365_gt.motion.knots import SPEED, TURN, Knots, States
from p365_gt.solving.covariance import in_world, twist_covariance

_ROUNDS = 4
_CAUTION = 4.0  # on the variance: no trial gap checks it, as one does offline


@dataclass(frozen=True, eq=False)
class Launch:
    """The state at the last pose. `covariance` is of that knot's unknowns and then the IMU's."""

    stamp: int
    states: States
    imu: Inertia
    covariance: Floats
    variances: Floats

    @classmethod
    def after(cls, path: Trajectory, imu: Inertia) -> "Launch | None":
        """None unless the samples reach the last pose. Raises LinAlgError if they determine nothing."""
        assert path.covariances is not None
        knots, variances = Knots.lay(path, np.arange(len(path)), np.empty(0, int)), np.ones(2)
        states = replace(States.through(knots, path.world_from_body), biases=np.zeros((len(path), 6)))
        roots = np.linalg.inv(np.linalg.cholesky(twist_covariance(path.world_from_body, path.covariances)))
        for number in range(_ROUNDS):
            links = imu.links(knots, states, knots.unbroken, 0).weighted(variances, robust=number > 1)[0]
            if len(path) - 2 not in links.terms.knots:
                return None
            misses = roots @ poses.log(poses.invert(path.world_from_body) @ states.world_from_rig)[..., None]
            normal, covered = (
                Normal(len(path), states.size, SIZE),
                np.union1d(links.terms.knots, links.terms.knots + 1),
            )
            for terms in (
                Terms(knots.frames, misses[..., 0], roots),
                links.terms,
                *imu.priors(knots, states, covered, variances[0]),
            ):
                normal.add(terms)
            normal.hold(slice(0, SIZE), imu.moved, imu.sigmas)
            step = normal.solve(np.full(states.size, 10.0))
            own, following = step.chain.covariances()
            variances = (variances * links.excess(step.knots, step.shared, own, following)).clip(1)
            states, imu = states.moved(step.knots), imu.stepped(step.shared)
        return cls(
            int(path.stamps[-1]),
            states[[-1]],
            imu,
            _last_covariance(normal, step.chain, step.information, own[-1]),
            variances,
        )

    def pose(self, stamp: int, samples: ImuSamples) -> tuple[Floats, Floats] | None:
        """`world_from_rig` and its covariance, if the samples reach that far."""
        knots = Knots(np.arange(2), np.array([True, False]), np.array([self.stamp, stamp]), np.ones(1, bool))
        imu = replace(self.imu, samples=samples)
        states = imu.coast(knots, self.states[[0, 0]])
        terms = imu.links(knots, states, knots.unbroken, 0).weighted(self.variances, robust=False)[0].terms
        if not len(terms.knots) or terms.by_next is None or terms.by_shared is None:
            return None
        follows = np.linalg.inv(np.delete(terms.by_next[0, :, : SPEED.stop], TURN, 1))[:6]
        known = np.hstack([terms.by_knot[0], terms.by_shared[0]])
        covariance = _CAUTION * follows @ (known @ self.covariance @ known.T + np.eye(9)) @ follows.T
        return states.world_from_rig[1], in_world(states.world_from_rig[1], covariance)


def _last_covariance(normal: Normal, chain: Chain, information: Floats, own: Floats) -> Floats:
    _, active, follows = next(chain.sensitivities(normal))
    mixing = np.vstack([-follows[-1] @ np.eye(SIZE)[active], np.eye(SIZE)])
    return np.asarray(np.pad(own, (0, SIZE)) + mixing @ np.linalg.solve(information, mixing.T))
