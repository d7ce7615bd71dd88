import numpy as np
import pytest
from scipy import stats

from indep_agent.monitoring.drift.comparison.shift import measure_shift
from indep_agent.monitoring.drift.window.profile import MAX_KEPT_VALUES, profile_of
from tests.support.drift import Player, Population, sketch_of


def profile(sketch):
    return profile_of(sketch.table())[0]


def shift_between(now, before):
    def of(counts):
        return profile(sketch_of({tuple(map(str, at)): n for at, n in np.ndenumerate(counts) if n}))

    return measure_shift(of(now), of(before))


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
    assert shift_between(now, before).value == pytest.approx(expected, abs=1e-3)


def test_the_same_odds_ratios_under_other_marginals_are_no_shift_however_tight_the_tie():
    before = np.array([[10**9, 10, 20], [30, 10**8, 10], [10, 50, 10**9]])
    now = before * np.array([[1], [700], [3]]) * np.array([90, 1, 5])
    assert shift_between(now, before).value < 1e-7  # Records carry six decimals.


@pytest.mark.parametrize(
    ("sizes", "tie", "count"),
    [((2, 2), 0.3, 500), ((16, 3), 0.5, 5000), ((60, 60), 0, 400), ((4, 4, 4), 0.3, 300)],
)
def test_the_floor_is_the_mean_shift_and_p_is_honest_when_only_marginals_differ(sizes, tie, count):
    random, population = np.random.default_rng(0), Population.tied(sizes, tie, 0.5)
    windows = [profile(population.remixed(random, 0.4).sketch(random, count)) for _ in range(151)]
    shifts = list(map(measure_shift, windows, windows[1:]))
    mean = np.mean([shift.value for shift in shifts])
    assert np.mean([shift.floor for shift in shifts]) == pytest.approx(
        mean, rel=0.15 if sizes == (2, 2) else 0.05
    )
    assert np.mean([shift.p_value < 0.05 for shift in shifts]) <= 0.05


def test_p_is_three_times_that_of_the_g_test_when_the_marginals_are_equal():
    before = np.array([[5000, 3000, 2000], [2000, 5000, 3000], [3000, 2000, 5000]])
    now = before + 110 * np.array([[0, 1, -1], [1, -1, 0], [-1, 0, 1]])
    g = stats.chi2_contingency([now.ravel(), before.ravel()], lambda_="log-likelihood").statistic
    assert shift_between(now, before).p_value == pytest.approx(3 * stats.chi2.sf(g, 4), rel=0.02)


@pytest.mark.parametrize("reference", ["auto", "previous"])
def test_a_change_of_mix_among_the_values_too_rare_to_keep_is_no_shift(reference):
    common = {(f"common{at}", side): 10**6 for at in range(MAX_KEPT_VALUES) for side in "xy"}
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
