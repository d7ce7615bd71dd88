"""The three estimators against brute force."""

from functools import cache

import numpy as np
import pytest

from indep_agent import sketches
from indep_agent.sketches.paper.estimators import product_factor
from indep_agent.units import KIB, MIB
from tests.support import flights
from tests.support.explicit_tensors import independence_tensor, norm
from tests.support.paper_workloads import PAIRS, Counted, counted
from tests.support.tensors import random_table, sum_table
from tests.support.workloads import as_columns

pytestmark = pytest.mark.slow

pair = cache(lambda name: counted(PAIRS[name], records=100_000))
of_table = Counted.of_table


def estimates(stream, name, seeds, **size):
    return [stream.estimate(name, seed=seed, **size) for seed in range(seeds)]


def errors(stream, name, seeds, **size):
    return np.array([abs(e.distance / stream.distance - 1) for e in estimates(stream, name, seeds, **size)])


@pytest.mark.parametrize("name", PAIRS)
def test_the_tournament_is_within_a_quarter_on_pairs(name):
    results = estimates(pair(name), "tournament", 3)
    assert sum(abs(result.distance / pair(name).distance - 1) <= 0.25 for result in results) >= 2
    assert all(result.state_bytes <= 32 * MIB and not result.warnings for result in results)


def test_the_pairs_are_what_they_are_said_to_be():
    assert pair("faint").distance == pytest.approx(0.01, abs=0.002)
    assert pair("carrier_dest").distance == pytest.approx(flights.DISTANCES["carrier", "dest"])
    assert pair("tailnum_dest").distance == pytest.approx(flights.DISTANCES["tailnum", "dest"])


def test_the_tournaments_error_falls_as_memory_grows():
    rng = np.random.default_rng(0)
    stream = of_table(rng.poisson(rng.choice([20, 30], (1000, 6))))
    rms = [np.sqrt(np.mean(errors(stream, "tournament", 30, memory=m * MIB) ** 2)) for m in (1, 8, 64)]
    assert rms[0] > 1.2 * rms[1] > 1.2**2 * rms[2]


@pytest.mark.parametrize("values", [2, 4, 10])
def test_the_tournament_sees_three_columns_whose_pairs_are_independent(values):
    counts = sum_table(values)
    assert all(norm(independence_tensor(counts.sum(axis))) < 1e-12 for axis in range(3))
    assert (errors(of_table(counts), "tournament", 3) <= 0.35).sum() >= 2


def test_the_tournament_sees_four_columns_whose_triples_are_independent():
    assert (errors(of_table(sum_table(2, k=4)), "tournament", 3) <= 0.35).sum() >= 2


@pytest.mark.parametrize("name", ["tournament", "product", "l2"])
def test_the_error_stays_relative_for_a_distance_of_a_billionth(name):
    tied = np.kron(np.eye(2, dtype=np.int64), np.ones((3, 3), np.int64))
    faint, plain = of_table(10**8 * np.ones_like(tied) + tied), of_table(np.ones_like(tied) + tied)
    assert faint.distance < 3e-9
    scaled = plain.estimate(name).distance * faint.distance / plain.distance
    assert faint.estimate(name).distance == pytest.approx(scaled, rel=1e-4, abs=0)


@pytest.mark.parametrize(("epsilon", "delta"), [(0.4, 0.05), (0.25, 0.3), (0.7, 0.01)])
def test_the_tournament_meets_epsilon_and_delta(epsilon, delta):
    stream = of_table(random_table((1500, 3)))
    assert (errors(stream, "tournament", 40, epsilon=epsilon, delta=delta) > epsilon).mean() <= delta


@pytest.mark.parametrize("shape", [(2, 2), (2000, 4), (5, 5, 5)])
def test_the_tournaments_interval_holds_the_distance(shape):
    stream = of_table(random_table(shape, seed=1))
    results = estimates(stream, "tournament", 40, memory=(2 if len(shape) == 2 else 32) * MIB)
    assert sum(result.lower <= stream.distance <= result.upper for result in results) >= 37
    assert all(result.upper <= 2.5 * result.distance for result in results)


