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
from p365_dataset.batch.comparisons import Run, ScoredRun, compare_scores, list_runs
from p365_dataset.batch.fingerprints import fingerprint, finished_summary, with_absolute_paths
from p365_dataset.batch.manifest import EVAL_KEYS, GT_KEYS, SequenceSpec, load_manifest
from p365_dataset.batch.report import Summary, write_summary
from p365_dataset.batch.worker import SETTINGS, Message
from p365_eval.comparison.result import Comparison
from p365_eval.inputs.options import FigureOptions

_VERSION = p365_version()
# The names of the chunks and logs in a sequence's work folder.
_CHUNK_FILE = r"[0-9a-f]{16}-\d+\.npz"
_LOG_FILE = r"(gt|chunk-\d+|eval-[^/]+)\.log"


def run_batch(
    manifest: Path,
    output: Path,
    chunk: int,
    scheduler: str | None = None,
    workers: int | None = None,
    figures: FigureOptions | None = None,
) -> Summary:
    """Run a manifest and return the content of batch.json. A sequence that fails is only listed there."""
    sequences, manifest = load_manifest(manifest), manifest.absolute()
    sequences = _without_later_parts(sequences, manifest.parent)
    estimates = list_runs(sequences, manifest.parent)
    runs = [
        SequenceRun(each, estimates[each.name], manifest.parent, output.absolute(), chunk)
        for each in sequences
    ]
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
            summary = progress.write(figures)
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

    def __init__(self, sequence: SequenceSpec, runs: list[Run], base: Path, output: Path, chunk: int) -> None:
        self.sequence, self._base, self._output, self._chunk = sequence, base, output, chunk
        name = sequence.name
        self.gt = ResultState(Path("gt", name)) if sequence.recording else None
        self.scores = {run: ResultState(Path("eval", name, run.key)) for run in runs}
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

    def scored_runs(self) -> list[ScoredRun]:
        """The finished scores. There are none without ground truth, which is no fault of a method."""
        return [
            ScoredRun(self.sequence, run, result.summary or {"error": result.error}, self._arguments(run))
            for run, result in self.scores.items()
            if self.gt is None or self.gt.summary
        ]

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
        for run, result in self.scores.items():
            if run.missing:
                result.finish({"error": run.missing})
                continue
            # Solved ground truth counts by its key: a network file system may be slow to show its files.
            reference = {"reference": self.gt.key} if self.gt else {}
            key = fingerprint(self._given(run) | reference, self._base, self._output)
            if not self._is_finished(result, SCORE, key):
                options = self._arguments(run) | {"output": str(self._output / result.folder)}
                log_name = f"eval-{run.key.replace('/', '-')}"
                due.append((result, self._request("score", log_name, options=options, key=key)))
        replies = yield [request for _, request in due]
        for (result, _), reply in zip(due, replies, strict=True):
            result.finish(reply)

    def _given(self, run: Run) -> Message:
        """The arguments of `evaluate` for a run, with the paths as written."""
        sequence = self.sequence
        own = {key: value for key, value in sequence.systems.get(run.method, {}).items() if key != "runs"}
        reference = str(self._output / self.gt.folder) if self.gt else sequence.reference
        return {"estimate": run.source, **sequence.eval, **own, "reference": reference}

    def _arguments(self, run: Run) -> Message:
        return with_absolute_paths(self._given(run), {"reference", "estimate", *EVAL_KEYS.paths}, self._base)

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

    def write(self, figures: FigureOptions | None = None) -> Summary:
        """Write the summary. The methods are compared only when every result is in."""
        runs, comparisons = self._runs, {}
        if all(result.status != "pending" for run in runs for result in run.results):
            scored = [each for run in runs for each in run.scored_runs()]
            comparisons = compare_scores(scored, runs[0].sequence.min_coverage)
        summary = _summarise(self._manifest, runs, comparisons)
        write_summary(self._destination, summary, comparisons, figures or FigureOptions())
        self._written_at = time.monotonic()
        return summary


def _summarise(manifest: Path, runs: Sequence[SequenceRun], comparisons: dict[str, Comparison]) -> Summary:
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
                "scores": {each.key: result.entry() for each, result in run.scores.items()},
            }
            for run in runs
        ],
        "means": [
            row | {"protocol": each.summary["protocol"], "sequences": _count_sequences(each, row["method"])}
            for each in comparisons.values()
            for row in each.records("method")
        ],
        "medians": [row for each in comparisons.values() for row in each.records("sequence")],
    }


def _count_sequences(comparison: Comparison, method: str) -> int:
    return sum(result["method"] == method for result in comparison.summary["results"])
