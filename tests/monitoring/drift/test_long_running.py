"""A bad start, steady drift and a fault on top of another, for both kinds of monitor."""

import numpy as np
import pytest

from tests.support.tables import BILLING, USUAL, Played, blend, relabelled, swapped

both_kinds = pytest.mark.parametrize("kind", ["columns", "fields"])
SWAPPED = swapped(USUAL)
NULLED = relabelled(USUAL, lambda a, b: (a, None if a == "fr" else b))
SLIGHT = blend(USUAL, NULLED, 0.3)


@both_kinds
def test_like_windows_outweigh_an_odd_first_one_and_the_next_fault_is_a_new_alert(kind):
    played = Played(kind, [blend(USUAL, BILLING, 0.6), *[USUAL] * 13, SWAPPED, USUAL])
    assert played.timeline == ".A!!!!!!......A."
    assert (played.ended[0].outcome, "began with" in played.ended[0].message) == ("expired", True)


def test_a_written_accept_after_is_kept_to_after_an_odd_start():
    assert Played("columns", [SWAPPED, *[USUAL] * 12], accept_after="never").timeline == ".A" + "!" * 11


@pytest.mark.parametrize(("kind", "share"), [("columns", 0.2), ("fields", 0.4)])
@pytest.mark.parametrize("during", [(0, 1), (1, 2), (3, 4)])
def test_a_fault_that_passed_during_learning_does_not_hide_its_return(kind, share, during):
    tables = [blend(USUAL, SWAPPED, share) if at in (*during, 18) else USUAL for at in range(20)]
    assert Played(kind, tables, "1h").timeline[7:] == "." * 11 + "A."


def creeping(days, first=12, pace=0.03):
    """From the first day on, that share of the records a day moves from the usual table to another."""
    other = {("de", "wallet"): 0.35, ("fr", "bank"): 0.32, ("us", "card"): 0.33}
    return [blend(USUAL, other, pace * max(day - first, 0)) for day in range(days)]


@both_kinds
def test_steady_drift_fires_briefly_and_hides_no_fault(kind):
    tables = creeping(40)
    tables[36] = swapped(tables[36])
    played = Played(kind, tables, count=100_000)
    assert 0 < 36 - played.timeline[:36].count(".") <= 8
    assert played.timeline[36:] == "A..."
    assert "keeps moving in small steps" in played.ended[0].message


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_table_that_never_keeps_still_is_seldom_firing(seed):
    random, cells = np.random.default_rng(seed), [(f"a{a}", f"b{b}") for a in range(20) for b in range(15)]
    levels, paces, tables = random.normal(0, 1.5, 300), random.normal(0, 0.02, 300), []
    for day in range(60):
        paces = 0.95 * paces + random.normal(0, 0.01, 300)
        levels = levels + paces + 0.45 * (np.arange(300) == 0) * (12 <= day < 22)
        tables.append(dict(zip(cells, np.exp(levels), strict=True)))
    assert Played("columns", tables, count=10**7).timeline.count(".") >= 48


@both_kinds
@pytest.mark.parametrize(("window", "pace"), [("1h", 0.03), ("1d", 0.15)])
def test_a_fault_that_spreads_quickly_is_not_taken_for_drift(kind, window, pace):
    tables = [blend(USUAL, NULLED if window == "1h" else SWAPPED, min(pace * at, 1)) for at in range(16)]
    played = Played(kind, [USUAL] * 12 + tables, window, count=100_000)
    assert "." not in played.timeline.lstrip(".")
    assert played.timeline[-1] != "."


@both_kinds
@pytest.mark.parametrize("reference", ["auto", "previous", "pinned"])
def test_a_gross_fault_during_a_standing_alert_is_a_new_page_and_its_repair_is_none(kind, reference):
    tables = [USUAL] * 10 + [SLIGHT] * 8 + [swapped(SLIGHT)] * 3 + [SLIGHT] * 3 + [USUAL]
    played = Played(kind, tables, "1h", reference=reference)
    assert played.timeline == "." * 10 + "A!!!!!!!" + "A!!" + "!!!" + "."
    assert len(played.pages) == 2
    assert "swapped" in played.pages[1].message
    assert {event.id for event in played.ended} == {event.id for event in played.started}


@both_kinds
def test_a_further_fault_waits_out_for_and_is_what_gets_accepted(kind):
    worse = swapped(SLIGHT)
    tables = [USUAL] * 10 + [SLIGHT] * 4 + [worse] + [SLIGHT] * 2 + [worse] * 16
    played = Played(kind, tables, "1h", accept_after="10h", **{"for": 2})
    assert played.timeline == "." * 11 + "A!!!!!!" + "A" + "!" * 9 + "." * 5


@both_kinds
def test_restarts_change_nothing(kind):
    tables = creeping(34, first=18)
    tables[3], tables[31] = blend(USUAL, SWAPPED, 0.2), swapped(tables[31])
    steady, restarted = (Played(kind, tables, count=100_000, restarts=each) for each in (False, True))
    assert len(steady.started) >= 2
    assert (restarted.events, restarted.records) == (steady.events, steady.records)


def test_a_stream_that_keeps_jumping_during_an_alert_soon_stops_paging():
    tables = [USUAL] * 10 + [SLIGHT] * 3 + ([swapped(SLIGHT)] * 3 + [SLIGHT] * 2) * 10
    assert Played("columns", tables, "7d", accept_after="never").timeline.count("A") <= 4
