"""How long estimates stop when a worker does, with default settings."""

import random
import signal
import time

from tests.chaos import stream
from tests.support.kafka import Kafka
from tests.support.results import table
from tests.support.workers import Deployment

TRIALS = 3
# Enough that every shard has one.
MONITORS = {f"pair-{number}": {"columns": ["a", "b"]} for number in range(32)}
KAFKAS_DEFAULTS = {"group.initial.rebalance.delay.ms": 3000}


def measure_failover(directory):
    topology = {"publish_every": "5s", "monitors": MONITORS}
    rows = []
    with (
        Kafka(directory / "kafka", properties=KAFKAS_DEFAULTS) as cluster,
        Deployment(cluster.address, directory, topology, settings={}, forked=False) as run,
        stream.Feeder(cluster.address, run.topic, run.partitions, seed=0) as feeder,
    ):
        for name, number, limit in (("kill -9", signal.SIGKILL, 30), ("SIGTERM", signal.SIGTERM, 10)):
            times = [_outage(run, feeder, number) for _ in range(TRIALS)]
            rows.append([name, ", ".join(f"{seconds:.1f} s" for seconds in times), f"{limit} s"])
            assert max(times) <= limit, rows[-1]
    return (
        "With default settings, one of two workers is stopped. The time is from the signal until every "
        "monitor has published an estimate with all the records sent before it, and some sent after.\n\n"
        + table(["Stopped by", "Estimates resumed after", "Limit"], rows)
    )


def _outage(run, feeder, number):
    while len(run.running) < 2:
        run.start()
    run.wait_until_shared()
    time.sleep(random.uniform(5, 10))
    victim = run.running[0]
    with feeder.paused():
        began = time.monotonic()
        victim.signal(number)
        victim.wait()
        sent = len(feeder.sent)

    def resumed():
        counts = {record["monitor"]: record["count"] for record in run.estimates()}
        return len(counts) == len(MONITORS) and min(counts.values()) > sent

    run.wait_for(resumed, "estimates to resume")
    return time.monotonic() - began
