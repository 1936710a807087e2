"""Masks of the operator who carries the rig: given by the user, or found as what is static in the image.

A mask has its camera's image size, and is true where features must not be taken.
"""

import math
from collections.abc import Iterable, Sequence

import cv2
import numpy as np

from p365_capture.recordings.stream import Frame
from p365_core.formats.text.files import AnyPath, read_bytes
from p365_core.geometry.arrays import Bools, Floats, Image
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.images import decode_still
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_gt.sfm.settings import SETTINGS


def read_masks(paths: Sequence[AnyPath], rig: Rig) -> list[Bools]:
    """Read one image for each camera, white on the operator, and resize it to that camera."""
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
    mask = cv2.resize(image, size, interpolation=cv2.INTER_NEAREST) > image.max() / 2
    if (fraction := mask[_image_circle(camera.lens)].mean()) > SETTINGS.max_masked_fraction:
        raise InputError.at(path, f"it hides {fraction:.0%} of the image, so it may be inverted", fix)
    return np.asarray(mask)


def find_masks(frames: Iterable[Frame], rig: Rig) -> list[Bools]:
    """Mask, for each camera, whatever stays in place in its images while the scene moves."""
    samplers = [_FrameSampler(camera.lens) for camera in rig.cameras]
    for frame in frames:
        for camera, image in frame.images.items():
            samplers[camera].add(image)
    return [_static_mask(sampler, camera) for sampler, camera in zip(samplers, rig.cameras, strict=True)]


class _FrameSampler:
    """Keeps a bounded number of small grey frames, spread evenly over the time in which the camera moves."""

    def __init__(self, lens: Lens) -> None:
        factor = min(SETTINGS.mask_px_per_rad / lens.focal, 1)
        width, height = lens.known_size
        self.lens = lens.resized((math.ceil(width * factor), math.ceil(height * factor)))
        self.samples: list[Image] = []
        self._skipped, self._stride = 0, 1

    def add(self, image: Image) -> None:
        self._skipped += 1
        if self._skipped < self._stride:
            return
        self._skipped = 0
        small = cv2.resize(image, self.lens.known_size, interpolation=cv2.INTER_AREA)
        small = cv2.cvtColor(small, cv2.COLOR_RGB2GRAY) if small.ndim == 3 else small
        if not self.samples or cv2.absdiff(small, self.samples[-1]).mean() > SETTINGS.min_frame_change_grey:
            self.samples.append(small)
        if len(self.samples) == 2 * SETTINGS.mask_samples:
            self.samples, self._stride = self.samples[1::2], 2 * self._stride


def _static_mask(sampler: _FrameSampler, camera: Camera) -> Bools:
    valid = _image_circle(sampler.lens)
    if len(sampler.samples) >= SETTINGS.min_mask_samples:
        mask = _static_pixels(np.array(sampler.samples, np.float32), valid).astype(np.uint8)
        speck, gap, margin = map(disc, SETTINGS.mask_radii_px)
        mask = cv2.morphologyEx(mask, cv2.MORPH_OPEN, speck)
        mask = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, gap)
        mask = cv2.dilate(mask, margin)
        if mask[valid].mean() <= SETTINGS.max_masked_fraction:
            return np.asarray(cv2.resize(255 * mask, camera.lens.known_size) > 127)
    warn(
        "operator_not_masked",
        f"Too little changes in {camera.name}'s images to tell the carrier from the scene, so nothing is "
        "masked. If the carrier is in view, give --mask.",
    )
    return np.zeros(camera.lens.known_size[::-1], bool)


def _static_pixels(samples: Floats, valid: Bools) -> Bools:
    """Find the pixels (h, w) that are static over grey samples (n, h, w).

    Plain cloth keeps its grey level. A pattern keeps the direction of its gradients, whatever the exposure.
    """
    change = samples.std(0)
    steady = change < SETTINGS.max_static_change * np.median(change[valid])
    high_pass = [sample - cv2.GaussianBlur(sample, (0, 0), 2) for sample in samples]  # shading is no pattern
    gradients = np.array(np.gradient(high_pass, axis=(1, 2)))
    length_of_mean = cv2.blur(np.hypot(*gradients.mean(1)), (5, 5))
    mean_length = cv2.blur(np.hypot(*gradients).mean(0), (5, 5))
    threshold = SETTINGS.min_gradient_coherence * mean_length + SETTINGS.min_gradient_grey_per_px
    return np.asarray(valid & (steady | (length_of_mean > threshold)))


def disc(radius: int) -> Image:
    """Return a round structuring element with this radius in pixels."""
    return np.asarray(cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2))


def _image_circle(lens: Lens) -> Bools:
    """Return a mask of all pixels but the black corners round a fisheye's circle."""
    rays = lens.unproject(np.stack(np.meshgrid(*map(np.arange, lens.known_size)), -1))
    min_z = -np.inf if lens.model == "equirect" else math.cos(SETTINGS.max_incidence_rad)
    return np.asarray(rays[..., 2] > min_z)
