"""A lens: the mapping between rays in the optical frame (x right, y down, z forward) and pixels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from p365_core.geometry.arrays import Bools, Floats
from p365_core.runtime.arguments import check_type
from p365_core.sensors import projection

_MATRIX = ("fx", "fy", "cx", "cy")
_RADTAN = ("k1", "k2", "p1", "p2", "k3")
_SLOTS = 24  # the length of a packed lens

# Each model's kernel and parameter names.
MODELS: dict[str, tuple[int, tuple[str, ...]]] = {
    "pinhole": (projection.PINHOLE, (*_MATRIX, *_RADTAN)),
    "rational": (projection.PINHOLE, (*_MATRIX, *_RADTAN, "k4", "k5", "k6")),
    "kannala_brandt": (projection.FISHEYE, (*_MATRIX, "k1", "k2", "k3", "k4")),
    "fisheye62": (projection.FISHEYE, (*_MATRIX, "k1", "k2", "k3", "k4", "k5", "k6", "p0", "p1")),
    "eucm": (projection.EUCM, (*_MATRIX, "alpha", "beta")),
    "double_sphere": (projection.DOUBLE_SPHERE, (*_MATRIX, "xi", "alpha")),
    "unified": (projection.UNIFIED, (*_MATRIX, "xi", *_RADTAN)),
    "ocam": (projection.OCAM, ("cx", "cy", "c", "d", "e", *(f"a{power}" for power in range(10)))),
    "equirect": (projection.EQUIRECT, ()),
}


@dataclass(frozen=True)
class Lens:
    """A `model` from `MODELS`, its `parameters` in that order, and the image `size` as (width, height).

    Missing parameters are 0. The size is None if a calibration does not state it; `resized` supplies it.
    Raises ValueError for parameters that describe no lens.
    """

    model: str
    parameters: tuple[float, ...] = ()
    size: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        check_type(self.model, str, "Lens", "model")
        check_type(self.parameters, Sequence[float], "Lens", "parameters")
        check_type(self.size, Sequence[float] | None, "Lens", "size")
        if self.model not in MODELS:
            raise ValueError(f"unknown lens model {self.model!r} (known: {', '.join(MODELS)})")
        values, names = tuple(float(value) for value in self.parameters), self.parameter_names
        if len(values) > len(names):
            raise ValueError(f"{self.model} takes {len(names)} parameters, not {len(values)}")
        object.__setattr__(self, "parameters", values + (0.0,) * (len(names) - len(values)))
        named = dict(zip(names, self.parameters, strict=True))
        if not all(map(math.isfinite, values)):
            raise ValueError("a lens parameter is not finite")
        if min(named.get("fx", 1), named.get("fy", 1), named.get("c", 1), -named.get("a0", -1)) <= 0:
            raise ValueError("the focal length is not positive")
        if not 0 <= named.get("alpha", 0) <= 1 or named.get("beta", 1) <= 0:
            raise ValueError("alpha must be between 0 and 1, and beta positive")
        if self.size is not None:
            object.__setattr__(self, "size", (int(self.size[0]), int(self.size[1])))
            if min(self.size) < 1:
                raise ValueError(f"the image size {self.size[0]}x{self.size[1]} is not positive")

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of `parameters`, in order."""
        return MODELS[self.model][1]

    @property
    def principal_point(self) -> tuple[float, float]:
        """The pixel (cx, cy) of the optical axis. An equirectangular lens has none."""
        names = self.parameter_names
        return self.parameters[names.index("cx")], self.parameters[names.index("cy")]

    def project(self, points: ArrayLike) -> Floats:
        """The pixels (..., 2) of points (..., 3) in the optical frame. NaN where the model fails."""
        return _project(self.packed, points, False)[0]

    def point_jacobian(self, points: ArrayLike) -> Floats:
        """The Jacobian (..., 2, 3) of `project` by the point."""
        return _project(self.packed, points, True)[1]

    def parameter_jacobian(self, points: ArrayLike) -> Floats:
        """The Jacobian (..., 2, p) of `project` by the parameters, from central differences."""
        flat = _rows(points, 3)
        jacobians = np.empty((len(flat), 2, len(self.parameters)))
        projection.parameter_derivatives_all(self.packed.copy(), self.parameter_steps, flat, jacobians)
        jacobians[np.isnan(self.project(flat)[:, 0])] = np.nan
        return jacobians.reshape(*np.shape(points)[:-1], 2, len(self.parameters))

    def unproject(self, pixels: ArrayLike) -> Floats:
        """The unit rays (..., 3) of pixels (..., 2), or NaN for a pixel that no ray reaches."""
        flat = _rows(pixels, 2)
        rays = np.empty((len(flat), 3))
        projection.unproject_all(self.packed, flat, rays)
        return rays.reshape(*np.shape(pixels)[:-1], 3)

    def resized(self, size: tuple[int, int]) -> Lens:
        """This lens for its image scaled to `size`. A lens of unknown size only takes the size."""
        if self.size is None or self.model == "equirect":
            return replace(self, size=size)
        half_pixel = 0.5 * np.isin(self.parameter_names, ("cx", "cy"))
        scaled = (self.parameters + half_pixel) * self.resizing_factors(size) - half_pixel
        return Lens(self.model, tuple(scaled), size)

    def resizing_factors(self, size: tuple[int, int]) -> Floats:
        """The derivative (p,) of each parameter of `resized(size)` by the same parameter of this lens."""
        scale_u, scale_v = np.divide(size, self.size or size)
        factors = {"fx": scale_u, "fy": scale_v, "cx": scale_u, "cy": scale_v}
        factors |= dict.fromkeys("cd", scale_v / scale_u)
        factors |= {f"a{power}": scale_u ** (1 - power) for power in range(10)}
        return np.array([factors.get(name, 1.0) for name in self.parameter_names])

    @property
    def known_size(self) -> tuple[int, int]:
        """The image's (width, height). Raises ValueError if it is unknown."""
        if self.size is None:
            raise ValueError("this lens has no image size; give it one with resized()")
        return self.size

    def in_image(self, pixels: Floats) -> Bools:
        """Whether each of the pixels (..., 2) lies within the image."""
        return np.asarray(((pixels >= -0.5) & (pixels <= np.subtract(self.known_size, 0.5))).all(-1))

    @cached_property
    def focal(self) -> float:
        """Pixels per radian on the optical axis."""
        return float(self.point_jacobian([0.0, 0.0, 1.0])[0, 0])

    @cached_property
    def parameter_steps(self) -> Floats:
        """The step (p,) of each parameter for finite differences, scaled to its effect."""
        named = dict(zip(self.parameter_names, self.parameters, strict=True))
        radius = abs(named.get("a0", 1.0))
        scales = {f"a{power}": radius ** (1 - power) for power in range(10)} | dict.fromkeys(_MATRIX, 1e3)
        return np.array([1e-6 * scales.get(name, 1.0) for name in named])

    @cached_property
    def packed(self) -> Floats:
        """The lens as one array, which the kernels in `projection` take."""
        family = MODELS[self.model][0]
        width, height = self.known_size if self.model == "equirect" else self.size or (0, 0)
        packed = np.zeros(_SLOTS)
        packed[: projection.FIRST] = family, width, height, -1.0, len(self.parameters)
        packed[projection.FIRST :][: len(self.parameters)] = self.parameters
        if family != projection.EQUIRECT:
            packed[projection.MIN_COSINE] = math.cos(_widest_angle(packed))
        return packed


