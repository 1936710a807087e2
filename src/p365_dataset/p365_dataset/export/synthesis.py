"""Posed images for view synthesis: a COLMAP model, and Nerfstudio's transforms.json."""

from pathlib import Path
from typing import Any

import numpy as np

from p365_core.formats.documents.io import write_document
from p365_core.formats.point_clouds import Cloud, write_ply
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image
from p365_dataset.export.footage import Footage, Still
from p365_dataset.export.request import Request
from p365_dataset.export.shots import Shot
from p365_dataset.export.source import Source
from p365_dataset.export.text import cells, w_first, write_lines

_TERMS = ("k1", "k2", "p1", "p2")  # all that the trainers of both families understand
_OPTICAL_FROM_OPENGL = np.diag([1.0, -1.0, -1.0, 1.0])
_EXACT = ".17g"


def export_colmap(source: Source, request: Request, folder: Path) -> int:
    cloud = source.cloud() or Cloud(source.marker_corners(), {})
    shots, stills = _write_images(source, request, folder)
    model = folder / "sparse" / "0"
    cameras = (_camera_line(number, shot) for number, shot in enumerate(shots, 1))
    write_lines(model / "cameras.txt", ["# CAMERA_ID MODEL WIDTH HEIGHT PARAMS[]", *cameras])
    images = (_image_lines(number, still) for number, still in enumerate(stills, 1))
    header = (
        "# IMAGE_ID QW QX QY QZ TX TY TZ (camera_from_world) CAMERA_ID NAME, and an empty line of POINTS2D"
    )
    write_lines(model / "images.txt", [header, *images])
    rows = zip(cloud.points.tolist(), _colours(cloud).tolist(), strict=True)
    points = (f"{n} {cells(point)} {cells(rgb, form='d')} 0" for n, (point, rgb) in enumerate(rows, 1))
    write_lines(model / "points3D.txt", ["# POINT3D_ID X Y Z R G B ERROR", *points])
    return len(stills)


def export_nerfstudio(source: Source, request: Request, folder: Path) -> int:
    """A ground-truth result gets no points: its flat boards would seed a splat worse than chance does."""
    cloud = source.cloud()
    shots, stills = _write_images(source, request, folder)
    lenses = [_intrinsics(shot) for shot in shots]
    shared = lenses[0] if all(lens == lenses[0] for lens in lenses) else {}
    document: dict[str, Any] = {"format": 1, "camera_model": "OPENCV", **shared}
    if cloud is not None:
        write_ply(folder / "points.ply", cloud.points, _colours(cloud))
        document["ply_file_path"] = "points.ply"
    document["frames"] = [
        {"file_path": f"images/{still.name}", "transform_matrix": _opengl(still.world_from_camera)}
        | ({} if shared else lenses[still.shot])
        for still in stills
    ]
    write_document(folder / "transforms.json", document)
    return len(stills)


def _write_images(source: Source, request: Request, folder: Path) -> tuple[list[Shot], list[Still]]:
    footage = Footage(source, request)
    shots = footage.shots(len(_TERMS))
    (folder / "images").mkdir()  # even if empty, it replaces the images of an earlier export
    return shots, footage.stills(shots, folder / "images", "{name}_{number:06d}.jpg")


def _camera_line(number: int, shot: Shot) -> str:
    terms, (width, height) = shot.lens.parameters[4:8], shot.lens.known_size
    model, values = ("OPENCV", (*shot.cornered, *terms)) if any(terms) else ("PINHOLE", shot.cornered)
    return f"{number} {model} {width} {height} {cells(values, form=_EXACT)}"


def _image_lines(number: int, still: Still) -> str:
    """Every digit counts, since the translation carries the rotation times the distance from the origin."""
    camera_from_world = poses.invert(still.world_from_camera)
    pose = cells([*w_first(camera_from_world), *camera_from_world[:3, 3]], form=_EXACT)
    return f"{number} {pose} {still.shot + 1} {still.name}\n"


def _intrinsics(shot: Shot) -> dict[str, float]:
    values = (*shot.cornered, *shot.lens.known_size, *shot.lens.parameters[4:8])
    return dict(zip(("fl_x", "fl_y", "cx", "cy", "w", "h", *_TERMS), values, strict=True))


def _opengl(world_from_camera: Floats) -> Floats:
    return np.asarray((world_from_camera @ _OPTICAL_FROM_OPENGL).round(12) + 0.0)


def _colours(cloud: Cloud) -> Image:
    return np.full((len(cloud.points), 3), 128, np.uint8) if cloud.colours is None else cloud.colours
