"""Real workers on Apache Kafka, measured from outside. Linux only: CPU time and memory come from /proc."""

import os
import re
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import combinations, cycle, islice
from pathlib import Path

import numpy as np

from benchmarks.profiles import name_threads, profiled, thread_times
from indep_agent.settings import Settings
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.streaming.kafka.topics import TopicNames
from tests.support import kafka, load_events
from tests.support.workers import Deployment

MONITOR = {"columns": load_events.PAIR, "window": "1m"}


def monitors(count, **settings):
    """The 45 pairs, and then the same again under other seeds."""
    pairs = islice(cycle(combinations(load_events.FIELDS, 2)), count)
    return {
        f"m{seed}": {**MONITOR, "columns": list(pair), "seed": seed, **settings}
        for seed, pair in enumerate(pairs)
    }


def cpu_seconds(pid):
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def peak_mib(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


@contextmanager
def only_on(cores):
    """A process that is started meanwhile stays on these cores."""
    usual = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores or usual)
    try:
        yield
    finally:
        os.sched_setaffinity(0, usual)


def published_count(estimates):
    """Records in the published windows, summed over monitors. The windows must be tumbling."""
    return sum({(r["monitor"], r["segment"], r["window_end"]): r["count"] for r in estimates}.values())


@dataclass
class Result:
    records: int
    cpu_seconds: float
    wall_seconds: float
    peak_mib: float
    updates_bytes: float
    changelog_bytes: float

    @property
    def rate(self):
        return self.records / self.cpu_seconds


class Rig:
    def __init__(self, broker, directory):
        self.address = broker.address
        self.directory = Path(directory)
        self._logs = broker.directory / "data-0"
        self._sizes = {}
        # Where to keep a profile of each worker that drains a topic.
        self.profiles = None
        self._cluster = Cluster(Settings(broker=self.address))

    def backlog(self, count, pool=200_000, **values):
        """A new topic of `count` events, which repeat after `pool`."""
        return self.topic_of(cycle(load_events.make_events(min(pool, count), **values)), count)

    def topic_of(self, records, count, compression="none"):
        """A new topic with the first `count` of some keys and values."""
        topic = kafka.unique("events")
        kafka.create_topic(self.address, topic, load_events.PARTITIONS)
        load_events.send_backlog(self.address, topic, records, count, compression)
        self._sizes[topic] = count
        return topic

    def deployment(self, topics, monitors, format="json", settings=None, forked=False):
        """With the product's own defaults, not the quicker ones of the tests."""
        topology = {"topics": topics, "format": format, "publish_every": "5s", "monitors": monitors}
        return Deployment(
            self.address, self.directory, topology, partitions=0, settings=settings or {}, forked=forked
        )

    def drain(
        self, topic, monitors, *, wanted=None, workers=1, also=(), source=None, cores=None, **deployment
    ):
        """From the moment that the workers are ready until every record is in a published estimate.

        `wanted` is what the estimates' counts then add up to, and `source` the folder of another release.
        The workers are held to `cores`, if any are given.
        """
        total = self._sizes[topic]
        wanted = wanted or total * len(monitors)
        with self.deployment([topic, *also], monitors, **deployment) as run, ExitStack() as profiles:
            with only_on(cores):
                started = [run.start(source=source) for _ in range(workers)]
            run.wait_for(lambda: any(worker.get("/readyz")[0] == 200 for worker in started), "a worker")
            for worker in started if self.profiles else ():
                profiles.enter_context(profiled(worker.pid, self.profiles))
            cpu, began = sum(cpu_seconds(worker.pid) for worker in started), time.monotonic()
            records = total - int(run.metric("indep_consumed_records_total"))
            read_at = None
            while (published := published_count(run.estimates())) < wanted:
                if time.monotonic() - began > 900 or len(run.running) < workers:
                    raise RuntimeError(f"{published:,} of {wanted:,} were counted.\n{run.logs()}")
                if read_at is None and self._ingested(run.name, topic) >= total:
                    read_at = time.monotonic()
                time.sleep(0.2)
            if published != wanted:
                raise RuntimeError(f"{published:,} were counted, not {wanted:,}.")
            return Result(
                records,
                sum(cpu_seconds(worker.pid) for worker in started) - cpu,
                (read_at or time.monotonic()) - began,
                max(peak_mib(worker.pid) for worker in started),
                self.bytes_in(f"{run.name}-indep-updates") / total,
                self.bytes_in(f"{run.name}-*changelog") / total,
            )

    def divided(self, monitor, records, count):
        """For each of two workers: its CPU-seconds, and those of its fold thread.

        The records are sent once the shards have settled, so that no shard moves while they are counted.
        """

        def seconds(worker):
            folds = [times for name, times in thread_times(worker.pid).items() if "(fold" in name]
            return cpu_seconds(worker.pid), sum(user + kernel for user, kernel, _ in folds)

        topic = kafka.unique("events")
        kafka.create_topic(self.address, topic, load_events.PARTITIONS)
        with self.deployment([topic], {"m": monitor}, forked=True) as run:
            workers = [run.start(prepare=name_threads) for _ in range(2)]
            run.wait_until_shared()
            before = np.array(list(map(seconds, workers)))
            load_events.send_backlog(self.address, topic, records, count)
            run.wait_for(lambda: published_count(run.estimates()) == count, "every record's estimate", 900)
            return (np.array(list(map(seconds, workers))) - before).T

    def bytes_in(self, topic):
        return sum(path.stat().st_size for path in self._logs.glob(f"{topic}-*/*.log"))

    def _ingested(self, name, topic):
        partitions = [(topic, number) for number in range(load_events.PARTITIONS)]
        return sum(
            commit.offset
            for commit in self._cluster.committed(TopicNames(name).ingest_group, partitions).values()
        )


@contextmanager
def rig():
    with tempfile.TemporaryDirectory() as directory, kafka.Kafka(Path(directory, "kafka")) as broker:
        yield Rig(broker, directory)
