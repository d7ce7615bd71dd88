"""Repeats are dropped and real events never are, against the table that the events leave."""

import random
from itertools import chain

import numpy as np
import pytest

from indep_agent.records.changes import repeats
from indep_agent.records.changes.repeats import HistoryRepeatFinder, PartitionRepeatFinder, without_repeats
from indep_agent.streaming.ingest.change_streams import pack_progress, unpack_progress
from tests.support.change_events import CONNECTORS, EPOCH, Database, key_of, sent, with_crashes
from tests.support.messages import decode, net_counts, topology_of

CHANGES = topology_of(format="debezium")


@pytest.fixture(params=["recent", "far back"])
def reach(request, monkeypatch):
    """With a short memory, only the position in the log can tell a repeat."""
    if request.param == "far back":
        monkeypatch.setattr(repeats, "RECENT_RECORDS", 30)


def worker(events, seed=0):
    """The batches of a partition that is cut at random, and changes hands at some of the cuts."""
    chance, finder, batches, start = random.Random(seed), PartitionRepeatFinder(), [], 0
    while start < len(events):
        if start and chance.random() < 0.3:
            finder = PartitionRepeatFinder(unpack_progress(pack_progress(finder.progress)))
            first = max(start - repeats.RECENT_RECORDS, 0)
            changes = decode(CHANGES, events[first:start]).changes
            finder.recall(changes, first + changes.positions)
        batch = decode(CHANGES, events[start : start + chance.choice([1, 7, 150])])
        batches.append(
            without_repeats(batch, finder.find_repeats(batch.changes, start + batch.changes.positions))
        )
        start += batch.records
    return batches


def scan(events):
    finder = HistoryRepeatFinder()
    batches = (decode(CHANGES, events[start : start + 97]) for start in range(0, len(events), 97))
    return [without_repeats(batch, finder.find_repeats(batch.changes)) for batch in batches]


def resent(batches):
    return sum(batch.resent for batch in batches)


def cautions(batches):
    return {kind for batch in batches for kind in batch.cautions(CHANGES.monitors["m"])}


@pytest.mark.parametrize("connector", CONNECTORS)
@pytest.mark.parametrize("seed", range(2))
def test_a_connector_that_crashes_leaves_the_table_as_it_is(connector, seed, reach):
    database, chance = Database(connector, seed).work(150), random.Random(seed)
    first, second = chance.randrange(100, 200), chance.randrange(300, 400)
    # It also dies while it is sending again, and just after its last event.
    crashes = [(first, 0), (first - 50, 0), (second, second - 90), (len(database.log), len(database.log) - 1)]
    events = with_crashes(database.log, crashes)
    for batches in (worker(events, seed), scan(events)):
        assert net_counts(batches, CHANGES) == database.cells
        assert resent(batches) == len(events) - len(database.log)
        assert cautions(batches) == set()


@pytest.mark.parametrize("connector", CONNECTORS)
def test_a_dump_of_several_partitions_in_any_order(connector):
    database = Database(connector).work(200)
    events = with_crashes(database.log, [(400, 100)])
    partitions = [[event for event in events if key_of(event) % 3 == number] for number in range(3)]
    dump = list(chain(*partitions))
    assert net_counts(scan(dump), CHANGES) == database.cells
    assert net_counts([batch for own in partitions for batch in worker(own)], CHANGES) == database.cells
    # As when such a dump is sent to a topic of one partition.
    assert net_counts(worker(dump), CHANGES) == database.cells


def test_events_out_of_order_are_no_repeats(reach):
    database = Database().work(300)
    events = sent(database.log)
    mixed = [event for number in range(3) for event in events if key_of(event) % 3 == number]
    assert resent(worker(mixed)) == resent(scan(mixed)) == 0


def test_copies_of_the_very_messages_are_dropped():
    database = Database().work(100)
    events = sent(database.log)
    for batches in (worker(events + events[-80:]), scan(events + events[-80:])):
        assert net_counts(batches, CHANGES) == database.cells


@pytest.mark.parametrize("seed", range(3))
def test_equal_rows_at_one_position_all_count_once(seed, reach):
    database = Database().work(20).insert([{"a": "x", "b": "x", "id": 0}] * 25, together=True)
    events = with_crashes(database.log, [(len(database.log) - 10, 0)])
    assert net_counts(worker(events, seed), CHANGES) == net_counts(scan(events), CHANGES) == database.cells


def test_a_copy_of_the_very_last_message_is_known_by_its_microseconds():
    database = Database().work(20).insert([{"a": "x", "b": "x", "id": 0}] * 5, together=True)
    events = [each | {"ts_us": each["ts_ms"] * 1000 + at + 1} for at, each in enumerate(sent(database.log))]
    for copied in ([each for each in events for _ in range(2)], events + events[-3:]):
        assert net_counts(worker(copied), CHANGES) == net_counts(scan(copied), CHANGES) == database.cells
    coarse = [each | {"ts_us": each["ts_ms"] * 1000} for each in events]
    assert net_counts(worker(coarse), CHANGES) == net_counts(scan(coarse), CHANGES) == database.cells


