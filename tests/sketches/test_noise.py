"""The noise floor and the p-value, against shuffling and scipy. benchmarks/noise.py is the long version."""

from itertools import permutations

import numpy as np
import pytest
from scipy import stats

from indep_agent.sketches.noise import noise_floor
from indep_agent.units import KIB, MIB
from tests.support.noise import SHAPES, Shape, estimate, rejections, shuffled_distance
from tests.support.sketching import sketch_of
from tests.support.workloads import true_distance

each_shape = pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: f"{shape}, {shape.records}")


def of_table(counts):
    counts = np.array(counts)
    return sketch_of(np.indices(counts.shape).reshape(counts.ndim, -1), weights=counts.ravel()).estimate()


@each_shape
def test_the_floor_is_the_mean_over_shuffles(shape):
    rng = np.random.default_rng(1)
    codes = shape.draw(rng, copied=0.2)
    result = estimate(codes, shape.memory)
    assert result.exact == (shape.memory == MIB)
    assert result.noise_floor == pytest.approx(shuffled_distance(codes, rng), abs=0.01, rel=0.03)
    assert result.excess == max(result.distance - result.noise_floor, 0)


def test_the_floor_of_a_pair_is_exact():
    first, second = np.array([0, 0, 0, 1, 1, 2]), [0, 0, 0, 0, 1, 1]
    mean = np.mean([true_distance([first, np.array(order)]) for order in set(permutations(second))])
    assert noise_floor([np.array([3.0, 2, 1]), np.array([4.0, 2])]) == pytest.approx(mean, abs=1e-12)


def test_the_floor_of_a_large_table_falls_as_the_root_of_its_count():
    """The 2 x 2 distance is twice |f - E f| / m, and f is normal with variance m / 16."""
    for records in (1e3, 1e6, 1e12):
        floor = noise_floor([np.full(2, records / 2)] * 2)
        assert floor == pytest.approx(np.sqrt(1 / (2 * np.pi * records)), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [shape for shape in SHAPES if shape.values[0] < 1000 and shape.records <= 3000], ids=str
)
def test_independent_columns_are_seldom_significant(shape):
    assert rejections(shape, runs=250) <= 0.08


@pytest.mark.parametrize(
    "shape",
    [
        Shape((2000, 100), 1000, 1.0),
        Shape((3000, 3000), 8000, 1.1, 16 * KIB),
        Shape((150, 150), 10_000, 0, 8 * KIB),
    ],
    ids=str,
)
def test_sparse_and_sampled_tables_are_seldom_significant_unless_tied(shape):
    assert rejections(shape, runs=100) <= 0.08
    assert rejections(shape, runs=10, copied=0.5) == 1


@pytest.mark.parametrize("counts", [[[30, 20], [25, 40]], [[[30, 20], [25, 40]], [[31, 28], [22, 19]]]])
def test_a_dense_table_gets_pearsons_p_value(counts):
    assert of_table(counts).p_value == pytest.approx(stats.chi2_contingency(counts, correction=False).pvalue)


def test_two_rare_flags_that_go_together_are_significant():
    assert of_table([[99_800, 90], [90, 20]]).p_value < 1e-20
    assert of_table([[99_800, 100], [99, 1]]).p_value > 0.05


@pytest.mark.parametrize("counts", [[[5, 0], [0, 5]], [[8, 1], [2, 6]], [[500, 3], [4, 2]]])
def test_a_small_table_is_never_more_significant_than_by_fishers_test(counts):
    fisher = stats.fisher_exact(counts, alternative="greater").pvalue
    assert fisher <= of_table(counts).p_value <= 10 * fisher


def test_light_values_beside_astronomical_ones_are_pooled():
    counts = np.diag([2**58, 2**58, *[1] * 30])
    assert of_table(counts).p_value < 1e-9
