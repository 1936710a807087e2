"""From an exposure sweep and a film of a wall to TUM monoVO's photometric calibration."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from p365_calib.footage import Footage, SolvedSequence, frames_with_progress
from p365_calib.photometric import files
from p365_calib.photometric.report import figures, sections
from p365_calib.photometric.response import Response, fit_response, sample_patches
from p365_calib.photometric.vignette import fit_vignette
from p365_calib.results import make_summary, write_summary
from p365_capture.recordings.recording import Recording, open_streams
from p365_core.formats.boards import load_boards
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.arrays import Floats
from p365_core.runtime import warnings as notices
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import reserve
from p365_core.runtime.output_kinds import PHOTOMETRIC
from p365_core.runtime.terminal import progress
from p365_core.sensors.rig import Rig
from p365_gt.knowledge import Knowledge
from p365_gt.pipeline.options import plain_settings

RESPONSE_FILE, VIGNETTE_FILE = "pcalib.txt", "vignette.png"


@dataclass(frozen=True, eq=False)
class Photometry:
    """`response` is the light at each grey level, and `vignette` each pixel's share of it."""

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
    """As `p365 calibrate photometric`. Raises InputError, or UnsolvableError if the images will not do."""
    settings, path = plain_settings(locals()), Path(sweep)
    with reserve(output, PHOTOMETRIC, [sweep, exposures, wall, boards, camera]) as destination:
        with notices.collected(every_thread=True) as warnings:
            if (wall is None) != (boards is None) or (wall is None and (camera or path.suffix == ".txt")):
                raise InputError.at(
                    "--wall and --boards", "the vignette needs both", "Give them, with --camera."
                )
            if exposures is not None and path.suffix == ".txt":
                raise InputError.at("--exposures", f"{path} is a response, not a sweep", "Leave it out.")
            filmed = (
                None
                if wall is None or boards is None
                else (_open_wall(Path(wall), camera, use), load_boards(boards))
            )
            response = None if path.suffix == ".txt" else _response(path, exposures, use)
            curve = response.curve if response else files.read_response(path)
            vignette = None
            if filmed:
                (footage, recording), board_set = filmed
                track = SolvedSequence.of(footage.sequences(board_set)[0], board_set, Knowledge())
                vignette = fit_vignette(frames_with_progress(recording, "Sampling"), track, curve)
            summary = make_summary(figures(response, vignette), settings, warnings)
        if destination:
            with destination.staged() as folder:
                files.write_response(folder / RESPONSE_FILE, curve)
                if vignette:
                    files.write_vignette(folder / VIGNETTE_FILE, vignette.image)
                elif (destination.path / VIGNETTE_FILE).exists():
                    cause = f"its {VIGNETTE_FILE} would not match the new response"
                    raise InputError.at(
                        destination.path, cause, "Give --wall too, or choose another output path."
                    )
                write_summary(
                    folder,
                    PHOTOMETRIC.main_file,
                    summary,
                    "Photometric calibration",
                    sections(curve, response, vignette),
                )
    return Photometry(curve, vignette.image if vignette else None, summary)


def _open_wall(path: Path, camera: Rig | AnyPath | None, use: Sequence[str]) -> tuple[Footage, Recording]:
    footage = Footage.open(path, camera, use)
    if not isinstance(footage.source, Recording):
        raise InputError.at(path, "a table of detections holds no brightness", "Give the images.")
    _check_one(path, [each.name for each in footage.cameras])
    return footage, footage.source


def _check_one(path: Path, names: Sequence[str]) -> None:
    if len(names) > 1:
        raise InputError.at(path, f"it has several cameras ({', '.join(names)})", "Choose one with --use.")


def _response(path: Path, exposures: AnyPath | None, use: Sequence[str]) -> Response:
    streams = open_streams(path)
    streams = open_streams(path, use) if len(streams) > 1 else streams
    _check_one(path, [stream.name for stream in streams])
    listed = files.exposures_beside(path) if exposures is None else Path(exposures)
    times, images = files.read_exposures(listed), (image for _, image in streams[0].read(False))
    patches = sample_patches(progress(images, f"Sampling {path.name}", streams[0].length))
    if len(times) != patches.shape[1]:
        cause = f"it has {len(times)} exposures, for the {patches.shape[1]} images of {path}"
        raise InputError.at(listed, cause, "Give one for each image, in order.")
    return fit_response(patches, times)
