"""The streams on which every estimator is measured, and their true distance by brute force."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from indep_agent.data.columns import Column, Dictionary, Ints
from tests.support.flights import flights_table

Generate = Callable[[np.random.Generator, int], list[Ints]]


@dataclass(frozen=True)
class Workload:
    title: str
    records: int
    generate: Generate

    def codes(self, seed: int = 0, records: int | None = None) -> list[Ints]:
        """One array of small whole numbers for each column."""
        return self.generate(np.random.default_rng(seed), records or self.records)


def zipf(rng: np.random.Generator, records: int, values: int, exponent: float) -> Ints:
    weights = np.arange(1, values + 1) ** -exponent
    return rng.permutation(np.repeat(np.arange(values), rng.multinomial(records, weights / weights.sum())))


def _zipf_pair(copied: float) -> Generate:
    def generate(rng: np.random.Generator, records: int) -> list[Ints]:
        first, second = (zipf(rng, records, 100_000, 1.1) for _ in range(2))
        return [first, np.where(rng.random(records) < copied, first, second)]

    return generate


def _half_tied(rng: np.random.Generator, records: int) -> list[Ints]:
    first, second = rng.integers(500, size=(2, records))
    return [first, np.where(rng.random(records) < 0.5, second // 2 * 2 + first % 2, second)]


def _users(rng: np.random.Generator, records: int) -> list[Ints]:
    users = rng.integers(200_000, size=records)
    return [users, np.where(rng.random(records) < 0.4, users % 20, rng.integers(20, size=records))]


def _sorted_users(rng: np.random.Generator, records: int) -> list[Ints]:
    users, countries = _users(rng, records)
    order = np.argsort(users, kind="stable")
    return [users[order], countries[order]]


def _copy(rng: np.random.Generator, records: int) -> list[Ints]:
    return [rng.integers(1_000_000, size=records)] * 2


def _parity(rng: np.random.Generator, records: int) -> list[Ints]:
    first, second, third = rng.integers(80, size=(3, records))
    return [first, second, np.where(rng.random(records) < 0.6, third // 2 * 2 + (first + second) % 2, third)]


def _four_zipf(rng: np.random.Generator, records: int) -> list[Ints]:
    return [zipf(rng, records, 1000, 1.5) for _ in range(4)]


def _flights(_: np.random.Generator, records: int) -> list[Ints]:
    table = flights_table().slice(0, records)
    return [Column.of_labels(table[name].chunk(0)).codes.astype(np.int64) for name in ("tailnum", "dest")]


WORKLOADS = {
    "zipf": Workload("two independent Zipf(1.1) columns of 100,000 values", 2_000_000, _zipf_pair(0.0)),
    "zipf_copied": Workload("the same, 30% copied", 2_000_000, _zipf_pair(0.3)),
    "half_tied": Workload("500 x 500 uniform, half tied by parity", 2_000_000, _half_tied),
    "users": Workload("200,000 users x 20 countries, 40% at home", 1_155_000, _users),
    "sorted_users": Workload("the same, sorted by user", 1_155_000, _sorted_users),
    "copy": Workload("a million values and their copy", 3_000_000, _copy),
    "parity": Workload("three columns of 80 values, 60% tied by the parity of their sum", 2_000_000, _parity),
    "four_zipf": Workload("four independent Zipf(1.5) columns of 1,000 values", 3_000_000, _four_zipf),
    "flights": Workload("flights: tailnum x dest", 336_776, _flights),
}


def as_columns(codes: Sequence[Ints]) -> list[Column]:
    """Each number labelled by its digits."""
    return [
        Column(column, Dictionary(pa.array(np.arange(column.max() + 1)).cast(pa.string())))
        for column in codes
    ]


def batches(columns: Sequence[Column], size: int) -> Iterator[list[Column]]:
    for start in range(0, len(columns[0]), size):
        yield [column[start : start + size] for column in columns]


def cell_counts(codes: Sequence[Ints]) -> tuple[Ints, Ints]:
    """For each distinct cell, one of its rows and its count."""
    keys = np.zeros(len(codes[0]), np.int64)
    for column in codes:
        if int(keys.max()) * int(column.max() + 1) >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * (column.max() + 1) + column
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return order[starts], np.diff(starts, append=len(keys))


def true_distance(codes: Sequence[Ints]) -> float:
    """Shares no code with the estimators."""
    records = len(codes[0])
    rows, counts = cell_counts(codes)
    independent = np.prod([np.bincount(column)[column[rows]] / records for column in codes], axis=0)
    return float(np.maximum(counts / records - independent, 0).sum())
