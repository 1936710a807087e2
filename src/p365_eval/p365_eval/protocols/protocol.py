"""The default protocol, and the steps in which evo, Hilti, KITTI, PennCOSYVIO and BPOD depart from it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import (
    GAP_STEPS,
    Trajectory,
    can_interpolate,
    gap_free_steps,
    interpolate,
    median_step,
    select,
)
from p365_core.runtime.warnings import warn
from p365_eval.flow.induced_flow import Flow, FlowScene, induced_flow
from p365_eval.inputs.options import RpeDelta
from p365_eval.metrics import alignment, pose_errors
from p365_eval.metrics.pairing import Pairs, pair_interpolated, pair_nearest, pair_tracks

Figures = dict[str, Any]
PAIRING_AT_REFERENCE = "estimate interpolated at the reference's stamps"

_EVO_TOLERANCE_NS = SECOND // 100

_HILTI_TOLERANCE_NS = SECOND // 50
_HILTI_SKIPPED_NS = 5 * SECOND
_HILTI_START_NS = 10_000 * SECOND  # of every run in the challenge; its ground truth begins a little later
_HILTI_DECAY_PER_M = math.log(100) / 10  # an error of 10 m scores 1
_HILTI_MIN_COVERAGE_PERCENT = 99.0

_KITTI_LENGTHS_M = range(100, 801, 100)
_KITTI_STRIDE = 10  # poses between the starts of segments

_PENN_HORIZON_M = 20.0

_BPOD_MIN_STEP_M = 0.05  # in a second; less is standing, which has no direction


class Protocol:
    """The steps in which protocols differ, as the default takes them. `scoring.score` calls them in turn."""

    name = "default"
    pairing = "reference interpolated at the estimate's stamps"
    alignments: tuple[str, ...] = ("sim3", "se3", "yaw", "origin", "none")  # the first is the default
    separate_orientation = True  # whether orientations are aligned by a rotation of their own
    scores_frozen = False  # whether frozen poses are paired, as the protocol's own tool would
    rows_by_position = False  # whether equally many rows pair in order, whatever their stamps
    first_depth_file_only = False  # of a Princeton365 sequence
    needs_seconds = False  # whether frame numbers in place of times are warned of
    needs_orientations = False  # whether a trajectory of positions alone is refused
    headlines: tuple[str, ...] = ()  # those of `figures` that the summary also has at its top level

    def prepare(self, track: Track) -> Track:
        """Change a track before it is paired."""
        return track

    def pair(self, reference: Track, estimate: Track) -> Pairs:
        """Associate the poses of two tracks that are on one clock."""
        return pair_tracks(reference, estimate)

    def coverage(self, reference: Track, pairs: Pairs, by_time: float) -> float:
        """The coverage in per cent. `by_time` is the share of the reference's time that is tracked."""
        return by_time

    def weights(self, pairs: Pairs) -> Floats | None:
        """Each pair's weight (n,) in the alignment and the absolute errors; None for equal weights."""
        return None

    def align(self, pairs: Pairs, kind: str) -> alignment.Alignment:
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


class Evo(Protocol):
    """The numbers of evo_ape and evo_rpe."""

    name = "evo"
    pairing = "nearest stamp within 10 ms"
    alignments = ("none", "origin", "yaw", "se3", "sim3")
    separate_orientation = False
    scores_frozen = True

    def pair(self, reference: Track, estimate: Track) -> Pairs:
        """Pair each pose of the shorter trajectory with the nearest of the longer."""
        truth, estimated = _every_row(reference), _every_row(estimate)
        return pair_nearest(truth, estimated, _EVO_TOLERANCE_NS, by_reference=len(truth) < len(estimated))

    def delta(self, reference: Track, pairs: Pairs) -> RpeDelta:
        """One frame, as evo_rpe has it."""
        return RpeDelta(1, "f")


def _every_row(track: Track) -> Trajectory:
    """The poses with those of repeated stamps, since evo scores every row."""
    if track.repeats is None:
        return track.trajectory
    parts = track.trajectory, track.repeats
    stamps = np.concatenate([part.stamps for part in parts])
    order = np.argsort(stamps, kind="stable")
    return Trajectory(stamps[order], np.concatenate([part.world_from_body for part in parts])[order])


