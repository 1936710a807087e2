"""Boards in a reconstruction. The features' path places each board, so no two need share a view."""

from dataclasses import fields, replace

import numpy as np

from p365_capture.recordings.recording import Recording
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, subsample_groups
from p365_core.runtime.terminal import progress
from p365_core.runtime.warnings import warn
from p365_core.targets.board import BoardSet
from p365_gt.estimator.factors.boards import BoardFactors, RollingShutter, VarianceUpdate, sighting_noise
from p365_gt.estimator.noise import CauchyLoss, median_to_mean_ratio
from p365_gt.frontend.tracker import SequenceBuilder, Tracker
from p365_gt.mapping.model.observations import check_layout, drop_false_detections, observation_sigmas
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.observations.sightings import Sightings
from p365_gt.results.names import name_boards
from p365_gt.sfm.features.cache import Arrays, fingerprint
from p365_gt.sfm.features.keyframes import Keyframes
from p365_gt.sfm.model import SparseModel, row_delays
from p365_gt.sfm.settings import SETTINGS


def find_sightings(recording: Recording, boards: BoardSet, keyframes: Keyframes) -> Sightings:
    """Track the boards. Only keyframes' sightings count, so between them no new board is looked for."""

    def track() -> Arrays:
        tracker, builder = Tracker(recording.rig, boards, recording.timed), SequenceBuilder(recording.rig)
        found, searched = Sightings.empty(), set(keyframes.frames.tolist())
        for index, frame in enumerate(progress(recording.frames(), "Looking for boards", recording.length)):
            if len(found) or index in searched:
                found = tracker.track(frame)
            builder.add(frame.stamp, replace(found, frames=np.full(len(found), index)))
        check_layout(tracker.stats)
        sightings = drop_false_detections(boards, builder.build(tracker.stats).sightings)
        return {field.name: getattr(sightings, field.name) for field in fields(Sightings)}

    return Sightings(**keyframes.work.cached(f"sightings-{fingerprint(boards.runs)}", track))


def board_factors(sightings: Sightings, keyframes: Keyframes, model: SparseModel) -> BoardFactors:
    """Return factors for the sightings in posed keyframes. Their boards are rows in order of number."""
    sightings = sightings[np.isin(sightings.frames, keyframes.frames[model.posed])]
    return BoardFactors(
        sightings,
        indices=np.arange(len(sightings)),
        frames=np.searchsorted(keyframes.frames, sightings.frames),
        boards=np.unique(sightings.boards, return_inverse=True)[1],
        sigmas=observation_sigmas(sightings),
        noise=sighting_noise(SETTINGS.correlation_factor, CauchyLoss(SETTINGS.board_loss_chi2)),
        variance_update=VarianceUpdate.HELD,
    )


def for_model(factors: BoardFactors, model: SparseModel) -> BoardFactors:
    """Return the factors of the model's posed keyframes, with its velocities for a rolling shutter."""
    rates = np.stack([model.twists, np.zeros_like(model.twists)], 1)
    shutter = RollingShutter(rates, np.zeros(len(model.lenses), bool)) if rates.any() else None
    return replace(factors.subset(model.is_posed[factors.frames]), shutter=shutter)


def reweighted_sightings(factors: BoardFactors, model: SparseModel) -> BoardFactors:
    """Raise the variance to what the median residual shows, and drop the outliers.

    Sightings share their errors as features do, so the variance includes the same correlation factor.
    """
    factors = for_model(factors, model)
    if not len(factors.indices):
        return factors
    chi2 = factors.linearise(model, ()).chi2
    shown = SETTINGS.correlation_factor * float(np.median(chi2) / (6 * median_to_mean_ratio(6)))
    variance = max(shown, factors.variance_factor)
    inliers = factors.subset(chi2 < SETTINGS.board_outlier_chi2 * variance)
    return replace(inliers, noise=factors.noise.with_variances(variance))


def scale_by_boards(factors: BoardFactors, model: SparseModel) -> float | None:
    """Estimate metres per unit of the model, or None. Two sightings of a board measure the rig's travel."""
    world_from_camera, boards = _world_from_camera(factors, model), factors.boards
    to_board = (world_from_camera[:, :3, :3] @ factors.sightings.camera_from_board[:, 0, :3, 3:])[..., 0]
    sample = subsample_groups(boards, SETTINGS.max_compared_sightings)
    first, second = sample[np.argwhere(np.triu(boards[sample, None] == boards[sample], 1)).T]
    metres = np.linalg.norm(to_board[first] - to_board[second], axis=1)
    units = np.linalg.norm(world_from_camera[first, :3, 3] - world_from_camera[second, :3, 3], axis=1)
    usable = (metres > SETTINGS.min_scale_baseline_m) & (units > 0)
    return float(np.median(metres[usable] / units[usable])) if usable.any() else None


def place_boards(factors: BoardFactors, model: SparseModel) -> tuple[BoardFactors, SparseModel]:
    """Put each board where most of its sightings agree, and drop the others. `model` is in metres.

    Of the PnP poses of those sightings, with both tilts, the one that fits them all best is chosen.
    """
    sightings, world_from_camera = factors.sightings, _world_from_camera(factors, model)
    candidates = world_from_camera[:, None] @ sightings.camera_from_board
    ranges = np.linalg.norm(sightings.camera_from_board[:, 0, :3, 3], axis=1)
    radii = ranges * np.where(sightings.aligned, SETTINGS.max_edge_offset, SETTINGS.max_corner_offset)
    packed, numbers = sightings.packed(model.lenses), np.unique(sightings.boards)
    kept, world_from_board, scattered = [], [], []
    for number in numbers.tolist():
        rows = np.flatnonzero(sightings.boards == number)
        centroid = np.append(sightings.points[sightings.rows(rows), :2].mean(0), 0)  # the same in both tilts
        positions = poses.transform(candidates[rows, 0], [centroid])
        agree = np.linalg.norm(positions - positions[:, 0], axis=2) < radii[rows, None] + radii[rows]
        inliers = rows[agree[agree.sum(1).argmax()]]
        if len(inliers) < SETTINGS.min_board_inlier_fraction * len(rows):
            scattered.append(number)
        sample = inliers[subsample_groups(factors.boards[inliers], SETTINGS.max_compared_sightings)]
        hypotheses = candidates[sample][np.isfinite(sightings.costs[sample])]
        camera_from_world = poses.invert(world_from_camera[sample])
        costs = [
            linearise_sightings(packed, sample, camera_from_world @ pose)[1].sum() for pose in hypotheses
        ]
        kept.append(inliers)
        world_from_board.append(hypotheses[np.argmin(costs)])
    if scattered:
        text = f"{name_boards(scattered)}: seen in more than one place, so moved or printed twice."
        warn("board_in_several_places", f"{text} Only one place is used.")
    model = replace(model, world_from_board=np.array(world_from_board), board_numbers=numbers)
    return factors.subset(np.sort(np.concatenate(kept))), model


def _world_from_camera(factors: BoardFactors, model: SparseModel) -> Floats:
    """Return each sighting's camera pose (n, 4, 4), at the time when the shutter passes its middle."""
    sightings = factors.sightings
    middles = np.reshape(
        [sightings.points[start:stop, 2:].mean(0) for start, stop in sightings.spans], (-1, 2)
    )
    motion = poses.exp(
        model.twists[factors.frames] * row_delays(model.rig, sightings.cameras, middles)[:, None]
    )
    return np.asarray(
        model.world_from_rig[factors.frames] @ motion @ model.rig_from_camera[sightings.cameras]
    )
