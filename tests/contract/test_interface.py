"""Commands and their flags, Python names and signatures, entry points and make targets."""

import enum
import importlib
import inspect
import re
import types
import typing
from importlib.metadata import distribution, version

import pytest

from support import CHECKOUT
from support.contract import RELEASE, broken_promises
from support.manual import leaf_commands

PACKAGES = "p365_core", "p365_capture", "p365_gt", "p365_eval"
# Results are only received, so their members are public and their constructors are not.
RESULT_CLASSES = "Frame", "GroundTruth", "BoardMap", "MappedBoard", "Score", "Comparison"
METHODS = {
    "p365_core.Lens": ["project", "unproject", "point_jacobian", "parameter_jacobian", "resized"],
    "p365_core.Rig": ["single"],
}
# What the manual's simulation example and the launch files import. Users have copied both.
COPIED_IMPORTS = {
    "p365_core.poses": ["exp"],
    "p365_core.ros.specs": ["NodeSpec", "launch_nodes"],
    "p365_capture.nodes.rig_plan": ["RigArguments", "plan_rig"],
    "p365_capture.simulation.cameras": ["pinhole"],
    "p365_capture.simulation.motion": ["walk"],
    "p365_capture.simulation.render": ["Renderer", "Sensor"],
    "p365_capture.simulation.scene": ["Cover", "Scene", "default_boards", "floor_scene"],
    "p365_gt.nodes.specs": ["replay_specs"],
    "p365_eval.nodes.specs": ["score_specs"],
}


def kind_of(annotation):
    """What a user may type for a parameter with this annotation."""
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return kind_of(next(each for each in typing.get_args(annotation) if each is not type(None)))
    if typing.get_origin(annotation) is list:
        return f"repeatable {kind_of(typing.get_args(annotation)[0])}"
    return {bool: "switch", int: "integer", float: "number"}.get(annotation, "text")


def describe_command(command):
    annotations = typing.get_type_hints(inspect.unwrap(command.callback))
    arguments, options, choices, required = [], {}, {}, []
    for parameter in command.params:
        annotation, default = annotations[parameter.name], parameter.default
        kind = kind_of(annotation)
        if parameter.param_type_name == "argument":
            arguments.append(kind if parameter.required else f"optional {kind}")
            continue
        if parameter.required:
            required.append(max(parameter.opts, key=len))
        elif default is not None:
            kind += f" = {getattr(default, 'value', default)}"
        options |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], kind)
        for each in (annotation, *typing.get_args(annotation)):
            if isinstance(each, enum.EnumMeta):
                choices[parameter.opts[0]] = dict.fromkeys(member.value for member in each)
    # `required` is one text, since a further required option would break every caller.
    description = {"arguments": arguments, "options": options, "required": " ".join(sorted(required))}
    return description | ({"choices": choices} if choices else {})


def describe_signature(function):
    """Positional parameters in their order, keywords by name, and which of both have no default."""
    positional, keywords, required = [], {}, []
    for parameter in inspect.signature(function).parameters.values():
        is_required = parameter.default is parameter.empty
        default = "required" if is_required else " ".join(repr(parameter.default).split())
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if parameter.kind is parameter.KEYWORD_ONLY:
            keywords[parameter.name] = default
        else:
            positional.append(parameter.name if is_required else f"{parameter.name}={default}")
        if is_required:
            required.append(parameter.name)
    return {"positional": positional, "keywords": keywords, "required": " ".join(sorted(required))}


def test_commands_and_flags(assert_pinned):
    commands = leaf_commands()
    assert_pinned("commands", {name: describe_command(command) for name, command in commands.items()})


def test_python_names_and_signatures(assert_pinned):
    description = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            value, path = getattr(module, name), f"{package}.{name}"
            if name.endswith("Error"):
                description[path] = {"bases": dict.fromkeys(base.__name__ for base in value.__mro__[1:-2])}
            else:
                description[path] = None if name in RESULT_CLASSES else describe_signature(value)
            for method in METHODS.get(path, ()):
                description[f"{path}.{method}"] = describe_signature(getattr(value, method))
    assert_pinned("python", description)


@pytest.mark.parametrize("module", COPIED_IMPORTS)
def test_imports_that_users_have_copied(module):
    package, _, name = module.rpartition(".")
    imported = getattr(__import__(package, fromlist=[name]), name)  # from PACKAGE import NAME
    assert [each for each in COPIED_IMPORTS[module] if not callable(getattr(imported, each, None))] == []


def test_the_simulation_example_of_the_release_runs(recording_contract):
    if recording_contract:
        [example] = re.findall(
            r"```python\n(.*?)```", (CHECKOUT / "docs/simulation.md").read_text(), re.DOTALL
        )
        (RELEASE / "simulation_example.txt").write_text(example)
    names = {}
    exec((RELEASE / "simulation_example.txt").read_text(), names)
    assert names["image"].shape == (1080, 1920) and names["image"].std() > 10


def test_entry_points_and_make_targets(assert_pinned):
    groups = {}
    for entry in distribution("p365").entry_points:
        groups.setdefault(entry.group, {})[entry.name] = None
    targets = re.findall(r"^([a-z][\w.-]*):(?!=)", (CHECKOUT / "Makefile").read_text(), re.MULTILINE)
    assert_pinned("packaging", {"entry points": groups, "make targets": dict.fromkeys(targets)})


def test_every_package_has_the_version_of_the_wheel():
    for path in [
        CHECKOUT / "pyproject.toml",
        *CHECKOUT.glob("src/*/package.xml"),
        *CHECKOUT.glob("src/*/setup.py"),
    ]:
        stated = re.search(r'(?:<version>|^ *version ?= ?")([\d.]+)', path.read_text(), re.MULTILINE)
        assert stated[1] == version("p365"), path


@pytest.mark.parametrize(
    ("found", "faults"),
    [
        ({"flag": "number", "columns": ["a", "b", "new"], "key": 3, "new": 1}, 0),
        ({"flag": "text", "columns": ["a", "b"], "key": None}, 1),
        ({"flag": "number", "columns": ["a", "new", "b"], "key": None}, 1),
        ({"columns": ["a"]}, 3),
    ],
)
def test_additions_pass_and_changes_do_not(found, faults):
    assert len(broken_promises({"flag": "number", "columns": ["a", "b"], "key": None}, found)) == faults
