"""The rows of a monitor with `fields`, from every format and kind of file."""

import json
import random
import uuid
from collections import Counter
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from indep_agent.data.record_fields import IS_A_MAP, MAX_FIELDS, TOO_MANY, TOP_LEVEL
from indep_agent.errors import InputError
from indep_agent.records import FieldRequest, MessageDecoder, MessageReader, messages
from indep_agent.records.changes.repeats import HistoryRepeatFinder
from indep_agent.records.documents import shapes
from indep_agent.records.files import FileOptions, open_table
from indep_agent.topology.source import Format
from tests.support import files
from tests.support.change_events import CONNECTORS, Database
from tests.support.messages import NOW, Sent, as_message, decode, fields_of, rows_of, topology_of
from tests.support.registry import avro, local_registry, record_of
from tests.support.schemas import long


def whole(monitor=None, **keys):
    return topology_of(monitors={"m": {"fields": "all", **(monitor or {})}}, **keys)


def read(records, monitor=None, registry=None, **keys):
    topology = whole(monitor, **keys)
    batch = decode(topology, records, registry=registry)
    assert not batch.rejected
    return fields_of(batch, topology)


def left_out(records, monitor=None):
    topology = whole(monitor)
    return decode(topology, records).select(topology.monitors["m"])[0].fields.left_out


def read_file(path, monitor=None, options=None, **keys):
    topology, found, rows = whole(monitor, **keys), {}, 0
    with open_table(path, options) as source:
        for batch in source.batches(topology):
            own, size = fields_of(batch, topology), len(batch.select(topology.monitors["m"])[0])
            for name in {*found, *own}:
                found[name] = found.get(name, [None] * rows) + own.get(name, [None] * size)
            rows += size
    return found


# A value in JSON, and what the monitor gets.
VALUES = [
    *((7, 7.0), (-0.0, 0.0), (2.5, 2.5), (2**53 - 1, 2.0**53 - 1), (-999, None), (float("nan"), None)),
    *((2**53 + 1, "9007199254740993"), (10**30, "1" + "0" * 30), (1e20, "1" + "0" * 20)),
    *(("7", "7"), (" Zu\u0308rich ", "Zürich"), ("true", "true"), ("", None), ("NA", None), (None, None)),
    *(
        (True, True),
        (False, False),
        ([], [0.0]),
        ([1, [2]], [2.0]),
        ("[1, 2, 3]", [3.0]),
        ("[INFO] up", "[INFO] up"),
    ),
    (float("inf"), "Infinity"),
]


def exactly(values):
    return list(map(repr, values))


@pytest.mark.parametrize("run", [1, 3, 2048])
def test_each_value_has_its_own_type_whatever_shares_its_batch(monkeypatch, run):
    monkeypatch.setattr(messages, "RUN", run)
    for seed in range(10):
        chosen = random.Random(seed).sample(VALUES, [2, 5, len(VALUES)][seed % 3])
        found = read([{"v": value} for value, _ in chosen], null_values=["NA", -999])
        shown = found.get("v", [None] * len(chosen))
        assert exactly(shown) == exactly(own for _, own in chosen)


CELLS = {"7": 7.0, " -1.5e3 ": -1500.0, ".5": 0.5, "007": "007", "12E45": "12E45", "TRUE": True, "NA": "NA"}
CELLS |= {"9007199254740993": "9007199254740993", "nan": None, "": None, "1e+999": "1e+999", "[]": [0.0]}


def test_text_without_types_is_judged_value_by_value(tmp_path):
    lines = [f"k,{cell}" for cell in CELLS]
    path = files.write(tmp_path / "t.csv", "\n".join(["key,v", *lines]))
    format = {"type": "delimited", "fields": ["key", "v"]}
    assert exactly(read_file(path)["v"]) == exactly(CELLS.values())
    assert exactly(read([line.encode() for line in lines], format=format)["v"]) == exactly(CELLS.values())
    for line, expected in zip(lines, CELLS.values(), strict=True):
        assert exactly(read([line.encode()], format=format).get("v", [None])) == exactly([expected])


