"""The product, Cauchy and L2 sketches, fed a stream and compared with the explicit tensor."""

import itertools

import numpy as np
import pytest

from indep_agent.sketches.paper import product_sketch
from indep_agent.sketches.paper.cauchy_sketch import CauchySketch, cauchy_scale
from indep_agent.sketches.paper.implicit import ImplicitTensors
from indep_agent.sketches.paper.l2_sketch import L2Sketch, variance_of_square
from indep_agent.sketches.paper.product_sketch import ProductSketch
from tests.support.explicit_tensors import independence_tensor
from tests.support.tensors import Oracle, RandomParts, fed, keys_of, random_table, spelled_out

FORMS = [(k, zeroed, summed) for k in (2, 3, 4) for zeroed in range(k) for summed in range(zeroed + 1)]


def form(k, zeroed, summed):
    return ImplicitTensors(k, tuple(RandomParts(2 + j, seed=j) for j in range(zeroed)), summed)


def all_parts(implicit):
    return [np.arange(partition.size) for partition in implicit.partitions]


@pytest.mark.parametrize(("k", "zeroed", "summed"), FORMS)
def test_each_counter_is_the_tensor_weighted_by_its_variables(k, zeroed, summed):
    counts, implicit = random_table((7, 4, 5, 3)[:k]), form(k, zeroed, summed)
    sketch = fed(ProductSketch(implicit, seed=1, width=5), counts)
    sums = sketch.sums(counts.sum(), all_parts(implicit))
    for chosen in itertools.product(*all_parts(implicit)):
        tensor = spelled_out(independence_tensor(counts), implicit, chosen)
        expected = np.zeros(5)
        drawn = [
            variables(keys_of(counts.shape[j]), range(5)) / 2**variables.fraction_bits
            for j, variables in sketch.variables.items()
        ]
        for index, entry in np.ndenumerate(tensor):
            expected += entry * np.prod([row[i] for row, i in zip(drawn, index, strict=True)], axis=0)
        assert sums[chosen] == pytest.approx(expected, rel=1e-8, abs=1e-10)


def test_counters_filled_in_several_blocks_are_the_same(monkeypatch):
    counts, implicit = random_table((30, 20)), form(2, 1, 0)
    at_once = fed(ProductSketch(implicit, seed=1, width=50), counts)
    monkeypatch.setattr(product_sketch, "_BLOCK", 17 * counts.size)
    in_blocks = fed(ProductSketch(implicit, seed=1, width=50), counts)
    assert [c.to_bytes() for c in in_blocks.counters()] == [c.to_bytes() for c in at_once.counters()]


@pytest.mark.parametrize("k", [2, 3])
def test_the_product_sketch_is_within_a_logarithmic_factor_for_each_part(k):
    counts, implicit = random_table([12] * k), form(k, 1, 0)
    true = Oracle(independence_tensor(counts), implicit).norms(None, all_parts(implicit)).values
    for seed in range(10):
        sketch = fed(ProductSketch(implicit, seed, width=4000), counts)
        ratios = sketch.norms(counts.sum(), all_parts(implicit)).values / true
        assert ((ratios > 1) & (ratios < (1 + np.log(12)) ** (k - 1))).all()


@pytest.mark.parametrize("k", [2, 3, 4])
def test_the_cauchy_sketch_estimates_each_suffix_sum(k):
    counts, implicit = random_table([10] * k), form(k, k - 1, k - 1)
    parts = all_parts(implicit)
    true = Oracle(independence_tensor(counts), implicit).norms(None, parts).values
    assert true.any()
    for seed in range(10):
        sketch = fed(CauchySketch(implicit, seed, width=2000), counts)
        assert sketch.norms(counts.sum(), parts).values == pytest.approx(true, rel=0.13, abs=1e-12)


@pytest.mark.parametrize("width", [12, 100])
def test_the_cauchy_scale_is_unbiased_and_beats_the_median(width):
    samples = 3 * np.random.default_rng(0).standard_cauchy((10_000, width))
    ratios = cauchy_scale(samples) / 3
    assert ratios.mean() == pytest.approx(1, abs=0.02)
    assert np.log(ratios).var() == pytest.approx(2 / width, rel=0.1)
    assert ratios.std() < np.std(np.median(np.abs(samples), axis=1) / 3)
    assert cauchy_scale(np.zeros(width)) == 0


@pytest.mark.parametrize("k", [2, 3, 4])
def test_the_l2_sketch_keeps_the_squared_norm_on_average(k):
    counts = random_table([6] * k)
    true = np.square(independence_tensor(counts)).sum()
    squares = (
        np.array([fed(L2Sketch(k, seed, 8), counts).norms(counts.sum()).values for seed in range(300)]) ** 2
    )
    assert squares.mean() == pytest.approx(true, rel=0.05)
    assert 0 < np.var(squares / true) < variance_of_square(k, 8)


def test_the_l2_sketch_is_exact_where_no_cells_collide():
    counts = random_table((3, 2, 4))
    sketch = fed(L2Sketch(3, seed=0, blocks=2**13), counts)
    assert sketch.norms(counts.sum()).values == pytest.approx(np.linalg.norm(independence_tensor(counts)))
