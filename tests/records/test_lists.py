"""Lists, messages that hold several records, and JSON inside a string."""

import json

import pyarrow as pa
import pytest

from indep_agent.errors import InputError
from indep_agent.records import NO_TIME
from indep_agent.records.rejections import MAX_DEPTH
from tests.support.files import parquet, produced_rows, read_rows, write
from tests.support.messages import NOW, Sent, decode, net_counts, reasons_of, rows_of, topology_of

XP, YQ = {"a": "x", "b": "p"}, {"a": "y", "b": "q"}
LINES = topology_of(["shop", "items.a", "items.b"], {"each": "items"})


def rows(records, *arguments, **keys):
    topology = topology_of(*arguments, **keys)
    return rows_of(decode(topology, records), topology)


@pytest.mark.parametrize(
    ("name", "value", "label"),
    [
        ("v.0", ["x", "y"], "x"),
        ("v.1.sku", [{}, {"sku": 7}], "7"),
        ("v.10", list(range(11)), "10"),
        ("v.0.1", [[1, 2]], "2"),
        ("v.lines.0.tags.0", {"lines": [{"tags": ["new"]}]}, "new"),
        ("v.0", {"0": "a key"}, "a key"),
        ("v.2", ["x"], None),
        ("v.0", "text", None),
        ("v.sku", [{"sku": 7}], None),
        ("v.plan", '{"plan": "pro"}', "pro"),
        ("v.user.plan", ' {"user": {"plan": 1.50}, "n": NaN}', "1.5"),
        ("v.inner.plan", json.dumps({"inner": json.dumps({"plan": "pro"})}), "pro"),
        ("v.0.sku", '[{"sku": 7}]', "7"),
        ("v.plan", '{"plan": "cut', None),
        ("v.plan", '{"plan": ' + "[" * 8 * MAX_DEPTH + "]" * 8 * MAX_DEPTH + "}", None),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_name_goes_through_lists_and_strings(name, value, label):
    records = [{"a": 1, "v": value}, {"a": 2, "v": 5}, {"a": 3}]
    expected = [("1", label), ("2", None), ("3", None)]
    assert rows(records, ["a", name]) == expected
    assert rows([{"payload": record} for record in records], ["a", name], format="connect") == expected


def test_json_in_a_key_a_header_and_a_delimited_cell():
    message = Sent(b'1,"{""b"": [5]}"', b'{"ids": [7]}', [("trace", b'{"via": "app"}')])
    columns, format = (
        ["body.b.0", "$key.ids.0", "$headers.trace.via"],
        {"type": "delimited", "fields": ["a", "body"]},
    )
    assert rows([message], columns, format=format) == [("5", "7", "app")]


@pytest.mark.parametrize(
    "value",
    [
        json.dumps([XP, YQ]),
        json.dumps([XP, YQ], indent=2),
        "\ufeff " + json.dumps([XP | {"n": float("nan")}, YQ]),
        f"{json.dumps(XP)}\n{json.dumps(YQ)}",
        f"\n{json.dumps(XP)}\r\n\r\n{json.dumps(YQ)}\r\n",
    ],
)
def test_a_message_of_several_records_is_that_many(value):
    topology = topology_of()
    batch = decode(topology, [YQ, value.encode(), [], XP])
    assert rows_of(batch, topology) == [("y", "q"), ("x", "p"), ("y", "q"), ("x", "p")]
    assert (batch.positions.tolist(), batch.skipped, batch.rejected) == ([0, 1, 1, 3], 1, [])


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (json.dumps([XP, 5, None, YQ]), "not_an_object"),
        (json.dumps([XP, {"b": "?", "n": "?"}, {"n": "?"}, YQ]), "not_a_number"),
        (f'{json.dumps(XP)}\n{{"a": \noops\n{json.dumps(YQ)}', "malformed"),
    ],
)
def test_a_bad_record_among_several_costs_only_itself(value, reason):
    topology = topology_of(["a", {"field": "n", "bins": [1]}])
    batch = decode(topology, [value.encode()])
    assert rows_of(batch, topology) == [("x", None), ("y", None)]
    assert [(each.position, each.reason) for each in batch.rejected] == [(0, reason)]
    assert batch.left_out(topology.monitors["m"]).lost.tolist() == [0, 0]


@pytest.mark.parametrize(
    "value",
    [
        '{"items": [\n{"a": 1}',
        '{\n"items": [\n{"a": 1}\n',
        '[{"a": 1},\n{"a": 2}',
        '{"n": 1, "user":\n{"a": 1}',
    ],
)
def test_the_inner_lines_of_a_broken_document_are_no_records(value):
    batch = decode(topology_of(), [value.encode()])
    assert (reasons_of(batch), len(batch.positions)) == ({0: "malformed"}, 0)


ORDERS = [
    {"shop": 1, "items": [XP, YQ]},
    {"shop": 2, "items": []},
    {"shop": 3, "items": None},
    {"shop": 4, "items": [{"a": "x", "b": None}]},
]
ORDER_LINES = [("1", "x", "p"), ("1", "y", "q"), ("4", "x", None)]


