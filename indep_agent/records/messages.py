"""Kafka messages into fields, and into a batch for a topology's monitors."""

import time
from collections.abc import Callable, Collection, Sequence
from operator import methodcaller
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from indep_agent.errors import InputError, suggest
from indep_agent.records.assembly import Assembler
from indep_agent.records.batch import Batch
from indep_agent.records.documents.decoding import Decoder, Documents, RawBatch, decode_each, decode_values
from indep_agent.records.documents.paths import HEADERS, KEY, PARTITION, TOPIC, find, is_within, top_keys
from indep_agent.records.documents.values import ArrowValues, Interleaved, PythonValues
from indep_agent.records.envelopes import RowDocuments
from indep_agent.records.fields import FieldArrays, FieldExtractor, joined
from indep_agent.records.formats.connect import ConnectPayloads
from indep_agent.records.formats.delimited import DelimitedDecoder
from indep_agent.records.formats.json_decoder import JsonDecoder
from indep_agent.records.formats.schema_ids import with_schema_id
from indep_agent.records.rejections import Unusable
from indep_agent.records.request import FieldRequest
from indep_agent.topology import Plan
from indep_agent.topology.source import Format
from indep_agent.topology.topics import is_pattern
from indep_agent.units import SECOND

# So many records are read at a time, so that their Python objects fit the CPU's cache and reuse their memory.
RUN = 2048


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
        plan: Plan,
        topic: str,
        *,
        registry: dict[str, Any] | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        # A pattern stands for topics that any monitor may read.
        monitors = {
            name: monitor
            for name, monitor in plan.monitors.items()
            if is_pattern(topic) or plan.reads(topic, name)
        }
        self._assembler = Assembler(plan, monitors)
        self._reader = MessageReader(plan.format, self._assembler.request, topic, registry=registry)
        self._clock = clock
        # Every name that the monitors give.
        self.fields = self._assembler.request.all_names

    def decode(self, messages: Sequence[Message]) -> Batch:
        """The batch of some messages. Raises RegistryUnavailable, after which they can be given again."""
        stamps = None
        if self._assembler.timed and self._assembler.time is None:
            stamps = np.fromiter([message.timestamp()[1] for message in messages], np.int64, len(messages))
        return self._assembler.assemble(self._reader.read(messages), int(self._clock() * SECOND), stamps)


class MessageReader:
    """Reads the fields that a request asks for from the messages of one topic. It needs no monitors.

    `registry` holds the settings of the Schema Registry's client, for a format that needs one.
    """

    def __init__(
        self, format: Format, request: FieldRequest, topic: str, *, registry: dict[str, Any] | None = None
    ) -> None:
        self._format, self._topic, self._registry = format, topic, registry
        self._outside = [name for name in request.names if is_within(name, KEY, HEADERS, TOPIC, PARTITION)]
        self._extractor = FieldExtractor(request)
        names = self._extractor.envelope.names_to_decode()
        self._decoder: Decoder
        self._has_schema_ids = format.type not in ("json", "delimited") and format.schema_file is None
        if self._has_schema_ids:
            self._decoder = self._registry_decoder(names)
        elif format.type == "json":
            self._decoder = self._extractor.envelope.json_decoder()
        elif format.type == "delimited":
            self._decoder = _delimited_decoder(format, set(request.outer_names).difference(self._outside))
        else:
            from indep_agent.records.registry.schema_file import SchemaFileDecoder

            self._decoder = SchemaFileDecoder(format, names)
        self._key_decoders: dict[str, Decoder] = {"json": JsonDecoder()}
        if format.needs_registry and any(is_within(name, KEY) for name in self._outside):
            self._key_decoders["registry"] = self._registry_decoder(None, of_keys=True)
        self._key_payloads = ConnectPayloads(None)
        # These are read by array operations, which take as long to start as to go through a thousand records.
        self._run = 4 * RUN if format.type == "avro" or request.envelope == "debezium" else RUN

    def read(self, messages: Sequence[Message]) -> FieldArrays:
        """The fields of some messages. Raises RegistryUnavailable, after which they can be given again."""
        starts = range(0, len(messages) or 1, self._run)
        return joined([self._read_run(messages[start : start + self._run]) for start in starts])

    def documents(self, messages: Sequence[Message]) -> Documents:
        """The decoded values of some messages, still in their envelope."""
        values = [message.value() for message in messages]
        faults = _add_schema_ids(values, messages, "__value_schema_id") if self._has_schema_ids else {}
        return decode_values(self._decoder, values, faults)

    def _read_run(self, messages: Sequence[Message]) -> FieldArrays:
        rows = self._extractor.envelope.rows(self.documents(messages))
        if self._outside:
            sources = [messages[position] for position in rows.positions.tolist()]
            self._add_keys(rows, sources, [name for name in self._outside if is_within(name, KEY)])
            _add_headers(rows, sources, [name for name in self._outside if name.startswith(HEADERS + ".")])
            if TOPIC in self._outside:
                rows.outside[TOPIC] = ArrowValues(pa.repeat(self._topic, len(sources)))
            if PARTITION in self._outside:
                rows.outside[PARTITION] = PythonValues(list(map(methodcaller("partition"), sources)))
        return self._extractor.extract(rows, len(messages))

    def _add_keys(self, rows: RowDocuments, sources: list[Message], names: list[str]) -> None:
        decoded: dict[str, Documents] = {}
        for name in names:
            like_the_value = "registry" if "registry" in self._key_decoders else "json"
            encoding = self._format.key or ("text" if name == KEY else like_the_value)
            if encoding not in decoded:
                decoded[encoding] = self._decode_keys(sources, encoding)
            keys = decoded[encoding]
            rows.unreadable[name] = {
                each.position: Unusable(each.reason, f"key: {each.detail}") for each in keys.rejected
            }
            values = keys.values if name == KEY else find(keys.values, name.removeprefix(KEY + "."))
            rows.outside[name] = Interleaved.of(len(sources), [(keys.positions, values)])

    def _decode_keys(self, sources: list[Message], encoding: str) -> Documents:
        keys = [message.key() for message in sources]
        faults = _add_schema_ids(keys, sources, "__key_schema_id") if encoding == "registry" else {}
        documents = decode_values(self._key_decoders.get(encoding) or _PlainKeys(encoding), keys, faults)
        if encoding == "json" and self._format.envelope:
            documents.values = documents.values.mapped(self._key_payloads.of_key)
        return documents

    def _registry_decoder(self, names: Collection[str] | None, *, of_keys: bool = False) -> Decoder:
        if not self._registry:
            raise InputError("This topology's format needs a Schema Registry. Give its URL in the settings.")
        # Imported here, as the registry's client is slow to load.
        from indep_agent.records.registry import RegistryDecoder

        if not of_keys:
            return RegistryDecoder(self._registry, names, f"{self._topic}-value")
        values = self._decoder if isinstance(self._decoder, RegistryDecoder) else None
        return RegistryDecoder(self._registry, None, f"{self._topic}-key", of_keys=True, sibling=values)


