"""Change streams through a worker: repeats across crashes, snapshots and windows, and lasting warnings."""

import json
import time

import pytest

from tests.support.change_events import EPOCH, Database, cells_of, key_of, sent, with_crashes
from tests.support.kafka import send as send_values
from tests.support.release import released_source
from tests.support.workers import Deployment

TABLE = {"format": "debezium", "monitors": {"table": {"columns": ["a", "b"]}}}
HOUR = 3_600_000
HOURLY = {
    "format": "debezium",
    "time": "at",
    "idle_after": "1s",
    "monitors": {"hours": {"columns": ["a", "b"], "window": "1h", "grace": "0s"}},
}


def send(run, events):
    """Each row's events go to one partition, as their keys would see to."""
    for number in range(run.partitions):
        own = [json.dumps(event).encode() for event in events if key_of(event) % run.partitions == number]
        send_values(run.address, run.topic, own, partition=number)


def wait_for_cells(run, cells):
    def latest():
        return cells_of(*run.estimates("table")[-1:])

    run.wait_for(lambda: latest() == cells, lambda: f"{cells}, not {latest()}")
    return run.estimates("table")[-1]


def test_events_sent_again_are_dropped_by_whoever_reads_them(kafka, tmp_path):
    database = Database().work(200)
    with Deployment(kafka.address, tmp_path, TABLE, partitions=2) as run:
        first, events = run.start(), sent(database.log)
        send(run, events)
        wait_for_cells(run, database.cells)
        first.kill()

        second = run.start()
        send(run, events[-300:])
        send(run, sent(database.work(20).log[len(events) :]))
        wait_for_cells(run, database.cells)
        assert second.metric("indep_resent_records_total") == 300

        # More than a worker remembers one by one, and it changes hands half way through them.
        stored = len(database.log)
        database.insert([{"a": "x", "b": "w"}] * 46_000)
        reached = len(database.log)
        events = with_crashes(database.work(20).log, [(reached, stored)])[stored:]
        send(run, events[:70_000])
        run.wait_for(lambda: second.metric("indep_resent_records_total") == 24_300, "the first repeats")
        second.stop()
        third = run.start()
        send(run, events[70_000:])
        assert wait_for_cells(run, database.cells)["warnings"] == []
        assert third.metric("indep_resent_records_total") == 22_000
        assert third.metric("indep_consumed_records_total") == len(events) - 70_000

        # A monitor that is added drops the same repeats from the history.
        third.stop()
        run.edit(TABLE | {"monitors": TABLE["monitors"] | {"added": TABLE["monitors"]["table"]}})
        run.start()
        assert cells_of(run.wait_for(lambda: run.estimates("added"), "the backfill")[0]) == database.cells


@pytest.mark.parametrize("last", ["last", "last_in_data_collection", "true"])
def test_a_snapshot_closes_no_window_until_it_is_over(kafka, tmp_path, last):
    start = EPOCH - EPOCH % HOUR - 30 * HOUR
    database = Database().fill({"a": "x", "b": n % 2, "at": start + n * 60_000} for n in range(24 * 60))
    events = sent(database.snapshot(last).log)
    with Deployment(kafka.address, tmp_path, HOURLY, partitions=3) as run:
        worker = run.start()
        send(run, events[:700])
        run.wait_for(lambda: worker.metric("indep_consumed_records_total") == 700, "the first half")
        if last == "last":
            worker.stop()
            worker = run.start().wait_until_ready()
        # Long enough for every partition to be idle.
        time.sleep(3)
        send(run, events[700:])

        def closed():
            return [record["count"] for record in run.estimates("hours") if record["final"]]

        run.wait_for(lambda: len(closed()) >= 23, lambda: f"the windows to close: {closed()}")
        assert closed() == [60] * 23


def test_a_warning_reaches_the_records_and_outlasts_the_worker(kafka, tmp_path):
    row = {"a": "x", "b": "y"}
    with Deployment(kafka.address, tmp_path, {"monitors": TABLE["monitors"]}, partitions=1) as run:
        worker = run.start()
        run.send([row | {"__op": "c"}] * 3)
        assert run.wait_for_count("table", 3)["warnings"] == []
        run.send([row | {"__op": "u"}])
        run.wait_for(lambda: run.estimates("table")[-1]["warnings"], "the warning")
        worker.stop()
        run.start()
        run.send([row | {"__op": "c"}])
        (warning,) = run.wait_for_count("table", 4)["warnings"]
        assert "ExtractNewRecordState" in warning


def test_a_monitor_of_the_first_release_says_when_its_labels_have_changed(kafka, tmp_path):
    schema = {"type": "struct", "fields": [{"field": "day", "name": "io.debezium.time.Date"}]}
    record = {"schema": schema, "payload": {"day": 19783, "a": "x", "b": "y"}}
    monitors = {"dated": {"columns": ["a", "day"]}, "plain": {"columns": ["a", "b"]}}
    with Deployment(kafka.address, tmp_path, {"format": "connect", "monitors": monitors}) as run:
        old = run.start(source=released_source())
        run.send([record] * 4)
        assert cells_of(run.wait_for_count("dated", 4)) == {("x", "19783"): 4}
        old.stop()
        run.edit({"format": "connect", "monitors": monitors | {"renamed": monitors["dated"]}})
        run.start()
        run.send([record] * 4)
        (warning,) = run.wait_for_count("dated", 8)["warnings"]
        assert "Rename the monitor" in warning
        assert (
            run.wait_for_count("plain", 8)["warnings"] == run.wait_for_count("renamed", 8)["warnings"] == []
        )
