"""Ordinary mishaps on Apache Kafka, none of which may silence a worker's other monitors."""

import json
import random
import time
from datetime import datetime
from functools import partial

import pytest

from tests.support import kafka as kafka_tools
from tests.support import kafka_sabotage as sabotage
from tests.support.registry import local_registry
from tests.support.workers import QUICK, Deployment

PAIR = {"columns": ["a", "b"]}
WINDOW = {**PAIR, "window": "10s"}
START = 1_700_000_000
MIB = 2**20


def timed(seconds, **fields):
    return [{"a": n % 3, "b": "pq"[n % 2], "t": START + second, **fields} for n, second in enumerate(seconds)]


def send_to(run, partition, records):
    kafka_tools.send(run.address, run.topic, map(json.dumps, records), partition=partition)


def start_of(record):
    return int(datetime.fromisoformat(record["window_start"]).timestamp()) - START


def closed(run, monitor="window"):
    return {start_of(record): record for record in run.estimates(monitor) if record["final"]}


def accounts(run, monitor):
    fates = ("counted", "late", "filtered", "overflow", "unusable", "missed")
    found = {fate: run.metric(f"indep_{fate}_records", monitor=monitor) for fate in fates}
    return {fate: count for fate, count in found.items() if count}


def test_monitors_added_with_mistakes_cost_an_unchanged_one_nothing(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, {"monitors": {"pair": PAIR}}) as run:
        worker = run.start()
        run.send(timed(range(100)))
        run.wait_for_count("pair", 100)
        worker.stop()
        binned = {"columns": ["a", {"field": "b", "bins": [1]}]}
        run.edit({"time": "tiem", "monitors": {"pair": PAIR, "binned": binned, "window": WINDOW}})
        worker = run.start()
        run.send(timed(range(1000)))
        run.wait_for(lambda: run.metric("indep_consumed_records_total") == 1000, "the records to be read")
        run.wait_for(lambda: accounts(run, "pair") == {"counted": 1100}, "the unchanged monitor to count", 30)
        run.wait_for(
            lambda: accounts(run, "binned") == accounts(run, "window") == {"unusable": 1100}, "accounts"
        )

        notes = [dict(message.headers()) for message in run.messages(".rejected")]
        assert len({(note["indep.partition"], note["indep.offset"]) for note in notes}) == len(notes) == 1000
        assert {tuple(json.loads(note["indep.monitors"])) for note in notes} == {("binned", "window")}

        def waits_for_a_window():
            run.send(timed([0]))
            return worker.metric("indep_window_wait_seconds", monitor="window")

        run.wait_for(waits_for_a_window, "the gauge behind IndepWindowsNotClosing")
        assert worker.metric("indep_slide_seconds", monitor="window") == 10


def test_each_monitors_losses_are_logged_and_told_by_the_window_that_lacks_them(kafka, tmp_path):
    monitors = {name: {**WINDOW, "columns": ["a", {"field": name, "bins": [1]}]} for name in "xy"}
    with Deployment(kafka.address, tmp_path, {"time": "t", "monitors": monitors}, partitions=1) as run:
        worker = run.start()
        run.send(
            [*timed(range(10), x=1, y=1), *timed([9] * 10, x="text", y=1), *timed(range(10, 15), x=1, y=1)]
        )
        run.wait_for(lambda: closed(run, "x") and closed(run, "y"), "the first windows")
        run.send([*timed([15] * 10, x=1, y="text"), *timed(range(15, 25), x=1, y=1)])
        run.wait_for(lambda: 10 in closed(run, "x") and 10 in closed(run, "y"), "the second windows")
        run.send([*timed([0] * 5, x=1, y=1), *timed(range(25, 35), x=1, y=1)])
        run.wait_for(lambda: 20 in closed(run, "x") and 20 in closed(run, "y"), "the third windows")

        def told(name):
            windows = closed(run, name).values()
            return [[text.partition(": ")[2] for text in w["warnings"] if "missing" in text] for w in windows]

        late = ["5 came too late while this window was open."]
        assert (told("x"), told("y")) == (
            [["10 were rejected."], [], late],
            [[], ["10 were rejected."], late],
        )
        for name in "xy":
            assert f"It is lost to {name!r}" in worker.log
            run.wait_for(lambda name=name: f"5 so far for {name!r}" in worker.log, "the late records' line")


