"""Rules that keep the tree easy to survey. Those about imports are import-linter's, in pyproject.toml."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = sorted(path.parent for path in ROOT.glob("src/*/p365_*/__init__.py"))
MAX_FOLDER_ENTRIES = 12
MAX_MODULE_LINES = 500

each_package = pytest.mark.parametrize("tree", PACKAGES, ids=lambda tree: tree.name)
each_tree = pytest.mark.parametrize(
    "tree", [*PACKAGES, ROOT / "benchmarks", ROOT / "scripts"], ids=lambda tree: tree.name
)


def has_content(path):
    """False for Python's caches, and for a folder in which a move has left only those."""
    files = filter(Path.is_file, path.rglob("*")) if path.is_dir() else [path]
    return any("__pycache__" not in file.parts for file in files)


@each_tree
def test_no_folder_has_too_many_entries(tree):
    counts = {
        str(folder.relative_to(ROOT)): sum(map(has_content, folder.iterdir()))
        for folder in [tree, *filter(Path.is_dir, tree.rglob("*"))]
    }
    assert {folder: count for folder, count in counts.items() if count > MAX_FOLDER_ENTRIES} == {}


@each_tree
def test_no_module_is_too_long(tree):
    lengths = {str(path.relative_to(tree)): path.read_bytes().count(b"\n") for path in tree.rglob("*.py")}
    assert {module: lines for module, lines in lengths.items() if lines > MAX_MODULE_LINES} == {}


@each_package
def test_no_class_name_occurs_twice(tree):
    modules_by_name = defaultdict(list)
    for path in tree.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ClassDef):
                modules_by_name[node.name.lstrip("_")].append(str(path.relative_to(tree)))
    assert {name: modules for name, modules in modules_by_name.items() if len(modules) > 1} == {}
