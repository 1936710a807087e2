"""Running jobs on a Dask cluster, whatever happens to its workers."""

import logging
import time
import uuid
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field
from functools import partial
from queue import Empty, Queue
from typing import Any

from distributed import KilledWorker

from p365_dataset.batch.worker import perform

log = logging.getLogger(__name__)

Message = dict[str, Any]
# A job yields requests that can run at once, and is sent all their replies.
Job = Generator[list[Message], list[Message], None]

_PATIENCE = 30.0  # seconds without a worker before saying so
_KILLED = "it killed every worker that ran it, even alone. Check the workers' memory and time limits."


@dataclass(eq=False)
class _Wait:
    """A job, and the replies to its present requests so far."""

    job: Job
    rank: int
    count: int
    replies: dict[int, Message] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Task:
    wait: _Wait
    index: int
    request: Message
    alone: bool = False


class Dispatcher:
    """Earlier jobs go first, so that results come steadily and chunks do not pile up on the disk.

    Dask gives up on every task that was queued on a few workers as they died, guilty or not.
    Those are tried again at the end, one at a time. Raises ConnectionError if the scheduler goes.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._running: dict[Any, _Task] = {}
        self._suspects: list[_Task] = []
        self._done: Queue[Any] = Queue()

    def run(self, jobs: Iterable[Job]) -> None:
        for rank, job in enumerate(jobs):
            self._advance(job, rank, partial(next, job))
        while self._running or self._suspects:
            if not self._running:
                self._submit(self._suspects.pop(0))
            self._settle(self._next_done())

    def _advance(self, job: Job, rank: int, resume: Callable[[], list[Message]]) -> None:
        try:
            requests = resume()
            while not requests:
                requests = job.send([])
        except StopIteration:
            return
        wait = _Wait(job, rank, len(requests))
        for index, request in enumerate(requests):
            self._submit(_Task(wait, index, request))

    def _submit(self, task: _Task) -> None:
        self._check_connection()
        key = f"p365_{task.request['step']}-{uuid.uuid4().hex}"
        future = self._client.submit(perform, dict(task.request), key=key, priority=-task.wait.rank)
        self._running[future] = task
        future.add_done_callback(self._done.put)

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise ConnectionError

    def _next_done(self) -> Any:
        since, warned = time.monotonic(), False
        while True:
            try:
                return self._done.get(timeout=1)
            except Empty:
                self._check_connection()
                if not warned and time.monotonic() - since > _PATIENCE:
                    since, warned = time.monotonic(), not self._has_workers()
                    if warned:
                        log.warning("The scheduler has no workers. Waiting for one; Ctrl-C loses nothing.")

    def _has_workers(self) -> bool:
        try:
            return bool(self._client.nthreads())
        except OSError as error:
            raise ConnectionError from error

    def _settle(self, future: Any) -> None:
        task = self._running.pop(future)
        if future.cancelled():
            raise ConnectionError
        try:
            reply = future.result()
        except KilledWorker:
            if not task.alone:
                self._suspects.append(_Task(task.wait, task.index, task.request, alone=True))
                return
            reply = {"error": _KILLED}
        except Exception as error:
            self._check_connection()
            reply = {"error": f"a worker could not run it ({error}). Check that each has p365 installed."}
        wait = task.wait
        wait.replies[task.index] = reply
        if len(wait.replies) == wait.count:
            replies = [wait.replies[index] for index in range(wait.count)]
            self._advance(wait.job, wait.rank, partial(wait.job.send, replies))
