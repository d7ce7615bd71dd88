"""Monitors with `given` or `unit`: what their records name, when they fire, and what they store."""

from pathlib import Path

import msgspec
import numpy as np
import pytest

from indep_agent.data.rows import Rows
from indep_agent.data.unit_groups import unit_groups
from indep_agent.monitoring.state import MonitorState
from tests.support.drift import Player, sketch_of
from tests.support.monitors import monitor
from tests.support.strata import Records, column_of, drawn, in_units

# Never written again.
FIXTURE = Path(__file__).parents[3] / "fixtures" / "streaming" / "monitor-v1-given-and-unit.msgpack"
STORED = monitor(given="s", unit="u", window="10s", grace="0s", alerts={"reference": "previous"})


def window(random, mix, tie, size=3000):
    """The strata come by `mix`. In each, the columns have shares of their own and are tied by `tie`."""
    mix, shares = np.array(mix, float), np.random.default_rng(0).dirichlet([4, 4], (2, len(mix)))
    strata = random.choice(len(mix), size, p=mix / mix.sum())
    first, second = (drawn(random, own, strata) for own in shares)
    is_tied = random.random(size) < np.broadcast_to(tie, len(mix))[strata]
    return Records([first, np.where(is_tied, first, second)], strata).sketch()


def events_after(before, after, reference):
    random, player = np.random.default_rng(0), Player(given="s", alerts={"reference": reference})
    for _ in range(10 if reference == "auto" else 2):
        player.close(window(random, *before))
    assert player.events == []
    player = player.restarted()
    assert player.close(window(random, *after)).shift is not None
    return player.events


@pytest.mark.parametrize("reference", ["auto", "previous"])
@pytest.mark.parametrize(
    ("before", "after", "tie"),
    [
        ([1, 50], [50, 1], [0, 0.9]),
        ([50, 1], [1, 50], [0, 0.9]),
        ([1, 9] * 200, [9, 1] * 200, [0, 0.8] * 200),
        ([400, 400] + [1] * 398, [1] * 400, 0.6),
    ],
    ids=["to the untied", "to the tied", "sparse", "from large strata to small"],
)
def test_a_change_in_the_mix_of_strata_does_not_fire(before, after, tie, reference):
    assert events_after((before, tie), (after, tie), reference) == []


@pytest.mark.parametrize("reference", ["auto", "previous"])
def test_a_tie_that_appears_in_one_stratum_fires_and_is_named(reference):
    (event,) = events_after(([1] * 4, 0), ([1] * 4, [0, 0, 0.8, 0]), reference)
    assert event.kind == "pattern" and event.message.startswith('Where s="2", b is ')
    assert "a and b given s" in event.message
    first, second, stratum = event.symptoms[0].tests
    assert (first.label, stratum.field, stratum.label) == (second.label, "s", "2")


@pytest.mark.parametrize(("before", "after"), [(0, 0.35), (0.5, 0)])
def test_a_change_in_hundreds_of_sparse_strata_fires(before, after):
    assert [event.kind for event in events_after(([1] * 400, before), ([1] * 400, after), "auto")] == [
        "pattern"
    ]


def test_a_column_that_becomes_constant_loosens_the_tie():
    player = Player(given="s", alerts={"reference": "previous"})
    player.close(sketch_of({(a, b, s): 900 if a == b else 100 for a in "xy" for b in "xy" for s in "pq"}))
    player.close(sketch_of({(a, None, s): 1000 for a in "xy" for s in "pq"}))
    (event,) = player.events
    assert event.kind == "strength" and "b is missing for 100%" in event.message
    assert "loosened (distance 0.00, was 0.40)" in event.message


