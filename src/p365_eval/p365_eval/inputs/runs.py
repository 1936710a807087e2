"""Which estimate goes with which reference, when methods, sequences or repeated runs are scored at once."""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from p365_core.formats.bags.files import is_bag
from p365_core.formats.text.files import AnyPath, natural_key, reading, unreadable
from p365_core.formats.trajectories.loading import PRINCETON_SUFFIX
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

_TEXT = (".txt", ".csv", ".tsv", ".tum", ".kitti")
_IN_A_DATA_SET = ("trajectory.txt", "groundtruth.txt", "mav0", "state_groundtruth_estimate0", "mocap0")
_NO_RUN = re.compile(r"groundtruth|(.*[_.-])?times")  # the latter holds the stamps of KITTI poses

Runs = dict[str, Any]  # one method's trajectories on one sequence, by run. A lone one has the name "".


@dataclass(frozen=True)
class RunTable:
    """References by sequence name, and for each method its runs by sequence name.

    A trajectory is anything that `as_track` takes. The `named` methods were given as one trajectory each.
    """

    references: dict[str, Any]
    estimates: dict[str, dict[str, Runs]]
    named: set[str]

    @property
    def sources(self) -> list[Any]:
        """Every run's trajectory."""
        return [
            source for each in self.estimates.values() for runs in each.values() for source in runs.values()
        ]


def is_collection(source: object) -> bool:
    """Whether this is a folder of several sequences, and not one trajectory."""
    if not isinstance(source, str | os.PathLike):
        return False
    with reading(source):
        return holds_runs(source) and bool(_sequences_in(Path(source)))


def holds_runs(source: object) -> bool:
    """Whether this is a folder that cannot be read as one trajectory, and so may hold several."""
    if not isinstance(source, str | os.PathLike):
        return False
    with reading(source):
        return os.path.isdir(source) and not _is_one_sequence(Path(source))  # noqa: PTH112


def find_runs(reference: Any, estimates: Any) -> RunTable:
    """Match the estimates to the references. The arguments are those of `compare`."""
    try:
        references = _references(reference)
        several = isinstance(reference, Mapping) or is_collection(reference)
        methods = _methods(estimates, references, several)
        found = {name: _method_runs(name, given, references, several) for name, given in methods.items()}
    except OSError as error:
        raise unreadable(error.filename or "the runs", error) from None
    named = {
        name
        for name, given in methods.items()
        if not (several or isinstance(given, Mapping | list | tuple) or holds_runs(given))
    }
    return RunTable(references, found, named)


def runs_in(path: Path) -> Runs:
    """The runs in a file or folder: itself, its file called estimate, or else each trajectory in it."""
    if not path.is_dir():
        return {"": str(path)}
    if (file := _trajectory_file(path)) and file.stem == "estimate":
        return {"": str(file)}
    # A copy of the ground truth beside the runs is not one of them.
    if _is_one_sequence(path, tuple(name for name in _IN_A_DATA_SET if name != "groundtruth.txt")):
        return {"": str(path)}
    runs = {name: source for name, source in estimates_in(path).items() if not _NO_RUN.fullmatch(name)}
    return runs or ({"": str(path)} if _is_one_sequence(path) else {})


def expected_runs(found: Mapping[str, Iterable[Collection[str]]], given: Mapping[str, int]) -> dict[str, int]:
    """How many runs each method should have on a sequence, from the names of those `found` on each.

    Unless it is `given`, that is the most that any method has anywhere. It is 1 for a method that has only
    lone trajectories.
    """
    names = {method: list(each) for method, each in found.items()}
    most = max([1, *(len(runs) for each in names.values() for runs in each)])
    lone = {method for method, each in names.items() if {name for runs in each for name in runs} == {""}}
    return {method: given.get(method, 1 if method in lone else most) for method in names}


def _references(reference: Any) -> dict[str, Any]:
    if isinstance(reference, Mapping):
        for name in map(str, reference):
            if name in ("", ".", "..") or re.search(r"[/\\\0]", name):
                raise InputError.at(
                    "reference", f"{name!r} cannot be a folder's name", "Rename the sequence."
                )
        return {str(name): source for name, source in reference.items()}
    if is_collection(reference):
        return {name: _reference_source(path) for name, path in _sequences_in(Path(reference)).items()}
    is_path = isinstance(reference, str | os.PathLike)
    return {_sequence_name(Path(reference).absolute()) if is_path else "reference": reference}


