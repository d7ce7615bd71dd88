"""Known data: a seeded stream whose dependence keeps changing, and a thread that feeds it to a topic."""

import random
import threading
from collections import defaultdict, deque
from contextlib import contextmanager
from datetime import datetime

import msgspec
from confluent_kafka import Producer

from tests.support.kafka import QUIET

START = 1_700_000_000
ROUND_SECONDS = 0.1
RECORDS_PER_ROUND = 120
WINDOW = 5
SECONDS_BETWEEN_CHANGES = 80
IDLE_SECONDS = 4
FLAWED_SHARE = 0.002
WRONG_BY = (300, 3000, 29 * 3600)

# One round is one second of event time, so at that pace a monitor closes two windows a second.
MONITORS = {
    "total": {"columns": ["a", "b"]},
    "tumbling": {"columns": ["a", "b"], "window": f"{WINDOW}s", "alerts": {"accept_after": "20s"}},
    "sliding": {
        "columns": ["a", {"field": "x", "bins": [3, 6]}],
        "window": f"{3 * WINDOW}s",
        "slide": f"{WINDOW}s",
        "by": "region",
    },
    "wide": {"columns": ["user", "b"], "window": f"{4 * WINDOW}s", "where": {"region": "north"}},
    "triple": {"columns": ["a", "b", "region"], "window": f"{2 * WINDOW}s"},
    "spread": {"columns": ["a", "b"], "window": f"{4 * WINDOW}s", "by": "x", "spread": 3},
}
# Their baselines are large, and slow every recovery in this fast stream, so few episodes have them.
# Only windows of a minute or more are judged in steps.
WHOLE_RECORDS = {
    "record": {
        "fields": "all",
        "unique": "user",
        "window": f"{2 * WINDOW}s",
        "alerts": {"accept_after": "30s"},
    },
    "steps": {"fields": ["a", "b", "x"], "window": "1m", "grace": "2s", "by": "region", "spread": 3},
}
# These are too small for their tables.
_SMALL = {"columns": ["user", "x"], "memory": "4KiB"}
SAMPLED = {
    "sampled": {**_SMALL, "window": f"{8 * WINDOW}s", "slide": f"{4 * WINDOW}s", "by": "region"},
    "sampled total": _SMALL,
}


def topology(edition, reference=None, *, whole_records=False):
    """Each edition drops a monitor of the last, adds one, and changes the columns of another."""
    edited = {
        f"added-{edition}": {"columns": ["b", "x"], "window": f"{WINDOW}s"},
        "changed": {"columns": ["ab"[edition % 2], "region"]},
    }
    monitors = {
        name: spec | {"alerts": spec.get("alerts", {}) | {"reference": reference}}
        if reference and "window" in spec
        else spec
        for name, spec in (MONITORS | SAMPLED | edited).items()
    }
    if whole_records:
        monitors |= WHOLE_RECORDS
    if reference:
        del monitors["spread"]["spread"]  # the first release does not know the key
    return {"time": "t", "idle_after": f"{IDLE_SECONDS}s", "publish_every": "700ms", "monitors": monitors}


def seconds_of(instant):
    return instant and int(datetime.fromisoformat(instant).timestamp()) - START


def round_of(seed, second, *, flawed, changes_from=0):
    """The records of one second. If `flawed`, a few have a time far ahead, or text that has no bin."""
    chance = random.Random(f"{seed} {second}")
    twist = max(second - changes_from, 0) // SECONDS_BETWEEN_CHANGES % 3
    for _ in range(RECORDS_PER_ROUND):
        a = chance.randrange(3)
        flaws = [{"t": START + second + chance.choice(WRONG_BY)}, {"x": "text"}]
        yield (
            {
                "t": START + second,
                "a": a,
                "b": (a + twist) % 3 if chance.random() < 0.6 else chance.choice([0, 1, 2, None]),
                "x": chance.randrange(5) + (2 * a if twist else 0),
                "region": chance.choice(["north", "south"]),
                "user": f"u{chance.getrandbits(11)}",
            }
            | (chance.choice(flaws) if chance.random() < FLAWED_SHARE and flawed else {})
        )


class Feeder:
    """Sends a round at a time, dealt out over the partitions. `logs` holds what each partition was sent."""

    def __init__(self, address, topic, partitions, seed, round_seconds=ROUND_SECONDS):
        self._address, self._topic, self._seed = address, topic, seed
        self.partitions, self.round_seconds = partitions, round_seconds
        self.second = self.rounds = 0
        self.flawed = False
        # The second from which the time to each change of the dependence is counted.
        self.changes_from = 0
        # A partition, and the second that all of its records are dated.
        self.stuck = None
        self.sent = []
        self.logs = defaultdict(list)
        # A partition to send nothing, and one to send only a trickle of its share.
        self.idle = self.behind = None
        self._owed = deque()
        self._failures = []
        self._turn = threading.Lock()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self.reconnect()

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join(60)

    def reconnect(self):
        """After a change to the topic, which a running producer would be slow to notice."""
        self._producer = Producer(
            {
                "bootstrap.servers": self._address,
                "enable.idempotence": True,
                "reconnect.backoff.max.ms": 500,
                "on_delivery": lambda error, _: error and self._failures.append(error),
                **QUIET,
            }
        )

    @contextmanager
    def paused(self):
        with self._turn:
            yield

    def send_now(self, partition, records):
        """The feeder must be paused."""
        for record in records:
            self._send(partition, msgspec.json.encode(record))
        assert self._producer.flush(60) == 0

    def check(self):
        assert not self._failures, f"the harness could not send its data: {self._failures[0]}"

    def _run(self):
        while not self._done.wait(self.round_seconds):
            with self._turn:
                self._send_round()

    def _send_round(self):
        receiving = [number for number in range(self.partitions) if number != self.idle]
        records = round_of(self._seed, self.second, flawed=self.flawed, changes_from=self.changes_from)
        for place, record in enumerate(records):
            partition = receiving[place % len(receiving)]
            if self.stuck and partition == self.stuck[0]:
                record["t"] = START + self.stuck[1]
            value = msgspec.json.encode(record)
            if partition == self.behind:
                self._owed.append((partition, value))
            else:
                while self._owed and self.behind is None:
                    self._send(*self._owed.popleft())
                self._send(partition, value)
        if self._owed:
            self._send(*self._owed.popleft())
        while self._producer.flush(1) and not self._done.is_set():
            pass
        self.second += 1
        self.rounds += 1

    def _send(self, partition, value):
        self._producer.produce(self._topic, value, partition=partition)
        self.sent.append(value)
        self.logs[partition].append(len(self.sent) - 1)
