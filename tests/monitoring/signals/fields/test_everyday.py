"""Everyday faults in generated payments: each is one incident, with the right column and words."""

import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests.support.everyday import FAULTS, HOUR, START, payments
from tests.support.whole_records import Run, pieces

FAULT = START + pd.Timedelta(days=2, hours=10)
ROWS = payments(days=3)


@cache
def _learned():
    run = Run(window="1h", unique="event_id").stream(ROWS[ROWS.t < FAULT])
    return pickle.dumps((run.checkpoint(), run.outputs))


def after(*frames):
    """A monitor that has seen the time before the fault, and then these rows."""
    return Run(window="1h", unique="event_id").resume(*pickle.loads(_learned())).stream(*frames)


def hours(first, stop):
    return ROWS[(ROWS.t >= FAULT + first * HOUR) & (ROWS.t < FAULT + stop * HOUR)]


def test_healthy_payments_raise_nothing():
    assert after(hours(0, 14)).finish().events == []


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_one_incident_that_names_it_and_ends_with_the_repair(name):
    run = after(FAULTS[name].change(hours(0, 2)).sort_values("t"), hours(2, 6)).finish()
    (incident,) = run.incidents
    assert incident.window_start == "2024-03-06T10:00:00Z"
    assert FAULTS[name].is_told_by({"columns": incident.columns, "message": incident.message}), (
        incident.message
    )
    assert {event.id for event in run.events if event.status == "resolved"} == {e.id for e in run.events}
    assert run.events[-1].window_start == "2024-03-06T12:00:00Z"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            FAULTS["null_for_one_version"].change,
            r'acquirer is missing in all records with app_version "7.4.0", usually 0%. '
            r"That is \d+% of the records, since 10:00 UTC.$",
        ),
        (
            FAULTS["cents_in_one_country"].change,
            r'amount is at least .* country "GB".* about (90|100) times larger',
        ),
        (FAULTS["number_as_text"].change, "amount is text in all records"),
        (FAULTS["bad_join"].change, "acquirer no longer goes with "),
        (lambda rows: rows.assign(coupon="x"), "coupon is a new field, in all records"),
        (
            lambda rows: rows.assign(tier=rows.tier.map({"free": 1, "plus": 2, "pro": 3})),
            "tier is (the|a) number",
        ),
        (
            lambda rows: rows.assign(amount=rows.amount.where(rows.tier != "plus", 0)),
            'amount is 0 in all .* "plus"',
        ),
        (lambda rows: rows.assign(method=rows.source), 'method is "'),
        (
            lambda rows: rows.assign(app_version=np.where(rows.source == "web", "7.3", "7.2")),
            "(app_version|source) is .* with (source|app_version)",
        ),
        (
            lambda rows: rows.assign(acquirer=rows.acquirer.replace({"atlas": "rhine", "rhine": "atlas"})),
            '"(atlas|rhine)" and "(atlas|rhine)" look swapped in acquirer',
        ),
        (
            lambda rows: rows.assign(event_id=rows.event_id.where(rows.source != "mobile", "unknown")),
            'event_id repeats.*event_id is "unknown" in all records with source "mobile"',
        ),
    ],
)
def test_the_message_says_which_field_for_which_records_and_how(change, message):
    (incident,) = after(change(hours(0, 1)).sort_values("t")).finish().incidents
    assert re.match(message, incident.message), incident.message


def test_a_second_fault_during_the_first_is_an_incident_of_its_own():
    first = FAULTS["source_stops"].change
    both = first(FAULTS["null_for_one_version"].change(hours(4, 6)))
    run = after(first(hours(0, 4)).sort_values("t"), both.sort_values("t")).finish()
    assert [(each.columns[0], each.window_start[11:16]) for each in run.incidents] == [
        ("source", "10:00"),
        ("acquirer", "14:00"),
    ]


def test_a_country_that_stops_is_one_incident_though_it_changes_the_mix_of_other_fields():
    rows = hours(0.5, 5)
    (incident,) = after(hours(0, 0.5), rows[rows.country != "DE"]).finish().incidents
    assert incident.columns[0] == "country"


