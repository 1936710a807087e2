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
from p365_gt.estimator.state import scaled
from p365_gt.frontend.tracker import SequenceBuilder, Tracker
from p365_gt.mapping.bundle import board_factors
from p365_gt.mapping.model.estimate import BoardInstance
from p365_gt.mapping.model.observations import (
    MapObservations,
    check_layout,
    drop_false_detections,
    observation_sigmas,
)
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.observations.sightings import POINT_LOSS_SCALE_PX, Sightings
from p365_gt.pipeline.results.names import name_boards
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


def keyframe_sightings(
    sightings: Sightings, boards: BoardSet, keyframes: Keyframes, model: SparseModel
) -> MapObservations:
    """Return the sightings in posed keyframes with their noise. Their `frames` count keyframes."""
    sightings = sightings[np.isin(sightings.frames, keyframes.frames[model.posed])]
    sightings = replace(sightings, frames=np.searchsorted(keyframes.frames, sightings.frames))
    sigmas, count = observation_sigmas(sightings), len(keyframes)
    return MapObservations(boards, sightings, sigmas, POINT_LOSS_SCALE_PX, count, count)


def sighting_factors(observed: MapObservations, model: SparseModel) -> BoardFactors:
    """Return the factors of the sightings that the model uses, with its velocities for a rolling shutter."""
    rates = np.stack([model.twists, np.zeros_like(model.twists)], 1)
    return replace(
        board_factors(observed, model),
        noise=sighting_noise(model.variance_factor, CauchyLoss(SETTINGS.board_loss_chi2)),
        variance_update=VarianceUpdate.HELD,
        shutter=RollingShutter(rates, np.zeros(len(model.lenses), bool)) if rates.any() else None,
    )


def reweight_sightings(observed: MapObservations, model: SparseModel) -> SparseModel:
    """Raise the sightings' variance factor to what the median residual shows, and drop the outliers.

    Sightings share their errors as features do, so their variance includes the same correlation factor.
    """
    model = replace(model, assigned=np.where(model.is_posed[observed.sightings.frames], model.assigned, -1))
    if len(used := model.used):
        chi2 = sighting_factors(observed, model).linearise(model, ()).chi2
        variance = SETTINGS.correlation_factor * float(np.median(chi2) / (6 * median_to_mean_ratio(6)))
        model.variance_factor = max(variance, model.variance_factor)
        model.assigned[used[chi2 >= SETTINGS.board_outlier_chi2 * model.variance_factor]] = -1
    return model


def scale_by_boards(sightings: Sightings, model: SparseModel) -> float | None:
    """Estimate metres per unit of the model, or None. Two sightings of a board measure the rig's travel."""
    world_from_camera, boards = _world_from_camera(sightings, model), sightings.boards
    to_board = (world_from_camera[:, :3, :3] @ sightings.camera_from_board[:, 0, :3, 3:])[..., 0]
    sample = subsample_groups(boards, SETTINGS.max_compared_sightings)
    first, second = sample[np.argwhere(np.triu(boards[sample, None] == boards[sample], 1)).T]
    metres = model.print_scale * np.linalg.norm(to_board[first] - to_board[second], axis=1)
    units = np.linalg.norm(world_from_camera[first, :3, 3] - world_from_camera[second, :3, 3], axis=1)
    usable = (metres > SETTINGS.min_scale_baseline_m) & (units > 0)
    return float(np.median(metres[usable] / units[usable])) if usable.any() else None


def place_boards(sightings: Sightings, model: SparseModel) -> SparseModel:
    """Put each board where most of its sightings agree, and drop the others. `model` is in metres.

    Of the PnP poses of those sightings, with both tilts, the one that fits them all best is chosen.
    """
    world_from_camera = scaled(_world_from_camera(sightings, model), 1 / model.print_scale)  # as PnP sees it
    candidates = world_from_camera[:, None] @ sightings.camera_from_board
    ranges = np.linalg.norm(sightings.camera_from_board[:, 0, :3, 3], axis=1)
    radii = ranges * np.where(sightings.aligned, SETTINGS.max_edge_offset, SETTINGS.max_corner_offset)
    packed, assigned = sightings.packed(model.lenses), np.full(len(sightings), -1)
    instances, world_from_board = [], []
    for row, number in enumerate(np.unique(sightings.boards).tolist()):
        rows = np.flatnonzero(sightings.boards == number)
        centroid = np.append(sightings.points[sightings.rows(rows), :2].mean(0), 0)  # the same in both tilts
        positions = poses.transform(candidates[rows, 0], [centroid])
        agree = np.linalg.norm(positions - positions[:, 0], axis=2) < radii[rows, None] + radii[rows]
        inliers = rows[agree[agree.sum(1).argmax()]]
        disputed = len(inliers) < SETTINGS.min_board_inlier_fraction * len(rows)
        sample = inliers[subsample_groups(sightings.boards[inliers], SETTINGS.max_compared_sightings)]
        hypotheses = candidates[sample][np.isfinite(sightings.costs[sample])]
        camera_from_world = poses.invert(world_from_camera[sample])
        costs = [
            linearise_sightings(packed, sample, camera_from_world @ pose)[1].sum() for pose in hypotheses
        ]
        assigned[inliers] = row
        instances.append(BoardInstance(number, disputed=disputed))
        world_from_board.append(scaled(hypotheses[np.argmin(costs)], model.print_scale))
    if scattered := [instance.board for instance in instances if instance.disputed]:
        text = f"{name_boards(scattered)}: seen in more than one place, as if moved or printed twice."
        warn("board_duplicated", f"{text} Only one place is used.")
    return replace(
        model,
        instances=instances,
        world_from_board=np.array(world_from_board),
        assigned=assigned,
        variance_factor=SETTINGS.correlation_factor,
    )


def _world_from_camera(sightings: Sightings, model: SparseModel) -> Floats:
    """Return each sighting's camera pose (n, 4, 4), at the time when the shutter passes its middle."""
    middles = np.reshape(
        [sightings.points[start:stop, 2:].mean(0) for start, stop in sightings.spans], (-1, 2)
    )
    motion = poses.exp(
        model.twists[sightings.frames] * row_delays(model.rig, sightings.cameras, middles)[:, None]
    )
    return np.asarray(
        model.world_from_rig[sightings.frames] @ motion @ model.rig_from_camera[sightings.cameras]
    )
