"""The kernels' cache on disk."""

import os
import subprocess
import sys

CALLEE = "from p365_core.runtime.jit import inner_kernel\n@inner_kernel\ndef value():\n    return {}\n"
CALLER = (
    "from callee import value\nfrom p365_core.runtime.jit import kernel\n"
    "@kernel\ndef twice():\n    return 2 * value()\n"
)


def run(folder, cache):
    """The kernel's result, and whether it came from the cache."""
    code = "from caller import twice; print(twice(), len(twice.stats.cache_hits))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-B", "-c", f"import sys; sys.path.insert(0, {str(folder)!r}); {code}"]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.split()


def test_the_cache_is_shared_through_links_and_follows_a_callees_change(tmp_path):
    source, link, cache = tmp_path / "source", tmp_path / "link", tmp_path / "cache"
    source.mkdir()
    link.symlink_to(source)
    (source / "callee.py").write_text(CALLEE.format(1))
    (source / "caller.py").write_text(CALLER)
    assert run(source, cache) == ["2", "0"]
    assert run(link, cache) == ["2", "1"]
    (source / "callee.py").write_text(CALLEE.format(5))
    assert run(source, cache) == ["10", "0"]
