"""Objects back to back, values in packed form, lists within lists, and objects with very many fields."""

import base64
import json
import random

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from indep_agent.data.record_fields import IS_A_MAP, ONLY_ITS_LENGTH
from indep_agent.errors import InputError
from indep_agent.records import messages
from indep_agent.records.files import open_table
from indep_agent.records.files.text import decoding
from indep_agent.records.rejections import MAX_DEPTH
from indep_agent.scanning import FileTable, scan
from tests.support import files
from tests.support.messages import NOW, Sent, decode, fields_of, reasons_of, rows_of, topology_of
from tests.support.registry import avro, local_registry, record_of
from tests.support.shapes import EVENTS, SHAPES, back_to_back, in_base64

PAIR = topology_of()
ALL = topology_of(monitors={"m": {"fields": "all"}})
XP, YQ = {"a": "x", "b": "p"}, {"a": "y", "b": "q"}


def rows(records, *arguments, **keys):
    topology = topology_of(*arguments, **keys)
    return rows_of(decode(topology, records), topology)


@pytest.mark.parametrize("name", SHAPES)
def test_a_file_and_what_is_produced_of_it_give_every_event(tmp_path, name):
    shape = SHAPES[name]
    path = files.write(tmp_path / "delivery-1", shape.content())
    topology = topology_of(shape.columns, shape.monitor())
    found, rejected = files.read_rows(path, topology)
    assert (len(found), len(set(found)), rejected) == (len(EVENTS), 2, [])
    assert files.produced_rows(path, topology) == found


TRICKY = st.text('{}[]":,\\ \né', max_size=5)
OBJECTS = st.dictionaries(
    TRICKY, TRICKY | st.lists(st.dictionaries(TRICKY, TRICKY, max_size=1), max_size=2), max_size=2
)


@given(st.lists(st.tuples(OBJECTS, st.sampled_from(["", "", " ", "\n", "\r\n"])), min_size=1, max_size=6))
def test_braces_and_quotes_inside_objects_do_not_move_their_bounds(written):
    message = "".join(json.dumps(each, ensure_ascii=False) + gap for each, gap in written).encode()
    reader = messages.MessageReader(PAIR.format, messages.FieldRequest(every_field=True), "in")
    assert reader.documents([Sent(message)]).values.items == [each for each, _ in written]


@pytest.mark.parametrize("chunk", [64, 2**20])
@pytest.mark.parametrize("broken", ['{"a": "cu', '{"a": 1', '{"a": oops}', "\njunk\n"])
def test_a_broken_object_among_others_costs_only_itself(tmp_path, monkeypatch, broken, chunk):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", chunk)
    text = back_to_back([XP] * 5) + "\n" + back_to_back([XP] * 5) + broken + back_to_back([YQ] * 5)
    expected = [("x", "p")] * 10 + [("y", "q")] * 5
    batch = decode(PAIR, [text.encode()])
    assert (rows_of(batch, PAIR), reasons_of(batch)) == (expected, {0: "malformed"})
    found, (detail,) = files.read_rows(files.write(tmp_path / "f", text))
    assert (found, detail[:7]) == (expected, f"line {2 + broken.startswith(chr(10))}:")


def test_each_object_of_a_file_is_a_message_of_its_own(tmp_path):
    with open_table(files.write(tmp_path / "f", f"{back_to_back([XP] * 9)}\n" * 3)) as source:
        assert [json.loads(text) for some in source.json_records() for text in some] == [XP] * 27


def test_json_lines_may_have_a_doubled_line_and_a_log_line(tmp_path):
    lines = [*[json.dumps(XP)] * 5, back_to_back([YQ, YQ]), f"INFO sent {json.dumps(XP)}"]
    found, (detail,) = files.read_rows(files.write(tmp_path / "f", "\n".join(lines)))
    assert (found, detail[:7]) == ([("x", "p")] * 5 + [("y", "q")] * 2, "line 7:")


def test_a_broken_element_of_an_array_stops_the_run_though_records_follow(tmp_path):
    text = f'[{json.dumps(XP)},\n{{"a": oops}}, {json.dumps(XP)}, {back_to_back([YQ] * 9)}]'
    with pytest.raises(InputError, match="line 2: not valid JSON"):
        files.read_rows(files.write(tmp_path / "f", text))


@pytest.mark.parametrize(
    "value",
    [
        json.dumps(json.dumps(json.dumps([XP, YQ]))),
        json.dumps([json.dumps(XP), in_base64(YQ)]),
        json.dumps(back_to_back([XP, YQ])),
        json.dumps(in_base64([XP, YQ])),
    ],
)
def test_a_message_is_read_from_under_its_layers(value):
    assert rows([value.encode()]) == [("x", "p"), ("y", "q")]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(json.dumps([XP, YQ])),
        json.dumps([json.dumps(XP), json.dumps(YQ)], indent=1),
        json.dumps([in_base64(XP), in_base64(YQ)]),
        back_to_back([json.dumps(XP), json.dumps(YQ)]),
    ],
)
def test_a_file_of_strings_is_known_for_json_whatever_it_is_called(tmp_path, text):
    assert files.read_rows(files.write(tmp_path / "f", text)) == ([("x", "p"), ("y", "q")], [])