class Hilti(Protocol):
    """The score of the Hilti x Trimble SLAM Challenge 2026."""

    name = "hilti"
    pairing = "nearest stamp within 20 ms, after the first 5 s"
    alignments = ("se3", "none")
    separate_orientation = False
    scores_frozen = True
    needs_seconds = True

    def pair(self, reference: Track, estimate: Track) -> Pairs:
        """Pair each scored pose of the reference with the estimate's nearest."""
        return pair_nearest(
            _hilti_reference(reference), estimate.trajectory, _HILTI_TOLERANCE_NS, by_reference=True
        )

    def coverage(self, reference: Track, pairs: Pairs, by_time: float) -> float:
        """The percentage of the reference's scored poses that have a pair."""
        return 100 * len(pairs) / len(_hilti_reference(reference))

    def ignores_height(self, kind: str) -> bool:
        """Without alignment the task is localisation, which is scored in x and y."""
        return kind == "none"

    def figures(self, reference: Track, pairs: Pairs, aligned: Pairs) -> Figures:
        """The SLAM score after a rigid fit, and the unaligned localisation score in x and y."""
        fitted = alignment.align(pairs, "se3").apply(pairs.estimate)
        slam = np.linalg.norm((fitted - pairs.reference)[:, :3, 3], axis=1)
        localisation = np.linalg.norm((pairs.estimate - pairs.reference)[:, :2, 3], axis=1)
        enough = self.coverage(reference, pairs, 0) >= _HILTI_MIN_COVERAGE_PERCENT
        return {
            "slam_score": enough * _hilti_score(slam),
            "localisation_score": enough * _hilti_score(localisation),
        }


def _hilti_reference(reference: Track) -> Trajectory:
    """The reference without the start of the run, which is not scored."""
    whole = reference.trajectory
    first = int(whole.stamps[0])
    start = _HILTI_START_NS if 0 <= first - _HILTI_START_NS <= 2 * _HILTI_SKIPPED_NS else first
    return select(whole, whole.stamps >= start + _HILTI_SKIPPED_NS)


def _hilti_score(errors: Floats) -> float:
    """The mean of a score from 100 down that decays exponentially with the errors (n,) in metres."""
    return float(100 * np.exp(-_HILTI_DECAY_PER_M * errors).mean())


class Kitti(Protocol):
    """The drift over segments of 100 to 800 m, as the KITTI odometry benchmark's development kit has it."""

    name = "kitti"
    alignments = ("se3", "sim3", "origin", "none")
    separate_orientation = False
    scores_frozen = True
    needs_orientations = True
    headlines = ("translation_percent", "rotation_deg_per_100m")

    def figures(self, reference: Track, pairs: Pairs, aligned: Pairs) -> Figures:
        """The mean drift over all segments, and over those of each length."""
        whole = reference.trajectory
        along = pose_errors.path_lengths(whole.world_from_body)
        travelled = np.interp(pairs.stamps - whole.stamps[0], whole.stamps - whole.stamps[0], along)
        drifts = {length: _segment_drifts(aligned, travelled, length) for length in _KITTI_LENGTHS_M}
        by_length = [{"length": length, **_mean_drift(each)} for length, each in drifts.items() if len(each)]
        if not by_length:
            warn(
                "no_rpe",
                f"There is no KITTI drift, which needs {_KITTI_LENGTHS_M[0]} m of path: the pairs cover "
                f"{np.ptp(travelled):.1f} m. Give shorter spans with --rpe-delta, such as 2m,5m,10m.",
            )
        return {**_mean_drift(np.concatenate([*drifts.values()])), "by_length": by_length}


def _segment_drifts(aligned: Pairs, travelled: Floats, length: float) -> Floats:
    """The errors (m, 2) in metres and degrees per 100 m, over segments of `length` metres.

    A segment ends at the first pair by which the reference has `travelled` (n,) further than that. One whose
    end falls in a gap is left out, since it would be longer.
    """
    starts = np.arange(0, len(aligned), _KITTI_STRIDE)
    ends = np.searchsorted(travelled, travelled[starts] + length, "right")
    kept = np.append(gap_free_steps(aligned.stamps), False)[ends - 1]
    errors = pose_errors.relative_errors(aligned, starts[kept], ends[kept])
    sizes = np.linalg.norm(errors[:, :3, 3], axis=1), np.degrees(poses.angle(errors))
    return np.asarray(100 / length * np.column_stack(sizes))


def _mean_drift(drifts: Floats) -> Figures:
    means = drifts.mean(0).tolist() if len(drifts) else [None, None]
    return {**dict(zip(Kitti.headlines, means, strict=True)), "segments": len(drifts)}


