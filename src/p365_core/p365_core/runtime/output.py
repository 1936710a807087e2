"""The writer through which every command and node puts its results on the disk.

It replaces only files that p365 wrote and that are unchanged since, never touches an input, and leaves the
earlier result as it was if a run fails or is killed. A command reserves its folder before its long work:

    with reserve(output, SCORE, inputs=[reference, estimate]) as result:
        ...
        if result:
            with result.staged() as folder:
                write_document(folder / SCORE.main_file, summary)
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

from p365_core.runtime import atomic
from p365_core.runtime.atomic import CHOOSE_ANOTHER, HIDDEN_PREFIX
from p365_core.runtime.errors import InputError
from p365_core.runtime.output_kinds import FOLDER_KINDS, GROUND_TRUTH, FileKind, FolderKind

MANIFEST = f"{HIDDEN_PREFIX}files.json"

_WORK_LIST = f"{HIDDEN_PREFIX}work.txt"
_MOVE_IT = "Move it away, or choose another output path."
_HASH_BLOCK_BYTES = 1 << 20

# The SHA-256 of each file by its relative path. It is None in a folder that has no manifest.
Digests = dict[str, str | None]


class ResultFolder:
    """A folder that holds one result of `kind`, with a manifest of the files that belong to it.

    `inputs` are the run's arguments that may name files or folders; see `input_paths`. Entering the object
    checks the folder and keeps other runs out of it. It may be entered again while it is held.
    """

    def __init__(self, path: str | os.PathLike[str], kind: FolderKind, inputs: Iterable[object] = ()) -> None:
        self.path, self.kind = Path(path), kind
        self._inputs = list(inputs)
        self._holds: list[ExitStack] = []
        self._verified: set[tuple[object, ...]] = set()

    def __enter__(self) -> ResultFolder:
        with ExitStack() as stack:
            if not self._holds:
                with atomic.writing(self.path):
                    self._check_location()
                    try:
                        stack.enter_context(atomic.exclusive(self.path))
                    except BlockingIOError:
                        fix = "Wait for it to end, or choose another output path."
                        raise InputError.at(self.path, "another run is writing here", fix) from None
                self.check()
            self._holds.append(stack.pop_all())
        return self

    def __exit__(self, *_: object) -> None:
        self._holds.pop().close()

    def check(self) -> None:
        """Refuse a folder that cannot take the result. What a killed run was replacing is put back first."""
        with atomic.writing(self.path):
            self._check_location()
            atomic.recover(self.path)
            self._replaceable_files()

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """Yield an empty folder. Once the block has succeeded, its files replace those of the last result."""
        with self, atomic.writing(self.path):
            target = self.path.resolve()
            existed = target.is_dir()
            with atomic.staging(target) if existed else atomic.staging(target.parent, target.name) as staged:
                yield staged
                names = self._write_manifest(staged)
                if existed:
                    self._swap(staged, names)
                elif target.is_dir():  # someone made it meanwhile
                    with atomic.staging(target) as inside:
                        staged.replace(inside)
                        self._swap(inside, names)
                else:
                    staged.rename(target)
                    atomic.sync(target.parent)

    def _check_location(self) -> None:
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise InputError.at(self.path, "this is a file, and the result is a folder", CHOOSE_ANOTHER)
        nearest = next(path for path in (self.path, *self.path.absolute().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError.at(self.path, f"{nearest} is not a folder that you can write to", CHOOSE_ANOTHER)

    def _replaceable_files(self, allow_foreign: bool = False) -> list[str]:
        """The earlier result's files. Refuses a foreign folder, and a file that is an input or changed."""
        if not self.path.is_dir():
            return []
        recorded = recorded_files(self.path, self.kind)
        if recorded is None:
            is_empty = all(entry.name.startswith(HIDDEN_PREFIX) for entry in self.path.iterdir())
            if is_empty or (allow_foreign and not (self.path / MANIFEST).exists()):
                return []
            cause = f"this folder is not empty and holds no earlier {self.kind.main_file} from p365"
            raise InputError.at(self.path, cause, CHOOSE_ANOTHER)
        self._protect_inputs(recorded)
        linked = tuple(
            f"{name}/" for name in atomic.parent_folders(recorded) if (self.path / name).is_symlink()
        )
        present = [
            name for name in recorded if os.path.lexists(self.path / name) and not name.startswith(linked)
        ]
        for name in present:
            if not self._is_unchanged(self.path / name, recorded[name]):
                raise InputError.at(self.path / name, "this file was changed after p365 wrote it", _MOVE_IT)
        return present

    def _is_unchanged(self, path: Path, digest: str | None) -> bool:
        """Compares content, since copying a folder changes its times. A file is hashed once a run."""
        if path.is_symlink() or not path.is_file():
            return False
        status = path.stat()
        identity = path, digest, status.st_ino, status.st_size, status.st_ctime_ns
        if digest is not None and identity not in self._verified and _digest(path) != digest:
            return False
        self._verified.add(identity)
        return True

    def _protect_inputs(self, names: Iterable[str]) -> None:
        """Refuse if one of these files is an input, or lies in an input that is part of this folder."""
        target, touched = self.path.resolve(), {".", *names, *atomic.parent_folders(names)}
        for given in input_paths(self._inputs):
            for path in _link_targets(given, outside=target):
                if path.is_relative_to(target) and path.relative_to(target).as_posix() in touched:
                    cause = f"the result would replace or change its own input, {given}"
                    raise InputError.at(self.path, cause, CHOOSE_ANOTHER)

    def _write_manifest(self, staged: Path) -> list[str]:
        """List the staged files in the manifest, flush everything to the disk, and return their names."""
        entries = sorted(staged.rglob("*"))
        digests = {path.relative_to(staged).as_posix(): _digest(path) for path in entries if path.is_file()}
        manifest = {"format": 1, "main_file": self.kind.main_file, "sha256": digests}
        if self.kind is GROUND_TRUTH:  # to find its inputs after a move; no visible file depends on the place
            manifest["folder"] = str(self.path.resolve())
        (staged / MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n", encoding="ascii")
        for path in (*entries, staged / MANIFEST, staged):
            atomic.sync(path)
        return list(digests)

    def _swap(self, staged: Path, names: list[str]) -> None:
        """The main file leaves first and arrives last, so a mix of two results never passes for one."""
        # A file that was added during the run, such as a log, must not cost the finished result.
        leaving = self._replaceable_files(allow_foreign=True)
        self._protect_inputs(names)
        taken = [name for name in sorted(set(names) - set(leaving)) if os.path.lexists(self.path / name)]
        for name in sorted(
            path.relative_to(staged).as_posix() for path in staged.rglob("*") if path.is_dir()
        ):
            if (self.path / name).is_symlink() or (self.path / name).is_file():
                taken.append(name)
        if taken:
            raise _not_ours(self.path / taken[0])
        if os.path.lexists(self.path / MANIFEST):
            leaving.append(MANIFEST)

        def main_file_first(name: str) -> tuple[bool, bool]:
            return name != self.kind.main_file, name != MANIFEST

        atomic.swap(
            staged, sorted(leaving, key=main_file_first), sorted([*names, MANIFEST], key=main_file_first)
        )


def reserve(
    path: str | os.PathLike[str] | None, kind: FolderKind, inputs: Iterable[object] = ()
) -> AbstractContextManager[ResultFolder | None]:
    """A `ResultFolder` to enter, for a command whose output is optional. Without a path it yields None."""
    return nullcontext() if path is None else ResultFolder(path, kind, inputs)


def recorded_files(folder: Path, kind: FolderKind) -> Digests | None:
    """The files of the result in `folder`, or None if it holds no result of this kind.

    They come from the manifest. Without one, as in folders of p365 0.1, `kind` tells them from the main file.
    """
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["main_file"] != kind.main_file:
            return None
        digests: Digests = dict(manifest["sha256"])
    except (OSError, ValueError, LookupError, TypeError):
        if (names := kind.files_without_manifest(folder)) is None:
            return None
        digests = dict.fromkeys(names)
    return {name: digests[name] for name in digests if not {"", ".", ".."} & set(name.split("/"))}


def original_place(folder: Path) -> str | None:
    """The absolute path at which a `gt` result was written, if its manifest says."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        return str(json.loads((folder / MANIFEST).read_bytes())["folder"])
    return None


def check_file(path: Path, kind: FileKind, inputs: Iterable[object] = ()) -> None:
    """Refuse to write a single file over an input, a part of a result folder, or a file not of `kind`."""
    with atomic.writing(path):
        atomic.check_regular_file(path)
        if not os.path.lexists(path):
            return
        target = Path(os.path.realpath(path))
        for given in input_paths(inputs):
            if target in _link_targets(given, outside=target):
                raise InputError.at(path, f"the result would replace its own input, {given}", CHOOSE_ANOTHER)
        if path.is_symlink() or not kind.wrote(path):
            raise _not_ours(path)
        for folder in target.parents:
            name = target.relative_to(folder).as_posix()
            if any(name in (recorded_files(folder, each) or ()) for each in FOLDER_KINDS):
                raise InputError.at(path, f"this file is part of the result in {folder}", CHOOSE_ANOTHER)


@contextmanager
def result_file(path: Path, kind: FileKind, inputs: Iterable[object] = ()) -> Iterator[Path]:
    """Yield a temporary path, which becomes `path` once the block has succeeded and `check_file` agrees."""
    inputs = list(inputs)
    check_file(path, kind, inputs)
    with atomic.whole_file(path) as staged:
        yield staged
        check_file(path, kind, inputs)


class WorkFolder:
    """Intermediate files that outlast an interruption. Each is listed before it is written.

    `unlisted` is a regular expression for the relative paths that p365 0.1, which kept no list, wrote there.
    """

    def __init__(self, path: Path, unlisted: str) -> None:
        self.path, self._unlisted = path, re.compile(unlisted)

    def add(self, name: str) -> Path:
        """List a file that is about to be written, make its folder, and return its path."""
        with atomic.writing(self.path):
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            with (self.path / _WORK_LIST).open("ab") as file:
                file.write(os.fsencode(f"{name}\n"))
        return self.path / name

    def discard(self) -> None:
        """Remove p365's files, and the folders that this leaves empty. Whatever else is there stays."""
        listed: set[str] = set()
        with suppress(OSError):
            listed = set(os.fsdecode((self.path / _WORK_LIST).read_bytes()).splitlines())
        for path in [] if self.path.is_symlink() else list(self.path.rglob("*")):
            name = path.relative_to(self.path).as_posix()
            is_hidden = path.name.startswith(HIDDEN_PREFIX)  # the list itself, or a killed run's staging
            if is_hidden and path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            elif is_hidden or name in listed or self._unlisted.fullmatch(name):
                listed.add(name)
                with suppress(OSError):
                    path.unlink()
        atomic.remove_if_empty(self.path, {"", *atomic.parent_folders(listed)})


def input_paths(arguments: Iterable[object]) -> Iterator[Path]:
    """The files and folders that exist among a run's arguments, which may be nested in lists.

    `BAG:TOPIC` counts as `BAG`. Whatever names no file, such as None or a loaded rig, is passed over.
    """
    for argument in arguments:
        if isinstance(argument, list | tuple):
            yield from input_paths(argument)
        elif isinstance(argument, str | os.PathLike):
            text = os.fspath(argument)
            while text and not os.path.lexists(text):
                text = text.rpartition(":")[0]
            if text:
                yield Path(text)


def _link_targets(given: Path, outside: Path) -> Iterator[Path]:
    """Where an input really is, and where the links in it lead. A folder above `outside` is not searched."""
    real = Path(os.path.realpath(given))
    yield real
    folders = [real] if real.is_dir() and real not in outside.parents else []
    while folders:
        with suppress(OSError), os.scandir(folders.pop()) as entries:
            for entry in entries:
                if entry.is_symlink():
                    yield Path(os.path.realpath(entry))
                elif entry.is_dir():
                    folders.append(Path(entry))


def _not_ours(path: Path) -> InputError:
    return InputError.at(path, "the result would replace this, and p365 did not write it as such", _MOVE_IT)


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(_HASH_BLOCK_BYTES):
            digest.update(block)
    return digest.hexdigest()
