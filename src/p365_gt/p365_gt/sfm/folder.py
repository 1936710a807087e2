"""Writes the folder of `p365 gt`, with the COLMAP model and the cloud."""

import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from p365_core.arrays import Floats, Image
from p365_core.formats.documents import write_document
from p365_core.formats.points_ply import write_ply
from p365_core.runtime.output import whole_folder
from p365_gt.results.folder import MARKER, OPTIONAL, write_files
from p365_gt.sfm.colmap import image_id, posed_model, write_model
from p365_gt.sfm.keyframes import Keyframes, image_folder, image_name
from p365_gt.sfm.model import Model
from p365_gt.sfm.panorama import VIEWS
from p365_gt.sfm.report import write_report
from p365_gt.sfm.result import Result


def write_result(output: Path, result: Result, summary: dict[str, Any]) -> None:
    model, keyframes = result.solution.model, result.keyframes
    colours = _colours(model, keyframes)
    with whole_folder(output, MARKER, OPTIONAL) as folder:
        write_files(folder, result.frames, result.board_map, result.rig)
        write_ply(folder / "points.ply", model.points, colours)
        (folder / "colmap/sparse/0").mkdir(parents=True)
        write_model(folder / "colmap/sparse/0", _colmap_model(model, keyframes, colours))
        for name in (image_name(index, view) for index in model.posed for view in range(VIEWS)):
            _share(image_folder(keyframes.work) / name, folder / "colmap/images" / name)
        write_report(folder / "report.html", result, summary)
        write_document(folder / MARKER, summary)


def _colours(model: Model, keyframes: Keyframes) -> Image:
    sums = np.zeros((len(model.points), 3))
    for index in model.posed:
        sights = model.sights.of_keyframe(index)
        np.add.at(sums, sights.points, keyframes[index].features.colours[sights.features])
    return np.asarray(np.rint(sums / np.bincount(model.sights.points)[:, None]), np.uint8)


def _colmap_model(model: Model, keyframes: Keyframes, colours: Image) -> Any:
    exported = posed_model(keyframes, model.world_from_rig, _placed_views(model, keyframes))
    tracks = [pycolmap.Track() for _ in model.points]
    for index in model.posed:
        sights, owners = model.sights.of_keyframe(index), keyframes[index].features.views
        views = owners[sights.features]
        rows = np.column_stack([sights.points, views, sights.features - np.searchsorted(owners, views)])
        for point, view, row in rows.tolist():
            tracks[point].add_element(image_id(index, view), row)
    for point, track, colour in zip(model.points, tracks, colours, strict=True):
        exported.add_point3D(point, track, colour)
    exported.update_point_3d_errors()
    return exported


def _placed_views(model: Model, keyframes: Keyframes) -> Floats:
    """`rig_from_view`, with each view at the centre of the lens that faces it."""
    rig_from_view = keyframes.panorama.rig_from_view.copy()
    axes = np.array([camera.rig_from_camera[:3, 2] for camera in model.rig.cameras])
    used = np.unique(model.sights.cameras)
    rig_from_view[:, :3, 3] = model.centres[used[(rig_from_view[:, :3, 2] @ axes[used].T).argmax(1)]]
    return rig_from_view


def _share(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
