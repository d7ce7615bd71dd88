"""Streams of explicit tables, and sketches that answer from the explicit tensor."""

import itertools

import numpy as np

from indep_agent.sketches.paper.cells import aggregate
from indep_agent.sketches.paper.implicit import Norms
from indep_agent.sketches.paper.tournament import Rules
from tests.support.explicit_tensors import norm, prefix_zero, suffix_sum
from tests.support.workloads import as_columns


def stream_of(counts):
    """Columns and weights, with one row for each cell of a table."""
    return as_columns(np.indices(counts.shape).reshape(counts.ndim, -1)), counts.ravel().astype(np.int64)


def keys_of(values):
    """The hashes that `stream_of` gives the first so many values of a column."""
    return as_columns([np.arange(values)])[0].dictionary.hashes


def fed(sketch, counts):
    for cells in aggregate(*stream_of(counts)):
        sketch.update(cells)
    return sketch


def random_table(shape, seed=0):
    """Skewed, with empty cells."""
    return (np.random.default_rng(seed).exponential(2, shape) ** 2).astype(np.int64)


def sum_table(values, k=3):
    """The last column is the sum of the others, so any k - 1 columns are independent."""
    indices = np.indices([values] * k)
    return (indices[:-1].sum(axis=0) % values == indices[-1]).astype(np.int64)


def spelled_out(tensor, implicit, chosen):
    """The one of the implicit tensors that has the chosen part of each partition."""
    keep = [
        partition(keys_of(values)) == part
        for partition, values, part in zip(implicit.partitions, tensor.shape, chosen, strict=False)
    ]
    return suffix_sum(prefix_zero(tensor, keep), implicit.summed)


class Oracle:
    """Stands in for a sketch, and gives the true norms times `distortion`."""

    def __init__(self, tensor, implicit, distortion=1.0):
        self.tensor, self.implicit, self.distortion = tensor, implicit, distortion

    def occupied(self):
        column = len(self.implicit.partitions) - 1
        return np.unique(self.implicit.partitions[column](keys_of(self.tensor.shape[column])))

    def norms(self, count, parts):
        norms = [
            norm(spelled_out(self.tensor, self.implicit, chosen)) for chosen in itertools.product(*parts)
        ]
        return Norms(self.distortion * np.reshape(norms, [len(part) for part in parts]))


def oracle_rules(tensor, rounds, coarse_distortion=1.0):
    return Rules(
        rounds,
        coarse=lambda implicit, seed: Oracle(tensor, implicit, coarse_distortion),
        precise=lambda implicit, seed: Oracle(tensor, implicit),
    )


class RandomParts:
    def __init__(self, size, seed=0):
        self.size, self.seed = size, seed

    def __call__(self, keys):
        return ((keys >> self.seed) % self.size).astype(np.int64)
