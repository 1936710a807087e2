"""What a recording can calibrate, and what is known of it beforehand."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry.arrays import Bools, Floats
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera
from p365_core.targets.board import BoardSet, Layout
from p365_gt.estimator.factors.boards import Sheets
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.state import BLOCKS, AnyState, State, padded
from p365_gt.mapping.calibration.settings import SETTINGS
from p365_gt.mapping.model.board_map import trusted
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.mapping.model.observations import per_board
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sheet_shape import RIPPLE_SIZE

_MATRIX = ("fx", "fy", "cx", "cy", "a0")


@dataclass(frozen=True, eq=False)
class Part:
    """Parameters that are freed together: those in `mask` (rows, size or 1) of one block of the state.

    The data may rescale its prior's sigmas, but not by less than `min_scale`.
    """

    name: str
    block: str
    mask: Bools
    min_scale: float = 0.0


@dataclass(frozen=True, eq=False)
class CalibrationModel:
    """`given` has the calibration as the user's files state it, and `priors` says how sure that is.

    `parts` are what can be freed on its own. They leave out the first camera's pose, a saved map's sheets,
    and a readout that is declared to be zero.
    """

    given: State
    sheets: Sheets
    parts: tuple[Part, ...]
    priors: Mapping[str, PriorFactors]

    @classmethod
    def of(
        cls,
        sequence: SightingSequence,
        boards: BoardSet | None,
        constraints: SiteConstraints,
        readouts: Floats,
        rolling: Bools,
    ) -> CalibrationModel:
        """`readouts` (cameras,) are as given, in seconds, and `rolling` says which may be otherwise."""
        sightings, cameras = sequence.sightings, np.arange(len(sequence.cameras))
        mapped = trusted(constraints.saved_map)
        mapped_numbers = np.array([board.number for board in mapped], int)
        numbers = np.union1d(sightings.boards, mapped_numbers)
        own_layouts = [boards[number].layout for number in numbers] if boards else []
        layouts = list(dict.fromkeys(own_layouts))
        sizes = per_board(boards, "size") if boards else np.empty((0, 2))
        warp_rows, aspect_rows = np.zeros((2, len(sizes)), int)
        warp_rows[numbers], aspect_rows[numbers] = range(len(numbers)), [*map(layouts.index, own_layouts)]
        sheets = Sheets(sizes, warp_rows, aspect_rows)
        given = State(
            lenses=sequence.lenses,
            rig_from_camera=sequence.rig_from_camera,
            readouts=readouts,
            marker_growths=np.zeros(len(cameras)),
            print_aspects=np.zeros((len(layouts), 2)),
            board_warps=np.zeros((len(numbers), 3)),
            board_ripples=np.zeros((len(numbers), RIPPLE_SIZE)),
        )
        for board in mapped:
            given.board_warps[warp_rows[board.number]] = board.warp
            given.print_aspects[aspect_rows[board.number]] = board.aspect, board.shear
            given.board_ripples[warp_rows[board.number]] = board.ripple
        if len(numbers) > SETTINGS.max_rippled_boards and not given.board_ripples.any():
            given.board_ripples = given.board_ripples[:0]
        is_unmapped = ~np.isin(numbers, mapped_numbers)[:, None]
        names = [lens.parameter_names for lens in sequence.lenses]
        is_matrix, is_parameter = (
            padded([np.isin(each, _MATRIX) for each in names]) > 0,
            padded([np.ones(len(each)) for each in names]) > 0,
        )
        parts = (
            Part("camera_matrix", "lenses", is_matrix),
            Part("distortion", "lenses", is_parameter & ~is_matrix),
            Part("rig", "rig_from_camera", ((cameras > 0) & (cameras < sequence.rig_size))[:, None]),
            Part("readout", "readouts", rolling[:, None]),
            Part(
                "growth",
                "marker_growths",
                np.isin(cameras, sightings.cameras[sightings.has_marker_corners])[:, None],
            ),
            Part(
                "aspect", "print_aspects", ~np.isin(range(len(layouts)), aspect_rows[mapped_numbers])[:, None]
            ),
            Part("warp", "board_warps", is_unmapped),
            Part("ripple", "board_ripples", is_unmapped[: len(given.board_ripples)]),
        )
        min_scales = _min_scales(sequence.cameras, constraints.forced_blocks)
        free = tuple(
            replace(part, min_scale=min_scales.get(part.block, 0.0)) for part in parts if part.mask.any()
        )
        is_forced = "lenses" in constraints.forced_blocks
        priors = _priors(sequence.cameras, given, sheets.sizes[numbers], layouts, is_forced)
        return cls(given, sheets, free, priors)

    def free_and_priors(self, scales: Mapping[Part, float]) -> tuple[dict[str, Bools], list[PriorFactors]]:
        """These parts' masks by block, and the blocks' priors with each part's sigmas times its scale."""
        free: dict[str, Bools] = {}
        priors: dict[str, PriorFactors] = {}
        for part, scale in scales.items():
            prior = priors.get(part.block, self.priors[part.block])
            priors[part.block] = replace(
                prior, sqrt_information=prior.sqrt_information / np.where(part.mask, scale, 1)[:, None]
            )
            free[part.block] = free.get(part.block, False) | part.mask
        return free, list(priors.values())

    def applied(self, state: AnyState, calibration: State, parts: Iterable[Part] | None = None) -> AnyState:
        """The estimate with another state's calibration; or with `parts` of it, and the rest as given."""
        values = {block: getattr(calibration, block) for block in self.priors}
        if parts is not None:
            masks, _ = self.free_and_priors(dict.fromkeys(parts, 1.0))
            for block, value in values.items():
                manifold, given = BLOCKS[block].manifold, getattr(self.given, block)
                values[block] = (
                    manifold.retract(given, manifold.local(given, value) * masks[block])
                    if block in masks
                    else given
                )
        return replace(state, **values)


