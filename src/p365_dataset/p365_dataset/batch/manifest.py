"""The manifest: the sequences of a data set, and how each is solved and scored."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from p365_core.formats.documents.io import read_document, validate
from p365_core.formats.documents.schema import FormatOne, Strict
from p365_core.formats.text.files import short_repr
from p365_core.runtime.errors import InputError
from p365_dataset.batch.options import EVAL, GT, Options

_LONGEST_NAME = 200  # bytes; a file's name may have 255


@dataclass(frozen=True)
class Sequence:
    """It has a `recording` to solve, or else a ready `reference`. Paths are as written."""

    name: str
    recording: str | None
    reference: str | None
    estimates: dict[str, str]
    gt: Options
    eval: Options


@dataclass(frozen=True)
class Manifest:
    """Relative paths start from the folder of `path`."""

    path: Path
    sequences: list[Sequence]


def _named(entries: Any) -> Any:
    """Each name becomes one folder, on any file system."""
    if not isinstance(entries, dict):
        return entries
    _check_names(list(entries))
    return entries


def _listed(entries: Any) -> Any:
    if isinstance(entries, list):
        _check_names(entries)
        return {name: {} for name in entries}
    if isinstance(entries, dict):
        return {name: {} if entry is None else entry for name, entry in _named(entries).items()}
    return entries


def _check_names(names: list[Any]) -> None:
    seen = set()
    for name in names:
        if isinstance(name, dict | list):
            raise ValueError(
                f"{short_repr(name)} is not a name", "Write each as NAME: and its keys, with no dash."
            )
        if not isinstance(name, str):
            raise ValueError(f"the name {short_repr(name)} is not text", "Put it in quotes.")
        if not name.strip() or name[0] == "." or re.search(r"[/\\]", name) or not name.isprintable():
            fix = "Choose one that is printable, has no slash and starts with no dot."
            raise ValueError(f"the name {short_repr(name)} cannot be a folder's", fix)
        if len(name.encode()) > _LONGEST_NAME:
            raise ValueError(f"the name {short_repr(name)} is too long", f"Keep it to {_LONGEST_NAME} bytes.")
        if (folded := unicodedata.normalize("NFC", name).casefold()) in seen:
            raise ValueError(
                f"the name {short_repr(name)} appears twice", "Names must differ in more than case."
            )
        seen.add(folded)


def _usable(text: str) -> str:
    if not text.strip():
        raise ValueError("this path is empty", "Fill it in, or remove the key.")
    return text


_Path = Annotated[str, AfterValidator(_usable)]


class _Entry(Strict):
    recording: _Path | None = None
    reference: _Path | None = None
    estimates: Annotated[dict[str, _Path | None], BeforeValidator(_named)] = Field(default_factory=dict)
    gt: GT.model = None  # type: ignore[name-defined]
    eval: EVAL.model = None  # type: ignore[name-defined]


class _File(_Entry):
    format: FormatOne = 1
    sequences: Annotated[dict[str, _Entry], BeforeValidator(_listed), Field(min_length=1)]


def load_manifest(path: Path) -> Manifest:
    """Faults of form are refused here. A missing file only fails its own sequence, later."""
    file = validate(_File, read_document(path), path)
    return Manifest(
        path.absolute(), [_sequence(name, file, own, path) for name, own in file.sequences.items()]
    )


def _sequence(name: str, shared: _Entry, own: _Entry, path: Path) -> Sequence:
    truth, place = own if own.model_fields_set & {"recording", "reference"} else shared, f"sequences.{name}"
    sequence = Sequence(
        name,
        _filled(truth.recording, name),
        _filled(truth.reference, name),
        _merged(shared.estimates, own.estimates, name),
        _merged(_given(shared.gt), _given(own.gt), name),
        _merged(_given(shared.eval), _given(own.eval), name),
    )
    if bool(sequence.recording) == bool(sequence.reference):
        has = "both a recording and" if sequence.recording else "neither a recording nor"
        fix = "Give a recording to solve, or a reference that is ready."
        raise InputError.at(path, f"it has {has} a reference", fix, place)
    if sequence.reference and not sequence.estimates:
        raise InputError.at(path, "there is nothing to solve or to score", "Give it estimates.", place)
    if sequence.reference and _given(own.gt):
        raise InputError.at(path, "a ready reference is not solved", "Remove gt, or give a recording.", place)
    if sequence.recording and (missing := [key for key in GT.required if key not in sequence.gt]):
        raise InputError.at(path, f"gt.{missing[0]} is missing", "Add it here, or at the top for all.", place)
    return sequence


def _given(options: Strict | None) -> Options:
    return {} if options is None else options.model_dump(exclude_unset=True)


def _merged(shared: Options, own: Options, name: str) -> Options:
    return {key: _filled(value, name) for key, value in (shared | own).items() if value is not None}


def _filled(value: Any, name: str) -> Any:
    if isinstance(value, list):
        return [_filled(item, name) for item in value]
    return value.replace("{name}", name) if isinstance(value, str) else value
