"""Incidents, notification and `accept`, on workers as real processes."""

import json
import os
import time
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest

from indep_agent.errors import StoredFormatError
from indep_agent.monitoring.segments.spreading import part_of
from indep_agent.status import WorkerStatus
from indep_agent.streaming.incidents import ownership, stored
from indep_agent.streaming.wire.acceptance import Acceptance
from tests.support.command import refusal, run_command
from tests.support.incidents import COLUMNS, orders
from tests.support.kafka import configure_topic, create_topic, free_port
from tests.support.release import FIRST_RELEASE, SECOND_RELEASE, released_source
from tests.support.webhook import SECRET, webhook
from tests.support.workers import Deployment

TOPOLOGY = {"time": "time", "monitors": {"all": {"pairs": COLUMNS, "window": "1h", "grace": "0s"}}}
FIXTURES = Path(__file__).parents[2] / "fixtures" / "streaming"
# The webhook stays down for at least this long. Set it to 60 for the full trial.
OUTAGE_SECONDS = float(os.environ.get("WEBHOOK_OUTAGE_SECONDS", 0))


def incidents(run):
    return [json.loads(message.value()) for message in run.messages(".incidents")]


def closed_from(run, hour):
    return [r for r in run.estimates() if r["final"] and r["window_start"] >= f"2024-03-01T{hour:02}"]


@pytest.mark.parametrize("victim", ["the gatherer", "the other"])
def test_no_incident_is_lost_to_a_crash_while_the_webhook_is_down(kafka, tmp_path, victim):
    port = free_port()
    with Deployment(kafka.address, tmp_path, TOPOLOGY, partitions=1) as run:
        for _ in range(2):
            run.start(notify=f"http://127.0.0.1:{port}/{SECRET}", log_level="debug")
        run.wait_until_shared()
        run.send(orders(range(4)) + orders([4, 5], "currency"))
        run.wait_for(lambda: run.metric("indep_undelivered_notifications") == 1, "a notification to wait")
        down_since = time.monotonic()
        gatherer = next(worker for worker in run.running if worker.metric("indep_shard_owned", shard="0"))
        run.wait_for(lambda: "Cannot reach notify URL 1" in gatherer.get("/_page/overview")[1], "the notice")
        pages = [
            worker.get(path)[1] for worker in run.running for path in ("/", "/_page/overview", "/metrics")
        ]

        # The first incident ends and a second begins while the dead worker's shards have no owner.
        next(worker for worker in run.running if (worker is gatherer) == (victim == "the gatherer")).kill()
        run.send(orders(range(6, 14)) + orders([14, 15], "carrier") + orders([16, 17]))
        run.wait_for(lambda: run.metric("indep_undelivered_notifications") == 4, lambda: incidents(run))
        time.sleep(max(down_since + OUTAGE_SECONDS - time.monotonic(), 0))
        with webhook(port) as hook:
            run.wait_for(lambda: len(hook.taken) >= 4, "the webhook to be told")

        told = sorted(hook.taken, key=lambda each: each["window_end"])
        assert [(each["status"], each["columns"]) for each in told] == [
            ("firing", ["currency"]),
            ("resolved", ["currency"]),
            ("firing", ["carrier"]),
            ("resolved", ["carrier"]),
        ]
        assert {len(each["monitors"]) for each in told} == {3}
        assert len({each["id"] for each in told}) == 2
        assert all(each in told for each in incidents(run))
        assert not any(SECRET in text for text in [*pages, *(worker.log for worker in run.workers)])


