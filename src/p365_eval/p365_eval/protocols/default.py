"""The default protocol, whose steps the others inherit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import median_step
from p365_eval.association.pairing import Pairs, pair_interpolated
from p365_eval.flow.induced_flow import FlowScene
from p365_eval.inputs.options import Delta
from p365_eval.metrics import alignment, pose_errors

if TYPE_CHECKING:
    from p365_eval.flow.induced_flow import Flow

Figures = dict[str, float | None]


class Protocol:
    name = "default"
    pairing = "reference interpolated at the estimate's stamps"
    alignments: tuple[str, ...] = ("sim3", "se3", "origin", "none")  # the first is the default
    separate_orientation = True
    scores_frozen = False  # whether frozen poses are paired, as the protocol's own tool would
    rows_by_position = False
    first_depth_file_only = False
    needs_seconds = False

    def prepare(self, track: Track) -> Track:
        return track

    def pair(self, reference: Track, estimate: Track) -> Pairs:
        return pair_interpolated(reference.trajectory, estimate.trajectory, reference.lost)

    def coverage(self, reference: Track, pairs: Pairs, by_time: float) -> float:
        return by_time

    def weights(self, pairs: Pairs) -> Floats | None:
        return None

    def align(self, pairs: Pairs, kind: str) -> alignment.Alignment:
        return alignment.align(pairs, kind, self.separate_orientation, self.weights(pairs))

    def ignores_height(self, kind: str) -> bool:
        return False

    def delta(self, reference: Track, pairs: Pairs) -> Delta:
        """A second means the same at every frame rate."""
        fits = reference.timed and median_step(pairs.stamps) <= SECOND < np.ptp(pairs.stamps)
        return Delta(1, "s" if fits else "f")

    def spans(self, pairs: Pairs, delta: Delta) -> tuple[Ints, Ints]:
        return pose_errors.spans(pairs, delta)

    def flow(self, view: FlowScene, cameras: Pairs) -> Flow:
        """`cameras` are aligned poses of the optical frame."""
        from p365_eval.flow.induced_flow import induced_flow

        return induced_flow(view.model, pose_errors.between(cameras.estimate, cameras.reference))

    def figures(self, reference: Track, pairs: Pairs, aligned: Pairs) -> Figures:
        """What only this protocol reports."""
        return {}
