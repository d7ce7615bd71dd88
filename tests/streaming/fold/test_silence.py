"""When shards call a topic silent. The blocks are made by hand, with any wall clock that a test needs."""

import json
import random

import numpy as np
import pytest
from confluent_kafka import Message
from msgspec.structs import replace

from indep_agent.incidents.gathering import incidents_of
from indep_agent.monitoring.record import AlertEvent
from indep_agent.monitoring.segments.spreading import part_of
from indep_agent.records import MessageDecoder
from indep_agent.streaming.fold.changelog import Changelog
from indep_agent.streaming.fold.shard import Shard
from indep_agent.streaming.fold.store import MemoryCopy
from indep_agent.streaming.ingest.routing import Router, TopicReading
from indep_agent.streaming.wire.acceptance import Acceptance
from indep_agent.streaming.wire.arrays import Origins
from indep_agent.streaming.wire.blocks import Block, TopicView, routes_by_shard
from indep_agent.streaming.wire.framing import unseal
from indep_agent.topology import parse_topology
from tests.support.kafka_blocks import save

MINUTE, HOUR, DAY = 60, 3600, 86_400
MONDAY = 1_709_510_400
SHARDS = 2
STALE = {"columns": ["a", "b"], "alerts": {"stale": "15m"}}
HOURLY = {"fields": "all", "window": "1h"}


