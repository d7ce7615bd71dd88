"""Fields into a batch: categories, bins, filters, weights and times. Messages and files both come here."""

import operator
from collections.abc import Callable, Collection, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.bins import bin_by_edges, bin_by_log, bin_by_width
from indep_agent.data.columns import Column, Dictionary, Floats, Ints, Mask
from indep_agent.data.values import label_of, spell, to_column
from indep_agent.records.batch import Batch, is_missing
from indep_agent.records.fields import Fields
from indep_agent.records.numbers import is_present, mask_of, to_numbers
from indep_agent.records.rejections import MAX_LABEL_BYTES, MAX_WEIGHT, Reason, Rejection, quoted
from indep_agent.records.times import LATEST, NO_TIME, explain_time, to_times
from indep_agent.topology import ColumnSpec, Monitor, Topology
from indep_agent.topology.column import Condition, Where
from indep_agent.topology.source import TimeField
from indep_agent.units import format_duration, format_instant

_PRESENCE = Dictionary(pa.array(["missing", "present"]))


class Assembler:
    def __init__(
        self, topology: Topology, monitors: Iterable[Monitor], *, always_timed: bool = False
    ) -> None:
        self._topology = topology
        # The filters under which each column is used; None stands for a monitor that has none.
        self._uses: dict[ColumnSpec, set[Where | None]] = {}
        self._filters: dict[Where, None] = {}
        self.timed = always_timed
        for monitor in monitors:
            for spec in (*monitor.columns, *([monitor.by] if monitor.by else [])):
                self._uses.setdefault(spec, set()).add(monitor.where)
            if monitor.where is not None:
                self._filters[monitor.where] = None
            self.timed |= monitor.window is not None
        self.time: TimeField | None = topology.time if self.timed else None
        conditions = [pair for where in self._filters for pair in where.conditions]
        self.numeric_names = frozenset(
            [spec.field for spec in self._uses if spec.bins]
            + [name for name, condition in conditions if condition.comparisons]
            + ([topology.weight] if topology.weight else [])
        )
        self.verbatim_names = frozenset(spec.field for spec in self._uses if spec.read_as == "text")
        self.names = self.numeric_names.union(
            (spec.field for spec in self._uses),
            (name for name, _ in conditions),
            [self.time.field] if self.time else [],
        )

    def assemble(self, fields: Fields, now: int, stamps: Ints | None = None) -> Batch:
        """`stamps` holds a time for each record, for a topology that names no time field."""
        reader = _Reader(fields, self._topology.null_values)
        filters = {where: reader.passing(where) for where in self._filters}
        columns = {}
        for spec, uses in self._uses.items():
            # A value that every monitor filters out cannot be at fault.
            used = None if None in uses else np.logical_or.reduce([filters[where] for where in uses if where])
            columns[spec] = reader.column(spec, used)
        weights = fields.signs
        if self._topology.weight:
            weights = reader.weights(self._topology.weight) * (1 if weights is None else weights)
        times = None
        if self.timed:
            times = reader.times(self.time, stamps)
            reader.refuse_future(times, now, self._topology.max_future)
        positions = fields.positions
        if reader.rejected:
            usable = np.ones(fields.records, bool)
            usable[list(reader.rejected)] = False
            kept = usable[positions]
            if not kept.all():
                positions = positions[kept]
                times = None if times is None else times[kept]
                weights = None if weights is None else weights[kept]
                columns = {spec: column[kept] for spec, column in columns.items()}
                filters = {where: mask[kept] for where, mask in filters.items()}
        seen = frozenset(name for name, array in fields.arrays.items() if array.null_count < len(array))
        rejected = sorted(reader.rejected.values())
        return Batch(
            fields.records, positions, times, weights, rejected, fields.skipped, seen, columns, filters
        )


