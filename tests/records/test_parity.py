"""The same records give the same estimates and rejections through a file and through a topic."""

import csv
import io
import json
import random
from itertools import chain

import pyarrow as pa
import pytest

from indep_agent.data.values import spell
from indep_agent.monitoring.record import EstimateRecord
from indep_agent.records.files import open_table
from indep_agent.records.files.text import decoding
from indep_agent.scanning import Scan
from tests.support import files
from tests.support.messages import decode, topology_of
from tests.support.orders import MONITORS, as_messages, orders
from tests.support.workers import Deployment, scan

TOPOLOGY = topology_of(monitors=MONITORS, time="t")


def outcome(batches):
    """The estimates, each monitor's accounts, and the rejections by their place in the whole input."""
    rejected = []
    with Scan(TOPOLOGY) as run:
        for batch in batches:
            rejected += [(run.records + each.position, each.reason, each.monitors) for each in batch.rejected]
            run.add(batch)
        records = [record for record in run.finish() if isinstance(record, EstimateRecord)]
    estimates = {(r.monitor, r.segment, r.window_start, r.window_end): (r.count, r.distance) for r in records}
    return estimates, run.accounts, rejected


def through_a_topic(messages, seed):
    size = random.Random(seed).randint(7, 100)
    return outcome(
        decode(TOPOLOGY, messages[start : start + size]) for start in range(0, len(messages), size)
    )


def through_a_file(path):
    with open_table(path) as source:
        return outcome(source.batches(TOPOLOGY))


@pytest.mark.parametrize("seed", range(12))
def test_a_dump_of_the_messages(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 8192)
    messages = as_messages(orders(seed, 300), seed, lines=False)
    estimates, accounts, rejected = expected = through_a_topic(messages, seed)
    assert through_a_file(files.write(tmp_path / "dump", b"\n".join(messages))) == expected
    assert len(estimates) > 10 and len({reason for _, reason, _ in rejected}) >= 4
    assert all(account.counted > 100 for account in accounts.values())


@pytest.mark.parametrize("seed", range(4))
def test_however_the_records_are_packed_into_messages(seed):
    records = orders(seed, 300)
    estimates, accounts, _ = through_a_topic([json.dumps(record).encode() for record in records], seed)
    lines = ["\n".join(map(json.dumps, records[start : start + 5])).encode() for start in range(0, 300, 5)]
    assert through_a_topic(lines, seed)[:2] == (estimates, accounts)
    assert through_a_topic([records], seed)[:2] == (estimates, accounts)


def as_csv(rows):
    stream = io.StringIO()
    csv.writer(stream).writerows([rows[0], *(row.values() for row in rows)])
    return stream.getvalue()


WRITERS = {
    "CSV": as_csv,
    "Parquet": lambda rows: files.parquet(pa.Table.from_pylist(rows), row_group_size=70),
    "ORC": lambda rows: files.orc(pa.Table.from_pylist(rows)),
    "Avro": lambda rows: files.avro(rows, **{name: ["null", "string"] for name in rows[0]}),
    "xlsx": lambda rows: files.workbook(S=[list(rows[0]), *(list(row.values()) for row in rows)]),
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("seed", range(2))
def test_a_table_with_json_in_its_cells_and_what_is_produced_of_it(tmp_path, kind, seed):
    records = orders(seed, 300)
    path = files.write(
        tmp_path / "table", WRITERS[kind]([{k: spell(v) for k, v in each.items()} for each in records])
    )
    expected = through_a_topic(records, seed)
    assert through_a_file(path) == expected
    with open_table(path) as source:
        assert through_a_topic(list(chain(*source.json_records())), seed) == expected


def never_commit():
    from indep_agent.streaming.ingest.source import SourceConsumer

    SourceConsumer.commit = lambda *_, **__: None


def test_a_worker_counts_each_record_of_a_message_once_through_a_crash(kafka, tmp_path):
    records = orders(0, 3000)
    messages = as_messages(records, 0)
    dump = files.write(tmp_path / "dump", b"\n".join(messages))
    with Deployment(kafka.address, tmp_path, {"monitors": MONITORS, "time": "t"}, partitions=1) as run:
        expected = {
            (r["monitor"], r["segment"], r["window_end"]): r for r in scan(dump, run.topology_file)[0]
        }
        first = run.start(prepare=never_commit)
        run.send(messages[:1000])
        run.wait_for(lambda: any(record["final"] for record in run.estimates("daily")), "a day to close")
        first.kill()
        run.send(messages[1000:])
        second = run.start()

        def figures(by_key):
            return {key: (record["count"], record["distance"]) for key, record in by_key.items()}

        def published():
            return {(r["monitor"], r["segment"], r["window_end"]): r for r in run.estimates()}

        run.wait_for(
            lambda: figures(published()) == figures(expected),
            lambda: (figures(published()), figures(expected)),
        )
        assert second.metric("indep_duplicate_records_total") > 0
        assert published()["daily", None, "2024-03-31T22:00:00Z"]["window_start"] == "2024-03-30T23:00:00Z"
        with open_table(dump) as source, Scan(TOPOLOGY) as whole:
            for batch in source.batches(TOPOLOGY):
                whole.add(batch)

        def accounts():
            fates = ("counted", "filtered", "unusable")
            return {
                name: [second.metric(f"indep_{fate}_records", monitor=name) for fate in fates]
                for name in MONITORS
            }

        wanted = {name: list(vars(account).values()) for name, account in whole.accounts.items()}
        run.wait_for(lambda: accounts() == wanted, lambda: (accounts(), wanted))
