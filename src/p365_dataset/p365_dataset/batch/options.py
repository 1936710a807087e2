"""A manifest's `gt` and `eval` keys. They are the keyword arguments of `ground_truth` and `evaluate`."""

import inspect
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

from pydantic import BeforeValidator, create_model

from p365_core.formats.documents.schema import Strict
from p365_core.formats.text.files import short_repr
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import parse_size
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig
from p365_eval.evaluation import evaluate
from p365_gt.pipeline.offline import ground_truth

Options = dict[str, Any]

_FLAGS = {"map": "saved_map"}  # where the command spells it otherwise
_WORDS = {str: "text", float: "a number", int: "a whole number", bool: "true or false"}


class Keys:
    """`paths` are the options that may name files, and `required` those without a default."""

    def __init__(self, function: Callable[..., Any]) -> None:
        hints = get_type_hints(function, localns={"Lens": Lens, "Rig": Rig})
        keywords = [
            parameter
            for parameter in inspect.signature(function).parameters.values()
            if parameter.kind is parameter.KEYWORD_ONLY and parameter.name != "output"
        ]
        kinds = {parameter.name: _choices(hints[parameter.name]) for parameter in keywords}
        self.paths = {name for name, each in kinds.items() if any(get_origin(k) is os.PathLike for k in each)}
        self.required = [parameter.name for parameter in keywords if parameter.default is parameter.empty]
        fields: dict[str, Any] = {
            name: (Annotated[Any, BeforeValidator(partial(_checked, name, each))], None)
            for name, each in kinds.items()
        }
        self.model = Annotated[
            create_model(function.__name__, __base__=Strict, **fields), BeforeValidator(_spelt_as_arguments)
        ]


def _choices(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, type(int | str)) else (hint,)


def _spelt_as_arguments(given: Any) -> Any:
    if not isinstance(given, dict):
        return {} if given is None else given
    named = {_FLAGS.get(key, str(key).replace("-", "_")): value for key, value in given.items()}
    if len(named) < len(given):
        raise ValueError("one option is given in two spellings", "Keep one.")
    return named


def _checked(name: str, kinds: tuple[Any, ...], value: Any) -> Any:
    """Null stands for the default. Two options are also taken in the words of their commands."""
    if value is None:
        return None
    if name == "image_size" and isinstance(value, str):
        try:
            return list(parse_size(value))
        except InputError:
            raise ValueError(f"{short_repr(value)} is not a size", "Write it like 1920x1200.") from None
    if name == "coplanar":
        kinds = (Sequence[str | Sequence[int]],)
    if any(_is_a(value, kind) for kind in kinds):
        return value
    if any(_is_a([value], kind) for kind in kinds):
        return [value]
    wanted = dict.fromkeys(filter(None, map(_in_words, kinds)))
    raise ValueError(f"expected {' or '.join(wanted)}, found {short_repr(value)}")


def _is_a(value: Any, kind: Any) -> bool:
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Sequence, list):
        return isinstance(value, list) and all(_is_a(item, parts[0]) for item in value)
    if origin is tuple:
        return isinstance(value, list) and len(value) == len(parts) and all(map(_is_a, value, parts))
    if len(_choices(kind)) > 1:
        return any(_is_a(value, part) for part in parts)
    if kind is float:
        return type(value) in (int, float) and abs(value) < 1e300
    return type(value) is kind


def _in_words(kind: Any) -> str:
    return "a list" if get_origin(kind) in (Sequence, list, tuple) else _WORDS.get(kind, "")


GT, EVAL = Keys(ground_truth), Keys(evaluate)
