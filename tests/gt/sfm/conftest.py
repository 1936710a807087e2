from importlib.util import find_spec

# pycolmap has no wheel for Linux on arm64.
collect_ignore_glob = [] if find_spec("pycolmap") else ["test_*.py"]
