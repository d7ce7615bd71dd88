"""One value for each of some rows: the documents of a batch, or what lies under one key in them."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from decimal import Decimal
from functools import cache, cached_property
from itertools import chain, compress, repeat
from types import NoneType
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.arrow_values import python_class, to_python
from indep_agent.data.columns import Floats, Ints, Mask, mask_of
from indep_agent.data.record_fields import ValueType
from indep_agent.data.typed_values import TYPED, typed_as, typed_by_look, typed_labels, typed_numbers
from indep_agent.data.values import concatenate, to_array
from indep_agent.records.documents.shapes import (
    ENTRY_KEYS,
    PACKED_CLASSES,
    may_be_packed,
    unpack,
    unpack_text,
)


class DecimalText(str):
    """The spelling of a decimal that came in code. It counts as a number."""


class RowValues(ABC):
    """One value for each of `size` rows, with None where a row has none.

    A decoder keeps its documents in whatever form is quickest for it: Python objects, Arrow arrays, or places
    in a buffer. A subclass need only give `items`. It overrides the rest where it has a quicker way.

    >>> users = PythonValues([{"age": 31}, {}, {"age": 45}])
    >>> users.child("age").array.to_pylist()
    [31, None, 45]
    """

    size: int
    # False for the cells of a format that has only text, such as CSV.
    has_types = True

    @property
    @abstractmethod
    def items(self) -> list[Any]:
        """The values as Python's own."""

    @cached_property
    def array(self) -> pa.Array:
        """The values as `to_array` gives them."""
        return to_array(self.items)

    @cached_property
    def classes(self) -> set[type]:
        """The classes that the values may have, other than None's."""
        return set(map(type, self.items)) - {NoneType}

    def item(self, row: int) -> Any:
        """One row's value."""
        return self.items[row]

    def present(self) -> Mask:
        """Which rows have a value."""
        return np.ones(self.size, bool)

    def keys(self) -> Collection[Any]:
        """The keys of the objects among the values, in the order in which they first come."""
        objects = [item for item in self.items if type(item) is dict] if dict in self.classes else []
        if not objects:
            return ()
        # Mostly the first has them all, and a set shows that soonest.
        has_all = len(set().union(*objects)) == len(objects[0])
        return objects[0] if has_all else dict.fromkeys(chain.from_iterable(objects))

    def common_keys(self) -> Collection[Any]:
        """The keys that most of those objects have, if only with null."""
        objects = [item for item in self.items if type(item) is dict]
        return [
            key for key, count in Counter(chain.from_iterable(objects)).items() if 2 * count > len(objects)
        ]

    def child(self, key: str) -> "RowValues | None":
        """What each value holds under one key or index. None means that none holds anything there."""
        if key not in self._children:
            self._children[key] = self._child(key)
        return self._children[key]

    def _child(self, key: str) -> "RowValues | None":
        return self._in_python.child(key)

    @cached_property
    def _children(self) -> "dict[str, RowValues | None]":
        return {}

    @cached_property
    def _in_python(self) -> "PythonValues":
        return PythonValues(self.items)

    def mapped(self, change: Callable[[Any], Any]) -> "RowValues":
        """What a function makes of each value."""
        return PythonValues(list(map(change, self.items)), has_types=self.has_types)

    def unpacked(self) -> "RowValues":
        """The same values, with each one in packed form replaced by what it holds."""
        if self.classes.isdisjoint(PACKED_CLASSES):
            return self
        if self.classes <= {str, bytes} and not may_be_packed(self.array):
            return self
        if self.classes == {list} and ENTRY_KEYS.keys().isdisjoint(self._element_keys()):
            return self
        return self._each_unpacked

    def _element_keys(self) -> Collection[Any]:
        """For values that are lists, the keys of their first elements."""
        return PythonValues([item[0] for item in self.items if item]).keys()

    @cached_property
    def _each_unpacked(self) -> "RowValues":
        return self.mapped(unpack)

    @cached_property
    def typed(self) -> pa.StructArray:
        """The values with their types, as `data.typed_values` holds them."""
        kinds = set(map(_type_of, self.classes))
        if len(kinds) > 1:
            own = np.fromiter(map(_type_of, map(type, self.items)), np.uint8, self.size)
            rows = [own == kind for kind in kinds]
            parts = [
                (np.flatnonzero(some), PythonValues(list(compress(self.items, some)), self.has_types))
                for some in rows
            ]
            return Interleaved.of(self.size, parts).typed
        match kind := next(iter(kinds), ValueType.MISSING):
            case ValueType.MISSING:
                return pa.nulls(self.size, TYPED)
            case ValueType.NUMBER:
                return typed_numbers(self.array)
            case ValueType.LIST:
                return typed_as(kind, self.present(), self._lengths())
            case ValueType.OBJECT:
                return typed_as(kind, self.present())
        return typed_labels(kind, self.array) if self.has_types else typed_by_look(self.array)

    def _lengths(self) -> Floats:
        return np.array([len(item or ()) for item in self.items], np.float64)


