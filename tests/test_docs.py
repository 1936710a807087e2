"""The manual against itself, and against the commands and names that it describes.

The page of the nodes is compared with the running nodes, in tests/contract/test_nodes.py.
"""

import importlib
import inspect
import re
import shlex
from pathlib import Path

import pytest
import typer

from support.manual import first_cells, leaf_commands, section

ROOT = Path(__file__).resolve().parents[1]
README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
PACKAGES = sorted(path.parent.name for path in ROOT.glob("src/*/p365_*/__init__.py"))
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read(page):
    return page.read_text("utf-8")


def links(text, folder):
    """The file, or None for the page itself, and the anchor of each relative link."""
    targets = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", FENCED.sub("", text))
    return [((folder / path).resolve() if path else None, anchor) for path, anchor in targets]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def command_lines(page):
    shells = [code for kind, code in FENCED.findall(read(page)) if kind in ("", "sh", "bash", "console")]
    return re.findall(r"^(?:\$ )?(p365 .*)", "".join(shells).replace("\\\n", " "), re.MULTILINE)


def parse(line):
    """Raises as the command would, but runs nothing. A closing ... stands for required options."""
    words = shlex.split(line, comments=True)
    count = next((n for n in (2, 3) if " ".join(words[:n]) in leaf_commands()), None)
    assert count, f"no such command: {line}"
    command, arguments = leaf_commands()[" ".join(words[:count])], words[count:]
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
    assert set(rows) == set(leaf_commands())
    missing = []
    for name, command in leaf_commands().items():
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