class _Reader:
    """Reads the fields of one batch, each only once, and notes the first fault of each record."""

    def __init__(self, fields: Fields, null_values: Collection[str]) -> None:
        self._fields = fields
        self._null_values = null_values
        self._categories: dict[tuple[str, bool], Column] = {}
        self._numbers: dict[str, tuple[Floats, Mask]] = {}
        self.rejected = {rejection.position: rejection for rejection in reversed(fields.rejected)}

    def column(self, spec: ColumnSpec, used: Mask | None) -> Column | Floats:
        name, bins = spec.field, spec.bins
        if spec.read_as == "present":
            return Column(is_present(self._without_nulls(name)).astype(np.int32), _PRESENCE)
        if bins is None:
            return self._within_limit(name, self._category(name, spec.read_as == "text"), used)
        numbers, wrong = self._number(name)
        self._reject_text(name, wrong if used is None else wrong & used, "has bins")
        if bins.edges is not None:
            return bin_by_edges(numbers, bins.edges)
        if bins.width is not None:
            return bin_by_width(numbers, bins.width)
        return numbers if bins.log is None else bin_by_log(numbers, bins.log)

    def passing(self, where: Where) -> Mask:
        meeting = {name: self._meeting(name, condition) for name, condition in where.conditions}
        wrong = {name: self._number(name)[1] for name, condition in where.conditions if condition.comparisons}
        if any(mask.any() for mask in wrong.values()):
            # Text where a number should be is a fault, unless another condition rules the record out anyway.
            undecided = np.logical_and.reduce(
                [mask | wrong.get(name, False) for name, mask in meeting.items()]
            )
            for name, mask in wrong.items():
                self._reject_text(name, mask & undecided, "is compared in 'where'")
        return np.logical_and.reduce(list(meeting.values()))

    def weights(self, name: str) -> Ints:
        numbers, _ = self._number(name)
        whole = (np.abs(numbers) <= MAX_WEIGHT) & (numbers == np.floor(numbers))

        def explain(row: int) -> str:
            text = self._text(name, row)
            found = f"{quoted(text)}, not a whole number within +/-{MAX_WEIGHT:,}" if text else "missing"
            return f"the weight {name!r} is {found}."

        self._reject(~whole, "bad_weight", explain)
        return np.where(whole, numbers, 0).astype(np.int64)

    def times(self, time: TimeField | None, stamps: Ints | None) -> Ints:
        if time is None:
            assert stamps is not None
            times = stamps[self._fields.positions]
            self._reject(
                times < 0, "bad_time", lambda _: "it has no Kafka timestamp. Name a field in 'time'."
            )
            return times
        times = to_times(self._without_nulls(time.field), time.format, time.zone)
        self._reject(
            times == NO_TIME,
            "bad_time",
            lambda row: f"the time {time.field!r} {explain_time(self._text(time.field, row), time.format)}",
        )
        return times

    def refuse_future(self, times: Ints, now: int, allowance: int) -> None:
        def explain(row: int) -> str:
            when = format_instant(int(times[row])) if times[row] < LATEST else "after the year 9000"
            return f"its time, {when}, is further ahead than 'max_future' ({format_duration(allowance)})."

        self._reject(times > min(now + allowance, LATEST - 1), "future", explain)

    def _meeting(self, name: str, condition: Condition) -> Mask:
        masks = [
            getattr(operator, test)(self._number(name)[0], bound)
            for test, bound in condition.comparisons.items()
        ]
        if condition.one_of:
            masks.append(self._among(name, condition.one_of))
        if condition.none_of:
            masks.append(~self._among(name, condition.none_of))
        return np.logical_and.reduce(masks)

    def _among(self, name: str, texts: tuple[str, ...]) -> Mask:
        column = self._category(name)
        labels = pa.array([label_of(text) for text in texts], pa.string())
        return mask_of(pc.is_in(column.dictionary.labels, labels))[column.codes]

    def _category(self, name: str, verbatim: bool = False) -> Column:
        if (name, verbatim) not in self._categories:
            array = self._fields.arrays[name]
            self._categories[name, verbatim] = to_column(
                array, null_values=self._null_values, verbatim=verbatim
            )
        return self._categories[name, verbatim]

    def _number(self, name: str) -> tuple[Floats, Mask]:
        if name not in self._numbers:
            self._numbers[name] = to_numbers(self._without_nulls(name))
        return self._numbers[name]

    def _without_nulls(self, name: str) -> pa.Array:
        """A field's values, with null for those in the topology's `null_values`."""
        array = self._fields.arrays[name]
        return pc.if_else(is_missing(self._category(name)), None, array) if self._null_values else array

    def _within_limit(self, name: str, column: Column, used: Mask | None) -> Column:
        labels = column.dictionary.labels
        if labels.nbytes <= MAX_LABEL_BYTES:
            return column
        too_long = mask_of(pc.greater(pc.binary_length(labels), MAX_LABEL_BYTES))
        if not too_long.any():
            return column
        self._reject(
            too_long[column.codes] if used is None else too_long[column.codes] & used,
            "label_too_long",
            lambda _: f"{name!r} is longer than a category can be ({MAX_LABEL_BYTES:,} bytes).",
        )
        # No monitor will see those rows, and the dictionary must not carry their labels along.
        return Column.of_labels(pc.if_else(too_long, None, labels))[column.codes]

    def _text(self, name: str, row: int) -> str | None:
        return spell(self._fields.arrays[name][row].as_py())

    def _reject_text(self, name: str, rows: Mask, use: str) -> None:
        self._reject(
            rows,
            "not_a_number",
            lambda row: f"{name!r} {use}, but {quoted(self._text(name, row))} is not a number.",
        )

    def _reject(self, rows: Mask, reason: Reason, explain: Callable[[int], str]) -> None:
        for row in np.flatnonzero(rows).tolist():
            position = int(self._fields.positions[row])
            if position not in self.rejected:
                self.rejected[position] = Rejection(position, reason, explain(row))