@cache
def _type_of(python_type: type) -> ValueType:
    for bases, kind in (
        (NoneType, ValueType.MISSING),
        (bool, ValueType.BOOLEAN),
        (int | float | Decimal | DecimalText | np.number, ValueType.NUMBER),
        (list, ValueType.LIST),
        (dict, ValueType.OBJECT),
    ):
        if issubclass(python_type, bases):
            return kind
    return ValueType.TEXT


class PythonValues(RowValues):
    """Values that are Python's own already."""

    def __init__(self, items: list[Any], has_types: bool = True) -> None:
        self.size, self._items, self.has_types = len(items), items, has_types
        # The items as dicts. It is taken on trust that they are, until a look-up fails.
        self._objects = items

    @property
    def items(self) -> list[Any]:
        return self._items

    @cached_property
    def array(self) -> pa.Array:
        return pa.nulls(self.size, pa.string()) if _are_all_none(self._items) else to_array(self._items)

    def present(self) -> Mask:
        if not (missing := self._items.count(None)) or missing == self.size:
            return np.full(self.size, not missing)
        return np.array([item is not None for item in self._items], bool)

    def _child(self, key: str) -> RowValues | None:
        if is_index(key):
            found = [_at_index(item, key, int(key)) for item in self._texts_unpacked]
        else:
            try:
                found = list(map(dict.get, self._objects, repeat(key)))
            except TypeError:
                source = self if self.classes.isdisjoint(PACKED_CLASSES) else self._each_unpacked
                empty: dict[str, Any] = {}
                self._objects = [item if isinstance(item, dict) else empty for item in source.items]
                return self._child(key)
        return None if _are_all_none(found) else PythonValues(found)

    @cached_property
    def _texts_unpacked(self) -> list[Any]:
        return list(map(unpack_text, self._items))


def is_index(key: str) -> bool:
    """Whether a part of a name can stand for a place in a list."""
    return key.isascii() and key.isdigit() and len(key) < 10


def _are_all_none(items: list[Any]) -> bool:
    return not items or (items[0] is None and items.count(None) == len(items))


def _at_index(item: Any, key: str, index: int) -> Any:
    if type(item) is list and index < len(item):
        return item[index]
    # A typed map may have numbers for keys.
    return item.get(key, item.get(index)) if type(item := unpack(item)) is dict else None


def no_values(size: int) -> RowValues:
    """None in every row."""
    return ArrowValues(pa.nulls(size))


