"""Short versions of benchmarks/alerts.py, for the default reference and for `previous`."""

from itertools import product

import numpy as np
import pytest

from indep_agent import sketches
from tests.support.detections import detections
from tests.support.drift import Player, Population, against_previous, flight_columns, play_flights
from tests.support.flights import flights_table

pytestmark = pytest.mark.slow

# Values in each column, memory, and windows for each kind of tie and size of window.
QUIET = [
    ((2, 2), None, 60),
    ((16, 3), None, 60),
    ((30, 30), None, 20),
    ((4, 4, 4), None, 30),
    ((1_000, 20), "16KiB", 3),
    ((100_000, 100_000), "64KiB", 1),
]


REFERENCES = pytest.mark.parametrize("reference", ["auto", "previous"])


def quiet_records(shapes, remix, reference):
    random = np.random.default_rng(3)
    for (sizes, memory, windows), (tie, skew) in product(shapes, [(0, 0), (0.4, 1.1), (0.9, 0.5)]):
        population, player = (
            Population.tied(sizes, tie, skew),
            Player(len(sizes), alerts={"reference": reference}),
        )
        # One monitor sees every size in turn, so the volume also jumps about.
        for count in [5_000, *random.permutation([200, 1_000, 5_000, 10_000_000] * windows)]:
            mix = population.remixed(random) if remix else population
            record = player.close(mix.sketch(random, count, memory))
            if record.reference_start:
                yield record


@REFERENCES
def test_at_most_one_stationary_window_in_a_thousand_alerts(reference):
    records = list(quiet_records(QUIET, remix=False, reference=reference))
    assert len(records) >= 2000
    assert sum(not record.exact for record in records) >= 10
    assert sum(bool(record.alerts) for record in records) <= len(records) / 1000


@REFERENCES
def test_a_change_of_marginals_fires_pattern_in_at_most_one_window_in_a_hundred(reference):
    shapes = [(sizes, memory, min(windows, 10)) for sizes, memory, windows in QUIET[:-1]]
    records = list(quiet_records(shapes, remix=True, reference=reference))
    assert len(records) >= 500
    assert sum("pattern" in record.alerts for record in records) <= len(records) / 100


@pytest.mark.parametrize(
    ("sizes", "tie", "skew"), [((2, 2), 0.8, 0), ((16, 3), 0.6, 1), ((20, 20), 0.8, 0), ((5, 5, 5), 0.8, 1)]
)
@REFERENCES
def test_a_swap_and_a_shuffle_fire_in_the_first_window_and_the_swapped_cells_lead(
    sizes, tie, skew, reference
):
    assert (
        min(detections(Population.tied(sizes, tie, skew), runs=20, alerts={"reference": reference})) >= 0.95
    )


@REFERENCES
def test_a_swap_and_a_shuffle_fire_in_a_sampled_sketch(reference):
    population = Population.tied((300, 300), 0.8, 1)
    assert not population.sketch(np.random.default_rng(0), 200_000, "16KiB").estimate().exact
    assert min(detections(population, 2, 200_000, "16KiB", alerts={"reference": reference})) == 1


def test_more_traffic_uncovers_more_excess_and_that_is_no_alert():
    random, population, player = np.random.default_rng(0), Population.tied((100, 100), 0.8), Player()
    quiet, busy = (player.close(population.sketch(random, count)) for count in (2_000, 1_000_000))
    assert busy.excess - quiet.excess > 0.5
    assert not player.events


@pytest.mark.parametrize(
    ("reference", "burst", "cries_wolf"), [("previous", 1, True), ("previous", 20, False), ("auto", 1, False)]
)
def test_records_in_groups_are_quiet_with_burst_or_a_baseline_and_a_swap_is_heard(
    reference, burst, cries_wolf
):
    random, population = np.random.default_rng(0), Population.tied((20, 10), 0.6, 1)
    player = Player(alerts={"burst": burst, "reference": reference})
    for _ in range(20):
        player.close(population.bursts(random, 5_000, 10))
    assert bool(player.events) == cries_wolf
    assert "pattern" in player.close(population.swapped().bursts(random, 5_000, 10)).alerts


def test_the_blizzard_of_8_february_fires_in_a_scan_of_the_whole_year():
    records, events = play_flights(("hour", "flew"), window="1d")
    alerts = {record.window_start[:10]: record.alerts for record in records}
    assert [day for day in range(1, 11) if alerts[f"2013-02-{day:02}"]] == [8, 9]
    event = next(
        event for event in events if event.window_start.startswith("2013-02-08") and event.kind == "strength"
    )
    assert (event.status, event.cells[0].values) == ("firing", ("17", "false"))
    assert event.message.startswith('flew is "false" for 100% of the records with hour="17", usually ')


def test_carrier_and_origin_fire_for_september_and_for_no_month_before():
    months, (_, columns) = flights_table()["month"].to_numpy(), flight_columns("carrier", "origin")
    player, records = against_previous(), []
    for month in range(1, 10):
        sketch = sketches.create("sketch", 2)
        sketch.update([column[months == month] for column in columns])
        records.append(player.close(sketch))
    assert [record.alerts for record in records] == [()] * 8 + [("pattern",)]
    august, september = records[-2:]
    assert (august.shift, september.shift, september.shift_floor) == pytest.approx(
        (0.005, 0.038, 0.01), abs=5e-4
    )
    assert player.events[0].cells[0].values == ("9E", "LGA")
