"""`p365 calibrate intrinsics`: from a recording of boards to its lenses, their exports and the report."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from p365_calib.footage import Footage
from p365_calib.intrinsics import SETTINGS
from p365_calib.intrinsics.inputs import (
    CHESSBOARD_SHEET,
    Chessboard,
    Corners,
    find_corners,
    open_footage,
    parse_chessboard,
)
from p365_calib.intrinsics.quality import LensQuality, assess_lens
from p365_calib.intrinsics.tracked import fit_sequence
from p365_calib.results import (
    RIG_FILE,
    CalibrationResult,
    CoverageGrid,
    make_summary,
    residual_figure,
    write_summary,
)
from p365_core.formats.boards import load_boards, load_chessboard
from p365_core.formats.calibration import write_rig
from p365_core.formats.calibration.kalibr import KALIBR_MODELS, ROS_MODELS, camera_info, kalibr_chain
from p365_core.formats.documents.io import write_document
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.arrays import Floats
from p365_core.report import blocks
from p365_core.report.blocks import Html, counted, number
from p365_core.report.plots import image_chart
from p365_core.runtime import output_kinds
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import reserve
from p365_core.runtime.warnings import recorded, warn
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_core.targets.board import BoardSet
from p365_gt.estimator.factors.boards import SHAPE_BLOCKS
from p365_gt.frontend.identification.board_mistakes import with_boards_as_printed
from p365_gt.frontend.reading import holds_images
from p365_gt.mapping.settings import parse_parts
from p365_gt.pipeline.lenses.fitting import (
    LensFit,
    check_view_count,
    fit_distinct_views,
    initial_lens,
)
from p365_gt.pipeline.lenses.models import CALIBRATED_MODELS, convert_lens, projection_difference
from p365_gt.pipeline.lenses.settings import SETTINGS as LENSES
from p365_gt.pipeline.options import plain_settings


def calibrate_intrinsics(
    recording: AnyPath,
    *,
    boards: AnyPath | None = None,
    chessboard: str | None = None,
    model: str | None = None,
    camera: Rig | AnyPath | None = None,
    use: Sequence[str] = (),
    image_size: tuple[int, int] | None = None,
    force: bool = False,
    hold: Sequence[str] = (),
    output: AnyPath | None = None,
) -> CalibrationResult:
    """Calibrate each camera's lens. The arguments are the command's options.

    Raises InputError for bad input, and UnsolvableError if the views do not determine a lens.
    """
    settings, path, kind = plain_settings(locals()), Path(recording), output_kinds.INTRINSICS
    with reserve(output, kind, [recording, boards, camera]) as destination:
        with recorded(every_thread=True) as notices:
            target, model = _target(path, boards, chessboard), _checked_model(model)
            if (held := parse_parts(hold)) - {*SHAPE_BLOCKS, "readouts"}:
                raise InputError.at(
                    "--hold",
                    "this is no part of a lens calibration that can be held",
                    "Give readout, growth, aspect, warp or ripple.",
                )
            footage, is_calibrated = open_footage(path, camera, use, image_size)
            fit = partial(
                _calibrate, footage, model=model, is_calibrated=is_calibrated, held=held, force=force
            )
            qualities = (
                with_boards_as_printed(fit, target, path, use)
                if isinstance(target, BoardSet)
                else fit(target)
            )
            rig = _with_lenses(footage.rig, {name: quality.camera for name, quality in qualities.items()})
            exports = _export_documents(rig.cameras, qualities)
        figures = {name: _lens_figures(quality) for name, quality in qualities.items()}
        summary = make_summary({"cameras": figures}, settings, notices)
        if destination:
            with destination.staged() as folder:
                write_rig(folder / RIG_FILE, rig)
                for name, content in exports.items():
                    write_document(folder / "export" / name, content)
                sections = [_lens_section(name, quality) for name, quality in qualities.items()]
                write_summary(folder, kind.main_file, summary, f"Intrinsics: {path.name}", sections)
    return CalibrationResult(rig, summary)


def _target(path: Path, boards: AnyPath | None, chessboard: str | None) -> BoardSet | Chessboard:
    if (boards is None) == (chessboard is None):
        raise InputError.at(
            "--boards and --chessboard", "one of them must say what was filmed", "Give just one."
        )
    target: BoardSet | Chessboard
    if boards is None:
        target = parse_chessboard(chessboard or "")
    else:
        target = load_chessboard(boards) or load_boards(boards)
    if not isinstance(target, BoardSet) and not holds_images(path):
        raise InputError.at(path, "detections are of markers, not of a chessboard", "Give --boards.")
    return target


def _checked_model(model: str | None) -> str | None:
    if model is not None and (model := model.strip().lower()) not in CALIBRATED_MODELS:
        fix = f"Use {', '.join(CALIBRATED_MODELS)}."
        raise InputError.at("--model", f"{model!r} is no lens to calibrate", fix)
    return model


def _calibrate(
    footage: Footage,
    target: BoardSet | Chessboard,
    model: str | None,
    is_calibrated: bool,
    held: Collection[str],
    force: bool,
) -> dict[str, LensQuality]:
    """Find corners, make a first lens from them, track boards through it and fit, and assess the result."""
    for camera in footage.cameras:
        if camera.lens.model == "equirect":
            fix = "Calibrate the raw fisheye images, or choose other cameras with --use."
            raise InputError.at(
                footage.path, f"{camera.name} is equirectangular, and has no lens to fit", fix
            )
    corners, lenses, qualities = find_corners(footage, target), {}, {}
    for index, camera in enumerate(footage.cameras):
        with _naming_camera(footage, index):
            lenses[index] = _first_lens(corners[index], camera.lens, is_calibrated, model)
    fits = _track_and_fit(footage, target, lenses) if isinstance(target, BoardSet) else {}
    boards = target if isinstance(target, BoardSet) else CHESSBOARD_SHEET
    for index, camera in enumerate(footage.cameras):
        with _naming_camera(footage, index):
            fit = fits.get(index) or fit_distinct_views(corners[index].sightings, lenses[index])
            qualities[camera.name] = assess_lens(
                camera, fit, boards, corners[index].max_brightness, held, force
            )
    return qualities


def _first_lens(corners: Corners, lens: Lens, is_calibrated: bool, model: str | None) -> Lens:
    """The lens to start from. Unless `is_calibrated`, `lens` only gives the image size."""
    views = len(np.unique(corners.sightings.frames))
    if is_calibrated and views < LENSES.min_views:  # through it, the tracker may still find the boards
        rays = CoverageGrid.of(lens, np.empty((0, 2)), None).flat_rays()[0]
        return convert_lens(lens, model or lens.model, rays[np.isfinite(rays[:, 0])])
    check_view_count(views)
    if is_calibrated:
        return initial_lens(corners.sightings, lens.known_size, lens, model or lens.model)
    return initial_lens(corners.sightings, lens.known_size, None, model)


def _track_and_fit(footage: Footage, boards: BoardSet, lenses: dict[int, Lens]) -> dict[int, LensFit]:
    """Track and fit in turn, since through a better lens the tracker reaches further and measures better."""
    fits: dict[int, LensFit] = {}
    marker_counts = dict.fromkeys(lenses, 0)
    for _ in range(LENSES.max_tracking_passes):
        improved = {}
        for index, sequence in footage.sequences(boards, lenses).items():
            with _naming_camera(footage, index):
                fits[index] = fit = fit_sequence(sequence, boards)
            count = int(sequence.sightings.markers.sum())
            gains = count > SETTINGS.retrack_marker_ratio * marker_counts[index]
            limit_px = LENSES.retrack_shift_px if gains else np.inf
            if sequence.sightings.aligned.any():
                limit_px = SETTINGS.retrack_edges_px
            if _differs(fit, lenses[index], limit_px):
                improved[index] = fit.lens
            marker_counts[index] = count
        if not (lenses := improved):
            break
    return fits


def _differs(fit: LensFit, tracked_with: Lens, limit_px: float) -> bool:
    """Whether the fitted lens differs by this much from the tracker's, where boards were seen."""
    grid = CoverageGrid.of(fit.lens, fit.residuals.pixels, None)
    shifts = projection_difference(fit.lens, tracked_with, *grid.flat_rays())[grid.counts.ravel() > 0]
    is_near = np.linalg.norm(shifts, axis=1) < limit_px
    return bool(is_near.mean() < LENSES.retrack_near_share)


