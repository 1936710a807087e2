"""A whole batch. Each sequence is planned, tracked, solved and scored, unless that is already done."""

import re
import sys
import time
from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from p365_capture.insv.parts import first_file
from p365_capture.insv.trailer import is_insv
from p365_core.runtime.errors import InputError, P365Error
from p365_core.runtime.output import ResultFolder, WorkFolder
from p365_core.runtime.output_kinds import BATCH, GROUND_TRUTH, SCORE, FolderKind
from p365_core.runtime.startup import p365_version
from p365_core.runtime.warnings import warn
from p365_dataset.batch.cluster import Dispatcher, Job, connected
from p365_dataset.batch.fingerprints import fingerprint, finished_summary, with_absolute_paths
from p365_dataset.batch.manifest import EVAL_KEYS, GT_KEYS, SequenceSpec, load_manifest
from p365_dataset.batch.report import Summary, write_summary
from p365_dataset.batch.worker import SETTINGS, Message
from p365_eval.evaluation import mean_row
from p365_eval.report.text import columns_of

_VERSION = p365_version()
# The names of the chunks and logs in a sequence's work folder.
_CHUNK_FILE = r"[0-9a-f]{16}-\d+\.npz"
_LOG_FILE = r"(gt|chunk-\d+|eval-[^/]+)\.log"


def run_batch(
    manifest: Path, output: Path, chunk: int, scheduler: str | None = None, workers: int | None = None
) -> Summary:
    """Run a manifest and return the content of batch.json. A sequence that fails is only listed there."""
    sequences, manifest = load_manifest(manifest), manifest.absolute()
    sequences = _without_later_parts(sequences, manifest.parent)
    runs = [SequenceRun(sequence, manifest.parent, output.absolute(), chunk) for sequence in sequences]
    with (
        ResultFolder(output.absolute(), BATCH, [manifest]) as destination,
        connected(scheduler, workers) as client,
    ):
        progress = _Progress(destination, manifest, runs)
        progress.write()  # a kill must not leave an earlier run's verdict
        try:
            Dispatcher(client).run(map(progress.follow, runs))
        except ConnectionError as error:
            fix = "Run the same command again to go on; finished work is kept."
            raise P365Error(f"the scheduler was lost. {fix}") from error
        finally:
            summary = progress.write()
    return summary


def _without_later_parts(sequences: list[SequenceSpec], base: Path) -> list[SequenceSpec]:
    """Leave out a sequence that repeats an earlier one with another file of the same Insta360 recording.

    Any one of those files is solved as the whole recording. A sequence with estimates of its own stays.
    """
    kept: list[SequenceSpec] = []
    by_start: dict[Path, list[tuple[Path, SequenceSpec]]] = {}
    for sequence in sequences:
        file = base / Path(sequence.recording or "").expanduser()
        if file.is_file() and is_insv(file):
            earlier = by_start.setdefault(first_file(file), [])
            if same := [each for other, each in earlier if other != file and each.gt == sequence.gt]:
                scoring = sequence.estimates, sequence.eval
                is_repeat = not sequence.estimates or scoring == (same[0].estimates, same[0].eval)
                fate = "is left out" if is_repeat else "is solved again, whole, for its own estimates"
                warn(
                    "batch_same_recording",
                    f"{sequence.name} is part of the recording of {same[0].name}, and {fate}.",
                )
                if is_repeat:
                    continue
            earlier.append((file, sequence))
        kept.append(sequence)
    return kept


@dataclass
class ResultState:
    """One result's progress. `folder` is relative to the batch's, and `key` is its inputs' fingerprint."""

    folder: Path
    status: Literal["pending", "done", "unchanged", "failed"] = "pending"
    summary: Summary | None = None
    error: str | None = None
    key: str = ""

    def finish(self, reply: Message) -> None:
        """Take the summary or the error from the reply to the result's last step."""
        self.summary, self.error = reply.get("result"), reply.get("error")
        self.status = "failed" if self.error else "done"

    def entry(self) -> Summary:
        """Its entry in batch.json."""
        folder = self.summary and self.folder.as_posix()
        return {"status": self.status, "error": self.error, "folder": folder, "summary": self.summary}


