"""What the summary and the warnings say of the rolling shutter and the IMU."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from p365_core import poses
from p365_core.stamps import SECOND
from p365_gt.results.assessment import Assessment
from p365_gt.results.frames import Source

_NOISY = 30.0  # times the stated noise; vibration alone can give ten
_TILTED = np.radians(2)


def readout_summary(result: Assessment) -> dict[str, Any]:
    """By camera, for those that were solved with a rolling shutter."""
    if (motion := result.motion) is None:
        return {}
    shutters = motion.shutters
    return {
        camera.name: {
            "seconds": float(shutters.readouts[index]),
            "sigma": float(motion.readout_sigmas[index]) or None,
            "along": "columns" if shutters.sideways[index] else "rows",
        }
        for index, camera in enumerate(result.take.cameras)
        if shutters.readouts[index]
    }


def imu_summary(result: Assessment) -> dict[str, Any] | None:
    found = result.imu
    if found is None or found.imu.rig_from_imu is None:
        return None
    return {
        "offset": found.imu.offset,
        "offset_sigma": found.offset_sigma,
        "drift": found.drift,
        "rig_from_imu": {
            "position": found.imu.rig_from_imu[:3, 3].tolist(),
            "orientation": poses.quaternion_from_rotation(found.imu.rig_from_imu).tolist(),
        },
        "up": found.up.tolist(),
        "up_sigma_deg": float(np.degrees(found.up_sigma)),
        "accel_bias": found.biases[:3].tolist(),
        "gyro_bias": found.biases[3:].tolist(),
        "gyro_noise_factor": float(found.noise_factors[0]),
        "accel_noise_factor": float(found.noise_factors[1]),
        "bridging_factor": found.bridging_factor,
    }


def motion_findings(result: Assessment) -> Iterator[str]:
    frames = result.frames
    if count := int((frames.posed & (frames.source == Source.MOTION_PRIOR)).sum()):
        yield (
            f"{count} of {len(frames.stamps)} frames have no pose from the boards, and are interpolated. "
            "frames.csv gives their uncertainty; --max-gap 0 leaves them out."
        )
    if (found := result.imu) is None:
        return
    if (factor := found.noise_factors.max()) > _NOISY:
        yield (
            f"The {('gyro', 'accelerometer')[found.noise_factors.argmax()]} disagrees with the boards by "
            f"{factor:.0f} times its stated noise, and so counts for little. Check the IMU's calibration, "
            "the sizes in the boards file, and that the video is not stabilised."
        )
    if len(strained := found.strained_frames):
        seconds = (frames.stamps[strained[0]] - frames.stamps[0]) / SECOND
        yield (
            f"In the gap at {seconds:.2f} s the IMU does not lead to the next pose, as after a knock. "
            f"The {len(strained)} frames in such gaps have a larger sigma, or no pose."
        )
    if (lacking := (frames.sighted & ~found.covered).sum()) > 0.05 * frames.sighted.sum():
        yield f"The IMU has no samples for {lacking} of the posed frames. Check its file and --imu-offset."
    if (tilt := np.arccos(found.up[2].clip(-1, 1))) > max(_TILTED, 3 * found.up_sigma):
        yield (
            f"By the IMU, the z axis of the map or survey is {np.degrees(tilt):.1f} deg from up. "
            "That world frame is kept; summary.json gives the direction of up in it."
        )
