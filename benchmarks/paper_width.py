"""The tournament on three wide columns: its error, its memory against width, and past its reach.

python -m benchmarks.paper_width [--quick]
"""

import argparse
import sys
from itertools import count

import numpy as np

from benchmarks.paper import covered, errors, read_twice, rms, summary_header, summary_row
from benchmarks.report import publish, table
from indep_agent import sketches
from indep_agent.sketches.paper.estimators import TournamentEstimator
from indep_agent.sketches.paper.shape import uniform_shape
from indep_agent.sketches.paper.sizing import Size
from indep_agent.units import MIB, format_size
from tests.support.paper_workloads import FLIGHT_TRIPLE, Counted, counted, parity_table, skewed_triple
from tests.support.tensors import sum_table
from tests.support.workloads import Workload

BUDGET, WITHIN, RECORDS = 512 * MIB, 0.35, 300_000
SHAPE = sketches.create("tournament", 3, memory=BUDGET).shape


def at_the_budget(seeds: int) -> tuple[str, bool]:
    """The table, and whether every row meets the target."""
    skewed = skewed_triple(5_000)
    streams = {
        "2,000 x 2,000 x 2, by parity": (parity_table(2_000, 2_000, 2), seeds),
        skewed.title: (counted(skewed, 1_000_000), seeds),
        FLIGHT_TRIPLE.title: (counted(FLIGHT_TRIPLE, RECORDS), seeds),
        "2 x 2 x 2, by parity": (parity_table(2, 2, 2), 4 * seeds),
        "20 x 20 x 20, by parity": (parity_table(20, 20, 20), 4 * seeds),
        "third is the sum of two, 8 values": (Counted.of_table(sum_table(8)), 4 * seeds),
    }
    rows, is_met = [], True
    for title, (stream, runs) in streams.items():
        results, bare = read_twice(stream, runs, memory=BUDGET)
        signed, warned = errors(results, stream.distance), sum(bool(each.warnings) for each in results)
        decided = (signed > errors(bare, stream.distance)).sum()
        rows.append([*summary_row(title, results, stream.distance, WITHIN), warned, f"{decided}/{runs}"])
        is_met &= (np.abs(signed) <= WITHIN).mean() >= 0.8 and not warned
        print(*rows[-1], sep="  ", file=sys.stderr)
    return table([*summary_header(WITHIN), "Warned", "Decided by the lower bound"], rows), is_met


def even_triple(values: int) -> Workload:
    def generate(rng, records):
        a, b = rng.integers(0, values, (2, records))
        return [a, b, (a + b + (rng.random(records) < 0.3)) % 2]

    return Workload("", RECORDS, generate)


def against_width(seeds: int) -> str:
    """The budget's buckets, which fix the error, with the fewest levels that reach each width."""
    rows = []
    for values in (100, 400, 1_600, 6_400, 25_600, 102_400):
        stream, results = counted(even_triple(values), RECORDS), []
        columns = tuple(
            (next(levels for levels in count(1) if buckets << levels >= 4 * values), buckets)
            for _, buckets in SHAPE.columns
        )
        shape = SHAPE._replace(columns=columns)
        for seed in range(seeds):
            sketch = TournamentEstimator(3, seed, Size(1, shape.dimensions))
            sketch.update(stream.columns, stream.weights)
            results.append(sketch.estimate())
        uniform = next(each for step in count(8) if (each := uniform_shape(3, step)).reach(0) >= 2 * values)
        signed = errors(results, stream.distance)
        sizes = shape.max_bytes(3), max(each.state_bytes for each in results), uniform.max_bytes(3)
        rows.append(
            [
                f"{values:,}",
                " and ".join(str(levels) for levels, _ in columns),
                f"{rms(signed):.1%}",
                f"{(np.abs(signed) <= WITHIN).sum()}/{seeds}",
                *map(format_size, (*sizes, 8 * 2 * values**2)),
            ]
        )
        print(*rows[-1], sep="  ", file=sys.stderr)
    header = ["Values", "Levels", "RMS error", f"Within {WITHIN:.0%}", "Most that it can store"]
    return table([*header, "Largest state", "Uniform layout", "Full table"], rows)


def past_its_reach(seeds: int) -> str:
    rows = []
    for values in (200, 400, 800, 2_000, 10_000):
        for shape in ((values, 4, 2), (4, values, 2)):
            stream = parity_table(*shape)
            results = [stream.estimate("tournament", seed=seed) for seed in range(seeds)]
            stated = [each for each in results if each.distance is not None]
            warned = sum(bool(each.warnings) for each in results)
            rows.append(
                [" x ".join(f"{side:,}" for side in shape), f"{warned}/{seeds}", covered(stated, 0.2)]
            )
    return table(["Table", "Warned", "In interval, of those with a distance"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed, and write nothing")
    seeds = 1 if parser.parse_args().quick else 10
    budget, is_met = at_the_budget(seeds)
    body = f"""
Errors are relative to the true distance. The figures do not depend on the hardware. A table "by parity" has
every cell, with weight 7 where the sum of its values is odd and 3 elsewhere. Its pairs are independent.

## With `memory: {format_size(BUDGET)}`

The Zipf table has a million records, and in 30% of them the third column is the sum of the others.
The run fails if a row has a warning, or under 80% of its runs within {WITHIN:.0%}.

{budget}

## Memory against width, at a fixed error

Two even columns of so many values, and a third of two that follows the parity of their sum in 70% of
{RECORDS:,} records. The buckets are those of {format_size(BUDGET)}, with the fewest levels that reach twice
the width. The last two columns give what the uniform layout needs for that reach, and 8 bytes a cell.

{against_width(seeds)}

## Past its reach

At the default budget, which parts about 230 values in each of the first two columns.
The tables are by parity.

{past_its_reach(2 * seeds)}
"""
    publish("paper_width", "The tournament on three wide columns", body, keep=seeds > 1)
    if not is_met:
        sys.exit("The tournament misses its target.")


if __name__ == "__main__":
    main()
