import re

import numpy as np
import pytest

from tests.support.drift import Player, Population, firing_rate, sketch_of

BILLING = {("US", "USD"): 2000, ("DE", "EUR"): 750, ("FR", "EUR"): 1000, ("JP", "JPY"): 1250}


@pytest.fixture(params=["auto", "previous"])
def alerts(request):
    return {"reference": request.param}


def after_billing(changes, alerts):
    player = Player(alerts=alerts).learn(lambda: sketch_of(BILLING))
    record = player.close(sketch_of({cell: count for cell, count in (BILLING | changes).items() if count}))
    return player, record


@pytest.mark.parametrize(
    ("currency", "moved"), [("USD", 750), ("USD", 375), (None, 750), (None, 375), ("XXX", 750)]
)
def test_a_country_that_moves_to_another_currency_fires_and_resolves(currency, moved, alerts):
    player, record = after_billing({("DE", "EUR"): 750 - moved, ("DE", currency): moved}, alerts)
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
def test_new_markets_and_a_new_mix_stay_quiet(changes, alerts):
    assert after_billing(changes, alerts)[1].alerts == ()


@pytest.mark.parametrize(("sizes", "tie"), [((7, 7), 1.0), ((7, 5), 0.0), ((7, 7, 3), 0.9)])
def test_rerouting_is_found_in_noisy_windows_and_a_newcomer_is_not(sizes, tie, alerts):
    population = Population.tied(sizes, tie, 1.0)
    assert firing_rate(population, population.rerouted(2, None), 20, alerts=alerts) == 1
    assert firing_rate(population, population.rerouted(2, 0), 20, alerts=alerts) >= 0.95
    assert firing_rate(population, population.with_newcomer(0.05), 20, alerts=alerts) == 0


def test_a_shuffle_fires_in_a_flat_table_of_500_values(alerts):
    random, population = np.random.default_rng(0), Population.tied((500, 500), 1.0)
    player = Player(alerts=alerts).learn(lambda: population.sketch(random, 5000))
    assert not player.events
    assert "pattern" in player.close(population.sketch(random, 5000, shuffled=0.2)).alerts


def test_a_column_that_goes_null_is_named(alerts):
    gone = dict.fromkeys(BILLING, 0) | {(country, None): count for (country, _), count in BILLING.items()}
    (event,) = after_billing(gone, alerts)[0].events
    assert re.match("b is missing for 100% of all records, (was|usually) 0%", event.message)
