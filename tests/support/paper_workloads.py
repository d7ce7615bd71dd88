"""The pairs on which the paper's estimators are measured, counted once to be fed to many sketches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from indep_agent import sketches
from indep_agent.data.columns import Column, Ints
from tests.support import flights
from tests.support.explicit_tensors import independence_tensor, norm
from tests.support.tensors import stream_of
from tests.support.workloads import WORKLOADS, Workload, as_columns, cell_counts, true_distance


@dataclass(frozen=True)
class Counted:
    """A stream as its distinct cells and their counts."""

    columns: Sequence[Column]
    weights: Ints
    distance: float

    @classmethod
    def of_table(cls, counts: Ints) -> "Counted":
        return cls(*stream_of(counts), norm(independence_tensor(counts)) / 2)

    def estimate(self, estimator: str, **settings: Any) -> sketches.Estimate:
        sketch = sketches.create(estimator, len(self.columns), **settings)
        sketch.update(self.columns, self.weights)
        return sketch.estimate()


def counted(workload: Workload, records: int) -> Counted:
    """`records` applies to the workloads that are sampled."""
    codes = workload.codes(records=records)
    rows, counts = cell_counts(codes)
    return Counted(as_columns([column[rows] for column in codes]), counts, true_distance(codes))


def _faint(rng: np.random.Generator, _: int) -> list[Ints]:
    # Laid out exactly: the noise of a sample would outweigh the tie.
    counts = 50 + rng.choice([-1, 1], 200 * 200)
    return list(np.indices((200, 200)).reshape(2, -1).repeat(counts, axis=1))


def _flights(*names: str) -> Workload:
    def generate(*_: object) -> list[Ints]:
        table = flights.flights_table()
        return [Column.of_labels(table[name].chunk(0)).codes.astype(np.int64) for name in names]

    return Workload(f"flights: {' x '.join(names)}", flights.COUNT, generate)


PAIRS = {
    "zipf": Workload("two Zipf(1.1) columns, 30% copied", 500_000, WORKLOADS["zipf_copied"].generate),
    "flat": WORKLOADS["half_tied"],
    "users": WORKLOADS["users"],
    "faint": Workload("200 x 200 uniform, each cell off by 2%", 2_000_000, _faint),
    "carrier_dest": _flights("carrier", "dest"),
    "tailnum_dest": _flights("tailnum", "dest"),
}

FLIGHT_TRIPLE = _flights("tailnum", "flight", "dest")


def parity_table(*shape: int) -> Counted:
    """Every cell, with weight 7 where the sum of its values is odd and 3 elsewhere. Sides must be even."""
    cells = np.indices(shape).reshape(len(shape), -1)
    return Counted(as_columns(cells), np.where(cells.sum(axis=0) % 2, 7, 3), 0.2)


def skewed_triple(values: int) -> Workload:
    """Three Zipf(1.1) columns. In 30% of the records the third is the sum of the others."""

    def generate(rng: np.random.Generator, records: int) -> list[Ints]:
        shares = np.arange(1, values + 1) ** -1.1
        a, b, c = rng.choice(values, (3, records), p=shares / shares.sum())
        return [a, b, np.where(rng.random(records) < 0.3, (a + b) % values, c)]

    return Workload(f"Zipf(1.1), {values:,} values in each column", 1_000_000, generate)