def _with_lenses(rig: Rig, calibrated: Mapping[str, Camera]) -> Rig:
    cameras = [
        replace(
            calibrated.get(c.name, c), rig_from_camera=c.rig_from_camera, topic=c.topic, pose_covariance=None
        )
        for c in rig.cameras
    ]
    if any(camera.is_placed for camera in cameras[1:]) or (rig.imu and rig.imu.rig_from_imu is not None):
        warn(
            "extrinsics_predate_lens",
            "The transforms between the sensors were kept, but a new lens also turns its camera a little. "
            "Measure them again, the cameras' with p365 calibrate rig.",
        )
    return replace(rig, cameras=tuple(cameras))


@contextmanager
def _naming_camera(footage: Footage, index: int) -> Iterator[None]:
    """Say which camera an UnsolvableError is about, if there are several."""
    try:
        yield
    except UnsolvableError as error:
        if len(footage.cameras) == 1:
            raise
        name = footage.cameras[index].name
        raise UnsolvableError(f"{name}: {error} Or leave this camera out, with --use.") from error


def _export_documents(cameras: Sequence[Camera], qualities: Mapping[str, LensQuality]) -> dict[str, Any]:
    """The calibrated cameras in the formats of Kalibr and ROS, by file name."""
    pairs = [(camera, qualities[camera.name].fit.rays) for camera in cameras if camera.name in qualities]
    files = {"camchain.yaml": kalibr_chain([_for_tool(*pair, "Kalibr", KALIBR_MODELS) for pair in pairs])}
    for camera, rays in pairs:
        name = re.sub(r"\W", "_", camera.name)
        files[f"{name}_camera_info.yaml"] = camera_info(_for_tool(camera, rays, "ROS", ROS_MODELS))
    return files


