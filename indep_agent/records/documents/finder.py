"""Finds names for the rows of a monitor: those of some documents, or the elements of a list in them."""

from collections.abc import Collection, Mapping
from itertools import chain
from typing import Any

import numpy as np

from indep_agent.data.columns import Ints
from indep_agent.data.record_fields import MAX_FIELDS
from indep_agent.records.documents.paths import (
    MANY_FIELDS,
    RESERVED,
    FoundFields,
    find,
    find_all,
    first_present,
    is_within,
    splits,
)
from indep_agent.records.documents.shapes import unpack_text
from indep_agent.records.documents.values import Interleaved, PythonValues, RowValues, is_index


class BrokenList(str):
    """A text that starts as a list or an object does, but is not JSON. It stands for all of its elements."""


class FieldFinder:
    """Gives each name a value in each row. Here a row is a document, and under `elements` an element.

    >>> orders = FieldFinder(PythonValues([{"shop": 7, "boxes": [{"size": "S", "items": ["a", "b"]}]}]))
    >>> items = orders.elements("boxes.items")
    >>> [items.find(name).items for name in ("shop", "boxes.size", "boxes.items")]
    [[7, 7], ['S', 'S'], ['a', 'b']]
    """

    def __init__(self, values: RowValues, outside: Mapping[str, RowValues] = {}) -> None:
        """`outside` holds what is known of the documents from elsewhere, such as `$key`."""
        self.values, self._outside = values, outside

    @property
    def document_rows(self) -> Ints:
        """For each row, the document that it is in."""
        return np.arange(self.values.size)

    def find(self, name: str) -> RowValues:
        """The value of a name in each row."""
        return self._outside.get(name) or find(self.values, name)

    def find_all(self, skip: Collection[str] = (), limit: int = MAX_FIELDS) -> FoundFields:
        """Every field of the rows, other than those in or beneath `skip`."""
        found = find_all(self.values, skip, limit)
        found.values.update(
            {name: own for name, own in self._outside.items() if not is_within(name, *RESERVED)}
        )
        return found

    def elements(self, name: str) -> "FieldFinder":
        """A row for each element of a list. Any list on the way is gone through too, unless indexed."""
        finder = self
        for outer, rest in reversed(splits(name)):
            if (
                not is_index(rest.partition(".")[0])
                and list in (lists := finder.find(outer).unpacked()).classes
            ):
                # A row that has no list here stays, as a key that holds the dot may still lead on.
                each = [value if type(value) is list else [value] for value in lists.items]
                finder = _OuterElements(finder, outer, each)
        each = [value if type(value) is list else _as_list(value) for value in finder.find(name).items]
        return _Elements(finder, name, each)


class _Elements(FieldFinder):
    """The list's name means the element. Any name outside it has the value of the row that holds the list."""

    def __init__(self, holders: FieldFinder, name: str, lists: list[list[Any]]) -> None:
        super().__init__(PythonValues(list(chain.from_iterable(lists))))
        self._holders, self._name = holders, name
        self._holder_rows = np.repeat(np.arange(len(lists)), np.fromiter(map(len, lists), int, len(lists)))

    @property
    def document_rows(self) -> Ints:
        return self._holders.document_rows[self._holder_rows]

    def find(self, name: str) -> RowValues:
        if name == self._name:
            return self.values
        if is_within(name, self._name):
            return find(self.values, name.removeprefix(self._name + "."))
        return self._inherited(self._holders.find(name))

    def find_all(self, skip: Collection[str] = (), limit: int = MAX_FIELDS) -> FoundFields:
        return self._with_own(self._holders.find_all((*skip, self._name), limit), skip, limit)

    def _with_own(self, outer: FoundFields, skip: Collection[str], limit: int) -> FoundFields:
        own = find_all(self.values, skip, limit, self._name)
        values = {name: self._inherited(found) for name, found in outer.values.items()}
        values |= {name: first_present(values.get(name), found) for name, found in own.values.items()}
        return FoundFields(values, outer.left_out | own.left_out)

    def _inherited(self, values: RowValues) -> RowValues:
        return Interleaved([values], self._holder_rows)


class _OuterElements(_Elements):
    """The elements of a list on the way to another. A name that its holder has, as by an index, wins."""

    def find(self, name: str) -> RowValues:
        inherited = self._inherited(self._holders.find(name))
        return first_present(inherited, super().find(name)) if is_within(name, self._name) else inherited

    def find_all(self, skip: Collection[str] = (), limit: int = MAX_FIELDS) -> FoundFields:
        found = self._with_own(self._holders.find_all(skip, limit), skip, limit)
        # Its length only tells how the elements were batched.
        found.values.pop(self._name, None)
        return found


def _as_list(value: Any) -> list[Any]:
    """A lone value is a list of one, as converters from XML write it."""
    if value is None or (type(value) in (str, bytes) and not value.strip()):
        return []
    if type(inner := unpack_text(value)) is list:
        return inner
    if type(inner) is str and inner.lstrip().startswith(("[", "{")):
        return [BrokenList(inner)]
    return [value]


def names_in(documents: list[Any], *, through_lists: bool = False) -> list[str]:
    """The names of the fields of some documents. `through_lists` adds those inside their lists."""
    finder = FieldFinder(PythonValues(documents))
    fields = list(finder.find_all(limit=MANY_FIELDS).values.items())
    # The loop goes on through the fields that it adds.
    for name, values in fields:
        if through_lists and list in values.classes and len(fields) < MANY_FIELDS:
            inside = find_all(finder.elements(name).values, name=name).values
            fields += [(own, found) for own, found in inside.items() if own != name]
    return list(dict(fields))
