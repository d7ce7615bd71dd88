"""The laws that every estimator obeys."""

import dataclasses
import json
from functools import partial

import numpy as np
import pytest

from indep_agent import sketches
from indep_agent.data.columns import Column
from indep_agent.errors import InputError, StoredFormatError
from indep_agent.units import KIB, MIB
from tests.support.workloads import as_columns, batches, zipf

LINEAR = ("tournament", "product", "l2")
BOUNDED = tuple(name for name in sketches.NAMES if name != "exact")
CASES = [(name, k) for name in sketches.NAMES for k in (2, 3)]


@pytest.fixture(params=CASES, ids=lambda case: f"{case[0]}-{case[1]}")
def new(request):
    return partial(sketches.create, *request.param)


@pytest.fixture
def k(new):
    return new.args[1]


def stream(k, records=600, values=6, seed=0):
    rng = np.random.default_rng(seed)
    first = zipf(rng, records, values, 1.1)
    rest = np.where(rng.random((k - 1, records)) < 0.3, first, rng.integers(values, size=(k - 1, records)))
    return as_columns([first, *rest])


def rows(columns, chosen):
    return [column[chosen] for column in columns]


def fed(estimator, columns, weight=None):
    estimator.update(columns, None if weight is None else np.full(len(columns[0]), weight))
    return estimator


def assert_same(estimator, other):
    assert estimator.estimate() == other.estimate()
    assert sketches.dump(estimator) == sketches.dump(other)


def test_an_estimate_describes_itself(new, k):
    estimator = fed(new(), stream(k))
    result = estimator.estimate()
    assert (result.estimator, result.count, estimator.count, estimator.k) == (new.args[0], 600, 600, k)
    assert result.metric == ("l2" if result.estimator == "l2" else "tv")
    assert 0 < result.lower <= result.distance <= result.upper <= 1
    assert result.exact == (result.lower == result.upper) == (result.estimator not in LINEAR)
    assert result.state_bytes == len(sketches.dump(estimator))
    assert json.loads(json.dumps(dataclasses.asdict(result), allow_nan=False))["count"] == 600


def test_figures_that_need_cells_are_null_without_them(new, k):
    estimator = fed(new(), stream(k))
    result = estimator.estimate()
    figures = (
        estimator.table(),
        result.noise_floor,
        result.excess,
        result.p_value,
        result.mutual_information,
    )
    assert {figure is None for figure in figures} == {result.estimator in LINEAR}


def test_nothing_has_no_distance(new, k):
    deleted = fed(fed(new(), stream(k)), stream(k), -1)
    for estimator in (
        new(),
        fed(new(), rows(stream(k), slice(0))),
        deleted,
        sketches.load(sketches.dump(new())),
    ):
        result = estimator.estimate()
        assert (result.count, result.distance, result.lower, result.upper) == (0, None, None, None)


def test_less_than_nothing_has_no_distance(new, k):
    result = fed(new(), stream(k), -1).estimate()
    assert (result.count, result.distance) == (-600, None)
    assert result.warnings


def test_independent_columns_are_at_distance_zero(new, k):
    codes = np.indices([3] * k).reshape(k, -1)
    product = new()
    product.update(as_columns(codes), (codes + 1).prod(axis=0))
    constant = as_columns([np.arange(20), *[np.zeros(20, np.int64)] * (k - 1)])
    for estimator in (product, fed(new(), constant), fed(new(), rows(stream(k), slice(1)))):
        assert estimator.estimate().distance == pytest.approx(0, abs=1e-15)


def test_order_and_batches_do_not_matter(new, k):
    shuffled = new()
    for batch in batches(rows(stream(k), np.random.default_rng(1).permutation(600)), 97):
        shuffled.update(batch)
    assert_same(shuffled, fed(new(), stream(k)))


def test_only_labels_matter_and_missing_is_one(new, k):
    labels = [[None if label == "0" else label for label in column.to_list()] for column in stream(k)]
    plain = [Column.of_labels(column) for column in labels]
    recoded = [Column.of_labels(["unused", *reversed(column)])[1:] for column in labels]
    assert_same(fed(new(), plain), fed(new(), recoded))
    assert fed(new(), plain).count == 600


def test_a_weight_is_so_many_records(new, k):
    weights = np.random.default_rng(1).integers(4, size=600)
    weighted = new()
    weighted.update(stream(k), weights)
    assert_same(weighted, fed(new(), rows(stream(k), np.arange(600).repeat(weights))))


def test_merged_shards_are_the_whole_stream(new, k):
    first, second, third = (fed(new(), batch) for batch in batches(stream(k), 200))
    untouched = sketches.dump(third)
    second.merge(third)
    second.merge(new())
    total = new()
    total.merge(second)
    total.merge(first)
    assert_same(total, fed(new(), stream(k)))
    assert sketches.dump(third) == untouched


