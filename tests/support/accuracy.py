"""The default sketch's error over many seeds, and that of two simpler ways to use the same memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from indep_agent import sketches
from indep_agent.data.columns import Column, Ints
from indep_agent.sketches.sampled.pending_rows import without_spare_labels
from indep_agent.units import MIB
from tests.support.workloads import as_columns, batches, true_distance

HISTORIES = ("one stream", "12 panes merged", "half deleted")
BATCH = 2**14


@dataclass(frozen=True)
class Runs:
    truth: float
    estimates: list[sketches.Estimate]

    @property
    def errors(self) -> np.ndarray:
        return np.array([estimate.distance - self.truth for estimate in self.estimates])

    @property
    def rms(self) -> float:
        return rms(self.errors)

    @property
    def covered(self) -> int:
        return sum(e.lower - 1e-9 <= self.truth <= e.upper + 1e-9 for e in self.estimates)

    @property
    def largest_state(self) -> int:
        return max(estimate.state_bytes for estimate in self.estimates)


def rms(errors: Sequence[float] | np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def _in_batches(columns: Sequence[Column]) -> list[list[Column]]:
    """Each with a dictionary of its own, as a decoder gives them. Every seed reuses their hashes."""
    return [[without_spare_labels(column) for column in batch] for batch in batches(columns, BATCH)]


def run_sketch(codes: Sequence[Ints], history: str, seeds: int, memory: int = MIB) -> Runs:
    """The same records under each seed. An exact result does not depend on the seed, so it is run once."""
    columns, records = as_columns(codes), len(codes[0])
    pane_length = -(-records // 12) if history == "12 panes merged" else records
    panes = [_in_batches(pane) for pane in batches(columns, pane_length)]
    deleted = np.zeros(records, bool)
    if history == "half deleted":
        deleted[np.random.default_rng(1).permutation(records)[: records // 2]] = True
    deletions = _in_batches([column[deleted] for column in columns])
    estimates = []
    for seed in range(seeds):
        total, *others = [sketches.create("sketch", len(codes), memory=memory, seed=seed) for _ in panes]
        for sketch, pane in zip([total, *others], panes, strict=True):
            for batch in pane:
                sketch.update(batch)
        for sketch in others:
            total.merge(sketch)
        for batch in deletions:
            total.update(batch, np.full(len(batch[0]), -1))
        estimates.append(total.estimate())
        if estimates[0].exact:
            break
    return Runs(true_distance([column[~deleted] for column in codes]), estimates)


def row_sample(codes: Sequence[Ints], memory: int, rng: np.random.Generator) -> float:
    """The distance of a uniform sample of rows, at four bytes a value and nothing for labels."""
    records = len(codes[0])
    rows = rng.choice(records, min(memory // (4 * len(codes)), records), replace=False)
    return true_distance([column[rows] for column in codes])


def hashed_buckets(codes: Sequence[Ints], memory: int, rng: np.random.Generator) -> float:
    """The distance of a dense table of four-byte counters, with each column's values hashed into it."""
    buckets = int((memory // 4) ** (1 / len(codes)) + 1e-9)
    return true_distance([rng.integers(buckets, size=column.max() + 1)[column] for column in codes])


def peer_errors(codes: Sequence[Ints], truth: float, seeds: int, memory: int = MIB) -> list[float]:
    """RMS error of the row sample, and of hashed buckets."""
    return [
        rms([peer(codes, memory, np.random.default_rng(seed)) - truth for seed in range(seeds)])
        for peer in (row_sample, hashed_buckets)
    ]
