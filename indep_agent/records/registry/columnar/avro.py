"""Avro by the batch: all records step through their schema together, a field at a time.

Every field is stepped over and checked, since a fault in any rejects a record. Only its place is kept.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import fastavro.read
import numpy as np
import pyarrow as pa

from indep_agent.data.columns import Ints
from indep_agent.records.documents.decoding import RawBatch
from indep_agent.records.documents.values import Interleaved, Objects, RowValues, no_values
from indep_agent.records.registry.avro_types import FLOAT32, LENIENT
from indep_agent.records.registry.columnar.cursor import Cursor
from indep_agent.records.registry.columnar.runs import MAX_BYTES, ReadMany, ReadTogether
from indep_agent.records.registry.columnar.values import (
    END_SECOND,
    FIRST_SECOND,
    AvroDecimals,
    Collections,
    Converted,
    Instants,
    NumpyValues,
    Picked,
)

# Reads one value from each of a cursor's records, of which there is at least one.
Step = Callable[[Cursor], RowValues]

# Named types that each hold two of the one before make a short schema of any number of values.
_MAX_STEPS = 4000
_MAX_DEPTH = 64
# Each place in a list takes a few arrays, however short its elements are.
_MAX_ELEMENTS = 1000
_SIZES = (0, MAX_BYTES)
_DECIMAL_BYTES = 256
_TICKS_A_SECOND = {
    f"{LENIENT}{local}timestamp-{unit}": ticks
    for local in ("", "local-")
    for unit, ticks in (("millis", 10**3), ("micros", 10**6))
}


class _Unsupported(Exception):
    """The schema has something that only the decoder of single records reads."""


def batch_reader(schema: Any, named: Mapping[str, Any]) -> ReadMany | None:
    """The reader for a schema that fastavro has parsed, or None if it cannot have one."""
    if not isinstance(schema, dict) or schema["type"] != "record" or "logicalType" in schema:
        return None
    try:
        return partial(_read, _Compiler(named).step(schema, 0))
    except (_Unsupported, TypeError):  # fastavro lets anything pass for a field's name.
        return None


def _read(step: Step, raw: RawBatch, start: int) -> Iterator[ReadTogether]:
    """Records that were given up leave junk in the columns, so the rest are then read again without them."""
    cursor = Cursor.over(raw, start, patience=256 + len(raw) // 4)
    documents = step(cursor)
    sound = raw.only(cursor.room() == 0)
    if 0 < len(sound) < len(raw):
        documents = step(Cursor.over(sound, start, patience=math.inf))
    if len(sound):
        yield sound.positions, documents


class _Compiler:
    """Turns a schema into its step."""

    def __init__(self, named: Mapping[str, Any]) -> None:
        self._named = named
        self._steps = 0

    def step(self, schema: Any, depth: int) -> Step:
        """Raises _Unsupported, as it does for a type that holds itself."""
        self._steps += 1
        if self._steps > _MAX_STEPS or depth > _MAX_DEPTH:
            raise _Unsupported
        if isinstance(schema, list):
            if not schema:
                raise _Unsupported
            return partial(_union, [self.step(branch, depth + 1) for branch in schema])
        if isinstance(schema, str):
            is_named = schema not in _PRIMITIVES and schema in self._named
            schema = self._named[schema] if is_named else {"type": schema}
        plain = self._plain(schema, depth + 1)
        logical = schema.get("logicalType")
        reader = fastavro.read.LOGICAL_READERS.get(f"{schema['type']}-{logical}")
        if reader is None or logical == FLOAT32:
            return plain
        return _logical(schema, plain, lambda value: reader(value, schema, None))

    def _plain(self, schema: dict[str, Any], depth: int) -> Step:
        match schema["type"]:
            case "record" | "error":
                members = {field["name"]: self.step(field["type"], depth) for field in schema["fields"]}
                if len(members) == len(schema["fields"]) and all(map(_is_a_word, members)):
                    return partial(_record, members)
            case "array":
                return partial(_blocks, self.step(schema["items"], depth), False)
            case "map":
                entry = {"key": _string, "value": self.step(schema["values"], depth)}
                return partial(_blocks, partial(_record, entry), True)
            case "enum" if schema["symbols"]:
                symbols = pa.array(schema["symbols"], pa.string())
                return lambda cursor: Picked(symbols, cursor.longs((0, len(symbols))))
            case "fixed" if type(schema["size"]) is int and 0 <= schema["size"] < MAX_BYTES:
                return lambda cursor: cursor.binaries(schema["size"])
            case "float" if schema.get("logicalType") == FLOAT32:
                return lambda cursor: NumpyValues(cursor.fixed("<f4"))
            case str(kind) if kind in _PRIMITIVES:
                return _PRIMITIVES[kind]
        raise _Unsupported


def _is_a_word(name: Any) -> bool:
    return isinstance(name, str) and bool(name) and "." not in name


def _logical(schema: dict[str, Any], plain: Step, convert: Callable[[Any], Any]) -> Step:
    """Converting never fails, so it is put off until the values are wanted."""
    if (logical := schema["logicalType"]) in _TICKS_A_SECOND:
        return partial(_timestamp, _TICKS_A_SECOND[logical], "local" not in logical, convert)
    if logical != f"{LENIENT}decimal":
        return lambda cursor: Converted(plain(cursor), convert)
    if _is_modest_decimal(schema):
        return partial(_decimal, schema, convert)
    raise _Unsupported


def _is_modest_decimal(schema: dict[str, Any]) -> bool:
    figures = schema.get("precision"), schema.get("scale", 0), schema.get("size", 0)
    return bool(figures[0]) and all(type(figure) is int and 0 <= figure <= 1000 for figure in figures)


def _decimal(schema: dict[str, Any], convert: Callable[[Any], Any], cursor: Cursor) -> RowValues:
    sizes = schema["size"] if schema["type"] == "fixed" else cursor.longs((0, _DECIMAL_BYTES))
    return AvroDecimals(cursor.binaries(sizes), convert, schema["precision"], schema.get("scale", 0))


def _timestamp(ticks: int, utc: bool, convert: Callable[[Any], Any], cursor: Cursor) -> RowValues:
    counts = cursor.longs()
    if counts.min() < FIRST_SECOND * ticks or counts.max() >= END_SECOND * ticks:
        return Converted(NumpyValues(counts), convert)
    return Instants(counts, convert, ticks, utc=utc)


def _string(cursor: Cursor) -> RowValues:
    return cursor.texts(cursor.longs(_SIZES))


def _record(members: Mapping[str, Step], cursor: Cursor) -> RowValues:
    return Objects.of(cursor.size, {name: step(cursor) for name, step in members.items()})


def _union(branches: list[Step], cursor: Cursor) -> RowValues:
    chosen = cursor.longs((0, len(branches)))
    if chosen.min() == chosen.max():
        return branches[chosen[0]](cursor)
    parts = []
    for number, step in enumerate(branches):
        if step is _PRIMITIVES["null"] or not len(rows := np.flatnonzero(chosen == number)):
            continue
        if cursor.is_worth_a_step(len(rows)):
            parts.append((rows, _of_some(step, cursor, rows)))
        else:
            cursor.give_up(rows)
    return Interleaved.of(cursor.size, parts)


def _blocks(element: Step, keyed: bool, cursor: Cursor) -> RowValues:
    """An array or a map: every record's first element, then every second one, and so on."""
    parts: list[tuple[Ints, RowValues]] = []
    rows: Ints = np.arange(cursor.size)
    left = np.zeros(cursor.size, np.int64)
    cursor.buffer.lists += 1
    while True:
        if len(between := rows[left[rows] == 0]):
            left[between] = _of_some(_block_sizes, cursor, between)
        rows = rows[(left[rows] > 0) & (cursor.room()[rows] > 0)]
        if not len(rows) or len(parts) == _MAX_ELEMENTS or not cursor.is_worth_a_step(len(rows)):
            break
        parts.append((rows, _of_some(element, cursor, rows)))
        left[rows] -= 1
    cursor.buffer.lists -= 1
    cursor.give_up(left > 0)
    return Collections(cursor.size, parts, keyed=keyed)


def _block_sizes(cursor: Cursor) -> Ints:
    """A negative count of elements is followed by their size in bytes."""
    counts = cursor.longs((-MAX_BYTES, MAX_BYTES))
    if len(sized := np.flatnonzero(counts < 0)):
        _of_some(Cursor.longs, cursor, sized)
    return np.abs(counts)


def _of_some(read: Callable[[Cursor], Any], cursor: Cursor, rows: Ints) -> Any:
    some = cursor.only(rows)
    found = read(some)
    cursor.at[rows] = some.at
    return found


_PRIMITIVES: dict[str, Step] = {
    "null": lambda cursor: no_values(cursor.size),
    "boolean": lambda cursor: NumpyValues(cursor.fixed("u1") != 0),
    "int": lambda cursor: NumpyValues(cursor.longs()),
    "long": lambda cursor: NumpyValues(cursor.longs()),
    "double": lambda cursor: NumpyValues(cursor.fixed("<f8")),
    "bytes": lambda cursor: cursor.binaries(cursor.longs(_SIZES)),
    "string": _string,
}
