"""From a recording of boards to its cameras' lenses."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from p365_calib.footage import Footage
from p365_calib.intrinsics.fitting import LEAST_VIEWS, check_count, first_lens, fit_take, fit_views
from p365_calib.intrinsics.inputs import Corners, find_corners, open_footage, parse_chessboard
from p365_calib.intrinsics.lens_models import CALIBRATED_MODELS, convert_lens, projection_difference
from p365_calib.intrinsics.quality import Quality, judge
from p365_calib.intrinsics.report import exports, figures, lens_section
from p365_calib.optics.bundle import Fit
from p365_calib.results import (
    RIG_FILE,
    CalibrationResult,
    CoverageGrid,
    camera_residuals,
    make_summary,
    write_summary,
)
from p365_core.formats.boards import load_boards
from p365_core.formats.calibration import write_rig
from p365_core.formats.documents.io import write_document
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.arrays import Ints
from p365_core.runtime import warnings as notices
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import reserve
from p365_core.runtime.output_kinds import INTRINSICS
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.frontend.reading import holds_images
from p365_gt.pipeline.options import plain_settings

log = logging.getLogger(__name__)

_MOST_PASSES = 3
_NEAR_ENOUGH = 3.0  # px: with a lens this good, the tracker has found all that it can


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
    """As `p365 calibrate intrinsics`. Raises InputError, or UnsolvableError if the views are too poor."""
    settings, path = plain_settings(locals()), Path(recording)
    with reserve(output, INTRINSICS, [recording, boards, camera]) as destination:
        with notices.collected(every_thread=True) as warnings:
            target = _target(path, boards, chessboard)
            if model is not None and (model := model.strip().lower()) not in CALIBRATED_MODELS:
                raise InputError.at(
                    "--model", f"{model!r} is no lens to calibrate", f"Use {', '.join(CALIBRATED_MODELS)}."
                )
            footage, has_lenses = open_footage(path, camera, use, image_size)
            qualities = _calibrate(footage, target, model, has_lenses, force)
            rig = _with_lenses(footage.rig, qualities)
            files = exports(rig.cameras, qualities)
            summary = make_summary(
                {"cameras": {n: figures(q) for n, q in qualities.items()}}, settings, warnings
            )
        if destination:
            with destination.staged() as folder:
                write_rig(folder / RIG_FILE, rig)
                for name, content in files.items():
                    write_document(folder / "export" / name, content)
                sections = [lens_section(*pair) for pair in qualities.items()]
                write_summary(folder, INTRINSICS.main_file, summary, f"Intrinsics: {path.name}", sections)
    return CalibrationResult(rig, summary)


def _target(path: Path, boards: AnyPath | None, chessboard: str | None) -> BoardSet | tuple[int, int]:
    if boards is not None and chessboard is None:
        return load_boards(boards)
    if boards is not None or chessboard is None:
        raise InputError.at(
            "--boards and --chessboard", "one of them must say what was filmed", "Give just one."
        )
    if not holds_images(path):
        raise InputError.at(path, "detections are of markers, not of a chessboard", "Give --boards.")
    return parse_chessboard(chessboard)


def _calibrate(
    footage: Footage, target: BoardSet | tuple[int, int], model: str | None, has_lenses: bool, force: bool
) -> dict[str, Quality]:
    for camera in footage.cameras:
        if camera.lens.model == "equirect":
            fix = "Calibrate the raw fisheye images, or choose other cameras with --use."
            raise InputError.at(
                footage.path, f"{camera.name} is equirectangular, and has no lens to fit", fix
            )
    corners, lenses, qualities = find_corners(footage, target), {}, {}
    for index, camera in enumerate(footage.cameras):
        with _naming(footage, index):
            lenses[index] = _start(corners[index], camera.lens, has_lenses, model)
    fits = _fit_tracked(footage, target, lenses, corners) if isinstance(target, BoardSet) else {}
    for index, camera in enumerate(footage.cameras):
        with _naming(footage, index):
            fit, frames = fits.get(index) or fit_views(corners[index].sightings, lenses[index])
            qualities[camera.name] = judge(camera.name, fit, frames, corners[index].max_brightness, force)
    return qualities


def _start(corners: Corners, lens: Lens, is_given: bool, model: str | None) -> Lens:
    seen = corners.sightings
    views = len(np.unique(seen.frames))
    if is_given and views < LEAST_VIEWS:  # through the given lens, the tracker may still find the boards
        rays = CoverageGrid.of(lens, np.empty((0, 2)), None).flat[0]
        return convert_lens(lens, model or lens.model, rays[np.isfinite(rays[:, 0])])
    check_count(views)
    if is_given:
        return first_lens(seen, lens.known_size, lens, model or lens.model)
    return first_lens(seen, lens.known_size, None, model)


def _fit_tracked(
    footage: Footage, boards: BoardSet, lenses: dict[int, Lens], corners: Sequence[Corners]
) -> dict[int, tuple[Fit, Ints]]:
    """A better lens lets the tracker reach further into the image's edge, so the two take turns."""
    fits: dict[int, tuple[Fit, Ints]] = {}
    markers = dict.fromkeys(lenses, 0)
    for _ in range(_MOST_PASSES):
        again = {}
        for index, take in footage.sequences(boards, lenses).items():
            with _naming(footage, index):
                fits[index] = fit_take(take, boards)
            fit, before, markers[index] = fits[index][0], markers[index], int(take.sightings.markers.sum())
            if markers[index] > 1.03 * before and _moved(fit, lenses[index], corners[index]):
                again[index] = fit.state.lenses[0]
        if not (lenses := again):
            break
    return fits


def _moved(fit: Fit, before: Lens, corners: Corners) -> bool:
    lens = fit.state.lenses[0]
    grid = CoverageGrid.of(lens, camera_residuals(fit.views, fit.state).pixels, corners.max_brightness)
    moves = np.linalg.norm(projection_difference(lens, before, *grid.flat), axis=1)[grid.counts.ravel() > 0]
    return bool((moves < _NEAR_ENOUGH).mean() < 0.95)


def _with_lenses(rig: Rig, qualities: dict[str, Quality]) -> Rig:
    cameras = [replace(c, lens=qualities[c.name].lens) if c.name in qualities else c for c in rig.cameras]
    if any(camera.is_placed for camera in cameras[1:]) or (rig.imu and rig.imu.rig_from_imu is not None):
        log.warning(
            "The transforms between the sensors were kept, but a new lens also turns its camera a little. "
            "Measure them again, the cameras' with p365 calibrate rig."
        )
    return replace(rig, cameras=tuple(cameras))


@contextmanager
def _naming(footage: Footage, index: int) -> Iterator[None]:
    try:
        yield
    except UnsolvableError as error:
        if len(footage.cameras) == 1:
            raise
        name = footage.cameras[index].name
        raise UnsolvableError(f"{name}: {error} Or leave this camera out, with --use.") from error