def test_objects_become_names_that_a_column_can_have():
    records = [
        {"user": {"geo": {"country": "de"}}, "k8s.pod": "a", "body": '{"plan": "pro"}', "$os": "ios"},
        {"user": {"geo.country": "fr"}, "k8s": {"pod": "b"}, "body": "plain", "none": None, "empty": {}},
        {"user": "anonymous", "id": {"$oid": "ab"}, "n": {"$numberDecimal": "1.50"}, "$key": 1, " ": 2},
    ]
    found = read(records)
    assert found == {
        "user": [None, None, "anonymous"],
        "user.geo.country": ["de", "fr", None],
        "k8s.pod": ["a", "b", None],
        "body": [None, "plain", None],
        "body.plan": ["pro", None, None],
        "$os": ["ios", None, None],
        "id": [None, None, "ab"],
        "n": [None, None, 1.5],
    }
    for name in ("user.geo.country", "k8s.pod", "body.plan", "$os", "id"):
        pair = topology_of([name, "none"])
        assert [label for label, _ in rows_of(decode(pair, records), pair)] == found[name]


SCALARS = st.sampled_from([None, True, 0, -3, 2.5, 10**400, "x", "7"])
KEYS = st.sampled_from(["a", "b", "0", "é"])
NESTED = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(KEYS, inner)
        | st.dictionaries(KEYS, inner).map(json.dumps)
    ),
    max_leaves=8,
)


def flattened(value, name):
    """What a monitor should get of one value, worked out a record at a time."""
    if type(value) is str and value.startswith("{"):
        value = json.loads(value)
    if type(value) is dict:
        return {k: v for key in value for k, v in flattened(value[key], f"{name}.{key}".lstrip(".")).items()}
    if type(value) is list:
        return {name: [float(len(value))]}
    if type(value) is int:
        return {name: float(value) if value < 2**53 else str(value)[:50]}
    return {} if value is None else {name: value}


@given(st.lists(st.dictionaries(KEYS, NESTED), min_size=1, max_size=6), st.sampled_from(["json", "debezium"]))
def test_a_batch_gives_what_each_of_its_records_holds(records, format):
    rows = [flattened(record, "") for record in records]
    events = [{"op": "c", "after": record} for record in records] if format == "debezium" else records
    found = read(events, format=format)
    assert found.keys() == {name for row in rows for name in row}
    for name, values in found.items():
        shown = [value[:50] if type(value) is str else value for value in values]
        assert exactly(shown) == exactly(row.get(name) for row in rows)


def test_a_new_shape_of_value_needs_only_to_be_unpacked(monkeypatch, tmp_path):
    """JSON in hex stands for any shape. Names, `each`, `fields: all` and `discover` all see through it."""
    plain = shapes.embedded
    monkeypatch.setattr(shapes, "embedded", lambda text: plain(bytes.fromhex(text[1:-1].decode())))
    packed = {
        name: f"[{json.dumps(value).encode().hex()}]" for name, value in (("o", {"k": "v"}), ("l", [1, 2]))
    }
    path = files.write(tmp_path / "t.csv", "o,l\n{o},{l}\n".format(**packed))
    assert read([packed]) == read_file(path) == {"o.k": ["v"], "l": [[2]]}
    pair = topology_of(["o.k", "l"], {"each": "l"})
    assert rows_of(decode(pair, [packed]), pair) == files.read_rows(path, pair)[0] == [("v", "1"), ("v", "2")]
    assert (
        "o.k"
        in MessageReader(Format(), FieldRequest(every_field=True), "in").read([as_message(packed)]).arrays
    )


def test_an_object_too_deep_to_name_is_one_value():
    record = {"x": 1}
    for _ in range(20):
        record = {"a": record}
    assert read([record]) == {".".join("a" * 12): [{}]}


def test_keys_that_cannot_be_named_are_left_out():
    record = b'{"ok": 1, "big": 1e999, "\\ud800": 2, "%s": 3, "": 4}' % (b"k" * 5000)
    for each in (record, record.replace(b'"\\ud800": 2, ', b"")):
        batch = decode(topology := whole(), [each, {"ok": 2}])
        assert set(fields_of(batch, topology)) <= {"ok", "big"}
    assert list(left_out([{"ok": 1, "k" * 5000: 3}])) == ["(unnamed)"]


@pytest.mark.parametrize("run", [4, 2048])
def test_a_map_with_endless_keys_is_left_out_whatever_the_size_of_a_run(monkeypatch, run):
    monkeypatch.setattr(messages, "RUN", run)
    records = [
        {"a": 1, "seen": {f"word{n}": {"x": 1}}, "by_id": {str(n): 1}, str(uuid.UUID(int=n)): 1}
        for n in range(600)
    ]
    assert list(read(records)) == ["a"]
    assert left_out(records).keys() == {"seen", "by_id", TOP_LEVEL}
    assert left_out(records)["seen"] == IS_A_MAP


