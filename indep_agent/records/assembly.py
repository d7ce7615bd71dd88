"""Fields into a batch, for all the monitors of a topic or a file at once."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from operator import methodcaller

import numpy as np

from indep_agent.data.columns import Ints, Mask
from indep_agent.data.record_fields import (
    ONLY_ITS_LENGTH,
    FieldValues,
    RecordFields,
    ValueType,
    select_fields,
)
from indep_agent.data.typed_values import labels_as_field_values
from indep_agent.records.batch import Batch, BatchTable, MonitorRows, Requirement, fields_key, unique_key
from indep_agent.records.documents.paths import is_within
from indep_agent.records.field_reader import Fault, FieldReader, faults
from indep_agent.records.fields import FieldArrays
from indep_agent.records.rejections import Rejection
from indep_agent.records.request import request_for
from indep_agent.records.times import LATEST, NO_TIME
from indep_agent.topology import ColumnSpec, Monitor, Plan
from indep_agent.topology.column import Where
from indep_agent.topology.source import TimeField
from indep_agent.units import DAY, format_duration, format_instant


class _MonitorGroup:
    """The columns and filters that some monitors read, without repeats.

    They share one `each`, or have none.
    """

    def __init__(self, monitors: Collection[Monitor], timed: bool | None) -> None:
        self.specs = list(dict.fromkeys(spec for monitor in monitors for spec in monitor.column_specs))
        self.filters = list(dict.fromkeys(monitor.filter for monitor in monitors if monitor.filter))
        self.all_have_filters = all(monitor.filter for monitor in monitors)
        self.with_fields = [monitor for monitor in monitors if monitor.watches_fields]
        self.timed = any(monitor.window for monitor in monitors) if timed is None else timed


class Assembler:
    """Makes a `Batch` for some monitors, of the fields that its `request` asks for.

    `timed` says whether to read times. By default they are read for the monitors that have a window.
    """

    def __init__(self, plan: Plan, monitors: Mapping[str, Monitor], *, timed: bool | None = None) -> None:
        self._plan = plan
        self._monitors = monitors
        by_list = defaultdict(list)
        for monitor in monitors.values():
            by_list[monitor.each].append(monitor)
        self._groups = {each: _MonitorGroup(group, timed) for each, group in by_list.items()}
        with_times = [monitor for monitor in monitors.values() if self._groups[monitor.each].timed]
        self.request = request_for(plan, monitors.values(), with_times)
        self.timed = bool(with_times)
        self.time: TimeField | None = plan.time if self.timed else None

    def assemble(self, fields: FieldArrays, now: int, stamps: Ints | None = None) -> Batch:
        """The batch. `stamps` holds a time for each record, for a topology that names no time field."""
        plan = self._plan
        latest = min(now + plan.max_future, LATEST - 1)
        own = FieldReader(fields, plan.null_values)
        builders = {each: _TableBuilder(own, each, plan) for each in self._groups}
        for each, builder in builders.items():
            builder.read(self._groups[each])
            if self._groups[each].timed:
                builder.read_times(self.time, stamps, latest)
        positions, times = fields.positions, _latest_times(builders.values())
        rejected, usable = self._rejections(fields, builders)
        if usable is not None:
            positions, times = positions[usable], None if times is None else times[usable]
        undecoded = np.array([rejection.position for rejection in fields.rejected], np.int64)
        known = np.full(len(undecoded), NO_TIME) if stamps is None else stamps[undecoded]
        return Batch(
            plan,
            fields.records,
            positions,
            times,
            rejected,
            fields.skipped,
            fields.seen(),
            {each: builder.table for each, builder in builders.items()},
            undecoded,
            np.where((known >= 0) & (known <= latest), known, NO_TIME),
            fields.changes,
            fields.decoded_names | own.unwrapped,
        )

    def _rejections(
        self, fields: FieldArrays, builders: Mapping[str | None, "_TableBuilder"]
    ) -> tuple[list[Rejection], Mask | None]:
        """One rejection for each record that a monitor lost, and the rows that not all of them lost."""
        everyone = tuple(self._monitors)
        rejected = {each.position: each._replace(monitors=everyone) for each in reversed(fields.rejected)}
        if not any(builder.faults for builder in builders.values()):
            return sorted(rejected.values()), None
        by_name = {
            name: builders[monitor.each].table.rows_for(monitor, self._plan)
            for name, monitor in self._monitors.items()
        }
        distinct = {rows: builders[self._monitors[name].each] for name, rows in by_name.items()}
        lost_positions = {rows: builder.table.positions[rows.lost] for rows, builder in distinct.items()}
        losers = _losers(by_name, lost_positions, fields.records)
        for builder in builders.values():
            for fault, lost in builder.costly_faults(
                [rows for rows in distinct if distinct[rows] is builder]
            ):
                for row, position in zip(lost.tolist(), builder.table.positions[lost].tolist(), strict=True):
                    if position not in rejected:
                        rejected[position] = Rejection(position, *fault.explain(row), losers[position])
        usable = np.logical_or.reduce([builder.not_wholly_lost(rows) for rows, builder in distinct.items()])
        return sorted(rejected.values()), None if usable.all() else usable


class _TableBuilder:
    """Reads the table of the records' own rows, or that of the elements of the list `each`."""

    def __init__(self, own: FieldReader, each: str | None, plan: Plan) -> None:
        fields = own.fields
        self._reader, self._plan = own, plan
        self.table = BatchTable(fields.positions, signs=fields.signs)
        self.faults: dict[Requirement, list[Fault]] = {}
        # For each element, the row whose list it is in.
        self._parents: Ints | None = None
        if each is not None:
            self._reader = FieldReader(fields.lists[each], plan.null_values)
            self._parents = parents = fields.lists[each].positions
            self._has_empty_list = np.bincount(parents, minlength=len(fields.positions)) == 0
            self.table = BatchTable(
                fields.positions[parents], empty_lists=fields.positions[self._has_empty_list]
            )
            self.table.signs = None if fields.signs is None else fields.signs[parents]
            self._note("list", self._reader.unreadable(each))
        self._field = self._reader.read

    def read(self, group: _MonitorGroup) -> None:
        """Read the filters, the columns, the whole records and the weights."""
        table = self.table
        for where in group.filters:
            table.filters[where] = self._passing(where)
        for spec in group.specs:
            table.columns[spec], found = self._field(spec.field, methodcaller("column", spec))
            self._note(spec, found)
        for monitor in group.with_fields:
            table.columns[fields_key(monitor)] = self._record_fields(monitor)
            if name := monitor.unique:
                as_text = methodcaller("labels", ColumnSpec.model_validate({"field": name, "as": "text"}))
                table.columns[unique_key(monitor)], _ = self._field(name, as_text)
        if name := self._plan.weight:
            table.weights, found = self._field(name, methodcaller("weights", name))
            self._note("weight", found)
            if found:
                numbers, _ = self._field(name, methodcaller("numbers", name))
                if group.all_have_filters:
                    numbers = numbers[np.logical_or.reduce(list(table.filters.values()))]
                fractions = numbers[np.isfinite(numbers) & (numbers != np.floor(numbers))]
                table.fractional_weight = next(iter(fractions.tolist()), None)

    def _record_fields(self, monitor: Monitor) -> RecordFields:
        """What a monitor with `fields` watches. No value is at fault, whatever it is."""
        values: dict[str, FieldValues] = {}
        left_out: dict[str, str] = {}
        for spec in monitor.fields or ():
            if spec.is_plain:
                values[spec.field], _ = self._field(spec.field, methodcaller("typed", spec.field))
            else:
                labels, _ = self._field(spec.field, methodcaller("labels", spec))
                values[spec.field] = labels_as_field_values(labels)
        if monitor.watches_all_fields:
            skip, fields = self._plan.unwatched_fields(monitor), self._reader.fields
            kept, left_out = select_fields(
                (name for name in fields.found if not is_within(name, *skip)),
                {name: why for name, why in fields.left_out.items() if not is_within(name, *skip)},
            )
            values = {name: self._reader.found(name) for name in kept}
            if len(kept) == 1 and (values[kept[0]].types == ValueType.LIST).any():
                left_out[kept[0]] = ONLY_ITS_LENGTH
        filled = {name: own for name, own in values.items() if own.types.any()}
        return RecordFields(len(self.table.positions), filled, left_out)

    def read_times(self, time: TimeField | None, stamps: Ints | None, latest: int) -> None:
        """Read the times from a field, or else from `stamps`. One after `latest` is no time."""
        if time is None:
            assert stamps is not None
            times = stamps[self.table.positions]
            found = faults(
                times < 0, "bad_time", lambda _: "it has no Kafka timestamp. Name a field in 'time'."
            )
        else:
            times, found = self._field(time.field, methodcaller("times", time))
            self._note_1970(time, times)

        allowance = format_duration(self._plan.max_future)

        def too_far_ahead(row: int) -> str:
            when = format_instant(int(times[row])) if times[row] < LATEST else "after the year 9000"
            return f"its time, {when}, is further ahead than 'max_future' ({allowance})."

        self._note("time", found + faults(times > latest, "future", too_far_ahead))
        self.table.times = (
            np.where(self.table.unusable["time"], NO_TIME, times) if "time" in self.faults else times
        )

    def record_times(self) -> Ints | None:
        """For each of the records' own rows, the latest time that this table has of it."""
        if self._parents is None or self.table.times is None:
            return self.table.times
        times = np.full(len(self._has_empty_list), NO_TIME)
        np.maximum.at(times, self._parents, self.table.times)
        return times

    def not_wholly_lost(self, rows: MonitorRows) -> Mask:
        """Which of the records' own rows a monitor has not lost, or has lost only some elements of."""
        if self._parents is None:
            return ~rows.lost
        left = self._has_empty_list.copy()
        left[self._parents[~rows.lost]] = True
        return left

    def costly_faults(self, outcomes: Collection[MonitorRows]) -> list[tuple[Fault, Ints]]:
        """Each fault in the order of reading, with the rows in which it cost some monitor the row."""
        costly = []
        for requirement, found in self.faults.items():
            if losses := [rows.losses[requirement] for rows in outcomes if requirement in rows.losses]:
                cost = np.logical_or.reduce(losses)
                costly += [(fault, np.flatnonzero(fault.rows & cost)) for fault in found]
        return costly

    def _note_1970(self, time: TimeField, times: Ints) -> None:
        """A number in a coarser unit than it is read in lands there. A date that is spelled out is meant."""
        if (
            time.format in (None, "s", "ms", "us", "ns")
            and (early := (times >= -DAY) & (times < 365 * DAY)).any()
        ):
            numbers, _ = self._field(time.field, methodcaller("numbers", time.field))
            self.table.in_1970 = early & np.isfinite(numbers)

    def _passing(self, where: Where) -> Mask:
        read = [self._field(name, methodcaller("meeting", name, test)) for name, test in where.conditions]
        if any(found for _, found in read):
            # A value that cannot be tested is a fault, unless another condition rules the row out anyway.
            undecided = np.logical_and.reduce(
                [np.logical_or.reduce([met, *(fault.rows for fault in found)]) for met, found in read]
            )
            self._note(where, [f._replace(rows=f.rows & undecided) for _, found in read for f in found])
        return np.logical_and.reduce([met for met, _ in read])

    def _note(self, requirement: Requirement, found: list[Fault]) -> None:
        if found:
            self.faults[requirement] = found
            self.table.unusable[requirement] = np.logical_or.reduce([fault.rows for fault in found])


def _latest_times(builders: Collection[_TableBuilder]) -> Ints | None:
    times = [each for builder in builders if (each := builder.record_times()) is not None]
    return np.maximum.reduce(times) if len(times) > 1 else next(iter(times), None)


def _losers(
    by_name: Mapping[str, MonitorRows], lost_positions: Mapping[MonitorRows, Ints], records: int
) -> dict[int, tuple[str, ...]]:
    """For each record that some monitor lost, the names of all that did."""
    places = {rows: place for place, rows in enumerate(lost_positions)}
    # A bit for each `MonitorRows`, so that the names are listed once for all the records with the same bits.
    bits = np.zeros((records, len(places) // 8 + 1), np.uint8)
    for rows, place in places.items():
        bits[lost_positions[rows], place // 8] |= 1 << place % 8
    positions = np.flatnonzero(bits.any(axis=1))
    patterns, codes = np.unique(bits[positions].view(f"V{bits.shape[1]}").ravel(), return_inverse=True)
    names = [
        tuple(name for name, rows in by_name.items() if pattern[places[rows] // 8] >> places[rows] % 8 & 1)
        for pattern in map(bytes, patterns)
    ]
    return {position: names[code] for position, code in zip(positions.tolist(), codes.tolist(), strict=True)}
