"""The result of a reconstruction: each frame's status and covariance, the board map and the warnings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_core.runtime.warnings import Notice
from p365_core.sensors.rig import Rig
from p365_gt.estimator.covariance import covariance_in_world, position_sigmas
from p365_gt.mapping.bundle import MapCovariances, within_max_sigma
from p365_gt.mapping.frame_status import Status
from p365_gt.mapping.model.board_map import BoardMap, MappedBoard
from p365_gt.observations.sightings import Sightings
from p365_gt.pipeline.results.frames import Frames, PoseSource, TimeAxis
from p365_gt.pipeline.results.names import name_boards
from p365_gt.sfm.features.keyframes import Keyframes
from p365_gt.sfm.refinement import RefinedModel
from p365_gt.sfm.results.uncertainty import Uncertainty, estimate_uncertainty
from p365_gt.sfm.settings import SETTINGS

_LEFT_OUT_ADVICE = {
    Status.NOT_IN_MAP: "their features do not join the map. Walk and turn more slowly there, with more light",
    Status.UNCERTAIN: "they are too uncertain. Close a loop, add boards or an IMU, or raise --max-sigma",
}


@dataclass(frozen=True, eq=False)
class ReconstructionResult:
    """A refined model, in the terms of `p365 gt`."""

    keyframes: Keyframes
    refined: RefinedModel
    uncertainty: Uncertainty
    frames: Frames
    board_map: BoardMap
    unmapped_boards: list[int]  # detected, but in no keyframe that fits
    rejected_sightings: int  # of those in posed keyframes

    @property
    def rig(self) -> Rig:
        """The rig, with the IMU's refined mounting and clock offset."""
        rig = self.refined.model.rig
        return replace(rig, imu=self.refined.imu or rig.imu)


def assess(
    keyframes: Keyframes, refined: RefinedModel, sightings: Sightings | None, max_sigma: float
) -> ReconstructionResult:
    """Give each frame its covariance and status, and list the boards. `sightings` are all that were found."""
    frame_poses, count = refined.frame_poses, len(keyframes.stamps)
    used_sightings = np.zeros(count, int)
    if refined.observed:
        used_sightings[keyframes.frames] = refined.model.frame_counts(refined.observed.sightings)
    uncertainty = estimate_uncertainty(refined)
    covariances = _frame_covariances(keyframes, refined, uncertainty.covariances)
    status = np.where(within_max_sigma(covariances, max_sigma), Status.POSED, Status.UNCERTAIN)
    status[np.isnan(frame_poses.world_from_rig[:, 0, 0])] = Status.NOT_IN_MAP
    covariances[:, :3, :3] += _scale_covariances(refined, uncertainty)  # which costs no frame its pose
    frames = Frames(
        keyframes.stamps,
        status,
        frame_poses.world_from_rig,
        covariances,
        used_sightings,
        frame_poses.reprojection,
        frame_poses.points,
        np.full(count, PoseSource.FEATURES),
    )
    board_map, sightings = _board_map(refined, uncertainty.covariances), sightings or Sightings.empty()
    unmapped = sorted(set(sightings.boards.tolist()) - {board.number for board in board_map.boards})
    rejected = np.isin(sightings.frames, keyframes.frames[refined.model.posed]).sum() - frames.boards.sum()
    return ReconstructionResult(keyframes, refined, uncertainty, frames, board_map, unmapped, int(rejected))


def _frame_covariances(keyframes: Keyframes, refined: RefinedModel, covariances: MapCovariances) -> Floats:
    """Add each frame's own covariance to that of the keyframes around it, interpolated: (f, 6, 6)."""
    posed, frame_poses = refined.model.posed, refined.frame_poses
    entries = covariances.frames[posed].reshape(-1, 36).T
    frames = np.arange(len(keyframes.stamps))
    interpolated = np.transpose([np.interp(frames, keyframes.frames[posed], entry) for entry in entries])
    own = refined.variance_factor * covariance_in_world(frame_poses.world_from_rig, frame_poses.covariances)
    return np.asarray(interpolated.reshape(-1, 6, 6) + own)


