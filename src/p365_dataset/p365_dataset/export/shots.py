"""The cameras of an export: a rig's own where the format can describe them, and otherwise rendered views."""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_capture.views.renderer import View, ViewRenderer, check_coverage, locate_view, parse_views
from p365_core.geometry.arrays import Floats, Image
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

log = logging.getLogger(__name__)

_PINHOLES = ("pinhole", "rational")
_AROUND = {"front": 0, "right": 90, "back": 180, "left": -90}
_NARROWEST = math.radians(5)


@dataclass(frozen=True, eq=False)
class Shot:
    """A pinhole camera. `sources` are the indices in the recording of its renderer's cameras, or its own."""

    name: str
    lens: Lens
    rig_from_camera: Floats
    sources: tuple[int, ...]
    renderer: ViewRenderer | None = None

    def image(self, images: Mapping[int, Image]) -> Image | None:
        """None if the frame lacks a camera that it needs."""
        own = {place: images[index] for place, index in enumerate(self.sources) if index in images}
        if self.renderer is None:
            return own.get(0)
        return self.renderer.render(own)[0] if self.renderer.cameras <= own.keys() else None

    @property
    def cornered(self) -> tuple[float, float, float, float]:
        """fx, fy, cx and cy where the first pixel's centre is (0.5, 0.5), as in COLMAP and Nerfstudio."""
        fx, fy, cx, cy = self.lens.parameters[:4]
        return fx, fy, cx + 0.5, cy + 0.5


def camera_shots(cameras: Sequence[Camera], chosen: Sequence[int], terms: int) -> list[Shot]:
    """`terms` is how many of OpenCV's distortion terms the format has."""
    shots = [shot for index in chosen for shot in _own_shots(cameras[index], index, terms)]
    names = [re.sub(r"[^A-Za-z0-9-]+", "_", shot.name).strip("_")[:64] or "cam" for shot in shots]
    if len({name.lower() for name in names}) < len(names):
        names = [f"{name}{number}" for number, name in enumerate(names)]
    return [replace(shot, name=name) for shot, name in zip(shots, names, strict=True)]


def view_shots(cameras: Sequence[Camera], texts: Sequence[str]) -> list[Shot]:
    rig, shots = Rig(tuple(cameras)), []
    for view in parse_views(texts, "--view"):
        renderer, rig_from_view = ViewRenderer(rig, [view]), locate_view(rig, view)
        check_coverage(renderer, "--view")
        centres = np.array([rig.cameras[index].rig_from_camera[:3, 3] for index in renderer.cameras])
        if (offset := np.linalg.norm(centres - rig_from_view[:3, 3], axis=1).max()) > 1e-3:
            log.warning(
                f"view {view.name} joins lenses that are {1000 * offset:.0f} mm apart, so no one pose fits "
                "all of its pixels."
            )
        pose = cameras[0].rig_from_camera @ rig_from_view
        shots.append(Shot(view.name, view.lens, pose, tuple(range(len(cameras))), renderer))
    return shots


def _own_shots(camera: Camera, index: int, terms: int) -> list[Shot]:
    lens = camera.lens
    if lens.model in _PINHOLES and not any(lens.parameters[4 + terms :]):
        return [Shot(camera.name, lens, camera.rig_from_camera, (index,))]
    side = max(2 * round(lens.focal), 2)  # 90 degrees at the lens's own resolution
    if lens.model == "equirect":
        views = [View(name, math.radians(pan), size=(side, side)) for name, pan in _AROUND.items()]
    else:
        views = [_widest_view(camera, lens.known_size if lens.model in _PINHOLES else (side, side))]
    rig = Rig.single(lens)
    return [
        Shot(v.name, v.lens, camera.rig_from_camera @ v.rig_from_view, (index,), ViewRenderer(rig, [v]))
        for v in views
    ]


def _widest_view(camera: Camera, size: tuple[int, int]) -> View:
    """Along the axis, narrowed until the lens sees all of it."""
    lens, steps = camera.lens, np.linspace(0, 1, 33)
    rim = np.array([p for t in steps for p in ((t, 0), (t, 1), (0, t), (1, t))]) * size - 0.5
    view = View(camera.name, fov=2 * math.atan(size[0] / 2 / lens.focal), size=size)
    while not lens.in_image(lens.project(view.lens.unproject(rim))).all():
        view = replace(view, fov=0.99 * view.fov)
        if view.fov < _NARROWEST:
            raise InputError.at(camera.name, "its axis lies outside its image", "Choose a view with --view.")
    return view
