"""Dimension reduction (the paper's Theorems 2.1 and 2.2).

The norm of a tensor is the layered sum over a cover of its hyperplanes. The cover's tournaments need the
norms of Suffix-Sums, which have one dimension less: the same construction again, down to a Cauchy sketch.
"""

from collections.abc import Sequence
from functools import partial

from indep_agent.data.columns import Ints
from indep_agent.sketches.paper.cauchy_sketch import CauchySketch
from indep_agent.sketches.paper.cells import Cells
from indep_agent.sketches.paper.counters import Counters
from indep_agent.sketches.paper.cover import Cover
from indep_agent.sketches.paper.hashing import derive
from indep_agent.sketches.paper.implicit import ImplicitTensors, Norms, NormSketch
from indep_agent.sketches.paper.layers import Levels, layered_sum
from indep_agent.sketches.paper.product_sketch import ProductSketch
from indep_agent.sketches.paper.shape import Shape
from indep_agent.sketches.paper.tournament import Rules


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
            plays_shares=bool(shape.columns),
        )
        levels, buckets = shape.of_column(tensors.summed)
        self._levels = Levels(derive(seed, "level"), levels)
        self._layer_offset = derive(seed, "layer offset") / 2**64
        self._cover = Cover(
            tensors, derive(seed, "cover"), self._levels, buckets, rules, shape.buckets_per_level
        )

    def update(self, cells: Cells) -> None:
        self._cover.tournament.update(cells)

    def counters(self) -> list[Counters]:
        return self._cover.tournament.counters()

    def norms(self, count: int, parts: Sequence[Ints]) -> Norms:
        return layered_sum(self._cover.read(count, parts), self._levels.rates, self._layer_offset)
