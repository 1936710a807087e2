"""The default protocol, whose steps the others inherit."""

from __future__ import annotations

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import median_step
from p365_eval.association.pairing import Pairs, pair_interpolated
from p365_eval.flow.induced_flow import Flow, FlowScene, induced_flow
from p365_eval.inputs.options import RpeDelta
from p365_eval.metrics import alignment, pose_errors

Figures = dict[str, float | None]


class Protocol:
    """The steps in which protocols differ, as the default takes them. `scoring.score` calls them in turn."""

    name = "default"
    pairing = "reference interpolated at the estimate's stamps"
    alignments: tuple[str, ...] = ("sim3", "se3", "origin", "none")  # the first is the default
    separate_orientation = True  # whether orientations are aligned by a rotation of their own
    scores_frozen = False  # whether frozen poses are paired, as the protocol's own tool would
    rows_by_position = False  # whether equally many rows pair in order, whatever their stamps
    first_depth_file_only = False  # of a Princeton365 sequence
    needs_seconds = False  # whether frame numbers in place of times are warned of

    def prepare(self, track: Track) -> Track:
        """Change a track before it is paired."""
        return track

    def pair(self, reference: Track, estimate: Track) -> Pairs:
        """Associate the poses of two tracks that are on one clock."""
        return pair_interpolated(reference.trajectory, estimate.trajectory, reference.lost)

    def coverage(self, reference: Track, pairs: Pairs, by_time: float) -> float:
        """The coverage in per cent. `by_time` is the share of the reference's time that is tracked."""
        return by_time

    def weights(self, pairs: Pairs) -> Floats | None:
        """Each pair's weight (n,) in the alignment and the absolute errors; None for equal weights."""
        return None

    def align(self, pairs: Pairs, kind: str) -> alignment.Alignment:
        """Fit the alignment of this `kind`."""
        return alignment.align(pairs, kind, self.separate_orientation, self.weights(pairs))

    def ignores_height(self, kind: str) -> bool:
        """Whether position errors are taken in x and y only, under this kind of alignment."""
        return False

    def delta(self, reference: Track, pairs: Pairs) -> RpeDelta:
        """The default span of RPE: a second if possible, which means the same at every frame rate."""
        fits = reference.timed and median_step(pairs.stamps) <= SECOND < np.ptp(pairs.stamps)
        return RpeDelta(1, "s" if fits else "f")

    def spans(self, pairs: Pairs, delta: RpeDelta) -> tuple[Ints, Ints]:
        """The start and end indices of the relative errors."""
        return pose_errors.rpe_spans(pairs, delta)

    def flow(self, scene: FlowScene, cameras: Pairs) -> Flow:
        """The induced flow. `cameras` are the aligned poses of the optical frame."""
        return induced_flow(scene.model, pose_errors.between(cameras.estimate, cameras.reference))

    def figures(self, reference: Track, pairs: Pairs, aligned: Pairs) -> Figures:
        """The figures that only this protocol reports, from the pairs before and after alignment."""
        return {}
