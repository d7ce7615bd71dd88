"""The commands that start from a topic's name, on Apache Kafka."""

import json
import re
from datetime import datetime

import pytest

from indep_agent.topology import load_topology
from tests.support import everyday
from tests.support import kafka as support
from tests.support.command import ROOT, records_of, refusal, run_command
from tests.support.incidents import orders
from tests.support.release import SECOND_RELEASE, released_source
from tests.support.watching import watching
from tests.support.webhook import SECRET, webhook
from tests.support.workers import wait_for


def send(kafka, topic, records):
    """In Kafka Connect's envelope, with the columns nested."""
    rows = ({"placed": row.pop("time"), "id": support.unique("o"), "to": row} for row in records)
    values = (json.dumps({"schema": {"type": "struct"}, "payload": row}).encode() for row in rows)
    support.send(kafka.address, topic, values, partitions=2)


@pytest.fixture
def topic(kafka):
    name = support.unique("orders")
    support.create_topic(kafka.address, name, 2)
    return name


def test_a_topics_name_leads_to_a_page_and_a_fault_to_one_message(kafka, topic, tmp_path):
    send(kafka, topic, orders(range(4)) + orders([4], "carrier") + orders(range(5, 12)))
    flags = [topic, "--broker", kafka.address]
    with webhook() as hook, watching(*flags, "--notify", hook.url, cwd=tmp_path) as watch:
        assert re.search(r"2024-03-01T04:00:00Z  .*to\.carrier", watch.output)
        send(kafka, topic, orders([12, 13, 14], "currency"))
        wait_for(lambda: hook.taken and len(watch.overview()["incidents"]) == 2, lambda: watch.log)
        watch.process.terminate()
        assert watch.process.wait(60) == 0
    assert [(each["status"], each["columns"]) for each in hook.taken] == [("firing", ["to.currency"])]
    file = tmp_path / f"{topic}-watch.yaml"
    assert SECRET not in watch.output + watch.log + file.read_text()
    topology = load_topology(file)
    assert (topology.format.envelope, topology.time.field) == ("connect", "placed")
    assert [(each.watches_all_fields, each.unique) for each in topology.monitors.values()] == [(True, "id")]

    file.write_text(edited := file.read_text() + "publish_every: 1s\n")
    with watching(*flags, cwd=tmp_path) as watch:
        assert "as it stands" in watch.output
    assert file.read_text() == edited

    # Sampled again, it gets another monitor. That one learns from the history, and pages for none of it.
    file.unlink()
    send(kafka, topic, orders([15, 16]))
    again = ["--columns", "to.country,to.carrier,to.warehouse", "--time", "placed", "--notify"]
    with (
        webhook() as hook,
        watching(*flags, *again, hook.url, cwd=tmp_path) as watch,
        support.Reader(kafka.address, f"{topic}-watch.estimates") as estimates,
    ):
        send(kafka, topic, orders([17, 18], "warehouse"))
        wait_for(lambda: any(each["status"] == "firing" for each in hook.taken), lambda: watch.log)
        records = [json.loads(message.value()) for message in estimates.poll()]
    assert [each["columns"] for each in hook.taken if each["status"] == "firing"] == [["to.warehouse"]]
    assert [each["count"] for each in records if each["backfill"]] == [2000] * 14


def test_each_everyday_fault_reaches_a_webhook_once_and_scan_gives_the_same_incidents(kafka, topic, tmp_path):
    """Four days of history, and then a fault of three hours in every twelve."""
    starts = {
        name: everyday.START + (96 + 3 + 12 * at) * everyday.HOUR for at, name in enumerate(everyday.FAULTS)
    }
    rows = everyday.payments(days=10, per_hour=800)
    faults = [(name, start, start + 3 * everyday.HOUR) for name, start in starts.items()]
    lines, history = everyday.json_lines(rows, faults), (rows.t < everyday.START + 96 * everyday.HOUR).sum()
    source = ["--broker", kafka.address]
    support.send(kafka.address, topic, lines[:history], partitions=2)
    with (
        webhook() as hook,
        watching(topic, *source, "--window", "1h", "--notify", hook.url, cwd=tmp_path) as watch,
    ):
        support.send(kafka.address, topic, lines[history:], partitions=2)
        wait_for(lambda: len(hook.taken) >= 2 * len(faults), lambda: (hook.taken, watch.log), seconds=120)

    told = sorted(
        (each for each in hook.taken if each["status"] == "firing"), key=lambda each: each["window_start"]
    )
    assert len(told) == len(faults), [each["message"] for each in told]
    for (name, start), incident in zip(starts.items(), told, strict=True):
        began = datetime.fromisoformat(incident["window_start"]).replace(tzinfo=None)
        assert start <= began <= start + 2 * everyday.HOUR, (name, incident)
        assert everyday.FAULTS[name].is_told_by(incident), (name, incident)

    written = tmp_path / "incidents.jsonl"
    records_of(
        "scan",
        "--topic",
        topic,
        *source,
        "--topology",
        tmp_path / f"{topic}-watch.yaml",
        "--incidents",
        written,
    )
    scanned = [json.loads(line) for line in written.read_text().splitlines()]

    def beginnings(incidents):
        return [(each["window_start"], each["columns"]) for each in incidents if each["revision"] == 0]

    assert beginnings(scanned) == beginnings(told)