def _scale_covariances(refined: RefinedModel, uncertainty: Uncertainty) -> Floats:
    """What the IMU's or the odometry's own scale adds to the positions' covariances (f, 3, 3).

    The print scale is left out, as it is in `p365 gt`.
    """
    path = refined.frame_poses
    sigma = math.hypot(*(each for cause, each in uncertainty.source_sigmas.items() if cause != "print_scale"))
    errors = sigma * (path.world_from_rig[:, :3, 3] - path.trajectory.positions.mean(0))
    return np.asarray(errors[:, :, None] * errors[:, None])


def _board_map(refined: RefinedModel, covariances: MapCovariances) -> BoardMap:
    """List the boards that the walk placed, and all those of a saved map, even where they no longer lie."""
    model, counts, boards = refined.model, refined.model.instance_counts, []
    if refined.observed is None:
        return BoardMap(())
    for board in np.unique(model.instance_boards[model.held | (counts > 0)]).tolist():
        rows = np.flatnonzero((model.instance_boards == board) & (model.held | (counts > 0)))
        rows = rows[np.argsort(-counts[rows], kind="stable")]
        other_kind: Literal["copy", "earlier"] = "copy" if model.held[rows[0]] else "earlier"
        for row in rows:
            instance, keyframes = (
                model.instances[row],
                refined.observed.sightings.frames[model.assigned == row],
            )
            boards.append(
                MappedBoard(
                    board,
                    model.world_from_board[row],
                    instance.covariance if instance.held else covariances.instances[row],
                    int(counts[row]),
                    "main" if row == rows[0] else other_kind,
                    doubtful=not instance.held and len(set(keyframes)) < 2,  # one view may mirror the tilt
                )
            )
    return BoardMap(tuple(boards), model.print_scale)


def result_warnings(result: ReconstructionResult) -> Iterator[Notice]:
    """Yield what the user should know about the finished result."""
    refined, frames, clock = (
        result.refined,
        result.frames,
        TimeAxis.of(result.keyframes.stamps, result.keyframes.timed),
    )
    for status, advice in _LEFT_OUT_ADVICE.items():
        if len(rows := np.flatnonzero(frames.status == status)):
            text = (
                f"No pose for {len(rows)} of {len(frames.stamps)} frames, the first at {clock.label(rows[0])}"
            )
            yield Notice("frames_without_pose", f"{text}: {advice}.")
    if len(uncertain := frames.covariances[frames.status == Status.UNCERTAIN]):
        text = f"The uncertain frames' sigma is up to {position_sigmas(uncertain).max():.3g} m."
        yield Notice("frames_without_pose", text)
    if not refined.scale_from:
        text = (
            "The scale is arbitrary: lengths and sigmas are not metres. Give --boards, --imu or --odometry."
        )
        yield Notice("scale_arbitrary", text)
    elif result.uncertainty.scale_sigma > SETTINGS.max_scale_sigma:
        text = f"The walk determines its scale to only {result.uncertainty.scale_sigma:.1%}."
        advice = "Film the boards nearer and from more sides" if len(refined.model.used) else "Lay boards"
        yield Notice("scale_uncertain", f"{text} {advice}, or start, stop and sway the rig more.")
    if refined.up_from == "camera":
        text = "Nothing measures the vertical, so z is the camera's mean up."
        advice = "Give --imu, or --boards."
        if len(refined.model.used):
            advice = "No board faces that way, so none is known to lie on the floor. Give --imu."
        yield Notice("vertical_unknown", f"{text} {advice}")
    if result.unmapped_boards:
        text = f"{name_boards(result.unmapped_boards)}: seen in no keyframe that fits, so not mapped."
        yield Notice("boards_not_in_keyframes", f"{text} Pass more slowly.")
    rejected, used = result.rejected_sightings, frames.boards.sum()
    if refined.observed and rejected > SETTINGS.max_rejected_fraction * (rejected + used):
        yield Notice(
            "sightings_off_path",
            f"{rejected} board sightings do not fit the path, and {used} do. "
            "Check that no board was moved or bent, and the boards file.",
        )
    error_px = (
        np.sqrt(2) * np.median(refined.model.observations.sigmas) * result.keyframes.panorama.lens.focal
    )
    if error_px > SETTINGS.max_reprojection_px:
        yield Notice(
            "high_reprojection",
            f"The features miss their points by {error_px:.1f} px of a view, so the poses are worse than "
            "their sigmas say. Check the calibration, and turn the camera's stabilisation off.",
        )
    if not frames.fit_in_a_bag:
        yield Notice("no_bag", "No bag is written: ROS cannot hold stamps after 2038. Check their unit.")
