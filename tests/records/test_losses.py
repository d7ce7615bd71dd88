"""A record that one monitor cannot use still counts in the others."""

import gc
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from indep_agent.records import NO_TIME, MessageDecoder
from indep_agent.records.rejections import MAX_LABEL_BYTES
from tests.support import orders
from tests.support.messages import NOW, Sent, as_message, breakages, decode, rows_of, topology_of

PLAIN = {"columns": ["a", "b"]}
GOOD = {"a": "x", "b": "p", "n": 1, "t": NOW}


class BadHeader(Sent):
    def headers(self):
        return [(b"\xff".decode(), b"")]


@pytest.mark.parametrize(
    ("neighbour", "record", "reason"),
    [
        ({"columns": ["a", {"field": "n", "bins": [1]}]}, GOOD | {"n": "text"}, "not_a_number"),
        ({"columns": ["a", {"field": "n", "bins": {"quantiles": 2}}]}, GOOD | {"n": [1]}, "not_a_number"),
        (PLAIN | {"by": {"field": "n", "bins": [1]}}, GOOD | {"n": True}, "not_a_number"),
        (PLAIN | {"where": {"n": {"gt": 0}}}, GOOD | {"n": "text"}, "not_a_number"),
        ({"columns": ["a", "n"]}, GOOD | {"n": "x" * (MAX_LABEL_BYTES + 1)}, "label_too_long"),
        (PLAIN | {"window": "1h"}, GOOD | {"t": None}, "bad_time"),
        (PLAIN | {"window": "1h"}, GOOD | {"t": "soon"}, "bad_time"),
        (PLAIN | {"window": "1h"}, GOOD | {"t": "2099-01-01"}, "future"),
        ({"columns": ["a", "$key.id"]}, Sent(json.dumps(GOOD).encode(), b"plain"), "malformed"),
        (PLAIN | {"where": {"$key.id": None}}, Sent(json.dumps(GOOD).encode(), b"plain"), "malformed"),
        ({"columns": ["a", "$headers.via"]}, BadHeader(json.dumps(GOOD).encode()), "not_utf8"),
    ],
)
@pytest.mark.parametrize("before", [1, 3000])
def test_only_the_monitor_at_fault_loses_the_record(neighbour, record, reason, before):
    topology = topology_of(monitors={"m": PLAIN, "bad": neighbour}, time="t")
    batch = decode(topology, [*[GOOD] * before, record, GOOD])
    good, bad = topology.monitors.values()
    assert [(each.position, each.reason, each.monitors) for each in batch.rejected] == [
        (before, reason, ("bad",))
    ]
    assert batch.select(good)[1].tolist() == list(range(before + 2))
    assert batch.select(bad)[1].tolist() == [*range(before), before + 1]
    assert [batch.left_out(monitor).lost.tolist() for monitor in (good, bad)] == [[], [before]]


@pytest.mark.parametrize(("number", "label"), [(b"1e999", "Infinity"), (b"9" * 5000, "9" * 5000)])
def test_a_number_that_the_parser_refuses_costs_nobody_the_record(number, label):
    topology = topology_of(monitors={"m": PLAIN, "other": {"columns": ["a", "n.x"]}})
    batch = decode(topology, [b'{"a": "x", "b": "p", "n": {"x": %s}}' % number])
    assert (rows_of(batch, topology), rows_of(batch, topology, "other")) == ([("x", "p")], [("x", label)])


def test_a_record_is_rejected_once_and_names_every_monitor_that_lost_it():
    monitors = {f"bins{n}": {"columns": ["a", {"field": "n", "bins": [n]}]} for n in range(11)}
    topology = topology_of(monitors={"m": PLAIN, "timed": PLAIN | {"window": "1h"}, **monitors}, time="t")
    batch = decode(topology, [GOOD | {"n": "?", "t": "?"}, b"{", GOOD | {"t": "?"}, GOOD | {"n": "?"}])
    assert [each.monitors for each in batch.rejected] == [
        ("timed", *monitors),
        tuple(topology.monitors),
        ("timed",),
        tuple(monitors),
    ]


