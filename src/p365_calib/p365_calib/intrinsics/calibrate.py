"""`p365 calibrate intrinsics`: from a recording of boards to its cameras' lenses."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from p365_calib.footage import Footage
from p365_calib.intrinsics.fitting import (
    LensFit,
    check_view_count,
    fit_distinct_views,
    fit_sequence,
    initial_lens,
)
from p365_calib.intrinsics.inputs import Chessboard, Corners, find_corners, open_footage, parse_chessboard
from p365_calib.intrinsics.lens_models import CALIBRATED_MODELS, convert_lens, projection_difference
from p365_calib.intrinsics.quality import LensQuality, assess_lens
from p365_calib.intrinsics.report import export_documents, lens_figures, lens_section
from p365_calib.results import RIG_FILE, CalibrationResult, CoverageGrid, make_summary, write_summary
from p365_calib.settings import INTRINSICS
from p365_core.formats.boards import load_boards
from p365_core.formats.calibration import write_rig
from p365_core.formats.documents.io import write_document
from p365_core.formats.text.files import AnyPath
from p365_core.runtime import output_kinds
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import reserve
from p365_core.runtime.warnings import recorded, warn
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.frontend.reading import holds_images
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
    output: AnyPath | None = None,
) -> CalibrationResult:
    """Calibrate each camera's lens. The arguments are the command's options.

    Raises InputError for bad input, and UnsolvableError if the views do not determine a lens.
    """
    settings, path, kind = plain_settings(locals()), Path(recording), output_kinds.INTRINSICS
    with reserve(output, kind, [recording, boards, camera]) as destination:
        with recorded(every_thread=True) as notices:
            target, model = _target(path, boards, chessboard), _checked_model(model)
            footage, is_calibrated = open_footage(path, camera, use, image_size)
            qualities = _calibrate(footage, target, model, is_calibrated, force)
            rig = _with_lenses(footage.rig, {name: quality.fit.lens for name, quality in qualities.items()})
            exports = export_documents(rig.cameras, qualities)
        figures = {name: lens_figures(quality) for name, quality in qualities.items()}
        summary = make_summary({"cameras": figures}, settings, notices)
        if destination:
            with destination.staged() as folder:
                write_rig(folder / RIG_FILE, rig)
                for name, content in exports.items():
                    write_document(folder / "export" / name, content)
                sections = [lens_section(name, quality) for name, quality in qualities.items()]
                write_summary(folder, kind.main_file, summary, f"Intrinsics: {path.name}", sections)
    return CalibrationResult(rig, summary)


def _target(path: Path, boards: AnyPath | None, chessboard: str | None) -> BoardSet | Chessboard:
    if boards is not None and chessboard is None:
        return load_boards(boards)
    if boards is not None or chessboard is None:
        raise InputError.at(
            "--boards and --chessboard", "one of them must say what was filmed", "Give just one."
        )
    if not holds_images(path):
        raise InputError.at(path, "detections are of markers, not of a chessboard", "Give --boards.")
    return parse_chessboard(chessboard)


def _checked_model(model: str | None) -> str | None:
    if model is not None and (model := model.strip().lower()) not in CALIBRATED_MODELS:
        fix = f"Use {', '.join(CALIBRATED_MODELS)}."
        raise InputError.at("--model", f"{model!r} is no lens to calibrate", fix)
    return model


def _calibrate(
    footage: Footage, target: BoardSet | Chessboard, model: str | None, is_calibrated: bool, force: bool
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
    for index, camera in enumerate(footage.cameras):
        with _naming_camera(footage, index):
            fit = fits.get(index) or fit_distinct_views(corners[index].sightings, lenses[index])
            qualities[camera.name] = assess_lens(camera.name, fit, corners[index].max_brightness, force)
    return qualities


def _first_lens(corners: Corners, lens: Lens, is_calibrated: bool, model: str | None) -> Lens:
    """The lens to start from. Unless `is_calibrated`, `lens` only gives the image size."""
    views = len(np.unique(corners.sightings.frames))
    if is_calibrated and views < INTRINSICS.min_views:  # through it, the tracker may still find the boards
        rays = CoverageGrid.of(lens, np.empty((0, 2)), None).flat_rays()[0]
        return convert_lens(lens, model or lens.model, rays[np.isfinite(rays[:, 0])])
    check_view_count(views)
    if is_calibrated:
        return initial_lens(corners.sightings, lens.known_size, lens, model or lens.model)
    return initial_lens(corners.sightings, lens.known_size, None, model)


def _track_and_fit(footage: Footage, boards: BoardSet, lenses: dict[int, Lens]) -> dict[int, LensFit]:
    """Track and fit in turn, since a better lens lets the tracker reach further towards the image's edge."""
    fits: dict[int, LensFit] = {}
    marker_counts = dict.fromkeys(lenses, 0)
    for _ in range(INTRINSICS.max_tracking_passes):
        improved = {}
        for index, sequence in footage.sequences(boards, lenses).items():
            with _naming_camera(footage, index):
                fits[index] = fit = fit_sequence(sequence, boards)
            count = int(sequence.sightings.markers.sum())
            if count > INTRINSICS.retrack_marker_ratio * marker_counts[index] and _differs(
                fit, lenses[index]
            ):
                improved[index] = fit.lens
            marker_counts[index] = count
        if not (lenses := improved):
            break
    return fits


def _differs(fit: LensFit, tracked_with: Lens) -> bool:
    """Whether the fitted lens differs enough from the tracker's, where boards were seen, to track again."""
    grid = CoverageGrid.of(fit.lens, fit.residuals.pixels, None)
    shifts = projection_difference(fit.lens, tracked_with, *grid.flat_rays())[grid.counts.ravel() > 0]
    is_near = np.linalg.norm(shifts, axis=1) < INTRINSICS.retrack_shift_px
    return bool(is_near.mean() < INTRINSICS.retrack_near_share)


def _with_lenses(rig: Rig, lenses: Mapping[str, Lens]) -> Rig:
    cameras = [replace(camera, lens=lenses.get(camera.name, camera.lens)) for camera in rig.cameras]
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
