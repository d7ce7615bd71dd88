import json

import msgspec
import pytest

from indep_agent.units import HOUR, format_instant
from tests.support.drift import Player, against_previous, agreeing, sketch_of

# "." is normal, "X" has two labels swapped, "w" is weaker, "-" has too few records.
WINDOWS = {".": agreeing(0.9), "X": agreeing(0.1), "w": agreeing(0.6), "-": agreeing(0.1, count=40)}


def play(script, **settings):
    """The player, and a "!" for each window in which something was firing."""
    player = Player(**settings)
    return player, "".join("!" if player.close(WINDOWS[letter]).alerts else "." for letter in script)


def statuses(player):
    return [(event.kind, event.status) for event in player.events]


@pytest.mark.parametrize("reference", ["auto", "previous", {"trailing": "3h"}, {"period": "3h"}, "pinned"])
def test_a_lasting_incident_fires_once_and_resolves_only_when_the_data_returns(reference):
    player, firing = play("...." + "X" * 20 + "....", alerts={"reference": reference})
    assert firing == "...." + "!" * 20 + "...."
    assert statuses(player) == [("pattern", "firing"), ("pattern", "resolved")]
    assert "back to what it was" in player.events[1].message


@pytest.mark.parametrize("reference", ["auto", "previous", {"trailing": "3h"}, {"period": "3h"}])
def test_a_change_that_outlasts_accept_after_becomes_normal_with_an_event_that_says_so(reference):
    player, firing = play("..." + "X" * 12 + ".", alerts={"reference": reference, "accept_after": "5h"})
    assert firing == "...!!!!!.......!"
    assert "has NOT gone back" in player.events[1].message


@pytest.mark.parametrize(
    ("alerts", "lasts"), [({}, 30), ({"accept_after": "never"}, 50), ({"reference": "pinned"}, 50)]
)
def test_by_default_a_change_is_accepted_after_thirty_windows(alerts, lasts):
    assert play("." * 5 + "X" * 50, alerts=alerts)[1].count("!") == lasts


def test_an_incident_has_one_id_that_a_replay_repeats_and_no_other_incident_shares():
    ids = [[event.id for event in play(".w.w.", segment=at, by="c")[0].events] for at in ("x", "x", "y")]
    assert ids[0] == ids[1]
    assert not set(ids[0]) & set(ids[2])
    assert ids[0][:2] == ids[0][2:4]
    assert len(set(ids[0])) == 4


@pytest.mark.parametrize("lasting", [3, "3h", "150m"])
def test_for_needs_windows_in_a_row_and_a_pending_window_is_no_reference(lasting):
    assert play(".XX.XXXX.", alerts={"for": lasting})[1] == "......!!."


def test_a_window_under_the_minimum_count_neither_fires_nor_resolves_nor_becomes_the_reference():
    assert play(".-.X-.")[1] == "...!!."
    assert play(".-.", alerts={"min_count": 40})[1] == ".!."


@pytest.mark.parametrize(("hysteresis", "expected"), [(0, [1, 0, 1, 0]), (0.25, [1, 1, 1, 0])])
def test_hysteresis_stops_an_effect_near_the_limit_from_flapping(hysteresis, expected):
    player = Player(alerts={"pattern": False, "hysteresis": hysteresis, "reference": "pinned"})
    player.close(agreeing(0.9))
    assert [len(player.close(agreeing(share)).alerts) for share in (0.79, 0.81, 0.79, 0.83)] == expected


def test_an_incident_that_began_inside_the_reference_resolves_when_the_data_returns():
    player = against_previous(alerts={"pattern": False})
    firing = [len(player.close(agreeing(share)).alerts) for share in (0.9, 0.81, 0.6, 0.9)]
    assert firing == [0, 0, 1, 0]


def test_the_return_from_a_dip_that_was_too_small_to_fire_does_not_fire_either():
    player = against_previous(alerts={"pattern": False})
    assert not any(player.close(agreeing(share)).alerts for share in (0.9, 0.81, 0.92))


def test_a_window_too_small_to_show_an_incident_does_not_resolve_it():
    player = against_previous()
    windows = [(0.9, 10**5), (0.85, 10**5), (0.85, 120), (0.85, 10**5), (0.9, 10**4)]
    assert [len(player.close(agreeing(*window)).alerts) for window in windows] == [0, 1, 1, 1, 0]


def test_an_older_window_too_small_to_show_a_change_does_not_excuse_it():
    player = against_previous()
    windows = [(0.9, 120), (0.9, 10**5), (0.85, 10**5)]
    assert [len(player.close(agreeing(*window)).alerts) for window in windows] == [0, 0, 1]


def test_an_event_lists_only_the_cells_that_changed():
    player, steady = Player(), {(a, b): 500 for a in "cdefgh" for b in "xy"}
    player.close(sketch_of(steady | {("a", "x"): 900, ("b", "y"): 900}))
    player.close(sketch_of(steady | {("a", "y"): 900, ("b", "x"): 900, ("c", "x"): 520}))
    assert sorted(cell.values[0] for cell in player.events[0].cells) == ["a", "a", "b", "b"]


def test_a_large_window_needs_the_minimum_effect_and_a_small_one_needs_significance():
    for before, after, count in ((0.9, 0.89, 10**9), (0.9, 0.78, 200)):
        player = against_previous()
        player.close(agreeing(before, count))
        assert player.close(agreeing(after, count)).alerts == ()
    player = against_previous(alerts={"pattern": 0.005})
    player.close(agreeing(0.9, 10**9))
    assert player.close(agreeing(0.89, 10**9)).alerts == ("pattern",)


