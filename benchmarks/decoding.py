"""Messages into columns beside bare parsers, the cost of broken records, and the memory of `scan`."""

import argparse
import gc
import json
import random
import statistics
import subprocess
import sys
import tempfile
import time
import zipfile
from datetime import UTC, datetime
from operator import attrgetter
from pathlib import Path
from typing import Any
from unittest.mock import patch

import msgspec
import pyarrow as pa
import pyarrow.json
import pyarrow.parquet

from benchmarks.report import publish, table
from indep_agent.records import MessageDecoder
from indep_agent.records.files import open_table
from indep_agent.records.registry.columnar import runs
from indep_agent.records.rejections import MAX_RECORD_BYTES
from tests.support import load_shapes
from tests.support.flights import COUNT, flights_path, flights_table
from tests.support.load_events import make_events as nested_events
from tests.support.messages import NOW, Sent, breakages, topology_of
from tests.support.registry import local_registry

BATCH = 10_000
NAMES = [f"field{number}" for number in range(10)]
# A child's peak starts from its parent's, so the command is started by a process that is still small.
PEAK_OF = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def make_events(count, iso=True):
    chance = random.Random(0)
    stamps = (NOW * 1000 - 7 * number for number in range(count))
    return [
        {name: f"v{chance.randrange(100)}" for name in NAMES} | {"time": as_iso(stamp) if iso else stamp}
        for stamp in stamps
    ]


