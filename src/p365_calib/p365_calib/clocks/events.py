"""A clock offset from flashes or snaps that two recordings both caught."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from p365_calib.clocks.settings import SETTINGS
from p365_core.geometry.arrays import Floats, Image
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import UnsolvableError
from p365_core.sync.clock import Clock, ClockEstimate
from p365_core.sync.settings import SETTINGS as SYNC


@dataclass(frozen=True, eq=False)
class Events:
    """Event times (n,) in `seconds` since the stamp `origin`, the strongest first, each with this `sigma`."""

    origin: int
    seconds: Floats
    strengths: Floats
    sigma: float


@dataclass(frozen=True, eq=False)
class EventFit(ClockEstimate):
    """The clock that takes B's stamps to A's. `pairs` (n, 2) are A's and B's seconds of each shared event."""

    pairs: Floats


def detect_flashes(images: Iterable[tuple[int, Image]]) -> Events:
    """The times at which the mean grey level rises within a frame or two, by far more than it does nearby."""
    measured = [(stamp, float(image[::4, ::4].mean())) for stamp, image in images]
    if len(measured) < 4:
        return Events(0, np.empty(0), np.empty(0), 0.0)
    stamps, levels = (np.array(column) for column in zip(*measured, strict=True))
    seconds, rises = (stamps - stamps[0]) / SECOND, np.diff(levels, prepend=levels[0], append=levels[-1])
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(np.abs(rises), 15, "reflect"), 31)
    noise = np.median(nearby, axis=1)
    sudden = rises > np.maximum(SETTINGS.min_flash_contrast * noise, SETTINGS.min_flash_levels / 2)
    onsets = np.flatnonzero(sudden & ~np.roll(sudden, 1))
    strengths = rises[onsets] + rises[onsets + 1].clip(0)
    # A first frame that is only partly lit shows how late in its exposure the light came on.
    times = seconds[onsets] - (seconds[onsets] - seconds[onsets - 1]) * (rises[onsets] / strengths - 0.5)
    order = np.argsort(-strengths)[: (strengths > SETTINGS.min_flash_levels).sum()]
    sigma = float(np.median(np.diff(seconds))) / 12**0.5  # of an error that is uniform over one frame
    return Events(int(stamps[0]), times[order], strengths[order], sigma)


def match_events(a: Events, b: Events, noun: str) -> EventFit:
    """The offset at which most events coincide, by a vote of all pairs that is weighted by strength.

    Raises UnsolvableError, which calls the events by `noun`, if another offset scores nearly as well.
    """
    strongest, sigma = slice(SETTINGS.max_events), float(np.hypot(a.sigma, b.sigma))
    pairs = np.stack(np.meshgrid(a.seconds[strongest], b.seconds[strongest], indexing="ij"), -1).reshape(
        -1, 2
    )
    weights = np.outer(*(np.sqrt(each.strengths[strongest] / each.strengths[0]) for each in (a, b))).ravel()
    lags, elapsed = pairs[:, 0] - pairs[:, 1], np.abs(pairs[:, 1, None] - pairs[:, 1])
    threshold = SETTINGS.event_inlier_sigmas * sigma + SETTINGS.event_drift * elapsed
    inliers = np.abs(lags[:, None] - lags) < threshold
    scores = inliers @ weights
    best = int(scores.argmax())
    second_best = scores[~(inliers & inliers[best]).any(1)].max(initial=0.0)
    if scores[best] < SETTINGS.min_event_score_ratio * second_best:
        raise UnsolvableError(
            f"The {noun} ({len(a.seconds)} and {len(b.seconds)}) pair up in several ways. "
            "Make three or more at uneven intervals, or cut both recordings to the same one."
        )
    shared = pairs[inliers[best]]
    clock, drift_sigma = _fit_line(shared, a.origin, b.origin, sigma)
    # More events do not reduce the offset's sigma: they share a delay, such as the sound's travel time.
    confidence = float(1 - second_best / scores[best])
    return EventFit(clock, sigma, drift_sigma, confidence, shared[np.argsort(shared[:, 1])])


def _fit_line(pairs: Floats, origin_a: int, origin_b: int, sigma: float) -> tuple[Clock, float]:
    """The clock by linear regression of the lags on B's seconds, and the sigma of its drift."""
    lags, middle = pairs[:, 0] - pairs[:, 1], float(pairs[:, 1].mean())
    times, drift, drift_sigma = pairs[:, 1] - middle, 0.0, np.inf
    if np.ptp(times) > SYNC.min_drift_duration_s:
        slope, drift_sigma = float(times @ lags / (times @ times)), sigma / float(np.linalg.norm(times))
        drift = slope if abs(slope) > SYNC.significance_sigmas * drift_sigma else 0.0
    offset = origin_a - origin_b + round(float(lags.mean()) * SECOND)
    return Clock(offset, drift, origin_b + round(middle * SECOND)), drift_sigma
