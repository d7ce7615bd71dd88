"""One topology under a run of faults, and the comparison of all that it published with `scan`."""

import random
import signal
import time
from collections import Counter
from datetime import datetime
from functools import partial

from indep_agent.streaming.fold.changelog import Changelog
from indep_agent.streaming.fold.store import MemoryCopy
from tests.chaos import stream, traps
from tests.support import kafka
from tests.support.workers import QUICK, Deployment, scan

SHARDS = 3


class Episode:
    """`cluster` is a `kafka.Kafka`, or anything with an address if no fault touches the brokers."""

    def __init__(self, cluster, directory, seed, store):
        self.cluster, self.directory = cluster, directory
        self.chance = random.Random(seed)
        settings = {**QUICK, "shards": SHARDS, "store": store, "log_level": "debug"}
        self.run = Deployment(cluster.address, directory, stream.topology(0), partitions=3, settings=settings)
        self.feeder = stream.Feeder(cluster.address, self.run.topic, 3, seed)
        # Places in `feeder.sent` of records that Kafka deleted before any worker could read them.
        self.deleted = set()
        self.edits = 0
        self.tally = Counter()

    def __enter__(self):
        self.feeder.__enter__()
        return self

    def __exit__(self, failure, *_):
        if failure:
            for worker in self.run.running:
                worker.signal(signal.SIGUSR1)
            time.sleep(1)
        self.feeder.__exit__()
        self.run.__exit__()

    def start(self):
        return self.run.start(prepare=partial(traps.install, self.directory))

    def scale_to(self, workers):
        """Ends with that many ready, each owning some of the shards."""
        while len(self.run.running) > workers:
            self.any_worker().stop()
        for _ in range(workers - len(self.run.running)):
            self.start()
        if workers:
            self.run.wait_until_shared()

    def any_worker(self):
        return self.chance.choice(self.run.running)

    def kill_all(self):
        for worker in self.run.running:
            worker.kill()

    def pause(self):
        """For a random moment, so that a fault lands anywhere in the workers' cycle."""
        time.sleep(self.chance.uniform(0, 0.7))

    def closed_through(self, monitor="tumbling"):
        """In the stream's seconds."""
        ends = (record["window_end"] for record in reversed(self.run.estimates(monitor)) if record["final"])
        return seconds_of(next(ends, None)) or 0

    def wait_until_caught_up(self):
        """Until a window that is still to be sent has closed, and every running worker has taken part."""
        now = self.feeder.second
        living = self.run.running
        self.run.wait_for(
            lambda: self.closed_through() > now or living != self.run.running,
            lambda: f"windows past second {now}; closed through {self.closed_through()}",
        )
        assert living == self.run.running, f"a worker died of its own accord:\n{self.run.logs()}"

    def wait_until_counted(self):
        """The feeder must be paused."""
        self.run.wait_for_count("total", len(self.feeder.sent) - len(self.deleted))

    def stored(self):
        """A copy of each partition of the changelog, as it is in Kafka now."""
        copies = [MemoryCopy() for _ in range(SHARDS)]
        for message in kafka.read(self.cluster.address, f"{self.run.name}-indep-changelog"):
            copies[message.partition()].write([(message.key(), message.value())], message.offset())
        return copies

    def stored_monitors(self):
        return {monitor for copy in self.stored() for monitor in Changelog(copy, 0).read()}

    def expected(self):
        """What `scan` makes of the data so far. The feeder must be paused."""
        data = self.directory / "sent.jsonl"
        kept = (value for place, value in enumerate(self.feeder.sent) if place not in self.deleted)
        data.write_bytes(b"\n".join(kept))
        return scan(data, self.run.topology_file)

    def verify(self):
        # A quick fault can be over before the stream's first change, which would leave no alert to compare.
        enough = stream.SECONDS_BETWEEN_CHANGES + 4 * stream.WINDOW
        self.run.wait_for(lambda: self.feeder.second > enough, "the stream's first change")
        self.wait_until_caught_up()
        with self.feeder.paused():
            self.feeder.check()
            self.wait_until_counted()
            windows, alerts = self.expected()
            # The longest grace is two seconds.
            horizon = self.feeder.second - 4
            due = {_key(record): record for record in windows if _is_due(record, horizon)}
            self.run.wait_for(
                lambda: due.keys() <= self._closed_windows().keys(),
                lambda: f"the windows {sorted(due.keys() - self._closed_windows().keys(), key=str)[:5]}",
            )
            self.scale_to(0)

            total = next(record for record in windows if record["monitor"] == "total")
            last = self.run.estimates("total")[-1]
            assert last == total | {"final": False}, f"{last} differs from scan's {total}"
            self._compare("windows", due, self._closed_windows(), horizon)
            due = {_alert_key(event): event for event in alerts if _is_due(event, horizon)}
            self._compare("alerts", due, _grouped(self.run.alerts(), _alert_key), horizon)
            self.tally["records"] += total["count"]
        for worker in self.run.workers:
            assert "Exception in thread" not in worker.log, worker.log
            self.tally["stalled recoveries"] += worker.log.count("Recovery has stalled")

    def _closed_windows(self):
        return _grouped((record for record in self.run.estimates() if record["final"]), _key)

    def _compare(self, what, expected, published, horizon):
        published = {key: copies for key, copies in published.items() if _is_due(copies[0], horizon)}
        assert published.keys() == expected.keys(), (
            f"{what} missing or extra: {published.keys() ^ expected.keys()}"
        )
        for key, copies in published.items():
            for copy in copies:
                differences = {
                    name: (copy[name], value) for name, value in expected[key].items() if copy[name] != value
                }
                assert not differences, f"{key} differs from scan: {differences}"
        self.tally[what] += len(expected)
        self.tally["repeats"] += sum(len(copies) - 1 for copies in published.values())


def seconds_of(instant):
    return instant and int(datetime.fromisoformat(instant).timestamp()) - stream.START


def _is_due(record, horizon):
    """The monitors that edits bring and take are checked by the fault that makes the edits."""
    end = seconds_of(record["window_end"])
    return record["monitor"] in stream.MONITORS and end is not None and end <= horizon


def _key(record):
    return record["monitor"], record["segment"], record["window_start"]


def _alert_key(event):
    return event["id"], event["status"]


def _grouped(records, key):
    groups = {}
    for record in records:
        groups.setdefault(key(record), []).append(record)
    return groups
