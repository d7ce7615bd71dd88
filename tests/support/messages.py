"""Messages as a consumer hands them over, and ways to break one."""

import json
import math
from collections import Counter
from dataclasses import dataclass

from indep_agent.data.columns import Column
from indep_agent.data.record_fields import ValueType
from indep_agent.records import MessageDecoder
from indep_agent.records.rejections import MAX_DEPTH, MAX_LABEL_BYTES
from indep_agent.topology import parse_topology

NOW = 1_750_000_000


@dataclass(slots=True)
class Sent:
    payload: bytes | None
    sent_key: bytes | None = None
    sent_headers: list | None = None
    stamp: int = NOW * 1000
    sent_to: int = 0

    def value(self):
        return self.payload

    def key(self):
        return self.sent_key

    def headers(self):
        return self.sent_headers

    def partition(self):
        return self.sent_to

    def timestamp(self):
        return 1, self.stamp


def topology_of(columns=("a", "b"), monitor=None, **keys):
    """One topic, `in`, and one monitor, `m`, unless `monitors` is given."""
    monitors = {"m": {"columns": list(columns), **(monitor or {})}}
    return parse_topology({"name": "test", "topics": ["in"], "monitors": monitors, **keys})


def as_message(record):
    if isinstance(record, Sent):
        return record
    return Sent(record if record is None or isinstance(record, bytes) else json.dumps(record).encode())


def decode(topology, records, **options):
    decoder = MessageDecoder(topology, "in", clock=lambda: NOW, **options)
    return decoder.decode([as_message(record) for record in records])


def rows_of(batch, topology, monitor="m"):
    """A tuple a row: its labels, then its time and weight if it has them."""
    rows, _ = batch.select(topology.monitors[monitor])
    parts = [*rows.columns, *(part for part in (rows.times, rows.weights) if part is not None)]
    lists = [part.to_list() if isinstance(part, Column) else part.tolist() for part in parts]
    return list(zip(*lists, strict=True))


def shown(values):
    """A field's values, as None, a float, a text, a bool, [length] for a list, {} for an object."""
    numbers = [math.nan] * len(values) if values.numbers is None else values.numbers.tolist()
    labels = [None] * len(values) if values.labels is None else values.labels.to_list()
    found = []
    for kind, number, label in zip(map(ValueType, values.types.tolist()), numbers, labels, strict=True):
        assert math.isfinite(number) == (kind in (ValueType.NUMBER, ValueType.LIST))
        assert (label is not None) == (kind in (ValueType.TEXT, ValueType.BOOLEAN))
        found.append([None, number, label, {"true": True, "false": False}.get(label), [number], {}][kind])
    return found


def fields_of(batch, topology, monitor="m"):
    """By name, the values that a monitor with `fields` gets."""
    fields = batch.select(topology.monitors[monitor])[0].fields
    return {name: shown(values) for name, values in fields.values.items()}


def reasons_of(batch):
    return {rejection.position: rejection.reason for rejection in batch.rejected}


def net_counts(batches, topology, monitor="m"):
    counts = Counter()
    for batch in batches:
        rows, _ = batch.select(topology.monitors[monitor])
        weights = [1] * len(rows) if rows.weights is None else rows.weights.tolist()
        for *cell, weight in zip(*(column.to_list() for column in rows.columns), weights, strict=True):
            counts[tuple(cell)] += weight
    return {cell: count for cell, count in counts.items() if count}


def breakages(event, column, time):
    """Each way to break a JSON event that has a watched `column` and a `time`: the reason, and the bytes."""

    def changed(fields):
        return json.dumps(event | fields).encode()

    good = changed({})
    pretty = json.dumps(event, indent=2).encode().splitlines()
    deep = b"[" * (MAX_DEPTH + 1) + b"]" * (MAX_DEPTH + 1)
    return [
        ("malformed", good[: len(good) // 2]),
        ("malformed", good[len(good) // 2 :]),
        ("malformed", b""),
        ("malformed", good + b"," + good),
        ("malformed", good[:-1] + b', "more": [\n' + good),
        ("malformed", b"\n".join([*pretty[:2], b"  oops,", *pretty[2:]])),
        ("malformed", b"\x00\x00\x00\x00\x07\x02a"),
        ("not_utf8", changed({column: "@"}).replace(b"@", b"\xe9")),
        ("not_utf8", changed({"unwatched": "@"}).replace(b"@", b"\xff")),
        ("not_utf8", good.decode().encode("utf-16")),
        ("not_an_object", b"[1, [" + good + b"]]"),
        ("not_an_object", b"42"),
        ("not_an_object", b"null"),
        ("too_deep", changed({"unwatched": "@"}).replace(b'"@"', deep)),
        ("too_deep", b"[" * 5000),
        ("label_too_long", changed({column: "x" * (MAX_LABEL_BYTES + 1)})),
        ("bad_time", changed({time: "yesterday"})),
        ("bad_time", changed({time: "2023-02-30T10:00:00Z"})),
        ("bad_time", changed({time: {"seconds": 1}})),
        ("bad_time", changed({time: None})),
        ("future", changed({time: "2099-01-01T00:00:00Z"})),
    ]
