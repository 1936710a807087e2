"""What the summary and the warnings say of the rolling shutter and the IMU.

MERGED: What the user should know about a result, in plain words.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_gt.estimator.covariance import position_sigmas
from p365_gt.mapping.association.continuity import jumps
from p365_gt.mapping.frame_status import Status
from p365_gt.mapping.settings import SETTINGS
from p365_gt.results.assessment import Assessment
from p365_gt.results.frames import Source, clock_of

_NOISY = 30.0  # times the stated noise; vibration alone can give ten
_TILTED = np.radians(2)


def readout_summary(result: Assessment) -> dict[str, Any]:
    """By camera, for those that were solved with a rolling shutter."""
    if (shutters := result.shutters) is None:
        return {}
    return {
        camera.name: {
            "seconds": float(shutters.readouts[index]),
            "sigma": float(shutters.sigmas[index]) or None,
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
    if len(strained := found.inconsistent_frames):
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


_HIGH_REPROJECTION = 1.0  # px
_HIGH_DISAGREEMENT = 4.0  # times the expected standard deviation
_HIGH_SCALE_ERROR = 0.01
_HIGH_REJECTION = 0.1
_HIGH_SWELL = 0.02
_HIGH_VARIANCE_FACTOR = 8.0
_HIGH_LENS_SIGMA = 0.002  # of the focal length
_HIGH_LENS_SHIFT = 0.001  # m

_LEFT_OUT = {
    Status.NO_BOARD: "no board is visible. Lay more boards along that part of the path",
    Status.NOT_IN_MAP: "their boards are not in the map, or do not fit it",
    Status.AMBIGUOUS: "two different poses explain them equally well. Keep two boards in view",
    Status.UNVERIFIED: "they rest on one marker that may be misread, or on a board that is in doubt",
    Status.UNCERTAIN: "they are too uncertain. Film the boards larger, or raise --max-sigma",
}


def findings(result: Assessment) -> list[str]:
    found = [*_board_faults(result), *_left_out(result), *_fit(result), *_lenses(result)]
    found += _measurements(result)
    found += motion_findings(result)
    if result.solved.estimate.control_points:
        from p365_gt.results.survey import survey_findings

        found += survey_findings(result.solved)
    return found + ["No bag is written: ROS cannot hold stamps after 2038. Check their unit."] * (
        not fits_a_bag(result.take.stamps)
    )


def fits_a_bag(stamps: Ints) -> bool:
    return bool(np.abs(stamps).max() < 2**31 * SECOND)


def why_no_pose(result: Assessment) -> str:
    return " ".join(["No frame could be posed.", *_board_faults(result), *_left_out(result)])


def named(boards: Sequence[int]) -> str:
    """'Board 3', or 'Boards 3, 4 and 9'."""
    *most, last = map(str, boards)
    return f"Boards {', '.join(most)} and {last}" if most else f"Board {last}"


def _board_faults(result: Assessment) -> Iterator[str]:
    faults, clock = result.faults, clock_of(result.take)
    for move in faults.moved:
        since = "the map or the close-up" if move.after is None else clock.when(move.after)
        yield (
            f"Board {move.board} was moved by {1000 * move.distance:.0f} mm between {since} and "
            f"{clock.when(move.before)}, or was printed twice. Each place is solved on its own."
        )
    for board in faults.duplicated:
        yield f"Board {board} lies in more than one place: it was printed twice. Keep only one copy."
    if faults.unresolved or faults.disputed:
        yield (
            f"{named(sorted({*faults.unresolved, *faults.disputed}))}: contradicted by other boards, so "
            "something was moved, bent or printed twice. Poses that rest on this alone are left out. "
            "Film again with three boards in view."
        )
    if faults.flippable:
        yield (
            f"{named(faults.flippable)}: seen too small to tell the tilt from its mirror image, "
            "so the map may have it wrong. Film from nearer, or from another side."
        )
    if faults.unconnected:
        yield (
            f"{named(faults.unconnected)}: seen, but never connected to the map, and so not used. Film them "
            "together with a mapped board, in the recording or in a --closeup pass."
        )
    if faults.glimpsed:
        yield (
            f"{named(faults.glimpsed)}: seen too seldom, or too much at odds, to be placed. "
            "The ids may be misread."
        )


def _left_out(result: Assessment) -> Iterator[str]:
    frames = result.frames
    for status, reason in _LEFT_OUT.items():
        which = np.flatnonzero(frames.status == status)
        if len(which):
            yield (
                f"No pose for {len(which)} of {len(frames.stamps)} frames, "
                f"the first at {clock_of(result.take).when(which[0])}: {reason}."
            )
    path = frames.trajectory
    leaps = np.flatnonzero(frames.posed)[1:][
        jumps(path.stamps, path.world_from_body, frames.covariances[frames.posed])
    ]
    if result.take.timed and len(leaps):
        yield (
            f"The trajectory leaps further than a carried camera can in {len(leaps)} places, the first at "
            f"{clock_of(result.take).when(leaps[0])}. Unless the recording is cut there, "
            "a board was moved or printed twice."
        )


def _fit(result: Assessment) -> Iterator[str]:
    estimate, halves = result.solved.estimate, result.halves
    advice = (
        "Check the calibration (--refine-intrinsics tests it), the sizes in the boards file, "
        "and that the boards are flat."
    )
    if result.reprojection > _HIGH_REPROJECTION:
        yield f"The reprojection error is high, at {result.reprojection:.2f} px. {advice}"
    elif estimate.variance_factor > _HIGH_VARIANCE_FACTOR and result.disagreement > SETTINGS.min_outlier_px:
        yield (
            f"Boards seen together disagree by {result.disagreement:.2f} px, far more than their noise. "
            f"That bends the map, so the true error may be several times the stated uncertainty. {advice}"
        )
    if halves is None:
        yield (
            "No independent check of accuracy was possible: too few frames see two boards. "
            "Only the fit itself vouches for it."
        )
    elif rms(halves.distances) > _HIGH_DISAGREEMENT * halves.expected:
        yield (
            f"Two halves of the boards give trajectories {1000 * rms(halves.distances):.2f} mm apart, "
            f"where noise explains {1000 * halves.expected:.2f} mm, so the covariances are too small. "
            f"{advice}"
        )
    mapped = np.isin(
        result.solved.observed.sightings.boards, estimate.instance_boards[estimate.instance_counts > 0]
    )
    rejected = float((estimate.assigned[mapped] < 0).mean())
    if rejected > _HIGH_REJECTION:
        yield f"{rejected:.0%} of the sightings do not fit the map, and were not used. {advice}"
    stats = result.take.stats
    if abs(stats.marker_scale_error) > _HIGH_SWELL * stats.aligned:
        yield (
            f"For their spacing, the markers are {abs(stats.marker_scale_error) / stats.aligned:.0%} "
            f"{'larger' if stats.marker_scale_error > 0 else 'smaller'} than the boards file says, "
            "so every length may be off by as much. "
            "Measure a marker and the gap or square."
        )
    if stats.agreeing < (1 - 2 * _HIGH_REJECTION) * stats.judged:
        yield (
            f"{1 - stats.agreeing / stats.judged:.0%} of the markers found do not fit the rest of their "
            f"board. {advice}"
        )


def _lenses(result: Assessment) -> Iterator[str]:
    sigma = np.median(position_sigmas(result.frames.covariances[result.frames.sighted]))
    if result.lens_shift > max(3 * sigma, _HIGH_LENS_SHIFT):
        yield (
            f"The images fit another lens clearly better, and it moves the poses by "
            f"{1000 * result.lens_shift:.1f} mm, where their stated uncertainty is {1000 * sigma:.2f} mm. "
            "Calibrate again at this focus and video mode, or give --refine-intrinsics."
        )
    for camera, padded in zip(
        result.take.cameras, result.solved.covariances.sigmas.get("lenses", ()), strict=False
    ):
        sigmas = padded[: len(camera.lens.parameters)]
        matrix = np.isin(camera.lens.parameter_names, ["fx", "fy", "cx", "cy", "a0"])
        if (sigma := sigmas[matrix].max(initial=0)) > _HIGH_LENS_SIGMA * camera.lens.focal:
            yield (
                f"This recording leaves the refined lens of {camera.name} uncertain by {sigma:.1f} px. "
                "Keep your calibration, or film boards all over the image and from several angles."
            )


def _measurements(result: Assessment) -> Iterator[str]:
    estimate, priors = result.solved.estimate, result.solved.model
    if priors.frees_scale and abs(estimate.print_scale - 1) > _HIGH_SCALE_ERROR:
        yield (
            f"By the measurements, the boards were printed at {estimate.print_scale:.1%} of their size. "
            "Measure their rulers, and check the unit of the measurements."
        )
    if (distances := priors.distances) is not None and distances.names is not None:
        errors = distances.solved_lengths(estimate) - distances.lengths
        for row in np.flatnonzero(np.abs(errors) > _HIGH_DISAGREEMENT * distances.sigmas):
            yield (
                f"The distance from {distances.names[row]} is {1000 * errors[row]:+.0f} mm off its measurement. "
                "Measure it again."
            )
    if (planes := priors.coplanarity) is not None:
        heights = np.sqrt(np.square(planes.corners_in_plane(estimate)[..., 2]).mean(1))
        if len(astray := np.unique(planes.boards[heights > 2 * _HIGH_DISAGREEMENT * planes.sigma])):
            yield (
                f"{named(sorted(estimate.instance_boards[astray]))}: not in the shared plane, "
                "and so only loosely held to it."
            )


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
