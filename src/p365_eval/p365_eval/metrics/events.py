"""The failure finder: when an estimate jumped, was reset, lost track or changed its scale, and by how much.

`leaps` finds the first two. `motion_at` gives the reference's motion at an event.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import GAP_STEPS, can_interpolate, gap_free_steps, interpolate, median_step
from p365_eval.metrics.leaps import Leap, StepErrors, chord_marks
from p365_eval.metrics.pairing import row_stamps
from p365_eval.metrics.pose_errors import between

_SIGMAS_PER_MAD = 1.4826
_MEDIAN_INEFFICIENCY = 1.2533  # the standard error of a median over that of a mean


@dataclass(frozen=True)
class EventSettings:
    """Thresholds for losses and scale drift, and how the conditions at an event are sampled."""

    # A shorter loss is a few dropped frames. It lowers the coverage, but is no event.
    min_loss_ns: int = SECOND // 4
    # Only an estimate with a steady rate is lost when it is silent: the steps between these two quantiles
    # then differ by less than a gap does. Keyframes come whenever the view has changed.
    steady_quantiles: tuple[float, float] = (0.25, 0.9)
    # A chord tells the scale only if it is this many times the noise of a step.
    min_chord_noise_ratio: float = 5.0
    # The local scale is a running median over this share of the chords, and at least this many.
    window_share: float = 0.1
    min_window: int = 5
    # It has drifted once it is this far from its first value, as a share and in standard errors.
    min_scale_change: float = 0.1
    min_scale_sigmas: float = 5.0
    # The drift began when the change last was under this share of that threshold.
    onset_share: float = 0.25
    # Speeds are means over this time.
    motion_window_ns: int = SECOND // 4
    # The usual conditions are medians over this many moments, of which so many get an image.
    usual_moments: int = 100
    usual_images: int = 9
    # Each image costs a seek in the recording, so only the gravest events get one.
    max_event_images: int = 60


SETTINGS = EventSettings()


@dataclass(frozen=True)
class Event:
    """A failure that began at `stamp`, in nanoseconds on the reference's clock.

    `size` is in metres for the `kind` jump or reset, which also has an `angle` in radians, in seconds for
    lost, and for scale_drift the per cent by which the estimate's lengths grew.
    """

    kind: str
    stamp: int
    size: float
    angle: float | None = None

    def fields(self) -> dict[str, Any]:
        """The event as the summary has it."""
        degrees = None if self.angle is None else float(np.degrees(self.angle))
        return {"kind": self.kind, "stamp": self.stamp / SECOND, "size": self.size, "rotation_deg": degrees}


def rank(kind: str, size: float) -> tuple[bool, float]:
    """A key that sorts the gravest events first: jumps come last, and the smallest at the end."""
    return kind == "jump", -abs(size)


def find_events(
    reference: Track, estimate: Track, leaps: Sequence[Leap], errors: StepErrors | None
) -> list[Event]:
    """The estimate's events in time order. Without `errors`, its scale is not examined."""
    oriented = reference.has_orientation and estimate.has_orientation
    events = [
        Event(each.kind, each.stamp, each.distance, each.angle if oriented else None)
        for each in leaps
        if each.kind != "reference"
    ]
    events += _losses(reference, estimate)
    events += _scale_drifts(errors, leaps) if errors else ()
    return sorted(events, key=lambda event: event.stamp)


def motion_at(reference: Track, stamps: Ints) -> Floats:
    """The reference's speed in m/s and rate of turn in deg/s (m, 2) at these stamps; NaN where unknown."""
    path, half = reference.trajectory, SETTINGS.motion_window_ns // 2
    starts, ends = ((stamps + shift).clip(path.stamps[0], path.stamps[-1]) for shift in (-half, half))
    joined = gap_free_steps(path.stamps, reference.lost)
    known = can_interpolate(path.stamps, joined, starts) & can_interpolate(path.stamps, joined, ends)
    motions = between(interpolate(path, starts), interpolate(path, ends))
    angles = np.degrees(poses.angle(motions)) if reference.has_orientation else np.full(len(stamps), np.nan)
    seconds = np.where(known & (ends > starts) & reference.timed, (ends - starts) / SECOND, np.nan)
    return np.asarray(np.column_stack([np.linalg.norm(motions[:, :3, 3], axis=1), angles]) / seconds[:, None])


