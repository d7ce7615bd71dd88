"""A decoded batch of records, and each monitor's share of it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from indep_agent.data.columns import Column, Floats, Ints, Mask
from indep_agent.data.rows import Rows
from indep_agent.records.numbers import is_missing
from indep_agent.records.rejections import Rejection
from indep_agent.records.times import NO_TIME
from indep_agent.topology import ColumnSpec, Monitor
from indep_agent.topology.column import Where

# Something that a monitor reads from a row, and that the row may be unfit for.
Need = ColumnSpec | Where | Literal["list", "weight", "time"]


class LeftOut(NamedTuple):
    """The rows that a monitor was offered and does not count, each as the position of its record."""

    # By `where`, by `missing: drop`, or for having no element in the list that `each` names.
    filtered: Ints
    # Those that the monitor could not use, and the records that could not be decoded at all.
    lost: Ints
    # Of each lost row. NO_TIME where it is not known, and throughout for a monitor without a window.
    lost_times: Ints


@dataclass
class Table:
    """Everything read from one set of rows: those of the records, or the elements of one list in them."""

    # For each row, the place in the input of the record that it came from.
    positions: Ints
    columns: dict[ColumnSpec, Column | Floats] = field(default_factory=dict)
    filters: dict[Where, Mask] = field(default_factory=dict)
    times: Ints | None = None
    weights: Ints | None = None
    # The first weight that was refused for having a fraction.
    fractional_weight: float | None = None
    # The rows that are unfit for each need, if there are any.
    unfit: dict[Need, Mask] = field(default_factory=dict)
    # The positions of the records whose list has no element.
    childless: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    # The rows of one record stand or fall together, as the old and the new row of an update do.
    is_atomic: bool = False
    _shares: dict[tuple[object, ...], "Share"] = field(default_factory=dict)

    def share_of(self, monitor: Monitor) -> "Share":
        """The very same object for monitors that fare alike, so that a block carries its arrays once."""
        needs: list[Need] = []
        if self.unfit:
            needs += [monitor.filter] if monitor.filter else []
            needs += ["list", *monitor.column_specs, "weight"]
            needs += ["time"] if monitor.window else []
        unmet = tuple(need for need in needs if need in self.unfit)
        key = monitor.filter, frozenset(unmet)
        if key not in self._shares:
            self._shares[key] = Share(self, monitor.filter, unmet)
        return self._shares[key]


class Share:
    """A table's rows as they fall for the monitors with one filter and the same unmet needs."""

    def __init__(self, table: Table, where: Where | None, unmet: tuple[Need, ...]) -> None:
        # Not the table itself, which holds this: a cycle would keep every batch until the next collection.
        self._all_columns, self._all_positions = table.columns, table.positions
        self._childless = table.childless
        self._passing = None if where is None or table.filters[where].all() else table.filters[where]
        # A value in a row that the filter leaves out cannot be at fault. Its time and weight can.
        self.losses = {
            need: table.unfit[need] & self._passing
            if isinstance(need, ColumnSpec) and self._passing is not None
            else table.unfit[need]
            for need in unmet
        }
        self.lost = np.logical_or.reduce([np.zeros(len(table.positions), bool), *self.losses.values()])
        self._kept = self._passing
        if self.lost.any():
            if table.is_atomic:
                self.lost = np.isin(table.positions, table.positions[self.lost])
            self._kept = ~self.lost if self._passing is None else self._passing & ~self.lost
        self.positions, self.times, self.weights = table.positions, table.times, table.weights
        if self._kept is not None:
            self.positions = table.positions[self._kept]
            self.times = None if table.times is None else table.times[self._kept]
            self.weights = None if table.weights is None else table.weights[self._kept]
        self._columns: dict[ColumnSpec, Column | Floats] = {}

    def column(self, spec: ColumnSpec) -> Column | Floats:
        """A column's values in the rows that are kept."""
        if self._kept is None:
            return self._all_columns[spec]
        if spec not in self._columns:
            self._columns[spec] = self._all_columns[spec][self._kept]
        return self._columns[spec]

    @cached_property
    def filtered(self) -> Ints:
        """The position of each row that the filter leaves out, and of each record with an empty list."""
        if self._passing is None:
            return self._childless
        return _merged(self._all_positions[~self._passing & ~self.lost], self._childless)


@dataclass
class Batch:
    """The rows that some records gave. A monitor counts each row, filters it out or loses it.

    Most records give one row. An update in a change stream gives two, a message that is an array gives one
    for each object in it, and a monitor with `each` gets one for each element of its list.
    """

    records: int
    # For each row that not every monitor lost, the place in the input of the record that it came from.
    positions: Ints
    # Of those rows, with NO_TIME where one has no usable time. None if no monitor has a window.
    times: Ints | None
    # One for each record of which some monitor lost something.
    rejected: list[Rejection]
    # Tombstones, and other records that hold no row.
    skipped: int
    # The fields that had a value in some record.
    seen_fields: frozenset[str]
    # By the monitors' `each`.
    tables: dict[str | None, Table]
    # The position of each document that could not be decoded, and its time if Kafka's timestamp gives it.
    undecoded: Ints
    undecoded_times: Ints
    _losses: dict[tuple[Share, bool], tuple[Ints, Ints]] = field(default_factory=dict)

    def select(self, monitor: Monitor) -> tuple[Rows, Ints]:
        """The rows that a monitor counts, and their positions."""
        share = self.tables[monitor.each].share_of(monitor)
        segment = None if monitor.by is None else share.column(monitor.by)
        assert segment is None or isinstance(segment, Column), "a topology refuses quantile bins under 'by'"
        rows = Rows(tuple(map(share.column, monitor.columns)), segment, share.times, share.weights)
        if (dropped := _dropped(monitor, share)) is not None:
            return rows[~dropped], share.positions[~dropped]
        return rows, share.positions

    def left_out(self, monitor: Monitor) -> LeftOut:
        """The rest of the rows that a monitor was offered."""
        table = self.tables[monitor.each]
        share, is_timed = table.share_of(monitor), monitor.window is not None
        if (share, is_timed) not in self._losses:
            lost = np.concatenate([table.positions[share.lost], self.undecoded])
            times = np.full(len(lost), NO_TIME)
            if is_timed and table.times is not None:
                times = np.concatenate([table.times[share.lost], self.undecoded_times])
            order = lost.argsort(kind="stable")
            self._losses[share, is_timed] = lost[order], times[order]
        filtered = share.filtered
        if (dropped := _dropped(monitor, share)) is not None:
            filtered = _merged(filtered, share.positions[dropped])
        return LeftOut(filtered, *self._losses[share, is_timed])


def _dropped(monitor: Monitor, share: Share) -> Mask | None:
    """Which of a share's rows `missing: drop` leaves out, if any."""
    if monitor.missing != "drop":
        return None
    missing = np.logical_or.reduce([is_missing(share.column(spec)) for spec in monitor.columns])
    return missing if missing.any() else None


def _merged(first: Ints, second: Ints) -> Ints:
    return np.sort(np.concatenate([first, second]), kind="stable") if len(second) else first