def _methods(estimates: Any, references: dict[str, Any], several: bool) -> dict[str, Any]:
    """What was given for each method, by name. One folder of methods' folders stands for those."""
    if isinstance(estimates, Mapping):
        methods = {str(name): given for name, given in estimates.items()}
    else:
        sources = list(estimates) if isinstance(estimates, list | tuple) else [estimates]
        if not all(isinstance(source, str | os.PathLike) for source in sources):
            fix = 'Give them by name, as in {"orb": trajectory}.'
            raise InputError.at("estimates", "only a path has a name of its own", fix)
        if len(sources) == 1 and holds_runs(sources[0]):
            sources = _method_folders(Path(sources[0]), references, several) or sources
        methods = dict(zip(short_names(sources), sources, strict=True))
    if not methods or not references:
        raise InputError.at("estimates" if references else "reference", "it is empty", "Give at least one.")
    return methods


def _method_folders(root: Path, references: dict[str, Any], several: bool) -> list[Path]:
    """The folders in `root` if they are methods, and none if it is itself a method's."""
    if _members(root).keys() & references.keys():
        return []
    folders = [path for path in _members(root).values() if holds_runs(path)]
    by_sequence = any(_members(folder).keys() & references.keys() for folder in folders)
    return folders if by_sequence or (not several and any(len(runs_in(f)) > 1 for f in folders)) else []


def _method_runs(method: str, given: Any, references: dict[str, Any], several: bool) -> dict[str, Runs]:
    """One method's runs by sequence, from a folder, a mapping, a list of runs or one trajectory."""
    first = next(iter(references))
    is_folder = isinstance(given, str | os.PathLike) and os.path.isdir(given)  # noqa: PTH112
    searched = is_folder and (several or holds_runs(given))
    members = _members(Path(given)) if searched else {}
    if isinstance(given, Mapping):
        members = {str(name): source for name, source in given.items()}
    elif not several and first not in members:
        return {first: _as_runs(given)}
    place = given if isinstance(given, str | os.PathLike) else method
    fix = f"Give a folder with a trajectory or a folder of runs for each sequence, such as {first}.txt."
    if not isinstance(given, Mapping) and not is_folder:
        raise InputError.at(place, "the reference is a folder of sequences, and this is no folder", fix)
    if not members.keys() & references.keys():
        raise InputError.at(place, "nothing here is named after a sequence of the reference", fix)
    unknown = [name for name in members if name not in references and _as_runs(members[name])]
    if unknown and several:
        warn("estimate_without_reference", f"{place}: there is no reference for {', '.join(unknown)}.")
    read = runs_in if searched else _as_runs
    return {name: read(source) for name, source in members.items() if name in references}


def _as_runs(given: Any) -> Runs:
    if isinstance(given, list | tuple):
        return {str(number): source for number, source in enumerate(given, 1)}
    return runs_in(Path(given)) if holds_runs(given) else {"": given}


def _members(folder: Path) -> dict[str, Path]:
    """The sequences in a folder, and its other folders too, by name."""
    folders = {path.name: path for path in folder.iterdir() if path.is_dir() and path.name[0] != "."}
    members = folders | _sequences_in(folder)
    return {name: members[name] for name in sorted(members, key=natural_key)}


def _is_one_sequence(folder: Path, signs: tuple[str, ...] = _IN_A_DATA_SET) -> bool:
    """Whether the folder is itself one sequence: Princeton365's, a bag, a result or a data set's."""
    princeton = len(list(folder.glob(f"*{PRINCETON_SUFFIX}"))) == 1 or any(
        folder.glob("*.user_camera_mtx.npy")
    )
    return princeton or is_bag(folder) or any((folder / name).exists() for name in signs)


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


def short_names(sources: Sequence[AnyPath]) -> list[str]:
    """As much of the end of each path as tells them apart."""
    paths = [Path(os.path.abspath(source)) for source in sources]  # noqa: PTH100 (it also resolves "..")
    if len(set(paths)) < len(paths):
        raise InputError.at("ESTIMATE", "the same estimate is given twice", "Give each once.")
    shortest = [path.stem if path.suffix.lower() in _TEXT else path.name for path in paths]
    longer = (
        ["/".join(path.parts[-depth:]) for path in paths]
        for depth in range(1, max((len(path.parts) for path in paths), default=0) + 1)
    )
    return next(names for names in (shortest, *longer) if len(set(names)) == len(paths))
