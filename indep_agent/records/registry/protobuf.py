"""Protobuf, read by its schema, with no generated classes."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, date
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.message import DecodeError

from indep_agent.errors import suggest
from indep_agent.records.documents.decoding import RawBatch
from indep_agent.records.documents.paths import top_keys
from indep_agent.records.formats.logical_types import to_decimal
from indep_agent.records.registry.columnar.protobuf import BatchReader, converts_surely
from indep_agent.records.registry.columnar.runs import ReadTogether, SchemaReader, grouped
from indep_agent.records.registry.proto_text import built_in_files, compiled_files
from indep_agent.records.rejections import Unusable, quoted

Convert = Callable[[Any], Any]

_WRAPPERS = ("Double", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
_WELL_KNOWN: dict[str, Convert] = {
    **{f"google.protobuf.{kind}Value": lambda message: message.value for kind in _WRAPPERS},
    **{f"google.protobuf.{kind}": json_format.MessageToDict for kind in ("Struct", "Value", "ListValue")},
    "google.protobuf.FloatValue": lambda message: np.float32(message.value),
    "google.protobuf.Timestamp": lambda message: message.ToDatetime(UTC),
    "google.protobuf.Duration": lambda message: message.seconds + message.nanos / 1e9,
    "google.type.Date": lambda message: date(message.year, message.month, message.day),
    "confluent.type.Decimal": lambda message: to_decimal(message.value, message.scale),
}


class ProtobufSchema:
    """Reads the messages of one schema file into dicts, with the top-level keys of `names`."""

    def __init__(self, schemas: Mapping[str, str], names: Collection[str] | None) -> None:
        """`schemas` holds each imported file under its name, and the file itself last."""
        self._pool = descriptor_pool.DescriptorPool()
        self._added: set[str] = set()
        self._names = names
        self._keys = None if names is None else top_keys(names)
        self._readers: dict[tuple[int, ...], SchemaReader] = {}
        self._converters: dict[str, Convert] = dict(_WELL_KNOWN)
        try:
            for self._file in compiled_files(schemas):
                self._add(self._file)
        except (DecodeError, ValueError, TypeError) as error:
            raise Unusable(
                "unknown_schema", f"its Protobuf schema cannot be read: {str(error)[:200]!r}."
            ) from None

    def reader(self) -> SchemaReader:
        """The ways to read values that, less their schema ids, start by naming their message."""
        return SchemaReader(self._decode, self._decode_many)

    def reader_of(self, message: str | None) -> SchemaReader:
        """What reads bare values of the named message, or of the file's only one. Raises Unusable."""
        paths = dict(_messages_in(self._file.message_type))
        own = (message or "").removeprefix(".").removeprefix(f"{self._file.package}.")
        if message is None and len(self._file.message_type) == 1:
            own = self._file.message_type[0].name
        if own not in paths:
            problem = (
                "name its message in format.message" if message is None else f"it has no message {message!r}"
            )
            raise Unusable("unknown_schema", f"{problem}. {suggest(own, paths)}")
        return self._reader_at(paths[own])

    def is_plain(self, descriptor: Any) -> bool:
        """Whether a message becomes a dict of its fields, as all but the well-known types do."""
        return descriptor.full_name not in _WELL_KNOWN

    def _decode(self, payload: bytes) -> Any:
        path, start = ((0,), 1) if payload[:1] == b"\0" else _message_path(payload)
        return self._reader_at(path).one(payload[start:])

    def _decode_many(self, raw: RawBatch, start: int) -> Iterator[ReadTogether]:
        """A path is a count and that many indexes, each of one byte unless a file has over 64 messages."""
        paths = list(map(itemgetter(slice(start, start + 1)), raw.values))
        if paths.count(b"\0") < len(paths):
            paths = [
                value[start : start + 1 + (count[0] >> 1)] if count else b""
                for value, count in zip(raw.values, paths, strict=True)
            ]
        for named, alike in grouped(paths, raw):
            with suppress(Unusable):
                path, length = _message_path(named)
                if read := self._reader_at(path).many:
                    yield from read(alike, start + length)

    def _decode_as(self, message_class: Any, convert: Convert, payload: bytes) -> Any:
        try:
            return convert(message_class.FromString(payload))
        except (DecodeError, json_format.Error, ValueError, OverflowError) as error:
            raise Unusable("malformed", f"it does not fit its Protobuf schema: {quoted(error)}.") from None

    def _add(self, file: Any) -> None:
        if file.name in self._added:
            return
        self._added.add(file.name)
        for needed in built_in_files(name for name in file.dependency if name not in self._added):
            self._add(needed)
        self._pool.Add(file)

    def _reader_at(self, path: tuple[int, ...]) -> SchemaReader:
        """For the message at this path of indexes in the file."""
        if path in self._readers:
            return self._readers[path]
        names, messages = [self._file.package], self._file.message_type
        for index in path:
            if index >= len(messages):
                raise Unusable("unknown_schema", f"its Protobuf schema has no message at index {index}.")
            names.append(messages[index].name)
            messages = messages[index].nested_type
        descriptor = self._pool.FindMessageTypeByName(".".join(filter(None, names)))
        convert = _WELL_KNOWN.get(descriptor.full_name) or self._to_dict(descriptor, self._keys)
        wanted = [field for field in descriptor.fields if self._keys is None or field.name in self._keys]
        in_batches = (
            self.is_plain(descriptor) and not descriptor.GetOptions().map_entry and converts_surely(wanted)
        )
        self._readers[path] = SchemaReader(
            partial(self._decode_as, message_factory.GetMessageClass(descriptor), convert),
            BatchReader(descriptor, self._names, self) if in_batches else None,
        )
        return self._readers[path]

    def _to_dict(self, descriptor: Any, keys: Collection[str] | None = None) -> Convert:
        """A field that tracks whether it was set is missing when it was not. Any other has its default."""
        fields = [
            (field.name, field.has_presence, self.field_converter(field))
            for field in descriptor.fields
            if keys is None or field.name in keys
        ]
        return lambda message: {
            name: None if optional and not message.HasField(name) else convert(getattr(message, name))
            for name, optional, convert in fields
        }

    def field_converter(self, field: Any) -> Convert:
        """What makes a plain value of the whole of a field."""
        if field.message_type and field.message_type.GetOptions().map_entry:
            convert_value = self._value_converter(field.message_type.fields_by_name["value"])
            return lambda entries: {str(key): convert_value(entries[key]) for key in entries}
        convert = self._value_converter(field)
        return (lambda items: [convert(item) for item in items]) if field.is_repeated else convert

    def _value_converter(self, field: Any) -> Convert:
        if field.enum_type:
            names = {value.number: value.name for value in reversed(field.enum_type.values)}
            return lambda number: names.get(number, number)
        if field.message_type:
            return self._from_message
        return np.float32 if field.type == field.TYPE_FLOAT else lambda value: value

    def _from_message(self, message: Any) -> Any:
        """Converters are made on first use, since a message may hold its own type."""
        name = message.DESCRIPTOR.full_name
        if name not in self._converters:
            self._converters[name] = self._to_dict(message.DESCRIPTOR)
        try:
            return self._converters[name](message)
        except (json_format.Error, ValueError, OverflowError):
            if name not in _WELL_KNOWN:
                raise
            # Such as a date with no year. It stays an object, and costs only a monitor that wants a date.
            return self._to_dict(message.DESCRIPTOR)(message)


def _messages_in(messages: Any) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name of each message, nested ones too, with its path of indexes."""
    for index, message in enumerate(messages):
        yield message.name, (index,)
        for name, path in _messages_in(message.nested_type):
            yield f"{message.name}.{name}", (index, *path)


def _message_path(payload: bytes) -> tuple[tuple[int, ...], int]:
    """The indexes that pick a message out of its file, and where they end: a count, then zigzag varints."""
    numbers: list[int] = []
    number = shift = 0
    for at, byte in enumerate(payload[:200]):
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            if number & 1:
                break
            numbers.append(number >> 1)
            number = shift = 0
            if len(numbers) > numbers[0]:
                return tuple(numbers[1:]) or (0,), at + 1
    raise Unusable("malformed", "it does not say which message of its Protobuf schema it is.")
