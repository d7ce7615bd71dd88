"""A monitor that fails is set aside, and neither its neighbour nor its stored state is harmed."""

import pytest

from indep_agent.monitoring.segments.segment import Segment
from indep_agent.streaming.fold.reporting import Reporter
from indep_agent.streaming.throttle import Throttle
from tests.support.kafka_blocks import START, Stream, save, shard_of, state_of, topology_of

WINDOW = {"columns": ["a", "b"], "window": "10s", "grace": "0s"}
TOPOLOGY = topology_of({"frail": WINDOW, "well": WINDOW})


def read(stream, seconds):
    stream.read({0: [{"a": second % 2, "b": second % 3, "t": START + second} for second in seconds]})


def publish(reporter):
    reporter.begin_rounds()
    running = reporter.estimate(float("inf"))
    reporter.update_statuses()
    return running


def break_frail(patch, step):
    original = getattr(Segment, step)

    def failing(segment, *arguments, **keywords):
        if segment._monitor_name == "frail":
            raise ZeroDivisionError("planted")
        return original(segment, *arguments, **keywords)

    patch.setattr(Segment, step, failing)


@pytest.mark.parametrize("step", ["update", "close", "refresh", "to_parts"])
def test_a_failure_in_any_step_stops_only_that_monitor_until_the_shard_is_loaded_again(step, monkeypatch):
    stream = Stream(TOPOLOGY, 1)
    read(stream, range(15))
    save(stream.shard)
    reporter = Reporter(stream.shard.monitors, Throttle())
    with monkeypatch.context() as patch:
        break_frail(patch, step)
        for seconds in (range(15, 25), range(25, 35), range(35, 45)):
            read(stream, seconds)
            running = publish(reporter)
            copy = save(stream.shard)

    frail, well = reporter.statuses["frail"], reporter.statuses["well"]
    assert (well.counted, well.set_aside, frail.counted, frail.missed) == (45, None, 15, 30)
    (notice,) = (record for record in running if record.monitor == "frail")
    assert (notice.set_aside, notice.final, notice.distance) == (True, False, None)
    assert "ZeroDivisionError: planted" in notice.warnings[0]

    stream.shard = shard_of(TOPOLOGY, copy)
    read(stream, range(45, 65))
    state = state_of(stream.shard, "frail")
    assert (state.tally.counted, state.tally.missed) == (35, 30)
    said = [(record.count, "set aside" in "".join(record.warnings)) for record in state.outbox]
    assert said == [(10, False), (5, True), (5, True), (10, False)]


@pytest.mark.parametrize("saved_first", [False, True])
def test_only_the_windows_that_lack_records_say_so_even_with_no_checkpoint_or_an_outlier(
    saved_first, monkeypatch
):
    stream = Stream(TOPOLOGY, 1)
    read(stream, [*range(12), 20 * 3600, 12])
    if saved_first:
        save(stream.shard)
    with monkeypatch.context() as patch:
        break_frail(patch, "update")
        read(stream, range(13, 25))
    stream.shard = shard_of(TOPOLOGY, save(stream.shard))
    read(stream, range(25, 55))
    state = state_of(stream.shard, "frail")
    assert (state.tally.counted, state.tally.missed) == ((44, 12) if saved_first else (30, 26))
    said = [(record.count, "set aside" in "".join(record.warnings)) for record in state.outbox]
    assert said[-3:] == [(5, True), (10, False), (10, False)]


def test_a_monitor_that_cannot_be_restored_keeps_its_state_through_checkpoints(monkeypatch):
    stream = Stream(TOPOLOGY, 1)
    read(stream, range(5))
    copy = save(stream.shard)
    with monkeypatch.context() as patch:
        patch.setattr(Segment, "restore", lambda *_: 1 / 0)
        stream.shard = shard_of(TOPOLOGY, copy)
    assert len(stream.shard.monitors.aside) == 2
    read(stream, range(5, 8))
    tally = state_of(shard_of(TOPOLOGY, save(stream.shard)), "well").tally
    assert (tally.counted, tally.missed) == (5, 3)


def test_a_monitor_with_many_segments_does_not_keep_its_neighbour_waiting():
    stream = Stream(
        topology_of({"many": {"columns": ["a", "b"], "by": "t"}, "one": {"columns": ["a", "b"]}}), 1
    )
    reporter, published = Reporter(stream.shard.monitors, Throttle()), []
    for _ in range(25):
        read(stream, range(20))
        reporter.begin_rounds()
        for _ in range(4):
            published += reporter.estimate(deadline=0)
        reporter.update_statuses()
    assert sum(record.monitor == "one" for record in published) == 25
    assert len({record.segment for record in published if record.monitor == "many"}) == 20


def test_records_that_come_during_a_round_get_an_estimate_though_no_more_follow():
    stream = Stream(topology_of({"one": {"columns": ["a", "b"]}}), 1)
    reporter = Reporter(stream.shard.monitors, Throttle())
    read(stream, range(5))
    reporter.begin_rounds()
    assert [record.count for record in reporter.estimate(deadline=0)] == [5]
    reporter.update_statuses()
    read(stream, range(3))
    assert [record.count for _ in range(3) for record in publish(reporter)] == [8]
    assert not stream.shard.monitors.unreported
