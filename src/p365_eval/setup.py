"""For colcon. The wheel is built from the root pyproject.toml."""

from pathlib import Path
from runpy import run_path

from setuptools import setup

arguments = run_path(str(Path(__file__).resolve().parents[2] / "scripts/ros/ament_setup.py"))["arguments"]

setup(
    version="0.2.0",
    **arguments("p365_eval", "score.launch.py", "benchmark.launch.py"),
)