def test_a_file_with_endless_keys_is_read(tmp_path):
    lines = (json.dumps({"a": 1, "m": {f"k{n}x{at}": 1 for at in range(20)}}) + "\n" for n in range(1500))
    found = read_file(files.write(tmp_path / "t.jsonl", "".join(lines)))
    assert (len(found), found["a"].count(1)) == (1, 1500)


def test_except_makes_room_among_too_many_fields_for_that_monitor_alone():
    record = {f"f{n:03}": n for n in range(MAX_FIELDS)} | {"g": {"x": 1}, "h": None}
    monitors = {"m": {"fields": "all"}, "n": {"fields": "all", "except": ["f000"]}}
    topology = topology_of(monitors=monitors)
    batch = decode(topology, [record])
    first, second = (batch.select(monitor)[0].fields for monitor in topology.monitors.values())
    assert (len(first.values), first.left_out["g.x"]) == (MAX_FIELDS, TOO_MANY)
    assert second.values.keys() == first.values.keys() - {"f000"} | {"g.x"}
    assert not second.left_out.keys() & second.values.keys()


def test_all_leaves_out_time_weight_by_and_except():
    records = [
        {"t": NOW, "w": w, "shop": "s", "debug": {"a": 1}, "debugger": w, "kind": kind}
        for w, kind in [(2, "sale"), (3, "test"), (-1, "sale")]
    ]
    monitor = {"by": "shop", "except": ["debug"], "where": {"kind": "sale"}, "window": "1h", "unique": "w"}
    topology = whole(monitor, time="t", weight="w")
    batch = decode(topology, records)
    assert fields_of(batch, topology) == {"debugger": [2, -1], "kind": ["sale", "sale"]}
    assert rows_of(batch, topology) == [("2", NOW * 1000, 2), ("-1", NOW * 1000, -1)]
    assert batch.select(topology.monitors["m"])[0].segment.to_list() == ["s", "s"]


def test_listed_fields_lose_no_record_to_a_value():
    listed = ["a", "user", "$key", "$topic", {"field": "x", "bins": [5]}, {"field": "v", "as": "text"}]
    monitors = {
        "m": {"fields": listed, "unique": "a"},
        "pair": {"columns": ["a", {"field": "x", "bins": [5]}]},
    }
    topology = topology_of(monitors=monitors)
    records = [
        {"a": "é" * 9000 + "1", "x": "five", "v": "1.10", "user": {"id": 1}},
        {"a": "é" * 9000 + "2", "x": 7, "v": "v" * 9000, "other": 1},
    ]
    batch = decode(topology, [Sent(json.dumps(record).encode(), b"k") for record in records])
    assert [each.monitors for each in batch.rejected] == [("pair",)] * 2
    found = fields_of(batch, topology)
    texts = found.pop("a")
    assert [len(text) for text in (*texts, found["v"].pop())] == [200] * 3 and len(set(texts)) == 2
    assert [row[0] for row in rows_of(batch, topology)] == texts
    assert found == {
        "user": [{}, None],
        "$key": ["k", "k"],
        "$topic": ["in", "in"],
        "x": ["not a number", ">= 5"],
        "v": ["1.10"],
    }


def test_each_gives_the_fields_of_the_element_and_of_its_record():
    records = [
        {"shop": "a", "items": [{"sku": "x", "tags": [1]}, {"sku": 2}], "more": [1, 2]},
        {"shop": "b", "items": []},
        {"shop": "c", "items": ["gift"]},
    ]
    assert read(records, {"each": "items", "except": ["items.tags"]}) == {
        "shop": ["a", "a", "c"],
        "more": [[2], [2], None],
        "items": [None, None, "gift"],
        "items.sku": ["x", 2, None],
    }


def net_rows(topology, records):
    batch = decode(topology, records)
    found, weights = fields_of(batch, topology), batch.select(topology.monitors["m"])[0].weights
    counts = Counter()
    for *row, weight in zip(*(found[name] for name in sorted(found)), weights.tolist(), strict=True):
        counts[tuple(row)] += weight
    return sorted(found), {row: count for row, count in counts.items() if count}, batch


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("connector", CONNECTORS)
def test_a_change_stream_adds_up_to_its_table(connector, wrapped):
    database = Database(connector).work(200)
    events = [{"schema": {}, "payload": event} for event in database.log] if wrapped else database.log
    topology = whole(format="debezium")
    names, counts, batch = net_rows(topology, events)
    assert names == ["a", "b", "id"]
    assert counts == {(row["a"], row["b"], row["id"]): 1 for row in database.rows.values()}
    assert not batch.rejected and not batch.cautions(topology.monitors["m"])