def test_merging_with_itself_doubles(new, k):
    estimator = fed(new(), stream(k))
    estimator.merge(estimator)
    assert_same(estimator, fed(new(), stream(k), 2))


def test_deleted_records_leave_no_trace(new, k):
    everything = stream(k, records=20_000, values=12)
    deleted = fed(fed(new(), everything), rows(everything, slice(200, None)), -1)
    assert_same(deleted, fed(new(), rows(everything, slice(200))))


def test_a_deletion_may_come_before_its_record(new, k):
    early = fed(new(), rows(stream(k), slice(300, None)), -1)
    early.merge(fed(new(), stream(k)))
    assert_same(early, fed(new(), rows(stream(k), slice(300))))


def test_copies_and_merges_share_nothing_that_changes(new, k):
    original = fed(new(), stream(k))
    twin, absorbing = original.copy(), new()
    absorbing.merge(original)
    fed(original, stream(k, seed=1))
    assert_same(twin, fed(new(), stream(k)))
    assert_same(absorbing, twin)
    fed(twin, stream(k, seed=1))
    assert_same(twin, original)


def test_reading_and_storing_change_nothing(new, k):
    read, unread = new(), new()
    for batch in batches(stream(k), 200):
        fed(read, batch).estimate()
        read = sketches.load(sketches.dump(read))
        fed(unread, batch)
    assert_same(read, unread)


def test_damaged_bytes_are_refused(new, k):
    stored = sketches.dump(fed(new(), stream(k)))
    middle = len(stored) // 2
    for damaged in (stored[:-1], stored[:middle] + bytes([stored[middle] ^ 1]) + stored[middle + 1 :]):
        with pytest.raises(StoredFormatError):
            sketches.load(damaged)


def test_a_misshapen_batch_is_refused_whole(new, k):
    estimator, columns = new(), stream(k)
    for batch in (
        (columns[1:],),
        ([], None),
        ([columns[0][1:], *columns[1:]],),
        (columns, np.ones(5, np.int64)),
    ):
        with pytest.raises(InputError):
            estimator.update(*batch)
    assert_same(estimator, new())


def test_unlike_sketches_do_not_merge(new, k):
    name = new.args[0]
    unlike = [sketches.create(name, k + 1), *(sketches.create(n, k) for n in sketches.NAMES if n != name)]
    if name in BOUNDED:
        unlike += [new(seed=1), new(memory=2 * MIB if name == "tournament" else 16 * KIB)]
    estimator = fed(new(), stream(k))
    for other in unlike:
        with pytest.raises(InputError, match="merge"):
            estimator.merge(other)
    assert_same(estimator, fed(new(), stream(k)))


@pytest.mark.parametrize("name", BOUNDED)
@pytest.mark.parametrize("k", [2, 3])
def test_state_stays_within_its_budget(name, k):
    memory = {"tournament": 128 * KIB if k == 2 else MIB, "product": 4 * KIB}.get(name, 32 * KIB)
    estimator = sketches.create(name, k, memory=memory)
    for batch in batches(as_columns(np.random.default_rng(0).integers(10**4, size=(k, 15_000))), 5000):
        assert fed(estimator, batch).estimate().state_bytes == len(sketches.dump(estimator)) <= memory
    assert estimator.estimate().state_bytes > 0.7 * memory
    assert estimator.count == 15_000


@pytest.mark.parametrize("name", BOUNDED)
def test_the_seed_decides_the_error(name):
    columns = stream(2, records=3000, values=100)
    # A heavy cell keeps the distance, and so the product's estimate, well below 1.
    weights = np.append(100_000, np.ones(2999, np.int64))
    distances = []
    for seed in (1, 1, 2):
        estimator = sketches.create(name, 2, seed=seed, memory={"sketch": 4 * KIB}.get(name, MIB))
        estimator.update(columns, weights)
        distances.append(estimator.estimate().distance)
    assert distances[0] == distances[1] != distances[2]


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize(("k", "values"), [(2, 20_000), (3, 100)])
def test_a_linear_sketch_stays_exactly_linear_when_values_share_counters(name, k, values):
    new = partial(sketches.create, name, k, memory={"product": 4 * KIB}.get(name, 32 * MIB if k > 2 else MIB))
    everything = stream(k, records=30_000, values=values)
    plain, merged = fed(new(), everything), new()
    for shard in batches(rows(everything, np.random.default_rng(1).permutation(30_000)), 8000):
        merged.merge(fed(new(), shard))
    assert plain.estimate().distance > 0
    assert_same(merged, plain)
    assert_same(fed(plain, rows(everything, slice(300, None)), -1), fed(new(), rows(everything, slice(300))))
