"""`python -m tests.chaos.soak`: one worker for half an hour, with sliding windows and ever-new values."""

import argparse
import tempfile
import threading
import time
from pathlib import Path
from statistics import median

from confluent_kafka import Producer

from tests.support import kafka
from tests.support.results import publish_page, table
from tests.support.workers import Deployment

PARTITIONS = 4
# Event time runs this many times faster than the clock, if the worker keeps up.
SPEED = 5
# The feeder lets no more than this many records wait.
BACKLOG = 600_000
START = 1_700_000_000
TOPOLOGY = {
    "time": "t",
    "publish_every": "5s",
    "monitors": {
        "new_values": {"columns": ["user", "country"], "window": "60s", "slide": "10s", "memory": "128KiB"},
        "new_segments": {
            "columns": ["country", "plan"],
            "window": "30s",
            "slide": "10s",
            "by": "release",
            "max_segments": 20,
        },
        "whole_stream": {"columns": ["session", "plan"]},
    },
}


def feed(run, worker, rate, done, sent):
    producer = Producer(
        {"bootstrap.servers": run.address, "enable.idempotence": True, "linger.ms": 100, **kafka.QUIET}
    )
    template = b'{"t":%d,"user":"u%d","session":"s%d","country":"c%d","plan":%d,"release":"r%d"}'
    each_second, began = rate // SPEED, time.monotonic()
    while not done.is_set():
        due = min(worker.metric("indep_consumed_records_total") + BACKLOG, rate * (time.monotonic() - began))
        for _ in range(int(due - sent[0]) // each_second):
            first = sent[0]
            second = first // each_second
            for n in range(first, first + each_second):
                value = template % (START + second, n // 5, n // 2, n * n % 23, n % 3, second // 50)
                producer.produce(run.topic, value, partition=n % PARTITIONS)
            producer.flush()
            sent[0] += each_second
        done.wait(0.5)


def live_keys(reader, keys):
    messages = reader.poll()
    for message in messages:
        (keys.discard if message.value() is None else keys.add)((message.partition(), message.key()))
    messages.clear()
    return len(keys)


def soak(directory, minutes, rate):
    """Returns a sample every few seconds: minute, records, CPU seconds, MiB resident, live keys."""
    samples, keys, sent, done = [], set(), [0], threading.Event()
    with (
        kafka.Kafka(directory / "kafka", properties={"log.retention.check.interval.ms": 10_000}) as cluster,
        Deployment(cluster.address, directory, TOPOLOGY, partitions=0, settings={}, forked=False) as run,
    ):
        kafka.create_topic(run.address, run.topic, PARTITIONS, retention_bytes=2**27, segment_bytes=2**26)
        worker = run.start().wait_until_ready()
        feeder = threading.Thread(target=feed, args=(run, worker, rate, done, sent), daemon=True)
        feeder.start()
        began = time.monotonic()
        with kafka.Reader(run.address, f"{run.name}-indep-changelog") as changelog:
            while (elapsed := time.monotonic() - began) < 60 * minutes:
                assert worker.get("/healthz")[0] == 200, worker.log
                consumed, cpu = (
                    worker.metric("indep_consumed_records_total"),
                    worker.metric("process_cpu_seconds_total"),
                )
                resident = worker.metric("process_resident_memory_bytes") / 2**20
                samples.append((elapsed / 60, consumed, cpu, resident, live_keys(changelog, keys)))
                time.sleep(3)
        done.set()
        feeder.join()
        run.wait_for_count("whole_stream", sent[0])
        assert run.metric("indep_late_records") == run.metric("indep_lost_offsets_total") == 0
    return samples


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos.soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--rate", type=int, default=25_000, help="records a second, if the worker keeps up")
    arguments = parser.parse_args()
    minutes = arguments.minutes
    with tempfile.TemporaryDirectory(prefix="indep-soak-") as directory:
        samples = soak(Path(directory), minutes, arguments.rate)

    rows, memory, keys = [], [], []
    for fifth in range(5):
        part = samples[len(samples) * fifth // 5 : len(samples) * (fifth + 1) // 5]
        _, records, _, resident, live = zip(*part, strict=True)
        memory.append(median(resident))
        keys.append(max(live))
        span = f"{minutes * fifth / 5:g} to {minutes * (fifth + 1) / 5:g}"
        rows.append([span, f"{records[-1]:,.0f}", f"{memory[-1]:.0f}", f"{max(resident):.0f}", keys[-1]])
    minute, records, cpu, *_ = samples[-1]
    body = (
        "One worker with default settings is sent a steady stream. It runs a sliding window over ever-new "
        "values, one over ever-new segments, and a whole-stream monitor of ever-new values. It took "
        f"{records / minute / 60:,.0f} records a second, or {records / cpu:,.0f} a CPU-second, "
        "and the final count was exact.\n\n"
        + table(["Minutes", "Records so far", "Median MiB", "Peak MiB", "Most live changelog keys"], rows)
    )
    publish_page("soak", "tests.chaos.soak", "Soak", body, keep=minutes >= 30)
    # The first fifth fills the windows and the page's history.
    assert max(memory[2:]) <= 1.03 * memory[1], "memory grows"
    assert keys[-1] <= 1.5 * keys[1], "live keys grow"


if __name__ == "__main__":
    main()
