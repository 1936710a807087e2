"""YAML as calibration tools write it: YAML 1.2 numbers, and OpenCV's departures from the standard.

MERGED: YAML, JSON and OpenCV's XML as plain Python values, and their validation.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import yaml

from p365_core.formats.text.files import MAX_BYTES, SAVE_AS_UTF8, UNDECODED, AnyPath, read_text, short_repr
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError

if TYPE_CHECKING or not yaml.__with_libyaml__:
    from yaml import SafeLoader
else:
    from yaml import CSafeLoader as SafeLoader

MAX_DEPTH = 64
MAX_VALUES = 1_000_000

_TAG = "tag:yaml.org,2002:"
_INTEGER = re.compile(r"[-+]?[0-9]{1,100}$")
_FLOAT = re.compile(r"[-+]?(([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?|\.inf)$|\.nan$", re.IGNORECASE)
_OPENCV_HEADER = re.compile(r"^ *%YAML:.*$", re.MULTILINE)
_TIGHT_COLON = re.compile(r"^( *[A-Za-z_][\w.]*):(?=\S)", re.MULTILINE)


class _Loader(SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode) and key.tag != _TAG + "merge":
                name = self.construct_object(key)
                if name in seen:
                    raise _problem(f"the key {short_repr(name)} appears twice", key.start_mark)
                seen.add(name)
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


# YAML 1.1 reads 010 as eight, 1:30 as ninety, and 1e-3 as text.
_Loader.yaml_implicit_resolvers = {
    first: [rule for rule in rules if rule[0].removeprefix(_TAG) in ("bool", "null", "merge")]
    for first, rules in SafeLoader.yaml_implicit_resolvers.items()
}
for _name, _pattern in (("int", _INTEGER), ("float", _FLOAT)):
    yaml.add_implicit_resolver(_TAG + _name, _pattern, list("+-.0123456789"), _Loader, _Dumper)
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))
_Loader.yaml_constructors |= {
    _TAG + name: _Loader.yaml_constructors[_TAG + plain]
    for name, plain in (("python/tuple", "seq"), ("opencv-matrix", "map"), ("opencv-nd-matrix", "map"))
}


def _load_yaml(text: str) -> Any:
    """Raises yaml.YAMLError, or ValueError for a value that contradicts its tag."""
    if _OPENCV_HEADER.search(text):
        text = _TIGHT_COLON.sub(r"\1: ", _OPENCV_HEADER.sub("", text).expandtabs(4))
    _check_limits(text)
    # `ros2 topic echo` and some editors end a file with the start of an empty document.
    documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
    if len(documents) > 1:
        raise _problem(f"the file holds {len(documents)} documents, separated by ---", None)
    return documents[0] if documents else None


def dump_yaml(data: Any) -> str:
    return yaml.dump(
        data, None, _Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=200
    )


def _check_limits(text: str) -> None:
    """Measure the document with its aliases expanded, before anything is built from it."""
    values = characters = 0
    sizes: dict[str | None, tuple[int, int]] = {}
    unfinished: list[tuple[str | None, int, int]] = []
    for event in yaml.parse(text, _Loader):
        size = (0, 0)
        if isinstance(event, yaml.AliasEvent):
            if any(event.anchor == anchor for anchor, *_ in unfinished):
                raise _problem("an alias refers to itself", event.start_mark)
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
            raise _problem(f"values are nested more than {MAX_DEPTH} deep", event.start_mark)
        if values > MAX_VALUES:
            raise _problem(f"there are more than {MAX_VALUES:,} values, counting aliases", event.start_mark)
        if characters > MAX_BYTES:
            raise _problem(
                f"there is more than {MAX_BYTES >> 20} MB of text, counting aliases", event.start_mark
            )


def _problem(text: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=text, problem_mark=mark)


if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

    from pydantic import BaseModel
    from pydantic_core import ErrorDetails

Model = TypeVar("Model", bound="BaseModel")

_CORRECT = "Correct the file there."
_TOO_DEEP = f"values are nested more than {MAX_DEPTH} deep"


def read_document(path: AnyPath) -> Any:
    """Dicts, lists and scalars. An OpenCV matrix is a dict with `rows`, `cols` and `data`."""
    return parse_document(read_text(path), path)


def parse_document(text: str, path: AnyPath) -> Any:
    """`read_document` for text that was already read from `path`."""
    try:
        data = _parse(text, Path(path).suffix.lower() == ".json")
        _check_values(data, text, path)
    except json.JSONDecodeError as error:
        cause = f"this is not valid JSON ({error.msg[0].lower()}{error.msg[1:]})"
        raise InputError.at(path, cause, _CORRECT, f"line {error.lineno}") from None
    except yaml.MarkedYAMLError as error:
        raise _yaml_error(error, text, path) from None
    except RecursionError:
        raise InputError.at(path, _TOO_DEEP, "Check the path.") from None
    except (yaml.YAMLError, ValueError, SyntaxError, LookupError, TypeError, AttributeError) as error:
        # PyYAML lets the last three escape when a value contradicts its tag.
        raise InputError.at(path, str(error).partition("\n")[0], "Correct the file.") from None
    return data


def write_document(path: AnyPath, data: Any) -> None:
    """JSON if the name ends in .json, otherwise YAML. Takes NumPy values and tuples too."""
    target, values = Path(path), _builtin(data)
    is_json = target.suffix.lower() == ".json"
    text = json.dumps(values, indent=2, allow_nan=False) + "\n" if is_json else dump_yaml(values)
    with whole_file(target) as scratch:
        scratch.write_text(text, encoding="utf-8")


def validate(model: type[Model], data: Any, path: AnyPath) -> Model:
    """`data` as a `model`, or one InputError for its most telling fault."""
    from pydantic import ValidationError

    try:
        return model.model_validate(data)
    except ValidationError as error:
        faults = error.errors()
    # A misspelt key is both unknown and missing, and the unknown one shows what was typed.
    fault = min(faults, key=lambda f: (f["loc"] != ("format",), f["type"] != "extra_forbidden"))
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    raise InputError.at(path, *_explain(fault, model), place.lstrip("."))


def _parse(text: str, named_json: bool) -> Any:
    first = text.lstrip()[:1]
    if first == "<":
        return _parse_xml(text.lstrip())
    if first in ("{", "[") or (named_json and first == "/"):
        try:
            return json.loads(text, object_pairs_hook=_unique)
        except json.JSONDecodeError:
            if named_json:
                raise
    return _load_yaml(text)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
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
    return _unique([(child.tag, _xml_value(child)) for child in element])


def _check_values(value: Any, text: str, path: AnyPath, depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(_TOO_DEEP)
    if isinstance(value, str) and UNDECODED in value:
        line = text.count("\n", 0, text.find(value if value in text else UNDECODED)) + 1
        raise InputError.at(path, f"{short_repr(value)} is not valid UTF-8", SAVE_AS_UTF8, f"line {line}")
    if isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            _check_values(item, text, path, depth + 1)


def _yaml_error(error: yaml.MarkedYAMLError, text: str, path: AnyPath) -> InputError:
    cause = f"this is not valid YAML ({error.problem})"
    if error.problem_mark is None:
        return InputError.at(path, cause, "Correct the file.")
    line = error.problem_mark.line
    has_tab = "\t" in "".join(text.split("\n")[line : line + 1])
    return InputError.at(path, cause, "Use spaces, not tabs." if has_tab else _CORRECT, f"line {line + 1}")


def _builtin(value: Any) -> Any:
    if isinstance(value, dict):
        return {_builtin(key): _builtin(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_builtin(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _explain(fault: ErrorDetails, model: type[BaseModel]) -> tuple[str, str]:
    """The cause and the next step. A validator's ValueError may hold both, as its two arguments."""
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
