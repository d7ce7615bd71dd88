"""Update speed and memory of the default sketch, beside river's MutualInfo on the same records."""

import argparse
import gc
import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import river
from river.metrics import MutualInfo

from benchmarks.report import publish, table
from indep_agent import IndependenceSketch
from indep_agent.data.columns import Ints
from indep_agent.units import format_size
from tests.support.workloads import WORKLOADS, cell_counts

BATCHES = (10_000, 250_000)
Feed = Callable[[], Iterator[object]]


def _streams() -> Iterator[tuple[str, Sequence[Ints]]]:
    rng = np.random.default_rng(0)
    yield "100 x 100", rng.integers(100, size=(2, 1_000_000))
    yield "2,000 x 2,000", rng.integers(2_000, size=(2, 1_250_000))
    yield "200,000 users x 20 countries", WORKLOADS["users"].codes(records=1_750_000)
    yield "Zipf, 100,000 x 100,000", WORKLOADS["zipf"].codes(records=2_500_000)


def _feed_sketch(first: pa.Array, second: pa.Array, batch: int) -> Iterator[object]:
    """Yields after each update. Storing it at the end settles all the work that updates put off."""
    sketch = IndependenceSketch(2)
    for start in range(0, len(first), batch):
        sketch.update(first.slice(start, batch), second.slice(start, batch))
        yield sketch
    sketch.to_bytes()
    yield sketch


def _feed_river(first: list[str], second: list[str]) -> Iterator[object]:
    metric = MutualInfo()
    update = metric.update
    for pair in zip(first, second, strict=True):
        update(*pair)
    yield metric


def _cpu_seconds(feed: Feed, repeats: int) -> float:
    def once() -> float:
        start = time.process_time()
        for _ in feed():
            finish = time.process_time()
        return finish - start

    return min(once() for _ in range(repeats))


def _memory(feed: Feed) -> tuple[int, int]:
    """The most held between updates, and the peak of Python's and numpy's allocations during one."""
    gc.collect()
    arrow_before = pa.total_allocated_bytes()
    tracemalloc.start()
    held = max(tracemalloc.get_traced_memory()[0] + pa.total_allocated_bytes() - arrow_before for _ in feed())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return held, max(peak, held)


def _rows(title: str, codes: Sequence[Ints], repeats: int) -> Iterator[list[str]]:
    labels = [
        [f"{prefix}-{number}" for number in range(column.max() + 1)]
        for prefix, column in zip(("user", "item"), codes, strict=True)
    ]
    arrays = [pa.array(names).take(column) for names, column in zip(labels, codes, strict=True)]
    lists = [array.to_pylist() for array in arrays]
    feeds: dict[str, Feed] = {"river": lambda: _feed_river(*lists)}
    for batch in BATCHES:
        feeds[f"sketch, batches of {batch:,}"] = lambda batch=batch: _feed_sketch(*arrays, batch)
    results = {name: (_cpu_seconds(feed, repeats), *_memory(feed)) for name, feed in feeds.items()}
    river_seconds, river_held, _ = results["river"]
    for name, (seconds, held, peak) in results.items():
        is_peer = name == "river"
        yield [
            f"{title}: {len(cell_counts(codes)[0]):,} cells" if is_peer else "",
            name,
            f"{len(codes[0]) / seconds:,.0f}",
            "" if is_peer else f"{river_seconds / seconds:.1f}x",
            format_size(held),
            "" if is_peer else f"1/{river_held / held:.1f}",
            format_size(peak),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one run of each, and write nothing")
    quick = parser.parse_args().quick
    repeats = 1 if quick else 2
    rows = [row for title, codes in _streams() for row in _rows(title, codes, repeats)]
    header = ["Stream", "", "Records per CPU-second", "Speed-up", "Memory held", "Of river's", "Peak"]
    body = f"""
The sketch, at 1 MiB, takes Arrow string columns through `IndependenceSketch.update`, and pays for encoding
and hashing them and for one `to_bytes()` at the end. `MutualInfo.update` of river {river.__version__} takes
Python strings that are already built, and is charged neither the time nor the memory for them. Times are the
best of {repeats} runs. "Memory held" is the most that stays allocated between calls, rows that wait to be
folded included. "Peak" adds numpy's working arrays during a call.

{table(header, rows)}
"""
    publish("sketch_speed", "Sketch update speed", body, keep=not quick)


if __name__ == "__main__":
    main()
