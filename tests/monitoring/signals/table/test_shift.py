from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from indep_agent.monitoring.assessor import Assessor
from indep_agent.monitoring.drift.tuning import TUNING
from indep_agent.monitoring.signals.table.pool import WHOLE
from tests.support.drift import Player, Population, against_previous, sketch_of


def record_after(before, now):
    """With the test for rerouted values off, since that adds to the fit's shift."""
    player = against_previous(now.ndim)
    player.assessor = Assessor("m", player.monitor, None, tuning=replace(TUNING, reroute_surge=1e12))
    for counts in (before, now):
        record = player.close(sketch_of({tuple(map(str, at)): n for at, n in np.ndenumerate(counts) if n}))
    return record


def shift_by_proportional_fitting(now, before, rounds=3000):
    both = np.stack([now, before]).astype(float)
    columns = set(range(1, both.ndim))
    summed_out = [(0,), *(tuple(columns - {column}) for column in columns)]
    fit = np.ones_like(both)
    for _ in range(rounds):
        for axes in summed_out:
            fit *= both.sum(axes, keepdims=True) / np.maximum(fit.sum(axes, keepdims=True), 1e-300)
    return sum(np.abs(seen - fitted).sum() / seen.sum() / 2 for seen, fitted in zip(both, fit, strict=True))


@pytest.mark.parametrize("shape", [(2, 2), (7, 3), (3, 4, 2), (2, 3, 2, 3)])
@pytest.mark.parametrize("concentration", [0.3, 5])
def test_shift_is_that_of_iterative_proportional_fitting(shape, concentration):
    random = np.random.default_rng(len(shape))
    now, before = (
        random.multinomial(count, random.dirichlet(np.full(np.prod(shape), concentration))).reshape(shape)
        for count in (400, 3000)
    )
    expected = shift_by_proportional_fitting(now, before)
    assert record_after(before, now).shift == pytest.approx(expected, abs=1e-3)


def test_the_same_odds_ratios_under_other_marginals_are_no_shift_however_tight_the_tie():
    before = np.array([[10**9, 10, 20], [30, 10**8, 10], [10, 50, 10**9]])
    now = before * np.array([[1], [700], [3]]) * np.array([90, 1, 5])
    assert record_after(before, now).shift <= 1e-6  # Records carry six decimals.


@pytest.mark.parametrize(
    ("sizes", "tie", "count"),
    [((2, 2), 0.3, 500), ((16, 3), 0.5, 5000), ((60, 60), 0, 400), ((4, 4, 4), 0.3, 300)],
)
def test_the_floor_is_the_mean_shift_and_nothing_fires_when_only_marginals_differ(sizes, tie, count):
    random, population = np.random.default_rng(0), Population.tied(sizes, tie, 0.5)
    player = against_previous(len(sizes), alerts={"strength": False})
    records = [player.close(population.remixed(random, 0.4).sketch(random, count)) for _ in range(151)][1:]
    mean = np.mean([record.shift for record in records])
    assert np.mean([record.shift_floor for record in records]) == pytest.approx(
        mean, rel=0.15 if sizes == (2, 2) else 0.05
    )
    assert not player.events


@pytest.mark.parametrize("count", [10_000, 100_000])
def test_without_learned_limits_a_pattern_fires_about_where_the_g_test_passes_one_in_100_000(count):
    before = np.array([[5, 3, 2], [2, 5, 3], [3, 2, 5]]) * count // 10
    way = np.array([[0, 1, -1], [1, -1, 0], [-1, 0, 1]])
    outcomes = []
    for step in np.linspace(0, 3, 25) * count**0.5:
        player, now = against_previous(alerts={"pattern": 1e-4}), before + round(step) * way
        for counts in (before, now):
            player.close(sketch_of({tuple(map(str, at)): n for at, n in np.ndenumerate(counts)}))
        g = stats.chi2_contingency([now.ravel(), before.ravel()], lambda_="log-likelihood").statistic
        outcomes.append((stats.chi2.sf(g, 4), bool(player.events)))
    assert {fires for p, fires in outcomes if p > 1e-4} == {False}
    assert {fires for p, fires in outcomes if p < 1e-9} == {True}


@pytest.mark.parametrize("reference", ["auto", "previous"])
def test_a_change_of_mix_among_the_values_too_rare_to_keep_is_no_shift(reference):
    common = {(f"common{at}", side): 10**6 for at in range(WHOLE.values) for side in "xy"}
    player = Player(alerts={"reference": reference})
    for side in "xy":
        rare = {(f"{side}{at}", side): 10**5 for at in range(2000)}
        record = player.close(sketch_of(common | rare))
    assert record.shift == 0
    assert "pattern" not in record.alerts


@pytest.mark.parametrize("reference", ["auto", "previous"])
def test_an_event_expects_the_old_association_under_the_new_marginals(reference):
    player = Player(alerts={"reference": reference})
    player.close(sketch_of({("a", "x"): 900, ("a", "y"): 100, ("b", "x"): 100, ("b", "y"): 900}))
    player.close(sketch_of({("a", "x"): 300, ("a", "y"): 2700, ("b", "x"): 900, ("b", "y"): 100}))
    (event,) = [event for event in player.events if event.kind == "pattern"]
    expected = {cell.values: cell.expected for cell in event.cells}
    assert expected["a", "x"] + expected["a", "y"] == pytest.approx(3000, abs=1)
    assert expected["a", "x"] + expected["b", "x"] == pytest.approx(1200, abs=1)
    odds_ratio = expected["a", "x"] * expected["b", "y"] / (expected["a", "y"] * expected["b", "x"])
    assert odds_ratio == pytest.approx(81, rel=0.02)
