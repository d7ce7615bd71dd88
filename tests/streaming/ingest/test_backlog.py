"""A large backlog must not become a large worker."""

import random
import time
from functools import partial

import pytest

from indep_agent.streaming.tools.broker import embedded_broker
from tests.support import kafka as kafka_tools
from tests.support import kafka_sabotage as sabotage
from tests.support.workers import Deployment

START = 1_700_000_000


def test_memory_does_not_follow_the_backlog(kafka, tmp_path):
    value = b'{"a": 1, "b": 2, "padding": "%s"}' % (b"x" * 4000)
    peaks = []
    for count in (50_000, 150_000):
        with Deployment(kafka.address, tmp_path, {"monitors": {"pair": {"columns": ["a", "b"]}}}) as run:
            run.send([value] * count)
            worker = run.start(prepare=sabotage.slow_the_fold)
            run.wait_for_count("pair", count)
            peaks.append(worker.peak_memory)
    assert peaks[1] - peaks[0] < 0.25 * 100_000 * len(value)


def test_a_partition_that_runs_ahead_is_held_back(kafka, tmp_path):
    """While partition 1 is not read, every window that partition 0 reaches stays open."""
    topology = {"time": "t", "monitors": {"window": {"columns": ["a", "b"], "window": "1s", "alerts": False}}}
    template = b'{"a": 1, "b": 2, "t": %d, "padding": "%s"}'
    with Deployment(kafka.address, tmp_path, topology, partitions=2) as run:
        gate = tmp_path / "gate"
        ahead = [template % (START + n // 100, b"x" * 1000) for n in range(20_000)]
        behind = [template % (START + n // 150, b"") for n in range(30_000)]
        for partition, values in enumerate((ahead, behind)):
            kafka_tools.send(kafka.address, run.topic, values, partition=partition)
        gate.touch()
        worker = run.start(prepare=partial(sabotage.withhold_partition_1, gate))

        def progress():
            return worker.metric("indep_consumed_records_total")

        run.wait_for(lambda: progress() >= 2000, "partition 0 to get ahead")
        time.sleep(2)
        assert progress() < 5000
        gate.unlink()
        run.wait_for(
            lambda: worker.metric("indep_counted_records") == 50_000, "both partitions to be counted"
        )
        assert worker.metric("indep_late_records") == 0


@pytest.mark.slow
def test_blocks_wait_for_the_fold_on_the_embedded_broker(tmp_path):
    """The blocks come to more than it keeps, and the fold starts only when ingest has had every chance."""
    noise, switch = random.Random(0), tmp_path / "gate"
    topology = {"monitors": {"pair": {"columns": ["a", "b"], "memory": "256KiB"}}}
    with embedded_broker() as address, Deployment(address, tmp_path, topology) as run:
        run.send({"a": noise.randbytes(500).hex(), "b": 1} for _ in range(14_000))
        worker = run.start(prepare=partial(sabotage.hold_recovery, switch))
        run.wait_for(
            lambda: switch.exists() and worker.metric("indep_consumed_records_total"), "ingest to begin"
        )
        time.sleep(2)
        switch.unlink()
        run.wait_for_count("pair", 14_000)
        assert worker.metric("indep_lost_offsets_total") == 0
