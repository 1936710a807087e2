"""Detection of finger snaps and claps in a recording's sound, for synchronising clocks."""

from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from p365_capture.insv.trailer import is_insv
from p365_capture.recordings.insta360 import InsvRecording
from p365_capture.recordings.video import open_container
from p365_core.formats.text.files import AnyPath, open_binary
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError


@dataclass(frozen=True)
class SnapSettings:
    """A snap comes out of quiet and dies away at once, unlike speech."""

    # Power is averaged over bins of this length, which is the resolution of a snap's time.
    bin_s: float = 0.00025
    # The attack's power must exceed that of the quiet before it, and of the time from `fading_s` to
    # `faded_s` after it, by the two ratios.
    attack_s: float = 0.005
    quiet_s: float = 0.06
    fading_s: float = 0.06
    faded_s: float = 0.12
    min_rise: float = 20.0
    min_fall: float = 4.0
    # The onset is where the power first passes this share of the peak. A codec smears a little ahead of it.
    onset_share: float = 0.3
    # Added to the power of the quiet, so that not every sound after digital silence is a snap.
    noise_floor: float = 1e-8
    # Counting samples is finer than a container's stamps. A stamp this far from the count shows lost sound.
    max_clock_error_s: float = 0.005


SETTINGS = SnapSettings()


_FIX = "Give a video with sound, or a sound file."


@dataclass(frozen=True)
class Snap:
    """A snap's onset in seconds on the video's clock, and the power of its attack."""

    seconds: float
    power: float


def snaps_in(path: AnyPath) -> list[Snap]:
    """Every snap or clap in a file's sound, the strongest first, by non-maximum suppression."""
    times, power = _treble_power(Path(path))
    spans = SETTINGS.attack_s, SETTINGS.quiet_s, SETTINGS.fading_s, SETTINGS.faded_s
    attack, quiet, fading, faded = (round(span / SETTINGS.bin_s) for span in spans)
    cumulative, candidates = np.r_[0, np.cumsum(power)], np.arange(quiet, len(power) - attack, 4)

    def mean_power(start: int, stop: int) -> Floats:
        first, last = ((candidates + shift).clip(0, len(power)) for shift in (start, stop))
        return np.asarray((cumulative[last] - cumulative[first]) / (stop - start))

    peaks = mean_power(0, attack)
    sudden = peaks > SETTINGS.min_rise * (mean_power(-quiet, -attack) + SETTINGS.noise_floor)
    sudden &= peaks > SETTINGS.min_fall * mean_power(fading, faded)
    suppressed, snaps = np.zeros(len(power), bool), []
    for index, peak in sorted(zip(candidates[sudden], peaks[sudden], strict=True), key=lambda pair: -pair[1]):
        if not suppressed[index]:
            suppressed[max(index - faded, 0) : index + faded] = True
            near = power[index - attack : index + attack]
            onset = index - attack + (near > near.max() * SETTINGS.onset_share).argmax()
            snaps.append(Snap(float(times[onset]), float(peak)))
    return snaps


def _treble_power(path: Path) -> tuple[Floats, Floats]:
    """The start times (n,) in seconds and the high-frequency power (n,) of the sound's bins."""
    with open_binary(path):
        pass
    bins = []
    for file, offset in (InsvRecording(path, strict=False).offsets if is_insv(path) else {path: 0}).items():
        with open_container(file, "sound", _FIX) as container:
            if not container.streams.audio:
                raise InputError.at(file, "this file has no sound", _FIX)
            bins += [(times + offset / SECOND, power) for times, power in _binned_power(container)]
    if not bins:
        raise InputError.at(path, "its sound track is empty", _FIX)
    times, power = map(np.concatenate, zip(*bins, strict=True))
    return times, power


def _binned_power(container: av.container.InputContainer) -> list[tuple[Floats, Floats]]:
    """The same for each decoded block. Differencing the samples filters out wind and hum."""
    track, cover = container.streams.audio[0], av.stream.Disposition.attached_pic
    pictures: list[av.stream.Stream] = [
        video for video in container.streams.video if not video.disposition & cover
    ]
    origin = min(float((one.start_time or 0) * (one.time_base or 0)) for one in pictures or [track])
    as_mono, leftover, clock, bins = av.AudioResampler("fltp", "mono"), np.zeros(1), None, []
    for frame in (mono for decoded in container.decode(track) for mono in as_mono.resample(decoded)):
        rate, size = frame.sample_rate, max(round(frame.sample_rate * SETTINGS.bin_s), 1)
        if clock is None or (frame.time is not None and abs(frame.time - clock) > SETTINGS.max_clock_error_s):
            clock = frame.time or 0.0
        start, samples = clock - (len(leftover) - 1) / rate, np.r_[leftover, frame.to_ndarray()[0]]
        count, clock = (len(samples) - 1) // size, clock + frame.samples / rate
        power = (np.diff(samples[: count * size + 1]) ** 2).reshape(count, size).mean(1)
        bins.append((start - origin + np.arange(count) * size / rate, np.nan_to_num(power, posinf=0.0)))
        leftover = samples[count * size :]
    return bins