def test_a_csv_file_may_start_with_json_in_a_cell(tmp_path):
    path = files.write(tmp_path / "f", f"{json.dumps(json.dumps(XP))},q\n" * 3)
    assert files.read_rows(path, topology_of(["v.a", "b"]), names=("v", "b")) == ([("x", "q")] * 3, [])


def test_what_is_under_the_layers_keeps_to_the_limits():
    deep = '{"c": ' + "[" * MAX_DEPTH + "]" * MAX_DEPTH + "}"
    values = [json.dumps(deep).encode(), base64.b64encode(b'{"c": "\xff"}'), b'"text"', b'"{\\"a\\": "']
    assert list(reasons_of(decode(PAIR, values)).values()) == [
        "too_deep",
        "not_utf8",
        "not_an_object",
        "malformed",
    ]


def test_json_as_the_string_of_an_envelope_or_of_a_schema():
    assert rows([{"schema": {"type": "string"}, "payload": json.dumps(XP)}], format="connect") == [("x", "p")]
    with local_registry() as registry:
        value = registry.register("in-value", '"string"') + avro("string", json.dumps(XP))
        topology = topology_of(format="avro")
        assert rows_of(decode(topology, [value], registry=registry.settings), topology) == [("x", "p")]


LONG = {"k": "???>>>" * 20}


