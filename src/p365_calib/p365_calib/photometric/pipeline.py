"""`p365 calibrate photometric`, from an exposure sweep and a recording of a wall to its files and report."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from p365_calib.footage import Footage, SolvedSequence, frames_with_progress
from p365_calib.photometric.response import (
    Response,
    find_exposures,
    fit_response,
    read_exposures,
    read_response,
    sample_patches,
    write_response,
)
from p365_calib.photometric.vignette import Vignette, fit_vignette, write_vignette
from p365_calib.results import make_summary, write_summary
from p365_capture.recordings.recording import Recording, open_streams
from p365_core.formats.boards import load_boards
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.arrays import Floats
from p365_core.report import blocks, charts
from p365_core.report.blocks import Html, counted, number
from p365_core.report.plots import image_chart
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import ResultFolder, reserve
from p365_core.runtime.output_kinds import PHOTOMETRIC
from p365_core.runtime.terminal import progress
from p365_core.runtime.warnings import recorded
from p365_core.sensors.rig import Rig
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.pipeline.options import plain_settings

RESPONSE_FILE, VIGNETTE_FILE = "pcalib.txt", "vignette.png"


@dataclass(frozen=True, eq=False)
class Photometry:
    """The inverse `response` (256,), the `vignette` (height, width) if measured, and photometric.json."""

    response: Floats
    vignette: Floats | None
    summary: dict[str, Any]


def calibrate_photometric(
    sweep: AnyPath,
    *,
    exposures: AnyPath | None = None,
    wall: AnyPath | None = None,
    boards: AnyPath | None = None,
    camera: Rig | AnyPath | None = None,
    use: Sequence[str] = (),
    output: AnyPath | None = None,
) -> Photometry:
    """Run `p365 calibrate photometric`. `sweep` is a recording, or an earlier pcalib.txt.

    Raises InputError for bad input, and UnsolvableError if the images do not determine the result.
    """
    settings, path = plain_settings(locals()), Path(sweep)
    has_response = path.suffix == ".txt"
    if (wall is None) != (boards is None) or (wall is None and (camera or has_response)):
        raise InputError.at("--wall and --boards", "the vignette needs both", "Give them, with --camera.")
    if exposures is not None and has_response:
        raise InputError.at("--exposures", f"{path} is a response, not a sweep", "Leave it out.")
    with reserve(output, PHOTOMETRIC, [sweep, exposures, wall, boards, camera]) as destination:
        with recorded(every_thread=True) as notices:
            # The wall's files are opened first, so that a fault in them shows before the sweep is read.
            opened = None if wall is None else _open_wall(Path(wall), camera, use)
            board_set = None if boards is None else load_boards(boards)
            response = None if has_response else _measure_response(path, exposures, use)
            curve, vignette = response.curve if response else read_response(path), None
            if opened and board_set:
                footage, recording = opened
                solved = SolvedSequence.of(footage.sequences(board_set)[0], board_set, SiteConstraints())
                vignette = fit_vignette(frames_with_progress(recording, "Sampling"), solved, curve)
        summary = make_summary(_figures(response, vignette), settings, notices)
        if destination:
            _write(destination, summary, curve, response, vignette)
    return Photometry(curve, vignette.image if vignette else None, summary)


def _open_wall(path: Path, camera: Rig | AnyPath | None, use: Sequence[str]) -> tuple[Footage, Recording]:
    footage = Footage.open(path, camera, use)
    if not isinstance(footage.source, Recording):
        raise InputError.at(path, "a table of detections holds no brightness", "Give the images.")
    _check_one_camera(path, [each.name for each in footage.cameras])
    return footage, footage.source


def _check_one_camera(path: Path, names: Sequence[str]) -> None:
    if len(names) > 1:
        raise InputError.at(path, f"it has several cameras ({', '.join(names)})", "Choose one with --use.")


def _measure_response(path: Path, exposures: AnyPath | None, use: Sequence[str]) -> Response:
    """Read the sweep and its exposures, and fit the response."""
    streams = open_streams(path)
    streams = open_streams(path, use) if len(streams) > 1 else streams
    _check_one_camera(path, [stream.name for stream in streams])
    exposure_file = find_exposures(path) if exposures is None else Path(exposures)
    times, images = read_exposures(exposure_file), (image for _, image in streams[0].read(False))
    patches = sample_patches(progress(images, f"Sampling {path.name}", streams[0].length))
    if len(times) != patches.shape[1]:
        cause = f"it has {len(times)} exposures, for the {patches.shape[1]} images of {path}"
        raise InputError.at(exposure_file, cause, "Give one for each image, in order.")
    return fit_response(patches, times)


def _write(
    destination: ResultFolder,
    summary: dict[str, Any],
    curve: Floats,
    response: Response | None,
    vignette: Vignette | None,
) -> None:
    """Write the result's folder, unless it holds a vignette that was measured with another response."""
    if not vignette and (destination.path / VIGNETTE_FILE).exists():
        cause = f"its {VIGNETTE_FILE} would not match the new response"
        raise InputError.at(destination.path, cause, "Give --wall too, or choose another output path.")
    figures = [_response_chart(curve, response), *(_vignette_charts(vignette) if vignette else [])]
    content = [blocks.section("Response and vignette", blocks.columns(*figures))]
    with destination.staged() as folder:
        write_response(folder / RESPONSE_FILE, curve)
        if vignette:
            write_vignette(folder / VIGNETTE_FILE, vignette.image)
        write_summary(folder, PHOTOMETRIC.main_file, summary, "Photometric calibration", content)


def _figures(response: Response | None, vignette: Vignette | None) -> dict[str, Any]:
    return {
        "response": response and {"levels": list(response.levels), "error_levels": response.rms},
        "vignette": vignette
        and {
            "frames": vignette.frames,
            "coverage": vignette.coverage,
            "error_levels": vignette.rms,
            "sigma": float(np.nanmedian(vignette.sigmas)),
            "darkest": float(vignette.image.min()),
        },
    }


def _response_chart(curve: Floats, response: Response | None) -> Html:
    line = charts.trace(np.column_stack([np.arange(len(curve)), curve]), "lines", line={"color": charts.BLUE})
    layout = {"xaxis": charts.axis("Grey level"), "yaxis": charts.axis("Light (0 to 255)")}
    caption = "As given."
    if response:
        low, high = response.levels
        caption = f"Measured from level {low} to {high}, with an error of {number(response.rms)} levels."
    return blocks.figure("Inverse response", charts.chart([line], layout, 400), caption)


def _vignette_charts(vignette: Vignette) -> list[Html]:
    """Maps of the light that is lost and of its uncertainty, in per cent."""
    size, (rows, cols) = vignette.image.shape[::-1], vignette.sigmas.shape
    lost = 100 - 100 * cv2.resize(vignette.image, (3 * cols, 3 * rows), interpolation=cv2.INTER_AREA)
    source = f"From {counted(vignette.frames, 'frame')}, with an error of {number(vignette.rms)} levels."
    maps = [
        ("Light lost to the vignette", lost, source),
        ("Uncertainty", 100 * vignette.sigmas, f"The plane covered {vignette.coverage:.0%} of the image."),
    ]
    return [
        blocks.figure(title, image_chart(size, values, float(np.nanmax(values)), "%"), caption)
        for title, values, caption in maps
    ]
