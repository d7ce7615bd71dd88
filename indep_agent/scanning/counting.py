"""Takes batches through a plan's monitors, and accounts for the rows that each of them left out."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from msgspec.structs import replace

from indep_agent.data.columns import Column
from indep_agent.data.lost_rows import LostRows
from indep_agent.data.rows import Rows
from indep_agent.errors import InputError
from indep_agent.monitoring.coverage import Coverage
from indep_agent.monitoring.losses import OVERFLOW
from indep_agent.monitoring.record import EstimateRecord, Output
from indep_agent.monitoring.spill import Spill, SpillingStore
from indep_agent.monitoring.state import MonitorState
from indep_agent.records import NO_TIME, Batch, Rejection
from indep_agent.records.cautions import Cautions, merged, warnings_for
from indep_agent.records.changes.repeats import HistoryRepeatFinder, without_repeats
from indep_agent.records.neighbours import filtered_times, lost_rows
from indep_agent.scanning.checks import check_sizes
from indep_agent.topology import Monitor, Plan
from indep_agent.topology.monitor import MAX_PANES
from indep_agent.units import MIB

_RESIDENT_BYTES = 32 * MIB
_EXAMPLES = 5
# A batch that opens more panes than this may be on its way to the limit, and waits to be counted.
_MANY_PANES = 256
_MAX_WAITING_BYTES = 128 * MIB


def _too_much(state: MonitorState) -> InputError:
    return InputError(f"The file is too much for the monitor {state.name!r}: {OVERFLOW}")


def _size_of(rows: Rows) -> int:
    columns = [column for column in (*rows.columns, rows.segment) if isinstance(column, Column)]
    return 8 * len(rows) * (len(rows.columns) + 1) + sum(
        column.dictionary.labels.nbytes for column in columns
    )


@dataclass
class Account:
    """What became of the rows that one monitor was offered."""

    counted: int = 0
    filtered: int = 0
    lost: int = 0


class _PaneCount:
    """Counts the panes that a monitor's rows will need, which is far quicker than filling them."""

    def __init__(self, monitor: Monitor) -> None:
        self._grid = monitor.grid
        self._max_segments = monitor.max_segments
        self._segments: dict[str | None, int] = {}
        self._panes: set[int] = set()

    def __len__(self) -> int:
        return len(self._panes)

    def add(self, rows: Rows) -> int:
        """Note the rows' panes, and say how many are new. Rows that can open only a few are let by."""
        if self._grid is None or rows.times is None or not len(rows):
            return 0
        span = self._grid.pane_of(int(rows.times.max())) - self._grid.pane_of(int(rows.times.min())) + 1
        segments = 1 if rows.segment is None else min(len(rows.segment.dictionary), self._max_segments + 1)
        if span * segments <= _MANY_PANES:
            return 0
        keys = self._grid.panes_of(rows.times)
        if rows.segment is not None:
            keys = keys * (self._max_segments + 1) + self._places(rows.segment)
        before = len(self._panes)
        self._panes.update(np.unique(keys).tolist())
        return len(self._panes) - before

    def _places(self, segment: Column) -> np.ndarray:
        """Each row's segment as a number. As in a monitor, values past the cap share one."""
        codes, firsts = np.unique(segment.codes, return_index=True)
        codes = codes[firsts.argsort()]
        places = np.full(len(segment.dictionary), self._max_segments)
        for code, label in zip(
            codes.tolist(), segment.dictionary.labels.take(codes).to_pylist(), strict=True
        ):
            if label in self._segments or len(self._segments) < self._max_segments:
                places[code] = self._segments.setdefault(label, len(self._segments))
        return places[segment.codes]