@pytest.mark.parametrize("has_key", [True, False])
def test_row_numbers_that_start_again_at_one_mysql_position_lose_nothing(has_key, reach):
    source = {"table": "orders", "file": "binlog.000003", "pos": 154, "ts_ms": EPOCH}
    rows = [{"a": "x", "b": "y"} | ({"id": at} if has_key else {}) for at in range(90)]
    log = [{"op": "c", "after": row, "source": source | {"row": at % 3}} for at, row in enumerate(rows)]
    # The connector also stalls, if there is a key to tell the rows by.
    events = sent(log[:45]) + sent(log[45:], not_before=EPOCH + 5000 * has_key)
    assert net_counts(worker(events), CHANGES) == net_counts(scan(events), CHANGES) == {("x", "y"): 90}


def test_rows_that_differ_only_where_no_monitor_looks_all_count():
    def update(key, lsn):
        before = {"id": key, "a": "x", "b": "x"}
        return {"op": "u", "before": before, "after": before | {"b": "y"}, "source": {"lsn": lsn}}

    events = [update(key, 1 + key % 2) for key in range(40)]
    for batches in (worker(events + events[10:]), scan(events + events[10:])):
        assert net_counts(batches, CHANGES) == {("x", "x"): -40, ("x", "y"): 40}


@pytest.mark.parametrize("connector", CONNECTORS)
def test_a_lower_position_is_no_repeat_if_its_fingerprint_would_be_remembered(connector):
    first, other = Database(connector, lsn=10**8).work(50), Database(connector, 1, now=EPOCH - 10**6).work(50)
    events = sent(first.log) + sent(other.log, not_before=EPOCH + 10**6)
    assert net_counts(worker(events), CHANGES) == first.cells + other.cells


