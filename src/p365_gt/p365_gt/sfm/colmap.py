"""The first poses and tracks from COLMAP, and the export of the final model to its format.

COLMAP sees a keyframe as a rig of twelve pinhole cameras, in the frame of the first view. Their intrinsics
and extrinsics are held in every stage. Loops stay out of the mapper, so that a false one cannot fold the
map: `loop_closure` tests them against the map afterwards.
"""

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image
from p365_core.runtime.atomic import HIDDEN_PREFIX, writing
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_gt.observations.indexing import connected_labels
from p365_gt.sfm.features.cache import Arrays
from p365_gt.sfm.features.keyframes import Keyframes, image_name
from p365_gt.sfm.features.matching import KeyframePair, from_rigid3d
from p365_gt.sfm.features.panorama import VIEWS, Panorama
from p365_gt.sfm.model import NO_MAP, SparseModel
from p365_gt.sfm.settings import SETTINGS, Mapper

_RIG_ID = 1
_HELD_LENS = {"refine_focal_length": False, "refine_principal_point": False, "refine_extra_params": False}
_HELD_RIG = {"refine_sensor_from_rig": False}


def silence_logging() -> None:
    """Keep COLMAP from logging to the terminal, and to files of its own."""
    pycolmap.logging.logtostderr = True
    pycolmap.logging.minloglevel = int(pycolmap.logging.Level.FATAL)


def map_keyframes(
    keyframes: Keyframes, pairs: Sequence[KeyframePair], start: Mapper | Floats, down: Floats | None
) -> Arrays:
    """Pose the keyframes and triangulate their matches.

    `start` is a mapper, or `world_from_rig` (k, 4, 4) by odometry. `down` is as in `write_database`.
    Returns `world_from_rig` (k, 4, 4), `points` (p, 3), and `tracks` (n, 3): a keyframe, one of its features
    and the point that this shows.
    """
    if len(keyframes) < SETTINGS.min_keyframes or not pairs:
        raise UnsolvableError(NO_MAP)
    with tempfile.TemporaryDirectory(prefix=HIDDEN_PREFIX, dir=keyframes.work.folder) as scratch:
        database = Path(scratch, "database.db")
        write_database(database, keyframes, _pairs_for_mapping(keyframes, pairs), down)
        try:
            if isinstance(start, Mapper):
                start = keyframe_poses(run_mapper(database, start, down is not None), keyframes)
            model = triangulate(database, posed_model(keyframes, start, keyframes.panorama.rig_from_view))
        except (ValueError, RuntimeError) as error:  # COLMAP's checks, on a degenerate map
            raise UnsolvableError(NO_MAP) from error
    return {"world_from_rig": keyframe_poses(model, keyframes), **_points_and_tracks(model, keyframes)}


def _pairs_for_mapping(keyframes: Keyframes, pairs: Sequence[KeyframePair]) -> list[KeyframePair]:
    """Return the pairs of neighbours, and those loops without which the map would be disconnected."""
    neighbours = [pair for pair in pairs if not pair.is_loop]
    ends = np.array([(pair.first, pair.second) for pair in neighbours], int).reshape(-1, 2)
    components = connected_labels(len(keyframes), ends[:, 0], ends[:, 1])
    across = [pair for pair in pairs if components[pair.first] != components[pair.second]]
    votes = Counter((components[pair.first], components[pair.second]) for pair in across)
    needed = SETTINGS.min_bridging_loops if keyframes.timed else 1
    bridges = [pair for pair in across if votes[components[pair.first], components[pair.second]] >= needed]
    if bridges:
        warn(
            "joined_by_appearance",
            "The walk breaks into parts that are joined only because they look alike. "
            "If the site has places that look the same, check the plan in the report.",
        )
    return neighbours + bridges


