"""Each camera's result: the rig's bundle refined with lenses, readouts and sheets, and its uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from p365_calib.footage import SolvedSequence
from p365_calib.intrinsics.refinement import Bundle, refine
from p365_calib.rig import SETTINGS
from p365_calib.rig.bundle import CubicPath, RigBundle
from p365_core.geometry import poses
from p365_core.geometry.arrays import subsample
from p365_core.geometry.stamps import SECOND
from p365_core.optim.least_squares import largest_sigma
from p365_core.sensors.rig import Camera
from p365_gt.estimator.covariance import twist_covariance
from p365_gt.estimator.factors.boards import BoardFactors
from p365_gt.mapping.calibration.settings import SETTINGS as CALIBRATION
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.mapping.model.residuals import Residuals, camera_residuals, residual_rms


@dataclass(frozen=True, eq=False)
class CameraEstimate:
    """`camera` has the solved pose, lens and readout, with their covariances.

    A sigma is for the worst axis.
    """

    camera: Camera
    freed: list[str]  # the names of the parts that were solved beside the pose
    rotation_sigma: float  # rad
    position_sigma: float  # m
    position_sigma_at_scale: float  # m, if the boards are of their stated size
    offset: float  # s to add to its stamps to reach the first camera's clock, halfway through their overlap
    offset_sigma: float
    drift: float  # s/s
    sightings: int
    residuals: Residuals
    alone_rms: float  # px: its reprojection error when it is solved without the other cameras


def camera_estimates(
    bundle: RigBundle,
    reference: SolvedSequence,
    alone: Mapping[str, SolvedSequence],
    constraints: SiteConstraints,
) -> dict[str, CameraEstimate]:
    """Each camera's result by name. `alone` has the cameras' own solutions, to compare the errors with."""
    problem, boards = bundle.solution.problem, reference.solved.observed.boards
    path, instants = problem.family(BoardFactors).path, problem.family(BoardFactors).frames
    assert isinstance(path, CubicPath)
    saved = {
        row: twist_covariance(problem.state.world_from_board[row], instance.covariance)
        for row, instance in enumerate(reference.solved.estimate.instances)
        if instance.covariance is not None
    }
    given = [each.given for each in bundle.cameras]
    refined = refine(
        Bundle.of(problem, given, boards, constraints, path.knots[instants]), constraints.held_blocks, saved
    )
    state, factors = refined.solution.state, refined.solution.problem.family(BoardFactors)
    scale_sigma = max(
        boards[n].layout.scale_sigma or CALIBRATION.print_scale_sigma for n in set(factors.sightings.boards)
    )

    estimates = {}
    for index, each in enumerate(bundle.cameras):
        own, (offset, drift) = alone[each.given.name], state.clocks[each.clock].tolist()
        own_frames = own.frames[subsample(len(own.frames), SETTINGS.compared_frames)]
        pose, at_scale = state.rig_from_camera[index], refined.covariance("rig_from_camera", index)
        by_scale = np.append(np.zeros(3), scale_sigma * poses.invert(pose)[:3, 3])
        covariance = at_scale + np.outer(by_scale, by_scale)
        estimates[each.given.name] = CameraEstimate(
            camera=replace(
                refined.applied_to(each.given, index),
                rig_from_camera=pose,
                pose_covariance=covariance if index else None,
            ),
            freed=refined.part_names(index),
            rotation_sigma=largest_sigma(covariance[:3, :3]),
            position_sigma=largest_sigma(covariance[3:, 3:]),
            position_sigma_at_scale=largest_sigma(at_scale[3:, 3:]),
            offset=each.offset / SECOND + offset,
            offset_sigma=float(np.sqrt(refined.covariance("clocks", each.clock)[0, 0])),
            drift=drift,
            sightings=int((factors.sightings.cameras == index).sum()),
            residuals=camera_residuals(factors, state, index),
            alone_rms=residual_rms(camera_residuals(*own.at_frames(own_frames))),
        )
    return estimates
