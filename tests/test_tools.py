"""The benchmarks and demos take too long for CI, so this checks that what they import is still there."""

import ast
import importlib
from pathlib import Path

import pytest

from support.ros import why_no_ros

ROOT = Path(__file__).resolve().parents[1]
TOOLS = sorted([*ROOT.glob("benchmarks/**/*.py"), *ROOT.glob("scripts/**/*.py")])


def our_imports(path):
    """Each module and name imported from p365, the benchmarks or tests/support, even in a function."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("p365_", "benchmarks", "support")):
            yield from ((node.module, alias.name) for alias in node.names)


@pytest.mark.parametrize(
    "path", [path for path in TOOLS if any(our_imports(path))], ids=lambda path: path.stem
)
def test_imports_resolve(path):
    needs_ros = path.parent.name == "ros" or "rclpy" in path.read_text()
    if needs_ros and why_no_ros():
        pytest.skip(why_no_ros())
    for module, name in our_imports(path):
        assert hasattr(importlib.import_module(module), name) or importlib.import_module(f"{module}.{name}")
