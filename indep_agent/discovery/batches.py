"""Tells whether records are only batches of events, and if so which of their lists holds the events."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from indep_agent.data.values import to_column
from indep_agent.discovery import clues
from indep_agent.discovery.event_time import as_times
from indep_agent.errors import InputError
from indep_agent.records.documents.finder import FieldFinder
from indep_agent.records.documents.paths import find_all, splits
from indep_agent.records.documents.values import RowValues, is_index
from indep_agent.records.files import FileOptions

# Fewer rows do not show which fields vary.
_FEW_ROWS = 20


class _Level(NamedTuple):
    """The records themselves, or the elements of a list inside the level before."""

    each: str | None
    rows: int
    has_time: bool
    # The number of its own fields, other than times and lists, and of those that are worth comparing.
    fields: int
    comparable: int


class BatchChooser:
    """Chooses, from the first rows that it is shown, the list that a topology would name in `each`.

    If the user has named the `wanted` fields, that is the list which they lie in. Otherwise it goes from the
    record into its longest list of objects, and on from there, for as long as one of these holds:

    - There is nothing to compare where it is, as in CloudTrail's `{"Records": [...]}`.
    - It has met no time yet, and there is one further in, as in CloudWatch's `logEvents`.
    - The list is named as a batch is, and has times or lies in another batch.

    So an order stays one row, with its time and its list of items.
    """

    def __init__(self, wanted: Collection[str] | None, options: FileOptions) -> None:
        self._wanted, self._options = wanted, options
        self._has_chosen = False
        self.each: str | None = None

    def __call__(self, records: FieldFinder) -> str | None:
        if not self._has_chosen and records.values.size:
            self._has_chosen = True
            self.each = self._guess(records) if self._wanted is None else _list_around(self._wanted, records)
        return self.each

    def _guess(self, records: FieldFinder) -> str | None:
        levels = list(self._levels(records))
        for depth, level in enumerate(levels[:-1]):
            has_met_time = any(outer.has_time for outer in levels[: depth + 1])
            has_time_inside = any(inner.has_time for inner in levels[depth + 1 :])
            is_named = clues.suggests_a_batch(levels[depth + 1].each or "")
            comparable = level.fields if levels[-1].rows < _FEW_ROWS else level.comparable
            if not (
                comparable < 2
                or (has_time_inside and not has_met_time)
                or (is_named and (has_time_inside or depth > 0))
            ):
                return level.each
        return levels[-1].each

    def _levels(self, records: FieldFinder) -> Iterator[_Level]:
        each, rows, fields = None, records.values, records.find_all().values
        while True:
            plain = {name: values for name, values in fields.items() if list not in values.classes}
            others = [values for name, values in plain.items() if not self._is_a_time(name, values)]
            comparable = sum(map(_is_comparable, others))
            yield _Level(each, rows.size, len(others) < len(plain), len(others), comparable)
            if not (each := _longest_list({name: own for name, own in fields.items() if name != each})):
                return
            rows = records.elements(each).values
            fields = find_all(rows, name=each).values

    def _is_a_time(self, name: str, values: RowValues) -> bool:
        try:
            return as_times(name.rpartition(".")[2], to_column(values.array), self._options) is not None
        except InputError:
            # Dates that may be day first or month first.
            return True


def _longest_list(fields: Mapping[str, RowValues]) -> str | None:
    """The field whose lists hold the most objects between them, if any holds one."""
    sizes = {
        name: sum(type(element) is dict for item in values.items if type(item) is list for element in item)
        for name, values in fields.items()
        if list in values.classes
    }
    return max(filter(sizes.get, sizes), key=sizes.__getitem__, default=None)


def _is_comparable(values: RowValues) -> bool:
    """Whether the values vary, and are numbers or repeat. An id does neither."""
    distinct = len(np.unique(to_column(values.array).codes))
    return distinct > 1 and (distinct < values.size or values.classes <= {int, float})


def _list_around(names: Collection[str], records: FieldFinder) -> str | None:
    """The innermost list that one of these names goes through without an index."""
    outers = {outer for name in names for outer, rest in splits(name) if not is_index(rest.partition(".")[0])}
    each, finder = None, records
    for outer in sorted(outers, key=lambda outer: (len(outer), outer)):
        is_inside = each is None or outer.startswith(each + ".")
        if is_inside and _longest_list({outer: finder.find(outer).unpacked()}):
            each, finder = outer, records.elements(outer)
    return each