def test_a_period_compares_like_with_like():
    assert play("..X" * 6, alerts={"reference": {"period": "3h"}})[1] == "." * 18


def test_a_change_to_one_place_in_the_period_is_accepted_in_the_end():
    player, firing = play("..." + "..X" * 5, alerts={"reference": {"period": "3h"}, "accept_after": "4h"})
    assert firing == "..." + "..!" * 2 + "..." * 3
    assert "has NOT gone back" in player.events[-1].message


def test_a_trailing_span_sees_a_creep_that_the_previous_window_misses():
    def fires(reference):
        player = Player(alerts={"reference": reference})
        return any(player.close(agreeing(0.9 - 0.01 * step)).alerts for step in range(12))

    assert (fires("previous"), fires({"trailing": "9h"})) == (False, True)


def test_sliding_windows_are_compared_with_a_whole_window_that_they_do_not_overlap():
    player = against_previous(window="3h", slide="1h")
    records = [player.close(WINDOWS["."]) for _ in range(9)]
    assert [record.shift for record in records] == [None] * 5 + [0] * 4
    assert all(record.reference_end == record.window_start for record in records[5:])


def test_sliding_windows_that_hold_the_start_of_an_incident_never_become_its_reference():
    player = against_previous(window="3h", slide="1h")
    for share in [0.9] * 8 + [0.895, 0.89] + [0.5] * 6:
        record = player.close(agreeing(share))
    assert record.reference_end == format_instant(8 * HOUR)


def test_a_pinned_time_picks_its_window_and_a_missed_one_is_reported():
    settings = {"alerts": {"reference": {"pinned": "1970-01-01T02:30:00Z"}}}
    player, firing = play("XX..X", **settings)
    record = player.close(WINDOWS["."])
    assert (firing, record.reference_start, record.warnings) == ("....!", format_instant(2 * HOUR), ())
    (warning,) = play("..-.", **settings)[0].close(WINDOWS["."]).warnings
    assert "1970-01-01T03:00:00Z instead" in warning


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({"alerts": {"reference": "previous"}}, 3),
        ({"window": "100h", "slide": "1h", "alerts": {"reference": "previous"}}, 28),
        ({"alerts": {"reference": {"trailing": "90h"}}}, 11),
        ({"alerts": {"reference": {"period": "24h"}}}, 25),
    ],
)
def test_the_references_kept_are_bounded(settings, most):
    player, _ = play("." * 230, **settings)
    assert 1 < len(player.assessor.to_parts()) - 1 <= most


def test_an_open_window_shows_its_shift_and_changes_nothing():
    player, _ = play("..")
    before = player.assessor.to_parts()
    record, events = player.assessor.assess(WINDOWS["X"], player.next_window(), final=False)
    assert (record.shift, record.alerts, events) == (pytest.approx(0.8), (), [])
    assert player.assessor.to_parts() == before


def test_a_threshold_on_the_whole_stream_fires_either_way_and_resolves_with_a_margin():
    player = Player(window=None, alerts={"threshold": {"min": 0.2, "max": 0.4}})
    shares = (0.8, 0.95, 0.897, 0.88, 0.65, 0.707, 0.8)
    outputs = [player.assessor.assess(agreeing(share), None, final=False) for share in shares]
    assert [len(record.alerts) for record, _ in outputs] == [0, 1, 1, 0, 1, 1, 0]
    high, high_over, low, low_over = (event for _, events in outputs for event in events)
    assert high.id == high_over.id != low.id == low_over.id
    assert "maximum 0.4" in high.message
    assert "minimum 0.2" in low.message


def test_retiring_a_segment_resolves_its_alerts_and_says_why():
    player, _ = play(".X")
    (event,) = player.assessor.retire(player.next_window())
    assert (event.id, event.status) == (player.events[0].id, "resolved")
    assert "stopped coming" in event.message


def test_alerts_can_be_switched_off_and_the_shift_stays():
    player, firing = play("..", alerts=False)
    assert (player.close(WINDOWS["X"]).shift, firing, player.events) == (pytest.approx(0.8), "..", [])


def test_the_sentence_names_the_segment_and_the_cells_and_defuses_their_text():
    odd = 'x"\x1b[31m\n' + "y" * 500
    player = Player(by="shop", segment="Zürich")
    player.close(sketch_of({("a", odd): 900, ("b", None): 900}))
    player.close(sketch_of({("b", odd): 900, ("a", None): 900}))
    (event,) = player.events
    assert event.message.isprintable()
    assert len(event.message) < 450
    assert 'a and b where shop="Zürich"' in event.message
    assert "for 100% of the records with a=" in event.message
    assert json.loads(msgspec.json.encode(event))["cells"][0].keys() == {"values", "observed", "expected"}


@pytest.mark.parametrize("reference", ["auto", "previous", {"trailing": "3h"}, "pinned"])
def test_accepting_ends_the_alert_and_makes_the_change_normal(reference):
    player, _ = play("....XX", alerts={"reference": reference})
    (event,) = player.assessor.accept()
    assert (event.id, event.status) == (player.events[0].id, "resolved")
    assert (event.window_end, player.assessor.accept()) == (format_instant(6 * HOUR), [])
    assert [len(player.close(WINDOWS[letter]).alerts) for letter in "XXX."] == [0, 0, 0, 1]