def as_iso(stamp):
    return datetime.fromtimestamp(stamp / 1000, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def rates(jobs, rounds):
    """Records a CPU-second of each (read, values). Jobs take turns, and each gives its median round."""
    measured = [[] for _ in jobs]
    for _ in range(rounds):
        for number, (read, values) in enumerate(jobs):
            batches = [list(map(Sent, values[at : at + BATCH])) for at in range(0, len(values), BATCH)]
            # Otherwise the collector's passes over the inputs fall on one job more than on another.
            gc.freeze()
            start = time.process_time()
            for batch in batches:
                read(batch)
            measured[number].append(len(values) / (time.process_time() - start))
    return list(map(statistics.median, measured))


def product(names, format="json", **options):
    monitors = {a: {"columns": [a, b], "window": "1m"} for a, b in zip(names[::2], names[1::2], strict=True)}
    topology = topology_of(monitors=monitors, time="time", format=format)
    return MessageDecoder(topology, "in", clock=lambda: NOW, **options).decode


def bare_msgspec(names, to_columns):
    decoder = msgspec.json.Decoder(
        msgspec.defstruct("Event", [(name, Any) for name in [*names, "time"]], gc=False)
    )

    def read(messages):
        events = decoder.decode_lines(b"\n".join([message.value() for message in messages]))
        if to_columns:
            columns_of({name: pa.array(list(map(attrgetter(name), events))) for name in [*names, "time"]})

    return read


def bare_arrow(names, iso):
    schema = pa.schema(dict.fromkeys(names, pa.string()) | {"time": pa.string() if iso else pa.int64()})
    parsing = pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore")
    reading = pyarrow.json.ReadOptions(use_threads=False, block_size=2**24)

    def read(messages):
        lines = pa.BufferReader(b"\n".join([message.value() for message in messages]))
        events = pyarrow.json.read_json(lines, reading, parsing)
        columns_of(dict(zip(events.column_names, events.columns, strict=True)))

    return read


def bare_json(names):
    def read(messages):
        events = [json.loads(message.value()) for message in messages]
        columns_of({name: pa.array([event[name] for event in events]) for name in [*names, "time"]})

    return read


def columns_of(arrays):
    arrays.pop("time").cast(pa.timestamp("ms", "UTC"))
    for array in arrays.values():
        array.dictionary_encode()


def against_bare_parsers(count, rounds):
    rows = []
    for iso in (True, False):
        values = list(map(msgspec.json.encode, make_events(count, iso)))
        for names in (NAMES[:2], NAMES):
            readers = [product(names), bare_msgspec(names, True), bare_arrow(names, iso), bare_json(names)]
            ours, *others = rates([(read, values) for read in [*readers, bare_msgspec(names, False)]], rounds)
            figures = [f"{rate:,.0f}" for rate in (ours, *others[:3])]
            ratio = f"{ours / max(others[:3]):.2f}"
            rows.append([len(names), "ISO 8601" if iso else "epoch", *figures, ratio, f"{others[3]:,.0f}"])
    header = ["Fields wanted", "Time", "indep-agent", "msgspec", "pyarrow.json", "json", "Against the best"]
    return table([*header, "msgspec, parsing only"], rows)


def encodings(events, registry):
    """For each format, the events as values, and ways to break one."""
    json_prefix = registry.register("json", {"type": "object"}, "JSON")
    encoders = {
        "avro": load_shapes.avro_encoder(registry, load_shapes.text_record(events[0])),
        "protobuf": load_shapes.protobuf_encoder(registry, events[0]),
        "json_schema": lambda event: json_prefix + msgspec.json.encode(event),
        "delimited": lambda event: ",".join(event.values()).encode(),
        "debezium": lambda event: msgspec.json.encode({"op": "u", "before": event, "after": event}),
    }
    first = events[0]
    yield (
        "json",
        list(map(msgspec.json.encode, events)),
        [value for _, value in breakages(first, NAMES[0], "time")],
    )
    for format, encode in encoders.items():
        good = encode(first)
        broken = [
            good[:-30],
            b"",
            b"\0\0\0\1\0" + good[-20:],
            good.replace(first[NAMES[0]].encode(), b"\xff" * 3),
        ]
        broken += [encode(first | {"time": text}) for text in ("yesterday", "2099-01-01T00:00:00Z")]
        yield format, list(map(encode, events)), broken


def with_broken_records(count, rounds):
    rows = []
    with local_registry() as registry:
        for name, clean, broken in encodings(make_events(count), registry):
            dirty = list(clean)
            for number, at in enumerate(range(50, count, 100)):
                dirty[at] = broken[number % len(broken)]
            dirty[50] = b" " * MAX_RECORD_BYTES + clean[50]
            format = {"type": name, "fields": [*NAMES, "time"]} if name == "delimited" else name
            read = product(NAMES[:2], format, registry=registry.settings)
            batch = read(list(map(Sent, dirty)))
            counted, rejected = len(set(batch.positions.tolist())), len(batch.rejected)
            assert (counted, rejected) == (count - count // 100, count // 100), (name, counted, rejected)
            fast, slow = rates([(read, clean), (read, dirty)], rounds)
            rows.append(
                [name, f"{fast:,.0f}", f"{slow:,.0f}", f"{slow / fast:.2f}", f"{counted:,}", f"{rejected:,}"]
            )
    return table(["Format", "Clean", "1% broken", "Ratio", "Counted", "Rejected"], rows)


def one_by_one(read):
    def without_batches(messages):
        with patch.object(runs, "MIN_RECORDS", BATCH + 1):
            read(messages)

    return without_batches


def by_the_batch(count, rounds):
    events, rows = make_events(count), []
    orders = [json.loads(value) for _, value in nested_events(count // 4, load_shapes.nested_encoder())]
    with local_registry() as registry:
        flat = {name: clean for name, clean, _ in encodings(events, registry)}
        encode = load_shapes.avro_encoder(
            registry, load_shapes.schema_of(orders[0] | {"time": events[0]["time"]})
        )
        nested = [
            encode(order | {"time": event["time"]}) for order, event in zip(orders, events, strict=False)
        ]
        cases = [
            *(
                (format, "flat", names, flat[format])
                for format in ("avro", "protobuf")
                for names in (NAMES[:2], NAMES)
            ),
            ("avro", "nested, with lists", load_shapes.NESTED_PAIR, nested),
        ]
        for format, shape, names, values in cases:
            read = product(names, format, registry=registry.settings)
            read([Sent(values[0])])  # fetches the schema
            quick, slow = rates([(read, values), (one_by_one(read), values)], max(rounds // 3, 1))
            rows.append([format, shape, len(names), f"{quick:,.0f}", f"{slow:,.0f}", f"{quick / slow:.1f}"])
    return table(["Format", "Events", "Fields wanted", "By the batch", "One by one", "Ratio"], rows)


def write_flights(path, copies):
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(pa.concat_tables([flights_table()] * copies), path)
        return
    if path.suffix == ".csv":
        with zipfile.ZipFile(flights_path()) as archive:
            header, _, body = archive.read("flights.csv").partition(b"\n")
    else:
        with open_table(flights_path()) as source:
            header, body = b"", b"".join(b"\n".join(lines) + b"\n" for lines in source.json_records())
    with path.open("wb") as file:
        file.writelines([header + b"\n", *[body] * copies])


def scan_memory(suffixes):
    rows = []
    flags = [
        "--columns",
        "carrier,origin",
        "--columns",
        "tailnum,dest",
        "--time",
        "time_hour",
        "--window",
        "30d",
    ]
    for suffix in suffixes:
        peaks = []
        for copies in (1, 10):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, f"flights{suffix}")
                write_flights(path, copies)
                command = [sys.executable, "-m", "indep_agent", "scan", str(path), *flags, "--json"]
                *records, peak = subprocess.check_output(
                    [sys.executable, "-c", PEAK_OF, *command]
                ).splitlines()
            assert sum(json.loads(record)["count"] for record in records) == 2 * copies * COUNT
            peaks.append(int(peak) / (2**20 if sys.platform == "darwin" else 2**10))
        rows.append([suffix, *(f"{peak:.0f} MiB" for peak in peaks), f"{peaks[1] / peaks[0]:.2f}"])
    return f"`indep-agent scan FILE {' '.join(flags)} --json`\n\n" + table(
        ["File", "The flights", "Ten times the flights", "Ratio"], rows
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    count, rounds = (10_000, 2) if quick else (20_000, 9)
    body = f"""
Rates are records a CPU-second, in batches of {BATCH:,} and without a broker: the median of {rounds} rounds of
{count:,} events. An event has ten text fields of 100 values each, and a time.

## JSON beside bare parsers

Each bare parser reads the wanted fields into dictionary-encoded columns and parses the time, and nothing
more. msgspec and pyarrow get a batch as joined lines, so one broken record would fail all of it.

{against_bare_parsers(count, rounds)}

## Every format, clean and with 1% of its records broken

Two fields and the time are wanted. Records are truncated, empty, not UTF-8, of an unknown schema, or dated
wrongly, and one is oversized. JSON records are also joined by a comma, nested too deeply, of the wrong type,
or pretty-printed with one bad line. Each Debezium record is an update, so it gives two rows.

{with_broken_records(count, rounds)}

## Avro and Protobuf by the batch

One by one is how a record or a schema is read when the [batch readers](../method/decoding.md) pass it over.
The nested events are the large ones of [throughput](throughput.md).

{by_the_batch(count, rounds)}

## Peak resident memory of `scan`

{scan_memory([".parquet"] if quick else [".csv", ".jsonl", ".parquet"])}
"""
    publish("decoding", "Decoding", body, keep=not quick)


if __name__ == "__main__":
    main()
