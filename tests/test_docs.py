"""The manual against itself, and against the commands, nodes and names that it describes."""

import ast
import importlib
import inspect
import re
import shlex
from functools import cache
from pathlib import Path

import pytest
import typer

from p365_core.cli import app

ROOT = Path(__file__).resolve().parents[1]
README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.glob("*.md"))]
PACKAGES = sorted(path.parent.name for path in ROOT.glob("src/*/p365_*/__init__.py"))
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read(page):
    return page.read_text("utf-8")


def section(page, heading):
    return read(page).partition(f"\n## {heading}\n")[2].partition("\n## ")[0]


def links(text, folder):
    """The file, or None for the page itself, and the anchor of each relative link."""
    targets = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", FENCED.sub("", text))
    return [((folder / path).resolve() if path else None, anchor) for path, anchor in targets]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def first_cells(text):
    """The names in code type in the first column of the tables."""
    cells = re.findall(r"^\| ([^|]*)", text, re.MULTILINE)
    return {name for cell in cells for name in re.findall(r"`([^`(]+)[^`]*`", cell)}


@cache
def commands():
    def leaves(command, name):
        if not hasattr(command, "list_commands"):
            return [(name, command)]
        words = command.list_commands(None)
        return [leaf for word in words for leaf in leaves(command.get_command(None, word), f"{name} {word}")]

    return dict(leaves(typer.main.get_command(app), "p365"))


def command_lines(page):
    shells = [code for kind, code in FENCED.findall(read(page)) if kind in ("", "sh", "bash", "console")]
    return re.findall(r"^(?:\$ )?(p365 .*)", "".join(shells).replace("\\\n", " "), re.MULTILINE)


def parse(line):
    """Raises as the command would, but runs nothing. A closing ... stands for required options."""
    words = shlex.split(line, comments=True)
    count = next((n for n in (2, 3) if " ".join(words[:n]) in commands()), None)
    assert count, f"no such command: {line}"
    command, arguments = commands()[" ".join(words[:count])], words[count:]
    if arguments[-1:] == ["..."]:
        command.make_parser(typer.Context(command)).parse_args(arguments[:-1])
    else:
        command.make_context(line, arguments)


@each_page
def test_links_resolve(page):
    found = [(target or page, anchor) for target, anchor in links(read(page), page.parent)]
    assert [target for target, _ in found if not target.exists()] == []
    assert [
        (target.name, anchor) for target, anchor in found if anchor and anchor not in anchors(target)
    ] == []


def test_the_readme_lists_every_page():
    table = "\n".join(re.findall(r"^\|.*", section(README, "Manual"), re.MULTILINE))
    assert {target for target, _ in links(table, ROOT)} == set(PAGES) - {README}


def test_command_lines_parse():
    lines = [(page.name, line) for page in PAGES for line in command_lines(page)]
    faults = []
    for name, line in lines:
        try:
            parse(line)
        except Exception as error:
            faults.append(f"{name}: {line}: {error}")
    assert lines
    assert faults == []


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("p365 calibrate lens a", "no such command"),
        ("p365 eval a b --plot", "--plot"),
        ("p365 gt a --plot ...", "--plot"),
        ("p365 gt a -o b", "boards"),
        ("p365 simulate -o a --seed none", "valid int"),
    ],
)
def test_a_wrong_command_line_would_be_noticed(line, cause):
    with pytest.raises(Exception, match=cause):
        parse(line)


def test_every_command_leads_to_all_its_options():
    page = DOCS / "commands.md"
    rows = dict(re.findall(r"^\| `(p365 [a-z ]+)` (.*)", read(page), re.MULTILINE))
    assert set(rows) == set(commands())
    missing = []
    for name, command in commands().items():
        texts = [section(page, "What all commands share"), *(read(p) for p, _ in links(rows[name], DOCS))]
        named = set(re.findall(r"--\w[\w-]*", " ".join(texts)))
        flags = [flag for each in command.params for flag in (*each.opts, *each.secondary_opts)]
        missing += [f"{name} {flag}" for flag in flags if flag.startswith("--") and flag not in named]
    assert missing == []


@pytest.mark.parametrize("package", PACKAGES)
def test_the_api_page_has_exactly_the_exported_names(package):
    module, text = importlib.import_module(package), section(DOCS / "python-api.md", package)
    exported = getattr(module, "__all__", [])
    assert first_cells(text.partition("\n| Member")[0]) == set(exported)
    assert all(getattr(module, name) for name in exported)


@pytest.mark.parametrize(("package", "name"), [("p365_gt", "ground_truth"), ("p365_eval", "evaluate")])
def test_the_api_page_has_every_argument(package, name):
    [row] = re.findall(rf"^\| `{name}\(.*", read(DOCS / "python-api.md"), re.MULTILINE)
    arguments = inspect.signature(getattr(importlib.import_module(package), name)).parameters
    assert set(arguments) <= set(re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", row))))


def declared_parameters(source):
    """Of a node's module, and of those beside it that it imports. The source is read, to need no ROS."""
    names = set()
    for node in ast.walk(ast.parse(read(source))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith(f"{source.parents[1].name}.nodes."):
            names |= declared_parameters(source.with_name(f"{node.module.rpartition('.')[2]}.py"))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            if node.func.id == "path":  # gt_node's shorthand
                names.add(node.args[0].value)
            elif node.func.id.endswith(("parameter", "optional_number")):
                name = node.args[1]
                if isinstance(name, ast.JoinedStr):  # eval_node's f"{role}_frame"
                    names |= {f"{role}_frame" for role in ("reference", "estimate", "camera")}
                elif isinstance(name, ast.Constant):
                    names.add(name.value)
    return names


@pytest.mark.parametrize("source", sorted(ROOT.glob("src/*/*/nodes/*_node.py")), ids=lambda path: path.stem)
def test_a_node_has_exactly_the_listed_parameters(source):
    listed = first_cells(section(DOCS / "nodes.md", source.stem))
    assert {name for name in listed if "/" not in name} == declared_parameters(source)


def test_exactly_the_topics_of_the_nodes_are_listed():
    sources = [*ROOT.glob("src/*/*/names.py"), *ROOT.glob("src/*/*/nodes/*.py")]
    used = {topic for source in sources for topic in re.findall(r'"(/p365/[\w/]+)"', read(source))}
    listed = first_cells(section(DOCS / "nodes.md", "Topics"))
    assert {topic for topic in listed if topic.startswith("/p365/") and "NAME" not in topic} == used
