"""Monitors that are added to a running topology read its history, on Apache Kafka."""

import json
import os
import signal

from confluent_kafka import TopicPartition

from tests.support import kafka as support
from tests.support.incidents import orders
from tests.support.webhook import webhook
from tests.support.workers import Deployment, scan

HOURLY = {"window": "1h", "grace": "0s"}
TOTAL = {"total": {"columns": ["warehouse", "carrier"]}}
ADDED = {
    "pair": {"columns": ["country", "currency"], **HOURLY},
    "record": {"fields": "all", **HOURLY},
    "spread": {"columns": ["carrier", "currency"], "by": "warehouse", "spread": 2, **HOURLY},
    "new total": {"columns": ["country", "carrier"]},
}


def die_once_some_history_is_committed():
    from indep_agent.streaming.fold.commit import Committer

    commit = Committer.commit

    def dying(self, number, shard, *arguments, **keywords):
        is_saved = commit(self, number, shard, *arguments, **keywords)
        stretches = (
            each for request in shard.backfills.requests(number) for each in request.stretches.values()
        )
        if is_saved and any(stretch.start for stretch in stretches):
            os.kill(os.getpid(), signal.SIGKILL)
        return is_saved

    Committer.commit = dying


def without_lateness(record):
    return json.dumps({key: value for key, value in record.items() if key not in ("since", "backfill", "id")})


def test_added_monitors_learn_through_a_kill_and_only_a_new_fault_pages(kafka, tmp_path):
    records = orders(range(10)) + orders([10], "currency") + orders(range(11, 24))
    with (
        Deployment(kafka.address, tmp_path, {"time": "time", "monitors": TOTAL}, partitions=2) as run,
        webhook() as hook,
    ):
        first = run.start(notify=hook.url).wait_until_ready()
        run.send(records)
        run.wait_for_count("total", len(records))
        first.stop()

        run.edit({"time": "time", "monitors": TOTAL | ADDED})
        doomed = run.start(
            notify=hook.url, prepare=die_once_some_history_is_committed, checkpoint_every="100ms"
        )
        run.send(later := orders([24]))
        assert doomed.wait() == -signal.SIGKILL
        assert not run.estimates("new total")
        for _ in range(2):
            run.start(notify=hook.url)
        run.send(fault := orders([25, 26], "currency"))
        records += later + fault
        run.wait_for_count("new total", len(records))
        run.wait_for_count("total", len(records))

        (tmp_path / "sent.jsonl").write_text("\n".join(map(json.dumps, records)))
        windows, alerts = scan(tmp_path / "sent.jsonl", run.topology_file)

        def closed(outputs):
            ended = (each for each in outputs if "" < (each["window_end"] or "") <= "2024-03-02T02:00:00Z")
            return {without_lateness(each) for each in ended if each.get("final", True)}

        run.wait_for(lambda: hook.taken and len(closed(run.estimates())) >= len(closed(windows)), "a page")
        run.wait_for(lambda: len(closed(run.alerts())) >= len(closed(alerts)), "the alerts")
        assert (closed(run.estimates()), closed(run.alerts())) == (closed(windows), closed(alerts))
        assert {each["monitor"] for each in run.alerts() if each["backfill"]} == {"pair", "record", "spread"}
        assert any(json.loads(message.value())["history"] for message in run.messages(".incidents"))
        assert [(each["status"], each["window_start"]) for each in hook.taken] == [
            ("firing", "2024-03-02T01:00:00Z")
        ]


def test_a_first_window_gets_what_is_left_of_a_quiet_topic_and_none_of_a_deleted_one(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, {}, partitions=2) as run:
        support.create_topic(kafka.address, gone := f"{run.topic}.gone")
        topology = {"time": "time", "topics": [run.topic, gone]}
        run.edit(topology | {"monitors": TOTAL})
        run.send(orders(range(5), size=200))
        support.send(kafka.address, gone, [json.dumps(orders([0], size=1)[0]).encode()])
        first = run.start()
        run.wait_for_count("total", 1001)
        first.stop()
        support.delete_topic(kafka.address, gone)
        client = support.admin(kafka.address)
        for answer in client.delete_records([TopicPartition(run.topic, at, 100) for at in range(2)]).values():
            answer.result(60)

        run.edit(topology | {"monitors": TOTAL | {name: ADDED[name] for name in ("pair", "new total")}})
        run.start()
        run.wait_for_count("new total", 800)
        run.wait_for(lambda: not all(each["final"] for each in run.estimates("pair")), "a running estimate")
        assert [each["count"] for each in run.estimates("pair") if each["final"]] == [200] * 3
        assert run.metric("indep_lost_offsets_total") == 0
