"""For colcon. The wheel is built from the root pyproject.toml."""

from pathlib import Path

from setuptools import find_packages, setup

NAME = "p365_capture"
# launch/ and config/ here are links to the root's, since colcon installs only what lies inside a package.
SHARED = [*Path("launch").glob("rig.launch.py"), *Path("config").rglob("*.*")]
NODES = sorted(path.stem for path in Path(NAME, "nodes").glob("*_node.py"))

setup(
    name=NAME,
    version="0.2.0",
    packages=find_packages(include=[f"{NAME}*"]),
    package_data={"": ["py.typed", "*.css", "*.js"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        *((f"share/{NAME}/{path.parent}", [str(path)]) for path in SHARED),
    ],
    entry_points={"console_scripts": [f"{node} = p365_core.ros.entry:main" for node in NODES]},
)
