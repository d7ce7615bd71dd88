"""The noise floor against shuffling, and the p-value's false alarms and power."""

import argparse

import numpy as np

from benchmarks.report import publish, table
from indep_agent.units import format_size
from tests.support.noise import SHAPES, Shape, estimate, rejections, shuffled_distance
from tests.support.workloads import WORKLOADS


def _shape_row(shape: Shape, runs: int) -> list[str]:
    rng = np.random.default_rng(0)
    codes = shape.draw(rng)
    result = estimate(codes, shape.memory)
    runs = runs if result.exact else runs // 10
    return [
        str(shape),
        f"{shape.records:,}",
        "exact" if result.exact else f"sampled in {format_size(shape.memory)}",
        f"{result.noise_floor:.4f}",
        f"{shuffled_distance(codes, rng):.4f}",
        f"{rejections(shape, runs):.1%}",
        f"{rejections(shape, runs // 5, copied=0.2):.0%}",
    ]


def _workload_row(name: str) -> list[str] | None:
    codes = WORKLOADS[name].codes()
    sampled = estimate(codes)
    if sampled.exact:
        return None
    exact = estimate(codes, name="exact")
    pairs = [
        (sampled.noise_floor, shuffled_distance(codes, np.random.default_rng(0))),
        (sampled.mutual_information, exact.mutual_information),
        (sampled.cramers_v, exact.cramers_v),
    ]
    return [f"`{name}`", *(" / ".join("null" if x is None else f"{x:.4f}" for x in pair) for pair in pairs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the runs, and write nothing")
    quick = parser.parse_args().quick
    runs = 100 if quick else 1000
    header = [
        "Values",
        "Records",
        "State",
        "Noise floor",
        "Shuffled",
        "p < 0.05, independent",
        "p < 0.05, 20% copied",
    ]
    sampled = filter(None, map(_workload_row, WORKLOADS))
    body = f"""
## Independent columns

"Shuffled" is the mean distance over shuffles of the same columns. False alarms are out of {runs:,} runs, or
{runs // 10} where sampled. The last column is the test's power, in a fifth as many runs, when the second
column copies the first in 20% of records.

{table(header, (_shape_row(shape, runs) for shape in SHAPES))}

## Sampled at 1 MiB

One run on each [workload](accuracy.md) that does not fit, as the sketch's figure / the true one.

{table(["Workload", "Noise floor", "Mutual information", "Cramér's V"], sampled)}
"""
    publish("noise", "Noise floor and p-value", body, keep=not quick)


if __name__ == "__main__":
    main()