class Worker:
    """Topics of one partition, their ingest and every shard. `now` is the wall clock, in seconds."""

    def __init__(self, monitor, topics=("orders",), *, now=MONDAY, restarts=False):
        self.now, self.outputs, self.restarts = now, [], restarts
        self.ends = dict.fromkeys(topics, 0)
        self.unchanged_since = dict.fromkeys(topics, now)
        self._read, self._clocks = dict(self.ends), {topic: {} for topic in topics}
        self._copies, self._chance = [MemoryCopy() for _ in range(SHARDS)], random.Random(0)
        self.start(monitor)
        for topic in topics:
            self.send([], topic)

    def start(self, monitor):
        written = {"name": "t", "topics": list(self.ends), "time": "t", "monitors": {"m": monitor}}
        self.topology = parse_topology(written)
        self._router = Router(self.topology, SHARDS, 900_000)
        self._shards = list(map(self._loaded, range(SHARDS)))
        for number in range(SHARDS):
            self._commit(number)

    def send(self, times, topic="orders"):
        """Write records with these times, and read them."""
        values = ({"t": t, "a": self._chance.randrange(3), "b": self._chance.randrange(2)} for t in times)
        messages = [Message(topic=topic, value=json.dumps(value).encode()) for value in values]
        first = self._read[topic]
        if messages:
            self.ends[topic] = self._read[topic] = first + len(messages)
            self.unchanged_since[topic] = self.now
        origins = Origins(np.zeros(len(messages), np.int64), first + np.arange(len(messages)))
        batch = MessageDecoder(self.topology, topic).decode(messages) if messages else None
        views = {
            name: TopicView(
                "id",
                [self.ends[name]],
                [0] * (self.now - since >= 30),
                unchanged=(1000 * since, 1000 * self.now) if since < self.now else None,
            )
            for name, since in self.unchanged_since.items()
        }
        moves = {0: (first, first + len(messages))}
        reading = TopicReading(topic, origins, batch, moves, clocks=self._clocks[topic])
        for routed in self._router.route(reading, views):
            self._clocks[topic] = routed.clocks
            for number, value in routed.blocks.items():
                self._fold(
                    number, replace(unseal("block", value, Block), written_at=1000 * self.now).to_bytes()
                )

    def run(self, seconds, rates=lambda topic, now: 0, *, every=10 * MINUTE, lag=0):
        """Let time pass. `rates` gives the records of each `every`, which are dated `lag` in the past."""
        for _ in range(seconds // every):
            start, self.now = self.now, self.now + every
            counts = {each: round(rates(each, start) * self._chance.uniform(0.9, 1.1)) for each in self.ends}
            self.unchanged_since |= {topic: self.now for topic, count in counts.items() if count}
            for topic, count in counts.items():
                self.send([start - lag + every * (at + 0.5) / count for at in range(count)], topic)

    def accept(self, alert):
        for number in range(SHARDS):
            self._fold(number, Acceptance(("m",), None, frozenset([alert])).to_bytes())

    def events(self, kind="stale"):
        return [each for each in self.outputs if isinstance(each, AlertEvent) and each.kind == kind]

    def statuses(self):
        return [event.status for event in self.events()]

    def latest(self):
        states = [state for shard in self._shards for state in shard.monitors.states.values()]
        for state in states:
            list(state.refreshing())
        return [record for state in states for record in state.latest()]

    def _loaded(self, number):
        routes = routes_by_shard(self.topology, SHARDS)[number]
        return Shard(self.topology, routes, Changelog(self._copies[number], 1), SHARDS)

    def _fold(self, number, value):
        self._shards[number].fold(value)
        self._commit(number)

    def _commit(self, number):
        shard = self._shards[number]
        assert not shard.monitors.aside
        shard.relays.prepare(900_000)
        relays = shard.relays.take()
        self.outputs += shard.monitors.last_outputs
        shard.monitors.last_outputs.clear()
        for monitor, state in shard.monitors.with_outputs().items():
            self.outputs += state.outbox
            state.clear_outbox(len(state.outbox))
            shard.monitors.mark_changed(monitor)
        if self.restarts:
            save(shard)
            self._shards[number] = self._loaded(number)
        for other, relay in relays:
            self._fold(other, relay)


def steady(topic, now):
    return 120


def office_hours(topic, now):
    return 120 * (8 * HOUR <= now % DAY < 18 * HOUR and (now - MONDAY) // DAY % 7 < 5)


def silent(monitor=STALE, **keywords):
    worker = Worker(monitor, restarts=True, **keywords)
    worker.run(10 * MINUTE, steady)
    worker.run(15 * MINUTE, every=MINUTE)
    assert worker.statuses() == ["firing"]
    return worker


@pytest.mark.parametrize(
    "watched", [{"columns": ["a", "b"]}, {"fields": "all"}, HOURLY, HOURLY | {"by": "a", "spread": 2}]
)
def test_stale_fires_once_at_its_limit_and_resolves_with_one_id_through_restarts(watched):
    worker = Worker(watched | {"alerts": {"stale": "15m"}}, restarts=True)
    worker.run(10 * MINUTE, steady)
    worker.run(14 * MINUTE, every=MINUTE)
    assert worker.events() == []
    worker.run(10 * MINUTE, every=MINUTE)
    (fired,) = worker.events()
    assert fired.message == "No record has come for 15m, since 00:10 UTC. The limit is 15m."
    assert (fired.columns, fired.segment) == ((), None)
    assert ("stale",) in {record.alerts for record in worker.latest()}
    worker.run(MINUTE, steady, every=MINUTE)
    assert [(event.id, event.status) for event in worker.events()[1:]] == [(fired.id, "resolved")]
    assert {record.alerts for record in worker.latest()} == {()}
    worker.run(20 * MINUTE)
    assert len({event.id for event in worker.events()}) == 2


def test_a_topic_that_never_had_a_record_is_silent_too():
    worker = Worker(STALE)
    worker.run(20 * MINUTE)
    assert worker.statuses() == ["firing"]


def test_records_that_are_waiting_to_be_read_are_no_silence():
    worker = Worker(STALE)
    worker.run(10 * MINUTE, steady)
    worker.ends["orders"] += 1
    worker.run(DAY)
    assert worker.events() == []


def test_after_an_outage_producers_get_five_minutes_and_the_silence_keeps_its_start():
    worker = Worker(STALE)
    worker.run(10 * MINUTE, steady)
    worker.now = worker.unchanged_since["orders"] = worker.now + 3 * HOUR
    worker.run(4 * MINUTE, every=MINUTE)
    assert worker.events() == []
    worker.run(MINUTE, every=MINUTE)
    assert "for 3h, since 00:10 UTC" in worker.events()[0].message


def test_an_accepted_silence_ends_and_the_next_one_fires():
    worker = silent()
    worker.accept("another alert")
    assert worker.statuses() == ["firing"]
    worker.accept(worker.events()[0].id)
    worker.run(HOUR)
    assert worker.statuses() == ["firing", "resolved"]
    assert [event.outcome for event in worker.events()] == [None, "accepted"]
    worker.run(10 * MINUTE, steady)
    worker.run(20 * MINUTE)
    assert worker.statuses() == ["firing", "resolved", "firing"]


@pytest.mark.parametrize(
    ("edited", "reason"),
    [
        ({"columns": ["a", "b"]}, "settings changed"),
        (STALE | {"alerts": {"stale": "1d"}}, "settings changed"),
        ({"columns": ["b", "a"]}, "removed or changed"),
    ],
)
def test_an_edit_ends_it_at_once(edited, reason):
    worker = silent()
    worker.start(edited)
    fired, ended = worker.events()
    assert (ended.id, ended.outcome) == (fired.id, "removed") and reason in ended.message
    worker.run(HOUR)
    assert len(worker.events()) == 2


@pytest.mark.parametrize("spread", [1, 2])
@pytest.mark.parametrize("alerts", [{"stale": "15m"}, {}], ids=["stale", "habit"])
def test_by_topic_each_falls_silent_by_itself(alerts, spread):
    topics = ("orders", "refunds", "carts")
    assert {part_of(topic, 2) for topic in topics[1:]} == {0, 1}
    worker = Worker(HOURLY | {"by": "$topic", "spread": spread, "alerts": alerts}, topics)
    worker.run(HOUR if alerts else 2 * DAY + 6 * HOUR, lambda *_: 720, every=HOUR)
    worker.run(HOUR, lambda topic, now: 120 * (topic == "orders"))
    worker.run(10 * MINUTE, lambda topic, now: 120 * (topic != "carts"))
    assert {(event.segment, event.status) for event in worker.events()} == {
        ("refunds", "firing"),
        ("refunds", "resolved"),
        ("carts", "firing"),
    }


def test_without_by_topic_all_must_be_silent():
    worker = Worker(STALE, ("orders", "refunds"))
    worker.run(HOUR, lambda topic, now: topic == "orders")
    assert worker.events() == []
    worker.run(20 * MINUTE)
    assert worker.statuses() == ["firing"]


@pytest.mark.parametrize("by", [{}, {"by": "b"}], ids=["whole", "segmented"])
def test_by_habit_it_fires_in_the_window_and_is_one_incident_with_the_volume_alert(by):
    worker = Worker(HOURLY | by)
    worker.run(2 * DAY + 6 * HOUR, lambda *_: 900, every=HOUR)
    worker.restarts = True
    worker.run(15 * MINUTE, every=MINUTE)
    assert worker.events() == []
    worker.run(2 * MINUTE, every=MINUTE)
    assert "In 10m there are usually about 1" in worker.events()[0].message
    worker.run(3 * MINUTE, every=MINUTE)
    worker.run(2 * HOUR + 40 * MINUTE)
    worker.run(3 * HOUR, lambda *_: 150)
    assert worker.statuses() == ["firing", "resolved"] and worker.events("volume")
    incidents = incidents_of(worker.topology, worker.outputs)
    assert len({incident.id for incident in incidents}) == 1 and incidents[-1].status == "resolved"


def test_nights_and_weekends_are_no_silence_but_a_working_morning_is():
    worker = Worker(HOURLY, now=MONDAY + 8 * HOUR)
    worker.run(15 * DAY, lambda *at: 6 * office_hours(*at), every=HOUR)
    assert worker.events() == []
    # The first hour may be like the one before it, as when an office opens late.
    worker.run(HOUR + 30 * MINUTE)
    assert worker.statuses() == ["firing"]


@pytest.mark.parametrize(
    ("alerts", "rate", "lag"),
    [({}, 12, 0), ({}, 700, 30 * DAY), ({"volume": False}, 700, 0), (False, 700, 0)],
    ids=["sparse", "a replay", "volume off", "alerts off"],
)
def test_no_habit_speaks_for(alerts, rate, lag):
    worker = Worker(HOURLY | {"alerts": alerts})
    worker.run(2 * DAY + 6 * HOUR, lambda *_: rate, every=HOUR, lag=lag)
    worker.run(6 * HOUR)
    assert worker.events() == []


def test_a_topic_that_is_loaded_in_batches_is_silent_only_when_it_misses_one():
    worker = Worker(HOURLY)
    for _ in range(20):
        worker.run(3 * HOUR, every=30 * MINUTE)
        worker.send(np.linspace(worker.now - 3 * HOUR, worker.now - 1, 2_000).tolist())
    assert worker.events() == []
    worker.run(7 * HOUR)
    assert worker.statuses() == ["firing"]
