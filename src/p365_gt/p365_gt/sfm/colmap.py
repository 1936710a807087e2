"""The keyframes as COLMAP holds them: a rig of twelve pinhole cameras, whose frame is the first view's.

MERGED: First poses and tracks from COLMAP, with the views' intrinsics and extrinsics frozen in every stage.

Loops stay out of it, so that a wrong one cannot fold the map: they are judged against it afterwards.
"""

import logging
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.atomic import HIDDEN_PREFIX, writing
from p365_core.runtime.errors import UnsolvableError
from p365_gt.sfm.features.cache import Arrays
from p365_gt.sfm.features.keyframes import Keyframes, image_name
from p365_gt.sfm.features.matching import Pair, matrix_of
from p365_gt.sfm.features.panorama import VIEWS, Panorama
from p365_gt.sfm.settings import Mapper
from p365_gt.solving.groups import connected_labels

_RIG = 1


def hush() -> None:
    """COLMAP would log to the terminal, and to files of its own."""
    pycolmap.logging.logtostderr = True
    pycolmap.logging.minloglevel = int(pycolmap.logging.Level.FATAL)


def image_id(keyframe: int, view: int) -> int:
    return int(keyframe) * VIEWS + int(view) + 1


def rigid(pose: Floats) -> Any:
    return pycolmap.Rigid3d(pose[:3])


def cameras_of(panorama: Panorama) -> list[Any]:
    size, focal = panorama.size, panorama.lens.parameters[0]
    same = {"model": "PINHOLE", "width": size, "height": size, "has_prior_focal_length": True}
    params = [focal, focal, size / 2, size / 2]
    return [pycolmap.Camera(camera_id=view + 1, params=params, **same) for view in range(VIEWS)]


def posed_model(keyframes: Keyframes, world_from_rig: Floats, rig_from_view: Floats) -> Any:
    """A reconstruction without points, of the keyframes that have a pose."""
    model = pycolmap.Reconstruction()
    for camera in cameras_of(keyframes.panorama):
        model.add_camera(camera)
    model.add_rig(_rig(rig_from_view))
    for index in np.flatnonzero(np.isfinite(world_from_rig[:, 0, 0])).tolist():
        frame = _frame(index)
        frame.rig_from_world = rigid(poses.invert(world_from_rig[index] @ rig_from_view[0]))
        model.add_frame(frame)
        for view, keypoints in enumerate(_keypoints(keyframes, index)):
            image = pycolmap.Image(image_name(index, view), keypoints, view + 1, image_id(index, view))
            image.frame_id = index + 1
            model.add_image(image)
    return model


def poses_in(model: Any, keyframes: Keyframes) -> Floats:
    """`world_from_rig` for each keyframe; NaN where the model lacks it."""
    world_from_rig = np.full((len(keyframes), 4, 4), np.nan)
    for frame in model.reg_frame_ids():
        first_from_world = matrix_of(model.frame(frame).rig_from_world)
        world_from_rig[frame - 1] = poses.invert(keyframes.panorama.rig_from_view[0] @ first_from_world)
    return world_from_rig


def write_model(folder: Path, model: Any) -> None:
    """COLMAP does not notice a full disk, so each file's size is compared with what its records take."""
    model.write(folder)
    images = [model.image(number) for number in model.reg_image_ids()]
    least = {
        "cameras": sum(24 + 8 * len(camera.params) for camera in model.cameras.values()),
        "rigs": sum(16 + 65 * (rig.num_sensors() - 1) for rig in model.rigs.values()),
        "frames": 68 * model.num_reg_frames() + 16 * len(images),
        "images": sum(73 + len(image.name.encode()) + 24 * image.num_points2D() for image in images),
        "points3D": 51 * model.num_points3D() + 8 * model.compute_num_observations(),
    }
    for name, size in least.items():
        if (folder / f"{name}.bin").stat().st_size < 8 + size:
            raise OSError(f"COLMAP's {name}.bin was cut short")


@contextmanager
def new_database(path: Path) -> Iterator[Any]:
    """With no transaction, whose end would abort the process if the disk were full."""
    with writing(path):
        try:
            with pycolmap.Database.open(path) as database:
                yield database
        except RuntimeError as error:
            raise OSError(str(error)) from error


