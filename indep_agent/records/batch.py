"""A decoded batch of records, and the rows that each monitor gets of it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from indep_agent.data.columns import Column, Ints, Mask
from indep_agent.data.rows import Rows
from indep_agent.data.unit_groups import unit_groups
from indep_agent.records.cautions import Cautions
from indep_agent.records.changes.counting import SignRule, flaws_for, sign_rule
from indep_agent.records.changes.events import Changes
from indep_agent.records.numbers import is_missing
from indep_agent.records.rejections import Rejection
from indep_agent.records.times import NO_TIME
from indep_agent.topology import ColumnSpec, Monitor, Plan
from indep_agent.topology.column import Where

# Something that a monitor requires of a row: a column, its filter, the list of `each`, a weight or a time.
# A monitor loses the rows in which one of its requirements cannot be read, and no others.
Requirement = ColumnSpec | Where | Literal["list", "weight", "time"]


class LeftOut(NamedTuple):
    """The rows that a monitor was offered and does not count, each as the position of its record."""

    # By `where`, by `missing: drop`, or for having no element in the list that `each` names.
    filtered: Ints
    # Those that the monitor could not use, and the records that could not be decoded at all.
    lost: Ints
    # Of each lost row. NO_TIME where it is not known, and throughout for a monitor without a window.
    lost_times: Ints


def fields_key(monitor: Monitor) -> Hashable:
    """Where a table keeps the `RecordFields` of a monitor. Monitors that watch the same fields share them."""
    return "fields", monitor.fields, monitor.excepted, monitor.by


def unique_key(monitor: Monitor) -> Hashable:
    """Where a table keeps the column of a monitor's `unique` field."""
    return "unique", monitor.unique


@dataclass
class BatchTable:
    """Everything read from one set of rows: those of the records, or the elements of one list in them."""

    # For each row, the place in the input of the record that it came from.
    positions: Ints
    # A `Column` or numbers for each `ColumnSpec`, and what `fields_key` and `unique_key` name.
    columns: dict[Hashable, Any] = field(default_factory=dict)
    # Which rows pass each filter.
    filters: dict[Where, Mask] = field(default_factory=dict)
    times: Ints | None = None
    weights: Ints | None = None
    signs: Ints | None = None
    # The rows in which each requirement cannot be read, if there are any.
    unusable: dict[Requirement, Mask] = field(default_factory=dict)
    # The positions of the records whose list has no element.
    empty_lists: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    # The first weight that was refused for having a fraction.
    fractional_weight: float | None = None
    # The rows whose time is a number that falls in 1970, if there are any.
    in_1970: Mask | None = None
    _by_outcome: dict[Hashable, "MonitorRows"] = field(default_factory=dict)

    def without(self, is_gone: Mask) -> "BatchTable":
        """The table less the rows of some records. `is_gone` has an entry for each record."""
        kept = ~is_gone[self.positions]
        arrays = {name: getattr(self, name) for name in ("positions", "times", "weights", "signs", "in_1970")}
        mappings = {name: getattr(self, name).items() for name in ("columns", "filters", "unusable")}
        parts: dict[str, Any] = {name: array[kept] for name, array in arrays.items() if array is not None}
        parts |= {name: {key: array[kept] for key, array in own} for name, own in mappings.items()}
        return replace(
            self, **parts, empty_lists=self.empty_lists[~is_gone[self.empty_lists]], _by_outcome={}
        )

    def rows_for(self, monitor: Monitor, plan: Plan) -> "MonitorRows":
        """A monitor's rows. Those with the same rows get the same object, so that a block carries it once."""
        required: list[Requirement] = []
        if self.unusable:
            required += [monitor.filter] if monitor.filter else []
            required += ["list", *monitor.column_specs, "weight"]
            required += ["time"] if monitor.window else []
        unmet = [requirement for requirement in required if requirement in self.unusable]
        signs = sign_rule(plan, monitor)
        key = monitor.filter, frozenset(unmet), signs.applies and self.signs is not None
        if key not in self._by_outcome:
            self._by_outcome[key] = MonitorRows(self, monitor.filter, unmet, signs)
        return self._by_outcome[key]


class MonitorRows:
    """Sorts a table's rows, for one monitor, into those that it counts, filters out and loses."""

    def __init__(
        self, table: BatchTable, where: Where | None, unmet: list[Requirement], signs: SignRule
    ) -> None:
        # Not the table itself, which holds this: a cycle would keep every batch until the next collection.
        self._all_columns, self._all_positions = table.columns, table.positions
        self._empty_lists = table.empty_lists
        passing = np.ones(len(table.positions), bool) if where is None else table.filters[where]
        weights = table.weights
        if signs.applies and table.signs is not None:
            weights = table.signs if weights is None else weights * table.signs
            passing = passing & (table.signs != 0)
        # The rows that each requirement costs. A value in a row that the filter leaves out cannot be at
        # fault. Its time and weight can.
        self.losses: Mapping[Requirement, Mask] = {
            each: table.unusable[each] & passing if isinstance(each, ColumnSpec) else table.unusable[each]
            for each in unmet
        }
        self.lost = np.logical_or.reduce([np.zeros(len(passing), bool), *self.losses.values()])
        if signs.whole_records and self.lost.any():
            self.lost = np.isin(table.positions, table.positions[self.lost])
        self._passing, kept = passing, passing & ~self.lost
        self._kept = None if kept.all() else kept
        self.positions, self.times, self.weights = map(self._counted, (table.positions, table.times, weights))
        self._columns: dict[Hashable, Any] = {}

    def column(self, key: Hashable) -> Any:
        """One of the table's columns, in the rows that are counted."""
        if key not in self._columns:
            self._columns[key] = self._counted(self._all_columns[key])
        return self._columns[key]

    def unit_groups(self, unit: ColumnSpec) -> Column:
        """The group that each counted row's unit is hashed to."""
        if (key := ("groups", unit)) not in self._columns:
            self._columns[key] = unit_groups(self.column(unit))
        return self._columns[key]

    def _counted(self, values: Any) -> Any:
        return values if values is None or self._kept is None else values[self._kept]

    @cached_property
    def filtered(self) -> Ints:
        """The position of each row that the filter leaves out, and of each record with an empty list."""
        if self._passing.all():
            return self._empty_lists
        return _merged(self._all_positions[~self._passing & ~self.lost], self._empty_lists)


