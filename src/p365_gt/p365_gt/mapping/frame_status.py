"""Which frames' poses can be trusted, and the reason for each that cannot."""

from enum import IntEnum

import numpy as np

from p365_core.geometry.arrays import Bools, Ints
from p365_gt.mapping.association.conflicts import conflicting_frames, inconsistent_boards
from p365_gt.mapping.association.continuity import jumps, unverified_poses
from p365_gt.mapping.bundle import within_max_sigma
from p365_gt.mapping.model.estimate import main_component
from p365_gt.mapping.solve import MapSolution
from p365_gt.observations.sequence import SightingSequence


class Status(IntEnum):
    """Why a frame has no pose, unless it is POSED."""

    POSED = 0
    NO_BOARD = 1
    NOT_IN_MAP = 2  # its boards are not in the map, or do not fit it
    AMBIGUOUS = 3  # two poses explain it
    UNVERIFIED = 4  # it rests on a marker that may be misread, or on a board that is in doubt
    UNCERTAIN = 5  # its sigma is too large


def frame_status(sequence: SightingSequence, solved: MapSolution, max_sigma: float) -> Ints:
    """The `Status` of each frame of the main recording: the first reason that applies."""
    count = len(sequence.stamps)
    reasons = {
        Status.NO_BOARD: np.bincount(sequence.sightings.frames, minlength=count) == 0,
        Status.NOT_IN_MAP: solved.estimate.frame_counts(solved.observed.sightings) == 0,
        Status.AMBIGUOUS: solved.association.undecided,
        Status.UNVERIFIED: _rests_on_doubtful_boards(solved),
        Status.UNCERTAIN: ~within_max_sigma(solved.covariances.frames, max_sigma),
    }
    status = np.select(
        [applies[:count] for applies in reasons.values()], list(map(int, reasons)), int(Status.POSED)
    )
    status[_may_be_misread(sequence, solved, np.flatnonzero(status == Status.POSED))] = Status.UNVERIFIED
    return status


def _rests_on_doubtful_boards(solved: MapSolution) -> Bools:
    """Frames that no trusted board ties to the map, unless two boards that conflict elsewhere agree there."""
    observed, estimate, ambiguous = solved.observed, solved.estimate, solved.association.ambiguous
    is_inconsistent = np.isin(estimate.instance_boards, inconsistent_boards(observed, estimate, ambiguous))
    trusted = ~is_inconsistent
    trusted[solved.association.flippable_instances] = False
    if is_inconsistent.any():
        trusted = main_component(observed, estimate, trusted)
    inconsistent_counts = estimate.frame_counts(observed.sightings, is_inconsistent[estimate.assigned])
    has_no_trusted = estimate.frame_counts(observed.sightings, trusted[estimate.assigned]) == 0
    is_conflicting = conflicting_frames(observed, estimate, ambiguous)
    return np.asarray(
        (has_no_trusted & (inconsistent_counts < 2)) | (is_conflicting & (inconsistent_counts > 0))
    )


def _may_be_misread(sequence: SightingSequence, solved: MapSolution, frames: Ints) -> Ints:
    """Those of these frames that rest on one unchecked marker, and that their neighbours do not confirm."""
    estimate, observed, sightings = solved.estimate, solved.observed, solved.observed.sightings
    has_one = estimate.frame_counts(sightings)[frames] == 1
    on_lone_marker = has_one & (estimate.frame_counts(sightings, observed.is_lone_marker)[frames] > 0)
    on_fragment = has_one & (estimate.frame_counts(sightings, observed.is_fragment)[frames] > 0)
    if not sequence.timed or not len(frames):
        return np.asarray(frames[on_fragment])
    stamps = sequence.stamps[frames]
    jumped = jumps(stamps, estimate.world_from_rig[frames], solved.covariances.frames[frames])
    return frames[unverified_poses(stamps, jumped, on_lone_marker, on_fragment)]
