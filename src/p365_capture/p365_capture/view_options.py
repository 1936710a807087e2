"""Views as a user asks for them: NAME:KEY=VALUE,..."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from p365_capture.views import DOWN_VIEW, USER_VIEW, View, ViewRenderer
from p365_core.runtime.errors import InputError

logger = logging.getLogger(__name__)

_EXAMPLE = "Write it like left:pan=-90,tilt=-20,roll=0,fov=80,size=1280x720."
_LARGEST_SIDE = 8192


def parse_views(texts: Sequence[str], option: str, taken: Sequence[str] = ()) -> list[View]:
    """`option` names their source in errors, and `taken` are names that no view may have."""
    wanted: dict[str, View] = {}
    for text in texts:
        try:
            view = _parse(text)
        except ValueError as error:
            raise InputError.at(f"{option} {text}", str(error), _EXAMPLE) from error
        if view.name.lower() in (*wanted, *taken):
            raise InputError.at(f"{option} {text}", f"the name {view.name} is taken", "Choose another.")
        wanted[view.name.lower()] = view
    return list(wanted.values())


def _parse(text: str) -> View:
    name, _, settings = text.partition(":")
    if not re.fullmatch(r"\w[\w-]{0,63}", name):
        raise ValueError("a view starts with its name, of letters, digits, _ and -")
    changes: dict[str, Any] = {}
    for setting in filter(None, settings.replace(" ", "").split(",")):
        key, _, value = setting.partition("=")
        if key in changes:
            raise ValueError(f"{key} is given twice")
        changes[key] = _parse_value(key, value)
    return replace(DOWN_VIEW if name == DOWN_VIEW.name else USER_VIEW, name=name, **changes)


def _parse_value(key: str, value: str) -> float | tuple[int, int]:
    if key == "size":
        sides = re.fullmatch(r"([0-9]+)x([0-9]+)", value.lower())
        if not sides or any(int(side) % 2 or int(side) > _LARGEST_SIDE for side in sides.groups()):
            raise ValueError(f"the size must be WxH, both even and at most {_LARGEST_SIDE}")
        return int(sides[1]), int(sides[2])
    if key not in ("pan", "tilt", "roll", "fov"):
        raise ValueError(f"{key!r} is not one of pan, tilt, roll, fov and size")
    try:
        return math.radians(float(value))
    except ValueError:
        raise ValueError(f"{key} must be a number of degrees") from None


def check_coverage(renderer: ViewRenderer, option: str) -> None:
    for view, coverage in zip(renderer.views, renderer.coverage, strict=True):
        if not coverage:
            fix = f"Choose views that the lens sees with {option}, such as {option} user."
            raise InputError.at(f"view {view.name}", "no camera looks that way", fix)
        if coverage < 0.995:
            logger.warning("the cameras see %.0f%% of view %s; the rest is black.", 100 * coverage, view.name)
