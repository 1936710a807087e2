"""A 360 recording in; every frame's pose, a COLMAP model and a cloud out."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from p365_capture.recordings.recording import Recording, open_recording
from p365_core.formats.boards import load_boards
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.arrays import Bools, Floats
from p365_core.runtime import warnings as notices
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH
from p365_core.runtime.terminal import progress
from p365_core.sensors.rig import Rig
from p365_gt.motion.imu_loading import ImuRecording, load_imu_recording
from p365_gt.pipeline.offline import GroundTruth
from p365_gt.pipeline.options import plain_settings
from p365_gt.sfm import learned
from p365_gt.sfm.boards import find_sightings
from p365_gt.sfm.colmap import hush, map_keyframes
from p365_gt.sfm.features.cache import Arrays, Work, fingerprint
from p365_gt.sfm.features.detectors import Detector, Extractor, Learned, Sift
from p365_gt.sfm.features.keyframes import Keyframes, choose_keyframes
from p365_gt.sfm.features.matching import Pair, match_keyframes
from p365_gt.sfm.features.operator_mask import find_masks, read_masks
from p365_gt.sfm.features.panorama import Panorama
from p365_gt.sfm.inertial import gravity_prior
from p365_gt.sfm.model import Model, model_of
from p365_gt.sfm.refinement import solve
from p365_gt.sfm.results import findings, judge, summarise, write_result
from p365_gt.sfm.settings import Mapper, Settings
from p365_gt.sfm.world_frame import load_odometry, poses_by_odometry

log = logging.getLogger(__name__)

_DEFAULTS = Settings()


def reconstruction(
    recording: AnyPath, camera: Rig | AnyPath | None, output: AnyPath, settings: Settings = _DEFAULTS
) -> GroundTruth:
    """Solve a recording as `p365 reconstruct` does, and write the result folder.

    Raises InputError for bad input and UnsolvableError if no frame can be posed.
    """
    path, output = Path(recording), Path(output)
    hush()
    inputs = [
        path,
        camera,
        settings.boards,
        settings.imu,
        settings.imu_calibration,
        settings.odometry,
        settings.masks,
    ]
    with (
        ResultFolder(output, GROUND_TRUTH, inputs) as destination,
        notices.collected(every_thread=True) as warnings,
    ):
        boards = None if settings.boards is None else load_boards(settings.boards)
        track = None if settings.odometry is None else load_odometry(settings.odometry)
        frames = open_recording(path, camera, settings.use, colour=True)
        inertial = _load_inertial(frames, settings)
        masks = read_masks(settings.masks, frames.rig) if settings.masks else []
        panorama = Panorama(frames.rig, settings.view_size)
        work = open_work(frames, panorama, masks, output, settings)
        detector = (
            Sift()
            if settings.feature_model is None
            else Learned(learned.load_features(settings.feature_model))
        )

        keyframes, sightings = find_keyframes(frames, panorama, masks, detector, work, settings), None
        if boards is not None:
            sightings = find_sightings(open_recording(path, camera, settings.use), boards, keyframes)
        pairs = match_keyframes(keyframes, detector)
        odometry = None if track is None else poses_by_odometry(track, keyframes, pairs)
        model = _first_model(keyframes, pairs, inertial, odometry, settings.mapper or Mapper.GLOBAL)
        solution = solve(model, keyframes, pairs, sightings, inertial, odometry)

        result = judge(keyframes, solution, sightings, settings.max_sigma)
        if not result.frames.posed.any():
            raise UnsolvableError(" ".join(["No frame could be posed.", *findings(result)]))
        for finding in findings(result):
            log.warning("%s", finding)
        summary = summarise(result, _listed(path, camera, settings), warnings)
        write_result(destination, result, summary)
    if settings.work is None:
        work.discard()
    return GroundTruth(result.frames.trajectory, result.board_map, result.rig, summary, {})


def open_work(
    recording: Recording, panorama: Panorama, masks: Sequence[Bools], output: Path, settings: Settings
) -> Work:
    """Beside the output, unless the user names a place. It holds for whatever leaves the features alone."""
    resolved = output.resolve()
    parent = resolved.with_name(f"{resolved.name}.partial") if settings.work is None else Path(settings.work)
    ResultFolder(parent / "p365-work", GROUND_TRUTH).check()  # that the place can be written
    optics = [(c.name, c.lens, c.rig_from_camera.round(9).tolist()) for c in recording.rig.cameras]
    models = settings.feature_model, settings.retrieval_model, settings.person_model
    return Work(
        parent, fingerprint(recording.path, optics, list(settings.use), panorama.size, models, *masks)
    )


def find_keyframes(
    recording: Recording,
    panorama: Panorama,
    masks: Sequence[Bools],
    detector: Detector,
    work: Work,
    settings: Settings,
) -> Keyframes:
    masker = None if settings.person_model is None else learned.load_person_masker(settings.person_model)
    describer = None if settings.retrieval_model is None else learned.load_retrieval(settings.retrieval_model)

    def look_for_carrier() -> Arrays:
        frames = progress(recording.frames(), "Looking for the carrier", recording.length)
        return {f"mask{index}": mask for index, mask in enumerate(find_masks(frames, recording.rig))}

    hidden = masks or list(work.once("carrier", look_for_carrier).values())
    return choose_keyframes(
        recording, panorama, work, lambda: Extractor(panorama, hidden, detector, masker), describer
    )


def _load_inertial(recording: Recording, settings: Settings) -> ImuRecording | None:
    if settings.imu is not None and not recording.timed:
        fix = "Name the images by their timestamps, or leave out --imu."
        raise InputError.at(recording.path, "these images have no times to match the IMU's to", fix)
    return load_imu_recording(
        settings.imu, settings.imu_calibration, settings.imu_offset, recording.rig, recording.path
    )


def _first_model(
    keyframes: Keyframes,
    pairs: Sequence[Pair],
    inertial: ImuRecording | None,
    odometry: Floats | None,
    mapper: Mapper,
) -> Model:
    start, down = mapper if odometry is None else odometry, None
    if inertial is not None and start is Mapper.GLOBAL:
        down = gravity_prior(inertial, keyframes.stamps[keyframes.frames], pairs)
    name = f"model-{fingerprint(start, down)}"
    return model_of(
        keyframes, keyframes.work.once(name, lambda: map_keyframes(keyframes, pairs, start, down))
    )


def _listed(recording: Path, camera: Rig | AnyPath | None, settings: Settings) -> dict[str, Any]:
    mapper = None if settings.odometry else (settings.mapper or Mapper.GLOBAL).value
    return plain_settings({"recording": recording, "camera": camera, **vars(settings), "mapper": mapper})
