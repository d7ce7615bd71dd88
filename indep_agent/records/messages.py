"""Kafka messages into a batch."""

import time
from collections.abc import Callable, Sequence
from operator import methodcaller
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pyarrow as pa

from indep_agent.data.values import to_array
from indep_agent.errors import InputError, suggest
from indep_agent.records.assembly import Assembler
from indep_agent.records.batch import Batch
from indep_agent.records.fields import RUN, Documents, Fields, decode_each, read_in_runs
from indep_agent.records.formats.delimited import DelimitedReader
from indep_agent.records.formats.envelopes import PayloadTypes, Unwrapper
from indep_agent.records.formats.json_reader import JsonReader
from indep_agent.records.paths import PARTITION, TOPIC, Tree, is_within, top_keys
from indep_agent.records.rejections import Unusable
from indep_agent.topology import Plan
from indep_agent.topology.source import Format
from indep_agent.topology.topics import is_pattern
from indep_agent.units import SECOND

if TYPE_CHECKING:
    from indep_agent.records.registry import RegistryReader
    from indep_agent.records.registry.schema_file import SchemaFileReader

KEY = "$key"
KEY_PREFIX = "$key."
HEADER_PREFIX = "$headers."

# What confluent-kafka raises for a header whose name is not UTF-8.
_BAD_HEADER = (UnicodeDecodeError, SystemError)


class Message(Protocol):
    """The part of `confluent_kafka.Message` that is used here. `$partition` also needs its `partition`."""

    def value(self) -> bytes | None:
        """The record's value, or None for a tombstone."""

    def key(self) -> bytes | None:
        """The record's key, if it has one."""

    def headers(self) -> Any:
        """Pairs of a name and bytes, or None."""

    def timestamp(self) -> tuple[int, int]:
        """The kind of its timestamp, and the timestamp in epoch milliseconds."""


