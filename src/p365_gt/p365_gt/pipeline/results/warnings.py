"""What the user should know about a result, in plain words. docs/warnings.md lists the codes."""

from collections.abc import Iterator

import numpy as np

from p365_core.geometry.stamps import SECOND
from p365_core.runtime.warnings import warn
from p365_core.sensors.lens import Lens
from p365_gt.frontend.identification.gap_causes import DIAGNOSES, count_causes, name_causes
from p365_gt.mapping.association.continuity import jumps
from p365_gt.mapping.calibration.model import sample_pixels
from p365_gt.mapping.frame_status import Status
from p365_gt.mapping.settings import SETTINGS as MAPPING
from p365_gt.observations.appearance import GapCause
from p365_gt.pipeline.results.assessment import Assessment
from p365_gt.pipeline.results.frames import PoseSource
from p365_gt.pipeline.results.measurements import warn_of_measurements
from p365_gt.pipeline.results.names import name_boards
from p365_gt.pipeline.results.residuals import rms
from p365_gt.pipeline.results.settings import RESULTS

_Findings = Iterator[tuple[str, str]]  # each one's code and message

_LEFT_OUT = {
    Status.NO_BOARD: "no board was found in them. If none is in view, lay more along that part of the path",
    Status.NOT_IN_MAP: "their boards are not in the map, or do not fit it",
    Status.AMBIGUOUS: "two different poses explain them equally well. Keep two boards in view",
    Status.UNVERIFIED: "they rest on one marker that may be misread, or on a board that is in doubt",
    Status.UNCERTAIN: "they are too uncertain. Film the boards larger, or raise --max-sigma",
}
_CHECK_MODEL = "Check the lens model, the sizes in the boards file, and that the boards are flat."


def warn_of_doubts(result: Assessment) -> None:
    """Give every warning that a result with at least one pose deserves."""
    for check in (_board_faults, _missing_poses, _fit_quality, _board_layout, _lenses, _motion):
        for code, message in check(result):
            warn(code, message)
    warn_of_measurements(result.solved.model, result.solved.estimate)
    if not result.frames.fit_in_a_bag:
        warn("no_bag", "No bag is written: ROS cannot hold stamps after 2038. Check their unit.")


def why_no_pose(result: Assessment) -> str:
    """The error message for a result without any pose."""
    reasons = [message for _, message in (*_board_faults(result), *_missing_poses(result))]
    return " ".join(["No frame could be posed.", *reasons])


def _board_faults(result: Assessment) -> _Findings:
    faults, when = result.faults, result.time_axis.label
    for move in faults.moved:
        since = "the map or the close-up" if move.last_frame_before is None else when(move.last_frame_before)
        yield (
            "board_moved",
            f"Board {move.board} was moved by {1000 * move.distance:.0f} mm between {since} and "
            f"{when(move.first_frame_after)}, or was printed twice. Each place is solved on its own.",
        )
    for board in faults.duplicated:
        message = f"Board {board} lies in more than one place. If it was printed twice, keep only one copy."
        yield "board_duplicated", message
    if faults.inconsistent:
        yield (
            "boards_inconsistent",
            f"{name_boards(faults.inconsistent)}: the sightings contradict one another, and poses that rest "
            "on these alone are left out. Check the calibration, and that nothing was moved, bent or printed "
            "twice. A third board in view would show which is at fault.",
        )
    if faults.flippable:
        yield (
            "board_tilt_ambiguous",
            f"{name_boards(faults.flippable)}: seen too small to tell the tilt from its mirror image, "
            "so the map may have it wrong. Film from nearer, or from another side.",
        )
    if faults.unconnected:
        yield (
            "boards_unconnected",
            f"{name_boards(faults.unconnected)}: seen, but never connected to the map, and so not used. "
            "Film them together with a mapped board, in the recording or in a --closeup pass.",
        )
    if faults.rarely_seen:
        yield (
            "boards_rarely_seen",
            f"{name_boards(faults.rarely_seen)}: seen too seldom, or too much at odds, to be placed. "
            "The ids may be misread.",
        )


