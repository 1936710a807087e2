"""A few depths that stand for a whole distribution of them.

MERGED: Induced Optical Flow: how far a pose error moves the scene in the image.

MERGED: The camera and the scene, as far as flow depends on them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from p365_core.geometry.arrays import Bools, Floats
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens

_NODES = 8
_BINS = 4096


@dataclass(frozen=True, eq=False)
class DepthRule:
    """The expectation of f over depth is `weights @ f(depths)`."""

    depths: Floats
    weights: Floats


def binned(depths: Floats, bins: int) -> tuple[Floats, Floats]:
    """The mean depth and the count in each occupied bin. Bins are even in log depth."""
    logs = np.log(depths)
    index = ((logs - logs.min()) * ((bins - 1) / max(np.ptp(logs), 1e-6))).astype(np.intp)
    counts, sums = np.bincount(index), np.bincount(index, depths)
    return sums[counts > 0] / counts[counts > 0], counts[counts > 0].astype(float)


def empirical_rule(depths: Floats) -> DepthRule:
    """For a sample of finite, positive depths."""
    centres, counts = binned(depths, _BINS)
    return gauss_rule(centres, counts / counts.sum())


def gauss_rule(depths: Floats, masses: Floats) -> DepthRule:
    """Gauss's rule in log depth, by Golub and Welsch's method. Its weights add up as `masses` do."""
    if len(depths) <= _NODES:
        return DepthRule(depths, masses)
    logs, basis = np.log(depths), np.sqrt(masses / masses.sum())[None]
    while len(basis) < _NODES:
        following = logs * basis[-1]
        for _ in range(2):  # once leaves too much rounding error behind
            following -= (basis @ following) @ basis
        if (length := np.linalg.norm(following)) < 1e-9:
            break
        basis = np.vstack([basis, following / length])
    nodes, vectors = np.linalg.eigh((basis * logs) @ basis.T)
    return DepthRule(np.exp(nodes), masses.sum() * vectors[0] ** 2)


GRID = 31
CAP = 100.0  # px, the last threshold of the AUC
BINS = 10_000
_PINHOLES = "pinhole", "rational"
_CHUNK = 128  # poses, so that their flows stay in the cache


@dataclass(frozen=True, eq=False)
class FlowModel:
    """A grid of pixels (GRID, GRID, 2), the rays (3, n) of those that are `usable`, and the depths.

    A point that leaves the lens's field counts as `miss` pixels, and no point as more than `ceiling`.
    """

    lens: Lens
    pixels: Floats
    usable: Bools
    rays: Floats
    rule: DepthRule
    miss: float
    ceiling: float

    @classmethod
    def of_camera(cls, lens: Lens, depths: Floats) -> FlowModel:
        """The default protocol's, for a lens of known size and a sample of valid depths."""
        us, vs = ((np.arange(GRID) + 0.5) * side / GRID - 0.5 for side in lens.known_size)
        diagonal = max(math.hypot(*lens.known_size), CAP)
        return cls.on_grid(lens, us, vs, empirical_rule(depths), diagonal, diagonal)

    @classmethod
    def on_grid(
        cls, lens: Lens, us: Floats, vs: Floats, rule: DepthRule, miss: float, ceiling: float
    ) -> FlowModel:
        """Depth is z for a pinhole lens, and the distance along the ray for lenses that may pass 180 deg."""
        pixels = np.stack(np.meshgrid(us, vs), -1)
        rays = lens.unproject(pixels)
        usable = np.isfinite(rays[..., 0])
        if not usable.any():
            raise InputError.at("--camera", "the lens sees nothing in this image", "Check --image-size.")
        if lens.model in _PINHOLES:
            rays = rays / rays[..., 2:]
        return cls(lens, pixels, usable, np.ascontiguousarray(rays[usable].T), rule, miss, ceiling)

    def flows(self, estimate_from_reference: Floats) -> Floats:
        """Pixels (n, usable pixels), for errors (n, 4, 4) in the camera's optical frame."""
        from p365_eval.flow import kernels

        compute = kernels.lens_flows
        if self.lens.model in _PINHOLES:
            compute = kernels.distorted_flows if any(self.lens.parameters[4:]) else kernels.pinhole_flows
        errors = np.require(estimate_from_reference, np.float64, ["C", "W"])
        flows, limits = np.zeros((len(errors), self.rays.shape[1])), np.array([self.miss, self.ceiling])
        compute(self.lens.packed, errors, self.rays, self.rule.depths, self.rule.weights, limits, flows)
        return flows

    def behind(self, estimate_from_reference: Floats) -> Bools:
        """Which pixels (n, usable pixels) land behind the camera at the nearest depth."""
        forward = estimate_from_reference[:, 2]
        return np.asarray(forward[:, :3] @ self.rays + forward[:, 3:] / self.rule.depths.min() < 1e-3)


@dataclass(frozen=True, eq=False)
class Flow:
    """Mean flows for each pose and each grid pixel, and in `curve` the share below the top of each bin.

    Where a miss counts as nothing, flows made only of misses are left out; `unseen` is their share.
    """

    iof: float
    auc: float
    by_pose: Floats
    auc_by_pose: Floats
    pixels: Floats
    by_pixel: Floats
    curve: Floats
    unseen: float


def induced_flow(model: FlowModel, estimate_from_reference: Floats) -> Flow:
    """A few poses at a time, so that memory does not grow with pixels times poses."""
    count, pixels = len(estimate_from_reference), model.rays.shape[1]
    sums, capped, unseen = np.zeros((3, count))
    totals, histogram = np.zeros(pixels), np.zeros(BINS + 1)
    for start in range(0, count, _CHUNK):
        rows = slice(start, start + _CHUNK)
        flows = model.flows(estimate_from_reference[rows])
        if not model.miss:
            unseen[rows] = ((flows == 0) & model.behind(estimate_from_reference[rows])).sum(1)
        sums[rows] = flows.sum(1)
        totals += flows.sum(0)
        capped[rows] = np.minimum(flows, CAP, out=flows).sum(1)
        histogram += np.bincount((flows.ravel() * (BINS / CAP)).astype(np.intp), minlength=BINS + 1)
    histogram[0] -= unseen.sum()
    seen, total = np.where(unseen < pixels, pixels - unseen, np.nan), max(histogram.sum(), 1)
    by_pixel = np.full(model.usable.shape, np.nan)
    by_pixel[model.usable] = totals / count
    return Flow(
        iof=float(sums.sum() / total),
        auc=float((CAP * histogram.sum() - capped.sum()) / total),
        by_pose=sums / seen,
        auc_by_pose=CAP - capped / seen,
        pixels=model.pixels,
        by_pixel=by_pixel,
        curve=histogram.cumsum()[:BINS] / total,
        unseen=float(unseen.mean() / pixels),
    )


if TYPE_CHECKING:
    from p365_core.sensors.lens import Lens


@dataclass(frozen=True, eq=False)
class FlowScene:
    """A lens of known size, valid depths in metres, and the one file that they came from, if so."""

    lens: Lens
    depths: Floats
    depth_file: Path | None = None

    @cached_property
    def model(self) -> FlowModel:

        return FlowModel.of_camera(self.lens, self.depths)
