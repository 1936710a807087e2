"""Reads a report back, as a file or as a browser shows it."""

import json
import os
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --enable-logging=stderr --virtual-time-budget=5000 --dump-dom"
)


class Page(HTMLParser):
    """`text` is what shows without scripts, and `addresses` is all that elements refer to."""

    def __init__(self, path):
        super().__init__()
        self.text, self.elements, self.charts, self._open = "", [], [], (None, {})
        self.feed(path.read_text(encoding="utf-8"))
        self.tags = [name for name, _ in self.elements]
        self.addresses = [each[key] for _, each in self.elements for key in ("src", "href") if key in each]

    def handle_starttag(self, tag, attrs):
        self._open = tag, dict(attrs)
        self.elements.append(self._open)

    def handle_endtag(self, tag):
        self._open = None, {}

    def handle_data(self, data):
        tag, attributes = self._open
        if attributes.get("type") == "application/json":
            self.charts.append(json.loads(data))
        elif tag not in ("script", "style"):
            self.text += data + "|"

    def of_class(self, name):
        return [each for _, each in self.elements if name in each.get("class", "").split()]


def in_browser(path, scratch):
    """The page once its scripts have run, and the console's messages, which include refused requests."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("Chromium is not on PATH")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *_FLAGS.split(), *as_root, f"--user-data-dir={scratch / 'profile'}", path.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=180)
    (scratch / "shown.html").write_text(done.stdout, encoding="utf-8")
    return Page(scratch / "shown.html"), [line for line in done.stderr.splitlines() if ":CONSOLE" in line]
