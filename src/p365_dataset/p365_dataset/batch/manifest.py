"""The batch manifest: the sequences of a data set, and how each is solved and scored.

Its `gt` and `eval` keys are read from the signatures of `ground_truth` and `evaluate`.
"""

import inspect
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

from pydantic import AfterValidator, BeforeValidator, Field, create_model

from p365_core.formats.documents.io import read_document, validate
from p365_core.formats.documents.schema import FormatOne, Strict
from p365_core.formats.text.files import short_repr
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import parse_size
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig
from p365_eval.comparison.statistics import SETTINGS
from p365_eval.evaluation import evaluate
from p365_eval.inputs.options import MAX_RUNS, SYSTEM_KEYS
from p365_gt.pipeline.offline import ground_truth

Options = dict[str, Any]

_ARGUMENT_OF_FLAG = {"map": "saved_map"}  # where the command spells it otherwise
_TYPE_NAMES = {str: "text", float: "a number", int: "a whole number", bool: "true or false"}
_MAX_NAME_BYTES = 200  # a file's name may have 255


@dataclass(frozen=True)
class SequenceSpec:
    """One sequence, with a `recording` to solve or else a ready `reference`. Paths are as written.

    `systems` holds each method's own options, and `runs` is how many runs a method should have.
    """

    name: str
    recording: str | None
    reference: str | None
    estimates: dict[str, str]
    gt: Options
    eval: Options
    systems: dict[str, Options]
    runs: int | None
    min_coverage: float


def load_manifest(path: Path) -> list[SequenceSpec]:
    """Read a manifest and refuse any fault of form. A missing file only fails its own sequence, later."""
    file = validate(_ManifestFile, read_document(path), path)
    sequences = [_sequence(name, file, own, path) for name, own in file.sequences.items()]
    methods = {method for entry in (file, *file.sequences.values()) for method in entry.estimates}
    for method in (method for each in sequences for method in each.systems if method not in methods):
        raise InputError.at(path, "no estimate has this name", "Correct it.", f"systems.{method}")
    return sequences


def _sequence(name: str, shared: "_ManifestFile", own: "_SequenceEntry", path: Path) -> SequenceSpec:
    """Merge a sequence's own keys over the shared ones, and check that the result can be run."""
    truth = own if own.model_fields_set & {"recording", "reference"} else shared
    place = f"sequences.{name}"
    sequence = SequenceSpec(
        name,
        _with_name(truth.recording, name),
        _with_name(truth.reference, name),
        _merged(shared.estimates, own.estimates, name),
        _merged(_given(shared.gt), _given(own.gt), name),
        _merged(_given(shared.eval), _given(own.eval), name),
        {
            method: _merged(_given(shared.systems.get(method)), _given(own.systems.get(method)), name)
            for method in shared.systems | own.systems
        },
        own.runs or shared.runs,
        shared.min_coverage,
    )
    if bool(sequence.recording) == bool(sequence.reference):
        has = "both a recording and" if sequence.recording else "neither a recording nor"
        fix = "Give a recording to solve, or a reference that is ready."
        raise InputError.at(path, f"it has {has} a reference", fix, place)
    if sequence.reference and not sequence.estimates:
        raise InputError.at(path, "there is nothing to solve or to score", "Give it estimates.", place)
    if sequence.reference and _given(own.gt):
        raise InputError.at(path, "a ready reference is not solved", "Remove gt, or give a recording.", place)
    if sequence.recording and (missing := [key for key in GT_KEYS.required if key not in sequence.gt]):
        raise InputError.at(path, f"gt.{missing[0]} is missing", "Add it here, or at the top for all.", place)
    return sequence


def _given(options: Strict | None) -> Options:
    return {} if options is None else options.model_dump(exclude_unset=True)


def _merged(shared: Options, own: Options, name: str) -> Options:
    """A sequence's own keys replace the shared ones, and null removes one."""
    return {key: _with_name(value, name) for key, value in (shared | own).items() if value is not None}


def _with_name(value: Any, name: str) -> Any:
    """Put the sequence's name in place of {name}."""
    if isinstance(value, list):
        return [_with_name(item, name) for item in value]
    return value.replace("{name}", name) if isinstance(value, str) else value


class KeywordSchema:
    """A function's keyword arguments as keys of the manifest: those in `only`, or else all but `output`.

    `model` validates them, and the fields in `more`. `paths` are those that may name files, and `required`
    those without a default.
    """

    def __init__(self, function: Callable[..., Any], only: Collection[str] = (), **more: Any) -> None:
        hints = get_type_hints(function, localns={"Lens": Lens, "Rig": Rig})
        keywords = [
            parameter
            for parameter in inspect.signature(function).parameters.values()
            if parameter.kind is parameter.KEYWORD_ONLY and parameter.name != "output"
        ]
        keywords = [parameter for parameter in keywords if not only or parameter.name in only]
        kinds = {parameter.name: _union_members(hints[parameter.name]) for parameter in keywords}
        self.paths = {name for name, each in kinds.items() if any(map(_is_path_type, each))}
        self.required = [parameter.name for parameter in keywords if parameter.default is parameter.empty]
        fields: dict[str, Any] = {
            name: (Annotated[Any, BeforeValidator(partial(_check_value, name, each))], None)
            for name, each in kinds.items()
        }
        self.model = Annotated[
            create_model(function.__name__, __base__=Strict, **fields, **more),
            BeforeValidator(_normalise_keys),
        ]


