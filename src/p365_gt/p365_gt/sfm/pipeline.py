"""The steps of `p365 reconstruct`: a 360 recording in; every frame's pose, a COLMAP model and a cloud out."""

from collections.abc import Sequence
from pathlib import Path

from p365_capture.recordings.recording import Recording, open_recording
from p365_capture.rig.result_folders import remember_inputs
from p365_core.formats.boards import load_boards
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.arrays import Bools, Floats
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH
from p365_core.runtime.terminal import progress
from p365_core.runtime.warnings import recorded, warn
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.frontend.identification.board_mistakes import with_boards_as_printed
from p365_gt.mapping.model.constraints import SiteConstraints, load_constraints
from p365_gt.motion.imu_loading import ImuRecording, load_imu_recording
from p365_gt.pipeline.offline import GroundTruth
from p365_gt.pipeline.options import plain_settings
from p365_gt.pipeline.results.folder import result_track
from p365_gt.pipeline.results.measurements import warn_of_measurements
from p365_gt.sfm.boards import find_sightings
from p365_gt.sfm.colmap import map_keyframes, silence_logging
from p365_gt.sfm.features import learned
from p365_gt.sfm.features.cache import Arrays, Cache, fingerprint
from p365_gt.sfm.features.detectors import FeatureDetector, FeatureExtractor, LearnedDetector, SiftDetector
from p365_gt.sfm.features.keyframes import Keyframes, select_keyframes
from p365_gt.sfm.features.matching import KeyframePair, match_keyframes
from p365_gt.sfm.features.operator_mask import find_masks, read_masks
from p365_gt.sfm.features.panorama import Panorama
from p365_gt.sfm.model import SparseModel
from p365_gt.sfm.refinement import Measurements, refine
from p365_gt.sfm.results.assessment import assess, result_warnings
from p365_gt.sfm.results.folder import summarise, write_result
from p365_gt.sfm.settings import Mapper, ReconstructionOptions
from p365_gt.sfm.world_frame import gravity_prior, load_odometry, poses_by_odometry

_DEFAULTS = ReconstructionOptions()


def reconstruction(
    path: AnyPath, camera: Rig | AnyPath | None, output: AnyPath, options: ReconstructionOptions = _DEFAULTS
) -> GroundTruth:
    """Solve a recording as `p365 reconstruct` does, and write the result folder.

    Raises InputError for bad input and UnsolvableError if no frame can be posed.
    """
    path, output = Path(path), Path(output)
    silence_logging()
    inputs = [path, camera, *options.input_files]
    with ResultFolder(output, GROUND_TRUTH, inputs) as destination, recorded(every_thread=True) as notices:
        boards = None if options.boards is None else load_boards(options.boards)
        site = SiteConstraints()
        if boards is not None:  # so that a bad file fails before the long work
            _load_site(boards, options)
        track = None if options.odometry is None else load_odometry(options.odometry)
        recording = open_recording(path, camera, options.use, colour=True)
        inertial = _load_imu(recording, options)
        detector = _load_detector(options.feature_model)

        keyframes = find_keyframes(recording, detector, output, options)
        sightings = None
        if boards is not None:
            grey = open_recording(path, camera, options.use)
            boards, sightings = with_boards_as_printed(
                lambda printed: (printed, find_sightings(grey, printed, keyframes)), boards, path, options.use
            )
            site = _load_site(boards, options)
        pairs = match_keyframes(keyframes, detector)
        odometry = None if track is None else poses_by_odometry(track, keyframes, pairs)
        mapper = options.mapper or Mapper.GLOBAL
        model = initial_model(keyframes, pairs, mapper if odometry is None else odometry, inertial)
        refined = refine(model, keyframes, pairs, Measurements(boards, sightings, site, inertial, odometry))

        result = assess(keyframes, refined, sightings, options.max_sigma)
        findings = list(result_warnings(result))
        if not result.frames.posed.any():
            raise UnsolvableError(
                " ".join(["No frame could be posed.", *(each.message for each in findings)])
            )
        for finding in findings:
            warn(*finding)
        warn_of_measurements(refined.site, refined.model)
        given = {"recording": path, "camera": camera, **vars(options)}
        given["mapper"] = None if options.odometry else mapper.value
        summary = summarise(result, plain_settings(given), notices)
        files = {name: value for name, value in given.items() if name not in ("mapper", "work")}
        summary["inputs"] = remember_inputs(files)
        summary["other_cameras"] = [camera.name for camera in recording.other_cameras]
        write_result(destination, result, summary, recording.other_cameras)
    if options.work is None:
        keyframes.work.discard()
    poses = result_track(result.frames, summary, result.rig, recording.other_cameras)
    return GroundTruth(poses.trajectory, result.board_map, result.rig, summary, {}, poses)


