"""State and health through restarts. tests/chaos mixes such faults under load."""

import random
import time
from functools import partial

import pytest
from confluent_kafka import TopicPartition

from indep_agent import sketches
from indep_agent.data.values import to_column
from indep_agent.settings import Settings
from indep_agent.streaming.kafka.cluster import Cluster
from tests.support import kafka as kafka_tools
from tests.support import kafka_sabotage as sabotage
from tests.support.workers import Deployment

PAIR = {"monitors": {"pair": {"columns": ["a", "b"]}}}
SIX = {"monitors": {f"pair{number}": {"columns": ["a", "b"]} for number in range(6)}}
RECORDS = [{"a": 1, "b": 2}] * 10


def test_a_tournament_larger_than_a_kafka_message_survives_kill_9(kafka, tmp_path):
    chance = random.Random(4)
    records = [
        {"a": a, "b": a % 10 if chance.random() < 0.5 else 0} for a in chance.choices(range(50_000), k=30_000)
    ]
    monitor = {"columns": ["a", "b"], "estimator": "tournament", "memory": "16MiB"}
    with Deployment(kafka.address, tmp_path, {"monitors": {"large": monitor}}) as run:
        worker = run.start()
        run.send(records[:20_000])
        run.wait_for_count("large", 20_000)
        run.wait_for(lambda: is_saved(run), "a checkpoint")
        worker.kill()
        assert any(message.key().endswith(b"/1") for message in run.messages("-indep-changelog"))
        # Only the changelog has the first records now.
        forget(kafka.address, f"{run.name}-indep-updates")
        run.send(records[20_000:])
        run.start()
        record = run.wait_for_count("large", 30_000)

    direct = sketches.create("tournament", 2, memory=16 << 20)
    direct.update([to_column([each[name] for each in records]) for name in "ab"])
    assert record["distance"] == direct.estimate().distance
    assert record["state_bytes"] == direct.estimate().state_bytes > 2**20


def test_a_shards_gauges_leave_with_it(broker, tmp_path):
    with Deployment(broker.address, tmp_path, SIX) as run:
        run.send(RECORDS)
        first = run.start()
        run.wait_for(lambda: len(first.samples("indep_distance")) == 6, "all gauges on one worker")
        second = run.start()
        run.wait_until_shared()
        run.wait_for(lambda: second.samples("indep_distance"), "gauges on the new worker")
        shown = [
            sample.labels["monitor"]
            for worker in (first, second)
            for sample in worker.samples("indep_distance")
        ]
        assert sorted(shown) == list(SIX["monitors"])


def test_removing_a_monitor_resolves_its_alert(broker, tmp_path):
    tied = {"columns": ["a", "b"], "alerts": {"threshold": {"max": 0.1}}}
    with Deployment(broker.address, tmp_path, {"monitors": {"tied": tied}}) as run:
        run.send({"a": number % 2, "b": number % 2} for number in range(500))
        worker = run.start()
        (firing,) = run.wait_for(run.alerts, "the alert")
        worker.stop()
        assert f"FIRING threshold on tied: {firing['message']}" in worker.log
        run.edit(PAIR)
        run.start()
        (resolved,) = run.wait_for(lambda: run.alerts()[1:], "its end")
        assert (resolved["id"], resolved["status"], resolved["topology"]) == (
            firing["id"],
            "resolved",
            run.name,
        )


def test_a_spare_worker_is_ready_and_healthy(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, PAIR, partitions=1) as run:
        workers = [run.start(shards=1, stall_timeout="5s") for _ in range(2)]
        run.send(RECORDS)
        run.wait_for_count("pair", 10)
        time.sleep(6)
        assert [worker.get(probe)[0] for worker in workers for probe in ("/readyz", "/healthz")] == [200] * 4


def test_readiness_waits_for_recovery(kafka, tmp_path):
    gate = tmp_path / "gate"
    with Deployment(kafka.address, tmp_path, PAIR) as run:
        worker = run.start(prepare=partial(sabotage.hold_recovery, gate))
        run.wait_for(gate.exists, "recovery to begin")
        assert (worker.get("/readyz")[0], worker.get("/healthz")[0]) == (503, 200)
        gate.unlink()
        worker.wait_until_ready()


@pytest.mark.parametrize(
    ("stop", "part"),
    [
        (sabotage.stop_the_source_consumer, "ingest"),
        (sabotage.stop_the_agent, "fold"),
        (sabotage.stop_the_fetcher, "fold"),
    ],
)
def test_health_fails_when_a_part_stops_in_silence(kafka, tmp_path, stop, part):
    switch = tmp_path / "switch"
    with Deployment(kafka.address, tmp_path, PAIR) as run:
        worker = run.start(prepare=partial(stop, switch), stall_timeout="3s")
        run.send(RECORDS)
        run.wait_for_count("pair", 10)
        run.wait_for(lambda: worker.get("/healthz")[0] == 200, "health")
        switch.touch()

        def is_unhealthy():
            run.send(RECORDS)
            return f"{part} has stopped" in worker.get("/healthz")[1]

        run.wait_for(is_unhealthy, "the probe to fail")
        assert worker.get("/healthz")[0] == 503


def test_blocks_that_the_updates_topic_lost_are_reported(kafka, tmp_path):
    switch = tmp_path / "switch"
    switch.touch()
    with Deployment(kafka.address, tmp_path, PAIR, partitions=1) as run:
        run.send(RECORDS)
        worker = run.start(shards=1)
        run.wait_for_count("pair", 10)
        worker.stop()
        run.send(RECORDS * 7)
        worker = run.start(prepare=partial(sabotage.stop_the_agent, switch))
        run.wait_for(lambda: worker.metric("indep_consumed_records_total") == 70, "ingest")
        worker.stop()
        forget(kafka.address, f"{run.name}-indep-updates")

        run.send(RECORDS)
        worker = run.start()
        run.wait_for_count("pair", 20)
        assert worker.metric("indep_lost_offsets_total") >= 70
        assert "70 source offsets never reached shard 0" in worker.log


def test_a_foreign_message_in_the_updates_topic_is_refused(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, PAIR) as run:
        worker = run.start().wait_until_ready()
        kafka_tools.send(kafka.address, f"{run.name}-indep-updates", [b"hello"])
        assert worker.wait() == 2
        assert "not written by indep-agent" in worker.log.splitlines()[-1]


def test_a_rocksdb_restart_reads_nothing_that_it_has(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, PAIR) as run:
        run.send(RECORDS)
        worker = run.start(store="rocksdb")
        run.wait_for_count("pair", 10)
        worker.stop()
        run.send(RECORDS)
        run.start(store="rocksdb", prepare=sabotage.forbid_reading_the_changelog)
        run.wait_for_count("pair", 20)


def is_saved(run):
    """Whether the changelog holds all that the updates topic does."""
    cluster = Cluster(Settings(broker=run.address))
    partitions = [(f"{run.name}-indep-updates", shard) for shard in range(run.settings["shards"])]
    saved = cluster.committed(f"{run.name}-indep-fold", partitions)
    return {partition: commit.offset for partition, commit in saved.items()} == cluster.ends(partitions)


def forget(address, topic):
    client = kafka_tools.admin(address)
    everything = [TopicPartition(topic, number, -1) for number in kafka_tools.partitions_of(address, topic)]
    for answer in client.delete_records(everything).values():
        answer.result(60)
