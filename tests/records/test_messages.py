import json
import random
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from indep_agent.errors import InputError
from indep_agent.records import MessageDecoder
from indep_agent.records.rejections import MAX_DEPTH, MAX_LABEL_BYTES, MAX_RECORD_BYTES
from indep_agent.topology import load_topology
from tests.support.messages import NOW, Sent, breakages, decode, reasons_of, rows_of, topology_of

EVENT = {"a": "x", "b": 1, "t": "2024-03-01T00:00:00Z"}
WINDOWED = topology_of(monitor={"window": "1d"}, time="t")


def rows(records, *arguments, **keys):
    topology = topology_of(*arguments, **keys)
    return rows_of(decode(topology, records), topology)


def test_every_broken_record_is_rejected_for_its_reason_and_the_rest_are_kept():
    broken = [*breakages(EVENT, "a", "t"), ("too_large", b'{"c": "' + b"x" * MAX_RECORD_BYTES + b'"}')]
    records = [EVENT] * 100 * len(broken)
    for number, (_, value) in enumerate(broken):
        records[100 * number] = value
    records[1] = None
    batch = decode(WINDOWED, records)
    assert reasons_of(batch) == {100 * number: reason for number, (reason, _) in enumerate(broken)}
    assert batch.positions.tolist() == [at for at, record in enumerate(records) if record is EVENT]
    assert set(rows_of(batch, WINDOWED)) == {("x", "1", 1_709_251_200_000)}
    assert batch.skipped == 1
    assert all(rejection.detail.isprintable() for rejection in batch.rejected)


def test_halves_of_a_document_and_a_doubled_one_do_not_cancel_out():
    batch = decode(topology_of(), [b'{"a": 1,', b'"b": 2}', b'{"a": 1}{"a": 2}'])
    assert reasons_of(batch) == dict.fromkeys(range(2), "malformed")
    assert batch.positions.tolist() == [2, 2]


def test_unusual_but_usable_json_is_counted():
    records = [
        json.dumps(EVENT, indent=2).encode(),
        b'\xef\xbb\xbf{"a": "x", "b": 1}\r\n',
        b'{"a": "NaN \\" NaN", "b": NaN, "c": -Infinity}',
        b'{"a": 9007199254740993, "b": 123456789012345678901234567890}',
        b'{"a": "old", "a": "\\u00e9", "b": Infinity}',
        b'{"c": ' + b"[" * (MAX_DEPTH - 1) + b"]" * (MAX_DEPTH - 1) + b"}",
        {"a": "[" * 500, "c": [[]] * 500},
    ]
    assert rows(records) == [
        ("x", "1"),
        ("x", "1"),
        ('NaN " NaN', None),
        ("9007199254740993", "123456789012345678901234567890"),
        ("é", "Infinity"),
        (None, None),
        ("[" * 500, None),
    ]


@pytest.mark.parametrize("other", ["b", "user", 'odd"name'])
def test_a_dotted_name_finds_nested_and_flat_keys(other):
    records = [
        {"user": {"geo": {"country": "FR"}}},
        {"user.geo.country": "DE", "user": {"geo": {"country": "loses"}}},
        {"user": {"geo.country": "IT"}},
        {"user.geo": {"country": "ES"}},
        {"user": "text"},
        {"user": {"geo": [1]}},
        {},
    ]
    assert [row[0] for row in rows(records, ["user.geo.country", other])] == [
        "FR",
        "DE",
        "IT",
        "ES",
        None,
        None,
        None,
    ]


def test_bins_and_presence_take_na_for_missing_but_a_category_keeps_it():
    columns = ["a", {"field": "a", "as": "present"}, {"field": "b", "bins": [0, 15]}]
    records = [
        {"a": "NA", "b": "NA"},
        {"a": 0, "b": " 007 "},
        {"a": "x" * 9, "b": -1.5},
        {"a": "", "b": None},
    ]
    assert rows(records, columns) == [
        ("NA", "missing", None),
        ("0", "present", "[0, 15)"),
        ("x" * 9, "present", "< 0"),
        (None, "missing", None),
    ]


def test_null_values_apply_to_every_use_of_a_field():
    columns = ["a", {"field": "a", "as": "present"}, {"field": "a", "bins": {"width": 10}}]
    assert rows([{"a": -999}, {"a": 5}], columns, null_values=[-999]) == [
        (None, "missing", None),
        ("5", "present", "[0, 10)"),
    ]


