"""The parts of a page that need no script. A plain string is always text; only `Html` is markup."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

_LONG_TABLE = 60  # rows


@dataclass(frozen=True)
class Html:
    markup: str


Content = Html | str | None


def tag(name: str, *children: Content, **attributes: object) -> Html:
    """An element. Write `class_` for class and `aria_label` for aria-label; None is left out."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    inner = "".join(child.markup if isinstance(child, Html) else escape(child or "") for child in children)
    return Html(f"<{name}{listed}>{inner}</{name}>")


def number(value: float | None, unit: str = "", digits: int = 3) -> str:
    """At least `digits` significant digits and no exponent; a dash for what is unknown."""
    if value is None or not math.isfinite(value):
        return "\N{EN DASH}"
    decimals = min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), 6) if value else 0
    return f"{value:,.{decimals}f}{' ' if unit not in ('', '°') else ''}{unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def section(title: str, *children: Content) -> Html:
    return tag("section", tag("h2", title), *children)


def note(text: str) -> Html:
    return tag("p", text, class_="note")


def columns(*children: Content) -> Html:
    """Two abreast, where the window is wide enough."""
    return tag("div", *children, class_="columns")


def figure(title: str, body: Html, caption: str = "") -> Html:
    return tag("figure", tag("h3", title), body, tag("figcaption", caption) if caption else None)


def warnings(messages: Sequence[str]) -> Html:
    if not messages:
        return tag("div", "No warnings.", class_="notice clear")
    items = tag("ul", *(tag("li", message) for message in messages))
    return tag("div", tag("strong", counted(len(messages), "warning")), items, class_="notice")


def headlines(figures: Iterable[tuple[str, str, str]]) -> Html:
    """A row of (name, value, remark)."""
    tiles = (
        tag("div", tag("dt", name), tag("dd", value, class_="value"), tag("dd", remark))
        for name, value, remark in figures
    )
    return tag("dl", *tiles, class_="headlines")


def table(header: Sequence[str], rows: Iterable[Sequence[Content]], text_columns: Sequence[int] = ()) -> Html:
    """Columns are aligned as numbers, apart from `text_columns`. A long table scrolls under its header."""

    def row(kind: str, cells: Sequence[Content]) -> Html:
        classes = ("text" if index in text_columns else None for index in range(len(cells)))
        return tag("tr", *(tag(kind, cell, class_=name) for cell, name in zip(cells, classes, strict=True)))

    lines = [row("td", cells) for cells in rows]
    kind = "table long" if len(lines) > _LONG_TABLE else "table"
    return tag("div", tag("table", tag("thead", row("th", header)), tag("tbody", *lines)), class_=kind)


def flagged(text: str) -> Html:
    """Text that should catch the eye in a table."""
    return tag("span", text, class_="flagged")
