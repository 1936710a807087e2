"""Reading and writing YAML, JSON, TOML and OpenCV's XML as plain Python values, and checking them.

`validate` checks p365's own files against a pydantic model. Other tools' files are read through `Entry`.
"""

from __future__ import annotations

import json
import math
import re
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import yaml

from p365_core.formats.text.files import MAX_BYTES, SAVE_AS_UTF8, UNDECODED, AnyPath, read_text, short_repr
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError

if TYPE_CHECKING or not yaml.__with_libyaml__:
    from yaml import SafeLoader
else:
    from yaml import CSafeLoader as SafeLoader

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

    from pydantic import BaseModel
    from pydantic_core import ErrorDetails

Model = TypeVar("Model", bound="BaseModel")
Choice = TypeVar("Choice")
Size = tuple[int, int]  # an image's width and height

MAX_DEPTH = 64
MAX_VALUES = 1_000_000
MAX_NUMBER = 1e30
MAX_SIDE = 65_536  # pixels
MAX_ROTATION_ERROR = 2e-3  # in R R^T, which allows for a matrix that was printed with three decimals
MAX_LENGTH_ERROR = 0.01  # of a unit quaternion or axis, for the same reason
CHECK_SOURCE = "Check it against the calibration tool's own output."

_CORRECT = "Correct the file there."
_TOO_DEEP = f"values are nested more than {MAX_DEPTH} deep"
_TAG = "tag:yaml.org,2002:"
_NUMBER_TAGS = {_TAG + "int", _TAG + "float"}
_INTEGER = re.compile(r"[-+]?[0-9]{1,100}$")
_FLOAT = re.compile(r"[-+]?(([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?|\.inf)$|\.nan$", re.IGNORECASE)
_OPENCV_HEADER = re.compile(r"^ *%YAML:.*$", re.MULTILINE)
_TIGHT_COLON = re.compile(r"^( *[A-Za-z_][\w.]*):(?=\S)", re.MULTILINE)


def read_document(path: AnyPath) -> Any:
    """Read a document as dicts, lists and scalars. An OpenCV matrix has `rows`, `cols` and `data`."""
    return parse_document(read_text(path), path)


def parse_document(text: str, path: AnyPath) -> Any:
    """Parse text that was already read from `path`, as `read_document` does."""
    try:
        data = _parse(text, Path(path).suffix.lower())
        _check_values(data, text, path)
    except json.JSONDecodeError as error:
        cause = f"this is not valid JSON ({error.msg[0].lower()}{error.msg[1:]})"
        raise InputError.at(path, cause, _CORRECT, f"line {error.lineno}") from None
    except yaml.MarkedYAMLError as error:
        raise _explain_yaml_error(error, text, path) from None
    except RecursionError:
        raise InputError.at(path, _TOO_DEEP, "Check the path.") from None
    except (yaml.YAMLError, ValueError, SyntaxError, LookupError, TypeError, AttributeError) as error:
        # PyYAML lets the last three escape when a value contradicts its tag.
        raise InputError.at(path, str(error).partition("\n")[0], "Correct the file.") from None
    return data


def write_document(path: AnyPath, data: Any) -> None:
    """Write JSON if the name ends in .json, and otherwise YAML. NumPy values and tuples are accepted."""
    target, values = Path(path), _to_builtin(data)
    is_json = target.suffix.lower() == ".json"
    text = json.dumps(values, indent=2, allow_nan=False) + "\n" if is_json else dump_yaml(values)
    with whole_file(target) as scratch:
        scratch.write_text(text, encoding="utf-8")


def dump_yaml(data: Any) -> str:
    """Return plain Python values as YAML, in their own order and without aliases."""
    return yaml.dump(
        data, None, _YamlDumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=200
    )


def validate(model: type[Model], data: Any, path: AnyPath) -> Model:
    """Validate `data` as a pydantic `model`. Only the most helpful of several faults is reported."""
    from pydantic import ValidationError

    try:
        return model.model_validate(data)
    except ValidationError as error:
        faults = error.errors()
    # A misspelt key is both unknown and missing, and the unknown one shows what was typed.
    fault = min(faults, key=lambda f: (f["loc"] != ("format",), f["type"] != "extra_forbidden"))
    location = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    raise InputError.at(path, *_explain_fault(fault, model), location.lstrip("."))