class PennCosyvio(Protocol):
    """PennCOSYVIO's ATE and RPE (Pfrommer et al., 2017, section VIII), as its test_trajectory has them."""

    name = "penncosyvio"
    pairing = PAIRING_AT_REFERENCE
    alignments = ("se3", "sim3", "yaw", "origin", "none")
    separate_orientation = False
    scores_frozen = True

    def pair(self, reference: Track, estimate: Track) -> Pairs:
        """Interpolate the estimate, across its gaps but not beyond its ends."""
        truth, estimated = reference.trajectory, estimate.trajectory
        within = (truth.stamps >= estimated.stamps[0]) & (truth.stamps <= estimated.stamps[-1])
        return Pairs(
            truth.stamps[within], truth.world_from_body[within], interpolate(estimated, truth.stamps[within])
        )

    def weights(self, pairs: Pairs) -> Floats | None:
        """The time since the pair before."""
        return np.diff(pairs.stamps, prepend=pairs.stamps[0]).astype(float) if len(pairs) > 1 else None

    def delta(self, reference: Track, pairs: Pairs) -> RpeDelta:
        """The time in which the reference travels the horizon of 20 m, on average."""
        truth = reference.trajectory
        length = max(pose_errors.path_lengths(truth.world_from_body)[-1], 1e-3)
        return RpeDelta(float(_PENN_HORIZON_M / length * max(int(np.ptp(truth.stamps)), 1) / SECOND), "s")

    def spans(self, pairs: Pairs, delta: RpeDelta) -> tuple[Ints, Ints]:
        """A span of seconds ends at the first pair that is at least that much later."""
        if delta.unit != "s":
            return super().spans(pairs, delta)
        times = (pairs.stamps - pairs.stamps[0]) / SECOND
        ends = np.searchsorted(times, times + delta.size)
        return np.flatnonzero(ends < len(pairs)), ends[ends < len(pairs)]

    def figures(self, reference: Track, pairs: Pairs, aligned: Pairs) -> Figures:
        """ATE in metres and RPE in per cent of the horizon, by axis."""
        absolute = pose_errors.between(aligned.reference, aligned.estimate)
        relative = pose_errors.relative_errors(aligned, *self.spans(aligned, self.delta(reference, pairs)))
        return {
            **_errors_by_axis("ate_{}", absolute, 1, self.weights(pairs)),
            **_errors_by_axis("rpe_{}_percent", relative, 100 / _PENN_HORIZON_M, None),
        }


def _errors_by_axis(name: str, errors: Floats, factor: float, weights: Floats | None) -> Figures:
    """Mean errors along the reference body's own axes, and RMS errors in its x-y plane and in space."""
    sizes = factor * np.abs(errors[:, :3, 3])
    means = dict(zip("xyz", sizes.T, strict=True))
    norms = {"2d": np.linalg.norm(sizes[:, :2], axis=1), "3d": np.linalg.norm(sizes, axis=1)}
    return {
        name.format(part): pose_errors.statistics(values, weights)[statistic]
        for statistic, parts in (("mean", means), ("rmse", norms))
        for part, values in parts.items()
    }


class Bpod(Protocol):
    """The end-point and local errors of the Brown Pedestrian Odometry Dataset (section V of its paper)."""

    name = "bpod"
    alignments = ("sim3", "se3")
    separate_orientation = False
    needs_seconds = True

    def pair(self, reference: Track, estimate: Track) -> Pairs:
        """The reference is straight between its markers by definition, however sparse it is."""
        return pair_interpolated(reference.trajectory, estimate.trajectory, reference.lost)

    def align(self, pairs: Pairs, kind: str) -> alignment.Alignment:
        """The best fit that keeps the two starting points together."""
        return alignment.align_from_start(pairs, scaled=kind == "sim3")

    def ignores_height(self, kind: str) -> bool:
        """Errors are always taken in x and y."""
        return True

    def figures(self, reference: Track, pairs: Pairs, aligned: Pairs) -> Figures:
        """The errors. As in the paper, a run that was lost before the end has no end-point error."""
        slack = max(SECOND, GAP_STEPS * median_step(pairs.stamps))
        finished = reference.trajectory.stamps[-1] - pairs.stamps[-1] <= slack
        end_error = float(np.linalg.norm((aligned.estimate[-1] - aligned.reference[-1])[:2, 3]))
        return {"d_e": end_error if finished else None, **_local_errors(aligned)}


def _local_errors(aligned: Pairs) -> Figures:
    """The mean errors in heading (degrees) and length (metres) of one-second steps in x and y.

    Of three consecutive samples, the first two are laid onto the reference's, and the last step is compared.
    Positions are complex numbers here, so that this similarity is one product.
    """
    times = aligned.stamps - aligned.stamps[0]
    grid = np.arange(0, times[-1] + 1, SECOND)
    known = can_interpolate(times, gap_free_steps(times), grid)
    truth, estimated = (
        np.diff(np.interp(grid, times, side[:, 0, 3] + 1j * side[:, 1, 3]))
        for side in (aligned.reference, aligned.estimate)
    )
    walked = known[1:] & known[:-1] & (np.abs(truth) >= _BPOD_MIN_STEP_M)
    first = np.flatnonzero(walked[:-1] & walked[1:] & (estimated[:-1] != 0))
    if not len(first):
        return {"theta_deg": None, "d_l": None}
    expected, found = truth[first + 1], estimated[first + 1] * truth[first] / estimated[first]
    return {
        "theta_deg": float(np.abs(np.angle(found / expected, deg=True)).mean()),
        "d_l": float(np.abs(np.abs(found) - np.abs(expected)).mean()),
    }
