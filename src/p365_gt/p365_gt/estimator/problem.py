"""A least-squares problem: a state, the variables that are free, and the factors that constrain them."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_gt.estimator.noise import NoiseModel
from p365_gt.estimator.state import BLOCKS, AnyState, BlockKind, State, padded


class Jacobian(NamedTuple):
    """The derivatives of n factors' residuals by one variable each.

    Factor i depends on row `rows[i]` of the state's field `block`. `values` is (n, residuals, step size).
    A block with a single variable, such as `print_scale`, has only row 0. The derivative is by the step of
    the block's manifold: for a pose, a twist (rotation, translation) in the body's own frame.
    """

    block: str
    rows: Ints
    values: Floats


Step = Mapping[str, Floats]  # for each free block, its step (rows, size) in the tangent space


class Linearisation(Protocol):
    """A family's factors at one state. A large family may compute its Jacobians only when they are sliced."""

    def __len__(self) -> int: ...

    def __getitem__(self, factors: slice) -> FactorBatch: ...

    def squares(self, starts: Sequence[int]) -> Floats:
        """Each factor's sum of squares (n, groups), in the groups of rows that begin at `starts`."""


@dataclass(frozen=True, eq=False)
class FactorBatch:
    """The whitened residuals (n, rows) of n factors, with their Jacobians. It is a `Linearisation`.

    A block may occur more than once, as it does in a factor between two frames.
    """

    residuals: Floats
    jacobians: Sequence[Jacobian]

    def __len__(self) -> int:
        return len(self.residuals)

    def __getitem__(self, factors: slice | Bools | Ints) -> FactorBatch:
        jacobians = [
            Jacobian(block, rows[factors], values[factors]) for block, rows, values in self.jacobians
        ]
        return FactorBatch(self.residuals[factors], jacobians)

    def squares(self, starts: Sequence[int]) -> Floats:
        return np.add.reduceat(self.residuals**2, starts, axis=1)

    def jacobian(self, block: str) -> Floats:
        """The values of the first Jacobian by this block."""
        return next(jacobian.values for jacobian in self.jacobians if jacobian.block == block)

    def scaled(self, scales: Floats) -> FactorBatch:
        """With each row multiplied by its entry in `scales` (n, rows)."""
        jacobians = [
            Jacobian(block, rows, values * scales[..., None]) for block, rows, values in self.jacobians
        ]
        return FactorBatch(self.residuals * scales, jacobians)

    def residuals_after(self, step: Step) -> Floats:
        """The residuals (n, rows) that a step would leave, to first order."""
        residuals = self.residuals.copy()
        for block, rows, values in self.jacobians:
            if block in step:
                residuals += (values @ step[block][rows, :, None])[..., 0]
        return residuals


class Iteration(Protocol):
    """What a family may use to estimate its noise again. The optimiser provides it."""

    @property
    def number(self) -> int:
        """How many steps have been taken."""

    def helmert_ratios(self) -> Floats:
        """The asking family's variances (groups,) as the last step shows them, over those it assumed."""


Family = TypeVar("Family", bound="Factors")


class Factors(ABC):
    """A factor family: all the measurements of one kind, immutable. Subclasses are frozen dataclasses."""

    noise: NoiseModel = NoiseModel()

    @abstractmethod
    def linearise(self, state: State, free: Collection[str]) -> Linearisation:
        """The residuals at `state`, whitened by the measurements' own sigmas but not yet by `noise`.

        Jacobians are needed only for the blocks in `free`; any others are ignored. A free block without a
        Jacobian is taken not to affect the residuals.
        """

    def reweighted(self, linearisation: Linearisation, iteration: Iteration) -> Factors:
        """This family with its `noise` estimated again. It is called at the start and after each step."""
        return self

    def subset(self: Family, chosen: Bools | Ints | slice) -> Family:
        """Some of the factors, for a family in which every array has a row for each factor."""
        columns = {name: value[chosen] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **columns)  # type: ignore[type-var]