def _missing_poses(result: Assessment) -> _Findings:
    frames, when = result.frames, result.time_axis.label
    causes = np.where(frames.posed, GapCause.NONE, frames.causes)
    groups = [(causes == cause, DIAGNOSES[cause].text) for cause in count_causes(causes)]
    groups += [
        ((frames.status == status) & (causes == GapCause.NONE), why) for status, why in _LEFT_OUT.items()
    ]
    for chosen, reason in groups:
        if len(indices := np.flatnonzero(chosen)):
            count = f"{len(indices)} of {len(frames.stamps)} frames"
            yield "frames_without_pose", f"No pose for {count}, the first at {when(indices[0])}: {reason}."
    path = frames.trajectory
    is_jump = jumps(path.stamps, path.world_from_body, frames.covariances[frames.posed])
    if result.sequence.timed and len(indices := np.flatnonzero(frames.posed)[1:][is_jump]):
        yield (
            "trajectory_jumps",
            f"The trajectory leaps further than a carried camera can in {len(indices)} places, the first at "
            f"{when(indices[0])}. Look there for a cut, or a board that was moved or printed twice.",
        )


def _fit_quality(result: Assessment) -> _Findings:
    if "stabilisation" in result.budget.terms:  # that has its own warning, and the boards are not to blame
        return
    estimate, halves = result.solved.estimate, result.halves
    exceeds_noise = estimate.variance_factor > RESULTS.max_variance_factor
    if result.reprojection_px > RESULTS.max_reprojection_px:
        message = f"The reprojection error is high, at {result.reprojection_px:.2f} px."
        yield "high_reprojection", f"{message} {_CHECK_MODEL}"
    elif exceeds_noise and result.disagreement_px > MAPPING.min_outlier_px:
        yield (
            "boards_disagree",
            f"Boards seen together disagree by {result.disagreement_px:.2f} px, far more than their noise. "
            "Self-calibration does not explain that. It bends the map, perhaps by more than is stated. "
            f"{_CHECK_MODEL}",
        )
    if halves is None:
        yield (
            "no_independent_check",
            "No independent check of accuracy was possible: too few frames see two boards. "
            "Only the fit itself vouches for it.",
        )
    elif rms(halves.distances) > RESULTS.max_halves_ratio * halves.expected:
        yield (
            "halves_disagree",
            f"Two halves of the boards give trajectories {1000 * rms(halves.distances):.2f} mm apart, "
            f"where noise explains {1000 * halves.expected:.2f} mm. "
            "The error budget includes that, but a single frame's sigma may be too small. "
            f"{_CHECK_MODEL}",
        )
    mapped_boards = estimate.instance_boards[estimate.instance_counts > 0]
    outliers = estimate.assigned[np.isin(result.solved.observed.sightings.boards, mapped_boards)] < 0
    if outliers.mean() > RESULTS.max_outlier_share:
        message = f"{outliers.mean():.0%} of the sightings do not fit the map, and were not used."
        yield "many_outliers", f"{message} {_CHECK_MODEL}"


def _board_layout(result: Assessment) -> _Findings:
    stats = result.sequence.stats
    if abs(error := stats.marker_scale_error / max(stats.aligned, 1)) > RESULTS.max_marker_scale_error:
        yield (
            "marker_size_mismatch",
            f"For their spacing, the markers are {abs(error):.0%} {'larger' if error > 0 else 'smaller'} "
            "than the boards file says, so every length may be off by as much. "
            "Measure a marker and the gap or square.",
        )
    if stats.agreeing < RESULTS.min_marker_inlier_share * stats.judged:
        share = f"{1 - stats.agreeing / stats.judged:.0%} of the markers found"
        yield "markers_misplaced", f"{share} do not fit the rest of their board. {_CHECK_MODEL}"


def _lenses(result: Assessment) -> _Findings:
    if result.lens_shift > max(
        RESULTS.significant_sigmas * result.budget.terms["noise"], RESULTS.max_lens_shift_m
    ):
        yield (
            "lens_mismatch",
            "The lens was held, but the images fit another clearly better, which moves the poses by "
            f"{1000 * result.lens_shift:.1f} mm. The error budget includes that. "
            "Calibrate again at this focus and video mode, or give --refine-intrinsics in place of --hold.",
        )
    if any(part.block == "lenses" and part.min_scale > 1 for part in result.calibration.freed):
        yield from _refined_lenses(result)
    else:  # a lens that the data chose to free is no less certain than the one given
        yield from _contradicted_lenses(result)