class ArrowValues(RowValues):
    """Values in an Arrow array of any type."""

    def __init__(self, arrow: pa.Array, has_types: bool = True) -> None:
        self.size, self.arrow, self.has_types = len(arrow), arrow, has_types

    @cached_property
    def items(self) -> list[Any]:
        return to_python(self.arrow)

    @cached_property
    def array(self) -> pa.Array:
        return pa.nulls(self.size, pa.string()) if self.arrow.type == pa.null() else to_array(self.arrow)

    @cached_property
    def classes(self) -> set[type]:
        return set() if self.arrow.null_count == self.size else {python_class(self.arrow.type)}

    def present(self) -> Mask:
        return mask_of(self.arrow.is_valid())

    def _child(self, key: str) -> RowValues | None:
        return super()._child(key) if self.classes else None

    def _element_keys(self) -> Collection[Any]:
        element = getattr(self.arrow.type, "value_type", None)
        if element is None or pa.types.is_map(element):
            return super()._element_keys()
        return element.names if pa.types.is_struct(element) else ()

    def _lengths(self) -> Floats:
        if isinstance(self.arrow, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
            return pc.list_value_length(self.arrow).cast(pa.float64()).to_numpy(zero_copy_only=False)
        return super()._lengths()


class Objects(RowValues):
    """Objects that all have the same keys. `member` gives the values under a key, when they are asked for."""

    def __init__(self, size: int, keys: Collection[str], member: Callable[[str], RowValues]) -> None:
        self.size, self._keys, self._member, self.classes = size, keys, member, {dict}

    @staticmethod
    def of(size: int, members: Mapping[str, RowValues]) -> "Objects":
        """From the values under each key."""
        return Objects(size, members, members.__getitem__)

    @cached_property
    def items(self) -> list[Any]:
        columns = [(self.child(key) or no_values(self.size)).items for key in self._keys]
        rows = zip(*columns, strict=True) if columns else repeat((), self.size)
        return list(map(dict, map(zip, repeat(list(self._keys)), rows)))

    def keys(self) -> Collection[str]:
        return self._keys

    def common_keys(self) -> Collection[str]:
        return self._keys

    def _child(self, key: str) -> RowValues | None:
        return self._member(key) if key in self._keys else None


class TableRows(Objects):
    """The rows of a table with a header or a schema. Its keys are names, even if they look like data."""


class Interleaved(RowValues):
    """Rows picked from several `RowValues`. `order` gives each row's place in them all, or -1 for None."""

    def __init__(self, parts: Sequence[RowValues], order: Ints) -> None:
        self.size, self.parts, self.order = len(order), parts, order

    @staticmethod
    def of(size: int, parts: Sequence[tuple[Ints, RowValues]]) -> RowValues:
        """From values that each come with their rows, in ascending order. Other rows are None."""
        if not (parts := [part for part in parts if part[1].size]):
            return no_values(size)
        if len(parts) == 1 and parts[0][1].size == size:
            return parts[0][1]
        taken, order = np.concatenate([rows for rows, _ in parts]), np.full(size, -1)
        order[taken] = np.arange(len(taken))
        return Interleaved([values for _, values in parts], order)

    def with_parts(self, parts: Sequence[RowValues]) -> RowValues:
        """The same rows, picked from other values."""
        return Interleaved(parts, self.order)

    @cached_property
    def items(self) -> list[Any]:
        joined = [*chain.from_iterable(part.items for part in self.parts), None]
        return list(map(joined.__getitem__, self.order.tolist()))

    @cached_property
    def array(self) -> pa.Array:
        arrays = [part.array for part in self.parts]
        # A part without a value must not make text of the others' numbers.
        kind = next((array.type for array in arrays if array.null_count < len(array)), pa.string())
        arrays = [array if array.null_count < len(array) else pa.nulls(len(array), kind) for array in arrays]
        return self._picked(concatenate(arrays))

    @cached_property
    def typed(self) -> pa.StructArray:
        return self._picked(pa.concat_arrays([part.typed for part in self.parts]))

    def _picked(self, joined: pa.Array) -> pa.Array:
        return joined.take(pa.array(self.order, mask=self.order < 0))

    @cached_property
    def classes(self) -> set[type]:
        return set().union(*(part.classes for part in self.parts))

    def present(self) -> Mask:
        return np.concatenate([*(part.present() for part in self.parts), [False]])[self.order]

    def keys(self) -> Collection[Any]:
        return dict.fromkeys(chain.from_iterable(part.keys() for part in self.parts))

    def common_keys(self) -> Collection[Any]:
        return {key for part in self.parts for key in part.common_keys()}

    def unpacked(self) -> RowValues:
        parts = [part.unpacked() for part in self.parts]
        return self if parts == list(self.parts) else self.with_parts(parts)

    def _child(self, key: str) -> RowValues | None:
        if not any(part.child(key) for part in self.parts):
            return None
        return self.with_parts([part.child(key) or no_values(part.size) for part in self.parts])
