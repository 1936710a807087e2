"""Finds a board that was moved too little, or among too few others, for its sightings to be rejected.

The bundle then spreads the error over every pose. It shows as a step in that board's residuals over time.
Errors of the lens give trends too, but they are gradual, and common to all boards.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_gt.observations.indexing import run_offsets
from p365_gt.solving.factors import Factors, Linearised, factors_in_chunks
from p365_gt.solving.priors import Priors
from p365_gt.solving.problem import GATE, HARMLESS, Estimate, Place, Problem

_LEAST_SIDE = 3  # sightings before and after
_WINDOW = 6  # sightings each side, in which the step must show too
_SUSPECT = 9.0  # a mean chi-square, where noise gives 6


@dataclass(frozen=True, eq=False)
class _Step:
    place: int
    before: Ints
    after: Ints
    gain: float


def split_nudged(problem: Problem, priors: Priors, estimate: Estimate, linear: Linearised) -> bool:
    """Give the board with the clearest step a second place. Returns whether the estimate changed."""
    seen, chi = problem.sightings, linear.chi_squares
    places, informative = (
        estimate.assigned[linear.which],
        estimate.frame_counts(seen)[seen.frames[linear.which]] > 1,
    )
    counts = np.bincount(places, informative, len(estimate.places))
    suspects = np.flatnonzero(np.bincount(places, chi, len(counts)) > np.maximum(_SUSPECT * counts, GATE))
    if not len(suspects):
        return False
    chunks = [_pulls(factors) for factors in factors_in_chunks(problem, priors, estimate, linear)]
    gradients, informations, misfits = (np.concatenate(column) for column in zip(*chunks, strict=True))
    steps = []
    for place in suspects.tolist():
        rows = np.flatnonzero((places == place) & informative)
        cut, gain = _best_cut(gradients[rows], informations[rows], estimate.places[place].held)
        others = np.delete(misfits * informative, rows).sum() / max(informative.sum() - len(rows), 1)
        stands_out = gain > 0.7 * misfits[rows].sum() and gain > 4 * others * len(rows)
        if gain * estimate.variance_factor > GATE and (gain > 0.5 * misfits.sum() or stands_out):
            steps.append(_Step(place, linear.which[rows[:cut]], linear.which[rows[cut:]], gain))
    steps.sort(key=lambda step: -step.gain)
    if not steps or not _is_visible(problem, estimate, steps[0]):
        return False
    alike = [step for step in steps if step.gain > 0.95 * steps[0].gain]
    if len(alike) == 1:
        _split(problem, estimate, steps[0])
    for step in alike if len(alike) > 1 else ():
        _dispute(problem, estimate, step)
    return True


def _pulls(factors: Factors) -> tuple[Floats, Floats, Floats]:
    """Each sighting's gradient and information for its place, with its frame free to follow;
    and its chi-square.
    """
    offsets = run_offsets(factors.frames)
    by_frame, by_place, errors = factors.by_frame[:, :6], factors.by_place[:, :6], factors.errors[:, :6]
    frames = np.linalg.inv(
        np.add.reduceat(by_frame.transpose(0, 2, 1) @ by_frame, offsets[:-1]) + 1e-2 * np.eye(6)
    )
    kept = np.eye(6) - by_frame @ np.repeat(frames, np.diff(offsets), 0) @ by_frame.transpose(0, 2, 1)
    informations = by_place.transpose(0, 2, 1) @ kept @ by_place
    return np.einsum("nij,ni->nj", by_place, errors), informations, (errors**2).sum(1)


def _gain(gradient: Floats, information: Floats) -> Floats:
    """The fall in chi-square if these sightings had a place of their own."""
    step = np.linalg.solve(information + np.eye(6), gradient[..., None])[..., 0]
    return np.asarray((gradient * step).sum(-1))


def _best_cut(gradients: Floats, informations: Floats, held: bool) -> tuple[int, float]:
    """Where a step gains most, and how much; nothing unless it is abrupt.

    A held place may be wrong from the start.
    """
    cuts = np.arange(0 if held else _LEAST_SIDE, len(gradients) - _LEAST_SIDE + 1)
    if not len(cuts):
        return 0, 0.0
    pull, weight = (
        np.concatenate([0 * terms[:1], np.cumsum(terms, 0)]) for terms in (gradients, informations)
    )

    def gain(start: Ints | int, stop: Ints | int) -> Floats:
        return _gain(pull[stop] - pull[start], weight[stop] - weight[start])

    gains = gain(cuts, len(gradients)) + (0 if held else gain(0, cuts))
    cut = int(cuts[gains.argmax()])
    start, stop = max(cut - _WINDOW, 0), min(cut + _WINDOW, len(gradients))
    local = gain(start, cut) + gain(cut, stop) - (0 if held else gain(start, stop))
    expected = (
        gains.max() * _balance(cut - start, stop - cut, held) / _balance(cut, len(gradients) - cut, held)
    )
    return cut, float(gains.max()) if local > expected / 4 else 0.0


def _balance(before: int, after: int, held: bool) -> float:
    """How the gain from a step of one size grows with the sightings on either side."""
    return after if held else before * after / (before + after)


def _is_visible(problem: Problem, estimate: Estimate, step: _Step) -> bool:
    """Whether the step is more than the hair's breadth by which even sharp sightings differ."""
    which = np.concatenate([step.before, step.after])
    per_pixel = (
        np.mean(problem.sightings.counts[which] / problem.sigmas[which] ** 2) / estimate.variance_factor
    )
    return bool(
        step.gain
        > HARMLESS**2
        * per_pixel
        * _balance(len(step.before), len(step.after), estimate.places[step.place].held)
    )


def _dispute(problem: Problem, estimate: Estimate, step: _Step) -> None:
    """Another board explains the step as well, so neither is believed on its shorter side."""
    place, frames = estimate.places[step.place], problem.sightings.frames
    place.disputed = True
    if place.held or len(step.before) >= len(step.after):
        place.last = int(frames[step.before[-1]]) if len(step.before) else -1
    else:
        place.first = int(frames[step.after[0]])
    estimate.assigned[
        (estimate.assigned == step.place) & ((frames < place.first) | (frames > place.last))
    ] = -1


def _split(problem: Problem, estimate: Estimate, step: _Step) -> None:
    old, frames = estimate.places[step.place], problem.sightings.frames
    estimate.add_place(old.board, estimate.world_from_place[step.place])
    estimate.places[-1] = Place(
        old.board, first=int(frames[step.after[0]]) if len(step.before) else 0, last=old.last
    )
    old.last = int(frames[step.before[-1]]) if len(step.before) else -1
    moved = (estimate.assigned == step.place) & (frames > old.last)
    estimate.assigned[moved] = np.where(
        frames[moved] >= estimate.places[-1].first, len(estimate.places) - 1, -1
    )