class _PlainKeys:
    """Decodes keys that are text or integers."""

    def __init__(self, encoding: str) -> None:
        self._read = _integer if encoding == "integer" else bytes

    def decode(self, raw: RawBatch) -> Documents:
        return decode_each(raw, self._read)


def _integer(key: bytes) -> int:
    if len(key) not in (2, 4, 8):
        raise Unusable("malformed", f"an integer takes 2, 4 or 8 bytes, not {len(key)}.")
    return int.from_bytes(key, "big", signed=True)


def _headers_of(messages: Sequence[Message]) -> tuple[list[Any], dict[int, Unusable]]:
    """Each message's headers as pairs or None, and the faults of those whose headers cannot be read."""
    found: list[Any] = []
    faults, pending = {}, map(methodcaller("headers"), messages)
    while len(found) < len(messages):
        try:
            # On an error the list keeps what it has taken, and the iterator goes on from the next message.
            found.extend(pending)
        except (UnicodeDecodeError, SystemError):
            faults[len(found)] = Unusable("not_utf8", "the name of one of its headers is not UTF-8.")
            found.append(None)
    return found, faults


def _add_headers(rows: RowDocuments, sources: list[Message], names: list[str]) -> None:
    """Of a repeated header, the last counts. A name may also reach into the JSON that a header holds."""
    if names:
        found, faults = _headers_of(sources)
        headers = PythonValues([dict(pairs or ()) for pairs in found])
        for name in names:
            rows.outside[name], rows.unreadable[name] = find(headers, name.partition(".")[2]), faults


def _add_schema_ids(
    values: list[bytes | None], messages: Sequence[Message], header: str
) -> dict[int, Unusable]:
    """Put the schema id that a header gives at the start of its value. Returns the faults of the headers."""
    found, faults = _headers_of(messages)
    for at, pairs in enumerate(found) if any(found) else ():
        if (schema_id := dict(pairs or ()).get(header)) and (value := values[at]) is not None:
            try:
                values[at] = with_schema_id(schema_id, value)
            except Unusable as problem:
                faults[at] = problem.kept()
    return faults


def _delimited_decoder(format: Format, names: Collection[str]) -> DelimitedDecoder:
    fields = format.fields or ()
    for name in sorted(names):
        if top_keys([name]).isdisjoint(fields):
            raise InputError(f"The column {name!r} is not in format.fields. {suggest(name, fields)}")
    return DelimitedDecoder(fields, format.delimiter)