def _is_path_type(hint: Any) -> bool:
    return get_origin(hint) is os.PathLike


def _union_members(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, type(int | str)) else (hint,)


def _normalise_keys(given: Any) -> Any:
    """Accept the command's spelling of a key, such as max-sigma or map."""
    if not isinstance(given, dict):
        return {} if given is None else given
    named = {_ARGUMENT_OF_FLAG.get(key, str(key).replace("-", "_")): value for key, value in given.items()}
    if len(named) < len(given):
        raise ValueError("one option is given in two spellings", "Keep one.")
    return named


def _check_value(name: str, kinds: tuple[Any, ...], value: Any) -> Any:
    """Check a value against its argument's types. Null stands for the default, and one item for a list.

    `image_size` and `coplanar` may also be written as on the command line.
    """
    if value is None:
        return None
    if name == "image_size" and isinstance(value, str):
        try:
            return list(parse_size(value))
        except InputError:
            raise ValueError(f"{short_repr(value)} is not a size", "Write it like 1920x1200.") from None
    if name == "coplanar":
        kinds = (Sequence[str | Sequence[int]],)
    if any(_has_type(value, kind) for kind in kinds):
        return value
    if any(_has_type([value], kind) for kind in kinds):
        return [value]
    wanted = dict.fromkeys(filter(None, map(_type_name, kinds)))
    raise ValueError(f"expected {' or '.join(wanted)}, found {short_repr(value)}")


def _has_type(value: Any, kind: Any) -> bool:
    """Whether a value read from YAML fits a type hint."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Sequence, list):
        return isinstance(value, list) and all(_has_type(item, parts[0]) for item in value)
    if origin is tuple:
        return isinstance(value, list) and len(value) == len(parts) and all(map(_has_type, value, parts))
    if len(_union_members(kind)) > 1:
        return any(_has_type(value, part) for part in parts)
    if kind is float:
        return type(value) in (int, float) and abs(value) < 1e300
    return type(value) is kind


def _type_name(kind: Any) -> str:
    return "a list" if get_origin(kind) in (Sequence, list, tuple) else _TYPE_NAMES.get(kind, "")


GT_KEYS, EVAL_KEYS = KeywordSchema(ground_truth), KeywordSchema(evaluate)
_Runs = Annotated[int, Field(ge=1, le=MAX_RUNS)]
_SYSTEM_KEYS = KeywordSchema(evaluate, SYSTEM_KEYS, runs=(_Runs | None, None))


def _check_keys(entries: Any) -> Any:
    if isinstance(entries, dict):
        _check_names(list(entries))
    return entries


def _as_mapping(entries: Any) -> Any:
    """Sequences may be a list of names, or a mapping in which a name has no keys."""
    if isinstance(entries, list):
        _check_names(entries)
        return {name: {} for name in entries}
    if isinstance(entries, dict):
        return {name: {} if entry is None else entry for name, entry in _check_keys(entries).items()}
    return entries


def _check_names(names: list[Any]) -> None:
    """Each name must become a folder of its own, on any file system."""
    folded_names = set()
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
        if len(name.encode()) > _MAX_NAME_BYTES:
            raise ValueError(
                f"the name {short_repr(name)} is too long", f"Keep it to {_MAX_NAME_BYTES} bytes."
            )
        if (folded := unicodedata.normalize("NFC", name).casefold()) in folded_names:
            raise ValueError(
                f"the name {short_repr(name)} appears twice", "Names must differ in more than case."
            )
        folded_names.add(folded)


def _not_empty(text: str) -> str:
    if not text.strip():
        raise ValueError("this path is empty", "Fill it in, or remove the key.")
    return text


_Path = Annotated[str, AfterValidator(_not_empty)]


class _SequenceEntry(Strict):
    recording: _Path | None = None
    reference: _Path | None = None
    estimates: Annotated[dict[str, _Path | None], BeforeValidator(_check_keys)] = Field(default_factory=dict)
    gt: GT_KEYS.model = None  # type: ignore[name-defined]
    eval: EVAL_KEYS.model = None  # type: ignore[name-defined]
    systems: dict[str, _SYSTEM_KEYS.model] = Field(default_factory=dict)  # type: ignore[name-defined]
    runs: _Runs | None = None


class _ManifestFile(_SequenceEntry):
    format: FormatOne = 1
    min_coverage: Annotated[float, Field(ge=0, le=100)] = SETTINGS.min_coverage_percent
    sequences: Annotated[dict[str, _SequenceEntry], BeforeValidator(_as_mapping), Field(min_length=1)]