@pytest.mark.parametrize("outcome", ["a", "b"])
@pytest.mark.parametrize(("majority", "minority"), [("1", "0"), ("big", "small")])
def test_a_small_group_with_a_large_gap_is_the_one_rate_listed(outcome, majority, minority):
    counts = {(majority, "1", "yes"): 7760, (majority, "0", "yes"): 1940, (minority, "1", "yes"): 147}
    counts |= {(minority, "0", "yes"): 153, (majority, "1", "no"): 970, (majority, "0", "no"): 8730}
    counts |= {(minority, "1", "no"): 30, (minority, "0", "no"): 270}
    counts = counts if outcome == "b" else {(b, a, s): count for (a, b, s), count in counts.items()}
    player = Player(given="s", alerts={"threshold": {"max": 0.005}})
    record = player.close(sketch_of(counts))
    (rate,) = record.rates
    assert (rate.stratum, rate.column, rate.value, rate.count) == ("yes", outcome, "1", 300)
    assert (*rate.among.values(), rate.rate, rate.other_rate) == (minority, 0.49, 0.8)
    assert [(each.value, each.count, each.distance > 0) for each in record.strata] == [
        ("yes", 10_000, True),
        ("no", 10_000, False),
    ]
    assert "49% of the 300 records" in player.events[0].message and "80%" in player.events[0].message


def test_cells_are_expected_as_independence_within_the_strata_would_have_them():
    counts = {(a, b, "p"): (90 if a == "x" else 10) * (9 if b == "x" else 1) for a in "xy" for b in "xy"}
    counts |= {(a, b, "q"): (10 if a == "x" else 90) * (1 if b == "x" else 9) for a in "xy" for b in "xy"}
    record = Player(given="s").close(sketch_of(counts))
    assert record.heatmap.observed == record.heatmap.expected == [[820, 180], [180, 820]]
    assert (record.distance, record.top_cells, record.rates) == (0, (), ())


@pytest.mark.parametrize("reference", ["auto", "previous"])
def test_units_of_very_unequal_size_fire_nothing_until_there_is_a_tie(reference):
    alerts, random = {"threshold": {"max": 0.01}, "reference": reference}, np.random.default_rng(0)
    aware, unaware = Player(unit="u", alerts=alerts), Player(alerts=alerts)
    for _ in range(20):
        records = in_units(random, 600, "lognormal")
        aware.close(records.sketch())
        unaware.close(Records(records.columns).sketch())
    assert aware.events == [] and len(unaware.events) > 4
    record = aware.close(in_units(random, 600, "lognormal", tie=0.9).sketch())
    assert "threshold" in record.alerts and record.effective_count < record.count / 3


def rows_at(second, tie):
    """Forty units of ten like records in each of two strata, without any randomness."""
    units = np.arange(800) // 10
    first = units // 2 % 2
    columns = [first, np.where(tie, first, units // 4 % 2), units % 2]
    return Rows((*map(column_of, columns), unit_groups(column_of(units))), times=np.full(800, 1000 * second))


def test_a_stored_monitor_goes_on_with_the_same_groups_and_the_same_reference():
    """It had closed a window with a tie, and had counted the same units once more in the next."""
    restored = MonitorState.restore("m", STORED, msgspec.msgpack.decode(FIXTURE.read_bytes()))
    (closed,) = restored.latest()
    assert (closed.given, closed.unit, closed.distance, len(closed.strata)) == ("s", "u", 0.5, 2)
    assert {(each.rate, each.other_rate) for each in closed.rates} == {(1, 0)}
    fresh = MonitorState("m", STORED)
    fresh.fold(rows_at(0, tie=True))
    fresh.fold(rows_at(10, tie=False))
    for state in (restored, fresh):
        state.fold(rows_at(11, tie=False))
        state.advance(20_000)
    ours, theirs = (
        [each for each in state.outbox if each.window_end.endswith("20Z")] for state in (restored, fresh)
    )
    assert ours == theirs and (ours[0].count, ours[0].distance) == (1600, 0)
    assert "pattern" in ours[0].alerts


def test_windows_that_vary_like_units_ask_for_one_and_independent_records_do_not():
    random, players = np.random.default_rng(0), (Player(), Player(unit="u"), Player())
    for _ in range(12):
        records = in_units(random, 2000, "equal", (3, 3))
        sketches = Records(records.columns), records, Records(list(random.integers(0, 3, (2, 20_000))))
        last = [player.close(each.sketch()) for player, each in zip(players, sketches, strict=True)]
    assert ["set 'unit'" in " ".join(record.warnings) for record in last] == [True, False, False]


def test_a_given_that_fixes_a_column_is_warned_of():
    player = Player(given="s")
    for _ in range(2):
        record = player.close(sketch_of({(a, b, a): 100 for a in "xy" for b in "xy"}))
    assert record.detectable is None and "at most one column varies" in record.warnings[0]
