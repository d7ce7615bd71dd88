"""Changes that come back by the clock stop firing, and faults among them do not."""

import pytest

from tests.support.rhythms import Stream, office, on_weekdays, smooth, weekend


@pytest.mark.parametrize(
    ("tie", "settings"),
    [
        (office, {}),
        (smooth, {}),
        (lambda hour: 0.8 if 9.5 <= hour % 24 < 18 else 0.5, {"window": "30m"}),
        (office, {"window": "3h", "slide": "1h"}),
    ],
    ids=["office", "smooth", "opens at half past", "sliding"],
)
def test_a_daily_rhythm_stops_firing_within_days(tie, settings):
    stream = Stream(**settings)
    assert stream.firing_hours(tie, 4 * 24)
    assert stream.firing_hours(tie, 2 * 24) == []


@pytest.mark.parametrize("first_hour", [0, 3 * 24 + 10, 5 * 24])
def test_office_hours_on_weekdays_stop_firing_within_two_weeks_and_a_fault_in_them_still_does(first_hour):
    stream = Stream(first_hour)
    stream.firing_hours(on_weekdays, 14 * 24)
    assert (
        stream.firing_hours(on_weekdays, 22 * 24 + 11 - first_hour - 14 * 24 + 7 * 24 * (first_hour > 24))
        == []
    )
    # From eleven on a Tuesday, the office looks like the night.
    stream.player = stream.player.restarted()
    assert len(stream.firing_hours(lambda hour: 0.5, 4)) == 4
    assert stream.firing_hours(on_weekdays, 24) == []


@pytest.mark.parametrize("first_day", range(7))
def test_a_weekend_stops_firing_within_three_weeks_and_the_same_on_a_weekday_fires(first_day):
    stream = Stream(24 * first_day, window="1d")
    stream.firing_hours(weekend, 21 * 24)
    assert stream.firing_hours(weekend, (21 - first_day) * 24) == []
    assert len(stream.firing_hours(lambda hour: 0.55, 24)) == 1


def test_a_fault_that_never_ends_is_no_rhythm():
    stream = Stream(window="6h", alerts={"accept_after": "never"})
    stream.firing_hours(lambda hour: 0.8, 3 * 24)
    assert len(stream.firing_hours(lambda hour: 0.6, 22 * 24)) == 22 * 4


def test_a_steady_stream_keeps_no_regimes():
    stream = Stream()
    stream.firing_hours(lambda hour: 0.8, 3 * 24)
    assert stream.player.assessor.to_parts().keys() == {"alerts", "baseline"}


def test_a_restart_after_every_window_changes_nothing():
    steady, restarted = Stream(window="4h"), Stream(window="4h")
    for _ in range(10 * 6):
        restarted.player = restarted.player.restarted()
        assert restarted.firing_hours(on_weekdays, 4) == steady.firing_hours(on_weekdays, 4)
    parts = steady.player.assessor.to_parts()
    assert any(name.startswith("regime.") for name in parts)
    assert (restarted.player.events, restarted.player.assessor.to_parts()) == (steady.player.events, parts)


def test_two_like_faults_a_week_apart_do_not_make_the_next_healthy_week_fire():
    stream = Stream(window="1d")
    assert stream.firing_hours(lambda hour: 0.2 if hour // 24 in (14, 21) else 0.8, 42 * 24) == [
        14 * 24,
        21 * 24,
    ]


def test_accepting_a_change_to_office_hours_leaves_the_nights_as_they_were():
    def changed(hour):
        return 0.2 if office(hour) > 0.5 else 0.5

    stream = Stream()
    stream.firing_hours(office, 5 * 24)
    assert len(stream.firing_hours(changed, 12)) == 3
    stream.player.assessor.accept()
    assert stream.firing_hours(changed, 4 * 24) == []


def test_office_hours_that_are_only_just_enough_to_fire_are_learned_too():
    stream = Stream()

    def slight(hour):
        return 0.73 if 9 <= hour % 24 < 17 else 0.7

    assert stream.firing_hours(slight, 5 * 24)
    assert stream.firing_hours(slight, 6 * 24) == []
