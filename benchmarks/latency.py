"""How long a record takes to show in an estimate, and how long the commands take to start."""

import argparse
import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice
from statistics import median

import numpy as np

from benchmarks import report
from benchmarks.rig import MONITOR, published_count, rig
from tests.support import kafka, load_events

PUBLISH_SECONDS = 5
CHUNK = 1000


def produce_steadily(address, topic, rate, seconds):
    """When each chunk was handed to the producer."""
    producer, source = load_events.producer_for(address), cycle(load_events.make_events(100_000))
    start, sent_at = time.time(), []
    for number in range(int(rate * seconds / CHUNK)):
        producer.poll(max(start + number * CHUNK / rate - time.time(), 0))
        sent_at.append(time.time())
        for key, value in islice(source, CHUNK):
            producer.produce(topic, value, key, number % load_events.PARTITIONS)
    producer.flush(120)
    return np.array(sent_at)


def delays_at(bench, rate, seconds):
    """Each chunk's delay, each scrape's duration, and the rate reached."""
    topic = kafka.unique("live")
    kafka.create_topic(bench.address, topic, load_events.PARTITIONS)
    with bench.deployment([topic], {"pair": MONITOR}) as run, ThreadPoolExecutor(1) as pool:
        worker = run.start().wait_until_ready()
        time.sleep(5)
        producing, scrapes = pool.submit(produce_steadily, bench.address, topic, rate, seconds), []
        while not producing.done():
            began = time.monotonic()
            if worker.get("/metrics")[0] != 200:
                raise RuntimeError("/metrics did not answer.")
            scrapes.append(time.monotonic() - began)
            time.sleep(1)
        sent_at = producing.result()
        run.wait_for(lambda: published_count(run.estimates()) == len(sent_at) * CHUNK, "the last estimate")
        messages = sorted(run.messages(".estimates"), key=lambda message: message.timestamp()[1])
    records = [json.loads(message.value()) for message in messages]
    counts = np.maximum.accumulate([published_count(records[: at + 1]) for at in range(len(records))])
    published_at = np.array([message.timestamp()[1] / 1000 for message in messages])
    including = np.searchsorted(counts, CHUNK * np.arange(1, len(sent_at) + 1))
    return published_at[including] - sent_at, scrapes, len(sent_at) * CHUNK / (sent_at[-1] - sent_at[0])


def start_up(*arguments):
    times = []
    for _ in range(7):
        began = time.monotonic()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        times.append(time.monotonic() - began)
    return f"{median(times):.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    backlog, seconds = (2_000_000, 15) if quick else (4_000_000, 40)
    with rig() as bench:
        small = bench.directory / "small.csv"
        small.write_text("a,b\n" + "x,p\ny,q\nx,q\n" * 100)
        starts = [
            ("`indep-agent --help`", start_up("-m", "indep_agent", "--help")),
            (
                "`indep-agent scan` of 300 rows",
                start_up("-m", "indep_agent", "scan", small, "--columns", "a,b"),
            ),
            ("for scale, `import faust`", start_up("-c", "import faust; faust.App")),
        ]
        drained = bench.drain(bench.backlog(backlog), {"pair": MONITOR})
        peak = drained.records / drained.wall_seconds
        delays, scrapes, reached = delays_at(bench, peak / 2, seconds)

    p50, p99, worst = np.percentile(delays, [50, 99, 100])
    rows = [
        ("Delay, median", f"{p50:.2f}"),
        (f"Delay, 99th percentile (target: {PUBLISH_SECONDS + 2})", f"{p99:.2f}"),
        ("Delay, longest", f"{worst:.2f}"),
        (f"`/metrics`, slowest of {len(scrapes)} scrapes", f"{max(scrapes):.3f}"),
    ]
    body = f"""
One worker with the monitor of [throughput](throughput.md) and `publish_every: {PUBLISH_SECONDS}s`, on Apache
Kafka. It drained a backlog at {peak:,.0f} records a second, and was then sent {reached:,.0f} a second for
{seconds} s. The producer and the broker share its cores. A record's delay runs from the call that produces it
to the Kafka timestamp of the first estimate whose count has reached it.

{report.table(["Measure", "Seconds"], rows)}

Start-up, as the median of 7 runs:

{report.table(["Command", "Seconds"], starts)}
"""
    report.publish("latency", "Latency and start-up", body, keep=not quick)


if __name__ == "__main__":
    main()
