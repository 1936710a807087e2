"""For colcon. The wheel is built from the root pyproject.toml."""

from setuptools import find_packages, setup

NAME = "p365_calib"

setup(
    name=NAME,
    version="0.2.0",
    packages=find_packages(),
    package_data={"": ["py.typed", "*.css", "*.js"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
    ],
)