@pytest.mark.parametrize("release", [FIRST_RELEASE, SECOND_RELEASE])
def test_an_upgrade_in_the_middle_of_an_incident_keeps_its_ids_and_counts(kafka, tmp_path, release):
    """The first release has alerts only. The second also has baselines, incidents and `spread`."""
    is_second, port, shops = release == SECOND_RELEASE, free_port(), "abcd"
    assert {part_of(shop, 2) for shop in shops} == {0, 1}
    hourly = {"columns": ["country", "currency"], "window": "1h", "grace": "0s"}
    monitors = {
        "hourly": hourly,
        "shops": hourly | {"by": "shop"} | ({"spread": 2} if is_second else {}),
        "total": {"columns": ["warehouse", "carrier"]},
    }
    notify = {"notify": f"http://127.0.0.1:{port}/{SECRET}"}
    with Deployment(kafka.address, tmp_path, {"time": "time", "monitors": monitors}, partitions=1) as run:

        def send(records):
            run.send([record | {"shop": shops[at % 4]} for at, record in enumerate(records)])

        def ids(status):
            return {event["id"] for event in run.alerts() if event["status"] == status}

        old = run.start(source=released_source(release), **(notify if is_second else {})).wait_until_ready()
        send(orders(range(10)) + orders([10, 11], "currency"))
        run.wait_for(lambda: len(closed_from(run, 10)) >= 5, "the first broken window of every series")
        fired = ids("firing")
        assert len({(event["monitor"], event["segment"]) for event in run.alerts()}) == 5
        if is_second:
            run.wait_for(lambda: old.metric("indep_undelivered_notifications"), "a notification to wait")
            run.wait_for(
                lambda: incidents(run) and set(incidents(run)[-1]["alerts"]) == fired, "the incident"
            )
            assert {record["learning"] for record in closed_from(run, 10)} == {False}
        opened = {event["id"] for event in incidents(run)}
        old.kill()

        run.start(**notify).wait_until_ready()
        send(orders([12, 13], "currency"))
        with webhook(port) as hook:
            (told, *_) = run.wait_for(lambda: hook.taken, "the notification of the open incident")
            run.wait_for(lambda: len(closed_from(run, 12)) >= 5, "a broken window after the upgrade")
            assert all(record["alerts"] for record in closed_from(run, 10)) and not ids("resolved")
            send(orders(range(14, 18)))
            run.wait_for(lambda: hook.taken[-1]["status"] == "resolved", "the incident's end")

        assert [(each["id"], each["status"]) for each in hook.taken] == [
            (told["id"], "firing"),
            (told["id"], "resolved"),
        ]
        assert opened == ({told["id"]} if is_second else set())
        assert {event["id"] for event in incidents(run)} == {told["id"]}
        assert ids("firing") == ids("resolved") == set(hook.taken[-1]["alerts"]) == fired
        if is_second:
            assert {record["learning"] for record in closed_from(run, 10)} == {False}
        run.wait_for_count("total", 18 * 2_000)
        run.wait_for(lambda: len(closed_from(run, 16)) >= 5, "the last windows")
        # A window that was published again after the kill is the same, and so is in this set once.
        windows = {(r["monitor"], r["segment"], r["window_start"], r["count"]) for r in closed_from(run, 0)}
        counts = Counter((monitor, count) for monitor, _, _, count in windows)
        assert counts == {("hourly", 2_000): 17, ("shops", 500): 4 * 17}


def test_a_message_in_flight_at_a_crash_comes_again_with_the_same_id(kafka, tmp_path):
    with webhook() as hook, Deployment(kafka.address, tmp_path, TOPOLOGY, partitions=1) as run:
        worker = run.start(notify=hook.url).wait_until_ready()
        hook.refuses = lambda _: worker.kill()
        run.send(orders(range(4)) + orders([4, 5], "country"))
        run.wait_for(lambda: hook.taken, "the first message")
        run.start(notify=hook.url)
        run.wait_for(lambda: len(hook.taken) == 2, "its repeat")
        assert hook.taken[0] == hook.taken[1]


def test_history_pages_nobody_and_an_accepted_change_stays_accepted_through_a_crash(broker, tmp_path):
    with webhook() as hook, Deployment(broker.address, tmp_path, TOPOLOGY, partitions=1) as run:

        def accept(*words):
            return run_command("accept", run.topology_file, *words, "--broker", run.address)

        assert "No worker has run" in accept("all").stderr
        run.send(orders(range(4)) + orders([4], "carrier") + orders(range(5, 12)))
        run.send(orders([5_000], size=1) + orders([11], size=1))
        worker = run.start(notify=hook.url).wait_until_ready()
        run.wait_for(lambda: len(incidents(run)) == 2, "the history's incident")
        assert [each["history"] for each in incidents(run)] == [True, True]
        assert "nothing was accepted" in accept("all").stderr

        run.send(orders([12, 13], "country"))
        run.wait_for(lambda: hook.taken, "the live incident")
        assert "has ended" in accept(hook.taken[0]["monitors"][0]).stdout

        # The rest is asked for while no worker runs.
        worker.kill()
        queued = accept("--incident", hook.taken[0]["id"], "--wait", 0)
        assert (queued.returncode, "is in Kafka" in queued.stdout) == (0, True)
        run.start(notify=hook.url)
        run.send(orders(range(14, 19), "country"))
        run.wait_for(lambda: len({r["monitor"] for r in closed_from(run, 17)}) == 6, "the windows to close")
        run.wait_for(lambda: hook.taken[-1]["status"] == "resolved", "the incident's end")
        assert {each["id"] for each in hook.taken} == {incidents(run)[2]["id"]}
        assert "accepted" in hook.taken[-1]["message"]
        assert not any(record["alerts"] for record in closed_from(run, 13))