def _for_tool(camera: Camera, rays: Floats, tool: str, models: Collection[str]) -> Camera:
    """The camera with the lens, among the tool's `models`, that is nearest on the observed `rays` (n, 3)."""
    lens, model = camera.lens, camera.lens.model
    if model not in models:
        model = "pinhole" if model == "rational" else "kannala_brandt"
    held = ["k3"] if tool == "Kalibr" and model in ("pinhole", "unified") else []
    nearest = convert_lens(lens, model, rays, held)
    errors = np.linalg.norm(nearest.project(rays) - lens.project(rays), axis=1)
    if not errors.max() < SETTINGS.warn_export_px:
        warn(
            "lens_export_inexact",
            f"{camera.name}: {tool} does not have all of this {lens.model} lens's terms. The file for it is "
            f"off by up to {np.nanmax(errors):.1f} px where boards were seen; rig.yaml is exact.",
        )
    return camera.with_lens(nearest)


def _lens_figures(quality: LensQuality) -> dict[str, Any]:
    """One camera's entry in intrinsics.json."""
    lens = quality.fit.lens
    return {
        "model": lens.model,
        "size": list(lens.known_size),
        "parameters": dict(zip(lens.parameter_names, lens.parameters, strict=True)),
        "sigmas": dict(zip(lens.parameter_names, quality.parameter_sigmas.tolist(), strict=True)),
        "views": quality.views,
        "reprojection_rms_px": quality.fit.rms,
        "held_out_rms_px": quality.held_out_rms,
        "sigma_px": quality.median_pixel_sigma,
        "coverage": quality.grid.coverage,
        "field_deg": float(np.degrees(quality.field_of_view)),
        "refined": quality.freed,
        "readout": quality.camera.readout,
        "readout_sigma": quality.camera.readout_sigma,
    }


def _lens_section(name: str, quality: LensQuality) -> Html:
    """One camera's section of the report."""
    fit, lens, grid = quality.fit, quality.fit.lens, quality.grid
    field, sigma = number(np.degrees(quality.field_of_view), "°"), number(quality.median_pixel_sigma, "px", 2)
    headlines = [
        ("Held-out error", number(quality.held_out_rms, "px"), "RMS on frames left out of the fit"),
        ("Reprojection error", number(fit.rms, "px"), f"RMS in {counted(quality.views, 'view')}"),
        ("Coverage", f"{grid.coverage:.0%}", f"of the image\n{field} across"),
        ("Uncertainty, median", sigma, f"focal length {quality.focal_sigma:.2%}"),
    ]
    parameters = zip(lens.parameter_names, lens.parameters, quality.parameter_sigmas, strict=True)
    rows = [
        [term, f"{value:.6g}", f"{spread:.2g}" if spread else "held"] for term, value, spread in parameters
    ]

    def cell_map(values: Floats, unit: str) -> Html:
        return image_chart(lens.known_size, values, float(np.nanpercentile(values, 95)), unit)

    counts = cell_map(np.where(grid.counts > 0, grid.counts, np.nan), "points")
    sigmas = cell_map(np.where(grid.lit, quality.pixel_sigmas, np.nan), "px")
    return blocks.section(
        "{}: {}, {} x {}".format(name, lens.model, *lens.known_size),
        blocks.headlines(headlines),
        blocks.note(f"Solved beside the lens: {', '.join(quality.freed) or 'nothing'}."),
        blocks.columns(
            blocks.figure("Coverage", counts, "Observed points in each cell. Film the grey ones."),
            blocks.figure("Uncertainty", sigmas, "A pixel's standard deviation. Grey cells have no ray."),
            residual_figure("Reprojection error", lens.size, fit.residuals),
            blocks.figure("Parameters", blocks.table(("Name", "Value", "Standard deviation"), rows, [0])),
        ),
    )
