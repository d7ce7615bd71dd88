"""Silent topics on Apache Kafka. `fold/test_silence.py` has the rules, under a made-up clock."""

import json
import signal
import time

import pytest
from confluent_kafka import Producer

from tests.chaos.stream import Feeder
from tests.support.kafka import QUIET, Kafka, require_kafka
from tests.support.webhook import webhook
from tests.support.workers import Deployment

STALE_SECONDS = 4
STALE = {"columns": ["a", "b"], "alerts": {"stale": f"{STALE_SECONDS}s"}}


def recent(seconds):
    """200 records for each of the last seconds."""
    now = time.time()
    return [{"t": now - at / 200, "a": at % 3, "b": at % 7} for at in range(200 * seconds, 0, -1)]


def test_a_silence_is_one_incident_at_the_webhook_through_a_crash(kafka, tmp_path):
    # A habit is known by the hour of the local clock, so the test must not straddle two.
    zone = "UTC" if 10 < time.gmtime().tm_min < 50 else "Asia/Kolkata"
    monitors = {"limit": STALE, "habit": {"fields": "all", "window": "2s", "grace": "0s", "zone": zone}}
    topology = {"time": "t", "idle_after": "2s", "monitors": monitors}
    with webhook() as hook, Deployment(kafka.address, tmp_path, topology, partitions=3) as run:

        def stale(status):
            events = [each for each in run.alerts() if (each["kind"], each["status"]) == ("stale", status)]
            return {each["id"]: each["monitor"] for each in events}

        first = run.start(notify=hook.url).wait_until_ready()
        run.send(recent(60))
        run.wait_for(lambda: "habit" in stale("firing").values() and hook.taken, "the silence")
        run.wait_for(lambda: "limit" in stale("firing").values(), "the limit")
        run.wait_for(lambda: run.metric("indep_alert", kind="stale") == 2, "the gauges", seconds=20)
        assert hook.taken[0]["columns"] == [] and "No record has come for" in hook.taken[0]["message"]
        fired = stale("firing")

        first.kill()
        run.start(notify=hook.url).wait_until_ready()
        time.sleep(STALE_SECONDS + 2)
        assert (stale("firing"), stale("resolved")) == (fired, {})

        def has_ended():
            run.send(recent(1))
            time.sleep(0.6)
            return fired.keys() <= stale("resolved").keys()

        run.wait_for(has_ended, "records to end it")
        (volume, *_) = [each["id"] for each in run.alerts() if each["kind"] == "volume"]

        def incident_of(alert):
            incidents = (json.loads(message.value()) for message in run.messages(".incidents"))
            return {each["id"] for each in incidents if alert in each["alerts"]}

        run.wait_for(lambda: incident_of(volume), "the empty windows to be gathered")
        (habit,) = (alert for alert, monitor in fired.items() if monitor == "habit")
        assert incident_of(volume) == incident_of(habit) <= {each["id"] for each in hook.taken}


@pytest.mark.slow
def test_no_outage_of_the_worker_or_of_the_broker_is_a_silence(tmp_path):
    require_kafka()
    with (
        Kafka(tmp_path / "kafka") as cluster,
        Deployment(cluster.address, tmp_path, {"monitors": {"m": STALE}}, partitions=2) as run,
    ):
        with Feeder(cluster.address, run.topic, 2, seed=0, round_seconds=0.3) as feeder:

            def has_no_alert_once_caught_up():
                sent = len(feeder.sent) + 1
                run.wait_for(lambda: worker.metric("indep_counted_records") > sent, "new records")
                return "FIRING" not in worker.log

            worker = run.start()
            assert has_no_alert_once_caught_up()

            worker.signal(signal.SIGSTOP)
            time.sleep(STALE_SECONDS + 1)
            worker.signal(signal.SIGCONT)
            assert has_no_alert_once_caught_up()

            # The producer is slower to come back than the worker, which meanwhile finds the old ends.
            with feeder.paused():
                cluster.signal(signal.SIGSTOP)
                time.sleep(STALE_SECONDS + 1)
                cluster.signal(signal.SIGCONT)
                time.sleep(STALE_SECONDS / 2)
            assert has_no_alert_once_caught_up()

            cluster.stop()
            time.sleep(STALE_SECONDS / 2)
            cluster.start()
            cluster.wait_until_up()
            assert has_no_alert_once_caught_up()

            # An open transaction keeps the worker behind the ends, although those do not move.
            producer = Producer({"bootstrap.servers": cluster.address, "transactional.id": "open", **QUIET})
            producer.init_transactions(60)
            producer.begin_transaction()
            producer.produce(run.topic, b'{"a": 0, "b": 0}', partition=0)
            producer.flush(60)
        time.sleep(STALE_SECONDS + 3)
        assert run.alerts() == []
        producer.commit_transaction(60)
        assert [event["kind"] for event in run.wait_for(run.alerts, "a real silence")] == ["stale"]
