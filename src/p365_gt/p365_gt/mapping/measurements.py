"""What was measured on site: attaching distances and planes to the map, and screening control points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from p365_core.formats.surveys import Distance, MarkerCorner
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_core.targets.board import BoardSet
from p365_gt.estimator.factors.survey import ControlPointFactors, CoplanarityFactors, DistanceFactors
from p365_gt.estimator.noise import chi2_limit
from p365_gt.estimator.optimiser import Solution
from p365_gt.estimator.state import AnyState, State, scaled
from p365_gt.mapping.bundle import BundleModel
from p365_gt.mapping.model.constraints import ControlPoints, SiteConstraints
from p365_gt.mapping.model.estimate import MapEstimate
from p365_gt.mapping.settings import SETTINGS

_MIN_REDUNDANCY = 1e-3  # a direction with less shows nothing of its error


def with_measurements(
    boards: BoardSet, model: BundleModel, estimate: MapEstimate, constraints: SiteConstraints
) -> tuple[BundleModel, MapEstimate]:
    """Add the distances and planes to the model, and scale the estimate and give it planes to suit."""
    in_use = np.flatnonzero(estimate.instance_counts)
    numbers = estimate.instance_boards[in_use].tolist()
    rows = {
        number: int(row) for number, row in zip(numbers, in_use, strict=True) if numbers.count(number) == 1
    }
    distances = distance_factors(boards, rows, constraints.distances)
    frees_scale = model.frees_scale or (distances is not None and not estimate.held.any())
    if frees_scale and distances is not None:
        ratio = scale_by_distances(distances, estimate)
        if estimate.control_points is None:
            estimate = replace(
                estimate,
                world_from_rig=scaled(estimate.world_from_rig, ratio),
                world_from_board=scaled(estimate.world_from_board, ratio),
                print_scale=estimate.print_scale * ratio,
            )
    model = replace(model, distances=distances, frees_scale=frees_scale)

    groups = [group for chosen in constraints.coplanar if len(group := in_use[np.isin(numbers, chosen)]) > 1]
    if not groups:
        return model, estimate
    outlines = np.array([boards[instance.board].layout.outline for instance in estimate.instances])
    members, planes = np.concatenate(groups), np.repeat(np.arange(len(groups)), list(map(len, groups)))
    coplanarity = CoplanarityFactors(members, planes, outlines[members], SETTINGS.coplanarity_sigma_m)
    world_from_plane = np.array(
        [_median_plane(estimate.world_from_board[group], outlines[group]) for group in groups]
    )
    return replace(model, coplanarity=coplanarity), replace(estimate, world_from_plane=world_from_plane)


def distance_factors(
    boards: BoardSet, rows: dict[int, int], distances: Sequence[Distance]
) -> DistanceFactors | None:
    """The factors of the distances between boards in `rows`, which maps board numbers to the state's rows."""
    usable = []
    for distance in distances:
        ends = [end for end in (distance.start, distance.end) if isinstance(end, MarkerCorner)]
        numbers, indices = boards.locate(np.array([end.marker for end in ends], int))
        if len(ends) < 2 or not set(numbers.tolist()) <= rows.keys():
            warn(
                "distance_unused",
                f"The distance on line {distance.line} is not used: each end must be a corner of a board "
                "that has one place in the map.",
            )
            continue
        points = [
            (*boards[number].layout.marker_corners[index, end.corner], 0)
            for number, index, end in zip(numbers, indices, ends, strict=True)
        ]
        sigma, name = (
            distance.sigma or SETTINGS.distance_sigma_m,
            " to ".join(f"marker:{end.marker}:{end.corner}" for end in ends),
        )
        usable.append(([rows[number] for number in numbers], points, distance.length, sigma, name))
    if not usable:
        return None
    on_boards, points_, lengths, sigmas, names = map(np.array, zip(*usable, strict=True))
    return DistanceFactors(on_boards, points_, lengths, sigmas, names)


def scale_by_distances(distances: DistanceFactors, state: State) -> float:
    """The median of the measured lengths over the state's. Raises UnsolvableError if it is far from 1."""
    ratio = float(np.median(distances.lengths / distances.solved_lengths(state)))
    if not abs(ratio - 1) < SETTINGS.max_distance_scale_error:
        raise UnsolvableError(
            f"The measured distances are {ratio:.3g} times those between the boards. "
            "Check that they are in metres, and the marker sizes in the boards file."
        )
    return ratio


