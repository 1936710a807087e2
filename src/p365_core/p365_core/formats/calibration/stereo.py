"""Several cameras in OpenCV's terms: a stereo calibration, or an array of Caliscope or Anipose."""

import re
from pathlib import Path

import numpy as np

from p365_core.formats.calibration import opencv
from p365_core.formats.documents.io import Entry, read_document
from p365_core.formats.text.files import natural_key
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.rig import UNPLACED, Camera, Rig

_SIDES = (("1", "2"), ("0", "1"), ("left", "right"), ("l", "r"))  # before or after a key, as in M1 or K_left
_ROTATION_KEYS = ("r", "rot", "rotation", "rotationmatrix", "rvec", "om")
_TRANSLATION_KEYS = ("t", "trans", "translation", "translationvector", "tvec")


def read_cameras(document: Entry) -> Rig | None:
    """Read a document with several camera matrices, or return None for any other."""
    array = document["cameras"] if "cameras" in document.names else document
    names = [name for name in array.names if re.fullmatch(r"(cam(era)?_?)?\d+", name)]
    cameras = [array[name] for name in sorted(names, key=natural_key)]
    if cameras and all(map(opencv.holds_matrix, cameras)):
        # Caliscope and Anipose, which call it matrix, state camera_from_world. Others may state the inverse.
        if "matrix" in cameras[0].names and np.isfinite(_transform(cameras[0])).all():
            return _rig(cameras, [_transform(camera) for camera in cameras])
        others = [_right_from_left(document)] if len(cameras) == 2 else [UNPLACED] * (len(cameras) - 1)
        return _rig(cameras, [np.eye(4), *others])
    for sides in _SIDES:
        cameras = [_one_side(document, side, other) for side, other in (sides, sides[::-1])]
        if all(opencv.holds_matrix(camera) for camera in cameras) and not opencv.holds_matrix(document):
            return _rig(cameras, [np.eye(4), _right_from_left(document)])
    return None


def _rig(cameras: list[Entry], camera_from_worlds: list[Floats]) -> Rig:
    pairs = enumerate(zip(map(opencv.read_matrix_document, cameras), camera_from_worlds, strict=True))
    return Rig(tuple(Camera(f"cam{n}", lens, poses.invert(pose)) for n, (lens, pose) in pairs))


def _one_side(document: Entry, side: str, other: str) -> Entry:
    """Return one camera's keys without their mark, among the keys that both cameras share."""
    shared = {}
    own: dict[str, object] = {}
    for name in document.names:
        key, entry = opencv.fold(name), document[name]
        if key in (side, f"{side}camera", f"camera{side}"):
            own |= {inner: entry[inner].value for inner in entry.names}
        elif unmarked := _unmarked(key, side):
            own[unmarked] = entry.value
        elif not _unmarked(key, other):
            shared[name] = entry.value
    return Entry(shared | own, document.path)


def _unmarked(key: str, side: str) -> str:
    """Return the key of a lens or a rectification without the mark of this side, or nothing for any other."""
    rests = {key.removeprefix(side), key.removesuffix(side)} - {key}
    return next((rest for rest in rests if rest in {*opencv.LENS_KEYS, "r", "p"}), "")


def _right_from_left(document: Entry) -> Floats:
    """OpenCV's sample program saves R and T in extrinsics.yml, beside intrinsics.yml."""
    path = Path(document.path)
    beside = path.with_name(path.name.replace("intrinsic", "extrinsic"))
    if not opencv.find(document, _TRANSLATION_KEYS) and beside != path and beside.is_file():
        document = Entry(read_document(beside), beside)
    return _transform(document)


def _transform(entry: Entry) -> Floats:
    """Return the transform (4, 4) of a translation and a rotation matrix or vector, or else `UNPLACED`."""
    rotation, translation = opencv.find(entry, _ROTATION_KEYS), opencv.find(entry, _TRANSLATION_KEYS)
    if not (rotation and translation):
        return UNPLACED
    is_vector = len(rotation.numbers()) == 3
    matrix = poses.rotation_from_vector(rotation.numbers()) if is_vector else rotation.rotation()
    return poses.compose(matrix, translation.numbers(3))
