"""The columns that the batch readers give. Each becomes an array, or Python's values, only when asked for."""

from collections.abc import Callable, Collection, Sequence
from datetime import datetime
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Floats, Ints
from indep_agent.data.values import to_array
from indep_agent.records.documents.values import ArrowValues, RowValues

# The years 1 to 9999, which are all that Python's dates have, in epoch seconds.
FIRST_SECOND, END_SECOND = -62_135_596_800, 253_402_300_800


class NumpyValues(RowValues):
    """Integers, floats or booleans."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.size, self._numbers = len(numbers), numbers
        self.classes = {bool if numbers.dtype == bool else float}

    @cached_property
    def items(self) -> list[Any]:
        return list(self._numbers) if self._numbers.dtype == np.float32 else self._numbers.tolist()

    @cached_property
    def array(self) -> pa.Array:
        return to_array(pa.array(self._numbers))


class Picked(ArrowValues):
    """Some elements of an array of texts or of bytes."""

    def __init__(self, source: pa.Array, places: Ints) -> None:
        self.size, self._source, self._places = len(places), source, places

    @cached_property
    def arrow(self) -> pa.Array:
        """The elements as an array of their own."""
        return self._source.take(self._places)

    @cached_property
    def items(self) -> list[Any]:
        return self.arrow.to_numpy(zero_copy_only=False).tolist()


class Converted(RowValues):
    """Values of a logical type, such as dates. `convert` neither fails nor gives None."""

    def __init__(self, raw: RowValues, convert: Callable[[Any], Any]) -> None:
        self.size, self._raw, self._convert = raw.size, raw, convert

    @cached_property
    def items(self) -> list[Any]:
        raw = self._raw.items
        if raw and type(raw[0]) in (int, bytes):
            distinct = {value: self._convert(value) for value in set(raw)}
            return list(map(distinct.__getitem__, raw))
        return list(map(self._convert, raw))


class Instants(Converted):
    """Times, in UTC or else in no zone. `convert` makes a datetime of one of `counts`."""

    def __init__(self, counts: Ints, convert: Callable[[Any], Any], per_second: int, *, utc: bool) -> None:
        super().__init__(NumpyValues(counts), convert)
        self._microseconds, self._utc, self.classes = counts * (10**6 // per_second), utc, {datetime}

    @cached_property
    def array(self) -> pa.Array:
        texts = pa.array(self._microseconds, pa.timestamp("us")).cast(pa.string())
        texts = pc.ascii_rtrim(pc.ascii_rtrim(pc.binary_replace_slice(texts, 10, 11, "T"), "0"), ".")
        return pc.binary_join_element_wise(texts, "Z", "") if self._utc else texts


class AvroDecimals(Converted):
    """Whole numbers in big-endian bytes, with `scale` digits after the point."""

    def __init__(self, raw: Picked, convert: Callable[[Any], Any], precision: int, scale: int) -> None:
        super().__init__(raw, convert)
        self._bytes, self._bound, self._scale, self.classes = raw, 10 ** min(precision, 18), scale, {Decimal}

    @cached_property
    def array(self) -> pa.Array:
        _, offsets, data = self._bytes.arrow.buffers()
        starts = np.frombuffer(offsets, np.int32, self.size + 1)
        sizes = np.diff(starts)
        if sizes.min() < 1 or sizes.max() > 8:
            return to_array(self.items)
        at_any_byte: np.ndarray = np.ndarray(starts[-1], ">i8", bytes(data) + bytes(7), strides=(1,))
        numbers = at_any_byte[starts[:-1]] >> 64 - 8 * sizes
        # One with more digits than its precision is rounded.
        if numbers.min() <= -self._bound or numbers.max() >= self._bound:
            return to_array(self.items)
        texts = pc.ascii_lpad(pa.array(np.abs(numbers)).cast(pa.string()), self._scale + 1, "0")
        if self._scale:
            texts = pc.binary_replace_slice(texts, -self._scale, -self._scale, ".")
        return pc.binary_join_element_wise(pc.if_else(numbers < 0, "-", ""), texts, "")


class Collections(RowValues):
    """Lists or maps. Each of `parts` has the next element for some rows. A map's have `key` and `value`."""

    def __init__(self, size: int, parts: Sequence[tuple[Ints, RowValues]], *, keyed: bool) -> None:
        self.size, self._parts, self.classes = size, parts, {dict if keyed else list}

    @cached_property
    def items(self) -> list[Any]:
        lists: list[list[Any]] = [[] for _ in range(self.size)]
        for rows, elements in self._parts:
            for row, element in zip(rows.tolist(), elements.items, strict=True):
                lists[row].append(element)
        if dict in self.classes:
            return [{entry["key"]: entry["value"] for entry in entries} for entries in lists]
        return lists

    def _element_keys(self) -> Collection[Any]:
        return self._parts[0][1].keys() if self._parts else ()

    def _lengths(self) -> Floats:
        lengths = np.zeros(self.size)
        for rows, _ in self._parts:
            lengths[rows] += 1
        return lengths
