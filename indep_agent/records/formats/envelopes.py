"""Rows out of Kafka Connect's schema-and-payload envelope, and out of Debezium's change events."""

from collections.abc import Collection
from functools import lru_cache, partial
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from indep_agent.data.values import to_array
from indep_agent.records.fields import Documents, Elements, Fields, Lists
from indep_agent.records.formats.json_reader import JsonReader
from indep_agent.records.formats.logical_types import Convert, as_numbers, connect_converter
from indep_agent.records.json_text import embedded
from indep_agent.records.paths import Tree, top_keys
from indep_agent.records.rejections import Unusable, quoted
from indep_agent.topology.source import Envelope

ENVELOPE_PREFIX = "$envelope."

# What PostgreSQL's connector puts in `after` for a large value that the update left alone.
_UNCHANGED = "__debezium_unavailable_value"
_NO_BEFORE_IMAGE = (
    "the change has no full 'before' image, so the old row cannot be taken away. On PostgreSQL run "
    "ALTER TABLE ... REPLICA IDENTITY FULL; on MySQL set binlog_row_image=FULL; on Oracle turn on "
    "supplemental logging of all columns; on MongoDB set "
    "capture.mode=change_streams_update_full_with_pre_image."
)
_REMEMBERED_SCHEMAS = 64

SignedRows = list[tuple[dict[str, Any], int]]


class PayloadTypes:
    """Applies the logical types that Connect's envelope declares, to `names` or else to every field."""

    def __init__(self, names: Collection[str] | None) -> None:
        self._converter_for = lru_cache(_REMEMBERED_SCHEMAS)(partial(_converter_from_text, names))
        self._last_schema: Any = None
        self._convert: Convert | None = None

    def converted(self, payload: Any, schema: Any) -> Any:
        """The payload with plain values. The schema is parsed only the first time that it is met."""
        if schema is None:
            return payload
        # Most records have the schema of the one before, and comparing is quicker than hashing.
        if schema != self._last_schema:
            self._last_schema, self._convert = schema, self._converter_for(msgspec.json.encode(schema))
        return payload if self._convert is None else self._convert(payload)


def _converter_from_text(names: Collection[str] | None, schema: bytes) -> Convert | None:
    return connect_converter(embedded(schema), names)


class Unwrapper:
    """Takes the wanted fields from documents, through their envelope if they have one."""

    def __init__(
        self, envelope: Envelope | None, names: Collection[str], lists: Lists, numeric: Collection[str] = ()
    ) -> None:
        """`numeric` holds the names that are read as numbers."""
        self._numeric = set(numeric) & set(names)
        self._envelope = envelope
        self._lists = lists
        self._names = list(names)
        self._outer = {name for name in names if envelope == "debezium" and name.startswith(ENVELOPE_PREFIX)}
        self._inner = set(names) - self._outer
        self._row_keys = top_keys([*self._inner, *lists])
        self._embedded_json = JsonReader()
        typed = [*self._inner, *lists]
        if envelope == "debezium":
            typed = [f"{image}.{name}" for image in ("before", "after") for name in typed]
        self._typed = PayloadTypes(typed)

    @property
    def names_to_decode(self) -> set[str]:
        """What a format's reader must keep of each record."""
        names = self._inner.union(self._lists)
        if self._envelope is None:
            return names
        if self._envelope == "debezium":
            names = {"op", "before", "after", *(name.removeprefix(ENVELOPE_PREFIX) for name in self._outer)}
        wrapped = {f"payload.{name}" for name in names} or {"payload"}
        return wrapped | names if self._envelope == "debezium" else wrapped

    def json_reader(self) -> JsonReader:
        """A reader that gives the documents which `fields` takes."""
        return JsonReader(
            self.names_to_decode, as_dicts=self._envelope is not None, several=True, unparsed="schema"
        )

    def fields(self, documents: Documents, records: int) -> Fields:
        """The wanted fields of the documents that came of so many records."""
        arrays: dict[str, pa.Array] = {}
        if self._envelope is not None:
            documents, events = self._unwrap(documents)
            outer = Tree(events)
            arrays = {
                name: to_array(outer.values(name.removeprefix(ENVELOPE_PREFIX))) for name in self._outer
            }
        rows = documents.tree()
        numbers = {}
        for name in self._inner:
            arrays[name] = to_array(values := rows.values(name))
            if name in self._numeric:
                is_text = arrays[name].type == pa.string()
                numbers[name] = to_array(as_numbers(values)) if is_text else arrays[name]
        return Fields(
            records,
            documents.positions,
            {name: arrays[name] for name in self._names},
            documents.rejected,
            documents.skipped,
            documents.signs,
            {each: Elements.of(rows.values(each), each, names) for each, names in self._lists.items()},
            numbers=numbers,
        )

    def _unwrap(self, wrapped: Documents) -> tuple[Documents, list[Any]]:
        """The rows, and the event that each came in."""
        rows, events, positions, signs = [], [], [], []
        rejected, skipped = list(wrapped.rejected), wrapped.skipped
        for position, document in zip(wrapped.positions.tolist(), wrapped.items, strict=True):
            try:
                event = self._payload(document)
                if event is None:
                    changes = []
                else:
                    changes = self._changes(event) if self._envelope == "debezium" else [(event, 1)]
            except Unusable as problem:
                rejected.append(problem.at(position))
                continue
            skipped += not changes
            for row, sign in changes:
                rows.append(row)
                events.append(event)
                positions.append(position)
                signs.append(sign)
        signed = np.array(signs, np.int64) if -1 in signs else None
        return Documents(rows, np.array(positions, np.int64), rejected, skipped, signs=signed), events

    def _payload(self, document: dict[str, Any]) -> dict[str, Any] | None:
        if self._envelope == "debezium" and ("op" in document or "payload" not in document):
            return document
        payload = document.get("payload", ())
        if payload is not None and type(payload) is not dict:
            raise Unusable(
                "bad_envelope", "the record has no 'payload' object, as Kafka Connect's envelope has."
            )
        return self._typed.converted(payload, document.get("schema"))

    def _changes(self, event: dict[str, Any]) -> SignedRows:
        operation = event.get("op")
        if operation in ("c", "r"):
            return [(self._after(event), 1)]
        if operation == "d":
            return [(self._before(event), -1)]
        if operation == "u":
            before, after = self._before(event), self._after(event)
            for key in self._row_keys:
                if after.get(key) == _UNCHANGED:
                    after[key] = before.get(key)
            return [(before, -1), (after, 1)]
        if operation == "m":
            return []
        if operation == "t":
            raise Unusable("bad_envelope", "a truncate does not list its rows, so they are still counted.")
        found = "it has no 'op'" if operation is None else f"its 'op' is {quoted(operation)}"
        raise Unusable("bad_envelope", f"the record is not a Debezium change event: {found}.")

    def _before(self, event: dict[str, Any]) -> dict[str, Any]:
        row = self._image(event.get("before"))
        # An image with none of the watched columns holds only the primary key.
        if row is None or (self._row_keys and self._row_keys.isdisjoint(row)):
            raise Unusable("no_before_image", _NO_BEFORE_IMAGE)
        return row

    def _after(self, event: dict[str, Any]) -> dict[str, Any]:
        row = self._image(event.get("after"))
        if row is None:
            raise Unusable("bad_envelope", "the change has no 'after' image.")
        return row

    def _image(self, image: Any) -> dict[str, Any] | None:
        # MongoDB's connector writes each image as a string of JSON.
        if type(image) is str:
            return self._embedded_json.read_one(image.encode())
        return image if type(image) is dict else None
