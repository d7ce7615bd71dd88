"""What the records reveal to be wrong with an estimate, and what must not be taken for that."""

import pyarrow as pa
import pytest
from pyarrow import csv, parquet

from indep_agent.records import MessageDecoder
from indep_agent.records.cautions import warnings_for
from indep_agent.records.changes.repeats import HistoryRepeatFinder
from indep_agent.records.files import open_table
from tests.support.messages import as_message, decode, net_counts, reasons_of, topology_of

CHANGES = topology_of(format="debezium")
ROW = {"id": 1, "a": "x", "b": 2, "note": "n"}
BLANK = {"id": 1, "a": "", "b": 0, "note": None}


def change(op, before=None, after=None):
    return {"op": op, "before": before, "after": after}


def warnings(topology, records, bounds=(None, None)):
    batch = decode(topology, records)
    if batch.changes is not None:
        HistoryRepeatFinder().find_repeats(batch.changes)
    return " ".join(warnings_for(batch.cautions(topology.monitors["m"]), *bounds))


@pytest.mark.parametrize(
    "event", [change("u", None, ROW), change("d", {"id": 1}), change("d", BLANK), change("u", BLANK, ROW)]
)
def test_an_old_row_that_is_absent_or_blank_names_the_setting(event):
    assert "REPLICA IDENTITY FULL" in warnings(CHANGES, [change("c", after=ROW), event])


def test_rows_that_are_really_blank_are_not_suspected():
    assert not warnings(CHANGES, [change("c", after=BLANK), change("d", BLANK)] * 5)
    assert not warnings(CHANGES, [change("u", ROW, BLANK), *[change("d", BLANK)] * 50])
    assert not warnings(CHANGES, [change("d", ROW | {"a": None})])
    assert warnings(CHANGES, [change("c", after=BLANK), *[change("d", BLANK)] * 50])


def test_a_truncate_is_warned_of_but_not_by_a_monitor_of_new_rows():
    assert "truncated" in warnings(CHANGES, [change("t")])
    new_rows = topology_of(monitor={"where": {"$envelope.op": "c"}}, format="debezium")
    assert not warnings(new_rows, [change("t"), change("u", None, ROW)])


@pytest.mark.parametrize("format", ["json", "connect", "debezium"])
@pytest.mark.parametrize("deleted", [{"__op": "d"}, {"__op": "d", "__deleted": True}])
def test_flattened_events_are_counted_as_far_as_they_allow(format, deleted):
    topology = topology_of(format=format)
    records = [ROW | {"__op": "r"}, ROW | {"__op": "c", "a": "y", "__deleted": "false"}, ROW | deleted]
    update, either = ROW | {"__op": "u", "a": "z"}, ROW | {"__deleted": "false"}
    if format == "connect":
        *records, update, either = ({"schema": None, "payload": row} for row in (*records, update, either))
    assert not warnings(topology, records)
    batch = decode(topology, [*records, update])
    assert net_counts([batch], topology) == {("y", "2"): 1}
    assert len(batch.left_out(topology.monitors["m"]).filtered) + len(reasons_of(batch)) == 1
    for doubtful in (update, either):
        assert "ExtractNewRecordState" in warnings(topology, [*records, doubtful])


@pytest.mark.parametrize("flag", ["true", True])
def test_a_delete_that_may_be_a_mere_flag_is_never_silent(flag):
    records = [ROW, ROW, ROW | {"__deleted": flag}]
    assert net_counts([decode(topology_of(), records)], topology_of()) == {("x", "2"): 1}
    assert "__deleted" in warnings(topology_of(), records)


def test_an_unknown_operation_is_no_insert_in_a_change_stream():
    records = [ROW | {"__op": "c"}, ROW | {"__op": "x"}, ROW | {"__deleted": "maybe"}]
    batch = decode(CHANGES, records)
    assert net_counts([batch], CHANGES) == {("x", "2"): 1}
    assert list(reasons_of(batch).values()) == ["bad_envelope"] * 2
    assert net_counts([decode(topology_of(), records)], topology_of()) == {("x", "2"): 3}


@pytest.mark.parametrize("format", ["json", "debezium"])
def test_a_flattened_delete_of_a_blank_row_names_the_setting(format):
    topology, insert = topology_of(format=format), ROW | {"__op": "c"}
    assert "REPLICA IDENTITY FULL" in warnings(topology, [insert, BLANK | {"__op": "d"}])
    assert not warnings(topology, [insert, ROW | {"__op": "d"}, BLANK | {"__op": "c"}, BLANK | {"__op": "d"}])


@pytest.mark.parametrize(("suffix", "write"), [("csv", csv.write_csv), ("parquet", parquet.write_table)])
@pytest.mark.parametrize("mark", ["__op", " __OP"])
def test_a_table_of_flattened_events_counts_as_its_topic_does(tmp_path, suffix, write, mark):
    records = [ROW | {mark: op, "a": a} for op, a in ("rx", "cx", "cy", "dx", "uy")]
    write(pa.Table.from_pylist(records), path := tmp_path / f"events.{suffix}")
    with open_table(path) as table:
        batches = list(table.batches(topology := topology_of()))
    assert net_counts(batches, topology) == {("x", "2"): 1, ("y", "2"): 1}
    assert list(batches[0].cautions(topology.monitors["m"])) == ["flattened"]


def test_a_topology_that_reads_the_operation_itself_gets_every_record():
    records = [ROW | {"__op": op} for op in "cud"]
    both = topology_of(monitors={"m": {"columns": ["a", "__op"]}, "rows": {"columns": ["a", "b"]}})
    batch = decode(both, records)
    assert net_counts([batch], both) == {("x", op): 1 for op in "cud"}
    assert net_counts([batch], both, "rows") == {}
    weighted = topology_of(weight="b")
    assert net_counts([decode(weighted, records)], weighted) == {("x", "2"): 6}
    assert not warnings(both, records) and not warnings(weighted, records)


@pytest.mark.parametrize(
    ("time", "value", "is_warned"),
    [
        ("t", 20_788, True),
        ({"field": "t", "format": "ms"}, 1_700_000_000, True),
        ({"field": "t", "format": "days"}, 20, False),
        ("t", "1970-01-01T10:00:00Z", False),
        ("t", 1_700_000_000, False),
    ],
)
def test_a_number_that_lands_in_1970_is_warned_of_in_its_windows(time, value, is_warned):
    topology, records = topology_of(monitor={"window": "1d"}, time=time), [ROW | {"t": value}]
    assert ("1970" in warnings(topology, records, ("1970-01-01", "1970-02-01"))) == is_warned
    assert not warnings(topology, records, ("2023-11-01", "2023-12-01"))


@pytest.mark.parametrize("plain", [1, 50])
def test_one_flattened_event_among_plain_records_is_seen(plain):
    topology, lines = topology_of(), b'{"a": "x", "b": 2, "__deleted": true}\n{"a": "y", "b": 2}'
    decoder = MessageDecoder(topology, "in")
    for _ in range(2):
        batch = decoder.decode([as_message(each) for each in [*[ROW] * plain, ROW | {"__op": "d"}, lines]])
        assert net_counts([batch], topology) == {("x", "2"): plain - 2, ("y", "2"): 1}