@pytest.mark.parametrize("format", ["json", "debezium"])
def test_a_flattened_delete_takes_away_what_its_insert_added(format):
    events = [{"id": 1, "__op": "c"}, {"id": 2, "__op": "c"}, {"id": 1, "__op": "d", "__deleted": "true"}]
    assert net_rows(whole(format=format), events)[:2] == (["id"], {(2,): 1})


def test_a_value_that_an_update_left_alone_is_that_of_the_old_row():
    before = {"id": 1, "a": "x", "doc": '{"k": 5}'}
    after = {"id": 1, "a": "y", "doc": "__debezium_unavailable_value"}
    found = read([{"op": "u", "before": before, "after": after}], format="debezium")
    assert found == {"id": [1, 1], "a": ["x", "y"], "doc.k": [5, 5]}


def test_an_old_row_with_only_its_key_is_noticed():
    row = {"shop": 1, "id": 2, "a": "x", "b": "y", "c": 3, "d": 4}
    bare = dict.fromkeys(row) | {"shop": 1, "id": 2}
    topology = whole(format="debezium")
    batch = decode(topology, [{"op": "c", "after": row}, {"op": "d", "before": bare}])
    HistoryRepeatFinder().find_repeats(batch.changes)
    assert list(batch.cautions(topology.monitors["m"])) == ["partial_before"]


def test_connects_logical_types_are_decoded():
    fields = [
        {"field": "day", "name": "io.debezium.time.Date"},
        {"field": "price", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}},
    ]
    record = {"schema": {"fields": fields}, "payload": {"day": 19783, "price": "AJY=", "n": 1}}
    assert read([record], format="connect") == {"day": ["2024-03-01"], "price": [1.5], "n": [1]}


ROW = {"s": "7", "n": 7, "f": 0.1, "b": True, "at": datetime(2024, 3, 1, tzinfo=UTC), "day": date(2024, 3, 1)}
ROW |= {"price": Decimal("1.50"), "tags": ["x", "y"], "user": {"age": 31}, "labels": {"k": "v"}}
SHOWN = {"s": "7", "n": 7.0, "f": 0.1, "b": True, "at": "2024-03-01T00:00:00Z", "day": "2024-03-01"}
SHOWN |= {"price": 1.5, "tags": [2.0], "user.age": 31.0, "labels.k": "v"}
AVRO_TYPES = {
    "s": "string",
    "n": "long",
    "f": "float",
    "b": "boolean",
    "at": {"type": "long", "logicalType": "timestamp-millis"},
    "day": {"type": "int", "logicalType": "date"},
    "price": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
    "tags": {"type": "array", "items": "string"},
    "user": record_of("User", age="int"),
    "labels": {"type": "map", "values": "string"},
}
OPTIONAL = {name: ["null", kind] for name, kind in AVRO_TYPES.items()}


def assert_alternates(found, shown, pairs):
    assert {name: exactly(own) for name, own in found.items()} == {
        name: exactly([value, None] * pairs) for name, value in shown.items()
    }


@pytest.mark.parametrize("kind", ["parquet", "orc", "arrow", "avro"])
def test_typed_files_keep_their_types(tmp_path, kind):
    table = pa.Table.from_pylist([ROW, {}])
    table = table.set_column(2, "f", table["f"].cast(pa.float32()))
    table = table.set_column(9, "labels", pa.array([[("k", "v")], None], pa.map_(pa.string(), pa.string())))
    content = {
        "parquet": lambda: files.parquet(table),
        "orc": lambda: files.orc(table),
        "arrow": lambda: files.arrow(table, pa.ipc.new_file),
        "avro": lambda: files.avro([ROW, dict.fromkeys(ROW)], **OPTIONAL),
    }[kind]()
    assert_alternates(read_file(files.write(tmp_path / "t", content)), SHOWN, 1)