def _median_plane(world_from_board: Floats, outlines: Floats) -> Floats:
    """The pose of the board whose plane has the least median distance to all the boards' corners."""
    corners = poses.transform(world_from_board, outlines).reshape(-1, 3)
    heights = poses.transform(poses.invert(world_from_board), corners)[..., 2]
    return np.asarray(world_from_board[np.median(np.abs(heights), axis=1).argmin()])


def screen_control_points(
    solution: Solution[AnyState], control: ControlPoints, rows: Ints
) -> ControlPoints | None:
    """The control points with their blunders untrusted, or their `sigma_factor` raised; None if they pass.

    `rows` are the points in the solution's `ControlPointFactors`. Each is tested against what the images and
    the other points say without it (Baarda's data snooping), and the rest by their overall chi-square.
    """
    blunders, chi2, degrees_of_freedom = _snoop(*_residuals_and_redundancy(solution))
    if chi2 > chi2_limit(degrees_of_freedom):
        sigma_factor = control.sigma_factor * float(np.sqrt(chi2 / degrees_of_freedom))
        positions = control.positions[rows]
        radius = np.median(np.linalg.norm(positions - np.median(positions, 0), axis=1))
        if sigma_factor * np.median(control.sigmas[rows]) > SETTINGS.max_survey_error * radius:
            raise UnsolvableError(
                f"Most points of {control.source} do not lie as the images show. Check its ids, that its "
                "axes are right-handed and share one unit, and the cameras' calibration."
            )
        return replace(control, sigma_factor=sigma_factor)
    trusted = control.trusted.copy()
    trusted[rows[blunders]] = False
    return replace(control, trusted=trusted) if blunders.any() else None


def _residuals_and_redundancy(solution: Solution[AnyState]) -> tuple[Floats, Floats]:
    """The n points' weighted residuals (3n,), and their covariance `I - J C J^T` (3n, 3n)."""
    system, residuals, jacobians = solution.system, [], []
    for _, batch in solution.weighted_batches(solution.problem.family(ControlPointFactors)):
        transposed = np.zeros((len(batch), system.layout.global_size, 3))
        for block, rows, values in batch.jacobians:
            if block in system.layout.masks:
                transposed[np.arange(len(batch))[:, None], system.layout.global_columns(block)[rows]] += (
                    values.swapaxes(1, 2)
                )
        residuals.append(batch.residuals.ravel())
        jacobians.append(transposed.swapaxes(1, 2).reshape(3 * len(batch), -1))
    jacobian = np.vstack(jacobians)
    return np.concatenate(residuals), np.eye(len(jacobian)) - jacobian @ system.global_covariance @ jacobian.T


def _snoop(residuals: Floats, redundancy: Floats) -> tuple[Bools, float, float]:
    """The blunders (n,), removed worst first; and the chi-square and degrees of freedom of the rest."""
    count = len(residuals) // 3
    blunders, rows = np.zeros(count, bool), np.arange(3 * count).reshape(-1, 3)
    while blunders.sum() < SETTINGS.max_blunder_ratio * count:
        values, axes = np.linalg.eigh(redundancy[rows[:, :, None], rows[:, None]])
        inverse_values = np.where(values > _MIN_REDUNDANCY, 1 / np.maximum(values, _MIN_REDUNDANCY), 0)
        pseudo_inverses = (axes * inverse_values[:, None]) @ axes.swapaxes(1, 2)
        chi2 = np.einsum("ni,nij,nj->n", residuals[rows], pseudo_inverses, residuals[rows]) * ~blunders
        worst = int(chi2.argmax())
        if chi2[worst] < SETTINGS.blunder_chi2:
            break
        gain = redundancy[:, rows[worst]] @ pseudo_inverses[worst]  # a linear update that removes the point
        residuals, redundancy = (
            residuals - gain @ residuals[rows[worst]],
            redundancy - gain @ redundancy[rows[worst]],
        )
        blunders[worst] = True
    kept = rows[~blunders].ravel()
    return blunders, float(residuals[kept] @ residuals[kept]), float(redundancy[kept, kept].sum())
