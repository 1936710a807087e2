"""Which boards hang together."""

import numpy as np

from p365_core.geometry.arrays import Bools, Ints
from p365_gt.observations.indexing import connected_labels
from p365_gt.solving.problem import Estimate, Problem


def seen_together(count: int, frames: Ints, nodes: Ints) -> Ints:
    """`connected_labels` for sightings, in order of frame, of the given boards or places."""
    same = frames[1:] == frames[:-1]
    return connected_labels(count, nodes[1:][same], nodes[:-1][same])


def busiest(labels: Ints, frames: Ints, nodes: Ints) -> int:
    """The label that is seen in the most frames."""
    return int(np.bincount(np.unique(frames * len(labels) + labels[nodes]) % len(labels)).argmax())


def main_places(problem: Problem, estimate: Estimate, trusted: Bools | None = None) -> Bools:
    """The places that are joined, by `trusted` ones alone, to the saved map or else to the largest group.

    With a survey: to a group that it anchors. A few points anchor nothing once a board is left out, so
    among `trusted` places the largest group counts too.
    """
    anchored_only = trusted is None and estimate.marks is not None
    trusted = np.ones(len(estimate.places), bool) if trusted is None else trusted
    used = estimate.used[trusted[estimate.assigned[estimate.used]]]
    frames, places = problem.sightings.frames[used], estimate.assigned[used]
    labels, main = seen_together(len(trusted), frames, places), frames < problem.main_frames
    if estimate.held.any():
        return np.isin(labels, labels[estimate.held & trusted]) & trusted
    kept = estimate.marks.anchored(estimate, labels) if estimate.marks else []
    if main.any() and not anchored_only:
        kept.append(busiest(labels, frames[main], places[main]))
    return np.isin(labels, kept) & trusted
