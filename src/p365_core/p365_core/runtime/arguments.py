"""Checking the types of a public function's arguments against its annotations."""

import functools
import inspect
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, ParamSpec, TypeVar, Union, get_args, get_origin, get_type_hints

from p365_core.runtime.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_MAX_SHOWN = 40  # characters of a value in a message
_WORDS = {
    NoneType: "None",
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    os.PathLike: "a path",
    Mapping: "a dict",
}


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function raise InputError for an argument that is not of its annotated type.

    NumPy's scalars pass for Python's, and any collection but text for a sequence.
    """
    signature, hints = inspect.signature(function), functools.cache(lambda: annotations_of(function))

    @functools.wraps(function)
    def with_checks(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name, value in signature.bind(*positional, **keywords).arguments.items():
            check_type(value, hints().get(name, Any), function.__name__, name)
        return function(*positional, **keywords)

    return with_checks


def check_type(value: Any, hint: Any, function: str, name: str) -> None:
    """Raise InputError unless the argument `name` of a function or class is of the type `hint`."""
    if not _matches(value, hint):
        plain = isinstance(value, str | Real | list | tuple | None) and len(repr(value)) <= _MAX_SHOWN
        shown = repr(value) if plain else f"this {type(value).__name__}"
        raise InputError.at(function, f"{shown} is of the wrong type", f"Give {_described(hint)}.", name)


def annotations_of(function: Callable[..., Any]) -> dict[str, Any]:
    """The annotations as types. A class that is imported only for type checking gets an empty namesake."""
    namesakes: dict[str, Any] = {}
    while True:
        try:
            return get_type_hints(function, localns=namesakes)
        except NameError as error:
            namesakes[str(error.name)] = type(str(error.name), (), {})


def _matches(value: Any, hint: Any) -> bool:
    kind, parts = get_origin(hint) or hint, get_args(hint)
    if kind in (Union, UnionType):
        return any(_matches(value, part) for part in parts)
    if kind is bool:
        return isinstance(value, Integral) or type(value).__name__ in ("bool", "bool_")
    if kind in (int, float):
        return isinstance(value, Real) and not isinstance(value, bool) and (kind is float or value % 1 == 0)
    if kind in (Sequence, tuple, list):
        if isinstance(value, str | bytes | Mapping) or not isinstance(value, Collection):
            return False
        sized = getattr(value, "ndim", 1) and (kind is not tuple or ... in parts or len(value) == len(parts))
        return bool(sized) and all(_matches(item, parts[0]) for item in value)
    if kind is Any or not isinstance(kind, type):
        return True
    return isinstance(value, kind) or kind.__name__ in (base.__name__ for base in type(value).__mro__)


def _described(hint: Any) -> str:
    kind, parts = get_origin(hint) or hint, get_args(hint)
    if kind in (Union, UnionType):
        return " or ".join(dict.fromkeys(map(_described, parts)))
    if kind in (Sequence, tuple, list):
        count = f" of {len(parts)}" if kind is tuple and ... not in parts else ""
        return f"a list{count} (each {_described(parts[0])})"
    return _WORDS.get(kind) or {"ndarray": "an array"}.get(kind.__name__, f"a {kind.__name__}")
