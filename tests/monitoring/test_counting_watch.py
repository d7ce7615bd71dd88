"""A monitor that counts none of the records that keep coming says so, in `scan` and in a worker alike."""

import json

import pytest

from indep_agent.monitoring.record import AlertEvent
from indep_agent.scanning.run import scan
from indep_agent.scanning.tables import FileTable
from indep_agent.units import format_instant
from tests.support.kafka_blocks import topology_of
from tests.support.shards import SHARDS, Shards

MONDAY, HOUR = 1_704_067_200, 3_600
BINNED = {"field": "b", "bins": [10]}
FAULTS = {
    "a number turns to text": ({"columns": ["a", BINNED]}, {"b": "5 EUR"}, "are rejected"),
    "in the segment, with fields": ({"fields": "all", "by": BINNED}, {"b": "5 EUR"}, "are rejected"),
    "a dropped field is renamed": (
        {"columns": ["a", "b"], "missing": "drop"},
        {"b": None},
        "`missing: drop`",
    ),
    "where": ({"columns": ["a", "b"], "where": {"kind": "sale"}}, {"kind": "SALE"}, "`where`"),
    "where, with fields": ({"fields": "all", "where": {"kind": "sale"}}, {"kind": "SALE"}, "`where`"),
    "where, with spread": (
        {"columns": ["b", "kind"], "by": "a", "spread": 2, "where": {"kind": "sale"}},
        {"kind": "SALE"},
        "`where`",
    ),
    "where, with a slide": (
        {"columns": ["a", "b"], "slide": "1h", "window": "2h", "where": {"kind": "sale"}},
        {"kind": "SALE"},
        "`where`",
    ),
}
WHERE = {"columns": ["a", "b"], "where": {"kind": "sale"}, "window": "1h"}


def hour_of(hour, change=(), count=240, step=HOUR):
    usual = (
        {"a": n % 2, "b": 5 + n % 2 * 45, "kind": "view" if n % 3 == 0 else "sale"} for n in range(count)
    )
    return [
        {"t": MONDAY + hour * step + n * step // count, **record, **dict(change)}
        for n, record in enumerate(usual)
    ]


def scanned(folder, monitor, hours):
    (folder / "in.jsonl").write_text("".join(f"{json.dumps(each)}\n" for hour in hours for each in hour))
    return scan(FileTable([str(folder / "in.jsonl")]), topology_of({"m": monitor}))


def stale(outputs):
    return [each for each in outputs if isinstance(each, AlertEvent) and each.kind == "stale"]


def at_hour(hour):
    return format_instant((MONDAY + hour * HOUR) * 1000)


@pytest.mark.parametrize("name", FAULTS)
def test_it_fires_with_the_cause_and_ends_with_the_repair_whatever_crashes(name, tmp_path):
    monitor, change, words = FAULTS[name]
    monitor = {"window": "1h", **monitor}
    hours = [hour_of(hour, change if 5 <= hour < 8 else ()) for hour in range(11)]
    result = scanned(tmp_path, monitor, hours)
    fired, ended = stale(result.alerts)
    assert (fired.window_start, words in fired.message) == (at_hour(5), True)
    assert (ended.window_end, ended.outcome) == (at_hour(9), "recovered")
    assert sum(each.revision == 0 for each in result.incidents) == 1

    run = Shards(monitor)
    for hour, records in enumerate(hours):
        run.ingest(records)
        run.catch_up()
        if hour == 7:
            assert any("stale" in record.alerts for record in run.published()[1].records)
        for number in range(SHARDS):
            run.commit(number)
            run.crash(number)
    live = stale(run.published()[0][None])
    assert [(each.window_end, each.message) for each in live] == [
        (each.window_end, each.message) for each in (fired, ended)
    ]


def test_a_number_that_turns_to_text_in_a_list_of_fields_is_an_alert_on_that_field(tmp_path):
    hours = [hour_of(hour, {"b": "5 EUR"} if hour == 5 else ()) for hour in range(6)]
    (event,) = scanned(tmp_path, {"fields": ["a", BINNED], "window": "1h"}, hours).alerts
    assert (event.kind, event.columns[0]) == ("field", "b")


def test_a_fault_that_lasts_to_the_end_is_told_and_never_becomes_normal(tmp_path):
    hours = [hour_of(hour, {"kind": "SALE"} if hour >= 3 else ()) for hour in range(40)]
    assert [event.status for event in stale(scanned(tmp_path, WHERE, hours).alerts)] == ["firing"]


@pytest.mark.parametrize(
    ("later", "alerts"),
    [
        (lambda hour: [], {}),
        (lambda hour: hour_of(hour, {"kind": "view"}, count=20), {}),
        (lambda hour: hour_of(hour) + hour_of(hour, {"kind": "view"}, count=6_000), {}),
        (lambda hour: hour_of(hour, {"kind": "view"}), {"volume": False}),
        (lambda hour: hour_of(hour, {"kind": "view"}), False),
    ],
    ids=["silent topic", "too few to tell", "flood of other records", "volume off", "alerts off"],
)
def test_it_stays_quiet(later, alerts, tmp_path):
    hours = [*map(hour_of, range(4)), later(4), hour_of(5)]
    assert scanned(tmp_path, WHERE | {"alerts": alerts}, hours).alerts == []


def test_a_filter_that_matches_nothing_at_night_is_learned_and_still_watched_by_day(tmp_path):
    windows = [
        hour_of(at, {"kind": "view"} if at % 6 == 5 or at == 44 else (), step=4 * HOUR) for at in range(48)
    ]
    events = stale(scanned(tmp_path, WHERE | {"window": "4h"}, windows).alerts)
    assert [each.window_start for each in events if each.status == "firing"] == [
        at_hour(4 * at) for at in (5, 11, 17, 44)
    ]
