"""The unknowns, and Levenberg-Marquardt over them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from p365_calib.mocap.session import PairedSightings
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints

_EPSILON = 1e-4  # the paper's: stop once the cost falls by less than this times (1 + cost)
_MOST_ITERATIONS = 100

Normal = tuple[Floats, Floats, float]  # J'J, J'r and the cost, over all of a chain's columns


@dataclass(frozen=True, eq=False)
class Chain:
    """Its blocks are the board's pose, each camera's, the clock's `shift`, and each of `intrinsics`.

    Poses change by a twist on the right. `shift` is seconds and drift, beyond the clock that made the pairs.
    """

    body_from_board: Floats
    mount_from_cameras: Floats
    shift: tuple[float, float] = (0.0, 0.0)
    intrinsics: tuple[Floats, ...] = ()

    @property
    def blocks(self) -> list[Floats]:
        return [self.body_from_board, *self.mount_from_cameras, np.array(self.shift), *self.intrinsics]

    @property
    def clock_block(self) -> int:
        return 1 + len(self.mount_from_cameras)

    def with_blocks(self, blocks: Sequence[Floats]) -> Chain:
        clock = self.clock_block
        shift = float(blocks[clock][0]), float(blocks[clock][1])
        return Chain(blocks[0], np.array(blocks[1:clock]), shift, tuple(blocks[clock + 1 :]))

    def columns(self, chosen: Sequence[int] | None = None) -> Ints:
        """Those of the chosen blocks, by default of all."""
        sizes = [6 if block.ndim == 2 else len(block) for block in self.blocks]
        runs = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        return np.concatenate(runs if chosen is None else [runs[index] for index in chosen])

    def free_blocks(self, board: bool, clock: bool = False) -> list[int]:
        held = [0] * (not board) + [self.clock_block] * (not clock)
        return [index for index, block in enumerate(self.blocks) if index not in held and block.size]

    def camera_from_board(self, pairs: PairedSightings) -> Floats:
        mount_from_body = pairs.mount_from_body
        if any(self.shift):
            delays = self.shift[0] + self.shift[1] * pairs.elapsed
            mount_from_body = mount_from_body @ poses.exp(pairs.twists * delays[:, None])
        camera_from_mount = poses.invert(self.mount_from_cameras)[pairs.sightings.cameras]
        return np.asarray(camera_from_mount @ mount_from_body @ self.body_from_board)


def minimise(system: Callable[[Chain], Normal], start: Chain, free: Sequence[int]) -> tuple[Chain, int]:
    """The optimum over the `free` blocks, and the iterations that it took.

    GTSAM gets the whole problem as one small factor, so its work does not grow with the recording.
    """
    given, columns = start.blocks, start.columns(free)
    cuts = np.cumsum([len(start.columns([index])) for index in free])[:-1]
    latest: dict[
        bytes, tuple[Floats, Floats]
    ] = {}  # GTSAM asks for the cost, then for the same point's Jacobian

    def chain_of(values: Any) -> Chain:
        found = {i: values.atPose3(i).matrix() if given[i].ndim == 2 else values.atVector(i) for i in free}
        return start.with_blocks([np.array(found.get(index, block)) for index, block in enumerate(given)])

    def residual(_: Any, values: Any, jacobians: Any) -> Floats:
        chain = chain_of(values)
        if (key := b"".join(block.tobytes() for block in chain.blocks)) not in latest:
            normal, gradient, cost = system(chain)
            latest.clear()
            latest[key] = _square_root(normal[np.ix_(columns, columns)], gradient[columns], cost)
        for index, part in enumerate(np.hsplit(latest[key][0], cuts) if jacobians is not None else []):
            jacobians[index] = np.asfortranarray(part)
        return latest[key][1]

    graph, values, settings = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.LevenbergMarquardtParams()
    graph.add(gtsam.CustomFactor(gtsam.noiseModel.Unit.Create(len(columns) + 1), list(free), residual))
    for index in free:
        values.insert(index, gtsam.Pose3(given[index]) if given[index].ndim == 2 else given[index])
    settings.setDiagonalDamping(True)
    settings.setRelativeErrorTol(_EPSILON)
    settings.setAbsoluteErrorTol(_EPSILON / 2)
    settings.setMaxIterations(_MOST_ITERATIONS)
    optimiser = gtsam.LevenbergMarquardtOptimizer(graph, values, settings)
    return chain_of(optimiser.optimize()), int(optimiser.iterations())


def _square_root(normal: Floats, gradient: Floats, cost: float) -> tuple[Floats, Floats]:
    """A Jacobian and a residual with these normal equations. A last row makes up the cost."""
    scales = np.sqrt(normal.diagonal()).clip(1e-12)
    values, vectors = np.linalg.eigh(normal / np.outer(scales, scales))
    roots = np.sqrt(values.clip(1e-14))
    residual = vectors.T @ (gradient / scales) / roots * (values > 1e-14)
    rest = np.sqrt(max(cost - residual @ residual, 0.0))
    return np.vstack([roots[:, None] * vectors.T * scales, np.zeros(len(scales))]), np.append(residual, rest)
