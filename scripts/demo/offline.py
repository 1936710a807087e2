"""Simulates a short 360 walk, solves it, and compares the result with the simulation's truth."""

import os
import subprocess
import sys
from pathlib import Path

from truth import print_error


def p365(*arguments: object) -> None:
    words = [str(argument) for argument in arguments]
    print("$ p365", *words, flush=True)
    if code := subprocess.call([Path(sys.executable).with_name("p365"), *words]):
        sys.exit(code)


def main(folder: Path) -> None:
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    walk, result = folder / "walk", folder / "gt"
    p365("simulate", "-o", walk, "--fps", 30)
    p365("gt", walk / "recording.mp4", "--camera", "equirect", "--boards", walk / "boards.yaml", "-o", result)
    print_error(walk / "truth.txt", result)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
