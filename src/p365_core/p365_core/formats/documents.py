"""YAML, JSON and OpenCV's XML as plain Python values, and their validation."""

from __future__ import annotations

import json
import re
from collections import Counter
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import yaml

from p365_core.formats import yaml_dialect
from p365_core.formats.text import SAVE_AS_UTF8, UNDECODED, AnyPath, read_text, shown
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

    from pydantic import BaseModel
    from pydantic_core import ErrorDetails

Model = TypeVar("Model", bound="BaseModel")

_CORRECT = "Correct the file there."
_TOO_DEEP = f"values are nested more than {yaml_dialect.MAX_DEPTH} deep"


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
    text = json.dumps(values, indent=2, allow_nan=False) + "\n" if is_json else yaml_dialect.dump(values)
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
    return yaml_dialect.load(text)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"the key {shown(key)} appears twice")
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
    if depth > yaml_dialect.MAX_DEPTH:
        raise ValueError(_TOO_DEEP)
    if isinstance(value, str) and UNDECODED in value:
        line = text.count("\n", 0, text.find(value if value in text else UNDECODED)) + 1
        raise InputError.at(path, f"{shown(value)} is not valid UTF-8", SAVE_AS_UTF8, f"line {line}")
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
    found = shown(fault["input"])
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