@dataclass(frozen=True, eq=False)
class Problem(Generic[AnyState]):
    """`state` is the initial value, and `free` names the blocks that are estimated.

    Each name maps to True, to a mask of rows, or to a mask (rows, step size) of single parameters.
    `unsolvable` is the message for the user if the factors do not determine the variables.

    The caller fixes the gauge, by a held row or a prior. A gauge left free is no error, since each block's
    `step_sigma` keeps the system regular: the solution is then arbitrary along it.
    """

    state: AnyState
    free: Mapping[str, Bools | bool]
    factors: Sequence[Factors]
    unsolvable: str = "The observations do not determine a solution."

    def family(self, kind: type[Family]) -> Family:
        """The first factor family of this class."""
        return next(factors for factors in self.factors if isinstance(factors, kind))


class ColumnLayout:
    """Where the free blocks lie in the linear system.

    All frame blocks of one frame form one vector of `frame_size`. All global blocks form one vector of
    `global_size`. A held row of a free block keeps its columns, and is False in `masks`.
    """

    def __init__(self, state: State, free: Mapping[str, Bools | bool]) -> None:
        self.masks = {
            name: _parameter_mask(state, name, free[name]) for name in sorted(free, key=[*BLOCKS].index)
        }
        self.starts: dict[str, int] = {}
        self.frame_count = self.frame_size = self.global_size = self.point_count = 0
        for name, mask in self.masks.items():
            if BLOCKS[name].kind is BlockKind.FRAME:
                self.starts[name], self.frame_count = self.frame_size, len(mask)
                self.frame_size += mask.shape[1]
            elif BLOCKS[name].kind is BlockKind.GLOBAL:
                self.starts[name] = self.global_size
                self.global_size += mask.size
            else:
                self.point_count = len(mask)

    def of_frames(self, start: int, stop: int) -> ColumnLayout:
        """The layout of a problem that has only these frames."""
        part = copy.copy(self)
        part.masks = self.masks | {name: self.masks[name][start:stop] for name in self.names(BlockKind.FRAME)}
        part.frame_count = stop - start
        return part

    def names(self, kind: BlockKind) -> list[str]:
        """The free blocks of one kind, in the order of their columns."""
        return [name for name in self.masks if BLOCKS[name].kind is kind]

    def frame_columns(self, name: str) -> slice:
        """A frame block's part of a frame's vector."""
        return slice(self.starts[name], self.starts[name] + self.masks[name].shape[1])

    def global_columns(self, name: str) -> Ints:
        """A global block's columns, shape (rows, step size)."""
        return self.starts[name] + np.arange(self.masks[name].size).reshape(self.masks[name].shape)

    def is_free(self, kind: BlockKind) -> Bools:
        """The mask (frames, frame_size) of the frames' columns, or (global_size,) of the global ones."""
        if kind is BlockKind.FRAME:
            return np.hstack(
                [np.empty((self.frame_count, 0), bool), *map(self.masks.__getitem__, self.names(kind))]
            )
        return np.concatenate([np.empty(0, bool), *(self.masks[name].ravel() for name in self.names(kind))])

    def split(self, frames: Floats, globals_: Floats, points: Floats) -> dict[str, Floats]:
        """The solution of the linear system as a `Step`."""
        step = {name: frames[:, self.frame_columns(name)] for name in self.names(BlockKind.FRAME)}
        step |= {name: globals_[self.global_columns(name)] for name in self.names(BlockKind.GLOBAL)}
        return step | dict.fromkeys(self.names(BlockKind.POINT), points)


def retracted(state: AnyState, step: Step) -> AnyState:
    """The state after a step. Raises ValueError if a variable would leave its domain."""
    values = {name: BLOCKS[name].manifold.retract(getattr(state, name), part) for name, part in step.items()}
    return replace(state, **values)


def _parameter_mask(state: State, name: str, chosen: Bools | bool) -> Bools:
    mask = np.asarray(chosen, bool)
    mask = np.broadcast_to(
        mask[:, None] if mask.ndim == 1 else mask, BLOCKS[name].manifold.shape(getattr(state, name))
    )
    if name == "lenses":  # the padding of a shorter model is no parameter
        return np.asarray(mask & (padded([np.ones(len(lens.parameters)) for lens in state.lenses]) > 0))
    return mask
