"""A scene's boards and covers as flat sheets, in the arrays that `coverage.draw_sheets` takes."""

from dataclasses import dataclass

import numpy as np

from p365_capture.simulation.scene import Cover, Placement, Scene, box_corners
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.targets.pattern import Box, pattern_of

INK, PAPER = 0.03, 0.8  # the share of the light that each reflects


@dataclass(frozen=True, eq=False)
class _Face:
    xs: Floats
    ys: Floats
    shades: Floats


class Sheets:
    """The placements, then the covers. Sheet `k` has its front at face `2k` and its back at `2k + 1`.

    `tables` holds each face's grid lines (faces, 2, n + 1), and its cells' light and opacity
    (faces, n, n). The outermost cells are empty and reach to infinity.
    """

    def __init__(self, scene: Scene) -> None:
        self.world_from_sheet = np.reshape(
            [p.world_from_board for p in scene.placements] + [c.world_from_cover for c in scene.covers],
            (-1, 4, 4),
        ).astype(float)
        things: list[Placement | Cover] = [*scene.placements, *scene.covers]
        self.spans = np.reshape([(thing.start, thing.stop) for thing in things], (-1, 2))
        boxes = [scene.paper(p.board) for p in scene.placements] + [(0, 0, *c.size) for c in scene.covers]
        self.corners = np.reshape([box_corners(box) for box in boxes], (-1, 4, 3))
        faces = [_faces(scene, thing, box) for thing, box in zip(things, boxes, strict=True)]
        self.tables = _pack([face for pair in faces for face in pair])

    def view(self, world_from_camera: Floats, time: float) -> tuple[Ints, Floats, Floats, Floats]:
        """The sheets that exist at `time`, for a camera's poses (knots, 4, 4) through one exposure.

        For each: the face that shows, `sheet_from_camera` at the knots, the inward normals of the pyramid
        from the camera to its outline at mid-exposure, and the angle through which it moves.
        """
        present = np.flatnonzero((self.spans[:, 0] <= time) & (time < self.spans[:, 1]))
        paths = poses.invert(self.world_from_sheet[present])[:, None] @ world_from_camera
        middle, corners = len(world_from_camera) // 2, self.corners[present]
        eyes = paths[:, middle, :3, 3]
        nearest = np.clip(eyes, corners[:, 0], corners[:, 2])
        points = np.concatenate([corners, nearest[:, None]], axis=1)
        directions = _unit(poses.transform(poses.invert(paths), points[:, None]))
        sweeps = np.linalg.norm(np.diff(directions, axis=1), axis=-1).sum(1).max(1)
        outline, behind = directions[:, middle, :4], eyes[:, 2] > 0
        sides = (
            _unit(np.cross(outline, np.roll(outline, -1, axis=1))) * np.where(behind, -1, 1)[:, None, None]
        )
        return 2 * present + behind, np.ascontiguousarray(paths), np.ascontiguousarray(sides), sweeps


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12))


def _faces(scene: Scene, thing: Placement | Cover, box: Box) -> tuple[_Face, _Face]:
    xs, ys = np.array(box[0::2], float), np.array(box[1::2], float)
    if isinstance(thing, Cover):
        # Light of exactly 0 marks empty space.
        plain = _Face(xs, ys, np.array([[max(thing.shade, 1e-6)]]))
        return plain, plain
    pattern = pattern_of(thing.board)
    printed = _Face(
        np.concatenate([xs[:1], np.clip(pattern.xs * scene.print_scale, *xs), xs[1:]]),
        np.concatenate([ys[:1], np.clip(pattern.ys * scene.print_scale, *ys), ys[1:]]),
        np.pad(np.where(pattern.white, PAPER, INK), 1, constant_values=PAPER),
    )
    return printed, _Face(xs, ys, np.array([[PAPER]]))


def _pack(faces: list[_Face]) -> tuple[Floats, Floats, Floats]:
    side = max((max(face.shades.shape) for face in faces), default=0) + 2
    lines, light = np.full((len(faces), 2, side + 1), np.inf), np.zeros((len(faces), side, side))
    lines[:, :, 0] = -np.inf
    for index, face in enumerate(faces):
        rows, cols = face.shades.shape
        lines[index, 0, 1 : cols + 2], lines[index, 1, 1 : rows + 2] = face.xs, face.ys
        light[index, 1 : rows + 1, 1 : cols + 1] = face.shades
    return lines, light, (light > 0).astype(float)