def _refined_lenses(result: Assessment) -> _Findings:
    lens_sigmas = np.sqrt(np.einsum("nii->ni", result.calibration.evidence.block_covariances("lenses")))
    for camera, sigmas in zip(result.sequence.cameras, lens_sigmas, strict=False):
        in_pixels = np.flatnonzero(np.isin(camera.lens.parameter_names, ["fx", "fy", "cx", "cy", "a0"]))
        if (sigma := sigmas[in_pixels].max(initial=0)) > RESULTS.max_lens_sigma * camera.lens.focal:
            yield (
                "refined_lens_uncertain",
                f"This recording leaves the refined lens of {camera.name} uncertain by {sigma:.1f} px. "
                "Keep your calibration, or film boards all over the image and from several angles.",
            )


def _contradicted_lenses(result: Assessment) -> _Findings:
    lenses = result.calibration.model.given.lenses, result.calibration.state.lenses
    for camera, given, solved in zip(result.sequence.cameras, *lenses, strict=True):
        if (change := _difference_px(given, solved)) > RESULTS.max_lens_change * solved.focal:
            yield (
                "calibration_contradicted",
                f"The images contradict the calibration of {camera.name}, by over {change:.0f} px, "
                "so the lens was solved from this take. Check that the calibration is of these images: raw "
                "or rectified, and in this video mode. The right one gives better poses.",
            )


def _difference_px(given: Lens, solved: Lens) -> float:
    """The distance between two lenses' pixels for one ray that a tenth of the given one's image exceeds."""
    if given.parameters == solved.parameters:
        return 0.0
    pixels = sample_pixels(given)
    distances = np.linalg.norm(solved.project(given.unproject(pixels)) - pixels, axis=1)
    return float(np.nanquantile(distances, 0.9))


def _motion(result: Assessment) -> _Findings:
    frames = result.frames
    interpolated = frames.posed & (frames.source == PoseSource.MOTION_PRIOR)
    if count := int(interpolated.sum()):
        causes = name_causes(frames.causes[interpolated])
        yield (
            "frames_interpolated",
            f"{count} of {len(frames.stamps)} frames have no pose from the boards"
            f"{causes and f' ({causes})'}, and are interpolated. "
            "frames.csv gives their uncertainty; --max-gap 0 leaves them out.",
        )
    if (imu := result.imu) is None:
        return
    if (factor := imu.noise_factors.max()) > RESULTS.max_imu_noise_factor:
        yield (
            "imu_disagrees",
            f"The {('gyro', 'accelerometer')[imu.noise_factors.argmax()]} disagrees with the boards by "
            f"{factor:.0f} times its stated noise, and so counts for little. Check the IMU's calibration, "
            "the sizes in the boards file, and that the video is not stabilised.",
        )
    if len(indices := imu.inconsistent_frames):
        seconds = (frames.stamps[indices[0]] - frames.stamps[0]) / SECOND
        yield (
            "imu_gap_inconsistent",
            f"In the gap at {seconds:.2f} s the IMU does not lead to the next pose, as after a knock. "
            f"The {len(indices)} frames in such gaps have a larger sigma, or no pose.",
        )
    if (
        lacking := (frames.sighted & ~imu.covered).sum()
    ) > RESULTS.max_share_without_imu * frames.sighted.sum():
        message = (
            f"The IMU has no samples for {lacking} of the posed frames. Check its file and --imu-offset."
        )
        yield "imu_incomplete", message
    tilt = np.arccos(imu.up[2].clip(-1, 1))
    if tilt > max(np.radians(RESULTS.max_tilt_deg), RESULTS.significant_sigmas * imu.up_sigma):
        yield (
            "world_not_level",
            f"By the IMU, the z axis of the map or survey is {np.degrees(tilt):.1f} deg from up. "
            "That world frame is kept; summary.json gives the direction of up in it.",
        )
