import json

import msgspec
import numpy as np
import pytest

from indep_agent import sketches
from indep_agent.data.values import to_column
from tests.support.drift import Player, Population, agreeing, sketch_of


def record_of(sketch, **settings):
    return Player(sketch.k, **settings).close(sketch)


@pytest.mark.parametrize("sizes", [(3, 3), (40, 30), (9, 8, 7), (5, 4, 4, 3)])
@pytest.mark.parametrize("count", [60, 5000])
@pytest.mark.parametrize("tie", [0, 0.95])
def test_top_cells_are_the_extremes_of_the_dense_table(sizes, count, tie):
    population = Population.tied(sizes, tie, 0.6)
    rows = population.rows(np.random.default_rng(count), count)
    observed = np.zeros(sizes)
    np.add.at(observed, tuple(rows.T), 1)
    expected = np.full(sizes, float(count))
    for axis in range(len(sizes)):
        expected *= observed.sum(tuple(set(range(len(sizes))) - {axis}), keepdims=True) / count
    surplus = np.sort((observed - expected).ravel())
    extremes = [*surplus[:5][surplus[:5] < -1e-6], *surplus[-5:][surplus[-5:] > 1e-6]]

    sketch = sketches.create("exact", len(sizes))
    sketch.update(population.columns(rows))
    cells = record_of(sketch).top_cells
    assert sorted(cell.observed - cell.expected for cell in cells) == pytest.approx(extremes, abs=0.01)
    for cell in cells:
        at = tuple(int(label[1:]) for label in cell.values)
        assert (cell.observed, cell.expected) == (observed[at], pytest.approx(expected[at], abs=0.01))


def test_a_sampled_sketch_names_a_large_absent_cell_and_does_not_take_unsampled_ones_for_absent():
    random, population = np.random.default_rng(0), Population.tied((300, 300))
    sketch = population.sketch(random, 10**6, "16KiB")
    assert all(cell.observed > 0 for cell in record_of(sketch).top_cells)
    sketch.merge(sketch_of({("p", "x"): 10**5, ("q", "y"): 10**5}, memory=16 * 1024))
    record = record_of(sketch)
    assert not record.exact
    assert {("p", "y"), ("q", "x")} <= {cell.values for cell in record.top_cells if cell.observed == 0}


def test_the_heatmap_lists_bins_in_order_beside_the_reference():
    bins = ["< 0", "[0, 15)", "[15, 120)", ">= 120", None]
    player = Player()
    player.close(sketch_of({(label, "x"): 100 for label in bins[1:]}))
    heatmap = player.close(sketch_of({(label, "x"): 10 * at + 10 for at, label in enumerate(bins)})).heatmap
    assert (heatmap.rows, heatmap.columns) == (tuple(bins), (("x",),))
    assert heatmap.observed == heatmap.expected == [[10], [20], [30], [40], [50]]
    assert heatmap.reference_observed == [[0], [100], [100], [100], [100]]


def test_the_heatmap_of_three_wide_columns_keeps_the_commonest_twelve_each_way():
    sketch = Population.tied((30, 30, 30), 0.9, 1).sketch(np.random.default_rng(0), 10**6)
    heatmap = record_of(sketch).heatmap
    assert set(heatmap.rows) == {f"v{at}" for at in range(12)}
    assert set(heatmap.columns) == {(f"v{at}",) * 2 for at in range(12)}
    assert (np.diag(heatmap.observed) > 10 * np.diag(heatmap.expected)).all()


