"""Everything that can be estimated, as named variable blocks, and how a step changes each block."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, TypeVar

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.lens import Lens
from p365_gt.observations.sheet_shape import RIPPLE_SIZE


def _no_rows(*shape: int) -> Callable[[], Floats]:
    return lambda: np.empty((0, *shape))


@dataclass(eq=False, kw_only=True)
class State:
    """The value of every variable. A problem leaves the blocks that it does not use at their defaults.

    A frame is an instant at which the rig's state is estimated. One without a pose is NaN.
    The world's z need not point up: up is `level_from_world[2, :3]`, where an IMU has determined that.
    """

    # A row for each frame.
    world_from_rig: Floats = field(default_factory=_no_rows(4, 4))
    angular_velocity: Floats = field(default_factory=_no_rows(3))  # rad/s, in the rig's axes
    linear_velocity: Floats = field(default_factory=_no_rows(3))  # m/s of its origin, in the world's axes
    imu_biases: Floats = field(default_factory=_no_rows(6))  # accelerometer in m/s^2, then gyro in rad/s
    image_shifts: Floats = field(default_factory=_no_rows(2))  # by a stabiliser, in focal lengths

    # The map.
    world_from_board: Floats = field(default_factory=_no_rows(4, 4))
    world_from_plane: Floats = field(default_factory=_no_rows(4, 4))  # a plane is z = 0 of its frame
    print_scale: float = 1.0  # the boards' printed size over their nominal size
    board_warps: Floats = field(default_factory=_no_rows(3))  # m, for each sheet; see `sheet_shape`
    board_ripples: Floats = field(default_factory=_no_rows(RIPPLE_SIZE))  # m, for each sheet or for none
    print_aspects: Floats = field(default_factory=_no_rows(2))  # the aspect and the shear, by layout
    points: Floats = field(default_factory=_no_rows(3))  # natural features, in the world

    # A row for each camera.
    lenses: Sequence[Lens] = ()
    rig_from_camera: Floats = field(default_factory=_no_rows(4, 4))
    readouts: Floats = field(default_factory=_no_rows())  # s from the first row's exposure to the last row's
    marker_growths: Floats = field(default_factory=_no_rows())  # px by which detected corners lie outside

    # Other sensors. A clock is an offset in seconds and a drift in seconds per second.
    clocks: Floats = field(default_factory=_no_rows(2))
    rig_from_imu: Floats = field(default_factory=lambda: np.eye(4))
    imu_clock: Floats = field(default_factory=lambda: np.zeros(2))
    level_from_world: Floats = field(default_factory=lambda: np.eye(4))  # a rotation that makes z point up


AnyState = TypeVar("AnyState", bound=State)


class Manifold(ABC):
    """How a block's value is changed by a step (rows, size) in its tangent space."""

    @abstractmethod
    def shape(self, value: Any) -> tuple[int, int]:
        """The number of variables in the block, and the size of each one's step."""

    @abstractmethod
    def retract(self, value: Any, step: Floats) -> Any:
        """The value after a step. Raises ValueError if that is outside the block's domain."""

    @abstractmethod
    def local(self, origin: Any, value: Any) -> Floats:
        """The step that takes `origin` to `value`."""

    def local_jacobian(self, local: Floats) -> Floats:
        """The Jacobian (rows, size, size) of `local` by a step of the value."""
        return np.broadcast_to(np.eye(local.shape[1]), (*local.shape, local.shape[1]))


@dataclass(frozen=True)
class VectorSpace(Manifold):
    """Vectors of a given size, to which a step is added. A value is an array, even of one number."""

    size: int

    def shape(self, value: Floats) -> tuple[int, int]:
        return value.size // self.size, self.size

    def retract(self, value: Floats, step: Floats) -> Floats:
        return np.asarray(value + step.reshape(value.shape))

    def local(self, origin: Floats, value: Floats) -> Floats:
        return np.reshape(value - origin, (-1, self.size))


class PoseGroup(Manifold):
    """SE(3). A step is a twist (rad, m) in the body's own frame: `pose @ exp(twist)`."""

    def shape(self, value: Floats) -> tuple[int, int]:
        return value.size // 16, 6

    def retract(self, value: Floats, step: Floats) -> Floats:
        return np.asarray(value @ poses.exp(step).reshape(value.shape))

    def local(self, origin: Floats, value: Floats) -> Floats:
        return poses.log(poses.invert(origin) @ value).reshape(-1, 6)

    def local_jacobian(self, local: Floats) -> Floats:
        bracket = lie_bracket(local)  # the inverse right Jacobian, to second order
        return np.asarray(np.eye(6) + bracket / 2 + bracket @ bracket / 12)


class TiltGroup(Manifold):
    """The direction of gravity. A step rotates the level frame about its own x and y, in rad."""

    def shape(self, value: Floats) -> tuple[int, int]:
        return 1, 2

    def retract(self, value: Floats, step: Floats) -> Floats:
        return np.asarray(poses.exp([*step[0], 0, 0, 0, 0]) @ value)

    def local(self, origin: Floats, value: Floats) -> Floats:
        return poses.vector_from_rotation(value @ poses.invert(origin))[None, :2]