def test_the_tournament_gives_no_distance_for_more_values_than_it_can_part():
    for result in estimates(pair("tailnum_dest"), "tournament", 5, memory=64 * KIB):
        assert result.distance is result.lower is result.upper is None
        assert "more memory" in result.warnings[0]


def test_the_tournament_gives_no_upper_bound_when_it_misses_some_values():
    counts = np.vstack([10_000 * np.eye(2, dtype=np.int64), np.tile([[100, 0], [0, 100]], (150, 1))])
    results = estimates(of_table(counts), "tournament", 10, memory=64 * KIB)
    assert all(result.warnings for result in results)
    assert {result.upper for result in results if result.distance is not None} == {1.0}


L2_TABLES = {
    "2 x 2": np.array([[6, 4], [3, 7]]),
    "skewed pair": random_table((300, 200)),
    "diagonal": np.eye(300, dtype=np.int64),
    "rank one": 10 + np.outer(*np.random.default_rng(0).choice([-1, 1], (2, 200))),
    "skewed triple": random_table((30, 30, 30)),
    "sum of two": sum_table(30),
    "parity": np.indices((30, 30, 30)).sum(axis=0) % 2,
}


@pytest.mark.parametrize("name", L2_TABLES)
def test_l2_is_within_a_tenth(name):
    true = np.linalg.norm(independence_tensor(L2_TABLES[name]))
    results = estimates(of_table(L2_TABLES[name]), "l2", 10, memory=MIB)
    assert sum(abs(result.distance / true - 1) <= 0.1 for result in results) >= 9
    assert sum(result.lower <= true <= result.upper for result in results) >= 9
    assert all(result.metric == "l2" and result.state_bytes <= MIB for result in results)


def test_l2_meets_epsilon_and_delta():
    counts = np.indices((16, 16, 16)).sum(axis=0) % 2
    results = estimates(of_table(counts), "l2", 40, epsilon=0.2, delta=0.1)
    ratios = np.array([result.distance for result in results]) / np.linalg.norm(independence_tensor(counts))
    assert (np.abs(ratios - 1) > 0.2).mean() <= 0.1


@pytest.mark.parametrize(
    "counts",
    [
        np.eye(2, dtype=np.int64),
        np.eye(60, dtype=np.int64),
        random_table((30, 30)),
        sum_table(8),
        random_table((5, 5, 5, 5)),
        sum_table(2, k=8),
    ],
    ids=["2 x 2", "diagonal", "skewed", "k=3", "k=4", "k=8"],
)
def test_the_product_stays_within_its_factor(counts):
    # An even background keeps the estimate from being cut off at 1.
    stream = of_table(counts + 2000)
    # The interval is for the most values that so many records could have. This is for those they do have.
    factor = product_factor(counts.ndim, max(counts.shape))
    results = estimates(stream, "product", 20)
    ratios = np.array([result.distance for result in results]) / stream.distance
    # On a 2 x 2 table the ratio is exactly 1 but for the noise of the counters.
    assert 0.93 <= np.median(ratios) <= factor * 1.5
    assert sum(result.lower <= stream.distance <= result.upper for result in results) >= 19
    stated = product_factor(counts.ndim, results[0].count)
    assert (ratios <= stated).all()
    assert all(stated <= result.upper / result.lower <= 2 * stated for result in results)


@pytest.mark.parametrize("k", [2, 3])
def test_the_product_is_furthest_off_on_a_diagonal_and_still_within_its_factor(k):
    values = 2000
    # One heavy cell dilutes the rest.
    weights = np.append(np.ones(values, np.int64), 400 * values)
    columns = as_columns([np.arange(values + 1)] * k)
    shares = weights / weights.sum()
    distance = (shares - shares**k).sum()
    for seed in range(3):
        sketch = sketches.create("product", k, seed=seed)
        sketch.update(columns, weights)
        assert 2 < sketch.estimate().distance / distance < product_factor(k, values)
