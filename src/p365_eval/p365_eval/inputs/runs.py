"""Which estimate goes with which reference, when several are scored at once."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from p365_core.formats.bags.files import is_bag
from p365_core.formats.text.files import natural_key, reading, unreadable
from p365_core.formats.trajectories.loading import PRINCETON_SUFFIX
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

_TEXT = (".txt", ".csv", ".tsv", ".tum", ".kitti")
_IN_A_DATA_SET = ("trajectory.txt", "groundtruth.txt", "mav0", "state_groundtruth_estimate0", "mocap0")


@dataclass(frozen=True)
class RunTable:
    """References by sequence name, and for each method its estimates by sequence name."""

    references: dict[str, str]
    estimates: dict[str, dict[str, str]]


def is_collection(source: str) -> bool:
    """Whether this is a folder of several sequences, and not one trajectory."""
    with reading(source):
        if not os.path.isdir(source):  # noqa: PTH112
            return False
        return not _is_one_sequence(Path(source)) and bool(_sequences_in(Path(source)))


def find_runs(reference: str, estimates: Sequence[str]) -> RunTable:
    """Match estimates to the reference. For a folder of sequences, each estimate is a method's folder."""
    methods = dict(zip(_short_names(estimates), estimates, strict=True))
    if not is_collection(reference):
        name = _sequence_name(Path(reference).absolute())
        return RunTable({name: reference}, {method: {name: source} for method, source in methods.items()})
    try:
        references = {name: _reference_source(path) for name, path in _sequences_in(Path(reference)).items()}
        found = {method: _method_estimates(Path(folder), references) for method, folder in methods.items()}
    except OSError as error:
        raise unreadable(error.filename or reference, error) from None
    return RunTable(references, found)


def _is_one_sequence(folder: Path) -> bool:
    """Whether the folder is itself one sequence: Princeton365's, a bag, a result or a data set's."""
    princeton = len(list(folder.glob(f"*{PRINCETON_SUFFIX}"))) == 1 or any(
        folder.glob("*.user_camera_mtx.npy")
    )
    return princeton or is_bag(folder) or any((folder / name).exists() for name in _IN_A_DATA_SET)


def _sequence_name(path: Path) -> str:
    name = path.name.removesuffix(PRINCETON_SUFFIX)
    return name if name != path.name or path.is_dir() else path.stem


def _sequences_in(folder: Path) -> dict[str, Path]:
    """Trajectory files and the folders that hold one, by name."""
    found: dict[str, Path] = {}
    for path in sorted(folder.iterdir(), key=lambda path: natural_key(path.name)):
        if path.is_dir():
            holds_one = _is_one_sequence(path) or _trajectory_file(path) is not None
        else:
            holds_one = path.suffix.lower() in _TEXT or is_bag(path)
        name = _sequence_name(path)
        if holds_one and path.name[0] != "." and found.setdefault(name, path) != path:
            cause = f"{found[name].name} and {path.name} are both the sequence {name}"
            raise InputError.at(folder, cause, "Keep one of them here.")
    return found


def _trajectory_file(folder: Path) -> Path | None:
    """The file called estimate, or else the only trajectory in a plain folder."""
    files = [path for path in folder.iterdir() if path.suffix.lower() in _TEXT and path.name[0] != "."]
    named = [path for path in files if path.stem == "estimate"]
    candidates = named or ([] if _is_one_sequence(folder) else files)
    return candidates[0] if len(candidates) == 1 else None


def _reference_source(path: Path) -> str:
    return str(_trajectory_file(path) if path.is_dir() and not _is_one_sequence(path) else path)


def estimates_in(folder: Path) -> dict[str, str]:
    """One method's trajectories, by sequence name."""
    return {
        name: str((path.is_dir() and _trajectory_file(path)) or path)
        for name, path in _sequences_in(folder).items()
    }


def _method_estimates(folder: Path, references: dict[str, str]) -> dict[str, str]:
    fix = f"Give a folder with a trajectory named after each sequence, such as {next(iter(references))}.txt."
    if not folder.is_dir():
        raise InputError.at(folder, "the reference is a folder of sequences, and this is no folder", fix)
    members = estimates_in(folder)
    if not members.keys() & references.keys():
        raise InputError.at(folder, "nothing here is named after a sequence of the reference", fix)
    if unknown := [name for name in members if name not in references]:
        warn("estimate_without_reference", f"{folder}: there is no reference for {', '.join(unknown)}.")
    return members


def _short_names(sources: Sequence[str]) -> list[str]:
    """As much of the end of each path as tells them apart."""
    paths = [Path(os.path.abspath(source)) for source in sources]  # noqa: PTH100 (it also resolves "..")
    if len(set(paths)) < len(paths):
        raise InputError.at("ESTIMATE", "the same estimate is given twice", "Give each once.")
    shortest = [path.stem if path.suffix.lower() in _TEXT else path.name for path in paths]
    longer = (
        ["/".join(path.parts[-depth:]) for path in paths]
        for depth in range(1, max(len(p.parts) for p in paths) + 1)
    )
    return next(names for names in (shortest, *longer) if len(set(names)) == len(paths))
