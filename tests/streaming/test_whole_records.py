"""Monitors with `fields` on Apache Kafka: they publish what `scan` does, and a gross fault does not wait."""

import json
import random

from confluent_kafka import TopicPartition

from tests.support import everyday
from tests.support.command import run_command
from tests.support.everyday import HOUR, START
from tests.support.kafka import admin, create_topic, send
from tests.support.webhook import webhook
from tests.support.workers import Deployment

HOURLY = {"fields": "all", "window": "1h"}
MONITORS = {
    "plain": HOURLY | {"unique": "event_id"},
    "spread": HOURLY | {"by": "source", "spread": 3, "except": ["event_id", "user", "items"]},
    "filtered": {"fields": ["acquirer", "amount", "user"], "window": "2h", "where": {"country": "GB"}},
    "sliding": {"fields": ["method", "tier"], "window": "2h", "slide": "1h"},
    "lines": HOURLY | {"fields": ["items.sku", "items.price", "tier"], "each": "items"},
}


def scanned(run, *arguments):
    """The estimates, alerts and incidents of a scan of a topic."""
    files = [run.directory / "alerts.jsonl", run.directory / "incidents.jsonl"]
    done = run_command(
        *("scan", "--topology", run.topology_file, "--broker", run.address, *arguments, "--json"),
        *("--alerts", files[0], "--incidents", files[1]),
    )
    assert done.returncode == 0, done.stderr
    texts = [done.stdout, *(file.read_text() for file in files)]
    return [list(map(json.loads, text.splitlines())) for text in texts]


def key_of(record):
    return json.dumps([record.get(name) for name in ("monitor", "segment", "window_end", "id", "status")])


def assert_published(run, found, expected):
    """Wait for the expected records. They must be equal in every field, and there must be no others."""
    wanted = {key_of(record): record for record in expected}
    run.wait_for(
        lambda: wanted.keys() <= set(map(key_of, found())),
        lambda: sorted(wanted.keys() - set(map(key_of, found())))[:5],
        seconds=60,
    )
    for record in found():
        assert record == wanted.get(key_of(record))


def closed(run):
    return [record for record in run.estimates() if record["final"]]


def test_a_worker_publishes_what_scan_does_and_a_gross_fault_before_its_window_closes(kafka, tmp_path):
    rows, chance = everyday.payments(days=2, per_hour=1500), random.Random(0)
    rows = rows[rows.t < START + 38.9 * HOUR].copy()
    rows["user"] = [f"u{chance.randrange(3000)}" for _ in rows.index]
    rows["w"] = chance.choices([1, 2], k=len(rows))
    rows["items"] = [[{"sku": sku, "price": chance.random()} for sku in "ab"[: at % 3]] for at in rows.index]
    faults = [
        ("cents_in_one_country", START + 24 * HOUR, START + 26 * HOUR),
        ("two_hours_of_nothing", START + 29 * HOUR, None),
        ("sent_twice", START + 33 * HOUR, START + 35 * HOUR),
        ("null_everywhere", START + 38 * HOUR, None),
    ]
    lines, last_hour = everyday.json_lines(rows, faults), "2024-03-05T14:00:00Z"
    topology = {"time": "t", "weight": "w", "monitors": MONITORS}
    with webhook() as hook, Deployment(kafka.address, tmp_path, topology, partitions=3) as run:
        first = run.start(notify=hook.url).wait_until_ready()
        run.send(lines[: len(lines) // 2])
        run.wait_for(lambda: closed(run), "a window to close")
        first.kill()
        run.send(lines[len(lines) // 2 :])
        run.start(notify=hook.url)
        windows, alerts, incidents = scanned(run, "--topic", run.topic)

        assert_published(run, lambda: closed(run), [w for w in windows if w["window_end"] < last_hour + "~"])
        early = [each for each in alerts if each["window_start"] == last_hour and each["columns"] == ["tier"]]
        assert {each["monitor"] for each in early} == {"plain", "spread", "lines"}
        assert len({each["segment"] for each in early}) == 4
        due = [each for each in alerts if each["window_end"] <= last_hour]
        assert {each["kind"] for each in due} == {"field", "volume", "repeats"}
        assert_published(run, run.alerts, due + early)

        (told,) = run.wait_for(lambda: [m for m in hook.taken if m["columns"] == ["tier"]], "the webhook")
        assert told["window_start"] == last_hour
        opened = {each["id"] for each in incidents if each["window_start"] <= last_hour}
        run.wait_for(lambda: {each["id"] for each in hook.taken} == opened, "scan's ids")
        assert any("No record" in each["message"] for each in hook.taken)


def test_topics_of_different_shapes(kafka, tmp_path):
    rows = everyday.payments(days=1, per_hour=500)
    shapes = {"orders": rows[["t", "country", "currency", "amount"]], "visits": rows[["t", "source", "tier"]]}
    faults = {"orders": "cents_in_one_country", "visits": "null_everywhere"}
    with Deployment(kafka.address, tmp_path, {"monitors": {}}, partitions=0) as run:
        monitors = {"all": HOURLY | {"by": "$topic", "spread": 2}}
        run.edit({"topics": [f"^{run.topic}.*"], "time": "t", "monitors": monitors})
        windows, alerts = [], []
        for name, own in shapes.items():
            create_topic(kafka.address, topic := f"{run.topic}.{name}", 2)
            lines = everyday.json_lines(own, [(faults[name], START + 18 * HOUR, START + 20 * HOUR)])
            send(kafka.address, topic, lines, partitions=2)
            found = scanned(run, "--topic", topic)
            windows, alerts = windows + found[0][:-1], alerts + found[1]
        run.start()
        assert_published(run, lambda: closed(run), windows)
        assert_published(run, run.alerts, alerts)
        assert {each["columns"][0] for each in alerts} == {"amount", "tier"}
        for record in closed(run):
            own = shapes[record["segment"].rpartition(".")[2]]
            assert {field["name"] for field in record["fields"]} <= set(own.columns)


def test_records_that_kafka_deleted_unread_are_no_fall_in_volume(kafka, tmp_path):
    lines = everyday.json_lines(everyday.payments(days=1, per_hour=500)[["t", "country", "currency"]], [])
    share = len(lines) // 24
    with Deployment(kafka.address, tmp_path, {"time": "t", "monitors": {"all": HOURLY}}, partitions=1) as run:
        run.send(lines[: 16 * share])
        first = run.start()
        run.wait_for(lambda: run.metric("indep_counted_records") == 16 * share, "the first records")
        first.stop()
        run.send(lines[16 * share :])
        client = admin(kafka.address)
        for answer in client.delete_records([TopicPartition(run.topic, 0, 19 * share)]).values():
            answer.result(60)
        run.start()
        run.wait_for(lambda: closed(run)[-1]["window_start"].endswith("T22:00:00Z"), "the last window")
        warned = ["Kafka deleted some" in " ".join(record["warnings"]) for record in closed(run)]
        assert any(warned) and not any(warned[:12]) and not warned[-1]
        assert run.alerts() == []
