"""What runs on a Dask worker. Each of its threads hands steps to a runner: a child process of its own.

A runner reads a line of JSON for each step, and answers with one. A decoder or solver that crashes or
exhausts the memory thus takes no worker with it, and one that holds the interpreter's lock for minutes does
not silence the worker's heartbeat.
"""

import faulthandler
import json
import logging
import os
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, Queue
from typing import Any

from p365_core.runtime.errors import P365Error
from p365_core.runtime.startup import p365_version, tune_command
from p365_dataset.batch.steps import STEPS

# A request for a step, or its reply. Both are plain JSON.
Message = dict[str, Any]


@dataclass(frozen=True)
class BatchSettings:
    """The limits and waiting times of a batch."""

    # By default there is at most one local runner for this much memory.
    memory_per_runner_bytes: float = 2e9
    # A runner's first death may be another step's doing, as when the memory is short.
    attempts_per_step: int = 2
    # A runner that stopped answering gets this long to exit, so that its own exit code is reported.
    exit_wait_s: float = 10
    # An idle runner ends, so that a cluster that outlives the batch gets its memory back.
    idle_timeout_s: float = 120
    # The user is told if the scheduler has no worker for this long.
    no_worker_warning_s: float = 30
    # While the batch runs, its summary is rewritten at most this often.
    summary_interval_s: float = 60


SETTINGS = BatchSettings()

_runners: "dict[threading.Thread, subprocess.Popen[bytes]]" = {}
_lock, _closing = threading.Lock(), threading.Event()


def run_step(request: Message) -> Message:
    """Have this thread's runner do a step. The reply has its `result`, or an `error` for the user."""
    for _ in range(SETTINGS.attempts_per_step):
        if (runner := _runner()) is None:
            return {"error": "the batch was stopped."}
        assert runner.stdin and runner.stdout
        with suppress(OSError, ValueError):
            runner.stdin.write(json.dumps(request).encode() + b"\n")
            runner.stdin.flush()
            return dict(json.loads(runner.stdout.readline()))
        with suppress(subprocess.TimeoutExpired):
            runner.wait(SETTINGS.exit_wait_s)
        runner.kill()
        code = runner.wait()
    cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    fix = "Check that there is memory enough" if code == -signal.SIGKILL else f"See {request['log']}"
    return {
        "error": f"its process ended {SETTINGS.attempts_per_step} times without a result ({cause}). {fix}."
    }


@contextmanager
def no_runners() -> Iterator[None]:
    """End this process's runners and start no more, so that a worker in it can close at once."""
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
    """This thread's runner, started if need be. None while the batch is being stopped."""
    thread = threading.current_thread()
    with _lock:
        if not _closing.is_set() and (thread not in _runners or _runners[thread].poll() is not None):
            _runners[thread] = subprocess.Popen(
                [sys.executable, "-m", "p365_dataset.batch.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONSAFEPATH": "1"},  # no module is taken from the data's folder
                start_new_session=True,  # Ctrl-C is for the command, which then ends the runners
            )
        return _runners.get(thread)


def main() -> None:
    """Be a runner: answer the requests on stdin until it closes or stays idle."""
    os.environ.setdefault("OPENCV_FOR_THREADS_NUM", "1")
    tune_command()
    logging.basicConfig(format="warning: %(message)s", level=logging.WARNING)
    faulthandler.enable()
    own_version = p365_version()
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what libraries print must not get among the replies
    requests: Queue[str] = Queue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    try:
        while True:
            reply = _answer(json.loads(requests.get(timeout=SETTINGS.idle_timeout_s)), own_version)
            print(json.dumps(reply), file=replies, flush=True)
    except Empty:
        os._exit(0)


def _listen(requests: Queue[str]) -> None:
    """The end of the input means that the worker is gone, and its step will be given to another."""
    for line in sys.stdin:
        requests.put(line)
    os._exit(0)


def _answer(request: Message, own_version: str) -> Message:
    """Do one step in the manifest's folder, with all output going to the step's log."""
    if request["version"] != own_version:
        cause = f"a worker has p365 {own_version}, not {request['version']}"
        return {"error": f"{cause}. Install one version everywhere."}
    log = Path(request["log"])
    try:
        os.chdir(request["base"])
        with log.open("a") as file:
            os.dup2(file.fileno(), 1)
            os.dup2(file.fileno(), 2)
    except OSError as error:
        cause = f"a worker cannot use {error.filename} ({error.strerror})"
        return {"error": f"{cause}. Every machine must have the inputs and the output at the same paths."}
    try:
        return {"result": STEPS[request["step"]](**request["arguments"])}
    except P365Error as error:
        return {"error": str(error)}
    except MemoryError:
        return {"error": "the memory ran out. Run fewer workers on each machine."}
    except Exception as error:
        traceback.print_exc()
        return {"error": f"p365 failed with {type(error).__name__}: {error}. {log} has the details."}


if __name__ == "__main__":
    main()
