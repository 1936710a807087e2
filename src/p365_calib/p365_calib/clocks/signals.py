"""Reading the turning of an IMU, a trajectory or a video."""

import logging
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

from p365_calib.clocks.sources import Source
from p365_capture.recordings.imu import read_imu
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.geometry.arrays import Image
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.terminal import progress
from p365_core.sensors.rig import Camera, Rig
from p365_core.sync.attitude import Attitude

_log = logging.getLogger(__name__)

_UNTIMED = "its stamps only count frames, and are no times"


@dataclass(frozen=True, eq=False)
class Signal:
    """`rigid` is False for a video through an unknown lens. A calibrated one is by `camera` of `rig`."""

    source: Source
    attitude: Attitude
    rigid: bool = True
    track: Track | None = None
    camera: Camera | None = None
    rig: Rig | None = None


def read_signal(source: Source, camera: str | None = None, may_guess: bool = True) -> Signal:
    """Unless it `may_guess` the lens, a video needs a calibration."""
    if source.kind == "imu":
        return Signal(source, Attitude.from_gyro(read_imu(str(source), need_force=False)))
    if source.kind == "video":
        return _filmed(source, camera, may_guess)
    track = read_trajectory(str(source))
    if not track.timed:
        raise InputError.at(str(source), _UNTIMED, "Give each pose its time in seconds.")
    return Signal(source, Attitude.from_trajectory(track.trajectory), track=track)


def images(source: Source) -> Iterator[tuple[int, Image]]:
    """Those of the chosen or the first camera, as they are stored."""
    from p365_capture.recordings.recording import open_stream
    from p365_capture.recordings.stream import read_ahead

    stream = open_stream(source.path, source.choice)
    _refuse_untimed(source, stream.timed)
    with closing(read_ahead(stream.read(False))) as read:
        yield from progress(read, f"Reading {source.path.name}", stream.length)


def _filmed(source: Source, calibration: str | None, may_guess: bool) -> Signal:
    from p365_calib.clocks.image_motion import attitude, follow, guess_lens
    from p365_capture.recordings.recording import open_recording

    try:
        recording = open_recording(source.path, calibration, [source.choice] if source.choice else ())
    except InputError:  # any fault but the lack of a calibration comes up again below
        if calibration is not None or not may_guess:
            raise
        matches = follow(images(source))
        _log.warning(f"{source} has no calibration, so its lens is guessed. --camera gives a finer offset.")
        return _seen(Signal(source, attitude(matches, guess_lens(matches)), rigid=False))
    _refuse_untimed(source, recording.timed)
    with closing(recording.frames()) as read:
        frames = progress(read, f"Reading {source.path.name}", recording.length)
        matches = follow((frame.stamp, frame.images[0]) for frame in frames if 0 in frame.images)
    rig = recording.whole_rig
    camera = rig.cameras[rig.names.index(recording.rig.names[0])]
    turning = attitude(matches, camera.lens, camera.readout or 0.0)
    return _seen(Signal(source, turning, camera=camera, rig=rig))


def _refuse_untimed(source: Source, timed: bool) -> None:
    if not timed:
        raise InputError.at(
            source.path, _UNTIMED, "Give a video or a bag, or name the images by their stamps."
        )


def _seen(signal: Signal) -> Signal:
    joined = signal.attitude.joined
    if joined.sum() < 10:
        raise UnsolvableError(
            f"{signal.source}: the picture can be followed through only {joined.sum()} frames. "
            "Film a lit, textured scene for 10 s or more."
        )
    if joined.mean() < 0.8:
        _log.warning(f"{signal.source}: {(~joined).sum()} of {len(joined)} frames could not be followed.")
    return signal
