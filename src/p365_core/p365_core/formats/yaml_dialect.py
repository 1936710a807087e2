"""YAML as calibration tools write it: YAML 1.2 numbers, and OpenCV's departures from the standard."""

import re
from typing import TYPE_CHECKING, Any

import yaml

from p365_core.formats.text import MAX_BYTES, shown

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
                    raise _problem(f"the key {shown(name)} appears twice", key.start_mark)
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


def load(text: str) -> Any:
    """Raises yaml.YAMLError, or ValueError for a value that contradicts its tag."""
    if _OPENCV_HEADER.search(text):
        text = _TIGHT_COLON.sub(r"\1: ", _OPENCV_HEADER.sub("", text).expandtabs(4))
    _check_limits(text)
    # `ros2 topic echo` and some editors end a file with the start of an empty document.
    documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
    if len(documents) > 1:
        raise _problem(f"the file holds {len(documents)} documents, separated by ---", None)
    return documents[0] if documents else None


def dump(data: Any) -> str:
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
