"""Works out how a topic's messages are encoded and which fields they have, and reads them all."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from indep_agent.data.columns import Column, Ints
from indep_agent.discovery.sample import RARE
from indep_agent.errors import InputError
from indep_agent.records import Message, MessageDecoder, Rejection
from indep_agent.records.formats.envelopes import PayloadTypes
from indep_agent.records.formats.json_reader import JsonReader
from indep_agent.records.json_text import embedded
from indep_agent.records.rejections import Unusable
from indep_agent.streaming.history.detection import detect_format
from indep_agent.topology import ColumnSpec, parse_topology
from indep_agent.topology.column import MAX_NAME_LENGTH, MAX_NAME_PARTS
from indep_agent.topology.source import Format

MAX_FIELDS = 1_000
# In a change stream, a window counts the rows that are new in it.
NEW_ROWS = {"$envelope.op": ["c", "r"]}

_LOOKED_AT = 200
_SCHEMA_HEADER = "__value_schema_id"
# An object with more keys than this is a map, whose keys are data and not fields.
_MAX_KEYS = 300

Registry = dict[str, Any] | None


class Fields:
    """Reads every field of some messages as a worker would, taking in new fields as they appear.

    `written` is the `format` of a topology, or a part of it such as `avro`. The rest is worked out.
    """

    def __init__(
        self, first: Sequence[Message], registry: Registry = None, written: Any = None, topic: str = "in"
    ) -> None:
        self._topic = topic
        self._types = PayloadTypes(None)
        self._registry = registry
        self._plain: Any = JsonReader(several=True)
        self._reader: Any = None
        self._names: dict[str, None] = {}
        self._decoder: MessageDecoder | None = None
        # The fields that hold lists.
        self.lists: dict[str, None] = {}
        # The fields whose values are too long for any monitor.
        self.too_long: dict[str, None] = {}
        self.unreadable = 0
        self.first_rejection: Rejection | None = None
        self.format = self._settle(_spread([each for each in first if each.value()]), written)

    def read(self, messages: Sequence[Message]) -> tuple[dict[str, Column], Ints]:
        """A column for each field seen so far, and for each row the position of its message."""
        known = len(self._names)
        found = self.format.fields or self._names_in(self._rows(self._documents(_spread(messages, 1_000))))
        self._names |= dict.fromkeys(found)
        if len(self._names) > MAX_FIELDS:
            raise InputError(
                f"The records have over {MAX_FIELDS:,} fields. Write a topology by hand instead."
            )
        if not self._names:
            self.unreadable += len(messages)
            return {}, np.empty(0, np.int64)
        if self._decoder is None or len(self._names) > known:
            self._decoder = self._decoder_of_all()
        batch = self._decoder.decode(messages)
        self.unreadable += len(batch.undecoded)
        self.first_rejection = self.first_rejection or next(iter(batch.rejected), None)
        table = batch.tables[None]
        kept = next(iter(table.filters.values()), slice(None))
        self.too_long |= {
            spec.field: None
            for spec, unfit in table.unfit.items()
            if isinstance(spec, ColumnSpec) and unfit.mean() > RARE
        }
        read = {spec.field: column for spec, column in table.columns.items() if spec.read_as == "category"}
        columns = {name: column[kept] for name in self._names if isinstance(column := read[name], Column)}
        return columns, table.positions[kept]

    def _decoder_of_all(self) -> MessageDecoder:
        where = {"where": NEW_ROWS} if self.format.envelope == "debezium" else {}
        anchor = {"field": next(iter(self._names)), "as": "present"}
        monitors = {str(at): {"columns": [name, anchor], **where} for at, name in enumerate(self._names)}
        written = {
            "name": "indep-agent-discover",
            "topics": [self._topic],
            "format": self.format,
            "monitors": monitors,
        }
        return MessageDecoder(parse_topology(written), self._topic, registry=self._registry)

    def _settle(self, messages: Sequence[Message], written: Any) -> Format:
        if not messages:
            raise InputError("The records have no values: all are empty, or tombstones.")
        is_known = isinstance(written, Format)
        self.format = written if is_known else detect_format(messages, written, self._registry, self._topic)
        if self.format.needs_registry:
            from indep_agent.records.registry import RegistryReader

            self._reader = RegistryReader(self._registry or {}, None, f"{self._topic}-value")
        elif self.format.schema_file is not None:
            from indep_agent.records.registry.schema_file import SchemaFileReader

            self._plain = SchemaFileReader(self.format, None)
        return self.format

    def _documents(self, messages: Sequence[Message]) -> list[dict[str, Any]]:
        if self._reader is None:
            return self._plain.read([message.value() for message in messages]).items
        documents = []
        for message in messages:
            with suppress(Unusable):
                if (value := message.value()) is not None:
                    documents.append(self._reader.read(value, _header(message)))
        return [document for document in documents if type(document) is dict]

    def _rows(self, documents: list[dict[str, Any]]) -> list[Any]:
        if self.format.envelope is None:
            return documents
        events = [
            self._types.converted(each["payload"], each.get("schema"))
            if type(each.get("payload")) is dict and "op" not in each
            else each
            for each in documents
        ]
        return [event.get("after") for event in events] if self.format.envelope == "debezium" else events

    def _names_in(self, values: list[Any], path: tuple[str, ...] = ()) -> Iterator[str]:
        """The names of the plain values in these, through objects and strings that hold one."""
        name = ".".join(path)
        if not path or len(name) > MAX_NAME_LENGTH or name.count(".") >= MAX_NAME_PARTS:
            kinds = set()
        else:
            kinds = set(map(type, values)) - {type(None)}
        if not path or str in kinds:
            values = [embedded(v) or v if type(v) is str and v[:1] in "{[" else v for v in values]
            kinds = kinds and set(map(type, values)) - {type(None)}
        if list in kinds and not _are_times(values):
            self.lists[name] = None
        elif dict in kinds or not path:
            objects = [value for value in values if type(value) is dict]
            keys = dict.fromkeys(key for keys in dict.fromkeys(map(tuple, objects)) for key in keys)
            for key in keys if len(keys) <= _MAX_KEYS or not path else ():
                if str(key).strip() and not str(key).startswith("$"):
                    yield from self._names_in([each.get(key) for each in objects], (*path, str(key)))
                elif path:
                    # MongoDB's {"$date": ...} and its like are one value.
                    yield name
        elif kinds:
            yield name


def _spread(messages: Sequence[Message], count: int = _LOOKED_AT) -> Sequence[Message]:
    """Some from all over. They are drawn at random, so that no rhythm in the records can hide a field."""
    if len(messages) <= count:
        return messages
    return [messages[at] for at in np.sort(np.random.default_rng(0).choice(len(messages), count, False))]


def _are_times(values: list[Any]) -> bool:
    """Jackson writes a time as [2024, 3, 1, 10, 5]."""
    lists = [value for value in values if type(value) is list]
    return all(3 <= len(each) <= 7 and type(each[0]) is int and 1900 < each[0] < 2200 for each in lists)


def _header(message: Message) -> bytes | None:
    with suppress(UnicodeDecodeError, SystemError):
        return dict(message.headers() or ()).get(_SCHEMA_HEADER)
    return None
