"""Takes in which one fault grows until no board is found, and so is each such frame's true cause."""

from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np

from p365_capture.recordings.stream import Frame
from p365_capture.simulation.motion import walk
from p365_capture.simulation.render import Renderer, Sensor
from p365_capture.simulation.scene import default_boards, floor_scene
from p365_core.geometry import poses
from p365_gt.frontend.tracker import track_part

GAMMA = 2.2


def exposed(image, stops, rng, noise=1.5, flare=0.0):
    """With 2 ** stops times the light, of which the share `flare` is spread over the whole image."""
    light = (image / np.float32(255)) ** GAMMA
    light = 2**stops * ((1 - flare) * light + flare * light.mean())
    return noisy(255 * light ** (1 / GAMMA), rng, noise)


def noisy(levels, rng, noise=1.5):
    return (levels + noise * rng.standard_normal(levels.shape, np.float32)).clip(0, 255).astype(np.uint8)


def smeared(image, length, angle, rng):
    kernel, end = np.zeros((2 * length + 1,) * 2, np.float32), length / 2 * np.exp(1j * angle)
    ends = [(round(length + sign * end.real), round(length + sign * end.imag)) for sign in (-1, 1)]
    cv2.line(kernel, *ends, 1.0)
    return noisy(cv2.filter2D(image.astype(np.float32), -1, kernel / kernel.sum()), rng)


def covered(image, level, rng):
    """By something out of focus, which is unevenly lit."""
    shading = rng.uniform(0.7, 1.3, (2, 3)).astype(np.float32)
    return noisy(level * cv2.resize(shading, image.shape[::-1], interpolation=cv2.INTER_CUBIC), rng)


def shrunk(image, factor, rng):
    """Seen from `factor` times as far, on a floor with a faint pattern."""
    floor = cv2.resize(rng.normal(image.mean(), 6, (90, 90)).astype(np.float32), image.shape[::-1])
    small = cv2.resize(image, None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA)
    top, left = np.subtract(image.shape, small.shape) // 2
    floor[top : top + small.shape[0], left : left + small.shape[1]] = small
    return noisy(floor, rng)


def panned(image, other, angle, focal):
    """Turned by `angle` radians towards another scene, which fills what the image does not show."""
    height, width = image.shape
    matrix = np.array([[focal, 0, width / 2], [0, focal, height / 2], [0, 0, 1]])
    warp = matrix @ poses.rotation_from_vector([0, -min(angle, 1.5), 0]) @ np.linalg.inv(matrix)
    return cv2.warpPerspective(image, warp, (width, height), other.copy(), borderMode=cv2.BORDER_TRANSPARENT)


def spoil(image, cause, amount, rng):
    """A fault of the image itself. `amount` runs from 0, which may still be readable, to 1."""
    if cause == "dark":
        return exposed(image, -9 - 5 * amount, rng, rng.uniform(1, 4))
    if cause == "bright":
        return exposed(image, 3 + 3 * amount, rng, flare=0.15)
    if cause == "blurred":
        return smeared(image, round(12 + 40 * amount), rng.uniform(0, np.pi), rng)
    return covered(image, 15 + 150 * amount, rng)


def simulated_frames(rig, cause, seed=0, count=6):
    """The images, by camera, of a sound frame and then of those with the fault."""
    rng, is_narrow = np.random.default_rng(seed), rig.cameras[0].lens.model == "pinhole"
    motion = walk(seed, radius=0.6, height=0.7, tilt=0.86 if is_narrow else 0.0)
    renderer = Renderer(floor_scene(default_boards(), 3, seed), rig, Sensor(seed=seed))

    def moved(rise=0.0, turn=0.0):
        def at(times):
            world_from_rig = motion(np.zeros_like(times)) @ poses.exp([turn, 0, 0, 0, 0, 0])
            world_from_rig[:, :3, 3] *= 1 + rise
            return world_from_rig

        return renderer.render(at, rise + turn).images

    sound, amounts = moved(), np.linspace(0, 1, count)
    if cause == "too_far":
        return [sound, *(moved(rise=rise) for rise in 2.2 * amounts[1:])]
    if cause == "out_of_view":
        return [sound, *(moved(turn=turn) for turn in 1.6 * amounts[1:])]
    return [sound, *({k: spoil(image, cause, each, rng) for k, image in sound.items()} for each in amounts)]


def tracked(frames, rig, boards):
    """The sequence of these images, by camera, at 30 Hz."""
    stamped = [Frame(index * 33_333_333, images) for index, images in enumerate(frames)]
    recording = SimpleNamespace(
        rig=rig,
        timed=True,
        length=len(frames),
        path=Path("take"),
        other_cameras=(),
        grey_ranges=[(0, 255)] * len(rig.cameras),
        frames=lambda first, stop: stamped[first:stop],
    )
    return track_part(recording, boards)[0]
