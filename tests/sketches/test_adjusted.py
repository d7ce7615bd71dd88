"""The figures with `given` and `unit`, against their definitions and over many seeded tables."""

from itertools import permutations, product

import numpy as np
import pytest

from indep_agent import sketches
from indep_agent.sketches.adjusted.reading import adjust
from tests.support.strata import CASES, Records, in_strata, in_units

RUNS = 500


def estimates(make, tie, runs):
    return [make(np.random.default_rng(seed), tie=tie).adjusted().estimate for seed in range(runs)]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_p_value_and_the_floor_are_right_without_a_tie_and_a_tie_is_found(case):
    make, tie = CASES[case]
    untied = estimates(make, 0, RUNS)
    assert 0.002 <= np.mean([each.p_value < 0.05 for each in untied]) <= 0.08
    assert min(each.p_value for each in untied) > 1e-5
    distance, floor = np.mean([(each.distance, each.noise_floor) for each in untied], axis=0)
    assert 0.95 * distance < floor < 1.2 * distance
    assert np.mean([each.p_value < 0.05 for each in estimates(make, tie, 30)]) >= 0.85


@pytest.mark.parametrize("sizes", [(2, 2), (5, 3), (3, 2, 4)])
@pytest.mark.parametrize("strata", [1, 7, 150])
def test_the_distance_is_the_mean_of_those_within_the_strata(sizes, strata):
    records = in_strata(random := np.random.default_rng(strata), strata, 600, sizes, tie=0.3, skew=1)
    wanted = pytest.approx(records.brute_force_distance(), abs=1e-12)
    assert records.adjusted().estimate.distance == wanted
    assert records._replace(units=random.integers(0, 90, 600)).adjusted().estimate.distance == wanted


def test_the_floor_is_the_mean_distance_over_every_shuffle_within_the_strata():
    strata, first = np.array([0, 0, 0, 0, 1, 1, 1, 2]), np.array([0, 0, 1, 2, 0, 1, 1, 0])
    shuffles = product(permutations([0, 1, 1, 1]), permutations([0, 0, 2]), [(1,)])
    tables = [Records([first, np.concatenate(shuffle)], strata) for shuffle in shuffles]
    mean = np.mean([each.brute_force_distance() for each in tables])
    assert tables[0].adjusted().estimate.noise_floor == pytest.approx(mean)


def test_a_single_stratum_gives_the_plain_figures():
    records = in_strata(np.random.default_rng(0), 1, 500, (3, 4), tie=0.1)
    given, plain = records.adjusted().estimate, Records(records.columns).sketch().estimate()
    for name in ("distance", "noise_floor", "p_value", "mutual_information"):
        assert getattr(given, name) == pytest.approx(getattr(plain, name))


def test_units_of_ten_like_records_are_worth_a_tenth_and_units_of_one_all():
    tens = [in_units(np.random.default_rng(seed), 600, "equal", (3, 4)) for seed in range(10)]
    assert np.mean([each.adjusted().burst for each in tens]) == pytest.approx(10, rel=0.1)
    ones = [in_strata(np.random.default_rng(seed), 1, 3000, (3, 4)) for seed in range(10)]
    bursts = [Records(each.columns, None, np.arange(3000)).adjusted().burst for each in ones]
    assert 1 <= np.mean(bursts) < 1.1


def test_weights_deletes_and_merges_give_what_the_rows_that_are_left_give():
    random = np.random.default_rng(0)
    records = in_units(random, 300, "lognormal", (2, 3, 2), tie=0.3, strata=20)
    added = random.integers(1, 4, len(records.units))
    removed = random.integers(0, added + 1)
    sketch = sketches.load(sketches.dump(records.sketch(added)))
    sketch.merge(records.sketch(-removed))
    rows = np.repeat(np.arange(len(added)), added - removed)
    left = Records([each[rows] for each in records.columns], records.strata[rows], records.units[rows])
    assert adjust(*sketch.view(), has_given=True, has_unit=True).estimate == left.adjusted().estimate


def test_the_state_does_not_grow_with_the_units():
    columns = list(np.random.default_rng(0).integers(0, 3, (2, 100_000)))
    estimate = Records(columns, None, np.arange(100_000)).adjusted().estimate
    assert estimate.exact and estimate.state_bytes < 4096


@pytest.mark.parametrize("has_unit", [False, True])
def test_a_table_beyond_its_memory_gives_rough_figures_that_invent_no_tie(has_unit):
    def rough(tie):
        records = in_strata(np.random.default_rng(1), 60, 60_000, (12, 12), tie=tie)
        records = records._replace(units=np.arange(60_000) // 3 if has_unit else None)
        return records.adjusted(memory=16_384 if has_unit else 8192), records.adjusted().estimate

    for tie in (0, 0.6):
        found, exact = rough(tie)
        assert not found.estimate.exact and "Raise 'memory'" in found.warnings[0]
        assert found.estimate.lower <= exact.distance <= found.estimate.upper
        assert found.estimate.p_value < 1e-4 if tie else found.estimate.p_value > 0.01
        assert found.estimate.excess > 0.05 if tie else found.estimate.excess < 0.01


def test_values_beyond_the_memory_give_no_figures():
    found = in_strata(np.random.default_rng(0), 5000, 20_000).adjusted(memory=4096)
    assert (found.estimate.count, found.estimate.distance, found.estimate.p_value) == (20_000, None, None)
    assert "no figures" in found.warnings[0]


def test_strata_that_leave_nothing_to_vary_and_a_single_unit_show_no_tie():
    same = np.arange(200) % 4
    estimate = Records([same, same], same).adjusted().estimate
    assert (estimate.distance, estimate.noise_floor, estimate.p_value) == (0, 0, 1)
    alone = Records([same, same], None, 0 * same).adjusted()
    assert (alone.estimate.distance, alone.estimate.p_value) == (0.75, 1) and alone.estimate.excess < 0.01
    assert "too few" in alone.warnings[0]


def test_vast_weights_stay_finite():
    records = in_units(np.random.default_rng(0), 200, "equal", strata=5)
    weights = np.full(len(records.units), 10**14)
    assert records.adjusted(weights).estimate.p_value == pytest.approx(
        records.adjusted().estimate.p_value, abs=0.1
    )
    assert records._replace(units=None).adjusted(weights).estimate.p_value == 0
