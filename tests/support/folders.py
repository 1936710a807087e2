"""Comparing what is in a folder."""

from p365_core.runtime.output import MANIFEST


def tree(folder):
    """The text of each file, and False for each subfolder, by relative path. Manifests are left out."""
    paths = (path for path in folder.rglob("*") if path.name != MANIFEST)
    return {str(path.relative_to(folder)): path.is_file() and path.read_text() for path in paths}


def snapshot(folder):
    """The bytes of every file, hidden or not, and False for everything else, by relative path."""
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}
