"""What every installed node executable runs: the `main` of the module that it is named after."""

import os
import signal
import sys
from importlib import import_module
from pathlib import Path


def main() -> None:
    """Import and run `PACKAGE.nodes.NODE` for the executable lib/PACKAGE/NODE."""
    # The imports take seconds. A node that is stopped meanwhile has nothing to finish, and nothing to say.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(0))
    # Our matrices are small, and idle BLAS threads spin on the cores that the other nodes need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    executable = Path(sys.argv[0]).resolve()  # lib/PACKAGE/NODE
    import_module(f"{executable.parent.name}.nodes.{executable.name}").main()
