"""All that runs inside a Dask worker: each of its threads hands steps to a runner of its own."""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_TRIES = 2  # the first death may be another step's doing, as when the memory is short
_EXIT_SECONDS = 10

_runners: "dict[threading.Thread, subprocess.Popen[bytes]]" = {}
_lock, _closing = threading.Lock(), threading.Event()


def perform(request: dict[str, Any]) -> dict[str, Any]:
    """The runner's reply: a `result`, or an `error` for the user."""
    for _ in range(_TRIES):
        if (runner := _runner()) is None:
            return {"error": "the batch was stopped."}
        assert runner.stdin and runner.stdout
        with suppress(OSError, ValueError):
            runner.stdin.write(json.dumps(request).encode() + b"\n")
            runner.stdin.flush()
            return dict(json.loads(runner.stdout.readline()))
        with suppress(subprocess.TimeoutExpired):
            runner.wait(_EXIT_SECONDS)
        runner.kill()
        code = runner.wait()
    cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    fix = "Check that there is memory enough" if code == -signal.SIGKILL else f"See {request['log']}"
    return {"error": f"its process ended {_TRIES} times without a result ({cause}). {fix}."}


@contextmanager
def no_runners() -> Iterator[None]:
    """Ends this process's runners and starts no more, so that a worker in it can close at once."""
    with _lock:
        _closing.set()
        while _runners:
            runner = _runners.popitem()[1]
            runner.kill()
            runner.wait()
    try:
        yield
    finally:
        _closing.clear()


def _runner() -> "subprocess.Popen[bytes] | None":
    thread = threading.current_thread()
    with _lock:
        if not _closing.is_set() and (thread not in _runners or _runners[thread].poll() is not None):
            _runners[thread] = subprocess.Popen(
                [sys.executable, "-m", "p365_dataset.batch.runner"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONSAFEPATH": "1"},  # no module is taken from the data's folder
                start_new_session=True,  # Ctrl-C is for the command, which then ends the runners
            )
        return _runners.get(thread)