def run_mapper(database: Path, mapper: Mapper, use_gravity: bool) -> pycolmap.Reconstruction:
    """Run a mapper on the database, and return its largest model."""
    folder = database.parent
    pycolmap.set_random_seed(0)
    if mapper is Mapper.GLOBAL:
        models = pycolmap.global_mapping(database, folder, folder, _global_options(use_gravity))
    else:
        models = pycolmap.incremental_mapping(database, folder, folder, _incremental_options())
    model = max(models.values(), key=lambda model: model.num_reg_frames(), default=None)
    if model is None or model.num_reg_frames() < SETTINGS.min_keyframes:
        raise UnsolvableError(NO_MAP)
    return model


def triangulate(database: Path, model: pycolmap.Reconstruction) -> pycolmap.Reconstruction:
    """Triangulate all the database's matches from the model's poses."""
    options = _incremental_options()
    options.ba_global_max_refinements = 1
    options.ba_global_max_num_iterations = 3
    return pycolmap.triangulate_points(model, database, database.parent, database.parent, options=options)


def _global_options(use_gravity: bool) -> Any:
    """The global mapper stops early, since p365's own adjustment follows."""
    ceres = {"use_gpu": False, "solver_options": {"max_num_iterations": 30, "function_tolerance": 1e-4}}
    mapper = _HELD_RIG | {
        "rotation_averaging": _HELD_RIG | {"use_gravity": use_gravity},
        "global_positioning": _HELD_RIG | {"use_gpu": False},
        "bundle_adjustment": _HELD_LENS | _HELD_RIG | {"ceres": ceres},
        "track_required_tracks_per_view": SETTINGS.tracks_per_view,
        "max_angular_reproj_error_deg": 3.0,  # a gravity prior from a walk is a degree or two off
        "max_normalized_reproj_error": 0.02,
        "ba_num_iterations": 2,
        "ba_skip_fixed_rotation_stage": True,
        "skip_retriangulation": True,
    }
    return pycolmap.GlobalPipelineOptions(
        min_num_matches=SETTINGS.min_view_matches, decompose_relative_pose=False, random_seed=0, mapper=mapper
    )


def _incremental_options() -> Any:
    threshold = SETTINGS.max_mapper_error_px
    mapper = {
        "init_min_num_inliers": 30,
        "init_min_tri_angle": 4.0,
        "init_max_forward_motion": 1.0,
        "abs_pose_min_num_inliers": 15,
        "abs_pose_refine_focal_length": False,
        "abs_pose_refine_extra_params": False,
        "filter_max_reproj_error": threshold,
    }
    return pycolmap.IncrementalPipelineOptions(
        **{f"ba_{name}": value for name, value in (_HELD_LENS | _HELD_RIG).items()},
        min_num_matches=SETTINGS.min_view_matches,
        min_model_size=SETTINGS.min_keyframes,
        extract_colors=False,
        random_seed=0,
        ba_global_frames_ratio=1.5,
        ba_global_points_ratio=1.5,
        ba_global_max_refinements=2,
        ba_global_function_tolerance=1e-4,
        ba_local_max_refinements=1,
        ba_local_function_tolerance=1e-3,
        mapper=mapper,
        triangulation={"merge_max_reproj_error": threshold, "complete_max_reproj_error": threshold},
    )


def keyframe_poses(model: pycolmap.Reconstruction, keyframes: Keyframes) -> Floats:
    """Return `world_from_rig` (k, 4, 4), NaN for a keyframe that the model lacks."""
    world_from_rig = np.full((len(keyframes), 4, 4), np.nan)
    for frame_id in model.reg_frame_ids():
        first_view_from_world = from_rigid3d(model.frame(frame_id).rig_from_world)
        world_from_rig[frame_id - 1] = poses.invert(
            keyframes.panorama.rig_from_view[0] @ first_view_from_world
        )
    return world_from_rig