@pytest.mark.parametrize(
    ("value", "fields"),
    [
        (base64.urlsafe_b64encode(json.dumps(LONG).encode()).decode().rstrip("="), {"v.k": LONG["k"]}),
        (base64.encodebytes(json.dumps(LONG, indent=1).encode()).decode(), {"v.k": LONG["k"]}),
        (in_base64(json.dumps({"k": 1})), {"v.k": 1}),
        (json.dumps(json.dumps({"k": 1})), {"v.k": 1}),
        *((text, {"v": text}) for text in ("W10", "e30=", "eyewitness", f"{in_base64(XP)}.e30.c2ln")),
        ([{"Key": "k", "Value": "old"}, {"Key": "k", "Value": "new"}], {"v.k": "new"}),
        ([{"name": "k", "value": {"amount": 1}}], {"v.k.amount": 1}),
        ([{"key": "k", "type": "bool", "value": False}, {"key": "unset"}], {"v.k": False}),
        ([{"key": "k", "int_value": 0, "string_value": None}], {"v.k": 0}),
        ([{"key": "k", "value": {"intValue": "-7"}}, {"key": "e", "value": {}}], {"v.k": -7}),
        ([{"key": "k", "value": {"string_value": "s", "set_timestamp_micros": 1}}], {"v.k": "s"}),
        ([{"key": "k", "value": {"arrayValue": {"values": [{"intValue": 1}]}}}], {"v.k": [1]}),
        ([{"key": "k", "value": {"kvlistValue": {"values": [{"key": "j", "value": 2}]}}}], {"v.k.j": 2}),
        (json.dumps([{"key": "404", "value": 1}]), {"v.404": 1}),
        ([{"name": "k", "value": 1, "unit": "ms"}], {"v": [1]}),
        ([{"name": "Ann"}, {"name": "Bo"}], {"v": [2]}),
        ([{"key": "k", "value": 1}, 5], {"v": [2]}),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_packed_value_is_opened_and_any_other_is_not(value, fields):
    assert fields_of(decode(ALL, [{"v": value}]), ALL) == {name: [own] for name, own in fields.items()}
    for name in fields:
        assert rows([{"v": value}], [name, "absent"])[0][0] is not None


def test_a_list_of_keys_and_values_is_still_a_list():
    record = {"v": [{"key": "key", "value": 1}, {"key": "k", "value": 2}]}
    assert rows([record], ["v.1.key", "v.k", "v"]) == [("k", "2", json.dumps(record["v"]).replace(" ", ""))]
    assert rows([record], ["v.key", "v.value"], {"each": "v"}) == [("key", "1"), ("k", "2")]


@pytest.mark.parametrize("copies", [1, 40])
def test_avro_lists_of_keys_and_values(copies):
    schema = record_of("Row", v={"type": "array", "items": record_of("Tag", key="string", value="long")})
    topology = topology_of(monitors=ALL.monitors, format="avro")
    with local_registry() as registry:
        values = [registry.register("s", schema) + avro(schema, {"v": [{"key": "k", "value": 7}]})] * copies
        assert fields_of(decode(topology, values, registry=registry.settings), topology) == {
            "v.k": [7] * copies
        }


ORDERS = [
    {"shop": 1, "boxes": [{"size": "S", "items": [XP, YQ]}, {"size": "M"}, {"size": "L", "items": [XP]}]},
    {"shop": 2, "boxes": []},
    {"shop": 3, "boxes": {"size": "S", "items": [YQ]}},
    {"shop": 4, "boxes.size": "M", "boxes.items": [XP]},
    {"shop": 5, "boxes": json.dumps([{"items": XP}])},
]


@pytest.mark.parametrize("run", [1, 2048])
def test_an_element_has_the_fields_of_each_list_around_it(monkeypatch, run):
    monkeypatch.setattr(messages, "RUN", run)
    each = {"each": "boxes.items"}
    expected = {"shop": [1, 1, 1, 3, 4, 5], "boxes.size": [*"SSLSM", None], "boxes.items.a": [*"xyxyxx"]}
    topology = topology_of([*expected, "boxes.0.size"], each)
    batch = decode(topology, ORDERS)
    assert rows_of(batch, topology) == list(
        zip("111345", expected["boxes.size"], "xyxyxx", [*"SSS", None, None, None], strict=True)
    )
    assert batch.left_out(topology.monitors["m"]).filtered.tolist() == [1]
    whole = topology_of(monitors={"m": {"fields": "all", "except": ["boxes.items.b"], **each}})
    assert fields_of(decode(whole, ORDERS), whole) == expected
    assert rows(ORDERS[:1], ["shop", "boxes.2.items.a"], {"each": "boxes.2.items"}) == [("1", "x")]


def test_an_element_has_its_records_key_and_the_fault_in_it():
    topology = topology_of(["$key.id", "a.b"], {"each": "a.b", "window": "1h"}, time="a.t")
    value = json.dumps({"a": [{"t": NOW, "b": [1, 2]}]}).encode()
    batch = decode(topology, [Sent(value, b"oops"), Sent(value, b'{"id": 7}')])
    assert rows_of(batch, topology) == [("7", label, NOW * 1000) for label in "12"]
    assert reasons_of(batch) == {0: "malformed"}


def test_an_element_of_a_dump_has_its_topic(tmp_path):
    path = files.write(tmp_path / "f", json.dumps({"topic": "t", "partition": 0, "offset": 0, "v": [1]}))
    assert files.read_rows(path, topology_of(["$topic", "v"], {"each": "v"})) == ([("t", "1")], [])


def test_a_monitor_of_a_batch_without_each_says_what_it_misses():
    rows, _ = decode(ALL, [{"Records": [XP]}]).select(ALL.monitors["m"])
    assert rows.fields.left_out == {"Records": ONLY_ITS_LENGTH}


WIDE = [f"k{n:03}" for n in range(140)]


def wide_content(kind, rows):
    """The fields of `f` are mostly null, so that no one row, or few, shows that there are over 128."""
    if kind == "csv":
        lines = [["t", *(f"f.{key}" for key in WIDE)], *([row["t"], *row["f"].values()] for row in rows)]
        return "\n".join(",".join(str(cell or "") for cell in line) for line in lines)
    if kind == "flat json":
        return back_to_back({"t": row["t"]} | {f"f.{k}": v for k, v in row["f"].items()} for row in rows)
    if kind == "avro":
        return files.avro(rows, t="long", f=record_of("F", **{key: ["null", "long"] for key in WIDE}))
    return files.parquet(pa.Table.from_pylist(rows)) if kind == "parquet" else back_to_back(rows)


@pytest.mark.parametrize("kind", ["csv", "parquet", "avro", "json", "flat json"])
def test_many_fixed_fields_under_one_parent_are_no_map(tmp_path, kind):
    parts = []
    for part in (0, 1):
        row = {"t": NOW, "f": {key: 1 if n % 2 == part else None for n, key in enumerate(WIDE)}}
        parts.append(files.write(tmp_path / str(part), wide_content(kind, [row])))
    (estimate,) = scan(FileTable(parts), ALL).estimates
    assert (set(estimate.columns), estimate.left_out) == ({"t", *(f"f.{key}" for key in WIDE)}, None)


def test_a_map_with_many_keys_in_each_record_is_still_a_map():
    chance = random.Random(0)
    words = [first + second for first in WIDE for second in "abcdefgh"]
    records = [{"a": 1, "counts": dict.fromkeys(chance.sample(words, 150), 1)} for _ in range(20)]
    fields = decode(ALL, records).select(ALL.monitors["m"])[0].fields
    assert (list(fields.values), fields.left_out) == (["a"], {"counts": IS_A_MAP})


def test_a_tables_columns_are_fields_though_they_look_like_data(tmp_path):
    names = [*map(str, range(2000, 2012)), *(f"X.{n}" for n in range(12))]
    path = files.write(tmp_path / "f", files.parquet(pa.table({name: [1] for name in names})))
    (estimate,) = scan(FileTable([path]), ALL).estimates
    assert (set(estimate.columns), estimate.left_out) == (set(names), None)
