"""One sequence's way through a batch: plan, track, solve and score, each only if it is not yet done."""

import shutil
from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from p365_core.runtime.output_kinds import GROUND_TRUTH, SCORE
from p365_dataset.batch.dispatch import Job, Message
from p365_dataset.batch.inputs import fingerprint, resolved
from p365_dataset.batch.manifest import Sequence
from p365_dataset.batch.options import EVAL, GT
from p365_dataset.batch.receipts import finished

WORK = ".work"

_VERSION = version("p365")


@dataclass
class Outcome:
    """Of one result. `folder` is relative to the batch's, and `summary` is the result's own."""

    folder: Path
    status: Literal["pending", "done", "unchanged", "failed"] = "pending"
    summary: dict[str, Any] | None = None
    error: str | None = None
    key: str = ""

    def conclude(self, reply: Message) -> None:
        self.summary, self.error = reply.get("result"), reply.get("error")
        self.status = "failed" if self.error else "done"


@dataclass(eq=False)
class Run:
    """`base` is the manifest's folder, and `chunk` the most frames that are tracked in one piece."""

    sequence: Sequence
    base: Path
    output: Path
    chunk: int
    gt: Outcome | None = field(init=False)
    scores: dict[str, Outcome] = field(init=False)

    def __post_init__(self) -> None:
        name = self.sequence.name
        self.gt = Outcome(Path("gt", name)) if self.sequence.recording else None
        self.scores = {method: Outcome(Path("eval", name, method)) for method in self.sequence.estimates}
        self._work = self.output / WORK / name

    @property
    def outcomes(self) -> list[Outcome]:
        return [*filter(None, [self.gt]), *self.scores.values()]

    def job(self) -> Job:
        if self.gt is not None:
            yield from self._solve(self.gt)
        if self.gt is not None and self.gt.error:
            for outcome in self.scores.values():
                outcome.conclude({"error": "there is no ground truth."})
        else:
            yield from self._score()
        if not any(outcome.error for outcome in self.outcomes):
            shutil.rmtree(self._work, ignore_errors=True)

    def _solve(self, outcome: Outcome) -> Job:
        given = {"recording": self.sequence.recording, **self.sequence.gt}
        key = fingerprint(given | {"chunk": self.chunk}, self.base, self.output)
        if self._is_finished(outcome, GROUND_TRUTH.main_file, key):
            return
        options = resolved(given, {"recording", *GT.paths}, self.base)
        options["output"] = str(self.output / outcome.folder)
        (reply,) = yield [self._request("plan", "gt", options=options, most=self.chunk)]
        if "error" not in reply:
            reply = yield from self._track_and_solve(options, reply["result"], key)
        outcome.conclude(reply)

    def _track_and_solve(
        self, options: Message, spans: list[Any], key: str
    ) -> Generator[list[Message], list[Message], Message]:
        """Chunks outlast an interruption. Those of other inputs or settings are removed."""
        chunks = [(span, self._work / f"{key[:16]}-{span[0]}.npz") for span in spans if len(spans) > 1]
        for stale in set(self._work.glob("*.npz")) - {file for _, file in chunks}:
            stale.unlink(missing_ok=True)
        replies = yield [
            self._request("track", f"chunk-{span[0]}", options=options, span=span, file=str(file))
            for span, file in chunks
            if not file.is_file()
        ]
        if failed := [reply for reply in replies if "error" in reply]:
            return failed[0]
        files = [(span, str(file)) for span, file in chunks]
        (reply,) = yield [self._request("solve", "gt", options=options, chunks=files, key=key)]
        for _, file in chunks if "error" not in reply else ():
            file.unlink(missing_ok=True)
        return reply

    def _score(self) -> Job:
        due = []
        for method, outcome in self.scores.items():
            given = {"estimate": self.sequence.estimates[method], **self.sequence.eval}
            # Solved truth is known by its key: a network's file system may be slow to show a worker's files.
            given["reference"] = self.gt.key if self.gt else self.sequence.reference
            key = fingerprint(given, self.base, self.output)
            if self.gt:
                given["reference"] = str(self.output / self.gt.folder)
            if not self._is_finished(outcome, SCORE.main_file, key):
                options = resolved(given, {"reference", "estimate", *EVAL.paths}, self.base)
                options["output"] = str(self.output / outcome.folder)
                due.append((outcome, self._request("score", f"eval-{method}", options=options, key=key)))
        replies = yield [request for _, request in due]
        for (outcome, _), reply in zip(due, replies, strict=True):
            outcome.conclude(reply)

    def _request(self, step: str, log: str, **arguments: Any) -> Message:
        """The log is made here, so that a worker which cannot open it is known to see other folders."""
        file = self._work / f"{log}.log"
        with suppress(OSError):  # the worker then reports the cause
            self._work.mkdir(parents=True, exist_ok=True)
            file.write_bytes(b"")
        place = {"base": str(self.base), "log": str(file)}
        return {"step": step, "version": _VERSION, **place, "arguments": arguments}

    def _is_finished(self, outcome: Outcome, marker: str, key: str) -> bool:
        outcome.summary, outcome.key = finished(self.output / outcome.folder, marker, key), key
        outcome.status = "pending" if outcome.summary is None else "unchanged"
        return outcome.summary is not None