def _min_scales(cameras: Sequence[Camera], forced: Collection[str]) -> dict[str, float]:
    """By block. A stated covariance is never shrunk, since it may come from these very images."""
    is_stated = {
        "lenses": any(camera.lens_covariance is not None for camera in cameras),
        "rig_from_camera": any(camera.pose_covariance is not None for camera in cameras),
    }
    return {
        block: SETTINGS.forced_scale if block in forced and not stated else float(stated)
        for block, stated in is_stated.items()
    }


def _priors(
    cameras: Sequence[Camera], given: State, sizes: Floats, layouts: Sequence[Layout], is_lens_forced: bool
) -> dict[str, PriorFactors]:
    """By block: what the user's files state, or else what is typical. `sizes` (n, 2) are the sheets'."""
    size = padded([lens.parameters for lens in given.lenses]).shape[1]
    lenses = np.zeros((len(given.lenses), size, size))
    for target, camera in zip(lenses, cameras, strict=True):
        count = len(camera.lens.parameters)
        target[:count, :count] = _sqrt_information(
            camera.lens_covariance, default_lens_covariance(camera.lens, square_pixels=not is_lens_forced)
        )
    typical_pose = np.diag(np.repeat([SETTINGS.extrinsics_sigma_rad, SETTINGS.extrinsics_sigma_m], 3) ** 2)
    extrinsics = np.array([_sqrt_information(camera.pose_covariance, typical_pose) for camera in cameras])
    given_readouts = [camera.readout_sigma or SETTINGS.given_readout_sigma_s for camera in cameras]
    aspect_sigmas = [2 * each.scale_sigma if each.scale_sigma else SETTINGS.aspect_sigma for each in layouts]
    extents = sizes.mean(1, keepdims=True)
    sigmas = {
        "readouts": np.where(given.readouts == 0, SETTINGS.unknown_readout_sigma_s, given_readouts)[:, None],
        "marker_growths": SETTINGS.growth_sigma_px,
        "print_aspects": np.array([[sigma, SETTINGS.shear_sigma] for sigma in aspect_sigmas]).reshape(-1, 2),
        "board_warps": SETTINGS.warp_sigma * extents,
        "board_ripples": SETTINGS.ripple_sigma * extents[: len(given.board_ripples)],
    }
    priors = {
        block: PriorFactors.around(block, getattr(given, block), each) for block, each in sigmas.items()
    }
    for block, roots in (("lenses", lenses), ("rig_from_camera", extrinsics)):
        priors[block] = PriorFactors(block, getattr(given, block), np.arange(len(cameras)), roots)
    return priors


def _sqrt_information(stated: Floats | None, typical: Floats) -> Floats:
    covariance = typical if stated is None else stated + SETTINGS.stated_floor**2 * typical
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)))


def sample_pixels(lens: Lens) -> Floats:
    """An even grid (n, 2) over the lens's image."""
    width, height = lens.size or np.rint(2 * np.array(lens.principal_point) + 1)
    columns, rows = np.meshgrid(np.linspace(0, width - 1, 12), np.linspace(0, height - 1, 12))
    return np.column_stack([columns.ravel(), rows.ravel()])


def default_lens_covariance(lens: Lens, square_pixels: bool = True) -> Floats:
    """The covariance (p, p) of a typical calibration's parameters, for a file that states none.

    Both focal lengths share their error, and closely so with `square_pixels`. Each other coefficient's sigma
    shifts the image by the same RMS amount.
    """
    if not lens.parameters:
        return np.empty((0, 0))
    jacobians = lens.parameter_jacobian(lens.unproject(sample_pixels(lens)))
    shifts = np.sqrt(np.nanmean(np.square(jacobians).sum(1), axis=0))
    names, values = np.array(lens.parameter_names), np.array(lens.parameters)
    is_focal = np.isin(names, ["fx", "fy", "a0"])
    departure = np.ptp(np.log(np.abs(values[is_focal]))) if square_pixels else np.inf
    pixel_aspect_sigma = np.clip(departure, *SETTINGS.pixel_aspect_sigmas)
    sigmas = np.select(
        [is_focal, np.isin(names, ["cx", "cy"])],
        [pixel_aspect_sigma / np.sqrt(2) * np.abs(values), SETTINGS.centre_sigma * lens.focal],
        SETTINGS.distortion_sigma * lens.focal / shifts.clip(1e-9),
    )
    shared = SETTINGS.focal_sigma * values * is_focal
    return np.asarray(np.diag(sigmas**2) + np.outer(shared, shared))
