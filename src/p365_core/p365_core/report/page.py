"""One self-contained HTML file."""

from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

from p365_core.report.blocks import Content, tag

_ASSETS = Path(__file__).parent

# The browser itself then refuses every request, whatever a script or a name may ask for.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:; "
    "base-uri 'none'; form-action 'none'"
)
_HEAD = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
"""
_NO_SCRIPT = "The charts need JavaScript. The figures, warnings and tables do not."


def write_page(path: Path, title: str, subtitle: str, blocks: Iterable[Content]) -> None:
    """The scripts come last, so that the text shows at once."""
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
    """Found without importing plotly, which would take longer than writing the page."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("Reports need plotly: pip install plotly", name="plotly")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
