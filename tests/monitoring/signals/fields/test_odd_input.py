"""Unusual but legal records and settings."""

import msgspec
import numpy as np
import pandas as pd
import pytest

from indep_agent.errors import InputError
from tests.support.everyday import START
from tests.support.whole_records import Run, pieces


def frame(hours=12, count=300, seed=0, start=START, **columns):
    random = np.random.default_rng(seed)
    seconds = np.sort(random.integers(0, hours * 3600, hours * count))
    usual = {"a": random.choice(list("xyz"), len(seconds)), "b": random.normal(size=len(seconds))}
    return pd.DataFrame({"t": start + pd.to_timedelta(seconds, unit="s"), **usual}).assign(**columns)


def part(at, hours, count=300, **columns):
    return frame(hours, count, at, START + pd.Timedelta(hours=at), **columns)


ODD = {
    "no fields": lambda rows: rows[["t"]],
    "one field": lambda rows: rows[["t", "a"]],
    "always null": lambda rows: rows.assign(c=None, d=np.nan),
    "constant": lambda rows: rows.assign(a="x", b=0.0),
    "extreme numbers": lambda rows: rows.assign(
        b=np.resize([1.79e308, -1.79e308, 5e-324, 0, -0.0, 1], len(rows)), c=rows.b * 1e307
    ),
    "huge weights": lambda rows: rows.assign(w=2**45),
    "all deleted": lambda rows: pd.concat([rows.assign(w=1), rows.assign(w=-1)]).sort_values("t"),
    "more deleted than came": lambda rows: rows.assign(w=np.where(rows.a == "x", -1, 1)),
    "odd names": lambda rows: rows.rename(columns={"a": "k:v\n{x}", "b": ""}),
}


@pytest.mark.parametrize("name", ODD)
@pytest.mark.parametrize("settings", [{}, {"window": "1h"}, {"window": "2h", "slide": "1h"}], ids=str)
def test_steady_odd_records_give_valid_records_and_no_alert_and_survive_restarts(name, settings):
    rows = ODD[name](frame())
    *first, last = pieces(rows, 900)
    live, whole = (
        Run(**settings).stream(*first, restarts=True).stream(last).finish(),
        Run(**settings).scan(rows),
    )
    assert (live.records, live.events) == (whole.records, [])
    assert live.records
    assert (
        msgspec.json.decode(msgspec.json.encode(live.records), type=list[type(live.records[0])])
        == live.records
    )


@pytest.mark.parametrize(
    "name", [name for name in ODD if "delet" not in name and name not in ("always null", "huge weights")]
)
@pytest.mark.parametrize("is_onset", [True, False])
def test_a_change_to_or_from_odd_records_fires_and_ends_when_they_go_back(name, is_onset):
    parts = [
        frame(hours, seed=at, start=START + pd.Timedelta(hours=at)) for at, hours in ((0, 9), (9, 2), (11, 2))
    ]
    parts = [ODD[name](part) if (at == 1) == is_onset else part for at, part in enumerate(parts)]
    run = Run(window="1h").stream(*parts, restarts=True).finish()
    assert [bool(record.alerts) for record in run.records] == [False] * 9 + [True] * 2 + [False] * 2
    assert all(event.message.isprintable() for event in run.events)


def test_accepting_one_field_leaves_another_firing_until_it_recovers():
    run = Run(window="1h", alerts={"accept_after": "4h"})
    run.stream(part(0, 9), part(9, 3, a=None), part(12, 3, a=None, b=None), part(15, 3, a=None)).finish()
    assert [(event.columns[0], event.outcome, event.window_start[11:13]) for event in run.events] == [
        ("a", None, "09"),
        ("b", None, "12"),
        ("a", "expired", "13"),
        ("b", "recovered", "15"),
    ]


def test_the_days_on_which_the_clocks_change_are_no_change_in_volume():
    for start in ("2024-03-18", "2024-10-14"):
        rows = frame(16 * 24, 30, start=pd.Timestamp(start))
        assert Run(window="1d", zone="Europe/Paris").scan(rows).events == []