def write_database(path: Path, keyframes: Keyframes, pairs: Iterable[Pair], down: Floats | None) -> None:
    """`down` is the direction of gravity in each keyframe's rig, or NaN."""
    rig_from_view = keyframes.panorama.rig_from_view
    with new_database(path) as database:
        for camera in cameras_of(keyframes.panorama):
            database.write_camera(camera, use_camera_id=True)
        database.write_rig(_rig(rig_from_view), use_rig_id=True)
        for index in range(len(keyframes)):
            for view, keypoints in enumerate(_keypoints(keyframes, index)):
                name, number = image_name(index, view), image_id(index, view)
                database.write_image(pycolmap.Image(name=name, camera_id=view + 1, image_id=number), True)
                database.write_keypoints(number, keypoints.astype(np.float32))
            database.write_frame(_frame(index), use_frame_id=True)
            if down is not None and np.isfinite(down[index]).all():
                gravity = down[index] @ rig_from_view[0, :3, :3]
                database.write_pose_prior(pycolmap.PosePrior(corr_data_id=_data(index, 0), gravity=gravity))
        for pair in pairs:
            _write_pair(database, keyframes, pair)


def _write_pair(database: Any, keyframes: Keyframes, pair: Pair) -> None:
    """Every pair of views gets the motion that all of them gave together."""
    rig_from_view = keyframes.panorama.rig_from_view
    owners = keyframes[pair.first].features.views, keyframes[pair.second].features.views
    views = np.column_stack([owner[rows] for owner, rows in zip(owners, pair.matches.T, strict=True)])
    for first, second in np.unique(views, axis=0).tolist():
        starts = np.searchsorted(owners[0], first), np.searchsorted(owners[1], second)
        pose = poses.invert(rig_from_view[second]) @ pair.second_from_first @ rig_from_view[first]
        geometry = pycolmap.TwoViewGeometry()
        geometry.config = pycolmap.TwoViewGeometryConfiguration.CALIBRATED
        geometry.cam2_from_cam1, geometry.E = rigid(pose), poses.skew(pose[:3, 3]) @ pose[:3, :3]
        geometry.inlier_matches = (pair.matches[(views == (first, second)).all(1)] - starts).astype(np.uint32)
        database.write_two_view_geometry(image_id(pair.first, first), image_id(pair.second, second), geometry)


def _keypoints(keyframes: Keyframes, index: int) -> Iterator[Floats]:
    features = keyframes[index].features
    return (features.keypoints[features.of_view(view)].astype(float) + 0.5 for view in range(VIEWS))


def _sensor(view: int) -> Any:
    return pycolmap.sensor_t(pycolmap.SensorType.CAMERA, view + 1)


def _data(keyframe: int, view: int) -> Any:
    return pycolmap.data_t(_sensor(view), image_id(keyframe, view))


def _rig(rig_from_view: Floats) -> Any:
    rig = pycolmap.Rig(rig_id=_RIG)
    rig.add_ref_sensor(_sensor(0))
    for view in range(1, VIEWS):
        rig.add_sensor(_sensor(view), rigid(poses.invert(rig_from_view[view]) @ rig_from_view[0]))
    return rig


def _frame(keyframe: int) -> Any:
    frame = pycolmap.Frame(frame_id=keyframe + 1, rig_id=_RIG)
    for view in range(VIEWS):
        frame.add_data_id(_data(keyframe, view))
    return frame


log = logging.getLogger(__name__)

NO_MAP = (
    "The images do not give a map. Walk at least a few metres through a lit, textured place, "
    "and check the calibration."
)

_LEAST_KEYFRAMES = 3
_LEAST_MATCHES = 3  # between two views, since the rig as a whole has been verified
_LEAST_BRIDGES = 3
_TRACKS_PER_VIEW = 12  # for first poses; all tracks are triangulated afterwards
_TOLERANCE = 6.0  # px: one centre stands for both lenses here, and a global shutter for a rolling one

_FROZEN = {"refine_focal_length": False, "refine_principal_point": False, "refine_extra_params": False}
_FROZEN_RIG = {"refine_sensor_from_rig": False}


def map_keyframes(
    keyframes: Keyframes, pairs: Sequence[Pair], start: Mapper | Floats, down: Floats | None
) -> Arrays:
    """`world_from_rig`, `points`, and `tracks`: rows of keyframe, feature and point.

    `start` is a mapper, or each keyframe's pose by odometry. `down` is the gravity prior.
    """
    if len(keyframes) < _LEAST_KEYFRAMES or not pairs:
        raise UnsolvableError(NO_MAP)
    with tempfile.TemporaryDirectory(prefix=HIDDEN_PREFIX, dir=keyframes.work.folder) as scratch:
        database = Path(scratch, "database.db")
        write_database(database, keyframes, _trusted(keyframes, pairs), down)
        try:
            if isinstance(start, Mapper):
                start = poses_in(run_mapper(database, start, down is not None), keyframes)
            model = triangulate(database, posed_model(keyframes, start, keyframes.panorama.rig_from_view))
        except (ValueError, RuntimeError) as error:  # COLMAP's checks, on a degenerate map
            raise UnsolvableError(NO_MAP) from error
    return {"world_from_rig": poses_in(model, keyframes), **_tracks(model, keyframes)}


