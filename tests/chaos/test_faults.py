"""Each fault once. `python -m tests.chaos` mixes them at length."""

import pytest

from tests.chaos import faults, incidents
from tests.chaos.episode import Episode
from tests.chaos.network import proxied_kafka
from tests.support.kafka import Kafka, require_kafka

# Each waits out several sessions, so the short run keeps to those where a zombie can do most harm.
FREEZES = {
    name: fault for name, fault in faults.FREEZES.items() if name.endswith(("again", "wakes", "manifest"))
}
ROLLING_UPGRADE = {name: fault for name, fault in faults.UPGRADES.items() if name.endswith("at a time")}
NETWORK = {name: fault for name, fault in faults.NETWORK.items() if not name.endswith("again")}


def inject(cluster, directory, chosen, store):
    episode = Episode(cluster, directory, 1, store, from_release=next(iter(chosen)) in faults.UPGRADES)
    tally = faults.inject(episode, chosen.items(), print)
    assert tally["inexact windows"] > 0
    assert tally["windows"] > 10
    assert tally["alerts"] > 0
    assert tally["incidents"] > 0 and tally["notifications"] > 0


@pytest.mark.parametrize(
    ("chosen", "store"),
    [
        pytest.param(faults.KILLS, "memory", id="kills"),
        pytest.param(FREEZES, "rocksdb", id="freezes"),
        pytest.param(faults.MOVES, "memory", id="moves"),
        pytest.param(faults.STORAGE, "rocksdb", id="storage"),
        pytest.param(faults.SOURCES, "memory", id="sources"),
        pytest.param(ROLLING_UPGRADE | faults.CLOCKS, "rocksdb", id="upgrade and clocks"),
    ],
)
def test_nothing_is_lost_or_counted_twice(kafka, tmp_path, chosen, store):
    inject(kafka, tmp_path, chosen, store)


def test_nor_by_a_monitor_of_whole_records(kafka, tmp_path):
    kills = ("a random moment", "the pieces of a large value", "the manifest", "that is noted")
    chosen = {name: fault for name, fault in faults.KILLS.items() if name.endswith(kills)}
    chosen |= {name: faults.MOVES[name] for name in ("rolling restart", "topology edited")}
    tally = faults.inject(Episode(kafka, tmp_path, 1, "memory", whole_records=True), chosen.items(), print)
    assert len(chosen) == 6
    assert tally["whole records"] > 10
    assert tally["alerts of whole records"] > 0


@pytest.mark.slow
def test_nor_when_the_broker_or_the_way_to_it_fails(tmp_path):
    require_kafka()
    with proxied_kafka(tmp_path / "kafka") as cluster:
        inject(cluster, tmp_path, faults.BROKER_RESTART | NETWORK, "memory")


@pytest.mark.slow
def test_nor_when_a_leader_is_lost(tmp_path):
    require_kafka()
    with Kafka(tmp_path / "kafka", brokers=3) as cluster:
        inject(cluster, tmp_path, faults.LEADER_LOSS, "memory")


@pytest.mark.parametrize(
    ("incident", "alert_statuses", "told", "flaw"),
    [
        (None, ["firing"], [], "0 incidents hold"),
        ("firing", ["firing", "resolved"], ["firing"], "left open"),
        ("resolved", ["firing"], ["firing", "resolved"], "ended while"),
        ("resolved", ["firing", "resolved"], ["firing"], "nobody was told"),
    ],
)
def test_the_check_of_incidents_sees_each_flaw(incident, alert_statuses, told, flaw):
    window = {"window_start": "2023-11-14T22:13:20Z", "window_end": "2023-11-14T22:13:25Z"}
    alerts = [
        {"id": "a", "status": status, "monitor": "m", "segment": None, **window} for status in alert_statuses
    ]
    published = {"i": {"status": incident, "alerts": ["a"], "history": False}} if incident else {}
    messages = [{"id": "i", "status": status, "summarises": []} for status in told]
    (found,) = incidents.flaws(published, alerts, messages, ["m"], horizon=10)
    assert flaw in found