class MessageDecoder:
    """Decodes one topic for all the monitors that read it."""

    def __init__(
        self,
        topology: Plan,
        topic: str,
        *,
        registry: dict[str, Any] | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        # A pattern stands for topics that any monitor may read.
        monitors = {
            name: monitor
            for name, monitor in topology.monitors.items()
            if is_pattern(topic) or topology.reads(topic, name)
        }
        self._assembler = Assembler(topology, monitors)
        self._clock = clock
        self._format = topology.format
        names, lists = self._assembler.names, self._assembler.lists
        # Every name that the monitors read.
        self.fields = names.union(lists, *lists.values())
        self._key_names = {name for name in names if is_within(name, KEY)}
        self._header_names = {name for name in names if name.startswith(HEADER_PREFIX)}
        self._topic = topic
        self._origin_names = names & {TOPIC, PARTITION}
        value_names = names - self._key_names - self._header_names - self._origin_names
        self._unwrapper = Unwrapper(self._format.envelope, value_names, lists, self._assembler.numeric_names)
        self._value_reader: JsonReader | DelimitedReader | SchemaFileReader
        self._registry_values = None
        if self._format.type == "json":
            self._value_reader = self._unwrapper.json_reader()
        elif self._format.type == "delimited":
            self._value_reader = _delimited_reader(self._format, value_names.union(lists))
        elif self._format.schema_file is not None:
            self._value_reader = _schema_file_reader(self._format, self._unwrapper.names_to_decode)
        else:
            self._registry_values = _registry_reader(
                registry, self._unwrapper.names_to_decode, f"{topic}-value"
            )
        # These are read by array operations, which take as long to start as to go through a thousand records.
        by_arrays = self._format.type == "avro" or self._format.envelope == "debezium"
        self._run = 4 * RUN if by_arrays else RUN
        self._json_keys = JsonReader()
        self._key_types = PayloadTypes(None)
        self._registry_keys = None
        if self._key_names and self._format.needs_registry:
            self._registry_keys = _registry_reader(registry, None, f"{topic}-key", self._registry_values)

    def decode(self, messages: Sequence[Message]) -> Batch:
        """The batch of some messages. Raises RegistryUnavailable, after which they can be given again."""
        is_stamped = self._assembler.timed and self._assembler.time is None
        stamps = np.empty(len(messages), np.int64) if is_stamped else None

        def read(run: slice) -> Fields:
            part = messages[run]
            if stamps is not None:
                stamps[run] = np.fromiter([message.timestamp()[1] for message in part], np.int64, len(part))
            return self._read(part)

        fields = read_in_runs(len(messages), read, self._run)
        return self._assembler.assemble(fields, int(self._clock() * SECOND), stamps)

    def _read(self, messages: Sequence[Message]) -> Fields:
        values = [message.value() for message in messages]
        if self._registry_values is None:
            documents = self._value_reader.read(values)
        else:
            documents = _from_registry(self._registry_values, values, messages, "__value_schema_id")
        fields = self._unwrapper.fields(documents, len(messages))
        if self._key_names or self._header_names:
            sources = [messages[position] for position in fields.positions.tolist()]
            self._add_keys(fields, sources)
            for name in self._header_names:
                _add_header(fields, sources, name)
        if TOPIC in self._origin_names:
            fields.arrays[TOPIC] = pa.repeat(self._topic, len(fields.positions))
        if PARTITION in self._origin_names:
            partitions = pa.array(map(methodcaller("partition"), messages), pa.int64())
            fields.arrays[PARTITION] = partitions.take(fields.positions)
        return fields

    def _add_keys(self, fields: Fields, sources: list[Message]) -> None:
        decoded: dict[str, Documents] = {}
        for name in sorted(self._key_names):
            like_the_value = "registry" if self._registry_keys else "json"
            encoding = self._format.key or ("text" if name == KEY else like_the_value)
            if encoding not in decoded:
                decoded[encoding] = self._decode_keys(sources, encoding)
            keys = decoded[encoding]
            fields.unreadable[name] = {
                each.position: Unusable(each.reason, f"key: {each.detail}") for each in keys.rejected
            }
            items = keys.items if name == KEY else keys.tree().values(name.removeprefix(KEY_PREFIX))
            by_row = dict(zip(keys.positions.tolist(), items, strict=True))
            fields.arrays[name] = to_array([by_row.get(row) for row in range(len(sources))])

    def _decode_keys(self, sources: list[Message], encoding: str) -> Documents:
        keys = [message.key() for message in sources]
        if encoding == "registry" and self._registry_keys:
            return _from_registry(self._registry_keys, keys, sources, "__key_schema_id")
        if encoding != "json":
            return decode_each(keys, _integer if encoding == "integer" else lambda _, key: key)
        documents = self._json_keys.read(keys)
        if self._format.envelope:
            documents.items = [
                self._key_types.converted(key["payload"], key["schema"])
                if key.keys() == {"schema", "payload"}
                else key
                for key in documents.items
            ]
        return documents


def _from_registry(
    reader: "RegistryReader", values: list[bytes | None], messages: Sequence[Message], header: str
) -> Documents:
    named: dict[int, bytes | Unusable] = {}
    at, pending = 0, iter(messages)
    while at < len(messages):
        found: list[Any] = []
        try:
            for message in pending:
                found.append(message.headers())
        except _BAD_HEADER:
            named[at + len(found)] = _bad_header()
        if any(found):
            values_of = (dict(pairs or ()).get(header) for pairs in found)
            named |= {place: value for place, value in enumerate(values_of, at) if value}
        at += len(found) + 1
    return reader.read_all(values, named)


def _add_header(fields: Fields, sources: list[Message], name: str) -> None:
    """A name that is no header's own may reach into the JSON that a header holds."""
    headers: list[dict[str, bytes | None]] = [{}] * len(sources)
    for row, message in enumerate(sources):
        try:
            headers[row] = _headers(message)
        except Unusable as problem:
            fields.unreadable.setdefault(name, {})[row] = problem.kept()
    fields.arrays[name] = to_array(Tree(headers).values(name.removeprefix(HEADER_PREFIX)))


def _headers(message: Message) -> dict[str, bytes | None]:
    """A message's headers by name. Of a repeated one, the last."""
    try:
        headers = message.headers()
    except _BAD_HEADER:
        raise _bad_header() from None
    return dict(headers or ())


def _bad_header() -> Unusable:
    return Unusable("not_utf8", "the name of one of its headers is not UTF-8.")


def _integer(_: int, key: bytes) -> int:
    if len(key) not in (2, 4, 8):
        raise Unusable("malformed", f"an integer takes 2, 4 or 8 bytes, not {len(key)}.")
    return int.from_bytes(key, "big", signed=True)


def _delimited_reader(format: Format, names: frozenset[str]) -> DelimitedReader:
    fields = format.fields or ()
    for name in sorted(names):
        if top_keys([name]).isdisjoint(fields):
            raise InputError(f"The column {name!r} is not in format.fields. {suggest(name, fields)}")
    return DelimitedReader(fields, format.delimiter)


def _schema_file_reader(format: Format, names: set[str]) -> "SchemaFileReader":
    from indep_agent.records.registry.schema_file import SchemaFileReader

    return SchemaFileReader(format, names)


def _registry_reader(
    settings: dict[str, Any] | None,
    names: set[str] | None,
    subject: str,
    sibling: "RegistryReader | None" = None,
) -> "RegistryReader":
    if not settings:
        raise InputError("This topology's format needs a Schema Registry. Give its URL in the settings.")
    # Imported here, as the registry's client is slow to load.
    from indep_agent.records.registry import RegistryReader

    return RegistryReader(settings, names, subject, sibling)
