"""Between bundles: revisit every discrete choice in the light of the better estimate."""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints, subsample_groups
from p365_gt.observations.indexing import run_offsets
from p365_gt.observations.pose_hypotheses import PoseHypotheses, are_distinct
from p365_gt.solving.continuity import choose_by_continuity
from p365_gt.solving.groups import main_places
from p365_gt.solving.moves import limit_in_time, reclaim_gaps, repeated_boards
from p365_gt.solving.places import add_places, give_up_dependants, give_up_phantoms
from p365_gt.solving.problem import AGREE, GATE, TIE, Estimate, Problem
from p365_gt.solving.voting import assign, misfits, options, vote_on_frames, vote_on_places

_VOTERS = 40  # sightings that decide on a board's pose
_MOST_HOPS = 100


@dataclass(frozen=True, eq=False)
class Verdict:
    changed: bool
    tied: Bools  # frames whose own images allow two poses
    undecided: Bools  # those of them that their neighbours do not settle
    unsure_places: Ints  # boards whose flip nothing settles


class Review:
    """Changes the estimate in place. `stamps` are the main recording's, or None if they mean nothing."""

    def __init__(self, problem: Problem, estimate: Estimate, stamps: Ints | None) -> None:
        self._problem, self._estimate, self._stamps = problem, estimate, stamps
        self._margins = np.full(problem.frame_count, np.inf)
        self._rivals = np.full((problem.frame_count, 4, 4), np.nan)

    def run(self) -> Verdict:
        problem, estimate = self._problem, self._estimate
        assigned, world_from_rig = estimate.assigned.copy(), estimate.world_from_rig.copy()
        reseated, unsure = self._reseat_places()
        reclaim_gaps(problem, estimate)
        self._vote(self._doubtful_frames(assign(problem, estimate)))
        for _ in range(_MOST_HOPS):
            if not self._grow():
                break
        give_up_phantoms(problem, estimate)
        tied = self._margins < TIE
        undecided = self._follow_neighbours(tied)
        keep_connected(problem, estimate)
        jumped = are_distinct(world_from_rig, estimate.world_from_rig) & (
            estimate.frame_counts(problem.sightings) > 0
        )
        changed = reseated or bool(jumped.any() or (assigned != estimate.assigned).any())
        return Verdict(changed, tied, undecided, unsure)

    def _has_rival(self, which: Ints) -> Bools:
        gaps = np.diff(self._problem.sightings.costs[which])[:, 0]
        return np.asarray(gaps < GATE * self._estimate.variance_factor * self._problem.sigmas[which] ** 2)

    def _reseat_places(self) -> tuple[bool, Ints]:
        """Try each board's other PnP solution, and the poses that its rejected sightings ask for."""
        problem, estimate, seen = self._problem, self._estimate, self._problem.sightings
        which, places = options(problem, estimate, np.arange(len(seen)))
        others = estimate.frame_counts(seen)[seen.frames[which]] - (estimate.assigned[which] >= 0)
        is_only = np.bincount(estimate.place_boards + 1)[estimate.place_boards + 1] == 1
        votes = (
            (others > 0) & ~estimate.held[places] & (is_only[places] | (estimate.assigned[which] == places))
        )
        picks = np.flatnonzero(votes)[subsample_groups(places[votes], _VOTERS)]
        picks = picks[np.lexsort((~self._has_rival(which[picks]), places[picks]))]
        voted = places[picks][run_offsets(places[picks])[:-1]]
        found = vote_on_places(
            problem, estimate, which[picks], places[picks], estimate.world_from_place[voted]
        )
        tied = found.second_costs - found.best_costs < TIE
        better = are_distinct(found.best, estimate.world_from_place[voted]) & ~tied
        if better.any():
            better &= ~self._only_drifts(found, which[picks], places[picks])
        estimate.world_from_place[voted[better]] = found.best[better]
        all_agree = (
            np.logical_and.reduceat(found.chi2 < GATE, run_offsets(places[picks])[:-1])
            if len(picks)
            else tied
        )
        return bool(better.any()), voted[tied & all_agree]

    def _only_drifts(self, found: PoseHypotheses, which: Ints, places: Ints) -> Bools:
        """A small tag's optimum is so flat that a sample of its sightings puts it a few degrees away."""
        starts = run_offsets(places)[:-1]
        gains = misfits(self._problem, self._estimate, which, places) - found.chi2
        present = self._estimate.world_from_place[places[starts]]
        to_best, to_rival = (((pose - present) ** 2).sum((1, 2)) for pose in (found.best, found.second_best))
        same_side = (to_best < to_rival) | np.isinf(found.second_costs)
        return np.asarray(same_side & (np.add.reduceat(gains, starts) < AGREE))

    def _doubtful_frames(self, chi_squares: Floats) -> Ints:
        """Frames with a misfit, with a board that has two places, or whose best sighting may be flipped."""
        estimate, seen = self._estimate, self._problem.sightings
        places = np.bincount(estimate.place_boards + 1, minlength=len(self._problem.boards) + 1)[
            seen.boards + 1
        ]
        doubtful = ((chi_squares > AGREE) & (places > 0)) | (places > 1)
        best = estimate.used[run_offsets(seen.frames[estimate.used])[:-1]]
        doubtful[best] |= self._has_rival(best)
        return np.unique(seen.frames[doubtful])

    def _vote(self, frames: Ints) -> None:
        problem, estimate = self._problem, self._estimate
        vote, present = vote_on_frames(problem, estimate, frames), estimate.world_from_rig.copy()
        misfit = np.bincount(problem.sightings.frames, estimate.assigned < 0, problem.frame_count) > 0
        take_new = are_distinct(vote.world_from_rig, present[vote.frames]) | misfit[vote.frames]
        estimate.world_from_rig[frames], self._margins[frames] = np.nan, np.inf
        estimate.world_from_rig[vote.frames] = np.where(
            take_new[:, None, None], vote.world_from_rig, present[vote.frames]
        )
        self._margins[vote.frames], self._rivals[vote.frames] = vote.margins, vote.rivals
        assign(problem, estimate, np.isin(problem.sightings.frames, frames))

    def _grow(self) -> bool:
        """Give a place to boards that posed frames see where the map has none."""
        problem, estimate, seen = self._problem, self._estimate, self._problem.sightings
        added = add_places(problem, estimate, self._margins >= TIE)
        if not added:
            return False
        repeated = repeated_boards(estimate)
        newly = [board for board in added if board in repeated]
        given_up = give_up_dependants(problem, estimate, newly) if newly else []
        frames = np.unique(seen.frames[np.isin(seen.boards, [*added, *given_up])])
        self._vote(frames)
        if repeated:
            limit_in_time(problem, estimate)
            self._vote(np.unique(seen.frames[np.isin(seen.boards, repeated)]))
        return True

    def _follow_neighbours(self, tied: Bools) -> Bools:
        problem, estimate, undecided = self._problem, self._estimate, tied.copy()
        if self._stamps is not None and tied.any():
            frames = np.flatnonzero(estimate.frame_counts(problem.sightings)[: problem.main_frames])
            choices = np.stack([estimate.world_from_rig[frames], self._rivals[frames]], 1)
            margins = np.where(tied[frames], self._margins[frames], np.inf)
            preference = choose_by_continuity(self._stamps[frames], choices, margins)
            undecided[frames] = np.abs(preference) < TIE
            switched = frames[preference <= -TIE]
            estimate.world_from_rig[switched] = self._rivals[switched]
            assign(problem, estimate, np.isin(problem.sightings.frames, switched))
        return undecided


def keep_connected(problem: Problem, estimate: Estimate) -> None:
    """Drop the sightings of places that nothing ties to the main map, and poses that rest on none."""
    used = estimate.used
    estimate.assigned[used[~main_places(problem, estimate)[estimate.assigned[used]]]] = -1
    estimate.world_from_rig[estimate.frame_counts(problem.sightings) == 0] = np.nan
