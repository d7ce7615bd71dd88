"""From documents to fields: an array for each name that a request asks for."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from indep_agent.data.columns import Ints
from indep_agent.data.record_fields import MAX_FIELDS, select_fields
from indep_agent.data.values import concatenate
from indep_agent.records.changes.blanks import FLATTENED_KEYS
from indep_agent.records.changes.debezium import DebeziumEnvelope
from indep_agent.records.changes.events import Changes
from indep_agent.records.dates import time_from_parts
from indep_agent.records.documents.finder import BrokenList, FieldFinder
from indep_agent.records.documents.paths import MANY_FIELDS, opened
from indep_agent.records.documents.values import DecimalText, RowValues
from indep_agent.records.envelopes import ConnectEnvelope, NoEnvelope, RowDocuments
from indep_agent.records.formats.logical_types import Moment, as_number
from indep_agent.records.rejections import Rejection, Unusable
from indep_agent.records.request import FieldRequest

_ENVELOPES = {None: NoEnvelope, "connect": ConnectEnvelope, "debezium": DebeziumEnvelope}


@dataclass
class FieldArrays:
    """What a request read from some records. Every array has one value for each row.

    The elements of a list are held in the same way, with the rows that hold the lists as their records.
    """

    records: int
    # For each row, the place in the input of the record that it came from.
    positions: Ints
    # By name, the plain values, as `to_array` gives them.
    arrays: dict[str, pa.Array] = field(default_factory=dict)
    # The records that could not be decoded, and the number that hold no row.
    rejected: list[Rejection] = field(default_factory=list)
    skipped: int = 0
    lists: "dict[str, FieldArrays]" = field(default_factory=dict)
    # By name and row, the values that could not be read. They cost only the monitors that use that name.
    unreadable: dict[str, dict[int, Unusable]] = field(default_factory=dict)
    # For a name that is used as a number, its values with each typed date as the number that it came as.
    numbers: dict[str, pa.Array] = field(default_factory=dict)
    # Typed arrays: of the request's `typed` names, and of the fields that its `all_except` found.
    typed: dict[str, pa.StructArray] = field(default_factory=dict)
    found: dict[str, pa.StructArray] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    # The lists that `every_field` met, and gave no array for.
    list_names: frozenset[str] = frozenset()
    # The names whose values came in the code of a logical type, and were decoded.
    decoded_names: frozenset[str] = frozenset()
    # As in `RowDocuments`.
    signs: Ints | None = None
    changes: Changes | None = None

    def with_lists(self) -> "list[FieldArrays]":
        """These fields, then those of each list's elements."""
        return [self, *self.lists.values()]

    def elements(self, name: str) -> "FieldArrays":
        """The fields of a list's elements. Rows that came before `choose_list` named it have none."""
        return self.lists.get(name) or FieldArrays(len(self.positions), self.positions[:0])

    def seen(self) -> frozenset[str]:
        """The names that have a value somewhere."""
        arrays = (pair for own in self.with_lists() for pair in own.arrays.items())
        filled = frozenset(name for name, array in arrays if array.null_count < len(array))
        return filled.union(name for name, elements in self.lists.items() if len(elements.positions))


class FieldExtractor:
    """Carries out a request on documents, from any format and from topics and files alike.

    Its `envelope` says what to decode and finds the rows in the documents. `extract` reads the rows.
    """

    def __init__(self, request: FieldRequest) -> None:
        self.envelope = _ENVELOPES[request.envelope](request)
        self._request = request
        # For each name that has had a value, whether the first came in the code of a logical type.
        self._is_decoded: dict[str, bool] = {}

    def extract(self, rows: RowDocuments, records: int) -> FieldArrays:
        """The fields of the rows that came of so many records."""
        request, finder = self._request, FieldFinder(rows.values, rows.outside)
        fields = FieldArrays(records, rows.positions, {}, rows.rejected, rows.skipped)
        fields.unreadable, fields.signs, fields.changes = rows.unreadable, rows.signs, rows.changes
        for name, values in _read(fields, request, finder).items():
            if name not in self._is_decoded and values.array.null_count < values.size:
                self._is_decoded[name] = not values.classes.isdisjoint((DecimalText, Moment))
        fields.decoded_names = frozenset(name for name, is_decoded in self._is_decoded.items() if is_decoded)
        lists = dict(request.lists)
        if request.choose_list and (chosen := request.choose_list(finder)):
            lists[chosen] = request
        fields.lists = {name: _elements(fields, finder, name, inner) for name, inner in lists.items()}
        return fields