def test_fields_past_the_limit_are_named_and_come_and_go_without_harm():
    def hour(at, names):
        return frame(1, 120, at, START + pd.Timedelta(hours=at), **dict.fromkeys(names, "x")).drop(
            columns="b"
        )

    names = [f"f{letter}{at}" for letter in "mn" for at in range(128)]
    run = Run(window="1h").scan(hour(0, names), hour(1, ["e", *names]), hour(2, names))
    assert [len(record.columns) for record in run.records] == [256] * 3
    assert "at most 256 fields" in run.records[1].warnings[0]
    assert {event.columns[0] for event in run.events} <= {"e"}


@pytest.mark.parametrize(
    ("alerts", "cause"),
    [
        ({"strength": 0.2}, "needs 'columns'"),
        ({"threshold": {"max": 0.2}}, "needs 'columns'"),
        ({"sensitivity": 0}, "0.1"),
    ],
)
def test_an_alert_that_it_cannot_raise_is_refused(alerts, cause):
    with pytest.raises(InputError, match=cause):
        Run(window="1h", alerts=alerts)


def test_with_alerts_off_nothing_fires():
    rows = frame()
    assert Run(window="1h", alerts=False).scan(rows[:3000], rows[3000::3].assign(a=None)).events == []


@pytest.mark.parametrize("reference", ["auto", "previous", "pinned"])
def test_accepting_one_of_two_alerts_leaves_the_other_and_the_monitor_watching(reference):
    run, broken = Run(window="1h", grace="0s", alerts={"reference": reference}), part(12, 4, a=None, c=None)
    run.stream(part(0, 9, c="k"), part(9, 3, a=None, c="k"), broken[:450])
    run.state.accept(alerts={event.id for event in run.events if event.columns == ("a",)})
    run.stream(broken[450:], part(16, 2, a=None, c="k"), part(18, 1, a=None, b=None, c="k"), restarts=True)
    firing = [record.firing_fields for record in run.finish().records[13:]]
    assert firing == [("c",)] * 3 + [(), (), ("b",)]


def test_an_object_that_was_once_a_map_is_watched_again():
    endless = {f"tags.{10**6 + at}": "x" for at in range(20)}
    parts = [
        part(0, 9, **{"tags.kind": "k"}),
        part(9, 1, **{"tags.kind": "k"}, **endless),
        part(10, 6, **{"tags.kind": "k"}),
    ]
    run = Run(window="1h").stream(*parts, part(16, 1)).finish()
    assert [(event.columns, event.window_start[11:13]) for event in run.events] == [(("tags.kind",), "16")]


def test_deletions_that_outweigh_a_window_do_not_blind_the_monitor():
    odd = part(9, 1, 3_000).assign(w=lambda rows: np.where(rows.a == "x", -1, np.where(rows.a == "y", 1, 0)))
    odd = pd.concat([odd, odd[odd.a == "y"][:300]]).sort_values("t")
    run = (
        Run(window="1h", alerts={"volume": False})
        .stream(part(0, 9), odd, part(10, 6), part(16, 1, b=None))
        .finish()
    )
    assert [record.firing_fields for record in run.records[-2:]] == [(), ("b",)]


@pytest.mark.parametrize("first", [0, 10**6, 1.7e12])
@pytest.mark.parametrize("count", [150, 900])
def test_a_sequence_number_raises_nothing_until_it_goes_missing(first, count):
    rows = frame(31, count).assign(offset=lambda rows: first + 3 * np.arange(len(rows)))
    rows.loc[rows.t >= START + pd.Timedelta(hours=30), "offset"] = np.nan
    (event,) = Run(window="1h").scan(rows).events
    assert event.message.startswith("offset is missing in all records")


def test_a_change_of_unit_is_not_taken_for_a_sequence_number():
    parts = [part(0, 9), part(9, 1, b=lambda rows: rows.b + 10)]
    (event,) = Run(window="1h").scan(*parts).events
    assert event.message.startswith("b is at least")


def test_a_burst_on_a_quiet_stream_ends_when_it_is_quiet_again():
    run = Run(window="1h").stream(part(0, 30, 10), part(30, 1, 900), part(31, 3, 10)).finish()
    assert [(event.kind, event.outcome) for event in run.events] == [
        ("volume", None),
        ("volume", "recovered"),
    ]


def test_a_long_outage_that_ends_within_a_window_is_not_taken_for_the_new_normal():
    back = part(96, 4)
    run = Run(window="1h").stream(part(0, 55), back[200:]).finish()
    assert [(event.kind, event.outcome) for event in run.events] == [
        ("volume", None),
        ("volume", "recovered"),
    ]
