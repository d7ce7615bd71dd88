"""Counters against a dense array, and batches against a dictionary."""

from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from indep_agent.sketches.paper.cells import aggregate
from indep_agent.sketches.paper.counters import Counters
from tests.support.workloads import as_columns

# Small amounts often empty a row, and the large one overflows.
AMOUNTS = arrays(np.int64, 2, elements=st.sampled_from([-1, 0, 1, -(2**63)]))


@given(st.lists(st.dictionaries(st.integers(0, 7), AMOUNTS), max_size=20))
def test_counters_hold_the_nonzero_rows_of_a_dense_array(additions):
    counters, dense = Counters(8, 2), np.zeros((8, 2), np.int64)
    for addition in additions:
        addresses = np.array(sorted(addition), np.int64)
        amounts = np.array([addition[address] for address in addresses], np.int64).reshape(-1, 2)
        counters.add(addresses, amounts)
        dense[addresses] += amounts
        assert np.array_equal(counters.read(np.arange(8)), dense)
        assert np.array_equal(counters.addresses, np.flatnonzero(dense.any(axis=1)))
    restored = Counters(8, 2)
    assert restored.restore(memoryview(counters.to_bytes() + b"rest")) == b"rest"
    assert np.array_equal(restored.read(np.arange(8)), dense)
    assert counters.state_bytes == len(counters.to_bytes())


def test_rows_can_be_added_and_emptied_at_once():
    counters = Counters(9, 1)
    counters.add(np.array([1, 3, 5, 7]), np.array([[1], [3], [5], [7]]))
    counters.add(np.array([0, 1, 2, 4, 5, 6]), np.array([[9], [-1], [2], [4], [-5], [0]]))
    assert counters.addresses.tolist() == [0, 2, 3, 4, 7]
    assert counters.rows.ravel().tolist() == [9, 2, 3, 4, 7]


def test_a_large_batch_is_added_up_exactly_in_pieces():
    rng = np.random.default_rng(0)
    columns, weights = as_columns(rng.integers(60, size=(3, 100_000))), rng.integers(-(2**55), 2**55, 100_000)
    expected, found = Counter(), Counter()
    rows = zip(*(column.dictionary.hashes[column.codes].tolist() for column in columns), strict=True)
    for row, weight in zip(rows, weights.tolist(), strict=True):
        expected[row] += weight
    pieces = list(aggregate(columns, weights))
    for cells in pieces:
        keys = zip(*(values.keys[values.of_cell].tolist() for values in cells.columns), strict=True)
        found.update(dict(zip(keys, cells.weights.tolist(), strict=True)))
        for values in cells.columns:
            assert values.weights[3] == cells.weights[values.of_cell == 3].sum()
    assert len(pieces) > 1
    assert sum(len(cells.weights) for cells in pieces) == len(expected)
    assert found == expected
