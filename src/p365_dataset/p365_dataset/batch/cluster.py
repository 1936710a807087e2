"""A Dask cluster, local or given."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from p365_core.formats.documents.io import read_document
from p365_core.runtime.errors import InputError
from p365_dataset.batch.worker import no_runners

_LOOPBACK = "127.0.0.1"
_MEMORY_EACH = 2e9


def default_workers() -> int:
    return max(1, min(int(dask.system.CPU_COUNT), int(MEMORY_LIMIT // _MEMORY_EACH)))


@contextmanager
def connected(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """A client of `scheduler`, an address or a scheduler file, or else of a local cluster."""
    for logger in map(logging.getLogger, ("distributed", "tornado", "asyncio")):
        logger.handlers, logger.propagate = [logging.NullHandler()], False  # faults come back as replies
    if scheduler is None:
        with _local(workers or default_workers()) as cluster, Client(cluster, set_as_default=False) as client:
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
def _local(workers: int) -> Iterator[Any]:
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