def centred_lens(model: str, focal: float, size: tuple[int, int], *terms: float) -> Lens:
    """A lens with square pixels, centred in its image. `terms` are the parameters after fx fy cx cy."""
    return Lens(model, (focal, focal, (size[0] - 1) / 2, (size[1] - 1) / 2, *terms), size)


def _rows(values: ArrayLike, width: int) -> Floats:
    """Values (..., width) as the contiguous, writable float64 array (n, width) that kernels take."""
    if np.shape(values)[-1:] != (width,):
        raise ValueError(f"expected an array of shape (..., {width}), not {np.shape(values)}")
    return np.require(values, np.float64, ["C", "W"]).reshape(-1, width)


def _project(packed: Floats, points: ArrayLike, with_jacobian: bool) -> tuple[Floats, Floats]:
    flat, shape = _rows(points, 3), np.shape(points)[:-1]
    pixels, jacobians = np.empty((len(flat), 2)), np.empty((len(flat) * with_jacobian, 2, 3))
    projection.project_all(packed, flat, pixels, jacobians)
    return pixels.reshape(*shape, 2), jacobians.reshape(*shape, 2, 3) if with_jacobian else jacobians


def _widest_angle(packed: Floats) -> float:
    """The angle from the axis, in radians, up to which the image radius grows.

    Beyond it the image folds back. Twelve directions are tested, as tangential terms are not symmetric.
    """
    limit = 89.9 if packed[projection.FAMILY] == projection.PINHOLE else 179.9
    angles = np.radians(np.arange(0, limit + 0.05, 0.1))
    azimuths = np.radians(np.arange(0, 360, 30))
    directions = np.column_stack([np.cos(azimuths), np.sin(azimuths)])
    rays = np.empty((len(angles), len(azimuths), 3))
    rays[..., :2], rays[..., 2] = np.sin(angles)[:, None, None] * directions, np.cos(angles)[:, None]
    radii = np.einsum("adk,dk->ad", _project(packed, rays, False)[0], directions)
    growing = (np.diff(radii, axis=0) > 0).all(1)
    return float(angles[-1 if growing.all() else max(int(growing.argmin()) - 1, 0)])
