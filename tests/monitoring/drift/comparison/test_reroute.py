import numpy as np
import pytest

from tests.support.drift import Player, Population, firing_rate, sketch_of

BILLING = {("US", "USD"): 2000, ("DE", "EUR"): 750, ("FR", "EUR"): 1000, ("JP", "JPY"): 1250}


def after_billing(changes):
    player = Player()
    player.close(sketch_of(BILLING))
    record = player.close(sketch_of({cell: count for cell, count in (BILLING | changes).items() if count}))
    return player, record


@pytest.mark.parametrize(
    ("currency", "moved"), [("USD", 750), ("USD", 375), (None, 750), (None, 375), ("XXX", 750)]
)
def test_a_country_that_moves_to_another_currency_fires_and_resolves(currency, moved):
    player, record = after_billing({("DE", "EUR"): 750 - moved, ("DE", currency): moved})
    assert record.alerts == ("pattern",)
    assert record.shift - record.shift_floor == pytest.approx(moved / 5000, abs=1e-4)
    (cell,) = player.events[0].cells
    assert (cell.values, cell.observed, cell.expected) == (("DE", currency), moved, 0)
    player.close(sketch_of(BILLING))
    assert [event.status for event in player.events] == ["firing", "resolved"]


@pytest.mark.parametrize(
    "changes",
    [
        {("EC", "USD"): 700},
        {("GB", "GBP"): 700},
        {("US", "USD"): 20_000},
        {("US", "USD"): 400, ("JP", "JPY"): 9000},
        {(country, None): count // 10 for (country, _), count in BILLING.items()},
    ],
    ids=["new country", "new country and currency", "campaign", "night", "nulls everywhere"],
)
def test_new_markets_and_a_new_mix_stay_quiet(changes):
    assert after_billing(changes)[1].alerts == ()


@pytest.mark.parametrize(("sizes", "tie"), [((7, 7), 1.0), ((7, 5), 0.0), ((7, 7, 3), 0.9)])
def test_rerouting_is_found_in_noisy_windows_and_a_newcomer_is_not(sizes, tie):
    population = Population.tied(sizes, tie, 1.0)
    assert firing_rate(population, population.rerouted(2, None), 20) == 1
    assert firing_rate(population, population.rerouted(2, 0), 20) >= 0.95
    assert firing_rate(population, population.with_newcomer(0.05), 20) == 0


def test_a_shuffle_fires_in_a_flat_table_of_500_values():
    random, population, player = np.random.default_rng(0), Population.tied((500, 500), 1.0), Player()
    assert player.close(population.sketch(random, 5000)).alerts == ()
    assert player.close(population.sketch(random, 5000)).alerts == ()
    assert player.close(population.sketch(random, 5000, shuffled=0.2)).alerts == ("pattern",)


def test_a_column_that_goes_null_is_named():
    gone = dict.fromkeys(BILLING, 0) | {(country, None): count for (country, _), count in BILLING.items()}
    (event,) = after_billing(gone)[0].events
    assert "b is (missing) in 100% of records (was 0%)" in event.message


def test_the_burst_that_a_warning_suggests_quiets_bursty_records():
    random, population, player = np.random.default_rng(0), Population.tied((20, 8), 0.3, 1.0), Player()
    windows = [population.bursts(random, 3000, 5) for _ in range(20)]
    player.close(windows[0])
    (warning,) = player.close(windows[1]).warnings
    tuned = Player(alerts={"burst": int(warning.rpartition(" ")[2].strip("}."))})
    assert not any(tuned.close(window).alerts for window in windows)


def test_a_change_after_calm_windows_is_not_blamed_on_bursts():
    random, population, player = np.random.default_rng(0), Population.tied((20, 8), 0.8, 1.0), Player()
    for _ in range(5):
        player.close(population.sketch(random, 5000))
    record = player.close(population.sketch(random, 5000, shuffled=0.2))
    assert 1.5 < record.shift / record.shift_floor < 8
    assert (record.alerts[0], record.warnings) == ("pattern", ())
