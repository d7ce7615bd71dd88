import gc
import random
import sys
import tracemalloc

import msgspec
import pytest

from indep_agent.units import HOUR
from indep_agent.web import Board
from indep_agent.web import board as limits
from tests.support.estimates import START, alert, estimate, fields_estimate, hourly_topology

TOPOLOGY = hourly_topology(plain={}, split={"by": "region"}, ever={"window": None})


def as_sent(document):
    return msgspec.json.decode(msgspec.json.encode(document))


def board_of(records, topology=TOPOLOGY, **options):
    board = Board(topology, **options)
    for record in records:
        board.add_estimate(record)
    return board


def hours(times):
    return [(int(at) - START) // HOUR - 1 for at in times]


@pytest.mark.parametrize("seed", range(10))
def test_order_and_repeats_make_no_difference(seed):
    records = [estimate("plain", hour, distance=hour / 20) for hour in range(10)]
    records += [estimate("plain", hour, final=False) for hour in range(12)]
    shuffled = random.Random(seed).sample(records * 2, 2 * len(records))
    (detail,) = as_sent(board_of(shuffled).details())
    assert hours(point[0] for point in detail["points"]) == [*range(10), 11]
    assert as_sent(board_of(shuffled).estimates()) == as_sent([records[9], records[-1]])


def test_a_whole_stream_gains_a_point_for_each_change():
    board = board_of(estimate("ever", None, count=count) for count in (10, 10, 20, 15))
    assert [point[2] for point in as_sent(board.detail("ever", None))["points"]] == [10, 20, 15]
    assert [record["count"] for record in as_sent(board.estimates())] == [15]


@pytest.mark.parametrize(
    "record",
    [
        estimate("removed", 0),
        estimate("plain", 0, columns=("a", "c")),
        estimate("plain", 0, segment="north"),
        estimate("plain", None),
        fields_estimate("plain", 0, ["a", "b"]),
        estimate("ever", 0),
        msgspec.structs.replace(estimate("plain", 0), window_start="2024-02-01T00:00:00Z"),
        msgspec.structs.replace(estimate("plain", 0), window_start="yesterday"),
    ],
)
def test_records_of_an_earlier_topology_are_not_shown(record):
    assert board_of([record]).estimates() == []


def test_an_alert_of_a_dropped_segment_stops_firing():
    board = board_of([estimate("split", 3, segment="north", alerts=("pattern",))])
    board.add_alert(alert("split", 1, "resolved", segment="north", id="earlier"))
    assert as_sent(board.overview())["rows"][0]["firing"] == ["pattern"]
    board.add_alert(alert("split", 9, "resolved", segment="north"))
    assert as_sent(board.overview())["rows"][0]["firing"] == []


def test_earlier_windows_fill_the_charts_and_change_nothing_that_is_current(monkeypatch):
    monkeypatch.setattr(limits, "TOTAL_RECORD_BYTES", 3 * 3 * len(msgspec.json.encode(estimate("plain", 0))))
    board = board_of([estimate("plain", 9), estimate("plain", 10, final=False, set_aside=True)])
    for hour in reversed(range(10)):
        board.add_earlier(estimate("plain", hour))
        board.add_earlier(estimate("split", hour, segment="gone"))
    (detail,) = as_sent(board.details())
    assert hours(point[0] for point in detail["points"]) == list(range(10))
    assert sorted(hours(detail["records"])) == [7, 8, 9] and "plain" in board.overview()["set_aside"]


def test_an_alert_that_ended_before_its_estimates_were_read_does_not_fire():
    board = Board(TOPOLOGY)
    board.add_alert(alert("plain", 3, "resolved"))
    board.add_estimate(estimate("plain", 3, alerts=("pattern",)))
    assert as_sent(board.overview())["rows"][0]["firing"] == []


def test_a_replayed_firing_does_not_reopen_an_alert():
    board = Board(TOPOLOGY)
    for event in (alert("plain", 1), alert("plain", 3, "resolved"), alert("plain", 1)):
        board.add_alert(event)
    assert [alert["resolved"] for alert in board.overview()["alerts"]] == [True]


def test_a_firing_alert_outlasts_newer_resolved_ones():
    board = Board(TOPOLOGY)
    board.add_alert(alert("ever", None))
    for hour in range(limits.MAX_ALERTS + 5):
        board.add_alert(alert("plain", hour, "resolved", id=str(hour)))
    assert board.overview()["alerts"][0]["monitor"] == "ever"


def test_windows_with_an_alert_keep_their_tables_longest(monkeypatch):
    size = len(msgspec.json.encode(estimate("plain", 0, alerts=("pattern",))))
    monkeypatch.setattr(limits, "TOTAL_RECORD_BYTES", 3 * size)
    monkeypatch.setattr(limits, "MAX_POINTS", 20)
    records = [estimate("plain", hour, alerts=("pattern",) * (hour == 15)) for hour in range(30)]
    (detail,) = as_sent(board_of(records, hourly_topology(plain={})).details())
    assert hours(point[0] for point in detail["points"]) == list(range(10, 30))
    assert sorted(hours(detail["records"])) == [15, 28, 29]
    assert detail["trimmed"]


def test_memory_levels_off_under_endless_windows_segments_and_alerts(monkeypatch):
    for name, limit in {"TOTAL_POINTS": 600, "MAX_SEGMENT_SERIES": 20, "MAX_ALERTS": 20}.items():
        monkeypatch.setattr(limits, name, limit)
    board = Board(TOPOLOGY)

    def memory_after(span):
        for hour in span:
            board.add_estimate(estimate("plain", hour))
            board.add_estimate(estimate("ever", None, count=hour))
            board.add_estimate(estimate("split", hour, segment=f"user-{hour}"))
            board.add_alert(alert("plain", hour, id=str(hour)))
        gc.collect()
        sys._clear_type_cache()  # holds on to up to 4,096 method names
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = memory_after(range(200)), memory_after(range(200, 1200))
    finally:
        tracemalloc.stop()
    assert late < 1.1 * early
    overview = as_sent(board.overview())
    assert {row["monitor"] for row in overview["rows"]} == {"plain", "ever", "split"}
    assert overview["segments_left_out"] and overview["alerts_left_out"]


def test_a_monitor_of_whole_records_keeps_windows_whose_fields_differ_but_not_those_of_its_former_columns():
    records = [fields_estimate("record", 0), fields_estimate("record", 1, ["x", "y"]), estimate("record", 2)]
    (detail,) = as_sent(board_of(records, hourly_topology(record={"fields": "all"})).details())
    assert hours(point[0] for point in detail["points"]) == [0, 1]


def test_wide_records_in_many_segments_take_bounded_memory_and_the_firing_one_stays(monkeypatch):
    for name in ("MAX_SEGMENT_BYTES", "TOTAL_RECORD_BYTES"):
        monkeypatch.setattr(limits, name, 2**20)
    names = [f"field_{number}" for number in range(250)]
    board = Board(hourly_topology(record={"fields": "all", "by": "shop"}))
    board.add_estimate(fields_estimate("record", 0, names, names[:1], segment="broken"))
    calm = [fields_estimate("record", hour, names) for hour in range(5)]
    tracemalloc.start()
    try:
        for shop in range(200):
            for record in calm:
                board.add_estimate(msgspec.structs.replace(record, segment=str(shop)))
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 4 * 2**20 < 200 * len(msgspec.json.encode(calm)) / 5
    assert {"broken", "199"} <= {row["segment"] for row in as_sent(board.overview())["rows"]}