def test_quantile_columns_stay_numbers():
    topology = topology_of(["a", {"field": "b", "bins": {"quantiles": 4}}], {"missing": "drop"})
    batch = decode(topology, [{"a": 1, "b": "2.5"}, {"a": 1}, {"b": 1}, {"a": 1, "b": True}])
    assert rows_of(batch, topology) == [("1", 2.5)]
    assert reasons_of(batch) == {3: "not_a_number"}


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ({"a": "x"}, [0]),
        ({"a": ["x", 1.0]}, [0, 2]),
        ({"a": None}, [3]),
        ({"a": {"not": [None, "x"]}}, [1, 2]),
        ({"b": {"gt": 1, "le": 3}}, [1, 2]),
        ({"b": {"ge": 1, "lt": 3}, "a": {"not": "x"}}, [1]),
        ({"c": True}, [1]),
    ],
)
def test_where(where, kept):
    topology = topology_of(monitor={"where": where})
    records = [{"a": "x", "b": 1}, {"a": "y", "b": "2", "c": "TRUE"}, {"a": "1", "b": 3.0, "c": 1}, {}]
    selected, positions = decode(topology, records).select(topology.monitors["m"])
    assert positions.tolist() == kept
    assert selected.columns[0].to_list() == [["x", "y", "1", None][at] for at in kept]


@pytest.mark.parametrize(
    ("monitor", "kept"),
    [
        ("columns: [{field: v, as: text}, b], where: {v: '1.10'}", [0]),
        ("columns: [{field: v, as: text}, b], where: {v: 1.10}", [0, 1, 2]),
        ("columns: [{field: v, as: text}, b], where: {v: '1.1'}", [1, 2]),
        ("columns: [{field: v, as: text}, b], where: {v: {in: [1.10, nan, true], as: text}}", [0, 3, 4]),
        ("columns: [{field: v, as: text}, b], where: {v: {not: ['1.1', null]}}", [0, 3, 4]),
        ("columns: [a, b], by: {field: v, as: text}, where: {v: '1.10'}", [0]),
        ("columns: [a, b], where: {v: {in: 1.10, as: text}}", [0]),
        ("columns: [v, b], where: {v: '1.10'}", [0, 1, 2]),
    ],
)
def test_where_on_a_field_that_is_read_as_text(tmp_path, monitor, kept):
    neighbour = "{columns: [a, b], where: {v: 1.10}}"
    (tmp_path / "t.yaml").write_text(
        f"{{name: t, topics: [in], monitors: {{n: {neighbour}, m: {{{monitor}}}}}}}"
    )
    topology = load_topology(tmp_path / "t.yaml")
    batch = decode(topology, [{"v": value} for value in ("1.10", "1.1", 1.1, "nan", True, None)])
    assert [batch.select(each)[1].tolist() for each in topology.monitors.values()] == [[0, 1, 2], kept]


def test_text_for_a_number_is_a_fault_only_in_a_record_that_a_monitor_wants():
    columns = ["a", {"field": "b", "bins": [0]}]
    topology = topology_of(columns, {"where": {"kind": "sale", "c": {"gt": 0}}})
    long = "x" * (MAX_LABEL_BYTES + 1)
    records = [
        {"kind": "sale", "b": "?", "c": 1},
        {"kind": "sale", "c": "?"},
        {"a": long, "b": "?", "c": "?"},
    ]
    assert reasons_of(decode(topology, records)) == {0: "not_a_number", 1: "not_a_number"}


def test_monitors_share_columns_and_only_one_loses_a_record_that_it_cannot_use():
    monitors = {"m": {"columns": ["a", "b"]}, "n": {"columns": ["a", {"field": "c", "bins": [0]}], "by": "b"}}
    topology = topology_of(monitors=monitors)
    batch = decode(topology, [EVENT, EVENT | {"c": "text"}])
    assert [batch.select(monitor)[1].tolist() for monitor in topology.monitors.values()] == [[0, 1], [0]]
    batch = decode(topology, [EVENT, b"oops"])
    (first, kept), (second, _) = (batch.select(monitor) for monitor in topology.monitors.values())
    assert kept.tolist() == [0]
    assert first.columns[0] is second.columns[0]
    assert first.columns[1] is second.segment


def test_only_the_topics_own_monitors_are_decoded():
    monitors = {
        "m": {"columns": ["a", "z"]},
        "n": {"columns": ["c", "d"], "topics": ["other"], "window": "1d"},
    }
    topology = topology_of(monitors=monitors, topics=["in", "other"], time="t")
    batch = decode(topology, [EVENT])
    assert MessageDecoder(topology, "in").fields == {"a", "z"}
    assert batch.seen_fields == {"a"}
    assert batch.times is None


