"""Fitting a lens to tracked sightings, with boards that lie still as one rigid target."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from p365_calib.footage import SolvedSequence
from p365_calib.intrinsics import SETTINGS
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_core.sensors.lens import Lens
from p365_core.targets.board import BoardSet
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.observations.sequence import SightingSequence
from p365_gt.pipeline.lenses.fitting import LensFit, adjust_lens, distinct_frames, fit_distinct_views


def fit_sequence(sequence: SightingSequence, boards: BoardSet) -> LensFit:
    """Fit the lens to tracked sightings. Boards that lie still together become one rigid target."""
    sightings = sequence.sightings
    if sightings.aligned.sum() > len(sightings) / 2:  # prefer edges: blur draws a marker's corners inwards
        sightings = sightings[sightings.aligned]
    separate = fit_distinct_views(sightings, sequence.lenses[0])
    board_views = len(np.unique(sightings.frames * len(boards) + sightings.boards))
    several_boards = board_views > SETTINGS.min_boards_per_frame * len(np.unique(sightings.frames))
    if not (several_boards or sequence.timed):  # a video's trajectory also reveals its rolling shutter
        return separate
    with suppress(UnsolvableError):
        mapped = _fit_with_map(replace(sequence, sightings=sightings), boards, separate.lens)
        max_rms = max(SETTINGS.max_mapped_rms_px, SETTINGS.max_mapped_rms_ratio * separate.rms)
        share = len(mapped.factors.indices) / len(separate.factors.indices)
        if mapped.rms < max_rms and share > SETTINGS.min_mapped_share:
            return mapped
    if several_boards:
        warn(
            "boards_not_rigid",
            f"{sequence.cameras[0].name}: the boards do not keep one arrangement, so each was fitted alone. "
            "Boards that lie still determine a lens far better.",
        )
    return separate


def _fit_with_map(sequence: SightingSequence, boards: BoardSet, lens: Lens) -> LensFit:
    """With one pose for each frame and each board. Mapping supplies their start, and rejects outliers."""
    for is_last in (False, True):  # a better lens brings back sightings that seemed not to fit the map
        sightings = sequence.sightings.fitted([lens], guess=True)
        sequence = replace(sequence, cameras=(replace(sequence.cameras[0], lens=lens),), sightings=sightings)
        mapped = SolvedSequence.of(sequence, boards, SiteConstraints(refine_intrinsics=True), shutter=is_last)
        frames = distinct_frames(sightings[np.isin(sightings.frames, mapped.frames)])
        fit = adjust_lens(*mapped.at_frames(frames))
        lens = fit.lens
    return fit
