"""The process in which a Dask worker runs steps: a line of JSON in, a line of JSON out.

A decoder or solver that crashes, or exhausts the memory, then takes no worker with it. One that holds the
interpreter's lock for minutes does not silence the worker's heartbeat.
"""

import faulthandler
import json
import logging
import os
import sys
import threading
import traceback
from importlib.metadata import version
from pathlib import Path
from queue import Empty, Queue
from typing import Any

from p365_core.runtime.errors import P365Error
from p365_core.runtime.startup import tune_command
from p365_dataset.batch.steps import STEPS

_IDLE_SECONDS = 120  # a cluster that outlives the batch gets its memory back


def main() -> None:
    os.environ.setdefault("OPENCV_FOR_THREADS_NUM", "1")
    tune_command()
    logging.basicConfig(format="warning: %(message)s", level=logging.WARNING)
    faulthandler.enable()
    replies, ours = os.fdopen(os.dup(1), "w"), version("p365")
    os.dup2(2, 1)  # libraries print
    requests: Queue[str] = Queue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    try:
        while True:
            reply = _answer(json.loads(requests.get(timeout=_IDLE_SECONDS)), ours)
            print(json.dumps(reply), file=replies, flush=True)
    except Empty:
        os._exit(0)


def _listen(requests: Queue[str]) -> None:
    """The end of the input means that the worker is gone, and its step will be given to another."""
    for line in sys.stdin:
        requests.put(line)
    os._exit(0)


def _answer(request: dict[str, Any], ours: str) -> dict[str, Any]:
    if request["version"] != ours:
        return {
            "error": f"a worker has p365 {ours}, not {request['version']}. Install one version everywhere."
        }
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
