"""Connecting to a Dask cluster, local or given, and running jobs on it whatever happens to its workers."""

import logging
import os
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from queue import Empty, Queue
from typing import Any

import dask
from distributed import Client, KilledWorker, LocalCluster
from distributed.system import MEMORY_LIMIT

from p365_core.formats.documents.io import read_document
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_dataset.batch.worker import SETTINGS, Message, no_runners, run_step

# A job yields lists of requests that can run in parallel, and is sent each list's replies.
Job = Generator[list[Message], list[Message], None]

_LOOPBACK = "127.0.0.1"
_KILLED = "it killed every worker that ran it, even alone. Check the workers' memory and time limits."


def default_workers() -> int:
    """The number of local runners: one for each core, as far as the memory allows."""
    return max(1, min(int(dask.system.CPU_COUNT), int(MEMORY_LIMIT // SETTINGS.memory_per_runner_bytes)))


@contextmanager
def connected(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """Yield a Dask client of `scheduler`, which is an address or a scheduler file, or of a local cluster."""
    for logger in map(logging.getLogger, ("distributed", "tornado", "asyncio")):
        # Dask's own log is silenced, since faults come back as replies.
        logger.handlers, logger.propagate = [logging.NullHandler()], False
    if scheduler is None:
        with (
            _local_cluster(workers or default_workers()) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client
        return
    try:
        client = Client(_address(scheduler), set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        fix = "Check the address, that the scheduler runs, and any TLS settings."
        raise InputError.at(f"--scheduler {scheduler}", f"there is no connection ({error})", fix) from error
    with client:
        yield client


def _address(scheduler: str) -> str:
    if ":" in scheduler and not os.path.isfile(scheduler):  # noqa: PTH113 (it may be no path at all)
        return scheduler
    about = read_document(scheduler)
    if not isinstance(about, dict) or not isinstance(about.get("address"), str):
        raise InputError.at(scheduler, "this is no scheduler file", "Give one, or tcp://HOST:PORT.")
    return str(about["address"])


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    """The work is done in runners, so one worker inside this process drives them all."""
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=workers,
        processes=False,
        protocol="tcp://",
        host=_LOOPBACK,
        memory_limit=0,
        silence_logs=False,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
    )
    try:
        for node in (cluster.scheduler, *cluster.workers.values()):
            cluster.sync(_stop_serving, node)  # Dask serves HTTP even without a dashboard
        yield cluster
    finally:
        with no_runners():
            cluster.close()


async def _stop_serving(node: Any) -> None:
    node.http_server.stop()


@dataclass(eq=False)
class _WaitingJob:
    """A job that waits for `count` replies. Jobs of lower `rank` are served first."""

    job: Job
    rank: int
    count: int
    replies: dict[int, Message] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Task:
    """Request `index` of a waiting job. `alone` marks its second try, with nothing else running."""

    waiting: _WaitingJob
    index: int
    request: Message
    alone: bool = False


class Dispatcher:
    """Runs jobs on a cluster. Earlier ones go first, so that results come steadily and chunks do not pile up.

    Dask gives up on every task that was queued on a few workers as they died, whether or not it was the
    cause. Those tasks are tried again at the end, one at a time.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._running: dict[Any, _Task] = {}
        self._retries: list[_Task] = []
        self._done: Queue[Any] = Queue()

    def run(self, jobs: Iterable[Job]) -> None:
        """Run the jobs to their ends. Raises ConnectionError if the scheduler is lost."""
        for rank, job in enumerate(jobs):
            self._advance(job, rank, partial(next, job))
        while self._running or self._retries:
            if not self._running:
                self._submit(self._retries.pop(0))
            self._collect(self._next_done())

    def _advance(self, job: Job, rank: int, resume: Callable[[], list[Message]]) -> None:
        """Resume a job until it has requests, and submit them."""
        try:
            requests = resume()
            while not requests:
                requests = job.send([])
        except StopIteration:
            return
        waiting = _WaitingJob(job, rank, len(requests))
        for index, request in enumerate(requests):
            self._submit(_Task(waiting, index, request))

    def _submit(self, task: _Task) -> None:
        self._check_connection()
        key = f"p365_{task.request['step']}-{uuid.uuid4().hex}"
        future = self._client.submit(run_step, dict(task.request), key=key, priority=-task.waiting.rank)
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
                if not warned and time.monotonic() - since > SETTINGS.no_worker_warning_s:
                    since, warned = time.monotonic(), not self._has_workers()
                    if warned:
                        warn(
                            "batch_without_workers",
                            "The scheduler has no workers. Waiting for one; Ctrl-C loses nothing.",
                        )

    def _has_workers(self) -> bool:
        try:
            return bool(self._client.nthreads())
        except OSError as error:
            raise ConnectionError from error

    def _collect(self, future: Any) -> None:
        """Store a finished task's reply, and resume its job if this was the last that it waited for."""
        task = self._running.pop(future)
        if future.cancelled():
            raise ConnectionError
        try:
            reply = future.result()
        except KilledWorker:
            if not task.alone:
                self._retries.append(replace(task, alone=True))
                return
            reply = {"error": _KILLED}
        except Exception as error:
            self._check_connection()
            reply = {"error": f"a worker could not run it ({error}). Check that each has p365 installed."}
        waiting = task.waiting
        waiting.replies[task.index] = reply
        if len(waiting.replies) == waiting.count:
            replies = [waiting.replies[index] for index in range(waiting.count)]
            self._advance(waiting.job, waiting.rank, partial(waiting.job.send, replies))
