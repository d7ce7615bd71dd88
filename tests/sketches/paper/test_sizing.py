import re
import tracemalloc

import numpy as np
import pytest

from indep_agent import sketches
from indep_agent.errors import InputError
from indep_agent.sketches.paper import ESTIMATORS
from indep_agent.units import KIB, MIB
from tests.support.workloads import as_columns


def largest_state(estimator):
    return estimator.size.runs * estimator.ladder.run_bytes(estimator.k, estimator.size.dimensions)


def memory_named(refusal):
    number, unit = re.search(r"([\d.]+)([KMGT])iB of memory", str(refusal.value)).groups()
    return round(float(number) * 1024 ** (1 + "KMGT".index(unit)))


@pytest.mark.parametrize("name", ["tournament", "l2"])
@pytest.mark.parametrize(
    ("k", "memory"), [(2, 100 * KIB), (2, MIB), (2, 32 * MIB), (3, 8 * MIB), (4, 40 * MIB)]
)
@pytest.mark.parametrize("delta", [None, 0.2])
def test_a_budget_is_mostly_spent_and_never_passed(name, k, memory, delta):
    assert 0.75 * memory < largest_state(sketches.create(name, k, memory=memory, delta=delta)) < memory


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("k", [2, 3, 4])
def test_too_small_a_budget_is_refused_with_one_that_works(name, k):
    with pytest.raises(InputError, match="needs at least") as refusal:
        sketches.create(name, k, memory=100)
    assert largest_state(sketches.create(name, k, memory=memory_named(refusal))) < memory_named(refusal)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_epsilon_beyond_the_budget_is_refused_with_one_that_works(name):
    with pytest.raises(InputError, match=r"epsilon 0\.1 ") as refusal:
        sketches.create(name, 2, epsilon=0.1, memory=20 * KIB)
    sized = sketches.create(name, 2, epsilon=0.1, memory=memory_named(refusal))
    assert sized.size == sketches.create(name, 2, epsilon=0.1).size


@pytest.mark.parametrize(
    ("name", "k", "size"),
    [
        ("tournament", 2, {"epsilon": 0.01}),
        ("tournament", 3, {"epsilon": 0.1}),
        ("tournament", 6, {}),
        ("tournament", 2, {"memory": 2**40}),
        ("product", 2, {"epsilon": 1e-4}),
        ("l2", 2, {"epsilon": 1e-4}),
    ],
)
def test_a_size_that_cannot_be_run_is_refused_with_what_it_would_need(name, k, size):
    with pytest.raises(InputError, match="the most that can be run is 4GiB") as refusal:
        sketches.create(name, k, **size)
    assert memory_named(refusal) > 4096 * MIB


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("value", [0, 1, -0.5, float("nan"), 1e-300])
def test_senseless_epsilons_are_refused(name, value):
    with pytest.raises(InputError, match="epsilon"):
        sketches.create(name, 8, epsilon=value)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_stricter_target_takes_more_memory(name):
    targets = [(0.5, 0.3), (0.5, 0.05), (0.25, 0.05), (0.25, 1e-4)]
    sizes = [largest_state(sketches.create(name, 2, epsilon=e, delta=d)) for e, d in targets]
    assert sizes == sorted(set(sizes))


@pytest.mark.parametrize("k", [2, 3])
def test_counters_take_memory_only_when_touched(k):
    columns = as_columns([np.arange(3)] * k)
    sketches.create("tournament", k).update(columns)  # So that imports are not counted.
    tracemalloc.start()
    try:
        estimator = sketches.create("tournament", k, memory=4096 * MIB)
        estimator.update(columns)
        estimator.estimate()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2 * MIB
