"""What really arrives on source topics: broken records, transactions, codecs, schemas and silence."""

import json
import random
import time
from collections import Counter
from datetime import datetime

from confluent_kafka import Producer

from indep_agent.streaming.tools.broker import embedded_broker
from tests.support import kafka as kafka_tools
from tests.support import kafka_sabotage as sabotage
from tests.support.registry import local_registry
from tests.support.workers import Deployment

PAIR = {"monitors": {"pair": {"columns": ["a", "b"]}}}
START = 1_700_000_000
MIB = 2**20


def pairs(count):
    return [{"a": number % 3, "b": number % 5} for number in range(count)]


def timed(seconds):
    return [{"a": second % 3, "b": second % 5, "t": START + second} for second in seconds]


def windowed(**topology):
    return {"time": "t", "monitors": {"window": {"columns": ["a", "b"], "window": "10s"}}, **topology}


def closed(run, monitor="window"):
    """The count of each closed window, by its start in seconds after START."""
    return {
        int(datetime.fromisoformat(record["window_start"]).timestamp()) - START: record["count"]
        for record in run.estimates(monitor)
        if record["final"]
    }


def notes(message):
    return {name: value.decode() for name, value in message.headers()}


def test_every_record_is_counted_rejected_late_or_filtered(kafka, tmp_path):
    good = json.dumps(timed([50])[0])
    broken = [
        (good[:-4].encode(), "malformed"),
        (good.replace('"a": 2', '"a": "caf\xe9"').encode("latin-1"), "not_utf8"),
        (f"{good},{good}".encode(), "malformed"),
        (good.replace(", ", ",\n  oops\n").encode(), "malformed"),
        (b"[1, 2]", "not_an_object"),
        (b"\0\0\0\0\7\2\4", None),
        (('{"a": ' + "[" * 5000 + "]" * 5000 + ', "t": 1700000050}').encode(), "too_deep"),
        (good.replace(str(START + 50), '"soon"').encode(), "bad_time"),
        (good.replace(str(START + 50), '"2099-01-01T00:00:00Z"').encode(), "future"),
    ]
    oversized = json.dumps({"a": 1, "b": 1, "t": START, "padding": "x" * 9 * MIB}).encode()
    records = timed(number // 200 for number in range(20_000))
    values = [
        json.dumps(record, indent=2 if at % 50 == 0 else None).encode() for at, record in enumerate(records)
    ]
    planted = [*(broken * 22), (oversized, "too_large")]
    chance = random.Random(5)
    for value, _ in planted:
        values.insert(chance.randrange(len(values)), value)
    topology = windowed()
    topology["monitors"]["window"]["where"] = {"a": [0, 1]}

    with Deployment(kafka.address, tmp_path, topology, partitions=0) as run:
        kafka_tools.create_topic(kafka.address, run.topic, 3, max_message_bytes=16 * MIB)
        run.partitions = 3
        worker = run.start()
        run.send(values, message_max_bytes=16 * MIB, batch_size=500_000)
        run.wait_for(lambda: 80 in closed(run), "the windows to close")
        late = [*timed([0, 1, 3]), {"a": 0, "b": 0, "t": "1970-01-01T00:00:01Z"}]
        run.send(late)

        def fates():
            by_monitor = [worker.metric(f"indep_{fate}_records") for fate in ("counted", "late", "filtered")]
            return [*by_monitor, worker.metric("indep_rejected_records_total")]

        run.wait_for(lambda: sum(fates()) >= len(values) + len(late), fates)
        filtered = sum(record["a"] == 2 for record in records)
        assert fates() == [len(records) - filtered, len(late), filtered, len(planted)]
        assert sorted(closed(run)) == list(range(0, 90, 10)), "2099 must close nothing, and 1970 open nothing"

        assert "came after their window had closed" in worker.log

        rejected = run.messages(".rejected")
        assert Counter(message.value() for message in rejected) == Counter(value for value, _ in planted)
        source = {(str(m.partition()), str(m.offset())): m.value() for m in run.messages(".source")}
        reasons = dict(planted)
        for message in rejected:
            headers = notes(message)
            assert headers["indep.topic"] == run.topic
            assert source[headers["indep.partition"], headers["indep.offset"]] == message.value()
            assert reasons[message.value()] in (None, headers["indep.reason"])
        assert worker.metric("indep_rejected_records_total", reason="future") == 22


def test_a_rejected_record_keeps_its_key_and_headers_or_is_cut_if_it_must_be(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, PAIR, partitions=1) as run:
        kafka_tools.create_topic(kafka.address, f"{run.name}.rejected", max_message_bytes=100_000)
        producer = Producer({"bootstrap.servers": kafka.address})
        producer.produce(run.topic, b"{", b"key", headers={"trace": b"7"})
        producer.produce(run.topic, b"x" * 200_000)
        producer.produce(run.topic, None, b"a tombstone")
        producer.produce(run.topic, b'{"a": 1, "b": 2}')
        producer.flush()
        worker = run.start()
        run.wait_for_count("pair", 1)

        small, large = sorted(run.messages(".rejected"), key=len)
        assert (small.key(), small.value(), notes(small)["trace"]) == (b"key", b"{", "7")
        assert "indep.truncated" not in notes(small)
        assert notes(large)["indep.truncated"] == "200000"
        assert worker.metric("indep_skipped_records_total") == 1


def test_every_codec_is_read_and_aborted_transactions_are_not(kafka, tmp_path):
    topology = windowed(idle_after="1s")
    topology["monitors"] |= PAIR["monitors"]
    with Deployment(kafka.address, tmp_path, topology, partitions=2) as run:
        for codec in ("none", "gzip", "snappy", "lz4", "zstd"):
            run.send(timed([0] * 200), compression_type=codec)
        producer = Producer(
            {"bootstrap.servers": kafka.address, "transactional.id": run.name, "log_level": 0}
        )
        producer.init_transactions(60)
        for count, finish in ((7, producer.commit_transaction), (500, producer.abort_transaction)) * 2:
            producer.begin_transaction()
            for record in timed([1] * count):
                producer.produce(run.topic, json.dumps(record), partition=1)
            producer.flush()
            finish(60)
        kafka_tools.send(kafka.address, run.topic, [json.dumps(timed([30])[0])], partitions=1)
        worker = run.start()

        run.wait_for_count("pair", 1015)
        # Partition 1 ends in a marker, not a record, and must still be seen as read to its end.
        assert run.wait_for(lambda: closed(run), "the window to close") == {0: 1014}
        assert worker.metric("indep_source_lag_records") == worker.metric("indep_lost_offsets_total") == 0


def test_a_registry_outage_is_waited_out(broker, tmp_path):
    schema = {"type": "record", "name": "R", "fields": [{"name": name, "type": "int"} for name in "ab"]}
    with (
        local_registry() as registry,
        Deployment(broker.address, tmp_path, {**PAIR, "format": "avro"}) as run,
    ):
        start = registry.register("values", schema)
        registry.outage = 503
        run.send([start + b"\2\4"] * 40 + [b"\0\0\0\0\x63\2\4"])
        worker = run.start(registry_url=registry.url)
        run.wait_for(lambda: worker.metric("indep_registry_errors_total") >= 2, "retries")
        assert worker.metric("indep_rejected_records_total") == 0
        assert worker.get("/healthz")[0] == 200

        registry.outage = None
        run.wait_for_count("pair", 40)
        rejected = run.wait_for(lambda: run.messages(".rejected"), "the record whose schema is unknown")
        assert [notes(message)["indep.reason"] for message in rejected] == ["unknown_schema"]


def test_a_field_that_never_appears_is_called_out_until_it_does(broker, tmp_path):
    with Deployment(
        broker.address, tmp_path, {"monitors": {"pair": {"columns": ["a", "user.contry"]}}}
    ) as run:
        run.send([{"a": 1, "user": {"country": "NA"}}] * 1200)
        worker = run.start()
        run.wait_for(lambda: worker.metric("indep_unseen_field", field="user.contry"), "the metric")
        assert worker.metric("indep_unseen_field") == 1
        assert "'user.contry' has no value" in worker.log
        assert "Did you mean 'user.country'?" in worker.log
        run.send([{"a": 1, "user": {"contry": "NO"}}])
        run.wait_for(lambda: not worker.metric("indep_unseen_field"), "the metric to clear")


def test_a_topic_that_does_not_exist_yet_is_named_and_waited_for(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, {**PAIR, "start": "latest"}, partitions=0) as run:
        worker = run.start().wait_until_ready()
        assert f"Waiting for the topic {run.topic!r}" in worker.log
        kafka_tools.create_topic(kafka.address, run.topic)
        run.send(pairs(20))
        run.wait_for_count("pair", 20)


def test_a_misspelt_topic_is_called_out_where_topics_appear_on_first_use(tmp_path):
    with embedded_broker() as address, Deployment(address, tmp_path, {**PAIR, "topics": ["paymnets"]}) as run:
        kafka_tools.send(address, "payments", [b"{}"])
        worker = run.start(prepare=sabotage.be_impatient_with_empty_topics)
        hint = "No records in the topic 'paymnets' yet. Did you mean 'payments'?"
        run.wait_for(lambda: hint in worker.log, "the hint")


def test_start_latest_skips_only_what_was_there_at_the_first_start(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, {**PAIR, "start": "latest"}, partitions=2) as run:
        run.send(pairs(100))
        worker = run.start().wait_until_ready()
        run.send(pairs(1))
        run.wait_for_count("pair", 1)
        worker.stop()
        run.partitions = kafka_tools.add_partitions(kafka.address, run.topic, 3)
        run.send(pairs(9))
        run.start()
        run.wait_for_count("pair", 10)


def test_monitors_of_different_topics_have_their_own_watermarks(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, PAIR, partitions=1) as run:
        other = f"{run.name}.other"
        kafka_tools.create_topic(kafka.address, other)
        monitor = windowed()["monitors"]["window"]
        monitors = {"first": {**monitor, "topics": [run.topic]}, "both": monitor}
        run.edit(windowed(topics=[run.topic, other], monitors=monitors))
        run.send(timed(range(50)))
        kafka_tools.send(kafka.address, other, map(json.dumps, timed(range(15))))
        run.start(shards=1)
        run.wait_for(lambda: len(closed(run, "first")) == 4 and closed(run, "both"), "the windows to close")
        assert closed(run, "both") == {0: 20}


def test_history_sent_to_idle_workers_is_not_dropped_as_late(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, windowed(idle_after="4s"), partitions=2) as run:
        run.start(), run.start()
        run.wait_until_shared()
        producer = Producer({"bootstrap.servers": kafka.address})

        def send(partition, seconds):
            for record in timed(seconds):
                producer.produce(run.topic, json.dumps(record), partition=partition)
            producer.flush()

        send(0, [-100, -50])
        run.wait_for(lambda: closed(run), "partition 1 to be found idle")
        time.sleep(2.5)
        send(0, range(100))
        run.wait_for(lambda: run.metric("indep_counted_records") == 102, "partition 0 to be read")
        send(1, range(100))
        run.wait_for(lambda: 80 in closed(run), "the windows to close")
        assert {count for start, count in closed(run).items() if start >= 0} == {20}


def test_a_partition_of_nothing_but_bad_records_does_not_hold_windows_open(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, windowed(idle_after="2s"), partitions=2) as run:
        run.start()
        seconds = iter(range(10_000))

        def send_and_look():
            run.send([*timed([next(seconds)]), b"junk"])
            return closed(run)

        assert run.wait_for(send_and_look, "a window to close")[0] == 10


def test_the_kafka_timestamp_is_the_time_when_no_field_is_named(broker, tmp_path):
    with Deployment(broker.address, tmp_path, {"monitors": windowed()["monitors"]}) as run:
        producer = Producer({"bootstrap.servers": broker.address})
        for second in range(25):
            for partition in range(run.partitions):
                producer.produce(
                    run.topic, b'{"a": 1, "b": 2}', partition=partition, timestamp=(START + second) * 1000
                )
        producer.flush()
        run.start()
        run.wait_for(lambda: len(closed(run)) == 2, "two windows to close")
        assert closed(run) == {0: 40, 10: 40}


def test_values_too_long_to_publish_do_not_stop_the_estimates(kafka, tmp_path):
    columns = list("abcdefgh")
    with Deployment(kafka.address, tmp_path, {"monitors": {"wide": {"columns": columns}}}) as run:
        run.send(dict.fromkeys(columns, f"{number}" + "\x01" * 8000) for number in range(20))
        run.start()
        assert run.wait_for_count("wide", 20)["distance"] > 0.9