def test_a_monitor_that_fails_is_set_aside_and_goes_on_after_a_restart(kafka, tmp_path):
    topology, switch = {"monitors": {"frail": PAIR, "well": PAIR}}, tmp_path / "fail"
    with Deployment(kafka.address, tmp_path, topology, settings={**QUICK, "shards": 1}) as run:
        worker = run.start(prepare=partial(sabotage.fail_to_fold, "frail", switch))
        run.send(timed(range(100)))
        run.wait_for_count("frail", 100)
        counted_at = time.time()
        run.wait_for(
            lambda: time.time() - worker.metric("indep_checkpoint_age_seconds") > counted_at + 1, "saving"
        )
        switch.touch()
        run.send(timed(range(50)))
        run.wait_for(lambda: not worker.alive or accounts(run, "well") == {"counted": 150}, "the neighbour")
        assert worker.get("/readyz")[0] == 200, worker.log
        notice = run.wait_for(
            lambda: run.estimates("frail")[-1]["set_aside"] and run.estimates("frail")[-1], "it"
        )
        assert "planted" in notice["warnings"][0]
        assert [worker.metric("indep_set_aside", monitor=name) for name in ("frail", "well")] == [1, 0]
        assert "'frail' is set aside" in worker.log

        worker.stop()
        run.start()
        run.send(timed(range(7)))
        assert "set aside" in run.wait_for_count("frail", 107)["warnings"][-1]
        run.wait_for(lambda: accounts(run, "frail") == {"counted": 107, "missed": 50}, "its accounts")