@pytest.mark.parametrize("connector", CONNECTORS)
def test_a_snapshot_that_is_sent_as_inserts_is_a_snapshot(connector):
    database = Database(connector).fill([{"a": "x", "b": "y"}] * 60).snapshot()
    events = [
        event | {"op": "c", "after": {"a": "x", "b": "y"}, "ts_ms": EPOCH + 1500 * (at // 20)}
        for at, event in enumerate(database.log)
    ]
    for batches in (worker(events), scan(events)):
        assert net_counts(batches, CHANGES) == database.cells
        assert cautions(batches) == set()


@pytest.mark.parametrize("connector", CONNECTORS)
def test_a_database_whose_log_starts_lower_is_counted_at_once(connector, reach):
    old = Database(connector, lsn=10**8).work(50)
    new = Database(connector, now=EPOCH + 10**6).work(50)
    events = sent(old.log) + with_crashes(new.log, [(100, 20)])
    assert net_counts(worker(events), CHANGES) == net_counts(scan(events), CHANGES) == old.cells + new.cells


def test_a_mysql_replica_that_takes_over_has_other_files(reach):
    database = Database("mysql").work(60)
    events = sent(database.log)
    cut = next(
        at for at in range(100, 200) if events[at]["source"]["gtid"] != events[at - 1]["source"]["gtid"]
    )
    # Its transactions began before the last one that was sent, as long statements do.
    taken_over = {"file": "binlog.000001", "ts_ms": EPOCH}
    rest = [
        event | {"source": event["source"] | taken_over, "ts_ms": EPOCH + 10**6} for event in events[cut:]
    ]
    assert resent(worker(events[:cut] + rest)) == 0


def oracle_transaction(name, rows, scn, **source):
    """Its inserts, which were made one a millisecond from the SCN on."""
    return [
        {"op": "c", "after": {"id": f"{name} {at}", "a": "x", "b": "y"}}
        | {"source": {"table": "T", "scn": str(scn + at), "ts_ms": EPOCH + scn + at, "txId": name} | source}
        for at in range(rows)
    ]


@pytest.mark.parametrize("ids", [{}, {"txId": None}])
def test_oracle_transactions_that_share_a_commit_scn_all_count_once(ids, reach):
    # Each began before the last, and the connector pauses between them.
    log = [oracle_transaction(f"t{scn}", 50, scn, commit_scn="900", **ids) for scn in (500, 300, 100)]
    events = [each for at, own in enumerate(log) for each in sent(own, not_before=EPOCH + 5000 * (at + 1))]
    earlier = sent(oracle_transaction("earlier", 5, 10, commit_scn="20", **ids))
    sibling = oracle_transaction("last", 50, 30, commit_scn="900", **ids)
    for stream in (events, earlier + events + sent([*earlier, *events], not_before=EPOCH + 10**6)):
        whole = stream + sent(sibling, not_before=EPOCH + 2 * 10**6)
        cells = {("x", "y"): len({each["after"]["id"] for each in whole})}
        assert net_counts(worker(whole), CHANGES) == net_counts(scan(whole), CHANGES) == cells


@pytest.mark.parametrize("kind", ["RAC", "XStream"])
def test_an_oracle_connector_that_goes_back_on_a_rac_or_without_a_commit_scn(kind, reach):
    log = []
    for number in range(40):
        # The second node's transactions are found late, after the first one's that committed later.
        node, scn = 1 + number % 2, 1000 + 10 * number - 55 * (number % 2)
        place = {"commit_scn": str(scn + 9), "redo_thread": node}
        log += oracle_transaction(f"t{number}", 4, scn, **place)
    for at, event in enumerate(log) if kind == "XStream" else ():
        event["source"] |= {"commit_scn": None, "redo_thread": None, "lcr_position": f"{at:040x}{1:026x}"}
    events = with_crashes(log, [(120, 9)])
    assert net_counts(worker(events), CHANGES) == net_counts(scan(events), CHANGES) == {("x", "y"): 160}


def test_an_oracle_event_is_known_again_whether_or_not_it_has_a_commit_scn():
    first, again = (oracle_transaction("t", 50, 100, commit_scn=commit) for commit in (None, "900"))
    events = sent(first) + sent(again, not_before=EPOCH + 10**6)
    assert net_counts(worker(events), CHANGES) == net_counts(scan(events), CHANGES) == {("x", "y"): 50}


def test_tables_and_connectors_in_one_topic_are_told_apart(reach):
    databases = [Database(), Database(table="refunds"), Database(name="eu"), Database("mysql", name="old")]
    streams = [with_crashes(each.work(60).log, [(120, 10)] * (at % 2)) for at, each in enumerate(databases)]
    events = sorted(chain(*streams), key=lambda event: event["ts_ms"])
    cells = databases[0].cells + databases[1].cells + databases[2].cells + databases[3].cells
    assert net_counts(worker(events), CHANGES) == net_counts(scan(events), CHANGES) == cells


@pytest.mark.parametrize(
    "source",
    [
        None,
        "text",
        [],
        {"lsn": "x", "sequence": 4},
        {"lsn": 2**70},
        {"file": None, "pos": 1.5},
        {"ts_ms": -(2**63)},
    ],
)
def test_an_event_without_a_usable_position_always_counts(source):
    event = {"op": "c", "after": {"a": "x", "b": "y"}, "source": source}
    events = [event | {"ts_ms": EPOCH + 5000 * step} for step in range(5)]
    assert net_counts(worker(events), CHANGES) == net_counts(scan(events), CHANGES) == {("x", "y"): 5}


def test_one_snapshot_is_counted_whole_and_a_second_is_warned_of():
    database = Database().fill([{"a": "x", "b": "y"}] * 60).snapshot().work(30)
    events = sent(database.log)
    dump = sorted(events, key=lambda event: key_of(event) % 3)
    for batches in (worker(events), scan(events), scan(dump)):
        assert net_counts(batches, CHANGES) == database.cells
        assert cautions(batches) == set()

    restarted = with_crashes(database.log, [(30, 0)])
    later = sent(database.snapshot().log)
    incremental = [*events, events[1] | {"source": {"table": "orders", "snapshot": "incremental"}}]
    for again in (restarted, later, incremental):
        assert cautions(worker(again)) == cautions(scan(again)) == {"read_again"}


def test_what_a_commit_holds_is_bounded():
    events = chain(
        *(sent(Database("sqlserver", table=f"t{n}", now=EPOCH + n).work(1).log) for n in range(300))
    )
    finder, changes = PartitionRepeatFinder(), decode(CHANGES, list(events)).changes
    finder.find_repeats(changes, np.arange(len(changes)))
    word = pack_progress(finder.progress)
    assert len(word) <= 3000
    assert len(kept := unpack_progress(word)) >= 30 and kept.items() <= finder.progress.items()
    assert unpack_progress(word[:-8]) == {}


JUNK = [
    None,
    True,
    -1,
    2**63 - 1,
    -(2**63),
    10**30,
    1.5,
    float("inf"),
    "",
    "é\ud800.1",
    "9" * 5000,
    [],
    {"a": {}},
]


@pytest.mark.parametrize("connector", CONNECTORS)
def test_junk_in_any_part_of_an_event_stops_nothing_and_costs_no_other_event(connector):
    database, chance = Database(connector).work(60), random.Random(0)
    other, events = sent(Database(connector, table="other").work(60).log), []
    for event, spoilt in zip(sent(database.log), other * 2, strict=False):
        key, inner = chance.choice([*spoilt, "__op", "__deleted"]), chance.choice(list(spoilt["source"]))
        images = {image: spoilt[image] and {"a": "junk", "b": "junk"} for image in ("before", "after")}
        source = {"source": spoilt["source"] | {inner: chance.choice(JUNK)}}
        events += [event, spoilt | images | source | {key: chance.choice(JUNK)}]
    for batches in (worker(events), scan(events)):
        cells = net_counts(batches, CHANGES)
        assert {cell: cells[cell] for cell in cells if cell[0] in ("x", "y", "z")} == database.cells
