"""Valid Avro is read whatever its logical values are, and however deep it goes is no danger."""

import io
import json

import fastavro
import pytest

from indep_agent.records.rejections import MAX_DEPTH
from tests.support import files
from tests.support.messages import NOW, decode, fields_of, reasons_of, rows_of, topology_of
from tests.support.registry import avro, record_of
from tests.support.schemas import long, sized

END = 253_402_300_800_000
FIXED = {"type": "fixed", "name": "F", "size": 1}


def logical(kind, name, /, **more):
    return (kind if type(kind) is dict else {"type": kind}) | {"logicalType": name, **more}


# The type, the bytes of a value, and its label.
CASES = [
    (logical("long", "timestamp-millis"), long(2**63 - 1), "292278994-08-17T07:12:55.807Z"),
    (logical("long", "timestamp-micros"), long(-(2**63)), str(-(2**63))),
    (logical("long", "timestamp-millis"), long(END + 3_600_000), "10000-01-01T01:00:00Z"),
    (logical("long", "local-timestamp-millis"), long(-62_135_600_400_000), "0000-12-31T23:00:00"),
    (logical("long", "timestamp-millis"), long(END - 1000), "9999-12-31T23:59:59Z"),
    (logical("int", "date"), long(-719_163), "0000-12-31"),
    (logical("int", "time-millis"), long(86_400_000), "86400000"),
    (logical("string", "uuid"), sized(b""), None),
    (logical("string", "uuid"), sized(b"unknown"), "unknown"),
    (logical("bytes", "decimal", precision=2, scale=3), sized(b"x"), "x"),
    (logical("bytes", "decimal"), sized(b"x"), "x"),
    (logical(FIXED, "decimal", precision=9), b"x", "x"),
    (logical(FIXED, "duration"), b"x", "x"),
    (logical("string", "date"), sized(b"soon"), "soon"),
    (logical("long", "no-such-type"), long(7), "7"),
]


def container(schema, records):
    header = io.BytesIO()
    fastavro.schemaless_writer(
        header, {"type": "map", "values": "string"}, {"avro.schema": json.dumps(schema)}
    )
    sync = bytes(16)
    return b"Obj\1" + header.getvalue() + sync + long(len(records)) + sized(b"".join(records)) + sync


@pytest.mark.parametrize("copies", [1, 40])
@pytest.mark.parametrize(("kind", "value", "label"), CASES, ids=lambda each: str(each)[:50])
def test_no_logical_value_costs_its_record(registry, tmp_path, kind, value, label, copies):
    schema, records = (
        record_of("Row", a="long", v=["null", kind], b="long"),
        [b"\2\2" + value + b"\4"] * copies,
    )
    prefix = registry.register("in-value", schema)
    path = files.write(tmp_path / "f.avro", container(schema, records))
    for columns, row in (("ab", ("1", "2")), ("av", ("1", label))):
        topology = topology_of(columns, format="avro")
        batch = decode(topology, [prefix + record for record in records], registry=registry.settings)
        assert (rows_of(batch, topology), batch.rejected) == ([row] * copies, [])
        assert files.read_rows(path, topology) == ([row] * copies, [])


@pytest.mark.parametrize("copies", [1, 40])
def test_a_time_past_the_year_9999_is_no_event_time_and_no_change_of_type(registry, copies):
    prefix = registry.register("in-value", record_of("Row", t=logical("long", "timestamp-millis")))
    monitors = {"m": {"fields": ["t"]}, "timed": {"columns": ["t", "other"], "window": "1h"}}
    topology = topology_of(monitors=monitors, format="avro", time="t")
    batch = decode(
        topology, [prefix + long(END)] + [prefix + long(NOW * 1000)] * copies, registry=registry.settings
    )
    assert [(each.position, each.reason, each.monitors) for each in batch.rejected] == [
        (0, "bad_time", ("timed",))
    ]
    assert set(map(type, fields_of(batch, topology)["t"])) == {str}


def test_fastavro_still_reads_as_it_did_for_other_code():
    with pytest.raises(OverflowError):
        fastavro.schemaless_reader(io.BytesIO(long(END)), logical("long", "timestamp-millis"))


TREE = record_of("Tree", a="long", children={"type": "array", "items": "Tree"})


@pytest.mark.parametrize(
    ("schema", "level"),
    [
        (record_of("Node", next=["null", "Node"]), b"\2"),
        (record_of("shop.Node", next=["null", record_of("Link", to="Node")]), b"\2"),
        (record_of("Node", next={"type": "map", "values": "Node"}), b"\2\0"),
        ({"type": "array", "items": TREE}, b"\2\0"),
        (record_of("Node", a="long", next="Node"), b"\0"),
    ],
)
def test_a_record_inside_itself_a_million_times_is_too_deep(registry, schema, level):
    value = registry.register("in-value", schema) + level * 10**6
    assert reasons_of(decode(topology_of(format="avro"), [value], registry=registry.settings)) == {
        0: "too_deep"
    }


def test_a_tree_may_be_as_wide_as_it_likes_and_as_deep_as_any_record(registry):
    def tree(depth, width=1):
        return {"a": depth, "children": [tree(depth - 1)] * width if depth > 1 else []}

    prefix, topology = registry.register("in-value", TREE), topology_of(["a", "children.0.a"], format="avro")
    trees = [tree(MAX_DEPTH // 2 + 1), tree(MAX_DEPTH // 2), tree(2, 5000)]
    values = [prefix + b"\0\2" * 5000, *(prefix + avro(TREE, each) for each in trees)]
    batch = decode(topology, values, registry=registry.settings)
    assert (reasons_of(batch), rows_of(batch, topology)) == (
        {0: "too_deep", 1: "too_deep"},
        [("64", "63"), ("2", "1")],
    )
