"""Connect's and Debezium's logical types, and MongoDB's extended JSON."""

import base64
import io
import json

import fastavro
import pytest

from tests.support.files import read_rows, write
from tests.support.messages import Sent, decode, net_counts, reasons_of, rows_of, topology_of
from tests.support.registry import local_registry

CONNECT, TIME = "org.apache.kafka.connect.data.", "io.debezium.time."
SCALED = "io.debezium.data.VariableScaleDecimal"
MARCH_FIRST, AFTERNOON = 1_709_251_200_000, 1_709_301_900_000
# A logical type, its type in Avro, a value, and the value's label.
CASES = [
    (f"{CONNECT}Date", "int", 19783, "2024-03-01"),
    (f"{TIME}Date", "int", -1, "1969-12-31"),
    (f"{TIME}Date", "int", 2**31 - 1, str(2**31 - 1)),
    (f"{CONNECT}Timestamp", "long", AFTERNOON + 5, "2024-03-01T14:05:00.005Z"),
    (f"{TIME}Timestamp", "long", 1000, "1970-01-01T00:00:01"),
    (f"{TIME}MicroTimestamp", "long", AFTERNOON * 1000 + 1, "2024-03-01T14:05:00.000001"),
    (f"{TIME}NanoTimestamp", "long", AFTERNOON * 10**6, "2024-03-01T14:05:00"),
    (f"{CONNECT}Time", "int", 50_700_000, "14:05:00"),
    (f"{TIME}MicroTime", "long", 50_700_000_000, "14:05:00"),
    (f"{TIME}MicroTime", "long", -5, "-5"),
    (f"{TIME}ZonedTimestamp", "string", "2024-03-01T14:05:00Z", "2024-03-01T14:05:00Z"),
    (f"{CONNECT}Decimal", "bytes", (500).to_bytes(2, "big"), "5"),
    (f"{CONNECT}Decimal", "bytes", (-1250).to_bytes(2, "big", signed=True), "-12.5"),
    (SCALED, "record", {"scale": 3, "value": (1500).to_bytes(2, "big")}, "1.5"),
    (SCALED, "record", {"scale": -2, "value": b"\7"}, "700"),
]


def as_json(value):
    return json.dumps(value, default=lambda data: base64.b64encode(data).decode()).encode()


def struct(**fields):
    return {"type": "struct", "fields": [{"field": key, **kind} for key, kind in fields.items()]}


def typed(name):
    return {"name": name, "parameters": {"scale": "2"}}


def connect(payload, **fields):
    return as_json({"schema": struct(**fields), "payload": payload})


@pytest.mark.parametrize(("name", "_", "value", "label"), CASES)
def test_in_connects_envelope_in_a_topic_and_a_file(tmp_path, name, _, value, label):
    kind = typed(name)
    fields = {"a": kind, "in": struct(list={"type": "array", "items": kind}), "map": {"values": kind}}
    message = connect({"a": value, "in": {"list": [None, value]}, "map": {"k": value}}, **fields)
    topology = topology_of(["a", "in.list.0", "in.list.1", "map.k"], format="connect")
    assert rows_of(decode(topology, [message]), topology) == [(label, None, label, label)]
    topology = topology_of(["a", "map.k"], format="connect")
    assert read_rows(write(tmp_path / "dump", message), topology) == ([(label, label)], [])
    keyed = topology_of(["a", "$key.a"], format="connect")
    assert rows_of(decode(keyed, [Sent(message, message)]), keyed) == [(label, label)]


@pytest.mark.parametrize(("name", "kind", "value", "label"), CASES)
def test_in_avro_and_json_schema(name, kind, value, label):
    notes = {"connect.name": name, "connect.parameters": {"scale": "2"}}
    parts = {
        "name": "Scaled",
        "fields": [{"name": "scale", "type": "int"}, {"name": "value", "type": "bytes"}],
    }
    first = {"type": kind, **notes, **(parts if kind == "record" else {})}
    fields = [
        {"name": "a", "type": ["null", first]},
        {"name": "b", "type": "Scaled" if kind == "record" else first},
    ]
    schema, stream = {"type": "record", "name": "Row", "fields": fields}, io.BytesIO()
    fastavro.schemaless_writer(stream, schema, {"a": value, "b": value})
    titled = {"title": name, **notes}
    json_schema = {"properties": {"a": {"oneOf": [{"type": "null"}, titled]}, "b": titled}}
    topology = topology_of(format="avro")
    with local_registry() as registry:
        values = [
            registry.register("s", schema) + stream.getvalue(),
            registry.register("s", json_schema, "JSON") + as_json({"a": value, "b": value}),
        ]
        assert rows_of(decode(topology, values, registry=registry.settings), topology) == [(label, label)] * 2


