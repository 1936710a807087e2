"""A whole batch: its folder, its cluster and its summary."""

import fcntl
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from p365_core.runtime.errors import InputError, P365Error
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import BATCH
from p365_dataset.batch.cluster import connected
from p365_dataset.batch.dispatch import Dispatcher, Job
from p365_dataset.batch.manifest import load_manifest
from p365_dataset.batch.sequences import WORK, Run
from p365_dataset.batch.summary import write_summary

_REFRESH_SECONDS = 60
_GO_ON = "Run the same command again to go on; finished work is kept."


def run_batch(
    manifest: Path, output: Path, chunk: int, scheduler: str | None = None, workers: int | None = None
) -> dict[str, Any]:
    """Returns the content of batch.json. A sequence that fails is listed there, and raises nothing."""
    loaded, output = load_manifest(manifest), output.absolute()
    ResultFolder(output, BATCH).check()
    runs = [Run(sequence, loaded.path.parent, output, chunk) for sequence in loaded.sequences]
    write = partial(write_summary, output, loaded.path, runs)
    with connected(scheduler, workers) as client:
        if not output.joinpath(BATCH.main_file).is_file():
            write()  # the folder must be a batch's before it can hold a lock
        with _locked(output):
            write()  # a kill must not leave an earlier run's verdict
            try:
                progress = _Progress(len(runs), write)
                Dispatcher(client).run(map(progress.followed, runs))
            except ConnectionError as error:
                raise P365Error(f"the scheduler was lost. {_GO_ON}") from error
            finally:
                summary = write()
    return summary


class _Progress:
    """Says when a sequence ends, and keeps the summary fresh during a long batch."""

    def __init__(self, total: int, write: Callable[[], object]) -> None:
        self._total, self._write = total, write
        self._ended, self._written = 0, time.monotonic()

    def followed(self, run: Run) -> Job:
        yield from run.job()
        self._ended += 1
        statuses = {outcome.status for outcome in run.outcomes}
        status = next(word for word in ("failed", "done", "unchanged") if word in statuses)
        print(f"{self._ended} of {self._total}: {run.sequence.name}: {status}", file=sys.stderr)
        if time.monotonic() - self._written > _REFRESH_SECONDS:
            self._write()
            self._written = time.monotonic()


@contextmanager
def _locked(output: Path) -> Iterator[None]:
    """Some cluster file systems have no locks. The batch then runs without."""
    try:
        (output / WORK).mkdir(exist_ok=True)
        file = (output / WORK / ".lock").open("w")
    except OSError as error:
        cause = f"cannot be written ({error.strerror})"
        raise InputError.at(output, cause, "Choose another output path.") from error
    with file:
        with suppress(OSError):
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError.at(output, "another batch is writing here", "Wait for it to end.") from None
        yield
