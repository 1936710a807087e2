"""First poses and tracks from COLMAP, with the views' intrinsics and extrinsics frozen in every stage.

Loops stay out of it, so that a wrong one cannot fold the map: they are judged against it afterwards.
"""

import logging
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from p365_core.arrays import Floats
from p365_core.runtime.errors import UnsolvableError
from p365_gt.sfm.colmap import posed_model, poses_in, write_database
from p365_gt.sfm.keyframes import Keyframes
from p365_gt.sfm.matching import Pair
from p365_gt.sfm.panorama import VIEWS
from p365_gt.sfm.settings import Mapper
from p365_gt.sfm.work import Arrays
from p365_gt.solving.groups import connected_labels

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
    with tempfile.TemporaryDirectory(dir=keyframes.work.folder) as scratch:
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