def _points_and_tracks(model: pycolmap.Reconstruction, keyframes: Keyframes) -> Arrays:
    points = list(model.points3D.values())
    if not points:
        raise UnsolvableError(NO_MAP)
    elements = [
        (element.image_id - 1, element.point2D_idx, index)
        for index, point in enumerate(points)
        for element in point.track.elements
    ]
    images, rows_in_view, indices = np.array(elements).T
    view_starts = np.ravel([keyframes[index].features.view_starts for index in range(len(keyframes))])
    tracks = np.column_stack([images // VIEWS, view_starts[images] + rows_in_view, indices])
    return {"points": np.array([point.xyz for point in points]), "tracks": tracks}


@contextmanager
def new_database(path: Path) -> Iterator[pycolmap.Database]:
    """Open a database without a transaction, whose end would abort the process if the disk were full."""
    with writing(path):
        try:
            with pycolmap.Database.open(path) as database:
                yield database
        except RuntimeError as error:
            raise OSError(str(error)) from error


def write_database(
    path: Path, keyframes: Keyframes, pairs: Iterable[KeyframePair], down: Floats | None
) -> None:
    """Write the mapper's input. `down` (k, 3) is gravity's direction in each keyframe's rig, or NaN."""
    rig_from_view = keyframes.panorama.rig_from_view
    with new_database(path) as database:
        for camera in view_cameras(keyframes.panorama):
            database.write_camera(camera, use_camera_id=True)
        database.write_rig(_rig(rig_from_view), use_rig_id=True)
        for index in range(len(keyframes)):
            for view, keypoints in enumerate(_keypoints(keyframes, index)):
                name, image_id = image_name(index, view), _image_id(index, view)
                database.write_image(pycolmap.Image(name=name, camera_id=view + 1, image_id=image_id), True)
                database.write_keypoints(image_id, keypoints.astype(np.float32))
            database.write_frame(_frame(index), use_frame_id=True)
            if down is not None and np.isfinite(down[index]).all():
                gravity = down[index] @ rig_from_view[0, :3, :3]
                database.write_pose_prior(
                    pycolmap.PosePrior(corr_data_id=_data_id(index, 0), gravity=gravity)
                )
        for pair in pairs:
            _write_pair(database, keyframes, pair)


def _write_pair(database: pycolmap.Database, keyframes: Keyframes, pair: KeyframePair) -> None:
    """Write the matches view by view. Each pair of views gets the motion that all of them gave together."""
    rig_from_view = keyframes.panorama.rig_from_view
    first, second = keyframes[pair.first].features, keyframes[pair.second].features
    views = np.column_stack([first.views[pair.matches[:, 0]], second.views[pair.matches[:, 1]]])
    for view, other in np.unique(views, axis=0).tolist():
        matches = pair.matches[(views == (view, other)).all(1)]
        matches = matches - (first.view_starts[view], second.view_starts[other])
        other_from_view = poses.invert(rig_from_view[other]) @ pair.second_from_first @ rig_from_view[view]
        geometry = pycolmap.TwoViewGeometry()
        geometry.config = pycolmap.TwoViewGeometryConfiguration.CALIBRATED
        geometry.cam2_from_cam1 = to_rigid3d(other_from_view)
        geometry.E = poses.skew(other_from_view[:3, 3]) @ other_from_view[:3, :3]
        geometry.inlier_matches = matches.astype(np.uint32)
        database.write_two_view_geometry(_image_id(pair.first, view), _image_id(pair.second, other), geometry)


def posed_model(
    keyframes: Keyframes, world_from_rig: Floats, rig_from_view: Floats
) -> pycolmap.Reconstruction:
    """Return a model without points, of the keyframes whose `world_from_rig` (k, 4, 4) is not NaN."""
    model = pycolmap.Reconstruction()
    for camera in view_cameras(keyframes.panorama):
        model.add_camera(camera)
    model.add_rig(_rig(rig_from_view))
    for index in np.flatnonzero(np.isfinite(world_from_rig[:, 0, 0])).tolist():
        frame = _frame(index)
        frame.rig_from_world = to_rigid3d(poses.invert(world_from_rig[index] @ rig_from_view[0]))
        model.add_frame(frame)
        for view, keypoints in enumerate(_keypoints(keyframes, index)):
            image = pycolmap.Image(image_name(index, view), keypoints, view + 1, _image_id(index, view))
            image.frame_id = index + 1
            model.add_image(image)
    return model


def to_colmap(model: SparseModel, keyframes: Keyframes, colours: Image) -> pycolmap.Reconstruction:
    """Convert a model, with its points' colours (p, 3). Each view is put at the lens that faces it."""
    rig_from_view = keyframes.panorama.rig_from_view.copy()
    cameras = np.unique(model.observations.cameras)
    axes = np.array([model.rig.cameras[camera].rig_from_camera[:3, 2] for camera in cameras])
    rig_from_view[:, :3, 3] = model.centres[cameras[(rig_from_view[:, :3, 2] @ axes.T).argmax(1)]]
    exported = posed_model(keyframes, model.world_from_rig, rig_from_view)

    tracks = [pycolmap.Track() for _ in model.points]
    for index in model.posed:
        observations, features = model.observations.of_keyframe(index), keyframes[index].features
        views = features.views[observations.features]
        rows = observations.features - features.view_starts[views]
        for point, view, row in np.column_stack([observations.points, views, rows]).tolist():
            tracks[point].add_element(_image_id(index, view), row)
    for point, track, colour in zip(model.points, tracks, colours, strict=True):
        exported.add_point3D(point, track, colour)
    exported.update_point_3d_errors()
    return exported


def write_model(folder: Path, model: pycolmap.Reconstruction) -> None:
    """Write a model. COLMAP does not notice a full disk, so each file's size is checked."""
    model.write(folder)
    images = [model.image(image_id) for image_id in model.reg_image_ids()]
    record_bytes = {
        "cameras": sum(24 + 8 * len(camera.params) for camera in model.cameras.values()),
        "rigs": sum(16 + 65 * (rig.num_sensors() - 1) for rig in model.rigs.values()),
        "frames": 68 * model.num_reg_frames() + 16 * len(images),
        "images": sum(73 + len(image.name.encode()) + 24 * image.num_points2D() for image in images),
        "points3D": 51 * model.num_points3D() + 8 * model.compute_num_observations(),
    }
    for name, size in record_bytes.items():
        if (folder / f"{name}.bin").stat().st_size < 8 + size:
            raise OSError(f"COLMAP's {name}.bin was cut short")


def view_cameras(panorama: Panorama) -> list[pycolmap.Camera]:
    """Return the twelve views as pinhole cameras."""
    size, focal = panorama.size, panorama.lens.parameters[0]
    common = {"model": "PINHOLE", "width": size, "height": size, "has_prior_focal_length": True}
    params = [focal, focal, size / 2, size / 2]
    return [pycolmap.Camera(camera_id=view + 1, params=params, **common) for view in range(VIEWS)]


def to_rigid3d(pose: Floats) -> pycolmap.Rigid3d:
    """Return a matrix (4, 4) as COLMAP's pose."""
    return pycolmap.Rigid3d(pose[:3])


def _keypoints(keyframes: Keyframes, index: int) -> Iterator[Floats]:
    """Yield each view's keypoints (n, 2). COLMAP's pixel centres are at halves."""
    features = keyframes[index].features
    return (features.keypoints[features.of_view(view)].astype(float) + 0.5 for view in range(VIEWS))


def _image_id(keyframe: int, view: int) -> int:
    return int(keyframe) * VIEWS + int(view) + 1


def _sensor_id(view: int) -> pycolmap.sensor_t:
    return pycolmap.sensor_t(pycolmap.SensorType.CAMERA, view + 1)


def _data_id(keyframe: int, view: int) -> pycolmap.data_t:
    return pycolmap.data_t(_sensor_id(view), _image_id(keyframe, view))


def _rig(rig_from_view: Floats) -> pycolmap.Rig:
    rig = pycolmap.Rig(rig_id=_RIG_ID)
    rig.add_ref_sensor(_sensor_id(0))
    for view in range(1, VIEWS):
        rig.add_sensor(_sensor_id(view), to_rigid3d(poses.invert(rig_from_view[view]) @ rig_from_view[0]))
    return rig


def _frame(keyframe: int) -> pycolmap.Frame:
    frame = pycolmap.Frame(frame_id=keyframe + 1, rig_id=_RIG_ID)
    for view in range(VIEWS):
        frame.add_data_id(_data_id(keyframe, view))
    return frame
