"""One round of data association: every discrete choice is revisited in the light of the latest bundle."""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints, subsample_groups
from p365_gt.mapping.association.continuity import choose_by_continuity
from p365_gt.mapping.association.hypotheses import (
    assign,
    association_chi2,
    candidate_instances,
    select_board_poses,
    select_frame_poses,
)
from p365_gt.mapping.association.instances import (
    add_instances,
    drop_dependent_instances,
    drop_misread_instances,
    extend_in_time,
    limit_in_time,
)
from p365_gt.mapping.model.estimate import MapEstimate, keep_connected
from p365_gt.mapping.model.observations import MapObservations
from p365_gt.mapping.settings import SETTINGS
from p365_gt.observations.indexing import run_offsets
from p365_gt.observations.pose_hypotheses import PoseHypotheses, are_distinct

_MAX_GROWTH_STEPS = 100


@dataclass(frozen=True, eq=False)
class AssociationResult:
    """Whether a round `changed` anything, and what it leaves in doubt."""

    changed: bool
    ambiguous: Bools  # frames whose own images allow two poses
    undecided: Bools  # those of them that their neighbours do not decide either
    flippable_instances: Ints  # boards whose planar-pose ambiguity nothing resolves


class DataAssociation:
    """Changes the estimate in place. `stamps` are the main recording's, or None if they are not times."""

    def __init__(self, observed: MapObservations, estimate: MapEstimate, stamps: Ints | None) -> None:
        self._observed, self._estimate, self._stamps = observed, estimate, stamps
        self._sightings = observed.sightings
        self._margins = np.full(observed.frame_count, np.inf)
        self._second_best = np.full((observed.frame_count, 4, 4), np.nan)

    def revise(self) -> AssociationResult:
        """Revisit the boards' flips, the outliers and the frames' flips, and grow the map."""
        observed, estimate = self._observed, self._estimate
        assigned, world_from_rig = estimate.assigned.copy(), estimate.world_from_rig.copy()
        any_flipped, flippable = self._resolve_board_flips()
        extend_in_time(observed, estimate)
        self._repose(self._doubtful_frames(assign(observed, estimate)))
        for _ in range(_MAX_GROWTH_STEPS):
            if not self._grow_map():
                break
        drop_misread_instances(observed, estimate)
        ambiguous = self._margins < SETTINGS.ambiguity_chi2
        undecided = self._follow_neighbours(ambiguous)
        keep_connected(observed, estimate)
        jumped = are_distinct(world_from_rig, estimate.world_from_rig) & (
            estimate.frame_counts(self._sightings) > 0
        )
        changed = any_flipped or bool(jumped.any() or (assigned != estimate.assigned).any())
        return AssociationResult(changed, ambiguous, undecided, flippable)

    def _resolve_board_flips(self) -> tuple[bool, Ints]:
        """Refit each free board from its sightings' PnP solutions, in frames that other boards pose.

        Returns whether any board moved to another optimum, and the instances for which two are equally good.
        """
        observed, estimate = self._observed, self._estimate
        indices, instances = candidate_instances(observed, estimate, np.arange(len(self._sightings)))
        assigned = estimate.assigned[indices]
        has_others = estimate.frame_counts(self._sightings)[self._sightings.frames[indices]] > (assigned >= 0)
        is_only_instance = np.bincount(estimate.instance_boards + 1)[estimate.instance_boards + 1] == 1
        usable = (
            has_others & ~estimate.held[instances] & (is_only_instance[instances] | (assigned == instances))
        )
        rows = np.flatnonzero(usable)[subsample_groups(instances[usable], SETTINGS.flip_sightings)]
        # Those with two solutions come first, to be the seeds.
        rows = rows[
            np.lexsort((~observed.may_be_flipped(indices[rows], estimate.variance_factor), instances[rows]))
        ]
        indices, instances = indices[rows], instances[rows]
        starts = run_offsets(instances)[:-1]
        if not len(starts):
            return False, starts
        refitted = instances[starts]
        found = select_board_poses(
            observed, estimate, indices, instances, estimate.world_from_board[refitted]
        )
        ambiguous = found.margins < SETTINGS.ambiguity_chi2
        is_better = are_distinct(found.best, estimate.world_from_board[refitted]) & ~ambiguous
        if is_better.any():
            is_better &= ~self._is_same_basin(found, indices, instances)
        estimate.world_from_board[refitted[is_better]] = found.best[is_better]
        has_no_outliers = np.logical_and.reduceat(found.chi2 < SETTINGS.outlier_chi2, starts)
        return bool(is_better.any()), refitted[ambiguous & has_no_outliers]

    def _is_same_basin(self, found: PoseHypotheses, indices: Ints, instances: Ints) -> Bools:
        """A small tag's optimum is so flat that a sample of its sightings puts it a few degrees away."""
        starts = run_offsets(instances)[:-1]
        gains = association_chi2(self._observed, self._estimate, indices, instances) - found.chi2
        current = self._estimate.world_from_board[instances[starts]]
        to_best, to_second = (((pose - current) ** 2).sum((1, 2)) for pose in (found.best, found.second_best))
        is_same_side = (to_best < to_second) | np.isinf(found.second_costs)
        return np.asarray(is_same_side & (np.add.reduceat(gains, starts) < SETTINGS.inlier_chi2))

    def _doubtful_frames(self, chi2: Floats) -> Ints:
        """Frames with a large residual, with a repeated board, or whose best sighting may be flipped."""
        observed, estimate, sightings = self._observed, self._estimate, self._sightings
        per_board = np.bincount(estimate.instance_boards + 1, minlength=len(observed.boards) + 1)[1:]
        instance_counts = per_board[sightings.boards]
        doubtful = ((chi2 > SETTINGS.inlier_chi2) & (instance_counts > 0)) | (instance_counts > 1)
        best = estimate.used[run_offsets(sightings.frames[estimate.used])[:-1]]
        doubtful[best] |= observed.may_be_flipped(best, estimate.variance_factor)
        return np.unique(sightings.frames[doubtful])

    def _repose(self, frames: Ints) -> None:
        """Select these frames' poses afresh.

        A frame without outliers keeps the bundle's, if it is the same.
        """
        observed, estimate = self._observed, self._estimate
        found = select_frame_poses(observed, estimate, frames)
        current = estimate.world_from_rig[found.frames]
        has_outliers = np.bincount(self._sightings.frames, estimate.assigned < 0, observed.frame_count) > 0
        is_new = are_distinct(found.world_from_rig, current) | has_outliers[found.frames]
        estimate.world_from_rig[frames], self._margins[frames] = np.nan, np.inf
        estimate.world_from_rig[found.frames] = np.where(is_new[:, None, None], found.world_from_rig, current)
        self._margins[found.frames], self._second_best[found.frames] = found.margins, found.second_best
        assign(observed, estimate, np.isin(self._sightings.frames, frames))

    def _grow_map(self) -> bool:
        """Add instances where posed frames see a board that the map does not have there."""
        observed, estimate, sightings = self._observed, self._estimate, self._sightings
        added = add_instances(observed, estimate, self._margins >= SETTINGS.ambiguity_chi2)
        if not added:
            return False
        repeated = estimate.repeated_boards
        newly_repeated = [board for board in added if board in repeated]
        dropped = drop_dependent_instances(observed, estimate, newly_repeated) if newly_repeated else []
        self._repose(np.unique(sightings.frames[np.isin(sightings.boards, [*added, *dropped])]))
        if repeated:
            limit_in_time(observed, estimate)
            self._repose(np.unique(sightings.frames[np.isin(sightings.boards, repeated)]))
        return True

    def _follow_neighbours(self, ambiguous: Bools) -> Bools:
        """Give ambiguous frames the pose that continues the path. Returns those that remain undecided."""
        observed, estimate, undecided = self._observed, self._estimate, ambiguous.copy()
        if self._stamps is not None and ambiguous.any():
            frames = np.flatnonzero(estimate.frame_counts(self._sightings)[: observed.main_frames])
            choices = np.stack([estimate.world_from_rig[frames], self._second_best[frames]], 1)
            margins = np.where(ambiguous[frames], self._margins[frames], np.inf)
            preference = choose_by_continuity(self._stamps[frames], choices, margins)
            undecided[frames] = np.abs(preference) < SETTINGS.ambiguity_chi2
            switched = frames[preference <= -SETTINGS.ambiguity_chi2]
            estimate.world_from_rig[switched] = self._second_best[switched]
            assign(observed, estimate, np.isin(self._sightings.frames, switched))
        return undecided
