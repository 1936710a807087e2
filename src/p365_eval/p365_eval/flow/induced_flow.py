"""Induced Optical Flow (IOF) and Flow AUC: how far a pose error moves the scene in the image.

The metric is Princeton365's. Each pixel of a grid is unprojected to a depth, moved by the pose error and
projected again. The distance that it travels is averaged over the scene's distribution of depths, by Gauss
quadrature. IOF is the mean over pixels and poses. Flow AUC is the area under the cumulative distribution of
those flows up to 100 pixels.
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

if TYPE_CHECKING:
    from p365_core.sensors.lens import Lens

GRID = 31  # pixels are sampled on a grid of this many rows and columns
MAX_FLOW_PX = 100.0  # the last threshold of the AUC
CURVE_BINS = 10_000

_QUADRATURE_NODES, _DEPTH_BINS = 8, 4096
_PINHOLES = "pinhole", "rational"
_MIN_FORWARD = 1e-3  # a moved point with less than this share of its depth is behind the camera
_CHUNK = 128  # poses, so that their flows stay in the cache


@dataclass(frozen=True, eq=False)
class FlowScene:
    """What flow depends on besides the poses: a lens of known size and valid depths (n,) in metres.

    `depth_file` is the one file that the depths came from, if there is one.
    """

    lens: Lens
    depths: Floats
    depth_file: Path | None = None

    @cached_property
    def model(self) -> FlowModel:
        """The default protocol's flow model."""
        return FlowModel.of_camera(self.lens, self.depths)


@dataclass(frozen=True, eq=False)
class FlowModel:
    """The pixels and depths over which flow is averaged.

    `pixels` (GRID, GRID, 2) is the grid, and `usable` (GRID, GRID) says where the lens has a ray. `rays` (3,
    n) are those rays in the optical frame, scaled to unit depth. A point that leaves the lens's field counts
    as a flow of `lost_px`, and no point as more than `max_px`.
    """

    lens: Lens
    pixels: Floats
    usable: Bools
    rays: Floats
    rule: DepthRule
    lost_px: float
    max_px: float

    @classmethod
    def of_camera(cls, lens: Lens, depths: Floats) -> FlowModel:
        """The default protocol's model: an even grid, and a lost point counts as the image's diagonal."""
        us, vs = ((np.arange(GRID) + 0.5) * side / GRID - 0.5 for side in lens.known_size)
        diagonal = max(math.hypot(*lens.known_size), MAX_FLOW_PX)
        return cls.on_grid(lens, us, vs, empirical_rule(depths), diagonal, diagonal)

    @classmethod
    def on_grid(
        cls, lens: Lens, us: Floats, vs: Floats, rule: DepthRule, lost_px: float, max_px: float
    ) -> FlowModel:
        """A model on the pixel columns `us` and rows `vs`.

        Depth is z for a pinhole lens, and the distance along the ray for lenses that may pass 180 degrees.
        """
        pixels = np.stack(np.meshgrid(us, vs), -1)
        rays = lens.unproject(pixels)
        usable = np.isfinite(rays[..., 0])
        if not usable.any():
            raise InputError.at("--camera", "the lens sees nothing in this image", "Check --image-size.")
        if lens.model in _PINHOLES:
            rays = rays / rays[..., 2:]
        return cls(lens, pixels, usable, np.ascontiguousarray(rays[usable].T), rule, lost_px, max_px)

    def flows(self, estimate_from_reference: Floats) -> Floats:
        """The expected flow in pixels (n, rays), for pose errors (n, 4, 4) in the optical frame."""
        from p365_eval.flow import kernels

        compute = kernels.lens_flows
        if self.lens.model in _PINHOLES:
            compute = kernels.distorted_flows if any(self.lens.parameters[4:]) else kernels.pinhole_flows
        errors = np.require(estimate_from_reference, np.float64, ["C", "W"])
        flows, limits = np.zeros((len(errors), self.rays.shape[1])), np.array([self.lost_px, self.max_px])
        compute(self.lens.packed, errors, self.rays, self.rule.depths, self.rule.weights, limits, flows)
        return flows

    def behind(self, estimate_from_reference: Floats) -> Bools:
        """Which rays (n, rays) land behind the camera at the nearest depth."""
        forward = estimate_from_reference[:, 2]
        return np.asarray(forward[:, :3] @ self.rays + forward[:, 3:] / self.rule.depths.min() < _MIN_FORWARD)


