"""Panes, each the sketch of one slide of event time, and the windows that they add up to.

The monitor's grid numbers the panes. A window is named by its end e, and holds the panes from e - span up to
e - 1. A monitor without a window has the single pane 0.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator, Mapping, MutableMapping

from indep_agent import sketches
from indep_agent.sketches.base import Estimator, Portion
from indep_agent.sketches.fields.sketch import FieldsPortion, FieldsSketch
from indep_agent.sketches.sampled.estimators import Counting
from indep_agent.topology import Monitor

# Half of what a sketch can count, shared out so that merging a window's panes can never fail.
_MAX_WINDOW_WEIGHT = 2**60
# For the Python objects around a sketch's arrays.
PANE_OVERHEAD_BYTES = 4096

PaneStore = MutableMapping[str, Estimator]


def empty_sketch(monitor: Monitor) -> Estimator:
    """A new sketch of the monitor's estimator and size."""
    if monitor.watches_fields:
        return FieldsSketch(monitor.memory)
    return sketches.create(
        monitor.estimator,
        len(monitor.counted_columns),
        memory=monitor.memory,
        seed=monitor.seed,
        epsilon=monitor.epsilon,
        delta=monitor.delta,
    )


def dump_pane(sketch: Estimator) -> bytes:
    """A pane's bytes for a checkpoint. They lose nothing, so when checkpoints fall changes no result."""
    return sketches.dump(sketch.untrimmed() if isinstance(sketch, Counting) else sketch)


class MeasuredStore(dict[str, Estimator]):
    """Panes in memory, with a running total of their size."""

    def __init__(self) -> None:
        self._sizes: dict[str, int] = {}
        self._unmeasured: set[str] = set()
        self._total = 0

    def __setitem__(self, key: str, sketch: Estimator) -> None:
        super().__setitem__(key, sketch)
        self._unmeasured.add(key)

    def __delitem__(self, key: str) -> None:
        super().__delitem__(key)
        self._unmeasured.discard(key)
        self._total -= self._sizes.pop(key, 0)

    @property
    def resident_bytes(self) -> int:
        """About what the sketches' arrays take. Only those written since the last call are measured."""
        while self._unmeasured:
            key = self._unmeasured.pop()
            before, self._sizes[key] = self._sizes.get(key, 0), self[key].resident_bytes
            self._total += self._sizes[key] - before
        return self._total


class Panes:
    """One segment's panes, kept in `store` under the names of their stored parts."""

    def __init__(self, monitor: Monitor, store: PaneStore, prefix: str) -> None:
        self._monitor = monitor
        self._store = store
        self._prefix = prefix
        self.span = monitor.span
        self.held: list[int] = []
        self.unsaved: set[str] = set()
        # Closed panes never change, so every estimate of an open window can start from their sum.
        self._closed_sum: tuple[list[int], Estimator] | None = None

    def __contains__(self, pane: int) -> bool:
        at = bisect_left(self.held, pane)
        return at < len(self.held) and self.held[at] == pane

    def __getitem__(self, pane: int) -> Estimator:
        return self._store[self.key(pane)]

    def key(self, pane: int) -> str:
        """A pane's name in the store."""
        return f"{self._prefix}{pane}"

    def between(self, first: int, stop: int) -> list[int]:
        """The panes held from `first` up to, but not including, `stop`."""
        return self.held[bisect_left(self.held, first) : bisect_left(self.held, stop)]

    def update(self, pane: int, portion: Portion | FieldsPortion) -> bool:
        """Count rows into a pane. False, with nothing counted, if it cannot hold that much weight."""
        key, is_held = self.key(pane), pane in self
        sketch = self._store[key] if is_held else empty_sketch(self._monitor)
        if abs(sketch.count) + portion.gross >= _MAX_WINDOW_WEIGHT // self.span:
            return False
        if not is_held:
            insort(self.held, pane)
        if isinstance(portion, Portion):
            sketch.add(portion)
        elif isinstance(sketch, FieldsSketch):
            sketch.add_records(portion)
        self.put(pane, sketch)
        return True

    def put(self, pane: int, sketch: Estimator) -> None:
        """Write back a held pane's sketch, which has changed."""
        self._store[self.key(pane)] = sketch
        self.unsaved.add(self.key(pane))

    def ends(self, after: int | None, through: int) -> Iterator[int]:
        """In order, the ends of the windows that hold a pane."""
        grid = self._monitor.grid
        for pane in self.held[: bisect_left(self.held, through)]:
            first = pane + 1 if after is None else max(pane, after) + 1
            after = min(pane + self.span, through)
            # An hour that the clock skips ends no window, or two would share an end.
            yield from (end for end in range(first, after + 1) if not (grid and grid.is_skipped(end - 1)))

    def window(self, end: int, closed: int | None = None) -> Estimator:
        """The sum of a window's panes. No pane below `closed` will change again."""
        members = self.between(end - self.span, end)
        settled = [pane for pane in members[:-1] if closed is not None and pane < closed]
        if len(settled) < 2:
            return self._sum(self[members[0]], members[1:])
        if self._closed_sum is None or self._closed_sum[0] != settled:
            self._closed_sum = settled, self._sum(self[settled[0]], settled[1:])
        return self._sum(self._closed_sum[1], members[len(settled) :])

    def expire(self, closed: int) -> None:
        """Delete the panes that no window ending after `closed` holds."""
        expired = bisect_left(self.held, closed + 1 - self.span)
        for pane in self.held[:expired]:
            del self._store[self.key(pane)]
            self.unsaved.add(self.key(pane))
        del self.held[:expired]
        self._closed_sum = None

    def shrink(self, first: int, stop: int) -> None:
        """Free the working room of panes that take no more rows."""
        for key in map(self.key, self.between(first, stop)):
            if isinstance(sketch := self._store[key], Counting):
                sketch.shrink()
            else:
                sketch = sketches.load(sketches.dump(sketch))
            self._store[key] = sketch
            self.unsaved.add(key)

    def rows_since_trim(self) -> dict[int, int]:
        """By pane, how near its sketch is to being trimmed. A sketch's own bytes leave this out."""
        held = ((pane, self[pane]) for pane in self.held)
        return {
            pane: sketch.rows_since_trim
            for pane, sketch in held
            if isinstance(sketch, Counting) and sketch.rows_since_trim
        }

    def restore(self, parts: Mapping[int, bytes], rows_since_trim: Mapping[int, int]) -> None:
        """Hold the panes that `dump_pane` stored."""
        self.held = sorted(parts)
        for pane, part in parts.items():
            self._store[self.key(pane)] = sketch = sketches.load(part)
            if isinstance(sketch, Counting):
                sketch.rows_since_trim = rows_since_trim.get(pane, 0)

    def _sum(self, start: Estimator, panes: list[int]) -> Estimator:
        total = start.copy()
        for pane in panes:
            total.merge(self[pane])
        return total
