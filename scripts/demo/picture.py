"""Remakes the README's picture: part of the report of a simulated walk, as Chromium shows it.

Usage: picture.py [FOLDER]. The walk and its result are kept in FOLDER, and reused if they are there.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import cv2
from offline import p365

_ROOT = Path(__file__).resolve().parents[2]
_PICTURE, _MAX_BYTES = _ROOT / "docs" / "report.jpg", 200_000
_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --hide-scrollbars --virtual-time-budget=5000 "
    "--window-size=1240,1600"
)

# Keeps the headlines, the plan and 3D views, and the lower half of one frame, where the boards are.
_TRIM = """<script>
const [scene, ...others] = document.querySelectorAll("section");
const frames = others.find(section => section.querySelector("h2").textContent === "Sample frames");
others.filter(section => section !== frames).forEach(section => section.remove());
[...frames.querySelectorAll("figure")].slice(1).forEach(figure => figure.remove());
const box = frames.querySelector(".picture").viewBox.baseVal;
box.height /= 2;
box.y += box.height;
</script>"""


def _solve(folder: Path) -> Path:
    walk, result = folder / "walk", folder / "gt"
    if not (result / "report.html").is_file():
        p365("simulate", "-o", walk, "--size", "2400x1200", "--duration", 9, "--fps", 10)
        boards = walk / "boards.yaml"
        p365("gt", walk / "recording.mp4", "--camera", "equirect", "--boards", boards, "-o", result)
    return result / "report.html"


def _screenshot(browser: str, report: Path, folder: Path) -> Path:
    page, shot = folder / "trimmed.html", folder / "screenshot.png"
    page.write_text(report.read_text("utf-8").replace("</main>", f"</main>{_TRIM}", 1), "utf-8")
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    paths = [f"--user-data-dir={folder / 'profile'}", f"--screenshot={shot}", page.as_uri()]
    subprocess.run([browser, *_FLAGS.split(), *as_root, *paths], capture_output=True, check=True)
    return shot


def _as_jpeg(shot: Path) -> bytes:
    """Without the empty window below the page, at the best quality that is small enough."""
    image = cv2.imread(str(shot))
    last = (image != image[0, 0]).any(axis=(1, 2)).nonzero()[0][-1]
    for quality in range(90, 0, -5):
        settings = [cv2.IMWRITE_JPEG_QUALITY, quality, cv2.IMWRITE_JPEG_OPTIMIZE, 1]
        jpeg = cv2.imencode(".jpg", image[: last + 20], settings)[1].tobytes()
        if len(jpeg) < _MAX_BYTES:
            break
    return jpeg


def main(folder: Path) -> None:
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        sys.exit("error: Chromium is not on PATH. Install it, and run this again.")
    _PICTURE.write_bytes(_as_jpeg(_screenshot(browser, _solve(folder), folder)))
    print(f"Wrote {_PICTURE}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve() if sys.argv[1:] else _ROOT / "out" / "picture")