@dataclass(frozen=True, eq=False)
class Flow:
    """The induced flow of a whole run, in pixels.

    `by_pose` and `auc_by_pose` are (poses,). `by_pixel` (GRID, GRID) is the mean at each of `pixels`. `curve`
    (CURVE_BINS,) is the share of flows below the top of each bin. In a model whose lost points count as 0,
    flows made only of lost points are left out, and `excluded` is their share.
    """

    iof: float
    auc: float
    by_pose: Floats
    auc_by_pose: Floats
    pixels: Floats
    by_pixel: Floats
    curve: Floats
    excluded: float


def induced_flow(model: FlowModel, estimate_from_reference: Floats) -> Flow:
    """IOF and Flow AUC for the pose errors (n, 4, 4) of the camera's optical frame.

    Poses are taken in chunks, so that memory does not grow with pixels times poses.
    """
    count, pixels = len(estimate_from_reference), model.rays.shape[1]
    sums, capped, excluded = np.zeros((3, count))
    totals, histogram = np.zeros(pixels), np.zeros(CURVE_BINS + 1)
    for start in range(0, count, _CHUNK):
        rows = slice(start, start + _CHUNK)
        flows = model.flows(estimate_from_reference[rows])
        if not model.lost_px:
            excluded[rows] = ((flows == 0) & model.behind(estimate_from_reference[rows])).sum(1)
        sums[rows] = flows.sum(1)
        totals += flows.sum(0)
        capped[rows] = np.minimum(flows, MAX_FLOW_PX, out=flows).sum(1)
        histogram += np.bincount(
            (flows.ravel() * (CURVE_BINS / MAX_FLOW_PX)).astype(np.intp), minlength=CURVE_BINS + 1
        )
    histogram[0] -= excluded.sum()
    included, total = np.where(excluded < pixels, pixels - excluded, np.nan), max(histogram.sum(), 1)
    by_pixel = np.full(model.usable.shape, np.nan)
    by_pixel[model.usable] = totals / count
    return Flow(
        iof=float(sums.sum() / total),
        auc=float((MAX_FLOW_PX * histogram.sum() - capped.sum()) / total),
        by_pose=sums / included,
        auc_by_pose=MAX_FLOW_PX - capped / included,
        pixels=model.pixels,
        by_pixel=by_pixel,
        curve=histogram.cumsum()[:CURVE_BINS] / total,
        excluded=float(excluded.mean() / pixels),
    )


def composite_score(flow_auc: float, coverage: float) -> float:
    """The harmonic mean of Flow AUC and coverage, each from 0 to 100."""
    return 2 * flow_auc * coverage / (flow_auc + coverage or 1)


@dataclass(frozen=True, eq=False)
class DepthRule:
    """A quadrature rule: the expectation of f over depth is `weights @ f(depths)`, with depths in metres."""

    depths: Floats
    weights: Floats


def empirical_rule(depths: Floats) -> DepthRule:
    """The quadrature rule for a sample (n,) of finite, positive depths."""
    centres, counts = depth_histogram(depths, _DEPTH_BINS)
    return gauss_rule(centres, counts / counts.sum())


def gauss_rule(depths: Floats, masses: Floats) -> DepthRule:
    """The Gauss rule in log depth for a discrete distribution, by the Golub-Welsch method.

    `depths` (n,) have the probabilities `masses` (n,). The rule's weights have the same sum as those.
    """
    if len(depths) <= _QUADRATURE_NODES:
        return DepthRule(depths, masses)
    logs, basis = np.log(depths), np.sqrt(masses / masses.sum())[None]
    while len(basis) < _QUADRATURE_NODES:
        vector = logs * basis[-1]
        for _ in range(2):  # a single Gram-Schmidt pass leaves too much rounding error
            vector -= (basis @ vector) @ basis
        if (length := np.linalg.norm(vector)) < 1e-9:
            break
        basis = np.vstack([basis, vector / length])
    nodes, vectors = np.linalg.eigh((basis * logs) @ basis.T)
    return DepthRule(np.exp(nodes), masses.sum() * vectors[0] ** 2)


def depth_histogram(depths: Floats, bins: int) -> tuple[Floats, Floats]:
    """The mean depth and the count of each occupied bin. Bins are even in log depth."""
    logs = np.log(depths)
    index = ((logs - logs.min()) * ((bins - 1) / max(np.ptp(logs), 1e-6))).astype(np.intp)
    counts, sums = np.bincount(index), np.bincount(index, depths)
    return sums[counts > 0] / counts[counts > 0], counts[counts > 0].astype(float)