def test_weights_are_signed_whole_numbers():
    topology = topology_of(weight="w")
    batch = decode(
        topology, [EVENT | {"w": weight} for weight in (2, "-3", 4.0, 0, 1.5, None, "x", 10**13, True)]
    )
    assert [row[2] for row in rows_of(batch, topology)] == [2, -3, 4, 0]
    assert reasons_of(batch) == dict.fromkeys(range(4, 9), "bad_weight")


def test_the_kafka_timestamp_is_the_default_time():
    topology = topology_of(monitor={"window": "1h"})
    stamps = (5, -1, (NOW + 3600) * 1000, (NOW + 3600) * 1000 + 1)
    batch = decode(topology, [Sent(b"{}", stamp=stamp) for stamp in stamps])
    assert batch.times.tolist() == [stamps[0], stamps[2]]
    assert reasons_of(batch) == {1: "bad_time", 3: "future"}


def test_a_date_that_needs_an_order_names_the_setting():
    assert "dmy or mdy" in decode(WINDOWED, [EVENT | {"t": "01/02/2024"}]).rejected[0].detail


def test_columns_from_the_key_and_headers():
    records = [
        Sent(b"oops", b"{}"),
        Sent(b"{}", b'{"id": 7}', [("via", b"web"), ("via", b"app")]),
        Sent(b"{}", None, None),
        Sent(b"{}", b"plain", [("via", None)]),
    ]
    assert rows(records, ["$key", "$headers.via"]) == [('{"id": 7}', "app"), (None, None), ("plain", None)]
    topology = topology_of(["$key.id", "a"])
    batch = decode(topology, records)
    assert rows_of(batch, topology) == [("7", None), (None, None)]
    assert batch.rejected[1][:2] == (3, "malformed")
    assert rows([Sent(b"{}", struct.pack(">q", -5))], ["$key", "a"], format={"key": "integer"}) == [
        ("-5", None)
    ]


def test_a_header_name_that_the_client_cannot_decode_costs_only_its_record():
    class Unreadable(Sent):
        def headers(self):
            return [(b"\xff".decode(), b"")]

    batch = decode(topology_of(["a", "$headers.via"]), [Unreadable(b"{}"), EVENT])
    assert (reasons_of(batch), batch.positions.tolist()) == ({0: "not_utf8"}, [1])


def test_delimited_lines():
    topology = topology_of(format={"type": "delimited", "delimiter": ";", "fields": ["b", "c", "a"]})
    batch = decode(
        topology, [b"1.0;;x\r\n", b'2; "q;\n" ;"say ""hi"""', b"1;2", b'1;2;"x', b"1;2;\xff", b"1;2;3\n4;5;6"]
    )
    assert rows_of(batch, topology) == [("x", "1"), ('say "hi"', "2")]
    assert reasons_of(batch) == {2: "malformed", 3: "malformed", 4: "not_utf8", 5: "malformed"}


def test_a_column_that_delimited_lines_lack_is_refused():
    with pytest.raises(InputError, match="Did you mean 'origin'"):
        decode(topology_of(["orign", "b"], format={"type": "delimited", "fields": ["origin", "b"]}), [])


def test_an_empty_batch():
    assert rows_of(decode(WINDOWED, []), WINDOWED) == rows_of(decode(WINDOWED, [None]), WINDOWED) == []


EVERY_USE = topology_of(
    [
        "a",
        "n.x",
        {"field": "a", "as": "present"},
        {"field": "a", "as": "text"},
        {"field": "b", "bins": {"log": 2}},
    ],
    {"window": "1d", "where": {"n": {"not": 1}}},
    time="t",
    weight="w",
)
anything = st.recursive(
    st.one_of(
        st.none(),
        st.booleans(),
        st.integers(),
        st.floats(),
        st.text(max_size=4),
        st.text("01.-e ", max_size=4),
    ),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("xy"), inner),
    max_leaves=3,
)
events = st.fixed_dictionaries(
    {
        "t": st.sampled_from([NOW, NOW * 1000, NOW + 0.5, str(NOW), "2024-03-01", EVENT["t"], "soon"]),
        "w": st.sampled_from([1, -1, 2.0, "3", 0.5]),
    },
    optional={"a": anything, "n": anything, "b": st.integers() | st.floats() | anything},
)


