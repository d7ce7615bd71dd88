"""The L2 distance between the joint distribution and the product of its marginals, for any k.

Each value gets a random sign and position; a cell gets the product of its values' signs and the sum of their
positions. The signed counts at each position (a count sketch) then keep the L2 norm on average, and the count
sketch of the product of marginals is the circular convolution of the k columns' own. This is Pagh's
TensorSketch. It has the variance of Indyk and McGregor's sign sketch, but a record touches k + 1 counters
instead of all of them.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.sketches.paper.cells import Cells
from indep_agent.sketches.paper.counters import Counters, stored_bytes
from indep_agent.sketches.paper.hashing import derive, random_words
from indep_agent.sketches.paper.implicit import Norms

# Counters are allocated this many at a time.
BLOCK = 8
# A difference this small beside the joint distribution's norm is the rounding of the Fourier transforms.
_ROUNDING = 2.0**-46


def max_bytes(k: int, blocks: int) -> int:
    """The stored size once every counter is touched."""
    return (k + 1) * stored_bytes(blocks, BLOCK)


def variance_of_square(k: int, blocks: int) -> float:
    """A bound on the relative variance of the squared norm, whatever the data."""
    return (2 + 3**k) / (blocks * BLOCK)


class L2Sketch:
    """A TensorSketch of the joint distribution, and a count sketch of each column."""

    def __init__(self, k: int, seed: int, blocks: int) -> None:
        self._width = blocks * BLOCK
        self._seeds = [derive(seed, "column", j) for j in range(k)]
        self._joint, *self._marginals = (Counters(blocks, BLOCK) for _ in range(k + 1))

    def counters(self) -> list[Counters]:
        return [self._joint, *self._marginals]

    def update(self, cells: Cells) -> None:
        cell_positions, signed_weights = np.zeros(len(cells.weights), np.int64), cells.weights
        for seed, values, marginal in zip(self._seeds, cells.columns, self._marginals, strict=True):
            words = random_words(seed, values.keys, range(1))[:, 0]
            positions = ((words >> 1) % self._width).astype(np.int64)
            signs = 1 - 2 * (words & 1).astype(np.int64)
            _add(marginal, positions, signs * values.weights)
            cell_positions += positions[values.of_cell]
            signed_weights = signed_weights * signs[values.of_cell]
        _add(self._joint, cell_positions % self._width, signed_weights)

    def norms(self, count: int, parts: Sequence[Ints] = ()) -> Norms:
        joint = _shares(self._joint, count)
        spectra = (np.fft.rfft(_shares(marginal, count)) for marginal in self._marginals)
        product = np.fft.irfft(reduce(np.multiply, spectra), self._width)
        norm = _l2_norm(joint - product)
        return Norms(np.asarray(norm if norm > _ROUNDING * _l2_norm(joint) else 0.0))


def _add(counters: Counters, positions: Ints, amounts: Ints) -> None:
    blocks, block_of = np.unique(positions // BLOCK, return_inverse=True)
    sums = np.zeros(len(blocks) * BLOCK, np.int64)
    np.add.at(sums, block_of * BLOCK + positions % BLOCK, amounts)
    counters.add(blocks, sums.reshape(-1, BLOCK))


def _shares(counters: Counters, count: int) -> Floats:
    return counters.read(np.arange(counters.capacity)).ravel() / float(count)


def _l2_norm(vector: Floats) -> float:
    # Not a dot product, whose last digits depend on the BLAS in use.
    return float(np.sqrt(np.square(vector).sum()))
