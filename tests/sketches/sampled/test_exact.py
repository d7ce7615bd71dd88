"""While the table fits, every figure is the true one, however the records arrive."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from indep_agent import sketches
from indep_agent.data.columns import Column
from indep_agent.errors import InputError
from indep_agent.units import KIB, MIB
from tests.support.flights import DISTANCES, flights_table
from tests.support.sketching import add_rows, labelled_cells, sketch_of
from tests.support.workloads import as_columns, true_distance, zipf

FIGURES = (
    "distance",
    "lower",
    "upper",
    "noise_floor",
    "excess",
    "p_value",
    "mutual_information",
    "cramers_v",
)


def figures(sketch):
    estimate = sketch.estimate()
    return tuple(getattr(estimate, name) for name in FIGURES)


@pytest.mark.parametrize("names", DISTANCES)
def test_flights_are_exact_at_the_default_size(names):
    sketch = sketches.create("sketch", len(names))
    for batch in flights_table().to_batches(20_000):
        sketch.update([Column.of_labels(batch[name].cast("string")) for name in names])
    estimate = sketch.estimate()
    assert estimate.exact
    assert estimate.distance == pytest.approx(DISTANCES[names], abs=1e-9)


@pytest.mark.parametrize("k", range(2, 9))
def test_distance_and_total_correlation_match_the_dense_tensor(k):
    rng = np.random.default_rng(k)
    codes = [zipf(rng, 3000, 3, 1.0) for _ in range(k)]
    codes[-1] = np.where(rng.random(3000) < 0.3, codes[0], codes[-1])
    joint = stats.contingency.crosstab(*codes).count / 3000
    product = stats.contingency.expected_freq(joint)
    estimate = sketch_of(codes).estimate()
    assert estimate.distance == pytest.approx(np.abs(joint - product).sum() / 2, abs=1e-12)
    assert estimate.mutual_information == pytest.approx(
        stats.entropy(joint.ravel(), product.ravel()), abs=1e-12
    )
    assert (estimate.cramers_v is None) == (k > 2)


@pytest.mark.parametrize("values", [(2, 2), (7, 3), (200, 300)])
def test_cramers_v_matches_scipy(values):
    rng = np.random.default_rng(0)
    codes = [zipf(rng, 2000, count, 1.0) for count in values]
    expected = stats.contingency.association(stats.contingency.crosstab(*codes).count)
    assert sketch_of(codes).estimate().cramers_v == pytest.approx(expected, abs=1e-12)


def test_eight_wide_columns_overflow_no_key():
    rng = np.random.default_rng(0)
    codes = [np.tile(rng.integers(2000, size=3000), 2) for _ in range(8)]
    loaded = sketches.load(sketches.dump(sketch_of(codes, batch=1000)))
    assert labelled_cells(loaded.table()) == Counter(
        zip(*(map(str, column) for column in codes), strict=True)
    )
    assert loaded.estimate().distance == pytest.approx(true_distance(codes), abs=1e-12)


@pytest.mark.parametrize("label_length", [5, 1000])
@pytest.mark.parametrize(("cells", "largest_weight"), [(45_000, 1), (20_000, 2**44)])
def test_a_pair_of_unique_columns_stays_exact_in_one_mebibyte(cells, largest_weight, label_length):
    rows = [(f"{row:0{label_length}}",) * 2 for row in range(cells)]
    weights = np.random.default_rng(0).integers(largest_weight, size=cells) + 1
    sketch = sketches.create("sketch", 2, memory=MIB)
    for start in range(0, cells, 5000):
        add_rows(sketch, rows[start : start + 5000], weights[start : start + 5000])
    estimate = sketch.estimate()
    assert estimate.exact
    assert estimate.state_bytes <= MIB
    assert estimate.distance == pytest.approx(1 - np.sum((weights / weights.sum()) ** 2), abs=1e-12)


def test_exact_has_no_budget():
    codes = np.random.default_rng(0).integers(200_000, size=(2, 300_000))
    estimate = sketch_of(codes, name="exact", memory=4 * KIB, batch=100_000).estimate()
    assert estimate.exact
    assert estimate.state_bytes > 4 * MIB
    assert estimate.distance == pytest.approx(true_distance(codes), abs=1e-12)


@pytest.mark.parametrize("values", [(5, 4), (3000, 40)])
def test_bytes_do_not_depend_on_order_batches_or_merges(values):
    rng = np.random.default_rng(0)
    codes = np.array([zipf(rng, 20_000, count, 1.0) for count in values])
    shards = [sketch_of(shard, batch=97) for shard in np.array_split(codes[:, ::-1], 4, axis=1)]
    shards[3].merge(shards[1])
    shards[0].merge(shards[2])
    shards[0].merge(shards[3])
    whole = sketch_of(codes)
    assert sketches.dump(shards[0]) == sketches.dump(whole)
    assert shards[0].estimate() == whole.estimate()


label = st.sampled_from([None, "", "a", "b", "é", "long " * 60])
history = st.lists(st.lists(st.tuples(st.tuples(label, label), st.integers(-3, 300)), min_size=1), max_size=5)


@given(history)
def test_any_history_gives_the_positive_part_of_its_table(history):
    sketch, net = sketches.create("sketch", 2), Counter()
    for batch in history:
        rows, weights = zip(*batch, strict=True)
        sketch = sketches.load(sketches.dump(add_rows(sketch, rows, np.array(weights))))
        for row, weight in batch:
            net[row] += weight
    estimate = sketch.estimate()
    assert labelled_cells(sketch.table()) == +net
    assert estimate.count == net.total()
    assert bool(estimate.warnings) == bool(-net)
    assert (estimate.distance is None) == (net.total() <= 0)
    assert estimate.distance is None or 0 <= estimate.distance <= 1


def test_the_caller_may_reuse_its_arrays():
    codes, weights = np.random.default_rng(0).integers(500, size=(2, 1000)), np.ones(1000, np.int64)
    expected = sketch_of(codes.copy()).estimate()
    sketch = sketches.create("sketch", 2)
    sketch.update(as_columns(codes), weights)
    codes[:], weights[:] = 0, 7
    assert sketch.estimate() == expected


@pytest.mark.parametrize(
    "rows",
    [
        pytest.param([("a", "x"), ("a", "y"), ("a", "y")], id="constant column"),
        pytest.param([(None, "x"), (None, "y")], id="all missing"),
        pytest.param([("a", "x")], id="one record"),
        pytest.param([("a", "x", "p"), ("a", "y", "p")], id="two constants of three"),
    ],
)
def test_one_varying_column_at_most_is_independent(rows):
    sketch = add_rows(sketches.create("sketch", len(rows[0])), rows)
    assert figures(sketch) == (0, 0, 0, 0, 0, 1, 0, None)


def test_a_constant_column_changes_no_figure_of_the_others():
    rng = np.random.default_rng(0)
    codes = [zipf(rng, 300, 20, 1.0), zipf(rng, 300, 5, 1.0)]
    assert figures(sketch_of([*codes, np.zeros(300, int)]))[:-1] == pytest.approx(
        figures(sketch_of(codes))[:-1]
    )


def test_an_empty_sketch_has_no_figures_and_an_empty_table():
    sketch = sketches.load(sketches.dump(sketches.create("sketch", 3)))
    assert figures(sketch) == (None,) * len(FIGURES)
    assert sketch.table().cells.shape == (0, 3)


def test_a_category_comes_and_goes_without_trace():
    sketch = add_rows(sketches.create("sketch", 2), [("a", "x"), ("b", "y"), ("a", "y")])
    before = sketches.dump(sketch)
    assert add_rows(sketch, [("new", "x")]).estimate().distance == pytest.approx(0.25)
    assert sketches.dump(add_rows(sketch, [("new", "x")], np.array([-1]))) == before


def test_deleting_what_was_never_inserted_is_reported_and_left_out():
    sketch = add_rows(sketches.create("sketch", 2), [("a", "x"), ("b", "y")], np.array([5, 5]))
    clean = figures(sketch)
    add_rows(sketch, [("a", "y"), ("c", "x")], np.array([-5, -2]))
    assert figures(sketch) == clean
    assert sketch.count == 3
    assert "without a matching insert: 7." in sketch.estimate().warnings[0]


@pytest.mark.parametrize("k", [2, 3])
def test_astronomical_weights_give_finite_figures(k):
    rows = [("a",) * k, ("b",) * k, ("c",) * k, ("a",) * (k - 1) + ("b",)]
    sketch = add_rows(sketches.create("sketch", k), rows, np.array([2**59, 2**59 + 1, 1, 3]))
    estimate = sketches.load(sketches.dump(sketch)).estimate()
    assert estimate.count == 2**60 + 5
    assert estimate.distance == pytest.approx(1 - 2.0 ** (1 - k))
    assert 0 <= estimate.noise_floor < 1e-8
    assert estimate.p_value < 1e-9
    with pytest.raises(InputError, match="add up to more"):
        add_rows(sketch, rows[:1], np.array([2**60]))
    assert sketch.estimate() == estimate
