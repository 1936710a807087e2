"""For tests/contract: describing results by their keys, comparing descriptions, and writing inputs."""

import json
import re
from pathlib import Path

import numpy as np
import yaml

from p365_gt import load_map

RELEASE = Path(__file__).resolve().parents[1] / "contract" / "release"
MARKERS_PER_BOARD = 20  # on the simulator's standard boards


def broken_promises(pinned, found, place=""):
    """What `found` lacks or has changed, as lines of text.

    A mapping may gain keys, and a list may grow at its end. Where None is pinned, only the key is promised.
    """
    if isinstance(pinned, dict) and isinstance(found, dict):
        faults = [f"{place}/{key} is gone" for key in pinned if key not in found]
        for key in pinned.keys() & found.keys():
            faults += broken_promises(pinned[key], found[key], f"{place}/{key}")
        return sorted(faults)
    if isinstance(pinned, list) and isinstance(found, list):
        found = found[: len(pinned)]
    return [] if pinned is None or pinned == found else [f"{place} was {pinned!r}, and is {found!r}"]


def schema(value):
    """The keys and types of parsed JSON or YAML. A list's items and numbered entries merge under `each`."""
    if isinstance(value, dict) and value and all(str(key).isdigit() for key in value):
        return {"each": _merged([schema(item) for item in value.values()])}
    if isinstance(value, dict):
        return {str(key): schema(item) for key, item in value.items()}
    if isinstance(value, list):
        items = [schema(item) for item in value if isinstance(item, dict)]
        return {"each": _merged(items)} if items else "list"
    return {bool: "bool", int: "number", float: "number", str: "text", type(None): None}[type(value)]


def _merged(schemas):
    known = [each for each in schemas if each is not None]
    if known and all(isinstance(each, dict) for each in known):
        keys = {key for each in known for key in each}
        return {key: _merged([each.get(key) for each in known]) for key in keys}
    return next((each for each in known if isinstance(each, dict)), known[0] if known else None)


def describe_file(path):
    """The schema of a JSON or YAML file, the columns of a CSV, or a text file's header. Else None."""
    if path.suffix == ".json":
        return schema(json.loads(path.read_text("utf-8")))
    if path.suffix == ".yaml":
        text = re.sub(r"^%YAML.*|!!opencv-matrix", "", path.read_text("utf-8"))  # OpenCV's dialect
        return schema(yaml.safe_load(text))
    if path.suffix in (".csv", ".txt"):
        header = path.read_text("utf-8").partition("\n")[0]
        if path.suffix == ".csv":
            return header.split(",")
        return header if header.startswith("# format") else None
    return None


def describe_folder(folder):
    """Every file by its path, with N for a frame's number. Hidden files and bags' contents are private."""
    files = {}
    for path in sorted(filter(lambda path: path.is_file(), folder.rglob("*"))):
        parts = path.relative_to(folder).parts
        if not any(part.startswith(".") for part in parts):
            name = re.sub(r"\d+(?=\.(png|jpg)$)", "N", "/".join(parts))
            files[name] = None if "bag" in parts else describe_file(path)
    return files


def board_points(folder, number, points):
    """Points (n, 3) of a simulated board, in the world."""
    boards = {board.number: board for board in load_map(folder / "truth_map.yaml").boards}
    world_from_board = boards[number].world_from_board
    return np.asarray(points) @ world_from_board[:3, :3].T + world_from_board[:3, 3]


def write_rows(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path