class Scan:
    """Runs a plan's monitors over batches, and gives their records at the end.

    No window closes before then, so the batches can be in any order and no row is late.
    """

    def __init__(self, plan: Plan) -> None:
        check_sizes(plan)
        self._weight = plan.weight
        self.records = 0
        # Change events that had come before.
        self.resent = 0
        self._repeat_finder = HistoryRepeatFinder()
        self._cautions: dict[str, Cautions] = defaultdict(dict)
        self._present = NO_TIME
        self.rejected: Counter[str] = Counter()
        self.first_rejections: list[Rejection] = []
        self.accounts = {name: Account() for name in plan.monitors}
        self._coverage = {name: Coverage(monitor) for name, monitor in plan.monitors.items()}
        self._pane_counts = {name: _PaneCount(monitor) for name, monitor in plan.monitors.items()}
        self._waiting: dict[str, list[tuple[Rows, LostRows | None]]] = defaultdict(list)
        self._waiting_bytes = 0
        self._spill = Spill(_RESIDENT_BYTES)
        self._states = [
            MonitorState(name, monitor, identity=plan.identity(name), store=SpillingStore(self._spill, name))
            for name, monitor in plan.monitors.items()
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._spill.close()

    def add(self, batch: Batch) -> None:
        """Count a batch in every monitor."""
        for table in batch.tables.values():
            if table.fractional_weight is not None:
                # Without those rows, the rest would give a wrong distance.
                raise InputError(
                    f"The weight {self._weight!r} has values such as {table.fractional_weight}, and a "
                    "weight is a whole number of records. Round the weights, or scale them first."
                )
        if batch.changes is not None:
            batch = without_repeats(batch, self._repeat_finder.find_repeats(batch.changes))
        if batch.times is not None:
            self._present = int(batch.times.max(initial=self._present))
        self.records += batch.records
        self.resent += batch.resent
        self.rejected.update(rejection.reason for rejection in batch.rejected)
        self.first_rejections += batch.rejected[: _EXAMPLES - len(self.first_rejections)]
        for state in self._states:
            rows, positions = batch.select(state.monitor)
            left_out, account = batch.left_out(state.monitor), self.accounts[state.name]
            if cautions := batch.cautions(state.monitor):
                self._cautions[state.name] = merged(self._cautions[state.name], cautions, self._present)
            account.counted += len(rows)
            account.filtered += len(left_out.filtered)
            account.lost += len(left_out.lost)
            lost = None
            if len(left_out.lost):
                lost = lost_rows(batch, rows, positions, left_out, timed=state.monitor.window is not None)
            if (times := filtered_times(batch, left_out, timed=state.monitor.window is not None)) is not None:
                state.filter_out(times)
            opened = self._pane_counts[state.name].add(rows)
            if len(self._pane_counts[state.name]) > MAX_PANES:
                raise _too_much(state)
            self._waiting[state.name].append((rows, lost))
            # A pane takes a millisecond to fill, so a file that has too many is best refused before that.
            if opened > _MANY_PANES and self._waiting_bytes < _MAX_WAITING_BYTES:
                self._waiting_bytes += _size_of(rows)
            else:
                self._count_waiting(state)

    def _count_waiting(self, state: MonitorState) -> None:
        for rows, lost in self._waiting.pop(state.name, ()):
            state.fold(rows)
            if lost is not None:
                state.lose(lost)
            if state.tally.overflow:
                raise _too_much(state)

    def finish(self) -> Iterator[Output]:
        """Records and alert events, by monitor, then segment, then window."""
        for state in self._states:
            self._count_waiting(state)
        for state in self._states:
            for output in state.finish():
                if isinstance(output, EstimateRecord):
                    self._coverage[state.name].note(output)
                    if cautions := self._cautions[state.name]:
                        warnings = warnings_for(cautions, output.window_start, output.window_end)
                        output = replace(output, warnings=(*output.warnings, *warnings))
                yield output

    def blind_spots(self) -> Iterator[str]:
        """After `finish`: the monitors whose silence says nothing of the data, and why."""
        for state in self._states:
            name, monitor = state.name, state.monitor
            account = self.accounts[name]
            if account.counted:
                yield from (f"{name}: {spot}" for spot in self._coverage[name].blind_spots())
            elif account.filtered:
                filters = {
                    "'each'": monitor.each is not None,
                    "'where'": monitor.where is not None,
                    "'missing: drop'": monitor.missing == "drop",
                }
                yield f"{name}: {' and '.join(key for key in filters if filters[key])} left out every record."
            elif account.lost:
                yield f"{name}: it could use no record."
