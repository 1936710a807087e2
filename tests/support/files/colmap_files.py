"""COLMAP's lists of images and cameras, as text and in binary."""

import struct

import numpy as np

from p365_core.geometry import poses


def _rows(world_from_cameras):
    values = poses.to_values(poses.invert(np.asarray(world_from_cameras)))
    return values[:, [6, 3, 4, 5, 0, 1, 2]].tolist()


def images_text(names, world_from_cameras, points="10.5 20 -1 30 40 7"):
    rows = enumerate(zip(names, _rows(world_from_cameras), strict=True), 1)
    lines = (f"{number} {' '.join(map(str, row))} 1 {name}\n{points}\n" for number, (name, row) in rows)
    return "# Image list with two lines of data per image:\n" + "".join(lines)


def images_binary(names, world_from_cameras):
    data = struct.pack("<Q", len(names))
    for number, (name, row) in enumerate(zip(names, _rows(world_from_cameras), strict=True), 1):
        data += struct.pack("<I7dI", number, *row, 1) + name.encode() + struct.pack("<xQ2dq", 1, 10.5, 20, -1)
    return data


def cameras_binary(model, *parameters):
    return struct.pack(f"<QIiQQ{len(parameters)}d", 1, 1, model, 640, 480, *parameters)
