"""Finger snaps and claps in a recording's sound."""

from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from p365_capture.recordings.video import open_container
from p365_core.formats.text.files import AnyPath, open_binary
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError

_CELL = 0.00025  # seconds
_ATTACK, _BEFORE, _FADING, _FADED = 0.005, 0.06, 0.06, 0.12
_LEAST_RISE, _LEAST_FALL = 20.0, 4.0  # in power: a snap comes out of quiet and dies away, unlike speech
_ONSET = 0.3  # of the peak power; a codec smears a little ahead of the sound
_SILENCE = 1e-8
_FIX = "Give a video with sound, or a sound file."


@dataclass(frozen=True)
class Snap:
    seconds: float
    power: float


def find_snaps(path: AnyPath) -> list[float]:
    """When each snap or clap begins, in seconds on the video's clock, the strongest first."""
    return [snap.seconds for snap in snaps_in(path)]


def snaps_in(path: AnyPath) -> list[Snap]:
    times, power = _treble_power(Path(path))
    attack, before, fading, faded = (round(span / _CELL) for span in (_ATTACK, _BEFORE, _FADING, _FADED))
    total, cells = np.r_[0, np.cumsum(power)], np.arange(before, len(power) - attack, 4)

    def mean(start: int, stop: int) -> Floats:
        first, last = ((cells + shift).clip(0, len(power)) for shift in (start, stop))
        return np.asarray((total[last] - total[first]) / (stop - start))

    loud = mean(0, attack)
    sudden = (loud > _LEAST_RISE * (mean(-before, -attack) + _SILENCE)) & (
        loud > _LEAST_FALL * mean(fading, faded)
    )
    taken, snaps = np.zeros(len(power), bool), []
    for cell, strength in sorted(zip(cells[sudden], loud[sudden], strict=True), key=lambda pair: -pair[1]):
        if not taken[cell]:
            taken[max(cell - faded, 0) : cell + faded] = True
            near = power[cell - attack : cell + attack]
            snaps.append(
                Snap(float(times[cell - attack + (near > near.max() * _ONSET).argmax()]), float(strength))
            )
    return snaps


def _treble_power(path: Path) -> tuple[Floats, Floats]:
    """The start and the power of each cell. Differences of samples leave out wind and hum."""
    with open_binary(path):
        pass
    with open_container(path, "sound", _FIX) as container:
        if not container.streams.audio:
            raise InputError.at(path, "this file has no sound", _FIX)
        cells = _decode(container)
    if not cells:
        raise InputError.at(path, "its sound track is empty", _FIX)
    times, power = map(np.concatenate, zip(*cells, strict=True))
    return times, power


def _decode(container: av.container.InputContainer) -> list[tuple[Floats, Floats]]:
    track, cover = container.streams.audio[0], av.stream.Disposition.attached_pic
    pictures: list[av.stream.Stream] = [
        video for video in container.streams.video if not video.disposition & cover
    ]
    origin = min(float((one.start_time or 0) * (one.time_base or 0)) for one in pictures or [track])
    as_mono, rest, clock, cells = av.AudioResampler("fltp", "mono"), np.zeros(1), None, []
    for frame in (mono for decoded in container.decode(track) for mono in as_mono.resample(decoded)):
        rate, size = frame.sample_rate, max(round(frame.sample_rate * _CELL), 1)
        # Counting samples is finer than a container's stamps, which count only where sound was lost.
        if clock is None or (frame.time is not None and abs(frame.time - clock) > 0.005):
            clock = frame.time or 0.0
        start, samples = clock - (len(rest) - 1) / rate, np.r_[rest, frame.to_ndarray()[0]]
        count, clock = (len(samples) - 1) // size, clock + frame.samples / rate
        power = (np.diff(samples[: count * size + 1]) ** 2).reshape(count, size).mean(1)
        cells.append((start - origin + np.arange(count) * size / rate, np.nan_to_num(power, posinf=0.0)))
        rest = samples[count * size :]
    return cells