class SequenceRun:
    """One sequence's ground truth and scores. Relative paths start from `base`, the manifest's folder.

    `chunk` is the largest number of frames that are tracked in one piece, or 0 for no limit.
    """

    def __init__(self, sequence: SequenceSpec, base: Path, output: Path, chunk: int) -> None:
        self.sequence, self._base, self._output, self._chunk = sequence, base, output, chunk
        name = sequence.name
        self.gt = ResultState(Path("gt", name)) if sequence.recording else None
        self.scores = {method: ResultState(Path("eval", name, method)) for method in sequence.estimates}
        self.results = [*filter(None, [self.gt]), *self.scores.values()]
        self._work = WorkFolder(output / ".work" / name, f"{_CHUNK_FILE}|{_LOG_FILE}")

    def job(self) -> Job:
        """The steps that are due, for the `Dispatcher`."""
        if self.gt is not None:
            yield from self._solve(self.gt)
        if self.gt is not None and self.gt.error:
            for result in self.scores.values():
                result.finish({"error": "there is no ground truth."})
        else:
            yield from self._score()
        if not any(result.error for result in self.results):
            self._work.discard()

    def _solve(self, result: ResultState) -> Job:
        given = {"recording": self.sequence.recording, **self.sequence.gt}
        key = fingerprint(given | {"chunk": self._chunk}, self._base, self._output)
        if self._is_finished(result, GROUND_TRUTH, key):
            return
        options = with_absolute_paths(given, {"recording", *GT_KEYS.paths}, self._base)
        options["output"] = str(self._output / result.folder)
        (reply,) = yield [self._request("plan", "gt", options=options, max_frames=self._chunk)]
        if "error" not in reply:
            reply = yield from self._track_and_solve(options, reply["result"], key)
        result.finish(reply)

    def _track_and_solve(
        self, options: Message, spans: list[Any], key: str
    ) -> Generator[list[Message], list[Message], Message]:
        """Chunks outlast an interruption. Those of other inputs or settings are removed."""
        chunks = [(span, self._work.path / f"{key[:16]}-{span[0]}.npz") for span in spans if len(spans) > 1]
        self._remove_chunks(keep={file for _, file in chunks})
        replies = yield [
            self._request("track", f"chunk-{span[0]}", options=options, span=span, file=str(file))
            for span, file in chunks
            if not file.is_file()
        ]
        if failed := [reply for reply in replies if "error" in reply]:
            return failed[0]
        files = [(span, str(file)) for span, file in chunks]
        (reply,) = yield [self._request("solve", "gt", options=options, chunks=files, key=key)]
        if "error" not in reply:
            self._remove_chunks(keep=set())
        return reply

    def _remove_chunks(self, keep: set[Path]) -> None:
        for file in set(self._work.path.glob("*.npz")) - keep:
            if re.fullmatch(_CHUNK_FILE, file.name):
                file.unlink(missing_ok=True)

    def _score(self) -> Job:
        due = []
        for method, result in self.scores.items():
            given = {"estimate": self.sequence.estimates[method], **self.sequence.eval}
            # Solved ground truth counts by its key: a network file system may be slow to show its files.
            given["reference"] = self.gt.key if self.gt else self.sequence.reference
            key = fingerprint(given, self._base, self._output)
            if self.gt:
                given["reference"] = str(self._output / self.gt.folder)
            if not self._is_finished(result, SCORE, key):
                options = with_absolute_paths(given, {"reference", "estimate", *EVAL_KEYS.paths}, self._base)
                options["output"] = str(self._output / result.folder)
                due.append((result, self._request("score", f"eval-{method}", options=options, key=key)))
        replies = yield [request for _, request in due]
        for (result, _), reply in zip(due, replies, strict=True):
            result.finish(reply)

    def _request(self, step: str, log_name: str, **arguments: Any) -> Message:
        """The log is made here, so that a worker which cannot open it is known not to share our folders."""
        log = self._work.path / f"{log_name}.log"
        with suppress(OSError, InputError):  # the worker then reports the cause
            self._work.add(log.name).write_bytes(b"")
        return {
            "step": step,
            "version": _VERSION,
            "base": str(self._base),
            "log": str(log),
            "arguments": arguments,
        }

    def _is_finished(self, result: ResultState, kind: FolderKind, key: str) -> bool:
        result.summary, result.key = finished_summary(self._output / result.folder, kind, key), key
        result.status = "pending" if result.summary is None else "unchanged"
        return result.summary is not None


class _Progress:
    """Reports each sequence's end, and keeps the summary on the disk fresh during a long batch."""

    def __init__(self, destination: ResultFolder, manifest: Path, runs: Sequence[SequenceRun]) -> None:
        self._destination, self._manifest, self._runs = destination, manifest, runs
        self._ended, self._written_at = 0, time.monotonic()

    def follow(self, run: SequenceRun) -> Job:
        yield from run.job()
        self._ended += 1
        statuses = {result.status for result in run.results}
        status = next(word for word in ("failed", "done", "unchanged") if word in statuses)
        print(f"{self._ended} of {len(self._runs)}: {run.sequence.name}: {status}", file=sys.stderr)
        if time.monotonic() - self._written_at > SETTINGS.summary_interval_s:
            self.write()

    def write(self) -> Summary:
        summary = _summarise(self._manifest, self._runs)
        write_summary(self._destination, summary)
        self._written_at = time.monotonic()
        return summary


def _summarise(manifest: Path, runs: Sequence[SequenceRun]) -> Summary:
    """The content of batch.json."""
    counts = Counter(result.status for run in runs for result in run.results)
    return {
        "format": 1,
        "version": _VERSION,
        "manifest": str(manifest),
        "counts": {status: counts[status] for status in ("done", "unchanged", "failed", "pending")},
        "sequences": [
            {
                "name": run.sequence.name,
                "gt": run.gt and run.gt.entry(),
                "scores": {method: result.entry() for method, result in run.scores.items()},
            }
            for run in runs
        ],
        "means": [] if counts["pending"] else _mean_scores(runs),
    }


def _mean_scores(runs: Sequence[SequenceRun]) -> list[Summary]:
    """Each method's means as in `p365 eval`, for each protocol, over the sequences with ground truth."""
    by_protocol: dict[str, list[Summary]] = {}
    for run in (run for run in runs if run.gt is None or run.gt.summary):
        for method, result in run.scores.items():
            row = {"method": method, **(result.summary or {"error": result.error})}
            by_protocol.setdefault(run.sequence.eval.get("protocol", "default"), []).append(row)
    return [
        mean_row(method, rows, columns_of(rows)) | {"protocol": protocol, "sequences": count}
        for protocol, rows in by_protocol.items()
        for method, count in Counter(row["method"] for row in rows).items()
    ]