def test_a_worker_keeps_its_memory_limit_by_setting_the_largest_monitor_aside(kafka, tmp_path):
    """A partition with a stuck clock keeps every window open, and each holds 600 kB of labels."""
    monitors = {"hog": {"columns": ["a", "long"], "window": "1s", "estimator": "exact"}, "pair": PAIR}
    topology, chance = {"time": "t", "idle_after": "1h", "monitors": monitors}, random.Random(0)
    with Deployment(kafka.address, tmp_path, topology, partitions=2, forked=False) as run:
        worker = run.start(memory_limit="512MiB")
        send_to(run, 1, timed([0]))
        for batch in range(1, 31):
            records = timed(10 * batch + at // 100 for at in range(1000))
            send_to(run, 0, (record | {"long": chance.randbytes(3000).hex()} for record in records))
            run.wait_for(
                lambda sent=1000 * batch: accounts(run, "pair").get("counted", 0) > sent, "the batch"
            )
            assert worker.peak_memory < 512 * MIB
        assert [worker.metric("indep_set_aside", monitor=name) for name in monitors] == [1, 0]
        assert "would pass its memory_limit of 512MiB" in worker.log


@pytest.mark.parametrize("final", [False, True], ids=["running estimates", "closing windows"])
def test_slow_publishing_does_not_outlast_a_rebalance(kafka, tmp_path, final):
    """The work takes 40 s, and the group waits 6 s for a member."""
    topology = {"time": "t", "monitors": {"window": {**WINDOW, "by": "shop"}}}
    begun = tmp_path / "begun"
    with Deployment(kafka.address, tmp_path, topology, partitions=1, settings={**QUICK, "shards": 2}) as run:
        slow = run.start(prepare=partial(sabotage.slow_the_estimates, final, begun)).wait_until_ready()
        run.send([record for shop in range(100) for record in timed([0, 1], shop=shop)])
        run.send(timed([20] * final, shop=0))
        run.wait_for(begun.exists, "the slow work to begin")
        other = run.start()
        run.wait_for(lambda: "Owning" in other.log, "the rebalance")
        assert "Owning 1 of 2" in other.log, "the group went on without the slow worker"
        slow.kill()
        run.send(timed([20], shop=0))
        run.wait_for(lambda: sum(record["final"] for record in run.estimates()) >= 100, "every window")
        assert {record["count"] for record in run.estimates() if record["final"]} == {2}


def test_a_record_far_ahead_and_a_pause_make_nothing_late_but_a_real_jump_closes_windows(kafka, tmp_path):
    topology, far = {"time": "t", "idle_after": "1s", "monitors": {"window": WINDOW}}, 29 * 3600
    with Deployment(kafka.address, tmp_path, topology, partitions=2) as run:
        run.start()
        run.send(timed([*(at // 10 for at in range(1000)), far]))
        run.wait_for(lambda: 80 in closed(run), "the first windows")
        time.sleep(3)
        run.send(timed(100 + at // 100 for at in range(10_000)))
        run.wait_for(lambda: sum(accounts(run, "window").values()) == 11_001, "the later records")
        assert accounts(run, "window") == {"counted": 11_001}
        run.send(timed([2 * far] * 40))
        run.wait_for(lambda: far in closed(run), "the jump")
        assert [closed(run)[start]["count"] for start in (90, 100, 190, far)] == [100, 1000, 1000, 1]


def test_a_stuck_clock_is_named_everywhere_and_max_lag_goes_on_without_it(kafka, tmp_path):
    topology = {"time": "t", "idle_after": "1h", "monitors": {"window": WINDOW}}
    with Deployment(kafka.address, tmp_path, topology, partitions=3) as run:
        worker, place = run.start(), f"{run.topic}[2]"
        send_to(run, 2, timed([0, 0]))
        for partition in (0, 1):
            send_to(run, partition, timed(range(2000)))
        run.wait_for(lambda: accounts(run, "window") == {"counted": 4002}, "the records")
        run.wait_for(lambda: place in worker.log, "the log to name it", 20)
        send_to(run, 0, timed([1999]))
        run.wait_for(lambda: run.estimates()[-1]["held_back_by"] == place, "the records to name it")
        assert worker.metric("indep_held_back_seconds", topic=run.topic, partition="2") == 1999
        run.wait_for(lambda: place in worker.get("/_page/overview")[1], "the page to name it")
        assert not closed(run)

        worker.stop()
        run.edit(topology | {"max_lag": "10m"})
        worker = run.start()
        send_to(run, 2, timed([0]))
        run.wait_for(lambda: len(closed(run)) == 199, "the windows to close")
        run.wait_for(lambda: not worker.samples("indep_held_back_seconds"), "the gauge to go")


def test_a_few_records_from_the_future_do_not_take_the_running_estimate(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, {"time": "t", "monitors": {"window": WINDOW}}) as run:
        worker, now = run.start(), int(time.time()) // 10 * 10 - 10 - START
        run.send(timed(now + (120 + at // 4 if at % 1000 == 500 else 0) for at in range(10_000)))
        run.wait_for(lambda: accounts(run, "window") == {"counted": 10_000}, "the records")
        run.wait_for(lambda: worker.metric("indep_open_records") == 9990, "the present window's gauge", 10)
        assert {start_of(record) for record in run.estimates()} == {now}


def test_a_value_that_looks_like_a_schema_guid_does_not_stop_the_stream(kafka, tmp_path):
    schema = {"type": "record", "name": "R", "fields": [{"name": name, "type": "int"} for name in "ab"]}
    topology = {"format": "avro", "monitors": {"pair": PAIR}}
    with local_registry() as registry, Deployment(kafka.address, tmp_path, topology, partitions=1) as run:
        good = registry.register("values", schema) + b"\2\4"
        # As every registry before Confluent 8 answers.
        registry.quirks["/schemas/guids"] = 404, {}
        run.send([good, b"\1" + b"junk, and long enough", *[good] * 39])
        worker = run.start(registry_url=registry.url)
        run.wait_for(
            lambda: run.estimates() or worker.metric("indep_registry_errors_total") > 2, "an outcome"
        )
        assert worker.metric("indep_registry_errors_total") == 0
        run.wait_for_count("pair", 40)
        assert len(run.messages(".rejected")) == 1


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_the_broker_may_compress_every_topic(kafka, tmp_path, codec):
    with Deployment(kafka.address, tmp_path, {"monitors": {"pair": PAIR}}, partitions=0) as run:
        for suffix in (".source", ".estimates", ".alerts", ".rejected", "-indep-updates", "-indep-changelog"):
            policy = "compact" if suffix.endswith("changelog") else "delete"
            kafka_tools.create_topic(
                run.address, run.name + suffix, compression_type=codec, cleanup_policy=policy
            )
        for count in (100, 200):
            worker = run.start(shards=1)
            run.send([*timed(range(100)), b"junk"])
            run.wait_for(
                lambda w=worker, n=count: not w.alive or accounts(run, "pair").get("counted") == n, "all"
            )
            assert worker.alive, worker.log
            worker.stop()
        assert len(run.messages(".rejected")) == 2


def test_start_latest_goes_on_from_the_shards_when_the_groups_offsets_are_gone(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, {"start": "latest", "monitors": {"pair": PAIR}}) as run:
        run.send(timed(range(1000)))
        worker = run.start().wait_until_ready()
        run.send(timed(range(2)))
        run.wait_for_count("pair", 2)
        worker.stop()
        client = kafka_tools.admin(kafka.address)
        groups = [f"{run.name}-indep-{half}" for half in ("ingest", "fold")]
        for answer in client.delete_consumer_groups(groups).values():
            answer.result(60)
        run.send(timed(range(40)))
        worker = run.start().wait_until_ready()
        run.send(timed(range(4)))
        run.wait_for(lambda: run.estimates()[-1]["count"] > 2, "the new records")
        assert worker.metric("indep_lost_offsets_total") == 0
        run.wait_for_count("pair", 46)
        assert worker.metric("indep_consumed_records_total") == 44


def test_settings_that_only_apply_to_new_topics_are_not_ignored_in_silence(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, {"monitors": {"pair": PAIR}}) as run:
        first = run.start(updates_retention="1d", replication_factor=1).wait_until_ready()
        second = run.start(shards=5, updates_retention="2d", replication_factor=3)
        run.wait_for(lambda: "Running" in second.log, "the start")
        assert "The setting" not in first.log
        assert "shards is 5, but the topology keeps its 3 shards" in second.log
        assert "updates_retention is 2d" in second.log
        assert "replication_factor is 3" in second.log
