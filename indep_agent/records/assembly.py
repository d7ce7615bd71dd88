"""Fields into a batch, for all the monitors of a topic or a file at once."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from operator import methodcaller

import numpy as np

from indep_agent.data.columns import Ints, Mask
from indep_agent.records.batch import Batch, Need, Share, Table
from indep_agent.records.field_reader import Fault, FieldReader, Reading, faults, inherited
from indep_agent.records.fields import Fields
from indep_agent.records.paths import is_within
from indep_agent.records.rejections import Rejection
from indep_agent.records.times import LATEST, NO_TIME
from indep_agent.topology import Monitor, Plan
from indep_agent.topology.column import Where
from indep_agent.topology.source import TimeField
from indep_agent.units import DAY, format_duration, format_instant


class _Plan:
    """What the monitors with the same `each` read between them."""

    def __init__(self, monitors: Collection[Monitor], topology: Plan, timed: bool | None) -> None:
        self.specs = list(dict.fromkeys(spec for monitor in monitors for spec in monitor.column_specs))
        self.filters = list(dict.fromkeys(monitor.filter for monitor in monitors if monitor.filter))
        self.filters_all = all(monitor.filter for monitor in monitors)
        self.timed = any(monitor.window for monitor in monitors) if timed is None else timed
        conditions = [pair for where in self.filters for pair in where.conditions]
        self.numeric_names = {
            *(spec.field for spec in self.specs if spec.bins),
            *(name for name, condition in conditions if condition.comparisons),
            *([topology.weight] if topology.weight else []),
        }
        self.verbatim_names = {
            *(spec.field for spec in self.specs if spec.read_as == "text"),
            *(name for name, condition in conditions if condition.read_as == "text"),
        }
        self.names = self.numeric_names.union(
            (spec.field for spec in self.specs),
            (name for name, _ in conditions),
            [topology.time.field] if topology.time and self.timed else [],
        )


class Assembler:
    """Knows which fields some monitors need, and makes a batch of those fields.

    `timed` says whether to read times. By default they are read for the monitors that have a window.
    """

    def __init__(self, topology: Plan, monitors: Mapping[str, Monitor], *, timed: bool | None = None) -> None:
        self._topology = topology
        self._monitors = monitors
        by_list = defaultdict(list)
        for monitor in monitors.values():
            by_list[monitor.each].append(monitor)
        self._plans = {each: _Plan(group, topology, timed) for each, group in by_list.items()}
        plans = self._plans.values()
        self.timed = any(plan.timed for plan in plans)
        self.time: TimeField | None = topology.time if self.timed else None
        self.numeric_names = frozenset(name for plan in plans for name in plan.numeric_names)
        self.verbatim_names = frozenset(name for plan in plans for name in plan.verbatim_names)
        # The names to read from the elements of each list, and those to read from the record itself.
        self.lists = {
            each: frozenset(name for name in plan.names if is_within(name, each))
            for each, plan in self._plans.items()
            if each is not None
        }
        self.names = frozenset(
            name
            for each, plan in self._plans.items()
            for name in plan.names - self.lists.get(each or "", set())
        )

    def assemble(self, fields: Fields, now: int, stamps: Ints | None = None) -> Batch:
        """The batch. `stamps` holds a time for each record, for a topology that names no time field."""
        topology = self._topology
        latest = min(now + topology.max_future, LATEST - 1)
        own = FieldReader(fields.arrays, topology.null_values, fields.unreadable, fields.numbers)
        builders = {each: _TableBuilder(fields, own, each, topology) for each in self._plans}
        for each, builder in builders.items():
            builder.read(self._plans[each])
            if self._plans[each].timed:
                builder.read_times(self.time, stamps, latest)
        positions, times = fields.positions, _latest_times(builders.values())
        rejected, usable = self._rejections(fields, builders)
        if usable is not None:
            positions, times = positions[usable], None if times is None else times[usable]
        undecoded = np.array([rejection.position for rejection in fields.rejected], np.int64)
        known = np.full(len(undecoded), NO_TIME) if stamps is None else stamps[undecoded]
        # Flattened events with a weight of their own have been given their signs already.
        is_about_rows = topology.format.envelope == "debezium" or topology.weight is None
        return Batch(
            fields.records,
            positions,
            times,
            rejected,
            fields.skipped,
            fields.seen(),
            {each: builder.table for each, builder in builders.items()},
            undecoded,
            np.where((known >= 0) & (known <= latest), known, NO_TIME),
            fields.changes if is_about_rows else None,
            fields.typed | own.unwrapped,
        )

    def _rejections(
        self, fields: Fields, builders: Mapping[str | None, "_TableBuilder"]
    ) -> tuple[list[Rejection], Mask | None]:
        """One rejection for each record that a monitor lost, and the rows that not all of them lost."""
        everyone = tuple(self._monitors)
        rejected = {each.position: each._replace(monitors=everyone) for each in reversed(fields.rejected)}
        if not any(builder.faults for builder in builders.values()):
            return sorted(rejected.values()), None
        shares = {name: builders[spec.each].table.share_of(spec) for name, spec in self._monitors.items()}
        distinct = {share: builders[self._monitors[name].each] for name, share in shares.items()}
        lost_positions = {share: builder.table.positions[share.lost] for share, builder in distinct.items()}
        losers = _losers(shares, lost_positions, fields.records)
        for builder in builders.values():
            own = [share for share in distinct if distinct[share] is builder]
            for fault, rows in builder.costly_faults(own):
                for row, position in zip(rows.tolist(), builder.table.positions[rows].tolist(), strict=True):
                    if position not in rejected:
                        rejected[position] = Rejection(position, *fault.explain(row), losers[position])
        usable = np.zeros(len(fields.positions), bool)
        for share, builder in distinct.items():
            usable |= builder.rows_left(share)
        return sorted(rejected.values()), None if usable.all() else usable


class _TableBuilder:
    """Reads the table of the records' own rows, or that of the elements of the list `each`."""

    def __init__(self, fields: Fields, own: FieldReader, each: str | None, topology: Plan) -> None:
        self._fields = fields
        self._own = own
        self._topology = topology
        self._elements = None if each is None else fields.lists[each]
        self.table = Table(fields.positions, is_atomic=topology.format.envelope == "debezium")
        self.faults: dict[Need, list[Fault]] = {}
        if self._elements is not None:
            self._inner = FieldReader(self._elements.arrays, topology.null_values)
            self._is_childless = np.bincount(self._elements.parents, minlength=len(fields.positions)) == 0
            self.table.positions = fields.positions[self._elements.parents]
            self.table.childless = fields.positions[self._is_childless]
            if (broken := self._elements.broken) is not None:
                detail = f"{each!r} starts as a list or an object does, but is not JSON."
                self._note("list", faults(broken, "malformed", lambda _: detail))

    def read(self, plan: _Plan) -> None:
        """Read the filters, the columns and the weights."""
        table, signs = self.table, self._fields.signs
        for where in plan.filters:
            table.filters[where] = self._passing(where)
        for spec in plan.specs:
            table.columns[spec], found = self._field(spec.field, methodcaller("column", spec))
            self._note(spec, found)
        signs = signs if signs is None or self._elements is None else signs[self._elements.parents]
        if self._topology.format.envelope == "debezium":
            table.weights = signs
        elif self._topology.weight is None:
            table.signs = signs
        if name := self._topology.weight:
            weights, found = self._field(name, methodcaller("weights", name))
            table.weights = weights if table.weights is None else weights * table.weights
            self._note("weight", found)
            if found:
                numbers, _ = self._field(name, methodcaller("numbers", name))
                if plan.filters_all:
                    numbers = numbers[np.logical_or.reduce(list(table.filters.values()))]
                fractions = numbers[np.isfinite(numbers) & (numbers != np.floor(numbers))]
                table.fractional_weight = next(iter(fractions.tolist()), None)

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

        allowance = format_duration(self._topology.max_future)

        def too_far_ahead(row: int) -> str:
            when = format_instant(int(times[row])) if times[row] < LATEST else "after the year 9000"
            return f"its time, {when}, is further ahead than 'max_future' ({allowance})."

        self._note("time", found + faults(times > latest, "future", too_far_ahead))
        self.table.times = (
            np.where(self.table.unfit["time"], NO_TIME, times) if "time" in self.faults else times
        )

    def record_times(self) -> Ints | None:
        """For each of the records' own rows, the latest time that this table has of it."""
        if self._elements is None or self.table.times is None:
            return self.table.times
        times = np.full(len(self._fields.positions), NO_TIME)
        np.maximum.at(times, self._elements.parents, self.table.times)
        return times

    def rows_left(self, share: Share) -> Mask:
        """Which of the records' own rows a share has not wholly lost."""
        if self._elements is None:
            return ~share.lost
        left = self._is_childless.copy()
        left[self._elements.parents[~share.lost]] = True
        return left

    def costly_faults(self, shares: Collection[Share]) -> list[tuple[Fault, Ints]]:
        """Each fault in the order of reading, with the rows in which it cost some monitor the row."""
        costly = []
        for need, found in self.faults.items():
            if losses := [share.losses[need] for share in shares if need in share.losses]:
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

    def _field(self, name: str, how: Callable[[FieldReader], Reading]) -> Reading:
        """A reading of a field, for this table's rows. An element inherits the fields of its record."""
        if self._elements is None:
            return self._own.read(name, how)
        if name in self._elements.arrays:
            return self._inner.read(name, how)
        return inherited(self._own.read(name, how), self._elements.parents)

    def _note(self, need: Need, found: list[Fault]) -> None:
        if found:
            self.faults[need] = found
            self.table.unfit[need] = np.logical_or.reduce([fault.rows for fault in found])


def _latest_times(builders: Collection[_TableBuilder]) -> Ints | None:
    times = [each for builder in builders if (each := builder.record_times()) is not None]
    return np.maximum.reduce(times) if len(times) > 1 else next(iter(times), None)


def _losers(
    shares: Mapping[str, Share], lost_positions: Mapping[Share, Ints], records: int
) -> dict[int, tuple[str, ...]]:
    """For each record that some monitor lost, the names of all that did."""
    places = {share: place for place, share in enumerate(lost_positions)}
    # A bit for each share, so that the names are put together once for all the records that fare alike.
    bits = np.zeros((records, len(places) // 8 + 1), np.uint8)
    for share, place in places.items():
        bits[lost_positions[share], place // 8] |= 1 << place % 8
    positions = np.flatnonzero(bits.any(axis=1))
    patterns, codes = np.unique(bits[positions].view(f"V{bits.shape[1]}").ravel(), return_inverse=True)
    names = [
        tuple(name for name, share in shares.items() if pattern[places[share] // 8] >> places[share] % 8 & 1)
        for pattern in map(bytes, patterns)
    ]
    return {position: names[code] for position, code in zip(positions.tolist(), codes.tolist(), strict=True)}
