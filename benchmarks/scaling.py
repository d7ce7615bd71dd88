"""How a worker's time and memory grow with records, cardinality, monitors, segments and workers."""

import argparse
import os
import time

from benchmarks import report
from benchmarks.rig import MONITOR, cpu_seconds, monitors, peak_mib, rig
from tests.support import kafka, load_events

IDLE_SECONDS = 10


def loaded_cases(bench, size, silent):
    plain, long = bench.backlog(size), bench.backlog(3 * size)
    yield f"{size:,} records", bench.drain(plain, monitors(1))
    yield f"{3 * size:,} records", bench.drain(long, monitors(1))
    yield f"{3 * size:,} records, two workers", bench.drain(long, monitors(1), workers=2)
    one_core = {min(os.sched_getaffinity(0))}
    yield f"{3 * size:,} records, held to one core", bench.drain(long, monitors(1), cores=one_core)
    yield f"{3 * size:,} records, again", bench.drain(long, monitors(1))
    for count in (10, 100, 1000):
        yield f"{count:,} monitors", bench.drain(plain, monitors(count))
    busy = {"busy": {**MONITOR, "topics": [plain]}}
    yield (
        "1 monitor and 999 idle ones",
        bench.drain(plain, busy | monitors(999, topics=[silent]), wanted=size, also=[silent]),
    )
    for values in (1000, 100_000):
        topic = bench.backlog(size, pool=size, country=values, product=values)
        yield f"{values:,} x {values:,} values", bench.drain(topic, monitors(1))
    for segments in (100, 1000):
        topic = bench.backlog(size, campaign=segments)
        yield f"{segments:,} segments", bench.drain(topic, monitors(1, by="campaign", max_segments=segments))


def at_rest(bench, count, silent):
    with bench.deployment([silent], monitors(count)) as run:
        worker = run.start().wait_until_ready()
        time.sleep(5)
        before = cpu_seconds(worker.pid)
        time.sleep(IDLE_SECONDS)
        return (
            f"{count:,}",
            f"{(cpu_seconds(worker.pid) - before) / IDLE_SECONDS:.1%}",
            f"{peak_mib(worker.pid):.0f}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    size = 300_000 if quick else 2_000_000
    with rig() as bench:
        silent = kafka.unique("silent")
        kafka.create_topic(bench.address, silent, load_events.PARTITIONS)
        loaded = []
        for case, result in loaded_cases(bench, size, silent):
            figures = f"{result.rate:,.0f}", f"{result.wall_seconds:.1f}", f"{result.peak_mib:.0f}"
            loaded.append((case, *figures, f"{result.updates_bytes:.1f}", f"{result.changelog_bytes:.2f}"))
            print(*loaded[-1], sep=" | ", flush=True)
        resting = [at_rest(bench, count, silent) for count in (1, 1000)]

    header = [
        "Case",
        "Records per CPU-second",
        "Seconds to read",
        "Peak MiB",
        "Updates B/record",
        "Changelog B/record",
    ]
    body = f"""
Each case drains a backlog on Apache Kafka with the events and method of [throughput](throughput.md). Unless
it says otherwise it has {size:,} records, one worker and one monitor of 40 x 100 values with one-minute
windows. The broker shares the machine's cores with the workers, which bounds the seconds to read. Peak memory
is that of the largest worker. The last two columns are the sizes of the internal topics' logs, before
compaction, for each input record. The case that is run again shows how far the machine's own speed moved.

{report.table(header, loaded)}

With no records arriving, over {IDLE_SECONDS} s:

{report.table(["Monitors", "Share of a core", "Peak MiB"], resting)}
"""
    report.publish("scaling", "Scaling", body, keep=not quick)


if __name__ == "__main__":
    main()