class ScaleGroup(Manifold):
    """A positive factor. A step is added to its logarithm."""

    def shape(self, value: float) -> tuple[int, int]:
        return 1, 1

    def retract(self, value: float, step: Floats) -> float:
        return value * float(np.exp(step[0, 0]))

    def local(self, origin: float, value: float) -> Floats:
        return np.full((1, 1), np.log(value / origin))


class LensSpace(Manifold):
    """Each lens's parameters in their own units, padded to the size of the longest model."""

    def shape(self, value: Sequence[Lens]) -> tuple[int, int]:
        return len(value), max((len(lens.parameters) for lens in value), default=0)

    def retract(self, value: Sequence[Lens], step: Floats) -> list[Lens]:
        return [
            self._stepped(lens, row[: len(lens.parameters)]) for lens, row in zip(value, step, strict=True)
        ]

    def local(self, origin: Sequence[Lens], value: Sequence[Lens]) -> Floats:
        return padded([lens.parameters for lens in value]) - padded([lens.parameters for lens in origin])

    @staticmethod
    def _stepped(lens: Lens, step: Floats) -> Lens:
        if not step.any():
            return lens
        values = np.add(lens.parameters, step)
        is_alpha = np.array(lens.parameter_names) == "alpha"  # its optimum may lie on a bound
        return replace(lens, parameters=tuple(np.where(is_alpha, values.clip(0, 1), values)))


class BlockKind(Enum):
    """When a block is eliminated: points first, then frames, and the global variables last."""

    POINT = "point"
    FRAME = "frame"
    GLOBAL = "global"


@dataclass(frozen=True)
class Block:
    """One field of `State`, as the optimiser sees it.

    `step_sigma` is a weak prior on each step, in the step's units. It keeps the system regular in a
    direction that nothing constrains, and since it is centred on the current value it shifts no optimum.
    It does add to the information behind covariances, so choose it far above the variable's uncertainty.
    """

    kind: BlockKind
    manifold: Manifold
    step_sigma: float | tuple[float, ...]


_MAP_POSE_SIGMAS = (0.5, 0.5, 0.5, 100.0, 100.0, 100.0)  # loose enough for a survey to move a whole map

BLOCKS = {
    "world_from_rig": Block(BlockKind.FRAME, PoseGroup(), (10.0, 10.0, 10.0, 100.0, 100.0, 100.0)),
    "angular_velocity": Block(BlockKind.FRAME, VectorSpace(3), 10.0),
    "linear_velocity": Block(BlockKind.FRAME, VectorSpace(3), 10.0),
    "imu_biases": Block(BlockKind.FRAME, VectorSpace(6), 1.0),
    "image_shifts": Block(BlockKind.FRAME, VectorSpace(2), 0.05),  # a stabiliser's margin is about 0.1
    "world_from_board": Block(BlockKind.GLOBAL, PoseGroup(), _MAP_POSE_SIGMAS),
    "world_from_plane": Block(BlockKind.GLOBAL, PoseGroup(), _MAP_POSE_SIGMAS),
    "print_scale": Block(BlockKind.GLOBAL, ScaleGroup(), 0.1),
    "board_warps": Block(BlockKind.GLOBAL, VectorSpace(3), 1.0),
    "board_ripples": Block(BlockKind.GLOBAL, VectorSpace(RIPPLE_SIZE), 1.0),
    "print_aspects": Block(BlockKind.GLOBAL, VectorSpace(2), 1.0),
    "points": Block(BlockKind.POINT, VectorSpace(3), 1000.0),
    "lenses": Block(BlockKind.GLOBAL, LensSpace(), np.inf),  # its parameters have no common unit
    "rig_from_camera": Block(BlockKind.GLOBAL, PoseGroup(), 1.0),
    "readouts": Block(BlockKind.GLOBAL, VectorSpace(1), 1.0),
    "marker_growths": Block(BlockKind.GLOBAL, VectorSpace(1), 100.0),
    "clocks": Block(BlockKind.GLOBAL, VectorSpace(2), 1.0),
    "rig_from_imu": Block(BlockKind.GLOBAL, PoseGroup(), 1.0),
    "imu_clock": Block(BlockKind.GLOBAL, VectorSpace(2), 1.0),
    "level_from_world": Block(BlockKind.GLOBAL, TiltGroup(), 1.0),
}


def padded(rows: Sequence[Sequence[float] | Floats], fill: float = 0.0) -> Floats:
    """Rows of unequal length, such as the parameters of several lenses, as one array."""
    table = np.full((len(rows), max(map(len, rows), default=0)), fill)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


def lie_bracket(twists: Floats) -> Floats:
    """The matrices `ad(twist)` (n, 6, 6): the derivative of `adjoint(exp(t * twist))` at t = 0."""
    bracket = np.zeros((len(twists), 6, 6))
    bracket[:, :3, :3] = bracket[:, 3:, 3:] = poses.skew(twists[:, :3])
    bracket[:, 3:, :3] = poses.skew(twists[:, 3:])
    return bracket


def scaled(a_from_b: Floats, factor: float) -> Floats:
    """The same transforms (..., 4, 4) in a world that is `factor` times as large."""
    return poses.compose(a_from_b[..., :3, :3], a_from_b[..., :3, 3] * factor)