ODD_WINDOWS = {
    "usual": {("a", "x"): 900, ("a", "y"): 100, ("b", "x"): 100, ("b", "y"): 900},
    "constant column": {("a", "x"): 500, ("b", "x"): 500},
    "all missing": {("a", None): 500, ("b", None): 500},
    "one cell": {(None, None): 500},
    "empty": {},
    "one record": {("a", "x"): 1},
    "new category": {("a", "x"): 900, ("a", "y"): 100, ("b", "x"): 100, ("b", "y"): 900, ("c", "x"): 50},
    "vanished category": {("a", "x"): 900, ("a", "y"): 100},
    "all renamed": {("A", "X"): 900, ("A", "Y"): 100, ("B", "X"): 100, ("B", "Y"): 900},
    "only deletions": {("a", "x"): -500},
    "unmatched deletions": {("a", "x"): 900, ("b", "y"): 900, ("a", "y"): -200},
    "huge weights": {("a", "x"): 9 * 10**14, ("a", "y"): 1, ("b", "x"): 1, ("b", "y"): 10**14},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("first", ODD_WINDOWS)
@pytest.mark.parametrize("reference", ["auto", "previous"])
def test_any_odd_window_after_any_other_gives_numbers_or_null(first, reference):
    for second in ODD_WINDOWS.values():
        player = Player(alerts={"min_count": 1, "threshold": {"min": 0.1}, "reference": reference})
        for counts in (ODD_WINDOWS[first], second, second, second, ODD_WINDOWS[first]):
            player = player.restarted()
            record = player.close(sketch_of(counts))
            json.dumps(msgspec.to_builtins([record, player.events]), allow_nan=False)
            assert record.count == sum(counts.values())
            assert record.shift is None or 0 <= record.shift <= 2


@pytest.mark.parametrize(
    ("second", "shift", "alerts"),
    [
        ("new category", 0, ()),
        ("vanished category", 0, ("strength",)),
        ("constant column", 0, ("strength",)),
        ("all missing", None, ("strength",)),
        ("all renamed", None, ()),
        ("empty", None, ()),
        ("one record", 0, ()),
    ],
)
def test_what_an_odd_window_gives_after_a_usual_one(second, shift, alerts):
    player = Player()
    player.close(sketch_of(ODD_WINDOWS["usual"]))
    record = player.close(sketch_of(ODD_WINDOWS[second]))
    assert (record.shift, record.alerts) == (shift, alerts)


def test_an_estimator_without_a_table_gives_a_distance_and_no_alerts():
    player = Player(estimator="l2")
    for share in (0.9, 0.5):
        record = player.close(agreeing(share, estimator="l2"))
    assert record.distance is not None
    assert (record.shift, record.top_cells, record.heatmap, player.events) == (None, None, None, [])


@pytest.mark.parametrize(
    ("values", "memory", "warning"),
    [
        (
            lambda random: random.normal(size=5000),
            None,
            "'a' looks continuous (5,000 values in 5,000 records)",
        ),
        (lambda random: random.normal(size=5000), 16 * 1024, "{field: a, bins: {quantiles: 10}}"),
        (lambda random: random.integers(-60, 60, 5000), None, "looks continuous"),
        (lambda random: [f"id{at}" for at in range(5000)], None, "{field: a, as: present}"),
        (lambda random: np.arange(5000), None, "Leave it out, watch a coarser field, or"),
        (lambda random: random.integers(-(2**31), 2**31, 5000), None, "looks unique"),
        (lambda random: random.integers(-1, 2000, 5000), None, None),
        (lambda random: random.integers(200, 320, 5000), None, None),
        (lambda random: random.integers(0, 20, 5000) / 2, None, None),
        (lambda random: [f"city{at % 1000}" for at in range(5000)], None, None),
    ],
)
def test_a_column_that_looks_continuous_or_unique_gets_a_warning_that_names_the_fix(values, memory, warning):
    random = np.random.default_rng(0)
    sketch = sketches.create("sketch", 2, memory=memory)
    sketch.update([to_column(values(random)), to_column(random.integers(0, 2, 5000))])
    assert [warning in text for text in record_of(sketch).warnings] == ([True] if warning else [])
    assert not record_of(sketch, columns=[{"field": "a", "bins": {"width": 0.001}}, "b"]).warnings


@pytest.mark.parametrize(
    ("name", "is_measured"), [("amount_cents", True), ("shop", False), ("price_id", False)]
)
def test_only_whole_numbers_that_are_amounts_are_told_to_take_bins(name, is_measured):
    random, sketch = np.random.default_rng(0), sketches.create("sketch", 2)
    sketch.update([to_column(random.integers(0, size, 5000)) for size in (2000, 20)])
    assert any("bins" in text for text in record_of(sketch, columns=[name, "b"]).warnings) == is_measured