def test_a_window_learns_the_times_of_what_it_lost():
    binned = {"columns": ["a", {"field": "n", "bins": [1]}]}
    monitors = {"m": PLAIN, "timed": binned | {"window": "1h"}, "whole": binned}
    records = [GOOD | {"n": "?"}, b"{", GOOD | {"t": "2099-01-01"}, GOOD]
    topology = topology_of(monitors=monitors, time="t")
    batch = decode(topology, records)
    assert batch.left_out(topology.monitors["timed"]).lost_times.tolist() == [NOW * 1000, NO_TIME, NO_TIME]
    assert batch.left_out(topology.monitors["whole"]).lost_times.tolist() == [NO_TIME] * 2
    assert batch.times.tolist() == [NOW * 1000, NO_TIME, NOW * 1000], "a wrong time must not move the clock"
    by_stamp = topology_of(monitors=monitors)
    lost = decode(by_stamp, records).left_out(by_stamp.monitors["timed"])
    assert (lost.lost.tolist(), lost.lost_times.tolist()) == ([0, 1], [NOW * 1000] * 2)


@pytest.mark.parametrize("format", ["json", "debezium"])
def test_a_batch_is_freed_without_the_cyclic_collector(format):
    """A worker runs the collector seldom, so a cycle would keep many batches alive."""
    monitors = orders.MONITORS | {"headed": {"columns": ["$key.id", "$headers.via"]}}
    topology = topology_of(monitors=monitors, time="t", format=format)
    values = [
        *orders.as_messages(orders.orders(0, 200), 0),
        *(value for _, value in breakages(GOOD, "shop", "t")),
    ]
    if format == "debezium":
        values = [{"op": "c", "after": value.decode(errors="replace")} for value in values]
    messages = [*map(as_message, values), BadHeader(as_message(values[0]).payload, b"plain")]
    decoder = MessageDecoder(topology, "in")

    def read():
        batch = decoder.decode(messages)
        return [
            len(batch.select(each)[1]) + len(batch.left_out(each).lost) for each in topology.monitors.values()
        ]

    assert all(read())
    gc.collect()
    gc.disable()
    try:
        read()
        assert gc.collect() == 0
    finally:
        gc.enable()


MONITORS = {
    "m": PLAIN,
    "dropping": PLAIN | {"missing": "drop"},
    "binned": {"columns": ["a", {"field": "b", "bins": [1]}], "missing": "drop"},
    "filtered": {"columns": ["a", {"field": "b", "bins": [1]}], "where": {"a": "x"}},
    "compared": PLAIN | {"where": {"b": {"gt": 0}, "a": {"not": "y"}}},
    "timed": PLAIN | {"window": "1h", "where": {"a": "x"}},
}
values = st.sampled_from(["x", "y", 0, 2, None])
events = st.fixed_dictionaries(
    {
        "a": values,
        "b": values,
        "t": st.sampled_from([NOW, "soon", 2 * NOW]),
        "w": st.sampled_from([1, 2, "?"]),
    }
)


@settings(max_examples=100)
@given(st.lists(events | st.sampled_from([b"{", None]), max_size=12))
def test_a_monitor_fares_as_it_would_alone_and_its_accounts_add_up(records):
    together = topology_of(monitors=MONITORS, time="t", weight="w")
    batch = decode(together, records)
    for name, monitor in together.monitors.items():
        alone = topology_of(monitors={name: MONITORS[name]}, time="t", weight="w")
        own = decode(alone, records)
        kept, left_out = batch.select(monitor)[1], batch.left_out(monitor)
        assert kept.tolist() == own.select(alone.monitors[name])[1].tolist()
        assert [row[:2] for row in rows_of(batch, together, name)] == [
            row[:2] for row in rows_of(own, alone, name)
        ]
        assert left_out.lost.tolist() == [each.position for each in own.rejected]
        assert left_out.lost.tolist() == [each.position for each in batch.rejected if name in each.monitors]
        everything = sorted([*kept, *left_out.filtered, *left_out.lost])
        assert everything == [at for at, record in enumerate(records) if record is not None]
