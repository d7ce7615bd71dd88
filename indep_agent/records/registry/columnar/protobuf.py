"""Protobuf by the batch: one call of Google's parser for many records, then a field at a time."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cache, cached_property
from itertools import compress
from operator import attrgetter, itemgetter, methodcaller
from typing import Any, Protocol

import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from indep_agent.data.columns import Mask
from indep_agent.records.documents.decoding import RawBatch
from indep_agent.records.documents.paths import splits
from indep_agent.records.documents.values import Interleaved, Objects, PythonValues, RowValues
from indep_agent.records.registry.columnar.runs import ReadTogether
from indep_agent.records.registry.columnar.values import END_SECOND, FIRST_SECOND, Instants, NumpyValues
from indep_agent.units import KIB

Convert = Callable[[Any], Any]

# After a batch has failed, this many records are tried together. With 1% broken, most such chunks pass.
_CHUNK = 24
# Two bytes make a whole message, so parsed records can take over a hundred times their size.
_PARSED_BYTES = 128 * KIB
# Fewer nested messages are made dicts. A type that holds itself could otherwise take a column for each value.
_FEW_MESSAGES = 16
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Where protobuf has no compiled parser, its Python one raises the second for text that is not UTF-8.
_BROKEN = (DecodeError, ValueError)
_PACKAGE = "indep_agent.batches"


class Converters(Protocol):
    """How the decoder of single records makes plain values."""

    def field_converter(self, field: Any) -> Convert:
        """For the whole value of a field."""

    def is_plain(self, descriptor: Any) -> bool:
        """Whether a message becomes a dict of its fields, as all but the well-known types do."""


class BatchReader:
    """Reads the messages of one type, for the sake of `names` or else whole."""

    def __init__(self, descriptor: Any, names: Collection[str] | None, converters: Converters) -> None:
        self._descriptor, self._names, self._converters = descriptor, names, converters
        self._one = message_factory.GetMessageClass(descriptor)

    def __call__(self, raw: RawBatch, start: int) -> Iterator[ReadTogether]:
        """The messages of each stretch are let go before the next is parsed."""
        for part in raw.split(_PARSED_BYTES):
            sound, messages = self._parsed(list(map(itemgetter(slice(start, None)), part.values)))
            columns = self._objects(messages, self._descriptor, self._names)
            del messages
            yield part.positions[sound], columns

    def _objects(self, messages: list[Any], descriptor: Any, names: Collection[str] | None) -> RowValues:
        """Columns of the fields on the way to `names`, which keep no parsed message alive."""
        members = {}
        for field in descriptor.fields:
            inside = None
            if names is not None and field.name not in names:
                inside = [rest for name in names for key, rest in splits(name) if key == field.name]
            if inside == []:
                continue
            if field.has_presence:
                is_set = list(map(methodcaller("HasField", field.name), messages))
                values = self._column(field, list(compress(messages, is_set)), inside)
                members[field.name] = Interleaved.of(len(messages), [(np.flatnonzero(is_set), values)])
            else:
                members[field.name] = self._column(field, messages, inside)
        return Objects.of(len(messages), members)

    def _column(self, field: Any, messages: list[Any], names: Collection[str] | None) -> RowValues:
        raw = list(map(attrgetter(field.name), messages))
        kind, convert = field.message_type, self._converters.field_converter(field)
        if not field.is_repeated:
            if field.type == field.TYPE_FLOAT:
                return NumpyValues(np.array(raw, np.float32))
            if not (kind or field.enum_type):
                return PythonValues(raw)
            if kind and self._converters.is_plain(kind) and raw and (names or len(raw) >= _FEW_MESSAGES):
                return self._objects(raw, kind, names)
            if kind and kind.full_name == "google.protobuf.Timestamp":
                return _timestamps(raw, convert)
        return PythonValues(list(map(convert, raw)))

    @cached_property
    def _many(self) -> Any:
        return _list_class(self._descriptor)

    def _parsed(self, payloads: list[bytes]) -> tuple[Mask, list[Any]]:
        """Parsed by itself, each message would get an arena of its own, which costs more than its parsing."""
        sound = np.ones(len(payloads), bool)
        messages = self._together(payloads)
        if messages is None:
            messages = []
            for first in range(0, len(payloads), _CHUNK):
                chunk = payloads[first : first + _CHUNK]
                if (parsed := self._together(chunk)) is not None:
                    messages += parsed
                    continue
                for at, payload in enumerate(chunk, first):
                    try:
                        messages.append(self._one.FromString(payload))
                    except _BROKEN:
                        sound[at] = False
        return sound, messages

    def _together(self, payloads: list[bytes]) -> list[Any] | None:
        """A list of bytes and a list of messages are the same on the wire."""
        with suppress(*_BROKEN):
            return self._many.FromString(_bytes_list_class()(items=payloads).SerializeToString()).items[:]
        return None


def converts_surely(fields: Iterable[Any]) -> bool:
    """Whether all that parses in these fields can be converted, so that converting can be put off.

    The parser lets proto2's strings be any bytes, and such a key of a map fails only when it is read.
    """
    pending, seen = [field.message_type for field in fields], {None}
    while pending:
        if (message := pending.pop()) in seen:
            continue
        seen.add(message)
        pending += [field.message_type for field in message.fields]
        if message.GetOptions().map_entry and (key := message.fields[0]).type == key.TYPE_STRING:
            with suppress(*_BROKEN):
                message_factory.GetMessageClass(message).FromString(b"\x0a\x01\xff")
                return False
    return True


def _timestamps(messages: list[Any], convert: Convert) -> RowValues:
    seconds, nanos = (
        np.fromiter(map(attrgetter(name), messages), np.int64, len(messages)) for name in ("seconds", "nanos")
    )
    valid = (seconds >= FIRST_SECOND) & (seconds < END_SECOND) & (nanos >= 0) & (nanos < 10**9)
    if not valid.all():
        return PythonValues(list(map(convert, messages)))
    counts = seconds * 10**6 + nanos // 1000
    return Instants(counts, lambda count: _EPOCH + timedelta(microseconds=count), 10**6, utc=True)


def _list_class(descriptor: Any) -> Any:
    """A message whose one field, `items`, is a list of the given ones."""
    name = descriptor.full_name
    items = {"type": "TYPE_MESSAGE", "type_name": f".{name}"}
    return _define(descriptor.file.pool, f"{_PACKAGE}.{name}", items, [descriptor.file.name])


@cache
def _bytes_list_class() -> Any:
    return _define(descriptor_pool.DescriptorPool(), _PACKAGE, {"type": "TYPE_BYTES"}, [])


def _define(pool: Any, package: str, items: dict[str, str], imports: list[str]) -> Any:
    message = {"name": "List", "field": [{"name": "items", "number": 1, "label": "LABEL_REPEATED", **items}]}
    pool.Add(
        descriptor_pb2.FileDescriptorProto(
            name=f"{package}.proto", package=package, dependency=imports, message_type=[message]
        )
    )
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(f"{package}.List"))
