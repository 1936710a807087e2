"""Running the `p365` command of a given source tree: the last release's, or the working tree's."""

import io
import os
import subprocess
import sys
import tarfile
import tomllib
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness.measuring import ROOT, Cost, Skipped, measure

RELEASE_COMMIT = "2cb22bf"


@dataclass(frozen=True)
class Installation:
    """An interpreter, and the environment in which it finds one tree's packages first."""

    python: Path
    environment: dict[str, str]

    def measure(self, *arguments: object) -> Cost:
        """Runs `p365` with these arguments."""
        command = self.python, "-c", "from p365_core.cli import main; main()", *arguments
        return measure(*command, environment=self.environment)


def working_tree(scratch: Path) -> Installation:
    """This checkout, with its uncommitted changes."""
    return _installation(ROOT, Path(sys.executable), scratch / "metadata")


def release(scratch: Path, checkout: Path | None = None, python: Path | None = None) -> Installation:
    """The release in `checkout`, or else taken from git.

    It runs on our own interpreter and libraries unless `python` is given, so that only p365 differs.
    """
    python = python or Path(sys.executable)
    if checkout:
        return _installation(checkout.resolve(), python, scratch / "metadata")
    _extract_release(scratch / "checkout")
    # numba knows a kernel by its file's path, so those of a temporary checkout are of no use afterwards.
    kernels = str(scratch / "kernels")
    return _installation(scratch / "checkout", python, scratch / "metadata", NUMBA_CACHE_DIR=kernels)


def _extract_release(folder: Path) -> None:
    command = "git", "-C", str(ROOT), "archive", RELEASE_COMMIT, "src", "pyproject.toml"
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        raise Skipped(f"git has no commit {RELEASE_COMMIT} here; set P365_RELEASE to a checkout of it")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)


def _installation(checkout: Path, python: Path, metadata: Path, **variables: str) -> Installation:
    _write_metadata(checkout, metadata)
    search_path = [metadata, *sorted(checkout.glob("src/p365_*")), os.environ.get("PYTHONPATH")]
    variables["PYTHONPATH"] = os.pathsep.join(map(str, filter(None, search_path)))
    return Installation(python, dict(os.environ) | variables)


def _write_metadata(checkout: Path, folder: Path) -> None:
    """Writes the tree's version and entry points as pip would, to hide those that are installed."""
    project = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]
    info = folder / f"p365-{project['version']}.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Name: p365\nVersion: {project['version']}\n")
    lines = []
    for group, entries in project["entry-points"].items():
        lines += [f"[{group}]", *(f"{name} = {target}" for name, target in entries.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))
