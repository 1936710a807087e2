"""Run a generator on another core, a few items ahead of its consumer."""

import atexit
import threading
from collections.abc import Generator
from contextlib import closing, suppress
from queue import Empty, Queue
from typing import TypeVar

Item = TypeVar("Item")


def read_ahead(items: Generator[Item, None, None], depth: int = 4) -> Generator[Item, None, None]:
    """Yield `items`, or raise what they raise. Closing this generator closes them and ends the thread."""
    ready: Queue[tuple[Item] | BaseException | None] = Queue(depth)
    stop = threading.Event()

    def produce() -> None:
        end = None
        try:
            with closing(items):
                for item in items:
                    ready.put((item,))
                    if stop.is_set():
                        return
        except BaseException as error:
            end = error
        if not stop.is_set():
            ready.put(end)

    def halt() -> None:
        stop.set()
        with suppress(Empty):
            ready.get_nowait()  # the producer puts at most once more, and must not block on it
        if thread is not threading.current_thread():  # the garbage collector may call from any thread
            thread.join()

    thread = threading.Thread(target=produce, name="p365-decode", daemon=True)
    thread.start()
    atexit.register(halt)  # a thread that the exit catches inside a codec can abort the process
    try:
        while isinstance(entry := ready.get(), tuple):
            yield entry[0]
        if entry is not None:
            raise entry
    finally:
        atexit.unregister(halt)
        halt()
