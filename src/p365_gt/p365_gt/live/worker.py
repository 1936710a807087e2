"""Runs the heavy work off the thread that receives, behind a bounded queue."""

import threading
from collections import deque
from collections.abc import Callable

Job = Callable[[], None]

_IDLE_SECONDS = 0.25


class Worker:
    """Jobs run in order. Beyond `depth`, a new frame is dropped or, if `lossless`, the sender waits.

    Dropping the oldest would leave only frames far apart, each needing a full search, and so never catch up.
    `idle` runs when there is nothing to do, and `failed` gets an error, after which no job runs.
    """

    def __init__(
        self, depth: int, lossless: bool, idle: Job, failed: Callable[[BaseException], None]
    ) -> None:
        self.dropped = 0
        self._depth, self._lossless, self._idle, self._failed = depth, lossless, idle, failed
        self._jobs: deque[Job] = deque()
        self._changed, self._closing = threading.Condition(), False
        self._thread = threading.Thread(target=self._run, name="frames", daemon=True)
        self._thread.start()

    def add_frame(self, job: Job) -> None:
        with self._changed:
            if self._lossless:
                self._changed.wait_for(lambda: self._closing or len(self._jobs) < self._depth)
            elif len(self._jobs) >= self._depth:
                self.dropped += 1
                return
            self._jobs.append(job)
            self._changed.notify_all()

    def add(self, job: Job) -> None:
        """A job that is never dropped."""
        with self._changed:
            self._jobs.append(job)
            self._changed.notify_all()

    def close(self) -> None:
        """Wait for the jobs so far."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()

    def _run(self) -> None:
        try:
            while (job := self._next()) is not None:
                job()
        except Exception as error:
            with self._changed:
                self._closing = True
                self._changed.notify_all()
            self._failed(error)

    def _next(self) -> Job | None:
        with self._changed:
            self._changed.wait_for(lambda: self._jobs or self._closing, _IDLE_SECONDS)
            self._changed.notify_all()
            return self._jobs.popleft() if self._jobs else None if self._closing else self._idle
