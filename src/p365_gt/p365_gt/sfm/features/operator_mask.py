"""The template of the carrier: whatever stays where it is in a camera's image."""

import logging
import math
from collections.abc import Iterable, Sequence

import cv2
import numpy as np

from p365_capture.recordings.stream import Frame
from p365_core.formats.text.files import AnyPath, read_bytes
from p365_core.geometry.arrays import Bools, Floats, Image
from p365_core.runtime.errors import InputError
from p365_core.sensors.images import decode_still
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_gt.sfm.features.panorama import RIM

log = logging.getLogger(__name__)

_PIXELS_PER_RADIAN = 60  # so coarse that a carrier who sways still stands still
_SAMPLES, _LEAST_SAMPLES = 32, 6
_MOVED = 3.0  # grey levels, on average, between two frames that both count
_STEADY = 0.2  # of the change that is usual in the image
_COHERENT = 0.75  # the length of the mean gradient, over the gradients' mean length
_FAINT = 0.2  # grey levels a pixel
_MOST_HIDDEN = 0.6
_SPECK, _GAP, _MARGIN = 2, 5, 3  # radii, in coarse pixels


def read_masks(paths: Sequence[AnyPath], rig: Rig) -> list[Bools]:
    """The user's templates, white where hidden, at their cameras' sizes."""
    if len(paths) != len(rig.cameras):
        fix = f"Give one --mask for each of {', '.join(rig.names)}, in that order."
        raise InputError.at("--mask", f"{len(paths)} given for {len(rig.cameras)} cameras", fix)
    return [_read_mask(path, camera) for path, camera in zip(paths, rig.cameras, strict=True)]


def _read_mask(path: AnyPath, camera: Camera) -> Bools:
    fix = "Give an image of the camera's size: white on the carrier, and black elsewhere."
    try:
        image = decode_still(np.frombuffer(read_bytes(path), np.uint8), colour=False)
    except ValueError as error:
        raise InputError.at(path, str(error), fix) from None
    (height, width), size = image.shape, camera.lens.known_size
    if abs(width * size[1] / (height * size[0]) - 1) > 0.01:
        cause = f"it is {width}x{height}, and {camera.name}'s images are {size[0]}x{size[1]}"
        raise InputError.at(path, cause, fix)
    hidden = cv2.resize(image, size, interpolation=cv2.INTER_NEAREST) > image.max() / 2
    if (share := hidden[_lit(camera.lens)].mean()) > _MOST_HIDDEN:
        raise InputError.at(path, f"it hides {share:.0%} of the image, so it may be inverted", fix)
    return np.asarray(hidden)


def find_masks(frames: Iterable[Frame], rig: Rig) -> list[Bools]:
    """For each camera, true where hidden."""
    samplers = [_Sampler(camera.lens) for camera in rig.cameras]
    for frame in frames:
        for camera, image in frame.images.items():
            samplers[camera].offer(image)
    return [_template(sampler, camera) for sampler, camera in zip(samplers, rig.cameras, strict=True)]


class _Sampler:
    """Keeps small frames, spread evenly over the time in which the camera moves."""

    def __init__(self, lens: Lens) -> None:
        factor = min(_PIXELS_PER_RADIAN / lens.focal, 1)
        self.lens = lens.resized(
            (math.ceil(lens.known_size[0] * factor), math.ceil(lens.known_size[1] * factor))
        )
        self.kept: list[Image] = []
        self._offered, self._every = 0, 1

    def offer(self, image: Image) -> None:
        self._offered += 1
        if self._offered < self._every:
            return
        small = cv2.resize(image, self.lens.known_size, interpolation=cv2.INTER_AREA)
        small = cv2.cvtColor(small, cv2.COLOR_RGB2GRAY) if small.ndim == 3 else small
        self._offered = 0
        if not self.kept or cv2.absdiff(small, self.kept[-1]).mean() > _MOVED:
            self.kept.append(small)
        if len(self.kept) == 2 * _SAMPLES:
            self.kept, self._every = self.kept[1::2], 2 * self._every


def _template(sampler: _Sampler, camera: Camera) -> Bools:
    lit = _lit(sampler.lens)
    hidden = np.zeros_like(lit)
    if len(sampler.kept) >= _LEAST_SAMPLES:
        hidden = _tidied(_still(np.array(sampler.kept, np.float32), lit))
    if len(sampler.kept) < _LEAST_SAMPLES or hidden[lit].mean() > _MOST_HIDDEN:
        log.warning(
            "Too little changes in %s's images to tell the carrier from the scene, so nothing is masked. "
            "If the carrier is in view, give --mask.",
            camera.name,
        )
        hidden[:] = False
    return np.asarray(cv2.resize(255 * hidden.astype(np.uint8), camera.lens.known_size) > 127)


def _still(samples: Floats, lit: Bools) -> Bools:
    """Plain cloth keeps its grey. A pattern keeps the direction of its edges, whatever the exposure."""
    change = samples.std(0)
    detail = [sample - cv2.GaussianBlur(sample, (0, 0), 2) for sample in samples]  # shading is no pattern
    gradients = np.array(np.gradient(detail, axis=(1, 2)))
    common, each = np.hypot(*gradients.mean(1)), np.hypot(*gradients).mean(0)
    coherent = cv2.blur(common, (5, 5)) > _COHERENT * cv2.blur(each, (5, 5)) + _FAINT
    return np.asarray(lit & (coherent | (change < _STEADY * np.median(change[lit]))))


def _tidied(still: Bools) -> Bools:
    mask = cv2.morphologyEx(still.astype(np.uint8), cv2.MORPH_OPEN, disc(_SPECK))
    return np.asarray(cv2.dilate(cv2.morphologyEx(mask, cv2.MORPH_CLOSE, disc(_GAP)), disc(_MARGIN)) > 0)


def disc(radius: int) -> Image:
    return np.asarray(cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2))


def _lit(lens: Lens) -> Bools:
    """All but the black corners round a fisheye's circle."""
    rays = lens.unproject(np.stack(np.meshgrid(*map(np.arange, lens.known_size)), -1))
    return np.asarray(rays[..., 2] > (-2 if lens.model == "equirect" else math.cos(RIM)))
