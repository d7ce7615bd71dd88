"""An array of values as a monitor reads it: as categories, bins, a condition, weights or times."""

import operator
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.bins import bin_by_edges, bin_by_log, bin_by_width
from indep_agent.data.columns import Column, Dictionary, Floats, Ints, Mask, mask_of
from indep_agent.data.record_fields import FieldValues
from indep_agent.data.typed_values import shortened, to_field_values
from indep_agent.data.values import label_of, spell, to_array, to_column
from indep_agent.records.documents.extended_json import without_wrappers
from indep_agent.records.fields import FieldArrays
from indep_agent.records.numbers import is_missing, is_present, to_numbers
from indep_agent.records.rejections import MAX_LABEL_BYTES, MAX_WEIGHT, Reason, quoted
from indep_agent.records.times import NO_TIME, explain_time, to_times
from indep_agent.topology import ColumnSpec
from indep_agent.topology.column import Condition
from indep_agent.topology.source import TimeField

_PRESENCE = Dictionary(pa.array(["missing", "present"]))


class Fault(NamedTuple):
    """Rows that cannot be used in one way, and how to say why of each."""

    rows: Mask
    explain: Callable[[int], tuple[Reason, str]]

    def picked(self, rows: Ints) -> "Fault":
        """The fault of rows that each take their value from one of these."""
        return Fault(self.rows[rows], lambda row: self.explain(int(rows[row])))


# A value for each row, and the faults of those that are not to be used.
WithFaults = tuple[Any, list[Fault]]


def faults(rows: Mask, reason: Reason, detail: Callable[[int], str]) -> list[Fault]:
    """A list of one fault, or an empty one if no row has it."""
    return [Fault(rows, lambda row: (reason, detail(row)))] if rows.any() else []