def test_accept_can_take_one_segment_and_leave_the_others_firing(broker, tmp_path):
    monitor = {"columns": ["country", "currency"], "by": "shop", "window": "1h", "grace": "0s"}
    with Deployment(
        broker.address, tmp_path, {"time": "time", "monitors": {"m": monitor}}, partitions=1
    ) as run:
        run.start().wait_until_ready()
        records = orders(range(4)) + orders([4, 5], "currency")
        run.send([record | {"shop": "xy"[at % 2]} for at, record in enumerate(records)])
        (incident,) = run.wait_for(lambda: incidents(run), "the incident")
        assert incident["segments"] == ["x", "y"]
        done = run_command("accept", run.topology_file, "m", "--segment", "y", "--broker", run.address)
        assert "m [y] has ended" in done.stdout
        assert {event["segment"] for event in run.alerts() if event["status"] == "resolved"} == {"y"}


def test_an_incidents_topic_that_refuses_writes_neither_stops_nor_repeats_the_messages(kafka, tmp_path):
    with webhook() as hook, Deployment(kafka.address, tmp_path, TOPOLOGY, partitions=1) as run:
        create_topic(kafka.address, f"{run.name}.incidents", max_message_bytes=100)
        worker = run.start(notify=hook.url).wait_until_ready()
        run.send(orders(range(4)) + orders([4], "country") + orders([5, 6]))
        run.wait_for(lambda: len(hook.taken) >= 2 and "not being published" in worker.log, "both messages")
        configure_topic(kafka.address, f"{run.name}.incidents", {"max.message.bytes": 100_000})
        run.wait_for(lambda: len(incidents(run)) >= 2, "the events that waited")
        assert [each["status"] for each in hook.taken] == ["firing", "resolved"]


def test_a_worker_that_was_frozen_or_rebalanced_does_not_trust_its_old_shards(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(ownership, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    status = WorkerStatus(ready=True, shards={0: None})
    owner = ownership.Ownership(status, session=10)
    assert owner.holds()
    clock[0] += 11
    assert not owner.holds() and not owner.holds()
    status.shards = {0: None}
    assert owner.holds()
    status.ready = False
    assert not owner.holds()
    status.ready = True
    assert not owner.holds()


def test_accept_names_a_mistake_before_it_asks_kafka(tmp_path):
    file = tmp_path / "t.yaml"
    file.write_text(json.dumps({"name": "t", "topics": ["t"], **TOPOLOGY}))
    nowhere = ["--broker", f"127.0.0.1:{free_port()}"]
    assert "Did you mean 'all.country.currency'" in refusal("accept", file, "all.country.curency", *nowhere)
    assert "no segments" in refusal("accept", file, "all", "--segment", "x", *nowhere)


def test_stored_bytes_of_version_1_open():
    state = stored.load((FIXTURES / "incidents-v1.bin").read_bytes())
    (incident,) = state.gathered.incidents
    assert (state.offsets, state.history, state.gathered.horizon) == ({0: 7}, [("orders", 0, 100)], 1_000)
    assert (incident.latest.columns, incident.firing, state.gathered.ended) == (("a",), ["first-1"], ["old"])
    assert [each.status for each in state.gathered.held] == ["resolved"]
    assert state.undelivered[0].event == state.unpublished[0] == incident.latest
    request = Acceptance.in_value((FIXTURES / "acceptance-v1.bin").read_bytes())
    assert request == Acceptance(("first", "second"), "DE")
    assert Acceptance.in_value((FIXTURES / "block-v1.bin").read_bytes()) is None


def test_damaged_state_is_refused():
    with pytest.raises(StoredFormatError, match="incidents is damaged"):
        stored.load((FIXTURES / "incidents-v1.bin").read_bytes()[:-1])