@dataclass(frozen=True)
class Entry:
    """A value in a document, with checked conversions whose errors name its file and `location`.

    It suits other tools' files, which vary too much for a schema. A missing entry is false, with value None.
    """

    value: Any
    path: AnyPath
    location: str = ""

    def __bool__(self) -> bool:
        return self.value is not None

    def __getitem__(self, key: str) -> Entry:
        if self and not isinstance(self.value, dict):
            raise self.error(f"expected keys with values, found {short_repr(self.value)}")
        return Entry(self.value.get(key) if self else None, self.path, f"{self.location}.{key}".lstrip("."))

    @property
    def names(self) -> list[str]:
        """The keys of a mapping, or none for any other value."""
        return [key for key in self.value if isinstance(key, str)] if isinstance(self.value, dict) else []

    def one_of(self, *keys: str) -> Entry:
        """Return the child that has one of these keys. If none is there, the first counts as missing."""
        present = [key for key in keys if self[key]]
        if len(present) > 1:
            raise self.error(f"both {present[0]} and {present[1]} are given", "Keep one of them.")
        return self[(present or keys)[0]]

    def error(self, cause: str, fix: str = CHECK_SOURCE) -> InputError:
        """Return an error that points at this entry."""
        return InputError.at(self.path, cause, fix, self.location)

    @contextmanager
    def reporting_errors(self) -> Iterator[None]:
        """Turn a ValueError(cause) or ValueError(cause, next_step) into an error of this entry."""
        try:
            yield
        except ValueError as error:
            raise self.error(*error.args[:2]) from None

    def required(self) -> Any:
        """Return the value, which must be present."""
        if not self:
            raise self.error("this is missing")
        return self.value

    def entries(self) -> list[Entry]:
        """Return the items of a list."""
        if not isinstance(self.required(), list):
            raise self.error(f"expected a list, found {short_repr(self.value)}")
        return [Entry(item, self.path, f"{self.location}[{index}]") for index, item in enumerate(self.value)]

    def word(self) -> str:
        """Return the value as a keyword in lower case."""
        return str(self.required()).strip().lower()

    def text(self) -> str | None:
        """Return the value as text, or None if it is missing or empty."""
        return str(self.value) if self.value else None

    def model(self, models: Mapping[str, Choice], noun: str, fix: str = "") -> Choice:
        """Look the keyword up in the supported camera `models`. An error calls it a `noun`."""
        if self.word() not in models:
            fix = fix or f"Calibrate again with one of {', '.join(models)}."
            raise self.error(f"the {noun} {short_repr(self.value)} is not supported", fix)
        return models[self.word()]

    def number(self) -> float:
        """Return the value as a finite number."""
        try:
            number = math.nan if isinstance(self.required(), bool) else float(self.value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not abs(number) < MAX_NUMBER:
            raise self.error(f"expected a number, found {short_repr(self.value)}")
        return number

    def numbers(self, count: int | None = None) -> list[float]:
        """Flatten a list, a list of rows or an OpenCV matrix, and check the `count` if it is given."""
        is_matrix = isinstance(self.value, dict)
        rows = (self["data"] if is_matrix else self).entries()
        cells = [cell for row in rows for cell in (row.entries() if isinstance(row.value, list) else [row])]
        if len({len(row.value) if isinstance(row.value, list) else None for row in rows}) > 1:
            raise self.error("the rows differ in length")
        if count is None and is_matrix and self["rows"] and self["cols"]:
            count = round(self["rows"].number() * self["cols"].number())
        if count not in (None, len(cells)):
            raise self.error(f"expected {count} numbers, found {len(cells)}")
        return [cell.number() for cell in cells]

    def matrix(self, rows: int, cols: int) -> Floats:
        """Return the numbers as a matrix, filled by rows."""
        return np.reshape(self.numbers(rows * cols), (rows, cols))

    def rotation(self) -> Floats:
        """Return a rotation matrix (3, 3), with its rounding errors projected out."""
        return self._as_rotation(self.matrix(3, 3))

    def rigid(self) -> Floats:
        """Return a rigid transform (4, 4), from all its rows or the first three."""
        matrix = self.matrix(3 if len(self.numbers()) == 12 else 4, 4)
        if not np.allclose(matrix[3:], [0, 0, 0, 1], rtol=0, atol=1e-6):
            raise self.error("this is not a rigid transform: its last row is not 0 0 0 1")
        return poses.compose(self._as_rotation(matrix[:3, :3]), matrix[:3, 3])

    def size(self) -> Size | None:
        """Return an image's (width, height), or None if the entry is missing."""
        if not self:
            return None
        return image_size_from(*(Entry(side, self.path, self.location) for side in self.numbers(2)))

    def _as_rotation(self, matrix: Floats) -> Floats:
        if np.abs(matrix @ matrix.T - np.eye(3)).max() > MAX_ROTATION_ERROR or np.linalg.det(matrix) < 0:
            raise self.error("this is not a rigid transform: it scales, shears or mirrors")
        return poses.nearest_rotation(matrix)


def image_size_from(width: Entry, height: Entry) -> Size | None:
    """Return an image's size from two entries, or None if both are missing."""
    if not (width or height):
        return None
    for side in (width, height):
        if not (1 <= side.number() <= MAX_SIDE and side.number().is_integer()):
            raise side.error(f"an image side is a whole number from 1 to {MAX_SIDE}, not {side.number():g}")
    return int(width.number()), int(height.number())


def _explain_fault(fault: ErrorDetails, model: type[BaseModel]) -> tuple[str, str]:
    """Return the cause and the next step, which a validator's ValueError may hold as its arguments."""
    found = short_repr(fault["input"])
    if fault["type"] == "extra_forbidden":
        schema = model.model_json_schema()
        keys = [
            key for part in (schema, *schema.get("$defs", {}).values()) for key in part.get("properties", ())
        ]
        close = get_close_matches(str(fault["loc"][-1]).lower(), set(keys) - {fault["loc"][-1]}, 1)
        return "this key is unknown", f"Remove it, or write {close[0]}." if close else "Remove it."
    if fault["type"] == "missing":
        return "this is missing", "Add it."
    if fault["type"] == "value_error":
        parts = fault["ctx"]["error"].args
        return str(parts[0]), str(parts[1]) if len(parts) > 1 else _CORRECT
    if fault["input"] is None:
        return "this has no value", "Fill it in."
    if fault["loc"] == ("format",):
        return f"format {found} is unknown to this version of p365", "Correct it, or upgrade p365."
    if fault["type"] in ("model_type", "dict_type"):
        return f"expected keys with values, found {found}", _CORRECT
    return f"{fault['msg'].replace('Input should', 'this should')} (found {found})", _CORRECT


def _to_builtin(value: Any) -> Any:
    if isinstance(value, dict):
        return {_to_builtin(key): _to_builtin(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_builtin(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _parse(text: str, suffix: str) -> Any:
    first, named_json = text.lstrip()[:1], suffix == ".json"
    if suffix == ".toml":
        if sys.version_info < (3, 11):
            raise ValueError("TOML is read only with Python 3.11 or later")
        import tomllib

        return tomllib.loads(text)
    if first == "<":
        return _parse_xml(text.lstrip())
    if first in ("{", "[") or (named_json and first == "/"):
        try:
            return json.loads(text, object_pairs_hook=_dict_without_duplicates)
        except json.JSONDecodeError:
            if named_json:
                raise
    return _load_yaml(text)


def _check_values(value: Any, text: str, path: AnyPath, depth: int = 0) -> None:
    """Refuse deep nesting, and text that was not valid in the file's encoding."""
    if depth > MAX_DEPTH:
        raise ValueError(_TOO_DEEP)
    if isinstance(value, str) and UNDECODED in value:
        line = text.count("\n", 0, text.find(value if value in text else UNDECODED)) + 1
        raise InputError.at(path, f"{short_repr(value)} is not valid UTF-8", SAVE_AS_UTF8, f"line {line}")
    if isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            _check_values(item, text, path, depth + 1)


def _dict_without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"the key {short_repr(key)} appears twice")
    return dict(pairs)


def _parse_xml(text: str) -> Any:
    from xml.etree.ElementTree import fromstring

    if "<opencv_storage" not in text or "<!DOCTYPE" in text:
        raise ValueError("this is markup, and not OpenCV's XML")
    return _xml_value(fromstring(text))


def _xml_value(element: Element) -> Any:
    if len(element) == 0:
        words = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', element.text or "")]
        values = [float(word) if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", word) else word for word in words]
        return values[0] if len(values) == 1 else values
    if element[0].tag == "_":
        return [_xml_value(child) for child in element]
    return _dict_without_duplicates([(child.tag, _xml_value(child)) for child in element])


class _YamlLoader(SafeLoader):
    """YAML with version 1.2's numbers and OpenCV's tags, and without duplicate keys."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        keys = set()
        pairs = node.value if isinstance(node, yaml.MappingNode) else []
        for (_, before), (key, value) in pairwise(pairs):
            # In {size: 0,045} the comma ends the value, and 045 becomes a key without one.
            if node.flow_style and {before.tag, key.tag} <= _NUMBER_TAGS and value.value == "":
                cause = f"{before.value},{key.value} has a decimal comma, where a point is needed"
                raise _yaml_problem(cause, key.start_mark)
        for key, _ in pairs:
            if isinstance(key, yaml.ScalarNode) and key.tag != _TAG + "merge":
                name = self.construct_object(key)
                if name in keys:
                    raise _yaml_problem(f"the key {short_repr(name)} appears twice", key.start_mark)
                keys.add(name)
        return super().construct_mapping(node, deep)


class _YamlDumper(yaml.SafeDumper):
    """Writes a repeated value out in full."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


# YAML 1.1 reads 010 as eight, 1:30 as ninety, and 1e-3 as text.
_YamlLoader.yaml_implicit_resolvers = {
    first: [rule for rule in rules if rule[0].removeprefix(_TAG) in ("bool", "null", "merge")]
    for first, rules in SafeLoader.yaml_implicit_resolvers.items()
}
for _name, _pattern in (("int", _INTEGER), ("float", _FLOAT)):
    yaml.add_implicit_resolver(_TAG + _name, _pattern, list("+-.0123456789"), _YamlLoader, _YamlDumper)
_YamlLoader.add_constructor(_TAG + "int", lambda _, node: int(node.value))
_YamlLoader.yaml_constructors |= {
    _TAG + name: _YamlLoader.yaml_constructors[_TAG + standard]
    for name, standard in (("python/tuple", "seq"), ("opencv-matrix", "map"), ("opencv-nd-matrix", "map"))
}


def _load_yaml(text: str) -> Any:
    """Raises yaml.YAMLError, or ValueError for a value that contradicts its tag."""
    if _OPENCV_HEADER.search(text):
        text = _TIGHT_COLON.sub(r"\1: ", _OPENCV_HEADER.sub("", text).expandtabs(4))
    _check_yaml_limits(text)
    # `ros2 topic echo` and some editors end a file with the start of an empty document.
    documents = [document for document in yaml.load_all(text, _YamlLoader) if document is not None]
    if len(documents) > 1:
        raise _yaml_problem(f"the file holds {len(documents)} documents, separated by ---", None)
    return documents[0] if documents else None


def _check_yaml_limits(text: str) -> None:
    """Measure the document with its aliases expanded, before anything is built from it."""
    values = characters = 0
    sizes: dict[str | None, tuple[int, int]] = {}
    unfinished: list[tuple[str | None, int, int]] = []
    for event in yaml.parse(text, _YamlLoader):
        size = (0, 0)
        if isinstance(event, yaml.AliasEvent):
            if any(event.anchor == anchor for anchor, *_ in unfinished):
                raise _yaml_problem("an alias refers to itself", event.start_mark)
            size = sizes.get(event.anchor, (1, 0))
        elif isinstance(event, yaml.ScalarEvent):
            size = sizes[event.anchor] = (1, len(event.value))
        elif isinstance(event, yaml.CollectionStartEvent):
            unfinished.append((event.anchor, values, characters))
            size = (1, 0)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, values_before, characters_before = unfinished.pop()
            sizes[anchor] = (values - values_before, characters - characters_before)
        values, characters = values + size[0], characters + size[1]
        if len(unfinished) > MAX_DEPTH:
            raise _yaml_problem(_TOO_DEEP, event.start_mark)
        if values > MAX_VALUES:
            raise _yaml_problem(
                f"there are more than {MAX_VALUES:,} values, counting aliases", event.start_mark
            )
        if characters > MAX_BYTES:
            cause = f"there is more than {MAX_BYTES >> 20} MB of text, counting aliases"
            raise _yaml_problem(cause, event.start_mark)


def _yaml_problem(text: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=text, problem_mark=mark)


def _explain_yaml_error(error: yaml.MarkedYAMLError, text: str, path: AnyPath) -> InputError:
    cause = f"this is not valid YAML ({error.problem})"
    if error.problem_mark is None:
        return InputError.at(path, cause, "Correct the file.")
    line = error.problem_mark.line
    has_tab = "\t" in "".join(text.split("\n")[line : line + 1])
    return InputError.at(path, cause, "Use spaces, not tabs." if has_tab else _CORRECT, f"line {line + 1}")
