"""The keyframes as COLMAP holds them: a rig of twelve pinhole cameras, whose frame is the first view's."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from p365_core import poses
from p365_core.arrays import Floats
from p365_core.runtime.output import writing
from p365_gt.sfm.keyframes import Keyframes, image_name
from p365_gt.sfm.matching import Pair, matrix_of
from p365_gt.sfm.panorama import VIEWS, Panorama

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
