"""The whole worker on each kind of topic and topology, beside other ways to count the same records."""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import cycle
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks import report
from benchmarks.environments import class_path_of, python_with
from benchmarks.profiles import py_spy, sampled
from benchmarks.rig import MONITOR, monitors, rig
from tests.support import load_events, load_shapes
from tests.support.command import COMMAND, ROOT
from tests.support.registry import local_registry
from tests.support.release import FIRST_RELEASE, released_source

COUNTERS = Path(__file__).with_name("counters")
RECORDS = 4_000_000
# Rows in a window: too few for alerts to judge it, and enough.
UNJUDGED, JUDGED = 50, 200
WINDOWS = 20_000
POOL = 100_000


class Measured(NamedTuple):
    records: int
    rate: float
    peak_mib: float | None = None
    # Of two workers, each one's share of the time spent folding.
    folding: Sequence[float] = ()


class Bench:
    """Measures the cases. Each topic is filled when it is first needed."""

    def __init__(self, rig, registry, scale):
        self.rig, self.registry = rig, registry
        self.count = int(RECORDS * scale)
        self.windows = int(WINDOWS * scale)
        self._topics = {}

    def topic(self, shape):
        """Its name, and how many records it has."""
        if shape not in self._topics:
            count = self.count // {"half": 2, "campaigns": 2, "large": 4}.get(shape, 1)
            if shape.startswith("changes"):
                count = (
                    max(self.count // 4, 2 * load_shapes.FINAL_ROWS) // load_events.TURN * load_events.TURN
                )
            compression = "zstd" if shape == "large" else "none"
            self._topics[shape] = self.rig.topic_of(self._records(shape, count), count, compression), count
        return self._topics[shape]

    def _records(self, shape, count):
        match shape:
            case "small" | "half":
                return cycle(load_events.make_events(POOL))
            case "campaigns":
                return cycle(load_events.make_events(2 * POOL, campaign=1000))
            case "large":
                return cycle(load_events.make_events(POOL // 4, load_shapes.nested_encoder()))
            case "avro":
                encode = load_shapes.avro_encoder(self.registry, load_shapes.text_record(load_events.FIELDS))
                return cycle(load_events.make_events(POOL, encode))
            case "protobuf":
                return cycle(
                    load_events.make_events(
                        POOL, load_shapes.protobuf_encoder(self.registry, load_events.FIELDS)
                    )
                )
        return load_shapes.changes(count, self.registry if shape == "changes in avro" else None)

    def worker(self, shape, monitors, **options):
        topic, count = self.topic(shape)
        result = self.rig.drain(topic, monitors, settings={"registry_url": self.registry.url}, **options)
        return Measured(count, result.rate, result.peak_mib)

    def spread(self):
        count, (monitor,) = self.count // 2, SEGMENTS.values()
        records = self._records("campaigns", count)
        whole, folding = self.rig.divided(monitor | {"spread": 4}, records, count)
        return Measured(count, count / whole.sum(), folding=folding / folding.sum())

    def table(self, shape, type):
        format = {"type": type, "envelope": "debezium"}
        return self.worker(
            shape, {"m": {"columns": load_events.PAIR}}, format=format, wanted=load_shapes.FINAL_ROWS
        )

    def counter(self, command, shape="small", share=1):
        topic, count = self.topic(shape)
        fields, records = (
            load_shapes.NESTED_PAIR if shape == "large" else load_events.PAIR,
            int(count * share),
        )
        command = [*command, self.rig.address, topic, str(records), *fields]
        done = subprocess.run(command, cwd=self.rig.directory, capture_output=True, text=True, timeout=900)
        if done.returncode:
            sys.exit(done.stderr)
        return Measured(records, float(done.stdout.split()[-1]))

    def _small_windows(self, rows):
        path = self.rig.directory / f"windows-of-{rows}.csv"
        if not path.exists():
            columns = load_events.make_columns(self.windows * rows)
            times = 1_500_000_000 + 60 * (np.arange(self.windows * rows) // rows)
            table = pa.table({"time": times, "method": columns["method"], "status": columns["status"]})
            pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
        return path

    def scan(self, source, rows):
        flags = ["--columns", "method,status", "--time", "time", "--window", "1m", "--json"]
        output = self.rig.directory / "windows.json"
        with output.open("w") as file:
            process = subprocess.Popen(
                [*COMMAND, "scan", self._small_windows(rows), *flags], cwd=source, stdout=file
            )
        with sampled(process.pid, self.rig.profiles) if self.rig.profiles else nullcontext():
            _, status, usage = os.wait4(process.pid, 0)
        if status or len(output.read_bytes().splitlines()) != self.windows:
            sys.exit("The scan did not print every window.")
        records = self.windows * rows
        return Measured(records, records / (usage.ru_utime + usage.ru_stime))


def script(name, python=sys.executable):
    return [python, "-P", COUNTERS / name]


def streams():
    class_path = class_path_of(COUNTERS / "streams.pom.xml")
    return ["java", "-Xms1g", "-Xmx1g", "-XX:+UseSerialGC", "-cp", class_path, COUNTERS / "Streams.java"]


class Case(NamedTuple):
    title: str
    measure: Callable[[Bench], Measured]


ONE = monitors(1)
NESTED = {"m": {**MONITOR, "columns": load_shapes.NESTED_PAIR}}
SEGMENTS = monitors(1, by="campaign", max_segments=1000)
CASES = {
    "one": Case("one monitor", lambda bench: bench.worker("small", ONE)),
    "streams": Case("Kafka Streams", lambda bench: bench.counter(streams(), share=0.5)),
    "bare": Case("bare batch consumer and decoder", lambda bench: bench.counter(script("bare.py"))),
    "avro": Case("Avro", lambda bench: bench.worker("avro", ONE, format="avro")),
    "protobuf": Case("Protobuf", lambda bench: bench.worker("protobuf", ONE, format="protobuf")),
    "debezium": Case("Debezium JSON updates", lambda bench: bench.table("changes", "json")),
    "pairs": Case("45 pairs", lambda bench: bench.worker("half", monitors(45))),
    "segments": Case("1,000 segments", lambda bench: bench.worker("campaigns", SEGMENTS)),
    "large": Case("one monitor, large events", lambda bench: bench.worker("large", NESTED)),
    "streams-large": Case(
        "Kafka Streams, large events", lambda bench: bench.counter(streams(), "large", 0.5)
    ),
    "monitors": Case("1,000 monitors", lambda bench: bench.worker("half", monitors(1000))),
    "spread": Case("1,000 segments, `spread: 4`, two workers", Bench.spread),
    "debezium-avro": Case("Debezium Avro updates", lambda bench: bench.table("changes in avro", "avro")),
    "one-released": Case(
        f"one monitor at {FIRST_RELEASE}", lambda bench: bench.worker("small", ONE, source=released_source())
    ),
    "quix": Case(
        "Quix Streams, stateful counter",
        lambda bench: bench.counter(script("quix.py", python_with(COUNTERS / "quix.txt")), share=0.1),
    ),
    "faust": Case(
        "Faust, per-event table counter",
        lambda bench: bench.counter(script("per_event_faust.py"), share=0.005),
    ),
    "scan": Case(f"`scan`, windows of {UNJUDGED} rows", lambda bench: bench.scan(ROOT, UNJUDGED)),
    "scan-released": Case(
        f"`scan` at {FIRST_RELEASE}, windows of {UNJUDGED} rows",
        lambda bench: bench.scan(released_source(), UNJUDGED),
    ),
    "scan-judged": Case(f"`scan`, windows of {JUDGED} rows", lambda bench: bench.scan(ROOT, JUDGED)),
    "scan-judged-released": Case(
        f"`scan` at {FIRST_RELEASE}, windows of {JUDGED} rows",
        lambda bench: bench.scan(released_source(), JUDGED),
    ),
}
# A shared machine's speed moves by a third within minutes, so each case runs next to what it is set against.
ROUND = (
    *("streams", "one", "bare"),
    *("avro", "one", "protobuf"),
    *("debezium", "one", "pairs"),
    *("segments", "one", "monitors"),
    *("quix", "one", "faust"),
    *("one", "one-released"),
    *("large", "streams-large"),
    *("scan", "scan-released"),
    *("scan-judged", "scan-judged-released"),
    *("spread", "debezium-avro"),
)
MOST_FOLDING = 0.65
TARGETS = [
    ("avro", "one", 0.7),
    ("protobuf", "one", 0.7),
    ("debezium", "one", 0.35),
    ("segments", "one", 0.4),
    ("pairs", "one", 0.5),
    ("monitors", "one", 0.15),
    ("one", "streams", 2.5),
    ("large", "streams-large", 2.5),
    ("scan", "scan-released", 3),
    ("scan-judged", "scan-judged-released", 3),
    ("one", "bare", 0.7),
    ("one", "quix", 6),
    ("one", "faust", 60),
    ("one", "one-released", None),
]


def ratios(runs, ours, theirs):
    """One case's rate over another's, for each run of the rarer one and the nearest run of the other.

    `runs` has each case's measurements by their place in the whole sequence.
    """
    rarer = min(runs[ours], runs[theirs], key=len)

    def rate_near(name, place):
        return runs[name][min(runs[name], key=lambda other: abs(other - place))].rate

    return [rate_near(ours, place) / rate_near(theirs, place) for place in rarer]


def median_and_range(figures, style):
    spread = f"{min(figures):{style}} to {max(figures):{style}}" if len(figures) > 1 else "one round"
    return f"{median(figures):{style}}", spread


def ratio_rows(runs):
    for ours, theirs, target in TARGETS:
        if ours in runs and theirs in runs:
            found = ratios(runs, ours, theirs)
            verdict = (target, "yes" if median(found) >= target else "no") if target else ("", "")
            yield CASES[ours].title, CASES[theirs].title, *median_and_range(found, ".3g"), *verdict
    if "spread" in runs:
        shares = [max(each.folding) for each in runs["spread"].values()]
        verdict = f"{MOST_FOLDING:.0%} at most", "yes" if max(shares) <= MOST_FOLDING else "no"
        titles = "the busier worker's folding with `spread: 4`", "both workers'"
        yield *titles, *median_and_range(shares, ".0%"), *verdict


def rate_rows(runs):
    for name, by_place in runs.items():
        measured = list(by_place.values())
        peak = f"{max(each.peak_mib for each in measured):.0f}" if measured[0].peak_mib else ""
        rates = median_and_range([each.rate for each in measured], ",.0f")
        yield f"`{name}`", CASES[name].title, f"{measured[0].records:,}", *rates, peak


def tables(runs):
    ratio_header = ["This", "Against", "Ratio", "Range", "Target", "Met"]
    rate_header = ["Case", "What", "Records", "Records per CPU-second", "Range", "Peak MiB"]
    return f"{report.table(ratio_header, ratio_rows(runs))}\n\n{report.table(rate_header, rate_rows(runs))}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"only these of: {', '.join(CASES)}")
    parser.add_argument("--scale", type=float, default=1, help="a share of the usual numbers of records")
    parser.add_argument("--rounds", type=int, help="3 for all the cases, and 1 for chosen ones")
    parser.add_argument("--profile", type=Path, metavar="FOLDER", help="profile each worker or scan")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)!r}. There are: {', '.join(CASES)}")
    rounds = options.rounds or (1 if options.cases else 3)
    runs = {name: {} for name in options.cases or CASES}
    if options.profile:
        py_spy()
    with rig() as workers, local_registry() as registry:
        workers.profiles = options.profile
        bench = Bench(workers, registry, options.scale)
        for place, name in enumerate(rounds * (options.cases or ROUND)):
            runs[name][place] = CASES[name].measure(bench)
            print(f"{name}: {runs[name][place].rate:,.0f} records a CPU-second", flush=True)
        if options.cases:
            print(tables(runs))
            return
        sizes = {
            shape: workers.bytes_in(bench.topic(shape)[0]) / bench.topic(shape)[1]
            for shape in ("small", "large", "changes")
        }

    body = f"""
{tables(runs)}

Figures are medians over {rounds} rounds. Each ratio is taken between two runs that followed each other,
because the machine's speed drifts. It can therefore differ from the ratio of the two median rates.
`python -m benchmarks.throughput CASE` runs one case, and `--profile FOLDER` shows where its time goes.

## Method

- **The worker** is measured whole, all threads, on Apache Kafka with 6 partitions, from when it is ready
  until every record is in a published estimate. Monitors have one-minute windows of 600,000 records, with
  alerts and checkpoints at their defaults. Start-up and the broker's CPU are left out for it and for its
  peers.
- **Small events** have 10 text fields, and take {sizes["small"]:.0f} bytes each in the log as uncompressed
  JSON. Avro and Protobuf hold the same fields, with their schemas in a registry.
- **Large events** are nested JSON of about 1.5 kB, of which two inner fields are watched. With zstd they
  take {sizes["large"]:.0f} bytes each in the log.
- **Debezium's updates** have both images of a row with those 10 fields, and the `source` that PostgreSQL's
  connector writes: {sizes["changes"]:.0f} bytes as JSON without schemas. Their monitor has no window.
- **Kafka Streams** counts the same two fields with Jackson's streaming parser and a cached store in memory,
  with no windows and no repartition, after a first pass that warms the JVM up.
- **With `spread`**, folding is the CPU time of a worker's fold thread, and the records are sent while the
  workers run.
- **`scan`** reads a CSV file of {bench.windows:,} windows of 5 x 4 values, and prints JSON. Its start-up is
  counted. Windows of {UNJUDGED} rows are under `min_count`, and those of {JUDGED} are judged for alerts.
"""
    report.publish("throughput", "Throughput", body, keep=options.scale == 1 and not options.profile)


if __name__ == "__main__":
    main()
