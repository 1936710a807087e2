"""The flaws of a real take, drawn from physical figures: in the calibration, the print and the camera.

None uses a model of the solver's, so a take with flaws tests the solver's assumptions too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from p365_capture.simulation.scene import BEND_NODES, Placement, Scene
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig

_FLAWS_STREAM, _SHAPES_STREAM, _CALIBRATION_STREAM = 5, 6, 7  # of the seed's random numbers
_LEVER_M = 0.2  # a camera that is misplaced by an angle is also shifted by this length times the angle


@dataclass(frozen=True)
class Flaws:
    """The size of each flaw, or 0 for none.

    Attributes:
        lens: The standard deviation of the calibration's relative error in the focal length. Its centre and
            distortion are off in proportion.
        rig: The RMS error, in radians, of the calibration's rotation of each camera but the first.
        readout: Seconds from the top row's exposure to the bottom row's.
        bend: A sheet's typical height in metres, from its lowest point to its highest.
        scale: The print's relative error in size, as the mean of both axes.
        aspect: Its relative error in height, less that in width.
        ink: How far the ink spreads beyond each edge, in metres.
        growth: How far outside each edge a detector finds it, in pixels.
        stitch: The metres between the two lenses from which a 360 image is stitched.
        stabilise: The share of the shake that the camera takes out of its images.
    """

    lens: float = 0.0
    rig: float = 0.0
    readout: float = 0.0
    bend: float = 0.0
    scale: float = 0.0
    aspect: float = 0.0
    ink: float = 0.0
    growth: float = 0.0
    stitch: float = 0.0
    stabilise: float = 0.0


class _FlawKind(NamedTuple):
    typical: Callable[[Generator], float]
    low: float
    high: float


_KINDS = {
    "lens": _FlawKind(lambda _: 0.003, 0, 0.05),  # a factory's calibration, or one's own a month later
    "rig": _FlawKind(lambda _: math.radians(0.3), 0, 0.1),
    "readout": _FlawKind(lambda rng: rng.uniform(0.005, 0.03), -1, 1),  # action cameras to phones
    "bend": _FlawKind(lambda rng: 0.001 * 2 ** rng.uniform(-1.5, 1.5), 0, 0.01),  # glued, to merely taped
    "scale": _FlawKind(lambda rng: rng.normal(0, 0.002), -0.1, 0.1),  # office printers at 100 %
    "aspect": _FlawKind(lambda rng: rng.normal(0, 0.003), -0.03, 0.03),  # their feed against their drum
    "ink": _FlawKind(lambda rng: rng.uniform(0, 1e-4), -5e-4, 5e-4),  # up to two dots at 600 dpi
    "growth": _FlawKind(lambda rng: rng.uniform(-0.3, 0.1), -2, 2),  # blur and gamma let white eat into black
    "stitch": _FlawKind(lambda rng: rng.uniform(0.02, 0.035), 0, 0.2),  # pocket 360 cameras
    "stabilise": _FlawKind(lambda _: 1.0, 0, 1),
}


def choose_flaws(text: str, rig: Rig, seed: int, *, fps: float, detections: bool) -> Flaws:
    """The flaws that `--flaws` lists, each as NAME=SIZE or as a NAME whose size the seed draws.

    `random` stands for all that suit the rig, except stabilisation. No flaw's size depends on another's.
    """
    rng, unsuited = np.random.default_rng([seed, _FLAWS_STREAM]), _unsuited(rig, detections)
    typical = {name: float(kind.typical(rng)) for name, kind in _KINDS.items()}
    typical["readout"] = min(typical["readout"], 0.9 / fps)
    items = [[part.strip() for part in item.split("=", 1)] for item in text.lower().split(",")]
    sizes = {}
    if ["random"] in items:
        sizes = {name: size for name, size in typical.items() if name not in (*unsuited, "stabilise")}
    for name, *given in (item for item in items if item not in (["random"], [""])):
        if name not in _KINDS:
            raise InputError.at("--flaws", f"{name!r} is unknown", f"Choose random, or {', '.join(_KINDS)}.")
        sizes[name] = _parse_size(name, given[0], fps) if given else typical[name]
        if sizes[name] and name in unsuited:
            raise InputError.at("--flaws", f"{name} needs {unsuited[name]}", "Leave it out, or change that.")
    return Flaws(**sizes)


def _unsuited(rig: Rig, detections: bool) -> dict[str, str]:
    """The flaws that this simulation cannot have, and what each of them needs."""
    models = [camera.lens.model for camera in rig.cameras]
    needs = {
        "lens": (set(models) != {"equirect"}, "a --camera with a lens to calibrate"),
        "rig": (len(models) > 1, "a --camera with several lenses"),
        "growth": (detections, "--detections, since a video gets it from its blur"),
        "stitch": (models == ["equirect"], "--camera equirect"),
        "stabilise": (len(models) == 1, "a --camera with one image"),
    }
    return {name: need for name, (is_met, need) in needs.items() if not is_met}


def _parse_size(name: str, text: str, fps: float) -> float:
    low, high = (bound / (fps if name == "readout" else 1) for bound in _KINDS[name][1:])
    try:
        size = float(text)
    except ValueError:
        size = math.nan
    if not low <= size <= high:
        fix = f"Choose from {low:g} to {high:g}, in metres, radians or seconds where it has a unit."
        raise InputError.at("--flaws", f"{name} cannot be {text!r}", fix)
    return size


def miscalibrated(rig: Rig, flaws: Flaws, seed: int) -> Rig:
    """What a calibration with these flaws says of the true `rig`."""
    cameras = []
    for index, camera in enumerate(rig.cameras):
        rng = np.random.default_rng([seed, _CALIBRATION_STREAM, index])
        twist = rng.normal(0, flaws.rig / math.sqrt(3), 6) * np.repeat([1, _LEVER_M], 3)
        if flaws.rig and index:
            camera = replace(
                camera, rig_from_camera=camera.rig_from_camera @ poses.exp(twist), pose_covariance=None
            )
        if flaws.lens and camera.lens.parameters:
            camera = camera.with_lens(_wrong_lens(camera.lens, flaws.lens, rng))
        cameras.append(camera)
    return Rig(tuple(cameras), rig.imu)


def _wrong_lens(lens: Lens, sigma: float, rng: Generator) -> Lens:
    """The lens with its focal length off by `sigma`, and its pixels' aspect by a tenth of that.

    The centre is off by `sigma / 2` radians each way. The distortion terms together move the image by an RMS
    of `sigma / 6` radians.
    """
    names, values = np.array(lens.parameter_names), np.array(lens.parameters)
    pixels = np.stack(np.meshgrid(*(np.linspace(0, side - 1, 15) for side in lens.known_size)), -1)
    effects = np.sqrt(np.nanmean((lens.parameter_jacobian(lens.unproject(pixels)) ** 2).sum(2), (0, 1)))
    is_focal, is_centre = np.isin(names, ("fx", "fy", "a0")), np.isin(names, ("cx", "cy"))
    is_distortion = ~is_focal & ~is_centre & (names != "alpha") & (effects > 0)  # alpha is bounded
    errors, pixel_sigma = rng.normal(size=len(names)), sigma * lens.focal
    values[is_focal] *= 1 + sigma * (rng.normal() + errors[is_focal] / 10 / math.sqrt(2))
    values[is_centre] += errors[is_centre] * pixel_sigma / 2
    share = pixel_sigma / 6 / math.sqrt(max(is_distortion.sum(), 1))
    values[is_distortion] += errors[is_distortion] * share / effects[is_distortion]
    return Lens(lens.model, tuple(values), lens.size)


def misprinted(scene: Scene, flaws: Flaws) -> Scene:
    """The scene with its sheets printed and bent as the flaws say. Each keeps its pose."""
    placements = list(scene.placements)
    if flaws.scale or flaws.aspect:
        stretch = 1 + flaws.scale + np.array([-0.5, 0.5]) * flaws.aspect
        placements = [_stretched(placement, stretch) for placement in placements]
    if flaws.bend:
        rng = np.random.default_rng([scene.seed, _SHAPES_STREAM])
        placements = [replace(each, bend=_bend(scene, each, flaws.bend, rng)) for each in placements]
    return replace(scene, placements=tuple(placements), ink_spread=flaws.ink)


def _stretched(placement: Placement, stretch: Floats) -> Placement:
    width, height = (stretch * placement.board.layout.size).tolist()
    layout = replace(placement.board.layout, measured_width=width, measured_height=height)
    return replace(placement, board=replace(placement.board, layout=layout))


def _bend(scene: Scene, placement: Placement, height: float, rng: Generator) -> Floats:
    """A `Placement.bend` of about `height` metres: a bow, a twist, a curled corner and the ripples of damp.

    It has no mean and no tilt over the pattern, so the board's pose is that of the best plane.
    """
    left, top, right, bottom = scene.paper(placement.board)
    points = np.stack(
        np.meshgrid(np.linspace(left, right, BEND_NODES), np.linspace(top, bottom, BEND_NODES)), -1
    )
    unit = (points - points.mean((0, 1))) / np.ptp(points, axis=(0, 1)) * 2  # from -1 to 1

    def along_any_direction() -> Floats:
        angle = rng.uniform(0, 2 * np.pi)
        return np.asarray(unit @ [np.cos(angle), np.sin(angle)])

    shape = rng.normal() * np.cos(np.pi / 2 * along_any_direction()) + rng.normal(0, 0.4) * unit.prod(-1)
    shape -= rng.exponential() * np.exp((unit @ rng.choice([-1, 1], 2) - 2) / rng.uniform(0.3, 0.8))
    for waves in rng.uniform(1, 2.5, 3):  # across the sheet
        shape += rng.normal(0, 0.05) * np.cos(
            np.pi * waves * along_any_direction() + rng.uniform(0, 2 * np.pi)
        )
    plane = np.dstack([unit, np.ones_like(shape)])
    on_pattern = ((points >= 0) & (points <= placement.board.layout.size)).all(-1)
    shape -= plane @ np.linalg.lstsq(plane[on_pattern], shape[on_pattern], rcond=None)[0]
    return np.asarray(shape * height * rng.uniform(0.5, 1.5) / np.ptp(shape[on_pattern]))
