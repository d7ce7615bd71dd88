"""An upgrade of the brokers gives every topic its first id, in place of the zero id."""

import json
from functools import partial

import pytest

from indep_agent.streaming.ingest.partitions import Position
from indep_agent.streaming.kafka.cluster import ZERO_TOPIC_ID, Commit
from tests.support.kafka_blocks import blocks_of, shard_of, state_of, topology_of
from tests.support.kafka_sabotage import hide_topic_ids
from tests.support.workers import Deployment

TIED = {"tied": {"columns": ["a", "b"], "alerts": {"threshold": {"max": 0.1}}}}
RECORDS = [{"a": number % 2, "b": number % 2} for number in range(500)]


def test_a_running_worker_counts_nothing_again_and_its_successor_sees_no_reset(kafka, tmp_path):
    (switch := tmp_path / "no ids").touch()
    with Deployment(kafka.address, tmp_path, {"monitors": TIED}) as run:
        worker = run.start(prepare=partial(hide_topic_ids, switch))
        run.send(RECORDS)
        run.wait_for(lambda: run.messages(".incidents"), "an incident")
        switch.unlink()
        run.send(RECORDS[:7])
        run.wait_for_count("tied", 507)
        worker.stop()
        successor = run.start()
        run.send(RECORDS[:7])
        run.wait_for_count("tied", 514)
        run.wait_for(lambda: b"A" * 22 not in run.messages("-indep-incidents")[-1].value(), "the new ids")
        assert {json.loads(each.value())["status"] for each in run.messages(".incidents")} == {"firing"}
        assert "was deleted" not in worker.log + successor.log


@pytest.mark.parametrize(
    ("ids", "counted"),
    [([ZERO_TOPIC_ID, "real", ZERO_TOPIC_ID, "real"], 500), ([ZERO_TOPIC_ID, "real", "created again"], 1000)],
)
def test_a_shard_drops_the_repeats_unless_one_real_id_follows_another(ids, counted):
    topology = topology_of(TIED)
    shard = shard_of(topology)
    for topic_id in ids:
        shard.fold(*blocks_of(topology, [RECORDS], {0: (0, 500)}, topic_id=topic_id))
    assert state_of(shard, "tied").tally.counted == counted


def test_a_commit_from_before_the_upgrade_holds():
    commit = Commit(7, f"1 {ZERO_TOPIC_ID} clock 5")
    assert Position.of_commit(commit, "real", "clock") == Position("real", 7, 5)
