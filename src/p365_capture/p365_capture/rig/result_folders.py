"""What a result folder remembers: the rig's other cameras, and where its inputs are.

An input is sought twice: by its absolute path, which holds if the result is moved alone, and by its path
from the result, which holds if the two are moved together. A journal records the second. For a `gt` result it
follows from the manifest.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from p365_core.formats.bags.files import split_choice
from p365_core.formats.text.files import AnyPath
from p365_core.runtime.output import original_place

WHOLE_RIG = "whole_rig.yaml"  # written only where the calibration has cameras that did not film


def locate_paths(text: str, base: Path) -> tuple[str, list[Path]]:
    """Return an option's text with its paths made absolute from `base`, and those paths.

    The text may be FILE:CHOICE or LEFT,RIGHT. Text that names no file, such as a camera's name, is unchanged.
    """
    if text.strip() in ("", "equirect") or "\0" in text:
        return text, []
    whole = os.path.join(base, os.path.expanduser(text))  # noqa: PTH111, PTH118 (a choice keeps its slashes)
    if os.path.lexists(path := split_choice(whole)[0]):
        return whole, [path]
    for comma in (index for index, letter in enumerate(text) if letter == ","):
        pair = [base / side.strip() for side in (text[:comma], text[comma + 1 :]) if side.strip()]
        if len(pair) == 2 and all(map(os.path.lexists, pair)):
            return ",".join(map(str, pair)), pair
    return text, []


def remember_inputs(
    options: Mapping[str, object], result: AnyPath | None = None
) -> dict[str, dict[str, str]]:
    """The `path` of each option that names files, by its name; with `result`, also the path `from_result`."""
    inputs = {}
    for name, value in options.items():
        if not isinstance(value, str | os.PathLike):
            continue
        text, paths = locate_paths(os.fspath(value), Path.cwd())
        if not paths:
            continue
        choice = split_choice(text)[1] if len(paths) == 1 else ""
        suffix, real = f":{choice}" if choice else "", list(map(_without_dots, paths))
        inputs[name] = {"path": ",".join(map(str, real)) + suffix}
        if result is not None:
            relative = (os.path.relpath(path, os.path.realpath(result)) for path in real)
            inputs[name]["from_result"] = ",".join(relative) + suffix
    return inputs


def recall_input(record: Any, name: str, result: Path) -> list[str]:
    """What the option `name` may mean today: texts whose files exist, the likeliest first.

    `record` is the result's document, with the options under `settings` and their files under `inputs`.
    Results of p365 0.1 have no `inputs`. There a relative path is tried from each folder above the result
    and from the current one, and the result's own files do not count.
    """
    result = result.resolve()
    match record:
        case {"inputs": dict(inputs)}:
            entry = inputs.get(name)
            texts = [entry.get(key) for key in ("path", "from_result")] if isinstance(entry, dict) else []
            if texts and texts[0] and (place := original_place(result)):
                texts.append(os.path.relpath(str(texts[0]), place))
            found = [locate_paths(text, result) for text in texts if isinstance(text, str)]
        case {"settings": dict(settings)} if isinstance(settings.get(name), str):
            found = [locate_paths(settings[name], start) for start in (*result.parents, Path.cwd())]
            outside = [each for each in found if each[1] and not each[1][0].resolve().is_relative_to(result)]
            found = outside or found
        case _:
            return []
    distinct: dict[tuple[Path, ...], str] = {}
    for text, paths in found:
        if paths:
            distinct.setdefault(tuple(path.resolve() for path in paths), text)
    return list(distinct.values())


def _without_dots(path: Path) -> Path:
    """The path without `..`. A link keeps its own name, which may tell what kind of file it is."""
    return path.resolve() if path.name in ("", "..") else path.parent.resolve() / path.name
