"""The operators against loops over entries, and the facts of the paper's section 3."""

import doctest
import itertools
from math import prod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from indep_agent.sketches.paper.implicit import ImplicitTensors
from tests.support import explicit_tensors as tensors
from tests.support.explicit_tensors import (
    absolute_vector,
    hyperplane,
    independence_tensor,
    norm,
    prefix_zero,
    suffix_sum,
)
from tests.support.tensors import RandomParts, keys_of, spelled_out
from tests.support.workloads import true_distance

SHAPES = array_shapes(min_dims=2, max_dims=4, max_side=4)
TENSORS = arrays(np.int64, SHAPES, elements=st.integers(-50, 50))
TABLES = arrays(np.int64, SHAPES, elements=st.integers(0, 9)).filter(np.any)


@st.composite
def cases(draw):
    """A tensor, a number of leading axes short of all, and two hashes for each axis."""
    tensor = draw(TENSORS)
    first, second = ([draw(arrays(bool, side)) for side in tensor.shape] for _ in range(2))
    return tensor, draw(st.integers(0, tensor.ndim - 1)), first, second


def test_the_example_in_the_docstring():
    assert doctest.testmod(tensors) == (0, 1)


@given(cases())
def test_operators_match_their_definitions_entry_by_entry(case):
    tensor, leading, keep, _ = case
    zeroed, sums, norms = np.zeros_like(tensor), np.zeros(tensor.shape[leading:]), np.zeros(len(tensor))
    for index, entry in np.ndenumerate(tensor):
        assert hyperplane(tensor, index[0])[index[1:]] == entry
        zeroed[index] = entry * prod(keep[axis][index[axis]] for axis in range(leading))
        sums[index[leading:]] += entry
        norms[index[0]] += abs(entry)
    assert np.array_equal(prefix_zero(tensor, keep[:leading]), zeroed)
    assert np.array_equal(suffix_sum(tensor, leading), sums)
    assert np.array_equal(absolute_vector(tensor), norms)
    assert norm(absolute_vector(tensor)) == norm(tensor)


@given(TABLES)
def test_half_the_norm_of_the_independence_tensor_is_the_distance(counts):
    codes = np.indices(counts.shape).reshape(counts.ndim, -1).repeat(counts.ravel(), axis=1)
    assert norm(independence_tensor(counts)) / 2 == pytest.approx(true_distance(codes), abs=1e-12)


@given(cases())
def test_prefix_zero_moves_inside_a_suffix_sum(case):
    tensor, summed, keep, _ = case
    ones = [np.ones(side, bool) for side in tensor.shape[:summed]]
    inside = suffix_sum(prefix_zero(tensor, [*ones, keep[summed]]), summed)
    assert np.array_equal(prefix_zero(suffix_sum(tensor, summed), [keep[summed]]), inside)


@given(cases())
def test_suffix_sums_compose(case):
    tensor, summed, _, _ = case
    assert np.array_equal(suffix_sum(suffix_sum(tensor, summed), 1), suffix_sum(tensor, summed + 1))


@given(cases())
def test_prefix_zeros_compose(case):
    tensor, leading, first, second = case
    first, second = first[: leading + 1], second[: leading + 1]
    both = [one & other for one, other in zip(first, second, strict=True)]
    assert np.array_equal(prefix_zero(prefix_zero(tensor, first), second), prefix_zero(tensor, both))


@given(cases())
def test_one_more_step_of_reduction_keeps_the_form(case):
    tensor, summed, keep, _ = case
    sampled = prefix_zero(suffix_sum(prefix_zero(tensor, keep[:summed]), summed), [keep[summed]])
    all_at_once = prefix_zero(tensor, keep[: summed + 1])
    assert np.array_equal(sampled, suffix_sum(all_at_once, summed))
    assert np.array_equal(suffix_sum(sampled, 1), suffix_sum(all_at_once, summed + 1))


@given(TENSORS, st.integers(2, 500))
def test_a_suffix_sum_approximates_a_significant_hyperplane(tensor, boost):
    tensor[0] = (np.abs(tensor[0]) + 25 * len(tensor)) * boost
    heavy = norm(hyperplane(tensor, 0))
    epsilon = 2 * (1 - heavy / norm(tensor))
    assert epsilon < 1
    assert norm(suffix_sum(tensor, 1)) == pytest.approx(heavy, rel=epsilon + 1e-12)


@given(TABLES, st.data())
def test_entries_are_bounded_whole_multiples_of_one_over_m_to_the_k(counts, data):
    tensor = independence_tensor(counts)
    scaled = tensor * float(counts.sum()) ** counts.ndim
    assert np.allclose(scaled, scaled.round(), rtol=1e-12, atol=0.01)
    keep = [data.draw(arrays(bool, side)) for side in counts.shape]
    for summed in range(counts.ndim):
        assert norm(suffix_sum(prefix_zero(tensor, keep), summed)) <= norm(tensor) + 1e-12 <= 2


@given(TENSORS)
def test_implicit_operators_name_what_the_explicit_ones_build(tensor):
    partitions = [RandomParts(2, seed=axis) for axis in range(tensor.ndim - 1)]
    for chosen in itertools.product(range(2), repeat=len(partitions)):
        implicit, explicit = ImplicitTensors(tensor.ndim), tensor
        for partition, part in zip(partitions, chosen, strict=True):
            implicit = implicit.prefix_zero(partition)
            explicit = prefix_zero(explicit, [partition(keys_of(len(explicit))) == part])
            assert np.array_equal(spelled_out(tensor, implicit, chosen), explicit)
            implicit, explicit = implicit.suffix_sum(), suffix_sum(explicit, 1)
            assert np.array_equal(spelled_out(tensor, implicit, chosen), explicit)
            assert implicit.dimensions == explicit.ndim