def test_both_images_of_a_change_and_a_schema_that_changes():
    def change(op, before, after, scale):
        row = struct(a={"name": f"{CONNECT}Decimal", "parameters": {"scale": scale}})
        return connect({"op": op, "before": before, "after": after}, before=row, after=row)

    topology = topology_of(format="debezium", monitor={"where": {"a": {"gt": 1}}})
    events = [change("c", None, {"a": b"\x32"}, "1"), change("u", {"a": b"\5"}, {"a": b"\7"}, "0")]
    assert net_counts([decode(topology, events)], topology) == {("7", None): 1}


@pytest.mark.parametrize("time", ["day", {"field": "day", "format": "days"}])
@pytest.mark.parametrize("copies", [1, 3000])
def test_a_date_is_a_time_and_still_a_number_for_bins_and_comparisons(time, copies):
    monitor = {"window": "1d", "where": {"day": {"gt": 19000}}}
    topology = topology_of(["day", {"field": "day", "bins": [19783]}], monitor, format="connect", time=time)
    messages = [connect({"day": day}, day=typed(f"{TIME}Date")) for day in (19783, 5)] * copies
    assert rows_of(decode(topology, messages), topology) == [("2024-03-01", ">= 19783", MARCH_FIRST)] * copies


@pytest.mark.parametrize(
    "schema",
    [
        None,
        5,
        "text",
        [],
        {"fields": 5},
        {"fields": [5, {}]},
        struct(a={"name": []}),
        struct(a=typed(SCALED)),
    ],
)
@pytest.mark.parametrize("value", [1.5, "not base64!", {"scale": 10**9, "value": "AA=="}])
def test_a_value_that_does_not_fit_its_schema_is_left_as_it_is(schema, value):
    topology = topology_of(format="connect")
    messages = [
        as_json({"schema": schema, "payload": {"a": value}}),
        connect({"a": value}, a=typed(f"{CONNECT}Decimal")),
    ]
    plain = rows_of(decode(topology_of(), [{"a": value}]), topology_of())
    assert rows_of(decode(topology, messages), topology) == plain * 2


@pytest.mark.parametrize(
    ("value", "label"),
    [
        ({"$numberLong": "9007199254740993"}, "9007199254740993"),
        ({"$numberInt": "1"}, "1"),
        ({"$numberDouble": "1.0"}, "1"),
        ({"$numberDouble": "NaN"}, None),
        ({"$numberDecimal": "12.50"}, "12.5"),
        ({"$oid": "65e1c2"}, "65e1c2"),
        ({"$date": AFTERNOON}, "2024-03-01T14:05:00Z"),
        ({"$date": {"$numberLong": str(AFTERNOON)}}, "2024-03-01T14:05:00Z"),
        ({"$date": "2024-03-01T15:05:00.000+01:00"}, "2024-03-01T14:05:00Z"),
        ([{"$numberLong": "1"}, {"n": {"$numberInt": "2"}}], '[1,{"n":2}]'),
        ({"$numberLong": "many"}, '{"$numberLong":"many"}'),
        ({"$date": None}, '{"$date":null}'),
        ('{"$ref": "x"} and more', '{"$ref": "x"} and more'),
    ],
)
def test_extended_json_in_a_change_event_and_in_a_plain_record(value, label):
    row = {"a": value, "b": [value]}
    for format, record in (("debezium", {"op": "c", "after": json.dumps(row)}), ("json", row)):
        topology = topology_of(monitor={"each": "b"}, format=format)
        assert rows_of(decode(topology, [record]), topology) == [(label, label)]


def test_extended_json_as_a_time_a_number_and_by_its_inner_name():
    row = {"t": {"$date": {"$numberLong": str(AFTERNOON)}}, "n": {"$numberLong": "3"}}
    topology = topology_of(
        ["n.$numberLong", {"field": "n", "bins": [2]}], {"window": "1d"}, time="t", weight="n"
    )
    batch = decode(topology, [row, row | {"t": {"$date": "soon"}}])
    assert (rows_of(batch, topology), reasons_of(batch)) == ([("3", ">= 2", AFTERNOON, 3)], {1: "bad_time"})
