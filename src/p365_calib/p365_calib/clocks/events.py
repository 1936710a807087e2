"""A clock offset from flashes or snaps that two recordings both caught."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Floats, Image
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import UnsolvableError
from p365_core.sync.clock import Clock, ClockEstimate

_MOST_EVENTS = 20
_STANDS_OUT = 2.0  # times the strength of the next event
_LEAST_RISE = 4.0  # grey levels
_NOISES = 8.0
_MOST_DRIFT = 1e-4


@dataclass(frozen=True, eq=False)
class Events:
    """Seconds since the stamp `origin`, the strongest first. `sigma` is the uncertainty of each time."""

    origin: int
    seconds: Floats
    strengths: Floats
    sigma: float


@dataclass(frozen=True, eq=False)
class EventFit(ClockEstimate):
    """`pairs` (n, 2) are A's and B's seconds of each shared event."""

    pairs: Floats


def flashes(images: Iterable[tuple[int, Image]]) -> Events:
    """Where the whole picture brightens within a frame or two, by far more than it does nearby."""
    measured = [(stamp, float(image[::4, ::4].mean())) for stamp, image in images]
    if len(measured) < 4:
        return Events(0, np.empty(0), np.empty(0), 0.0)
    stamps, levels = np.array([stamp for stamp, _ in measured]), np.array([level for _, level in measured])
    seconds, rises = (stamps - stamps[0]) / SECOND, np.diff(levels, prepend=levels[0], append=levels[-1])
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(np.abs(rises), 15, "reflect"), 31)
    sudden = rises > np.maximum(_NOISES * np.median(nearby, axis=1), _LEAST_RISE / 2)
    lit = np.flatnonzero(sudden & ~np.roll(sudden, 1))
    strengths = rises[lit] + rises[lit + 1].clip(0)
    # A first frame that is only partly lit tells how late in it the light came on.
    times = seconds[lit] - (seconds[lit] - seconds[lit - 1]) * (rises[lit] / strengths - 0.5)
    order = np.argsort(-strengths)[: (strengths > _LEAST_RISE).sum()]
    return Events(
        int(stamps[0]), times[order], strengths[order], float(np.median(np.diff(seconds))) / 12**0.5
    )


def match_events(a: Events, b: Events, noun: str) -> EventFit:
    """The offset at which most events coincide. A single pair counts only if it stands out in both."""
    first, second, sigma = (
        a.seconds[:_MOST_EVENTS],
        b.seconds[:_MOST_EVENTS],
        float(np.hypot(a.sigma, b.sigma)),
    )
    pairs = np.stack(np.meshgrid(first, second, indexing="ij"), -1).reshape(-1, 2)
    weights = np.outer(*(np.sqrt(e.strengths[:_MOST_EVENTS] / e.strengths[0]) for e in (a, b))).ravel()
    lags, apart = pairs[:, 0] - pairs[:, 1], np.abs(pairs[:, 1, None] - pairs[:, 1])
    agree = np.abs(lags[:, None] - lags) < 3.5 * sigma + _MOST_DRIFT * apart
    scores = agree @ weights
    best = int(scores.argmax())
    rival = scores[~(agree & agree[best]).any(1)].max(initial=0.0)
    if scores[best] < np.sqrt(_STANDS_OUT) * rival:
        raise UnsolvableError(
            f"The {noun} ({len(a.seconds)} and {len(b.seconds)}) pair up in several ways. "
            "Make three or more at uneven intervals, or cut both recordings to the same one."
        )
    return _fitted(pairs[agree[best]], a.origin, b.origin, sigma, float(1 - rival / scores[best]))


def _fitted(pairs: Floats, origin_a: int, origin_b: int, sigma: float, confidence: float) -> EventFit:
    """More events do not lessen `sigma`: they share a delay, such as the sound's way to each microphone."""
    lags, middle = pairs[:, 0] - pairs[:, 1], float(pairs[:, 1].mean())
    spread = float(((pairs[:, 1] - middle) ** 2).sum())
    drift_sigma = sigma / np.sqrt(spread) if np.ptp(pairs[:, 1]) > 20 else np.inf
    drift = float((pairs[:, 1] - middle) @ lags / spread) if spread else 0.0
    offset, stamp = (
        origin_a - origin_b + round(float(lags.mean()) * SECOND),
        origin_b + round(middle * SECOND),
    )
    shown = drift if abs(drift) > 4 * drift_sigma else 0.0
    return EventFit(
        Clock(offset, shown, stamp), sigma, float(drift_sigma), confidence, pairs[np.argsort(pairs[:, 1])]
    )
