"""Reading a node's parameters, in whichever type the command line's YAML gave them."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar, cast

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from p365_core.runtime.errors import InputError

Value = TypeVar("Value", bool, int, float, str)

_WANTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def parameter(
    node: Node, name: str, default: Value, description: str, choices: Sequence[Value] = ()
) -> Value:
    """Declare a parameter that is fixed at the start, and return its value in the type of `default`."""
    given = _declare(node, name, default, description)
    value = default if given is None else _convert(name, given, type(default))
    if choices and value != default and value not in choices:
        fix = f"Choose from {', '.join(map(str, choices))}."
        raise InputError.at(f"parameter {name}", f"{value!r} is not known", fix)
    return value


def required_parameter(node: Node, name: str, description: str) -> str:
    if value := parameter(node, name, "", description):
        return value
    raise InputError.at(f"parameter {name}", "it is not set", f"Give it as {name}:=VALUE. {description}")


def optional_number(node: Node, name: str, description: str) -> float | None:
    given = _declare(node, name, None, description)
    return None if given is None else _convert(name, given, float)


def list_parameter(
    node: Node, name: str, kind: type[Value], description: str, default: Sequence[Value] = ()
) -> list[Value]:
    """As `parameter`, for a list. One value, or text with commas, is a list too."""
    given = _declare(node, name, list(default) or None, description)
    if given is None:
        return list(default)
    if isinstance(given, str):
        given = [word.strip() for word in given.split(",") if word.strip()]
    return [_convert(name, one, kind) for one in (given if isinstance(given, Sequence) else [given])]


def _declare(node: Node, name: str, default: object, description: str) -> Any:
    descriptor = ParameterDescriptor(description=description, dynamic_typing=True, read_only=True)
    return node.declare_parameter(name, default, descriptor).value


def _convert(name: str, given: Any, kind: type[Value]) -> Value:
    try:
        return cast(Value, _as(given, kind))
    except (TypeError, ValueError, OverflowError, KeyError):
        shown = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else given
        fix = "Put it in quotes, as in \"'text'\"." if kind is str else "Correct it."
        raise InputError.at(f"parameter {name}", f"{shown!r} is not {_WANTED[kind]}", fix) from None


def _as(given: Any, kind: type) -> object:
    if kind is bool:
        return {"true": True, "false": False, "1": True, "0": False}[str(given).lower()]
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise TypeError
    if kind is str or (kind is int and isinstance(given, int)):
        return kind(given)
    number = float(given)
    if math.isnan(number) or (kind is int and number != int(number)):
        raise ValueError
    return kind(number)
