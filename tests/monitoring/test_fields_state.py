"""What a monitor with `fields` does around its windows: checkpoints, gaps, acceptance and the input's end."""

import pandas as pd

from tests.support.everyday import FAULTS, HOUR, START, payments
from tests.support.whole_records import Run, pieces

ROWS = payments(days=1, per_hour=2000).drop(columns=["source", "app_version", "currency"])


def hours(first, last):
    return ROWS[(ROWS.t >= START + first * HOUR) & (ROWS.t < START + last * HOUR)]


def test_checkpoints_change_nothing_through_a_fault_and_empty_windows():
    broken = FAULTS["null_everywhere"].change(hours(12, 13.5))
    frames = pieces(pd.concat([hours(0, 12), broken, hours(13.5, 16), hours(18, 21)]), 1500)
    straight = Run(window="1h", unique="event_id").stream(*frames)
    assert {event.kind for event in straight.events} == {"field", "volume"}
    assert Run(window="1h", unique="event_id").stream(*frames, restarts=True).outputs == straight.outputs


def test_windows_that_passed_while_it_was_set_aside_are_no_fall_in_volume():
    run = Run(window="1h").stream(hours(0, 14.5))
    run.state.miss(len(hours(14.5, 18.5)), (START + 18.5 * HOUR).value // 10**6)
    assert run.stream(hours(18.5, 22)).events == []


def test_accepting_an_alert_of_the_open_window_ends_it_there_and_for_good():
    change = FAULTS["null_everywhere"].change
    run = Run(window="1h").stream(hours(0, 14), change(hours(14, 14.7)))
    assert [record.alerts for step in run.state.refreshing() for record in step] == [("field",)]
    run.state.accept()
    assert [record.alerts for step in run.state.refreshing() for record in step] == [()]
    fired, ended = run.stream(*pieces(change(hours(14.7, 22)), 500)).events
    assert (ended.id, ended.outcome, ended.window_end) == (fired.id, "accepted", fired.window_end)


def test_a_few_records_dated_far_ahead_do_not_make_a_scan_end_in_empty_windows():
    strays = hours(3, 4)[:3].assign(t=START + 30 * HOUR)
    assert Run(window="1h").scan(hours(0, 4), strays, hours(4, 20.4)).events == []