@dataclass
class Batch:
    """The rows that some records gave. A monitor counts each row, filters it out or loses it.

    Most records give one row. An update in a change stream gives two, a message that is an array gives one
    for each object in it, and a monitor with `each` gets one for each element of its list. `select` gives the
    rows that a monitor counts, and `left_out` accounts for the rest.
    """

    plan: Plan
    records: int
    # For each row that not every monitor lost, the place in the input of the record that it came from.
    positions: Ints
    # Of those rows, with NO_TIME where one has no usable time. None if no monitor has a window.
    times: Ints | None
    # One for each record of which some monitor lost something.
    rejected: list[Rejection]
    # Tombstones, and other records that hold no row.
    skipped: int
    # The named fields that had a value in some record.
    seen_fields: frozenset[str]
    # By the monitors' `each`.
    tables: dict[str | None, BatchTable]
    # The position of each document that could not be decoded, and its time if Kafka's timestamp gives it.
    undecoded: Ints
    undecoded_times: Ints
    # What the events say of themselves, if the records are a change stream's.
    changes: Changes | None = None
    # The fields whose values came in the code of a logical type, and were decoded.
    decoded_names: frozenset[str] = frozenset()
    # The number of records that `without` took out.
    resent: int = 0
    _losses: dict[tuple[MonitorRows, bool], tuple[Ints, Ints]] = field(default_factory=dict)

    def select(self, monitor: Monitor) -> tuple[Rows, Ints]:
        """The rows that a monitor counts, and their positions."""
        own = self._rows_for(monitor)
        columns = list(map(own.column, [unique_key(monitor)] if monitor.unique else monitor.counted_columns))
        if monitor.unit:
            columns[-1] = own.unit_groups(monitor.counted_columns[-1])
        rows = Rows(
            tuple(columns),
            None if monitor.by is None else own.column(monitor.by),
            own.times,
            own.weights,
            own.column(fields_key(monitor)) if monitor.watches_fields else None,
        )
        if (dropped := _dropped(monitor, own)) is not None:
            return rows[~dropped], own.positions[~dropped]
        return rows, own.positions

    def left_out(self, monitor: Monitor) -> LeftOut:
        """The rest of the rows that a monitor was offered."""
        table, own, is_timed = self.tables[monitor.each], self._rows_for(monitor), monitor.window is not None
        if (own, is_timed) not in self._losses:
            lost = np.concatenate([table.positions[own.lost], self.undecoded])
            times = np.full(len(lost), NO_TIME)
            if is_timed and table.times is not None:
                times = np.concatenate([table.times[own.lost], self.undecoded_times])
            order = lost.argsort(kind="stable")
            self._losses[own, is_timed] = lost[order], times[order]
        filtered = own.filtered
        if (dropped := _dropped(monitor, own)) is not None:
            filtered = _merged(filtered, own.positions[dropped])
        return LeftOut(filtered, *self._losses[own, is_timed])

    def cautions(self, monitor: Monitor) -> Cautions:
        """What these records show to be wrong with a monitor's estimates."""
        table = self.tables[monitor.each]
        times = table.times if monitor.window else None
        found = {} if self.changes is None else flaws_for(monitor, self.changes, table.positions, times)
        if times is not None and table.in_1970 is not None and table.in_1970.any():
            found["1970"] = int(times[table.in_1970].min()), int(times[table.in_1970].max())
        return found

    def has_decoded_labels(self, monitor: Monitor) -> bool:
        """Whether a monitor takes a decoded value for a category, or compares it with one."""
        conditions = monitor.where.conditions if monitor.where else ()
        return bool(self.decoded_names) and not self.decoded_names.isdisjoint(
            [spec.field for spec in monitor.column_specs if spec.bins is None and spec.read_as != "present"]
            + [name for name, condition in conditions if condition.one_of or condition.none_of]
        )

    def without(self, is_gone: Mask) -> "Batch":
        """The batch less some records, which have come before. `is_gone` has an entry for each record."""
        rows, undecoded = ~is_gone[self.positions], ~is_gone[self.undecoded]
        return replace(
            self,
            positions=self.positions[rows],
            times=None if self.times is None else self.times[rows],
            rejected=[each for each in self.rejected if not is_gone[each.position]],
            tables={each: table.without(is_gone) for each, table in self.tables.items()},
            undecoded=self.undecoded[undecoded],
            undecoded_times=self.undecoded_times[undecoded],
            changes=None if self.changes is None else self.changes[~is_gone[self.changes.positions]],
            resent=int(is_gone.sum()),
            _losses={},
        )

    def _rows_for(self, monitor: Monitor) -> MonitorRows:
        return self.tables[monitor.each].rows_for(monitor, self.plan)


def _dropped(monitor: Monitor, rows: MonitorRows) -> Mask | None:
    """Which of its rows `missing: drop` leaves out, if any."""
    if monitor.missing != "drop":
        return None
    missing = np.logical_or.reduce([is_missing(rows.column(spec)) for spec in monitor.counted_columns])
    return missing if missing.any() else None


def _merged(first: Ints, second: Ints) -> Ints:
    return np.sort(np.concatenate([first, second]), kind="stable") if len(second) else first
