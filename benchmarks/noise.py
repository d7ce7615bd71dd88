"""The noise floor against shuffling, and the p-value's false alarms and power."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.report import publish, table
from benchmarks.workloads import WORKLOADS, as_columns, true_distance, zipf
from indep_agent import sketches
from indep_agent.data.columns import Ints
from indep_agent.units import KIB, MIB, format_size


@dataclass(frozen=True)
class Shape:
    """Independent Zipf columns. Exponent 0 is uniform, and a large one makes all values but one rare."""

    values: tuple[int, ...]
    records: int
    exponent: float
    memory: int = MIB

    def __str__(self) -> str:
        return f"{' x '.join(f'{count:,}' for count in self.values)}, Zipf({self.exponent:g})"

    def draw(self, rng: np.random.Generator, copied: float = 0.0) -> list[Ints]:
        first, second, *others = (zipf(rng, self.records, count, self.exponent) for count in self.values)
        return [first, np.where(rng.random(self.records) < copied, first % self.values[1], second), *others]


SHAPES = [
    Shape((2, 2), 8, 0.0),
    Shape((2, 2), 30, 0.0),
    Shape((2, 2), 10_000, 0.0),
    Shape((2, 2), 2_000, 6.0),
    Shape((24, 2), 1_000, 3.0),
    Shape((16, 3), 200, 1.0),
    Shape((16, 3), 20_000, 1.0),
    Shape((50, 50), 500, 0.0),
    Shape((4_000, 100), 5_000, 1.0),
    Shape((100_000, 100_000), 5_000, 1.1),
    Shape((100_000, 3), 2_000, 0.0),
    Shape((2, 2, 2), 12, 0.0),
    Shape((2, 2, 2), 1_000, 1.0),
    Shape((10, 20, 30), 3_000, 1.0),
    Shape((2, 2, 2, 2), 40, 0.0),
    Shape((5, 5, 5, 5), 10_000, 0.0),
    Shape((300, 300, 300, 300), 5_000, 1.5),
    Shape((2,) * 8, 500, 1.0),
    Shape((300, 300), 60_000, 0.0, 32 * KIB),
    Shape((20_000, 20), 60_000, 0.0, 64 * KIB),
    Shape((20_000, 20_000), 60_000, 1.1, 64 * KIB),
    Shape((40, 40, 40), 60_000, 0.5, 32 * KIB),
    Shape((300, 300, 300, 300), 60_000, 1.5, 32 * KIB),
]


def estimate(
    codes: Sequence[Ints], memory: int = MIB, seed: int = 0, name: str = "sketch"
) -> sketches.Estimate:
    sketch = sketches.create(name, len(codes), memory=memory, seed=seed)
    sketch.update(as_columns(codes))
    return sketch.estimate()


def shuffled_distance(codes: Sequence[Ints], rng: np.random.Generator) -> float:
    """The mean over enough shuffles to be sure of it to about 0.002."""
    shuffles = max(20_000 // len(codes[0]), 3)
    return float(np.mean([true_distance([rng.permutation(c) for c in codes]) for _ in range(shuffles)]))


def rejections(shape: Shape, runs: int, copied: float = 0.0) -> float:
    """The share of runs with p < 0.05."""
    rng = np.random.default_rng(0)
    return float(
        np.mean([estimate(shape.draw(rng, copied), shape.memory, s).p_value < 0.05 for s in range(runs)])
    )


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