class FieldReader:
    """Reads the fields of one set of rows in the ways that monitors need, each way only once.

    A method gives a value for each row, and the faults of the rows in which that value is not to be used.
    """

    def __init__(self, fields: FieldArrays, null_values: Collection[str]) -> None:
        self.fields = fields
        self._arrays = {name: without_wrappers(array) for name, array in fields.arrays.items()}
        # The names that hold MongoDB's extended JSON.
        self.unwrapped = {name for name, array in fields.arrays.items() if self._arrays[name] is not array}
        self._as_numbers = {
            name: own for name, own in fields.numbers.items() if not own.equals(fields.arrays[name])
        }
        self._null_values = null_values
        self._categories: dict[tuple[str, bool], Column] = {}
        self._numbers: dict[str, tuple[Floats, Mask]] = {}
        self._found: dict[str, FieldValues] = {}

    def read(self, name: str, how: Callable[["FieldReader"], WithFaults]) -> WithFaults:
        """Read a field by one of the methods below. A dictionary array's labels are each read once."""
        array = self._arrays[name]
        if not pa.types.is_dictionary(array.type):
            values, found = how(self)
            return values, self.unreadable(name) + found
        labels = to_array(array.dictionary)
        labels = pa.concat_arrays([labels, pa.nulls(1, labels.type)])
        codes = array.indices.cast(pa.int64()).fill_null(len(labels) - 1).to_numpy()
        distinct = FieldArrays(len(labels), np.arange(len(labels)), {name: labels})
        values, found = how(FieldReader(distinct, self._null_values))
        return values[codes], [fault.picked(codes) for fault in found]

    def unreadable(self, name: str) -> list[Fault]:
        """The fault of the values that could not be decoded, however they are read."""
        if not (problems := self.fields.unreadable.get(name)):
            return []
        rows = np.zeros(len(self.fields.positions), bool)
        rows[list(problems)] = True
        return [Fault(rows, lambda row: (problems[row].reason, problems[row].detail))]

    def found(self, name: str) -> FieldValues:
        """The values of a field that was found, with their types."""
        if name not in self._found:
            self._found[name] = to_field_values(self.fields.found[name], self._null_values)
        return self._found[name]

    def typed(self, name: str) -> tuple[FieldValues, list[Fault]]:
        """The values of a field that was named, with their types."""
        return to_field_values(self.fields.typed[name], self._null_values), []

    def labels(self, spec: ColumnSpec) -> tuple[Column, list[Fault]]:
        """The categories of a column with bins or `as`, with a label for each value that `column` faults."""
        if spec.read_as == "text":
            array = self._arrays[spec.field]
            array = shortened(array, verbatim=True) if array.type == pa.string() else array
            return to_column(array, null_values=self._null_values, verbatim=True), []
        column, wrong = self.column(spec)
        assert isinstance(column, Column), "a topology refuses quantile bins under 'fields'"
        if not wrong:
            return column, []
        labels = pa.concat_arrays([column.dictionary.labels, pa.array(["not a number"])])
        return Column(np.where(wrong[0].rows, len(labels) - 1, column.codes), Dictionary(labels)), []

    def column(self, spec: ColumnSpec) -> tuple[Column | Floats, list[Fault]]:
        """A column's categories, or its numbers if its bins are still to be learned."""
        name, bins = spec.field, spec.bins
        if spec.read_as == "present":
            return Column(is_present(self._without_nulls(name)).astype(np.int32), _PRESENCE), []
        if bins is None:
            return _within_limit(name, self._category(name, spec.read_as == "text"))
        numbers, wrong = self._number(name)[0], self._not_numbers(name, "has bins")
        if bins.edges is not None:
            return bin_by_edges(numbers, bins.edges), wrong
        if bins.width is not None:
            return bin_by_width(numbers, bins.width), wrong
        return numbers if bins.log is None else bin_by_log(numbers, bins.log), wrong

    def meeting(self, name: str, condition: Condition) -> tuple[Mask, list[Fault]]:
        """Which rows meet a condition."""
        masks = [
            getattr(operator, test)(self._number(name)[0], bound)
            for test, bound in condition.comparisons.items()
        ]
        wrong = self._not_numbers(name, "is compared in 'where'") if masks else []
        verbatim = condition.read_as == "text"
        if condition.one_of:
            masks.append(self._among(name, condition.one_of, verbatim))
        if condition.none_of:
            masks.append(~self._among(name, condition.none_of, verbatim))
        return np.logical_and.reduce(masks), wrong

    def weights(self, name: str) -> tuple[Ints, list[Fault]]:
        """Each row's weight, or 0 where it has none."""
        numbers, _ = self._number(name)
        whole = (np.abs(numbers) <= MAX_WEIGHT) & (numbers == np.floor(numbers))

        def explain(row: int) -> str:
            text = self._text(name, row)
            found = f"{quoted(text)}, not a whole number within +/-{MAX_WEIGHT:,}" if text else "missing"
            return f"the weight {name!r} is {found}."

        return np.where(whole, numbers, 0).astype(np.int64), faults(~whole, "bad_weight", explain)

    def numbers(self, name: str) -> tuple[Floats, list[Fault]]:
        """Each row's number, or NaN."""
        return self._number(name)[0], []

    def times(self, time: TimeField) -> tuple[Ints, list[Fault]]:
        """Each row's time, or NO_TIME."""
        times = to_times(self._without_nulls(time.field), time.format, time.zone)
        return times, faults(
            times == NO_TIME,
            "bad_time",
            lambda row: f"the time {time.field!r} {explain_time(self._text(time.field, row), time.format)}",
        )

    def _among(self, name: str, texts: tuple[str, ...], verbatim: bool) -> Mask:
        column = self._category(name, verbatim)
        labels = pa.array([label_of(text, verbatim) for text in texts], pa.string())
        return mask_of(pc.is_in(column.dictionary.labels, labels))[column.codes]

    def _category(self, name: str, verbatim: bool = False) -> Column:
        if (name, verbatim) not in self._categories:
            self._categories[name, verbatim] = to_column(
                self._arrays[name], null_values=self._null_values, verbatim=verbatim
            )
        return self._categories[name, verbatim]

    def _number(self, name: str) -> tuple[Floats, Mask]:
        if name not in self._numbers:
            array = self._without_nulls(name)
            if name in self._as_numbers:
                array = pc.if_else(array.is_null(), None, without_wrappers(self._as_numbers[name]))
            self._numbers[name] = to_numbers(array)
        return self._numbers[name]

    def _not_numbers(self, name: str, use: str) -> list[Fault]:
        return faults(
            self._number(name)[1],
            "not_a_number",
            lambda row: f"{name!r} {use}, but {quoted(self._text(name, row))} is not a number.",
        )

    def _without_nulls(self, name: str) -> pa.Array:
        """A field's values, with null for those in the topology's `null_values`."""
        array = self._arrays[name]
        return pc.if_else(is_missing(self._category(name)), None, array) if self._null_values else array

    def _text(self, name: str, row: int) -> str | None:
        return spell(self._arrays[name][row].as_py())


def _within_limit(name: str, column: Column) -> tuple[Column, list[Fault]]:
    labels = column.dictionary.labels
    if labels.nbytes <= MAX_LABEL_BYTES:
        return column, []
    too_long = mask_of(pc.greater(pc.binary_length(labels), MAX_LABEL_BYTES))
    if not too_long.any():
        return column, []
    # No monitor will see those rows, and the dictionary must not carry their labels along.
    return Column.of_labels(pc.if_else(too_long, None, labels))[column.codes], faults(
        too_long[column.codes],
        "label_too_long",
        lambda _: f"{name!r} is longer than a category can be ({MAX_LABEL_BYTES:,} bytes).",
    )
