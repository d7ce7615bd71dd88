"""The layout of a tournament: how a budget is spent on levels, buckets and counters.

A *uniform* shape gives every column the same levels and buckets. A *deep* one is made from a uniform one by
joining neighbouring buckets, and spending what that saves on more levels. The two use the same hashes, so
both can be brought to a common shape exactly, and then merged.
"""

from collections.abc import Sequence
from itertools import chain, product
from math import ceil, isqrt, prod
from typing import NamedTuple

import numpy as np

from indep_agent.data.columns import Ints
from indep_agent.sketches.paper import product_sketch
from indep_agent.units import KIB

_ROUNDS = 4
_MAX_LEVELS = 16
# With fewer, two common values share a bucket too often for any upper bound to hold.
BUCKETS_FOR_A_BOUND = 24
_MIN_CAUCHY_COUNTERS = 12
_PRODUCT_COUNTERS = 6
# Calibration, which `python -m benchmarks.paper` checks. Sampling the values of a column adds a relative
# variance of at most this, over its buckets a level.
_SAMPLING_VARIANCE = 1.3
# A uniform shape with fewer buckets a level has none to spare.
_BUCKETS_TO_DEEPEN = 32
# The fewest that a deep shape leaves to the first column, and to the second, which each round samples anew.
_FEWEST_BUCKETS = 23, 12
# Beyond this many values a column, a deep shape spends memory on a smaller error.
_WANTED_REACH = 2**16


class Shape(NamedTuple):
    """The sizes of a reduction. The paper derives them from its proofs."""

    levels: int
    buckets_per_level: int
    rounds: int
    cauchy_counters: int
    product_counters: int
    # The levels and the buckets a level of each column but the last, where they are not the two above.
    columns: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, dimensions: Sequence[int]) -> "Shape":
        """The shape with these `dimensions`."""
        levels, buckets, rounds, cauchy, product, *own = dimensions
        return cls(levels, buckets, rounds, cauchy, product, tuple(zip(own[::2], own[1::2], strict=True)))

    @property
    def dimensions(self) -> tuple[int, ...]:
        """Its numbers in a row, as they are stored."""
        return (*self[:5], *chain(*self.columns))

    def of_column(self, column: int) -> tuple[int, int]:
        """A column's levels, and its buckets in each."""
        return self.columns[column] if self.columns else (self.levels, self.buckets_per_level)

    def max_bytes(self, k: int) -> int:
        """The stored size once every counter is touched."""
        halves = [2 * prod(self.of_column(column)) for column in range(k - 1)]
        size = product_sketch.max_bytes(k, halves, k - 1, self.cauchy_counters)
        for summed in reversed(range(k - 1)):
            coarse = product_sketch.max_bytes(k, halves[: summed + 1], summed, self.product_counters)
            size = self.rounds * (coarse + size)
        return size

    @property
    def uniform(self) -> "Shape":
        """The uniform shape that it was made from."""
        return self._replace(columns=())

    def reach(self, column: int) -> int:
        """About how many values of a column it can part."""
        levels, buckets = self.of_column(column)
        return buckets << (levels - 1)

    def variance(self, k: int) -> float:
        """The relative variance of its estimate: that of the Cauchy sketches, and of sampling each column."""
        # Each round has a reduction of its own below it, and their errors average out.
        sampling = (_SAMPLING_VARIANCE / self.of_column(j)[1] / self.rounds**j for j in range(k - 1))
        return 2 / (self.cauchy_counters * self.rounds ** (k - 1)) + sum(sampling)

    def common_with(self, other: "Shape", k: int) -> "Shape | None":
        """The finest shape that both can be brought to, if there is one."""
        columns = []
        for column in range(k - 1):
            levels, buckets = zip(self.of_column(column), other.of_column(column), strict=True)
            if max(buckets) not in (min(buckets), self.buckets_per_level):
                return None
            columns.append((min(levels), min(buckets)))
        return self._replace(columns=tuple(columns)) if self.uniform == other.uniform else None

    def parts_in(self, coarser: "Shape", column: int) -> Ints:
        """For each half of a bucket of a column, the half that holds its values in a coarser shape."""
        (levels, buckets), (fewer_levels, fewer_buckets) = self.of_column(column), coarser.of_column(column)
        level, bucket, half = np.indices((levels, buckets, 2), np.int64).reshape(3, -1)
        joined = np.minimum(level, fewer_levels - 1) * fewer_buckets + bucket * fewer_buckets // buckets
        return np.asarray(2 * joined + half)


def uniform_shape(k: int, buckets: int) -> Shape:
    """The shape with about this many buckets a column, over all of its levels."""
    # Beyond pairs every bucket is paid for in each dimension, so levels must not take all that is added.
    most_levels = _MAX_LEVELS if k == 2 else min(isqrt(buckets // 7), _MAX_LEVELS)
    levels = max(min(buckets // BUCKETS_FOR_A_BOUND, most_levels), 1)
    per_level = buckets // levels
    # Memory is best spent when the Cauchy sketches add as much variance as sampling one column does.
    cauchy_counters = round(2 * per_level / _SAMPLING_VARIANCE / _ROUNDS ** (k - 1))
    return Shape(levels, per_level, _ROUNDS, max(cauchy_counters, _MIN_CAUCHY_COUNTERS), _PRODUCT_COUNTERS)


def deepened(uniform: Shape, k: int) -> Shape:
    """The shape that parts most values in the memory of a uniform one. It may be that one.

    Pairs have all their levels already, and four columns have no buckets to spare.
    """
    if k != 3 or uniform.buckets_per_level < _BUCKETS_TO_DEEPEN:
        return uniform
    buckets = [ceil(uniform.buckets_per_level / joined) for joined in (1, 2, 3)]
    depths = range(uniform.levels, _MAX_LEVELS + 1)
    choices = [product(depths, [each for each in buckets if each >= fewest]) for fewest in _FEWEST_BUCKETS]
    # A little is left for its longer header.
    budget = uniform.max_bytes(k) - KIB
    shapes = (uniform._replace(columns=columns) for columns in product(*choices))

    def merit(shape: Shape) -> tuple[int, float, int]:
        reaches = shape.reach(0), shape.reach(1)
        return min(*reaches, _WANTED_REACH), -shape.variance(k), prod(reaches)

    return max((shape for shape in shapes if shape.max_bytes(k) <= budget), key=merit)
