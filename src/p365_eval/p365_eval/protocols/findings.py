"""What a score says besides its figures: likely mistakes, and the estimate's events with their conditions."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from p365_core.geometry.arrays import Floats, Ints, subsample
from p365_eval.inputs.reference import Reference
from p365_eval.metrics.diagnoses import diagnose
from p365_eval.metrics.events import SETTINGS, Event, find_events, motion_at, rank
from p365_eval.protocols.matching import MatchedTracks, ScoringOptions

if TYPE_CHECKING:
    from p365_eval.inputs.snapshots import Snapshot

CONDITIONS = "speed", "turn_rate_deg", "blur_px", "brightness"


@dataclass(frozen=True, eq=False)
class Findings:
    """The summary's `fields`, and JPEG `thumbnails` by the index of their event."""

    fields: dict[str, Any]
    thumbnails: dict[int, bytes] = field(default_factory=dict)


def examine(reference: Reference, matched: MatchedTracks, options: ScoringOptions, body: Floats) -> Findings:
    """Look for mistakes and events, if the options ask for it. `body` (4, 4) is `reference_from_body`."""
    if not options.explain:
        return Findings({"diagnoses": [], "events": None, "usual_conditions": None})
    truth, estimate, scaled = matched.reference, matched.estimate, options.alignment == "sim3"
    remaining = [leap for leap in matched.leaps if leap.kind != "reset" or not options.join_resets]
    diagnoses = diagnose(truth, estimate, matched.pairs, remaining, matched.offset, body, scaled)
    # A wrong convention, clock or body frame changes the lengths that tell the scale.
    misread = any(each.kind not in ("jump", "scale") for each in diagnoses)
    events = find_events(truth, estimate, matched.leaps, None if misread else matched.step_errors)
    fields: dict[str, Any] = {
        "diagnoses": list(map(asdict, diagnoses)),
        "events": [],
        "usual_conditions": None,
    }
    if not events:
        return Findings(fields)

    stamps, whole = np.array([event.stamp for event in events]), truth.trajectory.stamps
    usual = whole[subsample(len(whole), SETTINGS.usual_moments)]
    snapshots = _snapshots(reference, matched, events, usual)
    at_events, at_usual = (_conditions(matched, each, snapshots) for each in (stamps, usual))
    medians = [np.nanmedian(column) if np.isfinite(column).any() else math.nan for column in at_usual.T]
    fields["events"] = [event.fields() | _named(row) for event, row in zip(events, at_events, strict=True)]
    fields["usual_conditions"] = _named(np.array(medians))
    shown = {index: snapshots.get(event.stamp) for index, event in enumerate(events)}
    return Findings(fields, {index: each.thumbnail for index, each in shown.items() if each})


def _snapshots(
    reference: Reference, matched: MatchedTracks, events: list[Event], usual: Ints
) -> dict[int, Snapshot]:
    """The images at the gravest events and at a few of the `usual` stamps, if the recording has them."""
    if reference.result is None or matched.reference.timed != reference.track.timed:
        return {}
    from p365_eval.inputs.snapshots import take_snapshots

    gravest = sorted(events, key=lambda event: rank(event.kind, event.size))[: SETTINGS.max_event_images]
    stamps = [event.stamp for event in gravest] + usual[subsample(len(usual), SETTINGS.usual_images)].tolist()
    return take_snapshots(reference, np.array(stamps))


def _conditions(matched: MatchedTracks, stamps: Ints, snapshots: dict[int, Snapshot]) -> Floats:
    """The `CONDITIONS` (m, 4) at these stamps, with NaN where one is unknown."""
    seen = (snapshots.get(stamp) for stamp in stamps.tolist())
    images = [(each.quality.blur, each.quality.brightness) if each else (math.nan, math.nan) for each in seen]
    return np.column_stack([motion_at(matched.reference, stamps), images])


def _named(conditions: Floats) -> dict[str, float | None]:
    values = (value if math.isfinite(value) else None for value in conditions.tolist())
    return dict(zip(CONDITIONS, values, strict=True))
