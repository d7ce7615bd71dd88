"""Wrong clocks, from records through blocks to the windows that a shard closes and what it reports."""

import time

import pytest

from indep_agent.streaming.fold.reporting import Reporter
from indep_agent.streaming.throttle import Throttle
from indep_agent.units import parse_instant
from tests.support.kafka_blocks import START, Stream, save, shard_of, state_of, topology_of

WINDOW = {"window": {"columns": ["a", "b"], "window": "10s", "grace": "0s"}}
FAR = 29 * 3600


def at(*seconds):
    return [{"a": 1, "b": 2, "t": START + second} for second in seconds]


def closed(stream):
    outbox = state_of(stream.shard, "window").outbox
    return {parse_instant(record.window_start) // 1000 - START: record.count for record in outbox}


def report(shard):
    reporter = Reporter(shard.monitors, Throttle())
    reporter.begin_rounds()
    running = reporter.estimate(float("inf"))
    reporter.update_statuses()
    return running, reporter.statuses["window"]


@pytest.mark.parametrize(
    "before",
    [
        {0: [*range(30), FAR]},
        {0: range(30), 1: [*range(30), FAR, FAR + 9, 3 * FAR]},
        {0: [*range(30), FAR], 1: [*range(30), FAR]},
        {0: range(30), 1: [FAR]},
        {0: [FAR]},
        {0: [0, FAR]},
    ],
    ids=["alone", "several", "on each partition", "on an empty partition", "the very first", "the second"],
)
def test_outliers_and_then_a_pause_make_nothing_late(before):
    stream = Stream(topology_of(WINDOW), len(before))
    stream.read({number: at(*seconds) for number, seconds in before.items()})
    stream.read({}, quiet=list(before))
    stream.shard = shard_of(stream.topology, save(stream.shard))
    stream.read({number: at(*range(30, 65)) for number in before})
    assert state_of(stream.shard, "window").tally.late == 0
    assert [closed(stream)[start] for start in (30, 40, 50)] == [10 * len(before)] * 3


def test_a_real_jump_closes_all_before_it():
    stream = Stream(topology_of(WINDOW), 2)
    stream.read({0: at(*range(30)), 1: at(*range(30))})
    stream.read({0: at(*range(FAR, FAR + 12))}, quiet=[1])
    assert closed(stream) == {0: 20, 10: 20, 20: 20, FAR: 10}


def test_a_partition_whose_clock_holds_time_back_is_named_until_it_catches_up(caplog):
    stream = Stream(topology_of(WINDOW), 2)
    stream.read({0: at(*range(20)), 1: at(5)})
    assert report(stream.shard)[1].lagging_partition is None, "a little behind is no news"
    stream.read({0: at(*range(20, 2000)), 1: at(5)})
    running, status = report(stream.shard)
    assert (closed(stream), status.lagging_partition) == ({}, ("source", 1, 1_994_000))
    assert {record.held_back_by for record in (*running, *status.records)} == {"source[1]"}
    assert "source[1]" in running[0].warnings[-1]
    assert "source[1]" in caplog.text

    stream.read({1: at(*[1999] * 10)})
    assert len(closed(stream)) == 199
    assert {record.held_back_by for record in report(stream.shard)[1].records} == {None}


def test_a_partition_with_a_backlog_is_neither_named_nor_excused():
    stream = Stream(topology_of(WINDOW, max_lag="1m"), 2)
    stream.read({0: at(*range(2000)), 1: at(*range(15))}, unread=[1])
    assert closed(stream) == {0: 20}
    assert report(stream.shard)[1].lagging_partition is None


def test_nor_is_one_that_a_fast_replay_has_only_just_written_to_again():
    stream = Stream(topology_of(WINDOW, max_lag="1m"), 2)
    stream.read({0: at(*range(100)), 1: at(*range(100))})
    stream.read({0: at(*range(100, 2000)), 1: at(*range(100, 1000))}, unread=[1], drained=[0, 1])
    assert max(closed(stream)) == 980
    assert report(stream.shard)[1].lagging_partition is None


@pytest.mark.parametrize("busy", [False, True])
def test_max_lag_closes_windows_without_stuck_partitions_and_waits_for_them_again_later(busy):
    """A busy partition has always grown again by the time that its end is looked up."""
    stream = Stream(topology_of(WINDOW, max_lag="1m"), 3)

    def read_stuck_partitions():
        for number in (1, 2):
            stream.read({number: at(5)}, unread=[1, 2] * busy, drained=[number])

    stream.read({0: at(*range(50))})
    read_stuck_partitions()
    assert closed(stream) == {}
    stream.read({0: at(*range(50, 101))}, unread=[1, 2] * busy)
    read_stuck_partitions()
    assert max(closed(stream)) == 90
    stream.read({0: at(*range(101, 150)), 1: at(*range(100, 125)), 2: at(*range(100, 150))})
    assert max(closed(stream)) == 110


def test_the_present_window_gets_the_running_estimate_whatever_lies_ahead():
    stream, now = Stream(topology_of(WINDOW), 1), int(time.time()) // 10 * 10 - 20 - START
    stream.read({0: at(*[now] * 100, *range(now + 120, now + 3000, 600), *[now + 1] * 100)})
    for shard in (stream.shard, shard_of(stream.topology, save(stream.shard))):
        running, status = report(shard)
        assert [record.count for record in running] == [record.count for record in status.records] == [200]


def test_a_stream_whose_clocks_all_run_ahead_still_has_running_estimates():
    stream = Stream(topology_of(WINDOW), 1)
    stream.read({0: at(*[int(time.time()) + 600 - START] * 50)})
    assert [record.count for record in report(stream.shard)[0]] == [50]


@pytest.mark.parametrize(
    "record",
    [{"t": START + 14}, {"t": START - 99}, {"t": "soon"}, {"t": START + 90, "kind": "other"}, "junk"],
    ids=["stuck", "late", "rejected", "filtered", "undecodable"],
)
def test_the_wait_for_a_window_grows_whatever_keeps_it_open(record, monkeypatch):
    stream = Stream(topology_of({"window": WINDOW["window"] | {"where": {"kind": "ours"}}}), 1)
    ours, clock = {"a": 1, "b": 2, "kind": "ours"}, [time.time()]
    monkeypatch.setattr(time, "time", lambda: clock[0])
    stream.read({0: [ours | each for each in at(*range(15))]})
    if isinstance(record, dict) and "kind" in record:
        stream.read({0: [ours | record] * 10})
    for _ in range(30):
        clock[0] += 20
        stream.read({0: [ours | record if isinstance(record, dict) else record]})
    stream.shard = shard_of(stream.topology, save(stream.shard))
    assert report(stream.shard)[1].waited == pytest.approx(600_000, abs=2)
    stream.read({0: [ours | each for each in at(*range(100, 115))]})
    assert report(stream.shard)[1].waited == 0