@pytest.mark.parametrize("pairs", [1, 40])
def test_formats_with_a_schema_keep_their_types(pairs):
    proto = """syntax = "proto3"; message R { optional string s = 1; optional int64 n = 2; U user = 3;
        message U { int32 age = 1; repeated string tags = 2; map<string, string> labels = 3; } }"""
    message = b"\x0a\x017\x10\x07\x1a\x0d\x08\x1f\x12\x01x\x1a\x06\x0a\x01k\x12\x01v"
    with local_registry() as registry:
        schema = record_of("Row", **OPTIONAL)
        prefix = registry.register("a", schema)
        values = [prefix + avro(schema, row) for row in (ROW, dict.fromkeys(ROW))] * pairs
        assert_alternates(read(values, registry=registry.settings, format="avro"), SHOWN, pairs)

        prefix = registry.register("p", proto, "PROTOBUF") + long(0)
        found = read([prefix + message, prefix] * pairs, registry=registry.settings, format="protobuf")
        shown = {"s": "7", "n": 7.0, "user.age": 31.0, "user.tags": [1.0], "user.labels.k": "v"}
        assert_alternates(found, shown, pairs)

        prefix = registry.register("j", {"type": "object"}, "JSON")
        values = [prefix + b'[{"user": {"age": "7"}}, {}]'] * pairs
        assert_alternates(
            read(values, registry=registry.settings, format="json_schema"), {"user.age": "7"}, pairs
        )


def test_a_worksheet_and_a_european_csv_give_numbers(tmp_path):
    book = files.workbook(data=[["City", "Amount"], ["Bonn", 1.5], ["Ulm", 2]])
    for content in (book, "City;Amount\nBonn;1,5\nUlm;2\n"):
        assert read_file(files.write(tmp_path / "t", content)) == {
            "City": ["Bonn", "Ulm"],
            "Amount": [1.5, 2],
        }


def test_a_files_own_spelling_of_what_is_left_out_does_not_bring_it_back(tmp_path):
    path = files.write(tmp_path / "t.csv", f"Event Time,Debug Info,a\n{NOW},x,1\n{NOW},y,-\n")
    found = read_file(path, {"except": ["debug_info"]}, FileOptions(null_values=("-",)), time="event_time")
    assert found == {"a": [1, None]}


def test_the_parts_of_a_table_give_one_name_to_each_column(tmp_path):
    files.write(tmp_path / "shop=7" / "1.csv", "Order Id,a\n1,x\n")
    files.write(tmp_path / "shop=8" / "2.csv", "order_id,b\n2,y\n")
    assert read_file(tmp_path) == {"Order Id": [1, 2], "a": ["x", None], "b": [None, "y"], "shop": [7, 8]}


def test_a_file_with_no_header_is_refused(tmp_path):
    with pytest.raises(InputError, match="no header"):
        read_file(files.write(tmp_path / "t.csv", "x,p\ny,q\n" * 5))


def test_records_with_no_fields_are_still_rows():
    topology = whole()
    rows, positions = decode(topology, [{}, {}, None]).select(topology.monitors["m"])
    assert (len(rows), rows.columns, positions.tolist()) == (2, (), [0, 1])


def test_every_field_is_read_without_a_topology(tmp_path):
    records = [{"z": 1, "user": {"plan": "pro"}, "tags": ["x"], "at": [2024, 3, 1]}, {"a": "late"}]
    request = FieldRequest(every_field=True)
    with open_table(files.write(tmp_path / "t.jsonl", "\n".join([*map(json.dumps, records), ""]))) as table:
        (from_file,) = table.fields(request)
    for fields in (from_file, MessageReader(Format(), request, "in").read(list(map(as_message, records)))):
        assert [(name, array.to_pylist()) for name, array in fields.arrays.items()] == [
            ("z", [1, None]),
            ("user.plan", ["pro", None]),
            ("at", ["[2024,3,1]", None]),
            ("a", [None, "late"]),
        ]
        assert fields.list_names == {"tags"}


def test_topics_of_different_shapes_keep_their_own_fields():
    monitors = {"m": {"fields": "all", "by": "$topic"}}
    topology = topology_of(monitors=monitors, topics=["^orders.*"])
    for topic, record in (("orders-eu", {"vat": 19}), ("orders-us", {"state": "NY"})):
        batch = MessageDecoder(topology, topic).decode([as_message(record)])
        assert fields_of(batch, topology) == {name: [value] for name, value in record.items()}
        assert batch.select(topology.monitors["m"])[0].segment.to_list() == [topic]


def test_a_file_that_is_replayed_gives_a_worker_the_same_fields(tmp_path):
    table = pa.table(
        {"t": [NOW, NOW], "n": [1.5, None], "user": [{"plan": "pro"}, None], "tags": [["x"], []]}
    )
    path, topology = files.write(tmp_path / "t", files.parquet(table)), whole({"window": "1h"}, time="t")
    with open_table(path) as source:
        ((records, _),) = source.timed_records(topology)
    expected = {"n": [1.5, None], "user.plan": ["pro", None], "tags": [[1], [0]]}
    assert read(records, time="t") == read_file(path, time="t") == expected