def run_mapper(database: Path, mapper: Mapper, use_gravity: bool) -> Any:
    """The largest reconstruction."""
    folder = database.parent
    pycolmap.set_random_seed(0)
    if mapper is Mapper.GLOBAL:
        models = pycolmap.global_mapping(database, folder, folder, _global_options(use_gravity))
    else:
        models = pycolmap.incremental_mapping(database, folder, folder, _incremental_options())
    model = max(models.values(), key=lambda model: model.num_reg_frames(), default=None)
    if model is None or model.num_reg_frames() < _LEAST_KEYFRAMES:
        raise UnsolvableError(NO_MAP)
    return model


def triangulate(database: Path, model: Any) -> Any:
    options = _incremental_options()
    options.ba_global_max_refinements = 1
    options.ba_global_max_num_iterations = 3
    return pycolmap.triangulate_points(model, database, database.parent, database.parent, options=options)


def _trusted(keyframes: Keyframes, pairs: Sequence[Pair]) -> list[Pair]:
    """The neighbours, and those loops without which the map would be in pieces."""
    near = [pair for pair in pairs if not pair.is_loop]
    ends = np.array([(pair.first, pair.second) for pair in near], int).reshape(-1, 2)
    pieces = connected_labels(len(keyframes), ends[:, 0], ends[:, 1])
    across = [pair for pair in pairs if pieces[pair.first] != pieces[pair.second]]
    votes = Counter((pieces[pair.first], pieces[pair.second]) for pair in across)
    least = _LEAST_BRIDGES if keyframes.timed else 1
    bridges = [pair for pair in across if votes[pieces[pair.first], pieces[pair.second]] >= least]
    if bridges:
        log.warning(
            "The walk breaks into parts that are joined only because they look alike. "
            "If the site has places that look the same, check the plan in the report."
        )
    return near + bridges


def _global_options(use_gravity: bool) -> Any:
    steps = {"max_num_iterations": 30, "function_tolerance": 1e-4}
    mapper = _FROZEN_RIG | {
        "rotation_averaging": _FROZEN_RIG | {"use_gravity": use_gravity},
        "global_positioning": _FROZEN_RIG | {"use_gpu": False},
        "bundle_adjustment": _FROZEN | _FROZEN_RIG | {"ceres": {"use_gpu": False, "solver_options": steps}},
        "track_required_tracks_per_view": _TRACKS_PER_VIEW,
        "max_angular_reproj_error_deg": 3.0,  # a gravity prior from a walk is a degree or two off
        "max_normalized_reproj_error": 0.02,
        "ba_num_iterations": 2,
        "ba_skip_fixed_rotation_stage": True,
        "skip_retriangulation": True,
    }
    return pycolmap.GlobalPipelineOptions(
        min_num_matches=_LEAST_MATCHES, decompose_relative_pose=False, random_seed=0, mapper=mapper
    )


def _incremental_options() -> Any:
    mapper = {
        "init_min_num_inliers": 30,
        "init_min_tri_angle": 4.0,
        "init_max_forward_motion": 1.0,
        "abs_pose_min_num_inliers": 15,
        "abs_pose_refine_focal_length": False,
        "abs_pose_refine_extra_params": False,
        "filter_max_reproj_error": _TOLERANCE,
    }
    return pycolmap.IncrementalPipelineOptions(
        **{f"ba_{name}": value for name, value in (_FROZEN | _FROZEN_RIG).items()},
        min_num_matches=_LEAST_MATCHES,
        min_model_size=_LEAST_KEYFRAMES,
        extract_colors=False,
        random_seed=0,
        ba_global_frames_ratio=1.5,
        ba_global_points_ratio=1.5,
        ba_global_max_refinements=2,
        ba_global_function_tolerance=1e-4,
        ba_local_max_refinements=1,
        ba_local_function_tolerance=1e-3,
        mapper=mapper,
        triangulation={"merge_max_reproj_error": _TOLERANCE, "complete_max_reproj_error": _TOLERANCE},
    )


def _tracks(model: Any, keyframes: Keyframes) -> Arrays:
    points = list(model.points3D.values())
    if not points:
        raise UnsolvableError(NO_MAP)
    rows = [
        (e.image_id - 1, e.point2D_idx, n) for n, point in enumerate(points) for e in point.track.elements
    ]
    images, within, numbers = np.array(rows).T
    starts = [np.searchsorted(keyframes[k].features.views, range(VIEWS)) for k in range(len(keyframes))]
    tracks = np.column_stack([images // VIEWS, np.ravel(starts)[images] + within, numbers])
    return {"points": np.array([point.xyz for point in points]), "tracks": tracks}
