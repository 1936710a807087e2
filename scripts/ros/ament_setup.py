"""What the setup.py of every package in src/ gives colcon. The wheel is built from pyproject.toml."""

import re
from pathlib import Path
from typing import Any

from setuptools import find_packages

_PYPROJECT = Path(__file__).resolve().parents[2] / "pyproject.toml"


def arguments(name: str, *launch_files: str) -> dict[str, Any]:
    """The arguments of `setup`, when it runs in the package's folder.

    launch/ and config/ there are links to the root's, since colcon installs only what lies inside a package.
    """
    shared = [*(Path("launch", file) for file in launch_files), *Path("config").rglob("*.*")]
    entry_points = _entry_points(name)
    for node in sorted(Path(name, "nodes").glob("*_node.py")):
        entry_points.setdefault("console_scripts", []).append(f"{node.stem} = p365_core.ros.entry:main")
    return {
        "name": name,
        "packages": find_packages(include=[f"{name}*"]),
        "package_data": {"": ["py.typed", "*.css", "*.js"]},
        "data_files": [
            ("share/ament_index/resource_index/packages", [f"resource/{name}"]),
            (f"share/{name}", ["package.xml"]),
            *((f"share/{name}/{path.parent}", [str(path)]) for path in shared if path.exists()),
        ],
        "entry_points": entry_points,
        "extras_require": {"test": ["pytest"]},  # or `colcon test` would use unittest, and find nothing
    }


def _entry_points(name: str) -> dict[str, list[str]]:
    """Those of the wheel's that lead into the package. Humble's Python has no TOML parser."""
    tables = re.findall(
        r'^\[project\.(?:scripts|entry-points\."(.+)")\]\n((?:.+\n)*)', _PYPROJECT.read_text("utf-8"), re.M
    )
    entries = {
        group or "console_scripts": re.findall(rf'^[\w-]+ = "{name}\..+"', table, re.M)
        for group, table in tables
    }
    return {group: [line.replace('"', "") for line in lines] for group, lines in entries.items() if lines}
