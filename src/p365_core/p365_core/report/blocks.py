"""A self-contained HTML page, and those of its parts that need no script.

A plain string is always escaped as text. Only `Html` is markup.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib.util import find_spec
from pathlib import Path

MAX_UNSCROLLED_ROWS = 60

_ASSETS = Path(__file__).parent

# With this policy the browser refuses every request, whatever a script or a name may ask for.
_SECURITY_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:; "
    "base-uri 'none'; form-action 'none'"
)
_HEAD = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_SECURITY_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
"""
_NO_SCRIPT = "The charts need JavaScript. The figures, warnings and tables do not."


@dataclass(frozen=True)
class Html:
    """Markup that is safe to put in a page as it is."""

    markup: str


Content = Html | str | None


def tag(name: str, *children: Content, **attributes: object) -> Html:
    """Build an element. Write `class_` for class and `aria_label` for aria-label; None is left out."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    inner = "".join(child.markup if isinstance(child, Html) else escape(child or "") for child in children)
    return Html(f"<{name}{listed}>" + ("" if name == "img" else f"{inner}</{name}>"))


def number(value: float | None, unit: str = "", digits: int = 3) -> str:
    """Format a value with at least `digits` significant digits and no exponent. Unknown is a dash."""
    if value is None or not math.isfinite(value):
        return "\N{EN DASH}"
    decimals = min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), 6) if value else 0
    return f"{value:,.{decimals}f}{' ' if unit not in ('', '°') else ''}{unit}"


def counted(count: int, noun: str) -> str:
    """Format a count with its noun, which takes an s in the plural."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def section(title: str, *children: Content) -> Html:
    return tag("section", tag("h2", title), *children)


def note(text: str) -> Html:
    """Build a paragraph of explanatory text."""
    return tag("p", text, class_="note")


def columns(*children: Content) -> Html:
    """Lay blocks out in two columns, where the window is wide enough."""
    return tag("div", *children, class_="columns")


def figure(title: str, body: Html, caption: str = "") -> Html:
    """Give a chart a title and an optional caption."""
    return tag("figure", tag("h3", title), body, tag("figcaption", caption) if caption else None)


def warnings(messages: Sequence[str]) -> Html:
    """List the warnings of a result, or say that there are none."""
    if not messages:
        return tag("div", "No warnings.", class_="notice clear")
    items = tag("ul", *(tag("li", message) for message in messages))
    return tag("div", tag("strong", counted(len(messages), "warning")), items, class_="notice")


def headlines(figures: Iterable[tuple[str, str, str]]) -> Html:
    """Build a row of headline figures, each (name, value, remark)."""
    tiles = (
        tag("div", tag("dt", name), tag("dd", value, class_="value"), tag("dd", remark))
        for name, value, remark in figures
    )
    return tag("dl", *tiles, class_="headlines")


def table(header: Sequence[str], rows: Iterable[Sequence[Content]], text_columns: Sequence[int] = ()) -> Html:
    """Build a table, aligned as numbers except in `text_columns`. A long one scrolls under its header."""

    def row(kind: str, cells: Sequence[Content]) -> Html:
        classes = ("text" if index in text_columns else None for index in range(len(cells)))
        return tag("tr", *(tag(kind, cell, class_=name) for cell, name in zip(cells, classes, strict=True)))

    lines = [row("td", cells) for cells in rows]
    kind = "table long" if len(lines) > MAX_UNSCROLLED_ROWS else "table"
    return tag("div", tag("table", tag("thead", row("th", header)), tag("tbody", *lines)), class_=kind)


def flagged(text: str) -> Html:
    """Highlight text in a table."""
    return tag("span", text, class_="flagged")


def fragment(*children: Content) -> str:
    """Return blocks as markup for a notebook."""
    return tag("div", *children).markup


def write_page(path: Path, title: str, subtitle: str, blocks: Iterable[Content]) -> None:
    """Write a page that works offline. Its scripts come last, so that the text shows at once."""
    header = tag("header", tag("h1", title), tag("p", subtitle))
    main = tag("main", header, tag("noscript", _NO_SCRIPT), *blocks)
    style = (_ASSETS / "page.css").read_text(encoding="utf-8")
    text = f"{_HEAD}{tag('title', title).markup}\n<style>{style}</style></head>\n<body>{main.markup}\n"
    with path.open("wb") as file:
        file.write(text.encode(errors="replace"))  # a file's name need not be valid Unicode
        for script in (_plotly_script(), _ASSETS / "orbit.js", _ASSETS / "page.js"):
            file.writelines([b"<script>", script.read_bytes(), b"</script>\n"])
        file.write(b"</body></html>\n")


def _plotly_script() -> Path:
    """Find plotly.js without importing plotly, which would take longer than writing the page."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("Reports need plotly: pip install plotly", name="plotly")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