def test_scan_and_discover_read_a_topic_and_leave_nothing_behind(kafka, topic):
    send(kafka, topic, orders(range(3)))
    source = ["--topic", topic, "--broker", kafka.address]
    found = {tuple(each["columns"]): each for each in records_of("discover", *source)}
    pair = ["--columns", "to.country,to.carrier"]
    (scanned,) = records_of("scan", *source, *pair, "--since", "1h")
    assert (scanned["count"], scanned["distance"]) == (6000, found["to.country", "to.carrier"]["distance"])
    windows = records_of("scan", *source, *pair, "--time", "placed", "--window", "1h")
    assert [each["count"] for each in windows] == [2000] * 3
    assert "'to.contry'" in refusal("scan", *source, "--columns", "to.contry,to.carrier")
    assert "no record since 2100" in refusal("scan", *source, *pair, "--since", "2100-01-01")

    admin = support.admin(kafka.address)
    assert [name for name in admin.list_topics(timeout=30).topics if topic in name] == [topic]
    groups = [group.group_id for group in admin.list_consumer_groups().result(30).valid]
    assert [group for group in groups if topic in group or "history" in group] == []


def test_an_empty_or_missing_topic_and_a_bad_url_get_one_clear_message(kafka, topic, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "is empty" in refusal("watch", topic, "--broker", kafka.address)
    assert "has no topic" in refusal("watch", f"{topic}x", "--broker", kafka.address)
    message = refusal("watch", topic, "--broker", kafka.address, "--notify", f"nosuch://{SECRET}")
    assert "URL number 1" in message and SECRET not in message
    assert list(tmp_path.iterdir()) == []


def test_a_pattern_watches_every_topic_that_it_matches_and_none_of_its_own(kafka, tmp_path, monkeypatch):
    prefix, flags = support.unique("shop"), ["--broker", kafka.address]
    topics = [f"{prefix}.{name}" for name in ("eu", "us", "empty")]
    for topic in topics:
        support.create_topic(kafka.address, topic, 2)
    for topic in topics[:2]:
        send(kafka, topic, orders(range(4)))
    # It would also match the topology's own output.
    with (
        watching(f"^{prefix}", *flags, cwd=tmp_path) as watch,
        support.Reader(kafka.address, f"{prefix}-watch.estimates") as estimates,
    ):

        def segments():
            return {json.loads(message.value())["segment"] for message in estimates.poll()}

        wait_for(lambda: segments() == set(topics[:2]), lambda: watch.log)
    (file,) = tmp_path.glob("*.yaml")
    topology = load_topology(file)
    assert (topology.topics, topology.time.field) == ((f"^{prefix}",), "placed")

    file.unlink()
    monkeypatch.chdir(tmp_path)
    support.send(kafka.address, topics[2], [b'{"a": 1, "b": 2}'])
    differ = refusal("watch", f"^{prefix}", *flags)
    assert f"{topics[2]} is json, " in differ and "is json with connect" in differ and "-watch" not in differ
    assert "no topic that matches" in refusal("watch", f"^{prefix}x", *flags)
    assert "A pattern starts with ^" in refusal("watch", f"{prefix}.*", *flags)


def test_a_scan_of_a_topic_gives_the_alert_ids_of_the_last_release(kafka, topic, tmp_path):
    send(kafka, topic, orders(range(4)) + orders([4], "carrier"))
    scan = ["scan", "--topic", topic, "--broker", kafka.address, "--columns", "to.country,to.carrier"]
    ids = []
    for folder in (released_source(SECOND_RELEASE), ROOT):
        done = run_command(
            *scan, "--time", "placed", "--window", "1h", "--alerts", tmp_path / "a", cwd=folder
        )
        assert done.returncode == 0, done.stderr
        ids.append([json.loads(line)["id"] for line in (tmp_path / "a").read_text().splitlines()])
    assert ids[0] == ids[1] != []