def test_a_source_that_halves_or_an_hour_that_is_sent_again_fires():
    rows = hours(0, 2)
    (halved,) = after(rows[(rows.source != "web") | (np.arange(len(rows)) % 3 == 0)]).finish().incidents
    assert halved.columns == ("source",)
    again = hours(-1, 0).assign(t=lambda rows: rows.t + HOUR)
    assert after(again).finish().incidents[0].message.startswith("event_id repeats in about ")


@pytest.mark.parametrize("kind", ["missing", "default", "new value", "scale", "stops", "shuffle"])
def test_a_change_of_the_size_of_detectable_fires_whatever_its_kind(kind):
    rows = hours(0, 1)
    size = after(rows).finish().records[-1].detectable
    assert 0.02 < size < 0.3
    for seed in range(3):
        random, changed = np.random.default_rng(seed), rows.copy()

        def some(among):
            return random.choice(rows.index[among], round(1.1 * size * len(rows)), replace=False)  # noqa: B023

        if kind == "stops":
            changed = rows.drop(
                random.choice(rows.index[rows.source == "web"], round(1.6 * size * len(rows)), replace=False)
            )
        elif kind == "shuffle":
            # A shuffle of some records moves only about half of them to another cell.
            dealt = random.choice(rows.index, round(2.2 * size * len(rows)), replace=False)
            changed.loc[dealt, "acquirer"] = random.permutation(rows.acquirer[dealt])
        elif kind == "scale":
            changed.loc[some(rows.amount > 0), "amount"] *= 100
        else:
            value = {"missing": None, "default": "web", "new value": "kiosk"}[kind]
            changed.loc[some(rows.source != "web"), "source"] = value
        assert after(changed).finish().incidents, seed


def test_a_fall_of_detectable_volume_fires_and_one_of_half_that_does_not():
    rows = hours(0, 1)
    fall = after(rows).finish().records[-1].detectable_volume
    fired = [
        bool(after(rows.sample(frac=1 - part * fall, random_state=0)).finish().events) for part in (0.5, 1.15)
    ]
    assert fired == [False, True]


def test_a_gross_fault_fires_hours_before_a_daily_window_closes_and_a_replay_gives_the_same():
    rows, start = payments(days=10, per_hour=120), START + pd.Timedelta(days=9, hours=10)
    rows = pd.concat([rows[rows.t < start], FAULTS["null_for_one_version"].change(rows[rows.t >= start])])
    rows = rows.sort_values("t", kind="stable")
    live = Run(window="1d").stream(*pieces(rows[rows.t < start], 5_000))
    live.stream(*pieces(rows[(rows.t >= start) & (rows.t < start + 4.1 * HOUR)], 100), restarts=True)
    (event,) = live.events
    assert (event.columns, event.window_start) == (("acquirer",), "2024-03-13T00:00:00Z")
    live.stream(rows[rows.t >= start + 4.1 * HOUR]).finish()
    replay = Run(window="1d").scan(*pieces(rows.sample(frac=1, random_state=0), 9_000))
    assert (replay.records, replay.events) == (live.records, live.events)


def test_a_silence_is_never_accepted_as_normal_and_the_end_of_the_input_is_no_fall():
    run = after(
        hours(0, 1).assign(t=lambda rows: rows.t + 48 * HOUR),
        hours(1, 1.3).assign(t=lambda rows: rows.t + 48 * HOUR),
    )
    run.finish()
    assert [(event.kind, event.status) for event in run.events] == [
        ("volume", "firing"),
        ("volume", "resolved"),
    ]
    assert "back to what it was" in run.events[1].message


def test_a_gap_in_every_segment_is_one_incident():
    rows = ROWS[(ROWS.t < FAULT) | (ROWS.t >= FAULT + 2 * HOUR)][["t", "source", "tier"]]
    (incident,) = Run(window="1h", by="source").scan(rows).incidents
    assert incident.window_start == "2024-03-06T10:00:00Z"
    assert len(incident.segments) > 1
