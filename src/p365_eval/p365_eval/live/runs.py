"""Splitting both sides into runs wherever their stamps jump back, as when a bag loops."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from p365_eval.live.resets import Resets
from p365_eval.live.stream import Row, Stream

_NEARLY_WHOLE = 0.9


@dataclass(eq=False)
class Run:
    """A pass of the estimate. `beside` counts its rows by the reference's pass during which they came."""

    number: int
    resets: Resets
    beside: Counter[Stream]
    estimate: Stream = field(default_factory=Stream)

    @property
    def reference(self) -> Stream:
        return max(reversed(self.beside), key=self.beside.__getitem__)


class Runs:
    """Keeps the current run, and the last one that was whole."""

    def __init__(self, join_resets: bool = False) -> None:
        self._join, self._reference = join_resets, Stream()
        self.current = self._whole = self._new_run(1)
        self._held: dict[str, Row] = {}

    @property
    def scored(self) -> Run:
        """The current run, unless it was cut short."""
        short = len(self.current.estimate) < _NEARLY_WHOLE * len(self._whole.estimate)
        return self._whole if short else self.current

    def add_reference(self, row: Row) -> None:
        restarted, rows = self._release("reference", self._reference, row)
        if restarted:
            self._reference = Stream()
        for each in rows:
            self._reference.add(each)

    def add_estimate(self, row: Row) -> None:
        restarted, rows = self._release("estimate", self.current.estimate, row)
        if restarted:
            self._whole, self.current = self.scored, self._new_run(self.current.number + 1)
        for each in rows:
            self._add(each)

    def replace_reference(self, rows: Iterable[Row]) -> None:
        """For a source that sends its whole trajectory each time."""
        self._reference = Stream()
        self.current.beside = Counter({self._reference: 0})
        for row in rows:
            self._reference.add(row)

    def replace_estimate(self, rows: Iterable[Row]) -> None:
        self.current = self._whole = self._new_run(self.current.number)
        for row in rows:
            self._add(row)

    def flush(self) -> None:
        """At the end, a row that is still held back can only have been late."""
        if row := self._held.pop("reference", None):
            self._reference.add(row)
        if row := self._held.pop("estimate", None):
            self._add(row)

    def _new_run(self, number: int) -> Run:
        return Run(number, Resets(self._join), Counter({self._reference: 0}))

    def _add(self, row: Row) -> None:
        self.current.estimate.add(self.current.resets.check(row))
        self.current.beside[self._reference] += 1

    def _release(self, side: str, stream: Stream, row: Row) -> tuple[bool, list[Row]]:
        """One old stamp may be a stray, so it is held until the next shows whether time went back."""
        held = self._held.pop(side, None)
        earlier = [held] if held else []
        if not stream.is_behind(row.stamp):
            return False, [*earlier, row]
        if held and held.stamp < row.stamp:
            return True, [held, row]
        self._held[side] = row
        return False, earlier