def _read(fields: FieldArrays, request: FieldRequest, finder: FieldFinder) -> dict[str, RowValues]:
    """Fill in the arrays of some rows. Returns the values of the request's names."""
    named = {name: finder.find(name) for name in request.names}
    fields.arrays = {name: values.array for name, values in named.items()}
    fields.typed = {name: opened(named[name])[0].typed for name in request.typed}
    for name in filter(request.numeric.__contains__, named):
        array, values = fields.arrays[name], named[name]
        is_dated = array.type == pa.string() and Moment in values.classes
        fields.numbers[name] = values.mapped(as_number).array if is_dated else array
    for skip in request.all_except:
        found, left_out = finder.find_all((*skip, *FLATTENED_KEYS))
        fields.found |= {name: values.typed for name, values in found.items() if values.classes}
        fields.left_out |= left_out
    if request.every_field:
        found, fields.left_out = finder.find_all(limit=MANY_FIELDS)
        fields.list_names = frozenset(name for name, values in found.items() if _holds_lists(values))
        unnamed = (name for name in found if name not in named and name not in fields.list_names)
        fields.arrays |= {name: found[name].array for name in unnamed}
    return named


def _holds_lists(values: RowValues) -> bool:
    """Jackson writes a time as [2024, 3, 1, 10, 5], and that is one value."""
    lists = (item for item in values.items if type(item) is list) if list in values.classes else ()
    return not all((time := time_from_parts(parts)) and 1900 < time.year < 2200 for parts in lists)


def _elements(holders: FieldArrays, finder: FieldFinder, name: str, request: FieldRequest) -> FieldArrays:
    """The fields of the elements of a list."""
    elements = finder.elements(name)
    fields = FieldArrays(len(holders.positions), rows := elements.document_rows)
    _read(fields, request, elements)
    for own, problems in holders.unreadable.items():
        affected = np.flatnonzero(np.isin(rows, list(problems))).tolist()
        fields.unreadable[own] = {row: problems[int(rows[row])] for row in affected}
    if BrokenList in elements.values.classes:
        problem = Unusable("malformed", f"{name!r} starts as a list or an object does, but is not JSON.")
        broken = (row for row, item in enumerate(elements.values.items) if type(item) is BrokenList)
        fields.unreadable[name] = dict.fromkeys(broken, problem)
    return fields


def joined(runs: Sequence[FieldArrays]) -> FieldArrays:
    """The fields of consecutive runs of records, as one."""
    if len(runs) == 1:
        return runs[0]
    starts = np.cumsum([0, *(run.records for run in runs)]).tolist()
    sizes = [len(run.positions) for run in runs]

    def arrays(of: Callable[[FieldArrays], dict[str, pa.Array]], names: Iterable[str]) -> dict[str, pa.Array]:
        return {name: _concatenated([of(run).get(name) for run in runs], sizes) for name in names}

    # With `every_field`, each run may have other names. Those that the request gives come first.
    names = list(dict.fromkeys(name for run in runs for name in run.arrays))[
        : len(runs[0].arrays) + MANY_FIELDS
    ]
    whole = FieldArrays(
        starts[-1],
        np.concatenate([run.positions + start for start, run in zip(starts, runs, strict=False)]),
        arrays(lambda run: run.arrays, names),
        skipped=sum(run.skipped for run in runs),
        lists={name: joined([run.elements(name) for run in runs]) for name in runs[-1].lists},
        numbers=arrays(lambda run: run.numbers, runs[0].numbers),
        typed=arrays(lambda run: run.typed, runs[0].typed),
        list_names=frozenset().union(*(run.list_names for run in runs)),
        decoded_names=runs[-1].decoded_names,
        changes=Changes.joined(zip(starts, (run.changes for run in runs), strict=False)),
    )
    # Keys that were few in each run may show together that they are a map's. The limit leaves room for
    # monitors that leave out different fields. Each makes its own choice later.
    kept, whole.left_out = select_fields(
        {name for run in runs for name in run.found},
        {name: reason for run in runs for name, reason in run.left_out.items()},
        limit=max(len(run.found) for run in runs) + MAX_FIELDS,
    )
    whole.found = arrays(lambda run: run.found, kept)
    if any(run.signs is not None for run in runs):
        signs = [np.ones_like(run.positions) if run.signs is None else run.signs for run in runs]
        whole.signs = np.concatenate(signs)
    for start, first_row, run in zip(starts, np.cumsum([0, *sizes]).tolist(), runs, strict=False):
        whole.rejected += [each._replace(position=each.position + start) for each in run.rejected]
        for name, problems in run.unreadable.items():
            whole.unreadable.setdefault(name, {}).update({first_row + row: problems[row] for row in problems})
    return whole


def _concatenated(parts: list[pa.Array | None], sizes: list[int]) -> pa.Array:
    """One field's arrays, joined. A run that lacks the field gives nulls."""
    kind = next(part.type for part in parts if part is not None)
    filled = [pa.nulls(size, kind) if part is None else part for part, size in zip(parts, sizes, strict=True)]
    return concatenate(filled)
