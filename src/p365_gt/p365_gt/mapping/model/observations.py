"""The sightings as mapping takes them: checked, sorted, and each with its noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.lens import Lens
from p365_core.targets.board import BoardSet
from p365_gt.estimator.noise import median_to_mean_ratio
from p365_gt.mapping.settings import SETTINGS
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sightings import POINT_LOSS_SCALE_PX, Sightings


@dataclass(frozen=True, eq=False)
class MapObservations:
    """Sightings in the order of `sort_by_information`, with their points' noise `sigmas` (n,) in pixels.

    The first `main_frames` of the `frame_count` frames are the main recording; the rest are a close-up pass.
    """

    boards: BoardSet
    sightings: Sightings
    sigmas: Floats
    point_loss_scale_px: float
    frame_count: int
    main_frames: int

    @classmethod
    def with_measured_noise(
        cls,
        boards: BoardSet,
        lenses: Sequence[Lens],
        sightings: Sightings,
        frame_count: int,
        main_frames: int,
    ) -> MapObservations:
        """With the noise that the sightings' own PnP residuals show."""
        sigmas = observation_sigmas(sightings)
        loss_scale_px = max(POINT_LOSS_SCALE_PX, SETTINGS.point_loss_sigmas * float(np.median(sigmas)))
        if loss_scale_px > POINT_LOSS_SCALE_PX:
            sightings = sightings.fitted(lenses, guess=True, loss_scale_px=loss_scale_px)
            sigmas = observation_sigmas(sightings)
        return cls(boards, sightings, sigmas, loss_scale_px, frame_count, main_frames)

    @cached_property
    def is_lone_marker(self) -> Bools:
        """Sightings of one marker whose bits were not checked by alignment: what a misread id gives."""
        return np.asarray((self.sightings.markers == 1) & ~self.sightings.aligned)

    @cached_property
    def is_fragment(self) -> Bools:
        """Lone markers of boards that have more than one."""
        return np.asarray(
            self.is_lone_marker & (per_board(self.boards, "marker_count") > 1)[self.sightings.boards]
        )

    @property
    def is_main(self) -> Bools:
        """The sightings of the main recording."""
        return np.asarray(self.sightings.frames < self.main_frames)

    def evidence(self, indices: Ints) -> Floats:
        """How much each of these sightings counts towards a board's existence."""
        return np.where(self.is_lone_marker[indices], SETTINGS.lone_marker_weight, 1.0)

    def may_be_flipped(self, indices: Ints, variance_factor: float) -> Bools:
        """Whether the image leaves each of these sightings' second PnP solution possible."""
        cost_gaps = np.diff(self.sightings.costs[indices])[:, 0]
        return np.asarray(cost_gaps < SETTINGS.outlier_chi2 * variance_factor * self.sigmas[indices] ** 2)

    def pnp_poses(self, indices: Ints, variance_factor: float) -> Floats:
        """Both `camera_from_board` (n, 2, 4, 4) of these sightings; the second is NaN if it is ruled out."""
        solutions = self.sightings.camera_from_board[indices]
        solutions[~self.may_be_flipped(indices, variance_factor), 1] = np.nan
        return solutions


def per_board(boards: BoardSet, attribute: str) -> Floats:
    """One attribute of each board's layout, indexed by board number."""
    return np.repeat(
        [getattr(run.layout, attribute) for run in boards.runs], [run.count for run in boards.runs], 0
    )


def check_layout(stats: DetectionStats) -> None:
    """Refuse boards that are not as described. Parts of one still fit, and would give a wrong scale."""
    if abs(stats.marker_scale_error) > SETTINGS.max_marker_scale_error * stats.aligned:
        raise UnsolvableError(
            "For their spacing, the markers do not have the size that the boards file gives. "
            "Measure a marker and the gap or square, and correct the file."
        )
    if stats.agreeing < SETTINGS.min_marker_inlier_ratio * stats.judged:
        raise UnsolvableError(
            f"Only {stats.agreeing / stats.judged:.0%} of the markers lie as the boards file describes. "
            "Check its cols, rows, sizes and first_id, and `legacy` for ChArUco; then the calibration, "
            "and for detections the order of the corners."
        )


def drop_false_detections(boards: BoardSet, sightings: Sightings) -> Sightings:
    """Without the boards that only misread ids show.

    Those rarely give two markers of one board that fit together, and never three. So a board is real if it is
    aligned once, or shows three markers (or all that it has) once, or two markers three times.
    """
    enough_markers = np.minimum(per_board(boards, "marker_count"), 3)[sightings.boards]
    evidence = np.where(sightings.aligned | (sightings.markers >= enough_markers), 3, sightings.markers > 1)
    return sightings[np.bincount(sightings.boards, evidence, len(boards))[sightings.boards] >= 3]


def sort_by_information(boards: BoardSet, sightings: Sightings) -> Sightings:
    """Sorted by frame, and within a frame by the markers' total apparent size. Aligned ones count tenfold."""
    sizes = per_board(boards, "marker_size")[sightings.boards]
    distances = np.linalg.norm(sightings.camera_from_board[:, 0, :3, 3], axis=1)
    information = sightings.markers * sizes / distances * (1 + 9 * sightings.aligned)
    order = np.lexsort((-information, sightings.frames))
    return sightings if (np.diff(order) > 0).all() else sightings[order]


def observation_sigmas(sightings: Sightings) -> Floats:
    """The standard deviation (n,) in pixels of each sighting's points, from its PnP residuals.

    An aligned sighting has enough edges for an estimate of its own. Corner sightings share the median of all
    cameras, or their own camera's if that differs by more than a factor of two. One whose residuals are too
    large for chance, as with a covered corner, keeps its own.
    """
    freedom = np.maximum(sightings.degrees_of_freedom, 1)
    variances, has_corners = sightings.costs[:, 0] / freedom, ~sightings.aligned
    sigmas = np.maximum(np.sqrt(variances), sightings.noise)
    median_unbiased = np.sqrt(variances / median_to_mean_ratio(freedom))
    for camera in np.unique(sightings.cameras[has_corners]):
        rows = has_corners & (sightings.cameras == camera)
        own, common = np.median(median_unbiased[rows]), np.median(median_unbiased[has_corners])
        sigma = common if common / 2 < own < 2 * common else own
        sigma = max(sigma, SETTINGS.min_fallback_sigma_px * sightings.aligned.any())
        by_chance = sigma**2 * (1 + 6 * np.sqrt(2 / freedom[rows]))  # six sigmas of a variance estimate
        is_occluded = variances[rows] > np.maximum(by_chance, SETTINGS.occluded_rms_px**2)
        sigmas[rows] = np.where(is_occluded, np.sqrt(variances[rows]), sigma)
    return np.asarray(np.maximum(sigmas, SETTINGS.min_sigma_px))
