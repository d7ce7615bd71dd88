"""Tensors that the stream defines but nobody builds, and what a sketch of them offers.

The paper runs one copy of an algorithm for each 0/1 hash H that picks some hyperplanes. Here the hashes of
one column that never pick the same value (every bucket, each split in two halves) are one `Partition`, and
one sketch serves all of its parts. A record then costs the same however many parts there are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from indep_agent.data.columns import Floats, Hashes, Ints
from indep_agent.sketches.paper.cells import Cells
from indep_agent.sketches.paper.counters import Counters


class Partition(Protocol):
    """Puts each value of a column in one of `size` parts."""

    @property
    def size(self) -> int:
        """The number of parts."""

    def __call__(self, keys: Hashes) -> Ints: ...


@dataclass(frozen=True)
class ImplicitTensors:
    """T_summed(W(M, H_1, ..., H_s)) for every choice of H_l among the parts of `partitions[l]`.

    M is the independence tensor of k columns. By the corollaries of the paper's section 3, applying either
    operator to a tensor of this form gives another of this form.
    """

    k: int
    partitions: tuple[Partition, ...] = ()
    summed: int = 0

    @property
    def dimensions(self) -> int:
        """The number of columns that have not been summed over."""
        return self.k - self.summed

    def prefix_zero(self, partition: Partition) -> "ImplicitTensors":
        """W(., H) for each part H of the first column that is left."""
        assert len(self.partitions) == self.summed
        return replace(self, partitions=(*self.partitions, partition))

    def suffix_sum(self) -> "ImplicitTensors":
        """T_1(.): sum over the column that was last partitioned."""
        assert len(self.partitions) == self.summed + 1
        return replace(self, summed=self.summed + 1)


@dataclass(frozen=True)
class Norms:
    """Estimated L1 norms of some tensors."""

    # One axis for each partition.
    values: Floats
    # A lower estimate of the share of the norms that lay in more hyperplanes than the buckets could part.
    missed: float = 0.0
    # For each column that has been summed over, the share of the records in each of the given parts.
    shares: tuple[Floats, ...] = ()


class NormSketch(Protocol):
    """A linear sketch of some `ImplicitTensors`, from which their norms are estimated."""

    def update(self, cells: Cells) -> None:
        """Add the cells of a batch."""

    def counters(self) -> list[Counters]:
        """All of its state, in the order in which it is stored."""

    def norms(self, count: int, parts: Sequence[Ints]) -> Norms:
        """The norm for each combination of the given parts, after a stream of net weight `count`."""


class PartsSketch(NormSketch, Protocol):
    """A sketch that also knows which parts are empty."""

    def occupied(self) -> Ints:
        """The parts of its last partition that hold any record. Every other part has norm 0."""


SketchFactory = Callable[[ImplicitTensors, int], NormSketch]
