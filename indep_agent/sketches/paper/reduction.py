"""Dimension reduction (the paper's Theorems 2.1 and 2.2).

The norm of a tensor is the layered sum over a cover of its hyperplanes. The cover's tournaments need the
norms of Suffix-Sums, which have one dimension less: the same construction again, down to a Cauchy sketch.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from indep_agent.data.columns import Ints
from indep_agent.sketches.paper import product_sketch
from indep_agent.sketches.paper.cauchy_sketch import CauchySketch
from indep_agent.sketches.paper.cells import Cells
from indep_agent.sketches.paper.counters import Counters
from indep_agent.sketches.paper.cover import Cover
from indep_agent.sketches.paper.hashing import derive
from indep_agent.sketches.paper.implicit import ImplicitTensors, Norms, NormSketch
from indep_agent.sketches.paper.layers import Levels, layered_sum
from indep_agent.sketches.paper.product_sketch import ProductSketch
from indep_agent.sketches.paper.tournament import Rules


class Shape(NamedTuple):
    """The sizes of a reduction, the same in every dimension. The paper derives them from its proofs."""

    levels: int
    buckets_per_level: int
    rounds: int
    cauchy_counters: int
    product_counters: int

    def max_bytes(self, k: int) -> int:
        """The stored size once every counter is touched."""
        halves = [2 * self.levels * self.buckets_per_level]
        size = product_sketch.max_bytes(k, halves * (k - 1), k - 1, self.cauchy_counters)
        for summed in reversed(range(k - 1)):
            coarse = product_sketch.max_bytes(k, halves * (summed + 1), summed, self.product_counters)
            size = self.rounds * (coarse + size)
        return size


def norm_sketch(tensors: ImplicitTensors, seed: int, shape: Shape) -> NormSketch:
    """A sketch that estimates the norms closely, whatever the number of dimensions."""
    if tensors.dimensions == 1:
        return CauchySketch(tensors, seed, shape.cauchy_counters)
    return DimensionReduction(tensors, seed, shape)


class DimensionReduction:
    """A sketch of tensors' norms that covers the hyperplanes of their first column, and sums the layers."""

    def __init__(self, tensors: ImplicitTensors, seed: int, shape: Shape) -> None:
        rules = Rules(
            shape.rounds,
            coarse=partial(ProductSketch, width=shape.product_counters),
            precise=partial(norm_sketch, shape=shape),
        )
        self._levels = Levels(derive(seed, "level"), shape.levels)
        self._layer_offset = derive(seed, "layer offset") / 2**64
        self._cover = Cover(tensors, derive(seed, "cover"), self._levels, shape.buckets_per_level, rules)

    def update(self, cells: Cells) -> None:
        self._cover.tournament.update(cells)

    def counters(self) -> list[Counters]:
        return self._cover.tournament.counters()

    def norms(self, count: int, parts: Sequence[Ints]) -> Norms:
        return layered_sum(self._cover.read(count, parts), self._levels.rates, self._layer_offset)
