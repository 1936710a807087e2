"""The IMU of one recording: its samples, and what the calibrations and flags say of it."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from p365_capture.recordings.imu import read_imu
from p365_core.formats.bags.files import is_bag, split_choice
from p365_core.formats.calibration import load_imu_calibration
from p365_core.formats.text.files import AnyPath
from p365_core.runtime.errors import InputError
from p365_core.sensors.imu import Imu, ImuNoise, ImuSamples
from p365_core.sensors.rig import Rig


@dataclass(frozen=True, eq=False)
class ImuRecording:
    """`samples` are on the IMU's own clock."""

    samples: ImuSamples
    imu: Imu

    @property
    def on_rig_clock(self) -> ImuSamples:
        """The samples with the offset added to their stamps. An unknown offset counts as 0."""
        return self.samples.shifted(self.imu.offset or 0.0)


def load_imu_recording(
    imu_path: AnyPath | None,
    imu_calibration: AnyPath | None,
    imu_offset: float | None,
    rig: Rig,
    recording_path: AnyPath | None,
    run: int | None = None,
) -> ImuRecording | None:
    """Read the samples, or return None without `imu_path`, which may be the recording or a topic in it.

    `run` chooses among the runs of a bag whose clock jumps back.
    """
    if imu_path is None:
        if imu_calibration is not None or imu_offset is not None:
            flag = "--imu-offset" if imu_calibration is None else "--imu-calibration"
            raise InputError.at(flag, "there are no IMU samples to use it on", "Add --imu FILE.")
        return None
    imu = described_imu(rig, imu_calibration, imu_offset)
    return ImuRecording(read_imu(_source(imu_path, recording_path), imu.topic or "", run=run), imu)


def described_imu(rig: Rig, imu_calibration: AnyPath | None, imu_offset: float | None) -> Imu:
    """The rig's IMU, with what `--imu-calibration` and then `--imu-offset` say of it."""
    imu = rig.imu or Imu()
    if imu_calibration is not None:
        imu = _overridden(imu, load_imu_calibration(imu_calibration, rig))
    if imu_offset is not None:
        if not (math.isfinite(imu_offset) and abs(imu_offset) < 4e9):
            raise InputError.at("--imu-offset", f"{imu_offset} is no offset", "Give it in seconds.")
        imu = replace(imu, offset=imu_offset)
    return imu


def _overridden(imu: Imu, given: Imu) -> Imu:
    return Imu(
        imu.rig_from_imu if given.rig_from_imu is None else given.rig_from_imu,
        imu.offset if given.offset is None else given.offset,
        imu.noise if given.noise == ImuNoise() else given.noise,
        given.topic or imu.topic,
    )


def _source(imu_path: AnyPath, recording_path: AnyPath | None) -> AnyPath:
    """A bare topic name stands for that topic of the recording's bag."""
    if recording_path is None or split_choice(imu_path)[0].exists() or not is_bag(Path(recording_path)):
        return imu_path
    is_topic = str(imu_path).startswith("/") and not Path(imu_path).suffix and ":" not in str(imu_path)
    return f"{recording_path}:{imu_path}" if is_topic else imu_path