def outcome(topology, records, cuts):
    selected, rejected = [], []
    for start, end in zip([0, *cuts], [*cuts, len(records)], strict=True):
        batch = decode(topology, records[start:end])
        assert len({*batch.positions.tolist(), *reasons_of(batch)}) + batch.skipped == end - start
        selected += rows_of(batch, topology)
        rejected += [(start + position, reason) for position, reason, *_ in batch.rejected]
    return selected, rejected


@settings(max_examples=150)
@given(st.lists(events | st.binary(max_size=8) | st.none(), max_size=10), st.lists(st.integers(0, 10)))
def test_the_result_does_not_depend_on_how_records_fall_into_batches(records, cuts):
    whole = outcome(EVERY_USE, records, [])
    assert outcome(EVERY_USE, records, sorted({min(cut, len(records)) for cut in cuts})) == whole
    assert outcome(EVERY_USE, records, list(range(len(records)))) == whole


def mutations(seed, count):
    chance = random.Random(0)
    pieces = [
        b"",
        *(bytes([byte]) for byte in b'{}[]",:;\\\n 09.-eE\0\xff\xc3'),
        b"NaN",
        b"\\ud800",
        b"1e999",
        b"9" * 5000,
    ]
    for _ in range(count):
        value = bytearray(seed)
        for _ in range(chance.randint(1, 3)):
            at = chance.randint(0, len(value))
            value[at : at + chance.randint(0, 3)] = chance.choice(pieces)
        yield bytes(value)


def test_fuzzed_json_is_accepted_only_if_pythons_own_parser_reads_the_same():
    values = list(mutations('{"a": "xé", "b": -1.5e3, "c": [{"d": "e"}, 12, null]}'.encode(), 30_000))
    topology = topology_of([{"field": "a", "as": "text"}, {"field": "b", "as": "present"}])
    batch = decode(topology, values)
    # A line break or a brace after the object makes it the first of several.
    twice = set(batch.positions.tolist()) & reasons_of(batch).keys()
    assert all(b"}\n" in values[at] or b"}{" in values[at] for at in twice)
    assert sorted([*batch.positions.tolist(), *reasons_of(batch).keys() - twice]) == list(range(len(values)))
    parser = json.JSONDecoder(parse_int=float)
    parsed = [
        parser.raw_decode(values[at].decode())[0] if at in twice else json.loads(values[at], parse_int=float)
        for at in batch.positions
    ]
    texts = np.array([isinstance(document.get("a"), str) for document in parsed])
    labels = np.array([row[0] or "" for row in rows_of(batch, topology)], object)
    assert texts.sum() > 1000
    assert labels[texts].tolist() == [document["a"].strip() for document in np.array(parsed)[texts]]


@pytest.mark.parametrize(
    ("format", "seed"),
    [
        ("json", b'{"a":"x","b":2.5,"n":{"x":1},"w":1,"t":"2024-03-01T10:00:00.5+01:00"}'),
        ("connect", b'{"schema":{},"payload":{"a":"x","b":2,"w":1,"t":1700000000}}'),
        ("debezium", b'{"op":"u","before":{"a":1,"w":1,"t":5},"after":"{\\"w\\":2,\\"t\\":6}"}'),
        (
            {"type": "delimited", "fields": ["a", "b", "n", "n.x", "w", "t"]},
            b'"x,y",2.5,,1,1,1 Mar 2024 10:00 +01',
        ),
    ],
)
def test_fuzzed_records_fare_the_same_in_any_batch(format, seed):
    topology = topology_of(monitors=EVERY_USE.monitors, time="t", weight="w", format=format)
    values = list(mutations(seed, 4000))
    selected, rejected = outcome(topology, values, [])
    assert min(len(selected), len(rejected)) > 50
    assert outcome(topology, values, list(range(100, len(values), 100))) == (selected, rejected)


def test_a_column_may_change_type_far_into_a_large_batch():
    values = [2**53 + 1] * 3000 + [1.0] * 3000 + [None] * 3000 + ["1"] * 3000
    labels = [row[0] for row in rows([{"a": value} for value in values])]
    assert labels == [str(2**53 + 1)] * 3000 + ["1"] * 3000 + [None] * 3000 + ["1"] * 3000


def test_a_pattern_is_checked_for_a_monitor_of_one_of_its_topics():
    monitor, format = {"topics": ["orders.eu"]}, {"type": "delimited", "fields": ["a", "b"]}
    topology = topology_of(["a", "typo"], monitor, format=format, topics=["^orders"])
    with pytest.raises(InputError, match="'typo' is not in"):
        MessageDecoder(topology, "^orders")
