"""The product sketch (the paper's Lemma 2.4 and section 6, after Indyk and McGregor).

A counter is the sum of a tensor's entries, each times one Cauchy variable for each of its coordinates. Since
the weights factor by column, the counter of the product of marginals is the product of k marginal counters,
and so

    counter = joint / m - product over columns of (marginal / m).

The typical size of a counter is at least the norm, and at most a logarithmic factor more for each dimension
after the first.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.sketches.paper.cells import Cells, Values
from indep_agent.sketches.paper.counters import Counters, stored_bytes
from indep_agent.sketches.paper.hashing import derive
from indep_agent.sketches.paper.implicit import ImplicitTensors, Norms
from indep_agent.sketches.paper.variables import TRUNCATION, CauchyVariables

# Variables made in one go: enough to hide the cost of a call, few enough to stay in cache.
_BLOCK = 2**18
_MIN_BLOCK_WIDTH = 16
# A difference this small beside its two terms is the rounding of their division by m.
_ROUNDING = 2.0**-48


def fraction_bits(dimensions: int) -> int:
    """Bits after the point in each variable. Those of a product add up, and crowd out the count."""
    return min(max(16 // dimensions, 3), 8)


def max_count(dimensions: int) -> int:
    """The net weight up to which only a few stray counters overflow, which a median ignores."""
    return 2 ** (59 - dimensions * (fraction_bits(dimensions) + 1))


def _layout(k: int, parts: Sequence[int], summed: int, width: int) -> list[tuple[int, int, dict[int, int]]]:
    """Capacity, width and axes of the joint counters, then of each column's."""
    tables = [(width, dict(enumerate(parts)))]
    tables += [(1 if j < summed else width, {j: parts[j]} if j < len(parts) else {}) for j in range(k)]
    return [(prod(axes.values()), own_width, axes) for own_width, axes in tables]


def max_bytes(k: int, parts: Sequence[int], summed: int, width: int) -> int:
    """The stored size once every counter is touched, given the size of each partition."""
    return sum(stored_bytes(*table[:2]) for table in _layout(k, parts, summed, width))


class ProductSketch:
    """The product sketch of some tensors, with `width` independent counters for each."""

    def __init__(self, tensors: ImplicitTensors, seed: int, width: int) -> None:
        self._tensors = tensors
        self._width = width
        self._sizes = [partition.size for partition in tensors.partitions]
        bits = fraction_bits(tensors.dimensions)
        # By column. A column that is summed over has none.
        self.variables = {
            j: CauchyVariables(derive(seed, "variables", j), bits, TRUNCATION if j > tensors.summed else None)
            for j in range(tensors.summed, tensors.k)
        }
        self._unit = 2.0 ** -(bits * tensors.dimensions)
        self._joint, *self._marginals = (
            Counters(*table) for table in _layout(tensors.k, self._sizes, tensors.summed, width)
        )

    def counters(self) -> list[Counters]:
        return [self._joint, *self._marginals]

    def update(self, cells: Cells) -> None:
        parts = [np.zeros(len(values.keys), np.int64) for values in cells.columns]
        address = np.zeros(len(cells.weights), np.int64)
        for j, partition in enumerate(self._tensors.partitions):
            parts[j] = partition(cells.columns[j].keys)
            address = address * partition.size + parts[j][cells.columns[j].of_cell]

        # With one variable a cell, the sums come straight from the variables of the values.
        is_vector = self._tensors.dimensions == 1
        terms_of_cells = cells.columns[-1].of_cell if is_vector else np.arange(len(address))
        joint = _Sums(self._joint, address, terms_of_cells, cells.weights)
        marginals = [
            _Sums(counters, part, np.arange(len(part)), values.weights)
            for counters, part, values in zip(self._marginals, parts, cells.columns, strict=True)
        ]
        for j in range(self._tensors.summed):
            marginals[j].fill(range(1), np.ones((len(parts[j]), 1), np.int64))
        step = max(_BLOCK // joint.terms, _MIN_BLOCK_WIDTH)
        for start in range(0, self._width, step):
            block = range(start, min(start + step, self._width))
            drawn = {j: variables(cells.columns[j].keys, block) for j, variables in self.variables.items()}
            for j in drawn:
                marginals[j].fill(block, drawn[j])
            joint.fill(block, drawn[self._tensors.k - 1] if is_vector else _products(cells.columns, drawn))
        for sums in (joint, *marginals):
            sums.commit()

    def occupied(self) -> Ints:
        return self._marginals[len(self._sizes) - 1].addresses

    def sums(self, count: int, parts: Sequence[Ints]) -> Floats:
        """The counters of the tensors: an axis for each partition, then one of `width`."""
        grid = np.ix_(*parts)
        addresses = np.asarray(np.ravel_multi_index(grid, self._sizes) if parts else 0)
        joint = self._joint.read(addresses.ravel()).reshape(*addresses.shape, self._width) / float(count)
        marginals = []
        for j, counters in enumerate(self._marginals):
            part = grid[j] if j < len(grid) else np.zeros((), np.int64)
            marginals.append(counters.read(part.ravel()).reshape(*part.shape, counters.width) / float(count))
        sums = joint - reduce(np.multiply, marginals)
        sums[np.abs(sums) <= _ROUNDING * np.abs(joint)] = 0
        return sums * self._unit

    def norms(self, count: int, parts: Sequence[Ints]) -> Norms:
        """The median size of the counters that are not 0.

        Unless the tensor is 0, a counter is 0 only where two values drew the same rounded variable. With
        many columns that is common, and would pull the median below the norm.
        """
        sizes = np.sort(np.abs(self.sums(count, parts)), axis=-1)
        zeros = np.minimum((sizes == 0).sum(axis=-1, keepdims=True), self._width - 1)
        middle = (zeros + self._width - np.arange(2)) // 2
        return Norms(np.take_along_axis(sizes, middle, axis=-1).mean(axis=-1))


def _products(columns: Sequence[Values], drawn: dict[int, Ints]) -> Ints:
    factors = (variables.take(columns[j].of_cell, axis=0) for j, variables in drawn.items())
    return reduce(lambda product, factor: np.multiply(product, factor, out=product), factors)


class _Sums:
    """What a batch adds to some counters: at each address, the weighted sum of some rows of terms."""

    def __init__(self, counters: Counters, addresses: Ints, terms: Ints, weights: Ints) -> None:
        from scipy.sparse import csr_array  # Slow to import, and the other estimators do without.

        self._counters = counters
        self.terms = int(terms.max()) + 1
        order = np.argsort(addresses)
        starts = np.flatnonzero(np.diff(addresses[order], prepend=-1, append=counters.capacity))
        self._addresses = addresses[order[starts[:-1]]]
        # Unsigned, as only then does C promise that an overflow wraps.
        self._weights = csr_array(
            (weights[order].view(np.uint64), terms[order], starts), shape=(len(self._addresses), self.terms)
        )
        self._amounts = np.empty((len(self._addresses), counters.width), np.int64)

    def fill(self, block: range, terms: Ints) -> None:
        self._amounts[:, block.start : block.stop] = (self._weights @ terms.view(np.uint64)).view(np.int64)

    def commit(self) -> None:
        self._counters.add(self._addresses, self._amounts)
