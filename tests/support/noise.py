"""Independent columns of many shapes, and what shuffling says of their noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from indep_agent import sketches
from indep_agent.data.columns import Ints
from indep_agent.units import KIB, MIB
from tests.support.workloads import as_columns, true_distance, zipf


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
