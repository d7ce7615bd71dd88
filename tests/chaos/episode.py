"""One topology under a run of faults, and the comparison of all that it published with `scan`."""

import math
import random
import signal
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial

from confluent_kafka import TopicPartition
from confluent_kafka.admin import OffsetSpec

from indep_agent.streaming.fold.changelog import Changelog
from indep_agent.streaming.fold.store import MemoryCopy
from tests.chaos import incidents, stream, traps
from tests.chaos.replay import replay
from tests.chaos.stream import seconds_of
from tests.support import kafka
from tests.support.release import released_source
from tests.support.webhook import webhook
from tests.support.workers import QUICK, Deployment, scan

SHARDS = 3
# What must agree across an upgrade. The rest of a record is wording, or differs between releases.
FIGURES = ("count", "distance", "noise_floor", "excess", "p_value", "exact", "kind", "segment", "window_end")


class Episode:
    """`cluster` is a `kafka.Kafka`, or anything with an address if no fault touches the brokers.

    An episode that is `from_release` begins with the first release's workers, and must first be upgraded.
    """

    def __init__(
        self,
        cluster,
        directory,
        seed,
        store,
        *,
        from_release=False,
        whole_records=False,
        round_seconds=stream.ROUND_SECONDS,
    ):
        self.cluster, self.directory = cluster, directory
        self.chance = random.Random(seed)
        settings = {
            **QUICK,
            "shards": SHARDS,
            "checkpoint_every": "700ms",
            "store": store,
            "log_level": "debug",
        }
        # The default reference differs between the releases.
        self.reference = "previous" if from_release else None
        self.source = released_source() if from_release else None
        # The stream's second from which only this release's workers have run.
        self.upgraded_at = None
        self.whole_records = whole_records
        topology = stream.topology(0, self.reference, whole_records=whole_records)
        self.run = Deployment(cluster.address, directory, topology, partitions=3, settings=settings)
        self.feeder = stream.Feeder(cluster.address, self.run.topic, 3, seed, round_seconds)
        self.feeder.flawed = not from_release
        # The first release may fire a window later than `scan` does, so nothing changes until it is gone.
        self.feeder.changes_from = math.inf if from_release else 0
        # Places in `feeder.sent` of records that Kafka deleted before any worker could read them.
        self.deleted = set()
        self.edits = 0
        self.tally = Counter()

    def __enter__(self):
        self._servers = ExitStack()
        self.hook = self._servers.enter_context(webhook())
        self.feeder.__enter__()
        return self

    def __exit__(self, failure, *_):
        if failure:
            for worker in self.run.running:
                worker.signal(signal.SIGUSR1)
            time.sleep(1)
        self.feeder.__exit__()
        self.run.__exit__()
        self._servers.close()

    def start(self):
        taken = [worker.address for worker in self.run.running]
        ways_in = [proxy.address for proxy in getattr(self.cluster, "proxies", ())]
        return self.run.start(
            address=min(ways_in, key=taken.count, default=None),
            prepare=partial(traps.install, self.directory),
            source=self.source,
            # The first release has no incidents.
            **({} if self.source else {"notify": self.hook.url}),
        )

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

    def has_outlasted_idleness(self, since):
        """Whether several windows, and over `idle_after` by the clock, have passed since that second."""
        rounds = max((stream.IDLE_SECONDS + 1) / self.feeder.round_seconds, 4 * stream.WINDOW)
        return self.feeder.second > since + rounds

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

    def held(self):
        """The places in `feeder.sent` of the records that the source topic still holds."""
        logs = self.feeder.logs
        asked = {TopicPartition(self.run.topic, number): OffsetSpec.earliest() for number in logs}
        client = kafka.admin(self.cluster.address)
        starts = {at.partition: each.result(60).offset for at, each in client.list_offsets(asked).items()}
        return sorted(place for number, log in logs.items() for place in log[starts[number] :])

    def expected(self, places=None):
        """What `scan` makes of these records, or of all that were sent. The feeder must be paused."""
        data, sent = self.directory / "sent.jsonl", self.feeder.sent
        kept = (sent[place] for place in places or range(len(sent)) if place not in self.deleted)
        data.write_bytes(b"\n".join(kept))
        return scan(data, self.run.topology_file)

    def verify(self):
        # A quick fault can be over before the stream's first change, which would leave no alert to compare.
        enough = self.feeder.changes_from + stream.SECONDS_BETWEEN_CHANGES + 4 * stream.WINDOW
        self.run.wait_for(lambda: self.feeder.rounds > enough, "the stream's first change")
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
            self.run.wait_for_count("sampled total", len(self.feeder.sent) - len(self.deleted))
            self._verify_incidents(horizon)
            self.scale_to(0)

            self._compare_last("total", windows)
            self._compare("windows", due, self._closed_windows(), horizon, stream.MONITORS)
            self._compare_alerts(alerts, horizon, stream.MONITORS)
            if self.whole_records:
                self._compare("whole records", due, self._closed_windows(), horizon, stream.WHOLE_RECORDS)
                self._compare_alerts(alerts, horizon, stream.WHOLE_RECORDS, "alerts of whole records")
            self._verify_samples(due, horizon)
            self.tally["records"] += self.run.estimates("total")[-1]["count"]
        for worker in self.run.workers:
            assert "Exception in thread" not in worker.log, worker.log
            self.tally["stalled recoveries"] += worker.log.count("Recovery has stalled")

    def _verify_incidents(self, horizon):
        """Incidents and notifications trail their alerts, so they are given time to be right."""
        monitors = stream.MONITORS | stream.WHOLE_RECORDS | stream.SAMPLED

        def flaws():
            published = incidents.latest_incidents(self.run)
            return list(incidents.flaws(published, self.run.alerts(), self.hook.taken, monitors, horizon))

        self.run.wait_for(lambda: not flaws(), lambda: f"the incidents to be right: {flaws()[:3]}")
        self.tally["incidents"] += len(incidents.latest_incidents(self.run))
        self.tally["notifications"] += len(self.hook.taken)

    def _closed_windows(self):
        return _grouped((record for record in self.run.estimates() if record["final"]), _key)

    def _verify_samples(self, scanned, horizon):
        """Their counts are `scan`'s, and all else is what an undisturbed shard makes of the same blocks."""
        published = self._closed_windows()
        self._compare("sampled counts", scanned, published, horizon, stream.SAMPLED, ["count"])
        windows, alerts = replay(self.run, stream.SAMPLED, SHARDS)
        if self.upgraded_at is None:
            self._compare_last("sampled total", windows)
            self._compare_alerts(alerts, horizon, stream.SAMPLED)
        # The first release's checkpoints trimmed the sample, so its windows cannot be repeated.
        since = float("-inf") if self.upgraded_at is None else self.upgraded_at
        due = {_key(w): w for w in windows if _is_due(w, horizon) and seconds_of(w["window_start"]) >= since}
        published = {key: copies for key, copies in published.items() if seconds_of(key[2]) >= since}
        self._compare("sampled windows", due, published, horizon, stream.SAMPLED)
        self.tally["inexact windows"] += sum(not window["exact"] for window in due.values())

    def _compare_last(self, monitor, windows):
        expected = next(record for record in windows if record["monitor"] == monitor)
        last = self.run.estimates(monitor)[-1]
        assert last == expected | {"final": False}, f"{last} differs from {expected}"

    def _compare_alerts(self, alerts, horizon, monitors, what="alerts"):
        due = {_alert_key(event): event for event in alerts if _is_due(event, horizon)}
        self._compare(what, due, _grouped(self.run.alerts(), _alert_key), horizon, monitors)

    def _compare(self, what, expected, published, horizon, monitors, fields=None):
        expected = {key: record for key, record in expected.items() if record["monitor"] in monitors}
        published = {
            key: copies
            for key, copies in published.items()
            if copies[0]["monitor"] in monitors and _is_due(copies[0], horizon)
        }
        assert published.keys() == expected.keys(), (
            f"{what} missing or extra: {published.keys() ^ expected.keys()}"
        )
        fields = fields or (None if self.upgraded_at is None else FIGURES)
        for key, copies in published.items():
            wanted = {name: value for name, value in expected[key].items() if not fields or name in fields}
            for copy in copies:
                differences = {
                    name: (copy[name], value) for name, value in wanted.items() if copy[name] != value
                }
                assert not differences, f"{what}: {key} differs: {differences}"
        if what != "sampled counts":
            self.tally[what] += len(expected)
            self.tally["repeats"] += sum(len(copies) - 1 for copies in published.values())


def _is_due(record, horizon):
    """The monitors that edits bring and take are checked by the fault that makes the edits."""
    end = seconds_of(record["window_end"])
    return (
        record["monitor"] in stream.MONITORS | stream.WHOLE_RECORDS | stream.SAMPLED
        and end is not None
        and end <= horizon
    )


def _key(record):
    return record["monitor"], record["segment"], record["window_start"]


def _alert_key(event):
    return event["id"], event["status"]


def _grouped(records, key):
    groups = {}
    for record in records:
        groups.setdefault(key(record), []).append(record)
    return groups
