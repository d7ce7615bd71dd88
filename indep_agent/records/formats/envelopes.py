"""Rows out of Kafka Connect's schema-and-payload envelope, and out of Debezium's change events."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa

from indep_agent.data.values import to_array
from indep_agent.records.fields import Documents, Elements, Fields, Lists
from indep_agent.records.formats.json_reader import JsonReader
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

SignedRows = list[tuple[dict[str, Any], int]]


class Unwrapper:
    """Takes the wanted fields from documents, through their envelope if they have one."""

    def __init__(self, envelope: Envelope | None, names: Collection[str], lists: Lists) -> None:
        self._envelope = envelope
        self._lists = lists
        self._names = list(names)
        self._outer = {name for name in names if envelope == "debezium" and name.startswith(ENVELOPE_PREFIX)}
        self._inner = set(names) - self._outer
        self._row_keys = top_keys([*self._inner, *lists])
        self._embedded_json = JsonReader()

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
        return JsonReader(self.names_to_decode, as_dicts=self._envelope is not None, several=True)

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
        arrays |= {name: to_array(rows.values(name)) for name in self._inner}
        return Fields(
            records,
            documents.positions,
            {name: arrays[name] for name in self._names},
            documents.rejected,
            documents.skipped,
            documents.signs,
            {each: Elements.of(rows.values(each), each, names) for each, names in self._lists.items()},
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
        return payload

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