def find_keyframes(
    recording: Recording, detector: FeatureDetector, output: Path, options: ReconstructionOptions
) -> Keyframes:
    """Mask the operator, then select keyframes and extract their features, or load them from earlier work."""
    masks = read_masks(options.masks, recording.rig) if options.masks else []
    panorama = Panorama(recording.rig, options.view_size)
    work = _open_work_folder(recording, panorama, masks, output, options)
    mask_people = None if options.person_model is None else learned.load_person_masker(options.person_model)
    describe = None if options.retrieval_model is None else learned.load_retrieval(options.retrieval_model)

    def find_operator() -> Arrays:
        frames = progress(recording.frames(), "Looking for the carrier", recording.length)
        return {f"mask{index}": mask for index, mask in enumerate(find_masks(frames, recording.rig))}

    masks = masks or list(work.cached("operator", find_operator).values())
    return select_keyframes(
        recording, panorama, work, lambda: FeatureExtractor(panorama, masks, detector, mask_people), describe
    )


def initial_model(
    keyframes: Keyframes,
    pairs: Sequence[KeyframePair],
    start: Mapper | Floats,
    inertial: ImuRecording | None = None,
) -> SparseModel:
    """Get the first model from COLMAP. `start` is a mapper, or `world_from_rig` (k, 4, 4) by odometry."""
    down = None
    if inertial is not None and start is Mapper.GLOBAL:
        down = gravity_prior(inertial, keyframes.stamps[keyframes.frames], pairs)
    name = f"model-{fingerprint(start, down)}"
    mapped = keyframes.work.cached(name, lambda: map_keyframes(keyframes, pairs, start, down))
    return SparseModel.from_tracks(keyframes, mapped)


def _open_work_folder(
    recording: Recording,
    panorama: Panorama,
    masks: Sequence[Bools],
    output: Path,
    options: ReconstructionOptions,
) -> Cache:
    """Open the folder for all that determines the features: under `--work`, or else beside the output."""
    output = output.resolve()
    parent = output.with_name(f"{output.name}.partial") if options.work is None else Path(options.work)
    ResultFolder(parent / "p365-work", GROUND_TRUTH).check()  # that it can be written
    optics = [(c.name, c.lens, c.rig_from_camera.round(9).tolist()) for c in recording.rig.cameras]
    models = options.feature_model, options.retrieval_model, options.person_model
    key = fingerprint(recording.path, optics, list(options.use), panorama.size, models, *masks)
    return Cache(parent, key)


def _load_detector(model: str | None) -> FeatureDetector:
    return SiftDetector() if model is None else LearnedDetector(learned.load_features(model))


def _load_site(boards: BoardSet, options: ReconstructionOptions) -> SiteConstraints:
    return load_constraints(boards, options.saved_map, options.distances, (), False, options.survey)


def _load_imu(recording: Recording, options: ReconstructionOptions) -> ImuRecording | None:
    if options.imu is not None and not recording.timed:
        fix = "Name the images by their timestamps, or leave out --imu."
        raise InputError.at(recording.path, "these images have no times to match the IMU's to", fix)
    return load_imu_recording(
        options.imu, options.imu_calibration, options.imu_offset, recording.rig, recording.path
    )