def _losses(reference: Track, estimate: Track) -> Iterator[Event]:
    """Yield the spans without a pose, within the reference's time.

    Nothing is lost before the first pose, nor while the reference has no row either, as when a recorder
    stalls.
    """
    stamps, (first, last) = estimate.trajectory.stamps, reference.trajectory.stamps[[0, -1]].tolist()
    if len(stamps) < 2:
        return
    rows, frames = row_stamps(estimate), row_stamps(reference)
    step = round(median_step(rows))
    short, long = np.quantile(np.diff(rows), SETTINGS.steady_quantiles, method="lower")
    longest = GAP_STEPS * long if long <= GAP_STEPS * short else np.inf
    edges = np.append(stamps, max(last, stamps[-1]))
    declared = np.diff(np.searchsorted(np.sort(estimate.lost), edges, "right")) > 0
    for row in np.flatnonzero(declared | (np.diff(edges) > longest)).tolist():
        start, end = max(int(edges[row]) + step, first), min(int(edges[row + 1]), last)
        witnessed = np.diff(np.searchsorted(frames, [start, end]))[0] > 0
        if witnessed and end - start >= SETTINGS.min_loss_ns:
            yield Event("lost", start, (end - start) / SECOND)


def _scale_drifts(errors: StepErrors, leaps: Sequence[Leap]) -> Iterator[Event]:
    """Yield the drift, if any, in each stretch between resets. The scale is a ratio of chords."""
    pairs = errors.pairs
    marks = chord_marks(pairs.stamps)
    true, estimated = (
        np.linalg.norm(np.diff(side[marks, :3, 3], axis=0), axis=1)
        for side in (pairs.reference, pairs.estimate)
    )
    stamps, gaps = pairs.stamps[marks], np.append(0, np.cumsum(~errors.joined))[marks]
    broken = np.diff(np.searchsorted([leap.stamp for leap in leaps], stamps, "right") + gaps) > 0
    shortest = max(SETTINGS.min_chord_noise_ratio * errors.noise[0], np.quantile(true, 0.75) / 4)
    usable = ~broken & (true > shortest) & (estimated > 0)
    stretches = np.searchsorted([leap.stamp for leap in leaps if leap.kind == "reset"], stamps[:-1], "right")
    for stretch in np.unique(stretches[usable]):
        chords = usable & (stretches == stretch)
        if drift := _drift(stamps[:-1][chords], np.log(estimated[chords] / true[chords])):
            yield drift


def _drift(stamps: Ints, log_scales: Floats) -> Event | None:
    """The largest change in the running median of the chords' `log_scales` (m,), if that is significant."""
    width = max(round(SETTINGS.window_share * len(stamps)), SETTINGS.min_window) | 1
    if len(stamps) < 2 * width:
        return None
    stride = max(width // 50, 1)  # keeps the cost linear in a long run
    medians = np.median(sliding_window_view(log_scales, width)[::stride], axis=1)
    centres = np.arange(len(medians)) * stride + width // 2
    # A running median follows its own noise, so the scatter is taken between chords half a window apart.
    differences = log_scales[width // 2 :] - log_scales[: -(width // 2)]
    scatter = _SIGMAS_PER_MAD * np.median(np.abs(differences - np.median(differences)))
    sigma = _MEDIAN_INEFFICIENCY * scatter / np.sqrt(width)  # of the difference of two medians
    threshold = max(np.log1p(SETTINGS.min_scale_change), SETTINGS.min_scale_sigmas * sigma)
    changes = np.abs(medians - medians[0])
    if changes.max() < threshold:
        return None
    onset = (
        np.flatnonzero(changes[: (changes >= threshold).argmax()] < SETTINGS.onset_share * threshold)[-1] + 1
    )
    percent = 100 * np.expm1(medians[changes.argmax()] - medians[0])
    return Event("scale_drift", int(stamps[centres[onset]]), float(percent))