@pytest.mark.parametrize("copies", [1, 1500])
def test_each_element_is_a_row_with_the_fields_of_its_record(copies):
    batch = decode(LINES, ORDERS * copies)
    assert rows_of(batch, LINES) == ORDER_LINES * copies
    assert batch.select(LINES.monitors["m"])[1][-3:].tolist() == [4 * copies - 4] * 2 + [4 * copies - 1]
    assert batch.left_out(LINES.monitors["m"]).filtered[:2].tolist() == [1, 2]


@pytest.mark.parametrize("kind", ["json", "parquet", "csv"])
def test_each_in_a_file_and_in_what_is_produced_of_it(tmp_path, kind):
    cells = (
        json.dumps(order["items"]).replace('"', '""').replace("null", "", order["items"] is None)
        for order in ORDERS
    )
    contents = {
        "json": "\n".join(map(json.dumps, ORDERS)),
        "parquet": parquet(pa.Table.from_pylist(ORDERS)),
        "csv": "shop,items\n" + "".join(f'{shop},"{cell}"\n' for shop, cell in enumerate(cells, 1)),
    }
    path = write(tmp_path / "orders", contents[kind])
    assert read_rows(path, LINES) == (ORDER_LINES, [])
    assert produced_rows(path, LINES) == ORDER_LINES
    for monitor, meant in [
        ({"each": "itmes"}, "items"),
        ({"each": "items", "columns": ["shop", "items.aa"]}, "items.a"),
    ]:
        with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
            read_rows(path, topology_of(["shop", "items"], monitor))


def test_tags_a_lone_value_and_a_list_inside_an_object():
    records = [{"a": 1, "post": {"tags": tags}} for tags in (["x", None, 2.0], "lone", '["y"]', "")]
    assert rows(records, ["a", "post.tags"], {"each": "post.tags"}) == [
        ("1", label) for label in ("x", None, "2", "lone", "y")
    ]


@pytest.mark.parametrize("text", ["['p', 'q']", "{p,q}", '["p", "q'])
@pytest.mark.parametrize("before", [1, 3000])
def test_a_list_that_is_not_json_is_rejected(text, before):
    topology = topology_of(
        monitors={"m": {"columns": ["a", "b"], "each": "b"}, "whole": {"columns": ["a", "b"]}}
    )
    batch = decode(topology, [{"b": ["p"]}] * before + [{"b": text}])
    assert rows_of(batch, topology) == [(None, "p")] * before
    assert [(each.position, each.reason, each.monitors) for each in batch.rejected] == [
        (before, "malformed", ("m",))
    ]


def test_a_batch_of_events_has_a_time_a_weight_and_a_filter_for_each():
    monitor = {"each": "events", "window": "1h", "where": {"events.a": {"not": "z"}}}
    events = [
        {"a": a, "t": time, "n": 2} for a, time in (("x", NOW - 9), ("z", NOW), ("y", "soon"), ("y", NOW - 5))
    ]
    topology = topology_of(["app", "events.a"], monitor, time="events.t", weight="events.n")
    batch = decode(topology, [{"app": "web", "events": events}, {"app": "web"}])
    assert rows_of(batch, topology) == [("web", "x", (NOW - 9) * 1000, 2), ("web", "y", (NOW - 5) * 1000, 2)]
    assert batch.times.tolist() == [NOW * 1000, NO_TIME]
    assert reasons_of(batch) == {0: "bad_time"}
    assert [part.tolist() for part in batch.left_out(topology.monitors["m"])] == [[0, 1], [0], [NO_TIME]]


def test_monitors_of_records_and_of_two_lists_side_by_side():
    monitors = {
        "m": {"columns": ["shop", "items.0.a"]},
        "lines": {"columns": ["items.a", {"field": "shop", "bins": [2]}], "each": "items"},
        "tags": {"columns": ["shop", "tags"], "each": "tags"},
    }
    topology = topology_of(monitors=monitors)
    batch = decode(
        topology, [ORDERS[0] | {"tags": ["new"]}, {"shop": "?", "items": [YQ], "tags": ["a", "b"]}]
    )
    assert rows_of(batch, topology) == [("1", "x"), ("?", "y")]
    assert rows_of(batch, topology, "lines") == [("x", "< 2"), ("y", "< 2")]
    assert rows_of(batch, topology, "tags") == [("1", "new"), ("?", "a"), ("?", "b")]
    assert [(each.position, each.monitors) for each in batch.rejected] == [(1, ("lines",))]


def test_an_update_takes_away_the_old_elements():
    topology = topology_of(["items.a", "items.b"], {"each": "items"}, format="debezium")
    old, new = {"items": json.dumps([XP, XP])}, {"items": json.dumps([XP, YQ, YQ])}
    batch = decode(topology, [{"op": "c", "after": old}, {"op": "u", "before": old, "after": new}])
    assert net_counts([batch], topology) == {("x", "p"): 1, ("y", "q"): 2}
